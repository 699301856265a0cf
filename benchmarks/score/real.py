"""Real data with a part withheld, which `Mapper.predict` predicts from the rest."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas
from scipy.spatial import KDTree

import l3proc
from benchmarks.harness import REAL
from benchmarks.score.peer import best_gaussian_average, places_km
from benchmarks.score.table import Row
from l3proc.core.sphere import wrap_longitude
from l3proc.numerics.lattice import Lattice
from l3proc.readers.gridded import read_field

_MOST_SCORED = 10_000
_FEWEST_SCORED = 80  # with fewer, the peer's hindsight fits the very values that it is scored on
_SUBSET, _DRAWS = 300, 9


@dataclass(frozen=True)
class Split:
    kept: l3proc.Swath
    withheld: l3proc.Swath

    @classmethod
    def of(cls, swath, withheld, within_km=300, most=_MOST_SCORED):
        """Only the withheld samples near a given one are scored, and at most so many."""
        kept, withheld = swath.select(~withheld), swath.select(withheld)
        near = np.flatnonzero(KDTree(places_km(kept)).query(places_km(withheld))[0] < within_km)
        return cls(kept, withheld.select(near[:: near.size // most + 1]))

    @cached_property
    def peer_miss(self):
        return best_gaussian_average(self.kept, self.withheld)

    def scored(self, name, method):
        return self.judged(name, method, *self.predicted(method))

    def predicted(self, method):
        """The miss at each withheld sample, its standard error, and the seconds that they took."""
        start, withheld = time.perf_counter(), self.withheld
        mapper = l3proc.Mapper(self.kept, l3proc.Grid.regular(), method=method)
        found = mapper.predict(withheld.lon, withheld.lat, withheld.time)
        return found.value.values - withheld.value, found.sample_error.values, time.perf_counter() - start

    def judged(self, name, method, miss, error, seconds):
        return Row.of(name, method, miss, error, self.peer_miss, seconds)

    def subset(self, seed):
        """300 samples of a region: all that it has, one in 8 or one in 64, as the seed goes round.

        They are scored on the withheld samples that lie among them.
        """
        random = np.random.default_rng(seed)
        given, hidden = places_km(self.kept), places_km(self.withheld)
        tried = []
        for centre in random.permutation(hidden)[:40]:
            away = np.linalg.norm(given - centre, axis=1)
            region = np.argsort(away)[: _SUBSET * 8 ** (seed % 3)]
            chosen = np.sort(random.choice(region, _SUBSET, replace=False))
            among = KDTree(given[chosen]).query(hidden)[0] < 300
            among &= np.linalg.norm(hidden - centre, axis=1) < away[region].max()
            tried.append(Split(self.kept.select(chosen), self.withheld.select(among)))
            if among.sum() >= _FEWEST_SCORED:
                break
        return max(tried, key=lambda split: len(split.withheld))


def in_blocks(swath, size_km):
    block = np.unique(Lattice(size_km).cells_of(swath.lon, swath.lat), return_inverse=True)[1]
    return [Split.of(swath, np.random.default_rng(1).random(block.max() + 1)[block] < 0.2)]


def in_folds(swath, label):
    return [Split.of(swath, label % 5 == fold) for fold in range(5)]


def winds():
    table = pandas.read_csv(REAL / "winds" / "jason3.csv.gz")
    swath = l3proc.Swath(table.lon, table.lat, table.time, table.wind_speed)
    return in_folds(swath, table["pass"].values)


def altimetry():
    swath = l3proc.read(REAL / "altimetry", variable="ssh", rules=[{"variable": "nasa_flag", "values": [0]}])
    lengths = np.diff(swath.track_starts())
    return [Split.of(swath, np.repeat(np.arange(lengths.size) % 7 == 3, lengths), 120, 25_000)]


def heaton():
    table = pandas.read_csv(REAL / "heaton" / "land_temperature.csv.gz").dropna(subset="TrueTemp")
    swath = l3proc.Swath(table.Lon, table.Lat, None, table.TrueTemp)
    return [Split.of(swath, table.MaskTemp.isna().values, most=len(table))]


def smos():
    return in_blocks(l3proc.read(REAL / "smos" / "half_orbits"), 200)


def ascat():
    return in_blocks(l3proc.read(REAL / "other_swaths" / "ascat*", variable="wind_speed"), 150)


def amsr2():
    files = REAL / "other_swaths" / "SS_AMSR2*"
    return in_blocks(l3proc.read(files, variable="sea_surface_temperature"), 100)


def jason_pass():
    swath = l3proc.read(REAL / "other_swaths" / "JA1_*", variable="ssha")
    return in_folds(swath, np.arange(len(swath)) // 12)


def ship():
    table = pandas.read_csv(REAL / "insitu" / "kitidis_consistent.tsv", sep="\t").dropna(subset="salinity")
    swath = l3proc.Swath(table.lon, table.lat, table.datetime, table.salinity, name="sss")
    return in_folds(swath, np.arange(len(swath)) // 24)


def argo():
    table = pandas.read_csv(REAL / "insitu" / "argo_indian_2012.csv").query("25 < salinity < 42")
    swath = l3proc.Swath(table.lon, table.lat, table.time, table.salinity, name="sss")
    return in_folds(swath, np.unique(table.platform, return_inverse=True)[1])


def smap_map():
    field = read_field(REAL / "fields" / "smap_rss_v4_8day_20150516_025deg.nc")
    lon, lat = field.grid.mesh()
    atlantic = np.isfinite(field.values) & (np.abs(wrap_longitude(lon) + 30) < 40) & (np.abs(lat - 5) < 35)
    return in_blocks(
        l3proc.Swath(lon[atlantic], lat[atlantic], None, field.values[atlantic], name="sss"), 150
    )


SETS = {
    "winds": winds,
    "altimetry": altimetry,
    "heaton": heaton,
    "smos": smos,
    "ascat": ascat,
    "amsr2": amsr2,
    "jason pass": jason_pass,
    "ship": ship,
    "argo": argo,
    "smap map": smap_map,
}


def whole(name, splits, method):
    rows = [split.scored(name, method) for split in splits]
    return Row.mean(name, rows) if len(rows) > 1 else rows[0]


def subsets_of(splits):
    return [splits[seed % len(splits)].subset(seed) for seed in range(_DRAWS)]


def rows(name):
    splits = SETS[name]()
    for method in ("oi", "local"):
        yield whole(name, splits, method)
    yield whole(f"{name}, {_SUBSET} samples", subsets_of(splits), "oi")
