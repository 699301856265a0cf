"""Scattered values, the places to which they are mapped, and the values fitted there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from l3proc.core.spool import release, take
from l3proc.core.threads import chunks, in_threads
from l3proc.numerics.fastmath import unit_vector
from l3proc.numerics.jit import compiled

STRETCH = 32  # samples
QUARTERS = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]])  # east and north of a cell's centre


@dataclass(frozen=True)
class Points:
    """Scattered values. Weights are inverse variances, up to a factor; None means all alike."""

    lon: np.ndarray
    lat: np.ndarray
    value: np.ndarray
    weight: np.ndarray | None = None

    def __getitem__(self, which: np.ndarray) -> "Points":
        weight = None if self.weight is None else take(self.weight, which)
        return Points(take(self.lon, which), take(self.lat, which), take(self.value, which), weight)

    @cached_property
    def stretches(self) -> "Stretches":
        return Stretches(self.lat)


@dataclass(frozen=True)
class Nodes:
    """The places to map, as one-dimensional float64 arrays."""

    lon: np.ndarray
    lat: np.ndarray
    size_km: np.ndarray | None = None  # (node, 2): the width and height of each one's cell; None for points
    time: np.ndarray | None = None  # in days, as `Observations.days`; None for the period's mean

    def __len__(self) -> int:
        return self.lon.size

    def __getitem__(self, which: np.ndarray | slice) -> "Nodes":
        return Nodes(*(None if column is None else column[which] for column in vars(self).values()))  # type: ignore[arg-type]

    @property
    def sides_km(self) -> np.ndarray:
        return np.zeros((len(self), 2)) if self.size_km is None else self.size_km

    @property
    def quarter_offsets_km(self) -> np.ndarray:
        """(node, 2): from each node to its cell's quarters. A point's are just far enough for a slope."""
        return np.maximum(self.sides_km / 4, 1e-3)

    def gradient(self, at_quarters: np.ndarray) -> np.ndarray:
        """(node, 2), east and north per km, from the (node, 4) values at the `QUARTERS`."""
        return at_quarters @ QUARTERS.T / (4 * self.quarter_offsets_km)


class Stretches:
    """The latitudes that each few consecutive samples span: most of a track is far from any one band."""

    def __init__(self, lat: np.ndarray) -> None:
        self._size = lat.size
        self.south, self.north = np.empty((2, -(-lat.size // STRETCH)))

        def span(part: slice) -> None:
            _span(lat[part.start * STRETCH :], self.south[part], self.north[part])
            release(lat)

        in_threads(span, chunks(self.south.size, 1 << 14))

    def between(self, south: float, north: float) -> np.ndarray:
        """The first sample of each stretch that enters the band."""
        return np.flatnonzero((self.north >= south) & (self.south <= north)) * STRETCH

    def samples_between(self, south: float, north: float) -> np.ndarray:
        """All the samples of those stretches."""
        samples = np.add.outer(self.between(south, north), np.arange(STRETCH), dtype=np.int32).ravel()
        return samples[: np.searchsorted(samples, np.int32(self._size))]


@compiled
def _span(lat: np.ndarray, south: np.ndarray, north: np.ndarray) -> None:
    for n in range(south.size):
        low, high = np.inf, -np.inf
        for i in range(np.uint64(n * STRETCH), np.uint64(min(n * STRETCH + STRETCH, lat.size))):
            low, high = lat[i] if lat[i] < low else low, lat[i] if lat[i] > high else high
        south[n], north[n] = low, high


@dataclass(frozen=True)
class Fit:
    """One entry per node; NaN, a count of 0 and an order of -1 where there is no value."""

    value: np.ndarray
    dx: np.ndarray  # per km
    dy: np.ndarray
    count: np.ndarray  # samples that have a weight
    order: np.ndarray  # of the polynomials that the value reproduces exactly
    limiter: np.ndarray  # the increment that was taken off an implausible value, which adds to its error
    formal_error: np.ndarray | None = None  # what the method's own theory gives, if it has one

    @classmethod
    def empty(cls, size: int) -> "Fit":
        value, dx, dy = np.full((3, size), np.nan)
        return cls(value, dx, dy, np.zeros(size, np.int32), np.full(size, -1, np.int8), np.zeros(size))


def vectors_of(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """`sphere.unit_vectors` for long float64 arrays, several times faster."""
    vectors = np.empty((lon.size, 3))
    _vectors(lon, lat, vectors)
    return vectors


@compiled
def _vectors(lon: np.ndarray, lat: np.ndarray, out: np.ndarray) -> None:
    for i in range(lon.size):
        out[i, 0], out[i, 1], out[i, 2] = unit_vector(lon[i], lat[i])
