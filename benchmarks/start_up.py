"""Starting, and compiling on the first run."""

import subprocess
import sys
from tempfile import TemporaryDirectory

from benchmarks.harness import L3PROC, bare_read, medians, report, run, simulated


def main():
    def start(*words):
        return lambda: subprocess.run(words, stdout=subprocess.DEVNULL, check=True)

    times = medians(21, python=start(sys.executable, "-c", "pass"), help=start(L3PROC, "--help"))
    report("l3proc --help / bare Python", times["help"] / times["python"], "<= 6", f"{times['help']:.3f} s")

    folder = simulated("reference")

    def cold():
        with TemporaryDirectory() as cache:
            run(folder, NUMBA_CACHE_DIR=cache)

    run(folder)
    times = medians(3, read=lambda: bare_read(folder), warm=lambda: run(folder), cold=cold)
    compiling = times["cold"] - times["warm"]
    report("compiling on the first run / h5py loop", compiling / times["read"], "<= 60", f"{compiling:.1f} s")
