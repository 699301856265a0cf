"""The truth at any time: how it moves, its mean over a period, and what a footprint or a float sees of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from l3proc.analysis.simulation.truth import bump, random_field, through_footprint
from l3proc.core.errors import ReadError, UsageError
from l3proc.core.grid import Field, Grid
from l3proc.core.period import Period
from l3proc.core.sphere import east_north_km, wrap_longitude
from l3proc.readers.discover import find_files
from l3proc.readers.gridded import fields_of, read_maps

FLOAT_COLUMNS = ("platform_number", "time", "latitude", "longitude", "salinity")
_CYCLE_HOURS = 240
_FIRST_ID = 9_000_001
_NOISE = 0.03  # psu: the sensor, and what a point holds that the truth's grid does not

_GRID = Grid.regular(0.5)
_DAYS = np.arange(-25_567.0, 84_006)  # 1900 to 2199
_WAVES = {14: 110, 19: 130, 26: 160, 35: 190, 47: 230, 63: 280}  # period in days: size in km
_YEAR = 365.25
_SHOWERS_A_DAY = 400
_SHOWER_REMAINS = (1.0, 0.4, 0.1)  # day by day


def day_of(time: np.datetime64) -> float:
    """Days since 1970."""
    return float((time - np.datetime64(0, "ms")) / np.timedelta64(1, "D"))


class Series:
    """`frame(i)` is the field at `days[i]`. It stands still before the first frame and after the last."""

    def __init__(self, days: np.ndarray, frame: Callable[[int], Field]) -> None:
        self.days, self.frame = days, lru_cache(3)(frame)

    @classmethod
    def still(cls, field: Field) -> "Series":
        return cls(np.zeros(1), lambda _: field)

    def through(self, change: Callable[[Field], Field]) -> "Series":
        return Series(self.days, lambda index: change(self.frame(index)))

    def at(self, time: np.datetime64) -> Field:
        return self._blend(np.array([day_of(time)]), np.ones(1))

    def mean(self, start: np.datetime64, end: np.datetime64) -> Field:
        """Exact: between two frames, the mean is the value halfway."""
        first, last = day_of(start), day_of(end)
        edges = np.concatenate([[first], self.days[(self.days > first) & (self.days < last)], [last]])
        return self._blend((edges[1:] + edges[:-1]) / 2, np.diff(edges) / (last - first))

    def spans(self, start: np.datetime64, end: np.datetime64) -> bool:
        """Whether the period is within a step of the frames."""
        if self.days.size == 1:
            return True
        before, after = 2 * self.days[[0, -1]] - self.days[[1, -2]]
        return bool(before <= day_of(start) and day_of(end) <= after)

    def _blend(self, days: np.ndarray, shares: np.ndarray) -> Field:
        if self.days.size == 1:
            return self.frame(0)
        before = np.clip(np.searchsorted(self.days, days) - 1, 0, self.days.size - 2)
        later = np.clip((days - self.days[before]) / (self.days[before + 1] - self.days[before]), 0, 1)
        used, slot = np.unique([before, before + 1], return_inverse=True)
        weights = np.bincount(slot.ravel(), np.ravel([shares * (1 - later), shares * later]))
        total = sum(weight * self.frame(int(i)).values for i, weight in zip(used, weights, strict=True))
        return Field(self.frame(int(used[-1])).grid, np.asarray(total))


def read_series(paths: Sequence[Path]) -> Series:
    """Gridded files or folders of them. A cell's gaps are bridged in time, so that the coast stays put."""
    files = [Path(file) for file in find_files(paths)]
    if not files:
        raise UsageError(f"{paths[0]}: holds no gridded file")
    frames: dict[float, Field] = {}
    for path in files:
        maps = read_maps(path)
        if len(files) == len(maps) == 1:
            return Series.still(maps[0].field)
        for map, field in zip(maps, fields_of(maps), strict=True):
            grid = next(iter(frames.values()), field).grid
            if map.time is None:
                raise ReadError(path, "has no date, which each file of a series needs")
            if not grid.is_like(map.grid):
                raise ReadError(path, f"is on another grid than {files[0].name}")
            if day_of(map.time) in frames:
                raise ReadError(path, "has the date of another field of the series")
            frames[day_of(map.time)] = Field(grid, field.values.astype(np.float32))
    dated = np.array(sorted(frames))
    values = np.array([frames.pop(day).values for day in dated])
    known = np.isfinite(values)
    for row, column in np.argwhere(known.any(axis=0) & ~known.all(axis=0)):
        cell, good = values[:, row, column], known[:, row, column]
        cell[:] = np.interp(dated, dated[good], cell[good])
    return Series(dated, lambda index: Field(grid, values[index].astype(float)))


@dataclass(frozen=True)
class Ocean:
    background: Series  # NaN on land and ice
    anomalies: Series | None = None

    def at(self, lon: np.ndarray, lat: np.ndarray, time: np.datetime64) -> np.ndarray:
        values = self.background.at(time).at(lon, lat)
        return np.maximum(values + self.anomalies.at(time).at(lon, lat), 0) if self.anomalies else values

    def mean(self, start: np.datetime64, end: np.datetime64) -> Field:
        """On the background's grid."""
        field = self.background.mean(start, end)
        if not self.anomalies:
            return field
        values, sea = field.values.copy(), np.isfinite(field.values)
        values[sea] += self.anomalies.mean(start, end).at(*(axis[sea] for axis in field.grid.mesh()))
        return Field(field.grid, np.maximum(values, 0))

    def through_footprint(self, width_km: float) -> tuple["Ocean", Field]:
        """What the footprint sees, and the share of it on land or ice."""

        def blurred(field: Field) -> Field:
            return through_footprint(field, width_km)[0]

        anomalies = self.anomalies.through(blurred) if self.anomalies else None
        land = through_footprint(self.background.frame(0), width_km)[1]
        return Ocean(self.background.through(blurred), anomalies), land


@dataclass(frozen=True)
class Floats:
    count: int = 0  # values in each month
    bad_share: float = 0.003  # of the values, wrong by 1 to 5 psu and not flagged

    def rows(
        self, ocean: Ocean, sea: Field, months: Sequence[Period], seed: int
    ) -> Iterator[tuple[object, ...]]:
        """The floats stay where `sea` has values. Each circles its own place, by up to a degree."""
        random = np.random.default_rng([seed, 5])
        fleet = int(self.count / 2.8) + 2  # enough for February
        area = (sea.grid.area() * np.isfinite(sea.values)).ravel()
        cells = random.choice(area.size, fleet, p=area / area.sum())
        home_lon, home_lat = (axis.ravel()[cells] for axis in sea.grid.mesh())
        radius, phase, turns = random.uniform([0.2, 0, -1], [1, 2 * np.pi, 1], (fleet, 3)).T
        first_hour = np.arange(fleet) * _CYCLE_HOURS // fleet

        for month in months:
            random = np.random.default_rng([seed, 6, *map(int, str(month).split("-"))])
            start, end = np.array([month.start, month.end], "M8[h]").astype(int)
            hours = start + (first_hour[:, None] - start) % _CYCLE_HOURS + _CYCLE_HOURS * np.arange(4)
            chosen = random.permutation(np.argwhere(hours < end))[: self.count]
            which, hour = chosen[:, 0], hours[*chosen.T]
            angle = phase[which] + turns[which] * hour / _CYCLE_HOURS
            lon = home_lon[which] + radius[which] * np.cos(angle)
            lat = home_lat[which] + radius[which] * np.sin(angle)
            aground = np.isnan(sea.nearest(lon, lat))
            lon[aground], lat[aground] = home_lon[which[aground]], home_lat[which[aground]]
            error = random.normal(0, _NOISE, hour.size)
            bad = round(self.bad_share * hour.size)  # the order is already random
            error[:bad] += random.choice([-1, 1], bad) * random.uniform(1, 5, bad)
            for each in np.unique(hour):
                now, time = np.flatnonzero(hour == each), np.datetime64(int(each), "h")
                values = np.maximum(ocean.at(lon[now], lat[now], time) + error[now], 0)
                for i, value in zip(now, values, strict=True):
                    place = f"{lat[i]:.4f}", f"{wrap_longitude(lon[i]):.4f}"
                    yield _FIRST_ID + which[i], f"{time}:00:00Z", *place, f"{value:.4f}"


@dataclass(frozen=True)
class Motion:
    """Levels in psu."""

    waves: float = 0.0  # RMS of the westward waves of 2 to 9 weeks
    instability_waves: float = 0.0  # amplitude just north of the equator, in the Pacific and Atlantic
    trend: float = 0.0  # RMS change in 30 days, which turns with the seasons
    showers: float = 0.0  # mean freshening at a shower's centre

    def anomalies(self, seed: int) -> Series:
        random = np.random.default_rng([seed, 2])
        lon, lat = _GRID.mesh()
        # Each harmonic is Re(pattern * exp(2πi day / period)).
        energy = np.exp(0.35 * random_field(_GRID, 900, random)) * (0.7 + 0.6 * bump(lat - 5, 20))
        energy *= self.waves / np.sqrt(len(_WAVES) * np.average(energy**2, weights=_GRID.area()))
        harmonics: dict[float, np.ndarray] = {
            period: energy * _westward(random_field(_GRID, km, random)) for period, km in _WAVES.items()
        }
        basins = bump(wrap_longitude(lon + 130), 35) + 0.7 * bump(lon + 20, 15)
        for period, wavelength, centre in ((33, 12, 4.0), (17, 9, 1.0)):
            phase = 2 * np.pi * (lon / wavelength + random.random()) - 0.3 * lat
            harmonics[period] = self.instability_waves * basins * bump(lat - centre, 3) * np.exp(1j * phase)
        seasons = random_field(_GRID, 800, random) + 1j * random_field(_GRID, 800, random)
        harmonics[_YEAR] = self.trend * _YEAR / (2 * np.pi * 30) * seasons
        harmonics = {period: pattern for period, pattern in harmonics.items() if pattern.any()}

        def frame(index: int) -> Field:
            day = _DAYS[index]
            values = np.zeros(_GRID.shape)
            for period, pattern in harmonics.items():
                values += (pattern * np.exp(2j * np.pi * day / period)).real
            for age, remains in enumerate(_SHOWER_REMAINS if self.showers else ()):
                _rain(values, self.showers * remains, np.random.default_rng([seed, 3, max(index - age, 0)]))
            return Field(_GRID, values)

        return Series(_DAYS, frame)


def _westward(field: np.ndarray) -> np.ndarray:
    """The analytic signal along each parallel: as its phase grows, the crests move west."""
    return np.fft.ifft(2 * np.fft.rfft(field), field.shape[1])


def _rain(values: np.ndarray, freshening: float, random: np.random.Generator) -> None:
    """Subtracts one day's showers, most of them under the tropical rain belt."""
    size = _SHOWERS_A_DAY
    lon = random.uniform(-180, 180, size)
    lat = np.where(random.random(size) < 0.6, random.normal(5, 7, size), random.uniform(-55, 55, size))
    radius_km, depth = random.uniform(50, 130, size), random.exponential(freshening, size)
    steps = np.arange(-10, 11)
    rows = np.searchsorted(_GRID.lat, lat)[:, None, None] + steps[:, None]
    columns = (np.searchsorted(_GRID.lon, lon)[:, None, None] + steps) % _GRID.lon.size
    apart = np.hypot(
        *east_north_km(_GRID.lon[columns], _GRID.lat[rows], lon[:, None, None], lat[:, None, None])
    )
    np.subtract.at(values, (rows, columns), depth[:, None, None] * bump(apart, radius_km[:, None, None]))
