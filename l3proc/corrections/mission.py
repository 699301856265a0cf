"""One mission's samples in a period, and the two stages that set their level.

`intercalibrate` removes each mission's bias against the first, from where both saw the same sea at nearly the
same time. `calibrate` then removes its bias against floats and ships.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from l3proc.core.grid import Field
from l3proc.core.period import Period
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.corrections.adjustment import Corrections
from l3proc.corrections.bias_field import BiasField, fit_field
from l3proc.corrections.calibration import Calibration, fit_calibration
from l3proc.corrections.matchups import InSitu, Matchups, match
from l3proc.corrections.settings import CalibrationSettings
from l3proc.corrections.super_observations import Differences
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.statistics import BOXES, box_of, box_sums, group_medians, robust_std, smoothed
from l3proc.samples.priors import Priors
from l3proc.samples.segments import Observations

_SLOT_DAYS = 4.0  # about the time in which a wide swath covers the globe
_FEWEST = 100  # differences; derived: their median then has an eighth of the error of one


@dataclass(frozen=True)
class MissionOffset:
    """What is subtracted from a mission. Where the fields have no value, their means hold."""

    value: Field
    variance: Field
    drift: float = 0.0  # the standard deviation of its mean from one slot of days to another
    borrowed_from: str | None = None  # the period that measured it, if that is another
    fitted: BiasField | None = None  # the smooth part, if it was measured in this period

    def at(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, variance = (
            np.nan_to_num(each.at(lon, lat), nan=np.nanmean(each.values))
            for each in (self.value, self.variance)
        )
        return value, variance

    @classmethod
    def borrowed(cls, value: np.ndarray, error: np.ndarray, drift: float, period: str) -> "MissionOffset":
        """For other periods, from its value and standard error on `BOXES` in the one that measured it.

        A random walk that spreads by `drift` within a period has its next period's mean 2 `drift` away.
        """
        return cls(Field(BOXES, value), Field(BOXES, error**2 + (2 * drift) ** 2), drift, period)


@dataclass(frozen=True)
class Mission:
    """One mission's samples in a period, with what has been subtracted from them so far."""

    observed: Observations
    corrections: Corrections
    priors: Priors
    offset: MissionOffset | None = None
    calibration: Calibration | None = None
    matchups: Matchups | None = None  # of the period itself

    @property
    def format(self) -> str:
        return self.observed.swath.format

    def minus(self, value: np.ndarray, variance: np.ndarray) -> "Mission":
        """With a bias subtracted from each segment. Its variance is an error that no averaging removes."""
        old, value = self.corrections, value.astype(np.float32)
        corrections = replace(
            old, subtracted=old.subtracted + value, variance=(old.variance + variance).astype(np.float32)
        )
        return replace(self, observed=self.observed.minus(value), corrections=corrections)

    def with_systematic(self, prior: float | None) -> "Mission":
        return replace(self, priors=self.priors.model_copy(update={"systematic": prior}))


def offset_between(observed: Observations, level: Observations) -> MissionOffset | None:
    """The first less the second: a constant and a smooth field. None where they hardly overlap.

    Each segment of `level` is taken from the other mission's mean in its cell and slot of days. The
    constant is the median of these differences, and those of one pass share an error.
    """
    lattice, start = Lattice(level.segments.size_km), min(observed.days.min(), level.days.min())

    def slots(each: Observations) -> np.ndarray:
        cell = lattice.cells_of(each.segments.lon, each.segments.lat)
        return ((each.days - start) // _SLOT_DAYS).astype(np.int64) * len(lattice) + cell

    seen, slot = np.unique(slots(observed), return_inverse=True)
    weight = observed.segments.weight
    means = np.bincount(slot, weight * observed.segments.value) / np.bincount(slot, weight)
    found = np.minimum(np.searchsorted(seen, wanted := slots(level)), seen.size - 1)
    met = np.flatnonzero(seen[found] == wanted)
    if met.size < _FEWEST:
        return None
    segments = level.segments
    difference = means[found[met]] - segments.value[met]
    median, noise = float(np.median(difference)), np.full(met.size, robust_std(difference) ** 2 + 1e-30)
    passes, days = level.pass_of_track[segments.track[met]], level.days[met]
    differences = Differences(segments.lon[met], segments.lat[met], difference - median, noise, passes, days)
    fitted = fit_field(differences, (start, days.max() + _SLOT_DAYS))
    value, variance = fitted.at(*BOXES.mesh())
    drift = _drift(difference, wanted[met] // len(lattice))
    return MissionOffset(Field(BOXES, median + value), Field(BOXES, variance), drift, fitted=fitted)


def _drift(difference: np.ndarray, slot: np.ndarray) -> float:
    """The standard deviation of the slots' medians, each weighted by its number of differences."""
    slots, label, count = np.unique(slot, return_inverse=True, return_counts=True)
    medians = group_medians(label, difference)
    return float(np.sqrt(np.cov(medians, aweights=count))) if slots.size > 1 else 0.0


def intercalibrate(
    missions: Sequence[Mission], first: str, systematic: float | None, remembered: Mapping[str, MissionOffset]
) -> list[Mission]:
    """Bring each to the level of the format `first`, whose prior for a shared bias it then takes over.

    An offset that is `remembered` from another period holds. Any other is measured here: against the first,
    or else against a mission that is level already. It trades its own regional errors for that mission's, and
    so takes on its variance too.
    """
    level = {each.format: each for each in missions if each.format == first}
    for mission in sorted(missions, key=lambda each: each.format not in remembered):
        if mission.format == first:
            continue
        offset, segments = remembered.get(mission.format), mission.observed.segments
        inherited = np.zeros(BOXES.shape)
        for other in level.values():
            if offset := offset or offset_between(mission.observed, other.observed):
                inherited = _regional_variance(other)
                break
        if offset:
            value, variance = offset.at(segments.lon, segments.lat)
            own = mission.corrections.variance
            theirs = inherited.take(box_of(segments.lon, segments.lat))
            if mission.format in remembered:  # which knows nothing of this period's errors
                theirs = np.maximum(theirs, own)
            mission = mission.minus(value, variance + theirs - own).with_systematic(systematic)
            level[mission.format] = replace(mission, offset=offset)
    return [level.get(each.format, each) for each in missions]


def _regional_variance(mission: Mission) -> np.ndarray:
    """The variance that its corrections leave, on `BOXES`; far from its samples, the mean."""
    segments, variance = mission.observed.segments, mission.corrections.variance
    box = box_of(segments.lon, segments.lat)
    count = box_sums(box)
    in_boxes = box_sums(box, variance) / np.where(count > 0, count, np.nan)
    return np.nan_to_num(smoothed(BOXES, in_boxes, KM_PER_DEGREE), nan=variance.mean())


def calibrate(
    mission: Mission,
    in_situ: InSitu | None,
    earlier: Sequence[Matchups],
    period: Period,
    settings: CalibrationSettings,
) -> Mission:
    """Less its bias against the in situ values and `earlier` periods' matchups; as it is without either."""
    parts = [_shifted(each, mission, -1) for each in earlier]
    if in_situ:
        own = match(mission.observed, in_situ, settings)
        # Kept as they were before `intercalibrate`, they hold whatever offset a later period finds.
        mission = replace(mission, matchups=_shifted(own.select(period.holds(own.time)), mission, 1))
        parts.append(own)
    if not parts:
        return mission
    calibration = fit_calibration(Matchups.joined(parts), period.in_days, mission.priors.systematic)
    if not calibration:
        return mission
    observed = mission.observed
    _, variance = calibration.common.at(observed.segments.lon, observed.segments.lat)
    corrections = calibration.resolving(mission.corrections, observed)
    mission = replace(mission, corrections=corrections, calibration=calibration)
    return mission.minus(calibration.of(observed), variance).with_systematic(0)


def _shifted(matchups: Matchups, mission: Mission, sign: int) -> Matchups:
    if not (mission.offset and len(matchups)):
        return matchups
    offset, _ = mission.offset.at(matchups.lon, matchups.lat)
    return replace(matchups, difference=matchups.difference + sign * offset)
