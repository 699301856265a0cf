"""Swaths from a caller's arrays: their passes, and what their values are."""

from datetime import UTC, datetime, timedelta, timezone

import netCDF4
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import l3proc
from l3proc import Swath
from l3proc.core.errors import UsageError
from l3proc.core.quantity import Quantity
from l3proc.samples.passes import stable_order
from l3proc.samples.swath import concatenate

START = np.datetime64("2020-03-10", "ms")


def after(seconds):
    return START + (1e3 * np.asarray(seconds)).astype("m8[ms]")


def flight(seconds, period=6000.0, inclination=98.0):
    """A circular orbit from its southern turn: longitude, latitude, time, and the half orbits flown."""
    angle, tilt = 2 * np.pi * seconds / period - np.pi / 2, np.radians(inclination)
    lon = np.degrees(np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle))) - seconds / 240
    lat = np.degrees(np.arcsin(np.sin(tilt) * np.sin(angle)))
    return lon % 360, lat, after(seconds), (2 * seconds // period).astype(int)


@given(seed=st.integers(0, 999), inclination=st.sampled_from([35.0, 66.0, 98.0]))
def test_orbits_are_found_across_gaps_and_in_any_order(seed, inclination):
    random = np.random.default_rng(seed)
    seconds = np.arange(random.uniform(0, 6000), 30_000, 5)
    for start in 4000 * np.arange(1, 7) + random.uniform(0, 2000, 6):  # land
        seconds = seconds[(seconds < start) | (seconds > start + random.uniform(0, 1500))]
    seconds = random.permutation(seconds)
    clear = np.abs((seconds + 1500) % 3000 - 1500) > 5  # the sample at a turn may go with either pass
    lon, lat, time, half = flight(seconds, inclination=inclination)
    swath = Swath(lon, lat, time, seconds)
    assert not swath.wide and (swath.value == np.float32(seconds)).all() and (abs(swath.lon) <= 180).all()
    np.testing.assert_array_equal(swath.direction[clear], 1 - 2 * (half[clear] % 2))
    np.testing.assert_array_equal(swath.orbit[clear], half[clear] // 2 - half.min() // 2)


def test_an_orbit_carries_on_into_the_next_file():
    seconds = np.arange(2.5, 20_000, 5)
    parts = [Swath(*flight(part)) for part in np.split(seconds, [300, 600, 1200, 1900])]
    np.testing.assert_array_equal(concatenate(parts).orbit, seconds // 6000)


def test_real_altimetry_has_the_passes_that_its_producer_marks(real_data):
    swath = l3proc.read(real_data / "altimetry", variable="ssh")
    marked = []
    for path in sorted((real_data / "altimetry").iterdir()):
        with netCDF4.Dataset(path) as file:
            marked.append(file["pass"][:][~np.ma.getmaskarray(file["ssh"][:])])
    marked = np.concatenate(marked)
    assert swath.track_starts().size - 1 == np.count_nonzero(np.diff(marked)) + 1 == 257
    assert np.count_nonzero(swath.direction != np.where(marked % 2, 1, -1)) <= 257  # the sample at a turn
    assert swath.valid_range == (-np.inf, np.inf)  # each file states its own least and greatest value


@pytest.mark.parametrize("time", [None, "2020-03-10T06:00Z", after(np.indices((30, 40))[0])])
def test_a_scene_is_one_wide_pass(time):
    lat, lon = 0.06 * np.indices((30, 40))
    swath = Swath(lon, lat, time, lat)
    assert swath.wide and swath.track_starts().tolist() == [0, 1200] and not np.isnat(swath.time).any()


@pytest.mark.parametrize("knots", [0, 12])
def test_a_ship_or_a_mooring_has_a_pass_for_each_day(knots):
    hours = np.arange(0, 120, 0.25)
    swath = Swath(hours * knots / 60, 0 * hours, after(3600 * hours), hours)
    assert not swath.wide and not swath.direction.any() and (swath.orbit == hours // 24).all()


def test_scattered_samples_are_no_satellite():
    random = np.random.default_rng(0)
    lon, lat = random.uniform(-10, 10, (2, 5000))
    assert not Swath(lon, lat, after(random.uniform(0, 2e6, 5000)), lat).direction.any()


@pytest.mark.parametrize(
    "time",
    [
        ["2020-03-10T06:00:00Z", "2020-03-10T08:00+02:00"],
        [
            datetime(2020, 3, 10, 6, tzinfo=UTC),
            datetime(2020, 3, 10, 1, tzinfo=timezone(timedelta(hours=-5))),
        ],
        np.array(["2020-03-10T06"] * 2, "M8[ns]"),
        xarray.date_range("2020-03-10T07:00", periods=1, tz="Europe/Paris").repeat(2),
        datetime(2020, 3, 10, 6),
    ],
)
def test_times_of_any_kind(time):
    assert (Swath([0, 1], [0, 1], time, [1, 2]).time == np.datetime64("2020-03-10T06:00")).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [0, 1], None, [1]), r"one shape.*lat \(2,\), value \(1,\)"),
        (([0, 1], [0, 1], after([1]), [1, 2]), r"time \(1,\)"),
        (([0], [0], after([1]), [1], [0, 0], [1], [1]), r"orbit \(2,\)"),
        (([0], [0], [1.5], [1]), "not bare numbers"),
        (([0], [0], ["soon"], [1]), "dates and times"),
        (([0], [120], None, [1]), "swapped"),
        (([0], [0], None, ["high"]), "value must hold numbers"),
    ],
)
def test_wrong_arrays_are_explained(arguments, message):
    with pytest.raises(UsageError, match=message):
        Swath(*arguments)


def test_values_are_salinity_only_when_named_so():
    arrays = [0, 1], [0, 1], None, np.ma.masked_array([1, 2], [False, True])
    assert Swath(*arrays).quantity.name == "value" and np.isnan(Swath(*arrays).value[1])
    assert Swath(*arrays, name="salinity").quantity.is_salinity
    waves = Swath(*arrays, name="wave height", units="m").select(slice(1))
    assert (waves.quantity.name, waves.quantity.units, waves.valid_range) == ("wave_height", "m", (0, np.inf))


def test_joined_swaths_keep_the_widest_range_and_any_mark_of_simulation():
    def one(size, **extra):
        return Swath(*np.zeros((2, size)), None, np.ones(size), **extra)

    joined = concatenate([one(0), one(1, valid_range=(0, 40)), one(1, valid_range=(1, 45), simulated=True)])
    assert (joined.valid_range, joined.simulated) == ((0, 45), True)


@pytest.mark.parametrize(
    ("name", "units", "standard_name", "direction", "magnitude"),
    [
        ("wind_dir", "degree", None, True, False),
        ("x", "degrees", "sea_surface_wave_from_direction", True, False),
        ("WDIR", "degT", None, True, False),
        ("sensorAzimuth", "rad", None, True, False),
        ("heading", None, None, True, False),
        ("x", "degree", "sea_surface_wave_directional_spread", False, False),
        ("wind_dir_error", "degree", None, False, False),
        ("incidence", "degree", None, False, False),
        ("sw_dir", "W m-2", None, False, False),
        ("swh_ku", "m", None, False, True),
        ("value", "m", "sea_surface_wave_significant_height", False, True),
        ("windSpeed", "m/s", None, False, True),
        ("wind_speed_anomaly", "m/s", None, False, False),
        ("u_speed", "m/s", None, False, False),
        ("ssha", "m", "sea_surface_height_above_sea_level", False, False),
    ],
)
def test_directions_and_magnitudes_are_known_by_name(name, units, standard_name, direction, magnitude):
    quantity = Quantity(name, units, name, standard_name)
    assert (quantity.is_direction, quantity.is_never_negative) == (direction, magnitude)


@pytest.mark.parametrize("spread", [1, 50, 2**40, 2**62])
def test_the_quick_order_is_the_stable_one(spread):
    keys = np.random.default_rng(0).integers(-spread, spread, 256)
    np.testing.assert_array_equal(stable_order(keys), np.argsort(keys, kind="stable"))
