"""The periods as which tides and the daily cycle appear, when a place is seen only now and then."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from l3proc.core.swath import Swath
from l3proc.mapping.lattice import Lattice

# From each constituent's speed in degrees an hour.
PERIOD_HOURS = {
    "M2": 360 / 28.9841042,
    "S2": 12.0,
    "N2": 360 / 28.4397295,
    "K2": 360 / 30.0821373,
    "K1": 360 / 15.0410686,
    "O1": 360 / 13.9430356,
    "P1": 360 / 14.9589314,
    "Q1": 360 / 13.3986609,
    "daily cycle": 24.0,
}
FROZEN_DAYS = 3650.0  # a longer alias cannot be told from a constant, nor measured from a month
_PLACE_KM = 100.0
_MAX_SAMPLES = 500_000
_SAME_VISIT_DAYS = 0.02  # half an hour: less than any orbit
_SAME_INTERVAL_DAYS = 0.04


@dataclass(frozen=True)
class Aliases:
    revisit_days: float | None  # None where no place is seen twice
    left_in_mean: dict[str, float]  # the median share of each cycle's amplitude in a place's mean

    def records(self) -> list[dict[str, Any]]:
        records = []
        for name, hours in PERIOD_HOURS.items():
            days = alias_days(hours, self.revisit_days) if self.revisit_days else None
            frozen = days is not None and days > FROZEN_DAYS
            records.append(
                {
                    "name": name,
                    "period_hours": hours,
                    "alias_days": None if frozen else days,
                    "frozen": frozen,
                    "left_in_mean": self.left_in_mean[name],
                }
            )
        return records


def alias_days(period_hours: float, revisit_days: float) -> float:
    """The apparent period (Wunsch, eq. 3.18); infinite if every visit meets the same phase.

    >>> round(alias_days(12.42, 1), 1)
    14.8
    """
    cycles = 24 * revisit_days / period_hours
    return revisit_days / slip if (slip := abs(cycles - round(cycles))) else float("inf")


def find_aliases(swath: Swath, revisit_days: float | None = None) -> Aliases:
    """From the times at which the samples fall in each of some cells of 100 km."""
    place = Lattice(_PLACE_KM).cells_of(swath.lon, swath.lat)
    occupied = np.flatnonzero(np.bincount(place))
    some = np.random.default_rng(0).permutation(occupied)[: 1 + occupied.size * _MAX_SAMPLES // len(swath)]
    chosen = np.isin(place, some)
    swath, place = swath.select(chosen), np.unique(place[chosen], return_inverse=True)[1]
    days = (swath.time - swath.time.min()) / np.timedelta64(1, "D")
    left = {}
    for name, hours in PERIOD_HOURS.items():
        phase = 2 * np.pi * 24 * days / hours
        total = np.hypot(np.bincount(place, np.cos(phase)), np.bincount(place, np.sin(phase)))
        left[name] = float(np.median(total / np.bincount(place)))
    return Aliases(revisit_days or _commonest_revisit(swath, place, days), left)


def _commonest_revisit(swath: Swath, place: np.ndarray, days: np.ndarray) -> float | None:
    """Between passes in one direction and of one beam: for an exact-repeat orbit, that is its cycle."""
    view = (place * 3 + swath.direction + 1) * 256 + (0 if swath.wide else swath.beam.astype(int))
    order = np.lexsort((days, view))
    view, days = view[order], days[order]
    starts = np.flatnonzero(np.append(True, (np.diff(view) != 0) | (np.diff(days) > _SAME_VISIT_DAYS)))
    visits = np.add.reduceat(days, starts) / np.diff(starts, append=days.size)
    intervals = np.sort(np.diff(visits)[np.diff(view[starts]) == 0])
    # Overlaps of successive orbits, near the poles, are no revisits.
    if not (intervals := intervals[intervals > 0.25]).size:
        return None
    ends = np.searchsorted(intervals, intervals + _SAME_INTERVAL_DAYS)
    first = np.argmax(ends - np.arange(intervals.size))
    commonest = float(np.median(intervals[first : ends[first]]))
    # A sun-synchronous wide swath sees a place a little early or late by turns, which does not add up.
    on_the_day = swath.wide and abs(commonest - round(commonest)) < _SAME_INTERVAL_DAYS
    return float(round(commonest)) if on_the_day else commonest
