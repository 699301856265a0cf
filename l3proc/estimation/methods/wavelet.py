"""The `wavelet` method: a multiresolution frame on the sphere (Lilly and Lagerloef 2008, section 9.3).

Each level is a lattice of bumps, half as far apart as the last level's, of which only those with enough
data under them are kept. One sparse, damped least-squares system gives all their heights.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from l3proc.core.errors import UsageError
from l3proc.core.sphere import RADIUS_KM, lon_lat, unit_vectors
from l3proc.core.threads import chunks, in_threads
from l3proc.estimation.methods import Method, Problem
from l3proc.estimation.methods.expansion import fill, in_reach, limit, on_cells, quarters
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.points import Fit, Nodes
from l3proc.samples.blocks import AnySink

_FINEST = 2 / 3  # spacing, in bandwidths
_RADIUS = 2.0  # of a bump, in spacings
_DENSE = 1.0  # super-observations under a bump, each counted by the bump's height there
_GROWTH = 3.0  # of a bump's prior variance, from one level to the next coarser
_REWEIGHTINGS = 2
_MOST_BUMPS = 120_000  # in a level
_NEIGHBOURS, _APART = 100, 4.0  # a node's weights die out well within 4 times the radius of so many cells
_SMALLEST_WEIGHT = 1e-3  # of a node's largest


class Level(NamedTuple):
    centres: KDTree
    radius: float  # as a chord of the unit sphere

    def at(self, places: KDTree) -> sparse.csr_array:
        """(place, bump)"""
        pairs = places.sparse_distance_matrix(self.centres, self.radius, output_type="ndarray")
        height = (1 - (pairs["v"] / self.radius) ** 2) ** 3
        index = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32)
        return sparse.csr_array((height, index), (places.n, self.centres.n))


class WaveletFrame(Method):
    def describe(self) -> str:
        return f"multiresolution wavelet frame (finest spacing {_FINEST * self.settings.width_km:.3g} km)"

    def fit(self, problem: Problem, nodes: Nodes, sink: AnySink | None = None) -> Fit:
        """Damped least squares for the bumps' heights h, with G their sparse (cell, bump) values:

        h = (G'WG + diag(1 / prior variance))⁻¹ G'W (values - mean)
        """
        cells, result = problem.cells, Fit.empty(len(nodes))
        assert cells.weight is not None
        vectors = unit_vectors(cells.lon, cells.lat)
        mapped = np.flatnonzero(in_reach(vectors, problem.cell_km, nodes, self.reach_km))
        if not mapped.size:
            return result
        places, everywhere = unit_vectors(nodes.lon[mapped], nodes.lat[mapped]), KDTree(vectors)
        apart = _APART * everywhere.query(places, [min(_NEIGHBOURS, everywhere.n)])[0][:, 0]
        apart = np.maximum(apart, 2 * _APART * self.settings.width_km / RADIUS_KM)
        used = np.flatnonzero(
            np.isfinite(KDTree(places).query(vectors, distance_upper_bound=2 * apart.max())[0])
        )
        data, precision = KDTree(vectors[used]), cells.weight[used]

        levels, design, variance = _frame(data, self.settings)
        weighted = sparse.csr_array(design * precision[:, None])
        variance /= _typical_information(
            cells.weight, everywhere, self.settings
        )  # so such data are half believed
        mean = np.average(cells.value, weights=cells.weight)
        normal, seen, heights = design.T @ weighted, weighted.T @ (cells.value[used] - mean), 0 * variance
        for _ in range(
            _REWEIGHTINGS
        ):  # a bump that comes out high is damped less, or plumes would be smeared
            heights = _solver(normal, variance + heights**2)(seen)
        solve = _solver(normal, variance + heights**2)
        corners = KDTree(quarters(nodes[mapped]))
        towards = sparse.hstack([level.at(corners) for level in levels], "csr")
        fill(result, nodes, mapped, mean + towards @ solve(seen))
        limit(result, nodes, cells, self.settings.width_km)

        def weigh(groups: list[np.ndarray]) -> None:
            """A solve sums a group's weights, and each cell's part in the sum is the nearest node's."""
            sums = [towards[(4 * group[:, None] + np.arange(4)).ravel()].sum(axis=0) / 4 for group in groups]
            for group, weight in zip(groups, (weighted @ solve(np.transpose(sums))).T, strict=True):
                owner = KDTree(places[group]).query(data.data, distance_upper_bound=apart[group].max())[1]
                largest = np.append(np.zeros(group.size), np.inf)  # the last is for no node
                np.maximum.at(largest, owner, np.abs(weight))
                kept = np.abs(weight) >= _SMALLEST_WEIGHT * largest[owner]
                owner, cell = owner[kept], used[kept]
                result.count[mapped[group]] = np.bincount(owner, problem.cell_count[cell], group.size)
                if sink:
                    rows = sparse.csr_array((weight[kept], (owner, cell)), (group.size, everywhere.n))
                    sink(on_cells(mapped[group], rows))

        groups = _far_apart(places, apart)
        in_threads(weigh, [groups[part] for part in chunks(len(groups), 16)])
        return result


def _frame(data: KDTree, settings: MappingSettings) -> tuple[list[Level], sparse.csr_array, np.ndarray]:
    """The levels from the finest, their (cell, bump) values, and each bump's relative prior variance."""
    finest_km = _FINEST * settings.width_km
    widest_km = min(max(16 * finest_km, 2 * settings.mapped_within_km), 2 * RADIUS_KM)
    count = max(int(np.ceil(np.log2(widest_km / finest_km) - 1e-9)), 0) + 1
    levels, columns, variances = [], [], []
    for number in range(count):
        lattice, top = Lattice(finest_km * 2**number), number == count - 1
        centres = lattice.centres(np.unique(lattice.around(*lon_lat(data.data))))
        if len(centres) > _MOST_BUMPS:
            raise UsageError(
                f"wavelet would need {len(centres):,} functions in its finest level, and {_MOST_BUMPS:,} "
                "is the most: widen mapping.bandwidth_km, or narrow grid.bounds"
            )
        vectors, radius = unit_vectors(centres.lon, centres.lat), _RADIUS * lattice.size_km / RADIUS_KM
        values = Level(KDTree(vectors), radius).at(data)
        dense = np.flatnonzero(values.sum(axis=0) > (0 if top else _DENSE))
        levels.append(Level(KDTree(vectors[dense]), radius))
        columns.append(values[:, dense])
        variances.append(np.full(dense.size, _GROWTH**number * (100 if top else 1)))  # the top holds the mean
    return levels, sparse.hstack(columns, "csr"), np.concatenate(variances)


def _solver(normal: sparse.sparray, variance: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    damped = sparse.csc_array(normal + sparse.diags_array(1 / variance))
    return splu(damped, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def _typical_information(precision: np.ndarray, cells: KDTree, settings: MappingSettings) -> float:
    """The median inverse variance with which the data alone give the height of a bump of the finest level."""
    some = KDTree(cells.data[:: cells.n // 2000 + 1])
    bumps = Level(some, _RADIUS * _FINEST * settings.width_km / RADIUS_KM).at(cells)
    return float(np.median(precision @ bumps.power(2)))


def _far_apart(places: np.ndarray, apart: np.ndarray) -> list[np.ndarray]:
    """Groups of places, in which any two are further apart than either's `apart`."""
    tree, group = KDTree(places), np.zeros(len(places), int)
    for place in np.argsort(apart, kind="stable"):
        near = group[tree.query_ball_point(places[place], apart[place])]
        group[place] = np.argmin(np.bincount(near, minlength=near.max() + 2))
    order = np.argsort(group, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
