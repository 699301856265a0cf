import math

import numpy as np
import pytest
from scipy.interpolate import BarycentricInterpolator, LinearNDInterpolator

from l3proc.core.sphere import KM_PER_DEGREE, lon_lat, unit_vectors
from l3proc.estimation.methods import Problem
from l3proc.estimation.methods.triangle import Triangulation
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.delaunay import Mesh, Triangles
from l3proc.numerics.points import Nodes, Points

SETTINGS = MappingSettings(method="triangle")
PACIFIC = -130.0  # open sea along the equator


def interpolate(lon, lat, value, node_lon, node_lat, sink=None):
    cells = Points(*(np.asarray(array, float) for array in (lon, lat, value)))
    nodes = Nodes(np.asarray(node_lon, float), np.asarray(node_lat, float))
    return Triangulation(SETTINGS).fit(Problem(cells, cells, np.full(cells.lon.size, 7)), nodes, sink)


def test_triangles_tile_the_sphere_and_have_empty_circles():
    random = np.random.default_rng(0)
    lon, lat = lon_lat(random.normal(size=(300, 3)))
    mesh = Mesh(lon, lat)
    assert len(mesh.triangles) == 2 * 300 - 4  # Euler
    poles = np.linalg.solve(mesh.triangles.vectors, np.ones((len(mesh.triangles), 3, 1)))[..., 0]
    assert (poles @ unit_vectors(lon, lat).T).max() < 1 + 1e-9
    places = np.vstack([random.normal(size=(2000, 3)), [[0, 0, 1], [0, 0, -1], [-1, 0, 0]]])
    holder = mesh.holding(*lon_lat(places))
    shares = np.linalg.solve(mesh.triangles.vectors[holder].transpose(0, 2, 1), places[..., None])
    assert holder.min() >= 0 and shares.min() > -1e-9


def test_matches_scipy_on_a_small_patch_and_hands_over_its_weights():
    random = np.random.default_rng(1)
    (x, y, value), (node_x, node_y) = (
        random.uniform(-0.1, 0.1, (3, 200)),
        random.uniform(-0.12, 0.12, (2, 500)),
    )
    rows = []
    fit = interpolate(x + 180, y, value, node_x - 180, node_y, rows.append)
    expected = LinearNDInterpolator(np.column_stack([x, y]), value)(node_x, node_y)
    assert np.isnan(expected).any()
    np.testing.assert_allclose(fit.value, expected, atol=1e-4)
    assert set(zip(fit.count, fit.order, strict=True)) == {(21, 1), (0, -1)}
    (weights,) = rows
    summed = np.add.reduceat(weights.weight * value[weights.index], weights.start[:-1])
    np.testing.assert_allclose(summed, fit.value[weights.nodes])
    assert weights.on == "cells" and weights.nodes.size == np.isfinite(expected).sum()


def test_gradient_of_a_plane_on_a_lattice_up_to_the_pole():
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.arange(-180, 180, 30), [88.5, 89, 89.5]))
    fit = interpolate(lon, lat, 6371 * unit_vectors(lon, lat)[:, 1], [0, 90, 30], [89.2, 89.2, 89])
    np.testing.assert_allclose([fit.dx[:2], fit.dy[:2]], [[1, 0], [0, -1]], atol=1e-3)
    assert fit.value[2] == pytest.approx(6371 * unit_vectors(30, 89)[1])  # on a corner


def test_a_thin_triangle_gives_a_value_but_no_gradient():
    fit = interpolate(PACIFIC + np.array([0, 2, 1]), [0, 0, 0.05], [1, 1, 2], [PACIFIC + 1], [0.025])
    assert fit.value[0] == pytest.approx(1.5, abs=1e-3) and np.isnan(fit.dx[0])


def test_no_triangle_spans_a_void():
    x, y = np.random.default_rng(2).uniform(-5, 5, (2, 1500))
    kept = np.hypot(x, y) > 2
    fit = interpolate(PACIFIC + x[kept], y[kept], x[kept], PACIFIC + np.array([0, 3.5]), [0, 0])
    assert np.isfinite(fit.value).tolist() == [False, True]


def test_no_triangle_spans_panama():
    lon, lat = np.array([-80.9, -80.0, -80.5, -79.7, -79.0, -79.3]), np.array([9.3, 9.7, 10.2, 8.3, 7.6, 7.2])
    nodes = [lon[:3].mean(), lon[3:].mean(), -80.1], [lat[:3].mean(), lat[3:].mean(), 9.3]
    fit = interpolate(lon, lat, [36, 36, 36, 31, 31, 31], *nodes)
    np.testing.assert_allclose(fit.value, [36, 31, np.nan])
    assert Mesh(lon, lat).holding(*map(np.array, nodes)).min() >= 0


@pytest.mark.parametrize("lat", [[], [0], [0, 1], [0, 1, 2, 3], [1, 1, 1, 1]])
def test_too_few_points_or_one_track_map_nothing(lat):
    assert np.isnan(interpolate([PACIFIC] * len(lat), lat, lat, [PACIFIC], [0.5]).value).all()


def test_table_1_of_doswell_and_caracena():
    """The triangles around a point of a square lattice add up to the centred difference."""
    # The paper prints 0.796 for five spacings, but its own columns give 0.951 / 1.257.
    table = {2: 0, 3: 0.413, 4: 0.637, 5: 0.757, 6: 0.827, 8: 0.9, 10: 0.935, 12: 0.955, 15: 0.971, 20: 0.984}
    x, y = np.array([0, 1, 0, -1, 0]), np.array([0, 0, 1, 0, -1])
    stencil = Mesh(PACIFIC + 0.1 * x, 0.1 * y).triangles
    for spacings, response in table.items():
        wave = np.sin(2 * np.pi * x / spacings + 0.7)
        slope = (stencil.plane_weights(*stencil.centres())[1] * wave[stencil.corners]).sum(axis=1).mean()
        true_slope = 2 * np.pi / (spacings * 0.1 * KM_PER_DEGREE) * np.cos(0.7)
        assert slope / true_slope == pytest.approx(response, abs=1e-3)


def test_balanced_linear_bias_is_half_its_rms_error():
    """Jiménez and Agüí, Table A.2. On the side of a triangle, the method is their scheme exactly."""
    random = np.random.default_rng(3)
    errors = []
    for _ in range(100):
        # Samples along the equator, and one far to the north to close the triangles.
        x = np.cumsum(random.exponential(size=300))
        nodes = np.linspace(10, 240, 300)
        lon, lat = PACIFIC + 1e-3 * np.append(x, 150), np.append(0 * x, 0.1)
        fit = interpolate(lon, lat, np.append(x**2 / 2, 0), PACIFIC + 1e-3 * nodes, 0 * nodes)
        errors.append(fit.value - nodes**2 / 2)
    error = np.concatenate(errors)
    assert error.mean() == pytest.approx(0.5, rel=0.06)  # eq. A.11
    assert error.mean() / np.sqrt(np.mean(error**2)) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("order", [0, 1])
def test_error_of_unbalanced_interpolation(order):
    """Jiménez and Agüí, eq. A.6: through the nearest Poisson samples, whichever side they lie on."""
    random = np.random.default_rng(4)
    x = np.cumsum(random.exponential(size=(2, 100_000, 2)), axis=-1) * np.array([1, -1])[:, None, None]
    x = np.hstack(x)
    x = np.take_along_axis(x, np.abs(x).argsort(axis=1), axis=1)[:, :2]
    value = x ** (order + 1) / math.factorial(order + 1)  # the next derivative is 1, and the truth 0
    # Along the side between the two samples, a triangle's plane is the line through them.
    lon, lat = 1e-3 * np.column_stack([x, 0 * x[:, 0]]), np.array([0, 0, 1e-3])
    weights = Triangles(x, unit_vectors(lon, lat)).plane_weights(0 * x[:, 0], 0 * x[:, 0])[0, :, :2]
    assert weights[0] @ value[0] == pytest.approx(BarycentricInterpolator(x[0], value[0])(0), abs=1e-6)
    error = (weights * value).sum(axis=1) if order else value[:, 0]
    n, factorial = order, math.factorial
    variance = factorial(3 * n + 2) / (factorial(n) * factorial(n + 1) ** 2 * 3**n * 2 ** (2 * n + 2))
    assert np.mean(error**2) == pytest.approx(variance, rel=0.06)
