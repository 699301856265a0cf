"""Crossovers: segments of different passes in one cell, which differ by their errors and the sea's change."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.period import DAY_MS
from l3proc.core.sphere import east_north_km
from l3proc.core.spool import take
from l3proc.numerics.polynomial import fit_polynomials
from l3proc.numerics.statistics import OUTLYING, renumbered, robust_rms
from l3proc.samples.segments import Observations, Segments
from l3proc.samples.swath import Swath

ZONE_DEGREES = 10.0  # within which noise and offsets change little; tuned on the moving months
_MOST_SEGMENTS = 300_000  # tuned on the moving months, where more are slower and no better
_MOST_GROUPS = 16  # a limit of cost; it admits eight beams in two directions
_SLOPE_CELLS = 3  # the bandwidth of a cell's slope, in cells; it undoes `segment_km`, so is the map's own
_LONGEST_PASS_S = 7200.0  # as `core.passes` cuts scenes


def track_groups(swath: Swath, segments: Segments) -> np.ndarray:
    """Each track's group of beam and direction. A wide swath is one beam."""
    first = segments.track_starts[:-1]
    return _groups(take(swath.beam, first) * (not swath.wide), take(swath.direction, first))[0]


def segment_groups(swath: Swath, segments: Segments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each segment's group, and each group's beam and direction.

    A wide swath's beams count if they are strips, side by side. Looks at one place share their segments,
    and so are all beam 0.
    """
    beam = take(swath.beam, segments.first)
    if swath.wide:
        following = take(swath.beam, np.minimum(segments.first + 1, len(swath) - 1))
        beam = beam * (np.ptp(beam) > 0 and np.mean(beam == following) > 1 / 2)
    return _groups(beam, take(swath.direction, segments.first))


def _groups(beam: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    codes, group = renumbered(3 * beam.astype(np.uint8).astype(np.int16) + direction + 1)
    if codes.size > _MOST_GROUPS:  # not beams in any useful sense
        codes, group = renumbered(direction + 1)
    return group.astype(np.int8), codes // 3, codes % 3 - 1


def box_in(grid: Grid, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Flat indices into a regular global grid."""
    rows, columns = grid.shape
    row = np.minimum(((lat + 90) * (rows / 180)).astype(np.intp), rows - 1)
    return row * columns + np.minimum(((lon + 180) * (columns / 360)).astype(np.intp), columns - 1)


@dataclass(frozen=True)
class Places:
    """Where and when some segments were seen, and how."""

    lon: np.ndarray
    lat: np.ndarray
    track: np.ndarray
    passes: np.ndarray
    group: np.ndarray
    second: np.ndarray  # since the pass began
    day: np.ndarray  # when the pass began, after the first one


class Tracks:
    """The passes and groups that the segments belong to. A pass is one direction of one orbit."""

    def __init__(self, observed: Observations) -> None:
        self._days, self._segments = observed.days, observed.segments
        self.group, self.beam, self.direction = segment_groups(observed.swath, observed.segments)
        self.of_pass = observed.pass_of_track.astype(np.intp)
        self.passes = int(self.of_pass.max()) + 1
        self._start_ms = np.full(self.passes, np.inf)
        starts = take(observed.swath.time, observed.segments.track_starts[:-1])
        np.minimum.at(self._start_ms, self.of_pass, starts.view(np.int64).astype(float))
        self.day = (self._start_ms - self._start_ms.min()) / DAY_MS

    def places(self, which: np.ndarray | slice) -> Places:
        segments = self._segments
        track = segments.track[which].astype(np.intp)
        passes = self.of_pass[track]
        ms = np.rint(self._days[which] * DAY_MS)
        second = np.clip((ms - self._start_ms[passes]) / 1000, 0, _LONGEST_PASS_S)
        lon, lat, group = segments.lon[which], segments.lat[which], self.group[which].astype(np.intp)
        return Places(lon, lat, track, passes, group, second, self.day[passes])


@dataclass(frozen=True)
class Crossovers:
    """Segments, cell after cell and in order of time within each. Every array has one entry for each."""

    tracks: Tracks
    places: Places
    cell: np.ndarray  # counts from 0
    value: np.ndarray  # less the cell's plane, in units of `spread`
    spread: float  # robust standard deviation of the differences
    precision: np.ndarray  # relative, from the number and stated error of its samples
    weight: np.ndarray  # inverse variance

    @cached_property
    def starts(self) -> np.ndarray:
        return np.append(np.flatnonzero(np.diff(self.cell, prepend=-1)), self.cell.size)

    @cached_property
    def pairs(self) -> np.ndarray:
        """The segments that the next one, of another pass, follows in the same cell."""
        return np.flatnonzero((np.diff(self.cell) == 0) & (np.diff(self.places.passes) != 0))

    @cached_property
    def share(self) -> np.ndarray:
        """Of its cell's weight: the leverage h of the cell's mean."""
        return self.weight / np.bincount(self.cell, self.weight)[self.cell]

    @cached_property
    def information(self) -> np.ndarray:
        """The weight that is left once the cell's mean is fitted, w (1 - h)."""
        return self.weight * (1 - self.share)

    @cached_property
    def contrast(self) -> np.ndarray:
        """The direction, 1 or -1, less its cell's mean."""
        return self.deviations(self.tracks.direction[self.places.group].astype(float))

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """From each cell's weighted mean."""
        return values - np.bincount(self.cell, self.share * values)[self.cell]

    def studentised(self, deviations: np.ndarray) -> np.ndarray:
        """e / √(1 - h), which has the variance that the values had before their cell's mean was taken."""
        return deviations / np.sqrt(np.maximum(1 - self.share, 1e-6))

    def reweighted(self, deviations: np.ndarray) -> "Crossovers":
        """With w = precision / max(s, |e| / 3)², where s = √(π/2) mean |e| in the region.

        s leaves out the region's difference between directions, or interference would lower its own weight.
        """
        box, contrast = box_in(Grid.regular(ZONE_DEGREES), self.places.lon, self.places.lat), self.contrast
        slope = np.bincount(box, contrast * deviations) / (np.bincount(box, contrast**2) + 1)
        size = np.abs(self.studentised(deviations - slope[box] * contrast)) * np.sqrt(self.precision)
        std = np.sqrt(np.pi / 2) * (np.bincount(box, size) + size.mean()) / (np.bincount(box) + 1)
        return replace(self, weight=self.precision / np.maximum(std[box], size / OUTLYING) ** 2)


def find_crossovers(observed: Observations) -> Crossovers | None:
    """None if no passes meet, or if they all agree.

    Segments of one cell lie at different places in it, so the local plane through the cells' means is taken
    off.
    """
    segments, tracks = observed.segments, Tracks(observed)
    cells = _chosen_cells(segments, tracks)
    if not cells.any():
        return None
    which = np.flatnonzero(cells[segments.cell])
    rank = np.argsort(np.argsort(tracks.day, kind="stable"))[tracks.of_pass]
    which = which[
        np.argsort(segments.cell[which].astype(np.int64) * tracks.passes + rank[segments.track[which]])
    ]
    places, cell = tracks.places(which), (np.cumsum(cells) - 1)[segments.cell[which]]

    precision = np.sqrt(segments.weight)  # between the weights for white and for shared errors
    centres, means = segments.centres[cells], segments.cell_means(precision)
    plane, _ = fit_polynomials(means, centres, 1, _SLOPE_CELLS * segments.size_km)
    east, north = east_north_km(places.lon, places.lat, centres.lon[cell], centres.lat[cell])
    value = segments.value[which] - means.value[cells][cell]
    value -= np.nan_to_num(plane.dx)[cell] * east + np.nan_to_num(plane.dy)[cell] * north

    found = Crossovers(tracks, places, cell, value, 1.0, precision[which], precision[which])
    if not (spread := robust_rms(np.diff(value)[found.pairs])) > 0:
        return None
    return replace(found, value=value / spread, spread=spread).reweighted(found.deviations(value / spread))


def _chosen_cells(segments: Segments, tracks: Tracks) -> np.ndarray:
    """The cells with several segments; of too many, a random choice, and first those where groups meet."""
    count, group = segments.cell_sums(), tracks.group.astype(float)
    mixed = count * segments.cell_sums(group**2) > segments.cell_sums(group) ** 2
    order = np.flatnonzero(count > 1)
    order = order[np.argsort(np.random.default_rng(0).random(order.size) - mixed[order])]
    chosen = np.zeros(count.size, bool)
    chosen[order[np.cumsum(count[order]) <= _MOST_SEGMENTS]] = True
    return chosen
