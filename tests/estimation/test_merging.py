from dataclasses import replace

import numpy as np
import pytest
from flights import noise_free, noisy, rms, truth_on

from l3proc import Grid
from l3proc.corrections.mission import Mission, intercalibrate
from l3proc.estimation.budget import predict
from l3proc.estimation.domain import Domain
from l3proc.estimation.merging import merge
from l3proc.estimation.methods import method_for
from l3proc.estimation.model import estimate_errors
from l3proc.estimation.settings import MappingSettings
from l3proc.pipeline.config import Config
from l3proc.pipeline.stages import model_of

SMALL = (-150, -130, -30, -10)
GRID = Grid.regular(1, SMALL)


def bias(lon, lat):
    return 0.3 + 0.2 * np.sin((lon + 140) / 5) * np.cos(lat / 6)


@pytest.fixture(scope="module")
def missions():
    """The second has more white noise, less along its tracks, and a bias."""
    other = noisy(noise_free(SMALL), 1, 0.45, 0.08)
    other = replace(other, value=other.value + bias(other.lon, other.lat), format="smos")
    return [model_of(swath, Config()) for swath in (noisy(noise_free(SMALL)), other)]


def levelled(models, remembered):
    given = [Mission(each.observed, each.corrections, each.priors) for each in models]
    level = intercalibrate(given, "aquarius", 0.01, remembered)
    offsets = {each.format: each.offset for each in level if each.offset}
    return [estimate_errors(each.observed, each.corrections, each.priors) for each in level], offsets


def miss_and_error(model):
    fit, budget = predict(
        model, GRID, Domain(GRID, np.ones(GRID.shape, bool)).nodes, method_for(MappingSettings())
    )
    return fit.value - truth_on(GRID).ravel(), budget.error


def test_a_merged_map_beats_the_better_mission_with_honest_errors(missions):
    level, offsets = levelled(missions, {})
    assert rms(offsets["smos"].at(*GRID.mesh())[0] - bias(*GRID.mesh())) < 0.04
    merged = merge(level, 150)
    miss, error = miss_and_error(merged)
    assert rms(miss) < 0.92 * rms(miss_and_error(missions[0])[0])
    assert 0.92 < np.mean(np.abs(miss) < 1.96 * error) < 0.995
    assert 0.3 < merged.shares[0] < 0.7


def test_a_levelled_mission_inherits_the_variance_of_the_firsts_errors(missions):
    first, other = (Mission(each.observed, each.corrections, each.priors) for each in missions)
    west = first.observed.segments.lon < -143
    first = first.minus(0.0 * west, 0.3**2 * west)
    second = intercalibrate([first, other], "aquarius", 0.01, {})[1]
    lon, std = second.observed.segments.lon, np.sqrt(second.corrections.variance)
    np.testing.assert_allclose(std[lon < -146], 0.3, rtol=0.1)
    assert std[lon > -139].max() < 0.1


def test_a_mission_alone_keeps_the_offset_that_is_remembered(missions):
    _, offsets = levelled(missions, {})
    (alone,), kept = levelled(missions[1:], offsets)
    assert kept == offsets and alone.priors.systematic == 0.01
    assert abs(miss_and_error(alone)[0].mean()) < 0.02
    assert levelled(missions[1:], {})[1] == {}
