"""The local fit's inner loops, compiled once for each kernel, order and shape of window.

They are free of branches and calls, so that they vectorise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from l3proc.core.land import PIXELS_PER_DEGREE, sea_pixels
from l3proc.core.sphere import KM_PER_DEGREE, RADIUS_KM
from l3proc.numerics.fastmath import arc_squared, decay, sqrt, unit_vector
from l3proc.numerics.jit import compiled, inlined, specialised
from l3proc.numerics.neighbours import Runs, Sorted
from l3proc.numerics.points import Nodes

# How far each kernel reaches, in bandwidths. The Gaussian's sigma is half a bandwidth, cut at three.
REACH = {"epanechnikov": 1.0, "gaussian": 1.5, "tricube": 1.0}
_GAUSSIAN, _TRICUBE = list(REACH).index("gaussian"), list(REACH).index("tricube")

SECTORS = 128  # of a horizon

# The terms 1, x, y, xx, xy, yy: how many each order has, and where the product of two is among the moments.
TERMS = (1, 3, 6)
_DEGREES = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
PRODUCT = np.array(
    [[(i + j + k + m) * (i + j + k + m + 1) // 2 + j + m for k, m in _DEGREES] for i, j in _DEGREES]
)

_MARCH_KM = 4.0  # under half a pixel of the shoreline


class Windows(NamedTuple):
    """Each node's window. Lengths other than `bandwidth_km` are in bandwidths."""

    lon: np.ndarray
    lat: np.ndarray
    bandwidth_km: np.ndarray
    ellipse: np.ndarray  # xx, xy and yy of the quadratic form that stretches the kernel
    horizon: np.ndarray  # (node, 2 + SECTORS): an eye's x and y, then how far it sees in each sector, squared


@inlined
def _frame(windows: Windows, node: int) -> tuple[float, ...]:
    """What `_weigh` needs of one node: its sines and cosines, scaled to bandwidths, and the ellipse."""
    cos_lon, sin_lon, _ = unit_vector(windows.lon[node], 0.0)
    cos_lat, _, sin_lat = unit_vector(0.0, windows.lat[node])
    xx, xy, yy = windows.ellipse[0], windows.ellipse[1], windows.ellipse[2]
    scale = RADIUS_KM / windows.bandwidth_km[node]
    return scale * cos_lon, scale * sin_lon, cos_lat, sin_lat, scale, xx, xy, yy


@inlined
def _weigh(
    sample_x: float, sample_y: float, sample_z: float, frame: tuple[float, ...], kernel: int, stretched: bool
) -> tuple[float, float, float]:
    """The kernel at a sample, and its place on the tangent plane."""
    scaled_cos_lon, scaled_sin_lon, cos_lat, sin_lat, scale, xx, xy, yy = frame
    outward = scaled_cos_lon * sample_x + scaled_sin_lon * sample_y
    x = scaled_cos_lon * sample_y - scaled_sin_lon * sample_x
    y = scale * cos_lat * sample_z - sin_lat * outward
    distance2 = scale * scale * arc_squared(2 - 2 * cos_lat / scale * outward - 2 * sin_lat * sample_z)
    if stretched:
        distance2 *= (xx * x * x + xy * x * y + yy * y * y + 1e-30) / (x * x + y * y + 1e-30)
    if kernel == _GAUSSIAN:
        return decay(2 * abs(distance2)) * (distance2 <= 2.25), x, y
    if kernel == _TRICUBE:
        return max(1 - distance2 * sqrt(abs(distance2)), 0.0) ** 3, x, y
    return max(1 - distance2, 0.0), x, y


@inlined
def sector_of(x: float, y: float) -> int:
    """Sectors are even steps round the diamond |x| + |y| = 1, which spares an arctangent."""
    across = x / (abs(x) + abs(y) + 1e-30)
    return min(int((1 - across if y >= 0 else 3 + across) * (SECTORS / 4)), SECTORS - 1)


@inlined
def _in_sight(horizon: np.ndarray, node: int, x: float, y: float) -> bool:
    x, y = x - horizon[node, 0], y - horizon[node, 1]
    return x * x + y * y <= horizon[node, 2 + sector_of(x, y)]


@specialised
def moment_loop(kernel_name: str, order: int, stretched: bool, barred: bool) -> Callable[..., None]:
    """Sums X'WX into `moments` (node, 15), X'Wg into `sums` (node, 6), and counts the samples.

    With w a sample's weight times the kernel, `mxy` is Σ w x y and `gxy` is Σ w value x y, and so on. Each
    sum has a variable of its own, so that all stay in registers. `PRODUCT` says where each entry of X'WX lies
    among them.
    """
    kernel = list(REACH).index(kernel_name)

    def accumulate(
        samples: Sorted,
        runs: Runs,
        windows: Windows,
        moments: np.ndarray,
        sums: np.ndarray,
        count: np.ndarray,
    ) -> None:
        xs, ys, zs, values, weights, _ = samples
        for node in range(windows.lon.size):
            frame = _frame(windows, node)
            m = mx = my = mxx = mxy = myy = mxxx = mxxy = mxyy = myyy = 0.0
            mxxxx = mxxxy = mxxyy = mxyyy = myyyy = g = gx = gy = gxx = gxy = gyy = 0.0
            used = 0
            for run in range(runs.start[node], runs.start[node + 1]):
                for i in range(runs.first[run], runs.last[run]):
                    w, x, y = _weigh(xs[i], ys[i], zs[i], frame, kernel, stretched)
                    if barred:
                        w *= _in_sight(windows.horizon, node, x, y)
                    used += w > 0
                    if weights.size:
                        w *= weights[i]
                    wg = w * values[i]
                    m, g = m + w, g + wg
                    if order >= 1:
                        wx, wy = w * x, w * y
                        mx, my, gx, gy = mx + wx, my + wy, gx + wg * x, gy + wg * y
                        mxx, mxy, myy = mxx + wx * x, mxy + wx * y, myy + wy * y
                    if order == 2:
                        xx, xy, yy = x * x, x * y, y * y
                        gxx, gxy, gyy = gxx + wg * xx, gxy + wg * xy, gyy + wg * yy
                        mxxx, mxxy = mxxx + wx * xx, mxxy + wy * xx
                        mxyy, myyy = mxyy + wx * yy, myyy + wy * yy
                        wxx, wyy = w * xx, w * yy
                        mxxxx, mxxxy, mxxyy = mxxxx + wxx * xx, mxxxy + wxx * xy, mxxyy + wxx * yy
                        mxyyy, myyyy = mxyyy + wyy * xy, myyyy + wyy * yy
            totals = (m, mx, my, mxx, mxy, myy, mxxx, mxxy, mxyy, myyy, mxxxx, mxxxy, mxxyy, mxyyy, myyyy)
            for k in range(15):
                moments[node, k] = totals[k]
            for k in range(6):
                sums[node, k] = (g, gx, gy, gxx, gxy, gyy)[k]
            count[node] = used

    return accumulate


@specialised
def weight_loop(kernel_name: str, stretched: bool, barred: bool) -> Callable[..., None]:
    """Lists the equivalent kernel: each sample's weight times the polynomial `gain` (node, 6) at it.

    It fills the `start`, `index`, `weight` and `moments` of `Weights`, and leaves out weights of 0.
    """
    kernel = list(REACH).index(kernel_name)

    def list_weights(
        samples: Sorted,
        runs: Runs,
        windows: Windows,
        gain: np.ndarray,
        start: np.ndarray,
        index: np.ndarray,
        weight: np.ndarray,
        moments: np.ndarray,
    ) -> None:
        xs, ys, zs, _, weights, source = samples
        scratch = np.empty(xs.size)
        size = np.uint64(0)
        for node in range(windows.lon.size):
            frame = _frame(windows, node)
            c, cx, cy = gain[node, 0], gain[node, 1], gain[node, 2]
            cxx, cxy, cyy = gain[node, 3], gain[node, 4], gain[node, 5]
            mx = my = mxx = mxy = myy = 0.0
            for run in range(runs.start[node], runs.start[node + 1]):
                first, last = runs.first[run], runs.last[run]
                for i in range(first, last):
                    w, x, y = _weigh(xs[i], ys[i], zs[i], frame, kernel, stretched)
                    if barred:
                        w *= _in_sight(windows.horizon, node, x, y)
                    if weights.size:
                        w *= weights[i]
                    w *= c + x * (cx + cxx * x + cxy * y) + y * (cy + cyy * y)
                    scratch[i - first] = w
                    mx, my = mx + w * x, my + w * y
                    mxx, mxy, myy = mxx + w * x * x, mxy + w * x * y, myy + w * y * y
                for i in range(first, last):
                    index[size], weight[size] = source[i], scratch[i - first]
                    size += np.uint64(scratch[i - first] != 0)
            start[node + 1] = size
            h = windows.bandwidth_km[node]
            for k in range(5):
                moments[node, k] = (mx * h, my * h, mxx * h * h, mxy * h * h, myy * h * h)[k]

    return list_weights


def horizons(nodes: Nodes, bandwidth_km: np.ndarray, reach: float) -> np.ndarray:
    """`Windows.horizon` for these nodes, so that samples do not reach across land.

    From each node, a ray in each sector marches over the sea until it meets land. A node on land looks out
    from the nearest sea.
    """
    turn = (np.arange(SECTORS) + 0.5) * 4 / SECTORS
    east = np.where(turn < 2, 1 - turn, turn - 3)
    north = np.where(turn < 2, 1, -1) * (1 - np.abs(east))
    length = np.hypot(east, north)
    horizon = np.zeros((len(nodes), 2 + SECTORS))
    _march(sea_pixels(), nodes.lon, nodes.lat, reach * bandwidth_km, east / length, north / length, horizon)
    horizon /= bandwidth_km[:, None]
    horizon[:, 2:] **= 2
    return horizon


@inlined
def _is_sea(
    sea: np.ndarray, lon: float, lat: float, cos_lat: float, tan_lat: float, x: float, y: float
) -> bool:
    # The tangent plane's inverse, to second order.
    lon += x / (KM_PER_DEGREE * cos_lat * max(1 - y * tan_lat / RADIUS_KM, 0.1))
    lat += (y - x * x * tan_lat / (2 * RADIUS_KM)) / KM_PER_DEGREE
    row = max(0, min(int((lat + 90) * PIXELS_PER_DEGREE), sea.shape[0] - 1))
    return sea[row, int(np.floor((lon + 180) * PIXELS_PER_DEGREE)) % sea.shape[1]]


@compiled
def _march(
    sea: np.ndarray,
    lon: np.ndarray,
    lat: np.ndarray,
    reach_km: np.ndarray,
    east: np.ndarray,
    north: np.ndarray,
    horizon: np.ndarray,
) -> None:
    for node in range(lon.size):
        near_pole = np.radians(max(-86.0, min(86.0, lat[node])))  # beyond, it is all sea or all land
        place = (lon[node], lat[node], np.cos(near_pole), np.tan(near_pole))
        steps = int(reach_km[node] / _MARCH_KM) + 1
        for attempt in range(steps * SECTORS):
            away = attempt // SECTORS * _MARCH_KM
            x, y = away * east[attempt % SECTORS], away * north[attempt % SECTORS]
            if _is_sea(sea, *place, x, y):
                break
        else:
            continue
        horizon[node, 0], horizon[node, 1] = x, y
        for sector in range(SECTORS):
            seen = 0.0
            while seen < reach_km[node] + away and _is_sea(
                sea, *place, x + seen * east[sector], y + seen * north[sector]
            ):
                seen += _MARCH_KM
            horizon[node, 2 + sector] = seen
