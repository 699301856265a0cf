"""The error that a pass's beams share, and the sea's own change, which must not be taken for it."""

from dataclasses import dataclass

import numpy as np

from l3proc.corrections.adjustment import (
    Term,
    adjust,
    amplitude,
    contrasts,
    fit_covariance,
    matern,
    root,
    standard_error,
)
from l3proc.corrections.crossovers import Crossovers, Places

# Along a pass, distance is told by the clock: a low satellite covers about 7 km in a second.
_STEP_S = 40.0
_LAGS = np.arange(2, 25)  # in steps; at less, eddies are shared too
_SCALES = np.geomspace(1.2, 60, 30)
_STRETCH = 3  # steps, over which noise is summed
_MIN_PASSES = 20
_MOST_ENTRIES = 2_000_000
_NEIGHBOURS_DEGREES = 3  # about the width of a map's kernel
_ZONE_DEGREES = 10  # passes crowd towards the poles, and less is left there
_SEA_DEGREES, _SEA_STEPS = 5, 12


@dataclass(frozen=True)
class PassErrors:
    variance: float
    scale: float  # in steps
    sea_variance: float  # of the sea's change at the same scales


def _steps(crossovers: Crossovers) -> int:
    return int(crossovers.places.second.max() / _STEP_S) + 1


def _sums(crossovers: Crossovers, row: np.ndarray, rows: int, values: np.ndarray) -> np.ndarray:
    """(row, step along the pass)."""
    steps = _steps(crossovers)
    slot = row * steps + (crossovers.places.second / _STEP_S).astype(np.intp)
    return np.bincount(slot, values, rows * steps).reshape(rows, steps)


def measure_pass_errors(crossovers: Crossovers, residual: np.ndarray) -> PassErrors | None:
    """From what a crossover's difference has in common with the pass's residuals further along.

    Only the pass's other beams count, if it has any, so that a beam's own noise does not. The sea adds to
    this covariance as the time between the two passes grows, and the pass's error is what is left at no time.
    """
    tracks, places, first = crossovers.tracks, crossovers.places, crossovers.pairs
    if tracks.passes < _MIN_PASSES or tracks.of_pass.size * _steps(crossovers) > _MOST_ENTRIES:
        return None
    has_beams = (np.bincount(tracks.of_pass) > 1)[tracks.of_pass, None]

    def along_pass(values: np.ndarray) -> np.ndarray:
        """(track, lag, step) windows on the sums of its fellows."""
        of_pass = _sums(crossovers, places.passes, tracks.passes, values)[tracks.of_pass]
        fellows = of_pass - has_beams * _sums(crossovers, places.track, tracks.of_pass.size, values)
        padded = np.pad(fellows, ((0, 0), (_LAGS[-1], _LAGS[-1])))
        return np.lib.stride_tricks.sliding_window_view(padded, fellows.shape[1], axis=1)

    further = along_pass(crossovers.weight * residual), along_pass(crossovers.information)
    pair_weight = 1 / (1 / crossovers.weight[first] + 1 / crossovers.weight[first + 1])
    difference = residual[first] - residual[first + 1]

    def covariance(chosen: np.ndarray) -> list[np.ndarray]:
        """(pass, lag) sums of products, and of their weights."""
        found = []
        for values, sign, windows in zip((difference, 1), (-1, 1), further, strict=True):
            here = np.zeros(residual.size)
            here[first] = chosen * pair_weight * values
            here[1:] += sign * here[:-1]
            by_lag = np.einsum("ts,tls->tl", _sums(crossovers, places.track, len(windows), here), windows)
            found.append(np.zeros((tracks.passes, _LAGS.size)))
            np.add.at(found[-1], tracks.of_pass, by_lag[:, _LAGS[-1] + _LAGS] + by_lag[:, _LAGS[-1] - _LAGS])
        return found

    gap = places.elapsed[first + 1] - places.elapsed[first]
    short = np.quantile(gap, 0.15)
    longer = (gap > 1.5 * short) & (gap <= max(4 * short, np.quantile(gap, 0.35)))
    soon, later, last = covariance(gap <= short), covariance(longer), covariance(gap >= np.quantile(gap, 0.6))
    variance, scale = fit_covariance(_LAGS, soon[0], soon[1], _SCALES)
    if not variance or not later[1].any():
        return None
    shape = matern(_LAGS, scale)
    by_pass = amplitude(soon[0], soon[1], shape)[1]
    (grown, later_by_pass), (whole, _) = (amplitude(x, w, shape) for x, w in (later, last))
    growth = grown - variance - standard_error(later_by_pass - by_pass)
    # Weather does most of its changing within the shortest gaps, so the growth is carried back generously.
    at_once = variance - 1.5 * max(growth, 0)
    if at_once < variance / 2:
        return None
    return PassErrors(at_once, scale, max(whole - at_once, 0))


def variance_inflation(
    crossovers: Crossovers, residual: np.ndarray, errors: PassErrors | None = None
) -> float:
    """How many segments of a pass are worth one independent one, once these errors are allowed for."""
    places = crossovers.places
    stretch = places.passes * (_steps(crossovers) // _STRETCH + 2) + (
        places.second / _STEP_S / _STRETCH
    ).astype(int)
    if stretch.max() > _MOST_ENTRIES:
        stretch = np.unique(stretch, return_inverse=True)[1]
    total, weight = (np.bincount(stretch, x) for x in (crossovers.weight * residual, crossovers.information))
    shared = total @ total + 2 * total[1:] @ total[:-1]
    if errors:
        within, between = errors.variance * matern(np.array([1 / 3, 1]) * _STRETCH, errors.scale)
        shared -= within * weight @ weight + 2 * between * weight[1:] @ weight[:-1]
        # That difference is uncertain, but the noise is no less than the steps between stretches show.
        joint = weight[1:] * weight[:-1] / np.maximum(weight[1:] + weight[:-1], 1e-300)
        steps = np.diff(total / np.maximum(weight, 1e-300))
        shared = max(shared, weight.sum() * (joint**2 @ steps**2) / max(joint.sum(), 1e-300))
    return max(shared / weight.sum(), 1.0)


def pass_term(crossovers: Crossovers, errors: PassErrors) -> Term:
    steps = _steps(crossovers)

    def slot(places: Places) -> np.ndarray:
        return places.passes * steps + np.minimum((places.second / _STEP_S).astype(np.intp), steps - 1)

    basis = root(matern(np.subtract.outer(np.arange(steps), np.arange(steps)), errors.scale), 1e-3)
    std = np.full((crossovers.tracks.passes, basis.shape[1]), np.sqrt(errors.variance))
    return Term("pass_errors", slot, [basis], std)


def sea_term(errors: PassErrors) -> Term:
    """The sea's broad, slow change. It is fitted beside the errors, and stays in the samples."""
    rows, columns = 180 // _SEA_DEGREES, 360 // _SEA_DEGREES

    def slot(places: Places) -> np.ndarray:
        step = (places.elapsed * (_SEA_STEPS - 1e-6)).astype(np.intp)
        row = np.minimum(((places.lat + 90) / _SEA_DEGREES).astype(np.intp), rows - 1)
        return (step * rows + row) * columns + ((places.lon + 180) / _SEA_DEGREES).astype(np.intp) % columns

    def correlation(size: int, scales: tuple[float, ...], period: float = np.inf) -> np.ndarray:
        apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        return np.mean(
            [np.exp(-((np.minimum(apart, period - apart) / each) ** 2)) for each in scales], axis=0
        )

    in_time = contrasts(_SEA_STEPS) @ correlation(_SEA_STEPS, (3, 10)) @ contrasts(_SEA_STEPS)
    covariances = (
        in_time / in_time.diagonal().mean(),
        correlation(rows, (2, 8)),
        correlation(columns, (2, 8), columns),
    )
    bases = [root(each, 1e-2) for each in covariances]
    # A change too small to be measured beside the passes' errors is still given room.
    std = np.sqrt(errors.sea_variance + errors.variance / 2)
    return Term("sea", slot, bases, np.full([basis.shape[1] for basis in bases], std))


def unseen_variance(crossovers: Crossovers, term: Term, inflation: float, lat: np.ndarray) -> np.ndarray:
    """The covariance left between neighbouring passes at each latitude, by adjusting made-up errors."""
    places, passes = crossovers.places, crossovers.tracks.passes
    row, column = ((x / _NEIGHBOURS_DEGREES).astype(np.int64) for x in (places.lat + 90, places.lon + 180))
    box, weight = row * 1000 + column, crossovers.weight
    visits, visit = np.unique(box * passes + places.passes, return_inverse=True)
    middles = (np.arange(row.max() + 1) + 0.5) * _NEIGHBOURS_DEGREES - 90
    near = np.exp(-np.abs(np.subtract.outer(lat, middles)) / _ZONE_DEGREES)

    def between_passes(values: np.ndarray) -> np.ndarray:
        """The sum of products in each box, less those within one pass, near each latitude."""
        in_box = np.bincount(box, values, middles.size * 1000).reshape(-1, 1000) ** 2
        in_pass = np.bincount(visits // passes // 1000, np.bincount(visit, values) ** 2, middles.size)
        return near @ (in_box.sum(axis=1) - in_pass)

    # Each box counts about equally, however many passes it has.
    weight = weight / np.bincount(box, weight)[box]
    random, slots, found = np.random.default_rng(0), term.slot(places), []
    for _ in range(np.clip(200_000 // slots.size, 1, 6)):
        noise = random.standard_normal(slots.size) * np.sqrt(inflation / crossovers.weight)
        made = term.table(random.standard_normal(term.std.size)).take(slots) + noise
        left = made - adjust(crossovers, [term], inflation, made).at_crossovers[term]
        found.append(between_passes(weight * left) - between_passes(weight * noise))
    return np.maximum(np.mean(found, axis=0), 0) / np.maximum(between_passes(weight), 1e-300)
