"""All that a period's own samples say about their errors and their signal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from l3proc.core.sphere import lon_lat
from l3proc.core.spool import computed, stored, take
from l3proc.core.threads import chunks, in_threads
from l3proc.corrections.adjustment import Corrections
from l3proc.estimation import covariance as cov
from l3proc.estimation.hyperprior import white_level
from l3proc.estimation.learning import (
    Covariance,
    MissionNoise,
    footprints_km2,
    learn_covariance,
    mission_of,
    shared_levels,
)
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.points import Nodes, Points
from l3proc.numerics.statistics import OUTLYING, box_of, renumbered
from l3proc.numerics.weights import Members
from l3proc.samples.blocks import DURATION, TIME, UP, Blocks, BlockTree, quarters_of
from l3proc.samples.priors import Priors
from l3proc.samples.segments import Observations

_UNRESOLVED_SHARE = 0.06  # with none, a sharp front rings through a noise-free patch (the test at Panama)
_SPACINGS_PER_PERIOD = 3.0  # that a period is worth in a patch, at most; tuned on the moving month
# Steps of time over the period, in the sums of errors and in a patch's target. Tested against dense sums.
_FEWEST_STEPS, _TARGET_STEPS = 4, 16

_LEAST_FADE = 0.01  # so that a far sample still fills a cell that has no other, and counts nowhere else
_REGION_SEGMENTS = 6  # across a region: two bandwidths, which is what one node sees


class PatchCovariances(NamedTuple):
    """Of n blocks and m nodes. A node stands for the mean of the four quarters of its cell."""

    signal: np.ndarray  # (n, n)
    noise: np.ndarray  # (n, n)
    c_dm: np.ndarray  # (n, m, 4): of each block's signal with each quarter's
    prior: np.ndarray  # (m,) each node's variance
    amplitude: np.ndarray  # (m,) the signal's variance at each node over that in these matrices


@dataclass(frozen=True)
class ErrorModel:
    """Corrected samples with their covariances, in the forms that the methods and the error budget need."""

    observed: Observations  # as corrected
    corrections: Corrections
    priors: Priors
    covariance: Covariance
    period: tuple[float, float]  # whose mean is mapped, in days since 1970
    margin_days: float = 0.0
    merged: Sequence["ErrorModel"] = ()  # each mission's own, if there are several
    shares: Sequence[float] = (1.0,)  # each mission's part of the weight

    def weighted_samples(self) -> Points:
        """As the local fit is to weigh them."""
        of_sample, stated, discount = self.observed.segments.of_sample, self.observed.weight, self._discount()
        if (discount == 1).all():
            return self.observed.samples

        def weights(part: slice) -> np.ndarray:
            return discount[of_sample[part]] * (1 if stated is None else stated[part])

        return replace(self.observed.samples, weight=computed(weights, of_sample.size))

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
        return shared_levels(self.observed, self.covariance.missions)

    @cached_property
    def footprint_km2(self) -> np.ndarray:
        return footprints_km2(self.observed, self.covariance.missions)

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
        """Each segment's factor on its samples' weights in the local fit.

        It is its mission's share, times its fading in a margin, times noise / (noise + unusual systematic²).
        """
        missions = self.covariance.missions
        share = np.array([each.share for each in missions])[mission_of(self.observed, missions)]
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
        new = learn_covariance(self.observed, self.priors, old.white, old.missions, 0, old.thorough)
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
        """For one window of n blocks, and m nodes that each stand for the mean of (6, m, 4) corners.

        The parameters are those at the window's centre. A node's covariances are means over its corners, and
        over steps of time through the period, since the map is a mean over both.
        """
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
        with_targets = cov.signal_between(targets.reshape(1, len(targets), -1), blocks.places, parameters)
        by_step = with_targets.reshape(*targets.shape[1:], -1)  # (node, corner, step, block)
        c_dm = by_step.mean(axis=2).transpose(2, 0, 1)
        prior = _variance_of_mean(targets, np.repeat(parameters, len(nodes), axis=0))
        return PatchCovariances(signal, noise, c_dm, prior, amplitude[:-1] / typical)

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

        return np.concatenate([np.empty(0), *in_threads(of_part, chunks(len(nodes), 2048))])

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
    noise = MissionNoise(white, (priors.footprint_km or 0) ** 2 / (4 * np.log(2)))
    half = observed.duration / 2
    period = period or ((observed.days - half).min(), (observed.days + half).max())
    covariance = learn_covariance(observed, priors, white, [noise], period[1] - period[0], thorough)
    return ErrorModel(observed, corrections, priors, covariance, period, margin_days)


def fading(observed: Observations, period: tuple[float, float], margin_days: float) -> np.ndarray | float:
    """Each segment's factor on its weight: 1 in the period, and (1 - days outside / margin)² beyond it."""
    outside = np.maximum(np.maximum(period[0] - observed.days, observed.days - period[1]), 0)
    return np.maximum(1 - outside / max(margin_days, 1e-9), _LEAST_FADE) ** 2 if outside.any() else 1.0


def event_inflation(
    observed: Observations,
    period: tuple[float, float],
    fade: np.ndarray,
    white: np.ndarray,
    shared: np.ndarray,
) -> np.ndarray:
    """Each segment's factor on its variance, so that a real event in the period is not averaged away.

    It is (z / 3)² in a margin that differs from the period by z > 3 standard errors in its region, and
    else 1. The two are compared within cells. `white` and `shared` are each segment's noise variances.
    """
    segments, before, after = observed.segments, observed.days < period[0], observed.days > period[1]
    lattice, inflation = Lattice(_REGION_SEGMENTS * segments.size_km), np.ones(len(segments))
    region = renumbered(lattice.cells_of(segments.centres.lon, segments.centres.lat))[1][segments.cell]
    for margin in (before, after):
        precision = segments.cell_sums(margin * fade / (white + shared))
        compared = np.flatnonzero(~(before | after) & (precision[segments.cell] > 0))
        cell = segments.cell[compared]
        total = segments.cell_sums(margin * fade * segments.value / (white + shared))
        difference = segments.value[compared] - total[cell] / precision[cell]
        variances = white[compared] + 1 / precision[cell], shared[compared]
        z2 = _squared_scores(
            difference, *variances, segments.track[compared], region[compared], region.max() + 1
        )
        inflation[margin] = np.maximum(z2[region[margin]] / OUTLYING**2, 1)
    return inflation


def _squared_scores(
    value: np.ndarray,
    white: np.ndarray,
    shared: np.ndarray,
    track: np.ndarray,
    region: np.ndarray,
    regions: int,
) -> np.ndarray:
    """Each region's mean value over its standard error, squared. A track's shared error counts once there."""
    keys, first, visit = np.unique(track.astype(np.int64) * regions + region, True, True)
    precision = np.bincount(visit, 1 / white)
    mean, weight = np.bincount(visit, value / white) / precision, 1 / (1 / precision + shared[first])
    total, information = (np.bincount(keys % regions, each, regions) for each in (weight * mean, weight))
    return total**2 / np.maximum(information, 1e-300)
