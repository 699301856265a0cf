"""How much the samples before and after a period count in its map."""

import numpy as np

from l3proc.mapping.geometry.lattice import Lattice
from l3proc.mapping.segments import Observations, renumbered

_LEAST_FADE = 0.01  # so that a far sample still fills a cell that has no other, and counts nowhere else
_REGION_SEGMENTS = 6  # across a region: two bandwidths, which is what one node sees
_SIGNIFICANT = 3.0  # standard errors


def fading(observed: Observations, period: tuple[float, float], margin_days: float) -> np.ndarray | float:
    """Each segment's factor on its weight: 1 in the period, and (1 - days outside / margin)² beyond it."""
    outside = np.maximum(np.maximum(period[0] - observed.days, observed.days - period[1]), 0)
    return np.maximum(1 - outside / max(margin_days, 1e-9), _LEAST_FADE) ** 2 if outside.any() else 1.0


def event_inflation(
    observed: Observations,
    period: tuple[float, float],
    fade: np.ndarray,
    white: np.ndarray,
    shared: np.ndarray,
) -> np.ndarray:
    """Each segment's factor on its variance, so that a real event in the period is not averaged away.

    It is (z / 3)² in a margin that differs from the period by z > 3 standard errors in its region, and
    else 1. The two are compared within cells. `white` and `shared` are each segment's noise variances.
    """
    segments, before, after = observed.segments, observed.days < period[0], observed.days > period[1]
    lattice, inflation = Lattice(_REGION_SEGMENTS * segments.size_km), np.ones(len(segments))
    region = renumbered(lattice.cells_of(segments.centres.lon, segments.centres.lat))[1][segments.cell]
    for margin in (before, after):
        precision = segments.cell_sums(margin * fade / (white + shared))
        compared = np.flatnonzero(~(before | after) & (precision[segments.cell] > 0))
        cell = segments.cell[compared]
        total = segments.cell_sums(margin * fade * segments.value / (white + shared))
        difference = segments.value[compared] - total[cell] / precision[cell]
        variances = white[compared] + 1 / precision[cell], shared[compared]
        z2 = _squared_scores(
            difference, *variances, segments.track[compared], region[compared], region.max() + 1
        )
        inflation[margin] = np.maximum(z2[region[margin]] / _SIGNIFICANT**2, 1)
    return inflation


def _squared_scores(
    value: np.ndarray,
    white: np.ndarray,
    shared: np.ndarray,
    track: np.ndarray,
    region: np.ndarray,
    regions: int,
) -> np.ndarray:
    """Each region's mean value over its standard error, squared. A track's shared error counts once there."""
    keys, first, visit = np.unique(track.astype(np.int64) * regions + region, True, True)
    precision = np.bincount(visit, 1 / white)
    mean, weight = np.bincount(visit, value / white) / precision, 1 / (1 / precision + shared[first])
    total, information = (np.bincount(keys % regions, each, regions) for each in (weight * mean, weight))
    return total**2 / np.maximum(information, 1e-300)
