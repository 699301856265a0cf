"""Timing, and the simulated months that are timed. Those are kept in out/bench."""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import time
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "out" / "bench"
REAL = ROOT.parent / "shared" / "data"
L3PROC = str(Path(sys.executable).with_name("l3proc"))
MONTH = "2015-05"
FIRST_RELEASE = "aa28dd046ed743508781836f9f08c275dfdd58b4"  # the commit of 1.0.0


def medians(rounds, **contenders):
    """Seconds for each. They take turns, so that a busy spell slows them alike."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            start = time.perf_counter()
            contender()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def launch(*words, **environment):
    """Run a command, and return its peak memory in GB."""
    # A child's peak starts from its parent's size, so a small process stands between.
    watcher = (
        "import resource, subprocess, sys;"
        "code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
    )
    done = subprocess.run(
        [sys.executable, "-S", "-c", watcher, *map(str, words)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{' '.join(map(str, words))} failed:\n{done.stderr}")
    return int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e9


def simulated(name, *options):
    """`L3PROC_BENCH_TRUTH` names a truth file to use in place of the built-in one."""
    truth = os.environ.get("L3PROC_BENCH_TRUTH")
    folder = DATA / (Path(truth).stem if truth else "built-in") / name
    if not (folder / ".complete").exists():
        launch(L3PROC, "simulate", "-o", folder, *options, *(["--truth", truth] if truth else []))
        (folder / ".complete").touch()
    return folder


def run(folder, *settings, months=("--month", MONTH), **environment):
    """A whole `l3proc run` into an empty folder, so that nothing is known of the granules."""
    with TemporaryDirectory(dir=DATA) as output:
        overrides = [word for setting in settings for word in ("--set", setting)]
        return launch(L3PROC, "run", "-i", folder, "-o", output, *months, *overrides, **environment)


@cache
def first_release():
    """The environment in which the command is release 1.0.0's; None if git cannot give that."""
    folder = DATA / "release-1.0.0"
    if not (folder / ".complete").exists():
        try:
            command = ["git", "-C", ROOT, "archive", FIRST_RELEASE, "l3proc"]
            archive = subprocess.run(command, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            print("against release 1.0.0: skipped, since it takes git and a clone with the whole history")
            return None
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        (folder / ".complete").touch()
    environment = {"PYTHONPATH": str(folder)}
    version = subprocess.check_output([L3PROC, "--version"], env=os.environ | environment, text=True)
    if version.split()[-1] != "1.0.0":
        sys.exit(f"{folder} should give release 1.0.0, and gives {version}")
    return environment


def bare_read(folder):
    """The peer of a whole run: h5py, reading only the datasets that l3proc needs."""
    import h5py

    names = ["Aquarius Data/SSS", "Aquarius Flags/radiometer_flags", "Block Attributes/secGPS"]
    names += ["Navigation/beam_clat", "Navigation/beam_clon", "Navigation/zang"]
    for path in folder.glob("Q*"):
        with h5py.File(path) as file:
            for name in names:
                file[name][:]


def report(label, value, target, detail=""):
    """`target` is such as '<= 8'."""
    sign, limit = target.split()
    met = value <= float(limit) if sign == "<=" else value >= float(limit)
    print(f"{label:<52} {value:>8.2f}  {target:<7} {'met' if met else 'MISSED':<6}  {detail}", flush=True)
