"""Compiling a first run's loops ahead of it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from l3proc.pipeline import compiling

CHECKOUT = Path(__file__).resolve().parents[2]


@pytest.mark.system
def test_the_list_has_most_of_a_default_runs_loops(tmp_path):
    subprocess.run([sys.executable, "-m", "benchmarks.loops", tmp_path / "now"], cwd=CHECKOUT, check=True)
    used = set((tmp_path / "now").read_text().splitlines())
    assert len(used & set(compiling.LIST.read_text().splitlines())) > 0.7 * len(used), "run `make loops`"
    assert {compiling.entry(*compiling.parsed(line)) for line in used} == used


@pytest.mark.system
def test_a_run_loads_what_was_compiled_ahead(tmp_path):
    script = """
import time
from pathlib import Path
from l3proc.numerics.jit import compiled
from l3proc.pipeline import compiling

loop, signature = compiling.parsed(compiling.LIST.read_text().splitlines()[-1])
with compiling.compiling_ahead():
    compiled(first.missing)()
    for _ in range(1200):
        if any(Path(loop.stats.cache_path).glob(f"*{loop.__name__}*.nbc")):
            break
        time.sleep(0.1)
loop.compile(signature)
print(sum(loop.stats.cache_hits.values()))
"""
    (tmp_path / "first.py").write_text("def missing(): return 1")
    environment = os.environ | {"L3PROC_THREADS": "2", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-c", f"import first{script}"]
    assert subprocess.check_output(command, cwd=tmp_path, env=environment, text=True) == "1\n"
