"""Fly a satellite over a known ocean, so that a map's errors can be measured."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, field, fields
from itertools import chain
from pathlib import Path

import numpy as np

from l3proc.analysis.simulation.aquarius import AQUARIUS
from l3proc.analysis.simulation.biases import Biases, Emitter, MissionBiases
from l3proc.analysis.simulation.instrument import NOTE, Noise, Scan, observe
from l3proc.analysis.simulation.ocean import FLOAT_COLUMNS, Floats, Motion, Ocean, Series
from l3proc.analysis.simulation.orbit import orbits_between, time_of
from l3proc.analysis.simulation.smap_rss import SMAP_RSS
from l3proc.analysis.simulation.smos import SMOS
from l3proc.analysis.simulation.truth import at_sea, seeded_ocean, write_truth
from l3proc.core.errors import NoDataError, ReadError, UsageError
from l3proc.core.grid import Field, Grid
from l3proc.core.period import Period
from l3proc.core.sphere import wrap_longitude
from l3proc.core.threads import forked
from l3proc.readers.containers.archives import unpack
from l3proc.readers.containers.opening import open_dataset
from l3proc.readers.discover import IGNORE_MARKER, find_files
from l3proc.readers.errors import naming
from l3proc.readers.missions import MISSIONS, mission_reader

SENSORS = {"aquarius": AQUARIUS, "smos": SMOS, "smap_rss": SMAP_RSS}

# The levels of `--realistic`.
REALISTIC_MOTION = Motion(waves=0.16, instability_waves=0.3, trend=0.08, showers=1.0)
REALISTIC_BIASES = Biases(pass_error=0.19, beam_drift=0.04, interference=0.6)

_GRANULE_NAME = re.compile(r"Q\d{13}\.L2_|SM_\w{4}_MIR_OSUDP2_|RSS_SMAP_SSS_L2C_")


@dataclass(frozen=True)
class Simulation:
    """The defaults make the reference month."""

    months: Sequence[Period] = (Period.month("2015-05"),)
    days: float | None = None  # from the start of each month
    bounds: Sequence[float] | None = None
    mission: str = "aquarius"
    noise: Noise = field(default_factory=Noise)
    seed: int = 0
    motion: Motion = field(default_factory=Motion)
    biases: Biases = field(default_factory=Biases)
    outages: Sequence[tuple[np.datetime64, np.datetime64]] = ()  # from, and up to but not including
    floats: Floats = field(default_factory=Floats)
    daily_truth: bool = False

    @property
    def mission_biases(self) -> MissionBiases:
        return MissionBiases(self.biases, self.seed, self.mission)

    def ocean(self, truth: Field | Series | None = None) -> Ocean:
        """It depends on the seed and the motion alone, so that missions and periods can share it."""
        if truth is None:
            background = Series.still(seeded_ocean(self.seed))
        else:
            background = (Series.still(truth) if isinstance(truth, Field) else truth).through(at_sea)
        for month in self.months:
            if not background.spans(month.start, month.end):
                first, last = background.days[[0, -1]].astype(int).astype("M8[D]")
                raise UsageError(
                    f"the truth runs from {first} to {last}, which leaves out {month}: see --month"
                )
        return Ocean(background, self.motion.anomalies(self.seed) if self.motion != Motion() else None)

    def orbits(self) -> list[int]:
        numbers: set[int] = set()
        for month in self.months:
            end = month.start + np.timedelta64(round((self.days or 31) * 86400), "s")
            numbers.update(orbits_between(month.start, min(end, month.end)))
        return sorted(numbers)

    def scans(self, ocean: Ocean) -> Iterator[Scan]:
        return chain.from_iterable(map(self.flight(ocean), self.orbits()))

    def flight(self, ocean: Ocean) -> Callable[[int], Iterator[Scan]]:
        """What gives the scans of an orbit, from its number."""
        sensor, biases = SENSORS[self.mission], self.mission_biases
        seen, land = ocean.through_footprint(sensor.footprint_km)
        region = Grid.regular(0.5, self.bounds)

        def wanted(seconds: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
            rows, time = np.asarray(_inside(region, lon, lat).any(axis=1)), time_of(seconds)
            for start, end in self.outages:
                rows &= (time < start) | (time >= end)
            return rows

        def scans_of(number: int) -> Iterator[Scan]:
            # An orbit's noise depends only on its number and the seed, whichever months are asked for.
            random = np.random.default_rng([self.seed, 1, number % 2**32])
            for seconds in sensor.granules(number):
                if scan := observe(sensor, number, seconds, seen, land, self.noise, biases, random, wanted):
                    yield scan

        return scans_of


def simulate(
    folder: Path, simulation: Simulation, truth: Field | Series | None = None
) -> tuple[list[Path], Path]:
    """Write granules into `folder`, and the truth below it. Returns the paths of both."""
    ocean, months = simulation.ocean(truth), sorted(set(simulation.months))
    region = Grid.regular(0.5, simulation.bounds)
    mean = _cropped(_mean_of_months(ocean, months), region)
    below = claim(folder)
    write_truth(mean, below / "truth.nc")
    if simulation.daily_truth:
        for day in np.concatenate([np.arange(month.start, month.end, dtype="M8[D]") for month in months]):
            write_truth(_cropped(ocean.mean(day, day + 1), region), below / f"truth_{day}.nc", (day, day + 1))
    if simulation.floats.count:
        rows = simulation.floats.rows(ocean, mean, months, simulation.seed)
        _write_table(below / "floats.csv", FLOAT_COLUMNS, rows)
    if sources := simulation.mission_biases.sources:
        names = [column.name for column in fields(Emitter)]
        _write_table(below / f"interference_{simulation.mission}.csv", names, map(astuple, sources))
    write, scans_of = SENSORS[simulation.mission].write, simulation.flight(ocean)
    written = forked(lambda orbit: [write(scan, folder) for scan in scans_of(orbit)], simulation.orbits())
    return list(chain.from_iterable(written)), below / "truth.nc"


def _mean_of_months(ocean: Ocean, months: Sequence[Period]) -> Field:
    mean, days = ocean.mean(months[0].start, months[0].end), months[0].end - months[0].start
    for month in months[1:]:
        days += month.end - month.start
        change = ocean.mean(month.start, month.end).values - mean.values
        mean = Field(mean.grid, mean.values + (month.end - month.start) / days * change)
    return mean


def _write_table(path: Path, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([names, *rows])


def _inside(region: Grid, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    (west, east), (south, north) = region.lon_edges[[0, -1]], region.lat_edges[[0, -1]]
    return (wrap_longitude(lon, west) <= east) & (lat >= south) & (lat <= north)


def _cropped(truth: Field, region: Grid) -> Field:
    inside = _inside(region, *truth.grid.mesh())
    if not (inside & np.isfinite(truth.values)).any():
        raise NoDataError("the truth has no sea within the bounds")
    lon = wrap_longitude(truth.grid.lon, region.lon_edges[0])
    rows, columns = np.flatnonzero(inside.any(axis=1)), np.flatnonzero(inside.any(axis=0))
    columns = columns[np.argsort(lon[columns])]
    return Field(Grid(lon[columns], truth.grid.lat[rows]), truth.values[np.ix_(rows, columns)])


def claim(folder: Path) -> Path:
    """Refuses a folder with granules or a truth that no simulation wrote. Returns the truth's folder."""
    below = folder / "truth"
    # The search passes over a simulation's own truth, which is marked.
    for path in map(Path, find_files([folder]) if folder.is_dir() else ()):
        if path.parent.resolve() == below.resolve() or _is_real_granule(path):
            raise UsageError(f"{path} was not written by a simulation: simulate into another folder")
    below.mkdir(parents=True, exist_ok=True)
    (below / IGNORE_MARKER).touch()
    return below


def _is_real_granule(path: Path) -> bool:
    named = _GRANULE_NAME.match(path.name) is not None
    try:
        with naming(path), open_dataset(unpack(path)) as file:
            known = any(all(map(file.get, mission_reader(name).SIGNATURE)) for name in MISSIONS)
            return (named or known) and file.text("comment") != NOTE
    except ReadError:
        return named
