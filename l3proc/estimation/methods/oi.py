"""The `oi` method: Gauss-Markov mapping in space and time (Wunsch, sections 3.2 and 3.6).

Its weights are C_dd⁻¹ C_dm, where C_dd is the data's covariance, noise included, and C_dm that of the data
with the map. Both come from the learned model, a patch at a time.
"""

import numpy as np

from l3proc.estimation.likelihood import without_mean
from l3proc.estimation.methods import Method, Problem
from l3proc.estimation.methods.patches import Patch, Patchwork, Solution, krige, trend_terms
from l3proc.numerics.points import Fit, Nodes
from l3proc.numerics.statistics import OUTLYING, robust_rms
from l3proc.samples.blocks import AnySink

_OUTLIER_GAIN = 4.0  # on the excess variance, since outliers come in groups; tuned on the real Argo and AMSR2


class OptimalInterpolation(Method):
    weighs_by_covariance = True

    def describe(self) -> str:
        return f"optimal interpolation (first guess: {self.settings.oi.first_guess})"

    def fit(self, problem: Problem, nodes: Nodes, sink: AnySink | None = None) -> Fit:
        """Maps anomalies about the first guess; without one, estimates a mean or trend, and its error."""
        patchwork, guess = Patchwork(problem, nodes, self.reach_km), self.first_guess
        has_trend = self.settings.oi.first_guess == "trend"

        def solve(patch: Patch) -> Solution:
            c_dd, c_dm = patch.covariances.signal + patch.noise, patch.covariances.c_dm
            if nodes.size_km is None:  # a cell's mean holds its plumes, but a single point is seldom in one
                c_dd += np.diag(_outliers_variance(c_dd, patch.values))
            if guess:
                here, there = (
                    guess.at(*patch.lon_lat(places)) for places in (patch.blocks.places[0], patch.corners)
                )
                known = np.isfinite(here)
                if known.mean() > 0.5 and np.isfinite(there).all():
                    c_dd[~known, ~known] *= 1e12  # a block without an anomaly gets no weight
                    anomaly = krige(patch, np.nan_to_num(patch.values - here), c_dd, c_dm, 0)
                    return anomaly._replace(corners=anomaly.corners + there)
            terms = trend_terms(patch.points, patchwork.spacing_km) if has_trend else 1
            return krige(patch, patch.values, c_dd, c_dm, terms)

        return patchwork.fit(solve, sink)


def _outliers_variance(covariance: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What to add to the variance of each of n values that the others predict badly.

    With P the (n, n) inverse covariance once a mean is fitted, value i misses its prediction from the rest
    by (P y)_i / P_ii, which should have the variance 1 / P_ii.
    """
    inverse, solved = without_mean(np.linalg.inv(covariance), values)
    precision = np.maximum(inverse.diagonal(), 1e-300)
    score = solved / np.sqrt(precision)
    limit = OUTLYING * max(robust_rms(score), 1)
    return _OUTLIER_GAIN * np.maximum((score / limit) ** 2 - 1, 0) / precision
