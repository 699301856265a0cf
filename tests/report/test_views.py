"""Zooming, the polar projection, colours about zero, and what `plot` takes."""

import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from made_products import made_product

from l3proc.analysis import plot as plotting
from l3proc.cli import main
from l3proc.core.grid import Grid
from l3proc.core.quantity import SALINITY, Quantity
from l3proc.pipeline.task import write_files
from l3proc.report.maps import colour_bar
from l3proc.report.raster import Raster, Scale, variable_scale
from l3proc.report.view import View, Window, data_bounds, shortest_arc

GLOBE = Grid.regular(2)
LON, LAT = GLOBE.mesh()


@pytest.mark.parametrize(
    ("present", "bounds", "pole"),
    [
        ((np.abs(LON + 40) < 10) & (np.abs(LAT - 20) < 10), (-52, -28, 8, 32), 0),
        ((np.abs(LON) > 170) & (np.abs(LAT) < 10), (168, 192, -12, 12), 0),
        (np.abs(LAT) < 78, (-180, 180, -90, 90), 0),
        (LAT > 100, (-180, 180, -90, 90), 0),
        ((LAT > 66) & (np.abs(LON - 100) > 50), (-180, 180, 64, 90), 1),
        ((LAT < -50) & (LAT > -70), (-180, 180, -72, -48), -1),
    ],
)
def test_the_view_closes_in_on_the_data(present, bounds, pole):
    assert data_bounds(GLOBE, present) == pytest.approx(bounds)
    assert View.of(bounds).pole == pole


@given(st.lists(st.tuples(st.integers(-360, 360), st.integers(1, 200)), min_size=1, max_size=5))
def test_the_shortest_arc_is_that_of_a_search(ranges):
    taken = {(west + step) % 360 for west, width in ranges for step in range(width)}
    shortest = min(max((degree - start) % 360 for degree in taken) + 1 for start in taken)
    wests, widths = np.array(ranges, float).T
    west, east = shortest_arc(wests, wests + widths)
    assert east - west == shortest and all((degree - west) % 360 < shortest for degree in taken)


@pytest.mark.parametrize("bounds", [(-180, 180, 60, 90), (-180, 180, -90, -55), (150, 250, 55, 85)])
def test_the_polar_projection_is_projs(bounds):
    pyproj, view = pytest.importorskip("pyproj"), View.of(bounds)
    peer = pyproj.Proj(proj="stere", lat_0=90 * view.pole, lon_0=view.meridian, R=0.5)
    lon, lat = view.pixels(20)
    x, y = peer(lon, lat)
    np.testing.assert_allclose(view.project(lon, lat), (x, y), atol=1e-9)
    left, right, _, top = view.extent
    np.testing.assert_allclose(
        x[3], left + (right - left) * (np.arange(x.shape[1]) + 0.5) / x.shape[1], atol=1e-9
    )
    assert top > y[0, 0] > y[1, 0]


def test_a_polar_picture_has_each_value_in_its_place():
    raster = Raster(GLOBE, 100, (-180, 180, 60, 90))
    image = np.asarray(raster.classes(raster.pick((LON > 0) + 2 * (LAT > 80)), ["red"] * 4))
    # Greenwich points down, so east is to the right.
    assert (image[50, 46], image[50, 54], image[75, 46], image[75, 53]) == (2, 3, 0, 1)


def test_a_window_thins_a_fine_grid_and_leaves_open_what_the_grid_lacks():
    grid = Grid.regular(0.5, (100, -100, 0, 10))
    window = Window(grid, (-180, 180, -90, 90), 7, 50)
    assert window.pick(grid.mesh()[0]).shape == (7, 46)
    places = np.array([-179.9, -100.1, -99.9, 0, 99.9, 100.1, 179.9])
    found = window.columns.find(places)
    assert list(found < 0) == [False, False, True, True, True, False, False]
    apart = (grid.lon[window.columns.cells[found]] - places + 180) % 360 - 180
    assert np.abs(apart[found >= 0]).max() < 2


@pytest.mark.parametrize(
    ("quantity", "low", "high", "is_centred"),
    [
        (Quantity("ssha", "m", "sea surface height anomaly"), 0.02, 0.3, True),
        (Quantity("u", "m s-1", "eastward current"), -0.5, 1, True),
        (Quantity("sst", "degC", "sea surface temperature"), -2, 3, False),
        (Quantity("sst_anomaly", "degC", "departure"), -1, 3, True),
        (Quantity("wind", "m s-1", "bias-corrected wind speed"), 0, 20, False),
        (SALINITY, 30, 37, False),
    ],
)
def test_anomalies_are_centred_on_zero(quantity, low, high, is_centred):
    scale = variable_scale(quantity, "", np.linspace(low, high))
    assert (scale.low == -scale.high) == (scale.palette == "balance") == is_centred


@pytest.mark.parametrize(("values", "sides"), [([0, 1], []), ([-1, 1], ["below"]), ([2, np.nan], ["above"])])
def test_a_colour_bar_shows_where_it_clips(values, sides):
    scale = Scale("haline", 0, 1)
    bar = colour_bar(scale, scale.clips(np.array(values)), "m")
    assert [side for side in ("below", "above") if f'class="{side}"' in bar] == sides


@pytest.fixture
def plot(tmp_path, monkeypatch):
    """The command's result, and what it would have drawn."""
    monkeypatch.chdir(tmp_path)
    grid = Grid.regular(2, (160, -160, -10, 10))
    lat = grid.mesh()[1]
    write_files(
        made_product(grid, fields={"": 35 + 0.1 * lat, "_error": 0 * lat + 0.2}), tmp_path / "may", False
    )
    for name, step in (("fine", 1), ("coarse", 5)):
        atlas = Grid.regular(step, (150, -150, -20, 20))
        months = 30 + np.arange(12)[:, None, None] + 0.1 * atlas.mesh()[1]
        axes = {"month": np.arange(1, 13), "lat": atlas.lat, "lon": atlas.lon}
        xarray.DataArray(months, axes, name="salinity").to_netcdf(f"{name}.nc")
    xarray.DataArray(months, axes, name="sst", attrs={"units": "K"}).to_netcdf("sst.nc")
    drawn = {}
    monkeypatch.setattr(plotting, "draw_map", lambda _, *parts: drawn.update(zip("rvs", parts, strict=False)))
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    return lambda *arguments: (CliRunner().invoke(main, ["plot", *arguments]), drawn)


@pytest.mark.parametrize("atlas", ["fine.nc", "coarse.nc"])
def test_plot_subtracts_a_climatologys_own_month(plot, atlas):
    result, drawn = plot("may.nc", "--minus", atlas, "--max", "2", "--bounds", "170", "-170", "-5", "5")
    assert result.stdout == "may_sss_difference.png\n"
    np.testing.assert_allclose(drawn["v"], 1, atol=1e-3)
    assert drawn["s"] == Scale("balance", -2, 2) and drawn["r"].view.bounds == (170, 190, -5, 5)


def test_plot_subtracts_like_from_like_and_takes_a_step_of_any_file(plot):
    assert not plot("may.nc", "-v", "error", "--minus", "may.nc")[1]["v"].any()
    result, drawn = plot("coarse.nc", "--step", "3")
    assert result.stdout == "coarse_salinity_3.png\n" and drawn["v"].mean() == pytest.approx(32)
    assert "holds 12 maps" in plot("coarse.nc")[0].stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("may.nc --minus sst.nc", "is in psu and sst.nc in K"),
        ("may.nc --bounds 0 10 0 10", "the bounds miss the map"),
        ("may.nc --bounds 0 10 10 0", "south below north"),
        ("coarse.nc --step 13", "has no step 13: it holds 12"),
        ("coarse.nc --minus fine.nc", "none goes with month 1"),
        ("may.nc --bounds -180 180 -90 90 --projection polar", "a polar map cannot reach"),
    ],
)
def test_plot_says_what_it_cannot_draw(plot, arguments, message):
    result, _ = plot(*arguments.split())
    assert result.exit_code == 2 and message in result.stderr
