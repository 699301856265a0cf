"""Spikes, and the screening that the user sets."""

import numpy as np
import pytest
from made_granules import aquarius_arrays, granule, track_variables, write_aquarius, write_netcdf, write_smos
from pydantic import ValidationError

from l3proc.core.errors import UsageError
from l3proc.readers.screening import ScreeningSettings
from l3proc.readers.spikes import find_spikes

STEP = 10 / 111.2  # degrees between samples


def along_track(value, lat=None):
    """Tracks of 1,000 samples, up a meridian."""
    lat = np.arange(value.size) % 1000 * STEP - 45 if lat is None else lat
    starts = np.append(np.arange(0, value.size, 1000), value.size)
    return find_spikes(
        np.zeros(value.size, "f4"), np.float32(lat), np.float32(value), starts, False, 4.5, 1.5
    )


def noise(shape, level):
    return np.random.default_rng(0).normal(0, level, shape)


def test_spikes_of_3_psu_go_high_and_low_alone_in_pairs_and_at_the_ends():
    value = 35 + noise(20_000, 0.25)
    places = np.concatenate([np.arange(50, 20_000, 100), [0, 999, 1051, 2001]])
    value[places] += np.where(places // 100 % 2, 3, -3)
    assert np.flatnonzero(along_track(value)).tolist() == sorted(places)


@pytest.mark.parametrize("level", [0.25, 1.0, 2.5])
def test_ordinary_noise_stays_at_any_level(level):
    assert along_track(35 + noise(100_000, level)).mean() < 3e-4


@pytest.mark.parametrize("level", [0, 0.25])
@pytest.mark.parametrize("length", [1000, 504, 498, 490], ids=["whole", "past_peak", "at_peak", "on_slope"])
def test_plumes_fronts_and_the_baltic_stay(length, level):
    km = 10.0 * (np.arange(length) - 500)
    plume = 35 - 20 * np.exp(-0.5 * (km / 42.5) ** 2)  # as narrow as a 100 km footprint allows
    for field in (plume, 21 - 14 * np.tanh(km / 50), np.where(km < -300, 35.0, 30.0), np.full(length, 5.0)):
        assert not along_track(field + noise(length, level)).any()


def test_samples_beyond_a_gap_are_not_neighbours():
    lat, value = np.arange(60) * STEP, np.full(60, 35.0)
    lat[30:] += 5
    lat[32:] += 5
    value[30:32] = 7  # a glimpse of a brackish sea between two coasts
    assert not along_track(value, lat).any()


def test_a_wide_swath_is_searched_in_space_whatever_its_order():
    row, column = np.indices((150, 60))
    lat, lon = row * 0.135, (176 + column * 0.135 + 180) % 360 - 180
    value = 35 + noise(row.shape, 0.3) - 10 * np.exp(-0.5 * ((row - 75) ** 2 + (column - 30) ** 2) / 2**2)
    spiked = (row % 20 == 3) & (column % 10 == 9)
    value += spiked * np.where(row % 40 == 3, 3, -3)
    order = np.random.default_rng(1).permutation(value.size)
    columns = (np.float32(x).ravel()[order] for x in (lon, lat, value))
    found = find_spikes(*columns, np.array([0, value.size]), True, 4.5, 1.5)
    np.testing.assert_array_equal(found, spiked.ravel()[order])


def test_each_dropped_sample_counts_once(tmp_path):
    arrays = aquarius_arrays()
    arrays["Aquarius Data/SSS"][[5, 10, 15], 0] = 50, 39, 60
    arrays["Aquarius Flags/radiometer_flags"][15, :, 1] = 1 << 3 | 1 << 5
    path = write_aquarius(tmp_path / "q", arrays)
    swath = granule(path, {"direction": "Ascending", "beams": "1, 3"}).swath
    assert swath.rejected == {
        "other direction": 90,
        "other beam": 30,
        "land": 2,
        "out of range": 1,
        "spike": 1,
    }
    assert len(swath) == 56
    assert len(granule(path, {"enabled": False, "beams": 1}).swath) == 180
    assert granule(path, {"flags": False, "spikes": False}).swath.rejected == {"out of range": 2}
    assert len(granule(path, {"max_uncertainty": 0.1}).swath) == 0


@pytest.mark.parametrize(
    ("rule", "kept"),
    [
        ({"min": 2, "max": 4}, [2, 3, 4]),
        ({"values": [0, 5]}, [0, 5]),
        ({"bits_clear": 0}, [0, 2, 4, 6]),
        ({"bits_set": [1, 2]}, [6]),
    ],
)
def test_rules(tmp_path, rule, kept):
    variables = track_variables() | {"q": ("obs", np.int8([0, 1, 2, 3, 4, 5, 6, -1]), {"_FillValue": -1})}
    path = write_netcdf(tmp_path / "t.nc", variables)
    swath = granule(path, {"rules": [{"variable": "q", **rule}]}, variable="height").swath
    assert (swath.value - 100).tolist() == kept and swath.rejected == {"rule on q": 8 - len(kept)}


def test_a_flag_word_of_zero_is_clear_though_declared_missing(tmp_path):
    path = write_smos(tmp_path / "s.nc", flags=64 * (np.arange(200) < 10))
    assert len(granule(path, {"rules": {"variable": "Control_Flags_corr", "bits_clear": 6}}).swath) == 180


def test_other_variables_lose_spikes_only_on_request(tmp_path):
    variables = track_variables(40)
    variables["height"][1][20] = 500
    path = write_netcdf(tmp_path / "t.nc", variables)
    assert granule(path).swath.rejected == {}
    assert granule(path, {"spike_floor": 10}).swath.rejected == {"spike": 1}
    with pytest.raises(UsageError, match="has no passes"):
        granule(path, {"direction": "ascending"})


@pytest.mark.parametrize(
    "given", [{"beams": [4]}, {"beams": []}, {"valid_range": [9, 1]}, {"rules": {"variable": "q"}}]
)
def test_impossible_settings(given):
    with pytest.raises(ValidationError):
        ScreeningSettings(**given)


@pytest.mark.parametrize(("west", "south"), [(178, -2), (0, 86), (0, 60)])
def test_a_wide_swaths_spikes_are_found_at_the_dateline_and_the_pole(west, south):
    lon, lat = (axis.ravel() for axis in np.meshgrid(west + np.arange(40) / 10, south + np.arange(40) / 10))
    value, planted = np.zeros(lon.size), np.arange(19, lon.size, 123)
    value[planted] = 5
    columns = (np.float32(column) for column in ((lon + 180) % 360 - 180, lat, value))
    found = find_spikes(*columns, np.array([0, lon.size]), True, 4.5, 1.5)
    np.testing.assert_array_equal(np.flatnonzero(found), planted)
