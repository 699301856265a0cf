"""Calibration at full size. Run with -s to see the figures."""

from dataclasses import replace

import numpy as np
import pytest

import l3proc
from l3proc.analysis.compare.score import score, true_cell_means
from l3proc.analysis.simulation import REALISTIC_BIASES, REALISTIC_MOTION, Simulation, simulate
from l3proc.analysis.simulation.biases import Biases, MissionBiases
from l3proc.analysis.simulation.floats import Floats
from l3proc.core.period import Period
from l3proc.core.quantity import SALINITY
from l3proc.corrections.calibration.bias import calibrate
from l3proc.corrections.calibration.matchups import match
from l3proc.corrections.calibration.settings import CalibrationSettings
from l3proc.corrections.stripes import correct
from l3proc.mapping.field import map_field
from l3proc.mapping.segments import Observations, days_of
from l3proc.pipeline.config.model import load_config
from l3proc.pipeline.stages import domain_of, method_of, priors_of
from l3proc.readers.references.fields import read_field
from l3proc.readers.references.points import read_in_situ
from l3proc.readers.settings import InputSettings
from l3proc.uncertainty.budget import error_budget
from l3proc.uncertainty.model import estimate_errors
from l3proc.uncertainty.propagation import Propagation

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
        observed, corrections = correct(Observations.of(swath, config.mapping.width_km), config.stripes)

        names, place, count = np.unique(self.floats.platform, return_inverse=True, return_counts=True)
        order = np.random.default_rng(0).permutation(names.size)
        floats = self.floats.select(np.isin(place, order[np.cumsum(count[order]) <= values]))
        variance = priors.systematic**2
        if calibration := calibrate(
            match(observed, floats, CalibrationSettings()), PERIOD, priors.systematic
        ):
            observed = observed.less(calibration.of(observed))
            corrections = calibration.resolving(corrections, observed)
            _, variance = calibration.common.at(*domain.grid.mesh())

        model = estimate_errors(observed, corrections, priors.model_copy(update={"systematic": 0}), PERIOD)
        weights = Propagation(model, domain.nodes)
        fit = map_field(model.problem(), domain.grid, domain.nodes, method_of(config), weights)
        error = np.sqrt(domain.spread(error_budget(weights, fit).error) ** 2 + variance)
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
