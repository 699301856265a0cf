"""Merging and calibration through `l3proc run`. With -s, it prints the figures of the page on accuracy."""

import json

import numpy as np
import pytest
from operating import l3proc

from l3proc.analysis.score import score, true_cell_means
from l3proc.analysis.simulation import REALISTIC_BIASES
from l3proc.analysis.simulation.biases import Biases, MissionBiases
from l3proc.analysis.simulation.orbit import seconds_of
from l3proc.core.period import Period
from l3proc.core.quantity import SALINITY
from l3proc.product.reading import read_product
from l3proc.readers.gridded import read_field
from l3proc.readers.points import read_in_situ
from l3proc.readers.settings import InputSettings

pytestmark = pytest.mark.slow

FLOWN, MAPPED = (-174, -116, -44, 14), "--set=grid.bounds=[-172,-118,-42,12]"
MERGE = "--set=input.merge=[aquarius,smos]"
SMOS = ("--mission=smos", "--offset=0.3", "--regional-bias=0.15")


def command(*words):
    result = l3proc(*words)
    assert result.exit_code == 0, result.output
    return result


def run(output, inputs, *flags):
    given = (word for each in inputs for word in ("-i", each))
    return command("run", *given, "-o", output, "--set=output.report=false", *flags)


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """Aquarius flies in April and May, and SMOS in May and June, over one moving ocean."""
    home = tmp_path_factory.mktemp("flown")
    months = ("--month=2015-04", "--month=2015-05", "--month=2015-06")
    common = ("--realistic", "--bounds", *FLOWN, *months)
    command(
        "simulate", "-o", home / "aquarius", *common, "--outage", "2015-06-01", "2015-06-30", "--daily-truth"
    )
    command("simulate", "-o", home / "smos", *common, "--outage", "2015-04-01", "2015-04-30", *SMOS)
    run(home / "merged", [home / "aquarius", home / "smos"], MAPPED, MERGE)
    return home


def scored(home, folder, name, month):
    product = read_product(home / folder / f"{name}_sss_{month}.nc")
    days = sorted((home / "aquarius" / "truth").glob(f"truth_{month}-*.nc"))
    truth = np.mean([true_cell_means(read_field(day), product.grid) for day in days], axis=0)
    value = product.field().values
    found = score(product.grid, value, product.field("error").values, truth)["all"]
    known = np.isfinite(value + truth)
    mean = np.average((value - truth)[known], weights=product.grid.area()[known])
    print(f"{folder} {month}: RMS {found.rms:.4f}, {found.within_95:.1%} inside, mean error {mean:+.4f}")
    return found, mean, product


def test_the_merged_month_beats_the_better_mission_with_honest_bars(flown):
    alone = []
    for name in ("aquarius", "smos"):
        run(flown / f"only_{name}", [flown / name], MAPPED, "--month=2015-05")
        alone.append(scored(flown, f"only_{name}", name, "2015-05")[0].rms)
    found, _, product = scored(flown, "merged", "merged", "2015-05")
    assert found.rms <= 0.90 * min(alone) and 0.92 <= found.within_95 < 0.995
    aquarius, smos = product.missions
    assert aquarius["samples"] + smos["samples"] == product.samples
    assert aquarius["share"] + smos["share"] == pytest.approx(1) and smos["offset_from"] == "2015-05"


def drift(mission, beams, month):
    """The month's mean of the drift that the simulator gives the mission's beams."""
    hours = np.arange(np.datetime64(month, "h"), np.datetime64(month) + 1)
    seconds, place = np.array(list(map(seconds_of, hours))), np.zeros((hours.size, beams))
    biases = MissionBiases(Biases(beam_drift=REALISTIC_BIASES.beam_drift), 0, mission)
    return biases.at(0, seconds, place, place, np.arange(beams)).mean()


def test_neither_mission_leaves_a_step(flown):
    """A mission that flies alone still drifts, with or without merging, so that drift is taken out."""
    months = ("2015-04", "2015-05", "2015-06")
    (_, april, _), (_, may, _), (_, june, product) = (scored(flown, "merged", "merged", m) for m in months)
    steps = (
        april - may - (drift("aquarius", 3, months[0]) - drift("aquarius", 3, months[1])),
        june - may - (drift("smos", 1, months[2]) - drift("smos", 1, months[1])),
    )
    print(f"steps beyond the drift: {steps[0]:+.4f} without SMOS, {steps[1]:+.4f} without Aquarius")
    assert np.abs(steps).max() < 0.02 and product.missions[0]["offset_from"] == "2015-05"


def test_real_argo_files_calibrate_a_run(real_data, tmp_path):
    """The simulated ocean differs from the real one, which calibration must take for a bias."""
    argo, month = real_data / "insitu" / "*_prof.nc", Period.month("2019-08")
    floats, _ = read_in_situ([argo], SALINITY, InputSettings())
    floats = floats.select(month.holds(floats.time))
    lon, lat = round(floats.lon.mean()), round(floats.lat.mean())
    bounds = [lon - 5, lon + 5, lat - 5, lat + 5]
    command("simulate", "-o", tmp_path / "l2", "--month", month, "--bounds", *bounds, "--offset=1")
    misfits = []
    for name, flags in (("plain", []), ("calibrated", [f"--set=calibration.reference={argo}"])):
        run(tmp_path / name, [tmp_path / "l2"], f"--month={month}", f"--set=grid.bounds={bounds}", *flags)
        report = json.loads(command("validate", tmp_path / name, "--against", argo, "--json").stdout)
        misfits.append(abs(report["bias"]))
        assert any("calibrated the products" in each for each in report["warnings"]) == bool(flags)
    print(f"{len(floats)} real profiles: misfit {misfits[0]:.3f} before, {misfits[1]:.3f} after")
    product = read_product(tmp_path / "calibrated" / f"aquarius_sss_{month}.nc")
    assert product.matchups()["aquarius"]["platform"].tolist() == ["2902269"] * len(floats)
    assert misfits[1] < 0.5 * misfits[0] and "sss_calibration" in product.variables
