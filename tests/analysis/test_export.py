"""`l3proc export`, read back by xarray and rasterio."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from made_products import made_product
from operating import l3proc, snapshot

from l3proc.analysis.export import store
from l3proc.core import paths
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.product import Contribution, Provenance
from l3proc.product.reading import read_product
from l3proc.product.writing import write_netcdf

RELEASED = Path(__file__).parents[1] / "release" / "1.0.0" / "out" / "aquarius_sss_2015-05.nc"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()


def make(period, grid=None, seed=0, fields=("", "_count"), scale=1, step=None, **changes):
    changes["provenance"] = Provenance(f"period: {{step_days: {step or 'null'}}}", step_days=step)
    product = made_product(grid or Grid.regular(30), seed, period=Period.parse(period))
    chosen = {suffix: product.fields[suffix] * (1 if suffix else scale) for suffix in fields}
    path = Path(f"out/map_{period}.nc")
    write_netcdf(made_product(product.grid, period=product.period, fields=chosen, **changes), path)
    return path


def export(*words, exit_code=0):
    result = l3proc("export", *words)
    assert result.exit_code == exit_code, result.output
    return result.output


def assert_store_equals(products, **options):
    with xr.open_zarr("maps.zarr", chunks=None, **options) as stored:
        assert stored.sizes["time"] == len(products)
        for row, path in enumerate(products):
            with xr.open_dataset(path) as product:
                step = stored.isel(time=[row])
                for name in (name for name in step.data_vars if name not in ("crs", "verdict")):
                    if name in product:
                        xr.testing.assert_equal(step[name], product[name].assign_coords(crs=0))
                        assert step[name].attrs.get("units") == product[name].attrs.get("units")
                    else:
                        assert step[name].isnull().all()
                assert set(read_product(path).variables) <= set(step.data_vars)
                assert step["verdict"].item() == product.l3proc_verdict


def test_periods_are_appended_inserted_and_replaced():
    january, march = make("2015-01", seed=1), make("2015-03", seed=3)
    export("out", "-o", "maps.zarr")
    assert xr.open_zarr("maps.zarr")["sss_count"].dtype == np.int32
    before = snapshot(Path("maps.zarr"))
    assert "0 written, 2 up to date" in export("out", "-o", "maps.zarr")
    assert snapshot(Path("maps.zarr")) == before

    february, april = make("2015-02", seed=2, fields=("", "_flag")), make("2015-04", seed=4)
    assert "2 written" in export("out", "-o", "maps.zarr")
    assert_store_equals([january, february, march, april])
    assert snapshot(Path("maps.zarr"))[Path("maps.zarr/sss/2.0.0")] == before[Path("maps.zarr/sss/1.0.0")]

    make("2015-02", seed=5, scale=1e40)  # which needs double precision
    export(february, "-o", "maps.zarr")
    assert_store_equals([january, february, march, april], consolidated=False)


def test_a_product_of_the_first_release_joins_newer_ones():
    june = make("2015-06", read_product(RELEASED).grid, fields=("", "_days"))
    export(june, "-o", "maps.zarr")
    export(RELEASED, "-o", "maps.zarr")
    assert_store_equals([RELEASED, june])
    assert "crs" in xr.open_zarr("maps.zarr")
    export(RELEASED, june, "-o", "gis", "--variable", "days", "--variable", "error")
    names = sorted(path.name for path in Path("gis").glob("*.tif"))
    assert names == ["aquarius_sss_2015-05.sss_error.tif", "map_2015-06.sss_days.tif"]


def test_running_means_in_several_tiles(monkeypatch):
    monkeypatch.setattr(store, "_TILE", 5)
    later = make("2015-05-02_2015-05-08", seed=1, step=1)
    export("out", "-o", "maps.zarr")
    earlier = make("2015-05-01_2015-05-07", step=1)
    assert "Warning" not in export("out", "-o", "maps.zarr")
    assert_store_equals([earlier, later])
    for each in (xr.open_dataset(earlier), xr.open_zarr("maps.zarr")):
        assert each.time_coverage_resolution == "P1D"


def test_a_run_states_the_step_of_its_running_means():
    config = RELEASED.parents[2] / "1.1.0" / "weekly.yaml"
    days = ("--from=2015-05-01", "--to=2015-05-07", "--set=period.step_days=2", "--set=mapping.method=local")
    assert l3proc("run", config, "-o", "out", *days).exit_code == 0
    product = read_product(min(Path("out").glob("*.nc")))
    assert [product.attributes[f"time_coverage_{key}"] for key in ("duration", "resolution")] == [
        "P7D",
        "P2D",
    ]
    assert product.provenance.step_days == 2


def merged(period, *missions, level="aquarius"):
    parts = [Contribution(name, 100, 1 / len(missions), level, 0.0, None, None, None) for name in missions]
    return make(period, seed=int(period[-1]), source=", ".join(missions), missions=parts)


def test_merged_missions_may_begin_and_end_but_keep_their_level():
    products = []
    for month, missions in enumerate((["smos"], ["aquarius", "smos"], ["aquarius"], ["smap_rss"]), 1):
        products.append(merged(f"2015-0{month}", *missions))
        export(products[-1], "-o", "maps.zarr")
    assert_store_equals(products)
    assert xr.open_zarr("maps.zarr").l3proc_input_format == "smos, aquarius, smap_rss"
    for other in (merged("2015-05", "aquarius", "smos", level="smos"), make("2015-06")):
        assert "one mission" in export(other, "-o", "maps.zarr", exit_code=2)


@pytest.mark.parametrize(
    ("period", "step", "said"),
    [
        ("2015-05-11_2015-05-18", None, "one kind of period"),
        ("2015-05-15_2015-05-21", None, "one origin"),
        ("2015-05-07_2015-05-13", 2, "one origin"),
    ],
)
def test_periods_of_another_length_or_origin_are_refused(period, step, said):
    export(week := make("2015-05-04_2015-05-10"), "-o", "maps.zarr")
    other = make(period, step=step)
    assert said in export(other, "-o", "maps.zarr", "--prune", exit_code=2)
    assert_store_equals([week])
    assert said in export("out", "-o", "new.zarr", exit_code=2)


def test_weeks_may_have_gaps_and_running_means_join_them_with_a_warning():
    export(make("2015-05-04_2015-05-10"), "-o", "maps.zarr")
    assert "Warning" not in export(make("2015-06-01_2015-06-07"), "-o", "maps.zarr")
    assert "step from 7d to 1d" in export(make("2015-06-02_2015-06-08", step=1), "-o", "maps.zarr", "-q")


def test_prune_withdraws_periods_and_their_variables():
    first = make("2015-01", seed=1, fields=("", "_flag"))
    second, third, fourth = (make(f"2015-0{month}", seed=month) for month in (2, 3, 4))
    for target in ("maps.zarr", "gis"):
        export("out", "-o", target)
    first.unlink(), third.unlink()
    shutil.copy("gis/map_2015-01.sss.tif", "gis/mine.sss.tif")
    for target in ("maps.zarr", "gis"):
        assert export("out", "-o", target).endswith("0 written, 2 up to date\n")
        assert "0 written, 2 up to date, 2 dropped" in export("out", "-o", target, "--prune")
    assert_store_equals([second, fourth])
    stored = xr.open_zarr("maps.zarr")
    assert "sss_flag" not in stored and stored["sss_count"].dtype == np.int32
    assert stored.time_coverage_start == "2015-02-01T00:00:00Z"
    left = {path.name.partition(".")[0] for path in Path("gis").glob("*.tif")}
    assert left == {"map_2015-02", "map_2015-04", "mine"}


def test_rioxarray_and_the_netcdf_library_read_the_store():
    first, june = read_product(RELEASED), make("2015-06", read_product(RELEASED).grid, fields=("", "_days"))
    for path in (RELEASED, june):  # the first has no `crs`
        export(path, "-o", "maps.zarr")
        assert xr.open_zarr("maps.zarr")["sss_error"].rio.crs.to_epsg() == 4326
    if not netCDF4.__has_blosc_support__:
        pytest.skip("rioxarray reads it, but this netCDF4 has no Blosc filter")
    with netCDF4.Dataset(f"file://{Path.cwd()}/maps.zarr#mode=zarr,file") as stored:
        for name in first.variables:
            np.testing.assert_array_equal(
                stored[name][0].astype(float).filled(np.nan), first.field(name).values
            )
        assert np.isnan(stored["sss_error"][1].filled(np.nan)).all()
        assert list(stored["verdict"][:]) == ["pass", "warn"]


@pytest.mark.parametrize("step", ["_carry_over", "_swap"])
def test_an_interruption_leaves_the_store_as_it_was(monkeypatch, step):
    def stop(*_):
        raise KeyboardInterrupt

    make("2015-02")
    export("out", "-o", "maps.zarr")
    before = snapshot(Path("maps.zarr"))
    make("2015-01", seed=1)
    monkeypatch.setattr(store, step, stop)
    export("out", "-o", "maps.zarr", exit_code=130)
    assert snapshot(Path("maps.zarr")) == before


def test_where_a_swap_takes_two_steps_a_stop_between_them_loses_nothing(monkeypatch):
    monkeypatch.setattr(store.ctypes, "CDLL", lambda _: None)
    january = make("2015-01")
    export(january, "-o", "maps.zarr")
    Path("maps.zarr").rename(".maps.zarr.l3proc-export/previous")
    export(february := make("2015-02", seed=1), "-o", "maps.zarr")
    assert_store_equals([january, february])


def test_what_does_not_belong_together_is_refused():
    export(january := make("2015-01"), "-o", "maps.zarr")
    before = snapshot(Path("maps.zarr"))
    assert "one grid" in export(make("2015-02", Grid.regular(20)), "-o", "maps.zarr", exit_code=2)
    week = make("2015-05-01_2015-05-07")
    assert "one kind of period" in export(january, week, "-o", "new.zarr", exit_code=2)
    Path("copy.nc").write_bytes(january.read_bytes())
    assert "same time" in export(january, "copy.nc", "-o", "maps.zarr", exit_code=2)
    assert snapshot(Path("maps.zarr")) == before and not Path("new.zarr").exists()


def test_nothing_of_the_users_is_overwritten():
    export(make("2015-01"), "-o", "maps.zarr")
    make("2015-02")
    for name in ("maps.zarr/mine/.zarray", "theirs.zarr/.zattrs", "file.zarr", "gis/map_2015-02.sss.tif"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(json.dumps({"title": "mine"}))
        assert "not written by l3proc export" in export("out", "-o", Path(name).parts[0], exit_code=2)
        assert json.loads(Path(name).read_text()) == {"title": "mine"}


@pytest.mark.parametrize(
    ("grid", "bounds"),
    [
        (Grid.regular(5, (170, -170, -10, 5)), (170, -10, 190, 5)),
        (Grid.regular(30, (0, 360, -90, 90)), (-180, -90, 180, 90)),
        (Grid.regular(4, (200, 212, 80, 90)), (-160, 80, -148, 92)),
        (Grid.regular(0.1, (10, 10.1, 0, 0.1)), (10, 0, 10.1, 0.1)),
    ],
)
def test_a_geotiff_has_each_value_at_its_place(grid, bounds):
    product = read_product(make("2015-05", grid))
    export("out", "-o", "gis")
    lon, lat = (each.ravel() for each in grid.mesh())
    for name, dtype in (("sss", "float32"), ("sss_count", "int32")):
        with rasterio.open(f"gis/map_2015-05.{name}.tif") as file:
            assert file.crs.to_epsg() == 4326 and tuple(file.bounds) == pytest.approx(bounds)
            assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and file.dtypes == (dtype,)
            assert file.nodata is None if dtype == "int32" else np.isnan(file.nodata)
            found = list(file.sample(zip((lon - bounds[0]) % 360 + bounds[0], lat, strict=True)))
        np.testing.assert_array_equal(np.ravel(found), product.field(name).values.ravel())


def test_geotiffs_follow_their_products():
    make("2015-01"), make("2015-02")
    export("out", "-o", "gis")
    product = read_product(make("2015-02", seed=1, fields=("",)))
    assert "1 written, 1 up to date" in export("out", "-o", "gis")
    with rasterio.open("gis/map_2015-02.sss.tif") as file:
        np.testing.assert_array_equal(file.read(1)[::-1], product.field().values)
    assert not Path("gis/map_2015-02.sss_count.tif").exists()
    assert "choose from" in export("out", "-o", "gis", "--variable", "wind", exit_code=2)


def test_without_the_extra_the_message_names_it(monkeypatch):
    monkeypatch.setattr(paths, "find_spec", lambda _: None)
    for target in ("maps.zarr", "gis"):
        assert "[export]" in export("out", "-o", target, exit_code=2)
