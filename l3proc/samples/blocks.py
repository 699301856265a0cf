"""Blocks: means over the nodes of a tree of segments, with what it takes to know their covariances.

A dense solve or a likelihood can take only a few hundred numbers. Blocks let those stand for all the data
around a place: single segments nearby, and ever larger means further out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from l3proc.core.sphere import RADIUS_KM, lon_lat, tangent_axes, unit_vectors
from l3proc.core.threads import chunks
from l3proc.numerics.jit import compiled, inlined
from l3proc.numerics.points import QUARTERS, Nodes
from l3proc.numerics.tree import Tree
from l3proc.numerics.weights import Weights
from l3proc.samples.segments import Observations

# The rows of a (6, n) array of places. The first three are in km along a frame's axes, and time is in days.
# A mean's SPREAD and DURATION are the mean squares of its members' distances from it, in space and time.
EAST, NORTH, UP, TIME, SPREAD, DURATION = range(6)
_VALUE, _WHITE, _LEVEL, _SYSTEMATIC, _COUNT, _FOOTPRINT, _PRECISION = range(6, 13)
_ROWS_IN_CACHE = 8192  # of the table, which is filled a column at a time
_SHARED_TO_WHITE = 0.4  # any weights are valid; these are near the best for satellites


class Blocks(NamedTuple):
    """Windows of n blocks each. Every array starts with the axis of the windows."""

    ranges: np.ndarray  # (2, n): each block's first and last, in the tree's order
    places: np.ndarray  # (6, n), in the window's frame
    frame: np.ndarray  # (3, 3): east, north and up at the window's centre
    value: np.ndarray  # (n,)
    white: np.ndarray  # (n,) the variance that white noise at its regional level leaves in the mean
    shared: np.ndarray  # (n, n): Σ over the tracks of the product of two blocks' weights on each
    extent_km2: np.ndarray  # (n,) its SPREAD without the footprint, which blurs the sea but not the noise
    systematic: np.ndarray  # (n,) stated error beyond the usual
    samples: np.ndarray  # (n,) how many


@dataclass(frozen=True)
class PatchWeights:
    """One patch's dense weights on its blocks. A node's value is a blend, by `share`, of its patches'."""

    nodes: np.ndarray
    share: np.ndarray
    weight: np.ndarray  # (node, block)
    ranges: np.ndarray  # (2, block), in the order of the tree
    moments: np.ndarray  # (node, 5), as those of `Weights`
    noise: np.ndarray  # each node's variances under the patch's covariances
    smoothing: np.ndarray
    tree: "BlockTree | None" = None  # given last, since it is too large to pass between processes


AnySink = Callable[[Weights | PatchWeights], None]


class BlockTree:
    """The segments in a k-d tree, with a table of what their means need, in the tree's order.

    `white` and `shared` are each segment's levels of noise, as standard deviations. `speed` weighs time, in
    km a day. In a block's mean, a segment weighs 1 / (white² / weight + 0.4 shared² + unusual systematic²).
    """

    def __init__(
        self,
        observed: Observations,
        white: np.ndarray,
        shared: np.ndarray,
        footprint_km2: np.ndarray,
        speed: float,
    ) -> None:
        segments, self.observed, self.speed = observed.segments, observed, speed
        systematic = observed.unusual_systematic
        self.start, self._mean = float(observed.days.min()), float(segments.value.mean())
        self._table = np.empty((len(segments), _PRECISION + 1), np.float32)

        def fill(part: slice) -> None:
            rows, noise = self._table[part], white[part] / np.sqrt(segments.weight[part])
            rows[:, :TIME], rows[:, TIME] = (
                RADIUS_KM * segments.vectors[part],
                observed.days[part] - self.start,
            )
            rows[:, SPREAD], rows[:, _FOOTPRINT] = (
                segments.spread_km2[part] + footprint_km2[part],
                footprint_km2[part],
            )
            rows[:, DURATION], rows[:, _VALUE] = (
                observed.duration[part] ** 2 / 12,
                segments.value[part] - self._mean,
            )
            rows[:, _WHITE], rows[:, _LEVEL] = noise, shared[part]
            rows[:, _SYSTEMATIC], rows[:, _COUNT] = systematic[part], segments.count[part]
            rows[:, _PRECISION] = precision[part]

        variance = white**2 / segments.weight + _SHARED_TO_WHITE * shared.astype(float) ** 2 + systematic**2
        precision = variance.min() / variance + 1e-30  # relative, to suit float32 in any units
        for part in chunks(len(segments), _ROWS_IN_CACHE):
            fill(part)
        self.tree = Tree(self._table[:, :SPREAD] * np.array([1, 1, 1, speed], np.float32))
        self._table = self._table.take(self.tree.order, axis=0)
        self._track = segments.track.take(self.tree.order)

    def __len__(self) -> int:
        return len(self._table)

    @property
    def precision(self) -> np.ndarray:
        """Each segment's weight in a mean, in the tree's order."""
        return self._table[:, _PRECISION]

    def extents(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """The centre of each node at this depth, as a unit vector, and its mean square radius in km²."""
        edges = self.tree.edges(depth)
        centres = np.add.reduceat(self._table[:, :TIME], edges[:-1], dtype=float) / np.diff(edges)[:, None]
        length = np.linalg.norm(centres, axis=1) + 1e-9
        apart = self._table[:, :TIME] - np.repeat(centres.astype(np.float32), np.diff(edges), axis=0)
        spread = np.add.reduceat(np.einsum("ij,ij->i", apart, apart), edges[:-1], dtype=float)
        return centres / length[:, None], spread / np.diff(edges)

    def blocks(self, ranges: np.ndarray, frame: np.ndarray | None = None) -> Blocks:
        """Of (window, 2, n) ranges. Each window's frame is at its middle, unless given."""
        windows, _, size = ranges.shape
        rows, shared = np.zeros((windows, _PRECISION, size)), np.zeros((windows, size, size))
        _average(self._table, self._track, self.observed.segments.track_starts.size, ranges, rows, shared)
        frame = frame_at(*lon_lat(rows[:, :TIME].mean(axis=2))) if frame is None else frame
        rows[:, :TIME] = frame @ rows[:, :TIME]
        rows[:, TIME] += self.start
        places, value = np.ascontiguousarray(rows[:, :_VALUE]), rows[:, _VALUE] + self._mean
        extent = np.maximum(rows[:, SPREAD] - rows[:, _FOOTPRINT], 0)
        white, systematic, count = (np.ascontiguousarray(rows[:, k]) for k in (_WHITE, _SYSTEMATIC, _COUNT))
        return Blocks(ranges, places, frame, value, white, shared, extent, systematic, count)

    def on_segments(self, rows: PatchWeights) -> Weights:
        """A patch's share of its nodes' weights, on the segments behind its blocks."""
        first, last = rows.ranges
        block = np.repeat(np.arange(first.size), last - first)
        place = np.concatenate([np.arange(*each) for each in rows.ranges.T])
        within = self.precision[place] / np.bincount(block, self.precision[place])[block]
        weight = rows.share[:, None] * rows.weight[:, block] * within
        start = place.size * np.arange(rows.nodes.size + 1)
        return Weights(
            "samples", rows.nodes, start, np.tile(self.tree.order[place], rows.nodes.size), weight.ravel()
        )


def quarters_of(nodes: Nodes) -> np.ndarray:
    """(6, node, 4): the places of the quarters of each node's cell, about the node."""
    quarters = np.zeros((6, len(nodes), 4))
    quarters[:UP] = nodes.quarter_offsets_km.T[..., None] * QUARTERS[:, None]
    quarters[SPREAD] = np.sum(nodes.sides_km**2, axis=1, keepdims=True) / 48
    return quarters


def frame_at(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(..., 3, 3): the unit vectors east, north and up."""
    return np.stack([*tangent_axes(lon, lat), unit_vectors(lon, lat)], axis=-2)


@compiled
def _average(
    table: np.ndarray,
    track: np.ndarray,
    tracks: int,
    ranges: np.ndarray,
    rows: np.ndarray,
    shared: np.ndarray,
) -> None:
    latest, total = np.full(tracks, -1), np.empty(ranges.shape[2])
    for window in range(len(ranges)):
        first, last, out = ranges[window, 0], ranges[window, 1], rows[window]
        for block in range(first.size):
            total[block] = _mean(table, first[block], last[block], out[:, block])
        _share(table, track, first, last, total, latest, shared[window])


@inlined
def _mean(table: np.ndarray, first: int, last: int, out: np.ndarray) -> float:
    """Fills one block's column of `out`, and returns its total weight.

    With shares p that sum to 1, means are Σ p x, and the white variance is Σ (p std)². The spread is
    Σ p (distance² + the member's own spread), and the duration likewise.
    """
    total = 0.0
    for i in range(first, last):
        total += table[i, _PRECISION]
    for i in range(first, last):
        share = table[i, _PRECISION] / total
        for column in (EAST, NORTH, UP, TIME, _VALUE, _SYSTEMATIC, _FOOTPRINT):
            out[column] += share * table[i, column]
        out[_WHITE] += (share * table[i, _WHITE]) ** 2
        out[_COUNT] += table[i, _COUNT]
    for i in range(first, last):
        share, away2 = table[i, _PRECISION] / total, np.float64(table[i, SPREAD])
        for axis in range(TIME):
            away2 += (table[i, axis] - out[axis]) ** 2
        out[SPREAD] += share * away2
        out[DURATION] += share * (table[i, DURATION] + (table[i, TIME] - out[TIME]) ** 2)
    return total


@inlined
def _share(
    table: np.ndarray,
    label: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    total: np.ndarray,
    latest: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fills `out` (n, n) with Σ u_a u_b over tracks; u_a is Σ share level over a track's part of block a.

    Each track has a chain of entries, one for each block that holds it, and those are multiplied in pairs. A
    row of `links` is the block, the entry before, and the track. `latest` has each track's last entry, or -1.
    """
    room = 0
    for block in range(first.size):
        room += min(last[block] - first[block], latest.size)
    links, weight = np.empty((room, 3), np.int64), np.empty(room)  # block, the entry before, and label
    size = 0
    for block in range(first.size):
        for i in range(first[block], last[block]):
            entry = latest[label[i]]
            if entry < 0 or links[entry, 0] != block:
                links[size, 0], links[size, 1], links[size, 2], weight[size] = block, entry, label[i], 0.0
                entry = latest[label[i]] = size
                size += 1
            weight[entry] += np.float64(table[i, _PRECISION]) * table[i, _LEVEL] / total[block]
    for entry in range(size):
        block, other, latest[links[entry, 2]] = links[entry, 0], entry, -1
        while other >= 0:
            out[block, links[other, 0]] += weight[entry] * weight[other]
            other = links[other, 1]
    for block in range(first.size):
        for other in range(block):
            out[other, block] = out[block, other]
