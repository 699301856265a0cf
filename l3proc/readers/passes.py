"""Passes and their directions, for files that do not mark them."""

import numpy as np

from l3proc.core.swath import ASCENDING, DESCENDING, UNKNOWN_DIRECTION

_GAP_MS = 20 * 60_000
_LONGEST_MS = 120 * 60_000


def number_passes(time: np.ndarray) -> np.ndarray:
    """Count passes from 0 along ascending times. One ends at a gap, or after two hours."""
    ms = time.view(np.int64)
    if not ms.size:
        return np.zeros(0, np.int32)
    steps = np.diff(ms, prepend=ms[0])
    usual = np.median(steps[steps > 0]) if steps.any() else 0
    after_gap = steps > max(_GAP_MS, 3 * usual)
    stretch = (ms - np.maximum.accumulate(np.where(after_gap, ms, ms[0]))) // _LONGEST_MS
    return np.cumsum(after_gap | (np.diff(stretch, prepend=0) != 0), dtype=np.int32)


def direction_of(ascending: np.ndarray) -> np.ndarray:
    return np.where(ascending, np.int8(ASCENDING), np.int8(DESCENDING))


def direction_from_latitude(lat: np.ndarray) -> np.ndarray:
    """The direction of each row of (along track, across track) latitudes, from how they change."""
    steps = np.diff(lat, axis=0)
    rise = np.where(np.abs(steps) < 90, steps, 0).sum(axis=1)
    known = np.flatnonzero(rise)
    if not known.size:
        return np.full(len(lat), UNKNOWN_DIRECTION, np.int8)
    return direction_of(np.interp(np.arange(len(lat)), known + 0.5, np.sign(rise[known])) > 0)
