"""A wide-swath month of 50 million samples, and a year in one run. Needs 6 GB of disk."""

import time

from benchmarks.harness import report, run, simulated


def main():
    month, tenth = (simulated(f"smos-{days}", "--mission", "smos", "--days", days) for days in (31, 3.1))
    run(tenth)  # compile
    for resolution in (1, 0.25):
        seconds = []
        for folder in (tenth, month):
            start = time.perf_counter()
            memory = run(folder, f"grid.resolution={resolution}")
            seconds.append(time.perf_counter() - start)
        report(f"{resolution} degree: peak memory, GB", memory, "<= 4")
        report(
            f"{resolution} degree: a month / a tenth of it",
            seconds[1] / seconds[0],
            "<= 12",
            f"{seconds[1]:.0f} s",
        )

    year = simulated("year", *(word for month in range(1, 13) for word in ("--month", f"2014-{month:02d}")))
    one = run(simulated("reference"))
    twelve = run(year, months=("--from", "2014-01", "--to", "2014-12"))
    report("peak memory of twelve months / of one", twelve / one, "<= 1.2", f"{twelve:.2f} GB")
