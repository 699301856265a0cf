"""The compiled loops that carry errors through rows of weights.

For weights l, the noise's variance is l'Nl. The miss of the signal, by smoothing and by sampling in time, has
the variance l'Sl - 2 l'c + v, where c and v are the target's covariances with the samples and with itself
(Wunsch, section 3.2). That is one quadratic form, once the target is written as weights that sum to -1.
"""

from typing import NamedTuple

import numpy as np

from l3proc.core.sphere import RADIUS_KM
from l3proc.estimation import covariance as cov
from l3proc.estimation.covariance import Part, covariance_at, lag_between, part_of, whole_vectors
from l3proc.numerics.fastmath import decay, sqrt
from l3proc.numerics.jit import compiled, inlined
from l3proc.samples.blocks import DURATION, EAST, NORTH, SPREAD, TIME

# The columns of `Propagation.sums`, for weights l:
NOISE = 0  # variance
SMOOTHING = 1  # mean square miss of the target's true value
WHITE = 2  # variance of the result for white noise of 1
PROBE = 3  # what the weights make of one draw of that noise
DAYS = 4  # distinct days that have a weight
SYSTEMATIC = 5  # mean by |l| of the error that is stated, or that the corrections leave
SUBTRACTED = 6  # sum of l times the corrections
_FIRST_MOMENT, FIRST_GROUP = 7, 12
MOMENTS = slice(_FIRST_MOMENT, FIRST_GROUP)  # sums of l times x, y, xx, xy and yy, in km
GROUPS = slice(FIRST_GROUP, None)  # sum of l over each group of tracks

# For the smoothing error, weights are summed in blocks: by step of time, by sign, and in 8 by 8 rectangles
# about the node whose sides double outwards. The sizes are tested against dense sums.
_SIDE, _BLOCKS_PER_STEP = 8, 2 * 8 * 8
_INNERMOST = 1.5  # segments across
_FORGOTTEN = 12.0  # time scales, after which a correlation is under 0.0004
_WEIGHT = 2  # the row of a block's weight, among its sums; it has no use for UP


class Inputs(NamedTuple):
    """What a row's weights are on. If empty, they are its own index, 1, and the `draw` of its index."""

    segment: np.ndarray
    precision: np.ndarray
    noise: np.ndarray  # one draw, of variance 1


class SegmentAttributes(NamedTuple):
    """Of each segment."""

    vectors: np.ndarray
    spread_km2: np.ndarray
    footprint_km2: np.ndarray
    track: np.ndarray
    day: np.ndarray  # from 0
    time: np.ndarray  # in days, from the first step's beginning
    duration: np.ndarray
    shared: np.ndarray  # the level of its shared errors, as a standard deviation
    systematic: np.ndarray
    subtracted: np.ndarray
    group: np.ndarray  # of each track


class Targets(NamedTuple):
    """What each row estimates: the mean over a cell and a stretch of time."""

    frames: np.ndarray  # (row, 3, 3): east, north and up
    sides_km: np.ndarray  # (row, 2)
    start: np.ndarray  # of the time that each stands for, from the first step's beginning
    duration: float
    parameters: np.ndarray  # (row, parameter), of the covariances
    white: np.ndarray  # the level of white noise
    amplitude: np.ndarray


class Steps(NamedTuple):
    """In space and time, of the blocks in which the smoothing error is summed."""

    segment_km: float
    step_days: np.ndarray  # for each part of the signal
    steps: np.ndarray


Layout = tuple[float, float, int]  # of the blocks: the innermost's side in km, a step's days, and the steps


class Scratch(NamedTuple):
    """One thread's room. The slots are zero between rows, and count from 1."""

    segment_slot: np.ndarray
    track_slot: np.ndarray
    day_slot: np.ndarray
    segments: np.ndarray  # by slot, like the rest
    ends: np.ndarray
    on_segment: np.ndarray
    places: np.ndarray  # x and y
    by_track: np.ndarray  # x, y, weight and spread, track after track


@inlined
def draw(i: int) -> float:
    """Uniform noise of variance 1 that depends only on the index, from a multiplicative hash."""
    mixed = np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return np.int64(mixed) * (3**0.5 / 2.0**63)


@compiled
def draws(index: np.ndarray, noise: np.ndarray) -> None:
    for i in range(index.size):
        noise[i] = draw(index[i])


@compiled
def block_means(
    ranges: np.ndarray,
    order: np.ndarray,
    precision: np.ndarray,
    weight: np.ndarray,
    attributes: tuple[np.ndarray, ...],
    seen: np.ndarray,
    means: np.ndarray,
) -> None:
    """Fills `means` (block, column) with the sums of one block's mean, taken as a row of weights.

    The sums that are linear in the weights follow from these. `seen` marks the days that have a weight.
    """
    systematic, subtracted, track, group, day = attributes  # numba is slow to recognise a named tuple
    for block in range(ranges.shape[1]):
        total, out = 0.0, means[block]
        for k in range(ranges[0, block], ranges[1, block]):
            total += precision[k]
        for k in range(ranges[0, block], ranges[1, block]):
            i, share = order[k], precision[k] / total
            out[WHITE] += share * share / weight[i]
            out[PROBE] += share * draw(i) / sqrt(weight[i])
            out[SYSTEMATIC] += share * systematic[i]
            out[SUBTRACTED] += share * subtracted[i]
            out[FIRST_GROUP + group[track[i]]] += share
            seen[day[i]] = True


@compiled
def propagate(
    start: np.ndarray,
    index: np.ndarray,
    weight: np.ndarray,
    inputs: Inputs,
    segments: SegmentAttributes,
    targets: Targets,
    scales: Steps,
    with_moments: bool,
    scratch: Scratch,
    sums: np.ndarray,
) -> None:
    """Fills a row of `sums` for each sparse row of weights l, given as in `Weights`.

    The white noise is summed over the samples, and all else over their segments:

        NOISE      white level Σ l² / precision + the part that tracks share (`_shared`)
        SMOOTHING  amplitude Σ w w' S over the two parts of the signal (`_quadratic_form`)

    Pairs of segments would be too many for SMOOTHING. So the segments' weights and the target's are added up
    in a `table` of blocks, each with its first two moments, and w runs over the blocks that are not empty.
    """
    most_steps = max(scales.steps[0], scales.steps[1])  # an array's own `max` would have numba import scipy
    room = most_steps * _BLOCKS_PER_STEP
    table, places = np.zeros((6, room)), np.zeros((6, room + 8))
    weights, firsts = np.zeros(room + 8), np.zeros(most_steps + 1, np.uint64)
    for row in range(start.size - 1):
        entries, out = slice(start[row], start[row + 1]), sums[row]
        size = _white(index[entries], weight[entries], inputs, scratch, out)
        _linear(scratch, size, segments, targets.frames[row], with_moments, out)
        missed = 0.0
        for k in range(2):
            part, step_days = part_of(targets.parameters[row], cov.PARTS[k]), scales.step_days[k]
            layout = _INNERMOST * scales.segment_km, step_days, scales.steps[k]
            _add_segments(scratch, size, segments, layout, table)
            _add_target(targets, row, layout, table)
            _take_blocks(table, scales.steps[k], places, weights, firsts)
            memory = int(min(_FORGOTTEN / (sqrt(part.tt) * step_days) + 1, scales.steps[k]))
            missed += _quadratic_form(places, weights, firsts[: scales.steps[k] + 1], memory, part)
        out[SMOOTHING] = targets.amplitude[row] * max(missed, 0.0)
        shared = _shared(scratch, size, segments, targets.parameters[row])
        out[NOISE] = targets.white[row] * np.exp(targets.parameters[row, cov.WHITE]) * out[WHITE] + shared
        scratch.day_slot[:] = 0
        for slot in range(1, size + 1):
            i, scratch.on_segment[slot] = np.uint32(scratch.segments[slot]), 0.0
            scratch.segment_slot[i] = 0
            scratch.track_slot[segments.track[i]] = 0


@inlined
def _white(index: np.ndarray, weight: np.ndarray, inputs: Inputs, scratch: Scratch, out: np.ndarray) -> int:
    """WHITE is Σ l² / precision. Also sums the weights by segment, and counts the segments."""
    segment_slot, segments, on_segment = scratch.segment_slot, scratch.segments, scratch.on_segment
    segment_of, precision, noise = inputs
    white = probe = 0.0
    for entry in range(index.size):
        i, share = index[entry], weight[entry]
        if precision.size:
            share /= sqrt(precision[i])
        white += share * share
        probe += share * (noise[i] if noise.size else draw(i))
    out[WHITE], out[PROBE] = white, probe
    size = 0
    for entry in range(index.size):
        segment = segment_of[index[entry]] if segment_of.size else index[entry]
        slot = segment_slot[segment]
        if slot == 0:
            size += 1
            slot, segment_slot[segment], segments[np.uint32(size)] = np.int32(size), size, segment
        on_segment[np.uint32(slot)] += weight[entry]
    return size


@inlined
def _place(vector: np.ndarray, i: int, frame: np.ndarray) -> tuple[float, float]:
    """A segment's x and y in km, on the plane tangent at the node."""
    x, y, z = RADIUS_KM * vector[i, 0], RADIUS_KM * vector[i, 1], RADIUS_KM * vector[i, 2]
    return frame[0, 0] * x + frame[0, 1] * y, frame[1, 0] * x + frame[1, 1] * y + frame[1, 2] * z


@inlined
def _linear(
    scratch: Scratch,
    size: int,
    segments: SegmentAttributes,
    frame: np.ndarray,
    with_moments: bool,
    out: np.ndarray,
) -> None:
    """The sums that are linear in the weights. Leaves each slot's x and y in `places`."""
    absolute, systematic, subtracted, days = 1e-300, 0.0, 0.0, 0
    for slot in range(1, size + 1):
        i, w = np.uint32(scratch.segments[slot]), scratch.on_segment[slot]
        x, y = scratch.places[0, slot], scratch.places[1, slot] = _place(segments.vectors, i, frame)
        day, track = np.uint32(segments.day[i]), np.uint32(segments.track[i])
        absolute += abs(w)
        systematic += abs(w) * segments.systematic[i]
        subtracted += w * segments.subtracted[i]
        days += 1 - scratch.day_slot[day]
        scratch.day_slot[day] = 1
        out[np.uint32(FIRST_GROUP + segments.group[track])] += w
        if with_moments:
            spread = segments.spread_km2[i] / 2
            for k in range(5):
                out[_FIRST_MOMENT + k] += w * (x, y, x * x + spread, x * y, y * y + spread)[k]
    out[SYSTEMATIC], out[SUBTRACTED], out[DAYS] = systematic / absolute, subtracted, days


@inlined
def _add(
    table: np.ndarray, layout: Layout, w: float, x: float, y: float, spread: float, time: float, days: float
) -> None:
    """Adds a weight and its first two moments to its block. It stands for `spread` km² and `days`."""
    km, step_days, steps = layout
    step = min(max(int(time / step_days), 0), steps - 1)
    at = np.uint64(((2 * step + (w < 0)) * _SIDE + _column(x / km)) * _SIDE + _column(y / km))
    table[_WEIGHT, at] += w
    table[EAST, at] += w * x
    table[NORTH, at] += w * y
    table[TIME, at] += w * time
    table[SPREAD, at] += w * (x * x + y * y + spread)
    table[DURATION, at] += w * (time * time + days * days / 12)


@inlined
def _column(x: float) -> int:
    """From 0 to 7, with edges at 0, ±1, ±2 and ±4."""
    outwards = (abs(x) >= 1) + (abs(x) >= 2) + (abs(x) >= 4)
    return _SIDE // 2 + outwards if x >= 0 else _SIDE // 2 - 1 - outwards


@inlined
def _add_segments(
    scratch: Scratch, size: int, segments: SegmentAttributes, layout: Layout, table: np.ndarray
) -> None:
    """The row's weights. The sea that a segment saw is spread by its samples and by their footprint."""
    for slot in range(1, size + 1):
        i, x, y = np.uint32(scratch.segments[slot]), scratch.places[0, slot], scratch.places[1, slot]
        spread = segments.spread_km2[i] + segments.footprint_km2[i]
        _add(table, layout, scratch.on_segment[slot], x, y, spread, segments.time[i], segments.duration[i])


@inlined
def _add_target(targets: Targets, row: int, layout: Layout, table: np.ndarray) -> None:
    """The mean over the cell and the period, as weights that sum to -1 on its quarters at each step."""
    width, height = targets.sides_km[row, 0] / 2, targets.sides_km[row, 1] / 2
    steps = max(int(np.ceil(targets.duration / layout[1] - 1e-6)), 1)
    days, spread = targets.duration / steps, (width**2 + height**2) / 12
    for step in range(steps):
        time = targets.start[row] + (step + 0.5) * days
        for x in (-width / 2, width / 2):
            for y in (-height / 2, height / 2):
                _add(table, layout, -1 / (4 * steps), x, y, spread, time, days)


@inlined
def _take_blocks(
    table: np.ndarray, steps: int, places: np.ndarray, weights: np.ndarray, firsts: np.ndarray
) -> None:
    """Empties the table into the blocks' (6, n) places and weights. Step k's blocks begin at `firsts[k]`."""
    count = 0
    for step in range(steps):
        for at in range(step * _BLOCKS_PER_STEP, (step + 1) * _BLOCKS_PER_STEP):
            w = table[_WEIGHT, at]
            if w != 0:
                x, y, time = table[EAST, at] / w, table[NORTH, at] / w, table[TIME, at] / w
                places[EAST, count], places[NORTH, count], places[TIME, count] = x, y, time
                places[SPREAD, count] = max(table[SPREAD, at] / w - x * x - y * y, 0.0)
                places[DURATION, count] = max(table[DURATION, at] / w - time * time, 0.0)
                weights[count] = w
                count += 1
                for k in range(len(table)):
                    table[k, at] = 0.0
        firsts[step + 1] = count


@inlined
def _quadratic_form(
    places: np.ndarray, weights: np.ndarray, firsts: np.ndarray, memory: int, part: Part
) -> float:
    """Σ w w' S over all pairs of blocks that are at most `memory` steps apart."""
    total = 0.0
    for step in range(firsts.size - 1):
        first = firsts[max(step - memory, 0)]
        for a in range(firsts[step], firsts[step + 1]):
            with_others = 0.0
            for b in range(first, first + whole_vectors(a + np.uint64(1) - first)):
                with_others += (
                    _times(a, b) * weights[b] * covariance_at(lag_between(places, a, places, b), part)
                )
            total += weights[a] * with_others
    return total


@inlined
def _times(a: int, b: int) -> float:
    """How often a pair counts in a symmetric sum that is taken over b <= a."""
    return (b < a) * 1.0 + (b <= a) * 1.0


@inlined
def _shared(scratch: Scratch, size: int, segments: SegmentAttributes, parameters: np.ndarray) -> float:
    """Σ l l' exp(-distance / scale) within each track, times the variance of the error that it shares."""
    track_slot, listed, ends = scratch.track_slot, scratch.segments, scratch.ends
    x, y, w, spread = scratch.by_track[0], scratch.by_track[1], scratch.by_track[2], scratch.by_track[3]
    tracks = 0
    for slot in range(1, size + 1):  # a counting sort lays the segments out track after track
        track = segments.track[listed[slot]]
        if track_slot[track] == 0:
            tracks += 1
            track_slot[track], ends[tracks] = tracks, 0
        ends[track_slot[track]] += 1
    ends[0], ends[tracks + 1] = 0, size
    for k in range(1, tracks + 1):
        ends[k] += ends[k - 1]
    for slot in range(1, size + 1):
        k = track_slot[segments.track[listed[slot]]]
        ends[k] -= 1
        x[ends[k]], y[ends[k]] = scratch.places[0, slot], scratch.places[1, slot]
        w[ends[k]] = scratch.on_segment[slot] * segments.shared[listed[slot]]
        spread[ends[k]] = segments.spread_km2[listed[slot]]
    total, rate = 0.0, np.exp(-parameters[cov.TRACK_SCALE])
    for k in range(1, tracks + 1):
        first = np.uint64(ends[k])
        for a in range(first, np.uint64(ends[k + 1])):
            with_others = 0.0
            for b in range(first, first + whole_vectors(a + np.uint64(1) - first)):
                km = sqrt((x[a] - x[b]) ** 2 + (y[a] - y[b]) ** 2 + spread[a] + spread[b])
                with_others += _times(a, b) * w[b] * decay(rate * km)
            total += w[a] * with_others
    return np.exp(parameters[cov.TRACK]) * total
