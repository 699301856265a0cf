import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from flights import MAY, PACIFIC, failed, noise_free, noisy, product_of, shuffled, tracks, with_week_offset

from l3proc import L3procError
from l3proc.analysis.priors import fit_priors
from l3proc.checks.held_out import held_out
from l3proc.checks.signal import anomaly_of
from l3proc.cli import main
from l3proc.core.quantity import Quantity
from l3proc.estimation.budget import predict
from l3proc.pipeline.config import load_config
from l3proc.pipeline.stages import domain_of, method_of, model_of
from l3proc.product import Flag
from l3proc.samples.priors import PriorsSettings, priors_for

SMALL = (-150, -130, -30, -10)
FAULTS = {
    "four times the noise": (lambda: noisy(noise_free(), 0, 1.0, 0.15), "residual_variance"),
    "five times the shared error": (lambda: noisy(noise_free(), 0, 0.25, 0.75), "along_track_covariance"),
    "a constant field": (lambda: noisy(tracks()), "signal_variance"),
    "shuffled": (lambda: shuffled(noisy(noise_free())), "signal_variogram"),
    "a week offset": (lambda: with_week_offset(noisy(noise_free())), "daily_offset"),
}


def check(product, name):
    return next(each for each in product.checks if each.name == name)


@pytest.mark.parametrize(("seed", "factor"), [(1, 1 / 1.5), (2, 1), (3, 1.5)])
def test_clean_months_pass(seed, factor):
    product = product_of(noisy(noise_free(), seed, 0.25 * factor, 0.15 * factor))
    assert {each.status for each in product.checks} == {"pass"}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_fails_its_check(fault):
    make, name = FAULTS[fault]
    product = product_of(make())
    assert name in failed(product)
    assert "fail limit" in check(product, name).reason


@pytest.mark.parametrize("format", ["aquarius", "table"])
@pytest.mark.parametrize(("day", "jump"), [(3, 1.0), (17, -1.0), (17, 0.0)])
def test_a_jump_on_one_day_of_a_region_is_caught_and_charted(format, day, jump):
    swath = replace(noisy(noise_free(SMALL), day), format=format)
    on_the_day = swath.time.astype("M8[D]") == np.datetime64(f"2015-05-{day:02}")
    found = check(
        product_of(replace(swath, value=swath.value + jump * on_the_day), bounds=SMALL), "daily_offset"
    )
    chart = dict(zip(found.curves[0].x, found.curves[0].measured, strict=True))
    assert found.value == max(map(abs, chart.values()))
    if jump:
        assert found.status == "fail" and chart[day] == jump * found.value
    else:
        assert found.status == "pass"


def test_noise_as_the_prior_says_gives_ratios_of_one():
    product = product_of(noisy(noise_free()), "priors.white_noise=0.25", "priors.polar_factor=2.5")
    assert check(product, "residual_variance").value == pytest.approx(1, abs=0.05)
    assert check(product, "along_track_covariance").value == pytest.approx(1, abs=0.1)


def test_limits_come_from_the_config_one_at_a_time():
    found = check(product_of(noisy(noise_free()), "qc.residual_variance.fail_above=1.1"), "residual_variance")
    assert (found.status, found.limits["warn"]) == ("fail", (0.2, 4))


def test_stripes_left_in_show_as_an_imprint():
    swath = noisy(noise_free())
    swath = replace(swath, value=swath.value + 0.3 * swath.direction)
    assert check(product_of(swath, "stripes.enabled=false"), "track_imprint").status == "warn"
    assert check(product_of(swath), "track_imprint").status == "pass"


@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_mapped_white_noise_decorrelates_near_150_km(kernel):
    assert (
        125
        < 150
        * check(product_of(noisy(noise_free()), f"mapping.kernel={kernel}"), "noise_decorrelation").value
        < 165
    )


@pytest.mark.parametrize("samples", [1, 2, 40, 600])
def test_little_data_warns_and_skips_with_a_reason(samples):
    swath = noisy(noise_free())
    inside = np.flatnonzero((abs(swath.lon + 140) < 25) & (abs(swath.lat + 20) < 20))
    product = product_of(swath.select(inside[:samples]))
    assert not failed(product)
    assert check(product, "coverage").status == "warn"
    assert "too few passes" in check(product, "along_track_covariance").reason
    mapped = np.isfinite(product.fields[""])
    assert (product.fields["_error"][mapped] > 0).all()
    np.testing.assert_array_equal(product.fields["_flag"] & (Flag.NO_DATA | Flag.LAND) > 0, ~mapped)


def test_salinitys_priors_are_not_applied_to_other_variables():
    swath = noisy(noise_free())
    product = product_of(
        replace(swath, value=1000 * swath.value, quantity=Quantity("depth", "m", "depth"), format="cf")
    )
    assert {
        check(product, name).status for name in ("residual_variance", "signal_variance", "rms_error")
    } == {"skipped"}
    assert np.nanmedian(product.fields["_variance"]) == pytest.approx(
        1e6 * np.nanmedian(product_of(swath).fields["_variance"]), rel=0.1
    )


@pytest.mark.parametrize(
    ("white", "shared", "scale_km"), [(0.25, 0.15, 500), (0.5, 0.2, 200), (0.1, 0.3, 900)]
)
def test_priors_are_recovered(white, shared, scale_km):
    config = load_config({"grid": {"bounds": list(PACIFIC)}, "stripes": {"pass_errors": False}})
    domain, model = domain_of(config.grid), model_of(noisy(noise_free(), 4, white, shared, scale_km), config)
    fit, budget = predict(model, domain.grid, domain.nodes, method_of(config))
    anomaly = anomaly_of(fit.value, budget, domain, model, None)
    fitted, _ = fit_priors(model, anomaly)
    found = fitted.white_noise**2, fitted.pass_noise**2, fitted.pass_scale_km, fitted.polar_factor
    assert found == pytest.approx((white**2, shared**2, scale_km, 2.5), rel=0.2)


def test_a_fitted_file_lets_a_noisy_instrument_publish(tmp_path):
    def l3proc(*words):
        return CliRunner().invoke(main, [str(word) for word in words])

    l3proc("simulate", "-o", tmp_path / "l2", "--days", 8, "--bounds", -150, -130, -30, -10, "--noise", 4)
    common = ["-i", tmp_path / "l2", "--month", "2015-05", "--set", "grid.bounds=[-150,-130,-30,-10]"]
    run = ["run", *common, "-o", tmp_path / "out", "--set", "output.report=false"]
    rejected = l3proc(*run)
    assert rejected.exit_code == 3
    assert "residual_variance" in rejected.output
    fitted = l3proc("priors", *common, "-o", tmp_path / "priors.yaml", "--json")
    assert json.loads(fitted.stdout)["white_noise"] == pytest.approx(1.0, rel=0.1)
    assert yaml.safe_load((tmp_path / "priors.yaml").read_text())["format_version"] == 1
    assert l3proc(*run, "--set", f"priors.file={tmp_path / 'priors.yaml'}").exit_code == 0
    granule = next((tmp_path / "l2").glob("Q*"))
    assert "not a priors file" in l3proc("priors", *common, "-o", granule).output


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("format_version: 2", "format version is 2"),
        ("variable: sst", "for sst"),
        ("white_noise: -1", "white_noise"),
        ("- 1", "not a priors"),
    ],
)
def test_wrong_priors_files_are_refused_by_name(tmp_path, text, cause):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(L3procError, match=rf"mine\.yaml.*{cause}"):
        product_of(tracks(), f"priors.file={tmp_path / 'mine.yaml'}")


def test_a_priors_file_may_be_retyped(tmp_path):
    (tmp_path / "mine.yaml").write_text('format_version: "1"\nvariable: SSS\nwhite_noise: "0.5"')
    assert priors_for(tracks().quantity, {}, PriorsSettings(file=tmp_path / "mine.yaml")).white_noise == 0.5


@pytest.mark.parametrize(
    ("days", "share", "status"), [(7, 9 / 31, "warn"), (14, 16 / 31, "warn"), (31, 1, "pass")]
)
def test_part_of_a_month_is_no_month(days, share, status):
    swath = noisy(noise_free(SMALL))
    product = product_of(swath.select(swath.time < MAY.start + np.timedelta64(days, "D")), bounds=SMALL)
    found = check(product, "time_coverage")
    assert (found.status, found.value) == (status, pytest.approx(share, abs=0.03))
    assert np.mean(found.curves[0].measured) == pytest.approx(found.value)
    assert 0.2 * days < np.median(product.fields["_days"]) < 0.8 * days


def test_withheld_passes_show_error_bars_that_are_too_small():
    config = load_config({"grid": {"bounds": list(SMALL)}})
    model, domain = model_of(noisy(noise_free(SMALL)), config), domain_of(config.grid)
    honest = held_out(model, domain, method_of(config))
    assert 0.92 < honest.value < 0.98
    np.testing.assert_allclose(honest.curves[0].measured, honest.curves[0].expected, atol=0.06)
    low = model.covariance.white / 4
    missions = [replace(model.covariance.missions[0], shared=low)]
    boastful = replace(model, covariance=replace(model.covariance, white=low, missions=missions))
    assert held_out(boastful, domain, method_of(config)).value < 0.8


def test_each_chart_shows_its_checks_ratio_and_a_region_counts_its_own_samples():
    swath = noisy(noise_free())
    product = product_of(swath, "priors.signal=1", bounds=(-165, -125, -40, -5))
    for name in ("signal_variance", "signal_variogram", "residual_variance", "along_track_covariance"):
        found = check(product, name)
        ratios = np.concatenate([np.divide(curve.measured, curve.expected) for curve in found.curves])
        assert ratios.min() <= found.value <= ratios.max()
    inside = (swath.lon >= -165) & (swath.lon <= -125) & (swath.lat >= -40) & (swath.lat <= -5)
    assert product.samples == inside.sum()
