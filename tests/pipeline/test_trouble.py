"""Trouble is heard of, under its own name, and does not outlast its cause."""

import json
import os
import shutil
from dataclasses import replace
from datetime import date

import netCDF4
import pytest
from operating import Site, attribute, l3proc, snapshot, with_plain_means
from toy_site import LOGIN_PAGE, Pass, ToySite, without_science

import l3proc as package
from l3proc.core.errors import L3procError, NoDataError, ReadError
from l3proc.pipeline import stages
from l3proc.readers import formats
from l3proc.readers.errors import MissingFilter, naming

MAY, JUNE = "2015-05", "2015-06"


def month_of(number):
    return [Pass(number, 1), Pass(number, 2)]


@pytest.fixture
def site(tmp_path, monkeypatch):
    without_science(monkeypatch)
    return ToySite(tmp_path).receive(*month_of(5))


def raising(error):
    def fail(*_):
        raise error

    return fail


def write_shell(path, rows=0):
    """A CF track; with no rows, what a subsetter returns for an orbit that misses the region."""
    units = {"lon": "degrees_east", "lat": "degrees_north", "time": "days since 2015-07-01", "height": "m"}
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("row", rows)
        for name in units:
            variable = file.createVariable(name, "f8", "row")
            variable.units = units[name]
            variable[:] = list(range(rows))


def test_a_subsetters_empty_files_are_no_failure(site):
    for day in range(3, 9):
        write_shell(site.l2 / f"subset_2015050{day}.nc")
    assert site.mail() == "" and site.run() == {MAY: "up_to_date"}
    site.purge(*month_of(5))
    assert site.run() == {MAY: "kept"}


def test_a_stray_table_is_reported_once_and_changes_nothing(tmp_path, monkeypatch):
    with_plain_means(monkeypatch)
    site = Site(tmp_path).deliver(MAY)
    (site.l2 / "ship.csv").write_text("time,lon,lat,sss\n2015-05-03T00:00Z,-40,10,30\n")
    result = l3proc("run", site.config, "--quiet")
    assert result.exit_code == 0 and "ship.csv: a stray" in result.stderr
    assert list(json.loads(attribute(site.product(MAY), "skipped"))) == ["ship.csv"]
    assert attribute(site.product(MAY), "simulated")
    assert l3proc("run", site.config, "--quiet").output == ""
    (site.l2 / "ship.csv").unlink()
    assert site.run() == {MAY: "up_to_date"}


def test_cron_hears_of_a_warn_verdict_but_not_of_a_pass(site):
    assert site.mail() == ""
    assert "Warning: 2015-06: published (passes: " in site.receive(Pass(6, 1)).mail()
    assert site.mail() == ""


def test_cron_hears_once_of_a_due_month_with_nothing_usable(site, monkeypatch):
    monkeypatch.setattr(stages, "make_product", raising(NoDataError("none is in reach")))
    assert "Error: 2015-05: no data (none is in reach)" in site.mail(exit_code=4)
    assert site.mail() == ""


def test_the_end_of_an_orbit_with_nothing_usable_is_no_failure(site):
    (site.l2 / "midnight.csv").write_text(Pass(5, 31).table() + "2015-06-01T00:01Z,-40,15,\n")
    assert site.run() == {MAY: "published", JUNE: "no_data"}


def test_cron_hears_once_of_months_missing_between_others(site):
    site.receive(*month_of(8))
    assert site.mail("--to", MAY) == ""
    assert "2015-06 to 2015-07: missing" in site.mail()
    assert site.mail() == ""
    assert "2015-06 to 2015-07: missing" in l3proc("status", site.config).stderr
    site.purge(*month_of(5))  # its product still marks the start
    assert "2015-06: missing" in site.receive(*month_of(7)).mail()


def test_a_month_of_login_pages_is_rejected_until_its_granules_come(site):
    for each in month_of(9):
        (site.l2 / each.name).write_text(LOGIN_PAGE)
    assert "2015-09: rejected (skipped_files" in site.mail(exit_code=3)
    assert site.mail() == "" and site.run("--month", "2015-09", exit_code=3) == {"2015-09": "rejected"}
    assert site.receive(*month_of(9)).run()["2015-09"] == "published"


def test_days_give_whole_months_and_say_so(site, caplog):
    mail = site.mail("--from", "2015-05-01", "--to", "2015-05-07")
    assert "Warning: 2015-05-07 is a day, but the whole month 2015-05 is taken" in mail
    assert len(site.mapped(MAY)) == 2 and "2015-05-03 is a day" in site.mail("--month", "2015-05-03")
    package.run(site.config, date(2015, 5, 9))
    assert "2015-05-09 is a day" in caplog.text


def spoil(path, share):
    """Change a share of the bytes, or one, in the middle. The size and the date stay."""
    status, content = path.stat(), bytearray(path.read_bytes())
    size = max(1, int(share * len(content)))
    start = (len(content) - size) // 2
    content[start : start + size] = bytes(size) if share else [content[start] ^ 1]
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize("share", [0, 1])
@pytest.mark.parametrize("ending", [".nc", ".qc.json"])
def test_a_damaged_file_is_made_again(site, ending, share):
    site.run()
    spoil(site.product(MAY).with_suffix(ending), share)
    assert "damaged" in site.months(command="status")[MAY]["reason"]
    assert "damaged, so it is made again" in site.mail()
    assert site.run() == {MAY: "up_to_date"} and len(site.mapped(MAY)) == 2


def test_damaged_companions_are_known_without_the_run_state(site):
    report = "--set=output.report=true"
    site.run(report)
    shutil.rmtree(site.l3 / ".l3proc")
    assert site.run(report, "--dry-run") == {MAY: "up_to_date"}
    for ending in (".png", ".html", ".qc.json"):
        whole = (path := site.product(MAY).with_suffix(ending)).read_bytes()
        spoil(path, 0.1)
        assert site.months(report, "--dry-run")[MAY]["reason"] == f"its {ending} file is damaged"
        path.write_bytes(whole)


def test_copied_or_annotated_products_are_examined_once_and_left_alone(site):
    site.run()
    shutil.copytree(site.l3.rename(site.home / "old"), site.l3)
    with netCDF4.Dataset(site.product(MAY), "r+") as product:
        product.comment = "Checked. " * 2000
    assert site.run() == {MAY: "up_to_date"}
    before = snapshot(site.l3)
    assert site.mail() == "" and snapshot(site.l3) == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: text.replace("table_height", "table_weight").replace('"pass"', '"warn"'),
        lambda text: '{"format_version": 1}\n[1]\n',
    ],
)
def test_damaged_state_is_reported_and_rebuilt(site, damage):
    site.run()
    states = [path for path in site.l3.glob(".l3proc/**/*.jsonl") if path.name != "index.jsonl"]
    for state in states:
        state.write_text(damage(state.read_text()))
    mail = site.mail()
    assert len(states) == 2 and all(f"{state} is damaged" in mail and state.exists() for state in states)
    assert site.mail() == "" and site.months()[MAY]["verdict"] == "pass"


def test_status_lists_products_whatever_became_of_the_input(site):
    def states():
        result = l3proc("status", "-o", site.l3, "--json")
        return [(month["month"], month["state"]) for month in json.loads(result.stdout)["months"]]

    site.receive(*month_of(6)).run()
    site.product(JUNE).write_bytes(b"")  # the newest, whose config would be taken
    site.purge(*month_of(5), *month_of(6))
    kept = [(MAY, "kept"), (JUNE, "kept")]
    assert states() == kept == list(site.run().items())
    (site.l2 / "page.csv").write_text(LOGIN_PAGE)
    assert states() == kept
    write_shell(site.l2 / "page.csv", rows=3)  # a granule of another kind
    assert states()[:2] == kept
    shutil.rmtree(site.l2)
    assert states() == kept and "no such file or folder" in l3proc("status", site.config).stderr


def test_a_key_that_overrides_the_priors_file_is_reported(site):
    (priors := site.home / "priors.yaml").write_text("signal: 0.5\nwhite_noise: 0.2\n")
    flags = [
        f"--set=priors.{each}" for each in (f"file={priors}", "signal=1", "white_noise=0.2", "systematic=0")
    ]
    for mode in (["--dry-run"], []):
        mail = site.mail(*flags, *mode)
        assert (
            "priors.signal is 1 in the config, which overrides the 0.5" in mail and mail.count("Warning") == 1
        )
    assert site.mail(*flags) == ""


@pytest.mark.parametrize("key", ["priors.file", "priors.climatology", "grid.mask", "mapping.bandwidth_map"])
def test_a_dry_run_reads_the_files_that_settings_name(site, key):
    (named := site.home / "named").write_text("signal: -1\n")
    assert str(named) in site.mail("--dry-run", f"--set={key}={named}", exit_code=2)


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "config.yaml", "-o", "s3://bucket/maps"],
        ["run", "config.yaml", "--set=output.directory=gs://bucket"],
        ["run", "config.yaml", "--log-file=s3://bucket/log"],
        ["init", "s3://bucket/config.yaml"],
        ["plot", "any.nc", "-o", "s3://bucket/map.png"],
        ["sampling", "config.yaml", "-o", "s3://bucket/study.nc"],
    ],
)
def test_a_url_is_not_taken_for_a_folder(site, monkeypatch, arguments):
    monkeypatch.chdir(site.home)
    before = snapshot(site.home)
    result = l3proc(*arguments)
    assert result.exit_code == 2 and "is a URL" in result.stderr and snapshot(site.home) == before


def test_a_broken_installation_is_named_and_leaves_no_trace(site, monkeypatch):
    for module, name, error in (
        (formats, "read_granule", L3procError("h5py cannot be imported")),
        (stages, "make_product", ImportError("numba cannot be imported")),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, raising(error))
            mail = site.mail(exit_code=1)
        assert str(error) in mail and "unexpected" not in mail and "skipped" not in mail
    assert site.run() == {MAY: "published"}


def test_a_file_that_lacked_its_filter_is_tried_again(site, monkeypatch):
    def without_zstd(path, *rest):
        if path.endswith(Pass(5, 1).name):
            with naming(path):
                raise MissingFilter("it needs the HDF5 filter zstd, which is not installed")
        return read_granule(path, *rest)

    read_granule = formats.read_granule
    with monkeypatch.context() as patch:
        patch.setattr(formats, "read_granule", without_zstd)
        assert "zstd" in site.mail()
    assert site.run() == {MAY: "published"} and len(site.mapped(MAY)) == 2


def test_what_another_release_could_not_read_is_tried_again(site, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("l3proc.core.files.VERSION", "1.0.0")
        patch.setattr(formats, "read_granule", raising(ReadError("any", "damaged")))
        site.mail(exit_code=4)
    assert site.run() == {MAY: "published"}


def test_a_product_says_whether_it_is_simulated(site, monkeypatch):
    def marks(product):
        with netCDF4.Dataset(product) as dataset:
            return [
                "simulated" in dataset.title,
                "l3proc_simulated" in dataset.ncattrs(),
                json.loads(product.with_suffix(".qc.json").read_text())["simulated"],
                "not measurements" in product.with_suffix(".html").read_text(),
            ]

    def simulated(*arguments):
        granule = read_granule(*arguments)
        return replace(granule, swath=replace(granule.swath, simulated=True))

    read_granule = formats.read_granule
    site.run("--set=output.report=true")
    assert marks(site.product(MAY)) == [False] * 4
    monkeypatch.setattr(formats, "read_granule", simulated)
    site.run("--set=output.report=true", "--force")
    assert marks(site.product(MAY)) == [True] * 4
