"""`python -m benchmarks.score [NAME]...` scores the sets named, or all of them."""

import logging
import sys
from functools import partial

from benchmarks.harness import REAL
from benchmarks.score import floats, real, simulated
from benchmarks.score.table import HEADING

PARTS = {name: partial(real.rows, name) for name in real.SETS}
PARTS |= {"still": simulated.still_rows, "moving": simulated.moving_rows, "floats": floats.rows}

if not REAL.is_dir():
    sys.exit("the real files are not at ../shared/data, and the simulated months take their truth from there")
if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"unknown set {', '.join(unknown)}: choose from {', '.join(PARTS)}")
logging.getLogger("l3proc").setLevel(logging.ERROR)
print(HEADING)
for name in sys.argv[1:] or PARTS:
    for row in PARTS[name]():
        print(row, flush=True)
