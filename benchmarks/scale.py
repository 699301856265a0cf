"""Memory and time on fine grids, for 53 and 104 million samples, and for a year. Needs 15 GB of disk."""

import time

import pandas as pd

from benchmarks.harness import DATA, MONTH, ROOT, medians, report, run, simulated
from l3proc.pipeline.config import load_config
from l3proc.pipeline.preflight import memory_needed

REAL = ROOT.parent / "shared" / "data"
NO_REPORT = "output.report=false"


def peak(label, target, folder, samples, *settings, months=()):
    start = time.perf_counter()
    memory = run(folder, *settings, months=months)
    seconds, estimate = time.perf_counter() - start, memory_needed(load_config(None, settings), samples) / 1e9
    report(f"{label}, GB", memory, target, f"{seconds:.0f} s; {estimate:.2f} GB estimated")
    return seconds / samples


def fine_grids(reference):
    scene, table = pd.read_csv(REAL / "heaton" / "land_temperature.csv.gz").dropna(), DATA / "heaton.csv"
    columns = {"lon": scene.Lon, "lat": scene.Lat, "time": "2016-08-04", "temperature": scene.MaskTemp}
    pd.DataFrame(columns).to_csv(table, index=False)
    grid = "grid.resolution=0.02", "grid.mask=none", "grid.bounds=[-95.92, -91.28, 34.28, 37.08]"
    times = medians(
        3, scene=lambda: run(table, *grid, NO_REPORT, months=()), month=lambda: run(reference, NO_REPORT)
    )
    report("Heaton's scene at 0.02 degree / the reference month", times["scene"] / times["month"], "<= 1")
    orbits = REAL / "smos" / "half_orbits"
    peak("real SMOS orbits at 0.1 degree", "<= 1.2", orbits, 169_578, "grid.resolution=0.1")


def main():
    reference = simulated("reference")
    one = run(reference)
    if REAL.is_dir():
        fine_grids(reference)
    else:
        print("fine grids: skipped, since the real files are not at ../shared/data")

    smos = simulated("smos-two-months", "--mission", "smos", "--month", MONTH, "--month", "2015-06")
    half = peak("53 million samples", "<= 1.5", smos, 52_758_000, months=("--month", MONTH))
    whole = peak("twice as many", "<= 2", smos, 103_900_000, "period.length=all")
    report("time a sample, of 104 million / of 53 million", whole / half, "<= 1")

    year = simulated("year", *(word for month in range(1, 13) for word in ("--month", f"2014-{month:02d}")))
    twelve = run(year, months=("--from", "2014-01", "--to", "2014-12"))
    report("peak memory of twelve months / of one", twelve / one, "<= 1.2", f"{twelve:.2f} GB")
