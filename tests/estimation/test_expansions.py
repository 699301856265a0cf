"""The `wavelet` and `slepian` methods."""

import re
from functools import cache

import numpy as np
import pytest
from click.testing import CliRunner
from flights import noise_free, noisy, rms, truth_on
from numpy.polynomial.legendre import leggauss
from scipy.special import factorial, lpmv

from l3proc import Grid, Mapper, bin_average
from l3proc.cli import main
from l3proc.core.errors import UsageError
from l3proc.core.grid import Field
from l3proc.core.sphere import unit_vectors
from l3proc.estimation.domain import Domain
from l3proc.estimation.methods import Problem, map_field, method_for, slepian, wavelet
from l3proc.estimation.methods.slepian import Slepians, shannon_number
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.points import Nodes, Points

SMALL = (-150, -130, -30, -10)
both = pytest.mark.parametrize("method", ["wavelet", "slepian"])


def whole(grid):
    return Domain(grid, np.ones(grid.shape, bool))


@cache
def lattice_centres():
    return Lattice(50).centres(np.arange(len(Lattice(50))))


def cells_in(grid, field, noise=0.1, where=lambda lon, lat: True):
    """Super-observations 50 km apart, which state this noise and have none."""
    centres = lattice_centres()
    inside = Field(grid, np.ones(grid.shape)).nearest(centres.lon, centres.lat) == 1
    centres = centres[inside & where(centres.lon, centres.lat)]
    cells = Points(centres.lon, centres.lat, field(centres.lon, centres.lat), 0 * centres.lon + noise**-2)
    return Problem(cells, cells, np.ones(len(centres), int))


def mapped(problem, grid, nodes, **settings):
    """The fit, and its (node, cell) weights."""
    weights = np.zeros((len(nodes), problem.cells.value.size))

    def sink(rows):
        weights[np.repeat(rows.nodes, np.diff(rows.start)), rows.index] = rows.weight

    return map_field(problem, grid, nodes, method_for(MappingSettings(**settings)), sink), weights


def waves(lon, lat):
    x, y, z = unit_vectors(lon, lat).T
    return 35 + np.sin(30 * y + 20 * z) * np.cos(10 * x)


def test_concentrations_of_a_polar_cap_match_gaussian_quadrature():
    degree, edge = 18, np.cos(np.radians(30))
    x, weight = leggauss(degree + 1)
    x, weight, expected = edge + (1 - edge) * (x + 1) / 2, weight * (1 - edge) / 2, []
    for m in range(degree + 1):  # a cap's problem separates by order
        n = np.arange(m, degree + 1)[:, None]
        legendre = lpmv(m, n, x) * np.sqrt((n + 0.5) * factorial(n - m) / factorial(n + m))
        expected += [*np.linalg.eigvalsh(legendre * weight @ legendre.T)] * (2 if m else 1)
    grid = Grid.regular(1)
    cap = Field(grid, grid.mesh()[1] > 60)
    found = Slepians.of(cap, degree, 1e-4).concentration
    np.testing.assert_allclose(found[:50], sorted(expected, reverse=True)[:50], atol=0.01)
    assert shannon_number(cap, degree) == pytest.approx((degree + 1) ** 2 * (1 - edge) / 2)
    assert found.sum() == pytest.approx(shannon_number(cap, degree), rel=1e-3)


@pytest.mark.parametrize("bounds", [(170, -170, 10, 25), (-180, 180, 80, 90)])
def test_slepian_recovers_a_band_limited_field_and_its_slope(bounds):
    random, grid = np.random.default_rng(0), Grid.regular(1, bounds)
    poles, spectrum = unit_vectors(*random.uniform(-90, 90, (2, 30)) * [[2], [1]]), random.normal(size=91)

    def field(lon, lat):
        return np.polynomial.legendre.legval(unit_vectors(lon, lat) @ poles.T, spectrum).sum(axis=1)

    nodes = Nodes(whole(grid).nodes.lon[::7], whole(grid).nodes.lat[::7])
    fit, _ = mapped(cells_in(grid, field, noise=1e-3), grid, nodes, method="slepian")
    truth = field(nodes.lon, nodes.lat)
    slope = (field(nodes.lon, nodes.lat + 1e-4) - truth) / 0.011119
    assert rms(fit.value + fit.limiter - truth) < 0.01 * truth.std()
    assert rms(fit.dy - slope) < 0.03 * slope.std()


@both
def test_the_weights_give_the_values_whichever_nodes_are_asked_for(method):
    grid = Grid.regular(2, (170, -160, -10, 10))
    problem, nodes = cells_in(grid, waves), whole(grid).nodes
    fit, weights = mapped(problem, grid, nodes, method=method)
    np.testing.assert_allclose(weights @ problem.cells.value, fit.value, atol=0.01)
    np.testing.assert_allclose(fit.value, waves(nodes.lon, nodes.lat), atol=0.15)
    alone, kernel = mapped(problem, grid, nodes[70:71], method=method)
    assert alone.value[0] == pytest.approx(fit.value[70], abs=1e-3)
    assert np.linalg.norm(kernel[0] - weights[70]) < 0.02 * np.linalg.norm(kernel)


def test_slepian_pools_the_cells_of_a_large_region(monkeypatch):
    grid = Grid.regular(2, (0, 30, -10, 10))
    problem, nodes = cells_in(grid, waves), whole(grid).nodes
    exact, full = mapped(problem, grid, nodes, method="slepian")
    monkeypatch.setattr(slepian, "_MOST_CELLS", 100)
    pooled, trimmed = mapped(problem, grid, nodes, method="slepian")
    assert np.count_nonzero(trimmed) < 0.6 * np.count_nonzero(full)
    assert rms(pooled.value - exact.value) < 0.01
    assert np.linalg.norm(trimmed) == pytest.approx(np.linalg.norm(full), rel=0.1)


@both
def test_gaps_are_filled_as_far_as_the_reach(method):
    grid, nodes = Grid.regular(1, (0, 16, -8, 8)), Nodes(np.array([8.0, 10.5, 13]), np.zeros(3))
    problem = cells_in(grid, lambda lon, lat: lon / 10, 0.01, lambda lon, lat: np.hypot(lon - 8, lat) > 3)
    assert np.isnan(mapped(problem, grid, nodes, method=method)[0].value).tolist() == [True, False, False]
    filled, _ = mapped(problem, grid, nodes, method=method, reach_km=400)
    np.testing.assert_allclose(filled.value, nodes.lon / 10, atol=0.02)


@both
@pytest.mark.parametrize("bandwidth_km", [20, 2000])
def test_one_cell_one_line_or_none_in_reach(method, bandwidth_km):
    grid, settings = Grid.regular(0.5, (0, 3, 0, 3)), {"method": method, "bandwidth_km": bandwidth_km}
    for where in (lambda lon, lat: np.hypot(lon - 1.1, lat - 1.1) < 0.2, lambda lon, lat: lat < 0.4):
        problem = cells_in(grid, lambda lon, lat: 0 * lon + 35, where=where)
        fit, weights = mapped(problem, grid, whole(grid).nodes, **settings)
        filled = np.isfinite(fit.value)
        assert filled.any()
        np.testing.assert_allclose(fit.value[filled], 35)
        np.testing.assert_allclose(weights.sum(axis=1), filled)
    assert np.isnan(mapped(problem, grid, Nodes(np.array([90.0]), np.zeros(1)), **settings)[0].value).all()


@both
def test_the_slope_between_two_seas_is_not_carried_beyond_them(method):
    grid = Grid.regular(0.5, (0, 10, -2, 2))
    problem = cells_in(
        grid,
        lambda lon, lat: np.where(lon > 6, 35.0, 18),
        where=lambda lon, lat: (lon < 5) | (abs(lon - 7) < 0.3),
    )
    fit, _ = mapped(problem, grid, whole(grid).nodes, method=method)
    assert np.nanmax(fit.value + fit.limiter) > 36
    assert np.nanmax(fit.value) == pytest.approx(35.2)


def test_slepian_maps_the_unmasked_cells_from_their_own_data():
    grid = Grid.regular(1, (0, 12, 0, 6))
    west = Domain(grid, grid.mesh()[0] < 6)
    problem = cells_in(grid, lambda lon, lat: np.where(lon < 6, 35.0, 5))
    fit = map_field(
        problem, grid, whole(grid).nodes, method_for(MappingSettings(method="slepian")).over(west)
    )
    np.testing.assert_allclose(fit.value, np.where(west.wanted, 35, np.nan).ravel())


@pytest.mark.parametrize("share", [1, 0.09])
def test_slepian_refuses_a_large_or_ragged_region_and_names_a_band_that_fits(share):
    grid = Grid.regular(1)
    domain = Domain(grid, np.random.default_rng(0).random(grid.shape) < share)
    with pytest.raises(UsageError, match="too large for slepian at degree 98") as refusal:
        method_for(MappingSettings(method="slepian")).over(domain)
    degree, km = re.search(r"Degree (\d+) would fit.* to (\d+)", str(refusal.value)).groups()
    assert degree in method_for(MappingSettings(method="slepian", bandwidth_km=km)).over(domain).describe()


def test_wavelet_refuses_too_fine_a_frame(monkeypatch):
    monkeypatch.setattr(wavelet, "_MOST_BUMPS", 20)
    grid = Grid.regular(1, (0, 6, 0, 6))
    with pytest.raises(UsageError, match=r"widen mapping\.bandwidth_km"):
        mapped(cells_in(grid, waves), grid, whole(grid).nodes, method="wavelet")


def test_compare_leaves_slepian_out_of_the_globe_unless_it_is_named(tmp_path):
    words = ["compare", "-i", str(tmp_path), "-o", str(tmp_path / "c.png")]
    usual, named = (CliRunner().invoke(main, words + more) for more in ([], ["--method", "slepian"]))
    assert (usual.exit_code, named.exit_code) == (4, 2)  # only the first gets as far as the empty folder
    assert "slepian is left out" in usual.stderr
    assert "would fit" in named.stderr


@both
def test_they_beat_the_bin_average_with_honest_errors(method):
    swath, grid = noisy(noise_free(SMALL)), Grid.regular(1, SMALL)
    found, truth = Mapper(swath, grid, method=method).map(), truth_on(grid)
    binned = bin_average(swath.lon, swath.lat, swath.value, grid)["mean"]
    assert rms(found.value - truth) < 0.85 * rms(binned - truth)
    assert 0.9 < (abs(found.value - truth) < 1.96 * found.error).sum() / np.isfinite(truth).sum() < 0.99
