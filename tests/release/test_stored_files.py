"""What each release stored opens whole. Those files are never to be made again by a later release.

Each wrote its folder as /data/l3proc, from simulated granules. Release 1.0.0 ran:

    l3proc priors -i granules --set grid.bounds=-52,-42,8,18
    l3proc init -i granules --set grid.bounds=-52,-42,8,18 --set priors.file=priors.yaml \\
        --set mapping.bandwidth_km=250 --set output.attributes.comment="Made from simulated granules."
    l3proc run l3proc.yaml

Release 1.1.0 did the same for `aquarius`, and then:

    l3proc run weekly.yaml        # by oi; the second week has the first as its first guess
    l3proc run calibrated.yaml    # with margins; the second week takes the first one's matchups
    l3proc run merged.yaml        # calibrated too; the second week has only SMOS, and borrows its offset
    l3proc export weekly/*04-27*.nc -o weekly.zarr
    l3proc export merged/*05-01_*.nc -o merged.zarr
    l3proc export out -o gis --variable sss
"""

import json
import re
import shutil
from datetime import date

import netCDF4
import numpy as np
import pytest
import xarray as xr
import yaml
from interface import RELEASES, breaks, layout
from operating import l3proc

from l3proc.pipeline.config import load_config
from l3proc.product.qc import read_qc
from l3proc.product.reading import read_product
from l3proc.report import data_in
from l3proc.samples.priors import priors_for

MONTH = "out/aquarius_sss_2015-05.nc"
GRANULES = {"1.0.0": "granules", "1.1.0": "aquarius"}
SERIES = ("weekly", "calibrated", "merged")
PRODUCTS = [path for folder in RELEASES.values() for path in sorted(folder.glob("*/*_sss_*.nc"))]

each_release = pytest.mark.parametrize("release", RELEASES)
each_product = pytest.mark.parametrize("path", PRODUCTS, ids=lambda path: "/".join(path.parts[-3:]))


@pytest.fixture
def release():
    return "1.1.0"


@pytest.fixture
def home(tmp_path, release):
    return shutil.copytree(RELEASES[release], tmp_path / "home")


def periods_of(*arguments):
    result = l3proc(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["months"]


def states_of(*arguments):
    return [period["state"] for period in periods_of(*arguments)]


def leaves(tree, prefix=""):
    if not isinstance(tree, dict):
        return {prefix[:-1]: str(tree) if isinstance(tree, date) else tree}
    return {key: leaf for name in tree for key, leaf in leaves(tree[name], f"{prefix}{name}.").items()}


def changed(text, config):
    """The keys of a config's text, paths aside, whose values `config` does not hold."""
    held = leaves(yaml.safe_load(config.as_yaml()))
    written = leaves(yaml.safe_load(text))
    assert len(written) > 60
    paths = {"input.paths", "priors.file", "output.directory"}
    return [key for key in written.keys() - paths if held.get(key, ...) != written[key]]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*_sss_*")}


def test_no_stored_product_is_missing():
    assert len(PRODUCTS) == len(RELEASES) + 2 * len(SERIES)


def test_the_first_product_says_what_it_is():
    product = read_product(RELEASES["1.0.0"] / MONTH)
    assert (str(product.period), product.source, product.verdict) == ("2015-05", "aquarius", "pass")
    assert (product.quantity.name, product.samples, len(product.variables)) == ("sss", 6526, 12)
    granules = sorted(path.name for path in RELEASES["1.0.0"].glob("granules/*"))
    assert list(product.provenance.granules) == granules
    np.testing.assert_array_equal(product.grid.lon_edges, np.arange(-52, -41))
    np.testing.assert_array_equal(product.grid.lat_edges, np.arange(8, 19))


@each_product
def test_a_product_opens_whole(path):
    product = read_product(path)
    assert str(product.period) == path.stem.partition("_sss_")[2]
    with netCDF4.Dataset(path) as stored:
        assert stored.l3proc_version == path.parts[-3]
        assert set(stored.ncattrs()) <= set(product.attributes)
        maps = {name: variable[0] for name, variable in stored.variables.items() if variable.ndim == 3}
        differences = {name: group["difference"][:] for name, group in stored.groups.items()}
    assert len(maps) >= 12
    for name, values in maps.items():
        np.testing.assert_array_equal(product.field(name).values, values.astype(float).filled(np.nan), name)
    matchups = product.matchups()
    assert bool(matchups) == (path.parent.name in ("calibrated", "merged"))
    for name, values in differences.items():
        np.testing.assert_array_equal(matchups[name.removeprefix("matchups_")]["difference"], values)


@each_product
def test_the_checks_open_and_agree_with_their_product(path):
    record, product = read_qc(path.with_suffix(".qc.json")), read_product(path)
    assert (record["month"], record["verdict"]) == (str(product.period), product.verdict)
    assert (record["samples"], record["granules"]) == (product.samples, len(product.provenance.granules))
    assert record["fingerprint"] == product.provenance.fingerprint
    assert record.get("missions", []) == product.missions
    checks = {check["name"]: check for check in record["checks"]}
    assert {"coverage", "residual_variance", "skipped_files"} <= checks.keys()
    assert (checks["skipped_files"]["status"], checks["skipped_files"]["value"]) == ("pass", 0)
    assert any(check["status"] == "warn" for check in checks.values()) == (product.verdict == "warn")


@each_release
def test_the_priors_open_whole(home):
    stored = yaml.safe_load((home / "priors.yaml").read_bytes())
    values = {name: value for name, value in stored.items() if isinstance(value, float)}
    priors = priors_for(read_product(home / MONTH).quantity, {}, load_config(home / "l3proc.yaml").priors)
    assert len(values) >= 9
    assert {name: getattr(priors, name) for name in values} == values


@each_release
def test_the_config_opens_whole_with_every_key_switched_on(home, release):
    path = home / "l3proc.yaml"
    text = re.sub(r"(?m)^( *)# (\w+:)", r"\1\2", path.read_text("utf-8"))
    path.write_text(text, "utf-8")
    config = load_config(path)
    assert changed(text, config) == []
    assert list(config.input.paths) == [home / GRANULES[release]]
    assert (config.priors.file, config.output.directory) == (home / "priors.yaml", home / "out")


@pytest.mark.parametrize("state", ["kept", "lost"])
@pytest.mark.parametrize(
    ("release", "name"), [*((each, "l3proc") for each in RELEASES), *(("1.1.0", each) for each in SERIES)]
)
def test_the_output_folder_is_up_to_date_and_left_alone(home, name, state):
    config = home / f"{name}.yaml"
    folder = load_config(config).output.directory
    before = contents(folder)
    verdicts = [read_product(path).verdict for path in sorted(folder.glob("*.nc"))]
    if state == "lost":
        shutil.rmtree(folder / ".l3proc")
    for command in ("status", "run", "run"):
        periods = periods_of(command, config)
        assert [(each["state"], each["verdict"]) for each in periods] == [("up_to_date", v) for v in verdicts]
        assert sum(len(each["files"]) for each in periods) == len(before)
    assert contents(folder) == before
    (series,) = data_in((folder / "index.html").read_text("utf-8"))["record"]["series"]
    assert [row[:2] for row in series["rows"]] == [[each["month"], "published"] for each in periods]


@each_release
def test_the_run_state_still_says_what_changed(home, release):
    min((home / GRANULES[release]).iterdir()).unlink()
    plan = ("run", home / "l3proc.yaml", "--set", "mapping.order=2", "--dry-run")
    assert states_of(*plan) == ["kept"]
    (month,) = periods_of(*plan, "--month", "2015-05")
    assert (month["state"], month["lost"]) == ("due", 1)
    assert month["reason"].startswith("granules: 0 new, 1 gone; changed: mapping.order")


@pytest.mark.parametrize("name", ["calibrated", "merged"])
def test_a_stored_product_still_notices_its_floats(home, name):
    floats = home / "floats" / "late.csv"
    rows = floats.read_text()
    floats.write_text(f"{rows}9100000,2015-05-09T12:00:00Z,-20.0,-140.0,36.0\n")
    assert states_of("status", home / f"{name}.yaml") == ["up_to_date", "due"]
    floats.unlink()
    assert states_of("status", home / f"{name}.yaml") == ["kept", "kept"]


@pytest.mark.parametrize("name", SERIES)
def test_a_series_goes_on_from_a_stored_product(home, name):
    first, second = sorted((home / name).glob("*.nc"))
    before, old = first.read_bytes(), read_product(RELEASES["1.1.0"] / name / second.name)
    second.unlink()
    assert states_of("run", home / f"{name}.yaml") == ["up_to_date", "published"]
    assert first.read_bytes() == before
    assert breaks(set(layout(old.path)), set(layout(second))) == []
    new = read_product(second)
    assert [each["offset_from"] for each in new.missions] == [each["offset_from"] for each in old.missions]
    assert np.nanmean(np.abs(new.field().values - old.field().values) / old.field("error").values) < 1


@each_release
def test_the_product_serves_as_a_config(tmp_path, release):
    stored = RELEASES[release]
    moved = ["-i", stored / GRANULES[release], "-o", tmp_path, "--set", f"priors.file={stored}/priors.yaml"]
    assert states_of("run", stored / MONTH, *moved, "--set", "output.report=false") == ["published"]
    remade = tmp_path / (stored / MONTH).name
    assert breaks(set(layout(stored / MONTH)), set(layout(remade))) == []
    old, new = read_product(stored / MONTH).provenance, read_product(remade).provenance
    assert list(new.granules) == list(old.granules)
    assert changed(old.config, load_config(remade)) == ["output.report"]


@pytest.mark.parametrize("name", ["weekly", "merged"])
def test_a_store_takes_the_next_period_from_this_release(home, name):
    max((home / name).glob("*.nc")).unlink()
    assert states_of("run", home / f"{name}.yaml") == ["up_to_date", "published"]
    result = l3proc("export", home / name, "-o", home / f"{name}.zarr")
    assert result.output.endswith("1 written, 1 up to date\n") and "Warning" not in result.output
    with xr.open_zarr(home / f"{name}.zarr", chunks=None) as store:
        for place, path in enumerate(sorted((home / name).glob("*.nc"))):
            product = read_product(path)
            assert store["verdict"][place].item() == product.verdict
            assert set(product.variables) <= set(store)
            for variable in (each for each in store if store[each].ndim == 3):
                expected = product.field(variable).values if variable in product.variables else np.nan
                np.testing.assert_array_equal(store[variable][place], expected)


def test_a_store_is_migrated_even_with_nothing_new(home):
    store = home / "weekly.zarr"
    before = xr.load_dataset(store, engine="zarr")
    assert "0 written" in l3proc("export", min(home.glob("weekly/*.nc")), "-o", store).output
    after = xr.load_dataset(store, engine="zarr")
    assert "crs" in after.coords
    xr.testing.assert_equal(after.reset_coords(), before.reset_coords())


@pytest.mark.parametrize(
    ("products", "name"), [("out", "weekly"), ("merged", "weekly"), ("weekly", "merged")]
)
def test_a_store_still_refuses_another_series(home, products, name):
    result = l3proc("export", home / products, "-o", home / f"{name}.zarr")
    assert result.exit_code == 2 and "a store has one" in result.output


def test_a_store_of_a_later_format_is_left_alone(home):
    path = home / "weekly.zarr" / ".zattrs"
    path.write_text(path.read_text().replace(r"\"version\": 1", r"\"version\": 99"))
    result = l3proc("export", home / "weekly", "-o", path.parent)
    assert result.exit_code and "format version is 99" in result.output


def test_a_geotiff_is_up_to_date(home):
    result = l3proc("export", home / "out", "-o", home / "gis", "--variable", "sss")
    assert "0 written, 1 up to date" in result.output
