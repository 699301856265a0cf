"""Whatever befalls an archive, each product equals a fresh run's on the same inputs, or says why not."""

import itertools
import os
import random
import shutil
from collections import Counter
from contextlib import contextmanager, suppress

import netCDF4
import numpy as np
import pytest
import xarray
from operating import l3proc
from toy_site import LOGIN_PAGE, Pass, ToySite, as_release_1_0_0, without_science

from l3proc import run
from l3proc.pipeline import runner

DAYS = range(1, 9)
PERIODS = [f"2015-05-{day:02}_2015-05-{day + 1:02}" for day in DAYS[::2]]
NEAR, FAR = -40, 100  # longitudes
# Those that take nothing away, and the others.
HARMLESS = [
    "arrive",
    "arrive",
    "arrive",
    "edit",
    "rename",
    "setting",
    "state",
    "companion",
    "float",
    "float",
    "correct",
    "copy",
]
HARMFUL = ["purge", "purge", "spoil", "reuse", "product", "purge_floats", "purge_ocean"]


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


def contents(folder):
    """Under each period: the passes behind its product, its values, and its fingerprint."""
    found = {}
    for path in folder.glob("map_*.nc"):
        with netCDF4.Dataset(path) as product:
            maps = {name: each[:].tobytes() for name, each in product.variables.items() if each.ndim == 3}
            passes = {Pass.of(int(each)) for each in product.l3proc_method.strip("[]").split(",")}
            found[path.stem.removeprefix("map_")] = passes, maps, product.l3proc_fingerprint
    return found


def covers(passes, others):
    return all(
        any((a.day, a.format) == (b.day, b.format) and a.version >= b.version for a in passes) for b in others
    )


class History:
    """Random events in an archive of four periods, with a run after every few."""

    def __init__(self, home, seed, names_only, caplog):
        self.site, self.random, self.names_only = ToySite(home), random.Random(seed), names_only
        self.caplog, self.seen = caplog, Counter()
        choice = (lambda options: options[0]) if names_only else self.random.choice
        self.formats = choice(
            [["table"], ["aquarius", "smos"], ["aquarius", "smos"], ["aquarius", "smos", "smap_jpl"]]
        )
        self.settings = {
            "output.name": "map",
            "period": {"length": "2d", "origin": "2015-05-01", "margin_days": choice([0, 0, 1])},
            "input.merge": self.formats if len(self.formats) > 1 else [],
            "calibration.reference": choice([[], [home / "floats"], [home / "floats"]]),
            "calibration.variable": "height",
            "calibration.earlier_days": choice([0, 1, 4]),
            "mapping.method": choice(["local", "local", "oi"]),
            "mapping.oi.first_guess": "previous",
            "mapping.order": 1,
            "qc.coverage.fail_below": choice([None, None, 0.2 if len(self.formats) < 3 else None]),
            "qc.skipped_files.fail_above": None,
        }
        self.kinds = HARMLESS + HARMFUL * (names_only or self.random.random() < 0.6)
        self.apart = {("smos", day) for day in self.random.sample(DAYS, 3)}  # when it sees another sea
        self.files = {}  # name: the pass that it holds, or None for a login page
        self.floats = {}  # the ocean and the day of a file: the value of each hour
        self.products, self.reported = {}, set()
        self.named = set()  # a killed run's period may be put in place by the next
        self.events, self.history = set(), set()  # since the last whole run, and ever

    def put(self, name, content):
        self.files[name] = content
        is_apart = content and (content.format, content.day) in self.apart
        (self.site.l2 / name).write_text(content.table(lon=NEAR - is_apart) if content else LOGIN_PAGE)

    def remove(self, name):
        del self.files[name]
        (self.site.l2 / name).unlink()

    def any_pass(self):
        day, version, format = map(self.random.choice, (DAYS, (1, 2, 3), self.formats))
        return Pass(5, day, version, format=format)

    def measure(self, ocean, day, hour):
        """The daily files of both oceans have the same names."""
        hours = self.floats.setdefault((ocean, day), {})
        hours[hour] = self.random.randrange(1000)
        lon = {"west": NEAR, "east": NEAR + 0.5, "far": FAR}[ocean]
        rows = [f"2015-05-{day:02}T{hour:02}:00Z,{lon},11,{value},7\n" for hour, value in hours.items()]
        (path := self.site.home / "floats" / ocean / f"{day}.csv").parent.mkdir(parents=True, exist_ok=True)
        path.write_text("time,lon,lat,height,platform\n" + "".join(rows))

    def event(self, kind):
        choice, home = self.random.choice, self.site.home
        self.events.add(kind)
        self.history.add(kind)
        name = choice(sorted(name for name, content in self.files.items() if content))
        content, is_last = self.files[name], sum(map(bool, self.files.values())) == 1
        ocean, day = choice(sorted(self.floats))
        if kind == "arrive" and (new := self.any_pass()).name not in self.files:
            self.put(new.name, new)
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
            self.settings["mapping.order"] = 1 - self.settings["mapping.order"]
        elif kind == "state":
            shutil.rmtree(self.site.l3 / ".l3proc", ignore_errors=True)
        elif kind == "companion":
            for path in self.site.l3.glob("*.json"):
                path.write_bytes(b"")
        elif kind == "product" and self.products:
            del self.products[period := choice(sorted(self.products))]
            (self.site.l3 / f"map_{period}.nc").unlink()
        elif kind == "float":
            self.measure(choice(["west", "east", "far"]), choice(DAYS), self.random.randrange(24))
        elif kind == "correct":
            self.measure(ocean, day, choice(sorted(self.floats[ocean, day])))
        elif kind == "copy":
            shutil.copytree(home / "floats", home / "copy")
            shutil.rmtree(home / "floats")
            (home / "copy").rename(home / "floats")
        elif kind in ("purge_floats", "purge_ocean"):
            for each in [
                each for each in self.floats if each[0] == ocean and (kind == "purge_ocean" or each[1] == day)
            ]:
                if len(self.floats) > 1:
                    del self.floats[each]
                    (home / "floats" / each[0] / f"{each[1]}.csv").unlink()

    def run(self, is_last=False):
        chance = (lambda: 1) if is_last else self.random.random
        named, force = self.random.choice(PERIODS) if chance() < 0.25 else None, chance() < 0.15
        self.named.add(named)
        result = None
        self.caplog.clear()
        with killed_after(self.random.randrange(40) if chance() < 0.25 else 10**9):
            result = run(self.site.config, overrides=self.settings, first=named, last=named, force=force)
        periods = {each.period: each for each in result.periods} if result else {}
        self.reported |= {each for each in PERIODS if f"{each}: kept" in self.caplog.text}
        self.seen.update([each.state for each in periods.values()] if result else ["killed"])
        before, self.products = self.products, contents(self.site.l3)
        for period, (passes, *_) in before.items():
            assert period in self.named or covers(self.products[period][0], passes), period
        for period, each in periods.items():
            assert each.state not in ("failed", "due"), each
            # To a product that has only names, a granule that is both edited and renamed is lost.
            may_be_kept = self.names_only or self.history & set(HARMFUL)
            assert each.state != "kept" or (may_be_kept and period in self.reported), each
            self.check_not_held_back(each)
            # Its values depend on all that it takes, so if they are the same, it was remade for nothing.
            # But the number of unreadable files counts too, since a check judges it.
            is_excused = force or self.events & {"companion", "kill"} or "spoil" in self.history
            # So do all of a product's matchups, even if they lie in the margin and none is taken.
            is_excused = is_excused or (
                self.settings["period"]["margin_days"] and self.settings["calibration.reference"]
            )
            if each.state == "published" and period in before and not is_excused:
                assert before[period][1] != self.products[period][1], each
        if result and not named:
            self.named, self.events = set(), set()
        elif not result:
            self.events.add("kill")
        return periods

    def check_not_held_back(self, result):
        if result.state == "kept" and not self.names_only:
            there = {each for each in self.files.values() if each}
            has_lost_others = self.settings["calibration.reference"] or self.settings["input.merge"]
            has_lost_others = has_lost_others or self.settings["mapping.method"] == "oi"
            has_all = covers(there, self.products[result.period][0])
            assert not has_all or (has_lost_others and " granules" not in result.reason.partition(";")[0]), (
                result
            )

    def export(self):
        store = self.site.home / "maps.zarr"
        result = l3proc("export", self.site.l3, "-o", store, "--prune")
        assert result.exit_code == 0, result.output
        with xarray.open_zarr(store, chunks=None) as exported:
            maps = [np.frombuffer(self.products[each][1]["height"], "f4") for each in sorted(self.products)]
            np.testing.assert_array_equal(exported.height.values.reshape(len(maps), -1), maps)
        self.seen["exported"] += 1

    def compare_with_fresh_runs(self, periods):
        home = self.site.home
        run(self.site.config, overrides=self.settings | {"output.directory": home / "fresh"})
        fresh = contents(home / "fresh")
        assert fresh.keys() | self.products.keys() <= periods.keys()
        differ = {period for period, each in periods.items() if "input would not give" in each.reason}
        # A fresh run may reject one of those, which no other run can know. Then all that take from it differ.
        is_unknowable = any(periods[each].state != "rejected" for each in differ - fresh.keys())
        self.seen["unknowable"] += is_unknowable
        for period, each in periods.items() if not is_unknowable else ():
            if period in differ:
                assert any(other.state in ("kept", "rejected", "no_data") for other in periods.values())
                self.seen["rests on a kept one"] += 1
            elif each.state in ("published", "up_to_date"):
                assert self.products[period] == fresh.get(period), each
                self.seen["equal"] += 1
            elif each.state != "kept":
                assert period not in fresh, each
        if fresh:  # and the config that a product records makes it again, alone and in an empty folder
            period = self.random.choice(sorted(fresh))
            elsewhere = {"output.directory": home / "named"}
            run(home / "fresh" / f"map_{period}.nc", overrides=elsewhere, first=period, last=period)
            named = contents(home / "named")
            assert period in named and named.items() <= fresh.items()

    def live(self, exports):
        for _ in range(4 * len(self.formats) + 2):
            self.put((new := self.any_pass()).name, new)
        for ocean in ("west", "west", "east", "east", "far"):
            self.measure(ocean, self.random.choice(DAYS), 6)
        for _ in range(4):
            self.run()
            if exports and self.products and self.random.random() < 0.3:
                self.export()
            for _ in range(self.random.randint(1, 3)):
                self.event(self.random.choice(self.kinds))
        periods = self.run(is_last=True)
        if exports and self.products:
            self.export()
        self.compare_with_fresh_runs(periods)
        return self.seen


@pytest.mark.parametrize(
    "histories", [pytest.param(12, marks=pytest.mark.system), pytest.param(1000, marks=pytest.mark.slow)]
)
def test_random_histories(tmp_path, monkeypatch, caplog, histories):
    without_science(monkeypatch)
    monkeypatch.setattr(runner, "update_index", lambda *_: None)
    seen = Counter()
    for seed in range(histories):
        print("seed", seed)
        with monkeypatch.context() as patch:
            if names_only := seed % 8 == 7:
                as_release_1_0_0(patch)
            seen += History(tmp_path / str(seed), seed, names_only, caplog).live(exports=seed % 5 == 0)
        shutil.rmtree(tmp_path / str(seed))
    print(dict(seen))
    assert (
        min(seen[state] for state in ("published", "kept", "up_to_date", "killed", "equal")) > histories / 3
    )
    assert min(seen[state] for state in ("rejected", "exported", "rests on a kept one")) > 0
    assert seen["unknowable"] < histories / 10
