"""The `rbf` method: multiquadrics with smoothing (Nuss and Titley 1994)."""

import numpy as np

from l3proc.mapping.method import Fit, Nodes, Problem, Sink
from l3proc.mapping.penalised import fit_penalised
from l3proc.mapping.settings import MappingSettings


def fit(problem: Problem, nodes: Nodes, settings: MappingSettings, sink: Sink | None = None) -> Fit:
    def multiquadric(distance2: np.ndarray) -> np.ndarray:
        return -np.sqrt(distance2 + (settings.rbf.shape_km / 100) ** 2)

    return fit_penalised(problem, nodes, multiquadric, settings.rbf.smoothing, settings.bandwidth_km, sink)
