"""The offset of one mission from another, from where both saw the same sea at nearly the same time."""

from dataclasses import dataclass

import numpy as np

from l3proc.core.field import Field
from l3proc.core.regional import BOXES, robust_std
from l3proc.corrections.calibration.field import BiasField, fit_field
from l3proc.corrections.calibration.pooling import Differences
from l3proc.mapping.geometry.lattice import Lattice
from l3proc.mapping.segments import Observations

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
    slots, count = np.unique(slot, return_counts=True)
    medians = [np.median(difference[slot == each]) for each in slots]
    return float(np.sqrt(np.cov(medians, aweights=count))) if slots.size > 1 else 0.0
