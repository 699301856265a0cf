"""Six small products whose numbers are pinned. `make golden` runs this file, which renews them."""

from pathlib import Path
from tempfile import TemporaryDirectory

import netCDF4
import numpy as np

import l3proc
from l3proc.cli import main

HERE = Path(__file__).parent
CASES = [f"{method}_{kind}" for method in ("local", "oi") for kind in ("plain", "calibrated", "merged")]
BOUNDS = [-62, -38, 2, 26]  # off the Amazon and the Antilles: a coast, islands and open sea


def simulate(folder):
    """A moving ocean with a regional bias: Aquarius for a month, with floats, and SMOS for four days."""
    ocean = ["--bounds", *map(str, BOUNDS), "--realistic", "--regional-bias", "0.15"]
    for mission, own in (("aquarius", ["--floats", "200"]), ("smos", ["--days", "4", "--offset", "0.3"])):
        words = ["simulate", "-o", str(folder / mission), "--mission", mission, *ocean, *own]
        main(words, standalone_mode=False)


def maps_of(case, folder):
    """Each variable of the case's product, as (lat, lon)."""
    method, kind = case.split("_")
    config = {
        "input": {"paths": [folder / "aquarius"]},
        "grid": {"bounds": BOUNDS},
        "mapping": {"method": method},
        "output": {"directory": folder / case, "report": False},
    }
    if kind == "calibrated":
        config["calibration"] = {"reference": folder / "aquarius" / "truth" / "floats.csv"}
    if kind == "merged":
        config["input"] = {"paths": [folder / "aquarius", folder / "smos"], "merge": ["aquarius", "smos"]}
    (path,) = l3proc.run(config, "2015-05").products
    with netCDF4.Dataset(path) as product:
        product.set_auto_mask(False)
        return {name: variable[0] for name, variable in product.variables.items() if variable.ndim == 3}


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        simulate(Path(scratch))
        for case in CASES:
            np.savez_compressed(HERE / f"{case}.npz", **maps_of(case, Path(scratch)))
