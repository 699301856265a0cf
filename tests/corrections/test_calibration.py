from dataclasses import replace

import numpy as np
import pytest
from flights import MAY, noise_free, noisy, ocean

from l3proc.checks import TooLittleData
from l3proc.checks.reference import reference, reference_check
from l3proc.checks.settings import QcSettings
from l3proc.core.grid import Field, Grid
from l3proc.core.period import days_of
from l3proc.corrections.adjustment import Corrections
from l3proc.corrections.calibration import fit_calibration, misfits_of, unresolved_variance
from l3proc.corrections.matchups import InSitu, Matchups, match
from l3proc.corrections.settings import CalibrationSettings
from l3proc.corrections.super_observations import Differences
from l3proc.pipeline.ancillary import Ancillary
from l3proc.pipeline.config import load_config
from l3proc.pipeline.stages import make_product
from l3proc.product import Provenance
from l3proc.samples.segments import Observations
from l3proc.samples.swath import Swath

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
    return fit_calibration(match(observed, in_situ, SETTINGS), PERIOD, 0.01)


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
    assert np.abs(fit_calibration(matchups, PERIOD, 0.01).of(observed)).max() < 0.02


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


def misfits(std, seed=0, count=1500):
    """Across the date line. They are expected to have a standard deviation of 0.1."""
    random = np.random.default_rng(seed)
    lon, lat = random.uniform([150, 20], [210, 60], (count, 2)).T
    value, ones = random.normal(0, 1, count) * std(lon), np.ones(count)
    return Differences((lon + 180) % 360 - 180, lat, value, 0.1**2 * ones, np.arange(count), ones)


@pytest.mark.parametrize("seed", range(3))
def test_the_unresolved_variance_is_found_where_it_is(seed):
    unresolved = unresolved_variance(misfits(lambda lon: np.where(lon > 175, 0.8, 0.1), seed))
    calm, rough, far = unresolved.at(np.array([155.0, -170, 0]), np.full(3, 40.0))
    assert calm < 0.1 * rough and rough == pytest.approx(0.8**2 - 0.1**2, rel=0.35)
    assert far == pytest.approx((0.8**2 - 0.1**2) * 35 / 60, rel=0.2)


def test_misfits_as_expected_add_nothing_even_with_bad_values():
    good = misfits(lambda lon: 0.1)
    spoilt = replace(good, value=good.value + 5 * (good.group % 300 == 0))
    assert unresolved_variance(spoilt).values.max() < 0.6 * 0.1**2
    assert not unresolved_variance(good.select(slice(0))).values.any()
    assert not unresolved_variance(misfits(lambda lon: 0.05)).values.any()
    assert unresolved_variance(spoilt.select(slice(30))).values.max() < 0.5**2


def test_misfits_are_taken_in_mapped_cells_only():
    grid, in_situ = Grid.regular(1, (0, 20, -20, 20)), floats(lambda lon, lat, days: 35 + 0 * lon)
    value = Field(grid, np.where(grid.mesh()[1] > 0, 35.25, np.nan))
    found = misfits_of(in_situ, value, Field(grid, np.full(grid.shape, 0.01)))
    assert len(found) == np.sum((in_situ.lon > 0) & (in_situ.lat > 0)) and (found.value == 0.25).all()
    assert not misfits_of(in_situ.select(slice(0)), value, value)


def test_the_check_warns_when_other_platforms_do_not_foretell_the_point_error():
    calibration = calibrated(seen(bias=wave), floats())
    matched = calibration.differences
    noise, stated = np.random.default_rng(3).normal(0, 0.3, 240), np.full(240, 0.1**2)

    def checked(misfits):
        return reference_check([calibration], misfits, PERIOD, QcSettings().reference)

    given = replace(matched, value=noise, variance=stated)
    rough = checked(given)  # three times what was stated, which the other platforms show
    assert rough.status == "pass" and 0.9 < rough.curves[-1].measured[-1] < 0.99
    # One ship, with most of the values, sees a calm sea.
    rows = np.arange(10_000)
    both, of_ship = given.select(rows % 240), rows >= 240
    astray = checked(replace(both, value=both.value * ~of_ship, group=np.where(of_ship, "ship", both.group)))
    assert astray.status == "warn" and "point error" in astray.reason
    assert astray.value == rough.value == reference(calibration, PERIOD).value


def test_a_products_point_error_holds_other_floats_in_a_calm_sea_and_a_rough_one():
    bounds = (-150, -120, -30, -10)

    def drawn(seed, count):
        """East of 135 W they see detail that the satellite does not."""
        random = np.random.default_rng(seed)
        lon, lat, days = random.uniform([-150, -30, 0], [-120, -10, 31], (count, 3)).T
        value = ocean().at(lon, lat) + random.normal(0, np.where(lon > -135, 0.4, 0.03))
        return InSitu(lon, lat, later(days), np.arange(count).astype(str), value)

    def inside(product, suffix):
        value, error = (
            Field(product.grid, product.fields[each]).nearest(others.lon, others.lat) for each in ("", suffix)
        )
        held, rough = np.abs(value - others.value) < 1.96 * error, others.lon > -135
        return held[~rough].mean(), held[rough].mean(), error[others.lon < -145].mean() / error[rough].mean()

    swath, others, grid = noisy(noise_free(bounds)), drawn(1, 4000), f"grid.bounds={list(bounds)}"
    plain = make_product(swath, MAY, load_config(None, [grid]), Provenance())
    assert (plain.fields["_point_error"] > plain.fields["_error"]).all()
    assert inside(plain, "_point_error")[0] > 0.9 > inside(plain, "_point_error")[1]

    config = load_config(None, [grid, "calibration.reference=floats.csv"])
    product = make_product(swath, MAY, config, Provenance(), ancillary=Ancillary(drawn(0, 400)))
    calm, rough, ratio = inside(product, "_point_error")
    assert calm > 0.92 and 0.88 < rough < 0.98 and ratio < 0.6 and inside(product, "_error")[1] < 0.6
    assert product.checks[-1].name == "reference" and product.checks[-1].curves[-1].measured[-1] > 0.9
