"""Segments: the samples that one track leaves in one small cell, averaged.

Everything about errors that is not white is worked out on segments, which are far fewer than the samples.
Segments of different tracks in one cell see the same sea, so their differences are noise alone. The mean of a
cell's segments is a *super-observation*.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from l3proc.core.period import days_of
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.core.spool import GrowingColumn, computed, release, stored, take
from l3proc.core.threads import streamed
from l3proc.numerics.jit import compiled
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.points import Nodes, Points, vectors_of
from l3proc.numerics.statistics import renumbered, thinned_evenly
from l3proc.numerics.weights import members
from l3proc.samples.swath import Swath

_SAMPLES_PER_TASK = 200_000
_SLOTS = 4_194_301  # cells of a finer lattice share slots, which at worst splits a segment in two
SMALLEST_KM, LARGEST_KM = 0.5, 50.0
# The columns that `_sum` fills, under the names that `Segments` gives them.
_LABELS = ("first", "track", "cell", "count", "second_difference_count")
_FIRST, _TRACK, _CELL, _COUNT, _DIFFERENCES = range(len(_LABELS))
_SUMS = ("weight", "lon", "lat", "value", "scatter", "second_differences", "spread_km2")
_WEIGHT, _LON, _LAT, _VALUE, _SCATTER, _SQUARED_DIFFERENCES, _SPREAD = range(len(_SUMS))


@dataclass(frozen=True)
class Segments:
    """One entry per segment, track after track."""

    first: np.ndarray  # its first sample
    track: np.ndarray
    cell: np.ndarray  # among the occupied cells
    count: np.ndarray
    weight: np.ndarray
    lon: np.ndarray
    lat: np.ndarray
    value: np.ndarray
    scatter: np.ndarray  # weighted sum of squares about the value
    second_differences: np.ndarray  # sum of squared second differences, each scaled to one sample of weight 1
    second_difference_count: np.ndarray
    spread_km2: np.ndarray  # mean square distance of its samples from their centroid
    # Per sample, per track and per cell:
    of_sample: np.ndarray
    track_starts: np.ndarray
    centres: Nodes
    size_km: float

    def __len__(self) -> int:
        return self.first.size

    @cached_property
    def vectors(self) -> np.ndarray:
        return computed(lambda part: vectors_of(self.lon[part], self.lat[part]), len(self))

    @cached_property
    def by_cell(self) -> tuple[np.ndarray, np.ndarray]:
        return members(self.cell, len(self.centres))

    def cell_sums(self, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.cell, values, len(self.centres))

    def cell_means(self, weight: np.ndarray) -> Points:
        """NaN where the weights are all zero."""
        total = self.cell_sums(weight)
        divisor = np.where(total > 0, total, np.nan)
        lon, lat, value = (self.cell_sums(weight * x) / divisor for x in (self.lon, self.lat, self.value))
        return Points(lon, lat, value, total)


@dataclass(frozen=True)
class Observations:
    """A swath as the stages take it: with each sample's weight, and cut into segments."""

    swath: Swath
    weight: np.ndarray | None  # None if all are alike
    segments: Segments

    @classmethod
    def of(cls, swath: Swath, bandwidth_km: float) -> "Observations":
        """Samples weigh by their stated uncertainty and their days, so that a typical one weighs 1."""
        return cls.cut(swath, times_days(stated_weights(swath), swath), segment_km(bandwidth_km))

    @classmethod
    def cut(cls, swath: Swath, weight: np.ndarray | None, size_km: float) -> "Observations":
        samples = Points(swath.lon, swath.lat, swath.value, weight)
        return cls(swath, weight, cut(samples, swath.track_starts(), size_km))

    @cached_property
    def samples(self) -> Points:
        return Points(self.swath.lon, self.swath.lat, self.swath.value, self.weight)

    def recut(self, size_km: float) -> "Observations":
        """With segments of about this size."""
        if 0.8 < size_km / self.segments.size_km < 1.25:
            return self
        return self.cut(self.swath, self.weight, size_km)

    @cached_property
    def days(self) -> np.ndarray:
        """Each segment's time, in days since 1970."""
        return stored(days_of(take(self.swath.time, self.segments.first)))

    @cached_property
    def duration(self) -> np.ndarray:
        """The days, centred on `days`, that each segment is the mean of: 0 unless it is of a Level 3 map."""
        if self.swath.duration is None:
            return np.zeros(len(self.segments), np.float32)
        return take(self.swath.duration, self.segments.first)

    @cached_property
    def systematic(self) -> np.ndarray:
        """The systematic error that each segment's granule states."""
        if self.swath.systematic is None:
            return np.zeros(len(self.segments), np.float32)
        stated = take(self.swath.systematic, self.segments.first)
        return np.where((stated > 0) & (stated < np.inf), stated, 0)

    @cached_property
    def unusual_systematic(self) -> np.ndarray:
        """Its excess over the median. Only that makes one sample worse than another."""
        usual = float(np.median(thinned_evenly(self.systematic)))
        return stored(np.sqrt(np.maximum(self.systematic.astype(float) ** 2 - usual**2, 0)))

    @cached_property
    def orbit_of_track(self) -> np.ndarray:
        return take(self.swath.orbit, self.segments.track_starts[:-1]).astype(np.int64)

    @cached_property
    def pass_of_track(self) -> np.ndarray:
        orbit, direction = self.orbit_of_track, take(self.swath.direction, self.segments.track_starts[:-1])
        return renumbered(3 * (orbit - orbit.min()) + direction + 1)[1]

    def select(self, kept: np.ndarray) -> tuple["Observations", np.ndarray]:
        """The samples of the segments in a mask, and where each of them stood."""
        of_sample = self.segments.of_sample
        source = computed(lambda part: part.start + np.flatnonzero(kept[of_sample[part]]), of_sample.size)
        return self.of_samples(source), source

    def of_samples(self, which: np.ndarray) -> "Observations":
        """Of those with these ascending indices."""
        weight = None if self.weight is None else take(self.weight, which)
        return self.cut(self.swath.select(which), weight, self.segments.size_km)

    def minus(self, correction: np.ndarray) -> "Observations":
        """With a float32 value for each segment subtracted from it, and from its samples."""
        old, of_sample = self.swath.value, self.segments.of_sample
        value = computed(
            lambda part: (old[part] - correction.take(of_sample[part])).astype(old.dtype, copy=False),
            old.size,
        )
        segments = replace(self.segments, value=stored(self.segments.value - correction))
        return Observations(replace(self.swath, value=value), self.weight, segments)


def segment_km(bandwidth_km: float) -> float:
    return float(np.clip(bandwidth_km / 3, SMALLEST_KM, LARGEST_KM))


def times_days(weight: np.ndarray | None, swath: Swath) -> np.ndarray | None:
    """A map that lies partly in the period counts by its days there."""
    if swath.duration is None or not len(swath) or not np.ptp(swath.duration):
        return weight
    return swath.duration / swath.duration.max() * (1 if weight is None else weight)


def stated_weights(swath: Swath) -> np.ndarray | None:
    """(median / stated error)² for each sample, and 1 where it states none; None if none does."""
    stated = swath.value[:0] if swath.uncertainty is None else swath.uncertainty
    some = take(stated, np.arange(0, stated.size, stated.size // 100_000 + 1))
    if not (some := some[(some > 0) & (some < np.inf)]).size:
        return None
    typical = np.median(some)

    def weights(part: slice) -> np.ndarray:
        relative = stated[part] / typical
        relative[~(relative > 0)] = 1
        return relative.clip(0.1, 1e4) ** -2  # no claim of accuracy may silence all its neighbours

    return computed(weights, stated.size)


def cut(points: Points, track_starts: np.ndarray, size_km: float) -> Segments:
    """Into cells about `size_km` across. Whole tracks go to each thread, so the cuts change nothing."""
    lattice = Lattice(size_km)
    weight = points.value[:0] if points.weight is None else points.weight
    limits = np.arange(0, track_starts[-1] + _SAMPLES_PER_TASK, _SAMPLES_PER_TASK)
    cuts = np.unique(np.searchsorted(track_starts, np.minimum(limits, track_starts[-1])))
    near = 1.2 * max(size_km, 50) / KM_PER_DEGREE

    def cut_tracks(tracks: slice) -> list[np.ndarray]:
        starts = track_starts[tracks.start : tracks.stop + 1]
        part = slice(starts[0], starts[-1])
        lon, lat = points.lon[part], points.lat[part]
        labels, sums = np.empty((lon.size, len(_LABELS)), np.uint32), np.empty((lon.size, len(_SUMS)))
        of_sample = np.empty(lon.size, np.uint32)
        size = _sum(
            lon, lat, points.value[part], weight[part], lattice.cells_of(lon, lat), starts - starts[0], near,
            np.zeros(min(len(lattice), _SLOTS), np.uint32), of_sample, labels, sums,
        )  # fmt: skip
        first, track, *others = labels[:size].T
        columns = [first + np.uint32(part.start), track + np.uint32(tracks.start), *others]
        columns = [column.astype(np.int32) for column in columns]
        return [of_sample, *columns, *(column.copy() for column in sums[:size].T)]

    growing, before = {name: GrowingColumn() for name in ("of_sample", *_LABELS, *_SUMS)}, 0
    for parts in streamed(cut_tracks, map(slice, cuts[:-1], cuts[1:])):
        parts[0] += np.uint32(before)
        before += parts[1].size
        for column, part in zip(growing.values(), parts, strict=True):
            column.append(part)
        release()
    columns = {name: column.finished() for name, column in growing.items()}
    occupied, cell = renumbered(columns.pop("cell"))
    centres = lattice.centres(occupied)
    return Segments(
        **columns, cell=stored(cell), track_starts=track_starts, centres=centres, size_km=lattice.size_km
    )


@compiled
def _sum(
    lon: np.ndarray,
    lat: np.ndarray,
    value: np.ndarray,
    weight: np.ndarray,
    cell_of: np.ndarray,
    starts: np.ndarray,
    near: float,
    latest: np.ndarray,
    of_sample: np.ndarray,
    labels: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Fills a row of `labels` and of `sums` for each segment, and returns the number of segments.

    Values and positions are summed about the segment's first sample, which keeps their variances' digits.
    `latest` has, for each cell, the last segment in it, from 1: a track that returns to a cell adds to its
    own.

    A second difference is d = v₋ - 2v + v₊, of three samples that are less than `near` degrees apart. For
    white noise its variance is 1/w₋ + 4/w + 1/w₊ times that of a sample of weight 1.
    """
    size = 0
    for track in range(starts.size - 1):
        before, follows = size, False
        for i in range(starts[track], starts[track + 1]):
            slot = cell_of[i] if cell_of[i] < _SLOTS else cell_of[i] % np.uint32(_SLOTS)
            if latest[slot] <= before or labels[latest[slot] - 1, _CELL] != cell_of[i]:
                labels[size, _FIRST], labels[size, _TRACK], labels[size, _CELL] = i, track, cell_of[i]
                labels[size, _COUNT] = labels[size, _DIFFERENCES] = 0
                for k in range(len(_SUMS)):
                    sums[size, k] = 0
                size += 1
                latest[slot] = size
            s = of_sample[i] = latest[slot] - 1
            w = np.float64(weight[i]) if weight.size else 1.0
            shift = np.float64(value[i]) - value[labels[s, _FIRST]]
            labels[s, _COUNT] += 1
            sums[s, _WEIGHT] += w
            sums[s, _LON] += w * lon[i]
            sums[s, _LAT] += w * lat[i]
            sums[s, _VALUE] += w * shift
            sums[s, _SCATTER] += w * shift * shift
            ring = 1 - (lat[i] / 90) ** 2  # close enough to the cosine
            east, north = (lon[i] - lon[labels[s, _FIRST]]) * ring, lat[i] - lat[labels[s, _FIRST]]
            sums[s, _SPREAD] += w * (east * east + north * north)
            leads = i + 1 < starts[track + 1]
            leads = leads and ((lon[i + 1] - lon[i]) * ring) ** 2 + (lat[i + 1] - lat[i]) ** 2 < near**2
            if follows and leads:
                # A second difference holds no gradient, and next to none of the error that a pass shares.
                spread = 1 / weight[i - 1] + 4 / w + 1 / weight[i + 1] if weight.size else 6.0
                sums[s, _SQUARED_DIFFERENCES] += (
                    np.float64(value[i - 1]) - 2.0 * value[i] + value[i + 1]
                ) ** 2 / spread
                labels[s, _DIFFERENCES] += 1
            follows = leads
    for s in range(size):  # from sums to means, and to moments about them
        total, shift = sums[s, _WEIGHT], sums[s, _VALUE] / sums[s, _WEIGHT]
        sums[s, _LON], sums[s, _LAT] = sums[s, _LON] / total, sums[s, _LAT] / total
        first = labels[s, _FIRST]
        east, north = (sums[s, _LON] - lon[first]) * (1 - (lat[first] / 90) ** 2), sums[s, _LAT] - lat[first]
        sums[s, _SPREAD] = max(sums[s, _SPREAD] / total - east * east - north * north, 0.0) * KM_PER_DEGREE**2
        sums[s, _VALUE] = value[labels[s, _FIRST]] + shift
        sums[s, _SCATTER] = max(sums[s, _SCATTER] - total * shift * shift, 0.0)
    return size
