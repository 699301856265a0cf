"""A smooth, robust field with its variance, from scattered differences: a Gaussian process on the sphere.

    field = fit_field(Differences(lon, lat, value, variance, group, days), period)
    bias, variance = field.at(lon, lat)

The differences may be satellite minus float, or one mission minus another. Between two pools,

    K = a M(r) exp(-|Δt| / T) + c diag(v) + S diag(g + excess) Sᵀ,    M(r) = (1 + r + r²/3) exp(-r),

where M is the Matérn correlation of smoothness 5/2, r is the chord in units of its length, v holds the
pools' variances and S the groups' shares in them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load on first use, so a run without a reference does not wait for them
from threadpoolctl import threadpool_limits

from l3proc.core.sphere import RADIUS_KM, unit_vectors
from l3proc.corrections.calibration.pooling import Differences, Pools, pool
from l3proc.mapping.geometry.lattice import Lattice

_E_FOLDING = 2.9  # derived: M(2.9) = 1/e

# The hyperprior's centre, which decides only where the data cannot. Tuned on the calibrated rows of
# `make score`, as is the shortest length: anything finer is taken for the sea's own detail.
_USUAL_KM, _SHORTEST_KM = 1000.0, 300.0
_USUAL_MEMORY_DAYS = 90.0
_MOST_ASPECT = 3.0
_SMALL_SHARE = 0.1  # of a pool's noise variance: a group's variance, and the least that the field's starts at
_FARTHEST = 10.0  # e-foldings from the centre, which keep the search clear of singular matrices

# Sizes that trade time for exactness. The tests hold the result to one dense solve.
_WINDOW_POOLS, _WINDOWS = 40, 64
_PATCH_KM, _PATCH_POOLS = 1400.0, 128
_PATCH_RADIUS = 0.9  # of their spacing; derived: over 1/√2, so that the discs leave no gap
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
    pools: Pools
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
        sums = np.zeros((3, len(place)))
        with threadpool_limits(1, "blas"):  # the systems are small
            for rows, targets, weight in self._patches(place):
                sums[:2, targets] += weight * np.array(self._krige(rows, place[targets]))
                sums[2, targets] += weight
        return sums[0] / sums[2], sums[1] / sums[2]

    @property
    def _prior_variance(self) -> float:
        return max(self.learned.variance, self.prior_std**2)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The (lat, lon) value and variance, solved at coarse nodes and refined by cubic splines."""
        rows = round(180 / _NODE_DEGREES)
        lat, columns = np.linspace(-90, 90, rows + 1), np.arange(-4, 2 * rows + 5)  # past the date line
        lon = 180 * (columns / rows - 1)
        value, variance = self.solve(*(axis.ravel() for axis in np.meshgrid(lon[4:-5], lat)))
        fine = np.arange(-180, 180 + _TABLE_DEGREES, _TABLE_DEGREES)
        value, log_variance = (
            scipy.interpolate.RectBivariateSpline(
                lat, lon, nodes.reshape(lat.size, -1)[:, columns % (2 * rows)]
            )(fine[np.abs(fine) <= 90], fine)
            for nodes in (value, np.log(variance))
        )
        return value, np.exp(log_variance)

    def _patches(self, place: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A partition of unity: each disc's pools, the places in it, and their weights (1 - d²/R²)²."""
        pools, learned = self.pools, self.learned
        if len(pools) <= 2 * _PATCH_POOLS:  # one solve is then the quicker
            yield np.arange(len(pools)), np.arange(len(place)), np.ones(len(place))
            return
        lattice = Lattice(_PATCH_KM)
        nodes = lattice.centres(np.arange(len(lattice)))
        centres, radius = RADIUS_KM * unit_vectors(nodes.lon, nodes.lat), _PATCH_RADIUS * lattice.size_km
        lag_km = learned.length_km * pools.lag_days / learned.memory_days
        _, nearest = scipy.spatial.KDTree(np.column_stack([pools.place, lag_km])).query(
            np.pad(centres, [(0, 0), (0, 1)]), _PATCH_POOLS
        )
        for centre, rows, inside in zip(
            centres, nearest, scipy.spatial.KDTree(place).query_ball_point(centres, radius), strict=True
        ):
            if inside:
                apart2 = np.sum((place[inside] - centre) ** 2, axis=1) / radius**2
                yield rows, np.array(inside), (1 - apart2) ** 2 + 1e-12

    def _krige(self, rows: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Simple kriging of (place, 3) places from some pools: kᵀ K⁻¹ d, and a - kᵀ K⁻¹ k.

        For the variance, a is at least the prior's.
        """
        pools, learned = self.pools, self.learned
        own, lag = learned.scaled(pools.place[rows]), pools.lag_days[rows] / learned.memory_days
        correlation = _matern(scipy.spatial.distance.cdist(own, own)) * np.exp(-np.abs(lag[:, None] - lag))
        cross = _matern(scipy.spatial.distance.cdist(learned.scaled(place), own)) * np.exp(-np.abs(lag))
        shared, excess = pools.shared(rows)
        noise = (
            np.diag(learned.noise_factor * pools.variance[rows]) + learned.group_variance * shared + excess
        )

        def posterior(variance: float) -> tuple[np.ndarray, np.ndarray]:
            factor = np.linalg.cholesky(correlation + noise / variance + 1e-9 * np.eye(rows.size))
            sides = np.vstack([cross, pools.value[rows]]).T
            solved = scipy.linalg.solve_triangular(factor, sides, lower=True, check_finite=False)
            gain, data = solved[:, :-1], solved[:, -1]
            return data @ gain, variance * np.maximum(1 - np.sum(gain**2, axis=0), 1e-9)

        value, variance = posterior(learned.variance)
        if self._prior_variance > learned.variance:
            _, variance = posterior(self._prior_variance)
        return value, variance


def _matern(r: np.ndarray) -> np.ndarray:
    return (1 + r + r**2 / 3) * np.exp(-r)


def _interpolated(table: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    index = np.array([np.add(lat, 90), np.add(lon, 180) % 360], float) / _TABLE_DEGREES
    return scipy.ndimage.map_coordinates(table, index, order=1, mode="nearest")


def fit_field(differences: Differences, period: tuple[float, float], prior_std: float = 0.0) -> BiasField:
    """The field of a period, in days since 1970, with the most probable hyperparameters.

    It needs one difference. Those from other times count as far as they are found to agree. Far from any,
    the value is 0, and the variance is the learned one or `prior_std` squared, whichever is larger.
    """
    pools = pool(differences, period)
    windows, noise = Windows(pools), float(np.median(pools.variance))
    signal = max(float(np.median(pools.value**2)), _SMALL_SHARE * noise)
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
    return BiasField(pools, learned, bool(found.success), evidence, prior_std)


class Windows:
    """A composite likelihood: sets of neighbouring pools, taken as independent.

    Arrays are (window, pool) or (window, pool, pool). Where windows overlap, a pool counts once in all.
    """

    def __init__(self, pools: Pools) -> None:
        size = min(_WINDOW_POOLS, len(pools))
        centres = np.random.default_rng(0).permutation(pools.place)[: _WINDOWS if len(pools) > size else 1]
        _, rows = scipy.spatial.KDTree(pools.place).query(centres, np.arange(1, size + 1))
        self.weight = np.unique(rows).size / rows.size
        self.value, self.noise = pools.value[rows], pools.variance[rows, None] * np.eye(size)
        place, lag = pools.place[rows], pools.lag_days[rows]
        km2 = (place[:, :, None] - place[:, None]) ** 2
        self.zonal_km2, self.meridional_km2 = km2[..., 0] + km2[..., 1], km2[..., 2].copy()
        self.apart_days = np.abs(lag[:, :, None] - lag[:, None])
        self.shared, self.excess = np.stack([pools.shared(each) for each in rows], axis=1)

    def misfit(self, trial: Hyperparameters) -> tuple[float, np.ndarray]:
        """Minus the log likelihood, Σ (log |K| + dᵀ K⁻¹ d) / 2, and its gradient in the logarithms.

        With w = K⁻¹ d, a derivative is tr((K⁻¹ - w wᵀ) ∂K) / 2; and -M'(r) / r = (1 + r) exp(-r) / 3.
        """
        per_km2 = (_E_FOLDING / trial.length_km) ** 2
        axial2 = per_km2 * trial.aspect**2 * self.meridional_km2
        r, lag = np.sqrt(per_km2 * self.zonal_km2 + axial2), self.apart_days / trial.memory_days
        decay = trial.variance * np.exp(-r - lag)
        field, slope = (1 + r + r**2 / 3) * decay, (1 + r) / 3 * decay
        noise, shared = trial.noise_factor * self.noise, trial.group_variance * self.shared
        covariance = field + noise + shared + self.excess

        inverse = np.linalg.inv(covariance)
        solved = inverse @ self.value[..., None]
        misfit = np.linalg.slogdet(covariance)[1].sum() + np.vdot(solved, self.value)
        sensitivity = inverse - solved * solved.swapaxes(1, 2)
        derivatives = field, slope * r**2, -slope * axial2, field * lag, noise, shared
        gradient = np.array([np.vdot(sensitivity, each) for each in derivatives])
        return float(self.weight * misfit / 2), self.weight * gradient / 2
