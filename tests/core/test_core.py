import numpy as np
import pytest

from l3proc import Grid, L3procError, Swath
from l3proc.core.grid import Field
from l3proc.core.land import is_sea
from l3proc.core.period import Period
from l3proc.numerics.statistics import smoothed
from l3proc.samples.swath import concatenate


def swath(size, **extra):
    return Swath(
        *np.zeros((2, size)), np.zeros(size, "M8[ms]"), np.arange(size), *np.zeros((3, size)), **extra
    )


def test_month_runs_from_midnight_to_midnight():
    month = Period.month("2015-12")
    times = np.array(
        ["2015-11-30T23:59:59.999", "2015-12-01", "2015-12-31T23:59:59.999", "2016-01-01"], "M8[ms]"
    )
    assert month.holds(times).tolist() == [False, True, True, False]
    assert Period.of_months(times[2]) == month
    assert [str(month.shifted(step)) for step in range(3)] == ["2015-12", "2016-01", "2016-02"]


@pytest.mark.parametrize("text", ["2015-13", "May", "15-05", ""])
def test_not_a_month(text):
    with pytest.raises(L3procError, match="YYYY-MM"):
        Period.month(text)


def test_grids():
    assert Grid.regular().area().sum() == pytest.approx(4 * np.pi)
    assert Grid.regular(10, (0, 360, -90, 90)).lon[0] == -175
    assert Grid.regular(10, (200, 220, 0, 10)).lon.tolist() == [-155, -145]
    assert Grid.regular(0.1, (0, 0.3, 0, 0.7)).shape == (7, 3)


@pytest.mark.parametrize(
    ("resolution", "bounds"), [(0, None), (1e-4, None), (1, (0, 10, 5, 0)), (1, (5, 5, 0, 1))]
)
def test_impossible_grids(resolution, bounds):
    with pytest.raises(L3procError):
        Grid.regular(resolution, bounds)


def test_field_interpolates_across_the_dateline_and_averages_by_area():
    grid = Grid.regular(1)
    lon, lat = grid.mesh()
    field = Field(grid, np.sin(np.radians(lon)) + lat)
    assert field.at(np.array([179.9, -179.9]), np.array([10.2, 0])) == pytest.approx(
        [10.20175, -0.00175], abs=1e-5
    )
    northern_mean = Field(grid, lat).cell_means(Grid.regular(90, (135, -135, 0, 90))).item()
    assert northern_mean == pytest.approx(90 - 180 / np.pi, abs=0.01)


def test_smoothing_damps_a_wave_as_a_gaussian_does():
    grid = Grid.regular(1)
    wave = np.cos(np.radians(18 * grid.mesh()[0]))
    response = smoothed(grid, wave, 300)[90] / wave[90]
    assert response == pytest.approx(np.exp(-0.5 * (300 * 18 / 6371) ** 2), rel=0.005)


def test_land_mask():
    baltic, sahara, caspian, pacific = is_sea(np.array([19, 10, 51, 200]), np.array([57, 23, 42, 0]))
    assert [baltic, sahara, caspian, pacific] == [True, False, False, True]


def test_concatenation_numbers_orbits_and_keeps_counts():
    first = swath(3).drop(np.array([True, False, False]), "land")
    joined = concatenate([first, swath(0), swath(2, uncertainty=np.ones(2), rejected={"land": 4}), swath(1)])
    assert joined.value.tolist() == [1, 2, 0, 1, 0]
    assert joined.orbit.tolist() == [0, 0, 1, 1, 2]
    assert joined.track_starts().tolist() == [0, 2, 4, 5]
    assert joined.rejected == {"land": 5}
    np.testing.assert_array_equal(joined.uncertainty, [np.nan, np.nan, 1, 1, np.nan])
