from dataclasses import replace
from functools import cache

import numpy as np
import pandas
import pytest
from flights import MAY, noise_free, noisy, product_of, rms, tracks, truth_on

import l3proc
from l3proc.corrections.adjustment import adjust, adjust_crossovers
from l3proc.corrections.crossovers import find_crossovers
from l3proc.corrections.settings import StripeSettings
from l3proc.corrections.terms import Term
from l3proc.samples.segments import Observations

BEAMS = np.array([0.3, -0.3, 0.0])


def miss(swath, *overrides):
    product = product_of(swath, *overrides)
    return rms(product.fields[""] - truth_on(product.grid))


@cache
def clean():
    return noisy(noise_free())


def days():
    return (clean().time - MAY.start) / np.timedelta64(1, "D")


def pass_errors(size=0.2):
    """A level, a tilt and a bend for each orbit: not the form that the adjustment assumes."""
    level, tilt, bend = np.random.default_rng(1).normal(0, size / np.sqrt(2), (3, 500))[:, clean().orbit]
    return level + tilt * np.sin(clean().lat / 8) + bend * np.cos(clean().lat / 8)


def corrected(added, swath=None, **settings):
    """The corrections, what they took from each sample, and each sample's variance."""
    swath = swath or clean()
    observed = Observations.of(replace(swath, value=swath.value + added), 150)
    after, found = adjust_crossovers(observed, StripeSettings(**settings))
    taken = found.subtracted[observed.segments.of_sample]
    np.testing.assert_allclose(observed.swath.value - after.swath.value, taken, atol=1e-5 * swath.value.max())
    return found, taken, found.variance[observed.segments.of_sample]


def test_crossovers_hold_no_signal():
    found = find_crossovers(
        Observations.of(replace(tracks(), value=0.5 * tracks().lon + 0.3 * tracks().lat), 150)
    )
    differences = found.spread * np.diff(found.value)[found.pairs]
    assert differences.size > 5000
    assert rms(differences) < 0.0005


def test_the_adjustment_is_the_penalised_least_squares_solution(monkeypatch):
    monkeypatch.setattr("l3proc.corrections.adjustment._TOLERANCE", 1e-20)
    swath = clean().select((clean().lon < -165) & (clean().lat < -41))
    found, random = find_crossovers(Observations.of(swath, 150)), np.random.default_rng(0)
    bases, std = [random.normal(size=(6, 3)), random.normal(size=(4, 2))], random.uniform(0.1, 1, (3, 2))
    term = Term("any", lambda places: 4 * places.group + places.passes % 4, bases, std)
    design = (np.kron(*bases) * std.ravel())[term.slot(found.places)]
    with_means = np.hstack([design, np.eye(found.cell.max() + 1)[found.cell]])
    weighted = with_means.T * found.weight / 2
    penalty = np.diag(np.arange(with_means.shape[1]) < std.size)
    exact = np.linalg.solve(weighted @ with_means + penalty, weighted @ found.value)
    fit = adjust(found, [term], 2, found.value)
    assert fit.converged
    np.testing.assert_allclose(
        fit.tables["any"].take(term.slot(found.places)), design @ exact[: std.size], atol=1e-7
    )


@pytest.mark.parametrize(("wide", "huge"), [(False, False), (True, False), (True, True)])
def test_offsets_are_recovered_and_the_mean_is_kept(wide, huge, monkeypatch):
    if huge:  # so that only some cells are used
        monkeypatch.setattr("l3proc.corrections.crossovers._MOST_SEGMENTS", 10_000)

    def planted(beam, direction, lat):
        return (not wide) * BEAMS[beam - 1] + 0.2 * direction * np.sin(np.radians(3 * lat))

    swath = replace(
        clean(), value=clean().value + planted(clean().beam, clean().direction, clean().lat), wide=wide
    )
    before = swath.value.copy()
    after, found = adjust_crossovers(Observations.of(swath, 150), StripeSettings())
    offsets = found.offsets
    inside = (offsets.lat >= -40) & (offsets.lat <= 0)
    expected = planted(offsets.beam[:, None], offsets.direction[:, None], offsets.lat[inside])
    assert rms(offsets.value[:, inside] - expected) < 0.025
    regional = found.sizes.get("one_direction", 0)  # the only part that may move the mean
    assert regional < 0.001
    assert after.swath.value.mean(dtype=float) == pytest.approx(before.mean(dtype=float), abs=1e-5 + regional)
    np.testing.assert_array_equal(swath.value, before)


def test_removal_undoes_planted_stripes_and_costs_nothing_without_them():
    striped, plain = replace(clean(), value=clean().value + BEAMS[clean().beam - 1]), miss(clean())
    assert miss(striped, "stripes.enabled=false") > 1.3 * plain
    assert miss(striped) < 1.05 * plain
    assert plain < 1.01 * miss(clean(), "stripes.enabled=false")


def test_pass_errors_go_and_the_variance_is_what_neighbours_still_share():
    planted = pass_errors()
    found, taken, variance = corrected(planted)
    assert np.std(planted - taken) < 0.5 * np.std(planted)
    assert found.sizes["pass_errors"] == pytest.approx(0.2, rel=0.2)
    left = clean().value - noise_free().value + planted - taken
    box = np.unique(1000 * (clean().lat // 3) + clean().lon // 3, return_inverse=True)[1]
    odd, even = (
        np.bincount(box, left * half) / np.maximum(np.bincount(box, half), 1)
        for half in (clean().orbit % 2, 1 - clean().orbit % 2)
    )
    assert np.sqrt(variance.mean()) == pytest.approx(np.sqrt(np.mean(odd * even)), rel=0.35)


def test_the_seas_change_is_not_taken_for_pass_errors():
    lon, lat = clean().lon, clean().lat
    slow = 0.4 * (days() / 31 - 0.5) + 0.2 * np.sin(lon / 8 + lat / 12 + days() / 6)
    weather = 0.5 * np.sin(lon / 6 + 1.3 * days()) * np.cos(lat / 7 - 0.6 * days())
    for change in (slow, weather):
        found, taken, _ = corrected(change)
        assert "pass_errors" not in found.sizes
        assert rms(taken) < 0.15 * rms(change)  # the 7-day repeat aliases some weather into the directions
    eaten = corrected(slow + pass_errors())[1] - corrected(pass_errors())[1]
    assert abs(np.polyfit(slow, eaten, 1)[0]) < 0.1


def test_a_drifting_beam_is_brought_back():
    planted = (
        0.1
        * np.array([1, 0, -1])[clean().beam - 1]
        * np.sign(days() - 12)
        * np.minimum(abs(days() - 12) / 6, 1)
    )
    found, taken, _ = corrected(planted)
    assert np.std(planted - taken) < 0.35 * np.std(planted)
    assert set(found.sizes) >= {"beam_drift"} and "pass_errors" not in found.sizes


@pytest.mark.parametrize(("ascending", "descending"), [(-0.8, 0), (0, 0.8), (0.4, -0.4)])
def test_interference_is_evened_out_and_the_variance_reaches_either_direction(ascending, descending):
    inside = np.hypot(clean().lon + 135, clean().lat + 22) < 6
    core = np.hypot(clean().lon + 135, clean().lat + 22) < 4
    up = clean().direction == 1
    planted = inside * np.where(up, ascending, descending)
    _, taken, variance = corrected(planted)
    left = planted - taken
    assert np.mean(np.abs(left[core]) < 1.96 * np.sqrt(variance[core])) > 0.95
    assert abs(left[core & up].mean() - left[core & ~up].mean()) < 0.12
    assert 0.3 < np.sqrt(variance[core].mean()) < 0.5
    assert np.sqrt(np.median(variance[~inside])) < 0.03
    # On an even sea it is plain which direction is wrong, if only one is.
    assert abs(np.mean((planted - corrected(planted, noisy(tracks()))[1])[core])) < 0.15


def test_units_do_not_matter_and_each_part_has_its_switch():
    planted = (
        pass_errors()
        + 0.01 * (days() - 15) * (clean().beam - 2)
        + (clean().lon < -160) * clean().direction / 2
    )
    found, taken, variance = corrected(planted)
    assert set(found.sizes) == {"offsets", "beam_drift", "directions", "one_direction", "pass_errors"}
    _, scaled, scaled_variance = corrected(planted / 2**20, replace(clean(), value=clean().value / 2**20))
    np.testing.assert_allclose(2**20 * scaled, taken, atol=1e-3)
    np.testing.assert_allclose(2.0**40 * scaled_variance, variance, atol=1e-3)
    only = corrected(planted, pass_errors=False, beam_drift=False, regional_directions=False)[0]
    assert set(only.sizes) == {"offsets"}
    found, taken, variance = corrected(planted, enabled=False)
    assert (found.offsets, found.sizes, taken.any(), variance.any()) == (None, {}, False, False)


@pytest.mark.parametrize("orbits", [1, 12])
def test_nothing_is_removed_where_few_passes_cross(orbits):
    swath = clean().select(clean().orbit < clean().orbit.min() + orbits)
    found, taken, _ = corrected(0, swath)
    assert found.offsets is None
    assert not taken.any()


def test_degenerate_swaths_come_through():
    swath = clean().select(clean().lon < -155)
    for change in (
        {"value": 0 * swath.value + 35},
        {"time": np.full(len(swath), MAY.start)},
        {"direction": 0 * swath.direction, "beam": 0 * swath.beam + 1},
        {"orbit": np.arange(len(swath))},
        {"orbit": 0 * swath.orbit},
    ):
        assert rms(corrected(0, replace(swath, **change))[1]) < 0.05


def test_a_solve_that_is_cut_short_is_reported(monkeypatch):
    assert corrected(pass_errors())[0].converged
    monkeypatch.setattr("l3proc.corrections.adjustment._MOST_STEPS", 2)
    assert not corrected(pass_errors())[0].converged


def test_a_wide_swaths_strips_have_offsets_but_its_looks_do_not():
    strips = replace(clean(), wide=True)
    planted = BEAMS[strips.beam - 1]
    found, taken, _ = corrected(planted, strips)
    assert set(found.offsets.beam) == {1, 2, 3}
    assert np.std(planted - taken + corrected(0, strips)[1]) < 0.1 * np.std(planted)
    looks = replace(strips, beam=np.arange(len(strips)) % 2 + 1)
    assert set(corrected(0, looks)[0].offsets.beam) == {0}


def test_wild_stretches_do_not_pull_the_offsets():
    wild = 8.0 * (clean().beam == 1) * (np.arange(len(clean())) // 15 % 40 == 0)
    assert rms(corrected(wild)[1] - corrected(0)[1]) < 0.3 * wild[clean().beam == 1].mean()


@pytest.mark.parametrize(("days_to_change", "km"), [(0.7, 400), (1.5, 900), (4, 600)])
def test_fast_fields_of_any_size_are_not_taken_for_interference(days_to_change, km):
    random = np.random.default_rng(km)
    place = np.stack([111 * clean().lon / km, 111 * clean().lat / km, days() / days_to_change])
    weather = sum(np.cos(random.normal(size=3) @ place + random.uniform(0, 7)) for _ in range(30)) / 4
    found, taken, _ = corrected(weather)
    assert not {"directions", "pass_errors"} & set(found.sizes)
    assert rms(taken) < 0.1 * rms(weather)


def test_real_winds_have_no_interference(real_data):
    table = pandas.read_csv(real_data / "winds" / "jason3.csv.gz")
    swath = l3proc.Swath(table.lon, table.lat, table.time, table.wind_speed)
    found = adjust_crossovers(Observations.of(swath, 150), StripeSettings())[1]
    assert set(found.sizes) == {"offsets"}
    assert rms(found.subtracted) < 0.03 * swath.value.std()


def test_real_eddies_stay_in_real_altimetry(real_data):
    swath = l3proc.read(real_data / "altimetry", variable="ssh")
    found = adjust_crossovers(Observations.of(swath, 150), StripeSettings())[1]
    assert rms(found.subtracted) < 0.05 * swath.value.std()
