from dataclasses import replace

import numpy as np
import pytest

from l3proc.core.sphere import RADIUS_KM, unit_vectors
from l3proc.corrections.bias_field import CompositeLikelihood, Hyperparameters, fit_field
from l3proc.corrections.super_observations import Differences, super_observations

NOISE, PERIOD = 0.1, (0, 30)
LON, LAT = (axis.ravel() for axis in np.meshgrid(np.arange(162.3, 199, 1.9), np.arange(-17.7, 19, 1.9)))


def pattern(lon, lat):
    return 0.3 * np.sin(np.radians(lon) * 10) * np.cos(lat / 8)


def floats(count=200, seed=0, bias=pattern):
    """Three values from each, in a box across the date line."""
    random = np.random.default_rng(seed)
    lon, lat = np.repeat(random.uniform([160, -20], [200, 20], (count, 2)), 3, axis=0).T
    value = bias(lon, lat) + random.normal(0, NOISE, lon.size)
    days = np.tile([5.0, 15, 25], count)
    return Differences(
        (lon + 180) % 360 - 180, lat, value, np.full(lon.size, NOISE**2), np.arange(lon.size) // 3, days
    )


def joined(*parts):
    return Differences(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def miss(field, truth=pattern):
    return np.sqrt(np.mean((field.solve(LON, LAT)[0] - truth(LON, LAT)) ** 2))


def test_a_pattern_is_found_within_its_errors_and_the_table_holds_it():
    field = fit_field(floats(), PERIOD)
    value, variance = field.solve(LON, LAT)
    assert miss(field) < 0.04 and field.evidence > 20
    assert 0.6 < np.std((value - pattern(LON, LAT)) / np.sqrt(variance)) < 1.3
    assert (np.abs(field.at(LON, LAT)[0] - value) < 0.1 * np.sqrt(variance)).all()
    np.testing.assert_allclose(np.sqrt(field.at(LON, LAT)[1]), np.sqrt(variance), rtol=0.1)


def test_patches_agree_with_one_dense_solve():
    field = fit_field(floats(500), PERIOD)
    data, scales = field.data, field.learned
    assert len(data) > 256

    def covariance(a, b):
        km = scales.length_km / np.array([1, 1, scales.aspect])
        r = 2.9 * np.linalg.norm((a[:, None] - b) / km, axis=2)
        return scales.variance * (1 + r + r**2 / 3) * np.exp(-r)

    shares, place = data.shares.toarray(), RADIUS_KM * unit_vectors(LON, LAT)
    noise = shares * (scales.group_variance + data.group_excess) @ shares.T
    noise += np.diag(scales.noise_factor * data.variance)
    towards = covariance(data.place, place)
    weights = np.linalg.solve(covariance(data.place, data.place) + noise, towards)
    value, variance = field.solve(LON, LAT)
    np.testing.assert_allclose(value, data.value @ weights, atol=0.01)
    exact = np.diag(covariance(place, place)) - (weights * towards).sum(axis=0)
    np.testing.assert_allclose(variance, exact, rtol=0.1)


def test_the_likelihoods_gradient_is_that_of_finite_differences():
    windows = CompositeLikelihood(super_observations(floats(30), (10, 20)))
    logs = np.log([0.01, 500, 1.3, 40, 1.2, 0.001])
    up, down = (
        np.array(
            [windows.misfit(Hyperparameters(*np.exp(logs + step)))[0] for step in sign * 1e-5 * np.eye(6)]
        )
        for sign in (1, -1)
    )
    np.testing.assert_allclose(
        windows.misfit(Hyperparameters(*np.exp(logs)))[1], (up - down) / 2e-5, atol=1e-4
    )


@pytest.mark.parametrize("prior", [0.01, 1.0])
def test_far_away_the_field_fades_and_the_variance_is_the_larger_of_prior_and_learned(prior):
    field = fit_field(floats(100), PERIOD, prior_std=prior)
    value, variance = field.solve(np.array([0.0, 180]), np.zeros(2))
    learned = field.learned.variance
    assert abs(value[0]) < 0.002 and 0.1**2 < learned < 0.3**2
    assert variance[0] == pytest.approx(max(prior**2, learned), rel=0.01)
    far, near = field.unexplained(np.array([0.0, 180]), np.zeros(2))
    assert far > 0.99 and near < 0.25


def test_noise_alone_gives_next_to_no_field():
    field = fit_field(floats(bias=lambda lon, lat: 0), PERIOD)
    assert miss(field, lambda lon, lat: 0) < 0.01 and field.evidence < 3


@pytest.mark.parametrize("offset", [0.3, 3.0])
def test_a_dense_ship_with_an_offset_does_not_dominate(offset):
    lon, ones = np.linspace(162, 198, 5000), np.ones(5000)
    ship = Differences(lon, 0 * lon, pattern(lon, 0) + offset, NOISE**2 * ones, -ones, ones)
    field = fit_field(joined(floats(), ship), PERIOD)
    pull = field.solve(lon[::50], 0 * lon[::50])[0] - pattern(lon[::50], 0)
    assert abs(pull.mean()) < 0.03


def test_a_bad_float_and_bad_values_change_little():
    good = floats()
    wrong = 1.0 * (good.group == 7) + 4 * (np.arange(600) % 100 == 0)
    clean, spoilt = (fit_field(replace(good, value=good.value + each), PERIOD) for each in (0, wrong))
    assert np.abs(clean.solve(LON, LAT)[0] - spoilt.solve(LON, LAT)[0]).max() < 0.04


def test_other_times_count_as_far_as_the_bias_lasts():
    now = floats(30)
    lasting = replace(floats(150, 1), days=np.full(450, -15.0), group=np.arange(450) // 3 + 100)
    other = replace(lasting, value=floats(150, 1, lambda lon, lat: 0.2 * np.sin(lat / 3)).value)
    alone, helped, changed = (
        fit_field(each, PERIOD) for each in (now, joined(now, lasting), joined(now, other))
    )
    assert miss(helped) < 0.75 * miss(alone)
    undated = replace(other, days=-other.days)
    assert miss(changed) < 0.6 * miss(fit_field(joined(now, undated), PERIOD))
    assert changed.learned.memory_days < 60 < helped.learned.memory_days


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_equal_differences_are_enough(count):
    ones = np.ones(count)
    field = fit_field(Differences(ones, 89 * ones, 0.5 * ones, 0.01 * ones, ones, ones), PERIOD)
    value, variance = field.solve(ones, 89 * ones)
    assert 0.3 < value[0] <= 0.5 and 0 < variance[0] < 0.02


def test_the_record_names_what_was_learned():
    record = fit_field(floats(), PERIOD).record("psu")
    assert record.pop("converged") is True and all(
        set(each) == {"value", "units"} for each in record.values()
    )
    assert record["amplitude"] == {"value": pytest.approx(0.15, rel=0.4), "units": "psu"}
    assert record["noise_factor"]["value"] == pytest.approx(1, rel=0.3)
