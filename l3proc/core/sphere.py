"""Geometry on a sphere of 6371 km. Angles are in degrees."""

import numpy as np
from numpy.typing import ArrayLike

RADIUS_KM = 6371.0
KM_PER_DEGREE = RADIUS_KM * np.pi / 180


def wrap_longitude(lon: ArrayLike, west: float = -180.0) -> np.ndarray:
    """The same longitudes, from `west` up to but not including `west` + 360."""
    turned = (np.asarray(lon, dtype=float) - west) % 360
    return np.where(turned == 360, 0.0, turned) + west


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Positions as (..., 3) vectors from the centre."""
    lon, lat = np.radians(lon, dtype=float), np.radians(lat, dtype=float)
    ring = np.cos(lat)
    return np.stack(np.broadcast_arrays(ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)), axis=-1)


def lon_lat(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where (..., 3) vectors of any length point."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def tangent_axes(lon: ArrayLike, lat: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The (..., 3) unit vectors that point east and north."""
    lon, lat = np.broadcast_arrays(np.asarray(lon, dtype=float), np.asarray(lat, dtype=float))
    return unit_vectors(lon + 90, 0.0), unit_vectors(lon, lat + 90)


def distance_km(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Great-circle distance between (..., 3) unit vectors."""
    chord = np.sqrt(np.sum((a - b) ** 2, axis=-1))
    return 2 * RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))


def east_north_km(
    lon: np.ndarray, lat: np.ndarray, from_lon: np.ndarray, from_lat: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets between nearby places, as if the Earth were flat at their mean latitude."""
    apart = lon - from_lon
    apart = apart - 360 * np.round(apart / 360)
    ring = np.cos(np.radians((lat + from_lat) / 2, dtype=np.float32))
    return apart * ring * KM_PER_DEGREE, (lat - from_lat) * KM_PER_DEGREE
