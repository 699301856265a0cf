"""The peer: a Gaussian average whose widths in space and time are the best in hindsight."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from l3proc.core.sphere import RADIUS_KM, unit_vectors

_NEIGHBOURS = 500  # which hold all but a trace of the weight, at the best widths of every set


def places_km(swath):
    return RADIUS_KM * unit_vectors(swath.lon.astype(float), swath.lat.astype(float))


def best_gaussian_average(kept, withheld):
    """Its miss at each withheld sample."""
    ranks = np.arange(1, min(_NEIGHBOURS, len(kept)) + 1)
    km, near = KDTree(places_km(kept)).query(places_km(withheld), ranks)
    days = (kept.time[near] - withheld.time[:, None]) / np.timedelta64(1, "D")
    km2, days2 = np.float32(km**2), np.float32(days**2)
    apart = kept.value[near] - withheld.value[:, None]

    def misses(log_widths, rows=slice(None)):
        per_km2, per_day2 = np.float32(np.exp(-2 * np.clip(log_widths, -12, 12)) / 2)
        exponent = per_km2 * km2[rows] + per_day2 * days2[rows]
        weight = np.exp(-np.minimum(exponent - exponent.min(axis=1, keepdims=True), 60))
        return np.einsum("ij,ij->i", weight, apart[rows]) / weight.sum(axis=1)

    def cost(log_widths, rows=slice(None)):
        return np.log(np.mean(misses(log_widths, rows) ** 2, dtype=float))

    trials = [np.log([x, t]) for x in np.geomspace(1, 4000, 13) for t in np.geomspace(0.01, 1000, 6)]
    start = min(trials, key=lambda trial: cost(trial, slice(None, None, len(withheld) // 1000 + 1)))
    simplex = np.add(start, [[0, 0], [0.3, 0], [0, 1]])
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 1e-3}
    return misses(minimize(cost, start, method="Nelder-Mead", options=options).x)
