"""Gridded files, with what they show and when."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from made_granules import granule, write_netcdf

import l3proc
from l3proc.cli import main
from l3proc.core.errors import ReadError
from l3proc.core.period import Period, span_of
from l3proc.core.quantity import SALINITY, quantity
from l3proc.product.qc import read_qc
from l3proc.product.reading import read_product
from l3proc.readers.gridded import read_field, read_maps

PRODUCT = Path(__file__).parents[1] / "release" / "1.0.0" / "out" / "aquarius_sss_2015-05.nc"
AXES = {"lat": ("lat", [0.5, 1.5], {}), "lon": ("lon", [10.5, 11.5, 12.5], {})}


def days(period):
    return period and (str(period.first), str(period.end.astype("M8[D]")))


def test_a_product_gives_its_month_and_units():
    (mapped,), (error,) = read_maps(PRODUCT), read_maps(PRODUCT, "sss_error")
    assert mapped.name == "sss" and mapped.quantity.is_salinity
    assert days(mapped.period) == ("2015-05-01", "2015-06-01") and mapped.time == np.datetime64(
        "2015-05-16T12"
    )
    assert error.quantity.units == "1e-3" and "error" in error.quantity.long_name
    np.testing.assert_array_equal(mapped.field.values, read_field(PRODUCT).values)


@pytest.mark.parametrize(
    ("name", "span"),
    [
        ("Q20120322012060.L3m_MO", ("2012-02-01", "2012-03-01")),
        ("Q2012034.L3m_DAY", ("2012-02-03", "2012-02-04")),
        ("sst_2015-05-04_2015-05-10.nc", ("2015-05-04", "2015-05-11")),
        ("MODIS.20151201_20151231.L3m.nc", ("2015-12-01", "2016-01-01")),
        ("sst_2015-12.nc", ("2015-12-01", "2016-01-01")),
        ("RSS_smap_SSS_L3_monthly_2016_02_FNL_v06.0.nc", ("2016-02-01", "2016-03-01")),
        ("SMAP_L3_SSS_201505_MONTHLY_V5.0.nc", ("2015-05-01", "2015-06-01")),
        ("SM_RE07_20150501T000000_20150510T235959_330.nc", ("2015-05-01", "2015-05-11")),
        ("20150516120000-L4_GHRSST.nc", ("2015-05-16", "2015-05-17")),
        ("atlas_1955-2017_12345678.nc", None),
    ],
)
def test_a_name_gives_the_span(tmp_path, name, span):
    path = write_netcdf(tmp_path / name, AXES | {"sst": ("lat lon", np.ones((2, 3)), {"units": "K"})})
    (found,) = read_maps(path)
    assert days(found.period) == span and (found.quantity.name, found.quantity.units) == ("sst", "K")


def test_each_time_or_mode_is_a_map_at_the_surface(tmp_path):
    values = np.arange(24.0).reshape(2, 2, 2, 3)
    variables = AXES | {
        "time": ("time", [1.0, 3], {"units": "days since 2020-01-01", "bounds": "edges"}),
        "edges": ("time two", [[0.0, 2], [2, 4]], {}),
        "depth": ("depth", [50.0, 0], {}),
        "sss": ("time depth lat lon", values, {}),
        "pattern": ("mode lat lon", values[0], {}),
    }
    path = write_netcdf(tmp_path / "f.nc", variables)
    maps, modes = read_maps(path), read_maps(path, "pattern")
    np.testing.assert_array_equal([each.field.values for each in maps], values[:, 1])
    assert days(maps[1].period) == ("2020-01-03", "2020-01-05")
    np.testing.assert_array_equal([each.field.values for each in modes], values[0])
    assert [(each.label, each.time) for each in modes] == [("mode 1", None), ("mode 2", None)]


def test_a_standard_mapped_image_lies_between_its_stated_edges(tmp_path):
    with h5py.File(path := tmp_path / "m", "w") as file:
        file.attrs.update(title="Level-3 Standard Mapped Image", northernmost_latitude=10)
        file.attrs.update(southernmost_latitude=8, westernmost_longitude=-3, easternmost_longitude=0)
        file["SSS"], file["SSS_ran_unc"] = np.arange(6.0).reshape(2, 3), np.ones((2, 3))
        file["palette"] = np.zeros((3, 256), "u1")
    assert read_field(path).nearest(np.array([-2.5, -0.5]), np.array([9.5, 8.5])).tolist() == [0, 5]
    with pytest.raises(ReadError, match="Level 3 map"):
        granule(path)


def test_nasas_real_maps(real_data):
    atlas = read_field(real_data / "fields" / "surface_woa18_A5B7_s01_01.nc")
    for name, span in {
        "monthly/Q20120012012031.L3m_MO_SCI_V5.0_SSS_1deg.bz2": ("2012-01-01", "2012-02-01"),
        "Q2012034.L3m_DAY_SCI_V5.0_SSS_1deg.hdf5": ("2012-02-03", "2012-02-04"),
    }.items():
        (found,) = read_maps(real_data / "aquarius" / name)
        assert found.quantity.is_salinity and days(found.period) == span
        assert np.nanmedian(np.abs(found.field.values - atlas.nearest(*found.field.grid.mesh()))) < 0.3


def test_an_analysis_gives_its_patterns(tmp_path):
    fields = {"mean": ("lat lon", np.ones((2, 3)), {}), "pattern": ("mode lat lon", np.ones((4, 2, 3)), {})}
    path = write_netcdf(tmp_path / "eof.nc", AXES | fields, l3proc_analysis="eof")
    assert [each.variable for each in read_maps(path)] == ["pattern"] * 4


def steps(path, counts, values, bounds=None, name="sss", about=None, **clock):
    clock = {"units": "days since 2020-01-01"} | clock | ({"bounds": "edges"} if bounds else {})
    maps = np.reshape(values, (-1, 1, 1)) + np.zeros((2, 3))
    variables = {"time": ("time", np.array(counts, float), clock), name: ("time lat lon", maps, about or {})}
    return write_netcdf(path, AXES | variables | ({"edges": ("time two", bounds, {})} if bounds else {}))


@pytest.mark.parametrize(
    ("counts", "how"),
    [
        ([31, 60, 91], {"bounds": [[0, 31], [31, 60], [60, 91]]}),
        ([31, 59, 90], {"bounds": [[0, 31], [31, 59], [59, 90]], "calendar": "noleap"}),
        ([30, 60, 90], {"bounds": [[0, 30], [30, 60], [60, 90]], "calendar": "360_day"}),
        ([15, 45, 75], {"calendar": "360_day"}),
        ([0, 31, 60], {"bounds": [[0, 0], [31, 31], [60, 60]]}),
        ([192.5, 193.5, 194.5], {"units": "months since 2004-01-01 00:00:00"}),
        (365 * 2019 + np.array([15, 45, 74]), {"units": "days since 0001-01-01", "calendar": "365_day"}),
    ],
)
def test_months_are_known_by_their_bounds_or_spacing_in_any_calendar(tmp_path, counts, how):
    path = steps(tmp_path / "model.nc", counts, [34, 35, 36], **how)
    assert [each.when for each in read_maps(path)] == ["2020-01", "2020-02", "2020-03"]
    with pytest.raises(ReadError, match="has 3 steps"):
        read_field(path)


@pytest.mark.parametrize("clock", [{}, {"units": "days since 0001-01-01"}, {"climatology": "edges"}])
def test_a_climatology_of_twelve_months_serves_any_period(tmp_path, clock):
    path = steps(tmp_path / "atlas.nc", 15 + 30.5 * np.arange(12), np.arange(12.0), name="data", **clock)
    week = Period.of_days("2015-05-27", "2015-06-02")
    assert read_field(path, like=SALINITY, period=week).values[0, 0] == pytest.approx(4 + 2 / 7)
    assert read_field(path).values[0, 0] == pytest.approx(5.5, abs=0.03)


def test_attributes_date_a_map_in_any_spelling(tmp_path):
    span = {"time_coverage_start": "20191101T000000Z", "time_coverage_end": "20191130T235959Z"}
    path = write_netcdf(tmp_path / "a.nc", AXES | {"sss": ("lat lon", np.ones((2, 3)), {})}, **span)
    assert read_maps(path)[0].when == "2019-11"


def test_the_quantity_wanted_is_chosen_and_converted_and_any_other_refused(tmp_path):
    kelvin = quantity("sst", "K", standard_name="sea_surface_temperature")
    about = {"units": "degC", "standard_name": "sea_surface_temperature"}
    fields = {"tos": ("lat lon", np.full((2, 3), 25.0), about), "so": ("lat lon", np.ones((2, 3)), {})}
    both = write_netcdf(tmp_path / "both.nc", AXES | fields)
    assert read_field(both, like=kelvin).values == pytest.approx(np.full((2, 3), 298.15))
    for variable, like, message in (
        ("so", kelvin, "gave so where sst is needed"),
        ("tos", SALINITY, "it is in degC"),
        ("tos", quantity("wind", "m/s"), "tos is in degC, and wind is in m/s"),
    ):
        with pytest.raises(ReadError, match=message):
            read_field(both, variable, like)


def test_maps_are_input_only_when_asked_for(tmp_path):
    values = np.array([[35, np.nan, 35.2], [35.3, 35.4, 35.5]])
    fields = {"SSS": values, "SSS_ran_unc": values - 35 + 0.1, "SSS_sys_unc": np.full((2, 3), 0.05)}
    variables = {name: ("lat lon", field, {}) for name, field in fields.items()}
    path = write_netcdf(tmp_path / "sss_2015-05.nc", AXES | {"lon": ("lon", [10, 11, 14.0], {})} | variables)
    with pytest.raises(ReadError, match=r"input\.format to grid"):
        l3proc.read(path)
    swath = l3proc.read(path, format="grid")
    assert swath.lon.tolist() == [10, 14, 10, 11, 14] and swath.lat.tolist() == [0.5, 0.5, 1.5, 1.5, 1.5]
    assert swath.uncertainty == pytest.approx(swath.value - 35 + 0.1, abs=1e-5)
    assert set(swath.duration) == {31} and set(swath.time) == {np.datetime64("2015-05-16T12", "ms")}
    assert swath.systematic == pytest.approx([0.05] * 5) and not swath.warnings
    assert l3proc.read(swath.to_xarray()).duration.tolist() == [31] * 5
    assert len(l3proc.read(path, format="grid", rules={"variable": "SSS_ran_unc", "max": 0.35})) == 2
    with pytest.raises(ReadError, match="has no date"):
        l3proc.read(path.rename(tmp_path / "atlas.nc"), format="grid")


@pytest.mark.parametrize("stated", [True, False])
def test_nine_day_maps_make_a_month_by_their_days_in_it(tmp_path, stated):
    """They have 1, 9, 9, 9 and 1 of February's days."""
    (folder := tmp_path / "in").mkdir()
    lon, lat = np.arange(-39.75, -36, 0.5), np.arange(10.25, 14, 0.5)
    values = [36.0, 35.0, 35.1, 35.2, 36.0]
    for start, value in zip(range(23, 60, 9), values, strict=True):
        noise = np.random.default_rng(start).normal(0, 0.01, (1, 8, 8))
        variables = {
            "lon": ("lon", lon, {}),
            "lat": ("lat", lat, {}),
            "time": ("time", [start + 4.0], {"units": "days since 2020-01-01"}),
            "time_bnds": ("time two", [[start, start + 9] if stated else [start + 4] * 2], {}),
            "SSS": ("time lat lon", value + noise, {}),
        }
        write_netcdf(folder / f"map{start}.nc", variables)
    assert set(l3proc.read(folder, format="grid").duration) == {9}
    keys = ("input.format=grid", "grid.bounds=-40,-36,10,14", "output.report=false")
    words = ["run", "-i", folder, "-o", tmp_path, "--month", "2020-02", *(f"--set={key}" for key in keys)]
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    (path,) = tmp_path.glob("*.nc")
    product, mean = read_product(path), np.average(values, weights=[1, 9, 9, 9, 1])
    assert product.field("bin").values.mean() == pytest.approx(mean, abs=0.003)
    assert product.field().values.mean() == pytest.approx(mean, abs=0.02)
    checks = {check["name"]: check for check in read_qc(path.with_suffix(".qc.json"))["checks"]}
    assert checks["time_coverage"]["value"] == 1
    assert ("inferred from the spacing" in product.attributes.get("l3proc_warnings", "")) != stated


def test_a_product_follows_the_spacing_that_a_later_map_shows(tmp_path):
    def coverage_after(day):
        steps(tmp_path / f"in/map{day}.nc", [day], [35.0])
        keys = ("input.format=grid", "grid.bounds=10,13,0,2", "grid.mask=none", "output.report=false")
        words = ["run", "-i", tmp_path / "in", "-o", tmp_path / "out", "--month", "2020-01", "--json"]
        result = CliRunner().invoke(main, [*map(str, words), *(f"--set={key}" for key in keys)])
        (qc,) = (each for each in json.loads(result.stdout)["months"][0]["files"] if each.endswith(".json"))
        checks = read_qc(Path(qc))["checks"]
        return next(check["value"] for check in checks if check["name"] == "time_coverage")

    (tmp_path / "in").mkdir()
    assert coverage_after(15) < 0.3
    assert coverage_after(45) == 1


def test_nasas_monthly_maps_are_samples_of_their_months(real_data):
    swath = l3proc.read(real_data / "aquarius" / "monthly", format="grid", screen=False)
    assert np.unique(swath.time.astype("M8[M]")).size == swath.orbit.max() + 1 == 13
    january = swath.within(*span_of(Period.month("2012-01")))
    with h5py.File(next(real_data.glob("aquarius/monthly/Q2012001*"))) as file:
        assert len(january) == np.count_nonzero(file["SSS"][:] > 0) and set(january.duration) == {31}
        assert np.nanmax(january.uncertainty) == file["SSS_ran_unc"][:][file["SSS"][:] > 0].max()
        assert np.nanmax(january.systematic) == file["SSS_sys_unc"][:][file["SSS"][:] > 0].max()
