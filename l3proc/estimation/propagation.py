"""Carry each kind of error through a method's weights. Every error map comes from these sums."""

import threading
from functools import cached_property, partial

import numpy as np

from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.core.spool import in_turn, is_spooled, stored, take
from l3proc.corrections.crossovers import track_groups
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.sums import (
    DAYS,
    FIRST_GROUP,
    MOMENTS,
    NOISE,
    SMOOTHING,
    SYSTEMATIC,
    WHITE,
    Inputs,
    Scratch,
    SegmentAttributes,
    Steps,
    Targets,
    block_means,
    draw,
    draws,
    propagate,
)
from l3proc.numerics.jit import compiled
from l3proc.numerics.points import Nodes, Points
from l3proc.numerics.statistics import box_of, renumbered
from l3proc.numerics.weights import Sink, Weights, expanded
from l3proc.samples.blocks import PatchWeights, frame_at
from l3proc.samples.segments import Observations

_MOST_STEPS = 64  # of time, in the sums of the smoothing error; it bounds their cost
_NONE = np.empty(0, np.float32)

# These trade time against an error of the errors, which the tests hold under 2 %.
_ACROSS = 6  # subsegments across a segment
_FEWEST = 4  # samples to a subsegment, on average, for those to be worth making
_TOTAL, _LON, _LAT, _VARIANCE, _DRAW = range(5)  # the sums of a subsegment


class Propagation:
    """A `Sink`, and a `SummingSink`. Its `sums` are (node, column), with the columns that sums.py names."""

    def __init__(self, model: ErrorModel, nodes: Nodes) -> None:
        self.model, self.nodes, self._local = model, nodes, threading.local()
        days, (start, end) = model.observed.days, model.period
        self._start = min(days.min(), start)
        span = max(days.max(), end) - self._start
        steps = np.clip(np.ceil(span / model.step_days - 1e-6), 1, _MOST_STEPS).astype(np.int64)
        step_days = np.maximum(span / steps, model.step_days)
        self._scales = Steps(model.observed.segments.size_km, step_days, steps)
        self._segments, self._days = self._attributes(model), int(span) + 3
        self.sums = np.zeros((len(nodes), FIRST_GROUP + self._segments.group.max() + 1))

    def __call__(self, rows: Weights | PatchWeights) -> None:
        if isinstance(rows, PatchWeights):
            self._add_patch(rows)
        elif rows.on == "cells":
            self._add(self._of_segments, self._segments, expanded(rows, self.model.cell_members))
        else:
            self._add(self._of_samples, self._segments, rows)

    def among(self, samples: np.ndarray) -> Sink:
        """The sink for rows that index this ascending list of samples."""
        (of_sample, precision, _), attributes = self._of_samples, self._segments
        segment, precision = (
            take(of_sample, samples),
            take(precision, samples) if precision.size else precision,
        )
        if is_spooled(attributes.vectors):  # then only these samples' segments are read
            used, segment = renumbered(segment)
            *of_segments, group = attributes
            attributes = SegmentAttributes._make([*(take(column, used) for column in of_segments), group])
        draws(samples, noise := np.empty(samples.size, np.float32))
        return partial(self._add, Inputs(segment.view(of_sample.dtype), precision, noise), attributes)

    def coarsened(self, points: Points) -> tuple[Points, Sink] | None:
        if not (found := subsegments_of(self.model.observed, points.weight)):
            return None
        return found[0], partial(self._add, found[1], self._segments)

    @property
    def _of_samples(self) -> Inputs:
        samples, segments = self.model.observed.samples, self.model.observed.segments
        return Inputs(
            segments.of_sample, samples.value[:0] if samples.weight is None else samples.weight, _NONE
        )

    @cached_property
    def _of_segments(self) -> Inputs:
        segments = self.model.observed.segments
        return Inputs(segments.of_sample[:0], segments.weight.astype(np.float32), _NONE)  # the samples' types

    def _add(self, inputs: Inputs, attributes: SegmentAttributes, rows: Weights) -> None:
        """Sums one batch of sparse rows. Each thread has its own scratch, and writes only its own nodes."""
        model = self.model
        if not hasattr(self._local, "scratch"):
            tracks, size = self._segments.group.size + 2, len(model.observed.segments) + 2
            slots = (np.zeros(n, np.int32) for n in (size, tracks, self._days, size, tracks))
            numbers = np.zeros(size), np.zeros((2, size)), np.zeros((4, size + 8))
            self._local.scratch = Scratch._make([*slots, *numbers])
        nodes, sums = self.nodes[rows.nodes], np.zeros((rows.nodes.size, self.sums.shape[1]))
        if rows.moments is not None:
            sums[:, MOMENTS] = rows.moments
        start, end = model.period
        parameters, amplitude = model.covariance.at(nodes.lon, nodes.lat)
        targets = Targets(
            frame_at(nodes.lon, nodes.lat), nodes.sides_km,
            (np.full(len(nodes), start) if nodes.time is None else nodes.time) - self._start,
            float(end - start) * (nodes.time is None),
            parameters, model.covariance.white[box_of(nodes.lon, nodes.lat)], amplitude,
        )  # fmt: skip
        propagate(
            rows.start, rows.index, rows.weight, inputs, attributes, targets,
            self._scales, rows.moments is None, self._local.scratch, sums,
        )  # fmt: skip
        self.sums[rows.nodes] = sums

    def _attributes(self, model: ErrorModel) -> SegmentAttributes:
        observed, segments = model.observed, model.observed.segments
        return SegmentAttributes(
            segments.vectors, segments.spread_km2, model.footprint_km2, segments.track,
            stored((observed.days - np.floor(self._start)).astype(np.int32).clip(0)),
            stored((observed.days - self._start).astype(np.float32)), observed.duration,
            model.shared_level,
            stored(np.hypot(observed.systematic, np.sqrt(model.corrections.variance)).astype(np.float32)),
            model.corrections.subtracted,
            track_groups(observed.swath, segments),
        )  # fmt: skip

    def _add_patch(self, rows: PatchWeights) -> None:
        """Patches come one at a time, with their variances: those are blended like the values."""
        tree = rows.tree
        assert tree is not None
        if not hasattr(self, "_leaves"):
            same = tree.observed is self.model.observed
            self._leaves = self._segments if same else self._attributes(self.model.of(tree.observed))
        means = np.zeros((rows.ranges.shape[1], self.sums.shape[1]))
        leaves, seen = self._leaves, np.zeros(self._days, bool)
        block_means(
            rows.ranges, tree.tree.order, tree.precision, tree.observed.segments.weight,
            (leaves.systematic, leaves.subtracted, leaves.track, leaves.group, leaves.day), seen, means,
        )  # fmt: skip
        sums, size = rows.weight @ means, np.abs(rows.weight)
        sums[:, NOISE], sums[:, SMOOTHING], sums[:, MOMENTS] = rows.noise, rows.smoothing, rows.moments
        sums[:, WHITE] = size**2 @ means[:, WHITE]
        sums[:, SYSTEMATIC] = size @ means[:, SYSTEMATIC] / (size.sum(axis=1) + 1e-300)
        self.sums[rows.nodes] += rows.share[:, None] * sums
        self.sums[rows.nodes, DAYS] = np.maximum(self.sums[rows.nodes, DAYS], seen.sum())


def subsegments_of(observed: Observations, weight: np.ndarray | None) -> tuple[Points, Inputs] | None:
    """Their centroids, for a fit that gives the samples these weights. None unless the samples are dense.

    A subsegment is the samples of one segment in one small square. A kernel hardly changes across it, so the
    errors of a map follow as well from the weights on subsegments. With the samples' weights w and precisions
    p, its weight is Σ w, and its precision (Σ w)² / Σ (w² / p).
    """
    samples, segments = observed.samples, observed.segments
    if samples.value.size < _FEWEST * _ACROSS**2 * len(segments):
        return None
    centres, sums = segments.centres[segments.cell], np.zeros((len(segments) * _ACROSS**2, 5))
    north = _ACROSS * KM_PER_DEGREE / segments.size_km
    squares = np.column_stack([centres.lon, centres.lat, north * np.cos(np.radians(centres.lat))])
    weight, precision = (samples.value[:0] if each is None else each for each in (weight, samples.weight))
    for part in in_turn(samples.value.size):
        _sum_subsegments(
            samples.lon[part], samples.lat[part], weight[part], precision[part], segments.of_sample[part],
            part.start, squares, north, sums,
        )  # fmt: skip
    filled = np.flatnonzero(sums[:, _TOTAL] > 0)
    total, lon, lat, variance, noise = np.ascontiguousarray(sums[filled].T)
    return Points(lon / total, lat / total, np.zeros(filled.size), total), Inputs(
        (filled // _ACROSS**2).astype(segments.of_sample.dtype),
        (total**2 / variance).astype(precision.dtype),
        (noise / np.sqrt(variance)).astype(np.float32),
    )


@compiled
def _sum_subsegments(
    lon: np.ndarray,
    lat: np.ndarray,
    weight: np.ndarray,
    precision: np.ndarray,
    segment_of: np.ndarray,
    first: int,
    squares: np.ndarray,
    north: float,
    sums: np.ndarray,
) -> None:
    """`squares` has each segment's middle, and its squares to a degree east; `north` those to one north."""
    for i in range(lon.size):
        segment, w = segment_of[i], np.float64(weight[i]) if weight.size else 1.0
        x = (lon[i] - squares[segment, 0]) * squares[segment, 2] + _ACROSS / 2
        y = (lat[i] - squares[segment, 1]) * north + _ACROSS / 2
        subsegment = (segment * _ACROSS + min(max(int(y), 0), _ACROSS - 1)) * _ACROSS + min(
            max(int(x), 0), _ACROSS - 1
        )
        sums[subsegment, _TOTAL] += w
        sums[subsegment, _LON] += w * lon[i]
        sums[subsegment, _LAT] += w * lat[i]
        std = w / np.sqrt(precision[i]) if precision.size else w
        sums[subsegment, _VARIANCE] += std * std
        sums[subsegment, _DRAW] += std * draw(first + i)
