"""A run with nothing to do over ten years of granules, against listing and stat-ing them."""

import os
import tempfile
from pathlib import Path

import numpy as np

import l3proc
from benchmarks.harness import medians, report

GRANULES = 50_000
MONTHS = 120


def write_archive(folder: Path, granules: int, months: int) -> None:
    """Tiny tables, a folder for each month. Once catalogued, a file's format and size play no part."""
    random = np.random.default_rng(0)
    for month, count in enumerate(np.diff(np.linspace(0, granules, months + 1).astype(int))):
        first = np.datetime64("2012-01") + month
        (home := folder / str(first)).mkdir(parents=True)
        for start in first.astype("M8[s]") + np.arange(count) * (27 * 86400 // count):
            samples = random.uniform((-40, 10, 35), (-36, 14, 35.5), (4, 3))
            rows = [
                f"{start + row},{lon:.3f},{lat:.3f},{sss:.3f}\n"
                for row, (lon, lat, sss) in enumerate(samples)
            ]
            name = f"salinity_L2_{str(start).replace(':', '')}.csv"
            (home / name).write_text("time,lon,lat,sss\n" + "".join(rows))


def list_and_stat(folder: str | Path) -> int:
    with os.scandir(folder) as entries:
        return sum(list_and_stat(entry.path) if entry.is_dir() else entry.stat().st_size for entry in entries)


def main() -> None:
    """Start-up is left out by running in this process."""
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, "l2")
        write_archive(archive, GRANULES, MONTHS)
        config = {
            "input": {"paths": archive},
            "grid": {"bounds": [-40, -36, 10, 14]},
            "output": {"directory": Path(scratch, "l3"), "report": False},
            "qc": {check: {"fail_below": None} for check in ("signal_variance", "signal_variogram")},
        }
        l3proc.run(config)
        states = [month.state for month in l3proc.run(config).months]
        if states != ["up_to_date"] * MONTHS:
            raise RuntimeError(f"the archive should be up to date, but its months are {set(states)}")
        times = medians(7, run=lambda: l3proc.run(config), listing=lambda: list_and_stat(archive))
    label = f"nothing to do / listing {GRANULES:,} granules"
    report(label, times["run"] / times["listing"], "<= 5", f"{times['run']:.2f} s")
