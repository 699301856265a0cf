from dataclasses import replace

import numpy as np
import pytest

from l3proc.checks.reference import reference
from l3proc.checks.verdict import TooLittleData
from l3proc.core.swath import Swath
from l3proc.corrections.calibration.bias import calibrate
from l3proc.corrections.calibration.matchups import InSitu, Matchups, match
from l3proc.corrections.calibration.settings import CalibrationSettings
from l3proc.corrections.stripes import Corrections
from l3proc.mapping.segments import Observations, days_of

START = np.datetime64("2015-05-01", "ms")
PERIOD = days_of(START), days_of(START) + 30
SETTINGS = CalibrationSettings()


def later(days):
    return START + (np.asarray(days) * 86_400_000).astype("m8[ms]")


def sloping(lon, lat, days):
    return 35 + 0.05 * lon + 0.1 * lat + 0.01 * days


def wave(lon, lat, direction=0):
    return 0.2 * np.sin(lon / 4)


def seen(sea=sloping, bias=lambda lon, lat, direction: 0, noise=0.1):
    """Thirty passes that scatter samples over a box of 20 degrees."""
    random, orbit = np.random.default_rng(0), np.repeat(np.arange(30), 700)
    (lon, lat), direction = random.uniform(-10, 10, (2, orbit.size)), orbit % 2 * 2 - 1
    value = sea(lon, lat, orbit + 0.5) + bias(lon, lat, direction) + random.normal(0, noise, orbit.size)
    return Observations.of(Swath(lon, lat, later(orbit + 0.5), value, orbit, 0 * orbit + 1, direction), 150)


def floats(sea=sloping, count=80):
    lon, lat = np.repeat(np.random.default_rng(1).uniform(-10, 10, (2, count)), 3, axis=1)
    days = np.tile([5, 15, 25], count)
    return InSitu(lon, lat, later(days), (np.arange(lon.size) // 3).astype(str), sea(lon, lat, days))


def calibrated(observed, in_situ):
    return calibrate(match(observed, in_situ, SETTINGS), PERIOD, 0.01)


def test_gradients_cancel_and_directions_are_told_apart():
    matchups = match(
        seen(bias=lambda lon, lat, direction: 0.3 + 0.1 * direction, noise=0), floats(), SETTINGS
    )
    assert len(matchups) == 240
    np.testing.assert_allclose(matchups.difference - 0.1 * matchups.direction, 0.3, atol=0.03)
    np.testing.assert_allclose(matchups.contrast, 0.1, atol=0.01)


def test_rain_is_not_taken_for_a_bias():
    swath = seen(noise=0).swath
    rain = np.random.default_rng(2).random(len(swath)) < 0.3

    def differences(flagged):
        wet = replace(swath, value=swath.value - rain, rain=flagged)
        return match(Observations.of(wet, 150), floats(), SETTINGS).difference

    assert differences(None).mean() == pytest.approx(-0.3, abs=0.03)
    assert differences(rain).size == 240
    np.testing.assert_allclose(differences(rain), 0, atol=0.03)
    assert differences(np.ones_like(rain)).size == 0


def test_only_near_values_are_matched_and_a_ship_is_thinned():
    days = np.r_[np.full(500, 3.2), 3, 40]
    lon = np.r_[np.linspace(0.05, 0.06, 500), 13, 0]
    in_situ = InSitu(lon, 0 * lon + 0.1, later(days), np.full(502, "ship"), np.r_[0, np.full(501, 35.0)])
    observed = seen(lambda lon, lat, days: 35.5, noise=0)
    assert list(match(observed, in_situ, SETTINGS).difference) == pytest.approx([0.5])
    for unmatched in ([500], [501], []):
        assert calibrated(observed, in_situ.select(np.array(unmatched, int))) is None


def test_matchups_are_stored_and_joined(tmp_path):
    matchups = match(seen(), floats(count=3), SETTINGS)
    np.savez(tmp_path / "may.npz", **vars(matchups))
    with np.load(tmp_path / "may.npz") as stored:
        both = Matchups.joined([matchups, Matchups(**stored)])
    np.testing.assert_equal(vars(both.select(np.arange(9, 18))), vars(matchups))


@pytest.mark.parametrize("contrast", [0, 0.2])
def test_each_directions_bias_is_found(contrast):
    def bias(lon, lat, direction):
        return wave(lon, lat) + contrast * direction * np.cos(lat / 6)

    observed = seen(bias=bias)
    calibration, segments = calibrated(observed, floats()), observed.segments
    planted = bias(segments.lon, segments.lat, observed.swath.direction[segments.first])
    assert (calibration.contrast is not None) == bool(contrast)
    assert np.sqrt(np.mean((calibration.of(observed) - planted) ** 2)) < 0.02
    variance = np.ones(len(segments), np.float32)
    assert calibration.resolving(Corrections(None, variance, variance, {}), observed).variance.mean() < 0.1


def test_a_front_and_a_plume_are_not_taken_for_a_bias():
    def sea(lon, lat, days):
        return 35 + np.tanh(lat / 0.1) - 4 * np.exp(-((lon - 4) ** 2 + (lat - 4) ** 2) / 0.8**2)

    observed, in_situ = seen(sea), floats(sea, 200)
    matchups = match(observed, in_situ, SETTINGS)
    assert np.abs(matchups.difference).max() > 0.5
    assert np.abs(calibrate(matchups, PERIOD, 0.01).of(observed)).max() < 0.02


def test_the_check_shows_a_gain_only_where_other_platforms_bring_one():
    value, curves = reference(calibrated(seen(bias=wave), floats()), PERIOD)
    assert value < 0.3 and curves[0].measured[4] < 0.03 < 0.1 < curves[0].expected[4]

    # A field that is made to follow each float's own offset fits them all, and predicts none.
    astray = floats()
    astray = replace(astray, value=astray.value + np.repeat(np.random.default_rng(2).normal(0, 0.2, 80), 3))
    calibration = calibrated(seen(), astray)
    scales = calibration.common.learned._replace(variance=1, length_km=300, group_variance=0)
    overfitted = replace(calibration, common=replace(calibration.common, learned=scales))
    assert 0.95 < reference(calibration, PERIOD).value < reference(overfitted, PERIOD).value


def test_the_check_needs_platforms():
    with pytest.raises(TooLittleData, match=r"priors\.systematic"):
        reference(None, PERIOD)
    with pytest.raises(TooLittleData, match="fewer than 10 platforms"):
        reference(calibrated(seen(), floats(count=4)), PERIOD)
