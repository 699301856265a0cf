"""The `oi` method: Gauss-Markov mapping in space and time (Wunsch, sections 3.2 and 3.6)."""

import numpy as np

from l3proc.mapping.dense.patches import Patch, Patchwork, Solution, krige, trend_terms
from l3proc.mapping.geometry.points import Nodes
from l3proc.mapping.method import Fit, Problem
from l3proc.mapping.settings import MappingSettings
from l3proc.mapping.weights import Sink

_OUTLYING = 3.0  # robust standard deviations
_OUTLIER_GAIN = 4.0  # on the excess variance, since outliers come in groups; tuned on the real Argo and AMSR2
_MEDIAN_OF_CHI2 = 0.455  # with one degree of freedom


def describe(settings: MappingSettings) -> str:
    return f"optimal interpolation (first guess: {settings.oi.first_guess})"


def fit(problem: Problem, nodes: Nodes, settings: MappingSettings, sink: Sink | None = None) -> Fit:
    """Maps anomalies about the first guess; without one, estimates a mean or trend, and its error."""
    patchwork, guess = Patchwork(problem, nodes, settings.mapped_within_km), problem.first_guess

    def solve(patch: Patch) -> Solution:
        among, towards = patch.covariances.signal + patch.noise, patch.covariances.towards
        if nodes.size_km is None:  # a cell's mean holds its plumes, but a single point is seldom in one
            among += np.diag(_outliers_variance(among, patch.values))
        if guess:
            here, there = (
                guess.at(*patch.lon_lat(places)) for places in (patch.blocks.places[0], patch.corners)
            )
            known = np.isfinite(here)
            if known.mean() > 0.5 and np.isfinite(there).all():
                among[~known, ~known] *= 1e12  # a block without an anomaly gets no weight
                anomaly = krige(patch, np.nan_to_num(patch.values - here), among, towards, 0)
                return anomaly._replace(corners=anomaly.corners + there)
        terms = trend_terms(patch.points, patchwork.spacing_km) if settings.oi.first_guess == "trend" else 1
        return krige(patch, patch.values, among, towards, terms)

    return patchwork.fit(solve, sink)


def _outliers_variance(covariance: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What to add to the variance of each of n values that the others predict badly.

    With P the (n, n) inverse covariance once a mean is fitted, value i misses its prediction from the rest
    by (P y)_i / P_ii, which should have the variance 1 / P_ii.
    """
    inverse = np.linalg.inv(covariance)
    of_mean = inverse.sum(axis=1)
    inverse -= np.outer(of_mean, of_mean) / of_mean.sum()
    precision = np.maximum(inverse.diagonal(), 1e-300)
    squared_score = (inverse @ (values - values.mean())) ** 2 / precision
    limit = _OUTLYING**2 * max(np.median(squared_score) / _MEDIAN_OF_CHI2, 1)
    return _OUTLIER_GAIN * np.maximum(squared_score / limit - 1, 0) / precision
