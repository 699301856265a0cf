"""Calibrated maps, against floats that they have not seen."""

import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas

import l3proc
from benchmarks.harness import REAL
from benchmarks.score import simulated
from benchmarks.score.simulated import MAY
from benchmarks.score.table import Row
from l3proc.analysis.simulation.ocean import Floats
from l3proc.core.grid import Field
from l3proc.corrections.matchups import InSitu
from l3proc.pipeline.ancillary import Ancillary
from l3proc.product.reading import read_product

_INDIAN_OCEAN = [35, 120, -55, 26]
_BAD = 3.0  # psu: the floats have no quality flags, so a larger misfit is taken for a bad value
_SIMULATED_VALUES, _PLANTED_BIAS = 10_000, 0.15


def in_thirds(miss, error):
    inside = (np.abs(miss) <= 1.96 * error)[np.argsort(error)]
    return "thirds " + ", ".join(f"{100 * third.mean():.1f}" for third in np.array_split(inside, 3)) + " %"


def withheld_misses(given, withheld, method):
    """(3, value): the calibrated map's miss, its point error, and the miss of NASA's map."""
    with TemporaryDirectory() as folder:
        given.to_csv(table := Path(folder, "floats.csv"), index=False)
        config = {
            "input": {"paths": REAL / "aquarius" / "monthly", "format": "grid"},
            "grid": {"bounds": _INDIAN_OCEAN},
            "mapping": {"method": method},
            "calibration": {"reference": table},
            "output": {"directory": Path(folder, "out"), "report": False},
        }
        products, found = l3proc.run(config).products, []
        assert len(products) == 13, "a month was not published"
        for product in map(read_product, products):
            own = withheld[product.period.holds(withheld.time.values)]
            value, error, nasa = (
                product.field(name).nearest(own.lon.values, own.lat.values)
                for name in ("sss", "sss_point_error", "sss_bin")
            )
            found.append([value - own.salinity.values, error, nasa - own.salinity.values])
    return np.hstack(found)


def real_row(method):
    """NASA's monthly maps, calibrated on every other float and judged on the rest, and then the reverse.

    The peer is NASA's map, which is the bin average. Values count where both maps have a good misfit.
    The share inside is by the point error.
    """
    floats = pandas.read_csv(REAL / "insitu" / "argo_indian_2012.csv", parse_dates=["time"])
    odd, start = np.unique(floats.platform, return_inverse=True)[1] % 2 == 1, time.perf_counter()
    misses = np.hstack([withheld_misses(floats[half], floats[~half], method) for half in (odd, ~odd)])
    seconds, good = time.perf_counter() - start, np.abs(misses[0]) <= _BAD
    miss, error, nasa = misses[:, good & (np.abs(misses[2]) <= _BAD)]
    everywhere = np.sqrt(np.mean(misses[0, good] ** 2))
    remarks = f"{miss.size:,} values; {in_thirds(miss, error)}; with NASA's empty cells, RMS {everywhere:.3f}"
    return replace(Row.of("argo, calibrated", method, miss, error, nasa, seconds), remarks=remarks)


def simulated_floats(plan, floats, seed):
    ocean = plan.ocean(simulated.hycom())
    rows = floats.rows(ocean, ocean.mean(MAY.start, MAY.end), [MAY], seed)
    platform, when, lat, lon, value = map(np.array, zip(*rows, strict=True))
    when = np.char.rstrip(when, "Z").astype("M8[ms]")
    return InSitu(lon.astype(float), lat.astype(float), when, platform.astype(str), value.astype(float))


def simulated_row():
    """The moving month with a regional bias, against its truth. Only the remark is by the point error."""
    case = simulated.month(True, 0)
    plan, swath = case.plans[0], case.swaths[0]
    bias = replace(plan, biases=replace(plan.biases, regional_bias=_PLANTED_BIAS)).mission_biases.regional
    case = replace(
        case,
        name=f"{case.name}, biased and calibrated",
        swaths=[replace(swath, value=swath.value + bias.at(swath.lon, swath.lat).astype(swath.value.dtype))],
        settings=("calibration.reference=[simulated]",),
        ancillary=Ancillary(simulated_floats(plan, Floats(_SIMULATED_VALUES), 0)),
    )
    product, seconds = case.made("local")
    row, others = case.judged(product, "local", seconds), simulated_floats(plan, Floats(_SIMULATED_VALUES), 1)
    value, error = (
        Field(product.grid, product.fields[name]).nearest(others.lon, others.lat)
        for name in ("", "_point_error")
    )
    miss, error = (value - others.value)[np.isfinite(value)], error[np.isfinite(value)]
    points = f"other floats {100 * np.mean(np.abs(miss) <= 1.96 * error):.1f} %, {in_thirds(miss, error)}"
    return replace(row, remarks=f"{row.remarks}; {points}")


def rows():
    yield from map(real_row, ("local", "oi"))
    yield simulated_row()
