"""Bounds on the moving month of `make score`. Run with -s to see its rows."""

from dataclasses import replace

import pytest
from flights import MAY, product_of

import l3proc
from benchmarks.score import simulated
from l3proc.analysis.score import score, true_cell_means
from l3proc.analysis.simulation import Simulation, simulate
from l3proc.readers.gridded import read_field

pytestmark = pytest.mark.slow
PACIFIC = "grid.bounds=[-172,-118,-42,12]"
ONLY_STRIPES = [f"stripes.{key}=false" for key in ("pass_errors", "beam_drift", "regional_directions")]


@pytest.fixture(scope="module")
def month(real_data):
    return simulated.month(moving=True, seed=0)


def shown(row):
    print(f"\n{row}", {zone: f"{share:.1%}" for zone, share in row.inside_by_zone.items()})
    return row


@pytest.mark.parametrize(("method", "most"), [("local", 0.66), ("oi", 0.60)])
def test_a_month(month, method, most):
    row = shown(month.scored(method))
    shares = dict(row.inside_by_zone)
    assert row.over_bins <= most
    assert shares.pop("interference") >= 0.9
    assert all(0.92 <= share <= 0.98 for share in shares.values())


def test_half_a_month_is_warned_of_and_has_honest_errors(month):
    half = simulated.half_month(month)
    product, seconds = half.made("local")
    shares = shown(half.judged(product, "local", seconds)).inside_by_zone
    assert min(share for zone, share in shares.items() if zone != "interference") >= 0.91
    assert next(check.status for check in product.checks if check.name == "time_coverage") == "warn"


def test_a_week_with_margins(month):
    """Against the week's own local fit with only its stripes removed, as release 1.0.0 made it."""

    def in_the_pacific(method, margin_days, *settings):
        week = simulated.week(month, margin_days)
        return shown(replace(week, settings=(*week.settings, PACIFIC, *settings)).scored(method))

    plain = in_the_pacific("local", 0, *ONLY_STRIPES)
    local, oi = in_the_pacific("local", 10), in_the_pacific("oi", 10)
    assert all(0.92 <= row.inside <= 0.98 for row in (plain, local, oi))
    assert oi.rms <= 0.75 * plain.rms


def test_noise_that_is_smoothed_3_by_3(tmp_path, hycom):
    """No bias is planted, so none is allowed for."""
    plan = Simulation(mission="smap_rss", bounds=(-170, -120, -55, -5))
    _, truth = simulate(tmp_path, replace(plan, noise=replace(plan.noise, direction_offset=0)), hycom)
    swath = l3proc.read(tmp_path)
    fields = product_of(swath.select(MAY.holds(swath.time)), "priors.systematic=0", bounds=None).fields
    grid = l3proc.Grid.regular()
    scores = score(grid, fields[""], fields["_error"], true_cell_means(read_field(truth), grid))
    print("\n", {zone: f"{each.within_95:.1%}" for zone, each in scores.items()})
    assert all(0.92 <= each.within_95 <= 0.98 for each in scores.values())
