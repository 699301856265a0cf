"""The covariance model: its sums against dense algebra, and what the likelihood recovers."""

from dataclasses import replace

import numpy as np
import pytest
from flights import MAY, known_model, parameters_of, rms, scattered, signal_covariance
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from l3proc import Grid, Mapper, local_fit
from l3proc.core.period import days_of
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.estimation import covariance as cov
from l3proc.estimation.budget import predict
from l3proc.estimation.methods import method_for
from l3proc.estimation.prediction import sample_weights
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.points import Nodes
from l3proc.numerics.tree import Tree

PARTS = (0.5, 900, 500, 0.2, 90, 0.3), (0.2, 120, 90, 0, 9, 0.8)
PARAMETERS = parameters_of(*PARTS, 0.05, (0.02, 200))


def passes(count=8, length=50, seed=0):
    """Passes of two beams each through a box on the equator, on days all through the month."""
    random, along = np.random.default_rng(seed), np.linspace(-2, 2, length)
    orbit, beam, along = (axis.ravel() for axis in np.meshgrid(range(count), (1, 2), along, indexing="ij"))
    lon = random.uniform(-1.5, 1, count)[orbit] + 0.5 * beam + 0.3 * along * (-1) ** orbit
    swath = scattered(
        lon, along, random.normal(size=lon.size), np.sort(random.uniform(0, 31, count))[orbit], orbit
    )
    return replace(swath, beam=beam)


def dense(swath):
    """The samples' places in km and days, and their covariances of signal and noise."""
    x, y, t = swath.lon * KM_PER_DEGREE, swath.lat * KM_PER_DEGREE, days_of(swath.time) - days_of(MAY.start)
    apart, same = cdist(*[np.column_stack([x, y])] * 2), swath.orbit[:, None] == swath.orbit
    noise = same * (swath.beam[:, None] == swath.beam) * 0.02 * np.exp(-apart / 200)
    signal = signal_covariance(PARTS, *(np.subtract.outer(axis, axis) for axis in (x, y, t)))
    return (x, y, t), signal, noise + 0.05 * np.eye(x.size)


@given(size=st.integers(1, 300), seed=st.integers(0, 99), most=st.integers(2, 40))
def test_a_cut_holds_each_point_in_reach_once(size, seed, most):
    points = np.random.default_rng(seed).integers(0, 9, (size, 4)) * 10.0  # with many ties
    tree = Tree(points)
    first, last = tree.cut(np.zeros(4), 0.0, 5.0, 70.0, most)
    held = np.concatenate([tree.order[a:b] for a, b in zip(first, last, strict=True)] + [np.empty(0, int)])
    assert sorted(tree.order) == list(range(size))
    assert first.size <= most and np.unique(held).size == held.size
    assert set(np.flatnonzero(np.linalg.norm(points[:, :3], axis=1) < 69.9)) <= set(held)


def test_blocks_have_the_covariances_of_the_means_that_they_are():
    swath = passes()
    tree = known_model(swath, PARAMETERS).block_tree(20, instants=True)
    edges = tree.tree.edges(7)
    blocks = tree.blocks(np.stack([edges[:-1], edges[1:]])[None])
    means = np.zeros((128, len(swath)))
    means[np.repeat(np.arange(128), np.diff(edges)), tree.observed.segments.first[tree.tree.order]] = 1
    means /= means.sum(axis=1, keepdims=True)
    _, signal, noise = dense(swath)
    found = cov.signal_and_noise(blocks, PARAMETERS[None])
    np.testing.assert_allclose(blocks.value[0], means @ swath.value, atol=1e-6)
    assert rms(found[0][0] - means @ signal @ means.T) < 0.01 * signal.max()
    assert rms(found[1][0] - means @ noise @ means.T) < 0.0005


def test_derivatives_match_finite_differences():
    tree = known_model(passes(), PARAMETERS).block_tree(20, instants=True)
    edges, random = tree.tree.edges(5), np.random.default_rng(0)
    blocks = tree.blocks(np.stack([edges[:-1], edges[1:]])[None])
    matrix, vector = random.normal(size=(1, 32, 32)), random.normal(size=(1, 32))
    traces, products = cov.derivatives(blocks, PARAMETERS[None], matrix, vector)
    for k, step in enumerate(1e-5 * np.eye(cov.PARAMETERS)):
        up, down = (
            np.add(*cov.signal_and_noise(blocks, (PARAMETERS + way * step)[None]))[0] for way in (1, -1)
        )
        slope = (up - down) / 2e-5
        assert traces[0, k] == pytest.approx(np.sum(slope * matrix[0]), abs=1e-6)
        np.testing.assert_allclose(products[0, k], slope @ vector[0], atol=1e-6)


@pytest.mark.parametrize("method", ["local", "triangle", "spline", "oi"])
@pytest.mark.parametrize("day", [None, 10.0])
def test_every_methods_error_matches_the_dense_formula(method, day):
    swath = passes()
    model, chosen = (
        known_model(swath, PARAMETERS, bandwidth_km=75),
        method_for(MappingSettings(method=method)),
    )
    time = None if day is None else np.full(3, days_of(MAY.start) + day)
    nodes = Nodes(
        np.array([0.0, 0.4, 0.9]), np.array([0.0, -0.7, 0.5]), np.full((3, 2), 0.0 if day else 100.0), time
    )
    _, budget = predict(model, Grid.regular(), nodes, chosen)
    weights = sample_weights(model, Grid.regular(), nodes, chosen).toarray()
    (x, y, t), signal, noise = dense(swath)
    across = [0.0] if day else np.linspace(-40, 40, 5)
    target = [
        axis.ravel() for axis in np.meshgrid(across, across, [day] if day else np.arange(0.5, 12) * 31 / 12)
    ]
    itself = signal_covariance(PARTS, *(np.subtract.outer(axis, axis) for axis in target)).mean()
    for node, weight in enumerate(weights):
        lags = x - nodes.lon[node] * KM_PER_DEGREE, y - nodes.lat[node] * KM_PER_DEGREE, t
        towards = signal_covariance(PARTS, *map(np.subtract.outer, lags, target)).mean(axis=1)
        smoothing, variance = (
            weight @ signal @ weight - 2 * weight @ towards + itself,
            weight @ noise @ weight,
        )
        assert budget.noise[node] == pytest.approx(variance, rel=0.1)
        assert budget.error[node] == pytest.approx(np.sqrt(smoothing + variance), rel=0.1)


def waves(x, y, days, length, period_days=np.inf, seed=0):
    """A field of variance 1 with a Gaussian covariance, which is not the model's form."""
    random = np.random.default_rng(seed)
    k, m, w = random.normal(size=(3, 200, 1))
    return (
        np.cos((k * x / 2 + m * y) / length + w * days / period_days + random.uniform(0, 7, (200, 1))).sum(0)
        / 10
    )


@pytest.mark.parametrize(("length_km", "unit"), [(2, 1e-6), (30, 1), (400, 1e18)])
def test_one_scene_of_any_scale_and_size_is_mapped_across_a_gap_with_honest_errors(length_km, unit):
    random = np.random.default_rng(1)
    x, y = random.uniform(-12, 12, (2, 3000)) * length_km
    truth = unit * waves(x, y, 0, length_km)
    swath = scattered(
        x / KM_PER_DEGREE, y / KM_PER_DEGREE, truth + 0.1 * unit * random.normal(size=x.size), wide=True
    )
    gap = (np.abs(np.sin(x / length_km / 2)) < 0.3) | (random.random(x.size) < 0.1)
    mapper = Mapper(swath.select(~gap), Grid.regular(), method="oi", reach_km=3 * length_km)
    found = mapper.predict(swath.lon[gap], swath.lat[gap])
    assert rms((found.value - truth[gap]) / unit) < 0.15
    assert 0.91 < np.mean(abs(found.value - swath.value[gap]) < 1.96 * found.sample_error) < 0.99
    assert 0.90 < np.mean(abs(found.value - truth[gap]) < 1.96 * found.error) <= 0.998
    aspect = np.exp(mapper._model.covariance.typical[[cov.ASPECT, cov.EDDY + cov.ASPECT]])
    assert aspect.max() == pytest.approx(2, rel=0.3)


@pytest.fixture(scope="module")
def moving():
    random = np.random.default_rng(2)
    (x, y), days = random.uniform(-800, 800, (2, 6000)), np.repeat(np.arange(30) + 0.5, 200)
    value = waves(x, y, days, 100, 6) + 0.2 * random.normal(size=x.size)
    return scattered(x / KM_PER_DEGREE - 140, y / KM_PER_DEGREE, value, days, days.astype(int), wide=True)


def test_oi_follows_a_moving_field_where_the_local_fit_cannot_and_both_say_so(moving):
    x, y = np.random.default_rng(3).uniform(-750, 750, (2, 400))
    days = np.linspace(1, 29, 400)
    misses = {}
    for method in ("oi", "local"):
        time = MAY.start + (days * 86400).astype("timedelta64[s]")
        found = Mapper(moving, Grid.regular(), method=method).predict(
            x / KM_PER_DEGREE - 140, y / KM_PER_DEGREE, time
        )
        misses[method] = found.value.values - waves(x, y, days, 100, 6)
        assert 0.9 < np.mean(np.abs(misses[method]) < 1.96 * found.error.values) < 0.995
    assert rms(misses["oi"]) < 0.3 * rms(misses["local"])


def test_half_a_month_has_the_error_bars_of_half_a_month(moving):
    x, y = np.random.default_rng(3).uniform(-750, 750, (2, 300))
    mean = np.mean([waves(x, y, day, 100, 6) for day in np.arange(31) + 0.5], axis=0)
    errors = []
    for days in (14, 31):
        some = moving.select(moving.time < MAY.start + np.timedelta64(days, "D"))
        found = Mapper(some, Grid.regular(), period="2015-05").predict(
            x / KM_PER_DEGREE - 140, y / KM_PER_DEGREE
        )
        assert np.mean(abs(found.value - mean) < 1.96 * found.error) > 0.88
        errors.append(found.error.median())
    assert errors[0] > 2 * errors[1]


@pytest.mark.parametrize("noise", [0.05, 1.0])
def test_auto_finds_nearly_the_best_bandwidth(noise):
    random, grid = np.random.default_rng(4), Grid.regular(0.1, (-141.5, -138.5, -1.5, 1.5))
    x, y = random.uniform(-220, 220, (2, 5000))
    value = waves(x, y, 0, 30) + noise * random.normal(size=x.size)
    swath = scattered(x / KM_PER_DEGREE - 140, y / KM_PER_DEGREE, value, wide=True)
    lon, lat = grid.mesh()
    truth = waves((lon.ravel() + 140) * KM_PER_DEGREE, lat.ravel() * KM_PER_DEGREE, 0, 30)

    def miss(km):
        return rms(local_fit(swath.lon, swath.lat, value, grid, bandwidth_km=km).value.values.ravel() - truth)

    chosen = Mapper(swath, grid, bandwidth_km="auto").bandwidth_km
    assert miss(chosen) < 1.15 * min(map(miss, np.geomspace(10, 150, 12)))
