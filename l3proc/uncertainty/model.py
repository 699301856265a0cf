"""All that a period's own samples say about their errors and their signal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from l3proc.core.regional import box_of
from l3proc.core.sphere import lon_lat
from l3proc.core.spool import computed, stored, take
from l3proc.core.threads import blocks, in_threads
from l3proc.corrections.stripes import Corrections
from l3proc.mapping.dense.blocks import DURATION, TIME, UP, Blocks, BlockTree, quarters_of
from l3proc.mapping.geometry.points import Nodes, Points
from l3proc.mapping.method import PatchCovariances, Problem
from l3proc.mapping.segments import Observations
from l3proc.mapping.weights import Members
from l3proc.uncertainty import covariance as cov
from l3proc.uncertainty.hyperprior import white_level
from l3proc.uncertainty.learning import (
    Covariance,
    Instrument,
    footprints_km2,
    instrument_of,
    learn_covariance,
    shared_levels,
)
from l3proc.uncertainty.margins import event_inflation, fading
from l3proc.uncertainty.priors import Priors

_UNRESOLVED_SHARE = 0.06  # with none, a sharp front rings through a noise-free patch (the test at Panama)
_SPACINGS_PER_PERIOD = 3.0  # that a period is worth in a patch, at most; tuned on the moving month
# Steps of time over the period, in the sums of errors and in a patch's target. Tested against dense sums.
_FEWEST_STEPS, _TARGET_STEPS = 4, 16


@dataclass(frozen=True)
class ErrorModel:
    """Also the `Covariances` that mapping methods ask for."""

    observed: Observations  # as corrected
    corrections: Corrections
    priors: Priors
    covariance: Covariance
    period: tuple[float, float]  # whose mean is mapped, in days since 1970
    margin_days: float = 0.0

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
        return shared_levels(self.observed, self.covariance.instruments)

    @cached_property
    def footprint_km2(self) -> np.ndarray:
        return footprints_km2(self.observed, self.covariance.instruments)

    @cached_property
    def precision(self) -> np.ndarray:
        """What each segment counts for in a super-observation: in the period, its inverse error variance."""
        return stored(self._timeliness / (self._noise + self.observed.unusual_systematic**2))

    @property
    def _timeliness(self) -> np.ndarray | float:
        """Each segment's factor on its weight in the period's mean, which is 1 but in the margins."""
        return fading(self.observed, self.period, self.margin_days) / self._event_inflation

    @cached_property
    def _event_inflation(self) -> np.ndarray | float:
        if isinstance(fade := fading(self.observed, self.period, self.margin_days), float):
            return 1.0
        return event_inflation(self.observed, self.period, fade, *self._noise_variances())

    def _discount(self) -> np.ndarray:
        """Each segment's factor on its samples' weights in the local fit."""
        instruments = self.covariance.instruments
        share = np.array([each.share for each in instruments])[instrument_of(self.observed, instruments)]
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
        return stored(np.add(*self._noise_variances()))

    def _noise_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each segment's white noise, and of what it shares with its track."""
        white, track = np.exp(self.covariance.typical[[cov.WHITE, cov.TRACK]])
        shared = track * self.shared_level.astype(float) ** 2
        return self.white * white / self.observed.segments.weight, shared

    @cached_property
    def step_days(self) -> np.ndarray:
        """For each part of the signal, the step of time in the sums of the smoothing error.

        It is the time in which the part changes as much as across a segment. It need not be shorter than a
        quarter of the period, unless the part's own time scale is.
        """
        days, km = (
            np.exp(self.covariance.typical[np.add(cov.PARTS, k)]) for k in (cov.TIME_SCALE, cov.SCALE)
        )
        quarter = (self.period[1] - self.period[0] or np.inf) / _FEWEST_STEPS
        step = np.minimum(days, np.maximum(quarter, days * self.observed.segments.size_km / km))
        return np.maximum(step, max(self._duration, 1e-6))

    @cached_property
    def _duration(self) -> float:
        return float(self.observed.duration.max())

    def for_instants(self) -> "ErrorModel":
        """With covariances learned to predict single moments, rather than the period's mean."""
        if not np.ptp(self.observed.days):
            return self
        old = self.covariance
        new = learn_covariance(self.observed, self.priors, old.white, old.instruments, 0, old.thorough)
        return replace(self, covariance=new)

    def block_tree(self, spacing_km: float, instants: bool) -> BlockTree:
        """A mean over the period loses little by blocks that span much of it, and gains detail in space."""
        model, speed = self._finest, cov.speed_of(self.covariance.typical, spacing_km)
        white = model.white
        if not instants:
            speed = min(speed, _SPACINGS_PER_PERIOD * spacing_km / max(self.period[1] - self.period[0], 1))
            if isinstance(inflation := self._event_inflation, np.ndarray):
                white = white * inflation[take(self.observed.segments.of_sample, self.finest.segments.first)]
        return BlockTree(model.observed, np.sqrt(white), model.shared_level, model.footprint_km2, speed)

    @property
    def finest(self) -> Observations:
        return self._finest.observed

    @cached_property
    def _finest(self) -> "ErrorModel":
        finest = self.observed.recut(self.covariance.segment_km)
        return self if finest is self.observed else self.of(finest)

    def in_patch(self, blocks: Blocks, corners: np.ndarray, nodes: Nodes) -> PatchCovariances:
        """For one window of n blocks, and m nodes that each stand for the mean of (6, m, 4) corners."""
        parameters = self.covariance.regions.at(blocks.frame[:, UP])
        # The amplitude at its centre serves all the weights, or its error would print itself on the map.
        lon, lat = lon_lat(blocks.frame[:, UP])
        amplitude = self.covariance.amplitude_at(np.append(nodes.lon, lon), np.append(nodes.lat, lat))
        typical = amplitude[-1]
        parameters[:, np.add(cov.PARTS, cov.VARIANCE)] += np.log(typical)
        (signal,), (noise,) = cov.signal_and_noise(blocks, parameters)
        # A large block is known only by its spread, so a little of the variance within it is its own.
        signal += np.diag(_UNRESOLVED_SHARE * (signal.diagonal().max() - signal.diagonal()))
        targets = self._in_time(corners, nodes, _TARGET_STEPS)
        with_targets = cov.signal_between(targets.reshape(1, 6, -1), blocks.places, parameters)
        with_corners = with_targets.reshape(len(nodes), 4, -1, len(signal)).mean(axis=2).transpose(2, 0, 1)
        prior = _variance_of_mean(targets, np.repeat(parameters, len(nodes), axis=0))
        return PatchCovariances(signal, noise, with_corners, prior, amplitude[:-1] / typical)

    def within_cell_variance(self, nodes: Nodes) -> np.ndarray:
        """Of the signal at one point and instant, about its mean over each node's cell and the period."""

        def of_part(part: slice) -> np.ndarray:
            some = nodes[part]
            parameters, amplitude = self.covariance.at(some.lon, some.lat)
            point = np.zeros((len(some), 6, 1))
            point[:, DURATION] = self._duration**2 / 12  # Level 3 maps say nothing of shorter times
            whole = cov.signal_between(point, point, parameters).ravel()
            of_mean = _variance_of_mean(self._in_time(quarters_of(some), some, _FEWEST_STEPS), parameters)
            return amplitude * np.maximum(whole - of_mean, 0)

        return np.concatenate([np.empty(0), *in_threads(of_part, blocks(len(nodes), 2048))])

    def _in_time(self, corners: np.ndarray, nodes: Nodes, most_steps: int) -> np.ndarray:
        """(6, node, corner, step): the corners at each node's own time, or at equal steps over the period."""
        start, end = self.period
        steps = int(np.clip(np.ceil((end - start) / max(self._duration, 1e-6) - 1e-6), 1, most_steps))
        targets = np.repeat(corners[..., None], steps if nodes.time is None else 1, axis=-1)
        if nodes.time is None:
            step = (end - start) / steps
            targets[TIME], targets[DURATION] = start + step * (np.arange(steps) + 0.5), step**2 / 12
        else:
            targets[TIME] = nodes.time[:, None, None]
        return targets


def _variance_of_mean(targets: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Of the signal over each node's (6, node, corner, step) places, for (node, parameter) parameters.

    The n steps are even, so a lag of k steps comes up 2 (n - k) times, and a lag of none n times.
    """
    places, steps = np.moveaxis(targets, 0, 1), targets.shape[-1]
    with_first = cov.signal_between(places[..., 0], places.reshape(len(places), 6, -1), parameters)
    by_lag = with_first.reshape(len(places), -1, steps).mean(axis=1)
    return (2 * by_lag @ np.arange(steps, 0, -1) - steps * by_lag[:, 0]) / steps**2


def estimate_errors(
    observed: Observations,
    corrections: Corrections,
    priors: Priors,
    period: tuple[float, float] | None = None,
    margin_days: float = 0.0,
    thorough: bool = True,
) -> ErrorModel:
    """Learn the covariances from corrected observations. The period is their own span unless given.

    A map whose weights do not come from the covariances needs them only for its errors, and not `thorough`.
    """
    white = white_level(observed, priors)
    instrument = Instrument(white, (priors.footprint_km or 0) ** 2 / (4 * np.log(2)))
    half = observed.duration / 2
    period = period or ((observed.days - half).min(), (observed.days + half).max())
    covariance = learn_covariance(observed, priors, white, [instrument], period[1] - period[0], thorough)
    return ErrorModel(observed, corrections, priors, covariance, period, margin_days)
