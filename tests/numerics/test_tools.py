"""The tools that several layers share, each against its definition."""

import numpy as np
import pytest
from scipy.special import gamma, kv

from l3proc.core.land import is_open_sea, is_sea
from l3proc.core.sphere import KM_PER_DEGREE, distance_km, lon_lat, unit_vectors
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.matern import FIVE_HALVES, THREE_HALVES, matern, matern_slope
from l3proc.numerics.statistics import group_medians, robust_rms, robust_std, weighted_median


def scattered_places(count, seed=0):
    return lon_lat(np.random.default_rng(seed).standard_normal((count, 3)))


@pytest.mark.parametrize(("order", "nu"), [((0.0, 0.0), 0.5), (THREE_HALVES, 1.5), (FIVE_HALVES, 2.5)])
def test_matern_and_its_slope_match_the_bessel_form(order, nu):
    def bessel(r):
        return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)

    r, step = np.geomspace(0.05, 20, 30), 1e-6
    np.testing.assert_allclose(matern(r, order), bessel(r), rtol=1e-12)
    slope = (bessel(np.sqrt(r**2 + step)) - bessel(np.sqrt(r**2 - step))) / (2 * step)
    np.testing.assert_allclose(matern_slope(r, order), slope, rtol=1e-5)


@pytest.mark.parametrize(("size_km", "radius"), [(1400, 0.9), (600, 0.8)])
def test_the_partition_of_unity_misses_no_disc_even_at_the_poles(size_km, radius):
    lattice, (lon, lat) = Lattice(size_km), scattered_places(500)
    lat[:100] = np.sign(lat[:100]) * np.linspace(70, 90, 100)
    centres = lattice.centres(np.arange(len(lattice)))
    km = distance_km(unit_vectors(lon, lat)[:, None], unit_vectors(centres.lon, centres.lat))
    expected = np.maximum(1 - (km / (radius * lattice.size_km)) ** 2, 0) ** 2
    place, cell, weight = lattice.partition_of_unity(lon, lat, radius)
    found = np.zeros_like(expected)
    np.add.at(found, (place, cell), weight)
    np.testing.assert_allclose(found, expected / expected.sum(axis=1, keepdims=True), atol=1e-12)


def test_robust_statistics_hardly_feel_outliers():
    values = np.random.default_rng(0).normal(0, 2, 20_000)
    values[::100] = 1e6
    assert (robust_rms(values), robust_std(values + 5)) == pytest.approx((2, 2), rel=0.03)
    label = np.arange(values.size) % 7
    assert group_medians(label, values).tolist() == [np.median(values[label == each]) for each in range(7)]
    assert weighted_median(np.array([3.0, 1, 2, 9]), np.array([1.0, 1, 5, 0])) == 2


def test_open_sea_has_no_land_in_reach():
    (lon, lat), others = scattered_places(200), scattered_places(50_000, seed=1)
    land = unit_vectors(*others)[~is_sea(*others)]
    is_open = np.array([is_open_sea(*place, 5.0) for place in zip(lon, lat, strict=True)])
    assert is_open.sum() > 30
    assert distance_km(unit_vectors(lon, lat)[is_open, None], land).min() > 5 * KM_PER_DEGREE
