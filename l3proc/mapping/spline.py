"""The `spline` method: thin-plate smoothing (Wahba and Wendelberger 1980)."""

import numpy as np

from l3proc.mapping.method import Fit, Nodes, Problem, Sink
from l3proc.mapping.penalised import fit_penalised
from l3proc.mapping.settings import MappingSettings


def fit(problem: Problem, nodes: Nodes, settings: MappingSettings, sink: Sink | None = None) -> Fit:
    def thin_plate(distance2: np.ndarray) -> np.ndarray:
        return distance2 * np.log(distance2 + 1e-300) / 2

    return fit_penalised(problem, nodes, thin_plate, settings.spline.smoothing, settings.bandwidth_km, sink)
