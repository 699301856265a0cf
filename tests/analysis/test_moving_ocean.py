"""The simulator's moving truth, its biases, floats and outages, and its care for real granules."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray
from click.testing import CliRunner

import l3proc
from l3proc.analysis.simulation import REALISTIC_MOTION, Simulation, orbit, simulate
from l3proc.analysis.simulation.biases import Biases, MissionBiases
from l3proc.analysis.simulation.instrument import Noise
from l3proc.analysis.simulation.ocean import Motion, read_series
from l3proc.analysis.simulation.truth import write_truth
from l3proc.cli import main
from l3proc.core.errors import L3procError
from l3proc.core.grid import Field
from l3proc.readers.gridded import read_field

BOUNDS = (-150, -110, -30, 10)
GRID = l3proc.Grid.regular(1, (-160, -100, -40, 20))
EVEN = Field(GRID, np.full(GRID.shape, 35.0))
SILENT = Noise(0, 0, 500, 0, 0, 0, 0)
MAY = np.datetime64("2015-05-01")


def run(tmp_path, *words):
    write_truth(EVEN, tmp_path / "even.nc")
    words = ["simulate", "-o", tmp_path / "l2", "--truth", tmp_path / "even.nc", "--bounds", *BOUNDS, *words]
    return CliRunner().invoke(main, list(map(str, words)))


def test_a_periods_mean_is_the_mean_of_its_moments():
    ocean = Simulation(motion=REALISTIC_MOTION).ocean(EVEN)
    start = MAY + np.timedelta64(7, "h")
    moments = [ocean.at(*GRID.mesh(), start + np.timedelta64(30 + 60 * k, "m")) for k in range(60)]
    np.testing.assert_allclose(ocean.mean(start, MAY + np.timedelta64(67, "h")).values, np.mean(moments, 0))
    assert np.nanstd(moments[0] - moments[-1]) > 0.05


def test_waves_have_their_size_and_go_west():
    waves = Motion(waves=0.2).anomalies(3)
    now, later = (waves.at(MAY + days).values[60:-60] for days in (0, 4))
    assert now.std() == pytest.approx(0.2, rel=0.15)
    assert np.mean(np.roll(now, -2, axis=1) * later) > 1.2 * np.mean(np.roll(now, 2, axis=1) * later)


def test_missions_with_one_seed_see_one_ocean():
    plan = Simulation(days=0.15, bounds=BOUNDS, noise=SILENT, motion=Motion(waves=0.3), seed=4)
    ocean = plan.ocean(EVEN)
    for mission in ("smos", "smap_rss"):
        other = replace(plan, mission=mission)
        scan = next(other.scans(other.ocean(EVEN)))
        truth = ocean.at(scan.lon, scan.lat, orbit.time_of(scan.seconds[0]))
        assert np.nanstd(scan.value - truth) < 0.15 * np.nanstd(truth)


def test_each_bias_has_its_size_and_is_shared_as_stated():
    def errors(number, **levels):
        seconds = orbit.orbit_start(number) + np.arange(0, orbit.PERIOD_S, 30)
        biases = MissionBiases(Biases(**levels), 0, "aquarius")
        return biases.at(number, seconds, *orbit.beam_centres(seconds), np.arange(3))

    shared = np.array([errors(number, pass_error=0.2) for number in range(60)])
    assert shared.std() == pytest.approx(0.2, rel=0.1)
    assert np.ptp(shared, axis=2).max() == 0
    assert np.mean(shared[:, 10:] * shared[:, :-10]) / 0.04 == pytest.approx(np.exp(-1), abs=0.1)  # 2,040 km
    drift = np.array([errors(number, beam_drift=0.1, offset=3) for number in range(0, 9000, 50)])
    assert (drift.mean(), drift.std()) == pytest.approx((3, 0.1), abs=0.015)
    assert np.ptp(drift, axis=1).max() < 0.005 < np.ptp(drift, axis=2).mean()

    biases = MissionBiases(Biases(interference=1), 0, "aquarius")
    source = biases.sources[0]
    seconds = orbit.orbit_start(0) + orbit.PERIOD_S * np.array([0.25, 0.75])[:: source.direction]
    there = biases.at(0, seconds, np.full((2, 1), source.lon), np.full((2, 1), source.lat), np.zeros(1, int))
    np.testing.assert_allclose(there.ravel(), [source.change, 0], rtol=0.03)  # and a neighbour's fringe

    one, other = (
        MissionBiases(Biases(regional_bias=0.15), 0, name).regional for name in ("aquarius", "smos")
    )
    assert np.std((one.values - other.values)[30:-30]) == pytest.approx(0.15 * np.sqrt(2), rel=0.3)


def test_floats_outages_and_the_truth_of_the_whole_month(tmp_path):
    words = ["--days", 3, "--outage", "2015-05-02", "2015-05-02", "--floats", 200, "--bad-float-share", 0.05]
    assert run(tmp_path, *words, "--trend", 0.3, "--daily-truth").exit_code == 0
    days = set(l3proc.read(tmp_path / "l2").time.astype("M8[D]"))
    assert days >= {MAY, MAY + 2}
    assert MAY + 1 not in days

    below = tmp_path / "l2" / "truth"
    daily = sorted(below.glob("truth_*.nc"))
    mean = np.mean([read_field(path).values for path in daily], axis=0)
    np.testing.assert_allclose(read_field(below / "truth.nc").values, mean, atol=1e-5)
    floats, series = l3proc.read(below / "floats.csv", screen=False), read_series(daily)
    truth = [series.at(t).at(x, y) for x, y, t in zip(floats.lon, floats.lat, floats.time, strict=True)]
    miss = np.abs(floats.value - truth)
    assert ((miss < 0.15).sum(), (miss > 0.8).sum()) == (190, 10)
    assert 60 < len({line.split(",")[0] for line in (below / "floats.csv").read_text().splitlines()}) < 80


def test_a_series_bridges_gaps_and_refuses_what_it_cannot_date(tmp_path):
    for name, day, value in (("b", 0, 30.0), ("a", 10, np.nan), ("c", 20, 34.0)):
        write_truth(Field(GRID, 0 * EVEN.values + value), tmp_path / f"{name}.nc", (MAY + day, MAY + day + 2))
    series = read_series([tmp_path])
    np.testing.assert_allclose(series.at(MAY + 6).values, 31)
    with pytest.raises(L3procError, match="leaves out 2015-07"):
        Simulation(months=[Simulation().months[0].shifted(2)]).ocean(series)
    write_truth(EVEN, tmp_path / "d.nc")
    with pytest.raises(L3procError, match=r"d\.nc: has no date"):
        read_series([tmp_path])


def test_nasas_monthly_maps_are_a_series(real_data):
    series = read_series([real_data / "aquarius" / "monthly"])
    assert series.days.size == 13
    june = series.at(np.datetime64("2012-06-15"))
    assert june.at(-42, 24) > 37 > 33.5 > june.at(-150, 50)  # the Atlantic's gyre, and the Gulf of Alaska


def test_rss_noise_is_smoothed_three_by_three(tmp_path):
    plan = Simulation(days=0.2, bounds=BOUNDS, mission="smap_rss", noise=replace(SILENT, white=0.25))
    paths, _ = simulate(tmp_path, plan, EVEN)
    granule = xarray.load_dataset(max(paths, key=lambda path: path.stat().st_size))
    expected = granule.sss_smap_40km.rolling(ydim_grid=3, xdim_grid=3, center=True).mean()
    assert abs(granule.sss_smap - expected).max() < 1e-4
    swath = l3proc.read(tmp_path)
    assert swath.format == "smap_rss"
    assert np.std((swath.value - 35) / swath.uncertainty) == pytest.approx(1, abs=0.1)


def test_only_simulated_granules_are_overwritten(tmp_path):
    assert run(tmp_path, "--days", 0.2).exit_code == run(tmp_path, "--days", 0.2).exit_code == 0
    real = next((tmp_path / "l2").glob("Q*"))
    with h5py.File(real, "a") as file:
        del file.attrs["comment"]
    for path in (real, tmp_path / "l2" / "renamed.h5"):
        real = real.rename(path)
        before = real.read_bytes()
        result = run(tmp_path, "--days", 0.2, "--seed", 1)
        assert result.exit_code == 2
        assert real.name in result.output.replace("\n", "")
        assert real.read_bytes() == before
