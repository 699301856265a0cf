import json

import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from scipy.special import jv

from l3proc import Grid, Swath, local_fit
from l3proc.analysis import sampling
from l3proc.analysis.response import measure_response
from l3proc.analysis.sampling import PERIOD_HOURS, alias_days, find_aliases
from l3proc.cli import main
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.estimation.domain import Domain
from l3proc.estimation.methods import Problem, map_field, method_for
from l3proc.estimation.settings import MappingSettings
from l3proc.numerics.points import Nodes
from l3proc.pipeline.config import Config
from l3proc.pipeline.stages import model_of

GRID = Grid.regular(1, (-132, -128, -2, 2))
DOMAIN = Domain(GRID, np.ones(GRID.shape, bool))


def swath_at(x_km, y_km, days=0.0, value=None, wide=False):
    """Samples in the equatorial Pacific; each day is an orbit."""
    x_km, y_km, days = (np.ravel(array) for array in np.broadcast_arrays(x_km, y_km, days))
    time = np.datetime64("2015-05-01T10", "ms") + (days * 86_400_000).astype("timedelta64[ms]")
    value = np.random.default_rng(0).normal(35, 0.2, x_km.size) if value is None else value
    ones = np.ones(x_km.size)
    lon, lat = -130 + x_km / KM_PER_DEGREE, y_km / KM_PER_DEGREE
    return Swath(lon, lat, time, value, days.astype(int), ones, ones, wide=wide)


def tracks(apart_km, along_km=10):
    x, y = np.meshgrid(np.arange(-600, 601, apart_km), np.arange(-600, 601, along_km), indexing="ij")
    return x, y, np.arange(len(x))[:, None] % 28 + 0 * y


def studied(swath, **settings):
    return sampling.study_sampling(model_of(swath, Config()), DOMAIN, method_for(MappingSettings(**settings)))


def test_m2_seen_daily_has_a_period_of_14_8_days():
    """Wunsch's example, also found as the peak in the spectrum of a sampled tide."""
    days = np.arange(2000)
    spectrum = np.abs(np.fft.rfft(np.cos(2 * np.pi * 24 * days / 12.4206), 100_000))
    records = {each["name"]: each for each in find_aliases(swath_at(0, 0, days[:30])).records()}
    assert round(records["M2"]["alias_days"], 1) == 14.8
    assert records["M2"]["alias_days"] == pytest.approx(100_000 / spectrum.argmax(), rel=1e-3)
    assert records["M2"]["left_in_mean"] < 0.03
    assert records["S2"]["frozen"] and records["S2"]["left_in_mean"] == pytest.approx(1)


def test_an_altimeter_s_cycle_is_found_despite_a_missed_pass():
    aliases = find_aliases(swath_at(np.arange(5)[:, None], 0, 9.9156 * np.array([0, 1, 2, 4])))
    assert aliases.revisit_days == pytest.approx(9.9156)
    assert alias_days(PERIOD_HOURS["M2"], aliases.revisit_days) == pytest.approx(62.1, abs=0.1)
    assert find_aliases(swath_at(np.arange(5), 0)).revisit_days is None
    assert find_aliases(swath_at(0, 0, [0, 2.99, 5.98, 8], wide=True)).revisit_days == 3


@pytest.mark.parametrize(("apart_km", "along_km"), [(100, 10), (40, 40)])
def test_spacing_is_the_distance_between_tracks(apart_km, along_km):
    study = studied(swath_at(*tracks(apart_km, along_km)))
    np.testing.assert_allclose(study.spacing_km, apart_km, rtol=0.01)
    for spacings, name in [(5.8, "inadequate"), (6.2, "marginal"), (11.8, "marginal"), (12.2, "well")]:
        assert study.class_shares(spacings * apart_km)[name] == 1


def test_merging_crowded_samples_keeps_the_spacing(monkeypatch):
    monkeypatch.setattr(sampling, "_MAX_POINTS", 1000)
    study = studied(swath_at(*tracks(100)))
    assert study.merged_km == 25
    np.testing.assert_allclose(study.spacing_km, 100, rtol=0.03)


def test_holes_are_measured():
    x, y, days = tracks(20)
    study = studied(swath_at(x[x <= -20], y[x <= -20], days[x <= -20]))
    summary = study.summary(1000)
    assert (summary["empty_share"], summary["hole_share"]) == pytest.approx((0.5, 0.25))
    assert summary["sampled"] == pytest.approx({"inadequate": 0.5, "marginal": 0, "well": 0.5})
    assert study.nearest_km.max() == pytest.approx(20 + 1.5 * KM_PER_DEGREE, abs=1)


def test_response_of_dense_samples_is_the_kernel_s_transform():
    response = studied(swath_at(*tracks(10))).response
    kh = 2 * np.pi * 150 / response.wavelength_km
    np.testing.assert_allclose(response.percentiles()[1], [8 * jv(2, kh) / kh**2] * 2, atol=0.005)
    assert response.half_wavelengths() == pytest.approx({"east": 340, "north": 340}, rel=0.02)


@pytest.mark.parametrize("method", ["local", "triangle"])
def test_response_is_what_mapping_a_sampled_wave_gives(method):
    x, y = np.random.default_rng(1).uniform(-500, 500, (2, 3000))
    node, chosen = Nodes(np.array([-130.0]), np.array([0.0])), method_for(MappingSettings(method=method))
    response = measure_response(model_of(swath_at(x, y), Config()), GRID, node, chosen)
    for direction, along in enumerate((x, y)):
        swath = swath_at(x, y, value=np.cos(2 * np.pi * along / response.wavelength_km[15]))
        if method == "local":
            mapped = local_fit(swath.lon, swath.lat, swath.value, Grid([-130], [0])).value.item()
        else:
            mapped = map_field(Problem.of(model_of(swath, Config())), GRID, node, chosen).value[0]
        assert response.gain[direction, 15, 0] == pytest.approx(mapped, abs=2e-3)


def test_command_on_simulated_granules(tmp_path):
    def invoke(*arguments):
        return CliRunner().invoke(main, list(map(str, arguments)))

    assert (
        invoke("simulate", "-o", tmp_path / "l2", "--days", 15, "--bounds", 174, -174, -6, 6).exit_code == 0
    )
    region = "--set", "grid.bounds=[176, -176, -4, 4]"
    arguments = "sampling", "-i", tmp_path / "l2", "-o", tmp_path / "study.nc", *region
    summary = json.loads(invoke(*arguments, "--json").stdout)
    assert summary["revisit_days"] == pytest.approx(7, abs=1e-3) and 50 < summary["spacing_km"] < 150
    with xarray.open_dataset(tmp_path / "study.nc") as study:
        assert (study.sampled == 3).mean().item() == pytest.approx(summary["sampled"]["well"], abs=0.01)
        assert study.response_east.sel(percentile=50)[-1] > 0.98
    assert (tmp_path / "study.png").exists()
    assert "62.1 days" in invoke(*arguments, "--revisit-days", 9.9156).stdout
    for more, status, message in [
        (("--month", "2015-06"), 4, "no usable samples of 2015-06"),
        (("--set", "grid.bounds=[-30, -20, 0, 10]"), 4, "maps none of the grid's cells"),
        (("--wavelength-km", "nan"), 2, "not a finite number"),
    ]:
        result = invoke(*arguments, *more)
        assert result.exit_code == status and message in result.stderr
