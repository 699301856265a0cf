"""A smooth, robust field with its variance, from scattered differences: a Gaussian process on the sphere.

    field = fit_field(Differences(lon, lat, value, variance, group, days), period)
    bias, variance = field.at(lon, lat)

The differences may be satellite minus float, or one mission minus another. Between two super-observations,

    K = a M(r) exp(-|Δt| / T) + c diag(v) + S diag(g + excess) Sᵀ,

where M is the Matérn correlation of order 5/2, r is the chord in units of its length, v holds the
super-observations' variances and S the groups' shares in them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load on first use, so a run without a reference does not wait for them
from threadpoolctl import threadpool_limits

from l3proc.core.grid import Field, Grid
from l3proc.core.sphere import RADIUS_KM, unit_vectors
from l3proc.core.spool import computed
from l3proc.corrections.super_observations import Differences, SuperObservations, super_observations
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.matern import FIVE_HALVES, matern, matern_slope

_E_FOLDING = 2.9  # derived: M(2.9) = 1/e

# The hyperprior's centre, which decides only where the data cannot. Tuned on the calibrated rows of
# `make score`, as is the shortest length: anything finer is taken for the sea's own detail.
_USUAL_KM, _SHORTEST_KM = 1000.0, 300.0
_USUAL_MEMORY_DAYS = 90.0
_MOST_ASPECT = 3.0
_SMALL_SHARE = 0.1  # of the noise's variance: a group's variance, and the least that the field's starts at
_FARTHEST = 10.0  # e-foldings from the centre, which keep the search clear of singular matrices

# Sizes that trade time for exactness. The tests hold the result to one dense solve.
_WINDOW_SIZE, _WINDOWS = 40, 64
_PATCH_KM, _PATCH_SIZE = 1400.0, 128
_PATCH_RADIUS = 0.9  # of their spacing
_NODE_DEGREES, _TABLE_DEGREES = 2.0, 0.5
_TOLERANCE = 1e-4  # the relative change in the cost at which the search ends


class Hyperparameters(NamedTuple):
    variance: float  # a
    length_km: float  # e-folding, across the Earth's axis
    aspect: float  # that length over the one along the axis, which allows zonal bands
    memory_days: float  # T
    noise_factor: float  # c
    group_variance: float  # g

    def scaled(self, place: np.ndarray) -> np.ndarray:
        """(..., 3) places in km, in the units of r."""
        return place * [1, 1, self.aspect] * (_E_FOLDING / self.length_km)


@dataclass(frozen=True, eq=False)
class BiasField:
    data: SuperObservations
    learned: Hyperparameters
    converged: bool
    evidence: float  # the gain in log likelihood over no field; a few units may be chance
    prior_std: float

    def at(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and its posterior variance, for arrays of one shape. Quick for millions of places."""
        return self.value_at(lon, lat), _interpolated(self._tables[1], lon, lat)

    def value_at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return _interpolated(self._tables[0], lon, lat)

    def unexplained(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The posterior variance over the prior's: near 0 among many differences, and 1 far from any."""
        return np.minimum(_interpolated(self._tables[1], lon, lat) / self._prior_variance, 1)

    def record(self, units: str = "those of the variable") -> dict[str, Any]:
        """What was learned, for `.qc.json`."""
        learned = self.learned
        entries = {
            "amplitude": (learned.variance**0.5, units),
            "zonal_scale": (learned.length_km, "km"),
            "meridional_scale": (learned.length_km / learned.aspect, "km"),
            "time_scale": (learned.memory_days, "days"),
            "noise_factor": (learned.noise_factor, "1"),
            "group_offset": (learned.group_variance**0.5, units),
        }
        parameters = {name: {"value": value, "units": unit} for name, (value, unit) in entries.items()}
        return {**parameters, "converged": self.converged}

    def solve(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `at` without its table, which is quicker for a few thousand places. Takes flat arrays."""
        place = RADIUS_KM * unit_vectors(lon, lat)
        blend = np.zeros((2, len(place)))
        with threadpool_limits(1, "blas"):  # the systems are small
            for rows, targets, weight in self._patches(lon, lat):
                blend[:, targets] += weight * np.array(self._krige(rows, place[targets]))
        return blend[0], blend[1]

    @property
    def _prior_variance(self) -> float:
        return max(self.learned.variance, self.prior_std**2)

    @cached_property
    def _tables(self) -> tuple[Field, Field]:
        """The value and the variance, solved at coarse nodes and refined by cubic splines."""
        rows = round(180 / _NODE_DEGREES)
        lat, columns = np.linspace(-90, 90, rows + 1), np.arange(-4, 2 * rows + 5)  # past the date line
        lon = 180 * (columns / rows - 1)
        value, variance = self.solve(*(axis.ravel() for axis in np.meshgrid(lon[4:-5], lat)))
        degrees = np.arange(-180, 180, _TABLE_DEGREES)
        fine = Grid(degrees, degrees[np.abs(degrees) <= 90])
        value, log_variance = (
            scipy.interpolate.RectBivariateSpline(
                lat, lon, nodes.reshape(lat.size, -1)[:, columns % (2 * rows)]
            )(fine.lat, fine.lon)
            for nodes in (value, np.log(variance))
        )
        return Field(fine, value), Field(fine, np.exp(log_variance))

    def _patches(
        self, lon: np.ndarray, lat: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each patch's super-observations, the places in it, and its blending weight at each."""
        data, learned, lattice = self.data, self.learned, Lattice(_PATCH_KM)
        if len(data) <= 2 * _PATCH_SIZE or not lon.size:  # one solve is then the quicker
            yield np.arange(len(data)), np.arange(lon.size), np.ones(lon.size)
            return
        place, cell, weight = lattice.partition_of_unity(lon, lat, _PATCH_RADIUS)
        cells = np.unique(cell)
        nodes, lag_km = lattice.centres(cells), learned.length_km * data.lag_days / learned.memory_days
        centres = np.pad(RADIUS_KM * unit_vectors(nodes.lon, nodes.lat), [(0, 0), (0, 1)])  # with no lag
        _, nearest = scipy.spatial.KDTree(np.column_stack([data.place, lag_km])).query(centres, _PATCH_SIZE)
        for each, rows in zip(cells, nearest, strict=True):
            inside = cell == each
            yield rows, place[inside], weight[inside]

    def _krige(self, rows: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Simple kriging of (place, 3) places from some super-observations: kᵀ K⁻¹ d, and a - kᵀ K⁻¹ k.

        For the variance, a is at least the prior's.
        """
        data, learned, cdist = self.data, self.learned, scipy.spatial.distance.cdist
        own, lag = learned.scaled(data.place[rows]), data.lag_days[rows] / learned.memory_days
        correlation = matern(cdist(own, own), FIVE_HALVES) * np.exp(-np.abs(lag[:, None] - lag))
        cross = matern(cdist(learned.scaled(place), own), FIVE_HALVES) * np.exp(-np.abs(lag))
        shared, excess = data.shared(rows)
        noise = np.diag(learned.noise_factor * data.variance[rows]) + learned.group_variance * shared + excess

        def posterior(variance: float) -> tuple[np.ndarray, np.ndarray]:
            factor = np.linalg.cholesky(correlation + noise / variance + 1e-9 * np.eye(rows.size))
            sides = np.vstack([cross, data.value[rows]]).T
            solved = scipy.linalg.solve_triangular(factor, sides, lower=True, check_finite=False)
            gain, whitened = solved[:, :-1], solved[:, -1]
            return whitened @ gain, variance * np.maximum(1 - np.sum(gain**2, axis=0), 1e-9)

        value, variance = posterior(learned.variance)
        if self._prior_variance > learned.variance:
            _, variance = posterior(self._prior_variance)
        return value, variance


def _interpolated(table: Field, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """A chunk at a time, since the places may be all of a period's segments."""
    x, y = np.ravel(lon), np.ravel(lat)
    return computed(lambda part: table.at(x[part], y[part]), x.size).reshape(np.shape(lon))


def fit_field(differences: Differences, period: tuple[float, float], prior_std: float = 0.0) -> BiasField:
    """The field of a period, in days since 1970, with the most probable hyperparameters.

    It needs one difference. Those from other times count as far as they are found to agree. Far from any,
    the value is 0, and the variance is the learned one or `prior_std` squared, whichever is larger.
    """
    data = super_observations(differences, period)
    windows, noise = CompositeLikelihood(data), float(np.median(data.variance))
    signal = max(float(np.median(data.value**2)), _SMALL_SHARE * noise)
    centre = np.log(Hyperparameters(signal, _USUAL_KM, 1, _USUAL_MEMORY_DAYS, 1, _SMALL_SHARE * noise))
    bounds = np.column_stack([centre - _FARTHEST, centre + _FARTHEST])
    bounds[1:3] = np.log([[_SHORTEST_KM, 2 * RADIUS_KM], [1, _MOST_ASPECT]])

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Under Cauchy hyperpriors of scale 1 on the logarithms, which give way where the data insist."""
        misfit, gradient = windows.misfit(Hyperparameters(*np.exp(logs)))
        away = logs - centre
        return misfit + np.log1p(away**2).sum(), gradient + 2 * away / (1 + away**2)

    with threadpool_limits(1, "blas"):
        found = scipy.optimize.minimize(
            cost, centre, jac=True, method="L-BFGS-B", bounds=bounds, tol=_TOLERANCE
        )
        learned = Hyperparameters(*np.exp(found.x).tolist())
        noise_alone = learned._replace(length_km=1)
        evidence = windows.misfit(noise_alone)[0] - windows.misfit(learned)[0]
    return BiasField(data, learned, bool(found.success), evidence, prior_std)


class CompositeLikelihood:
    """A composite likelihood: windows of n neighbouring super-observations, taken as independent.

    Arrays are (window, n) or (window, n, n). Where windows overlap, each entry counts once in all.
    """

    def __init__(self, data: SuperObservations) -> None:
        size = min(_WINDOW_SIZE, len(data))
        centres = np.random.default_rng(0).permutation(data.place)[: _WINDOWS if len(data) > size else 1]
        _, rows = scipy.spatial.KDTree(data.place).query(centres, np.arange(1, size + 1))
        self.weight = np.unique(rows).size / rows.size
        self.value, self.noise = data.value[rows], data.variance[rows, None] * np.eye(size)
        place, lag = data.place[rows], data.lag_days[rows]
        km2 = (place[:, :, None] - place[:, None]) ** 2
        self.zonal_km2, self.meridional_km2 = km2[..., 0] + km2[..., 1], km2[..., 2].copy()
        self.apart_days = np.abs(lag[:, :, None] - lag[:, None])
        self.shared, self.excess = np.stack([data.shared(each) for each in rows], axis=1)

    def misfit(self, trial: Hyperparameters) -> tuple[float, np.ndarray]:
        """Minus the log likelihood, Σ (log |K| + dᵀ K⁻¹ d) / 2, and its gradient in the logarithms.

        With w = K⁻¹ d, a derivative is tr((K⁻¹ - w wᵀ) ∂K) / 2.
        """
        per_km2 = (_E_FOLDING / trial.length_km) ** 2
        axial2 = per_km2 * trial.aspect**2 * self.meridional_km2
        r, lag = np.sqrt(per_km2 * self.zonal_km2 + axial2), self.apart_days / trial.memory_days
        lasting = trial.variance * np.exp(-lag)
        field, slope = lasting * matern(r, FIVE_HALVES), -2 * lasting * matern_slope(r, FIVE_HALVES)
        noise, shared = trial.noise_factor * self.noise, trial.group_variance * self.shared
        covariance = field + noise + shared + self.excess

        inverse = np.linalg.inv(covariance)
        solved = inverse @ self.value[..., None]
        misfit = np.linalg.slogdet(covariance)[1].sum() + np.vdot(solved, self.value)
        sensitivity = inverse - solved * solved.swapaxes(1, 2)
        derivatives = field, slope * r**2, -slope * axial2, field * lag, noise, shared
        gradient = np.array([np.vdot(sensitivity, each) for each in derivatives])
        return float(self.weight * misfit / 2), self.weight * gradient / 2
