"""The smoothing bias: what a map's weights do to the slope and curvature of a wider quadratic fit."""

import numpy as np

from l3proc.core.regional import BOXES, blur, box_of, box_sums
from l3proc.mapping.geometry.points import Nodes
from l3proc.mapping.local.polynomial import fit_polynomials
from l3proc.uncertainty.model import ErrorModel

# These are tuned on the still month of `make score`.
_WIDENING = 1.6  # of the bandwidth: at the map's own, the curvature is mostly noise
_REGION_KM = 400.0  # over which the two halves are compared
_LEAST_OVERLAP = 0.3  # the share of cells that both halves of the orbits must see


def fit_pilot(model: ErrorModel, nodes: Nodes, bandwidth_km: float) -> np.ndarray:
    """The (node, 5) coefficients of x, y, xx, xy and yy in km; 0 where they cannot be told.

    Two halves of the data are fitted, and the curvature is kept as far as they agree in the region.
    """
    segments = model.observed.segments
    odd = (model.observed.orbit_of_track % 2 == 1)[segments.track]
    if np.mean((segments.cell_sums(odd) > 0) & (segments.cell_sums(~odd) > 0)) < _LEAST_OVERLAP:
        odd = segments.cell % 2 == 1  # orbits hardly overlap, so take alternate cells
    slopes, curvatures, orders = [], [], []
    for half in (odd, ~odd):
        cells = segments.cell_means(model.precision * half)
        fit, curvature = fit_polynomials(cells, nodes, 2, _WIDENING * max(bandwidth_km, 3 * segments.size_km))
        slopes.append(np.nan_to_num([fit.dx, fit.dy]))
        curvatures.append(curvature.T)
        orders.append(fit.order)
    slope = sum(slopes) / np.maximum(np.sum(np.array(orders) >= 1, axis=0), 1)
    curved = np.sum(np.array(orders) == 2, axis=0)
    curvature = sum(curvatures) / np.maximum(curved, 1)

    box, both = box_of(nodes.lon, nodes.lat), curved == 2
    first, second = (xx + yy for xx, _, yy in curvatures)
    sums = [box_sums(box, both * values) for values in (first * second, (first + second) ** 2 / 4)]
    shared, total = blur(BOXES, np.array(sums), _REGION_KM).reshape(2, -1)[:, box]
    # Squared, because the pilot's noise is also the map's: taking it for bias would add it a second time.
    shrinkage = (np.clip(shared, 0, np.maximum(total, 0)) / np.maximum(total, 1e-300)) ** 2
    return np.vstack([slope, shrinkage * curvature]).T
