"""The covariances of the signal and the noise at one place, and their derivatives.

The signal has two parts, *broad* and *eddy*. Each has the covariance variance M(r), with one distance r in
space and time:

    r² = (Δx / Lx)² + (Δy / Ly)² - 2 tanh(tilt) Δx Δy / (Lx Ly) + (Δt / time scale)²

M is a mixture of Matérn functions, from order 1/2 at smoothness s = 0 to order 5/2 at s = 1: see
numerics/matern.py. For a mean over an area or a time, the mean square distance of its members from
its centre is added to the squared lag. M is a mixture of Gaussians, so the result is still a covariance.

The noise is white, plus a part that one track shares, with the correlation exp(-distance / scale). Both
variances are multiples of the regional level of white noise.
"""

from typing import NamedTuple

import numpy as np

from l3proc.numerics.fastmath import decay, sqrt
from l3proc.numerics.jit import compiled, inlined
from l3proc.numerics.matern import mixture, mixture_factor, slope_factor, value_factor
from l3proc.samples.blocks import DURATION, EAST, NORTH, SPREAD, TIME, UP, Blocks

# Parameters are (..., parameter) arrays in the order of `NAMES`, in which all are free to take any value:
# the smoothness is a logit, and all others but the tilt are logarithms.
# The scale is the root of Lx Ly, and the aspect is Lx / Ly.
_OF_A_PART = ("variance", "scale", "aspect", "tilt", "time_scale", "smoothness")
_OF_NOISE = ("white_factor", "track_factor", "track_scale")
NAMES = (*(f"{part}_{name}" for part in ("broad", "eddy") for name in _OF_A_PART), *_OF_NOISE)
PARAMETERS = len(NAMES)
PARTS = BROAD, EDDY = 0, len(_OF_A_PART)  # where each part's parameters begin
VARIANCE, SCALE, ASPECT, TILT, TIME_SCALE, SMOOTHNESS = range(len(_OF_A_PART))
WHITE, TRACK, TRACK_SCALE = range(PARAMETERS - len(_OF_NOISE), PARAMETERS)


class Part(NamedTuple):
    """One part of the signal, with r² = xx Δx² + yy Δy² + xy Δx Δy + tt Δt²."""

    variance: float
    xx: float
    yy: float
    xy: float
    tt: float
    smoothness: float


def in_units(parameters: np.ndarray) -> dict[str, float]:
    """One set of parameters by name: lengths in km, times in days, and the tilt as a correlation."""
    values = np.exp(parameters)
    for part in PARTS:
        values[part + TILT] = np.tanh(parameters[part + TILT])
        values[part + SMOOTHNESS] /= 1 + values[part + SMOOTHNESS]
    return dict(zip(NAMES, values.tolist(), strict=True))


def signal_between(a: np.ndarray, b: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """(window, n, m): the signal's covariance between (window, 6, n) and (window, 6, m) places."""
    out = np.empty((len(a), a.shape[2], b.shape[2]))
    _signal_between(np.ascontiguousarray(a), np.ascontiguousarray(b), parameters, out)
    return out


def speed_of(parameters: np.ndarray, km: float) -> float:
    """In km a day: this distance, over the time in which the signal changes as much as across it."""
    days = np.geomspace(1e-3, 1e4)
    lags = np.zeros((1, 6, 1 + days.size))
    lags[0, SPREAD, 0], lags[0, TIME, 1:] = km**2, days
    across, *later = signal_between(np.zeros((1, 6, 1)), lags, parameters[None]).ravel()
    return km / float(np.interp(-across, np.negative(later), days))


def signal_and_noise(blocks: Blocks, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (window, n, n) covariances of the blocks, for (window, parameter) parameters."""
    signal, noise = np.empty((2, *blocks.shared.shape))
    _signal_and_noise(
        blocks.places, blocks.white, blocks.shared, blocks.extent_km2, parameters, signal, noise
    )
    return signal, noise


def derivatives(
    blocks: Blocks, parameters: np.ndarray, matrix: np.ndarray, vector: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With K' the derivative of the blocks' whole covariance by each parameter: tr(matrix K') and K' vector.

    `matrix` is (window, n, n) and symmetric. The results are (window, parameter) and (window, parameter, n).
    """
    traces, products = np.zeros(parameters.shape), np.empty((*parameters.shape, vector.shape[1]))
    _derivatives(
        blocks.places,
        blocks.white,
        blocks.shared,
        blocks.extent_km2,
        parameters,
        matrix,
        vector,
        traces,
        products,
    )
    return traces, products


@inlined
def part_of(parameters: np.ndarray, at: int) -> Part:
    """The part whose parameters begin `at` that place, in the form that `covariance_at` takes."""
    inverse2, aspect = np.exp(-2 * parameters[at + SCALE]), np.exp(parameters[at + ASPECT])
    return Part(
        np.exp(parameters[at + VARIANCE]),
        inverse2 / aspect,
        inverse2 * aspect,
        -2 * np.tanh(parameters[at + TILT]) * inverse2,
        np.exp(-2 * parameters[at + TIME_SCALE]),
        1 / (1 + np.exp(-parameters[at + SMOOTHNESS])),
    )


@inlined
def lag_between(a: np.ndarray, i: int, b: np.ndarray, j: int) -> tuple[float, float, float, float]:
    """Δx, Δy, what the two places' spread adds to each of their squares, and the mean of Δt²."""
    spread = ((a[UP, i] - b[UP, j]) ** 2 + a[SPREAD, i] + b[SPREAD, j]) / 2
    days2 = (a[TIME, i] - b[TIME, j]) ** 2 + a[DURATION, i] + b[DURATION, j]
    return a[EAST, i] - b[EAST, j], a[NORTH, i] - b[NORTH, j], spread, days2


@inlined
def covariance_at(lag: tuple[float, float, float, float], part: Part) -> float:
    """variance M(r), for a lag as `lag_between` gives it."""
    dx, dy, spread, days2 = lag
    r2 = part.xx * (dx * dx + spread) + part.yy * (dy * dy + spread) + part.xy * dx * dy + part.tt * days2
    r = sqrt(r2)
    return part.variance * decay(r) * value_factor(r, mixture(part.smoothness))


@inlined
def whole_vectors(count: int) -> np.uint64:
    """These loops are short, and a remainder taken singly would cost more than doing some extra."""
    return (np.uint64(count) + np.uint64(7)) & ~np.uint64(7)


@inlined
def _distance(places: np.ndarray, extent: np.ndarray, i: int, j: int) -> float:
    """The root mean square distance between the samples of two blocks."""
    dx, dy = places[EAST, i] - places[EAST, j], places[NORTH, i] - places[NORTH, j]
    return sqrt(dx * dx + dy * dy + (places[UP, i] - places[UP, j]) ** 2 + extent[i] + extent[j])


@compiled
def _signal_between(a: np.ndarray, b: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> None:
    for window in range(len(a)):
        here, there = a[window], b[window]
        broad, eddy = part_of(parameters[window], BROAD), part_of(parameters[window], EDDY)
        for i in range(here.shape[1]):
            row = out[window, i]
            for j in range(row.size):
                lag = lag_between(here, i, there, j)
                row[j] = covariance_at(lag, broad) + covariance_at(lag, eddy)


@compiled
def _signal_and_noise(
    places: np.ndarray,
    white: np.ndarray,
    shared: np.ndarray,
    extent: np.ndarray,
    parameters: np.ndarray,
    signal: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Fills the lower triangles and mirrors them. The noise between blocks i and j is

    white_factor white_i δ_ij + track_factor shared_ij exp(-distance / track_scale).
    """
    size = places.shape[2]
    for window in range(len(places)):
        here, own = places[window], parameters[window]
        broad, eddy = part_of(own, BROAD), part_of(own, EDDY)
        track, track_rate = np.exp(own[TRACK]), np.exp(-own[TRACK_SCALE])
        for i in range(size):
            row, end = signal[window, i], min(np.int64(whole_vectors(i + 1)), size)
            for j in range(end):
                lag = lag_between(here, i, here, j)
                row[j] = covariance_at(lag, broad) + covariance_at(lag, eddy)
            row, on_track = noise[window, i], shared[window, i]
            for j in range(end):
                row[j] = track * on_track[j] * decay(track_rate * _distance(here, extent[window], i, j))
            # The last term keeps the sum positive definite to rounding.
            row[i] += np.exp(own[WHITE]) * white[window, i] + 1e-10 * (broad.variance + eddy.variance)
        for i in range(size):
            for j in range(i):
                signal[window, j, i], noise[window, j, i] = signal[window, i, j], noise[window, i, j]


@compiled
def _derivatives(
    places: np.ndarray,
    white: np.ndarray,
    shared: np.ndarray,
    extent: np.ndarray,
    parameters: np.ndarray,
    matrix: np.ndarray,
    vector: np.ndarray,
    traces: np.ndarray,
    products: np.ndarray,
) -> None:
    """Works out each derivative K' a row at a time, so that no (parameter, n, n) array is ever held."""
    size = places.shape[2]
    slopes = np.empty((PARAMETERS, size))  # one row of each K'
    for window in range(len(places)):
        here, own, column = places[window], parameters[window], vector[window]
        broad, eddy = part_of(own, BROAD), part_of(own, EDDY)
        track, track_rate = np.exp(own[TRACK]), np.exp(-own[TRACK_SCALE])
        for i in range(size):
            _signal_slopes(here, i, broad, slopes[BROAD:])
            _signal_slopes(here, i, eddy, slopes[EDDY:])
            for j in range(size):  # c = v exp(-d / L), so ∂c/∂log v = c and ∂c/∂log L = c d / L
                r = track_rate * _distance(here, extent[window], i, j)
                slopes[TRACK, j] = track * shared[window, i, j] * decay(r)
                slopes[TRACK_SCALE, j] = slopes[TRACK, j] * r
            slopes[WHITE] = 0.0
            slopes[WHITE, i] = np.exp(own[WHITE]) * white[window, i]
            row = matrix[window, i]
            for p in range(PARAMETERS):
                trace = product = 0.0
                for j in range(size):
                    trace += slopes[p, j] * row[j]
                    product += slopes[p, j] * column[j]
                traces[window, p] += trace
                products[window, p, i] = product


@inlined
def _signal_slopes(places: np.ndarray, i: int, part: Part, slopes: np.ndarray) -> None:
    """Fills (parameter, n) `slopes` with the derivatives of one part's covariances with place i.

    The covariance is c = variance M(r). The scales and the tilt act through r², so for each of those
    ∂c/∂θ = variance ∂M/∂r² ∂r²/∂θ. With r² = zonal + meridional + cross + temporal, ∂r²/∂θ is:

        log scale       -2 (zonal + meridional + cross)
        log aspect      meridional - zonal
        tilt            -2 (1 - tanh²(tilt)) Δx Δy / (Lx Ly)
        log time scale  -2 temporal

    The smoothness s is held as a logit, which gives its derivative the factor s (1 - s).
    """
    s, order = part.smoothness, mixture(part.smoothness)
    xy_by_tilt = -2 * sqrt(part.xx * part.yy) * (1 - part.xy**2 / (4 * part.xx * part.yy))
    for j in range(places.shape[1]):
        dx, dy, spread, days2 = lag_between(places, i, places, j)
        zonal, meridional = part.xx * (dx * dx + spread), part.yy * (dy * dy + spread)
        in_space, in_time = zonal + meridional + part.xy * dx * dy, part.tt * days2
        r = sqrt(in_space + in_time + 1e-30)
        fall = part.variance * decay(r)
        by_r2 = fall * slope_factor(r, order)
        slopes[VARIANCE, j] = fall * value_factor(r, order)
        slopes[SCALE, j] = -2 * in_space * by_r2
        slopes[ASPECT, j] = (meridional - zonal) * by_r2
        slopes[TILT, j] = xy_by_tilt * dx * dy * by_r2
        slopes[TIME_SCALE, j] = -2 * in_time * by_r2
        slopes[SMOOTHNESS, j] = fall * mixture_factor(r, s) * s * (1 - s)
