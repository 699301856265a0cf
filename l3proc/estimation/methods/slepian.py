"""The `slepian` method: projection on a region's Slepian functions (Lilly and Lagerloef 2008, 9.2).

Those are the band-limited functions best concentrated in a region (Simons et al. 2006): the eigenfunctions,
over it, of the kernel Σ (2l + 1) P_l(cos angle) / 4π. Solving for them at quadrature points makes the cost
follow the region's Shannon number, and not the square of the degree.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legval
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

from l3proc.core.errors import UsageError
from l3proc.core.grid import Field
from l3proc.core.sphere import KM_PER_DEGREE, RADIUS_KM, unit_vectors, wrap_longitude
from l3proc.core.threads import chunks, in_threads
from l3proc.estimation.domain import Domain
from l3proc.estimation.methods import Method, Problem
from l3proc.estimation.methods.expansion import fill, in_reach, limit, on_cells, quarters
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.points import Fit, Nodes
from l3proc.samples.blocks import AnySink

# At this wavenumber, per bandwidth, a sharp cut lets through as much white noise as the default local fit.
_CUT = 4 / 3**0.5
# The first functions, as many as the Shannon number, fill the region. Its edge needs these others too.
_LEAST_CONCENTRATION = 1e-3
_MOST_SHANNON_NUMBER, _MOST_POINTS = 1000, 4500
_MOST_CELLS = 8000  # fitted one by one; more are clustered
_CLUSTERS_PER_WAVE, _CELLS_PER_CLUSTER, _TAIL_WAVES = 5, 3, 3.0

_POINTS_PER_WAVE, _FEWEST_POINTS = 3.0, 400  # of the quadrature
_STEPS_PER_WAVE = 400  # of a kernel's table


def degree_of(bandwidth_km: float) -> int:
    return int(_CUT * RADIUS_KM / bandwidth_km)


class SlepianProjection(Method):
    def describe(self) -> str:
        return f"projection on Slepian functions (to degree {degree_of(self.settings.width_km)})"

    def over(self, domain: Domain) -> Self:
        if self.settings.bandwidth_km != "auto":
            check_region(Field(domain.grid, domain.wanted), self.settings)
        return super().over(domain)

    @threadpool_limits.wrap(1, "blas")  # threads go to chunks of nodes instead
    def fit(self, problem: Problem, nodes: Nodes, sink: AnySink | None = None) -> Fit:
        """Damped least squares for the heights h, with G the (cell, function) values less their mean:

        h = (G'WG + penalty roughness)⁻¹ G'W (values - mean)
        """
        region, cells, result = self.region, problem.cells, Fit.empty(len(nodes))
        assert region is not None
        assert cells.weight is not None
        check_region(region, self.settings)
        used = np.flatnonzero(region.nearest(cells.lon, cells.lat) == 1)
        lon, lat, precision = cells.lon[used], cells.lat[used], cells.weight[used]
        reached = in_reach(unit_vectors(lon, lat), problem.cell_km, nodes, self.reach_km)
        mapped = np.flatnonzero(reached & (region.nearest(nodes.lon, nodes.lat) == 1))
        if not mapped.size:
            return result

        degree, many = degree_of(self.settings.width_km), used.size > _MOST_CELLS
        wave_km, functions = wavelength_km(degree), Slepians.of(region, degree, _LEAST_CONCENTRATION)
        cluster, places, total = clustered(lon, lat, precision, wave_km / _CLUSTERS_PER_WAVE if many else 0)
        values = np.bincount(cluster, precision * cells.value[used]) / total

        def basis(vectors: np.ndarray) -> np.ndarray:
            """The harmonics of degree 1 join in, for a slope that few Slepian functions cannot carry."""
            return np.hstack([functions.kernel.between(vectors, functions.points), vectors])

        mix = linalg.block_diag(functions.mix, np.eye(3))
        design = np.vstack([basis(places[part]) @ mix for part in chunks(len(places), 500)])
        share = total / total.sum()
        centre, mean = share @ design, share @ values
        design -= centre
        modes, gain = _damped(design, total, values - mean, linalg.block_diag(functions.roughness, np.eye(3)))
        mix, centre, influence = mix @ modes, centre @ modes, (design @ modes * gain * total[:, None]).T
        heights = influence @ (values - mean)
        surface, level = mix @ heights, mean - centre @ heights
        spread = _spread(cluster, precision, used, cells.value.size)
        result.count[mapped] = problem.cell_count[used].sum()

        def evaluate(part: slice) -> None:
            which = mapped[part]
            here = basis(quarters(nodes[which]))
            fill(result, nodes, which, level + here @ surface)
            if sink:
                weight = (here.reshape(which.size, 4, -1).mean(axis=1) @ mix - centre) @ influence + share
                if many:  # the errors of a large region are affordable only without the weights' far tail
                    cosine = unit_vectors(nodes.lon[which], nodes.lat[which]) @ places.T
                    km = RADIUS_KM * np.arccos(np.clip(cosine, -1, 1))
                    beyond = (km - km.min(axis=1, keepdims=True)) / (_TAIL_WAVES * wave_km)
                    weight *= np.clip(3 - 3 * beyond, 0, 1)
                sink(on_cells(which, sparse.csr_array(weight) @ spread))

        in_threads(evaluate, chunks(mapped.size, 50))
        limit(result, nodes, cells, self.settings.width_km)
        return result


def check_region(region: Field, settings: MappingSettings) -> None:
    """Raises `UsageError` if the region needs too many functions, and names the bandwidth that would do."""
    degree = degree_of(settings.width_km)
    number = shannon_number(region, degree)
    fitting = min(degree, int((degree + 1) * np.sqrt(_MOST_SHANNON_NUMBER / number)) - 1)
    while (
        len(quadrature(region, fitting)[0]) > _MOST_POINTS and fitting
    ):  # a ragged region needs more for its area
        fitting = int(0.9 * fitting)
    if fitting < degree:
        raise UsageError(
            f"the grid's region is too large for slepian at degree {degree}, where its Shannon number is "
            f"{number:,.0f}. Degree {fitting} would fit: set mapping.bandwidth_km to "
            f"{int(_CUT * RADIUS_KM / (fitting + 1)) + 1}, or narrow grid.bounds"
        )


def _damped(
    design: np.ndarray, precision: np.ndarray, values: np.ndarray, roughness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`modes` and `gain`, such that modes diag(gain) modes' inverts the damped normal matrix.

    Plain projection runs wild in a gap, so roughness is penalised, by the amount of greatest likelihood.
    """
    ridge = 1e-6 * np.diag(np.abs(np.diag(roughness)) + 1)
    strength, modes = linalg.eigh(design.T @ (design * precision[:, None]), roughness + ridge)
    strength, seen = np.maximum(strength, 0), (precision * values) @ design @ modes
    penalty = (strength[-1] + 1e-12 * precision.sum()) * np.geomspace(1e-10, 1, 101)[:, None]
    cost = np.log1p(strength / penalty) - seen**2 / (strength + penalty)
    return modes, 1 / (strength + penalty[np.argmin(cost.sum(axis=1))])


def _spread(cluster: np.ndarray, precision: np.ndarray, used: np.ndarray, cells: int) -> sparse.csr_array:
    """(cluster, cell): its weight goes to a few of its cells, which overstates a large one's noise."""
    order = np.lexsort((np.random.default_rng(0).random(cluster.size), cluster))
    kept = order[
        np.arange(cluster.size) - np.searchsorted(cluster[order], cluster[order]) < _CELLS_PER_CLUSTER
    ]
    share = precision[kept] / np.bincount(cluster[kept], precision[kept])[cluster[kept]]
    return sparse.csr_array((share, (cluster[kept], used[kept])), (cluster.max() + 1, cells))


def shannon_number(region: Field, degree: int) -> float:
    """The sum of all the concentrations, and about how many are above a half."""
    return float((degree + 1) ** 2 * region.grid.area()[region.values].sum() / (4 * np.pi))


def wavelength_km(degree: int) -> float:
    return 2 * np.pi * RADIUS_KM / (degree + 0.5)


class BandKernel:
    """Σ gain[l] (2l + 1) P_l(cos angle) / 4π, from a table that reaches to the angle `widest`."""

    def __init__(self, gain: np.ndarray, widest: float) -> None:
        self._step = 2 * np.pi / (_STEPS_PER_WAVE * max(gain.size, 20))
        angle = np.arange(0, widest + 3 * self._step, self._step)
        self._table = legval(np.cos(angle), gain * (2 * np.arange(gain.size) + 1) / (4 * np.pi))
        self._slope = np.diff(self._table)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(m, n), of (m, 3) and (n, 3) unit vectors."""
        steps = np.arccos(np.clip(first @ second.T, -1, 1)) / self._step
        whole = steps.astype(np.intp)
        return self._table.take(whole, mode="clip") + (steps - whole) * self._slope.take(whole, mode="clip")


@dataclass(frozen=True)
class Slepians:
    """Function j is `kernel.between(places, points) @ mix[:, j]`. Its norm on the sphere is 1."""

    concentration: np.ndarray  # the share of its square within the region, from the largest
    kernel: BandKernel
    points: np.ndarray
    mix: np.ndarray
    roughness: np.ndarray  # (function, function): the integrals of the products of their gradients

    @classmethod
    def of(cls, region: Field, degree: int, least_concentration: float) -> "Slepians":
        """Those whose concentration is at least this share of the best one's."""
        points, area = quadrature(region, degree)
        widest = min(np.arccos(np.clip((points @ points.T).min(), -1, 1)) + 4 * np.pi / (degree + 1), np.pi)
        degrees, root = np.arange(degree + 1.0), np.sqrt(area)[:, None]
        kernel = BandKernel(np.ones(degree + 1), widest)
        concentration, modes = linalg.eigh(root * kernel.between(points, points) * root.T, driver="evd")
        best = np.flatnonzero(concentration >= least_concentration * concentration[-1])[::-1]
        mix = root * modes[:, best] / np.sqrt(concentration[best])
        roughness = mix.T @ BandKernel(degrees * (degrees + 1), widest).between(points, points) @ mix
        return cls(concentration[best], kernel, points, mix, roughness)


def quadrature(region: Field, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors and solid angles of pieces of the region, small enough for a band."""
    grid, (row, column) = region.grid, np.nonzero(region.values)
    even_km = RADIUS_KM * np.sqrt(grid.area()[region.values].sum() / _FEWEST_POINTS)
    size_km = min(wavelength_km(degree) / _POINTS_PER_WAVE, even_km)

    def cut(edges: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """(cell, part + 1): the edges of equal parts, each well within a piece."""
        parts = int(np.ceil(6 * np.diff(edges).max() * KM_PER_DEGREE / size_km))
        return np.linspace(edges[cell], edges[cell + 1], parts + 1, axis=1)

    across, up = cut(grid.lon_edges, column)[:, None], cut(grid.lat_edges, row)[..., None]
    area = (np.radians(np.diff(across, axis=2)) * np.diff(np.sin(np.radians(up)), axis=1)).ravel()
    middles = wrap_longitude((across[..., 1:] + across[..., :-1]) / 2), (up[:, 1:] + up[:, :-1]) / 2
    lon, lat = (axis.ravel() for axis in np.broadcast_arrays(*middles))
    return clustered(lon, lat, area, size_km)[1:]


def clustered(
    lon: np.ndarray, lat: np.ndarray, weight: np.ndarray, size_km: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each place's cluster, about so wide; and the clusters' centroids as unit vectors, and total weights."""
    cluster = np.unique(Lattice(max(size_km, 0.4)).cells_of(lon, lat), return_inverse=True)[1]
    sums = np.column_stack([np.bincount(cluster, weight * axis) for axis in unit_vectors(lon, lat).T])
    return cluster, sums / np.linalg.norm(sums, axis=1, keepdims=True), np.bincount(cluster, weight)
