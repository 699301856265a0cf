import json

import h5py
import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from scipy.ndimage import maximum_filter
from scipy.stats import spearmanr

import l3proc
from l3proc.analysis.simulation import orbit
from l3proc.cli import main
from l3proc.readers.gridded import read_field

REGION = ["--bounds", 170, -165, -45, -20]


def command(*words):
    result = CliRunner().invoke(main, [str(word) for word in words])
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def month(tmp_path_factory):
    folder = tmp_path_factory.mktemp("l2")
    command("simulate", "-o", folder, "--days", 14, *REGION, "--spike-share", 0.002)
    return folder


def test_tracks_fall_on_nasas_real_map(real_data):
    with h5py.File(next((real_data / "aquarius").glob("Q2012034*"))) as file:
        filled = file["l3m_data"][:][::-1] > 0
    seconds = np.arange(orbit.orbit_start(3494), orbit.orbit_start(3509), orbit.BLOCK_S)
    assert orbit.time_of(seconds[0]).astype("datetime64[h]") == np.datetime64("2012-02-03T00")
    lon, lat = orbit.beam_centres(seconds)
    flown = l3proc.bin_average(lon, lat, lat, l3proc.Grid.regular())["count"].values > 0
    assert maximum_filter(flown, 3, mode="wrap")[filled].mean() > 0.95


def test_screening_leaves_the_truth_plus_the_stated_noise(month):
    truth = read_field(month / "truth" / "truth.nc")
    raw, screened = (l3proc.read(month, screen=screen) for screen in (False, True))
    raw_miss, miss = (each.value - truth.at(each.lon, each.lat) for each in (raw, screened))
    assert np.nanmax(np.abs(raw_miss)) > 10
    assert np.nanmax(np.abs(miss)) < 2.5
    growth = 1 + 1.5 * np.sin(np.radians(screened.lat)) ** 4
    assert np.nanstd(miss / growth) == pytest.approx(np.hypot(0.25, 0.15), rel=0.08)
    assert not screened.warnings


def test_a_seed_fixes_the_noise(tmp_path):
    values = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        command("simulate", "-o", tmp_path / name, "--days", 1, *REGION, "--seed", seed, "--mission", "smos")
        values.append(l3proc.read(tmp_path / name, screen=False).value[:1000])
    assert (values[0] == values[1]).all()
    assert (values[0] != values[2]).all()


def test_compare_ranks_alike_by_truth_and_by_withheld_passes(month, tmp_path):
    words = ["compare", "-i", month, "--set", "grid.bounds=[170,-165,-45,-20]", "-o", tmp_path / "c.png"]
    words += [
        "--bandwidth-km",
        80,
        "--bandwidth-km",
        150,
        "--bandwidth-km",
        900,
        "--try",
        "order=0 bandwidth_km=1500",
    ]
    results = json.loads(command(*words, "--truth", month / "truth" / "truth.nc", "--json").stdout)["results"]
    results = [each for each in results if each["name"] != "bin average"]
    assert results[0]["name"] == "local bandwidth_km=150"
    assert results[0]["decorrelation_km"] == pytest.approx(135, abs=15)
    assert spearmanr(range(4), [each["withheld"]["all"]["rms"] for each in results]).statistic > 0.79
    assert results[0]["withheld"]["all"]["within_95"] == pytest.approx(0.95, abs=0.03)
    assert "| local bandwidth_km=150 " in command(*words).stdout.splitlines()[4]
    assert (tmp_path / "c.png").stat().st_size > 10_000


@pytest.mark.parametrize("weighting", ["sample", "orbit"])
def test_the_products_bin_average_is_the_plain_one(month, tmp_path, weighting):
    bounds = [170, -165, -45, -20]
    config = {"input": {"paths": month}, "grid": {"bounds": bounds}, "binning": {"weighting": weighting}}
    (path,) = l3proc.run(config | {"output": {"directory": tmp_path, "report": False}}, "2015-05").products
    swath, grid = l3proc.read(month), l3proc.Grid.regular(1, bounds)
    swath = swath.select(swath.time >= np.datetime64("2015-05-01"))
    parts = (
        [swath.select(swath.orbit == n) for n in np.unique(swath.orbit)] if weighting == "orbit" else [swath]
    )
    bins = xarray.concat(
        [l3proc.bin_average(each.lon, each.lat, each.value, grid) for each in parts], "orbit"
    )
    expected = bins["mean"].weighted(bins["count"] ** 0.5).mean("orbit")
    with xarray.open_dataset(path) as product:
        np.testing.assert_allclose(
            product.sss_bin[0], expected.where(product.sss_flag[0].values != 1), atol=1e-4
        )


def test_real_smos_publishes_near_the_atlas(real_data, tmp_path):
    command("run", "-i", real_data / "smos" / "half_orbits", "-o", tmp_path, "--month", "2024-01")
    product = xarray.load_dataset(next(tmp_path.glob("*.nc"))).isel(time=0).sel(lat=slice(-40, 40))
    atlas = read_field(real_data / "fields" / "surface_woa18_A5B7_s01_01.nc")
    miss = product.sss.values - atlas.nearest(*np.meshgrid(product.lon, product.lat))
    miss = miss[np.isfinite(miss)]
    assert miss.size >= 1500
    assert abs(np.median(miss)) < 0.3
    assert 1.4826 * np.median(np.abs(miss - np.median(miss))) < 0.9
    assert ((product.sss_error > 0) == product.sss.notnull()).all()
    checks = json.loads(next(tmp_path.glob("*.qc.json")).read_text())["checks"]
    assert {each["name"]: each["status"] for each in checks}["coverage"] == "warn"
