"""No product is replaced by one that lacks granules it had, unless they were superseded or it is named."""

import bz2
import shutil

import pytest
from toy_site import LOGIN_PAGE, Pass, ToySite, as_release_1_0_0, without_science

MAY = "2015-05"
FIRST, SECOND, THIRD = PASSES = [Pass(5, day, version=2) for day in (1, 2, 3)]
LATE = Pass(5, 9)


@pytest.fixture(params=["today", "1.0.0", "today, state lost", "1.0.0, state lost"])
def site(request, tmp_path, monkeypatch):
    """With May made."""
    without_science(monkeypatch)
    site = ToySite(tmp_path).receive(*PASSES)
    with monkeypatch.context() as patch:
        if "1.0.0" in request.param:
            as_release_1_0_0(patch)
        site.run()
    if "lost" in request.param:
        shutil.rmtree(site.l3 / ".l3proc")
    return site


def test_a_purged_month_is_kept_whatever_asks_for_it_and_says_so_once_for_each(site):
    def warns_once(*flags):
        assert "2015-05: kept (the input has lost 1 of its 3 granules" in site.mail(*flags)
        assert site.mail(*flags) == ""

    site.purge(FIRST)
    warns_once()
    assert "kept" in site.mail("--force")
    warns_once("--set=mapping.order=0")
    site.receive(LATE)
    warns_once()
    site.receive(SECOND._replace(edits=1))
    warns_once()
    assert site.mapped(MAY) == set(PASSES)
    site.receive(FIRST)
    assert site.run() == {MAY: "published"} and len(site.mapped(MAY)) == 4


def test_a_named_month_says_what_it_loses(site):
    site.purge(FIRST)
    lost = f"1 of its 3 granules ({FIRST.name})"
    plan = site.months("--month", MAY, "--dry-run")[MAY]
    assert plan["lost"] == 1 and lost in plan["reason"]
    assert lost in site.mail("--month", MAY)
    assert site.mapped(MAY) == {SECOND, THIRD} and site.run() == {MAY: "up_to_date"}


def test_better_versions_edits_and_compression_lose_nothing_but_an_older_version_does(site):
    better, edited = FIRST._replace(version=3), SECOND._replace(edits=1)
    (site.l2 / f"{THIRD.name}.bz2").write_bytes(bz2.compress(THIRD.table().encode()))
    site.purge(FIRST, THIRD)
    assert site.receive(FIRST._replace(version=1), edited).run() == {MAY: "kept"}
    assert site.receive(better).mail() == ""
    assert site.mapped(MAY) == {better, edited, THIRD}


@pytest.mark.parametrize("site", ["today"], indirect=True)
def test_a_better_version_supersedes_under_any_name_and_with_other_times(site):
    site.purge(FIRST)
    (site.l2 / "reprocessed.csv").write_text(FIRST._replace(version=3).table(minutes=5))
    assert site.run() == {MAY: "published"}


@pytest.mark.parametrize("site", ["today"], indirect=True)
def test_a_name_does_not_vouch_for_what_is_put_under_it(site):
    older = FIRST._replace(version=1)
    for text in (LOGIN_PAGE, LATE.table(), FIRST.table(minutes=2), FIRST.table(lon=100), older.table()):
        (site.l2 / FIRST.name).write_text(text)
        assert site.run() == {MAY: "kept"}, text


def test_another_missions_granule_of_the_same_time_and_place_is_no_successor(tmp_path, monkeypatch):
    without_science(monkeypatch)
    smos, merge = FIRST._replace(format="smos"), "--set=input.merge=aquarius,smos"
    (site := ToySite(tmp_path)).receive(smos, SECOND._replace(format="aquarius")).run(merge)
    site.purge(smos)
    assert site.receive(FIRST._replace(format="aquarius")).run(merge) == {MAY: "kept"}


@pytest.mark.parametrize("site", ["today", "1.0.0"], indirect=True)
def test_renamed_granules_are_not_lost(site):
    for number, each in enumerate(PASSES):
        (site.l2 / each.name).rename(site.l2 / f"{number}.csv")
    assert site.receive(LATE).run() == {MAY: "published"}
    (site.l2 / "0.csv").unlink()
    assert site.months("--force")[MAY]["lost"] == 1


@pytest.mark.parametrize("site", ["today", "1.0.0"], indirect=True)
def test_a_damaged_product_is_not_remade_from_a_remnant(site):
    site.product(MAY).write_bytes(b"")
    site.purge(FIRST)
    assert "damaged" in site.mail()
    assert site.run() == {MAY: "kept"}
    assert site.receive(FIRST).run() == {MAY: "published"}
