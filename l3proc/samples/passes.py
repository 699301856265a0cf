"""Passes, found from the times and positions of samples whose producer did not mark them.

A satellite's orbit is an ascending pass and the descending one after it. A ship's or a mooring's pass
ends at a gap and at midnight UTC. A scene, or any other scatter of samples, is cut at gaps.
"""

import itertools
from typing import NamedTuple

import numpy as np

from l3proc.core.sphere import distance_km, unit_vectors

ASCENDING, DESCENDING, UNKNOWN_DIRECTION = 1, -1, 0

_MINUTE_MS, _DAY_MS = 60_000, 86_400_000
# No satellite goes from one turn to the next in less than 44 minutes, so a shorter gap hides no whole pass.
SAME_ORBIT_MS = 40 * _MINUTE_MS
_GAP_MS = 20 * _MINUTE_MS
_LONGEST_SCENE_MS = 120 * _MINUTE_MS
_SCAN_MS = 10_000  # longer than any instrument takes to sweep its swath once
_SLOWEST_KM_PER_S, _FASTEST_KM_PER_S = 1.0, 20.0  # of a satellite, generously
_ENOUGH = 100_000  # samples from which to judge what kind of platform it is


class Passes(NamedTuple):
    orbit: np.ndarray  # from 0, in order of time
    direction: np.ndarray
    wide: bool
    by_time: np.ndarray | None = None  # the samples that have a time and a place, in order of time


def find_passes(lon: np.ndarray, lat: np.ndarray, time: np.ndarray, wide: bool | None = None) -> Passes:
    """The pass of each sample, in the order given. `wide` is judged from the samples if it is None."""
    orbit, direction = np.zeros(time.size, np.int32), np.zeros(time.size, np.int8)
    known = np.flatnonzero(~np.isnat(time) & (np.abs(lat) <= 90) & np.isfinite(lon))
    if known.size < 2:
        return Passes(orbit, direction, bool(wide), known)
    ms = time.view(np.int64)[known]
    if (ms[1:] < ms[:-1]).any():
        order = stable_order(ms)
        del ms  # of a large table, each of these takes a tenth of the memory
        known = known[order]
        del order
        ms = time.view(np.int64)[known]
    first = known[:_ENOUGH]
    places = unit_vectors(lon[first], lat[first])
    if wide is None:  # nothing moves as fast as the step from one pixel to the next
        leaps = distance_km(places[1:], places[:-1]) > _FASTEST_KM_PER_S * np.diff(ms[:_ENOUGH]) / 1e3
        wide = bool(leaps.mean() > 0.5)
    if _in_orbit(places, ms[:_ENOUGH]):
        after_gap = _steps(ms) > SAME_ORBIT_MS
        direction[known] = heading = _directions(lat[known], ms, after_gap, _SCAN_MS if wide else 0)
        starts = after_gap | (_steps(heading) > 0)
    else:
        starts = _cuts(ms, wide)
    orbit[known] = np.cumsum(starts, dtype=np.int32)
    return Passes(orbit, direction, wide, known.astype(np.min_scalar_type(time.size)))


def stable_order(ms: np.ndarray) -> np.ndarray:
    """A stable `argsort` of whole numbers. With the index in the low bits, a far quicker sort does it."""
    bits, low = ms.size.bit_length(), int(ms.min())
    if (int(ms.max()) - low).bit_length() + bits > 63:
        return np.argsort(ms, kind="stable")
    packed = np.subtract(ms, low, dtype=np.int64)
    packed <<= bits
    packed |= np.arange(ms.size, dtype=np.min_scalar_type(ms.size))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def _in_orbit(places: np.ndarray, ms: np.ndarray) -> bool:
    """Whether the middle of each scan moves on in a straight line, and as fast as only a satellite does."""
    starts = _firsts((ms - ms[0]) // np.clip((ms[-1] - ms[0]) // 8, 1, _SCAN_MS))
    middles = np.add.reduceat(places, starts)
    middles /= np.maximum(np.linalg.norm(middles, axis=1, keepdims=True), 1e-9)
    lapses = np.diff(np.add.reduceat(ms - ms[0], starts) / np.diff(starts, append=ms.size)) / 1e3
    speeds = distance_km(middles[1:], middles[:-1]) / lapses
    steps = np.diff(middles, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    straight = (steps[1:] * steps[:-1]).sum(axis=1) > 0.8 * lengths[1:] * lengths[:-1]
    orbital = (speeds > _SLOWEST_KM_PER_S) & (speeds < _FASTEST_KM_PER_S)
    close = (lapses[1:] < 600) & (lapses[:-1] < 600)
    flying = np.count_nonzero(straight & orbital[1:] & orbital[:-1] & close)
    return bool(flying > max(np.count_nonzero(close) / 2, close.size / 10))


def _directions(lat: np.ndarray, ms: np.ndarray, after_gap: np.ndarray, scan_ms: int) -> np.ndarray:
    """Ascending up to each northern turn, and descending up to each southern one."""
    direction = np.empty(ms.size, np.int8)
    minutes = _firsts(ms // _MINUTE_MS)
    north, south = _peaks(lat, ms, minutes), _peaks(-lat, ms, minutes)
    turns = np.concatenate([north, south])
    onward = np.repeat([DESCENDING, ASCENDING], [north.size, south.size])[np.argsort(turns, kind="stable")]
    turns.sort()
    edges = [0, *np.flatnonzero(after_gap), ms.size]
    for start, end in itertools.pairwise(edges):
        own = range(*np.searchsorted(turns, [start, end]))
        direction[start:end] = -onward[own[0]] if own else ASCENDING
        for turn, heading in zip(turns[own], onward[own], strict=True):
            if ms[turn] - ms[start] <= scan_ms and (turn == turns[own[0]] or not scan_ms):
                direction[start:end] = heading
            elif ms[end - 1] - ms[turn] > scan_ms:
                # The sample at the turn goes with the nearer of its neighbours.
                with_earlier = ms[turn] - ms[turn - 1] <= ms[turn + 1] - ms[turn]
                direction[turn + with_earlier : end] = heading
    return direction


def _peaks(height: np.ndarray, ms: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The samples that are the highest of all within 40 minutes. `starts` are the first of each minute."""
    ends = np.append(starts[1:], ms.size)
    tops = np.maximum.reduceat(height, starts)
    highest = np.ones(starts.size, bool)
    for lag in range(1, min(starts.size, SAME_ORBIT_MS // _MINUTE_MS + 2)):
        near = ms[starts[lag:]] - ms[ends[:-lag] - 1] <= SAME_ORBIT_MS
        rises = tops[lag:] > tops[:-lag]
        highest[:-lag] &= ~(near & rises)
        highest[lag:] &= ~(near & ~rises)
    spans = zip(starts[highest], ends[highest], strict=True)
    return np.array([start + np.argmax(height[start:end]) for start, end in spans], int)


def _cuts(ms: np.ndarray, wide: bool) -> np.ndarray:
    """Where a pass starts: after a gap, and every two hours of scenes or at each midnight of a track."""
    steps = _steps(ms)
    usual = np.median(steps[steps > 0], overwrite_input=True) if steps.any() else 0
    after_gap = steps > max(_GAP_MS, 3 * usual)
    del steps
    if wide:
        stretch = np.where(after_gap, ms, ms[0])
        np.subtract(ms, np.maximum.accumulate(stretch, out=stretch), out=stretch)
        stretch //= _LONGEST_SCENE_MS
    else:
        stretch = ms // _DAY_MS
    after_gap[1:] |= stretch[1:] != stretch[:-1]
    return after_gap


def _steps(values: np.ndarray) -> np.ndarray:
    """The change from the one before, which is 0 for the first."""
    steps = np.zeros_like(values)
    np.subtract(values[1:], values[:-1], out=steps[1:])
    return steps


def _firsts(labels: np.ndarray) -> np.ndarray:
    """Where each run of equal labels starts."""
    return np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
