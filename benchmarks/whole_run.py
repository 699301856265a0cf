"""A whole warm run of the reference month, against only reading it and against release 1.0.0."""

import bz2

from benchmarks.harness import bare_read, first_release, medians, report, run, simulated

NO_REPORT = "output.report=false"


def main():
    folder = simulated("reference")
    packed = folder.with_name("reference-bz2")
    packed.mkdir(exist_ok=True)
    for path in folder.glob("Q*"):
        if not (copy := packed / f"{path.name}.bz2").exists():
            copy.write_bytes(bz2.compress(path.read_bytes()))

    def decompress():
        for path in packed.glob("Q*"):
            bz2.decompress(path.read_bytes())

    run(folder)  # compile
    contenders = {
        "read": lambda: bare_read(folder),
        "default": lambda: run(folder),
        "plain": lambda: run(folder, NO_REPORT),
    }
    if release := first_release():
        run(folder, **release)
        contenders["1.0.0"] = lambda: run(folder, **release)
    times = medians(5, **contenders)
    times |= medians(3, decompress=decompress, packed=lambda: run(packed, NO_REPORT))
    print(", ".join(f"{name} {seconds:.2f} s" for name, seconds in times.items()))
    if release:
        report("default run / release 1.0.0's", times["default"] / times["1.0.0"], "<= 1")
    report("default run / h5py loop", times["default"] / times["read"], "<= 5")
    report("run without the report / h5py loop", times["plain"] / times["read"], "<= 5")
    report(
        "(run from .bz2 - run) / decompressing on one core",
        (times["packed"] - times["plain"]) / times["decompress"],
        "<= 0.75",
    )
    report("peak memory, GB", run(folder), "<= 1")
