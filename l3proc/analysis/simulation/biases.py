"""Errors of real retrievals that many samples share, and that no flag shows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from l3proc.analysis.simulation import orbit
from l3proc.analysis.simulation.truth import random_field
from l3proc.core.grid import Field, Grid
from l3proc.core.land import is_sea
from l3proc.core.sphere import RADIUS_KM, distance_km, unit_vectors

_SOURCES = 8
_HARMONICS = 24


@dataclass(frozen=True)
class Biases:
    """Levels in psu."""

    pass_error: float = 0.0  # RMS of the error that a pass's beams share
    pass_error_km: float = 2000.0  # its correlation is exp(-(distance / this)²)
    beam_drift: float = 0.0  # RMS of each beam's wandering, with periods of 3 to 13 weeks
    interference: float = 0.0  # typical freshening in a few regions, each seen in one direction only
    regional_bias: float = 0.0  # RMS of a pattern that all passes share
    offset: float = 0.0


@dataclass(frozen=True)
class Emitter:
    """Interference, which changes one direction by change * exp(-(distance / radius)⁴)."""

    lon: float
    lat: float
    radius_km: float
    direction: int
    change: float


@dataclass(frozen=True)
class MissionBiases:
    """One draw of the biases. Each mission has its own, whatever period or region is simulated."""

    levels: Biases
    seed: int
    mission: str

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, 4, *self.mission.encode(), *stream])

    @cached_property
    def sources(self) -> list[Emitter]:
        if not self.levels.interference:
            return []
        random = self._random(1)
        lon, lat = random.uniform(-180, 180, 100), random.uniform(-45, 55, 100)
        return [
            Emitter(
                round(lon[i], 1),
                round(lat[i], 1),
                round(random.uniform(450, 900)),
                int(random.choice([-1, 1])),
                round(-self.levels.interference * random.uniform(0.6, 1.4), 4),
            )
            for i in np.flatnonzero(is_sea(lon, lat))[:_SOURCES]
        ]

    @cached_property
    def regional(self) -> Field:
        """Larger in cold water."""
        grid, random = Grid.regular(1.0), self._random(2)
        pattern = random_field(grid, 1200, random) + 0.5 * random_field(grid, 500, random)
        pattern *= 1 + np.sin(np.radians(grid.lat))[:, None] ** 2
        size = np.sqrt(np.average(pattern**2, weights=grid.area() * is_sea(*grid.mesh())))
        return Field(grid, self.levels.regional_bias / size * pattern)

    def at(
        self, number: int, seconds: np.ndarray, lon: np.ndarray, lat: np.ndarray, beam: np.ndarray
    ) -> np.ndarray:
        """The (row, column) errors of an orbit's samples. `beam` counts each column's from 0."""
        levels, error = self.levels, np.full(lon.shape, self.levels.offset, float)
        if levels.pass_error:
            random = self._random(3, number % 2**32)
            wavenumbers = random.normal(0, np.sqrt(2) / levels.pass_error_km, _HARMONICS)
            along_km = 2 * np.pi * RADIUS_KM * seconds / orbit.PERIOD_S
            error += levels.pass_error * _harmonics(along_km, wavenumbers, random)[:, None]
        if levels.beam_drift:
            random = self._random(4)
            drifts = [
                _harmonics(seconds / 86400, 2 * np.pi / random.uniform(21, 91, 3), random)
                for _ in range(beam.max() + 1)
            ]
            error += levels.beam_drift * np.transpose(drifts)[:, beam]
        direction = np.where(orbit.orbit_angle(seconds) < 180, 1, -1)
        for source in self.sources:
            near = np.abs(lat - source.lat).min(axis=1) < source.radius_km / 50
            rows = near & (direction == source.direction)
            apart = distance_km(unit_vectors(lon[rows], lat[rows]), unit_vectors(source.lon, source.lat))
            error[rows] += source.change * np.exp(-((apart / source.radius_km) ** 4))
        return error + self.regional.at(lon, lat) if levels.regional_bias else error


def _harmonics(place: np.ndarray, rates: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Cosines of random phase, with a variance of 1 in all."""
    phases = np.outer(place, rates) + random.uniform(0, 2 * np.pi, rates.size)
    return np.sqrt(2 / rates.size) * np.cos(phases).sum(axis=1)
