import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binned_statistic_2d

from l3proc import Grid, bin_average
from l3proc.core.grid import Field
from l3proc.estimation.bins import locate, orbit_weights


@given(seed=st.integers(0, 99), bounds=st.sampled_from([None, (170, -160, -10, 12), (0, 30, 60, 90)]))
def test_matches_scipy(seed, bounds):
    random = np.random.default_rng(seed)
    grid = Grid.regular(10 if bounds is None else 2, bounds)
    lon, lat, value = (
        random.uniform(-180, 180, 20_000),
        random.uniform(-90, 90, 20_000),
        random.random(20_000),
    )
    binned = bin_average(lon, lat, value, grid)
    turned = (lon - grid.lon_edges[0]) % 360 + grid.lon_edges[0]
    mean, count, std = (
        binned_statistic_2d(lat, turned, value, name, [grid.lat_edges, grid.lon_edges]).statistic
        for name in ("mean", "count", "std")
    )
    np.testing.assert_allclose(binned["mean"], mean)
    np.testing.assert_array_equal(binned["count"], count)
    np.testing.assert_allclose(binned["std"], std * np.sqrt(count / np.where(count > 1, count - 1, np.nan)))


def test_edges_poles_and_the_dateline_lose_no_sample():
    binned = bin_average([180, -180, 360, 0, 0], [0, 0, 0, 90, -90], np.ones(5), Grid.regular())["count"]
    assert binned.sum() == 5
    assert binned.sel(lon=-179.5, lat=0.5) == 2


def test_uneven_cells():
    assert locate(Grid([0, 1, 2, 50], [0]), np.array([0.6, 25.9, 26.1, 80]), np.zeros(4)).tolist() == [
        1,
        2,
        3,
        -1,
    ]


def test_orbit_weighting_is_nasas_rule():
    grid, zeros = Grid.regular(1, (0, 1, 0, 1)), np.zeros(5)
    weights = orbit_weights(locate(grid, zeros, zeros), np.array([0, 0, 0, 0, 1]))
    mean = bin_average(zeros, zeros, [34, 35, 35, 36, 38], grid, weights)["mean"].item()
    assert mean == pytest.approx((140 / 2 + 38 / 1) / (2 + 1))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("west", "turn"), [(-30, 0), (-30, 360), (178, 0), (178, -360)])
def test_a_decimal_position_on_an_edge_is_in_the_cell_to_its_north_east(dtype, west, turn):
    grid, (row, column) = Grid.regular(0.1, (west, west + 5, 60, 65)), np.indices((50, 50)).reshape(2, -1)
    lon = west + column / 10
    lon = np.where((lon < 0) | (lon >= 180), lon + turn, lon)
    lon, lat = (np.round(axis, 1).astype(dtype) for axis in (lon, 60 + row / 10))
    np.testing.assert_array_equal(locate(grid, lon, lat), np.arange(2500))
    np.testing.assert_array_equal(
        Field(grid, np.arange(2500).reshape(50, 50)).nearest(lon, lat), np.arange(2500)
    )


def test_labelled_arrays_are_paired_by_dimension_and_coordinate():
    grid = Grid.regular(1, (0, 3, 0, 3))
    field = xarray.DataArray(np.arange(9.0).reshape(3, 3), {"lat": grid.lat, "lon": grid.lon}, ("lat", "lon"))
    lon, lat = xarray.broadcast(field.lon, field.lat)
    for value in (field, field.T, field[::-1]):
        np.testing.assert_array_equal(bin_average(lon, lat, value, grid)["mean"], field)
