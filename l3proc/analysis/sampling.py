"""What a set of samples can resolve: its holes, its spacing, the mapper's response and the aliases."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter
from scipy.spatial import KDTree

from l3proc.analysis.response import DIRECTIONS, PERCENTILES, Response, measure_response
from l3proc.core.sphere import KM_PER_DEGREE, distance_km, unit_vectors
from l3proc.estimation.bins import locate
from l3proc.estimation.domain import Domain
from l3proc.estimation.methods import Method
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.prediction import with_bandwidth
from l3proc.numerics.delaunay import Mesh
from l3proc.numerics.lattice import Groups, Lattice
from l3proc.product.writing import add_variable, new_result
from l3proc.report.drawing import draw_classes, draw_map, picture
from l3proc.report.raster import Raster, Scale
from l3proc.samples.swath import Swath

# Doswell and Caracena (1988): differencing loses 17 % of a wave's slope at 6 spacings, and 5 % at 12.
CLASSES = ("inadequate", "marginal", "well")
MARGINAL_SPACINGS = (6, 12)
_MAX_POINTS = 400_000  # to triangulate

_COLOURS = {"inadequate, under 6": "#c8553d", "marginal": "#f2c14e", "well, over 12": "#4a90c2"}


@dataclass(frozen=True)
class Sampling:
    """The arrays have one entry per node of the domain."""

    domain: Domain
    samples: int
    count: np.ndarray  # samples in the cell
    nearest_km: np.ndarray  # from the cell's centre to a sample
    spacing_km: np.ndarray  # infinite outside the sampled region
    merged_km: float  # samples were averaged over this distance first, so no finer spacing is seen
    bandwidth_km: float
    response: Response
    aliases: "Aliases"

    def classes(self, wavelength_km: float) -> np.ndarray:
        """Each node's place in `CLASSES`."""
        spacings = wavelength_km / self.spacing_km
        return (spacings >= MARGINAL_SPACINGS[0]).astype(np.int8) + (spacings > MARGINAL_SPACINGS[1])

    def share(self, where: np.ndarray) -> float:
        """Of the domain's area."""
        return float(np.average(where, weights=self.domain.grid.area()[self.domain.wanted]))

    def class_shares(self, wavelength_km: float) -> dict[str, float]:
        classes = self.classes(wavelength_km)
        return {name: self.share(classes == place) for place, name in enumerate(CLASSES)}

    def summary(self, wavelength_km: float) -> dict[str, Any]:
        sampled = self.spacing_km[(self.count > 0) & np.isfinite(self.spacing_km)]
        return {
            "samples": self.samples,
            "empty_share": self.share(self.count == 0),
            "hole_share": self.share(self.nearest_km > self.bandwidth_km),
            "bandwidth_km": self.bandwidth_km,
            "spacing_km": float(np.median(sampled)) if sampled.size else None,
            "merged_km": self.merged_km,
            "wavelength_km": wavelength_km,
            "sampled": self.class_shares(wavelength_km),
            "half_response_km": self.response.half_wavelengths(),
            "revisit_days": self.aliases.revisit_days,
            "aliases": self.aliases.records(),
        }


def study_sampling(
    model: ErrorModel, domain: Domain, method: Method, revisit_days: float | None = None
) -> Sampling:
    model, method = with_bandwidth(model, domain, method)
    swath, nodes = model.observed.swath, domain.nodes
    cell_of = locate(domain.grid, swath.lon, swath.lat)
    count = np.bincount(cell_of[cell_of >= 0], minlength=domain.wanted.size)[domain.wanted.ravel()]
    lon, lat, merged_km = _thinned(swath.lon, swath.lat)
    points, places = unit_vectors(lon, lat), unit_vectors(nodes.lon, nodes.lat)
    nearest = KDTree(points, compact_nodes=False, balanced_tree=False).query(places)[1]
    nearest_km, bandwidth_km = distance_km(places, points[nearest]), method.settings.width_km
    response = measure_response(model, domain.grid, nodes[nearest_km < bandwidth_km], method)
    spacing_km = effective_spacing(lon, lat, domain)
    aliases = find_aliases(swath, revisit_days)
    return Sampling(
        domain, len(swath), count, nearest_km, spacing_km, merged_km, bandwidth_km, response, aliases
    )


def effective_spacing(lon: np.ndarray, lat: np.ndarray, domain: Domain) -> np.ndarray:
    """The middle side of the Delaunay triangles over each cell.

    That is the step of a square or triangular lattice and, where samples crowd along tracks, the distance
    between the tracks, which is what limits the resolution.
    """
    mesh, grid = Mesh(lon, lat), domain.grid
    middle_km = np.append(mesh.triangles.sides_km()[:, 1], np.inf)  # the last is for no triangle
    rows, columns = np.nonzero(domain.wanted)
    width, height = np.diff(grid.lon_edges)[columns], np.diff(grid.lat_edges)[rows]
    probes = int(np.clip(np.median(height) * KM_PER_DEGREE / 30, 1, 3))
    across, up = ((share.reshape(-1, 1) + 0.5) / probes for share in np.indices((probes, probes)))
    places = grid.lon_edges[columns] + across * width, grid.lat_edges[rows] + up * height
    sides = middle_km[mesh.holding(*(axis.ravel() for axis in places))]
    return np.median(sides.reshape(probes**2, -1), axis=0)


def _thinned(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Few enough points to triangulate, merged over as short a distance as will do."""
    if lon.size <= _MAX_POINTS:
        return lon, lat, 0.0
    for size_km in (12.5, 25.0, 35.0, 50.0):
        if len(groups := Groups(lon, lat, size_km)) <= _MAX_POINTS:
            break
    return *groups.centroids(), size_km


# From each constituent's speed in degrees an hour.
PERIOD_HOURS = {
    "M2": 360 / 28.9841042,
    "S2": 12.0,
    "N2": 360 / 28.4397295,
    "K2": 360 / 30.0821373,
    "K1": 360 / 15.0410686,
    "O1": 360 / 13.9430356,
    "P1": 360 / 14.9589314,
    "Q1": 360 / 13.3986609,
    "daily cycle": 24.0,
}
FROZEN_DAYS = 3650.0  # a longer alias cannot be told from a constant, nor measured from a month
_PLACE_KM = 100.0
_MAX_SAMPLES = 500_000
_SAME_VISIT_DAYS = 0.02  # half an hour: less than any orbit
_SAME_INTERVAL_DAYS = 0.04


@dataclass(frozen=True)
class Aliases:
    revisit_days: float | None  # None where no place is seen twice
    left_in_mean: dict[str, float]  # the median share of each cycle's amplitude in a place's mean

    def records(self) -> list[dict[str, Any]]:
        records = []
        for name, hours in PERIOD_HOURS.items():
            days = alias_days(hours, self.revisit_days) if self.revisit_days else None
            frozen = days is not None and days > FROZEN_DAYS
            records.append(
                {
                    "name": name,
                    "period_hours": hours,
                    "alias_days": None if frozen else days,
                    "frozen": frozen,
                    "left_in_mean": self.left_in_mean[name],
                }
            )
        return records


def alias_days(period_hours: float, revisit_days: float) -> float:
    """The apparent period (Wunsch, eq. 3.18); infinite if every visit meets the same phase.

    >>> round(alias_days(12.42, 1), 1)
    14.8
    """
    cycles = 24 * revisit_days / period_hours
    return revisit_days / slip if (slip := abs(cycles - round(cycles))) else float("inf")


def find_aliases(swath: Swath, revisit_days: float | None = None) -> Aliases:
    """From the times at which the samples fall in each of some cells of 100 km."""
    place = Lattice(_PLACE_KM).cells_of(swath.lon, swath.lat)
    occupied = np.flatnonzero(np.bincount(place))
    some = np.random.default_rng(0).permutation(occupied)[: 1 + occupied.size * _MAX_SAMPLES // len(swath)]
    chosen = np.isin(place, some)
    swath, place = swath.select(chosen), np.unique(place[chosen], return_inverse=True)[1]
    days = (swath.time - swath.time.min()) / np.timedelta64(1, "D")
    left = {}
    for name, hours in PERIOD_HOURS.items():
        phase = 2 * np.pi * 24 * days / hours
        total = np.hypot(np.bincount(place, np.cos(phase)), np.bincount(place, np.sin(phase)))
        left[name] = float(np.median(total / np.bincount(place)))
    return Aliases(revisit_days or _commonest_revisit(swath, place, days), left)


def _commonest_revisit(swath: Swath, place: np.ndarray, days: np.ndarray) -> float | None:
    """Between passes in one direction and of one beam: for an exact-repeat orbit, that is its cycle."""
    view = (place * 3 + swath.direction + 1) * 256 + (0 if swath.wide else swath.beam.astype(int))
    order = np.lexsort((days, view))
    view, days = view[order], days[order]
    starts = np.flatnonzero(np.append(True, (np.diff(view) != 0) | (np.diff(days) > _SAME_VISIT_DAYS)))
    visits = np.add.reduceat(days, starts) / np.diff(starts, append=days.size)
    intervals = np.sort(np.diff(visits)[np.diff(view[starts]) == 0])
    # Overlaps of successive orbits, near the poles, are no revisits.
    if not (intervals := intervals[intervals > 0.25]).size:
        return None
    ends = np.searchsorted(intervals, intervals + _SAME_INTERVAL_DAYS)
    first = np.argmax(ends - np.arange(intervals.size))
    commonest = float(np.median(intervals[first : ends[first]]))
    # A sun-synchronous wide swath sees a place a little early or late by turns, which does not add up.
    on_the_day = swath.wide and abs(commonest - round(commonest)) < _SAME_INTERVAL_DAYS
    return float(round(commonest)) if on_the_day else commonest


def write_sampling(sampling: Sampling, wavelength_km: float, method: str, path: Path) -> list[Path]:
    spread, cells, summary = sampling.domain.spread, ("lat", "lon"), sampling.summary(wavelength_km)
    spacing = np.where(np.isfinite(sampling.spacing_km), sampling.spacing_km, np.nan)
    maps = {
        "count": (sampling.count, "samples in the cell", "1"),
        "nearest_sample": (sampling.nearest_km, "distance from the cell's centre to a sample", "km"),
        "spacing": (spacing, "effective spacing of the samples", "km"),
    }
    attributes = {"l3proc_method": method, "l3proc_summary": json.dumps(summary)}
    with new_result(
        path, "sampling", "What the samples resolve", sampling.domain.grid, attributes
    ) as dataset:
        for name, (values, long_name, units) in maps.items():
            add_variable(dataset, name, cells, spread(values.astype("f4")), _about(long_name, units))
        flags = {
            "long_name": f"how a wavelength of {wavelength_km:g} km is sampled",
            "flag_values": np.arange(len(CLASSES) + 1, dtype="i1"),
            "flag_meanings": " ".join(("masked", *CLASSES)),
        }
        add_variable(dataset, "sampled", cells, spread(1 + sampling.classes(wavelength_km)), flags)
        response = sampling.response
        add_variable(
            dataset, "wavelength", ("wavelength",), response.wavelength_km, _about("wavelength", "km")
        )
        ranks = np.array(PERCENTILES, "i4")
        add_variable(dataset, "percentile", ("percentile",), ranks, _about("percentile of cells", "percent"))
        for direction, gain in zip(DIRECTIONS, response.percentiles().swapaxes(0, 1), strict=True):
            about = _about(f"mapped over true height of a wave that varies to the {direction}", "1")
            add_variable(dataset, f"response_{direction}", ("percentile", "wavelength"), gain, about)

    raster, nearest, spacing = Raster(sampling.domain.grid, 720), spread(sampling.nearest_km), spread(spacing)
    note, drawn = f"{sampling.samples:,} samples  ·  {method}", path.with_suffix(".png")
    with picture(drawn, "What the samples resolve", note, 3, 2, min(raster.aspect, 2.2)) as axes:
        holes = Scale("matter", 0, 2 * sampling.bandwidth_km)
        draw_map(axes[0], raster, nearest, holes, "Distance to the nearest sample", "km")
        usual = Scale("deep", 0, 3 * (summary["spacing_km"] or sampling.bandwidth_km))
        draw_map(axes[1], raster, spacing, usual, "Effective spacing", "km")
        classes = spread(sampling.classes(wavelength_km).astype(float))
        draw_classes(axes[2], raster, classes, _COLOURS, f"Spacings in a wavelength of {wavelength_km:g} km")
        _draw_shares(axes[3], sampling, wavelength_km)
        _draw_response(axes[4], sampling)
        _draw_aliases(axes[5], summary)
    return [path, drawn]


def as_text(summary: dict[str, Any]) -> str:
    half = [f"{_km(km)} to the {direction}" for direction, km in summary["half_response_km"].items()]
    shares = [f"{share:.1%} {name}" for name, share in summary["sampled"].items()]
    merged = f" (samples merged over {summary['merged_km']:g} km)" if summary["merged_km"] else ""
    rows = {
        "samples": f"{summary['samples']:,}",
        "empty cells": f"{summary['empty_share']:.1%} of the area",
        "holes": f"{summary['hole_share']:.1%} lies over {summary['bandwidth_km']:g} km from a sample",
        "median spacing": _km(summary["spacing_km"]) + merged,
        f"{summary['wavelength_km']:g} km wave": ", ".join(shares),
        "half response": ", ".join(half),
        "revisit": _revisit(summary),
    }
    line = "{:<12}{:>10}{:>14}{:>19}".format
    return "\n".join(
        [
            *(f"{label:<16}{text}" for label, text in rows.items()),
            "",
            line("cycle", "period", "appears as", "left in the mean"),
            *(
                line(
                    each["name"], f"{each['period_hours']:.2f} h", _alias(each), f"{each['left_in_mean']:.0%}"
                )
                for each in summary["aliases"]
            ),
        ]
    )


def _about(long_name: str, units: str) -> dict[str, str]:
    return {"long_name": long_name, "units": units}


def _km(value: float | None) -> str:
    return "not measurable" if value is None else f"{value:.0f} km"


def _revisit(summary: dict[str, Any]) -> str:
    return f"every {days:.5g} days" if (days := summary["revisit_days"]) else "no place is seen twice"


def _alias(record: dict[str, Any]) -> str:
    if record["alias_days"] is None:
        return "a constant" if record["frozen"] else "-"
    return f"{record['alias_days']:.1f} days"


def _wavelength_axis(axes: Axes, wavelengths: np.ndarray) -> None:
    axes.set(xscale="log", xlabel="wavelength (km)")
    ticks = np.outer(10.0 ** np.arange(-1, 6), (1, 2, 5)).ravel()
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_xlim(*wavelengths[[0, -1]])


def _draw_shares(axes: Axes, sampling: Sampling, wavelength_km: float) -> None:
    wavelengths = wavelength_km * np.geomspace(0.1, 10, 80)
    shares = np.transpose([list(sampling.class_shares(each).values()) for each in wavelengths])
    axes.stackplot(wavelengths, shares[::-1], colors=list(_COLOURS.values())[::-1])
    axes.axvline(wavelength_km, color="#1d2229", linewidth=0.8, linestyle="--")
    axes.set(title="Share of the area in each class", ylim=(0, 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _wavelength_axis(axes, wavelengths)


def _draw_response(axes: Axes, sampling: Sampling) -> None:
    wavelengths = sampling.response.wavelength_km
    for direction, (low, median, high) in zip(
        DIRECTIONS, sampling.response.percentiles().swapaxes(0, 1), strict=True
    ):
        (line,) = axes.plot(wavelengths, median, label=f"varying to the {direction}")
        axes.fill_between(wavelengths, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    axes.grid(axis="y", color="#dfe2e6")
    axes.legend(loc="lower right")
    axes.set(title="Response: median, and 10 to 90 % of cells", ylabel="mapped over true height")
    _wavelength_axis(axes, wavelengths)


def _draw_aliases(axes: Axes, summary: dict[str, Any]) -> None:
    records = summary["aliases"][::-1]
    names = [each["name"].removesuffix(" cycle") for each in records]
    bars = axes.barh(names, [each["left_in_mean"] for each in records], height=0.6)
    if summary["revisit_days"]:
        axes.bar_label(bars, [f"as {_alias(each)}" for each in records], padding=4, fontsize=9)
    axes.set(title=f"Aliases: {_revisit(summary)}", xlabel="amplitude left in a place's mean", xlim=(0, 1.3))
    axes.set_xticks(np.linspace(0, 1, 5))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
