"""The `local` method: a polynomial fit about each node, by least squares, by LOESS or in the 1-norm."""

from dataclasses import replace
from typing import Any

import numpy as np

from l3proc.core.grid import Field, Grid
from l3proc.core.sphere import RADIUS_KM, east_north_km, tangent_axes, unit_vectors
from l3proc.core.threads import chunks
from l3proc.estimation.bins import average, locate
from l3proc.estimation.methods import Method, Problem
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.kernels import TERMS
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.points import Fit, Nodes, Points
from l3proc.numerics.polynomial import Kernel, fit_polynomials
from l3proc.numerics.weights import Sink, Weights, expanded
from l3proc.samples.blocks import AnySink

# Cleveland's bisquare ends at six median absolute residuals: for normal noise, five mean ones.
_BISQUARE_WIDTH = 5.0

_BATCH = 20_000  # samples, over all the nodes that are solved together
_GAP, _MOST_STEPS = 1e-7, 50
# Weights of 1 / max(|residual|, this many median ones) have a median's variance: π / 2 times a mean's.
_FLOOR = 0.28


class LocalFit(Method):
    def describe(self) -> str:
        width = f"{self.settings.width_km:g}"
        if self.settings.neighbours or self.settings.bandwidth_map:
            width = f"{self.settings.min_bandwidth_km:g} to {self.settings.max_bandwidth_km:g}"
        shape = ("constant", "linear", "quadratic")[self.settings.order]
        norm = " in the 1-norm" if self.settings.loss == "absolute" else ""
        return f"local {shape} fit{norm} ({self.settings.kernel} kernel, {width} km)"

    @property
    def order(self) -> int:
        return self.settings.order

    @property
    def reach_km(self) -> float:
        settings = self.settings
        varies = bool(settings.neighbours or settings.bandwidth_map)
        return max(settings.width_km, varies * settings.max_bandwidth_km) * self._kernel.reach

    @property
    def _kernel(self) -> Kernel:
        settings = self.settings
        return Kernel(settings.kernel, settings.stretch, settings.rotation_degrees, settings.land_barrier)

    def fit(self, problem: Problem, nodes: Nodes, sink: AnySink | None = None) -> Fit:
        settings, kernel, points = self.settings, self._kernel, problem.samples
        if settings.input == "bins":
            assert self.region is not None
            points, sink = _bin_means(points, self.region.grid, sink)
        bandwidth = _bandwidths(points, nodes, settings, kernel, self.bandwidth_km)
        if settings.robust_iterations:
            points = _discount_outliers(points, settings, kernel)
        if settings.loss == "absolute":
            return fit_absolute(points, nodes, settings.order, bandwidth, kernel, sink)
        return fit_polynomials(points, nodes, settings.order, bandwidth, kernel, sink)[0]


def _bin_means(samples: Points, grid: Grid, sink: Sink | None) -> tuple[Points, Any]:
    """At their centroids; and the sink for weights on them, which spreads those over the samples."""
    cell_of = locate(grid, samples.lon, samples.lat)
    binned = average(samples, cell_of, grid)
    of_bins = binned.members(cell_of, samples.weight)
    return binned.centroids, sink and (lambda rows: sink(expanded(rows, of_bins)))


def _bandwidths(
    points: Points, nodes: Nodes, settings: MappingSettings, kernel: Kernel, given: Field | None
) -> float | np.ndarray:
    """From a map that is `given`, or the least that holds enough neighbours, or the same everywhere."""
    limits = settings.min_bandwidth_km, settings.max_bandwidth_km
    if given:
        mapped = given.at(nodes.lon, nodes.lat)
        return np.where(np.isnan(mapped), settings.width_km, np.clip(mapped, *limits))
    if not settings.neighbours:
        return settings.width_km
    narrow, wide = (np.full(len(nodes), limit) for limit in limits)
    for _ in range(10):  # bisection, to a thousandth of the range
        middle = np.sqrt(narrow * wide)
        enough = fit_polynomials(points, nodes, 0, middle, kernel)[0].count >= settings.neighbours
        narrow, wide = np.where(enough, narrow, middle), np.where(enough, middle, wide)
    return wide


def _discount_outliers(points: Points, settings: MappingSettings, kernel: Kernel) -> Points:
    """Bisquare weights on residuals from a plane fitted in each small cell, against their local scale."""
    lattice = Lattice(max(settings.width_km / 4, 10))
    cell_of = lattice.cells_of(points.lon, points.lat)
    occupied = np.flatnonzero(np.bincount(cell_of))
    centres = lattice.centres(occupied)
    weight = np.ones_like(points.value) if points.weight is None else points.weight
    miss, robust = np.empty_like(weight), np.ones_like(weight)
    parts = chunks(miss.size, 1 << 20)
    for part in parts:
        cell_of[part] = np.searchsorted(occupied, cell_of[part])
    for _ in range(settings.robust_iterations):
        weighted = replace(points, weight=weight * robust)
        plane, _curvature = fit_polynomials(weighted, centres, 1, settings.width_km, kernel)
        for part in parts:
            cell = cell_of[part]
            x, y = east_north_km(points.lon[part], points.lat[part], centres.lon[cell], centres.lat[cell])
            fitted = plane.value[cell] + np.nan_to_num(plane.dx[cell] * x + plane.dy[cell] * y)
            miss[part] = np.abs(points.value[part] - fitted) * np.sqrt(weight[part])
        misses = Points(points.lon, points.lat, miss, robust)
        scale = fit_polynomials(misses, centres, 0, settings.width_km, kernel)[0].value + 1e-12
        for part in parts:
            ratio = np.nan_to_num(miss[part] / (_BISQUARE_WIDTH * scale[cell_of[part]]))
            robust[part] = np.maximum(1 - np.minimum(ratio, 1) ** 2, 1e-4) ** 2  # never 0: no cell is emptied
    return replace(points, weight=weight * robust)


def fit_absolute(
    points: Points,
    nodes: Nodes,
    order: int,
    bandwidth_km: float | np.ndarray,
    kernel: Kernel,
    sink: Sink | None,
) -> Fit:
    """At each node, the polynomial p that minimises Σ √weight K(distance / bandwidth) |value - p|.

    Outliers hardly move it (Wunsch, eq. 3.52).
    Its order is the highest that the guard of the least-squares fit lets count in full.
    """
    if points.weight is not None:
        points = Points(points.lon, points.lat, points.value, np.sqrt(points.weight))
    fit, _ = fit_polynomials(points, nodes, order, bandwidth_km, kernel)
    bandwidths = np.broadcast_to(bandwidth_km, len(nodes))

    def refit(windows: Weights, rows: np.ndarray, terms: int) -> None:
        """The rows are padded to one length, with samples of no weight."""
        which, count = windows.nodes[rows], np.diff(windows.start)[rows, None]
        slot = np.arange(count.max())
        entry, real = windows.start[rows, None] + np.minimum(slot, count - 1), slot < count
        index, weight = windows.index[entry], windows.weight[entry] * real
        axes = np.stack(tangent_axes(nodes.lon[which], nodes.lat[which]), axis=1)
        places = unit_vectors(points.lon[index], points.lat[index])
        x, y = np.moveaxis(axes @ places.transpose(0, 2, 1), 1, 0) * RADIUS_KM / bandwidths[which, None]
        design = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y][:terms], axis=1)
        values = points.value[index].astype(float)
        best = least_absolute(design * weight[:, None], (values - values[:, :1]) * weight)
        best[:, 0] += values[:, 0]
        fit.value[which] = best[:, 0]
        if terms > 1:
            fit.dx[which], fit.dy[which] = best[:, 1:3].T / bandwidths[which]
        else:
            fit.dx[which] = fit.dy[which] = np.nan
        if sink:
            linear = _as_weights(design, weight, values, best)
            sink(Weights("samples", which, np.append(0, np.cumsum(count)), index[real], linear[real]))

    def refit_rows(windows: Weights) -> None:
        count = np.diff(windows.start)
        for level, terms in enumerate(TERMS):
            rows = np.flatnonzero((fit.order[windows.nodes] == level) & (count > 0))
            rows = rows[np.argsort(count[rows], kind="stable")]
            for part in chunks(rows.size, 1 + _BATCH // (1 + count.max())):
                refit(windows, rows[part], terms)

    fit_polynomials(points, nodes, 0, bandwidth_km, kernel, refit_rows)
    return fit


def least_absolute(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each problem, the c with the least Σ |values - c design|. `design` is (problem, term, sample).

    The linear programme is solved by Mehrotra's interior-point method. A residual is `over - under`, and its
    dual `side` goes to 1 where it is positive and to 0 where it is negative.
    """
    best = _least_squares(design, design, values)
    residual = values - _at(design, best)
    scale = np.abs(residual).mean(axis=1, keepdims=True) + 1e-300
    over, under = np.maximum(residual / scale, 0) + 0.3, np.maximum(-residual / scale, 0) + 0.3
    side = np.full(values.shape, 0.5)
    for _ in range(_MOST_STEPS):
        rest = 1 - side
        gap = (over * rest + under * side).mean(axis=1, keepdims=True)
        if gap.max() < _GAP:
            break
        rising, falling = over / rest, under / side
        ease = 1 / (rising + falling)
        eased = design * ease[:, None]
        aim_over, aim_under = -over, -under
        for predicting in (True, False):
            change = _least_squares(design, eased, aim_under - aim_over)
            d_side = ease * (aim_under - aim_over - _at(design, change))
            d_over, d_under = aim_over + rising * d_side, aim_under - falling * d_side
            dual, primal = _step(-d_side / rest, d_side / side), _step(d_over / over, d_under / under)
            if predicting:
                moved = dual * d_side
                left = (over + primal * d_over) * (rest - moved) + (under + primal * d_under) * (side + moved)
                target = gap * (left.mean(axis=1, keepdims=True) / gap) ** 3
                aim_over = (target + d_over * d_side) / rest - over
                aim_under = (target - d_under * d_side) / side - under
        dual, primal = dual * (gap >= _GAP), primal * (gap >= _GAP)
        side, over, under = side + dual * d_side, over + primal * d_over, under + primal * d_under
        best += primal * scale * change
    return best


def _step(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The longest step, up to 1, that leaves positive all that changes at these relative rates."""
    return 0.999 / np.maximum(-np.minimum(first.min(axis=1), second.min(axis=1)), 0.999)[:, None]


def _at(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return (coefficients[:, None] @ design)[:, 0]


def _normal(design: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    return weighted @ design.transpose(0, 2, 1) * (1 + 1e-13 * np.eye(design.shape[1]))


def _least_squares(design: np.ndarray, weighted: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.linalg.solve(_normal(design, weighted), weighted @ values[..., None])[..., 0]


def _as_weights(design: np.ndarray, weight: np.ndarray, values: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Weights that give the fit's value, reproduce its polynomials, and carry noise as the 1-norm does.

    The fit passes through a few samples, but all the others chose those, so it is far less noisy than they.
    """
    residual = values - _at(design, best)
    residual[np.abs(residual) < 1e-12 * np.abs(values).max(axis=1, keepdims=True)] = 0  # rounding
    size, count = np.abs(residual), np.count_nonzero(weight, axis=1)
    median = np.sort(np.where(weight > 0, size, np.inf), axis=1)[np.arange(count.size), count // 2, None]
    floor = _FLOOR * median + 1e-4 * size.max(axis=1, keepdims=True) + 1e-100
    weight = weight * floor / np.maximum(size, floor)
    weighted = design * weight[:, None]
    linear = _at(weighted, np.linalg.inv(_normal(design, weighted))[:, 0])
    # The least change, of those that no polynomial feels, that makes the residuals' sum zero.
    left = residual - _at(design, _least_squares(design, weighted, residual))
    missed, power = (np.sum(terms, axis=1, keepdims=True) for terms in (linear * residual, weight * left**2))
    return linear - weight * left * missed / (power + 1e-6 * floor**2)
