"""A small archive with a config, for the tests that run l3proc as an operator would."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import netCDF4
import numpy as np
from click.testing import CliRunner
from made_products import made_product

from l3proc.checks import judge
from l3proc.cli import main
from l3proc.pipeline import stages
from l3proc.pipeline.config import Config

MONTHS = ["2015-01", "2015-02", "2015-03", "2015-04", "2015-05", "2015-06"]
CONFIG = """\
input: {paths: l2}
grid: {bounds: [-50, -35, 5, 20]}
output: {directory: l3, name: map, report: false}
"""
NEVER_WARN = [
    f"--set=qc.{check}.warn_{side}=null"
    for check, limits in Config().qc
    if limits
    for side in ("below", "above")
]


def l3proc(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def start(*arguments, **options):
    """The command as a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-m", "l3proc", *map(str, arguments)], **pipes | options)


@cache
def _simulated(month):
    folder = tempfile.TemporaryDirectory()
    made = l3proc("simulate", "-o", folder.name, "--month", month, "--days", 7, "--bounds", -50, -35, 5, 20)
    assert made.exit_code == 0, made.output
    return folder


@dataclass
class Site:
    home: Path

    def __post_init__(self):
        self.config, self.l2, self.l3 = self.home / "config.yaml", self.home / "l2", self.home / "l3"
        self.l2.mkdir(parents=True)
        self.config.write_text(CONFIG)

    def deliver(self, *months):
        for month in months:
            (self.l2 / month).mkdir()
            for granule in sorted(Path(_simulated(month).name).glob("Q*"))[1:]:  # the first may start early
                shutil.copy(granule, self.l2 / month)
        return self

    def granules(self, month):
        return sorted((self.l2 / month).glob("Q*"))

    def product(self, month):
        return self.l3 / f"map_{month}.nc"

    def months(self, *flags, command="run", exit_code=0):
        result = l3proc(command, self.config, "--json", *flags)
        assert result.exit_code == exit_code, result.output
        return {month["month"]: month for month in json.loads(result.stdout)["months"]}

    def run(self, *flags, **expected):
        """Each month's state after a run."""
        return {name: month["state"] for name, month in self.months(*flags, **expected).items()}


def snapshot(folder):
    """Shows any change at all, even a file written again as it was."""
    return {
        path: (path.stat().st_ino, path.stat().st_mtime_ns, path.is_file() and path.read_bytes())
        for path in folder.rglob("*")
    }


def values(path):
    with netCDF4.Dataset(path) as product:
        product.set_auto_mask(False)
        assert np.count_nonzero(product["sss_count"][:] > 0) > 50
        return {name: variable[:].tobytes() for name, variable in product.variables.items()}


def attribute(path, name):
    with netCDF4.Dataset(path) as product:
        return product.getncattr(f"l3proc_{name}")


def with_plain_means(monkeypatch):
    """Where the map is not the point: each cell's mean, plus a trace of the bandwidth. Nothing is flushed."""

    def plain_means(swath, period, config, provenance, *_):
        grid, limits = config.grid.grid(), config.qc.coverage
        count, total = (
            np.histogram2d(swath.lat, swath.lon, (grid.lat_edges, grid.lon_edges), weights=weights)[0]
            for weights in (None, swath.value)
        )
        warn, fail = (limits.warn_below, limits.warn_above), (limits.fail_below, limits.fail_above)
        return made_product(
            grid,
            period=period,
            source=swath.format,
            fields={"": total / np.maximum(count, 1) + config.mapping.bandwidth_km / 1000, "_count": count},
            checks=[judge("coverage", np.mean(count > 0), "the share that is mapped", warn, fail)],
            provenance=provenance,
        )

    monkeypatch.setattr(stages, "make_product", plain_means)
    monkeypatch.setattr("l3proc.pipeline.task._release_memory", lambda: None)
    monkeypatch.setattr(os, "fsync", lambda _: None)
