"""Matérn correlations of orders 1/2, 3/2 and 5/2, and mixtures (Rasmussen and Williams 2006, section 4.2).

All have the form M(r) = exp(-r) (1 + a r + b r²), and an `Order` is the pair (a, b). The distance r is in
units of the length in the exponent. That is the e-folding length only at order 1/2; at 5/2, M(2.9) = 1/e.
"""

from typing import Any

import numpy as np

from l3proc.numerics.jit import inlined

Order = tuple[float, float]
THREE_HALVES, FIVE_HALVES = (1.0, 0.0), (1.0, 1 / 3)


def _value(r: Any, order: Order) -> Any:
    return 1 + order[0] * r + order[1] * r * r


def _slope(r: Any, order: Order) -> Any:
    a, b = order
    return ((a - 1) / r + 2 * b - a - b * r) / 2


def matern(r: np.ndarray, order: Order) -> np.ndarray:
    return np.exp(-r) * _value(r, order)


def matern_slope(r: np.ndarray, order: Order) -> np.ndarray:
    """∂M/∂r², through which every length acts."""
    return np.exp(-r) * _slope(r + 1e-300, order)


# The same without their factor exp(-r), for compiled loops, which work that out once.
value_factor, slope_factor = inlined(_value), inlined(_slope)


@inlined
def mixture(s: float) -> Order:
    """The orders 1/2, 3/2 and 5/2 in the shares (1 - s)², 2s (1 - s) and s²."""
    return s * (2 - s), s * s / 3


@inlined
def mixture_factor(r: float, s: float) -> float:
    """∂M/∂s of that mixture, without its factor exp(-r)."""
    return (2 - 2 * s) * r + 2 * s / 3 * r * r
