"""Calibration at full size. Run with -s to see the figures."""

from dataclasses import replace

import numpy as np
import pytest

import l3proc
from l3proc.analysis.score import score, true_cell_means
from l3proc.analysis.simulation import REALISTIC_BIASES, REALISTIC_MOTION, Simulation, simulate
from l3proc.analysis.simulation.biases import Biases, MissionBiases
from l3proc.analysis.simulation.ocean import Floats
from l3proc.core.period import Period, days_of
from l3proc.core.quantity import SALINITY
from l3proc.corrections.adjustment import adjust_crossovers
from l3proc.corrections.calibration import fit_calibration
from l3proc.corrections.matchups import match
from l3proc.corrections.settings import CalibrationSettings
from l3proc.estimation.budget import predict
from l3proc.estimation.model import estimate_errors
from l3proc.pipeline.config import load_config
from l3proc.pipeline.stages import domain_of, method_of, priors_of
from l3proc.readers.gridded import read_field
from l3proc.readers.points import read_in_situ
from l3proc.readers.settings import InputSettings
from l3proc.samples.segments import Observations

pytestmark = pytest.mark.slow

MAY = Period.month("2015-05")
PERIOD = days_of(MAY.start), days_of(MAY.end)
MOST_INSIDE = {0.15: 0.98, 0: 0.99}  # with none planted, the bars allow for a bias that is not there


class Month:
    """A simulated month, which can be mapped with a regional bias planted and with some of its floats."""

    def __init__(self, folder):
        swath = l3proc.read(folder)
        self.swath, self.truth = swath.select(MAY.holds(swath.time)), read_field(folder / "truth/truth.nc")
        self.floats, _ = read_in_situ([folder / "truth/floats.csv"], SALINITY, InputSettings())
        self.unbiased = self.scored(0, 0)

    def scored(self, bias, values):
        pattern = MissionBiases(Biases(regional_bias=bias), 0, "aquarius").regional
        swath = replace(self.swath, value=self.swath.value + pattern.at(self.swath.lon, self.swath.lat))
        config = load_config()
        domain, priors = domain_of(config.grid), priors_of(swath, config)
        observed, corrections = adjust_crossovers(
            Observations.of(swath, config.mapping.width_km), config.stripes
        )

        names, place, count = np.unique(self.floats.platform, return_inverse=True, return_counts=True)
        order = np.random.default_rng(0).permutation(names.size)
        floats = self.floats.select(np.isin(place, order[np.cumsum(count[order]) <= values]))
        variance = priors.systematic**2
        if calibration := fit_calibration(
            match(observed, floats, CalibrationSettings()), PERIOD, priors.systematic
        ):
            observed = observed.minus(calibration.of(observed))
            corrections = calibration.resolving(corrections, observed)
            _, variance = calibration.common.at(*domain.grid.mesh())

        model = estimate_errors(observed, corrections, priors.model_copy(update={"systematic": 0}), PERIOD)
        fit, budget = predict(model, domain.grid, domain.nodes, method_of(config))
        error = np.sqrt(domain.spread(budget.error) ** 2 + variance)
        scores = score(domain.grid, domain.spread(fit.value), error, true_cell_means(self.truth, domain.grid))
        found = scores["all"]
        print(f"bias {bias}, {values} values: {found.rms:.4f}, {found.within_95:.1%} inside")
        return found


@pytest.fixture(scope="module")
def month(tmp_path_factory, real_data):
    folder = tmp_path_factory.mktemp("moving")
    simulation = Simulation(motion=REALISTIC_MOTION, biases=REALISTIC_BIASES, floats=Floats(10_000))
    simulate(folder, simulation, read_field(real_data / "fields" / "hycom_8day_20150516_025deg.nc"))
    return Month(folder)


@pytest.mark.parametrize(("bias", "most"), [(0.15, 1.05), (0, 1.02)])
def test_ten_thousand_values_remove_a_bias_and_add_none(month, bias, most):
    found = month.scored(bias, 10_000)
    assert found.rms < most * month.unbiased.rms and 0.92 < found.within_95 < MOST_INSIDE[bias]


@pytest.mark.parametrize("bias", [0.15, 0])
def test_three_hundred_values_do_no_harm(month, bias):
    found, uncalibrated = month.scored(bias, 300), month.scored(bias, 0) if bias else month.unbiased
    assert found.rms < 1.02 * uncalibrated.rms and 0.92 < found.within_95 < MOST_INSIDE[bias]
