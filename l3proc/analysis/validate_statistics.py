"""How well matchups agree."""

from dataclasses import dataclass

import numpy as np

from l3proc.analysis.validate import ZONES, Matchups


@dataclass(frozen=True)
class Agreement:
    """Differences are product minus reference. What the matchups cannot give is None."""

    matchups: int
    bias: float
    median: float
    rms: float
    robust_std: float
    slope: float | None  # of product against reference, by total least squares
    within_1: float | None  # the share within one standard error
    within_95: float | None  # and within 1.96


def by_zone(matchups: Matchups, reference_error: float = 0.0) -> dict[str, Agreement]:
    """`all`, and each zone that has matchups."""
    parts = {"all": matchups} | {name: matchups.select(matchups.zone == k) for k, name in enumerate(ZONES)}
    return {name: agreement(part, reference_error) for name, part in parts.items() if len(part)}


def agreement(matchups: Matchups, reference_error: float = 0.0) -> Agreement:
    difference, weight = matchups.product - matchups.reference, matchups.weight
    middle = _median(difference, weight)
    error = np.hypot(matchups.error, reference_error)
    known = np.isfinite(error)

    def within(errors: float) -> float | None:
        inside = np.abs(difference[known]) <= errors * error[known]
        return float(np.average(inside, weights=weight[known])) if known.any() else None

    return Agreement(
        matchups=len(matchups),
        bias=float(np.average(difference, weights=weight)),
        median=middle,
        rms=float(np.sqrt(np.average(difference**2, weights=weight))),
        robust_std=1.4826 * _median(np.abs(difference - middle), weight),
        slope=orthogonal_slope(matchups.reference, matchups.product, weight),
        within_1=within(1),
        within_95=within(1.96),
    )


def orthogonal_slope(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float | None:
    """The slope of the line nearest to the points, which allows x and y errors of the same size."""
    if x.size < 3 or not np.ptp(x) or not np.ptp(y):
        return None
    (xx, xy), (_, yy) = np.cov(x, y, aweights=weight, bias=True)
    return float(np.tan(np.arctan2(2 * xy, xx - yy) / 2)) if xy else None


def _median(values: np.ndarray, weight: np.ndarray) -> float:
    order = np.argsort(values)
    below = np.cumsum(weight[order]) - weight[order] / 2
    return float(np.interp(weight.sum() / 2, below, values[order]))
