"""Local polynomial regression on the sphere (Lilly and Lagerloef 2008, eq. 14 to 20).

At each node, X holds the terms 1, x, y, xx, xy and yy of the samples in reach, W their weights times the
kernel, and g their values. The fit's value is e'(X'WX)⁻¹X'Wg, where e picks the constant. So it is a weighted
sum of the samples, whose weights, the *equivalent kernel*, are W X times the *gain* (X'WX)⁻¹e.

Two guards keep it from extrapolating: `solve_guarded` and `overshoot`.
"""

from dataclasses import dataclass

import numpy as np

from l3proc.core.sphere import KM_PER_DEGREE, RADIUS_KM
from l3proc.core.spool import is_spooled, release
from l3proc.core.threads import chunks, in_threads
from l3proc.numerics.fastmath import unit_vector
from l3proc.numerics.jit import compiled, inlined
from l3proc.numerics.kernels import PRODUCT, REACH, TERMS, Windows, horizons, moment_loop, weight_loop
from l3proc.numerics.neighbours import Index, Runs, Sorted, bands
from l3proc.numerics.points import Fit, Nodes, Points
from l3proc.numerics.weights import Sink, SummingSink, Weights, narrowed

_WEIGHTS_PER_CHUNK, _NODES_PER_CHUNK = 400_000, 10_000
# Coarser points stand in for a node's samples if both are many, and if their weights sum so nearly to 1.
_FEWEST_SAMPLES, _FEWEST_COARSE, _COARSE_MISS = 2000, 40, 0.005

MAX_INFLATION = 20.0  # of the variance, over that of order 0
MAX_OVERSHOOT = 0.25  # beyond the samples, as a share of their range
_MIN_PIVOT = 1e-7  # of the total weight: below it the samples do not determine a term


@dataclass(frozen=True)
class Kernel:
    name: str = "epanechnikov"
    stretch: float = 1.0
    rotation_degrees: float = 0.0
    land_barrier: bool = False

    @property
    def reach(self) -> float:
        """In bandwidths."""
        return REACH[self.name] * self.stretch**0.5

    @property
    def variant(self) -> tuple[bool, bool]:
        return self.stretch != 1, self.land_barrier

    def windows(self, nodes: Nodes, bandwidth_km: np.ndarray) -> Windows:
        cos, sin = np.cos(np.radians(self.rotation_degrees)), np.sin(np.radians(self.rotation_degrees))
        along, across = 1 / self.stretch, self.stretch
        ellipse = [
            along * cos**2 + across * sin**2,
            2 * (along - across) * cos * sin,
            along * sin**2 + across * cos**2,
        ]
        horizon = horizons(nodes, bandwidth_km, self.reach) if self.land_barrier else np.empty((0, 0))
        return Windows(nodes.lon, nodes.lat, bandwidth_km, np.array(ellipse), horizon)


def fit_polynomials(
    points: Points,
    nodes: Nodes,
    order: int,
    bandwidth_km: float | np.ndarray,
    kernel: Kernel = Kernel(),
    sink: Sink | None = None,
) -> tuple[Fit, np.ndarray]:
    """At each node, the polynomial p(x, y) that minimises Σ weight K(distance / bandwidth) (value - p)².

    Returns the fit, and its (node, 3) coefficients of xx, xy and yy per km², which are 0 below order 2.
    """
    bandwidths = np.broadcast_to(bandwidth_km, len(nodes)).astype(float)
    fit, curvature = Fit.empty(len(nodes)), np.zeros((len(nodes), 3))
    accumulate = moment_loop(kernel.name, order, *kernel.variant)
    typical_km = kernel.reach * float(np.median(bandwidths)) if len(nodes) else 1.0
    _ = points.stretches  # once, before the threads ask
    coarse = sink.coarsened(points) if isinstance(sink, SummingSink) and not kernel.land_barrier else None

    def fit_band(band: np.ndarray) -> None:
        here, h, size = nodes[band], bandwidths[band], len(band)
        index, hand_over = _index(points, here, kernel.reach * h.max(), typical_km, sink)
        windows = kernel.windows(here, h)
        moments, sums, count = np.empty((size, 15)), np.empty((size, 6)), np.empty(size, np.int32)
        runs = index.runs(here, kernel.reach * h)
        accumulate(index.sorted, runs, windows, moments, sums, count)
        value, reached = np.full(size, np.nan), np.full(size, -1, np.int8)
        coefficients, gain = np.zeros((2, size, 6))
        solve_guarded(moments, sums, order, value, reached, coefficients, gain)
        fit.dx[band], fit.dy[band] = np.where(reached >= 1, coefficients[:, 1:3].T / h, np.nan)
        if order:
            total, kept = np.where(count > 0, moments[:, 0], np.nan), np.ones(size)
            mean = sums[:, 0] / total
            overshoot(index.sorted, runs, here.lon, here.lat, kernel.reach * h, mean, value, kept)
            wild = np.flatnonzero(kept < 1)
            fit.limiter[band[wild]] = ((1 - kept) * (value - mean))[wild]
            gain[wild] *= kept[wild, None]
            gain[wild, 0] += (1 - kept[wild]) / total[wild]
            reached[wild] = 0
        fit.value[band], fit.count[band], fit.order[band] = value - fit.limiter[band], count, reached
        if order == 2:
            curvature[band] = coefficients[:, 3:] / h[:, None] ** 2
        if coarse:
            stand_ins = Index(coarse[0], here, kernel.reach * h.max(), typical_km)
            used = np.empty_like(count)
            accumulate(stand_ins.sorted, stand_ins.runs(here, kernel.reach * h), windows, moments, sums, used)
            total = np.sum(gain[:, : TERMS[order]] * moments[:, : TERMS[order]], axis=1)
            dense = (count >= _FEWEST_SAMPLES) & (used >= _FEWEST_COARSE) & (np.abs(total - 1) < _COARSE_MISS)
            gain[dense] /= total[dense, None]
            _hand_over_weights(stand_ins, band, windows, kernel, gain, used * dense, coarse[1])
            count[dense] = 0
        if hand_over:
            _hand_over_weights(index, band, windows, kernel, gain, count, hand_over)

    in_threads(fit_band, bands(nodes, points.value.size, typical_km))
    return fit, curvature


def _index(
    points: Points, nodes: Nodes, reach_km: float, typical_km: float, sink: Sink | None
) -> tuple[Index, Sink | None]:
    """The samples near a band, and the sink for weights on them. Spooled ones are first read in order."""
    if is_spooled(points.lon):
        release()
        margin = reach_km / KM_PER_DEGREE + 1e-6
        near = points.stretches.samples_between(nodes.lat.min() - margin, nodes.lat.max() + margin)
        points, sink = points[near], sink and narrowed(sink, near)
    return Index(points, nodes, reach_km, typical_km), sink


def _hand_over_weights(
    index: Index,
    band: np.ndarray,
    windows: Windows,
    kernel: Kernel,
    gain: np.ndarray,
    count: np.ndarray,
    sink: Sink,
) -> None:
    """For the nodes that have a count."""
    list_weights, filled = weight_loop(kernel.name, *kernel.variant), np.flatnonzero(count)
    length = np.clip(_WEIGHTS_PER_CHUNK * filled.size // (count.sum() + 1), 1, _NODES_PER_CHUNK)
    for chunk in (filled[part] for part in chunks(filled.size, length)):
        lon, lat, h = windows.lon[chunk], windows.lat[chunk], windows.bandwidth_km[chunk]
        runs = index.runs(Nodes(lon, lat), kernel.reach * h)
        room = int((runs.last[: runs.start[-1]] - runs.first[: runs.start[-1]]).sum())
        start, moments = np.zeros(len(lon) + 1, np.int64), np.empty((len(lon), 5))
        source, weight = np.empty(room, np.uint32), np.empty(room)
        some = Windows(
            lon, lat, h, windows.ellipse, windows.horizon[chunk if kernel.land_barrier else slice(0)]
        )
        list_weights(index.sorted, runs, some, gain[chunk], start, source, weight, moments)
        sink(Weights("samples", band[chunk], start, source[: start[-1]], weight[: start[-1]], moments))


@inlined
def _back_substitute(lower: np.ndarray, vector: np.ndarray, size: int, out: np.ndarray, node: int) -> None:
    for i in range(size - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, size):
            total -= lower[k, i] * out[node, k]
        out[node, i] = total / lower[i, i]


@compiled
def solve_guarded(
    moments: np.ndarray,
    sums: np.ndarray,
    wanted: int,
    value: np.ndarray,
    order: np.ndarray,
    coefficients: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Solves the normal equations, from the `moments` X'WX (node, 15) and the `sums` X'Wg (node, 6).

    With X'WX = LL', the value is the sum over terms of (L⁻¹e)(L⁻¹X'Wg), and its first 1, 3 or 6 terms are the
    fits of order 0, 1 and 2. The same factor gives each order's variance inflation factor, ΣW |L⁻¹e|²: how
    much noisier it is than order 0, because the samples lie to one side or along one track. Up to a limit an
    order counts in full, so well-posed nodes are exact. Past it, what that order adds fades as (limit /
    inflation)².

    Fills the value, the highest order that counts in full, its (node, 6) coefficients, and the (node, 6)
    gain.
    """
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
