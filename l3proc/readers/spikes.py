"""Samples that stand alone, far above or below their nearest neighbours.

A footprint is much wider than the step between samples, so a real plume or front shows in several
neighbours at once. A spike differs from their median by more than each of: a floor, a multiple of the
local noise, and a multiple of the neighbours' own spread, which is large on a steep slope.
"""

import itertools
import math

import numpy as np

from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.numerics.jit import compiled, inlined

# Tuned on the spikes, plumes and fronts of tests/readers/test_screening.py.
_RUN = 96  # samples that share one estimate of the noise
_NEIGHBOURS = 6  # with which a sample is compared
_SPREADS = 2.5  # of those neighbours, by which a spike stands out
_SUSPECT = 0.7  # of the limit; a sample nearer than this to the mean of the four around it is cleared
_REACH_DEGREES = 100 / KM_PER_DEGREE  # the widest footprint, Aquarius's
_FEWEST = _NEIGHBOURS // 2
_ALONG_TRACK = _NEIGHBOURS + _FEWEST  # samples searched on each side
_STRIP_DEGREES = _REACH_DEGREES / 2
_MEAN_ROOT_STEP = math.gamma(3 / 4) * math.sqrt(2 / math.pi)  # E √|a - b|, for standard normal a and b
_STRIP_SPAN = 400.0  # a sample's key is its strip times this, plus its longitude


def find_spikes(
    lon: np.ndarray,
    lat: np.ndarray,
    value: np.ndarray,
    starts: np.ndarray,
    wide: bool,
    sigmas: float,
    floor: float,
) -> np.ndarray:
    """A mask of the spikes. `starts` holds each track's first index, and lastly the number of samples."""
    if not wide:
        return _spikes(lon, lat, value, starts, None, float(sigmas), float(floor))
    # A wide swath is walked in strips of latitude, so that samples next in order are near on the ground.
    key = np.trunc((lat + 90) / _STRIP_DEGREES, dtype=float)
    for track, (first, end) in enumerate(itertools.pairwise(starts.tolist())):
        key[first:end] += track * round(360 / _STRIP_DEGREES)
    key *= _STRIP_SPAN
    key += lon
    order = np.argsort(key)
    key = key.take(order)
    spikes = np.empty(value.size, bool)
    spikes[order] = _spikes(
        lon.take(order), lat.take(order), value.take(order), starts, key, float(sigmas), float(floor)
    )
    return spikes


@compiled
def _spikes(
    lon: np.ndarray,
    lat: np.ndarray,
    value: np.ndarray,
    starts: np.ndarray,
    key: np.ndarray | None,  # with None, the search in strips is not compiled
    sigmas: float,
    floor: float,
) -> np.ndarray:
    spikes = np.zeros(value.size, np.bool_)
    distances, near = np.empty(_NEIGHBOURS), np.empty(_NEIGHBOURS, np.int64)
    for track in range(starts.size - 1):
        first, end = starts[track], starts[track + 1]
        if end - first <= _FEWEST:
            continue
        runs = max(1, (end - first) // _RUN)
        for run in range(runs):
            begin = first + (end - first) * run // runs
            stop = first + (end - first) * (run + 1) // runs
            limit = max(floor, sigmas * _noise(value[begin:stop]))
            for i in range(begin, stop):
                if first + 2 <= i < end - 2:  # most samples are cleared without a search
                    around = (value[i - 2] + value[i - 1] + value[i + 1] + value[i + 2]) / 4
                    if abs(value[i] - around) <= _SUSPECT * limit:
                        continue
                low, high = max(first, i - _ALONG_TRACK), min(end, i + _ALONG_TRACK + 1)
                if key is not None:
                    count = _nearest_in_strips(lon, lat, key, i, low, high, distances, near)
                else:
                    count = _nearest(lon, lat, i, low, high, distances, near, 0)
                if count >= _FEWEST and (key is not None or not _ends_a_slope(value, i, near, limit)):
                    spikes[i] = _stands_out(value, i, near[:count], limit)
    return spikes


@inlined
def _noise(value: np.ndarray) -> float:
    """The standard deviation of white noise, from the mean of √|step|, on which spikes weigh little."""
    roots = 0.0
    for i in range(value.size - 1):
        roots += np.sqrt(abs(value[i + 1] - value[i]))
    return (roots / (value.size - 1) / _MEAN_ROOT_STEP) ** 2


@inlined
def _nearest_in_strips(
    lon: np.ndarray,
    lat: np.ndarray,
    key: np.ndarray,
    i: int,
    low: int,
    high: int,
    distances: np.ndarray,
    near: np.ndarray,
) -> int:
    """As `_nearest`, with also the part in reach of the sample's own strip and of the two beside it."""
    own = np.rint(key[i] / _STRIP_SPAN) * _STRIP_SPAN
    width = 1.01 * _REACH_DEGREES / max(np.cos(np.radians(lat[i])), 1e-6)
    south, north = _bisect(key, own - 1.5 * _STRIP_SPAN), _bisect(key, own + 1.5 * _STRIP_SPAN)
    if abs(lon[i]) + width >= 180 or low < south or high > north:  # around the dateline, or few samples
        return _nearest(lon, lat, i, min(low, south), max(high, north), distances, near, 0)
    count = 0
    for strip in range(-1, 2):
        middle = key[i] + strip * _STRIP_SPAN
        count = _nearest(
            lon, lat, i, _bisect(key, middle - width), _bisect(key, middle + width), distances, near, count
        )
    return count


@inlined
def _bisect(key: np.ndarray, wanted: float) -> int:
    low, size = 0, key.size
    while size > 1:
        half = size // 2
        low, size = low + half * (key[low + half - 1] < wanted), size - half
    return int(low + (key[low] < wanted))


@inlined
def _nearest(
    lon: np.ndarray,
    lat: np.ndarray,
    i: int,
    low: int,
    high: int,
    distances: np.ndarray,
    near: np.ndarray,
    count: int,
) -> int:
    """Add sample i's neighbours to the `count` that `near` holds, the nearest first, and count them all."""
    shrink = np.cos(np.radians(lat[i]))
    reach = distances[count - 1] if count == _NEIGHBOURS else _REACH_DEGREES**2
    for j in range(low, high):
        east = abs(lon[j] - lon[i])
        distance = (min(east, 360 - east) * shrink) ** 2 + (lat[j] - lat[i]) ** 2
        if distance >= reach or j == i:
            continue
        count = min(count + 1, _NEIGHBOURS)
        k = count - 1
        while k and distances[k - 1] > distance:
            distances[k], near[k] = distances[k - 1], near[k - 1]
            k -= 1
        distances[k], near[k] = distance, j
        if count == _NEIGHBOURS:
            reach = distances[count - 1]
    return count


@inlined
def _ends_a_slope(value: np.ndarray, i: int, near: np.ndarray, limit: float) -> bool:
    """Whether sample i is the last before a gap, and carries on as the two before it were going."""
    one_sided = (near[0] > i) == (near[1] > i) == (near[2] > i)
    step = value[near[0]] - value[near[1]]
    return bool(one_sided and abs(value[i] - value[near[0]] - step) < limit + abs(step))


@inlined
def _stands_out(value: np.ndarray, i: int, near: np.ndarray, limit: float) -> bool:
    for last in range(1, near.size):  # by value; numba's own sort takes seconds to compile
        for k in range(last, 0, -1):
            if value[near[k]] < value[near[k - 1]]:
                near[k - 1], near[k] = near[k], near[k - 1]
    median = (value[near[(near.size - 1) // 2]] + value[near[near.size // 2]]) / 2
    trim = 1 if near.size > _FEWEST + 1 else 0  # one more spike may be among them
    spread = value[near[near.size - 1 - trim]] - value[near[trim]]
    return bool(abs(value[i] - median) > max(limit, _SPREADS * spread))
