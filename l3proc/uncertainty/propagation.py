"""Carry each kind of error through a method's weights. Every error map comes from these sums."""

import threading
from functools import cached_property, partial

import numpy as np

from l3proc.core.regional import box_of
from l3proc.core.spool import is_spooled, stored, take
from l3proc.corrections.crossovers import track_groups
from l3proc.mapping.dense.blocks import BlockTree, frame_at
from l3proc.mapping.geometry.points import Nodes, Points
from l3proc.mapping.segments import renumbered
from l3proc.mapping.weights import PatchWeights, Sink, Weights, expanded
from l3proc.uncertainty.model import ErrorModel
from l3proc.uncertainty.pools import pools_of
from l3proc.uncertainty.sums import (
    DAYS,
    FIRST_GROUP,
    MOMENTS,
    NOISE,
    SMOOTHING,
    SYSTEMATIC,
    WHITE,
    Described,
    Scales,
    Scratch,
    Sources,
    Targets,
    block_means,
    draws,
    propagate,
)

__all__ = ["NOISE", "WHITE", "Propagation"]

_MOST_STEPS = 64  # of time, in the sums of the smoothing error; it bounds their cost
_NONE = np.empty(0, np.float32)


class Propagation:
    """A `Sink`, and a `SummingSink`. Its `sums` are (node, column), with the columns that sums.py names."""

    def __init__(self, model: ErrorModel, nodes: Nodes) -> None:
        self.model, self.nodes, self._local = model, nodes, threading.local()
        days, (start, end) = model.observed.days, model.period
        self._start = min(days.min(), start)
        span = max(days.max(), end) - self._start
        steps = np.clip(np.ceil(span / model.step_days - 1e-6), 1, _MOST_STEPS).astype(np.int64)
        step_days = np.maximum(span / steps, model.step_days)
        self._scales = Scales(model.observed.segments.size_km, step_days, steps)
        self._segments, self._days = self._described(model), int(span) + 3
        self.sums = np.zeros((len(nodes), FIRST_GROUP + self._segments.group.max() + 1))

    def __call__(self, rows: Weights | PatchWeights) -> None:
        if isinstance(rows, PatchWeights):
            self._add_patch(rows)
        elif rows.on == "cells":
            self._add(self._of_segments, self._segments, expanded(rows, self.model.cell_members))
        else:
            self._add(self._of_samples, self._segments, rows)

    def among(self, samples: np.ndarray) -> Sink:
        (of_sample, precision, _), described = self._of_samples, self._segments
        segment, precision = (
            take(of_sample, samples),
            take(precision, samples) if precision.size else precision,
        )
        if is_spooled(described.vectors):  # then only these samples' segments are read
            used, segment = renumbered(segment)
            *of_segments, group = described
            described = Described._make([*(take(column, used) for column in of_segments), group])
        draws(samples, noise := np.empty(samples.size, np.float32))
        return partial(self._add, Sources(segment.view(of_sample.dtype), precision, noise), described)

    def pooled(self, points: Points) -> tuple[Points, Sink] | None:
        if not (pools := pools_of(self.model.observed, points.weight)):
            return None
        return pools[0], partial(self._add, pools[1], self._segments)

    @property
    def _of_samples(self) -> Sources:
        samples, segments = self.model.observed.samples, self.model.observed.segments
        return Sources(
            segments.of_sample, samples.value[:0] if samples.weight is None else samples.weight, _NONE
        )

    @cached_property
    def _of_segments(self) -> Sources:
        segments = self.model.observed.segments
        return Sources(
            segments.of_sample[:0], segments.weight.astype(np.float32), _NONE
        )  # the samples' types

    def _add(self, sources: Sources, described: Described, rows: Weights) -> None:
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
            rows.start, rows.index, rows.weight, sources, described, targets,
            self._scales, rows.moments is None, self._local.scratch, sums,
        )  # fmt: skip
        self.sums[rows.nodes] = sums

    def _described(self, model: ErrorModel) -> Described:
        observed, segments = model.observed, model.observed.segments
        return Described(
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
        tree: BlockTree = rows.tree
        if not hasattr(self, "_leaves"):
            same = tree.observed is self.model.observed
            self._leaves = self._segments if same else self._described(self.model.of(tree.observed))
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
