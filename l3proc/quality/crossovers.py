"""Differences where tracks of different beams or directions cross. They hold no signal."""

from typing import NamedTuple

import numpy as np

from l3proc.core.jit import compiled, inlined
from l3proc.core.swath import Swath
from l3proc.quality.segments import Segments

_PARTNERS = 2  # per segment: further pairs in one cell would only repeat what these say
_MOST_SEGMENTS = 1_500_000  # past which only some cells are searched: more would cost memory, and add nothing


class Crossovers(NamedTuple):
    """Pairs of segments, and the first's value minus the second's."""

    first: np.ndarray
    second: np.ndarray
    difference: np.ndarray


def find_crossovers(swath: Swath, segments: Segments, group: np.ndarray) -> Crossovers:
    """Where lines cross, each is interpolated there; wide swaths overlap, so their segments' means serve."""
    start, member = segments.by_cell
    stride = len(segments) // _MOST_SEGMENTS + 1
    room = _PARTNERS * int(np.diff(start)[::stride].sum())
    found = Crossovers(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
    ends = np.minimum(segments.first + segments.count, segments.track_starts[1:][segments.track] - 1)
    means = segments.value if swath.wide else segments.value[:0]
    size = _cross(
        swath.lon, swath.lat, swath.value, segments.first, ends, means, group, start, member, stride, found
    )
    return Crossovers(*(column[:size] for column in found))


@inlined
def _value_where_crossed(
    lon: np.ndarray, lat: np.ndarray, value: np.ndarray, first: int, last: int, other: int, other_last: int
) -> float:
    """Balanced linear interpolation (Jiménez and Agüí 1987): between the samples astride the line."""
    east, north = lon[other_last] - lon[other], lat[other_last] - lat[other]
    behind = east * (lat[first] - lat[other]) - north * (lon[first] - lon[other])
    if behind * (east * (lat[last] - lat[other]) - north * (lon[last] - lon[other])) >= 0:
        return np.nan
    for i in range(first + 1, last + 1):
        ahead = east * (lat[i] - lat[other]) - north * (lon[i] - lon[other])
        if behind * ahead <= 0:
            if abs(lat[i] - lat[i - 1]) > 0.5 or abs(lon[i] - lon[i - 1]) > 2:  # a gap, or the dateline
                break
            return (ahead * value[i - 1] - behind * value[i]) / (ahead - behind)
        behind = ahead
    return np.nan


@compiled
def _cross(
    lon: np.ndarray,
    lat: np.ndarray,
    value: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    means: np.ndarray,
    group: np.ndarray,
    start: np.ndarray,
    member: np.ndarray,
    stride: int,
    found: Crossovers,
) -> int:
    size = 0
    for cell in range(0, start.size - 1, stride):
        for k in range(start[cell], start[cell + 1]):
            a, tried = member[k], 0
            for m in range(k + 1, min(k + 12, start[cell + 1])):  # nearest in time first
                b = member[m]
                if group[a] == group[b]:
                    continue
                if means.size:
                    difference = means[a] - means[b]
                else:
                    difference = _value_where_crossed(lon, lat, value, first[a], last[a], first[b], last[b])
                    if not np.isnan(difference):
                        difference -= _value_where_crossed(
                            lon, lat, value, first[b], last[b], first[a], last[a]
                        )
                if not np.isnan(difference):
                    found.first[size], found.second[size], found.difference[size] = a, b, difference
                    size += 1
                tried += 1
                if tried == _PARTNERS:
                    break
    return size
