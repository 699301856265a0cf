"""A map as a weighted sum of samples, or of means of samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np

from l3proc.numerics.jit import compiled
from l3proc.numerics.points import Points


@dataclass(frozen=True)
class Weights:
    """Sparse rows: the value at `nodes[k]` sums `weight * value[index]` over `start[k]:start[k + 1]`."""

    on: Literal["samples", "cells"]
    nodes: np.ndarray  # positions in the Nodes given to the method
    start: np.ndarray
    index: np.ndarray
    weight: np.ndarray
    moments: np.ndarray | None = None  # (node, 5) sums of weight times x, y, xx, xy, yy in km, if at hand


Sink = Callable[[Weights], None]


@runtime_checkable
class SummingSink(Protocol):
    """A sink that only sums over the samples, and so can take their weights in cheaper forms.

    A fit works as well without one: it only saves memory and time.
    """

    def among(self, samples: np.ndarray) -> Sink:
        """The sink for rows that index this ascending list of samples."""

    def coarsened(self, points: Points) -> tuple[Points, Sink] | None:
        """Far fewer points that can stand in for these, if there are such; and the sink for rows on them."""


def narrowed(sink: Sink, samples: np.ndarray) -> Sink:
    """The sink for rows that index this ascending list of samples."""
    if isinstance(sink, SummingSink):
        return sink.among(samples)
    return lambda rows: sink(replace(rows, index=samples[rows.index]))


class Members(NamedTuple):
    """Mean m takes `weight[i] / total[m]` of each i in `member[start[m]:start[m + 1]]`."""

    start: np.ndarray
    member: np.ndarray
    weight: np.ndarray | None  # None if all are 1
    total: np.ndarray


def expanded(rows: Weights, members: Members) -> Weights:
    """The same rows, with each weight on a mean spread over that mean's members.

    It is the product of two sparse matrices, (node, mean) and (mean, member), without adding up repeated
    entries.
    """
    sizes = members.start[1:][rows.index] - members.start[rows.index]
    before = np.concatenate([[0], np.cumsum(sizes)])
    index = members.member[np.repeat(members.start[rows.index] - before[:-1], sizes) + np.arange(before[-1])]
    weight = np.repeat(rows.weight / members.total[rows.index], sizes)
    if members.weight is not None:
        weight *= members.weight[index]
    return Weights("samples", rows.nodes, before[rows.start], index, weight)


def members(group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Group g's members are `index[start[g]:start[g + 1]]`, in order. Those of group -1 are left out."""
    start, index = np.zeros(groups + 2, np.int64), np.empty(group.size, np.uint32)
    _group(group.astype(np.int32, copy=False), start, index)
    return start[:-1], index[: start[-1]]


@compiled
def _group(group: np.ndarray, start: np.ndarray, index: np.ndarray) -> None:
    """A counting sort."""
    for i in range(group.size):
        if group[i] >= 0:
            start[group[i] + 2] += 1
    for g in range(1, start.size):
        start[g] += start[g - 1]
    for i in range(group.size):
        if group[i] >= 0:
            index[start[group[i] + 1]] = i
            start[group[i] + 1] += 1
