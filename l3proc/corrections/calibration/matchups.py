"""Matchups: what the satellite saw at the place and time of each value from a float or a ship."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import scipy  # its parts load on first use, so a run without a reference does not wait for them

from l3proc.core.jit import compiled
from l3proc.core.sphere import RADIUS_KM, tangent_axes, unit_vectors
from l3proc.core.spool import computed
from l3proc.corrections.calibration.settings import CalibrationSettings
from l3proc.mapping.geometry.lattice import Lattice
from l3proc.mapping.segments import Observations, days_of, vectors_of

_THINNED_KM = 50.0
_FEWEST_SEGMENTS = 3
_MISPLACED_KM = 25.0  # a point may differ from a footprint by the change over this distance
_UNAVERAGED = 0.1  # the share of the scatter that more passes do not remove
# The regression's columns. Offsets are in units of the radius and the window.
_LEVEL, _EAST, _NORTH, _LATER, _DIRECTION, _VALUE = range(6)
_RIDGE = np.diag([0, 0.01, 0.01, 0.1, 1e-6])
_TIME_BINS = 32


@dataclass(frozen=True)
class _Columns:
    """Flat arrays of one length. `np.savez(path, **vars(columns))` stores them, and needs no pickle."""

    lon: np.ndarray  # from -180 to 180
    lat: np.ndarray
    time: np.ndarray
    platform: np.ndarray  # text that names the float or ship

    def __len__(self) -> int:
        return self.lon.size

    def select(self, which: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """Of one part or more."""
        rows = [[getattr(part, field.name) for field in fields(cls)] for part in parts]
        return cls(*map(np.concatenate, zip(*rows, strict=True)))


@dataclass(frozen=True)
class InSitu(_Columns):
    value: np.ndarray


@dataclass(frozen=True)
class Matchups(_Columns):
    """Of one mission, from any times."""

    difference: np.ndarray  # satellite minus in situ
    variance: np.ndarray  # expected from the scatter and the gradient of the samples
    direction: np.ndarray  # the mean of the samples behind it: 1 if all ascend, and -1 if all descend
    contrast: np.ndarray  # half of ascending minus descending; NaN without both


def match(observed: Observations, in_situ: InSitu, settings: CalibrationSettings) -> Matchups:
    """Fits a plane in space and time to the segments about each value, so that gradients cancel.

    Give it one mission's observations, with the stripes removed but not yet calibrated.
    """
    if (rain := observed.swath.rain) is not None:
        # Rain freshens the top centimetre but not a float's depth, and that is no bias of the satellite.
        dry = computed(lambda part: part.start + np.flatnonzero(~rain[part]), rain.size)
        if dry.size:
            observed = observed.cut(
                observed.swath.select(dry), observed.samples[dry], observed.segments.size_km
            )
        else:
            in_situ = in_situ.select(dry)
    days, window = days_of(in_situ.time), settings.window_days + observed.duration.max() / 2
    in_situ = _thinned(
        in_situ.select((days > observed.days.min() - window) & (days < observed.days.max() + window))
    )
    moments, counts, passes = _gather(observed, in_situ, settings)
    enough = counts >= _FEWEST_SEGMENTS
    in_situ, moments, counts, passes = in_situ.select(enough), moments[enough], counts[enough], passes[enough]
    moments /= moments[:, :1, :1]

    normal = moments[:, :_VALUE, :_VALUE] + _RIDGE
    inverse = np.linalg.inv(normal[:, :_DIRECTION, :_DIRECTION])
    direction, plane = np.moveaxis(inverse @ moments[:, :_DIRECTION, _DIRECTION:], 2, 0)
    scatter = moments[:, _VALUE, _VALUE] - np.sum(plane * moments[:, :_DIRECTION, _VALUE], axis=1)
    if len(in_situ):  # a few segments may agree by chance
        rounding = (1e-7 * np.abs(in_situ.value).max()) ** 2 + 1e-30
        scatter = (counts * scatter + 10 * max(np.median(scatter), rounding)) / (counts + 8)
    gradient2 = (plane[:, _EAST] ** 2 + plane[:, _NORTH] ** 2) / settings.radius_km**2
    variance = scatter * (inverse[:, _LEVEL, _LEVEL] / passes + _UNAVERAGED) + gradient2 * _MISPLACED_KM**2

    contrast = np.linalg.solve(normal, moments[:, :_VALUE, _VALUE:])[:, _DIRECTION, 0]
    both = np.linalg.inv(normal)[:, _DIRECTION, _DIRECTION] < 3  # 1 for an even mix
    columns = plane[:, _LEVEL], variance, direction[:, _LEVEL], np.where(both, contrast, np.nan)
    return Matchups(in_situ.lon, in_situ.lat, in_situ.time, in_situ.platform, *columns)


def _thinned(in_situ: InSitu) -> InSitu:
    """A platform's middle value of each day and small cell: a ship may log one every minute."""
    cell = Lattice(_THINNED_KM).cells_of(in_situ.lon, in_situ.lat)
    platform = np.unique(in_situ.platform, return_inverse=True)[1]
    keys = np.array([cell, in_situ.time.astype("M8[D]").view(np.int64), platform])
    order = np.lexsort((in_situ.value, *keys))
    starts = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(axis=0))
    return in_situ.select(order[starts + np.diff(starts, append=order.size) // 2])


def _gather(
    observed: Observations, in_situ: InSitu, settings: CalibrationSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """About each value: the weighted moments of the columns, the segments, and the effective passes."""
    segments, radius = observed.segments, settings.radius_km / RADIUS_KM
    cells = scipy.spatial.KDTree(vectors_of(segments.centres.lon, segments.centres.lat), balanced_tree=False)
    place = unit_vectors(in_situ.lon, in_situ.lat)
    pairs = scipy.spatial.KDTree(place).sparse_distance_matrix(
        cells, radius + 0.75 * segments.size_km / RADIUS_KM, output_type="ndarray"
    )
    pairs = pairs[np.argsort(pairs["i"], kind="stable")]
    frames = np.stack([place, *tangent_axes(in_situ.lon, in_situ.lat)], axis=1)
    moments, counts = np.zeros((len(in_situ), 6, 6)), np.zeros(len(in_situ))
    by_pass = np.zeros((len(in_situ), 3, _TIME_BINS))
    # A segment's error is partly shared, so its weight grows more slowly than its samples'.
    weight, window = np.sqrt(segments.weight), settings.window_days
    _sum(
        pairs["i"].copy(), pairs["j"].copy(), frames / radius, days_of(in_situ.time) / window,
        in_situ.value.astype(float), *segments.by_cell, segments.vectors, observed.days / window,
        observed.duration / (2 * window), observed.swath.direction[segments.first], segments.value, weight,
        moments, counts, by_pass,
    )  # fmt: skip
    passes = moments[:, 0, 0] ** 2 / np.maximum(np.sum(by_pass**2, axis=(1, 2)), 1e-300)
    return moments, counts, passes


@compiled
def _sum(
    points: np.ndarray,
    cells: np.ndarray,
    frames: np.ndarray,
    point_time: np.ndarray,
    point_value: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    vectors: np.ndarray,
    time: np.ndarray,
    half_span: np.ndarray,
    direction: np.ndarray,
    value: np.ndarray,
    weight: np.ndarray,
    moments: np.ndarray,
    counts: np.ndarray,
    by_pass: np.ndarray,
) -> None:
    row = np.ones(6)
    for pair in range(points.size):
        p = points[pair]
        for s in members[starts[cells[pair]] : starts[cells[pair] + 1]]:
            lag = time[s] - point_time[p]
            row[_LATER] = np.sign(lag) * max(abs(lag) - half_span[s], 0.0)  # none within a map's span
            if abs(row[_LATER]) >= 1:
                continue
            for axis in (_EAST, _NORTH):
                row[axis] = 0
                for k in range(3):
                    row[axis] += frames[p, axis, k] * vectors[s, k]
            near = 1 - row[_EAST] ** 2 - row[_NORTH] ** 2
            if near <= 0:
                continue
            row[_DIRECTION], row[_VALUE] = direction[s], value[s] - point_value[p]
            w = weight[s] * near * (1 - row[_LATER] ** 2)
            for i in range(6):
                for j in range(6):
                    moments[p, i, j] += w * row[i] * row[j]
            counts[p] += 1
            by_pass[p, direction[s] + 1, int((row[_LATER] + 1) / 2 * (_TIME_BINS - 1e-9))] += w
