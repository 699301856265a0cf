"""The local fit in the 1-norm."""

from dataclasses import replace

import numpy as np
import pytest
from flights import rms
from scipy.optimize import linprog

from l3proc.core.sphere import RADIUS_KM, distance_km, tangent_axes, unit_vectors
from l3proc.estimation.methods import Problem, method_for
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.points import Nodes, Points


def fitted(points, nodes, loss="absolute", **settings):
    """The fit, and its (node, sample) weights."""
    weights = np.zeros((len(nodes), points.value.size))

    def sink(rows):
        weights[np.repeat(rows.nodes, np.diff(rows.start)), rows.index] = rows.weight

    problem = Problem(points, points, np.ones(points.value.size))
    return method_for(MappingSettings(loss=loss, **settings)).fit(problem, nodes, sink), weights


@pytest.mark.parametrize(("order", "terms"), [(0, 1), (1, 3), (2, 6)])
def test_it_matches_linear_programming(order, terms):
    random = np.random.default_rng(order)
    lon, lat = random.uniform(-3, 3, (2, 300)) + np.array([[180], [50]])
    points = Points(lon, lat, 35 + np.sin(lat) + 0.3 * random.standard_cauchy(300), random.uniform(1, 4, 300))
    nodes = Nodes(*random.uniform(-1, 1, (2, 6)) + np.array([[180], [50]]))
    (fit, weights), places = fitted(points, nodes, order=order), unit_vectors(lon, lat)
    for k, node in enumerate(zip(nodes.lon, nodes.lat, strict=True)):
        cost = np.sqrt(points.weight) * (1 - (distance_km(places, unit_vectors(*node)) / 150) ** 2)
        x, y = np.array(tangent_axes(*node)) @ places[cost > 0].T * RADIUS_KM
        design, slack = np.column_stack([x**0, x, y, x * x, x * y, y * y][:terms]), np.eye(x.size)
        best = linprog(
            np.concatenate([np.zeros(terms), cost[cost > 0], cost[cost > 0]]),
            A_eq=np.hstack([design, slack, -slack]),
            b_eq=points.value[cost > 0],
            bounds=[(None, None)] * terms + [(0, None)] * (2 * x.size),
        ).x
        assert fit.value[k] == pytest.approx(best[0], abs=1e-4)
        if order:
            assert (fit.dx[k], fit.dy[k]) == pytest.approx(best[1:3], abs=1e-5)
        np.testing.assert_allclose(weights[k, cost > 0] @ design, np.eye(terms)[0], atol=1e-6)
    np.testing.assert_allclose(weights @ points.value, fit.value, atol=1e-5)


def test_its_weights_carry_its_noise_and_outliers_hardly_move_it():
    random = np.random.default_rng(0)
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.arange(0, 60, 3.0), np.arange(-30, 30, 3.0)))
    nodes, around = Nodes(lon, lat), random.uniform(-0.9, 0.9, (2, 60, lon.size))
    points = Points((lon + around[0]).ravel(), (lat + around[1]).ravel(), random.normal(size=60 * lon.size))
    fit, weights = fitted(points, nodes)
    assert rms(np.linalg.norm(weights, axis=1)) == pytest.approx(rms(fit.value), rel=0.12)
    dirty = replace(points, value=points.value + 100 * (random.random(points.value.size) < 0.05))
    assert rms(fitted(dirty, nodes)[0].value) < 1.3 * rms(fit.value)
    assert rms(fitted(dirty, nodes, "squared")[0].value) > 10 * rms(fit.value)


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("samples", [1, 2, 3, 4, 50])
@pytest.mark.parametrize("width", [0, 1])
def test_few_samples_a_line_and_exact_fits(samples, width, slope):
    lon, lat = np.random.default_rng(samples).uniform(-0.5, 0.5, (2, samples)) * [[width], [1]]
    points, nodes = Points(lon, lat, 35 + slope * lat), Nodes(np.array([0, 1, 9.0]), np.zeros(3))
    fit, weights = fitted(points, nodes, order=2)
    assert np.abs(fit.value[:2] - 35).max() < 0.5 * slope + 1e-9
    np.testing.assert_allclose(weights[:2] @ points.value, fit.value[:2], atol=1e-4)
    assert (np.isnan(fit.value[2]), fit.count[2]) == (True, 0)
