"""Aquarius's orbit and beams: circular, sun-synchronous, repeating after 103 orbits in 7 days."""

import numpy as np

from l3proc.core.sphere import RADIUS_KM, lon_lat

PERIOD_S = 7 * 86400 / 103
BLOCK_S = 1.44
ORBIT_RADIUS_KM = 7028.9
INCLINATION = np.radians(98.0)

# One ascending node fixes all the others.
NODE_ORBIT, NODE_TIME, NODE_LON = 1110, np.datetime64("2011-08-25T00:25:39.800"), -96.6

OFF_NADIR = np.radians([25.828, 33.818, 40.367])
AZIMUTH = np.radians([9.848, -15.291, 6.547])  # forward of due right


def seconds_of(time: np.datetime64) -> float:
    """Seconds since the reference node."""
    return float((time - NODE_TIME) / np.timedelta64(1, "s"))


def time_of(seconds: np.ndarray) -> np.ndarray:
    return NODE_TIME + np.round(seconds * 1000).astype("timedelta64[ms]")


def orbit_start(orbit: int) -> float:
    """An orbit starts at its southernmost point."""
    return (orbit - NODE_ORBIT - 0.25) * PERIOD_S


def orbits_between(start: np.datetime64, end: np.datetime64) -> range:
    first, last = (int(np.floor(seconds_of(time) / PERIOD_S + 0.25)) + NODE_ORBIT for time in (start, end))
    return range(first, last + 1)


def orbit_angle(seconds: np.ndarray) -> np.ndarray:
    """Degrees from the southernmost point; under 180 while ascending."""
    return (seconds / PERIOD_S + 0.25) % 1 * 360


def ground_points(seconds: np.ndarray, right: np.ndarray, forward: np.ndarray) -> tuple[np.ndarray, ...]:
    """Longitude and latitude, (time, point), of the places at these arcs in radians from the nadir."""
    phase = 2 * np.pi * seconds[:, None, None] / PERIOD_S
    node, summit = np.array([1.0, 0, 0]), np.array([0, np.cos(INCLINATION), np.sin(INCLINATION)])
    up = np.cos(phase) * node + np.sin(phase) * summit
    ahead = np.cos(phase) * summit - np.sin(phase) * node
    arc = np.hypot(right, forward)[:, None]
    sideways = right[:, None] * np.cross(summit, node) + forward[:, None] * ahead
    lon, lat = lon_lat(np.cos(arc) * up + np.sinc(arc / np.pi) * sideways)
    # The node keeps to the mean Sun, so the Earth turns under it once in 86,400 s.
    return (lon + NODE_LON - seconds[:, None] / 240 + 180) % 360 - 180, lat


def beam_centres(seconds: np.ndarray) -> tuple[np.ndarray, ...]:
    arc = np.arcsin(ORBIT_RADIUS_KM / RADIUS_KM * np.sin(OFF_NADIR)) - OFF_NADIR
    return ground_points(seconds, arc * np.cos(AZIMUTH), arc * np.sin(AZIMUTH))
