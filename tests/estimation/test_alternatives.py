"""The manual's figures for `wavelet`, `slepian` and the 1-norm. Run with -s to see them."""

from dataclasses import replace

import numpy as np
import pytest
from flights import MAY, product_of

from l3proc import Grid
from l3proc.analysis.compare import BIN_AVERAGE, as_table, compare
from l3proc.analysis.response import measure_response
from l3proc.analysis.score import score, true_cell_means
from l3proc.analysis.simulation import Simulation, simulate
from l3proc.core.sphere import distance_km, unit_vectors
from l3proc.estimation.methods import method_for
from l3proc.estimation.prediction import sample_weights
from l3proc.estimation.settings import GridSettings, MappingSettings
from l3proc.pipeline.config import Config
from l3proc.pipeline.stages import domain_of, model_of
from l3proc.readers.collection import read_swath
from l3proc.readers.gridded import read_field
from l3proc.readers.screening import ScreeningSettings
from l3proc.readers.settings import InputSettings

pytestmark = pytest.mark.slow

PACIFIC, ATLANTIC = (-150, -110, -30, 0), (-60, -10, -60, 60)


@pytest.fixture(scope="module")
def reference(tmp_path_factory, real_data):
    folder = tmp_path_factory.mktemp("reference")
    simulate(folder, Simulation(), read_field(real_data / "fields" / "hycom_8day_20150516_025deg.nc"))
    return folder


@pytest.fixture(scope="module")
def truth(reference):
    return read_field(reference / "truth" / "truth.nc")


@pytest.fixture(scope="module")
def model(reference):
    return model_of(samples(reference), Config())


def samples(folder, **screening):
    swath = read_swath(folder, InputSettings(), ScreeningSettings(**screening))
    return swath.select(MAY.holds(swath.time))


def over(bounds, *names):
    """The domain, and the default method with each of the named others."""
    domain = domain_of(GridSettings(bounds=bounds))
    keys = {name: {"loss" if name == "absolute" else "method": name} for name in ("local", *names)}
    return domain, {name: method_for(MappingSettings(**each)).over(domain) for name, each in keys.items()}


@pytest.mark.parametrize(("bounds", "names"), [(PACIFIC, ["slepian"]), (None, ["wavelet", "absolute"])])
def test_they_beat_the_bin_average_with_honest_errors(reference, model, truth, bounds, names):
    results = compare(samples(reference), lambda _: model, *over(bounds, *names), truth)
    print(f"\n{as_table(results)}")
    scores = {result.name: result.truth["all"] for result in results}
    for name in names:
        assert scores[name].rms <= 0.8 * scores[BIN_AVERAGE].rms
        assert 0.9 <= scores[name].within_95 <= 0.99


def test_the_1_norm_loses_little_to_outliers(reference, truth):
    grid, random, swath = Grid.regular(), np.random.default_rng(0), samples(reference, spikes=False)
    wild = random.choice([-1, 0, 1], len(swath), p=[0.025, 0.95, 0.025]) * random.uniform(3, 18, len(swath))
    dirty = replace(swath, value=swath.value + wild.astype(np.float32))

    def rms(swath, loss):
        fields = product_of(swath, f"mapping.loss={loss}", bounds=None).fields
        found = score(grid, fields[""], fields["_error"], true_cell_means(truth, grid))["all"]
        print(loss, found)
        return found.rms

    clean = rms(samples(reference), "absolute")
    assert rms(dirty, "absolute") < 1.15 * clean < rms(dirty, "squared")


def test_the_resolution_of_wavelets_is_about_as_even_as_the_local_fits(model):
    domain, methods = over(ATLANTIC, "wavelet")
    spread = {}
    for name, method in methods.items():
        response = measure_response(model, domain.grid, domain.nodes, method)
        lost = response.gain.mean(axis=0) < 0.5
        half_km = np.where(lost, response.wavelength_km[:, None], 0).max(axis=0)
        low, middle, high = np.percentile(half_km, [10, 50, 90])
        print(name, f"half of a wave is kept from {low:.0f}, {middle:.0f} and {high:.0f} km")
        spread[name] = high / low
    assert spread["wavelet"] == pytest.approx(spread["local"], rel=0.15)


def test_the_influence_of_slepian_functions_reaches_far(model):
    (domain, methods), swath = over(PACIFIC, "wavelet", "slepian"), model.observed.swath
    nodes, far = domain.nodes[::37], {}
    for name, method in methods.items():
        kernels = sample_weights(model, domain.grid, nodes, method).tocoo()
        km = distance_km(
            unit_vectors(nodes.lon, nodes.lat)[kernels.row],
            unit_vectors(swath.lon[kernels.col], swath.lat[kernels.col]),
        )
        for power in (2, 1):
            size = np.abs(kernels.data) ** power
            far[name] = [size[km > beyond].sum() / size.sum() for beyond in (500, 1000)]
            print(name, f"share of |weight|^{power} beyond 500 and 1,000 km:", np.round(far[name], 4))
    assert far["slepian"][1] > 0.1 > far["wavelet"][0] >= far["local"][0] == 0
