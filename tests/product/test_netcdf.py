import errno
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray
from made_products import complaints, made_offsets, made_product

from l3proc.core.errors import ReadError
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.core.quantity import SALINITY, Quantity
from l3proc.pipeline.task import write_files
from l3proc.product import Provenance
from l3proc.product.qc import read_qc
from l3proc.product.reading import is_product, read_product


def written(folder, product, name="month"):
    return write_files(product, folder / name, report=False)[0]


def in_a_new_python(code, *arguments):
    prelude = (
        "import sys; from pathlib import Path; from made_products import *\n"
        "from l3proc.pipeline.task import write_files\n"
    )
    command = [sys.executable, "-c", prelude + code, *map(str, arguments)]
    return subprocess.run(
        command, cwd=Path(__file__).parents[1], capture_output=True, text=True, check=True
    ).stdout


def test_xarray_reads_what_was_written(tmp_path):
    product = made_product()
    paths = write_files(product, tmp_path / "v1.2_2015-05", report=False)
    assert [path.name for path in paths] == ["v1.2_2015-05.nc", "v1.2_2015-05.qc.json"]
    with xarray.open_dataset(paths[0]) as dataset:
        for suffix, values in product.fields.items():
            variable = dataset["sss" + suffix]
            assert variable.dims == ("time", "lat", "lon") and variable.encoding["zlib"]
            assert (variable.dtype.kind == "i") == suffix.endswith(("_count", "_days", "_flag"))
            np.testing.assert_allclose(variable[0], values, rtol=1e-6)
        assert dataset.time.values[0] == np.datetime64("2015-05-16T12")
        assert list(dataset.time_bnds.values[0]) == [np.datetime64("2015-05"), np.datetime64("2015-06")]
        assert dataset.lon_bnds.values[0].tolist() == [-180, -170]
        meanings = dict(zip(dataset.sss_flag.flag_meanings.split(), dataset.sss_flag.flag_masks, strict=True))
        assert meanings.items() >= {"land": 1, "no_data": 2, "order_reduced": 4}.items()
        offsets = json.loads(dataset.l3proc_offsets)
        np.testing.assert_allclose([g["value"] for g in offsets["groups"]], product.offsets.value, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("quantity", "bounds"),
    [
        (SALINITY, None),
        (SALINITY, (160, -160, -20, 20)),
        (Quantity("sst", "kelvin", "skin temperature", "sea_surface_skin_temperature"), (-60, -20, 10, 40)),
        (Quantity("wind", "m/s", "wind speed", "wind_speed"), (0, 10, 80, 90)),
        (Quantity("index", None, ""), None),
        (Quantity("echo", "furlongs per (", "écho", "not a name"), None),
    ],
)
def test_follows_cf_and_acdd(tmp_path, quantity, bounds):
    path = written(tmp_path, made_product(Grid.regular(10, bounds), quantity=quantity))
    assert complaints(path, "cf:1.11") == []
    missing = {(name, message) for priority, name, message in complaints(path, "acdd:1.3") if priority == 3}
    # ACDD wants a standard name on every variable, but CF allows only those in its table.
    nameless = ["_dx", "_dy", "_variance", "_bias"]
    if quantity.name in ("index", "echo"):
        nameless += ["", "_error", "_bin", "_bin_std", "_bin_error", "_point_error", "_formal_error"]
    header = 'variable "{}" missing the following attributes:'
    assert missing == {(header.format(quantity.name + suffix), "standard_name") for suffix in nameless}


def test_unknown_units_stay_on_record(tmp_path):
    stored = read_product(written(tmp_path, made_product(quantity=Quantity("echo", "dB", "echo"))))
    assert stored.variables["echo"]["units"] == "1"
    assert (stored.shown_units("echo"), stored.shown_units("echo_dx")) == ("dB", "dB per km")


@pytest.mark.filterwarnings("error::FutureWarning")
def test_months_with_unlike_offsets_open_together(tmp_path):
    products = [
        made_product(seed=step, period=Period.month("2015-11").shifted(step), offsets=offsets)
        for step, offsets in enumerate([made_offsets(6, 7), None, made_offsets(2, 3)])
    ]
    paths = [written(tmp_path, product, str(product.period)) for product in products]
    with xarray.open_mfdataset(paths[::-1]) as run:
        np.testing.assert_allclose(run.sss, [product.fields[""] for product in products], rtol=1e-6)


def test_reads_back_a_region_across_180_and_awkward_text(tmp_path):
    provenance = Provenance(
        "name: é\n", "abc", ["caf\udce9.h5"], {"a\nb": "bad\x00"}, {"title": "Mine", "Conventions": "none"}
    )
    product = made_product(Grid.regular(5, (170, -170, 0, 5)), provenance=provenance)
    stored = read_product(written(tmp_path, product))
    assert (stored.period, stored.quantity, stored.verdict) == (product.period, SALINITY, "warn")
    assert stored.grid.lon_edges.tolist() == [170, 175, 180, 185, 190]
    assert stored.grid.lat_edges.tolist() == [0, 5]
    assert (stored.attributes["geospatial_lon_min"], stored.attributes["geospatial_lon_max"]) == (170, -170)
    assert stored.provenance == Provenance("name: é\n", "abc", provenance.granules, provenance.skipped)
    assert stored.attributes["title"] == "Mine" and "CF-1.12" in stored.attributes["Conventions"]
    np.testing.assert_allclose(stored.field("error").values, product.fields["_error"], rtol=1e-6)


def test_every_map_names_its_coordinate_system(tmp_path):
    pyproj = pytest.importorskip("pyproj")
    with netCDF4.Dataset(written(tmp_path, made_product())) as dataset:
        maps = [variable for variable in dataset.variables.values() if variable.ndim == 3]
        assert maps and {variable.grid_mapping for variable in maps} == {"crs"}
        described = dataset["crs"].__dict__
    wgs84 = pyproj.CRS.from_epsg(4326)
    assert pyproj.CRS.from_wkt(described.pop("crs_wkt")).equals(wgs84)
    assert described.items() - {("long_name", described["long_name"])} <= wgs84.to_cf().items()


def test_checks_are_strict_json(tmp_path):
    path = write_files(made_product(), tmp_path / "month", report=False)[1]
    record = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert record == read_qc(path) and record["verdict"] == "warn"
    noise, coverage, imprint = record["checks"]
    assert (noise["name"], noise["status"], noise["value"]) == ("noise", "pass", 1.25)
    assert coverage["limits"]["warn"] == [0.8, None]
    assert (imprint["status"], imprint["reason"]) == ("skipped", "too few tracks")


def test_newer_formats_are_refused(tmp_path):
    path, checks = write_files(made_product(), tmp_path / "month", report=False)
    with netCDF4.Dataset(path, "r+") as dataset:
        dataset.l3proc_format_version = 2
    checks.write_text('{"format_version": 2}')
    assert is_product(path)
    for read, file in ((read_product, path), (read_qc, checks)):
        with pytest.raises(ReadError, match=f"{file.name}: its format version is 2.*upgrade"):
            read(file)


def test_other_files_are_refused_by_name_and_cause(tmp_path):
    whole = written(tmp_path, made_product())
    (tmp_path / "cut.nc").write_bytes(whole.read_bytes()[:5000])
    xarray.Dataset({"sss": ("x", [35.0])}).to_netcdf(tmp_path / "other.nc")
    with xarray.open_dataset(whole) as dataset:
        dataset.drop_vars("sss").to_netcdf(tmp_path / "part.nc")
    causes = {
        "cut": "cannot be read",
        "other": "not an l3proc",
        "part": "lacks 'sss'",
        "gone": "no such file",
    }
    for name, cause in causes.items():
        with pytest.raises(ReadError, match=f"{name}.nc: .*{cause}"):
            read_product(tmp_path / f"{name}.nc")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_running_out_of_room_is_an_oserror_with_its_cause(tmp_path):
    code = """
import resource
for room in (100, 20_000, 200_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        write_files(made_product(Grid.regular(2)), Path(sys.argv[1]) / str(room), False)
    except OSError as error:
        print(error.errno)
print('xarray' in sys.modules or 'matplotlib' in sys.modules)
"""
    assert in_a_new_python(code, tmp_path).split() == [str(errno.EFBIG)] * 3 + ["False"]
    with pytest.raises(FileNotFoundError):
        written(tmp_path / "absent", made_product())


def test_a_variance_beyond_single_precision_is_kept(tmp_path):
    product = made_product()
    huge = replace(product, fields={**product.fields, "_variance": np.full(product.grid.shape, 4e42)})
    with xarray.open_dataset(written(tmp_path, huge)) as stored:
        assert (stored.sss_variance == 4e42).all()
