"""A table of 10 million rows, against pandas.read_csv. Needs 1 GB of disk."""

import sys

import numpy as np

from benchmarks.harness import DATA, launch, medians, report

ROWS = 10_000_000
_AT_ONCE = 500_000


def write_table(path, rows):
    """A month of simulated salinities at scattered places, not in order of time."""
    random, partial = np.random.default_rng(0), path.with_suffix(".part")
    with partial.open("w") as file:
        file.write("time,lon,lat,salinity\n")
        for start in range(0, rows, _AT_ONCE):
            size = min(_AT_ONCE, rows - start)
            time = np.datetime64("2015-05-01", "s") + random.integers(0, 31 * 86400, size).astype("m8[s]")
            numbers = (
                random.uniform(-180, 180, size),
                random.uniform(-70, 70, size),
                random.normal(35, 0.3, size),
            )
            columns = (column.tolist() for column in (np.datetime_as_string(time), *numbers))
            file.writelines(map("{}Z,{:.4f},{:.4f},{:.3f}\n".format, *columns))
    partial.rename(path)


def main(rows=ROWS, rounds=3):
    DATA.mkdir(parents=True, exist_ok=True)
    path, small = DATA / f"table-{rows}.csv", DATA / "table-1000.csv"
    for file, size in ((path, rows), (small, 1000)):
        if not file.exists():
            write_table(file, size)
    peaks = {}

    def python(name, code, file):
        peaks[name] = launch(sys.executable, "-c", f"import sys, {name}; {code}", file)

    ours = "l3proc.read(sys.argv[1])"
    python("l3proc", ours, small)  # compile
    times = medians(
        rounds,
        l3proc=lambda: python("l3proc", ours, path),
        pandas=lambda: python("pandas", "pandas.read_csv(sys.argv[1])", path),
    )
    detail = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in times.items())
    report("read and screen / pandas.read_csv", times["l3proc"] / times["pandas"], "<= 2", detail)
    sizes = {name: 1e9 * peak / rows for name, peak in peaks.items()}
    report(
        "peak memory of the process, bytes a row", sizes["l3proc"], "<= 81", f"pandas {sizes['pandas']:.0f}"
    )
