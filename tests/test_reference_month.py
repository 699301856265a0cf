"""The figures of docs/explanation/accuracy.md, at full size. Run with -s to see them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from flights import MAY, failed, product_of, shuffled, with_week_offset
from scipy.spatial import KDTree
from scipy.stats import spearmanr

import l3proc
from l3proc.analysis.score import score, true_cell_means
from l3proc.analysis.simulation import Simulation, simulate
from l3proc.analysis.simulation.instrument import Noise
from l3proc.analysis.simulation.truth import at_sea
from l3proc.cli import main
from l3proc.core.sphere import tangent_axes, unit_vectors
from l3proc.readers.collection import read_swath
from l3proc.readers.gridded import read_field
from l3proc.readers.screening import ScreeningSettings
from l3proc.readers.settings import InputSettings

pytestmark = pytest.mark.slow

ZONES = ("coastal", "open warm", "open cold")
GRID = l3proc.Grid.regular()


@pytest.fixture(scope="module")
def reference(tmp_path_factory, hycom):
    folder = tmp_path_factory.mktemp("reference")
    simulate(folder, Simulation(), hycom)
    return folder


@pytest.fixture
def fly(tmp_path, hycom):
    def flown(truth=hycom, seed=0, **noise):
        simulate(tmp_path, Simulation(noise=Noise(**noise), seed=seed), truth)
        return samples(tmp_path)

    return flown


@pytest.fixture(scope="module")
def truth(reference):
    return true_cell_means(read_field(reference / "truth" / "truth.nc"), GRID)


def samples(folder, **options):
    swath = l3proc.read(folder, **options)
    return swath.select(MAY.holds(swath.time))


def made(swath, *overrides):
    return product_of(swath, *overrides, bounds=None)


def scored(product, truth, name="", less=0):
    scores = score(GRID, product.fields[name] - less, product.fields[f"{name}_error"], truth)
    print(
        name or product.method,
        *(f"{z}: {s.rms:.4f} {s.within_1:.1%} {s.within_95:.1%}" for z, s in scores.items()),
        sep=" | ",
    )
    return scores


def command(*words):
    return json.loads(CliRunner().invoke(main, [*map(str, words), "--json"]).stdout)


def assert_honest(scores):
    for zone in ZONES:
        assert 0.92 <= scores[zone].within_95 <= 0.985
        assert 0.60 <= scores[zone].within_1 <= 0.82


def test_accuracy(reference, truth):
    product = made(samples(reference))
    mapped, binned = scored(product, truth), scored(product, truth, "_bin")
    assert mapped["all"].rms < min(0.2, 0.75 * binned["all"].rms)
    assert mapped["all"].worst < 5
    assert np.isfinite(product.fields[""][np.isfinite(truth)]).mean() >= 0.995
    assert_honest(mapped)
    unbiased = scored(product, truth, less=product.fields["_bias"])
    assert all(unbiased[zone].rms <= mapped[zone].rms for zone in ZONES[1:])


def test_better_than_nasas_recipes(reference, truth):
    """As NASA describes them: flags alone, then a mean by orbit or a bilinear fit within 2 degrees."""
    swath = read_swath(reference, InputSettings(), ScreeningSettings(spikes=False))
    swath = swath.select(MAY.holds(swath.time))
    places, radius = unit_vectors(swath.lon.astype(float), swath.lat.astype(float)), np.radians(2)
    tree, (lon, lat) = KDTree(places), GRID.mesh()
    standard = made(swath, "binning.weighting=orbit").fields["_bin"]
    smoothed = np.full(GRID.shape, np.nan)
    for cell in zip(*np.nonzero(np.isfinite(standard + truth)), strict=True):
        node = unit_vectors(lon[cell], lat[cell])
        near = tree.query_ball_point(node, radius)
        if len(near) >= 4:
            x, y = np.array(tangent_axes(lon[cell], lat[cell])) @ places[near].T / radius
            root = np.sqrt(np.maximum(1 - (np.arccos(np.minimum(places[near] @ node, 1)) / radius) ** 2, 0))
            design = np.column_stack([root, root * x, root * y, root * x * y])
            smoothed[cell] = np.linalg.lstsq(design, root * swath.value[near])[0][0]
    ours = made(samples(reference)).fields[""]
    for name, theirs in (("standard", standard), ("smoothed", smoothed)):
        both = np.where(np.isfinite(ours + theirs), truth, np.nan)
        theirs, mine = (score(GRID, values, values, both) for values in (theirs, ours))
        print(
            name,
            *(f"{zone}: {theirs[zone].rms:.4f} against {mine[zone].rms:.4f}" for zone in mine),
            sep=" | ",
        )
        assert mine["all"].rms < theirs["all"].rms


@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_decorrelation_of_white_noise(reference, kernel):
    swath = samples(reference)
    noise = np.random.default_rng(0).standard_normal(len(swath))
    fine = l3proc.Grid.regular(0.1, (-170, -110, -30, 10))
    mapped = l3proc.local_fit(swath.lon, swath.lat, noise, fine, kernel=kernel).value.values
    assert np.isfinite(mapped).mean() > 0.99
    steps = np.arange(25)
    for values, km in ((mapped, 11.12), (mapped.T, 11.12 * np.cos(np.radians(fine.lat)).mean())):
        covariance = np.array([np.nanmean(values[step:] * values[: len(values) - step]) for step in steps])
        correlation = covariance / covariance[0]
        scale = np.interp(-1 / np.e, -correlation, steps * km)
        print(kernel, f"{scale:.0f} km")
        assert 125 < scale < 165


@pytest.mark.parametrize("factor", [0.6, 1.5])
def test_error_bars_follow_the_noise(fly, truth, factor):
    product = made(fly(white=0.25 * factor, along_track=0.15 * factor))
    assert not failed(product)
    assert_honest(scored(product, truth))


@pytest.mark.parametrize("scale_km", [150, 1500])
def test_error_bars_do_not_rest_on_the_priors_scale(fly, truth, scale_km):
    assert_honest(scored(made(fly(along_track_km=scale_km)), truth))


def test_oi_is_best_and_as_honest(reference, truth):
    product = made(samples(reference), "mapping.method=oi")
    mapped = scored(product, truth)
    assert_honest(mapped)
    assert mapped["all"].rms <= 0.6 * scored(product, truth, "_bin")["all"].rms


def test_stripes(fly, truth):
    plain, striped = fly(beam_offset=0, direction_offset=0), fly(beam_offset=0.3)
    untouched, corrected, destriped = (
        scored(each, truth) for each in (made(plain, "stripes.enabled=false"), made(plain), made(striped))
    )
    for zone in ZONES[1:]:
        assert destriped[zone].rms < 1.05 * corrected[zone].rms
        assert corrected[zone].rms < 1.01 * untouched[zone].rms


def test_robust_fit(reference, fly, truth, tmp_path):
    fly(spike_share=0.01)
    swath = read_swath(tmp_path, InputSettings(), ScreeningSettings(spikes=False))
    robust = scored(made(swath.select(MAY.holds(swath.time)), "mapping.robust_iterations=2"), truth)
    assert robust["all"].rms < 1.1 * scored(made(samples(reference)), truth)["all"].rms


def test_twenty_clean_seeds_are_published(fly):
    assert not any(failed(made(fly(seed=seed))) for seed in range(1, 21))


def test_faults_are_rejected(reference, fly, hycom):
    constant = replace(hycom, values=0 * hycom.values + 35)
    faults = {
        "residual_variance": lambda: fly(white=1.0, along_track=0.6),
        "along_track_covariance": lambda: fly(along_track=0.75),
        "signal_variance": lambda: fly(constant),
        "signal_variogram": lambda: shuffled(samples(reference)),
        "daily_offset": lambda: with_week_offset(samples(reference)),
    }
    for name, swath in faults.items():
        product = made(swath())
        print(name, {check.name: check.value for check in product.checks if check.status == "fail"})
        assert name in failed(product)


def test_priors(reference, tmp_path):
    fitted = command("priors", "-i", reference, "-o", tmp_path / "priors.yaml")
    print(fitted)
    found = fitted["white_noise"] ** 2, fitted["pass_noise"] ** 2, fitted["pass_scale_km"]
    assert found == pytest.approx((0.25**2, 0.15**2, 500), rel=0.2)


def test_cross_validation_ranks_as_the_truth_does(reference, tmp_path):
    results = command(
        "compare", "-i", reference, "--truth", reference / "truth" / "truth.nc", "-o", tmp_path / "c.png"
    )["results"]
    pairs = [
        (each["truth"]["all"]["rms"], each["withheld"]["all"]["rms"]) for each in results if each["withheld"]
    ]
    print(*results, f"rank correlation {spearmanr(pairs).statistic:.2f}", sep="\n")
    assert spearmanr(pairs).statistic >= 0.8


def test_a_rough_sea_has_honest_errors(fly, real_data):
    rough = read_field(real_data / "fields" / "smap_rss_v4_8day_20150516_025deg.nc")
    scores = scored(made(fly(rough)), true_cell_means(at_sea(rough), GRID))
    assert 0.92 <= scores["all"].within_95 <= 0.98


def test_cells_that_are_mapped_from_outside_have_error_bars_to_match(reference):
    fields = made(samples(reference)).fields
    size = (
        np.abs(fields[""] - read_field(reference / "truth" / "truth.nc").cell_means(GRID)) / fields["_error"]
    )
    size = size[(fields["_bin_count"] == 0) & np.isfinite(size)]
    print(f"{size.size} cells, {np.mean(size < 1.96):.1%} inside; the worst, in errors: {np.sort(size)[-4:]}")
    assert 0.92 <= np.mean(size < 1.96) <= 0.985
