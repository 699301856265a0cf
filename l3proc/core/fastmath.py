"""Elementary functions as polynomials, for compiled loops: a call into libm would stop them vectorising."""

import math

import numpy as np

from l3proc.core.jit import inlined

_SIN = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(10))])
_COS = np.array([(-1) ** n / math.factorial(2 * n) for n in reversed(range(11))])
_EXP = np.array([(-1) ** n / math.factorial(n) for n in reversed(range(10))])


@inlined
def _polynomial(coefficients: np.ndarray, x: float) -> float:
    total = 0.0
    for n in range(coefficients.size):
        total = total * x + coefficients[n]
    return total


@inlined
def unit_vector(lon: float, lat: float) -> tuple[float, float, float]:
    """Exact to rounding, for any longitude and a latitude within 90 degrees."""
    half = (lon - 360.0 * np.floor(lon / 360.0 + 0.5)) * (np.pi / 360)
    sin_half, cos_half = half * _polynomial(_SIN, half * half), _polynomial(_COS, half * half)
    up = lat * (np.pi / 180)
    ring = _polynomial(_COS, up * up)
    return ring * (1 - 2 * sin_half**2), ring * 2 * sin_half * cos_half, up * _polynomial(_SIN, up * up)


@inlined
def decay(x: float) -> float:
    """exp(-x) for x >= 0, to 1e-13."""
    return _polynomial(_EXP, min(x, 32.0) / 32) ** 32


@inlined
def arc_squared(chord2: float) -> float:
    """The squared angle under a squared chord; to 1e-12 at 1,000 km, and rising all the way round."""
    return chord2 * (1 + chord2 * (1 / 12 + chord2 * (1 / 90 + chord2 * (1 / 560 + chord2 / 3150))))
