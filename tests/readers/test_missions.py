"""The four missions' readers."""

import bz2
import gzip
import re
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import yaml
from made_granules import aquarius_arrays, granule, write_aquarius, write_jpl, write_rss, write_smos

import l3proc
from l3proc.core.errors import ReadError
from l3proc.samples.swath import concatenate

SMOS_SCREENING = yaml.safe_load((Path(__file__).parents[2] / "configs/smos.yaml").read_bytes())["screening"]
FLAGS = "Aquarius Flags/radiometer_flags"
# NASA's Level 3 mask, as bit: planes.
MASKED = {3: [1], 4: [1], 5: [1], 12: [0, 1, 2, 3], 13: [0], 16: [0, 1], 17: [0, 1], 18: [1], 19: [1]}
MASKED |= {21: [1, 2], 23: [0]}


def span(read):
    return np.array([read.header.start, read.header.end], "M8[ms]")


def test_aquarius_is_beam_major_with_its_errors_and_directions(tmp_path):
    arrays = aquarius_arrays()
    swath = granule(write_aquarius(tmp_path / "q", arrays)).swath
    assert (swath.format, swath.wide, swath.quantity.name) == ("aquarius", False, "sss")
    np.testing.assert_array_equal(swath.value, arrays["Aquarius Data/SSS"].T.ravel())
    np.testing.assert_array_equal(swath.beam, np.repeat([1, 2, 3], 60))
    np.testing.assert_array_equal(swath.direction, np.tile(np.repeat([1, -1], 30), 3))
    np.testing.assert_allclose([swath.uncertainty, swath.systematic], [[0.2] * 180, [0.1] * 180], 1e-6)


@pytest.mark.parametrize(
    ("gps", "utc"), [(998267154.8, "2011-08-25T00:25:40.520"), (1025136016.0, "2012-07-01T00:00:00.720")]
)
def test_aquarius_time_is_mid_block_utc(tmp_path, gps, utc):
    arrays = aquarius_arrays() | {"Block Attributes/secGPS": gps + 1.44 * np.arange(60)}
    assert span(granule(write_aquarius(tmp_path / "q", arrays)))[0] == np.datetime64(utc)


def test_aquarius_seconds_of_day_wrap_at_midnight(tmp_path):
    arrays = aquarius_arrays() | {"Block Attributes/sec": (86380 + 1.44 * np.arange(60)) % 86400 + 0.72}
    del arrays["Block Attributes/secGPS"]
    read = granule(write_aquarius(tmp_path / "Q2015151235900.L2_SCI_V3.0", arrays))
    assert [str(span(read)[0]), str(span(read)[1])] == ["2015-05-31T23:59:40.720", "2015-06-01T00:01:05.680"]


def test_aquarius_rejects_exactly_the_bits_of_the_official_mask(tmp_path):
    arrays = aquarius_arrays(blocks=128)
    for block in range(128):
        arrays[FLAGS][block, 0, block % 4] = 1 << block // 4
    swath = granule(write_aquarius(tmp_path / "q", arrays)).swath
    kept = [block for block in range(128) if block % 4 not in MASKED.get(block // 4, [])]
    np.testing.assert_array_equal(swath.lat[swath.beam == 1], arrays["Navigation/beam_clat"][kept, 0])
    assert sum(swath.rejected.values()) == 128 - len(kept)
    assert (swath.rejected["land"], swath.rejected["navigation"]) == (1, 4)


def test_aquarius_fills_are_not_samples(tmp_path):
    arrays = aquarius_arrays()
    arrays["Aquarius Data/SSS"][5, 0] = -9999
    arrays["Navigation/beam_clat"][6, 1] = arrays["Navigation/beam_clon"][7, 1] = -999
    arrays["Block Attributes/secGPS"][0] = -1
    read = granule(write_aquarius(tmp_path / "q", arrays), {"enabled": False})
    assert read.header.samples == len(read.swath) == 180 - 6
    assert str(span(read)[0]) == "2015-05-10T12:00:02.160"


@pytest.mark.parametrize(
    "spell",
    [
        lambda name: name.replace(" ", "_"),
        lambda name: name.split("/")[1],
        lambda name: name.replace(" ", "_").replace("/", "_"),
        lambda name: "__" + name.replace("/", "__"),
    ],
)
def test_aquarius_as_subsetters_spell_it(tmp_path, spell):
    respelt = write_aquarius(tmp_path / "b", spell=spell)
    assert granule(respelt).header.digest == granule(write_aquarius(tmp_path / "a")).header.digest
    assert granule(respelt, variable="anc_surface_temp").swath.value.mean() == 300


def test_aquarius_needs_only_values_positions_and_times(tmp_path):
    arrays = {
        name: x for name, x in aquarius_arrays().items() if name.endswith(("SSS", "GPS", "clat", "clon"))
    }
    swath = granule(write_aquarius(tmp_path / "q", arrays)).swath
    assert len(swath) == 180 and swath.uncertainty is None and (swath.direction == 1).all()
    assert "no quality flags" in swath.warnings[0]


def test_another_variable_keeps_its_name_and_units_and_escapes_the_salinity_range(tmp_path):
    swath = granule(write_aquarius(tmp_path / "q"), variable="Aquarius Data/anc_surface_temp").swath
    assert (swath.quantity.name, swath.quantity.units, len(swath)) == ("anc_surface_temp", "Kelvin", 180)
    assert swath.uncertainty is None


def test_compressed_and_renamed_copies_have_one_digest(tmp_path):
    plain = write_aquarius(tmp_path / "q")
    (tmp_path / "a").write_bytes(bz2.compress(plain.read_bytes()))
    (tmp_path / "b").write_bytes(gzip.compress(plain.read_bytes()))
    with zipfile.ZipFile(tmp_path / "c", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(plain, "folder/q.h5")
        for name in ("folder/q.h5.md5", "folder/q.HDR", "__MACOSX/._q.h5", "about.txt"):
            archive.writestr(name, "clutter")
    with ThreadPoolExecutor(4) as pool:
        digests = {
            read.header.digest for read in pool.map(granule, [tmp_path / name for name in "qabc" * 10])
        }
    assert len(digests) == 1
    assert granule(write_aquarius(tmp_path / "other", aquarius_arrays(seed=1))).header.digest not in digests


def test_smos_applies_only_the_summary_flags_and_sorts_by_time(tmp_path):
    flags = np.full(200, 1 << 15 | 1 << 17 | 1 << 18 | 1 << 23 | 1 << 27)
    flags[:3] |= 1 << 24
    flags[2:7] |= 1 << 25
    read = granule(write_smos(tmp_path / "s.nc", flags=flags, direction="D"))
    swath = read.swath
    assert swath.rejected == {"poor geophysical conditions": 3, "poor retrieval": 4}
    assert (read.header.samples, swath.wide, set(swath.direction), swath.warnings) == (190, True, {-1}, ())
    assert (np.diff(swath.time) >= np.timedelta64(0, "s")).all()
    assert abs(span(read)[0] - np.datetime64("2015-05-10T12:00")) < np.timedelta64(42, "s")


@pytest.mark.parametrize("seconds_of_day", [True, False])
def test_jpl_runs_past_midnight_in_either_encoding(tmp_path, seconds_of_day):
    read = granule(write_jpl(tmp_path / "j.h5", seconds_of_day=seconds_of_day))
    assert read.header.samples == 4 * 1624
    assert abs(span(read)[1] - np.datetime64("2021-07-01T00:52:59")) < np.timedelta64(9, "s")
    assert read.swath.track_starts().tolist() == [0, 4 * 812, 4 * 1624]


def test_jpl_rejects_on_bit_0_and_names_the_cause(tmp_path):
    flags = [1 | 1 << 7, 1 | 1 << 8, 1, 1 << 1 | 1 << 6 | 1 << 9]
    swath = granule(write_jpl(tmp_path / "j.h5", range(900, 904), flags=flags)).swath
    assert swath.rejected == {"land": 4, "sea ice": 4, "flagged unusable": 4}
    assert swath.direction.tolist() == [-1] * 4


@pytest.mark.parametrize(("variable", "mask"), [("sss_smap", 0x106FF), ("sss_smap_40km", 0x104FF)])
def test_rss_applies_the_mask_of_its_own_maps(tmp_path, variable, mask):
    flags, wind = np.zeros(120, int), np.full((10, 6), 5.0)
    flags[:17], wind[8, 0] = 1 << np.arange(17), 21
    read = granule(write_rss(tmp_path / "r.nc", flags.reshape(10, 6, 2), wind), variable=variable)
    assert (read.header.samples, len(read.swath)) == (108, 108 - mask.bit_count() - 2)
    assert read.swath.rejected["high wind"] == 2 and read.swath.quantity.is_salinity


def test_rss_positions_looks_and_errors(tmp_path):
    read = granule(write_rss(tmp_path / "r.nc"))
    swath = read.swath
    assert span(read)[0] == np.datetime64(datetime(2015, 5, 10, 12))
    assert [swath.lon.min(), swath.lon.max()] == pytest.approx([-0.6, 0.65], abs=1e-4)
    assert swath.track_starts().tolist() == [0, 72, 108] and set(swath.beam) == {1, 2}
    assert [swath.uncertainty.mean(), swath.systematic.mean()] == pytest.approx([0.3, 0.4])


def test_a_named_format_refuses_the_others(tmp_path):
    with pytest.raises(ReadError, match=r"its format is smos, and input\.format is aquarius"):
        granule(write_smos(tmp_path / "s.nc"), format="aquarius")


def test_missions_need_no_heavy_libraries(tmp_path):
    code = (
        "import sys, l3proc.readers.duplicates, l3proc.readers.discover\n"
        "assert not {'numba', 'h5py', 'netCDF4'} & set(sys.modules)\n"
        "l3proc.read(sys.argv[1], screen=False)\n"
        "assert not {'xarray', 'pandas', 'scipy', 'netCDF4'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, write_aquarius(tmp_path / "q")], check=True)


@pytest.mark.parametrize(
    ("name", "samples", "kept"),
    [("smos/subset_with_flags", 28, 17), ("smap_jpl/sss_smap_1", 13, 13), ("smap_jpl/sss_smap_2", 17, 16)],
)
def test_real_subsets(real_data, name, samples, kept):
    read = granule(real_data / f"{name}.nc")
    assert (read.header.samples, len(read.swath)) == (samples, kept)


def test_real_half_orbits(real_data):
    granules = [granule(path) for path in sorted((real_data / "smos/half_orbits").iterdir())]
    assert [read.header.samples for read in granules] == [63_481, 46_627, 59_568]
    assert all(0.99 < len(read.swath) / read.header.samples < 1 for read in granules)


@pytest.mark.parametrize(
    ("pattern", "cause"), [("smos/no_pos*", "no positions"), ("aquarius/Q*", "Level 3 map")]
)
def test_real_files_that_are_not_input(real_data, pattern, cause):
    with pytest.raises(ReadError, match=cause):
        granule(next(real_data.glob(pattern)))


@pytest.mark.parametrize(
    ("rule", "kept"),
    [
        ({"variable": "radiometer_flags", "plane": 0, "bits_clear": 3}, 180 - 3),
        ({"variable": "radiometer_flags", "bits_clear": 3}, 180 - 3 - 2),
        ({"variable": "zang", "min": 180}, 90),
    ],
)
def test_rules_on_aquarius_flag_planes_and_orbit_angle(tmp_path, rule, kept):
    arrays = aquarius_arrays()
    arrays[FLAGS][4, :, 0] = arrays[FLAGS][7:9, 1, 3] = 1 << 3
    with h5py.File(write_aquarius(tmp_path / "q", arrays), "a") as file:
        file["Navigation/zang"].attrs.update({"valid_min": -180.0, "valid_max": 180.0})
    assert len(granule(tmp_path / "q", {"rules": rule}).swath) == kept
    with pytest.raises(ReadError, match="has no plane 4"):
        granule(tmp_path / "q", {"rules": rule | {"plane": 4}})


@pytest.mark.parametrize(("name", "retrieval"), [("SSS_nolc", True), ("rim_sss", False), ("anc_SSS", False)])
def test_only_aquarius_retrievals_are_its_salinity(tmp_path, name, retrieval):
    arrays = aquarius_arrays() | {f"Aquarius Data/{name}": np.full((60, 3), 35, "f4")}
    swath = granule(write_aquarius(tmp_path / "q", arrays), variable=name).swath
    assert swath.quantity.is_salinity == (swath.uncertainty is not None) == retrieval


def test_a_smos_counter_of_zero_is_a_value(tmp_path):
    with h5py.File(write_smos(tmp_path / "s.nc"), "a") as file:
        file["Dg_Suspect_ice"] = np.uint16(9 * (np.arange(200) < 10))
        file["Dg_Suspect_ice"].attrs["_FillValue"] = np.uint16(0)
    assert len(granule(tmp_path / "s.nc", {"rules": {"variable": "Dg_Suspect_ice", "max": 5}}).swath) == 180


def test_the_real_smos_subset_has_no_suspect_ice(real_data):
    rules = {"rules": {"variable": "Dg_Suspect_ice", "max": 5}}
    assert len(granule(real_data / "smos/subset_with_flags.nc", rules).swath) == 17


@pytest.mark.parametrize(("name", "ice"), [("r_NRT_V05.0.nc", 2), ("r_FNL_V05.0.nc", 1)])
def test_rss_in_near_real_time_loses_light_ice_too(tmp_path, name, ice):
    flags = np.zeros((10, 6, 2), int)
    flags[0, :3, 0] = 1 << 8, 1 << 9, 1 << 14
    assert granule(write_rss(tmp_path / name, flags)).swath.rejected == {"sea ice": ice}


@pytest.mark.parametrize(("write", "clock"), [(write_jpl, "row_time"), (write_smos, "Mean_acq_time")])
def test_a_missions_unknown_units_of_time_are_refused(tmp_path, write, clock):
    with h5py.File(write(tmp_path / "g"), "a") as file:
        file[clock].attrs["units"] = "seconds"
    with pytest.raises(ReadError, match=r"'seconds'.*input\.time_units"):
        granule(tmp_path / "g")
    assert str(span(granule(tmp_path / "g", time_units="seconds since 2020-03-10"))[0]).startswith(
        "2020-03-10"
    )


def test_the_smos_config_screens_as_cci_does_and_skips_what_a_subset_lacks(tmp_path):
    good = {"X_swath": -415, "Dg_chi2_corr": 9, "WS": 16, "A_card": 42}
    whole = {name: np.full(200, value, "f4") for name, value in good.items()}
    for place, (name, value) in enumerate(
        {"X_swath": 416, "Dg_chi2_corr": 9.1, "WS": 17, "A_card": 41}.items()
    ):
        whole[name][place] = value
    swath = granule(write_smos(tmp_path / "a.nc", flags=np.ones(200), **whole), SMOS_SCREENING).swath
    assert swath.rejected == {f"rule on {name}": 1 for name in good} and not swath.warnings

    subset = write_smos(tmp_path / "b.nc", flags=np.ones(200), X_swath=whole["X_swath"], WS=whole["WS"])
    swath = granule(subset, SMOS_SCREENING).swath
    assert swath.rejected == {"rule on X_swath": 1, "rule on WS": 1}
    assert [re.search(r"without (\w+), .* skipped", text)[1] for text in swath.warnings] == [
        "Dg_chi2_corr",
        "A_card",
    ]
    with pytest.raises(ReadError, match="has no variable 'Xswaht'"):
        granule(subset, {"rules": {"variable": "Xswaht", "max": 415}})


def test_the_smos_config_on_a_real_half_orbit(real_data):
    path = min(real_data.glob("smos/half_orbits/*.nc"))
    swath = granule(path, SMOS_SCREENING | {"spikes": False}).swath
    with netCDF4.Dataset(path) as file:
        value, across, misfit, error = (
            file[name][:] for name in ("SSS_corr", "X_swath", "Dg_chi2_corr", "Sigma_SSS_corr")
        )
    kept = (value >= 1) & (value <= 45) & (abs(across) <= 415) & (misfit <= 9) & (error <= 3)
    np.testing.assert_array_equal(np.sort(swath.value), np.sort(value[kept.filled(False)]))
    assert sum("rule was skipped" in text for text in swath.warnings) == 2


def write_rainy(path, mission, flagged):
    """Wet samples are the ones of 34.5."""
    if mission == "aquarius":
        arrays = aquarius_arrays()
        wet = np.arange(180).reshape(60, 3) % 7 == 0
        arrays["Aquarius Data/SSS"][:] = 35 - 0.5 * wet
        arrays[FLAGS][..., 1] = flagged * wet << 2
        return write_aquarius(path, arrays)
    if mission == "smap_rss":
        wet = np.arange(120).reshape(10, 6, 2) % 7 == 0
        return write_rss(path, flagged * wet << 15, value=35 - 0.5 * wet)
    wet = np.arange(200) % 7 == 0
    return write_smos(path, value=35 - 0.5 * wet, Science_Flags_corr=np.uint32(1 + (flagged * wet << 6)))


@pytest.mark.parametrize("mission", ["aquarius", "smap_rss", "smos"])
def test_samples_flagged_for_rain_are_kept_and_marked(tmp_path, mission):
    dry, wet = (granule(write_rainy(tmp_path / f"{on}.nc", mission, on)) for on in (False, True))
    assert dry.swath.rain is None and wet.swath.rain.any()
    np.testing.assert_array_equal(wet.swath.value, dry.swath.value)
    np.testing.assert_array_equal(wet.swath.rain, wet.swath.value == 34.5)
    assert (
        wet.header.digest == dry.header.digest
    )  # so the products of releases that read no such flag stay up to date
    joined = concatenate([dry.swath, wet.swath, dry.swath])
    np.testing.assert_array_equal(
        np.flatnonzero(joined.rain), len(dry.swath) + np.flatnonzero(wet.swath.rain)
    )
    wet.swath.to_xarray().to_netcdf(tmp_path / "saved.nc")
    np.testing.assert_array_equal(l3proc.read(tmp_path / "saved.nc").rain, wet.swath.rain)


def test_the_beams_of_smos_are_strips_of_the_swath(real_data):
    path = min((real_data / "smos" / "half_orbits").iterdir())
    assert set(granule(path).swath.beam) == set(range(1, 8))
    middle = granule(path, {"rules": [{"variable": "X_swath", "min": -99, "max": 99}]})
    assert set(middle.swath.beam) == {4}
