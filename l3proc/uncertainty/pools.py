"""Pools: the samples of one segment in one small square, which stand in for them where they are dense.

A kernel hardly changes across a pool, so the errors of a map follow as well from the pools' weights.
"""

import numpy as np

from l3proc.core.jit import compiled
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.core.spool import in_turn
from l3proc.mapping.geometry.points import Points
from l3proc.mapping.segments import Observations
from l3proc.uncertainty.sums import Sources, draw

# These trade time against an error of the errors, which the tests hold under 2 %.
_ACROSS = 6  # pools across a segment
_FEWEST = 4  # samples to a pool, on average, for pools to be worth making


def pools_of(observed: Observations, weight: np.ndarray | None) -> tuple[Points, Sources] | None:
    """Their centroids, for a fit that gives the samples these weights. None unless the samples are dense."""
    samples, segments = observed.samples, observed.segments
    if samples.value.size < _FEWEST * _ACROSS**2 * len(segments):
        return None
    centres, sums = segments.centres[segments.cell], np.zeros((len(segments) * _ACROSS**2, 5))
    north = _ACROSS * KM_PER_DEGREE / segments.size_km
    squares = np.column_stack([centres.lon, centres.lat, north * np.cos(np.radians(centres.lat))])
    weight, precision = (samples.value[:0] if each is None else each for each in (weight, samples.weight))
    for part in in_turn(samples.value.size):
        _sum(
            samples.lon[part], samples.lat[part], weight[part], precision[part], segments.of_sample[part],
            part.start, squares, north, sums,
        )  # fmt: skip
    filled = np.flatnonzero(sums[:, 0] > 0)
    total, lon, lat, variance, noise = np.ascontiguousarray(sums[filled].T)
    return Points(lon / total, lat / total, np.zeros(filled.size), total), Sources(
        (filled // _ACROSS**2).astype(segments.of_sample.dtype),
        (total**2 / variance).astype(precision.dtype),
        (noise / np.sqrt(variance)).astype(np.float32),
    )


@compiled
def _sum(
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
        pool = (segment * _ACROSS + min(max(int(y), 0), _ACROSS - 1)) * _ACROSS + min(
            max(int(x), 0), _ACROSS - 1
        )
        sums[pool, 0] += w
        sums[pool, 1] += w * lon[i]
        sums[pool, 2] += w * lat[i]
        std = w / np.sqrt(precision[i]) if precision.size else w
        sums[pool, 3] += std * std
        sums[pool, 4] += std * draw(first + i)
