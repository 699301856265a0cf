"""Packing, times and layouts as producers outside CF write them."""

import re
import sys

import h5py
import netCDF4
import numpy as np
import pytest
from cf_units import Unit
from made_granules import granule, scene_variables, track_variables, write_netcdf

import l3proc
from l3proc.core.errors import L3procError, ReadError
from l3proc.readers.cf.times import from_units

NOON = np.datetime64("2015-05-10T12:00:00")


def heights(tmp_path, stored, attributes, screening=None, **of_the_file):
    variables = track_variables(len(stored)) | {"height": ("obs", stored, attributes)}
    return granule(write_netcdf(tmp_path / "t.nc", variables, **of_the_file), screening).swath


@pytest.mark.parametrize(
    ("attributes", "of_the_file", "expected"),
    [
        ({"ScaleFactor": 0.5, "Offset": 3.0, "MissingValue": 7}, {}, [53, 103]),
        ({"Slope": 0.5, "Intercept": 3.0, "bad_value_scaled": 7}, {}, [53, 103]),
        ({"scale": 0.5, "offset": 3.0, "FillValue": 7}, {}, [53, 103]),
        ({"SCALE FACTOR": 0.5, "CodeMissingValue": "7"}, {}, [50, 100]),
        ({"scale_factor": 0.01, "add_offset": -15000.0, "calibrated_nt": 22}, {}, [151, 152, 150.07]),
        ({"scale_factor": 0.01, "add_offset": -15000.0}, {"HDFEOSVersion": "V2.19"}, [151, 152, 150.07]),
        ({"scale_factor": 0.002, "add_offset": 0.49, "calibrated_nt": 21}, {}, [0.69, 0.89, 0.504]),
        ({"scale_factor": 0.01, "add_offset": 300.0}, {}, [301, 302, 300.07]),
    ],
)
def test_packing(tmp_path, attributes, of_the_file, expected):
    swath = heights(tmp_path, np.int16([100, 200, 7]), attributes, **of_the_file)
    assert swath.value.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("attributes", [{"Slope": 0.5, "Scaling": "logarithmic"}, {"scale_factor": 0.0}])
def test_packing_that_cannot_be_undone_is_refused(tmp_path, attributes):
    with pytest.raises(ReadError, match="cannot be unpacked"):
        heights(tmp_path, np.int16([1, 2]), attributes)


@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        (np.arange(20, dtype="i2"), {"scale_factor": 0.1}),
        (np.arange(20, dtype="i2"), {"scale_factor": float(np.float32(0.1))}),
        (np.arange(20, dtype="i2") * 10 - 27315, {"scale_factor": np.float32(0.01), "add_offset": 273.15}),
        (np.float32(np.arange(20) / 10), {}),
    ],
)
def test_a_limit_on_a_packed_or_decimal_value_includes_it(tmp_path, stored, attributes):
    limits = {"min": 0.3, "max": 0.7}, {"values": [0.3, 0.4, 0.5, 0.6, 0.7]}
    for screening in (
        *({"rules": {"variable": "height", **rule}} for rule in limits),
        {"valid_range": [0.3, 0.7]},
    ):
        assert len(heights(tmp_path, stored, attributes, screening)) == 5
    assert len(heights(tmp_path, stored, attributes | {"valid_range": np.float32([0.3, 0.7])})) == 5


@pytest.mark.parametrize(
    ("attributes", "screening", "expected"),
    [
        (
            {"scale_factor": 0.01, "add_offset": 273.15, "valid_range": np.int16([-200, 5000])},
            {},
            (271.15, 323.15),
        ),
        ({"valid_min": 0, "valid_max": 0}, {}, (-np.inf, np.inf)),
        ({"valid_max": 50}, {"valid_range": [-5, 60]}, (-5, 50)),
        ({"standard_name": "wind_speed", "valid_range": [-9, 50]}, {}, (0, 50)),
        ({"standard_name": "sea_surface_salinity", "valid_max": 40}, {}, (1, 40)),
        ({"standard_name": "sea_surface_salinity"}, {"enabled": False}, (0, np.inf)),
    ],
)
def test_the_valid_range_is_the_files_narrowed_by_the_screening(tmp_path, attributes, screening, expected):
    assert heights(tmp_path, np.int16([30, 31]), attributes, screening).valid_range == expected


def test_a_simulated_granule_says_so(tmp_path):
    assert heights(tmp_path, [1.0], {}, comment="Simulated by l3proc. These are not measurements.").simulated
    assert not heights(tmp_path, [1.0], {}, comment="Measured, and not simulated by l3proc.").simulated


def test_huge_values_keep_their_errors(tmp_path):
    variables = track_variables(2) | {"height": ("obs", [8e21, 9e21], {}), "sigma": ("obs", [4e20, 5e20], {})}
    swath = granule(write_netcdf(tmp_path / "t.nc", variables), variable="height", uncertainty="sigma").swath
    np.testing.assert_allclose([swath.value, swath.uncertainty], [[8e21, 9e21], [4e20, 5e20]], 1e-6)


@pytest.mark.parametrize("kind", ["u8", "i8"])
@pytest.mark.parametrize(("rule", "kept"), [({"bits_clear": 0}, [0, 2]), ({"bits_set": [0, 63]}, [1])])
def test_every_bit_of_a_long_flag_word_counts(tmp_path, kind, rule, kept):
    words = np.array([1 << 55, 1 << 63 | 1, 1 << 63, 1 << 55 | 1, 6], "u8").view(kind)
    variables = track_variables(5) | {"state": ("obs", words, {"_FillValue": words[4]})}
    path = write_netcdf(tmp_path / "t.nc", variables)
    assert (
        granule(path, {"rules": {"variable": "state", **rule}}, variable="height").swath.value - 100
    ).tolist() == kept


@pytest.mark.parametrize(
    "units",
    [f"s since {epoch}" for epoch in ("19900101", "19900203T063015Z", "199002", "1990", "epoch", "+1990-2-3")]
    + [
        f"s since 1990-02-03{clock}"
        for clock in (" 0630", "T06", " 6:30:15.5", " 0:0 +530", " 0:0 -3:30", " 0:0 5")
    ]
    + ["s @ 1990-02-03", "hr ref 1990-02-03", "0.001 s since 1990-02-03", "ks after 1990-02-03"],
)
def test_epochs_are_read_as_udunits_reads_them(units):
    as_since = re.sub("@|ref|after", "since", units)  # all one to UDUNITS, but not to its Python wrapper
    expected = Unit(as_since).convert(1000.0, Unit("ms since 1970-01-01"))
    assert from_units(np.array([1000.0]), units).view("i8")[0] == round(expected)


@pytest.mark.parametrize(
    "units", ["months since 1990-01-01", "m since 1990-01-01", "s since launch", "s since 1990-13-01", "s"]
)
def test_unclear_units_of_time_are_refused(tmp_path, units):
    with pytest.raises(ReadError, match=r"input\.time_units"):
        granule(
            write_netcdf(tmp_path / "t.nc", track_variables() | {"time": ("obs", range(8), {"units": units})})
        )


@pytest.mark.parametrize(
    "parts",
    [
        {"ScanTime/" + name: part for name, part in zip(
            ("Year", "Month", "DayOfMonth", "DayOfYear", "Hour", "Minute", "Second", "MilliSecond"),
            (2015, 5, 10, 130, 12, 0, 4 * np.arange(6), 0), strict=True)},
        {"scan/year": 2015, "scan/day": 130, "scan/msec": 43_200_000 + 4000 * np.arange(6), "scan/time": 1},
        {"ScanTime_year": 2015, "ScanTime_doy": 130, "ScanTime_UTC": 43_200 + 4 * np.arange(6)},
    ],
)  # fmt: skip
def test_time_in_calendar_parts(tmp_path, parts):
    variables = scene_variables() | {
        name: ("row", np.full(6, part, "i4"), {}) for name, part in parts.items()
    }
    del variables["time"]
    variables[next(iter(parts))][1][5] = -9999
    swath = granule(write_netcdf(tmp_path / "s.nc", variables)).swath
    np.testing.assert_array_equal(swath.time, NOON + np.repeat(4 * np.arange(5), 5).astype("m8[s]"))


@pytest.mark.parametrize(
    "attributes",
    [
        {"time_coverage_start": "2015-05-10T11:59:00Z", "time_coverage_end": "2015-05-10T12:01:00Z"},
        {"start_time": "20150510T115900Z", "stop_time": "20150510T120100Z"},
        {"RangeBeginningDate": "2015-05-10", "RangeBeginningTime": "12:00:00.000000"},
    ],
)
@pytest.mark.parametrize("reference", [{}, {"time": ("", 0.0, {"units": "days since 2015-05-10"})}])
def test_time_only_in_attributes(tmp_path, attributes, reference):
    variables = {name: own for name, own in scene_variables().items() if name != "time"} | reference
    swath = granule(write_netcdf(tmp_path / "s.nc", variables, **attributes)).swath
    assert len(swath) == 30 and (swath.time == NOON).all() and "stated span" in swath.warnings[0]


def test_a_span_of_many_days_is_no_time(tmp_path):
    variables = {name: own for name, own in scene_variables().items() if name != "time"}
    path = write_netcdf(tmp_path / "s.nc", variables, start_time="2015-05-01", stop_time="2015-06-09")
    with pytest.raises(ReadError, match="anywhere from 2015-05-01"):
        granule(path)


def test_one_bad_stamp_costs_one_sample(tmp_path):
    variables = track_variables(200)
    stamps = [f"{NOON + np.timedelta64(second, 's')}.000Z" for second in range(200)]
    stamps[3], stamps[7] = stamps[3].replace(".000", ".***"), "2015-05-10T12:**:07.000Z"
    variables["time"][1][7] = -1e9
    for clock in ({}, {"time": ("obs letter", np.array(list(map(list, stamps)), "S1"), {})}):
        read = granule(write_netcdf(tmp_path / "t.nc", variables | clock))
        assert (read.header.samples, np.datetime64(read.header.start, "ms")) == (199, NOON)
        assert "left out" in read.swath.warnings[0]


def test_ocean_colour_positions_lie_on_control_points(tmp_path):
    scene = scene_variables()
    variables = {
        "lines/time": scene["time"],
        "lines/clat": ("row", np.zeros(6), {"units": "degrees_north"}),
        "navigation/longitude": ("row control_point", *scene["lon"][1:]),
        "navigation/latitude": ("row control_point", *scene["lat"][1:]),
        "geophysical/chlor_a": ("row cell", scene["lat"][1], {}),
    }
    swath = granule(write_netcdf(tmp_path / "s.nc", variables)).swath
    assert len(swath) == 30 and (swath.lat == swath.value).all()


def test_gpm_takes_the_positions_and_times_of_its_own_swath(tmp_path):
    row, cell = np.indices((4, 4))
    with h5py.File(tmp_path / "g.h5", "w") as file:
        for group, hour in (("S1", 1), ("S2", 12)):
            fields = {"Latitude": hour + row / 4, "Longitude": cell / 4, "rain": row}
            parts = {"Year": 2015, "Month": 5, "DayOfMonth": 10, "Hour": hour, "Minute": np.arange(4)}
            for name, values in fields.items():
                file[f"{group}/{name}"] = values.T
                file[f"{group}/{name}"].attrs["DimensionNames"] = np.bytes_("npixel,nscan")
            for name, values in parts.items():
                file[f"{group}/ScanTime/{name}"] = np.full(4, values)
                file[f"{group}/ScanTime/{name}"].attrs["DimensionNames"] = np.bytes_("nscan")
    swath = granule(tmp_path / "g.h5", variable="S2/rain").swath
    assert (swath.time == NOON + swath.value.astype("m8[m]")).all() and swath.lat.min() == 12


def test_a_ships_own_quality_codes_are_respected(tmp_path):
    variables = track_variables(3) | {
        "PSAL": ("obs", [31.0, 32, 33], {}),
        "PSAL_QC": ("obs", np.int8([1, 4, 2]), {}),
    }
    assert granule(write_netcdf(tmp_path / "t.nc", variables)).swath.value.tolist() == [31, 33]


@pytest.mark.skipif(not netCDF4.__has_zstandard_support__, reason="this netCDF4 cannot write zstd")
def test_zstd_is_read(tmp_path):
    with netCDF4.Dataset(write_netcdf(tmp_path / "t.nc", track_variables(500)), "a") as file:
        file.createVariable("packed", "f4", "obs", compression="zstd")[:] = np.full(500, 7)
    assert granule(tmp_path / "t.nc", variable="packed").swath.value.tolist() == [7] * 500


def test_a_missing_filter_is_named_with_its_remedy(tmp_path):
    with h5py.File(write_netcdf(tmp_path / "t.nc", track_variables()), "a") as file:
        packed = file.create_dataset("packed", (8,), "f4", compression=32999, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0,), bytes(32))
    with pytest.raises(ReadError, match=r"HDF5 filter .*32999.*not installed.*hdf5plugin"):
        granule(tmp_path / "t.nc", variable="packed")


@pytest.mark.parametrize("source", ["import a_lost_library", "raise ValueError('built for another numpy')"])
def test_a_broken_installation_is_not_blamed_on_the_file(tmp_path, monkeypatch, source):
    path = write_netcdf(tmp_path / "t.nc", track_variables(), "NETCDF3_CLASSIC")
    (tmp_path / "netcdf3.py").write_text(source)
    monkeypatch.delitem(sys.modules, "l3proc.readers.containers.netcdf3", raising=False)
    monkeypatch.setattr("l3proc.readers.containers.__path__", [str(tmp_path)])
    with pytest.raises(
        L3procError, match=r"installation is at fault.*(a_lost_library|another numpy)"
    ) as raised:
        l3proc.read(path)
    assert not isinstance(raised.value, ReadError)
