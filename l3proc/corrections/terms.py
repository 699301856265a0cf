"""The terms of the crossover adjustment: the errors of beams and passes, and the sea's own change.

Each term is a Gaussian process, written as a basis times independent coefficients of variance 1. Values are
in units of the crossovers' spread, and variances in its square.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from l3proc.core.grid import Grid
from l3proc.corrections.crossovers import ZONE_DEGREES, Crossovers, Places, Tracks, box_in
from l3proc.numerics.matern import THREE_HALVES, matern
from l3proc.numerics.statistics import BOXES, OUTLYING, renumbered, robust_rms

KNOTS = np.arange(-90, 91, ZONE_DEGREES)  # of the offsets' curves
LATITUDES = np.arange(-90.0, 91)  # of the offsets' table
_MOST_ENTRIES = 2_000_000  # tracks times steps; a limit of memory

# Tuned on the moving months of `make score`.
_STEP_S = 40.0  # of the pass errors' table
_EDDY_STEPS = 2  # within which eddies and a beam's own noise are shared along a pass
_SLIGHT = 0.1  # spreads: the prior standard deviation of an offset's curve, and of a drift
_SLOW_DAYS = 14.0  # the Matérn scale of a drift, and of the sea's broad change
_TIMES = 16  # in their tables
_FAINTEST = 1e-3  # of the strongest mode's variance; fainter modes of these tables are left out
# Tuned on the slow change of tests/corrections/test_stripes.py, of which a tenth may be lost.
_SEA_DEGREES = 5.0  # the boxes of the sea's broad change, and its Matérn scale
_SEA_VARIANCE = 0.15  # its prior
# Tuned on the real winds, the moving months, and the weather of the same tests.
_CLOSEST = 0.1  # the share of the crossovers in each class of gaps
_LATER = 2.0  # the second class starts at this many times the first one's mean gap
_CALM_GROWTH = 1.5  # of the variogram after the first class; showers and eddies give up to 1.4


@dataclass(frozen=True, eq=False)
class Term:
    """A table of errors, from which each segment takes one entry.

    The table is `bases` applied along the last axes of independent coefficients, of size `std`.
    """

    part: str
    slot: Callable[[Places], np.ndarray]  # flat indices into the table
    bases: Sequence[np.ndarray]  # (entry, coefficient) for each axis
    std: np.ndarray

    @classmethod
    def stationary(
        cls, part: str, slot: Callable[[Places], np.ndarray], bases: Sequence[np.ndarray], variance: float
    ) -> "Term":
        return cls(part, slot, bases, np.full([basis.shape[1] for basis in bases], np.sqrt(variance)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.std.shape[: -len(self.bases)], *(len(basis) for basis in self.bases))

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """From coefficients in units of `std`."""
        return _along_axes(self.bases, self.std * coefficients.reshape(self.std.shape))

    def project(self, table: np.ndarray, power: int = 1) -> np.ndarray:
        """The transpose of `table`, with each of its factors raised to the power."""
        bases = [basis.T if power == 1 else basis.T**power for basis in self.bases]
        return (self.std**power * _along_axes(bases, table.reshape(self.shape))).ravel()


def _along_axes(matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Multiplies each of the last axes by its matrix."""
    for axis, matrix in enumerate(matrices, values.ndim - len(matrices)):
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        values = matrix @ values.reshape(*before, matrix.shape[1], -1) if after else values @ matrix.T
        values = values.reshape(*before, len(matrix), *after)
    return values


def square_root(covariance: np.ndarray, faintest: float = 1e-6) -> np.ndarray:
    """A basis B with BB' = covariance, but for modes with under `faintest` of the strongest's variance."""
    variance, modes = np.linalg.eigh(covariance)
    kept = variance > faintest * variance[-1]
    return modes[:, kept] * np.sqrt(variance[kept])


def contrasts(size: int) -> np.ndarray:
    """The matrix that takes out the mean, of which differences say nothing."""
    return np.eye(size) - 1 / size


def offset_term(tracks: Tracks) -> Term:
    """A constant for each beam, and a curve in latitude for each direction and each group.

    The table is (group, latitude), flat. The curves are Matérn over two zones, and linear between the knots.
    """
    beam, direction, centre = tracks.beam, tracks.direction, contrasts(tracks.beam.size)
    constants = centre @ (beam[:, None] == beam) @ centre
    curves = _SLIGHT**2 * (centre @ (direction[:, None] == direction) @ centre + centre)
    smooth = matern(_lags(KNOTS) / (2 * ZONE_DEGREES), THREE_HALVES)
    prior = np.kron(constants, np.ones_like(smooth)) + np.kron(curves, smooth)
    between = np.transpose([np.interp(LATITUDES, KNOTS, knot) for knot in np.eye(KNOTS.size)])
    basis = np.kron(np.eye(beam.size), between) @ square_root(prior)

    def slot(places: Places) -> np.ndarray:
        return places.group * LATITUDES.size + np.rint(places.lat + 90).astype(np.intp)

    return Term.stationary("offsets", slot, [basis], 1.0)


def drift_term(tracks: Tracks) -> Term:
    """Each beam's wandering about the mean of the beams. The table is (beam, time)."""
    beams, of_group = np.unique(tracks.beam, return_inverse=True)
    step_days, in_time = _slow_change(tracks)

    def slot(places: Places) -> np.ndarray:
        return of_group[places.group] * _TIMES + np.rint(places.day / step_days).astype(np.intp)

    return Term.stationary("beam_drift", slot, [square_root(contrasts(beams.size)), in_time], _SLIGHT**2)


@dataclass(frozen=True)
class TimeVariogram:
    """What the growth of the differences with their gap in time says of their causes."""

    pass_variance: float = 0.0  # of the error that a pass's beams share; 0 unless it is significant
    pass_scale: float = 1.0  # its Matérn scale, in steps
    weather: float = 0.0  # the share of a segment's variance that is the field's change, beyond a calm sea's


def time_variogram(crossovers: Crossovers, residual: np.ndarray) -> TimeVariogram:
    """Compares the crossovers closest in time with later ones. An instrument's errors are the same in both.

    With C the covariance that `_along_passes` gives, the pass variance is C(closest) less twice its growth to
    C(later), since weather does most of its changing early. Only growth beyond its standard error counts,
    and the result is lowered by its own: to leave an error costs less than to remove the sea.
    Weather is what that allowance has over the pass variance. Small storms do not show in C, so it is at
    least V(all later gaps between opposed directions) - 1.5 V(closest), where V is the scaled variogram.
    """
    places, first = crossovers.places, crossovers.pairs
    gap = places.day[first + 1] - places.day[first]
    order, size = np.argsort(gap), int(np.ceil(_CLOSEST * gap.size))
    start = np.searchsorted(gap[order], _LATER * gap[order[:size]].mean(), "right")
    classes, later_on = [first[order[:size]], first[order[start : start + size]]], first[order[start:]]
    if not later_on.size:  # with gaps of one length, any difference may be weather
        return TimeVariogram(weather=1.0)
    direction = crossovers.tracks.direction[places.group]
    opposed = later_on[direction[later_on] != direction[later_on + 1]]
    weight = 1 / (1 / crossovers.weight[:-1] + 1 / crossovers.weight[1:])
    scaled = np.diff(residual) * np.sqrt(weight)
    weather = max(robust_rms(scaled[opposed]) ** 2 - _CALM_GROWTH * robust_rms(scaled[classes[0]]) ** 2, 0)
    if crossovers.tracks.of_pass.size * (_step(places).max() + 1) > _MOST_ENTRIES:
        return TimeVariogram(weather=weather)

    scale, (closest, later), influence = _along_passes(crossovers, residual, weight, classes)
    # The passes are the replicates, and each product belongs to two of them.
    error, growth_error = np.sqrt(2) * np.linalg.norm([influence[0], influence[1] - influence[0]], axis=1)
    changing = _LATER * max(later - closest - growth_error, 0)
    variance = (closest - changing - error) * (closest - changing > OUTLYING * error)
    return TimeVariogram(variance, scale, max(weather, (changing - variance) * np.median(crossovers.weight)))


def _along_passes(
    crossovers: Crossovers, residual: np.ndarray, pair_weight: np.ndarray, classes: list[np.ndarray]
) -> tuple[float, np.ndarray, np.ndarray]:
    """Fits C m(d) to the products of a crossover's difference with its passes' residuals, d further on.

    m is a Matérn correlation, and C = Σ w m product / Σ w m². Only a pass's other beams count, if it has any.
    Returns the Matérn scale that suits the first class, C (class,), and each pass's influence (class, pass).
    """
    tracks, step = crossovers.tracks, _step(crossovers.places)
    shape = tracks.of_pass.size, step.max() + 1
    slot, has_beams = crossovers.places.track * shape[1] + step, np.bincount(tracks.of_pass) > 1

    def sums(which: np.ndarray | slice, values: np.ndarray) -> np.ndarray:
        return np.bincount(slot[which], values, shape[0] * shape[1]).reshape(shape)

    def by_pass(of_tracks: np.ndarray) -> np.ndarray:
        total = np.zeros((tracks.passes, *of_tracks.shape[1:]))
        np.add.at(total, tracks.of_pass, of_tracks)
        return total

    def of_other_beams(values: np.ndarray) -> np.ndarray:
        own = sums(slice(None), values)
        return by_pass(own)[tracks.of_pass] - has_beams[tracks.of_pass, None] * own

    # Each of these is (track, step), and the last two have one for each class.
    further, information = map(of_other_beams, (crossovers.weight * residual, crossovers.information))
    weighted = -np.diff(residual) * pair_weight
    differences = [sums(each, weighted[each]) - sums(each + 1, weighted[each]) for each in classes]
    weights = [sums(each, pair_weight[each]) + sums(each + 1, pair_weight[each]) for each in classes]

    lags, scales = _lags(np.arange(shape[1])), np.sqrt(2) ** np.arange(1, 2 * np.log2(shape[1] + 1))
    shapes = matern(lags / scales[:, None, None], THREE_HALVES) * (lags >= _EDDY_STEPS)
    fitted = np.tensordot(shapes, differences[0].T @ further)
    best = np.argmax(fitted / np.sqrt(np.tensordot(shapes**2, weights[0].T @ information) + 1e-300))
    products = by_pass(np.einsum("cts,ts->tc", differences, further @ shapes[best]))
    totals = by_pass(np.einsum("cts,ts->tc", weights, information @ shapes[best] ** 2))
    total = totals.sum(axis=0) + 1e-300
    covariance = products.sum(axis=0) / total
    return float(scales[best]), covariance, ((products - covariance * totals) / total).T


def variance_inflation(crossovers: Crossovers, residual: np.ndarray) -> float:
    """How many neighbouring segments of a pass are worth one independent one.

    The mean of Δ² / (1/W₁ + 1/W₂), where Δ is the step in the mean residual from one stretch of a pass, of
    weight W₁, to the next. That is 1 for white noise, and a smooth pass error adds little.
    """
    stretch = _step(crossovers.places) // _EDDY_STEPS
    stretch += crossovers.places.passes * (stretch.max() + 2)
    total, weight = (np.bincount(stretch, x) for x in (crossovers.weight * residual, crossovers.information))
    joint = weight[1:] * weight[:-1] / (weight[1:] + weight[:-1] + 1e-300)
    steps = np.diff(total / (weight + 1e-300))
    return max(joint**2 @ steps**2 / (joint.sum() + 1e-300), 1.0)


def pass_term(crossovers: Crossovers, variogram: TimeVariogram) -> Term:
    """The error that a pass's beams share. The table is (pass, step)."""
    steps = _step(crossovers.places).max() + 1

    def slot(places: Places) -> np.ndarray:
        return places.passes * steps + np.minimum(_step(places), steps - 1)

    basis = square_root(matern(_lags(np.arange(steps)) / variogram.pass_scale, THREE_HALVES), _FAINTEST)
    std = np.full((crossovers.tracks.passes, basis.shape[1]), np.sqrt(variogram.pass_variance))
    return Term("pass_errors", slot, [basis], std)


def shared_pass_variance(crossovers: Crossovers, variogram: TimeVariogram) -> np.ndarray:
    """P / n on `BOXES`: the variance of the mean error of a region's n passes, which no crossover shows.

    They are counted in the sea's boxes. Passes crowd towards the poles as 1 / cos(latitude).
    """
    places, passes = crossovers.places, crossovers.tracks.passes
    box = box_in(Grid.regular(_SEA_DEGREES), places.lon, places.lat)
    visits = np.bincount(renumbered(box * passes + places.passes)[0] // passes)
    return variogram.pass_variance * np.mean(1 / visits[box]) * np.cos(np.radians(BOXES.mesh()[1]))


def sea_term(tracks: Tracks) -> Term:
    """The sea's broad, slow change. The table is (time, lat, lon)."""
    boxes, (step_days, in_time) = Grid.regular(_SEA_DEGREES), _slow_change(tracks)

    def slot(places: Places) -> np.ndarray:
        time = np.rint(places.day / step_days).astype(np.intp)
        return time * boxes.lat.size * boxes.lon.size + box_in(boxes, places.lon, places.lat)

    apart = (np.minimum(lags, 360 - lags) for lags in (_lags(boxes.lat), _lags(boxes.lon)))
    bases = [in_time, *(square_root(matern(each / _SEA_DEGREES, THREE_HALVES)) for each in apart)]
    return Term.stationary("sea", slot, bases, _SEA_VARIANCE)


def _slow_change(tracks: Tracks) -> tuple[float, np.ndarray]:
    """The step in days, and a basis (time, mode) for a change about the mean over time."""
    step_days, centre = max(tracks.day.max(), _SLOW_DAYS) / (_TIMES - 1), contrasts(_TIMES)
    correlation = matern(step_days * _lags(np.arange(_TIMES)) / _SLOW_DAYS, THREE_HALVES)
    return step_days, square_root(centre @ correlation @ centre, _FAINTEST)


def _step(places: Places) -> np.ndarray:
    return (places.second / _STEP_S).astype(np.intp)


def _lags(points: np.ndarray) -> np.ndarray:
    return np.abs(np.subtract.outer(points, points))
