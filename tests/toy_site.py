"""An archive of tiny tables whose product is trivial, so that a test can afford many runs.

A table's values spell out its mission, its orbit, its version and how often it was edited. The product keeps
the values that it was given, which shows what it rests on whatever it records of itself. Its map, matchups
and offsets are each a hash of everything that goes into the real ones.
"""

import json
import os
import zlib
from dataclasses import replace
from typing import NamedTuple

import netCDF4
import numpy as np
from operating import Site, l3proc

from l3proc.checks import judge
from l3proc.core.grid import Grid
from l3proc.corrections.matchups import Matchups
from l3proc.pipeline import stages
from l3proc.product import Contribution, Product
from l3proc.readers import formats

CONFIG = """\
input: {paths: l2, variable: height}
screening: {enabled: false}
output: {directory: l3, report: false}
"""
LOGIN_PAGE = "<!DOCTYPE html><html><title>Sign in</title></html>"
FORMATS = ("table", "aquarius", "smos", "smap_jpl")
_GRID = Grid.regular(10, (-50, -30, 0, 20))


class Pass(NamedTuple):
    month: int  # of 2015
    day: int
    version: int = 1
    edits: int = 0
    format: str = "table"

    @classmethod
    def of(cls, value):
        digits = value // 10_000 % 100, value // 100 % 100, value // 10 % 10, value % 10
        return cls(*digits, FORMATS[value // 10**6])

    @property
    def name(self):
        return f"{self.format.replace('table', 'pass')}_2015{self.month:02}{self.day:02}_v{self.version}.csv"

    def table(self, minutes=4, lon=-40):
        value = f"{FORMATS.index(self.format)}{self.month:02}{self.day:02}{self.version}{self.edits}"
        start = f"2015-{self.month:02}-{self.day:02}T12"
        rows = [f"{start}:0{minute}Z,{lon},1{minute},{int(value)}\n" for minute in range(minutes)]
        return "time,lon,lat,height\n" + "".join(rows)


class ToySite(Site):
    def __post_init__(self):
        super().__post_init__()
        self.config.write_text(CONFIG)

    def receive(self, *passes, lon=-40):
        for each in passes:
            (self.l2 / each.name).write_text(each.table(lon=lon))
        return self

    def purge(self, *passes):
        for each in passes:
            (self.l2 / each.name).unlink()

    def product(self, period):
        return self.l3 / f"table_height_{period}.nc"

    def mapped(self, month):
        """The passes behind the month's product."""
        if not self.product(month).exists():
            return set()
        with netCDF4.Dataset(self.product(month)) as product:
            return set(map(Pass.of, json.loads(product.l3proc_method)))

    def mail(self, *flags, exit_code=0):
        """What cron would send."""
        result = l3proc("run", self.config, "--quiet", *flags)
        assert result.exit_code == exit_code, result.output
        return result.output


def _hashed(*things):
    """A whole number that a product stores exactly."""
    return zlib.crc32(repr([np.asarray(each).tolist() for each in things]).encode()) % 10**6


def _offset(swath, level, period, config, ancillary):
    """And the period that measured it. Missions overlap where they have the same longitude."""
    if borrowed := ancillary.offsets.get(swath.format):
        assert np.allclose(borrowed.variance.values, 1 + (2 * 0.5) ** 2)
        return round(borrowed.value.values.mean()), borrowed.borrowed_from
    if level.format == config.input.merged[0] != swath.format and set(level.lon) & set(swath.lon):
        return _hashed(level.value, swath.value, config.mapping.order), str(period)
    return np.nan, None


def toy_product(samples, period, config, provenance, previous, ancillary):
    swaths, in_situ = samples if config.input.merge else [samples], ancillary.in_situ
    fields, missions, matchups, taken = {}, [], {}, [config.mapping.order]
    for swath in swaths:
        offset, origin = (
            _offset(swath, swaths[0], period, config, ancillary) if config.input.merge else (0, None)
        )
        if config.input.merge:
            first = config.input.merged[0]
            missions.append(Contribution(swath.format, len(swath), 1.0, first, 1.0, origin, 0.5, None))
        if swath.format in config.input.merged[1:]:
            fields[f"_offset_{swath.format}"] = np.full(_GRID.shape, float(offset))
            fields[f"_offset_{swath.format}_error"] = np.ones(_GRID.shape)
        if in_situ and len(own := in_situ.select(period.holds(in_situ.time))):
            columns = np.tile([float(_hashed(swath.value, offset, *taken[:1], v)) for v in own.value], (4, 1))
            matchups[swath.format] = vars(Matchups(own.lon, own.lat, own.time, own.platform, *columns))
        earlier = ancillary.earlier.get(swath.format, ())
        taken += [swath.value, offset, *(column for each in earlier for column in vars(each).values())]
    taken += vars(in_situ).values() if in_situ else []
    if previous:
        with netCDF4.Dataset(previous) as guess:
            taken.append(guess[swaths[0].quantity.name][:])
    values = sorted({int(value) for swath in swaths for value in swath.value})
    fields |= dict.fromkeys(
        ("", "_bin") if config.output.report else ("",), np.full(_GRID.shape, float(_hashed(*taken)))
    )
    return Product(
        period=period,
        grid=_GRID,
        quantity=swaths[0].quantity,
        source=", ".join(swath.format for swath in swaths),
        method=json.dumps(values),
        fields=fields,
        samples=sum(map(len, swaths)),
        rejected={},
        warnings=swaths[0].warnings,
        checks=[
            judge("passes", len(values), "the number of passes", (2, None), (None, None)),
            judge(
                "coverage",
                _hashed(*taken) / 10**6,
                "a chance",
                (None, None),
                (config.qc.coverage.fail_below, None),
            ),
        ],
        offsets=None,
        provenance=provenance,
        missions=missions,
        matchups=matchups,
    )


def without_science(monkeypatch):
    """Tables gain the format, orbit and version that a mission's granules have.

    A month of one pass warns, and `qc.coverage.fail_below` is the share of products that are rejected.
    """
    read_granule = formats.read_granule

    def versioned(*arguments):
        granule = read_granule(*arguments)
        if granule.swath.format != "table":
            return granule
        found = Pass.of(int(granule.swath.value[0]))
        swath = replace(granule.swath, format=found.format)
        marks = {"format": found.format, "orbit": f"{found.month}-{found.day}", "version": [found.version]}
        return replace(granule, swath=swath, header=granule.header._replace(**marks))

    monkeypatch.setattr(formats, "read_granule", versioned)
    monkeypatch.setattr(stages, "make_product", toy_product)
    monkeypatch.setattr("l3proc.pipeline.task._release_memory", lambda: None)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setenv("L3PROC_THREADS", "1")


def as_release_1_0_0(monkeypatch):
    """Its products record only the names of their granules."""
    monkeypatch.setattr("l3proc.pipeline.task.header_columns", lambda _: {})
