"""Simulated months, against their truth. Cells count by area, and zones are those of `l3proc compare`."""

import time
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

import l3proc
from benchmarks.harness import DATA, REAL
from benchmarks.score.table import Row
from l3proc.analysis.score import score, true_cell_means
from l3proc.analysis.simulation import REALISTIC_BIASES, REALISTIC_MOTION, Simulation, simulate
from l3proc.analysis.simulation.instrument import Noise
from l3proc.core.period import Period
from l3proc.core.sphere import distance_km, unit_vectors
from l3proc.pipeline.ancillary import Ancillary
from l3proc.pipeline.config import load_config
from l3proc.pipeline.stages import make_product
from l3proc.product import Provenance
from l3proc.readers.gridded import read_field

MAY, WEEK = Period.month("2015-05"), Period.of_days("2015-05-11", "2015-05-17")
_PEER_KM = (60, 80, 100, 130, 170, 220)  # bandwidths, which are twice the Gaussian's sigma
_TROPICS_DEGREES = 15


@cache
def hycom():
    return read_field(REAL / "fields" / "hycom_8day_20150516_025deg.nc")


def flown(name, plan):
    """The samples of May. The granules are kept, so that only the first run simulates them."""
    folder = DATA / "score" / name.replace(" ", "_")
    if not (folder / ".complete").exists():
        simulate(folder, plan, hycom())
        (folder / ".complete").touch()
    swath = l3proc.read(folder)
    return swath.select(MAY.holds(swath.time))


@dataclass(frozen=True)
class Case:
    name: str
    plans: list  # a `Simulation` for each mission
    swaths: list
    period: Period = MAY
    settings: tuple = ()
    ancillary: Ancillary = field(default_factory=Ancillary)

    def scored(self, method):
        product, seconds = self.made(method)
        return self.judged(product, method, seconds)

    def made(self, method):
        config = load_config(None, [f"mapping.method={method}", *self.settings])
        start = time.perf_counter()
        product = make_product(self.swaths, self.period, config, Provenance(), ancillary=self.ancillary)
        return product, time.perf_counter() - start

    def judged(self, product, method, seconds):
        grid = product.grid
        value, error, binned = (product.fields[name] for name in ("", "_error", "_bin"))
        truth = true_cell_means(self.plans[0].ocean(hycom()).mean(self.period.start, self.period.end), grid)
        used = np.isfinite(value + truth)
        peer_miss = self._best_gaussian_average(grid, truth, used, value)
        miss, area = (value - truth)[used], grid.area()[used]
        row = Row.of(self.name, method, miss, error[used], peer_miss, seconds, area)

        over_bins = row.rms / score(grid, binned, error, truth)["all"].rms
        inside = {zone: each.within_95 for zone, each in score(grid, value, error, truth).items()}
        shares = [share for zone, share in inside.items() if zone != "all"]
        remarks = f"{over_bins:.3f} of the bin average"
        remarks += f"; zones {100 * min(shares):.1f} to {100 * max(shares):.1f} %"
        tropics = np.abs(grid.mesh()[1]) < _TROPICS_DEGREES
        for zone, cells in (("tropics", tropics), ("interference", self._disturbed(grid))):
            if (cells & used).any():
                inside[zone] = score(grid, value, error, np.where(cells, truth, np.nan))["all"].within_95
        if "interference" in inside:
            remarks += f"; interference {100 * inside['interference']:.1f} %"
        return replace(row, remarks=remarks, over_bins=over_bins, inside_by_zone=inside)

    def _best_gaussian_average(self, grid, truth, used, ours):
        """Of the first mission's samples in the period. Where it has no value, it is lent ours."""
        swath = self.swaths[0].select(self.period.holds(self.swaths[0].time))
        misses = []
        for km in _PEER_KM:
            fit = l3proc.local_fit(
                swath.lon, swath.lat, swath.value, grid, order=0, kernel="gaussian", bandwidth_km=km
            ).value.values
            misses.append((np.where(np.isnan(fit), ours, fit) - truth)[used])
        return min(misses, key=lambda miss: grid.area()[used] @ miss**2)

    def _disturbed(self, grid):
        places, found = unit_vectors(*grid.mesh()), np.zeros(grid.shape, bool)
        for source in self.plans[0].mission_biases.sources:
            found |= distance_km(places, unit_vectors(source.lon, source.lat)) < source.radius_km
        return found


def month(moving, seed, noise=1.0):
    name = f"{'moving' if moving else 'still'} {seed}" + (f", noise times {noise}" if noise != 1 else "")
    plan = Simulation(seed=seed, noise=Noise(white=0.25 * noise, along_track=0.15 * noise))
    if moving:
        plan = replace(plan, motion=REALISTIC_MOTION, biases=REALISTIC_BIASES)
    return Case(name, [plan], [flown(name, plan)])


def half_month(whole):
    swath = whole.swaths[0]
    first = swath.select(swath.time < MAY.start + np.timedelta64(14, "D"))
    return replace(whole, name=f"{whole.name}, its first 14 days", swaths=[first])


def week(whole, margin_days):
    swath = whole.swaths[0]
    outside = np.maximum(WEEK.start - swath.time, swath.time - WEEK.end) / np.timedelta64(1, "D")
    name = f"{whole.name}, a week with a margin of {margin_days} days"
    settings = (f"period.margin_days={margin_days}",)
    return Case(name, whole.plans, [swath.select(outside < margin_days)], WEEK, settings)


def merged(whole):
    """With SMOS, in the 50 degrees about the first region of interference in the tropics."""
    first, swath = whole.plans[0], whole.swaths[0]
    centre = min(first.mission_biases.sources, key=lambda each: abs(each.lat) + (abs(each.lon) > 150) * 90)
    lon, lat = round(centre.lon), round(centre.lat)
    biases = replace(first.biases, offset=0.3, regional_bias=0.15)
    smos = replace(first, mission="smos", biases=biases, bounds=(lon - 27, lon + 27, lat - 27, lat + 27))
    near = (np.abs(swath.lon - lon) < 27) & (np.abs(swath.lat - lat) < 27)
    settings = ("input.merge=[aquarius,smos]", f"grid.bounds={[lon - 25, lon + 25, lat - 25, lat + 25]}")
    name = f"{whole.name}, merged with SMOS"
    return Case(name, [first, smos], [swath.select(near), flown(name, smos)], MAY, settings)


def still_rows():
    for seed in (0, 1):
        case = month(False, seed)
        yield from map(case.scored, ("local", "oi"))
    for noise in (0.6, 1.5):
        yield month(False, 0, noise).scored("local")


def moving_rows():
    for seed in (0, 1):
        case = month(True, seed)
        yield from map(case.scored, ("local", "oi"))
        for other in (half_month(case), week(case, 0), week(case, 10), merged(case)):
            yield other.scored("local")
        yield week(case, 10).scored("oi")
    for noise in (0.6, 1.5):
        yield month(True, 0, noise).scored("local")
