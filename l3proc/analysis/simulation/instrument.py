"""What the instrument adds to the truth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from l3proc.analysis.simulation import orbit
from l3proc.analysis.simulation.biases import MissionBiases
from l3proc.analysis.simulation.ocean import Ocean
from l3proc.core.grid import Field

NOTE = "Simulated by l3proc. These are not measurements."  # each granule's comment

# Shares of the footprint on land or ice.
CONTAMINATED_SHARE, NO_RETRIEVAL_SHARE = 0.4, 0.5


@dataclass(frozen=True)
class Noise:
    """Levels in psu at the equator. The random ones grow to 2.5 times that at the poles."""

    white: float = 0.25
    along_track: float = 0.15
    along_track_km: float = 500.0
    beam_offset: float = 0.05
    direction_offset: float = 0.1  # ascending minus descending, at its largest
    spike_share: float = 3e-4
    flagged_share: float = 0.05


@dataclass(frozen=True)
class Scan:
    """One granule's samples, (row, column); the columns are beams, or places across a wide swath."""

    orbit: int
    seconds: np.ndarray  # (row,)
    lon: np.ndarray
    lat: np.ndarray
    value: np.ndarray  # NaN where there is no retrieval
    white: np.ndarray  # standard deviation of each value's white noise
    near_land: np.ndarray  # flagged, and wrong
    disturbed: np.ndarray  # flagged, and wrong


@dataclass(frozen=True)
class Sensor:
    footprint_km: float
    step_km: float  # between rows
    across_km: float | None  # between columns that share errors; None for independent beams
    white_factor: np.ndarray  # (column,)
    beam_pattern: np.ndarray  # (column,) offsets in units of Noise.beam_offset
    beam: np.ndarray  # (column,) from 0; the columns of one beam drift together
    granules: Callable[[int], Iterator[np.ndarray]]  # an orbit's number -> each granule's row times
    positions: Callable[[np.ndarray], tuple[np.ndarray, ...]]
    write: Callable[[Scan, Path], Path]


def observe(
    sensor: Sensor,
    number: int,
    seconds: np.ndarray,
    seen: Ocean,
    land: Field,
    noise: Noise,
    biases: MissionBiases,
    random: np.random.Generator,
    wanted: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
) -> Scan | None:
    """The wanted rows, with every error added; None if there are none."""
    lon, lat = sensor.positions(seconds)
    rows = np.flatnonzero(wanted(seconds, lon, lat))
    if not rows.size:
        return None
    shared = _redden(random.standard_normal(lon.shape), sensor.step_km / noise.along_track_km)[rows]
    if sensor.across_km:
        shared = _redden(shared.T, sensor.across_km / noise.along_track_km).T
    seconds, lon, lat = seconds[rows], lon[rows], lat[rows]

    growth = 1 + 1.5 * np.sin(np.radians(lat)) ** 4
    white = noise.white * sensor.white_factor * growth
    half_offset = np.where(orbit.orbit_angle(seconds) < 180, 0.5, -0.5)[:, None] * noise.direction_offset
    sea = seen.at(lon, lat, orbit.time_of(seconds)[rows.size // 2])  # it moves little in an orbit
    value = sea + white * random.standard_normal(lon.shape) + noise.along_track * growth * shared
    value += noise.beam_offset * sensor.beam_pattern + half_offset * np.cos(np.radians(1.5 * (lat + 45)))
    value += biases.at(number, seconds, lon, lat, sensor.beam)

    land_share = land.at(lon, lat)
    near_land = land_share > CONTAMINATED_SHARE
    # Wind and interference spoil stretches of track, not single samples.
    stretches = random.random((len(value) // 12 + 1, value.shape[1])) < noise.flagged_share
    disturbed = np.repeat(stretches, 12, axis=0)[: len(value)]
    value -= 6 * land_share * near_land + disturbed * random.uniform(0.5, 3, value.shape)
    spiked = random.random(value.shape) < noise.spike_share
    value[spiked] += random.choice([-1, 1], spiked.sum()) * random.uniform(3, 18, spiked.sum())
    value = np.where(land_share < NO_RETRIEVAL_SHARE, np.maximum(value, 0.01), np.nan)
    return Scan(number, seconds, lon, lat, value, white, near_land, disturbed)


def _redden(white: np.ndarray, decay: float) -> np.ndarray:
    """Give unit white noise the correlation exp(-decay * lag) down the rows, keeping its variance."""
    memory = np.exp(-decay)
    red = white * np.sqrt(1 - memory**2)
    red[0] = white[0]
    lag = 1
    while lag < len(red):  # the recursion red[i] += memory * red[i - 1], by doubling
        red[lag:] += memory**lag * red[:-lag]
        lag *= 2
    return red
