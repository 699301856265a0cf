import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from l3proc import Grid, L3procError, local_fit
from l3proc.core.sphere import RADIUS_KM
from l3proc.numerics.points import Nodes, Points
from l3proc.numerics.polynomial import Kernel, fit_polynomials

PROFILES = {
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "gaussian": lambda u: np.exp(-2 * u**2) * (u <= 1.5),
    "tricube": lambda u: np.maximum(1 - u**3, 0) ** 3,
}


def plane(lon, lat, lon0, lat0):
    """Orthographic x and y, and the haversine distance, by the textbook's formulas."""
    apart, lat, lat0 = np.radians(lon - lon0), np.radians(lat), np.radians(lat0)
    x = np.cos(lat) * np.sin(apart)
    y = np.cos(lat0) * np.sin(lat) - np.sin(lat0) * np.cos(lat) * np.cos(apart)
    half = np.sin((lat - lat0) / 2) ** 2 + np.cos(lat) * np.cos(lat0) * np.sin(apart / 2) ** 2
    return RADIUS_KM * x, RADIUS_KM * y, 2 * RADIUS_KM * np.arcsin(np.sqrt(half))


def least_squares(x, y, value, weight, order):
    design = np.stack([x**0, x, y, x * x, x * y, y * y][: (1, 3, 6)[order]], axis=1)
    return np.linalg.lstsq(design * weight[:, None] ** 0.5, value * weight**0.5, rcond=None)[0]


def cloud(lon0, lat0, degrees, size=1500, seed=0):
    """Points spread evenly round a place, which may be a pole."""
    random = np.random.default_rng(seed)
    arc, bearing = np.radians(degrees) * random.random(size) ** 0.5, random.uniform(0, 2 * np.pi, size)
    start = np.radians(lat0)
    lat = np.arcsin(np.sin(start) * np.cos(arc) + np.cos(start) * np.sin(arc) * np.cos(bearing))
    east = np.arctan2(
        np.sin(bearing) * np.sin(arc),
        np.cos(start) * np.cos(arc) - np.sin(start) * np.sin(arc) * np.cos(bearing),
    )
    return lon0 + np.degrees(east), np.degrees(lat), random.normal(35, 1, size), random.uniform(0.2, 3, size)


@pytest.mark.parametrize("case", ["midlat", "dateline", "pole"])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(
    ("name", "kernel", "bandwidth"),
    [
        ("v2020_epanechnikov", "epanechnikov", 150),
        ("v2020_gaussian_sigma50_cut150", "gaussian", 100),
        ("v2015_gaussian_sigma150_cut450", "gaussian", 300),
    ],
)
def test_matches_jlab(real_data, case, order, name, kernel, bandwidth):
    data = np.load(real_data / "polysmooth" / f"{case}.npz")
    grid = Grid(lon=data["grid_lon"], lat=data["grid_lat"])
    for label, weights in (("unweighted", None), ("weighted", data["weight"])):
        fit = local_fit(data["lon"], data["lat"], data["value"], grid, order, kernel, bandwidth, weights)
        expected = data[f"{name}_order{order}_{label}_coef"]
        for term, variable in enumerate(["value", "dx", "dy"][: expected.shape[-1]]):
            np.testing.assert_allclose(fit[variable], expected[..., term], rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    ("kernel", "order"), [("epanechnikov", 0), ("epanechnikov", 1), ("gaussian", 2), ("tricube", 1)]
)
@given(lon0=st.floats(-360, 360), lat0=st.floats(-90, 90), bandwidth=st.floats(5, 1500))
def test_matches_a_plain_least_squares_solution(kernel, order, lon0, lat0, bandwidth):
    lon, lat, value, weights = cloud(lon0, lat0, 2 * bandwidth / 111)
    fit = local_fit(lon, lat, value, Grid([lon0], [lat0]), order, kernel, bandwidth, weights)
    x, y, distance = plane(lon, lat, lon0, lat0)
    profile = PROFILES[kernel](distance / bandwidth)
    expected = least_squares(x / bandwidth, y / bandwidth, value, weights * profile, order)
    assert fit["count"].item() == np.count_nonzero(profile)
    assert fit.value.item() == pytest.approx(expected[0], abs=1e-6)
    if order:
        assert [fit.dx.item(), fit.dy.item()] == pytest.approx(expected[1:3] / bandwidth, abs=1e-6)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_reproduces_polynomials_of_its_order(order):
    lon, lat, *_ = cloud(179.5, 60, 3)
    x, y, _ = plane(lon, lat, 179.5, 60)
    value = 35 + (order >= 1) * (0.01 * x - 0.02 * y) + (order == 2) * 1e-4 * (x * x - 3 * x * y + 2 * y * y)
    fit = local_fit(lon, lat, value, Grid([179.5], [60]), order)
    assert fit.value.item() == pytest.approx(35, abs=1e-9)
    assert [fit.dx.item(), fit.dy.item()] == pytest.approx(
        [0.01, -0.02] if order else [np.nan] * 2, nan_ok=True
    )


@given(turn=st.floats(-360, 360), seed=st.integers(0, 99))
def test_turning_and_shuffling_change_nothing(turn, seed):
    lon, lat, value, _ = cloud(0, 50, 6, seed=seed)
    grid = Grid.regular(1, (-12, 12, 42, 58))
    order = np.random.default_rng(seed).permutation(lon.size)
    first = local_fit(lon, lat, value, grid)
    second = local_fit(lon[order] + turn, lat[order], value[order], Grid(grid.lon + turn, grid.lat))
    for name in first:
        np.testing.assert_allclose(second[name], first[name], atol=1e-7)


def test_threads_change_no_bit(monkeypatch):
    lon, lat, value, _ = cloud(0, 0, 60, size=40_000)
    maps = []
    for threads in ("1", "7"):
        monkeypatch.setenv("L3PROC_THREADS", threads)
        maps.append(local_fit(lon, lat, value, Grid.regular(2)))
    assert maps[0].identical(maps[1])


def test_guard_stops_extrapolation_from_one_track():
    random = np.random.default_rng(1)
    lat = np.linspace(-3, 3, 60)
    lon, value = 0.9 + random.normal(0, 0.003, 60), random.normal(35, 0.3, 60)
    x, y, distance = plane(lon, lat, 0, 0)
    assert abs(least_squares(x, y, value, PROFILES["epanechnikov"](distance / 150), 1)[0] - 35) > 5
    fit = local_fit(lon, lat, value, Grid([0], [0]))
    assert fit.order.item() == 0
    assert fit.value.item() == pytest.approx(35, abs=0.3)


def test_one_sample_gives_a_value_and_none_gives_none():
    fit = local_fit([0, np.nan, 0, 0], [0, 0, np.nan, 0], [35, 1, 1, np.nan], Grid([0.5, 9], [0]), order=2)
    np.testing.assert_allclose(fit.value, [[35, np.nan]])
    assert fit["count"].values.tolist() == [[1, 0]]
    assert fit.order.values.tolist() == [[0, -1]]
    assert local_fit([], [], [], Grid.regular(10)).value.isnull().all()


def test_stretched_kernel_matches_its_formula_and_lists_its_weights():
    lon, lat, value, weights = cloud(20, -40, 4)
    x, y, distance = plane(lon, lat, 20, -40)
    along, across = (x * np.cos(a) + y * np.sin(a) for a in np.radians([30, 120]))
    profile = PROFILES["epanechnikov"](np.hypot(along / 2, across * 2) / np.hypot(x, y) * distance / 150)
    rows = []
    node = Nodes(np.array([20.0]), np.array([-40.0]))
    fit, _ = fit_polynomials(
        Points(lon, lat, value, weights), node, 1, 150, Kernel("epanechnikov", 4, 30), rows.append
    )
    assert fit.value[0] == pytest.approx(least_squares(x, y, value, weights * profile, 1)[0], abs=1e-8)
    assert rows[0].weight @ value[rows[0].index] == pytest.approx(fit.value[0], abs=1e-10)


@pytest.mark.parametrize(
    "wrong", [{"order": 3}, {"kernel": "box"}, {"bandwidth_km": 0}, {"weights": [-1]}, {"weights": [1, 1]}]
)
def test_wrong_arguments_are_named(wrong):
    with pytest.raises(L3procError, match=next(iter(wrong))):
        local_fit([0], [0], [35], Grid.regular(10), **wrong)


def test_a_fit_far_beyond_its_samples_is_held_back_and_its_weights_follow():
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.linspace(0.4, 1.3, 20), np.linspace(-1, 1, 20)))
    value, rows = 10 * lon, []
    nodes = Nodes(np.array([0.0, 0.3]), np.zeros(2))
    fit, _ = fit_polynomials(Points(lon, lat, value), nodes, 1, 150, sink=rows.append)
    # The samples run from 4 to 13, so a quarter of their range below them is 1.75.
    assert fit.value == pytest.approx([1.75, 3], abs=1e-3)
    assert fit.limiter == pytest.approx([-1.75, 0], abs=1e-3)
    assert fit.order.tolist() == [0, 1]
    for each in rows:
        made = np.add.reduceat(each.weight * value[each.index], each.start[:-1])
        assert made == pytest.approx(fit.value[each.nodes])
