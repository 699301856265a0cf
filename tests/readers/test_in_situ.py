import shutil

import numpy as np
import pandas
import pytest
import xarray
from made_granules import granule, write_netcdf

import l3proc
from l3proc.core.errors import NoDataError, ReadError
from l3proc.core.quantity import SALINITY, quantity
from l3proc.readers.points import read_in_situ
from l3proc.readers.settings import InputSettings


def read(*paths, of=SALINITY, **settings):
    return read_in_situ(paths, of, InputSettings(**settings))


def table(path, header, *rows):
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


@pytest.mark.parametrize("column", ["PLATFORM_NUMBER", "Ship name", "wmo", "expocode"])
def test_names_stay_with_their_rows_through_sorting_and_screening(tmp_path, column):
    rows = ["b,2015-05-09,0,220,35.2,1", "x,2015-05-02,1,220,35,4", "y,2015-05-01,2,220,,1"]
    rows += ["007,2015-05-09,0,205,35.1,1", "5900446.0,2015-05-03,0,220,35.3,1"]
    found, _ = read(table(tmp_path / "a.csv", f"{column},time,lat,lon,psal,psal_qc", *rows))
    assert dict(zip(found.platform, found.value.round(2), strict=True)) == {
        "007": 35.1,
        "b": 35.2,
        "5900446": 35.3,
    }


def test_without_names_tracks_become_platforms(tmp_path):
    floats = [f"2015-05-{day:02},{lat + day / 20},-140,{lat + 30}" for lat in (0, 5) for day in (2, 12, 22)]
    ship = [f"2015-05-{1 + h // 24:02}T{h % 24:02}:00,-10,{-170 + h / 4},33" for h in range(200)]
    table(tmp_path / "a.csv", "time,lat,lon,sss", *floats, *ship[:100])
    table(tmp_path / "b.csv", "time,lat,lon,sss,platform", *(f"{row},NaN" for row in ship[90:]))
    found, _ = read(tmp_path)
    assert len(found) == 206 and len(set(found.platform)) == 3
    assert len(set(zip(found.platform, found.value, strict=True))) == 3


def test_files_that_cannot_serve_are_named(tmp_path):
    with pytest.raises(NoDataError):
        read(tmp_path)
    warm = table(tmp_path / "warm.csv", "time,lat,lon,sst (degC)", "2015-05-01,0,-140,28")
    with pytest.raises(ReadError, match=r"warm\.csv.*gave sst.*set calibration\.variable"):
        read(warm)
    with pytest.raises(ReadError, match=r"warm\.csv.*sst is in degC, and wind is in m/s"):
        read(warm, of=quantity("wind", "m/s"))
    with pytest.raises(ReadError, match="it is in degC"):
        read(warm, variable="sst")
    assert read(warm, of=quantity("sst", "K"))[0].value == pytest.approx([301.15])
    shutil.copy(__file__.rpartition("tests")[0] + "sample_data/truth/truth.nc", tmp_path)
    table(tmp_path / "good.csv", "time,lat,lon,sss", "2015-05-01,0,-140,35")
    table(tmp_path / "none_good.csv", "time,lat,lon,sss", "2015-05-01,0,-140,")
    found, warnings = read(tmp_path)
    assert list(found.value) == [35] and len(warnings) == 2
    assert "truth.nc" in warnings[0] and "gridded" in warnings[0]


def test_real_floats_and_a_real_ship(real_data):
    floats, _ = read(real_data / "insitu" / "*_prof.nc")
    assert (
        set(floats.platform) == {"2902269", "5900446"} and 30 < floats.value.min() < floats.value.max() < 38
    )
    ship, _ = read(real_data / "insitu" / "kitidis_consistent.tsv", variable="salinity")
    assert len(ship) == 3677 and ship.value.mean() == pytest.approx(36.0336, abs=1e-4)
    assert np.unique(ship.platform).size < 10


# Four casts at 4, 8 and 50 m, a day apart. The second has a bad top level and the third none that is good.
DAYS, LON, LAT = 25627.0 + np.arange(4), -30 + np.arange(4.0), 2 + np.arange(4.0)
DEPTH = np.tile([4.0, 8, 50], (4, 1))
SALT = 35 + np.arange(4)[:, None] / 10 + [0, 0.01, 1]
BAD = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 0, 0]], bool)
SURFACE = [35.0, 35.11, 35.3]
SINCE = {"units": "days since 1950-01-01 00:00:00 UTC", "standard_name": "time"}
PSU = {"standard_name": "sea_water_practical_salinity", "units": "1"}
METRES = {"standard_name": "depth", "units": "m", "axis": "Z"}
OCEANSITES = {
    "flag_values": np.int8([0, 1, 2, 3, 4, 7, 8, 9]),
    "flag_meanings": "unknown good_data probably_good_data potentially_correctable_bad_data bad_data "
    "nominal_value interpolated_value missing_value",
}


def flags(good, bad, dtype="i1"):
    return np.where(BAD, bad, good).astype(dtype)


def letters(*texts):
    return np.array([list(text) for text in texts], "S1")


def placed(along, time="TIME", own=False):
    return {
        time: (along, DAYS, SINCE),
        "LONGITUDE": ("LONGITUDE" if own else along, LON, {"units": "degree_east"}),
        "LATITUDE": ("LATITUDE" if own else along, LAT, {"units": "degree_north"}),
    }


def argo():
    """The first two casts are adjusted, and only there are their raw values a unit off."""
    both, adjusted = "N_PROF N_LEVELS", np.arange(4)[:, None] < 2
    about = {"conventions": "Argo reference table 2", "_FillValue": b" "}
    filled = {"_FillValue": 99999.0}
    return placed("N_PROF", "JULD") | {
        "JULD_LOCATION": ("N_PROF", DAYS + 0.1, {"units": SINCE["units"]}),
        "PLATFORM_NUMBER": ("N_PROF STRING8", letters(*["1234567 "] * 4), {}),
        "CYCLE_NUMBER": ("N_PROF", np.arange(4, dtype="i4"), {}),
        "POSITION_QC": ("N_PROF", letters("1811")[0], about),
        "PROFILE_PSAL_QC": ("N_PROF", letters("ABDA")[0], about),
        "PRES": (both, DEPTH, {"units": "decibar", "axis": "Z"}),
        "PRES_QC": (both, flags("1", "1", "S1"), about),
        "PRES_ADJUSTED": (both, np.where(adjusted, DEPTH, 99999), filled | {"units": "decibar"}),
        "PRES_ADJUSTED_ERROR": (both, np.full((4, 3), 2.4), {"units": "decibar"}),
        "PSAL": (both, SALT + adjusted, PSU),
        "PSAL_QC": (both, flags("1", "4", "S1"), about),
        "PSAL_ADJUSTED": (both, np.where(adjusted & ~BAD, SALT, 99999), PSU | filled),
        "PSAL_ADJUSTED_QC": (both, np.where(adjusted, flags("1", "4", "S1"), b" "), about),
        "PSAL_ADJUSTED_ERROR": (both, np.full((4, 3), 0.01), {"units": "psu"}),
    }


def as_rows(variables):
    """One row for each level, as ERDDAP gives them, with every text along an axis of its own."""
    rows = {}
    for name, (dimensions, values, about) in variables.items():
        values = values.ravel() if "N_LEVELS" in dimensions else np.repeat(values, 3, axis=0)
        values = values.reshape(12, -1) if values.dtype == "S1" else values
        rows[name.lower()] = ("row" + f" {name}_strlen" * (values.ndim > 1), values, about)
    return rows


def ragged():
    along = {name: ("obs", values.ravel(), about) for name, (_, values, about) in argo().items()}
    return placed("profile") | {
        "trajectory": ("trajectory letter", letters("12", "34"), {}),
        "trajectoryIndex": ("profile", np.int32([0, 0, 1, 1]), {"instance_dimension": "trajectory"}),
        "rowSize": ("profile", np.int32([3] * 4), {"sample_dimension": "obs"}),
        **{name: along[name] for name in ("PRES", "PSAL", "PSAL_QC", "PSAL_ADJUSTED", "PSAL_ADJUSTED_QC")},
    }


def copernicus():
    both, mode = "TIME DEPTH", {"flag_values": "R, A, D", "flag_meanings": "real-time adjusted delayed-mode"}
    return placed("TIME", own=True) | {
        "POSITION_QC": ("POSITION", np.int8([1, 7, 1, 8]), OCEANSITES),
        "TIME_QC": ("TIME", np.int8([1] * 4), OCEANSITES),
        "DEPH": (both, DEPTH, METRES | {"ancillary_variables": "DEPH_QC"}),
        "DEPH_QC": (both, flags(7, 7), OCEANSITES),
        "PSAL": (both, SALT, PSU | {"ancillary_variables": "PSAL_QC PSAL_DM"}),
        "PSAL_QC": (both, flags(2, 3), OCEANSITES | {"_FillValue": np.int8(-127)}),
        "PSAL_DM": (both, flags("R", "R", "S1"), mode),
    }


def oceansites():
    """Only the deepest instrument has a pressure, and the current meter has a depth of its own."""
    axes = "TIME DEPTH LATITUDE LONGITUDE"
    return {
        "TIME": ("TIME", DAYS, SINCE),
        "LONGITUDE": ("LONGITUDE", np.float32([-99]), {}),
        "LATITUDE": ("LATITUDE", [2.0], {}),
        "DEPCUR": ("DEPCUR", [12.0], METRES),
        "DEPTH": ("DEPTH", DEPTH[0], METRES),
        "DEPTH_QC": ("DEPTH", np.int8([7, 7, 1]), {}),
        "PRES": (axes, np.where(DEPTH > 10, DEPTH, np.nan)[..., None, None], {"units": "decibar"}),
        "PSAL": (axes, SALT[..., None, None], PSU),
        "PSAL_QC": (axes, flags(1, 4)[..., None, None], {}),
    }


def en4():
    """The third cast is rejected as a whole, and not level by level."""
    both = "N_PROF N_LEVELS"
    return placed("N_PROF", "JULD") | {
        "DEPH_CORRECTED": (both, DEPTH, {"units": "metre"}),
        "POTM_CORRECTED": (both, DEPTH, {}),
        "PSAL_CORRECTED": (both, SALT, {}),
        "PSAL_CORRECTED_QC": (both, letters("111", "411", "111", "111"), {"_FillValue": b"0"}),
        "PROFILE_PSAL_QC": ("N_PROF", letters("1141")[0], {}),
        "PROFILE_POTM_QC": ("N_PROF", letters("4444")[0], {}),
    }


def imos():
    """A ship's flags are letters. Its absolute pressure holds the air's."""
    scale = {"flag_values": "B,K,Z", "flag_meanings": "Value_out_of_bounds Suspect Value_passed_all_tests"}
    return placed("TIME") | {
        "NOMINAL_DEPTH": ("", 4.0, METRES),
        "PRES": ("TIME", [14.1] * 4, {"standard_name": "sea_water_pressure", "units": "dbar"}),
        "DEPTH": ("TIME", [4.0] * 4, METRES),
        "PSAL": ("TIME", [35.0, 35.11, 30, 35.3], PSU | {"ancillary_variables": "PSAL_quality_control"}),
        "PSAL_quality_control": ("TIME", letters("ZZKZ")[0], scale),
    }


def glider():
    scale = {
        "flag_values": np.int8([1, 2, 3, 4, 9]),
        "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL MISSING",
    }
    rows = {name: ("row", np.repeat(values, 3), about) for name, (_, values, about) in placed("").items()}
    return rows | {
        "platform": ("", np.int32(0), {}),
        "trajectory": ("letter", letters("ru29-2020")[0], {}),
        "pressure": ("row", DEPTH.ravel() / 10, {"units": "bar"}),
        "salinity": ("row", SALT.ravel(), PSU | {"ancillary_variables": "salinity_qc spike_test"}),
        "salinity_qc": ("row", np.zeros(12, "i1"), OCEANSITES),
        "qartod_salinity_flat_line_flag": ("row", np.int8([9] * 12), scale | {"_FillValue": np.int8(9)}),
        "spike_test": ("row", np.int8([2, 1, 1, 3] + [1] * 8), scale),
        "qartod_salinity_primary_flag": ("row", np.int8([1] * 6 + [4, 4] + [1] * 4), scale),
    }


def saildrone():
    both = "trajectory obs"
    rows = {name: (both, values[None], about) for name, (_, values, about) in placed("").items()}
    return rows | {
        "trajectory": ("trajectory", np.float32([1021]), {}),
        "SAL_SBE37_MEAN": (both, [[35.0, 35.11, np.nan, 35.3]], PSU),
        "SAL_SBE37_STDDEV": (both, [[0.01] * 4], PSU),
        "SAL_RBR_MEAN": (both, [[34.0] * 4], PSU),
        "TEMP_DEPTH_HALFMETER_MEAN": (both, [[28.0] * 4], {"units": "degrees_C"}),
        "BARO_PRES_MEAN": (both, [[1013.0] * 4], {"units": "hPa"}),
    }


def tao():
    """Two sites on one meridian, of which the second has no values."""
    axes = "time depth lat lon"
    return {
        "time": ("time", DAYS, SINCE),
        "depth": ("depth", DEPTH[0], {"units": "m"}),
        "lat": ("lat", [0.0, 2], {"units": "degree_north"}),
        "lon": ("lon", [220.0], {"units": "degree_east"}),
        "S_41": (axes, np.dstack([SALT, SALT * 0 + 1e35])[..., None], {"units": "PSU"}),
        "QS_5041": (axes, np.dstack([flags(3, 4), flags(0, 0)])[..., None].astype("f4"), {}),
        "SS_6041": (axes, np.full((4, 3, 2, 1), 5.0), {}),
    }


LAYOUTS = {
    "argo": (argo, "1234567"),
    "erddap": (lambda: as_rows(argo()), "1234567"),
    "ragged": (ragged, "12"),
    "glider": (glider, "ru29-2020"),
    "saildrone": (saildrone, "1021"),
    **{layout.__name__: (layout, "SITE") for layout in (copernicus, oceansites, en4, imos, tao)},
}


@pytest.mark.parametrize("way", ["NETCDF3_CLASSIC", "NETCDF4", "xarray"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_its_good_surface_values_with_no_setting(tmp_path, name, way):
    layout, platform = LAYOUTS[name]
    path = write_netcdf(tmp_path / "a.nc", layout(), way.replace("xarray", "NETCDF4"), platform_code="SITE")
    if way == "xarray":
        dataset = xarray.load_dataset(path)
        assert l3proc.read(dataset).value == pytest.approx(SURFACE)
        dataset.drop_encoding().to_netcdf(path := tmp_path / "saved.nc")
    found, warnings = read(path)
    assert found.value == pytest.approx(SURFACE) and found.platform[0] == platform
    assert found.time.astype("M8[h]").astype(str).tolist() == [f"2020-03-0{day}T00" for day in (1, 2, 4)]
    assert all("observations left out" in warning for warning in warnings)
    assert granule(path).swath.value == pytest.approx(SURFACE)


def test_argopys_points_as_a_dataset_and_as_a_table(tmp_path):
    columns = {
        name.upper(): values.ravel() for name, (_, values, _) in as_rows(argo()).items() if "plat" not in name
    }
    frame = (
        pandas.DataFrame(columns).replace(99999.0, np.nan).drop(columns=["JULD_LOCATION", "PROFILE_PSAL_QC"])
    )
    frame.assign(JULD=frame["JULD"] + 18264).to_csv(tmp_path / "bytes.csv")  # flags as b'1', and serial days
    assert l3proc.read(tmp_path / "bytes.csv").value == pytest.approx(SURFACE)
    for name in frame.filter(like="_QC"):
        frame[name] = [int(code.strip() or 0) for code in frame[name]]
    frame["TIME"] = pandas.Timestamp("1950") + pandas.to_timedelta(frame.pop("JULD"), "D")
    frame.to_csv(tmp_path / "a.csv")
    for source in (frame, frame.to_xarray(), frame.convert_dtypes().to_xarray(), tmp_path / "a.csv"):
        assert l3proc.read(source).value == pytest.approx(SURFACE)
    assert l3proc.read(frame, variable="PSAL").value == pytest.approx([36, 36.11, 35.3])


def test_woce_bottles_and_casts(tmp_path):
    """Their DEPTH is the sea floor's, their good code is 2, and the bottles close on the way up."""
    codes = flags(2, 3)
    rows = [
        f" 33RO2020,{k},2020030{k + 1},0005, {LAT[k]}, {LON[k]}, 4000, {DEPTH[k, i]}, {SALT[k, i]:.4f},"
        f"{codes[k, i]}, -999,9"
        for k in range(4)
        for i in (2, 1, 0)
    ]
    names = (
        "EXPOCODE,STNNBR,DATE,TIME,LATITUDE,LONGITUDE,DEPTH,CTDPRS,CTDSAL,CTDSAL_FLAG_W,SALNTY,SALNTY_FLAG_W"
    )
    head = ["BOTTLE,20200401SIO", "# latitude and longitude are those at the bottom", names]
    table(tmp_path / "a_hy1.csv", *head, ",,,,,,METERS,DBAR,PSS-78,,PSS-78,", *rows, "END_DATA")
    for k in range(4):
        station = f"EXPOCODE = 33RO2020\nDATE = 2020030{k + 1}\nTIME = 0005\n"
        station += f"LATITUDE =  {LAT[k]}\nLONGITUDE = {LON[k]}"
        head = ["CTD,20200401SIO", "# one, two", "NUMBER_HEADERS = 7", station, "DEPTH =  4000"]
        levels = [f"  {DEPTH[k, i]},2, {SALT[k, i]:.4f},{flags(6, 1 + 3 * (k > 1))[k, i]}" for i in range(3)]
        names = "CTDPRS,CTDPRS_FLAG_W,CTDSAL,CTDSAL_FLAG_W"
        table(tmp_path / f"{k}_ct1.csv", *head, names, "DBAR,,PSS-78,", *levels, "END_DATA")
    for pattern in ("*_hy1.csv", "*_ct1.csv", "*"):
        found, _ = read(tmp_path / pattern)
        assert found.value == pytest.approx(SURFACE) and set(found.platform) == {"33RO2020"}
        assert found.time[0] == np.datetime64("2020-03-01T00:05") and found.lat.tolist() == [2, 3, 5]


def test_flags_are_read_by_their_stated_meanings_or_warned_of(tmp_path):
    def with_flag(codes, **about):
        ship = {
            "PSAL": ("TIME", [31.0, 32, 33, 34], {"ancillary_variables": "check"}),
            "check": ("TIME", codes, about),
        }
        return granule(write_netcdf(tmp_path / "a.nc", placed("TIME") | ship)).swath

    swath = with_flag([0, 1, 2, 0], flag_values=[0, 1, 2], flag_meanings="good not_good bad")
    assert swath.value.tolist() == [31, 34] and swath.rejected == {"bad check": 2}
    swath = with_flag([0, 1, 2, 0], flag_masks=[1, 2], flag_meanings="pump_off fouled")
    assert len(swath) == 4 and "check was not used" in swath.warnings[0]


def test_a_long_table_gives_only_its_salinity(tmp_path):
    rows = [f"{row},6800,2020-03-01T00:00:00Z,1,2" for row in ("TEMP,25,1,1", "PSAL,30,4,1", "PSAL,35,1,3")]
    path = table(tmp_path / "a.csv", "variable,value,value_qc,depth,platform_id,time,lon,lat", *rows)
    assert read(path)[0].value.tolist() == read(path, variable="value")[0].value.tolist() == [35]
    assert l3proc.read(path, variable="TEMP").value.tolist() == [25]


def test_raw_flags_judge_adjusted_values_that_have_none(tmp_path):
    rows = ["2015-05-01,0,0,35,1,35.5", "2015-05-02,0,0,30,4,30.5", "2015-05-03,0,0,36,1,"]
    path = table(tmp_path / "a.csv", "time,lat,lon,psal,psal_qc,psal_adjusted", *rows)
    assert read(path)[0].value.tolist() == [35.5, 36]


def test_a_missing_depth_is_not_a_deep_one_and_drops_are_counted(tmp_path):
    rows = ["2015-05-01,0,-99,35.1,,1", "2015-05-02,0,-99,35.2,3,1", "2015-05-03,0,-99,35.3,90,1"]
    path = table(
        tmp_path / "a.csv", "time,lat,lon,S1,depth,S1_QC", *rows, "2015-05-04,0,-99,35.4,3,4", ",0,-99,35,3,1"
    )
    found, warnings = read(path, variable="S1")
    assert found.value == pytest.approx([35.1, 35.2])
    assert [warning.split("left out: ")[1] for warning in warnings] == [
        "no position or time",
        "depth below the top 10 m",
        "bad S1_QC",
    ]


def test_a_cycle_number_is_no_salinity_and_advice_suits_the_calibration(tmp_path):
    cycles = {"CYCLE_NUMBER": ("N", np.int32([31, 32, 33, 34]), {})}
    with pytest.raises(ReadError, match="gave CYCLE_NUMBER"):
        read(write_netcdf(tmp_path / "1_Rtraj.nc", placed("N") | cycles))
    with pytest.raises(ReadError, match="has no times; the calibration has no key") as raised:
        read(table(tmp_path / "a.csv", "when,lat,lon,sss", "2015-05-01,0,0,35"))
    assert "input." not in str(raised.value)


@pytest.mark.parametrize("seed", range(5))
def test_random_profiles_give_what_a_plain_loop_finds(tmp_path, seed):
    random = np.random.default_rng(seed)
    depth, salt = random.uniform(0, 20, (2, 30, 5)).round(3) + np.reshape([0, 20], (2, 1, 1))
    depth[random.random(depth.shape) < 0.2] = np.nan
    codes = random.choice([1, 2, 3, 4], depth.shape)
    expected = []
    for levels in np.dstack([depth, salt, codes]).tolist():
        expected += [min(good)[1]] if (good := [x for x in levels if x[0] <= 10 and x[2] < 3]) else []
    variables = {
        "time": ("cast", 25627.0 + np.arange(30), SINCE),
        "lon": ("", 3.0, {}),
        "lat": ("", 4.0, {}),
        "depth": ("level cast", depth.T, {}),
        "salinity": ("cast level", salt, {}),
        "salinity_qc": ("level cast", codes.T, {}),
    }
    path = write_netcdf(tmp_path / "a.nc", variables)
    xarray.load_dataset(path).to_dataframe().sample(frac=1, random_state=seed).to_csv(tmp_path / "a.csv")
    assert read(path)[0].value == pytest.approx(expected) == read(tmp_path / "a.csv")[0].value
