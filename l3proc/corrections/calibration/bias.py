"""One mission's bias in one period, from its matchups. After the stripes are removed:

    calibration = calibrate(match(observed, in_situ, settings), period, priors.systematic)
    observed = observed.less(calibration.of(observed))
    corrections = calibration.resolving(corrections, observed)
    bias, variance = calibration.common.at(lon, lat)

The variance takes the place of `priors.systematic` squared in the error.
"""

from dataclasses import dataclass, replace

import numpy as np

from l3proc.corrections.calibration.field import BiasField, fit_field
from l3proc.corrections.calibration.matchups import Matchups
from l3proc.corrections.calibration.pooling import Differences
from l3proc.corrections.stripes import Corrections
from l3proc.mapping.segments import Observations, days_of

_CONVINCING = 10.0  # the gain in log likelihood, at odds of 22,000 to 1, for which a contrast is removed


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


def calibrate(matchups: Matchups, period: tuple[float, float], prior_std: float | None) -> Calibration | None:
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
