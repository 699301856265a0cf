"""CF swaths and tracks, and gridded fields."""

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from made_granules import granule, track_variables, write_netcdf
from made_products import complaints

from l3proc.cli import main
from l3proc.core.errors import ReadError
from l3proc.readers.cf.times import from_units
from l3proc.readers.gridded import read_field

NOON = np.datetime64("2015-05-10T12:00:00")
SINCE_NOON = {"units": "seconds since 2015-05-10 12:00:00"}
ROW, CELL = np.indices((6, 6))


def swath_variables():
    """Square, so that only the dimensions' names tell rows from cells."""
    return {
        "lat": ("row cell", 0.25 * ROW, {"standard_name": "latitude"}),
        "lon": ("row cell", 0.25 * CELL, {"standard_name": "longitude"}),
        "wind": ("row cell", 4.0 * ROW, {"units": "m s-1"}),
    }


@pytest.mark.parametrize(
    "format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
)
def test_a_track_in_each_kind_of_netcdf(tmp_path, format):
    path = write_netcdf(tmp_path / "t.nc", track_variables(800), format)
    swath = granule(path).swath
    assert (swath.format, swath.wide, swath.quantity.units, swath.quantity.long_name) == (
        "cf",
        False,
        "m",
        "wave height",
    )
    assert (swath.lon[0], swath.value[7], swath.time[7]) == (-10, 107, NOON + np.timedelta64(420, "s"))
    assert np.bincount(swath.orbit).tolist() == [720, 80]  # a slow track is cut at midnight
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ReadError, match="truncated"):
        granule(path)


def test_a_gap_starts_a_new_pass(tmp_path):
    variables = track_variables()
    variables["time"][1][:3] += 3600
    swath = granule(write_netcdf(tmp_path / "t.nc", variables)).swath
    assert swath.orbit.tolist() == [0] * 5 + [1] * 3 and swath.value[0] == 103


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (
            np.int16([100, 200, -1]),
            {"scale_factor": np.float32(0.01), "add_offset": 5, "_FillValue": -1},
            [6, 7],
        ),
        (np.int8([-56, 1, -1]), {"_Unsigned": "true", "_FillValue": -1, "valid_max": np.int8(-6)}, [200, 1]),
        (np.int16([100, 200, 900]), {"scale_factor": 0.1, "valid_range": np.int16([0, 500])}, [10, 20]),
        (np.int16([100, 200, 900]), {"scale_factor": 0.1, "valid_range": [0.0, 50.0]}, [10, 20]),
        (np.int16([100, 200, -32768]), {"scale_factor": 0.1}, [10, 20]),
        (np.int16([1, 2, -32767]), {}, [1, 2]),
        (np.float32([1, 2, 9.96921e36]), {}, [1, 2]),
        (np.float32([1, -999, -9999]), {}, [1]),
        (np.float32([1, -999, -1]), {"_FillValue": -1}, [1]),
        (np.float32([1, 0.1, np.nan]), {"missing_value": "0.1"}, [1]),
        (np.float32([-900, -999, -4000]), {}, [-900, -999, -4000]),
        (np.float32([999, 990, 980]), {}, [999, 990, 980]),
    ],
)
def test_packing_and_fills(tmp_path, stored, attributes, expected):
    path = write_netcdf(tmp_path / "t.nc", track_variables(3) | {"height": ("obs", stored, attributes)})
    assert granule(path).swath.value.tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("count", "units"),
    [
        (23870.5, "days since 1950-01-01 00:00:00 UTC"),
        (1431259200e9, "nanoseconds since 1970-01-01"),
        (12, "Hours since 2015-5-10"),
        (360, "min since 2015-05-10 00:00:00 -6:00"),
        (0, "s since 2015-05-10T17:30:00.0+05:30"),
        (500, "ms since 2015-05-10T11:59:59.5Z"),
        (735729.5, "days since 0001-01-01 00:00:00"),  # the Julian calendar's year 1
    ],
)
def test_time_units(count, units):
    assert from_units(np.array([count]), units)[0] == NOON


@pytest.mark.parametrize(
    "clock",
    [
        {"t": ("row", 4.0 * np.arange(6), SINCE_NOON)},
        {"t": ("cell row", 4.0 * CELL, SINCE_NOON)},
        {
            "time": ("time", [60.0], SINCE_NOON),
            "sst_dtime": ("time row cell", [4.0 * ROW - 60], {"units": "second"}),
        },
        {
            "time": ("", 0.0, SINCE_NOON),
            "delta_time": ("row", 4000.0 * np.arange(6), {"units": "milliseconds"}),
        },
        {
            "time": (
                "row letter",
                np.array([list(f"{NOON + np.timedelta64(4 * row, 's')}Z") for row in range(6)], "S1"),
                {},
            )
        },
    ],
)
def test_time_by_row_by_pixel_or_as_an_offset(tmp_path, clock):
    swath = granule(write_netcdf(tmp_path / "s.nc", swath_variables() | clock)).swath
    assert swath.wide and len(swath) == 36 and (swath.direction == 1).all()
    np.testing.assert_array_equal(swath.time, NOON + swath.value.astype("m8[s]"))


def test_coordinates_come_from_the_nearest_parent_group(tmp_path):
    variables = {}
    for group, shift in (("slow", 0), ("fast", 5)):
        for name, (dimensions, values, own) in track_variables().items():
            variables[f"{group}/{'ku/' * (name == 'height')}{name}"] = (dimensions, values + shift, own)
    path = write_netcdf(tmp_path / "g.nc", variables)
    assert granule(path, variable="/fast/ku/height").swath.lat[0] == 15
    with pytest.raises(ReadError, match=r"ambiguous.*fast/ku/height, slow/ku/height"):
        granule(path, variable="height")


def test_plain_hdf5_with_names_and_units_from_the_config(tmp_path):
    with h5py.File(tmp_path / "p.h5", "w") as file:
        file.update({"geo/y": 0.25 * ROW[:5], "geo/x": 0.25 * CELL[:5], "geo/clock": np.arange(5)})
        file.update({"data/rain rate": np.array(ROW[:5], ">f4"), "data/sigma": np.full((5, 6), 0.5)})
    names = {"longitude": "x", "latitude": "y", "time": "clock", "uncertainty": "sigma", "units": "mm/h"}
    swath = granule(tmp_path / "p.h5", variable="rain rate", time_units=SINCE_NOON["units"], **names).swath
    assert (swath.quantity.name, swath.quantity.units, swath.uncertainty[0]) == ("rain_rate", "mm/h", 0.5)
    np.testing.assert_array_equal(swath.time, NOON + swath.value.astype("m8[s]"))


def test_a_ship_whose_positions_have_dimensions_of_their_own(tmp_path):
    track = track_variables()
    variables = {
        "TIME": ("TIME", *track["time"][1:]),
        "LATITUDE": ("LATITUDE", *track["lat"][1:]),
        "LONGITUDE": ("LONGITUDE", *track["lon"][1:]),
        "PSAL": ("TIME DEPTH", np.full((8, 1), 35.0), {"ancillary_variables": "E"}),
        "E": ("TIME DEPTH", np.full((8, 1), 0.5), {"standard_name": "sea_water_salinity standard_error"}),
        "TEMP": ("TIME DEPTH", np.full((8, 1), 20.0), {}),
    }
    swath = granule(write_netcdf(tmp_path / "s.nc", variables)).swath
    assert (
        swath.quantity.is_salinity and swath.uncertainty.tolist() == [0.5] * 8 and not swath.direction.any()
    )


@pytest.mark.parametrize("name", ["lat_", "..", "2m", "température"])
def test_any_name_becomes_a_safe_one(tmp_path, name):
    with h5py.File(write_netcdf(tmp_path / "t.nc", track_variables()), "a") as file:
        file.move("height", f"{name} ")
    safe = granule(tmp_path / "t.nc").swath.quantity.name
    assert safe.isidentifier() and safe.isascii() and safe != "lat"


@pytest.mark.parametrize(
    ("change", "input", "message"),
    [
        ({"period": ("obs", np.ones(8), {})}, {}, r"set input\.variable to one of height, period"),
        ({}, {"variable": "heigth"}, "no variable 'heigth'; it has height"),
        ({"time": ("obs", np.ones(8), {"units": "s"})}, {}, r"input\.time_units"),
        ({"time": ("obs", np.ones(8), SINCE_NOON | {"calendar": "360_day"})}, {}, "360_day calendar"),
        ({"height": ("obs level", np.ones((8, 3)), {})}, {}, "3 values along level"),
        ({"lat": ("obs", np.full(8, 4e6), {})}, {}, "no positions"),
    ],
)
def test_what_is_unclear_is_explained(tmp_path, change, input, message):
    with pytest.raises(ReadError, match=message):
        granule(write_netcdf(tmp_path / "t.nc", track_variables() | change), **input)


@pytest.mark.parametrize(
    ("pattern", "variable", "count", "mean"),
    [
        ("other_swaths/ascat*", "wind_speed", 38_780, 7.5299),
        ("other_swaths/SS_AMSR2*", "sea_surface_temperature", 105_536, 279.1964),
        ("other_swaths/JA1*", "ssha", 1_844, 0.00511),
        ("insitu/kitidis*", None, 3_677, 36.0336),
    ],
)
def test_real_swaths_and_tracks_make_clean_products(real_data, tmp_path, pattern, variable, count, mean):
    path = next(real_data.glob(pattern))
    swath = granule(path, {"enabled": False}, variable=variable).swath
    assert (len(swath), swath.value.mean(dtype=float)) == (count, pytest.approx(mean, abs=1e-4))
    settings = [f"input.variable={variable or 'salinity'}", "screening.enabled=false", "output.report=false"]
    command = ["run", "-i", str(path), "-o", str(tmp_path), "--month", str(swath.time[0])[:7]]
    assert CliRunner().invoke(main, command + [f"--set={setting}" for setting in settings]).exit_code == 0
    assert not complaints(next(tmp_path.glob("*.nc")), "cf:1.11")


def test_a_field_is_turned_ascending_and_read_at_the_surface(tmp_path):
    lon, lat, depth = np.arange(0.0, 361, 30), np.arange(75.0, -76, -30), np.array([-50.0, -1])
    values = (lon[:, None] % 360 + lat / 1000) + 1e4 * (depth < -1)[:, None, None]
    values[:, 2, 0] = 9.96921e36
    variables = {
        "x": ("x", lon, {"units": "degrees East"}),
        "y": ("y", lat, {"units": "degrees North"}),
        "depth": ("depth", depth, {}),
        "salt": ("time depth x y", values[None], {}),
        "temp": ("x y", values[0], {}),
    }
    path = write_netcdf(tmp_path / "f.nc", variables)
    field = read_field(path)
    assert field.grid.shape == (6, 12) and field.grid.wraps
    np.testing.assert_allclose(field.nearest(np.array([-30, 60]), np.array([-45, 75])), [329.955, np.nan])
    assert read_field(path, "temp").values[0, 0] > 9000
    with pytest.raises(ReadError, match="Level 3 map"):
        granule(path)
    with pytest.raises(ReadError, match="not a gridded file"):
        read_field(write_netcdf(tmp_path / "t.nc", track_variables()))


def test_nasas_map_starts_in_the_north_west(tmp_path):
    with h5py.File(tmp_path / "m", "w") as file:
        file["l3m_data"] = np.full((180, 360), -32767, "f4")
        file["l3m_data"][0, 1] = 33
        file["palette"] = np.zeros((3, 256), "u1")
    field = read_field(tmp_path / "m")
    assert field.nearest(np.array([-178.5]), np.array([89.5])) == 33 and np.isfinite(field.values).sum() == 1
