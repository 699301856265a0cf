import json

import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from made_products import made_product

from l3proc.analysis.eof import find_modes, times_of_year, without_seasons
from l3proc.cli import main
from l3proc.core.errors import UsageError
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.pipeline.task import write_files

GRID = Grid.regular(6)
LON, LAT = np.radians(GRID.mesh())
PATTERNS = np.stack([np.cos(LAT) * np.sin(2 * LON), np.sin(3 * LAT) * np.cos(LON)])
PHASE = 2 * np.pi * np.arange(24) / 24
SERIES = np.sqrt(2) * np.stack([0.5 * np.sin(2 * PHASE), 0.25 * np.cos(3 * PHASE)])


def planted(noise=0.1):
    """Two modes, with a fifth of the values missing at random and a quarter of each month in one block."""
    random = np.random.default_rng(0)
    maps = 35 + np.einsum("mt,myx->tyx", SERIES, PATTERNS) + random.normal(0, noise, (24, *GRID.shape))
    maps[random.random(maps.shape) < 0.2] = np.nan
    for one in maps:
        one[:, (random.integers(60) + np.arange(15)) % 60] = np.nan
    return maps


def correlation(a, b):
    both = np.isfinite(a)
    return abs(np.corrcoef(a[both], b[both])[0, 1])


def write_run(folder, maps, grid=GRID, year=2015):
    folder.mkdir(exist_ok=True)
    for step, values in enumerate(maps):
        month = Period.month(f"{year}-01").shifted(step)
        write_files(made_product(grid, period=month, fields={"": values}), folder / f"sss_{month}", False)
    return str(folder)


def test_without_gaps_it_is_the_area_weighted_svd():
    maps = np.random.default_rng(1).normal(size=(9, *GRID.shape))
    weight = np.sqrt(np.cos(LAT))
    left, singular, right = np.linalg.svd(((maps - maps.mean(axis=0)) * weight).reshape(9, -1), False)
    modes = find_modes(maps, GRID.area(), 20)
    np.testing.assert_allclose(modes.explained, (singular**2 / np.sum(singular**2))[:8])
    np.testing.assert_allclose(np.abs(modes.amplitudes), 3 * np.abs(left.T[:8]), atol=1e-8)
    assert correlation((modes.patterns[0] * weight).ravel(), right[0]) > 1 - 1e-10
    np.testing.assert_allclose(modes.mean + np.einsum("mt,myx->tyx", modes.amplitudes, modes.patterns), maps)


@pytest.mark.parametrize("count", [2, 8])
def test_planted_modes_keep_their_size_despite_gaps(count):
    modes = find_modes(planted(), GRID.area(), count)
    assert modes.settled
    for found, pattern, size in zip(modes.patterns, PATTERNS, (0.5, 0.25), strict=False):
        assert correlation(found, pattern) > 0.95
        assert np.nanstd(found) == pytest.approx(size * pattern.std(), rel=0.1)


def test_removing_the_seasons_leaves_what_does_not_repeat_yearly():
    maps = 35 + np.einsum("mt,myx->tyx", SERIES, PATTERNS)  # the first mode has a period of 12 months
    left = without_seasons(maps, np.arange(24) % 12 + 1)
    np.testing.assert_allclose(left, 35 + SERIES[1][:, None, None] * PATTERNS[1])


@pytest.mark.parametrize(
    ("first", "count", "slots"),
    [(Period.of_months("2014-12", 3), 8, 4), (Period.of_days("2015-01-05", "2015-01-11"), 105, 52)],
)
def test_seasons_are_removed_from_any_period(first, count, slots):
    periods = [first.shifted(step) for step in range(count)]
    days = np.array([(period.middle - first.start) / np.timedelta64(1, "D") for period in periods])
    cycle = np.sin(2 * np.pi * days / 365.25)[:, None, None]
    assert len(set(times_of_year(periods))) == slots
    # The years' periods are up to a step apart, so at most half a step's change is left: 0.06 for weeks.
    assert np.abs(without_seasons(cycle, times_of_year(periods))).max() < 2 * np.pi * 3.5 / 365.25 + 0.005
    with pytest.raises(UsageError, match="two years"):
        times_of_year(periods[: 3 * count // 4])


def test_command_takes_running_means_but_not_among_months(tmp_path):
    for step, values in enumerate(planted()[:4], 1):
        period = Period.of_days(f"2015-05-0{step}", f"2015-05-1{step}")
        write_files(made_product(GRID, period=period, fields={"": values}), tmp_path / f"sss_{period}", False)
    months = write_run(tmp_path / "months", planted()[:1])
    command = ["eof", str(tmp_path), "-o", str(tmp_path / "eof.nc"), "--modes=1"]
    assert "monthly and 11-day" in CliRunner().invoke(main, [*command, months]).stderr
    assert CliRunner().invoke(main, command).exit_code == 0
    with xarray.open_dataset(tmp_path / "eof.nc") as modes:
        assert list(modes.time_bnds.values[1].astype("M8[D]").astype(str)) == ["2015-05-02", "2015-05-13"]


def test_command_recovers_two_planted_modes(tmp_path):
    folder = write_run(tmp_path / "run", planted())
    (tmp_path / "run" / "sss_2015-07.nc").unlink()
    output = tmp_path / "run" / "modes.nc"
    result = CliRunner().invoke(main, ["eof", folder, "-o", str(output), "--modes", "2", "--json"])
    assert json.loads(result.stdout)["files"] == [str(output), str(output.with_suffix(".png"))]
    with xarray.open_dataset(output) as modes:
        assert modes.time.size == 23
        for found, pattern in zip(modes.pattern.values, PATTERNS, strict=True):
            assert correlation(found, pattern) > 0.95
        for found, series in zip(modes.amplitude.values, np.delete(SERIES, 6, axis=1), strict=True):
            assert correlation(found, series) > 0.99


def test_command_refuses_what_is_not_one_run(tmp_path):
    run = write_run(tmp_path / "run", planted()[:3])
    short = write_run(tmp_path / "short", planted()[:2])
    coarse = write_run(tmp_path / "coarse", [np.ones((18, 36))], Grid.regular(10), 2016)
    broken = write_run(tmp_path / "broken", planted()[:4])
    (tmp_path / "broken" / "sss_2015-02.nc").write_text("")
    for arguments, status, message in [
        ([run, short], 2, "both hold 2015-01"),
        ([run, coarse], 2, "different grids"),
        ([short], 4, "at least 3 maps"),
        ([broken], 4, "sss_2015-02.nc: cannot be read"),
        ([str(tmp_path)], 4, "holds no products"),
        ([run, "--remove-seasons"], 2, "at least two years"),
        ([run, "-o", f"{run}/sss_2015-01.nc"], 2, "choose another name"),
    ]:
        result = CliRunner().invoke(main, ["eof", "-o", str(tmp_path / "eof.nc"), *arguments])
        assert result.exit_code == status and message in result.stderr, arguments


def test_command_takes_another_producers_file_of_many_months(tmp_path):
    times = np.arange("2015-01", "2017-01", dtype="M8[M]").astype("M8[ns]") + np.timedelta64(14, "D")
    axes = {"time": times, "lat": GRID.lat[::-1], "lon": GRID.lon}
    height = xarray.DataArray(planted()[:, ::-1], axes, name="height", attrs={"units": "m"})
    height.to_netcdf(tmp_path / "heights.nc")
    (tmp_path / "README").write_text("Heights.")
    command = ["eof", str(tmp_path), "-o", str(tmp_path / "eof.nc"), "--modes=1", "--remove-seasons"]
    xarray.Dataset(attrs={"l3proc_analysis": "eof"}).to_netcdf(tmp_path / "eof.nc")  # as a last run left it
    assert CliRunner().invoke(main, command).exit_code == 0
    with xarray.open_dataset(tmp_path / "eof.nc") as modes:
        assert list(modes.time_bnds.values[1].astype("M8[D]").astype(str)) == ["2015-02-01", "2015-03-01"]
        assert modes.pattern.units == "m" and correlation(modes.pattern.values[0], PATTERNS[1]) > 0.9
    height.isel(time=0, drop=True).to_netcdf(tmp_path / "atlas.nc")
    assert "atlas.nc has no date" in CliRunner().invoke(main, command).stderr


def test_the_annual_cycle_leads_in_real_monthly_maps(real_data, tmp_path):
    command = ["eof", str(real_data / "aquarius" / "monthly"), "-o", str(tmp_path / "eof.nc"), "--modes=2"]
    assert CliRunner().invoke(main, command).exit_code == 0
    with xarray.open_dataset(tmp_path / "eof.nc") as modes:
        months, amplitudes = modes.time.values.astype("M8[M]"), modes.amplitude.values
        assert list(months) == list(np.arange("2011-12", "2013-01", dtype="M8[M]"))
        assert modes.explained.sum() > 0.5
    phase = 2 * np.pi * np.arange(13) / 12
    year = np.column_stack([np.ones(13), np.cos(phase), np.sin(phase)])
    weights, left, *_ = np.linalg.lstsq(year, amplitudes.T)
    assert (1 - left / 13 > 0.8).all()  # each is mostly a wave of one year
    lag = np.diff(np.arctan2(weights[2], weights[1])) % np.pi
    assert lag == pytest.approx(np.pi / 2, abs=0.4)  # and they lie a season apart
