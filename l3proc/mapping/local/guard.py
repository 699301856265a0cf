"""Solve the local fit's normal equations, guarded against extrapolation.

With X'WX = LL', the value is the sum over terms of (L⁻¹e)(L⁻¹X'Wg), and its first 1, 3 or 6 terms are the
fits of order 0, 1 and 2. The same factor gives each order's *inflation*: how much noisier it is than order 0,
because the samples lie to one side or along one track. Up to a limit an order counts in full, so well-posed
nodes are exact. Past it, what that order adds fades as (limit / inflation)².

A value may also run well beyond all the samples in its reach. What the higher orders add then fades too.
"""

import numpy as np

from l3proc.core.fastmath import unit_vector
from l3proc.core.jit import compiled, inlined
from l3proc.core.sphere import RADIUS_KM
from l3proc.mapping.geometry.neighbours import Runs, Sorted
from l3proc.mapping.local.kernels import PRODUCT, TERMS

MAX_INFLATION = 20.0
MAX_OVERSHOOT = 0.25  # beyond the samples, as a share of their range
_MIN_PIVOT = 1e-7  # of the total weight: below it the samples do not determine a term


@inlined
def _back_substitute(lower: np.ndarray, vector: np.ndarray, size: int, out: np.ndarray, node: int) -> None:
    for i in range(size - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, size):
            total -= lower[k, i] * out[node, k]
        out[node, i] = total / lower[i, i]


@compiled
def solve(
    moments: np.ndarray,
    sums: np.ndarray,
    wanted: int,
    value: np.ndarray,
    order: np.ndarray,
    coefficients: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Fills the value, the highest order that counts in full, its coefficients, and the gain (kernels.py)."""
    lower, unit, data = np.zeros((6, 6)), np.zeros(6), np.zeros(6)
    for node in range(value.size):
        total = moments[node, 0]
        if not total > 0:
            continue
        determined = 0
        for i in range(TERMS[wanted]):
            pivot = 0.0
            for j in range(i + 1):
                pivot = moments[node, PRODUCT[i, j]]
                for k in range(j):
                    pivot -= lower[i, k] * lower[j, k]
                lower[i, j] = pivot / lower[j, j]
            if pivot < _MIN_PIVOT * total:
                break
            lower[i, i] = np.sqrt(pivot)
            unit[i], data[i] = 1.0 if i == 0 else 0.0, sums[node, i]
            for k in range(i):
                unit[i] -= lower[i, k] * unit[k]
                data[i] -= lower[i, k] * data[k]
            unit[i], data[i] = unit[i] / lower[i, i], data[i] / lower[i, i]
            determined += 1

        inflation, used, value[node] = 0.0, 0, 0.0
        for level in range(wanted + 1):
            if TERMS[level] > determined:
                break
            for i in range(used, TERMS[level]):
                inflation += total * unit[i] ** 2
            if inflation <= MAX_INFLATION:
                order[node] = level
            for i in range(used, TERMS[level]):
                unit[i] *= min(1.0, MAX_INFLATION / inflation) ** 2
                value[node] += unit[i] * data[i]
            used = TERMS[level]
        _back_substitute(lower, unit, int(used), gain, node)  # `int` spares a variant for 0
        _back_substitute(lower, data, TERMS[order[node]], coefficients, node)


@compiled
def overshoot(
    samples: Sorted,
    runs: Runs,
    lon: np.ndarray,
    lat: np.ndarray,
    reach_km: np.ndarray,
    mean: np.ndarray,
    value: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Fills `kept`, the share of `value - mean` to keep: 1 unless it lies too far beyond the samples."""
    for node in range(lon.size):
        x, y, z = unit_vector(lon[node], lat[node])
        nearest, low, high = np.cos(reach_km[node] / RADIUS_KM), np.inf, -np.inf
        for run in range(runs.start[node], runs.start[node + 1]):
            for i in range(runs.first[run], runs.last[run]):
                if x * samples.x[i] + y * samples.y[i] + z * samples.z[i] >= nearest:
                    low, high = min(low, samples.value[i]), max(high, samples.value[i])
                    if low <= value[node] <= high:
                        break
            if low <= value[node] <= high:
                break
        margin = MAX_OVERSHOOT * (high - low) + 1e-7 * abs(mean[node])
        limit = min(max(value[node], low - margin), high + margin)
        if low <= high and limit != value[node]:
            kept[node] = (limit - mean[node]) / (value[node] - mean[node])
