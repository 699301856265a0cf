import json
import os
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest
from operating import NEVER_WARN, Site, attribute, l3proc, snapshot, start, values, with_plain_means

import l3proc as package
from l3proc.pipeline.folder import OutputFolder
from l3proc.readers import formats

MAY, JUNE = "2015-05", "2015-06"
REJECT = ("--set", "qc.coverage.fail_above=0.01")


@pytest.fixture
def site(tmp_path, monkeypatch):
    with_plain_means(monkeypatch)
    return Site(tmp_path).deliver(MAY, JUNE)


@pytest.fixture
def opened(monkeypatch):
    """The granules that have been opened, once for each time."""
    paths, unpack = [], formats.unpack
    monkeypatch.setattr(formats, "unpack", lambda path: paths.append(path) or unpack(path))
    return paths


def test_a_cron_life(site):
    late = site.granules(JUNE)[3].rename(site.home / site.granules(JUNE)[3].name)
    inputs = snapshot(site.l2)
    assert site.run() == {MAY: "published", JUNE: "published"}

    before = snapshot(site.l3)
    assert site.run() == {MAY: "up_to_date", JUNE: "up_to_date"}
    assert snapshot(site.l3) == before
    assert snapshot(site.l2) == inputs

    june = values(site.product(JUNE))
    shutil.move(late, site.l2 / JUNE)
    assert site.months(command="status")[JUNE]["reason"] == "granules: 1 new, 0 gone"
    assert site.run() == {MAY: "up_to_date", JUNE: "published"}
    assert snapshot(site.l3)[site.product(MAY)] == before[site.product(MAY)]
    assert values(site.product(JUNE)) != june

    site.config.write_text(site.config.read_text() + "mapping: {bandwidth_km: 200}\n")
    assert site.months("--dry-run")[MAY]["reason"] == "changed: mapping.bandwidth_km"
    assert site.run() == {MAY: "published", JUNE: "published"}

    # The first run waits at a pipe, which stands for a slow granule, until the second has tried.
    gate = site.home / "gate"
    os.mkfifo(gate)
    waiting = (
        "import sys, l3proc.pipeline.runner as runner, l3proc.cli as cli; make = runner.make_period\n"
        "def gated(*work): open(sys.argv[1]).read(); return make(*work)\n"
        "runner.make_period = gated; cli.main(sys.argv[2:])"
    )
    first = subprocess.Popen(
        [sys.executable, "-c", waiting, gate, "run", site.config, "--force", "--month", MAY]
    )
    with gate.open("w"):
        second = l3proc("run", site.config)
    assert (first.wait(), second.exit_code) == (0, 75)
    assert "another run" in second.stderr


def test_touching_moving_and_settings_outside_the_science_make_nothing_stale(site):
    site.run()
    os.utime(site.granules(MAY)[0])
    site.granules(MAY)[1].rename(site.l2 / "renamed.h5")
    moved = site.l2.rename(site.home / "elsewhere")
    flags = ["--set", "schedule.latency_days=1", "--set", "input.format=aquarius", "--set", "mapping.order=1"]
    assert set(site.run("-i", moved, *flags).values()) == {"up_to_date"}


def test_a_granule_replaced_with_its_size_and_date_kept_remakes_its_month(site):
    site.run()
    l3proc("simulate", "-o", site.home / "new", "--days", 7, "--bounds", -50, -35, 5, 20, "--seed", 1)
    old = site.granules(MAY)[2]
    old.write_bytes(old.read_bytes().ljust(size := 2 * old.stat().st_size, b"\0"))
    assert site.run()[MAY] == "up_to_date"
    status = old.stat()
    old.write_bytes((site.home / "new" / old.name).read_bytes().ljust(size, b"\0"))
    os.utime(old, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert site.run() == {MAY: "published", JUNE: "up_to_date"}


def test_a_change_that_the_catalogue_missed_fails_one_run_only(site, monkeypatch):
    monkeypatch.setattr("l3proc.readers.remote.copies.stamp", lambda _: [])
    site.run("--month", JUNE)
    shutil.copy(site.granules(MAY)[0], site.granules(MAY)[1])
    assert "has changed" in site.months(exit_code=1)[MAY]["reason"]
    assert site.run() == {MAY: "published", JUNE: "up_to_date"}


def test_a_file_that_a_setting_names_counts_by_content(site):
    site.run()
    mask = shutil.copy(site.product(MAY), site.home / "mask.nc")
    assert site.run("--month", MAY, "--set", f"grid.mask={mask}") == {MAY: "published"}
    moved = mask.rename(site.home / "moved.nc")
    assert site.run("--month", MAY, "--set", f"grid.mask={moved}") == {MAY: "up_to_date"}
    shutil.copy(site.product(JUNE), moved)
    assert site.run("--month", MAY, "--set", f"grid.mask={moved}") == {MAY: "published"}


def test_a_pruned_archive_does_not_erode_the_products(site):
    site.run()
    site.granules(MAY)[0].unlink()
    shutil.rmtree(site.l2 / JUNE)
    assert site.run() == {MAY: "kept", JUNE: "kept"}
    assert site.run("--month", MAY) == {MAY: "published"}
    for granule in site.granules(MAY)[1:]:
        granule.unlink()
    assert site.run("--set", "mapping.order=0")[MAY] == "kept"


def test_a_rejected_month_leaves_the_good_one_and_is_not_retried(site):
    site.run("--month", MAY)
    good = values(site.product(MAY))
    month = site.months("--to", MAY, *REJECT, exit_code=3)[MAY]
    assert month["state"] == "rejected" and "coverage" in month["reason"]
    assert month["files"][0] == str(site.l3 / "rejected" / "map_2015-05.nc")
    assert values(site.product(MAY)) == good

    before = snapshot(site.l3)
    assert site.run("--to", MAY, *REJECT) == {MAY: "rejected"}
    assert site.run("--month", MAY, *REJECT, exit_code=3) == {MAY: "rejected"}
    assert snapshot(site.l3) == before

    assert site.run("--month", MAY, "--set", "mapping.order=0") == {MAY: "published"}
    assert not list((site.l3 / "rejected").iterdir())


def test_a_month_waits_out_its_latency_unless_it_is_named(site):
    days = (datetime.now(UTC) - datetime(2015, 6, 15, tzinfo=UTC)).days
    latency = ("--set", f"schedule.latency_days={days}")
    assert site.run(*latency) == {MAY: "published", JUNE: "waiting"}
    assert site.run(*latency, "--month", JUNE) == {JUNE: "published"}


def test_lost_records_remake_nothing_but_lost_or_damaged_files_do(site):
    site.run()
    shutil.rmtree(site.l3 / ".l3proc")
    assert set(site.run().values()) == {"up_to_date"}
    site.product(MAY).write_bytes(site.product(MAY).read_bytes()[:3000])
    site.product(JUNE).with_suffix(".qc.json").unlink()
    assert set(site.run().values()) == {"published"}
    for state in (site.l3 / ".l3proc").rglob("*.jsonl"):
        state.write_bytes(state.read_bytes()[:60])
    assert set(site.run().values()) == {"up_to_date"}


@pytest.mark.parametrize("pattern", ["catalogue-*", "published/*"])
def test_state_from_a_later_release_is_refused_and_left_alone(site, pattern):
    site.run("--month", MAY)
    state = next((site.l3 / ".l3proc").glob(pattern))
    state.write_text('{"format_version": 2}\n')
    before = snapshot(site.l3)
    result = l3proc("run", site.config, "--month", MAY, "--force")
    assert result.exit_code == 1 and "format version is 2" in result.stderr
    assert snapshot(site.l3) == before


def test_each_granule_is_opened_once_and_then_never(site, opened):
    site.run("--month", JUNE)
    assert sorted(opened) == site.granules(MAY) + site.granules(JUNE)
    opened.clear()
    site.run("--month", JUNE)
    assert not opened
    site.run("--month", JUNE, "--set", "screening.direction=ascending")
    assert sorted(opened) == site.granules(JUNE)


def test_swaths_past_the_holding_limit_are_read_again_to_the_same_values(site, opened, monkeypatch):
    site.run("--month", MAY, "-o", site.home / "held")
    once = len(opened)
    monkeypatch.setattr("l3proc.pipeline.loading.CACHED_SAMPLES", 1500)
    site.run("--month", MAY)
    assert 2 * once < len(opened) < 2 * once + len(site.granules(MAY))
    assert values(site.product(MAY)) == values(site.home / "held" / "map_2015-05.nc")


def test_with_nothing_to_do_a_bare_environment_is_silent_and_loads_nothing_heavy(site):
    site.run()
    bare = {"PYTHONPROFILEIMPORTTIME": "1", "PYTHONPATH": str(Path(package.__file__).parents[1])}
    run = start("run", site.config, "--quiet", env=bare, cwd="/")
    stdout, stderr = run.communicate()
    assert (run.returncode, stdout) == (0, "")
    assert all(line.startswith("import time:") for line in stderr.splitlines())
    loaded = {line.rpartition("|")[2].strip() for line in stderr.splitlines()}
    assert "pydantic" in loaded
    assert not loaded & {"numba", "h5py", "netCDF4", "scipy", "xarray", "rich", "dask", "multiprocessing"}


def test_dry_run_and_status_write_nothing_and_need_no_lock(site):
    before = snapshot(site.home)
    assert site.run("--dry-run") == site.run(command="status") == {MAY: "due", JUNE: "due"}
    assert snapshot(site.home) == before
    with OutputFolder(site.l3).locked():
        assert "no product yet" in l3proc("status", site.config).stdout


def test_status_needs_only_the_output_folder(site):
    site.run("--month", MAY)
    months = json.loads(l3proc("status", "-o", site.l3, "--json").stdout)["months"]
    assert [month["state"] for month in months] == ["up_to_date", "due"]


def test_the_log_file_has_everything_and_the_terminal_no_codes(site):
    log = site.home / "logs" / "run.log"
    assert l3proc("run", site.config, "--month", MAY, "--quiet", "--log-file", log, *NEVER_WARN).output == ""
    assert "2015-05: published" in log.read_text()
    result = l3proc("run", site.config)
    assert "\x1b" not in result.output and "\r" not in result.output
    assert "making it" in result.stderr and str(site.product(JUNE).name) in result.stdout
    with OutputFolder(site.l3).locked():
        result = l3proc("run", site.config, "--json", "--log-file", log)
    assert json.loads(result.stdout)["exit_code"] == 75
    assert "2015-05: published" in log.read_text() and "another run" in log.read_text()


def test_python_does_what_the_command_does(site):
    result = package.run(site.config, month=MAY)
    assert (result.exit_code, result.products) == (0, [site.product(MAY)])
    assert site.run()[MAY] == "up_to_date"
    config = {"input": {"paths": site.l2}, "output.directory": site.home / "other", "output.report": False}
    result = package.run(config, [JUNE, "2015-07"], overrides={"grid.bounds": (-50, -35, 5, 20)})
    assert [(month.state, month.exit_code) for month in result.months] == [("published", 0), ("no_data", 4)]
    assert result.products[0].name == "aquarius_sss_2015-06.nc"
    assert attribute(result.products[0], "fingerprint") == attribute(site.product(JUNE), "fingerprint")
    with pytest.raises(package.L3procError, match="not a month"):
        package.run(site.config, month="May")
