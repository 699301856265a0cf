"""What the methods share that expand the field in fixed functions on the sphere."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from l3proc.core.sphere import RADIUS_KM, tangent_axes, unit_vectors
from l3proc.numerics.points import QUARTERS, Fit, Nodes, Points
from l3proc.numerics.weights import Weights


def in_reach(cells: np.ndarray, cell_km: float, nodes: Nodes, reach_km: float) -> np.ndarray:
    """Whether each node is in reach of one of the super-observations at (cell, 3) unit vectors."""
    chord = 2 * np.sin(min((reach_km + cell_km / 2) / RADIUS_KM, np.pi) / 2)
    places = unit_vectors(nodes.lon, nodes.lat)
    return np.isfinite(KDTree(cells).query(places, distance_upper_bound=chord)[0])


def quarters(nodes: Nodes) -> np.ndarray:
    """(node * 4, 3) unit vectors. A node stands for the mean of the four quarters of its cell."""
    axes = np.stack(tangent_axes(nodes.lon, nodes.lat), axis=1)
    places = np.einsum("nav,na,aq->nqv", axes, nodes.quarter_offsets_km / RADIUS_KM, QUARTERS)
    places += unit_vectors(nodes.lon, nodes.lat)[:, None]
    return (places / np.linalg.norm(places, axis=2, keepdims=True)).reshape(-1, 3)


def fill(fit: Fit, nodes: Nodes, which: np.ndarray, at_quarters: np.ndarray) -> None:
    """Set the value and the gradient of some nodes."""
    at_quarters = at_quarters.reshape(-1, 4)
    fit.value[which], fit.order[which] = at_quarters.mean(axis=1), 0
    fit.dx[which], fit.dy[which] = nodes[which].gradient(at_quarters).T


def limit(fit: Fit, nodes: Nodes, cells: Points, bandwidth_km: float) -> None:
    """Past the data's edge a value may run wild. Keep it within their range's width of the data nearby."""
    assert cells.weight is not None
    which, tree = np.flatnonzero(np.isfinite(fit.value)), KDTree(unit_vectors(cells.lon, cells.lat))
    places, noise = unit_vectors(nodes.lon[which], nodes.lat[which]), 2 / np.sqrt(cells.weight)
    away, nearest = tree.query(places)
    radius = np.maximum(2 * away, bandwidth_km / RADIUS_KM)
    for k in np.flatnonzero(np.abs(fit.value[which] - cells.value[nearest]) > noise[nearest]):
        node, near = which[k], np.array(tree.query_ball_point(places[k], radius[k]))
        margin = noise[near] + np.ptp(cells.value[near])
        kept = np.clip(
            fit.value[node], (cells.value[near] - margin).min(), (cells.value[near] + margin).max()
        )
        fit.value[node], fit.limiter[node] = kept, fit.value[node] - kept


def on_cells(which: np.ndarray, rows: sparse.csr_array) -> Weights:
    """From (node, cell) weights. What a row lacks of 1, for the tail left off it, is spread over the rest."""
    size = abs(rows)
    lacking = np.repeat((1 - rows.sum(axis=1)) / (size.sum(axis=1) + 1e-300), np.diff(rows.indptr))
    weight = rows.data + lacking * np.abs(rows.data)
    return Weights("cells", which, rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), weight)
