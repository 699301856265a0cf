"""Simulated swaths in memory, with noise drawn here rather than by the simulator."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from l3proc import Grid, Swath
from l3proc.analysis.simulation import orbit
from l3proc.analysis.simulation.truth import seeded_ocean, through_footprint
from l3proc.core.grid import Field
from l3proc.core.land import is_sea
from l3proc.core.period import Period, days_of
from l3proc.core.quantity import Quantity
from l3proc.corrections.adjustment import adjust_crossovers
from l3proc.corrections.settings import StripeSettings
from l3proc.estimation.learning import Covariance, MissionNoise
from l3proc.estimation.likelihood import Regions
from l3proc.estimation.model import ErrorModel
from l3proc.pipeline.config import load_config
from l3proc.pipeline.stages import make_product
from l3proc.product import Provenance
from l3proc.samples.priors import Priors
from l3proc.samples.segments import Observations

MAY = Period.month("2015-05")
PACIFIC = (-170, -110, -45, 5)


@cache
def ocean():
    return seeded_ocean(11)


@cache
def tracks(bounds=PACIFIC):
    """Aquarius's samples of a month in a region, all of salinity 35."""
    west, east, south, north = bounds
    parts = []
    for number, serial in enumerate(orbit.orbits_between(MAY.start, MAY.end)[1:-1]):
        seconds = orbit.orbit_start(serial) + np.arange(0, orbit.PERIOD_S, orbit.BLOCK_S)
        rough_lon = orbit.beam_centres(seconds[::40])[0]
        if not ((rough_lon > west - 5) & (rough_lon < east + 5)).any():
            continue
        lon, lat = (axis.T for axis in orbit.beam_centres(seconds))
        beam, row = np.nonzero(
            (lon > west - 3) & (lon < east + 3) & (lat > south - 3) & (lat < north + 3) & is_sea(lon, lat)
        )
        direction = np.where(orbit.orbit_angle(seconds[row]) < 180, 1, -1)
        parts.append(
            [
                lon[beam, row],
                lat[beam, row],
                orbit.time_of(seconds[row]),
                35 + 0 * row,
                number + 0 * row,
                beam + 1,
                direction,
            ]
        )
    return Swath(*map(np.concatenate, zip(*parts, strict=True)), format="aquarius")


@cache
def noise_free(bounds=PACIFIC):
    swath = tracks(bounds)
    return replace(swath, value=through_footprint(ocean(), 100)[0].at(swath.lon, swath.lat))


def noisy(swath, seed=0, white=0.25, shared=0.15, scale_km=500):
    random = np.random.default_rng(seed)
    memory = np.exp(-9.8 / scale_km)
    errors = white * random.standard_normal(len(swath))
    starts = swath.track_starts()
    for first, last in pairwise(starts):
        shocks = random.standard_normal(last - first) * np.sqrt(1 - memory**2)
        shocks[0] = random.standard_normal()
        errors[first:last] += shared * lfilter([1], [1, -memory], shocks)
    return replace(swath, value=swath.value + errors * (1 + 1.5 * np.sin(np.radians(swath.lat)) ** 4))


def product_of(swath, *overrides, bounds=PACIFIC):
    config = load_config({"grid": {"bounds": list(bounds)}} if bounds else None, overrides)
    return make_product(swath, MAY, config, Provenance())


def truth_on(grid: Grid):
    return ocean().cell_means(grid)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def failed(product):
    return {check.name for check in product.checks if check.status == "fail"}


def shuffled(swath):
    return replace(swath, value=np.random.default_rng(0).permutation(swath.value))


def with_week_offset(swath):
    day = (swath.time - MAY.start) / np.timedelta64(1, "D")
    return replace(swath, value=swath.value + 2 * ((day >= 7) & (day < 14)))


def scattered(lon, lat, value, days=0, orbit=0, **more):
    """A swath of a variable without priors."""
    lon, lat, value, days, orbit = np.broadcast_arrays(lon, lat, value, days, orbit)
    time = MAY.start + np.round(days * 86400e3).astype("timedelta64[ms]")
    quantity = Quantity("height", "m", "height")
    return Swath(lon, lat, time, value, orbit, 1 + 0 * orbit, 0 * orbit, quantity=quantity, **more)


def parameters_of(broad, eddy, white=1.0, track=(1e-9, 100)):
    """Each part is a variance, Lx, Ly, a tilt, a time scale and a smoothness."""
    parts = [
        [np.log(variance), np.log(lx * ly) / 2, np.log(lx / ly), tilt, np.log(days), np.log(s / (1 - s))]
        for variance, lx, ly, tilt, days, s in (broad, eddy)
    ]
    return np.concatenate([*parts, np.log([white, *track])])


def signal_covariance(parts, east, north, days):
    """From the textbook's Matérn functions, mixed as docs/explanation/errors.md says."""

    def matern(r, s):
        orders = [1 + 0 * r, 1 + r, 1 + r + r**2 / 3]
        return np.exp(-r) * ((1 - s) ** 2 * orders[0] + 2 * s * (1 - s) * orders[1] + s**2 * orders[2])

    total = 0
    for variance, lx, ly, tilt, scale, s in parts:
        r2 = (east / lx) ** 2 + (north / ly) ** 2 - 2 * np.tanh(tilt) * east * north / (lx * ly)
        total = total + variance * matern(np.sqrt(r2 + (days / scale) ** 2), s)
    return total


def known_model(swath, parameters, period_days=(0, 31), bandwidth_km=1.5):
    """An error model that is given, not learned. White noise has a level of 1."""
    observed = Observations.of(swath, bandwidth_km)
    regions = Regions(np.array([[1.0, 0, 0]]), parameters[None], 1000)
    even = Field(Grid.regular(90), np.ones((2, 4)))
    covariance = Covariance(
        regions, even, np.ones(180 * 360), [MissionNoise(np.ones(180 * 360), 0.0)], observed.segments.size_km
    )
    _, corrections = adjust_crossovers(observed, StripeSettings(enabled=False))
    period = tuple(days_of(MAY.start) + np.array(period_days, float))
    return ErrorModel(observed, corrections, Priors(), covariance, period)
