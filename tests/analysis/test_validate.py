"""`l3proc validate`."""

import csv
import json
import shutil

import netCDF4
import numpy as np
import pytest
from click.testing import CliRunner
from made_granules import granule, write_argo, write_netcdf
from made_products import made_product

from l3proc.analysis.validate import orthogonal_slope
from l3proc.cli import main
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.product.writing import write_netcdf as write_product

GRID = Grid.regular(2)
FILL = 99999.0


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def validated(*arguments):
    result = invoke("validate", *arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def observed(path):
    return granule(path, {"spikes": False}).swath


@pytest.fixture(scope="module")
def products(tmp_path_factory):
    """May is 35 plus a hundredth of the latitude, and June one more; the error is 0.2."""
    folder = tmp_path_factory.mktemp("products")
    for month in (5, 6):
        product = made_product(GRID, period=Period.month(f"2015-{month}"))
        product.fields.update({"": 30 + month + GRID.mesh()[1] / 100, "_error": np.full(GRID.shape, 0.2)})
        write_product(product, folder / f"p_2015-0{month}.nc")
    return folder


@pytest.fixture
def ship(tmp_path):
    (tmp_path / "ship.csv").write_text(
        "time,lon,lat,salinity\n"
        "2015-04-30T23:59Z,-150,10.5,20\n"  # no product
        "2015-05-02T00:00Z,-150,10.5,35.01\n"  # the cell holds 35.11
        "2015-05-03T00:00Z,210.5,11.5,34.81\n"  # the same cell
        "2015-05-31T23:59Z,-120,-50.5,34.99\n"  # 34.49
        "2015-06-01T00:00Z,-10,38.5,36.39\n"  # 36.39, off Lisbon
    )
    return tmp_path / "ship.csv"


def test_points_meet_the_cell_and_month_that_hold_them(products, ship):
    result = validated(products, "--against", ship)
    differences = np.array([0.1, 0.3, -0.5, 0])
    expected = {"matchups": 4, "bias": -0.025, "rms": np.sqrt(np.mean(differences**2)), "median": 0.05}
    expected |= {"robust_std": 1.4826 * 0.15, "within_1": 0.5, "within_95": 0.75}
    assert {key: result[key] for key in expected} == pytest.approx(expected, abs=1e-3)
    biases = {zone: row["bias"] for zone, row in result["zones"].items()}
    assert biases == pytest.approx({"coastal": 0, "open warm": 0.2, "open cold": -0.5}, abs=1e-3)
    assert validated(products, "--against", ship, "--per-cell")["bias"] == pytest.approx(-0.1, abs=1e-3)
    assert validated(products, "--against", ship, "--reference-error", 0.5)["within_1"] == 1


def test_the_shares_within_the_point_error_need_a_product_that_has_one(products, ship, tmp_path):
    path = shutil.copy(products / "p_2015-05.nc", tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        if "sss_point_error" in file.variables:
            file.renameVariable("sss_point_error", "spare")
    older = validated(path, "--against", ship)
    assert older["point_within_1"] is older["zones"]["open cold"]["point_within_95"] is None
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("sss_point_error", "f4", ("time", "lat", "lon"))[:] = 0.35
    result = validated(path, "--against", ship)  # the differences are 0.1, 0.3 and -0.5
    shares = [result[key] for key in ("within_1", "within_95", "point_within_1", "point_within_95")]
    assert shares == pytest.approx([1 / 3, 2 / 3, 2 / 3, 1])
    assert invoke("validate", path, "--against", ship).stdout.splitlines()[2].split()[-2:] == ["67%", "100%"]


def test_the_table_picture_and_list_of_matchups(products, ship, tmp_path):
    copy = tmp_path / "copy.csv"
    copy.write_text(ship.read_text())
    files = ("-o", tmp_path / "v.png", "--matchups", tmp_path / "m.csv")
    result = invoke("validate", products, "--against", ship, copy, *files)
    assert (
        result.stdout.splitlines()[2].split()[:3] == ["all", "4", "-0.025"] and "duplicate" in result.stderr
    )
    assert (tmp_path / "v.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((tmp_path / "m.csv").read_text().splitlines()))
    assert (rows[2]["time"], rows[2]["reference"], rows[2]["zone"]) == (
        "2015-05-31T23:59:00Z",
        "34.99",
        "open cold",
    )
    assert invoke("validate", products, "--against", ship, "--matchups", ship).exit_code == 2


def test_no_matchups_says_why(products, tmp_path):
    (tmp_path / "old.csv").write_text("time,lon,lat,sss\n2001-02-03,0,0,35\n")
    result = invoke("validate", products, "--against", tmp_path / "old.csv")
    assert result.exit_code == 4 and "2015-05 to 2015-06" in result.stderr and "2001-02-03" in result.stderr


def test_the_slope_allows_for_errors_on_both_sides():
    random = np.random.default_rng(0)
    x, y = random.normal(0, 1, 20_000) * np.array([[1], [1.5]]) + random.normal(0, 1, (2, 20_000))
    assert orthogonal_slope(x, y, np.ones(x.size)) == pytest.approx(1.5, abs=0.04)
    assert np.polyfit(x, y, 1)[0] < 0.8
    assert orthogonal_slope(np.ones(5), np.arange(5.0), np.ones(5)) is None


def test_argo_gives_the_shallowest_good_value(tmp_path):
    cases = [  # pressures, raw flags, adjusted values, adjusted flags, position flag, expected
        ([4, 8, 20], "111", [FILL] * 3, "   ", "1", 31),
        ([4, 8, 20], "421", [FILL] * 3, "   ", "8", 32),
        ([4, 8, 20], "431", [FILL] * 3, "   ", "1", None),
        ([11, 15, 20], "111", [FILL] * 3, "   ", "1", None),
        ([20, 9, 3], "111", [FILL] * 3, "   ", "1", 33),
        ([4, 8, 20], "111", [34, 35, 36], "111", "1", 34),
        ([4, 8, 20], "111", [FILL, 35, 36], "411", "1", 35),
        ([4, 8, 20], "111", [FILL] * 3, "444", "1", None),
        ([4, 8, 20], "111", [FILL] * 3, "   ", "4", None),
        ([1, 2, 3], "411", [FILL] * 3, "   ", "1", None),  # replaces the first, at the same surfacing
    ]
    pressure, flags, adjusted, adjusted_flags, position, expected = zip(*cases, strict=True)
    time = np.datetime64("2015-05-01") + np.arange(10) % 9
    more = {
        "PSAL_QC": flags,
        "PSAL_ADJUSTED": adjusted,
        "PSAL_ADJUSTED_QC": adjusted_flags,
        "POSITION_QC": position,
    }
    path = write_argo(tmp_path / "f.nc", time, [0] * 10, [0] * 10, pressure, [[31, 32, 33]] * 10, **more)
    assert observed(path).value.tolist() == [32, *filter(None, expected[1:])]


def test_ships_flags_and_tables_depths_are_respected(tmp_path):
    variables = {
        "TIME": ("TIME", [0.0, 1, 2], {"units": "days since 2015-05-01"}),
        "LATITUDE": ("LATITUDE", [1.0, 2, 3], {}),
        "LONGITUDE": ("LONGITUDE", [1.0, 2, 3], {}),
        "POSITION_QC": ("POSITION", np.int8([1, 1, 4]), {}),
        "PSAL": ("TIME DEPTH", [[31.0], [32], [33]], {}),
        "PSAL_QC": ("TIME DEPTH", np.int8([[4], [1], [1]]), {}),
    }
    assert observed(write_netcdf(tmp_path / "tsg.nc", variables)).value.tolist() == [32]
    rows = "".join(f"2015-05-01,1,2,{row}\n" for row in ("5,31,4", "6,32,1", "500,33,1"))
    (tmp_path / "t.csv").write_text(f"time,lon,lat,pres,psal,psal_qc\n{rows}")
    assert observed(tmp_path / "t.csv").value.tolist() == [32]


@pytest.mark.parametrize("units", ["days since 2015-01-15", "months since 0000-01-01"])
def test_a_gridded_reference_is_matched_by_month_and_weighted_by_area(products, tmp_path, units):
    fine = Grid.regular(1)
    lat = fine.mesh()[1]
    steps = 31 + np.arange(12)[:, None, None] + lat / 100 - (lat > 30)  # that cap is a quarter of the globe
    variables = {
        "time": ("time", 30.0 * np.arange(12), {"units": units}),
        "lat": ("lat", fine.lat, {}),
        "lon": ("lon", fine.lon + 180, {}),
        "s_an": ("time lat lon", np.float32(steps), {}),
    }
    result = validated(products, "--against", write_netcdf(tmp_path / "atlas.nc", variables))
    assert (result["matchups"], result["warnings"]) == (2 * 90 * 180, [])
    assert [result["bias"], result["rms"], result["within_95"]] == pytest.approx([0.25, 0.5, 0.75], abs=1e-3)


def test_a_reference_of_another_month_is_used_with_a_warning(products):
    result = validated(products / "p_2015-06.nc", "--against", products / "p_2015-05.nc")
    assert result["bias"] == pytest.approx(1, abs=1e-3) and "is of 2015-05" in result["warnings"][0]


def test_a_map_dated_only_by_compact_attributes_is_known_to_be_of_another_month(products, tmp_path):
    variables = {"lat": ("lat", GRID.lat, {}), "lon": ("lon", GRID.lon, {})}
    variables["sss"] = ("lat lon", np.full(GRID.shape, 35.0), {})
    span = {"time_coverage_start": "20191101T000000Z", "time_coverage_end": "20191201T000000Z"}
    result = validated(products, "--against", write_netcdf(tmp_path / "a.nc", variables, **span))
    assert "a.nc is of 2019-11" in result["warnings"][0]


def week_of(folder, first, value, days=7):
    product = made_product(GRID, period=Period.of_days(first, np.datetime64(first) + days - 1))
    product.fields.update({"": np.full(GRID.shape, value)})
    write_product(product, folder / f"p_{product.period}.nc")
    return folder / f"p_{product.period}.nc"


def test_an_observation_meets_the_running_mean_that_is_nearest_in_time(ship, tmp_path):
    for first, value in (("2015-04-26", 30.0), ("2015-04-28", 35.0), ("2015-04-30", 36.0)):
        week_of(tmp_path, first, value)
    result = validated(tmp_path, "--against", ship)  # their middles are noon of 29 April, 1 May and 3 May
    assert result["matchups"] == 3
    assert result["bias"] == pytest.approx(np.mean([35 - 20, 35 - 35.01, 36 - 34.81]), abs=1e-3)


def test_a_week_against_its_twin_its_month_and_a_climatology(products, tmp_path):
    (others := tmp_path / "others").mkdir()
    week = week_of(tmp_path, "2015-05-27", 35.0)
    for first, value in (("2015-05-26", 30.0), ("2015-05-27", 34.0)):
        week_of(others, first, value)
    assert validated(week, "--against", others)["bias"] == pytest.approx(1)
    monthly = validated(week, "--against", products)
    assert monthly["bias"] == pytest.approx(0, abs=1e-3) and "is of 2015-05" in monthly["warnings"][0]
    variables = {
        "time": ("time", np.arange(12.0), {"units": "months since 0000-01-01"}),
        "lat": ("lat", GRID.lat, {}),
        "lon": ("lon", GRID.lon, {}),
        "s_an": ("time lat lon", np.float32(31 + np.arange(12)[:, None, None] + np.zeros(GRID.shape)), {}),
    }
    atlas = write_netcdf(tmp_path / "atlas.nc", variables)
    assert validated(week, "--against", atlas)["bias"] == pytest.approx(-2 / 7)  # two of its days are June's


def test_real_floats_count_with_estimated_times_and_in_every_data_mode(real_data):
    assert [len(observed(path)) for path in sorted(real_data.glob("insitu/*_prof.nc"))] == [54, 212]


def test_a_simulated_month_against_a_real_float(real_data, tmp_path):
    path = real_data / "insitu/2902269_prof.nc"
    with netCDF4.Dataset(path) as argo:
        argo.set_auto_mask(False)
        time = np.datetime64("1950-01-01") + (argo["JULD"][:] * 86400).astype("m8[s]")
        month = time[20].astype("M8[M]")
        points = []
        for k in np.flatnonzero(time.astype("M8[M]") == month):
            kind = "" if argo["DATA_MODE"][k] == b"R" else "_ADJUSTED"
            good = np.isin(argo[f"PSAL{kind}_QC"][k], [b"1", b"2"]) & (argo[f"PRES{kind}"][k] <= 10)
            points += [
                (argo["LONGITUDE"][k], argo["LATITUDE"][k], x) for x in argo[f"PSAL{kind}"][k][good][:1]
            ]
    lon, lat, salinity = np.transpose(points)
    bounds = [round(edge) for edge in (lon[0] - 8, lon[0] + 8, lat[0] - 8, lat[0] + 8)]
    truth = next(real_data.glob("fields/smap*"))
    invoke(
        "simulate",
        "-o",
        tmp_path / "l2",
        "--month",
        month,
        "--days",
        7,
        "--truth",
        truth,
        "--bounds",
        *bounds,
    )
    invoke(
        "run",
        "-i",
        tmp_path / "l2",
        "-o",
        tmp_path / "l3",
        "--month",
        month,
        "--set",
        f"grid.bounds={bounds}",
        "--set",
        "output.report=false",
    )
    (product,) = (tmp_path / "l3").glob("*.nc")
    with netCDF4.Dataset(product) as file:
        difference = file["sss"][0][(lat - bounds[2]).astype(int), (lon - bounds[0]).astype(int)] - salinity
    result = validated(product, "--against", path)
    assert result["matchups"] == len(points) >= 3
    assert [result["bias"], result["rms"]] == pytest.approx(
        [difference.mean(), np.sqrt(np.mean(difference**2))], abs=1e-4
    )
