"""All that a period's own samples say about their errors and their signal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from l3proc.core.field import Field
from l3proc.core.jit import compiled
from l3proc.core.regional import box_of
from l3proc.core.sphere import lon_lat
from l3proc.core.spool import computed, stored, take
from l3proc.corrections.stripes import Corrections
from l3proc.mapping.dense.blocks import DURATION, SPREAD, TIME, UP, Blocks, BlockTree
from l3proc.mapping.geometry.points import Nodes, Points
from l3proc.mapping.method import PatchCovariances, Problem
from l3proc.mapping.segments import LARGEST_KM, SMALLEST_KM, Observations, vectors_of
from l3proc.mapping.weights import Members
from l3proc.uncertainty import covariance as cov
from l3proc.uncertainty.beliefs import passes_overlap, prior_belief, white_level
from l3proc.uncertainty.likelihood import Regions, draw_windows, fit_amplitude, fit_regions
from l3proc.uncertainty.priors import Priors

_MOST_SEGMENTS = 1_000_000  # that the likelihood and the dense solves are given
_MOST_LEARNED_FROM = 1_500_000  # of the largest segments: beyond it, some passes speak for all
TIME_STEPS = 16  # with which a mean over the period is taken


@dataclass(frozen=True)
class Instrument:
    """What differs between the missions of a merged swath. Their white noise is in the samples' weights."""

    shared: np.ndarray  # the variance that the shared errors are multiples of, flat over BOXES
    footprint_km2: float  # mean square radius
    first_orbit: int = 0
    share: float = 1.0  # a factor on its weights in the local fit


@dataclass(frozen=True)
class Covariance:
    """What was learned. It holds anywhere, and for any of the samples."""

    regions: Regions
    amplitude: Field  # the signal's variance over its region's
    white: np.ndarray  # the level of white noise for a sample of weight 1: a variance, flat over BOXES
    instruments: Sequence[Instrument]
    segment_km: float  # of the segments that it was learned from

    def at(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (place, parameter) parameters, and the amplitude that multiplies their signal."""
        return self.regions.at(vectors_of(lon, lat)), self.amplitude_at(lon, lat)

    def amplitude_at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Bilinear, and beyond its grid as at the edge. Far quicker than `Field.at` on a few places."""
        grid, amplitude = self.amplitude.grid, np.empty(lon.size)
        _interpolate(
            self.amplitude.values,
            grid.lon_edges,
            grid.lat_edges,
            lon.astype(float),
            lat.astype(float),
            amplitude,
        )
        return amplitude

    @cached_property
    def typical(self) -> np.ndarray:
        return np.median(self.regions.parameters, axis=0)


@dataclass(frozen=True)
class ErrorModel:
    """Also the `Covariances` that mapping methods ask for."""

    observed: Observations  # as corrected
    corrections: Corrections
    priors: Priors
    covariance: Covariance
    period: tuple[float, float]  # whose mean is mapped, in days since 1970

    def problem(self) -> Problem:
        segments, samples = self.observed.segments, self.observed.samples
        if ((discount := self._discount()) != 1).any():
            stated = samples.weight

            def weights(part: slice) -> np.ndarray:
                return discount[segments.of_sample[part]] * (1 if stated is None else stated[part])

            samples = replace(samples, weight=computed(weights, samples.value.size))
        count = segments.cell_sums(segments.count).astype(np.int64)
        swath = self.observed.swath
        low, high = swath.valid_range
        valid = max(low, 0) if swath.quantity.is_salinity else low, high
        return Problem(samples, self.cells, count, self, cell_km=segments.size_km, valid_range=valid)

    def of(self, observed: Observations, source: np.ndarray | None = None) -> "ErrorModel":
        """For the same samples cut otherwise; or for some of them, which stood at `source`."""
        if observed is self.observed:
            return self
        first = observed.segments.first
        was = take(self.observed.segments.of_sample, first if source is None else source[first])
        old = self.corrections
        return replace(
            self,
            observed=observed,
            corrections=replace(old, subtracted=old.subtracted[was], variance=old.variance[was]),
        )

    @cached_property
    def white(self) -> np.ndarray:
        """The level at each segment."""
        lon, lat = self.observed.segments.lon, self.observed.segments.lat
        return computed(lambda part: self.covariance.white[box_of(lon[part], lat[part])], lon.size)

    @cached_property
    def shared_level(self) -> np.ndarray:
        """At each segment, the standard deviation that its shared errors are multiples of."""
        return _shared_level(self.observed, self.covariance.instruments)

    @cached_property
    def footprint_km2(self) -> np.ndarray:
        return _footprint_km2(self.observed, self.covariance.instruments)

    @cached_property
    def precision(self) -> np.ndarray:
        """What each segment counts for in a super-observation: in the period, its inverse error variance."""
        return stored(self._timeliness / (self._noise + self.observed.unusual_systematic**2))

    @property
    def _timeliness(self) -> np.ndarray | float:
        """The kernel in time: 1 within the period, and fading to nothing at the end of its margins."""
        outside = np.maximum(
            np.maximum(self.period[0] - self.observed.days, self.observed.days - self.period[1]), 0
        )
        return (1 - outside / (1.05 * outside.max())) ** 2 if outside.any() else 1.0

    def _discount(self) -> np.ndarray:
        """Each segment's factor on its samples' weights in the local fit."""
        instruments = self.covariance.instruments
        share = np.array([each.share for each in instruments])[_instrument_of(self.observed, instruments)]
        discount = share * self._timeliness / (1 + self.observed.unusual_systematic**2 / self._noise)
        return discount.astype(np.float32)

    @cached_property
    def cells(self) -> Points:
        """The super-observations, weighted by their inverse error variance."""
        return self.observed.segments.cell_means(self.precision)

    @cached_property
    def cell_members(self) -> Members:
        """The segments of each super-observation."""
        segments = self.observed.segments
        return Members(*segments.by_cell, self.precision, segments.cell_sums(self.precision))

    @cached_property
    def _noise(self) -> np.ndarray:
        white, track, passing = np.exp(self.covariance.typical[[cov.WHITE, cov.TRACK, cov.PASS]])
        shared = self.shared_level.astype(float) ** 2 * (track + passing)
        return stored(self.white * white / self.observed.segments.weight + shared)

    def block_tree(self, spacing_km: float) -> BlockTree:
        """Time counts as much as the distance over which the signal changes as much."""
        lags = np.zeros((1, 6, 40))
        lags[0, TIME] = np.geomspace(0.1, 1e4, 40)
        apart, origin, typical = np.zeros((1, 6, 1)), np.zeros((1, 6, 1)), self.covariance.typical[None]
        apart[0, SPREAD] = spacing_km**2
        variance = cov.spatial(origin, origin, typical)
        later = (variance * cov.temporal(origin, lags, typical)).sum(axis=1).ravel()
        days = np.interp(-cov.spatial(origin, apart, typical).sum(), -later, lags[0, TIME])
        model = self._finest
        return BlockTree(
            model.observed, np.sqrt(model.white), model.shared_level, model.footprint_km2, spacing_km / days
        )

    @property
    def finest(self) -> Observations:
        return self._finest.observed

    @cached_property
    def _finest(self) -> "ErrorModel":
        finest = self.observed.recut(self.covariance.segment_km)
        return self if finest is self.observed else self.of(finest)

    def in_patch(self, blocks: Blocks, corners: np.ndarray, nodes: Nodes) -> PatchCovariances:
        """For one window of blocks, and nodes that each stand for the mean of (6, node, 4) corners."""
        parameters = self.covariance.regions.at(blocks.frame[:, UP])
        lon, lat = lon_lat(blocks.places[0, :TIME].T @ blocks.frame[0])
        amplitude = self.covariance.amplitude_at(np.append(nodes.lon, lon), np.append(nodes.lat, lat))
        middle = np.argsort(np.hypot(*blocks.places[0, :UP]))[: lon.size // 4 + 1]
        typical = amplitude[len(nodes) + middle].mean()
        parameters[:, cov.VARIANCE : cov.WHITE : cov.EDDY] += np.log(typical)
        # The weights follow the amplitude only half way, since its own error would print itself on the map.
        there, here = np.split((amplitude / typical) ** 0.25, [len(nodes)])
        signal, noise = cov.among(blocks, parameters)

        towards = cov.spatial(blocks.places, corners.reshape(1, 6, -1), parameters).reshape(
            2, -1, len(nodes), 4
        )
        lags = corners[..., None] - corners[:, :, None]
        lags[SPREAD] = 2 * corners[SPREAD, :, :1, None]
        prior = (
            cov.spatial(np.zeros((1, 6, 1)), lags.reshape(1, 6, -1), parameters).reshape(2, -1, 16).mean(2)
        )
        times = np.zeros((1, 6, TIME_STEPS if nodes.time is None else len(nodes)))
        if nodes.time is None:
            times[0, TIME], times[0, DURATION] = time_steps(*self.period, TIME_STEPS)
            lasting = cov.temporal(blocks.places, times, parameters)[0].mean(2, keepdims=True)
            prior *= cov.temporal(times, times, parameters)[0].mean((1, 2))[:, None]
        else:
            times[0, TIME] = nodes.time
            lasting = cov.temporal(blocks.places, times, parameters)[0]
        towards *= (lasting * here[:, None] * there)[..., None]
        signal *= here[:, None] * here
        return PatchCovariances(
            signal[0], noise[0], towards[0] + towards[1], prior.sum(0) * there**2, there**2
        )


@compiled
def _interpolate(
    values: np.ndarray,
    lon_edges: np.ndarray,
    lat_edges: np.ndarray,
    lon: np.ndarray,
    lat: np.ndarray,
    out: np.ndarray,
) -> None:
    rows, columns = values.shape
    middle, width = (lon_edges[0] + lon_edges[-1]) / 2, lon_edges[-1] - lon_edges[0]
    for i in range(out.size):
        x = (((lon[i] - middle + 180) % 360 - 180) / width + 0.5) * columns - 0.5
        y = (lat[i] - lat_edges[0]) / (lat_edges[-1] - lat_edges[0]) * rows - 0.5
        x, y = min(max(x, 0.0), columns - 1.000001), min(max(y, 0.0), rows - 1.000001)
        column, row, x, y = int(x), int(y), x % 1, y % 1
        south = (1 - x) * values[row, column] + x * values[row, column + 1]
        out[i] = (1 - y) * south + y * ((1 - x) * values[row + 1, column] + x * values[row + 1, column + 1])


def time_steps(start: float, end: float, count: int) -> tuple[np.ndarray, float]:
    """The middles of equal steps, and the mean square lag within one."""
    step = (end - start) / count
    return start + step * (np.arange(count) + 0.5), step**2 / 12


def estimate_errors(
    observed: Observations,
    corrections: Corrections,
    priors: Priors,
    period: tuple[float, float] | None = None,
) -> ErrorModel:
    """Learn the covariances from corrected observations. The period is their own span unless given."""
    white = white_level(observed, priors)
    instrument = Instrument(white, (priors.footprint_km or 0) ** 2 / (4 * np.log(2)))
    covariance = learn_covariance(observed, priors, white, [instrument])
    return ErrorModel(
        observed, corrections, priors, covariance, period or (observed.days.min(), observed.days.max())
    )


def learn_covariance(
    observed: Observations, priors: Priors, white: np.ndarray, instruments: Sequence[Instrument]
) -> Covariance:
    """On segments as small as the footprint, or as there is time for."""
    footprint_km2 = min(each.footprint_km2 for each in instruments)
    affordable_km = observed.segments.size_km * np.sqrt(len(observed.segments) / _MOST_SEGMENTS)
    finest = observed.recut(
        float(np.clip(max(affordable_km, 1.67 * footprint_km2**0.5), SMALLEST_KM, LARGEST_KM))
    )
    if len(finest.segments) > _MOST_LEARNED_FROM:
        finest = _some_passes(finest, _MOST_LEARNED_FROM)
    segments = finest.segments
    shared, footprints = _shared_level(finest, instruments), _footprint_km2(finest, instruments)
    speed = segments.size_km / max(np.ptp(observed.days), 1)
    tree = BlockTree(finest, np.sqrt(white[box_of(segments.lon, segments.lat)]), shared, footprints, speed)
    windows = draw_windows(tree)
    belief = prior_belief(finest, windows, priors, shared, footprint_km2, passes_overlap(observed))
    with threadpool_limits(1, "blas"):  # the systems are small: threads go to windows instead
        regions = fit_regions(tree, windows, belief)
        return Covariance(regions, fit_amplitude(tree, regions), white, instruments, segments.size_km)


def _some_passes(observed: Observations, most_segments: int) -> Observations:
    """Drawn at random, so that they lie at all distances and lags from one another."""
    passes = observed.pass_of_track[observed.segments.track]
    sizes = np.bincount(passes)
    order, kept = np.random.default_rng(0).permutation(sizes.size), np.zeros(sizes.size, bool)
    kept[order[: max(np.searchsorted(np.cumsum(sizes[order]), most_segments), 1)]] = True
    return observed.select(kept[passes])[0]


def _instrument_of(observed: Observations, instruments: Sequence[Instrument]) -> np.ndarray:
    firsts = [each.first_orbit for each in instruments[1:]]
    of_track = np.searchsorted(firsts, observed.orbit_of_track, side="right").astype(np.int8)
    return of_track[observed.segments.track]


def _shared_level(observed: Observations, instruments: Sequence[Instrument]) -> np.ndarray:
    which, lon, lat = _instrument_of(observed, instruments), observed.segments.lon, observed.segments.lat
    shared = np.sqrt([each.shared for each in instruments]).astype(np.float32)
    return computed(lambda part: shared[which[part], box_of(lon[part], lat[part])], lon.size)


def _footprint_km2(observed: Observations, instruments: Sequence[Instrument]) -> np.ndarray:
    footprints = np.array([each.footprint_km2 for each in instruments], np.float32)
    return stored(footprints[_instrument_of(observed, instruments)])
