"""Calibrated and merged products in operation: what makes them stale, and in which order they are made."""

import itertools
import json
import shutil
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
import xarray
from made_products import complaints, made_product
from operating import l3proc
from toy_site import Pass, ToySite, toy_product, without_science

from l3proc import read
from l3proc.core.errors import UsageError
from l3proc.core.grid import Grid
from l3proc.corrections.matchups import Matchups
from l3proc.pipeline import stages
from l3proc.pipeline.config import load_config
from l3proc.pipeline.task import write_files
from l3proc.product.reading import read_product
from l3proc.readers.gridded import read_field

MERGE = "--set=input.merge=aquarius,smos"
CALIBRATE = ("--set=calibration.reference=floats", "--set=calibration.variable=height")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """`made` lists each product as it is made, with what it was given."""

    def noting(samples, period, config, provenance, previous, ancillary):
        product = toy_product(samples, period, config, provenance, previous, ancillary)
        if config.input.merge:
            site.made.append((str(period), product.missions[-1].offset_from))
        else:
            earlier = sum(map(len, ancillary.earlier.get("table", ())))
            site.made.append((str(period), len(ancillary.in_situ or ()), earlier))
        return product

    without_science(monkeypatch)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stages, "make_product", noting)
    site = ToySite(tmp_path)
    site.made = []
    return site


def made(site, *flags):
    site.made.clear()
    site.run(*flags)
    return site.made


def floats(site, name, *days, value=1, lon=-40):
    """A day may have its hour, as in `04-05T09`."""
    rows = "".join(f"2015-{(day + 'T06')[:8]}:00Z,{lon},11,{value},7\n" for day in days)
    (path := site.home / "floats" / f"{name}.csv").parent.mkdir(parents=True, exist_ok=True)
    path.write_text("time,lon,lat,height,platform\n" + rows)


def fly(site, mission, month, days, lon=-40):
    site.receive(*(Pass(month, day, format=mission) for day in days), lon=lon)


@pytest.fixture
def calibrated(site):
    site.receive(*(Pass(month, 9) for month in (3, 4, 5, 6)))
    floats(site, "a", "03-05", "04-05", "04-06", "05-05", "06-05")
    assert made(site, *CALIBRATE) == [
        ("2015-03", 1, 0),
        ("2015-04", 2, 1),
        ("2015-05", 1, 2),
        ("2015-06", 1, 1),
    ]
    return site


def test_new_reference_values_remake_their_month_and_the_one_that_it_informs(calibrated):
    site = calibrated
    floats(site, "copy", "04-05")
    floats(site, "later", "09-01")
    assert made(site, *CALIBRATE) == []
    floats(site, "b", "04-20")
    states = site.run(*CALIBRATE, command="status")
    assert [month for month in states if states[month] == "due"] == ["2015-04", "2015-05"]
    assert made(site, *CALIBRATE) == [("2015-04", 3, 1), ("2015-05", 1, 3)]
    floats(site, "b", "04-20", value=2)
    assert len(made(site, *CALIBRATE)) == 2
    shutil.rmtree(site.l3 / ".l3proc")
    assert made(site, *CALIBRATE) == []


def test_values_far_from_every_granule_are_neither_taken_nor_missed(calibrated):
    floats(calibrated, "far", "04-07", "05-07", lon=100)
    assert made(calibrated, *CALIBRATE) == []
    calibrated.run(*CALIBRATE, "--force")
    (calibrated.home / "floats" / "far.csv").unlink()
    assert set(calibrated.run(*CALIBRATE).values()) == {"up_to_date"}


def test_a_named_month_is_made_after_all_that_it_rests_on_and_nothing_else(calibrated):
    site, latency = calibrated, "--set=schedule.latency_days=100000"
    again = ("-o", site.home / "again", "--month=2015-05", latency)
    assert site.run(*CALIBRATE, *again, "--dry-run") == dict.fromkeys(
        ["2015-03", "2015-04", "2015-05"], "due"
    )
    assert made(site, *CALIBRATE, *again) == [("2015-03", 1, 0), ("2015-04", 2, 1), ("2015-05", 1, 2)]
    maps = [read_field(folder / site.product("2015-05").name).values for folder in (site.l3, again[1])]
    np.testing.assert_array_equal(*maps)
    floats(site, "b", "03-20")  # April is stale too, but its own matchups stay as they are
    assert site.run(*CALIBRATE, "--month=2015-05") == {"2015-05": "up_to_date"}
    assert made(site, *CALIBRATE, "--month=2015-05", "--force") == [("2015-05", 1, 2)]


HOURS = [f"04-{day:02}T{hour:02}" for day in (5, 6) for hour in range(20)]


@pytest.mark.parametrize(
    ("west", "east", "state"),
    [
        (HOURS, [], "kept"),  # a file is gone, though another has its name
        ([*HOURS, "04-05T22", "04-05T23"], [], "kept"),  # and more have come than went
        (HOURS[:30], ["04-05"], "kept"),  # many are cut from a file
        (HOURS[1:], ["04-05"], "published"),  # one is withdrawn
        (HOURS, ["04-06"], "kept"),  # the only value of its day
    ],
)
@pytest.mark.parametrize("run_state", ["kept", "lost"])
def test_a_purge_of_values_is_told_from_a_withdrawal(site, west, east, state, run_state):
    floats(site, "west/argo", *HOURS)
    floats(site, "east/argo", "04-07" if east == ["04-06"] else "04-05", lon=-39.5)
    site.receive(Pass(4, 9)).run(*CALIBRATE)
    floats(site, "west/argo", *west, value=2)
    floats(site, "east/argo", *east, lon=-39.5) if east else shutil.rmtree(site.home / "floats" / "east")
    if run_state == "lost":
        shutil.rmtree(site.l3 / ".l3proc")
    assert site.run(*CALIBRATE) == {"2015-04": state}


def test_values_that_move_to_another_file_or_a_narrower_margin_leaves_out_are_not_lost(site):
    floats(site, "early", "03-31")
    floats(site, "real_time", "04-05")
    site.receive(Pass(4, 9)).run(*CALIBRATE, "--set=period.margin_days=2")
    shutil.rmtree(site.home / "floats")
    floats(site, "delayed", "04-05", value=2)
    assert site.run(*CALIBRATE) == {"2015-04": "published"}


def test_a_change_that_is_held_back_is_reported_once(calibrated):
    site = calibrated
    site.receive(Pass(4, 10)).run(*CALIBRATE)
    site.purge(Pass(4, 10))
    assert "held back" not in site.mail(*CALIBRATE)
    floats(site, "b", "04-20")
    assert "2015-04: kept" in (mail := site.mail(*CALIBRATE)) and "held back: the reference values" in mail
    floats(site, "c", "03-20")
    assert "held back: the reference values, the matchups of table" in site.mail(*CALIBRATE)
    assert site.mail(*CALIBRATE) == ""
    may = site.months(*CALIBRATE)["2015-05"]
    assert may["state"] == "up_to_date" and "rests on 2015-04 for the matchups" in may["reason"]


@pytest.mark.parametrize("flags", [CALIBRATE, ["--set=mapping={method: oi, oi.first_guess: previous}"]])
def test_a_product_is_kept_when_one_that_it_took_from_is_gone_for_good(calibrated, flags):
    site = calibrated
    site.run(*flags, "--force")
    site.product("2015-04").unlink()
    assert [period for period, *_ in made(site, *flags)] == ["2015-04"]
    site.product("2015-04").unlink()
    site.purge(Pass(4, 9))
    shutil.rmtree(site.l3 / ".l3proc")
    assert "2015-05: kept (the input has lost the" in site.mail(*flags) and made(site, *flags) == []
    assert "made again without the" in site.mail(*flags, "--month=2015-05")


def test_a_run_with_nothing_to_do_opens_no_reference_file(calibrated, monkeypatch):
    monkeypatch.delattr("l3proc.readers.points.read_points")
    assert set(calibrated.run(*CALIBRATE).values()) == {"up_to_date"}


def test_a_purged_reference_strips_no_product_unless_it_is_named(calibrated):
    site = calibrated
    (site.home / "floats" / "a.csv").unlink()
    shutil.rmtree(site.l3 / ".l3proc")
    assert "2015-04: kept (the input has lost 2 of its 2 reference values" in site.mail(*CALIBRATE)
    assert site.mail(*CALIBRATE) == "" and made(site, *CALIBRATE) == []
    assert made(site, *CALIBRATE, "--month=2015-06") == [("2015-06", 0, 1)]


def test_a_reference_that_cannot_serve_is_named(site):
    site.receive(Pass(3, 9))
    assert "calibration.reference: " in site.mail(*CALIBRATE, exit_code=2)
    floats(site, "a", "03-05")
    (site.home / "floats" / "b.csv").write_text("nothing\n")
    assert "skipped" in site.mail(*CALIBRATE)
    (site.home / "floats" / "a.csv").unlink()
    assert "b.csv" in site.mail(*CALIBRATE, exit_code=2)


def test_validate_warns_of_the_floats_that_were_used(calibrated):
    floats(calibrated, "other", "04-25")
    for name, warns in (("a", True), ("other", False)):
        against = ("--against", f"floats/{name}.csv", "--set=input.variable=height")
        result = l3proc("validate", calibrated.l3, *against)
        assert result.exit_code == 0 and ("5 of these observations calibrated" in result.output) == warns


@pytest.fixture
def overlapping(site):
    """SMOS flies from March to June, and Aquarius in May and on one day of June."""
    for month in (3, 4, 6):
        fly(site, "smos", month, [9])
    fly(site, "aquarius", 6, [9])
    for mission in ("aquarius", "smos"):
        fly(site, mission, 5, range(1, 8))
    return site


@pytest.mark.parametrize("mapping", ["{}", "{method: oi, oi.first_guess: previous}"])
def test_the_month_that_measures_the_offset_is_made_first_and_nothing_twice(overlapping, mapping):
    site, flags = overlapping, (MERGE, f"--set=mapping={mapping}")
    first, *others = made(site, *flags)
    assert first == ("2015-05", "2015-05") and sorted(others) == [
        (f"2015-0{n}", "2015-05") for n in (3, 4, 6)
    ]
    assert (site.l3 / "merged_height_2015-03.nc").exists()
    shutil.rmtree(site.l3 / ".l3proc")
    assert made(site, *flags) == []
    fly(site, "aquarius", 5, [20])
    assert len(made(site, *flags)) == 4 and made(site, *flags) == []


def test_naming_a_month_makes_the_one_that_it_needs(overlapping):
    assert made(overlapping, MERGE, "--month=2015-03") == [("2015-05", "2015-05"), ("2015-03", "2015-05")]


def test_an_offset_outlasts_the_granules_that_measured_it(overlapping):
    site = overlapping
    site.run(MERGE)
    for path in site.l2.glob("*_201505*"):
        path.unlink()
    fly(site, "smos", 8, [9])
    assert made(site, MERGE) == [("2015-08", "2015-05")]
    (site.l3 / "merged_height_2015-05.nc").unlink()
    assert "has lost the offset of smos against aquarius from 2015-05" in site.mail(MERGE)
    assert made(site, MERGE) == []


def test_an_offset_depends_on_no_float_and_on_no_third_mission(overlapping):
    site = overlapping
    flags = ("--set=input.merge=aquarius,smos,smap_jpl", *CALIBRATE, "--set=calibration.earlier_days=0")
    floats(site, "a", "05-05")
    site.run(*flags)
    floats(site, "b", "05-06")
    states = site.run(*flags, command="status")
    assert [month for month in states if states[month] == "due"] == ["2015-05"]
    assert len(made(site, *flags)) == 1
    fly(site, "smap_jpl", 5, range(1, 8))
    assert len(made(site, *flags)) == 1


def test_a_kept_month_that_would_now_be_a_donor_is_named_by_those_that_would_borrow(overlapping):
    site = overlapping
    fly(site, "smos", 7, [9])
    site.run(MERGE)
    site.purge(Pass(6, 9, format="smos"))
    for mission in ("aquarius", "smos"):
        fly(site, mission, 6, range(1, 8))
    months = site.months(MERGE)
    assert [months[each]["state"] for each in ("2015-06", "2015-07")] == ["kept", "up_to_date"]
    assert (
        "rests on 2015-06 for the offset" in months["2015-07"]["reason"] and not months["2015-04"]["reason"]
    )


def test_an_offset_from_a_product_whose_successor_is_rejected_is_said_to_differ(overlapping):
    site, flags = overlapping, (MERGE, *CALIBRATE, "--set=qc.coverage.fail_below=0.3")
    for value in range(1, 50):  # until May has been published and then rejected
        floats(site, "a", "05-05", value=value)
        months = {
            each["month"]: each
            for each in json.loads(l3proc("run", site.config, "--json", *flags).stdout)["months"]
        }
        if months["2015-05"]["state"] == "rejected" and (site.l3 / "merged_height_2015-05.nc").exists():
            break
    assert "rests on 2015-05 for the offset" in months["2015-03"]["reason"]


def test_a_farther_donor_does_not_make_good_a_lost_one(overlapping):
    site = overlapping
    for mission in ("aquarius", "smos"):
        fly(site, mission, 12, range(1, 8))
    site.run(MERGE)
    for path in [*site.l2.glob("*_201505*"), site.l3 / "merged_height_2015-05.nc"]:
        path.unlink()
    assert site.run(MERGE)["2015-04"] == "kept"
    assert made(site, MERGE, "--month=2015-04") == [("2015-04", "2015-12")]


def test_a_month_that_is_still_growing_gives_no_offset_to_a_finished_one(overlapping):
    days = (datetime.now(UTC) - datetime(2015, 5, 15, tzinfo=UTC)).days
    flags = (MERGE, f"--set=schedule.latency_days={days}")
    assert made(overlapping, *flags, "--from=2015-04", "--to=2015-05") == [
        ("2015-04", None),
        ("2015-05", "2015-05"),
    ]
    assert made(overlapping, *flags) == [("2015-03", None)]


def test_two_months_may_give_each_other_an_offset(site):
    for month, mission, other in ((4, "smos", "smap_jpl"), (5, "smap_jpl", "smos")):
        fly(site, "aquarius", month, range(1, 8))
        fly(site, mission, month, range(1, 8))
        fly(site, other, month, [20])
    flags = "--set=input.merge=aquarius,smos,smap_jpl"
    assert set(site.run(flags, "--month=2015-05").values()) == {"published"} and made(site, flags) == []
    for product in map(read_product, site.l3.glob("*.nc")):
        assert [each["offset_from"] for each in product.missions] == [None, "2015-04", "2015-05"]


def test_an_overlap_that_comes_later_remakes_what_lacked_an_offset(site):
    fly(site, "smos", 4, [9])
    assert made(site, MERGE) == [("2015-04", None)]
    for mission in ("aquarius", "smos"):
        fly(site, mission, 5, range(1, 8))
    assert made(site, MERGE) == [("2015-05", "2015-05"), ("2015-04", "2015-05")]


def test_a_month_that_finds_no_overlap_borrows_in_the_same_run(site):
    for mission, month in itertools.product(("aquarius", "smos"), (4, 5)):
        fly(site, mission, month, range(1, 8))
    fly(site, "smos", 4, range(1, 8), lon=-45)
    assert made(site, MERGE) == [("2015-04", None), ("2015-05", "2015-05"), ("2015-04", "2015-05")]
    assert made(site, MERGE) == []


def test_missions_are_merged_only_by_a_run_that_is_told_to(overlapping):
    assert "input.merge" in overlapping.mail(exit_code=2)
    for study in ("compare", "sampling", "priors"):
        result = l3proc(study, overlapping.config, MERGE)
        assert result.exit_code == 2 and "only `l3proc run` merges" in result.output
    with pytest.raises(UsageError, match="only `l3proc run` merges"):
        read(overlapping.l2, merge=["aquarius", "smos"])


def test_each_mission_keeps_its_own_screening_and_priors(tmp_path):
    own = {"format": "SMOS", "screening": {"max_uncertainty": 2}, "priors": {"systematic": 0.3}}
    config = load_config(
        {
            "input": {"merge": ["aquarius", own]},
            "screening": {"beams": [2], "rules": [{"variable": "x", "max": 1}], "direction": "ascending"},
            "priors": {"white_noise": 0.1, "signal": 0.5},
        }
    )
    first, second = map(config.of_mission, config.input.merged)
    assert (first.screening, first.priors) == (config.screening, config.priors)
    assert second.screening.model_dump(exclude_defaults=True) == {
        "direction": "ascending",
        "max_uncertainty": 2,
    }
    assert second.priors.model_dump(exclude_defaults=True) == {"signal": 0.5, "systematic": 0.3}
    (tmp_path / "again.yaml").write_text(config.as_yaml())
    assert load_config(tmp_path / "again.yaml") == config


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"merge": ["smos"]}, "two or more"),
        ({"merge": ["smos", "smos"]}, "each once"),
        ({"merge": ["smos", "table"]}, "aquarius"),
        ({"merge": ["smos", "aquarius"], "format": "smos"}, "format cannot be smos"),
        ({"merge": ["smos", {"format": "aquarius", "priors": {"noise": 1}}]}, "priors: noise"),
    ],
)
def test_a_wrong_merge_is_explained(given, complaint):
    with pytest.raises(UsageError, match=complaint):
        load_config({"input": given})


@pytest.mark.filterwarnings("ignore")
def test_a_calibrated_product_is_still_a_plain_map_to_its_readers(tmp_path):
    plain, paths = made_product(Grid.regular(30)), []
    fields = plain.fields | dict.fromkeys(("_calibration", "_offset_smos"), plain.fields["_bias"])
    for count in (2, 3):
        time = np.full(count, np.datetime64("2015-05-03T01:02:03.456"))
        matchups = Matchups(*np.ones((2, count)), time, np.full(count, "é1"), *np.full((4, count), np.nan))
        product = replace(
            plain, period=plain.period.shifted(count), fields=fields, matchups={"smos": vars(matchups)}
        )
        paths.append(write_files(product, tmp_path / str(count), report=False)[0])
    stored = read_product(paths[-1])
    np.testing.assert_equal(stored.matchups(), {"smos": vars(matchups)})
    np.testing.assert_allclose(read_field(stored.path).values, plain.fields[""], rtol=1e-6)
    assert complaints(stored.path, "cf:1.11") == []
    with xarray.open_mfdataset(paths) as run:
        assert run.sss_calibration.sizes["time"] == 2 and "prior" not in run.sss_error.comment
    uncalibrated = read_product(write_files(plain, tmp_path / "plain", report=False)[0])
    assert "only the prior" in uncalibrated.variables["sss_error"]["comment"]
    assert "missions" not in json.loads(uncalibrated.path.with_suffix(".qc.json").read_text())


@pytest.mark.parametrize("flags", [(), ("--dry-run",)])
def test_too_little_memory_is_found_before_any_work(site, monkeypatch, flags):
    monkeypatch.setenv("L3PROC_MEMORY_GB", "0.01")
    assert "mapping 8 samples" in site.receive(Pass(3, 9), Pass(3, 10), Pass(4, 1)).mail(*flags, exit_code=2)
    assert site.made == []
