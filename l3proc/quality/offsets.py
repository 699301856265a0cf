"""Offsets between beams and between pass directions, as a product records them."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Offsets:
    """What was subtracted from each group of samples, linear in latitude between the knots."""

    beam: np.ndarray  # (group,)
    direction: np.ndarray  # (group,)
    lat: np.ndarray  # (knot,)
    value: np.ndarray  # (group, knot)
    crossovers: int
