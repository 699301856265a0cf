"""Matchups: what the satellite saw at the place and time of each value from a float or a ship."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import scipy  # its parts load on first use, so a run without a reference does not wait for them

from l3proc.core.period import days_of
from l3proc.core.sphere import RADIUS_KM, tangent_axes, unit_vectors
from l3proc.core.spool import computed
from l3proc.corrections.settings import CalibrationSettings
from l3proc.numerics.jit import compiled
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.points import vectors_of
from l3proc.samples.segments import Observations

_THINNED_KM = 50.0  # the size of the largest segments
_FEWEST_SEGMENTS = 3  # derived: a plane needs three
# A matchup's error variance over the segments' scatter about the plane. Tuned on the simulated row of
# `make score`; the field's fit rescales it wherever there are many matchups.
_ERROR_SHARE = 0.4
# The regression's columns. Offsets are in units of the radius and the window.
_LEVEL, _EAST, _NORTH, _LATER, _DIRECTION, _VALUE = range(6)
# Holds a slope at 0 unless the segments spread over a tenth of the radius or the window: 0.1².
_RIDGE = np.diag([0, 0.01, 0.01, 0.01, 1e-6])
_MOST_INFLATION = 3.0  # of the contrast's variance; derived: a direction then has a tenth of the weight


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

    With X the (segment, 4) columns 1, east, north and later, y the segments less the value, and weights W
    that sum to 1, the difference is the first element of (XᵀWX)⁻¹ XᵀWy. Its variance is proportional to
    the scatter about the plane. A fifth column gives the contrast.

    Give it one mission's observations, with the stripes removed but not yet calibrated.
    """
    if (rain := observed.swath.rain) is not None:
        # Rain freshens the top centimetre but not a float's depth, and that is no bias of the satellite.
        dry = computed(lambda part: part.start + np.flatnonzero(~rain[part]), rain.size)
        if dry.size:
            observed = observed.of_samples(dry)
        else:
            in_situ = in_situ.select(dry)
    days, window = days_of(in_situ.time), settings.window_days + observed.duration.max() / 2
    in_situ = thinned(
        in_situ.select((days > observed.days.min() - window) & (days < observed.days.max() + window))
    )
    moments, counts = _gather(observed, in_situ, settings)
    in_situ, moments = in_situ.select(counts >= _FEWEST_SEGMENTS), moments[counts >= _FEWEST_SEGMENTS]
    moments /= moments[:, :1, :1]

    normal = moments[:, :_VALUE, :_VALUE] + _RIDGE
    inverse = np.linalg.inv(normal[:, :_DIRECTION, :_DIRECTION])
    direction, plane = np.moveaxis(inverse @ moments[:, :_DIRECTION, _DIRECTION:], 2, 0)
    scatter = moments[:, _VALUE, _VALUE] - np.sum(plane * moments[:, :_DIRECTION, _VALUE], axis=1)
    if len(in_situ):  # a few segments may agree by chance
        rounding = (1e-7 * np.abs(in_situ.value).max()) ** 2 + 1e-30
        scatter = (np.maximum(scatter, 0) + max(np.median(scatter), rounding)) / 2

    contrast = np.linalg.solve(normal, moments[:, :_VALUE, _VALUE:])[:, _DIRECTION, 0]
    both = np.linalg.inv(normal)[:, _DIRECTION, _DIRECTION] < _MOST_INFLATION
    columns = plane[:, _LEVEL], _ERROR_SHARE * scatter, direction[:, _LEVEL], np.where(both, contrast, np.nan)
    return Matchups(in_situ.lon, in_situ.lat, in_situ.time, in_situ.platform, *columns)


def thinned(in_situ: InSitu) -> InSitu:
    """A platform's middle value of each day and small cell: a ship may log one every minute."""
    cell = Lattice(_THINNED_KM).cells_of(in_situ.lon, in_situ.lat)
    platform = np.unique(in_situ.platform, return_inverse=True)[1]
    keys = np.array([cell, in_situ.time.astype("M8[D]").view(np.int64), platform])
    order = np.lexsort((in_situ.value, *keys))
    starts = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(axis=0))
    return in_situ.select(order[starts + np.diff(starts, append=order.size) // 2])


def _gather(
    observed: Observations, in_situ: InSitu, settings: CalibrationSettings
) -> tuple[np.ndarray, np.ndarray]:
    """About each value: the (value, 6, 6) weighted moments of the columns, and the number of segments."""
    segments, radius = observed.segments, settings.radius_km / RADIUS_KM
    cells = scipy.spatial.KDTree(vectors_of(segments.centres.lon, segments.centres.lat), balanced_tree=False)
    place = unit_vectors(in_situ.lon, in_situ.lat)
    pairs = scipy.spatial.KDTree(place).sparse_distance_matrix(
        cells, radius + segments.size_km / RADIUS_KM, output_type="ndarray"
    )
    pairs = pairs[np.argsort(pairs["i"], kind="stable")]
    frames = np.stack([place, *tangent_axes(in_situ.lon, in_situ.lat)], axis=1)
    moments, counts = np.zeros((len(in_situ), 6, 6)), np.zeros(len(in_situ))
    window = settings.window_days
    _sum(
        pairs["i"].copy(), pairs["j"].copy(), frames / radius, days_of(in_situ.time) / window,
        in_situ.value.astype(float), *segments.by_cell, segments.vectors, observed.days / window,
        observed.duration / (2 * window), observed.swath.direction[segments.first], segments.value,
        segments.weight, moments, counts,
    )  # fmt: skip
    return moments, counts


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
) -> None:
    """Adds up pairs of a value and a cell of segments, under Epanechnikov kernels in space and in time.

    `moments[p]` gains w x x', where x is a segment's row of the regression's columns about value p. Lengths
    are in units of the radius, and times in units of the window.
    """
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
