"""Bounds on the real sets of `make score`. Run with -s to see their rows."""

import numpy as np
import pytest
from flights import rms
from scipy.spatial import KDTree

import l3proc
from benchmarks.score import real
from benchmarks.score.peer import places_km

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("real_data")]


def checked(row):
    print(f"\n{row}")
    assert row.reached > 0.99
    return row


@pytest.fixture(scope="module")
def altimetry(real_data):
    (split,) = real.altimetry()
    return split


@pytest.mark.parametrize(("method", "most"), [("oi", 0.95), ("local", 1.05)])
def test_altimetry(altimetry, method, most):
    miss, error, seconds = altimetry.predicted(method)
    row = checked(altimetry.judged("altimetry", method, miss, error, seconds))
    around = KDTree(places_km(altimetry.kept)).query_ball_point(places_km(altimetry.withheld), 450)
    energy = np.array([altimetry.kept.value[near].std() for near in around])
    quiet, energetic = (
        np.mean((np.abs(miss) <= 1.96 * error)[third & np.isfinite(miss)])
        for third in (energy < np.percentile(energy, 33), energy > np.percentile(energy, 67))
    )
    print(f"quiet third {quiet:.1%}, energetic {energetic:.1%}")
    assert row.ratio <= most
    assert all(0.92 <= share <= 0.98 for share in (row.inside, quiet, energetic))


def test_daily_maps_of_altimetry_beat_one_of_ten_days(altimetry):
    kept, withheld, grid = altimetry.kept, altimetry.withheld, l3proc.Grid.regular()
    whole = l3proc.Mapper(kept, grid, method="oi").predict(withheld.lon, withheld.lat).value.values
    daily, days = np.empty(len(withheld)), withheld.time.astype("datetime64[D]")
    for day in np.unique(days):
        mapper = l3proc.Mapper(kept, grid, method="oi", period=(day, day + 1))
        daily[days == day] = mapper.predict(withheld.lon[days == day], withheld.lat[days == day]).value
    print(f"\ndaily {rms(daily - withheld.value):.4f}, ten days {rms(whole - withheld.value):.4f}")
    assert rms(daily - withheld.value) < rms(whole - withheld.value)


def test_heatons_scene():
    row = checked(real.whole("heaton", real.heaton(), "oi"))
    assert row.rms <= 1.64
    assert 0.92 <= row.inside <= 0.98


@pytest.mark.parametrize("name", ["smos", "ascat", "amsr2"])
def test_swaths_with_a_fifth_withheld_in_blocks(name):
    splits = real.SETS[name]()
    for method in ("local", "oi"):
        assert 0.90 <= checked(real.whole(name, splits, method)).inside <= 0.98
