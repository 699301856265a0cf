"""Carry each kind of error through a method's weights. Every error map comes from these sums."""

import threading
from typing import NamedTuple

import numpy as np

from l3proc.core.fastmath import decay
from l3proc.core.jit import compiled
from l3proc.core.sphere import RADIUS_KM, tangent_axes
from l3proc.mapping.bins import Bins
from l3proc.mapping.method import Nodes, Weights
from l3proc.quality.model import MonthModel
from l3proc.quality.segments import members, vectors_of
from l3proc.quality.stripes import track_groups

# The columns of `Propagation.sums`, for weights l:
WHITE = 0  # variance of the result for a white noise level of 1
SHARED = 1  # the same for the error shared along tracks
ROUGH = 2  # mean square miss of the target's true mean, for a roughness of 1
TOTAL = 3  # sum of l
PROBE = 4  # what the weights make of one draw of white noise
MOMENTS = slice(5, 10)  # sums of l times x, y, xx, xy and yy, in km
GROUPS = slice(10, None)  # sum of l over each group of tracks


class Members(NamedTuple):
    """Mean m takes `weight[i] / total[m]` of each i in `member[start[m]:start[m + 1]]`."""

    start: np.ndarray
    member: np.ndarray
    weight: np.ndarray | None  # None if all are 1
    total: np.ndarray


class _Layout(NamedTuple):
    track: np.ndarray
    cell: np.ndarray
    vectors: np.ndarray
    cell_vectors: np.ndarray
    group: np.ndarray  # of each track
    rate: float  # of the shared error's decay, per radian
    blob_km2: float
    spread_km2: float  # of a segment's samples, along one axis


class Propagation:
    """A `Sink`. `target_km2` is the mean square radius of the area that each node stands for."""

    def __init__(self, model: MonthModel, nodes: Nodes, target_km2: np.ndarray) -> None:
        segments = model.segments
        group = track_groups(model.swath, segments)[0]
        self.sums = np.full((len(nodes), GROUPS.start + group.max() + 1), np.nan)
        self._model, self._target_km2, self._local = model, target_km2, threading.local()
        self._frames = np.stack(
            [*tangent_axes(nodes.lon, nodes.lat), vectors_of(nodes.lon, nodes.lat)], axis=1
        )
        self._layout = _Layout(
            segments.track, segments.cell, segments.vectors, model.cell_vectors, group,
            RADIUS_KM / model.errors.scale_km, model.blob_km2, segments.size_km**2 / 12,
        )  # fmt: skip

    def __call__(self, rows: Weights) -> None:
        model, segments = self._model, self._model.segments
        if not hasattr(self._local, "scratch"):
            sizes = len(segments), len(segments.centres), segments.track_starts.size
            self._local.scratch = tuple(np.zeros(size, np.int32) for size in sizes)
        if rows.on == "cells":
            rows = expanded(rows, Members(*segments.by_cell, model.precision, model.cell_precision))
            segment_of, precision = segments.of_sample[:0], self._segment_weight()
        else:
            segment_of = segments.of_sample
            precision = model.samples.value[:0] if model.samples.weight is None else model.samples.weight
        sums = np.zeros((rows.nodes.size, self.sums.shape[1]))
        _propagate(
            rows.start, rows.index, rows.weight, segment_of, precision, self._layout,
            self._frames[rows.nodes], self._target_km2[rows.nodes], rows.moments is None,
            *self._local.scratch, sums,
        )  # fmt: skip
        if rows.moments is not None:
            sums[:, MOMENTS] = rows.moments
        self.sums[rows.nodes] = sums

    def _segment_weight(self) -> np.ndarray:
        if not hasattr(self._local, "weight"):
            self._local.weight = self._model.segments.weight.astype(np.float32)  # the samples' type
        return self._local.weight


def bin_members(binned: Bins, cell_of: np.ndarray, weight: np.ndarray | None) -> Members:
    total = binned.centroids.weight
    assert total is not None
    return Members(*members(cell_of, total.size), weight, total)


def cell_members(model: MonthModel) -> Members:
    """The samples of each super-observation."""
    segments, stated = model.segments, model.samples.weight
    weight = (model.precision / segments.weight)[segments.of_sample] * (1 if stated is None else stated)
    of_cells = members(segments.cell[segments.of_sample], len(segments.centres))
    return Members(*of_cells, weight, model.cell_precision)


def expanded(rows: Weights, members: Members) -> Weights:
    """The same rows, with each weight on a mean spread over that mean's members."""
    sizes = members.start[1:][rows.index] - members.start[rows.index]
    before = np.concatenate([[0], np.cumsum(sizes)])
    index = members.member[np.repeat(members.start[rows.index] - before[:-1], sizes) + np.arange(before[-1])]
    weight = np.repeat(rows.weight / members.total[rows.index], sizes)
    if members.weight is not None:
        weight *= members.weight[index]
    return Weights("samples", rows.nodes, before[rows.start], index, weight)


@compiled
def _propagate(
    start: np.ndarray,
    index: np.ndarray,
    weight: np.ndarray,
    segment_of: np.ndarray,
    precision: np.ndarray,
    layout: _Layout,
    frames: np.ndarray,
    target_km2: np.ndarray,
    with_moments: bool,
    segment_slot: np.ndarray,
    cell_slot: np.ndarray,
    track_slot: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The three slot arrays are zero before and after; slots count from 1."""
    room = 2
    for row in range(start.size - 1):
        room = max(room, start[row + 1] - start[row] + 2)
    segments, cells = np.empty(room, np.uint32), np.empty(room, np.uint32)
    on_segment, ends = np.zeros(room), np.empty(room, np.int64)
    packed = np.empty((4, room))
    x, y, z, w = packed[0], packed[1], packed[2], packed[3]
    for row in range(start.size - 1):
        white = probe = 0.0
        size = 0
        for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            i, share = index[entry], weight[entry]
            segment = segment_of[i] if segment_of.size else i
            slot = segment_slot[segment]
            size += slot == 0
            slot = size if slot == 0 else slot
            segment_slot[segment], segments[np.uint32(slot)] = slot, segment
            on_segment[np.uint32(slot)] += share
            if precision.size:
                share /= np.sqrt(precision[i])
            white += share * share
            mixed = np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
            probe += share * np.int64(mixed) * (3**0.5 / 2.0**63)
        sums[row, WHITE], sums[row, PROBE] = white, probe

        # Lay the segments out track after track, by a counting sort, and pair those of each track.
        tracks = 0
        for slot in range(1, size + 1):
            track = layout.track[segments[slot]]
            if track_slot[track] == 0:
                tracks += 1
                track_slot[track], ends[tracks] = tracks, 0
            ends[track_slot[track]] += 1
            sums[row, 10 + layout.group[track]] += on_segment[slot]
        ends[0], ends[tracks + 1] = 0, size
        for k in range(1, tracks + 1):
            ends[k] += ends[k - 1]
        for slot in range(1, size + 1):
            segment = segments[slot]
            k = track_slot[layout.track[segment]]
            ends[k] -= 1
            x[ends[k]], y[ends[k]] = layout.vectors[segment, 0], layout.vectors[segment, 1]
            z[ends[k]], w[ends[k]] = layout.vectors[segment, 2], on_segment[slot]
        shared = 0.0
        for k in range(1, tracks + 1):
            for a in range(np.uint64(ends[k]), np.uint64(ends[k + 1])):
                others = 0.0
                for b in range(np.uint64(ends[k]), a):
                    chord = np.sqrt((x[a] - x[b]) ** 2 + (y[a] - y[b]) ** 2 + (z[a] - z[b]) ** 2)
                    others += w[b] * decay(layout.rate * chord)
                shared += w[a] * (w[a] + 2 * others)
        sums[row, SHARED] = shared
        if with_moments:
            for a in range(size):
                east = RADIUS_KM * (frames[row, 0, 0] * x[a] + frames[row, 0, 1] * y[a])
                north = RADIUS_KM * (
                    frames[row, 1, 0] * x[a] + frames[row, 1, 1] * y[a] + frames[row, 1, 2] * z[a]
                )
                terms = (east, north, east**2 + layout.spread_km2, east * north, north**2 + layout.spread_km2)
                for k in range(5):
                    sums[row, 5 + k] += w[a] * terms[k]

        # Gather the weights by cell, and set them against the target's under a linear variogram.
        count = 0
        for slot in range(1, size + 1):
            segment = segments[slot]
            cell = layout.cell[segment]
            if cell_slot[cell] == 0:
                x[count], y[count] = layout.cell_vectors[cell, 0], layout.cell_vectors[cell, 1]
                z[count], w[count], cells[count] = layout.cell_vectors[cell, 2], 0.0, cell
                count += 1
                cell_slot[cell] = count
            w[cell_slot[cell] - 1] += on_segment[slot]
            on_segment[slot], segment_slot[segment], track_slot[layout.track[segment]] = 0.0, 0, 0
        total = between = towards = 0.0
        blob, target = layout.blob_km2 / RADIUS_KM**2, target_km2[row] / RADIUS_KM**2
        for a in range(count):
            others = 0.0
            for b in range(a):
                others += w[b] * np.sqrt(
                    (x[a] - x[b]) ** 2 + (y[a] - y[b]) ** 2 + (z[a] - z[b]) ** 2 + 2 * blob
                )
            between += w[a] * (w[a] * np.sqrt(2 * blob) + 2 * others)
            away2 = (
                (x[a] - frames[row, 2, 0]) ** 2
                + (y[a] - frames[row, 2, 1]) ** 2
                + (z[a] - frames[row, 2, 2]) ** 2
            )
            towards += w[a] * np.sqrt(away2 + blob + target)
            total += w[a]
            cell_slot[cells[a]] = 0
        sums[row, TOTAL] = total
        sums[row, ROUGH] = RADIUS_KM * max(
            2 * total * towards - between - total**2 * np.sqrt(2 * target), 0.0
        )
