"""Input by a collection's name, against imitations of NASA's hosts on the loopback address."""

import json
import shutil
import threading
from base64 import b64encode
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from functools import partial
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from operating import Site, attribute, l3proc, snapshot, values
from serving import Server, earthdata
from toy_site import Pass, ToySite, without_science

from l3proc import read
from l3proc.readers import remote
from l3proc.readers.remote import session
from l3proc.readers.remote.copies import Copies

MAY, NAME = "2015-05", "earthdata:DEMO_L2"
PASSES = [Pass(month, day) for month in (3, 4, 5, 6) for day in (1, 10, 28)]


@pytest.fixture
def pauses(monkeypatch):
    """The seconds that l3proc would have waited."""
    waited = []
    stop = SimpleNamespace(wait=waited.append, set=lambda: None)
    for module in ("remote", "remote.copies"):
        monkeypatch.setattr(f"l3proc.readers.{module}.Event", lambda: stop)
    return waited


@pytest.fixture
def nasa(monkeypatch, tmp_path, pauses):
    with earthdata(monkeypatch) as hosts:
        monkeypatch.setenv("EARTHDATA_USERNAME", "me")
        monkeypatch.setenv("EARTHDATA_PASSWORD", hosts.password)
        monkeypatch.setenv("L3PROC_CACHE", str(tmp_path / "cache"))
        yield hosts


@pytest.fixture
def site(nasa, tmp_path, monkeypatch):
    without_science(monkeypatch)
    site = ToySite(tmp_path / "site")
    site.config.write_text(site.config.read_text().replace("paths: l2", f"paths: '{NAME}'"))
    publish(nasa, *PASSES)
    return site


def publish(nasa, *passes, **details):
    for each in passes:
        start = f"2015-{each.month:02}-{each.day:02}T12:00"
        nasa.publish(each.name, each.table().encode(), start, f"{start[:-1]}3", **details)


def fetched(nasa):
    names = sorted(nasa.store.sent)
    nasa.store.sent.clear()
    return names


def names(*months):
    return [each.name for each in PASSES if each.month in months]


def failure(site, *flags, exit_code=1):
    result = l3proc("run", site.config, "--month", MAY, *flags)
    assert result.exit_code == exit_code, result.output
    return result.stderr


def test_one_month_of_ten_years_is_fetched_alone_and_once_and_gives_the_local_map(nasa, tmp_path):
    local = Site(tmp_path / "site").deliver(MAY)
    for path in local.granules(MAY):
        time = read(path, screen=False).time
        nasa.publish(path.name, path.read_bytes(), time.min(), time.max(), algorithm="SHA-256")
    for day in np.arange("2011-01-01", "2021-01-01", dtype="M8[D]"):
        if not str(day).startswith(MAY):
            nasa.publish(f"{day}.nc", b"not wanted", day, day + np.timedelta64(98, "m"))
    nasa.page_size = 5
    local.run("-o", tmp_path / "local")
    assert local.run("-i", NAME, "--month", MAY) == {MAY: "published"}
    assert fetched(nasa) == [path.name for path in local.granules(MAY)] and nasa.logins == 1
    assert values(local.product(MAY)) == values(tmp_path / "local" / f"map_{MAY}.nc")
    assert NAME in attribute(local.product(MAY), "config")
    before = snapshot(local.l3 / ".l3proc" / "remote")
    assert local.run("-i", NAME, "--month", MAY) == {MAY: "up_to_date"}
    assert not fetched(nasa) and nasa.logins == 1 and snapshot(local.l3 / ".l3proc" / "remote") == before


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        (["--month", "2015-03", "--month", "2015-06"], names(3, 6)),
        (["--month", MAY, "--set", "period.margin_days=3"], [Pass(4, 28).name, *names(5), Pass(6, 1).name]),
        (["--from", MAY], names(5, 6)),
        (["--to", "2015-04"], names(3, 4)),
        (["--period", "season", "--from", "2015-04-20", "--to", "2015-04-21"], names(3, 4, 5)),
        (["--period", "all", "--from", "2015-05-02", "--to", "2015-05-28"], names(5)[1:]),
        ([], names(3, 4, 5, 6)),
    ],
)
def test_only_what_the_periods_use_is_fetched_as_a_dry_run_foretells(site, nasa, flags, wanted):
    foretold = json.loads(l3proc("run", site.config, "--dry-run", "--json", *flags).stdout)
    made = site.run(*flags)
    assert set(made.values()) == {"published"} and fetched(nasa) == wanted
    assert {each["period"]: each["state"] for each in foretold["months"]} == dict.fromkeys(made, "due")
    assert foretold["files_to_fetch"] == len(wanted)
    assert foretold["bytes_to_fetch"] == sum(len(nasa.store.files[name]) for name in wanted)


@pytest.mark.parametrize(
    ("bounds", "near", "far"), [("-50,-30,0,20", -53, -60), ("170,-170,0,20", -168, 160)]
)
def test_granules_beyond_the_reach_of_the_grid_are_not_fetched(site, nasa, bounds, near, far):
    publish(nasa, *PASSES, lon=far)
    publish(nasa, Pass(5, 2), lon=near)
    site.run("--month", MAY, "--set", f"grid.bounds=[{bounds}]")
    assert fetched(nasa) == [Pass(5, 2).name]


@given(st.floats(-360, 360), st.floats(1, 170), st.floats(-90, 80), st.floats(0, 360), st.floats(0, 1))
def test_the_box_holds_every_place_within_reach_of_the_bounds(west, width, south, bearing, share):
    box = remote.Extent.around([], (west, west + width, south, south + 10), 500).box
    lon, lat, angle, bearing = (
        *np.radians([west + share * width, south + 10 * round(share)]),
        0.078,
        np.radians(bearing),
    )
    end_lat = np.arcsin(np.sin(lat) * np.cos(angle) + np.cos(lat) * np.sin(angle) * np.cos(bearing))
    turn = np.arctan2(
        np.sin(bearing) * np.sin(angle) * np.cos(lat), np.cos(angle) - np.sin(lat) * np.sin(end_lat)
    )
    assert -180 <= box[0] < 180 and box[2] <= np.degrees(end_lat) <= box[3]
    assert (np.degrees(lon + turn) - box[0]) % 360 <= box[1] - box[0]


def test_a_look_needs_no_login_and_says_what_is_to_come(site, nasa, monkeypatch):
    size = len(Pass(5, 1).table())
    with monkeypatch.context() as patch:
        patch.delenv("EARTHDATA_PASSWORD")
        status = l3proc("status", site.config)
    assert f"would fetch 12 files ({12 * size / 1000:.1f} kB)" in status.stdout and not status.stderr
    assert status.stdout.count(f"3 files ({3 * size} bytes) to fetch") == 4
    assert not site.l3.exists() and not nasa.logins and not fetched(nasa)
    site.run("--month", MAY)
    assert site.run(command="status") == dict.fromkeys(["2015-03", "2015-04", "2015-06"], "due") | {
        MAY: "up_to_date"
    }
    publish(nasa, Pass(5, 1, edits=1))
    assert site.months("--dry-run", "--month", MAY)[MAY]["reason"] == f"1 file ({size} bytes) to fetch"


def test_cron_fetches_only_what_is_new_or_revised(site, nasa):
    publish(nasa, Pass(4, 1), Pass(4, 10), algorithm=None)
    site.run()
    fetched(nasa)
    publish(nasa, Pass(3, 1))  # only its record changes
    publish(nasa, Pass(4, 1, edits=1), algorithm=None)
    publish(nasa, Pass(5, 1, edits=1), Pass(7, 1))
    assert list(site.run().values()) == ["up_to_date", "published", "published", "up_to_date", "published"]
    assert fetched(nasa) == [Pass(month, 1).name for month in (4, 5, 7)]
    assert Pass(5, 1, edits=1) in site.mapped(MAY)


def test_a_named_month_leaves_the_copies_of_other_months(site, nasa, monkeypatch):
    monkeypatch.setattr("l3proc.readers.remote.copies.GRACE_S", 0)
    site.run()
    fetched(nasa)
    del nasa.granules[Pass(5, 1).name]
    assert site.run("--month", MAY) == {MAY: "published"} and len(site.mapped(MAY)) == 2
    site.run("--month", MAY)
    assert set(site.run().values()) == {"up_to_date"} and not fetched(nasa)
    assert not list(site.l3.rglob(Pass(5, 1).name))


@pytest.mark.parametrize(("algorithm", "cause"), [("MD5", "MD5 checksum"), (None, "the catalogue says")])
def test_a_granule_that_is_not_the_listed_one_is_refused(site, nasa, algorithm, cause):
    publish(nasa, Pass(5, 10), algorithm=algorithm)
    sound = nasa.store.files[Pass(5, 10).name]
    nasa.store.files[Pass(5, 10).name] = sound.replace(b"-40", b"-41" if algorithm else b"-4")
    assert cause in failure(site) and not list(site.l3.rglob(Pass(5, 10).name)) and not site.mapped(MAY)
    nasa.store.files[Pass(5, 10).name] = sound
    assert site.run("--month", MAY) == {MAY: "published"}


@pytest.mark.parametrize("fault", ["CMR-Time-Out", "CMR-Timed-Out", "short", "repeated", "not JSON"])
def test_an_incomplete_listing_stops_the_run_and_costs_no_copy(site, nasa, fault):
    site.run()
    fetched(nasa)

    def trouble(request):
        status, headers, body = nasa.catalogue.answer(request)
        first = json.loads(body)["items"][:1]
        if fault.startswith("CMR"):
            return status, headers | {fault: "true", "CMR-Hits": 1}, json.dumps({"items": first}).encode()
        items = first * (3 if fault == "repeated" else 1)
        return status, headers, b"<html>" if fault == "not JSON" else json.dumps({"items": items}).encode()

    nasa.catalogue.trouble = trouble
    assert "cannot be listed" in failure(site) and len(site.mapped(MAY)) == 3
    troubles = iter([trouble])
    nasa.catalogue.trouble = lambda request: next(troubles, lambda _: None)(request)
    assert set(site.run().values()) == {"up_to_date"} and not fetched(nasa)


def test_an_empty_listing_keeps_the_products_and_the_copies(site, nasa):
    site.run()
    fetched(nasa)
    granules, nasa.granules = nasa.granules, {}
    assert "has no granules" in site.mail() and set(site.run().values()) == {"kept"}
    nasa.granules = granules
    assert set(site.run().values()) == {"up_to_date"} and not fetched(nasa)


@pytest.mark.parametrize("host", ["catalogue", "archive"])
def test_a_server_that_asks_for_a_pause_gets_it(site, nasa, pauses, host):
    soon = format_datetime(datetime.now(UTC) + timedelta(seconds=500), usegmt=True)
    answers = iter([(429, {"Retry-After": after}, b"") for after in ("30", soon, "nonsense")])
    getattr(nasa, host).trouble = lambda _: next(answers, None)
    assert site.run("--month", MAY) == {MAY: "published"}
    assert pauses == [30, pytest.approx(400, abs=100), remote.PAUSES_S[2]]
    nasa.catalogue.trouble = lambda _: (429, {"Retry-After": 7200}, b"")
    assert "a pause of 120 minutes" in failure(site) and len(pauses) == 3


def test_a_wrong_name_is_told_from_a_month_without_granules(site):
    assert "no collection of that name" in failure(site, "-i", "earthdata:DEMO_L3", exit_code=2)
    assert "write earthdata:SHORT_NAME" in failure(site, "-i", "earthdata:", exit_code=2)
    result = l3proc("run", site.config, "--month", "2019-05")
    assert result.exit_code == 4 and "has no granules of the periods" in result.stderr


def test_each_fault_of_the_login_has_its_message(site, nasa, monkeypatch):
    monkeypatch.setenv("EARTHDATA_PASSWORD", "wrong")
    assert "refuses the user name or the password in EARTHDATA_USERNAME" in failure(site) and nasa.logins == 1
    monkeypatch.delenv("EARTHDATA_PASSWORD")
    assert "needs an Earthdata login" in failure(site)
    monkeypatch.setenv("EARTHDATA_TOKEN", "old")
    assert "refuses EARTHDATA_TOKEN" in failure(site)
    page = f"{nasa.login.url}/approve_app?client_id=abc"
    licence = {"error_description": "EULA Acceptance Failure", "resolution_url": f"{page}&token=secret"}
    nasa.archive.trouble = lambda _: (403, {}, json.dumps(licence).encode())
    assert failure(site).endswith(f"has not accepted the licence of these data: do so at {page}\n")


@pytest.mark.parametrize("way", ["token", "environment", "netrc"])
def test_a_secret_goes_to_its_own_host_and_nowhere_else(site, nasa, monkeypatch, tmp_path, way):
    """Each way is given along with wrong ones that it must beat."""
    password = nasa.password if way == "netrc" else "wrong"
    (tmp_path / "netrc").write_text(
        f"machine 127.0.0.1 login me password {password}\ndefault login a password b\n"
    )
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("EARTHDATA_TOKEN", nasa.token * (way == "token"))
    monkeypatch.setenv("EARTHDATA_PASSWORD", {"token": "wrong", "environment": nasa.password}.get(way, ""))
    result = l3proc("run", site.config, "--log-file", site.l3 / "log")
    encoded = b64encode(f"me:{nasa.password}".encode()).decode()
    expected = (
        {nasa.archive: {f"Bearer {nasa.token}"}} if way == "token" else {nasa.login: {f"Basic {encoded}"}}
    )
    assert (
        result.exit_code == 0
        and {host: seen for host, seen in nasa.authorizations.items() if seen} == expected
    )
    stored = [path.read_bytes() for path in site.l3.rglob("*") if path.is_file()]
    for secret in (nasa.token, nasa.password, encoded, "Signature"):
        assert not any(secret.encode() in each for each in [*stored, result.output.encode()])


def test_a_host_that_is_not_the_login_gets_no_password_by_asking(site, nasa):
    nasa.archive.trouble = lambda _: (302, {"Location": f"{nasa.store.url}/ask"}, b"")
    nasa.store.trouble = lambda request: (
        nasa.store.answer(request) and (401, {"WWW-Authenticate": "Basic"}, b"")
    )
    assert "401" in failure(site) and not nasa.authorizations[nasa.store]


def test_which_addresses_may_have_a_secret(monkeypatch):
    """Nothing here makes a request."""
    monkeypatch.setenv("EARTHDATA_TOKEN", "t")
    assert session.bearer_token("https://archive.example/a") and not session.bearer_token(
        "http://archive.example/a"
    )
    assert session.is_earthdata_login(f"https://{session.LOGIN_HOST}/oauth/authorize")
    for address in ("http://{}", "https://{}.example", "https://x{}", "https://{}@login.example"):
        assert not session.is_earthdata_login(f"{address.format(session.LOGIN_HOST)}/oauth/authorize")
    monkeypatch.setenv("L3PROC_CMR_URL", "https://catalogue.example")
    assert not session.is_earthdata_login("http://127.0.0.1/oauth/authorize")


def test_downloads_overlap(site, nasa):
    together = threading.Barrier(2, timeout=60)  # of May's three, the first goes alone
    nasa.store.trouble = lambda request: None if Pass(5, 1).name in request.path else together.wait() and None
    assert site.run("--month", MAY) == {MAY: "published"}


def test_the_progress_counts_every_download(site, tmp_path):
    steps = []
    Copies(tmp_path / "copies", progress=lambda *step: steps.append(step)).find([NAME])
    assert (steps[0], steps[-1]) == (("Fetching", 1, 12), ("Fetching", 12, 12)) and steps == sorted(steps)


def test_a_disk_without_room_is_found_before_the_first_download(site, nasa, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    assert "too little to fetch 3 files" in failure(site) and not nasa.logins


def test_read_takes_a_collection_and_inspect_does_not(site, nasa):
    assert len(read(NAME, variable="height")) == 4 * len(PASSES)
    assert "whole collection" in l3proc("inspect", NAME).stderr


def room(files):
    return f"--set=output.max_copies_gb={files * len(Pass(5, 1).table()) / 1e9:.12f}"


def held(site):
    return sum(path.stat().st_size > 0 for path in site.l3.glob(".l3proc/remote/*/*.csv"))


def contents(folder):
    found = {}
    for path in folder.glob("*.nc"):
        with netCDF4.Dataset(path) as product:
            found[path.name] = {name: each[:].tobytes() for name, each in product.variables.items()}
    assert found
    return found


def test_an_archive_larger_than_its_room_is_fetched_once_and_stays_up_to_date(site, nasa):
    crowd = []
    nasa.archive.trouble = lambda _: crowd.append(held(site))
    assert list(site.run(room(6), "--force").values()) == ["published"] * 4
    assert fetched(nasa) == names(3, 4, 5, 6) and max(crowd) < 6 == held(site) and nasa.logins == 1
    site.run("--month", "2015-06", room(6))
    for command in ("run", "status"):
        assert set(site.run(room(6), command=command).values()) == {"up_to_date"} and not fetched(nasa)
    publish(nasa, Pass(3, 2))
    assert site.mail(room(6)) == "" and len(site.mapped("2015-03")) == 4
    assert fetched(nasa) == sorted([*names(3), Pass(3, 2).name]) and held(site) == 6
    del nasa.granules[Pass(4, 1).name]
    assert site.run(room(6))["2015-04"] == "kept"


def test_emptied_copies_that_the_catalogue_has_forgotten_are_fetched_again(site, nasa):
    site.run(room(4))
    fetched(nasa)
    next(site.l3.glob(".l3proc/catalogue-*")).unlink()
    assert "would fetch 8 files" in l3proc("status", site.config).stdout
    assert site.mail() == "" and set(site.run().values()) == {"up_to_date"} and len(fetched(nasa)) == 8


@pytest.mark.parametrize("seed", range(6))
def test_no_limit_and_no_history_changes_the_products(site, nasa, seed):
    random = np.random.default_rng(seed)
    flags = [f"--set=period.margin_days={random.choice([0, 5])}"]
    flags += ["--set=mapping.method=oi", "--set=mapping.oi.first_guess=previous"] * (seed % 3 == 0)
    if seed % 2:
        nasa.catalogue.answer = partial(Server.answer, nasa.catalogue)  # a plain web folder
        nasa.catalogue.files = nasa.store.files
        flags += ["-i", nasa.catalogue.url]
    for edits in range(1, 4):
        limit, month = int(random.integers(1, 9)), int(random.integers(3, 7))
        publish(nasa, Pass(month, int(random.choice([1, 2, 28])), edits=edits))
        states = site.run(room(limit), *flags, *([f"--month=2015-{month}"] * (edits == 2)))
        assert set(states.values()) <= {"published", "up_to_date"} and held(site) <= limit
    site.run(*flags, "-o", site.home / "fresh")
    assert contents(site.l3) == contents(site.home / "fresh")


@pytest.mark.parametrize("limit", [4, 1000])
def test_a_named_month_gets_the_months_whose_matchups_it_takes(site, nasa, limit):
    rows = "".join(f"2015-{month:02}-10T12:00Z,-40,11,{month}\n" for month in (4, 5))
    (site.home / "floats.csv").write_text(f"time,lon,lat,height\n{rows}")
    flags = ["--month", MAY, f"--set=calibration.reference={site.home / 'floats.csv'}"]
    assert site.run(*flags, room(limit)) == {"2015-04": "published", MAY: "published"}
    assert sorted(set(fetched(nasa))) == names(4, 5)
    site.receive(*PASSES).run(*flags, "-i", site.l2, "-o", site.home / "local")
    assert contents(site.l3) == contents(site.home / "local")


def test_a_merged_month_gets_others_only_if_it_borrows_an_offset(site, nasa):
    passes = [Pass(3, day, format=format) for day in range(1, 9) for format in ("aquarius", "smos")]
    passes += [Pass(5, day, format="smos") for day in (1, 2)]
    nasa.granules.clear()
    publish(nasa, *passes)
    merge = "--set=input.merge=[aquarius, smos]"
    site.run("--month", "2015-03", merge, "-o", site.home / "march")
    assert len(fetched(nasa)) == 16
    assert site.run("--month", MAY, merge) == {"2015-03": "published", MAY: "published"}
    site.receive(*passes).run("--month", MAY, merge, "-i", site.l2, "-o", site.home / "local")
    assert contents(site.l3) == contents(site.home / "local")
