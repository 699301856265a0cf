"""The `spline` and `rbf` methods: radial functions with a roughness penalty.

Each patch solves for Σ c φ(distance) plus a linear trend, as kriging does with φ for its covariance and the
penalty times the noise on its diagonal. The penalty is chosen by generalised cross-validation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from l3proc.estimation.methods import Method, Problem
from l3proc.estimation.methods.patches import Patch, Patchwork, Solution, krige, trend, trend_terms
from l3proc.numerics.points import Fit, Nodes
from l3proc.samples.blocks import AnySink

Radial = Callable[[np.ndarray], np.ndarray]  # of the squared distance, in hundreds of km

PENALTIES = np.geomspace(1e-7, 1e4, 111)
_MIDDLE_BLOCKS = 80


class Spline(Method):
    """Thin-plate smoothing, φ = d² log d (Wahba and Wendelberger 1980)."""

    def describe(self) -> str:
        return "thin-plate smoothing spline"

    def fit(self, problem: Problem, nodes: Nodes, sink: AnySink | None = None) -> Fit:
        def thin_plate(distance2: np.ndarray) -> np.ndarray:
            return distance2 * np.log(distance2 + 1e-300) / 2

        return fit_penalised(problem, nodes, thin_plate, self.settings.spline.smoothing, self.reach_km, sink)


class Multiquadric(Method):
    """φ = -√(d² + shape²) (Nuss and Titley 1994)."""

    def describe(self) -> str:
        return "multiquadric radial basis functions"

    def fit(self, problem: Problem, nodes: Nodes, sink: AnySink | None = None) -> Fit:
        def multiquadric(distance2: np.ndarray) -> np.ndarray:
            return -np.sqrt(distance2 + (self.settings.rbf.shape_km / 100) ** 2)

        return fit_penalised(problem, nodes, multiquadric, self.settings.rbf.smoothing, self.reach_km, sink)


def fit_penalised(
    problem: Problem,
    nodes: Nodes,
    radial: Radial,
    penalty: float | None,
    reach_km: float,
    sink: AnySink | None,
) -> Fit:
    """With the `penalty` given, or else one for the whole map that each patch may depart from.

    A patch takes the penalty with the least GCV score plus log²(penalty / the whole map's).
    """
    patchwork, precision = Patchwork(problem, nodes, reach_km), problem.cells.weight
    assert precision is not None
    typical = float(np.median(precision))  # penalties count in a typical super-observation's variance

    def score(patch: Patch) -> np.ndarray:
        """Of the patch's middle alone, which is what its nodes see. Flat where there is too little."""
        inner = np.argsort(np.hypot(*patch.points.T))[:_MIDDLE_BLOCKS]
        points, noise = patch.points[inner], typical * patch.noise[np.ix_(inner, inner)]
        if trend_terms(points, patchwork.spacing_km) < 3:
            return np.zeros(PENALTIES.size)
        return log_gcv(radial(_apart2(points, points.T)), noise, trend(points.T), patch.values[inner])

    usual = 1.0
    if penalty is None and (scores := [score(patch) for patch in patchwork.sample(100)]):
        usual = PENALTIES[np.argmin(np.sum(scores, axis=0) + 1e-6 * np.log(PENALTIES) ** 2)]

    def solve(patch: Patch) -> Solution:
        # A small patch's score is noisy, so it is drawn towards the whole map's choice.
        chosen = penalty or PENALTIES[np.argmin(score(patch) + np.log(PENALTIES / usual) ** 2)]
        terms = trend_terms(patch.points, patchwork.spacing_km)
        shape = radial if terms == 3 else _cone
        c_dd = shape(_apart2(patch.points, patch.points.T)) + chosen * typical * patch.noise
        return krige(patch, patch.values, c_dd, shape(_apart2(patch.points, patch.corners)), terms)

    return replace(patchwork.fit(solve, sink), formal_error=None)


def _apart2(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The squared distances, in hundreds of km, from (n, 2) points to (2 or more, ...) others."""
    east, north = (np.subtract.outer(points[:, axis], others[axis]) / 100 for axis in (0, 1))
    return east**2 + north**2


def log_gcv(matrix: np.ndarray, noise: np.ndarray, design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """n log(|(I - A)y|² / tr(I - A)²) for each penalty's smoother A (Wahba and Wendelberger 1980).

    `matrix` and `noise` are (n, n), and `design` is (term, n). The norm is the noise's, since the plain one
    would fit shared errors.
    """
    contrasts = linalg.null_space(design)
    strengths, modes = linalg.eigh(contrasts.T @ matrix @ contrasts, contrasts.T @ noise @ contrasts)
    left = 1 / (np.maximum(strengths, 0) / PENALTIES[:, None] + 1)  # of each mode, in the residual
    residual = left**2 @ (values @ contrasts @ modes) ** 2 + 1e-300
    return values.size * np.log(residual / left.sum(axis=1) ** 2)


def _cone(distance2: np.ndarray) -> np.ndarray:
    """For data along one line: a spline without its linear trend may be singular, and this never is."""
    return -np.sqrt(distance2)
