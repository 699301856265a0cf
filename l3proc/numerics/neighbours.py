"""Find every sample near a node: sort a band of latitudes into buckets, then list runs of buckets."""

from typing import NamedTuple

import numpy as np

from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.numerics.fastmath import unit_vector
from l3proc.numerics.jit import compiled
from l3proc.numerics.points import STRETCH, Nodes, Points

SAMPLES_PER_BAND = 1_200_000  # bounds the memory of an index, whatever the size of the month
_NODES_PER_BAND = 100_000


class Sorted(NamedTuple):
    """Samples in bucket order, as separate contiguous arrays."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    value: np.ndarray
    weight: np.ndarray  # empty if all are alike
    source: np.ndarray  # where each stands in the Points


class Runs(NamedTuple):
    """Node k's candidates are the sorted samples `first[r]:last[r]`, for r in `start[k]:start[k + 1]`."""

    start: np.ndarray
    first: np.ndarray
    last: np.ndarray


def bands(nodes: Nodes, samples: int, reach_km: float) -> list[np.ndarray]:
    """Group the nodes by latitude, for one index each. The cuts ignore the number of threads."""
    if not len(nodes):
        return []
    order = np.argsort(nodes.lat, kind="stable")
    most = np.ptp(nodes.lat) * KM_PER_DEGREE // reach_km  # thinner bands would be nearly all overlap
    wanted = max(12, samples // SAMPLES_PER_BAND, len(nodes) // _NODES_PER_BAND)
    return np.array_split(order, int(np.clip(wanted, 1, np.clip(most, 1, len(nodes)))))


class Index:
    """The samples within reach of some nodes. Those with no position, value or weight are left out."""

    def __init__(self, points: Points, nodes: Nodes, reach_km: float, typical_km: float) -> None:
        # Where samples are few, long runs cost less than many short ones.
        density = points.value.size * (typical_km / 12742) ** 2
        self.step = max(typical_km / KM_PER_DEGREE / (2.5 if density > 40 else 1.5), 0.1)
        self.columns = int(np.clip(720 / self.step, 8, 2048))
        margin = reach_km / KM_PER_DEGREE + 1e-6
        south, north = max(nodes.lat.min() - margin, -90.0), min(nodes.lat.max() + margin, 90.0)
        self.first_row = int((south + 90) / self.step) - 1
        left_out = (int((north + 90) / self.step) - self.first_row + 2) * self.columns  # the last bucket
        weight = points.value[:0] if points.weight is None else points.weight
        firsts = points.stretches.between(south, north)
        buckets = np.full(firsts.size * STRETCH, left_out, np.uint32)
        _locate(
            points.lon, points.lat, points.value, weight, firsts, south, north,
            self.step, self.first_row, self.columns, left_out, buckets,
        )  # fmt: skip
        self.offsets, source = np.zeros(left_out + 3, np.uint32), np.empty_like(buckets)
        _sort(buckets, firsts, self.offsets, source)
        source = source[: self.offsets[left_out]]
        x, y, z, value = np.empty((4, source.size))
        self.sorted = Sorted(x, y, z, value, np.empty(source.size if weight.size else 0), source)
        _gather(points.lon, points.lat, points.value, weight, self.sorted)

    def runs(self, nodes: Nodes, reach_km: np.ndarray) -> Runs:
        """The runs of buckets that each node's circle touches: one a row, or two across longitude 0."""
        reach = reach_km / KM_PER_DEGREE + 1e-7
        room = len(nodes) * 2 * (int(2 * reach.max() / self.step) + 2)
        runs = Runs(np.zeros(len(nodes) + 1, np.int64), np.empty(room, np.uint64), np.empty(room, np.uint64))
        widths = np.empty(room // len(nodes))
        _find(
            nodes.lon, nodes.lat, reach, self.step, self.first_row, self.columns, self.offsets, widths, runs
        )
        return runs


@compiled
def _locate(
    lon: np.ndarray,
    lat: np.ndarray,
    value: np.ndarray,
    weight: np.ndarray,
    firsts: np.ndarray,
    south: float,
    north: float,
    step: float,
    first_row: int,
    columns: int,
    left_out: int,
    buckets: np.ndarray,
) -> None:
    """Each sample's bucket, row times columns + column, for the stretches that begin at `firsts`."""
    for n in range(firsts.size):
        first, place = np.uint64(firsts[n]), np.uint64(n * STRETCH)
        size = np.uint64(min(STRETCH, lat.size - firsts[n]))
        for k in range(size):
            i = first + k
            usable = (abs(lon[i] + value[i]) < np.inf) & (lat[i] >= south) & (lat[i] <= north)
            turn = lon[i] / 360 - np.floor(lon[i] / 360)
            row = np.floor((lat[i] + 90.0) / step) - first_row
            bucket = row * columns + min(np.floor(turn * columns), columns - 1.0)
            buckets[place + k] = np.int32(bucket if usable else left_out)
        if weight.size:
            for k in range(size):
                if not 0 < weight[first + k] < np.inf:
                    buckets[place + k] = left_out


@compiled
def _sort(buckets: np.ndarray, firsts: np.ndarray, offsets: np.ndarray, source: np.ndarray) -> None:
    """A stable counting sort. Leaves in `offsets` where each bucket starts."""
    for k in range(buckets.size):
        offsets[buckets[k] + np.uint64(2)] += 1
    total = 0
    for k in range(offsets.size):
        total += offsets[k]
        offsets[k] = total
    for n in range(firsts.size):
        for k in range(STRETCH):
            slot = buckets[np.uint64(n * STRETCH + k)] + np.uint64(1)
            place = offsets[slot]
            source[place], offsets[slot] = firsts[n] + k, place + 1


@compiled
def _gather(lon: np.ndarray, lat: np.ndarray, value: np.ndarray, weight: np.ndarray, out: Sorted) -> None:
    x, y, z, values, weights, source = out
    for k in range(source.size):
        i = source[k]
        x[k], y[k], values[k] = lon[i], lat[i], value[i]
        if weight.size:
            weights[k] = weight[i]
    for k in range(source.size):
        x[k], y[k], z[k] = unit_vector(x[k], y[k])


@compiled
def _find(
    lon: np.ndarray,
    lat: np.ndarray,
    reach: np.ndarray,
    step: float,
    first_row: int,
    columns: int,
    offsets: np.ndarray,
    widths: np.ndarray,
    runs: Runs,
) -> None:
    """By the law of cosines, a circle of radius R about latitude φ₀ has at latitude φ the half width

        arccos((cos R - sin φ₀ sin φ) / (cos φ₀ cos φ)),

    which is greatest where sin φ = sin φ₀ / cos R. Nodes of one latitude and reach share these `widths`.
    """
    start, first, last = runs
    count = 0
    for node in range(lon.size):
        bottom = int((max(lat[node] - reach[node], -90.0) + 90) / step)
        top = int((min(lat[node] + reach[node], 90.0) + 90) / step)
        if node == 0 or lat[node] != lat[node - 1] or reach[node] != reach[node - 1]:
            sin_node, cos_node = np.sin(np.radians(lat[node])), np.cos(np.radians(lat[node]))
            cos_reach = np.cos(np.radians(reach[node]))
            widest = np.degrees(np.arcsin(max(-1.0, min(1.0, sin_node / cos_reach))))
            for row in range(bottom, top + 1):
                # The circle's half width, in turns, where it is widest within this row.
                at = np.radians(max(row * step - 90, min(row * step + step - 90, widest)))
                cosine = (cos_reach - sin_node * np.sin(at)) / max(cos_node * np.cos(at), 1e-300)
                widths[row - bottom] = np.arccos(max(-1.0, min(1.0, cosine))) / (2 * np.pi) + 1e-9
        turn = lon[node] / 360 - np.floor(lon[node] / 360)
        for row in range(bottom, top + 1):
            west = int(np.floor((turn - widths[row - bottom]) * columns))
            width = min(int((turn + widths[row - bottom]) * columns) + 1 - west, columns)
            west += columns * (west < 0)
            base = (row - first_row) * columns
            first[count], last[count] = offsets[base + west], offsets[base + min(west + width, columns)]
            count += 1
            if west + width > columns:
                first[count], last[count] = offsets[base], offsets[base + west + width - columns]
                count += 1
        start[node + 1] = count
