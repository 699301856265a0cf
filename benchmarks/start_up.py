"""Starting, and compiling on the first run."""

import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory

from benchmarks.harness import L3PROC, first_release, medians, report, run, simulated


def main():
    def start(*words):
        return lambda: subprocess.run(words, stdout=subprocess.DEVNULL, check=True)

    times = medians(21, python=start(sys.executable, "-c", "pass"), help=start(L3PROC, "--help"))
    report("l3proc --help / bare Python", times["help"] / times["python"], "<= 6", f"{times['help']:.3f} s")

    folder = simulated("reference")

    def first_run(**environment):
        """With an empty cache of compiled code."""
        with TemporaryDirectory() as cache:
            run(folder, NUMBA_CACHE_DIR=cache, **environment)

    contenders = {"ours": first_run}
    if release := first_release():
        contenders["1.0.0"] = lambda: first_run(**release)
    times = medians(3, **contenders)
    print(", ".join(f"{name} {seconds:.1f} s" for name, seconds in times.items()), "for a first run")
    if release:
        report("first run / release 1.0.0's", times["ours"] / times["1.0.0"], "<= 1")

    with TemporaryDirectory() as cache:
        run(folder, NUMBA_CACHE_DIR=cache)
        oi = partial(run, folder, "mapping.method=oi", NUMBA_CACHE_DIR=cache)
        oi_times = medians(1, first=oi, second=oi)
    compiling = oi_times["first"] - oi_times["second"]
    report("compiling oi as well / first run", compiling / times["ours"], "<= 0.5", f"{compiling:.1f} s")
