"""Folders as they really are: clutter, links, copies and versions."""

import bz2
import json
import random
import shutil
from datetime import timedelta

import numpy as np
import pytest
from made_granules import (
    MAY_2015,
    aquarius_arrays,
    granule,
    scene_variables,
    write_aquarius,
    write_jpl,
    write_netcdf,
    write_rss,
    write_smos,
)

import l3proc
from l3proc.core.errors import NoDataError, ReadError, UsageError
from l3proc.readers.discover import find_files
from l3proc.readers.duplicates import Header, best_versions


def kept_names(folder):
    """After a trip through JSON, and the same in any order."""
    headers = [Header(*json.loads(json.dumps(granule(path).header))) for path in folder.iterdir()]
    kept, dropped = best_versions(headers)
    for seed in range(5):
        assert best_versions(random.Random(seed).sample(headers, len(headers))) == (kept, dropped)
    assert len(kept) + len(dropped) == len(headers)
    return [header.path.rpartition("/")[2] for header in kept]


def test_clutter_is_ignored_and_links_are_followed_once(tmp_path):
    data = ["a/Q1.L2_SCI_V5.0", "a/b/Q2.bz2", "ship.txt"]
    clutter = [
        "a/Q1.md5",
        "a/README",
        "a/MD5SUMS",
        "a/Q3.part",
        "a/.Q4.x1",
        "a/Q5",
        "a/Q5.aria2",
        "a/why.txt",
    ]
    clutter += [".git/x", "out/p.nc", "truth/t.nc", "truth/.l3proc-ignore"]
    for name in data + clutter:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(
            "time lon lat sss\n2015-05-01 1 2 35\n" if "ship" in name else "Got 3 in 2015."
        )
    (tmp_path / "a/b/loop").symlink_to(tmp_path / "a")
    (tmp_path / "a/broken").symlink_to(tmp_path / "gone")

    def found(*paths):
        files = find_files([tmp_path / path for path in paths], exclude=[tmp_path / "out"])
        return [path.removeprefix(f"{tmp_path}/") for path in files]

    assert found(".") == found("*") == found(".", "a", "ship.txt") == data
    assert found("**/Q[12]*") == data[:2]
    assert found("a/Q3.part") == ["a/Q3.part"] and found("nothing*") == []
    with pytest.raises(UsageError, match="no such file or folder"):
        found("absent")


def test_the_later_version_wins_by_content_whatever_the_names(tmp_path):
    write_aquarius(tmp_path / "z_V9.0", aquarius_arrays(blocks=64, seed=1), version="V4.0")
    write_aquarius(tmp_path / "Q_QL_V5.0", aquarius_arrays(blocks=64, seed=2))
    best = write_aquarius(tmp_path / "m")
    (tmp_path / "m.bz2").write_bytes(bz2.compress(best.read_bytes()))
    write_aquarius(tmp_path / "earlier", aquarius_arrays(start=MAY_2015 - timedelta(minutes=98)))
    assert kept_names(tmp_path) == ["earlier", "m"]


def test_subsets_of_one_orbit_for_different_regions_both_count(tmp_path):
    arrays = aquarius_arrays()
    write_aquarius(tmp_path / "west", arrays)
    write_aquarius(tmp_path / "east", arrays | {"Navigation/beam_clon": arrays["Navigation/beam_clon"] + 9})
    assert len(kept_names(tmp_path)) == 2


def test_one_final_jpl_file_replaces_both_near_real_time_halves(tmp_path):
    write_jpl(tmp_path / "a", range(812), value=34)
    write_jpl(tmp_path / "d", range(812, 1624), value=34)
    assert kept_names(tmp_path) == ["a", "d"]
    write_jpl(tmp_path / "final", seconds_of_day=False)
    assert kept_names(tmp_path) == ["final"]


def test_final_rss_beats_near_real_time_of_a_later_version(tmp_path):
    write_rss(tmp_path / "r01450_NRT_V06.0.nc", value=34)
    write_rss(tmp_path / "r01450_FNL_V05.0.nc")
    assert kept_names(tmp_path) == ["r01450_FNL_V05.0.nc"]


def test_smos_half_orbits_overlap_without_being_duplicates(tmp_path):
    write_smos(tmp_path / "up")
    write_smos(tmp_path / "old", MAY_2015 + timedelta(seconds=90), processor="662", value=34)
    write_smos(tmp_path / "down", MAY_2015 + timedelta(minutes=50), direction="D")
    assert kept_names(tmp_path) == ["up", "down"]


def test_tables_are_duplicates_only_when_they_hold_the_same(tmp_path):
    text = "time,lon,lat,sss\n2015-05-01,1,2,35\n2015-05-02,1,2,35\n"
    (tmp_path / "a.csv").write_text(text)
    (tmp_path / "a2.tsv").write_text(text.replace(",", "\t"))
    (tmp_path / "b.csv").write_text(text.replace("35", "36"))
    assert sorted(kept_names(tmp_path)) == ["a.csv", "b.csv"]


def test_read_counts_each_orbit_once_and_says_what_it_skipped(tmp_path):
    write_aquarius(tmp_path / "b")
    write_aquarius(tmp_path / "a", aquarius_arrays(start=MAY_2015 + timedelta(hours=2)))
    shutil.copy(tmp_path / "a", tmp_path / "copy")
    (tmp_path / "empty").touch()
    swath = l3proc.read(tmp_path, beams=[2], direction="descending")
    np.testing.assert_array_equal(swath.orbit, np.repeat([0, 1], 30))
    assert (np.diff(swath.time) > np.timedelta64(0, "s")).all()
    assert swath.warnings == (f"skipped {tmp_path / 'empty'}: the file is empty",)
    with pytest.raises(ReadError, match="empty"):
        l3proc.read([tmp_path / "empty"])
    with pytest.raises(NoDataError):
        l3proc.read(f"{tmp_path}/*.nc")
    with pytest.raises(UsageError, match="direction"):
        l3proc.read(tmp_path, direction="up")


def test_missions_are_never_mixed(tmp_path):
    write_aquarius(tmp_path / "q")
    write_smos(tmp_path / "s")
    with pytest.raises(UsageError, match=r"1 aquarius.*1 smos.*input\.format"):
        l3proc.read(tmp_path)
    assert l3proc.read(tmp_path, format="smos").format == "smos"


def test_orbits_that_share_only_the_days_reference_time_all_count(tmp_path):
    for number in range(4):
        variables = scene_variables(west=0.01 * number) | {
            "time": ("", 0, {"units": "days since 2015-05-10"})
        }
        write_netcdf(
            tmp_path / str(number), variables, platform="P", **({"orbit": number} if number > 1 else {})
        )
    assert len(kept_names(tmp_path)) == 4


def test_a_final_swath_replaces_its_near_real_time_pieces_but_a_piece_not_the_whole(tmp_path):
    for name, rows in (("a_NRTI", range(20)), ("b_NRTI", range(20, 40))):
        write_netcdf(tmp_path / name, scene_variables(rows, value=2), platform="P", orbit=7)
    assert kept_names(tmp_path) == ["a_NRTI", "b_NRTI"]
    write_netcdf(tmp_path / "whole", scene_variables(range(40)), platform="P", orbit=7)
    assert kept_names(tmp_path) == ["whole"]
    write_netcdf(tmp_path / "piece_v2", scene_variables(range(9), value=3), platform="P", orbit=7)
    assert sorted(kept_names(tmp_path)) == ["piece_v2", "whole"]


@pytest.mark.parametrize("attributes", [{}, {"mission_name": "M", "cycle_number": 4, "pass_number": 9}])
def test_a_pass_counts_once_and_a_satellite_flying_behind_it_counts_too(tmp_path, attributes):
    def write(name, value, start=0.0, lag=0.0):
        seconds = start + np.arange(300.0)
        variables = {
            "time": ("n", seconds, {"units": "seconds since 2015-05-10"}),
            "lon": ("n", 0.02 * (seconds - lag), {}),
            "lat": ("n", 0.05 * (seconds - lag), {}),
            "ssha": ("n", np.full(300, value), {}),
        }
        write_netcdf(tmp_path / name, variables, **attributes)

    write("pass_NRT", 1.0, start=0.4)
    write("pass_IGDR", 2.0)
    assert kept_names(tmp_path) == ["pass_IGDR"]
    write("pass", 3.0)
    write("tandem", 4.0, lag=10)
    assert sorted(kept_names(tmp_path)) == ["pass", "tandem"]


def test_two_spellings_of_the_units_are_one_quantity(tmp_path):
    for row, units in enumerate(["mol m-2", "mol/m^2", "mmol m-2"]):
        variables = scene_variables(range(6 * row, 6 * row + 6))
        variables["gas"][2]["units"] = units
        write_netcdf(tmp_path / str(row), variables)
    assert len(l3proc.read([tmp_path / "0", tmp_path / "1"])) == 60
    with pytest.raises(UsageError, match="mmol"):
        l3proc.read(tmp_path)


@pytest.mark.parametrize("size", [0, 1])
@pytest.mark.parametrize("names", [("time", "lat", "lon", "gas"), ("row_time", "lat", "lon", "smap_sss")])
def test_a_subsetters_empty_file_is_a_granule_without_samples(tmp_path, size, names):
    shell = {name: (name + "s", np.full(size, -9999.0), {"_FillValue": -9999.0}) for name in names}
    assert granule(write_netcdf(tmp_path / "empty", shell)).header.samples == len(l3proc.read(tmp_path)) == 0
    write_netcdf(tmp_path / "full", scene_variables())
    swath = l3proc.read(tmp_path)
    assert (len(swath), swath.quantity.name, swath.warnings, kept_names(tmp_path)) == (
        30,
        "gas",
        (),
        ["full"],
    )


def test_a_stray_table_is_set_aside_but_not_a_folder_of_them(tmp_path):
    write_aquarius(tmp_path / "q")
    (tmp_path / "ship.csv").write_text("time,lon,lat,sss\n2015-05-01,1,2,35\n")
    swath = l3proc.read(tmp_path)
    assert swath.format == "aquarius" and "ship.csv: a stray" in swath.warnings[0]
    (tmp_path / "buoy.csv").write_text("time,lon,lat,sss\n2015-05-01,3,4,35\n")
    with pytest.raises(UsageError, match="mixes"):
        l3proc.read(tmp_path)


def test_a_header_without_a_course_still_loads():
    header = Header("p", "cf", "gas", 0, 1, 2, "digest", "P", [1], [0, 1, 0, 1])
    assert best_versions([header]) == ([header], {})
