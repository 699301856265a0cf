"""Calibration: the bias that all of a mission's passes share, from its matchups with floats and ships.

The bias's variance takes the place of `priors.systematic` squared in the error.

The same values show what a point sees of the sea and the satellite does not. A point differs from the map by
the map's error, and by the sea's variation within the cell and the period. The learned covariance knows only
the variation that the samples resolve. The rest shows in the misfits.
"""

from dataclasses import dataclass, replace

import numpy as np

from l3proc.core.grid import Field
from l3proc.core.period import days_of
from l3proc.core.sphere import RADIUS_KM
from l3proc.corrections.adjustment import Corrections
from l3proc.corrections.bias_field import BiasField, fit_field
from l3proc.corrections.matchups import InSitu, Matchups, thinned
from l3proc.corrections.super_observations import Differences
from l3proc.numerics.statistics import BOXES, OUTLYING, blur, box_of, box_sums
from l3proc.samples.segments import Observations

_CONVINCING = 10.0  # the gain in log likelihood, at odds of 22,000 to 1, for which a contrast is removed

# The kernel's standard deviation. Not tuned: from 300 to 1,000 km, the share of real floats inside the
# interval changes by two points.
_KERNEL_KM = 500.0
# The misfits that a broader estimate counts as. Derived: a value at the limit weighs as this many usual
# ones, so with fewer, a lone bad value would quickly raise its own limit.
_PRIOR_COUNT = OUTLYING**2
_STEPS = 10  # in a rough sea, each multiplies the variance by up to 9


@dataclass(frozen=True)
class Calibration:
    """The bias is `common` plus `contrast` on ascending passes, and minus it on descending ones."""

    common: BiasField
    contrast: BiasField | None  # None unless the matchups show one
    differences: Differences  # that `common` was fitted to

    def of(self, observed: Observations) -> np.ndarray:
        """The bias of each segment, as float32."""
        segments = observed.segments
        bias = self.common.value_at(segments.lon, segments.lat)
        if self.contrast:
            direction = observed.swath.direction[segments.first]
            bias += direction * self.contrast.value_at(segments.lon, segments.lat)
        return bias.astype(np.float32)

    def resolving(self, corrections: Corrections, observed: Observations) -> Corrections:
        """Crossovers cannot tell which beam or direction is right. Matchups can, so that variance shrinks."""
        left = self.common.unexplained(observed.segments.lon, observed.segments.lat)
        return replace(corrections, variance=(corrections.variance * left).astype(np.float32))


def fit_calibration(
    matchups: Matchups, period: tuple[float, float], prior_std: float | None
) -> Calibration | None:
    """None without matchups. They may be from any times; the period is in days since 1970."""
    if not len(matchups):
        return None
    lon, lat, days = matchups.lon, matchups.lat, days_of(matchups.time)
    difference, contrast = matchups.difference, None
    both = np.isfinite(matchups.contrast)
    if both.any():
        contrasts = Differences(lon, lat, matchups.contrast, matchups.variance, matchups.platform, days)
        found = fit_field(contrasts.select(both), period)
        if found.evidence > _CONVINCING:
            contrast, difference = found, difference - matchups.direction * found.value_at(lon, lat)
    differences = Differences(lon, lat, difference, matchups.variance, matchups.platform, days)
    return Calibration(fit_field(differences, period, prior_std or 0.0), contrast, differences)


def misfits_of(in_situ: InSitu, value: Field, variance: Field) -> Differences:
    """The map less each value that lies in a mapped cell, with the variance that is expected there."""
    points = thinned(in_situ)
    misfit, expected = value.nearest(points.lon, points.lat), variance.nearest(points.lon, points.lat)
    misfits = Differences(
        points.lon, points.lat, misfit - points.value, expected, points.platform, days_of(points.time)
    )
    return misfits.select(np.isfinite(misfit + expected))


def unresolved_variance(misfits: Differences) -> Field:
    """The variance u that misfits r have beyond their expected variances v, on `BOXES`.

    With a Gaussian kernel w of peak 1, and the excess x = min(r², 9 (v + u)) - v of each of n misfits,

        u = max((Σ w x + 9 ū) / (Σ w + 9), 0),    ū = Σ x / (n + 9).

    Iterating from u = 0 makes this a winsorised variance: it resists bad values, and follows a rough sea.
    """
    box = box_of(misfits.lon, misfits.lat)
    boxes_in_kernel = 2 * np.pi * (_KERNEL_KM / RADIUS_KM) ** 2 / BOXES.area()

    def near(values: np.ndarray | None = None) -> np.ndarray:
        return blur(BOXES, boxes_in_kernel * box_sums(box, values), _KERNEL_KM)

    count, unresolved = near(), np.zeros(BOXES.shape)
    for _ in range(_STEPS):
        limit = OUTLYING**2 * (misfits.variance + unresolved.take(box))
        excess = np.minimum(misfits.value**2, limit) - misfits.variance
        overall = excess.sum() / (excess.size + _PRIOR_COUNT)
        unresolved = np.maximum((near(excess) + _PRIOR_COUNT * overall) / (count + _PRIOR_COUNT), 0)
    return Field(BOXES, unresolved)
