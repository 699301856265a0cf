"""`python -m benchmarks.loops FILE` lists the loops that a default run compiles, in order of use."""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import l3proc
from benchmarks.harness import MONTH, ROOT
from l3proc.numerics import jit
from l3proc.pipeline.compiling import entry

if __name__ == "__main__":
    os.environ["L3PROC_THREADS"] = "1"
    with TemporaryDirectory() as folder:
        output = {"directory": folder, "report": False}
        l3proc.run({"input": {"paths": ROOT / "sample_data"}, "output": output}, MONTH)
    Path(sys.argv[1]).write_text("".join(f"{entry(*each)}\n" for each in jit.IN_USE))
