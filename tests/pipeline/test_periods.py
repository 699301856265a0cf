"""Periods other than the month, and margins."""

import json
import shutil
from datetime import UTC, date, datetime, timedelta

import netCDF4
import pytest
from operating import Site, l3proc, values
from toy_site import LOGIN_PAGE, Pass, ToySite, without_science

import l3proc as package
from l3proc.core import workers
from l3proc.pipeline import catalogue, loading, stages
from l3proc.product.reading import read_product
from l3proc.readers import formats

WEEK, NEXT_WEEK = "2015-05-04_2015-05-10", "2015-05-11_2015-05-17"
RUNNING = ("--period", "8d", "--set", "period.step_days=1")


def margin(days):
    return "--period", "7d", "--set", f"period.margin_days={days}"


def may(*days):
    return [Pass(5, day) for day in days]


def in_state(states, state):
    return [period for period in states if states[period] == state]


@pytest.fixture
def site(tmp_path, monkeypatch):
    without_science(monkeypatch)
    return ToySite(tmp_path)


@pytest.fixture
def opened(monkeypatch):
    paths, unpack = [], formats.unpack
    monkeypatch.setattr(formats, "unpack", lambda path: paths.append(path.name) or unpack(path))
    return paths


@pytest.mark.parametrize(
    ("length", "name", "after", "duration", "word", "count"),
    [
        ("1d", "2015-05-05_2015-05-05", "2015-05-06", "P1D", "daily", 1),
        ("7 days", WEEK, "2015-05-11", "P7D", "7-day", 2),
        ("month", "2015-05", "2015-06-01", "P1M", "monthly", 3),
        ("season", "2015-03-01_2015-05-31", "2015-06-01", "P3M", "seasonal", 4),
        ("year", "2015-01-01_2015-12-31", "2016-01-01", "P1Y", "annual", 6),
        ("all", "2015-02-28_2015-06-01", "2015-06-02", "P94D", "94-day", 6),
    ],
)
def test_each_length_has_its_samples_name_and_metadata(site, length, name, after, duration, word, count):
    site.receive(Pass(2, 28), Pass(3, 1), *may(5, 10, 11), Pass(6, 1))
    assert site.run("--period", length)[name] == "published"
    assert len(site.mapped(name)) == count and Pass(5, 5) in site.mapped(name)
    with netCDF4.Dataset(site.product(name)) as product:
        bounds = [str(date(1970, 1, 1) + timedelta(day)) for day in product["time_bnds"][0]]
        assert bounds == [f"{name}-01"[:10], after]
        assert [product.time_coverage_start, product.time_coverage_end] == [f"{b}T00:00:00Z" for b in bounds]
        assert product.time_coverage_duration == duration and product.summary.lower().startswith(word)
        assert ("month" in product.summary.lower() + product["time"].long_name) == (length == "month")
    stored = read_product(site.product(name)).period
    assert (str(stored), stored.adjective) == (name, word)
    shutil.rmtree(site.l3 / ".l3proc")
    listed = json.loads(l3proc("status", "-o", site.l3, "--json").stdout)["months"]
    assert name in [each["period"] for each in listed] and {each["state"] for each in listed} == {
        "up_to_date"
    }


@pytest.mark.parametrize(("step", "maps"), [(4, 93), pytest.param(1, 372, marks=pytest.mark.slow)])
def test_a_year_of_running_means_goes_through_cron(site, opened, step, maps):
    cron = ("--period=8d", f"--set=period={{step_days: {step}, origin: 2015-01-01}}")
    year = [Pass(day.month, day.day) for day in (date(2015, 1, 1) + timedelta(n) for n in range(0, 365, 4))]
    states = site.receive(*year).run(*cron)
    assert len(in_state(states, "published")) == len(states) == maps
    assert sorted(opened) == [each.name for each in year]

    opened.clear()
    remade = in_state(site.receive(late := Pass(7, 2)).run(*cron), "published")
    assert remade == [period for period in states if period[:10] <= "2015-07-02" <= period[11:]]
    assert len(remade) == 8 // step and all(late in site.mapped(period) for period in remade)
    assert len(opened) == len(set(opened)) <= 5


def test_the_cache_stays_within_its_bound_and_still_spares_rereading(site, opened, monkeypatch):
    def watched(cache, *arguments, **options):
        offer(cache, *arguments, **options)
        sizes.append(sum(len(swath) for swath, _ in cache.held.values()))

    sizes, offer = [], loading.SwathCache.offer
    monkeypatch.setattr(loading.SwathCache, "offer", watched)
    monkeypatch.setattr(loading, "CACHED_SAMPLES", 0)
    site.receive(*may(*range(1, 16)))
    assert len(site.run(*RUNNING, "--from", "2015-05-01", "--to", "2015-05-15")) == 8
    assert len(opened) == 2 * 15  # for the survey, and for the maps
    assert 0 < max(sizes) <= 8 * 4
    assert site.mapped("2015-05-05_2015-05-12") == set(may(*range(5, 13)))


def test_days_name_the_shortest_run_of_periods_that_covers_them(site):
    site.receive(*may(1, 5, 12, 19))

    def named(*flags):
        return list(site.run("--dry-run", *flags))

    assert named("--period=7d", "--from=2015-05-10", "--to=2015-05-11") == [WEEK, NEXT_WEEK]
    assert named("--period=7d", "--from=2015-05-17") == [NEXT_WEEK, "2015-05-18_2015-05-24"]
    assert named("--period=7d", "--to=2015-05-04") == ["2015-04-27_2015-05-03", WEEK]
    assert named(*RUNNING, "--from=2015-05-02", "--to=2015-05-09") == ["2015-05-02_2015-05-09"]
    assert named("--period=10d", "--set=period.origin=2015-05-01", "--to=2015-05-01") == [
        "2015-05-01_2015-05-10"
    ]
    assert named(*RUNNING, "--period=season", "--month=2015-05") == ["2015-03-01_2015-05-31"]
    assert named("--period=all", "--from=2015-05", "--to=2015-05") == ["2015-05-01_2015-05-31"]
    assert named("--period=all", "--from=2015-05-03") == ["2015-05-03_2015-05-19"]
    result = package.run(site.config, period="all", first=date(2015, 5, 4), last="2015-05-10")
    assert [each.period for each in result.periods] == [WEEK] and result.products == [site.product(WEEK)]
    assert site.run("--period=all", command="status") == {"2015-05-01_2015-05-19": "due", WEEK: "up_to_date"}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--period=fortnight"], "such as 7d"),
        (["--period=0d"], "such as 7d"),
        (["--set=period.length=1.5d"], "such as 7d"),
        (["--set=period.step_days=2"], "length in days"),
        (["--period=7d", "--set=period.step_days=8"], "more than 7d"),
        (["--period=7d", "--set=period.origin=Monday"], "2001-01-01"),
        (["--period=7d", "--from=2015-02-30"], "not a day"),
        (["--period=all", "--from=2015-05-02", "--to=2015-05-01"], "comes after"),
    ],
)
def test_a_wrong_period_is_explained(site, flags, words):
    assert words in site.mail(*flags, exit_code=2) and not site.l3.exists()


def test_lengths_share_a_folder_and_a_new_step_remakes_nothing(site):
    site.receive(*may(5, 6))
    assert (site.run(), site.run("--period=7d")) == ({"2015-05": "published"}, {WEEK: "published"})
    assert in_state(site.run("--period=7d", "--set=period.step_days=1"), "up_to_date") == [WEEK]
    assert (site.run(), site.run("--period=7d")) == ({"2015-05": "up_to_date"}, {WEEK: "up_to_date"})


def test_a_margin_informs_a_period_but_makes_none(site):
    site.receive(*may(1, 2, 5, 12, 13))
    assert list(site.run(*margin(2))) == ["2015-04-27_2015-05-03", WEEK, NEXT_WEEK]
    assert site.mapped(WEEK) == set(may(2, 5, 12))
    empty = site.run(*margin(30), "--from=2015-05-18", "--to=2015-05-18", exit_code=4)
    assert empty == {"2015-05-18_2015-05-24": "no_data"}
    site.receive(*may(11))
    assert in_state(site.run(*margin(2)), "published") == [WEEK, NEXT_WEEK]


def test_a_track_that_skips_the_period_gives_no_data_whatever_its_margin_holds(site):
    (site.l2 / "ship.csv").write_text(Pass(5, 3).table() + Pass(5, 11).table().partition("\n")[2])
    week = site.months(*margin(2))[WEEK]
    assert week["state"] == "no_data" and "margins have 8" in week["reason"]


def test_a_period_waits_for_its_margin(site):
    site.receive(*may(5))
    latency = f"--set=schedule.latency_days={(datetime.now(UTC) - datetime(2015, 5, 13, tzinfo=UTC)).days}"
    assert site.run(*margin(0), latency, "--dry-run") == {WEEK: "due"}
    assert site.run(*margin(4), latency) == {WEEK: "waiting"}


def test_a_lost_margin_is_a_loss_and_a_narrower_one_is_not(site):
    site.receive(*may(2, 5, 12))
    site.run(*margin(2))
    site.purge(*may(2))
    assert site.run(*margin(2))[WEEK] == "kept" and site.mapped(WEEK) == set(may(2, 5, 12))
    assert site.run(*margin(1))[WEEK] == "published" and site.mapped(WEEK) == set(may(5))
    site.purge(*may(5))
    assert site.run(*margin(2))[WEEK] == "kept"


def test_gaps_and_unreadable_files_fall_on_their_days(site):
    site.receive(*may(1, 2, 6, 8))
    for name in ("a_20150507.csv", "b_20150507.csv"):
        (site.l2 / name).write_text(LOGIN_PAGE)
    assert "2015-05-03 to 2015-05-05: missing" in site.mail("--period=1d", exit_code=3)
    assert in_state(site.run("--period=1d"), "rejected") == ["2015-05-07_2015-05-07"]


def test_the_previous_guess_of_a_running_mean_does_not_overlap_it(site, monkeypatch):
    def noting(swath, period, config, provenance, previous, ancillary):
        guesses[str(period)] = previous and previous.name
        return make_product(swath, period, config, provenance, previous, ancillary)

    guesses, make_product = {}, stages.make_product
    monkeypatch.setattr(stages, "make_product", noting)
    chain = [
        "--period=2d",
        "--set=period.step_days=1",
        "--set=mapping={method: oi, oi.first_guess: previous}",
    ]
    site.receive(*may(1, 2, 3, 4)).run(*chain)
    assert guesses["2015-05-03_2015-05-04"] == site.product("2015-05-01_2015-05-02").name
    site.receive(Pass(5, 2, version=2))
    assert in_state(site.run(*chain), "up_to_date") == ["2015-04-30_2015-05-01"]


def test_with_all_a_table_needs_no_times(site):
    for number, each in enumerate(may(1, 2)):
        rows = each.table(lon=-40 + number).splitlines()
        (site.l2 / f"{number}.csv").write_text("".join(row.partition(",")[2] + "\n" for row in rows))
    assert "--period all" in site.mail(exit_code=4)
    assert "no times" in site.mail("--period=all")
    site.run("--period=all", "--from=2015-05-04", "--to=2015-05-10")
    assert site.mapped("2000-01-01_2000-01-01") == site.mapped(WEEK) == set(may(1, 2))
    assert l3proc("inspect", site.l2 / "0.csv", "--period=all").exit_code == 0
    (site.l2 / "0.csv").unlink()
    assert site.run("--period=all") == {"2000-01-01_2000-01-01": "kept"}


def test_a_worker_reads_a_granule_once_and_what_it_cannot_find_is_read_here(site, opened, monkeypatch):
    class Worker(workers.Workers):
        def submit(self, work, first, *rest):
            if isinstance(first, list):
                surveyed.extend(first)
                first = [path.replace("0502", "unmounted") for path in first]
            return workers.Here().submit(work, first, *rest)

        def first_done(self, futures):
            return next(iter(futures))

    surveyed = []
    monkeypatch.setattr(catalogue, "BATCH", 1)
    monkeypatch.setattr(workers, "Processes", lambda _: Worker())
    site.receive(*may(1, 2, 3)).run(*RUNNING, "--jobs=2")
    assert site.mapped("2015-05-01_2015-05-08") == set(may(1, 2, 3)) and len(surveyed) == 3
    assert [opened.count(each.name) for each in may(1, 2, 3)] == [2, 2, 2]  # for the survey, and for ten maps


@pytest.mark.slow
def test_workers_survey_and_make_the_same_running_means(tmp_path, opened, monkeypatch):
    site = Site(tmp_path).deliver("2015-05")
    flags = [
        "--period=5d",
        "--set=period={step_days: 1, margin_days: 1}",
        "--from=2015-05-01",
        "--to=2015-05-07",
    ]
    monkeypatch.setattr(catalogue, "BATCH", 4)
    states = site.run(*flags, "--jobs=2")
    assert len(in_state(states, "published")) == 3 and not opened
    site.run(*flags, "-o", tmp_path / "here")
    for product in map(site.product, states):
        assert values(product) == values(tmp_path / "here" / product.name)
