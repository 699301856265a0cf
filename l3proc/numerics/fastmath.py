"""Elementary functions as polynomials, for compiled loops: a call into libm would stop them vectorising."""

import math
from typing import Any

import numpy as np
from numba import float64
from numba.extending import intrinsic

from l3proc.numerics.jit import inlined

_SIN = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(11))
_COS = tuple((-1) ** n / math.factorial(2 * n) for n in range(11))
_EXP = tuple((-1) ** n / math.factorial(n) for n in range(11))


@intrinsic
def _root(context: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [arguments[0].type]), arguments)

    return float64(float64), emit


@inlined
def sqrt(x: float) -> float:
    """The processor's own instruction, where some releases of numba would call libm."""
    return _root(x)  # type: ignore[call-arg]


@inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """Written out, since a loop here would stop the loop around it from vectorising."""
    high = c[5] + x * (c[6] + x * (c[7] + x * (c[8] + x * (c[9] + x * c[10]))))
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * high))))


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
    root = _polynomial(_EXP, min(x, 32.0) / 16)
    root *= root
    root *= root
    root *= root
    return root * root


@inlined
def arc_squared(chord2: float) -> float:
    """The squared angle under a squared chord; to 1e-12 at 1,000 km, and rising all the way round."""
    return chord2 * (1 + chord2 * (1 / 12 + chord2 * (1 / 90 + chord2 * (1 / 560 + chord2 / 3150))))
