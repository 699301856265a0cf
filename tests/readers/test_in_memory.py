"""Datasets and DataFrames are read as their files are, and results say what they are."""

import numpy as np
import pandas
import pytest
import xarray
from made_granules import scene_variables, write_aquarius, write_netcdf, write_rss, write_smos

import l3proc
from l3proc.core.errors import ReadError, UsageError
from l3proc.samples.swath import COLUMNS

GRID = l3proc.Grid.regular(1, (0, 2, 0, 2))


def assert_same(swath, other, columns=COLUMNS):
    assert len(swath)
    for name in columns:
        np.testing.assert_array_equal(getattr(swath, name), getattr(other, name), name)
    if columns is COLUMNS:
        for name in ("quantity", "format", "wide", "rejected", "valid_range", "simulated", "warnings"):
            assert getattr(swath, name) == getattr(other, name), name


@pytest.fixture
def packed(tmp_path):
    """Counts 0 to 29, of which 3 is the fill and those over 25 are not valid."""
    about = {
        "scale_factor": np.float32(0.01),
        "add_offset": np.float32(273.15),
        "_FillValue": 3,
        "units": "K",
    }
    counts = np.arange(30, dtype="i2").reshape(6, 5)
    variables = scene_variables() | {"sst": ("row cell", counts, about | {"valid_range": np.int16([0, 25])})}
    return write_netcdf(tmp_path / "scene.nc", variables | {"level": ("row cell", counts % 5, {})})


@pytest.mark.parametrize(
    "options", [{}, {"decode_cf": False}, {"decode_times": False}, {"mask_and_scale": False}]
)
def test_a_dataset_is_read_as_its_file(packed, options):
    keys = {
        "variable": "sst",
        "rules": {"variable": "level", "min": 1},
        "uncertainty": "gas",
        "spike_floor": 1,
    }
    with xarray.open_dataset(packed, **options) as dataset:
        swath = l3proc.read(dataset, **keys)
    assert_same(swath, l3proc.read(packed, **keys))
    assert len(swath) == 19 and swath.rejected == {"rule on level": 6}


def test_a_users_changes_are_kept(packed):
    dataset = xarray.load_dataset(packed)
    assert len(l3proc.read(dataset.where(dataset.level > 0), variable="sst")) == 23
    dataset.sst.values[0, :2] = 273.1549, np.nan
    assert l3proc.read(dataset, variable="sst").value[:2] == pytest.approx([273.1549, 273.17], abs=1e-4)


@pytest.mark.parametrize("write", [write_smos, write_rss])
def test_a_missions_dataset_is_recognised(tmp_path, write):
    path = write(tmp_path / "orbit.nc")
    assert_same(l3proc.read(xarray.load_dataset(path)), l3proc.read(path))


def test_groups_come_from_a_tree(tmp_path):
    path = write_aquarius(tmp_path / "orbit.h5")
    with xarray.open_datatree(path, engine="netcdf4") as tree:
        assert_same(l3proc.read(tree), l3proc.read(path))


def test_a_frame_is_read_as_its_table(tmp_path):
    time = pandas.date_range("2020-03-01 01:00", periods=5, freq="h", tz="Europe/Paris")
    columns = {"Lon": 350.0, "Lat": range(5), "swh (m)": [1, -999, 2, 3, 4], "qc": [1, 1, 4, None, 1]}
    frame = pandas.DataFrame(columns, time).convert_dtypes()
    frame.to_csv(tmp_path / "t.csv", index_label="time")
    swath = l3proc.read(frame)
    assert_same(swath, l3proc.read(tmp_path / "t.csv"))
    assert_same(swath, l3proc.read(pandas.read_csv(tmp_path / "t.csv", dtype=str)))
    assert swath.value.tolist() == [1, 4] and swath.time[0] == np.datetime64("2020-03-01T00")
    assert len(l3proc.read([frame[:2], frame[2:]], flags=False)) == 4
    assert l3proc.read(frame.assign(**{"swh (m)": 1.125}), decimal="comma").value[0] == 1.125


def test_what_cannot_be_read_is_named():
    frame = pandas.DataFrame({"time": "2020-01-01", "lon": [1, 2], "lat": 0, "sss": ["35", "salty"]})
    with pytest.raises(ReadError, match="DataFrame: row 1, column 'sss': 'salty' is not a number"):
        l3proc.read(frame)
    with pytest.raises(ReadError, match="has no latitude"):
        l3proc.read(frame.drop(columns="lat"))
    with pytest.raises(UsageError, match="no keyword 'spike'"):
        l3proc.read(frame, spike=False)
    with pytest.raises(UsageError, match="valid_range is the lowest"):
        l3proc.read(frame, valid_range=(2, 1))
    with pytest.raises(UsageError, match="not float"):
        l3proc.read([1.5])


def test_a_swath_comes_back_from_xarray(tmp_path):
    made = l3proc.Swath([10, 11], [50, 50], ["2020-03-01", "2020-03-02"], [1.5, 2.5], name="swh", units="m")
    for swath in (made, l3proc.read(write_aquarius(tmp_path / "orbit"), beams=[1, 3])):
        dataset = swath.to_xarray()
        assert dataset.value.dims == ("sample",) and dataset.value.units == swath.quantity.units
        dataset.to_netcdf(tmp_path / "saved.nc")
        assert_same(l3proc.read(dataset), swath)
        assert_same(l3proc.read(tmp_path / "saved.nc"), swath)
    assert_same(l3proc.read(dataset.where(dataset.beam == 3)), swath.select(swath.beam == 3))


def test_results_carry_names_and_units():
    speed = xarray.DataArray([1.0, 2], name="wind", attrs={"units": "m s-1", "long_name": "wind speed"})
    binned = l3proc.bin_average([0.5, 1.5], [0.5, 0.5], speed, GRID)
    assert binned["mean"].attrs == speed.attrs and binned["count"].units == "1"
    fit = l3proc.local_fit([0.5, 1.5], [0.5, 0.5], speed, GRID)
    assert fit.dx.attrs == {"long_name": "eastward gradient of wind speed", "units": "(m s-1) km-1"}
    assert l3proc.bin_average([0.5], [0.5], [1], GRID)["mean"].attrs == {}
    assert l3proc.Swath([0, 1], [0, 1], None, speed).quantity.units == "m s-1"


def test_a_real_ghrsst_file_from_its_path_a_dataset_and_a_frame(real_data):
    (path,) = (real_data / "other_swaths").glob("*AMSR2*")
    keys = {"variable": "sea_surface_temperature", "rules": {"variable": "quality_level", "min": 4}}
    swath, dataset = l3proc.read(path, **keys), xarray.load_dataset(path, decode_timedelta=True)
    assert_same(l3proc.read(dataset, **keys), swath)
    tabled = l3proc.read(dataset[[keys["variable"], "quality_level", "sst_dtime"]].to_dataframe(), **keys)
    assert_same(tabled, swath, ("lon", "lat", "time", "orbit", "direction"))
    np.testing.assert_allclose(tabled.value, swath.value, atol=1e-4)
