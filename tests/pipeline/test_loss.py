"""No product is replaced by one that lacks granules it had, unless they were superseded or it is named."""

import bz2
import itertools
import os
import random
import shutil
from collections import Counter
from contextlib import contextmanager, suppress

import pytest
from toy_site import LOGIN_PAGE, Pass, ToySite, as_release_1_0_0, without_science

from l3proc.pipeline.config.model import load_config
from l3proc.pipeline.running.runner import execute
from l3proc.pipeline.running.selection import Selection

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


class Killed(BaseException):
    pass


@contextmanager
def killed_after(changes):
    """From then on nothing more is renamed or removed, so the run cannot tidy up either."""
    count = itertools.count()

    def mortal(change):
        def attempt(*arguments, **options):
            if next(count) >= changes:
                raise Killed
            return change(*arguments, **options)

        return attempt

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, mortal(getattr(os, name)))
        yield


class History:
    """Random events in an archive of two months, and the rule checked after each run."""

    MONTHS = ("2015-05", "2015-06")

    def __init__(self, home, seed, names_only):
        self.site, self.random, self.names_only = ToySite(home), random.Random(seed), names_only
        self.files = {}  # name: the pass that it holds, or None for a login page
        self.products = {month: set() for month in self.MONTHS}
        self.named = set()  # a killed run's month may be put in place by the next
        self.order, self.seen = 1, Counter()

    def put(self, name, content):
        self.files[name] = content
        (self.site.l2 / name).write_text(content.table() if content else LOGIN_PAGE)

    def remove(self, name):
        del self.files[name]
        (self.site.l2 / name).unlink()

    def any_pass(self):
        return Pass(*(self.random.choice(each) for each in ((5, 5, 6), (1, 2, 3, 4), (1, 2, 3))))

    def event(self):
        kinds = "arrive arrive arrive purge purge edit spoil rename reuse setting state companion"
        kind = self.random.choice(kinds.split())
        name = self.random.choice(sorted(name for name, content in self.files.items() if content))
        content, is_last = self.files[name], sum(map(bool, self.files.values())) == 1
        if kind == "arrive":
            self.put((new := self.any_pass()).name, new)
        elif kind == "purge" and not is_last:
            self.remove(name)
        elif kind == "edit":
            self.put(name, content._replace(edits=(content.edits + 1) % 10))
        elif kind == "spoil" and not is_last:
            self.put(name, None)
        elif kind == "rename":
            self.remove(name)
            self.put(f"{self.random.getrandbits(60):x}x.csv", content)
        elif kind == "reuse" and not self.names_only:
            self.put(name, self.any_pass())
        elif kind == "setting":
            self.order = 1 - self.order
        elif kind == "state":
            shutil.rmtree(self.site.l3 / ".l3proc", ignore_errors=True)
        elif kind == "companion":
            for path in self.site.l3.glob("*.json"):
                path.write_bytes(b"")

    def run(self):
        named = [self.random.choice(self.MONTHS)] if self.random.random() < 0.15 else []
        self.named |= set(named)
        settings = {"mapping.order": self.order, "qc.skipped_files.fail_above": None}
        config, result = load_config(self.site.config, settings), None
        with killed_after(self.random.randrange(25) if self.random.random() < 0.3 else 10**9):
            result = execute(config, Selection.parse(named), force=self.random.random() < 0.2)
        states = {month.month: month.state for month in result.months} if result else {}
        self.seen.update(states.values() if result else ["killed"])
        assert "failed" not in states.values(), result
        for month, before in self.products.items():
            after = self.products[month] = self.site.mapped(month)
            assert month in self.named or covers(after, before), f"{before} became {after}"
            # Nor may the rule hold back a month that has lost nothing.
            there = {each for each in self.files.values() if each and each.month == int(month[-1])}
            if there and month in states and covers(there, after) and not self.names_only:
                assert (
                    states[month] in ("published", "up_to_date") and after <= there and covers(after, there)
                )
        if result:
            self.named.clear()

    def live(self):
        for _ in range(5):
            self.put((new := self.any_pass()).name, new)
        for _ in range(5):
            self.run()
            for _ in range(self.random.randint(1, 3)):
                self.event()
        self.run()
        return self.seen


def covers(passes, others):
    return all(any(a[:2] == b[:2] and a.version >= b.version for a in passes) for b in others)


@pytest.mark.parametrize("histories", [24, pytest.param(1000, marks=pytest.mark.slow)])
def test_random_histories_lose_no_granule(tmp_path, monkeypatch, histories):
    without_science(monkeypatch)
    seen = Counter()
    for seed in range(histories):
        with monkeypatch.context() as patch:
            if names_only := seed % 4 == 3:
                as_release_1_0_0(patch)
            seen += History(tmp_path / str(seed), seed, names_only).live()
        shutil.rmtree(tmp_path / str(seed))
    print(dict(seen))
    assert min(seen[state] for state in ("published", "kept", "up_to_date", "killed")) > histories / 3
