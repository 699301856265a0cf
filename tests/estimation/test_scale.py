import numpy as np
import pytest
from flights import MAY, scattered

from l3proc import Grid, Swath
from l3proc.core import spool
from l3proc.estimation import domain
from l3proc.estimation.budget import error_budget
from l3proc.estimation.domain import Domain
from l3proc.estimation.learning import _some_passes
from l3proc.estimation.methods import Problem, map_field, method_for
from l3proc.estimation.propagation import Propagation
from l3proc.estimation.settings import MappingSettings
from l3proc.estimation.sums import PROBE, WHITE
from l3proc.numerics.points import Nodes
from l3proc.pipeline.config import load_config
from l3proc.pipeline.stages import make_product, model_of
from l3proc.product import Provenance
from l3proc.samples.segments import Observations
from l3proc.samples.swath import concatenate


@pytest.fixture(scope="module")
def scene():
    """Dense, with a cloud, and with stated errors that differ from pixel to pixel."""
    random = np.random.default_rng(0)
    lon, lat = random.uniform((-31, 40), (-27, 43), (11_000, 2)).T
    lon, lat = (axis[np.hypot(lon + 29.5, lat - 41) > 0.5] for axis in (lon, lat))
    sigma = random.uniform(0.2, 0.6, lon.size)
    value = np.sin(3 * lon) * np.cos(4 * lat) + sigma * random.standard_normal(lon.size)
    return model_of(Swath(lon, lat, None, value, uncertainty=sigma), load_config())


@pytest.mark.parametrize("settings", [{}, {"order": 0}, {"order": 2}], ids=str)
def test_subsegments_give_the_errors_of_their_samples_within_two_percent(scene, settings):
    grid, method = Grid.regular(0.3, (-33, -25, 38.5, 44.5)), method_for(MappingSettings(**settings))
    nodes = Domain(grid, np.ones(grid.shape, bool)).nodes
    coarse, exact = Propagation(scene, nodes), Propagation(scene, nodes)
    fits = [map_field(Problem.of(scene), grid, nodes, method, sink) for sink in (coarse, exact.__call__)]
    assert np.count_nonzero(coarse.sums[:, WHITE] != exact.sums[:, WHITE]) > 50
    np.testing.assert_array_equal(fits[0].value, fits[1].value)
    found, expected = (
        error_budget(scene, each.sums, fits[0].value, fits[0].limiter) for each in (coarse, exact)
    )
    np.testing.assert_allclose(found.error, expected.error, rtol=0.02)
    np.testing.assert_allclose(found.noise**0.5, expected.noise**0.5, rtol=0.02)
    assert np.nanmax(np.abs(coarse.sums - exact.sums)[:, PROBE] / exact.sums[:, WHITE] ** 0.5) < 0.5


@pytest.mark.parametrize(
    "settings", [{}, {"bandwidth_km": 700}, {"bandwidth_km": 20}, {"neighbours": 50}], ids=str
)
def test_every_cell_that_the_fit_fills_is_in_reach(settings):
    random, settings = np.random.default_rng(0), MappingSettings(**settings)
    lon, lat = np.append(random.uniform((-180, -90), (180, 90), (20, 2)), [[180, 0], [5, 90]], axis=0).T
    observed, grid = Observations.of(Swath(lon, lat, None, lat), settings.width_km), Grid.regular(0.7)
    near = domain.cells_in_reach(grid, observed.segments, method_for(settings).reach_km)
    others = Nodes(*(axis[~near] for axis in grid.mesh()))
    problem = Problem(observed.samples, observed.samples, None)
    assert near.mean() < 0.3
    assert not map_field(problem, grid, others, method_for(settings)).count.any()


def test_spooling_and_leaving_out_the_cells_beyond_reach_change_nothing(monkeypatch, tmp_path):
    random = np.random.default_rng(0)
    lon, lat, days = random.uniform((-32, 40, 0), (-30, 42, 30), (600, 3)).T
    order = np.argsort(days)
    lon, lat, days, sigma = lon[order], lat[order], days[order], random.uniform(0.2, 0.4, 600)
    value = np.sin(lon) + lat + sigma * random.standard_normal(600)
    swath = scattered(lon, lat, value, days, days // 3, uncertainty=sigma)
    config = load_config(
        {"grid": {"resolution": 0.5, "bounds": (-40, 0, 30, 50)}}, ["binning.weighting=orbit"]
    )
    plain = make_product(swath, MAY, config, Provenance())

    monkeypatch.setattr(domain, "_FEWEST_CELLS", 0)
    monkeypatch.setattr(spool, "LARGEST_IN_MEMORY", 500)
    monkeypatch.setattr(spool, "scratch_folder", lambda: tmp_path)
    swath = concatenate([swath])
    assert spool.is_spooled(swath.lon)
    thrifty = make_product(swath, MAY, config, Provenance())
    for name in set(plain.fields) - {"_bias"}:  # whose shrinkage is a regional mean over the cells
        np.testing.assert_allclose(thrifty.fields[name], plain.fields[name], 1e-6, 1e-12, err_msg=name)
    np.testing.assert_allclose(thrifty.fields["_bias"], plain.fields["_bias"], atol=0.01)
    assert [check.value for check in thrifty.checks] == pytest.approx([each.value for each in plain.checks])


def test_a_long_period_is_learned_from_whole_passes_spread_over_it():
    random, orbit = np.random.default_rng(0), np.repeat(np.arange(200), 30)
    observed = Observations.of(scattered(*random.uniform(0, 40, (3, 6000)), orbit / 7, orbit), 150)
    some = _some_passes(observed, 1500)
    assert 1450 < len(some.segments) <= 1500
    np.testing.assert_array_equal(some.samples.value, observed.swath.value[np.isin(orbit, some.swath.orbit)])
    assert np.bincount(some.orbit_of_track // 50, minlength=4).min() > 5
