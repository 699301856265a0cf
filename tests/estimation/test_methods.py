from dataclasses import replace

import numpy as np
import pytest
from flights import (
    MAY,
    known_model,
    noise_free,
    noisy,
    parameters_of,
    rms,
    scattered,
    signal_covariance,
    tracks,
    truth_on,
)
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from l3proc import Grid, Mapper, bin_average
from l3proc.analysis.simulation.truth import write_truth
from l3proc.core.grid import Field
from l3proc.core.period import days_of
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.estimation.methods import Problem, method_for, oi
from l3proc.estimation.methods.patches import trend
from l3proc.estimation.methods.radial import PENALTIES, log_gcv
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.points import Nodes, Points

SMALL = (-150, -130, -30, -10)


PARTS = (0.3, 400, 250, 0.3, 60, 0.2), (0.2, 60, 40, 0, 8, 0.9)


def small_case():
    """Thirty points near the equator, of three passes, which every patch sees whole."""
    random = np.random.default_rng(0)
    (lon, lat), orbit = random.uniform(-0.4, 0.4, (2, 30)) - [[140], [0]], np.arange(30) // 10
    swath = scattered(lon, lat, 35 + np.sin(6 * lon) + random.normal(0, 0.2, 30), 5 + 10 * orbit, orbit)
    model = known_model(swath, parameters_of(*PARTS, 0.04, (0.01, 100)))
    nodes = Nodes(*random.uniform(-0.35, 0.35, (2, 8)) - [[140], [0]])
    km = (
        np.column_stack([each.lon.astype(float) + 140, each.lat]) * KM_PER_DEGREE for each in (swath, nodes)
    )
    return Problem.of(model), nodes, *km


def everywhere(value):
    return Field(Grid.regular(10), np.full((18, 36), float(value)))


@pytest.mark.parametrize(
    ("first_guess", "day"), [("climatology", 12), ("mean", 12), ("mean", None), ("trend", 28)]
)
def test_oi_matches_a_dense_solve_at_an_instant_and_for_the_periods_mean(first_guess, day, monkeypatch):
    monkeypatch.setattr("l3proc.estimation.methods.patches._WINDOW", 5)
    monkeypatch.setattr(oi, "trend_terms", lambda *_: 3)  # though so few points are too close for one
    problem, nodes, points, targets = small_case()
    guess = everywhere(35) if first_guess == "climatology" else None
    nodes = nodes if day is None else replace(nodes, time=np.full(8, days_of(MAY.start) + day))
    fit = method_for(MappingSettings(method="oi", oi={"first_guess": first_guess}), guess).fit(problem, nodes)
    orbit, instants = np.arange(30) // 10, np.linspace(0.05, 30.95, 310) if day is None else np.array([day])
    days = 5.0 + 10 * orbit

    def covariance(a, b, lag):
        """An unknown mean or trend is the limit of one with a huge prior variance."""
        vague = 1e6 * {"climatology": 0, "mean": 1, "trend": 1 + a @ b.T / 1e4}[first_guess]
        return signal_covariance(PARTS, a[:, None, 0] - b[:, 0], a[:, None, 1] - b[:, 1], lag) + vague

    def towards(places):
        return covariance(points, places, days[:, None] - instants[:, None, None]).mean(axis=0)

    shared = 0.01 * np.exp(-cdist(points, points) / 100) * (orbit[:, None] == orbit)
    among = covariance(points, points, days[:, None] - days) + 0.04 * np.eye(30) + shared

    def estimate(places):
        return 35 + np.linalg.solve(among, problem.samples.value - 35.0) @ towards(places)

    prior = covariance(targets, targets, np.subtract.outer(instants, instants).reshape(-1, 1, 1)[::7]).mean(
        axis=0
    )
    variance = np.diag(prior - towards(targets).T @ np.linalg.solve(among, towards(targets)))
    step = np.array([0.1, 0])
    np.testing.assert_allclose(fit.value, estimate(targets), atol=3e-3)
    np.testing.assert_allclose(fit.formal_error**2, variance, rtol=0.01 if day else 0.03)
    np.testing.assert_allclose(fit.dx, (estimate(targets + step) - estimate(targets - step)) / 0.2, atol=5e-4)


def test_oi_returns_to_the_first_guess_and_the_prior_variance_as_far_as_its_reach():
    problem, *_ = small_case()
    nodes = Nodes(
        np.full(5, -140.0), np.array([0, 0.8, 1.8, 30, 40.0]), time=np.full(5, days_of(MAY.start) + 15)
    )
    fit = method_for(MappingSettings(method="oi", reach_km=4000), everywhere(30)).fit(problem, nodes)
    assert (np.diff(fit.formal_error[:4]) > 0).all()
    assert fit.formal_error[0] ** 2 < 0.05
    assert (fit.value[3], fit.formal_error[3] ** 2) == pytest.approx((30, 0.5), abs=1e-3)
    assert np.isnan(fit.value[4])
    near = method_for(MappingSettings(method="oi"), everywhere(30)).fit(problem, nodes)
    assert np.isnan(near.value).tolist() == [False] * 2 + [True] * 3


@pytest.mark.parametrize(
    ("method", "kernel", "epsilon", "scale"),
    [("spline", "thin_plate_spline", 1, 1), ("rbf", "multiquadric", 2, 2)],
)
def test_spline_and_rbf_match_scipy(method, kernel, epsilon, scale, monkeypatch):
    monkeypatch.setattr("l3proc.estimation.methods.patches._WINDOW", 5)
    problem, nodes, points, targets = small_case()
    problem = Problem.of(known_model(problem.model.observed.swath, parameters_of(*PARTS, 0.04)))
    settings = MappingSettings(
        method=method, spline={"smoothing": 0.05}, rbf={"smoothing": 0.05, "shape_km": 50}
    )
    peer = RBFInterpolator(
        points / 100, problem.samples.value, smoothing=0.05 * scale, kernel=kernel, epsilon=epsilon, degree=1
    )
    np.testing.assert_allclose(method_for(settings).fit(problem, nodes).value, peer(targets / 100), atol=1e-3)


def test_gcv_matches_its_definition():
    problem, _, points, _ = small_case()
    points, values = points / 100, problem.samples.value.astype(float)
    scores = log_gcv(-cdist(points, points), np.eye(30), trend(points.T), values)
    for k in (50, 70, 80):
        left = np.eye(30) - RBFInterpolator(
            points, np.eye(30), smoothing=PENALTIES[k], kernel="linear", degree=1
        )(points)
        assert scores[k] == pytest.approx(30 * np.log(np.sum((left @ values) ** 2) / np.trace(left) ** 2))


@pytest.mark.parametrize("method", ["oi", "spline", "rbf"])
def test_methods_beat_the_bin_average_with_honest_errors_and_no_seams(method):
    swath, grid = noisy(noise_free(SMALL)), Grid.regular(1, SMALL)
    mapped, truth = Mapper(swath, grid, method=method).map(), truth_on(grid)
    assert rms(mapped.value - truth) < 0.75 * rms(
        bin_average(swath.lon, swath.lat, swath.value, grid)["mean"] - truth
    )
    assert 0.88 < (abs(mapped.value - truth) < 1.96 * mapped.error).sum() / np.isfinite(truth).sum() <= 0.995
    line = Mapper(swath, Grid(np.arange(-145, -135, 0.01), [-20.2]), method=method).map().value.values[0]
    assert np.abs(np.diff(line, 2)).max() < 5e-4


@pytest.mark.parametrize("method", ["oi", "spline", "rbf"])
@pytest.mark.parametrize("samples", [1, 100])
def test_methods_cope_with_one_sample_or_one_track(method, samples):
    swath = noisy(tracks(SMALL)).select(slice(200, 200 + samples))
    value = Mapper(swath, Grid.regular(1, (-160, -120, -40, 0)), method=method).map().value
    assert value.notnull().any()
    assert abs(value - 35).max() < 1


def test_robust_fit_shrugs_off_outliers():
    swath, grid = noisy(noise_free(SMALL)), Grid.regular(1, SMALL)
    random = np.random.default_rng(0)
    wild = (
        (random.random(len(swath)) < 0.01)
        * random.choice([-1, 1], len(swath))
        * random.uniform(3, 18, len(swath))
    )
    dirty = replace(swath, value=swath.value + wild)
    clean, plain, robust = (
        rms(Mapper(each, grid, robust_iterations=iterations).map().value - truth_on(grid))
        for each, iterations in ((swath, 0), (dirty, 0), (dirty, 2))
    )
    assert plain > 1.3 * clean
    assert robust < 1.1 * clean


def panama():
    """Two seas of even salinity, on either side of the isthmus."""

    def salinity(lon, lat):
        spine = np.interp(
            lon,
            [-85, -83.5, -82.3, -81, -80.2, -79.6, -79, -78, -77.3, -76],
            [10.5, 9.5, 8.7, 8.5, 8.7, 9.15, 9.3, 8.7, 7.8, 7],
        )
        return np.where(lat > spine, 36.0, 31.0)

    swath, grid = tracks((-84, -77, 6, 12)), Grid.regular(0.25, (-84, -77, 6, 12))
    swath = replace(swath, value=salinity(swath.lon, swath.lat))
    sea = np.isfinite(truth_on(grid))

    def miss(**settings):
        mapped = Mapper(swath, grid, stripes={"enabled": False}, **settings).map().value
        return abs(mapped - salinity(*grid.mesh())).values[sea]

    return miss


def test_samples_do_not_reach_across_panama():
    miss = panama()
    assert np.nanpercentile(miss(method="oi"), 98) < 0.1
    open_, barred = miss(), miss(land_barrier=True)
    assert np.nanmax(open_) > 0.5
    assert np.nanmax(barred) < 0.1
    assert np.isfinite(barred).mean() > 0.98


def test_bandwidth_follows_the_nearest_samples_within_its_limits():
    lat = np.linspace(0, 9, 1001)  # a kilometre apart
    points = Points(0 * lat, lat, lat)
    nodes = Nodes(np.array([0, 0, 2, 5.0]), np.array([4.5, 0, 4.5, 4.5]))
    settings = MappingSettings(neighbours=150, min_bandwidth_km=100, max_bandwidth_km=400)
    assert method_for(settings).fit(Problem(points, points, lat), nodes).count == pytest.approx(
        [200, 150, 150, 0], abs=3
    )


def test_bandwidth_from_a_map(tmp_path):
    swath, grid = noisy(noise_free(SMALL)), Grid.regular(2, SMALL)
    write_truth(Field(grid, np.where(grid.mesh()[0] < -140, 900, np.nan)), tmp_path / "km.nc")
    varying = Mapper(swath, grid, bandwidth_map=tmp_path / "km.nc", max_bandwidth_km=250).map()["count"]
    for km, side in ((250, grid.lon < -140), (150, grid.lon > -140)):
        np.testing.assert_array_equal(
            varying[:, side], Mapper(swath, grid, bandwidth_km=km).map()["count"][:, side]
        )


def test_one_wild_value_hardly_moves_ois_prediction_beside_it():
    random = np.random.default_rng(0)
    lon, lat = random.uniform(0, 4, (2, 600))
    value = np.sin(lon) + np.cos(lat) + random.normal(0, 0.05, 600)
    clean, dirty = (
        Mapper(scattered(lon, lat, each, wide=True), Grid.regular(), method="oi").predict(
            lon[0] + 0.02, lat[0]
        )
        for each in (value, value + 3 * (np.arange(600) == 0))
    )
    assert abs(dirty.value - clean.value) < 0.05
