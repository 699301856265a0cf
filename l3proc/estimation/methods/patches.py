"""Run a method that solves a dense system in overlapping patches, and blend them without seams.

Each patch's blending weight fades smoothly to nothing with distance (a partition of unity), so the map is
continuous. Patches are a few times the data's own spacing across, be that 1 km or 1,000.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from l3proc.core.land import is_marine, is_open_sea, is_sea
from l3proc.core.sphere import RADIUS_KM, lon_lat, unit_vectors
from l3proc.core.threads import forked
from l3proc.estimation.methods import Problem
from l3proc.estimation.model import PatchCovariances
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.points import Fit, Nodes
from l3proc.numerics.polynomial import MAX_OVERSHOOT
from l3proc.samples.blocks import SPREAD, TIME, UP, AnySink, Blocks, PatchWeights, frame_at, quarters_of

# These trade time against the scores of `make score`, on which they are tuned.
_BLOCKS = 160  # in a patch
_MOST_GROWTH = 3  # of that number in a gap wider than the window, which blocks would span
_SPACING, _WIDEST_KM = 5.0, 1500.0  # between patches, in the data's spacings
_BLEND, _WINDOW = 0.8, 1.3  # radii, in the patches' spacing
_AT_AN_INSTANT = 1.25  # on the window, since fewer of its samples are near in time; tuned on the real winds
_GAP = 3.0  # a window reaches so many times further than the nearest sample
_MOST_NODES = 400  # in one solve
_EVENLY = np.full(4, 0.25)

_PIXELS = 48  # across a window


@dataclass(frozen=True)
class Patch:
    """Blocks and nodes, in km on the plane tangent at the patch's centre."""

    blocks: Blocks  # one window
    corners: np.ndarray  # (6, node, 4): the places of the quarters of each node's cell
    covariances: PatchCovariances
    nodes: np.ndarray  # which
    share: np.ndarray  # the patch's blending weight at each

    @property
    def values(self) -> np.ndarray:
        return self.blocks.value[0]

    @property
    def points(self) -> np.ndarray:
        """(block, 2)"""
        return self.blocks.places[0, :UP].T

    @property
    def noise(self) -> np.ndarray:
        """What the blocks are weighed by: their noise, and any unusual systematic error that they state."""
        stated = self.blocks.systematic[0]
        return self.covariances.noise + np.diag(stated**2) if stated.any() else self.covariances.noise

    def lon_lat(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of (6, ...) places in this patch."""
        return lon_lat(np.moveaxis(places[:TIME], 0, -1) @ self.blocks.frame[0])


class Solution(NamedTuple):
    weights: np.ndarray  # (node, block)
    corners: np.ndarray  # (node, 4): the value at each quarter
    limits: tuple[float, float] = (-np.inf, np.inf)  # beyond which a value is not plausible


Solver = Callable[[Patch], Solution]


class _Outline(NamedTuple):
    """A patch before its blocks are chosen."""

    frame: np.ndarray
    days: tuple[float, float]
    far_km: float
    blocks: int
    nodes: np.ndarray
    share: np.ndarray


class Patchwork:
    """The patches that cover those nodes which have a sample within `reach_km`."""

    def __init__(self, problem: Problem, nodes: Nodes, reach_km: float) -> None:
        assert problem.model is not None
        self._model, self._nodes = problem.model, nodes
        centres = self._model.finest.segments.centres
        self._data = KDTree(RADIUS_KM * unit_vectors(centres.lon, centres.lat), balanced_tree=False)
        # The radius that holds k places gives their spacing, also where they lie along tracks.
        count = min(100, self._data.n)
        radius_km = self._data.query(self._data.data[:: self._data.n // 500 + 1], [count])[0]
        self.spacing_km = max(
            float(np.median(radius_km)) * np.sqrt(np.pi / count), self._model.finest.segments.size_km
        )
        self._lattice = Lattice(min(_SPACING * self.spacing_km, _WIDEST_KM))
        self._tree = self._model.block_tree(self.spacing_km, nodes.time is not None)
        self._marine = is_marine(centres.lon, centres.lat)
        self._frames = frame_at(nodes.lon, nodes.lat)
        chord_km = 2 * RADIUS_KM * np.sin(min(reach_km / RADIUS_KM, np.pi) / 2)
        nearest_km = self._data.query(
            RADIUS_KM * self._frames[:, UP],
            distance_upper_bound=chord_km + self._model.finest.segments.size_km / 2,
        )[0]
        self._reached = np.flatnonzero(np.isfinite(nearest_km))

    def sample(self, count: int) -> Iterator[Patch]:
        """About so many patches from all over the data, for choosing a parameter."""
        nodes = Nodes(*lon_lat(self._data.data[:: self._data.n // count + 1]))
        frames = frame_at(nodes.lon, nodes.lat)
        for outline in self._outlines(nodes, np.arange(len(nodes)))[::2]:
            yield from self._patches(outline, nodes, frames)

    def fit(self, solve: Solver, sink: AnySink | None) -> Fit:
        """Solves every patch, and blends values, gradients and variances by the weights at each node."""
        fit, totals = Fit.empty(len(self._nodes)), np.zeros((len(self._nodes), 5))

        def solve_outline(outline: _Outline) -> list[tuple[PatchWeights, np.ndarray, int]]:
            return [
                self._solved(patch, solve(patch))
                for patch in self._patches(outline, self._nodes, self._frames)
            ]

        with threadpool_limits(1, "blas"):  # the systems are small: cores go to patches instead
            outlines = self._outlines(self._nodes, self._reached)
            for rows, results, count in chain.from_iterable(forked(solve_outline, outlines)):
                totals[rows.nodes] += rows.share[:, None] * results
                fit.count[rows.nodes] = np.maximum(fit.count[rows.nodes], count)
                if sink:
                    sink(replace(rows, tree=self._tree))
        totals[fit.count == 0], fit.order[fit.count > 0] = np.nan, 0
        fit.value[:], fit.dx[:], fit.dy[:], variance, limiter = totals.T
        return replace(fit, limiter=np.nan_to_num(limiter), formal_error=np.sqrt(variance))

    def _solved(self, patch: Patch, solution: Solution) -> tuple[PatchWeights, np.ndarray, int]:
        """The weights and errors; each node's value, gradient, variance and overshoot; and the count.

        For weights l, the noise's variance is l'Nl, and the signal is missed by l'Sl - 2 l'C_dm + the node's
        own variance (Wunsch, section 3.2). That holds for any method's weights.
        """
        (weights, corners, limits), known = solution, patch.covariances
        noise = np.einsum("nb,nb->n", weights @ known.noise, weights)
        missed = np.einsum("nb,nb->n", weights @ known.signal - 2 * (known.c_dm @ _EVENLY).T, weights)
        missed = np.maximum(known.prior + missed, 0)
        gradient = self._nodes[patch.nodes].gradient(corners)
        moments, ranges = _moments(weights, patch, self._frames[patch.nodes]), patch.blocks.ranges[0]
        rows = PatchWeights(
            patch.nodes, patch.share, weights, ranges, moments, noise, missed * known.amplitude
        )
        value = np.clip(unlimited := corners @ _EVENLY, *limits)
        return (
            rows,
            np.column_stack([value, gradient, noise + missed, unlimited - value]),
            int(patch.blocks.samples.sum()),
        )

    def _outlines(self, nodes: Nodes, which: np.ndarray) -> list[_Outline]:
        """Each patch with its nodes. Where these are far apart in time, each spell has its own patch."""
        if not which.size:
            return []
        nodes, step_km = nodes[which], self._lattice.size_km
        node, cell, share = self._lattice.partition_of_unity(nodes.lon, nodes.lat, _BLEND)
        cells, centre = np.unique(cell, return_inverse=True)
        centres = self._lattice.centres(cells)
        frames = frame_at(centres.lon, centres.lat)
        spell_days = step_km / self._tree.speed
        spell = (
            np.zeros(node.size) if nodes.time is None else (nodes.time[node] - self._tree.start) // spell_days
        )
        order = np.lexsort((spell, centre))
        starts = np.flatnonzero((np.diff(centre[order]) != 0) | (np.diff(spell[order]) != 0)) + 1
        gap_km = self._data.query(RADIUS_KM * frames[:, UP])[0]  # a gap is seen from all sides
        window_km, outlines = _WINDOW * step_km * (1 if nodes.time is None else _AT_AN_INSTANT), []
        for rows in np.split(order, starts):
            begin = self._tree.start + spell[rows[0]] * spell_days
            days = self._model.period if nodes.time is None else (begin, begin + spell_days)
            at = centre[rows[0]]
            for first in range(0, rows.size, _MOST_NODES):
                some = rows[first : first + _MOST_NODES]
                outlines.append(
                    _Outline(
                        frames[at],
                        days,
                        window_km + _GAP * gap_km[at],
                        int(_BLOCKS * np.clip(gap_km[at] / window_km, 1, _MOST_GROWTH)),
                        which[node[some]],
                        share[some],
                    )
                )
        return outlines

    def _patches(self, outline: _Outline, nodes: Nodes, frames: np.ndarray) -> Iterator[Patch]:
        """One for each basin that holds some of the nodes."""
        tree, (start, end) = self._tree, outline.days
        nodes, frames = nodes[outline.nodes], frames[outline.nodes]
        cell_km = float(nodes.sides_km[:, 1].max()) / 2
        focus = np.append(RADIUS_KM * outline.frame[UP], ((start + end) / 2 - tree.start) * tree.speed)
        near_km, far_km = float(np.hypot(self._lattice.size_km / 2, cell_km)), outline.far_km + 2 * cell_km
        ranges = tree.tree.cut(focus, (end - start) / 2 * tree.speed, near_km, far_km, outline.blocks)
        # A block is in a basin if the first, middle and last of its segments are.
        members = tree.tree.order[np.stack([ranges[0], ranges.sum(axis=0) // 2, ranges[1] - 1])].ravel()
        places = np.concatenate([frames[:, UP], tree.observed.segments.vectors[members]])
        basin = basins(outline.frame, far_km, places) if self._marine else np.zeros(len(places), int)
        of_node, of_block = basin[: len(nodes)], basin[len(nodes) :].reshape(3, -1)

        axes, corners = frames @ outline.frame.T, quarters_of(nodes)
        corners[UP] = RADIUS_KM
        corners[:TIME] = np.einsum("nav,anq->vnq", axes, corners[:TIME])
        for label in set(of_node):
            rows, inside = of_node == label, (of_block == label).all(axis=0)
            chosen = np.ascontiguousarray(ranges[:, inside]) if inside.any() else ranges
            blocks, quarters = (
                tree.blocks(chosen[None], outline.frame[None]),
                np.ascontiguousarray(corners[:, rows]),
            )
            yield Patch(
                blocks,
                quarters,
                self._model.in_patch(blocks, quarters, nodes[rows]),
                outline.nodes[rows],
                outline.share[rows],
            )


def _moments(weights: np.ndarray, patch: Patch, frames: np.ndarray) -> np.ndarray:
    """Sums of the weights times x, y, xx, xy and yy on each node's own plane."""
    places, axes = patch.blocks.places[0], frames[:, :UP] @ patch.blocks.frame[0].T
    offsets = axes @ places[:TIME]
    weighted, half_spread = offsets * weights[:, None], weights @ places[SPREAD] / 2
    second = (weighted @ offsets.transpose(0, 2, 1)).reshape(-1, 4)[:, [0, 1, 3]]
    return np.hstack([weighted.sum(axis=2), second + half_spread[:, None] * [1, 0, 1]])


def trend(places: np.ndarray, terms: int = 3) -> np.ndarray:
    """The first of the rows 1, x and y (in hundreds of km), for (2 or more, ...) places."""
    rows = np.ones((3, *places.shape[1:]))
    rows[1:] = places[:2] / 100
    return rows[:terms]


def trend_terms(points: np.ndarray, spacing_km: float) -> int:
    """3 if the (n, 2) points are spread enough both ways to carry a linear trend; else 1, a constant."""
    return 3 if len(points) > 5 and np.linalg.eigvalsh(np.cov(points.T))[0] > (spacing_km / 2) ** 2 else 1


def krige(patch: Patch, values: np.ndarray, c_dd: np.ndarray, c_dm: np.ndarray, terms: int) -> Solution:
    """The best linear estimate, unbiased for the first `terms` (0, 1 or 3) of a linear trend.

    It solves [[C_dd, F'], [F, 0]] [l, m] = [C_dm, f] for the weights l (Wunsch, section 3.6). C_dd is
    the blocks' (n, n) covariance with their noise, C_dm is (n, node, 4), and F is the trend at the blocks.
    """
    size = values.size
    unit = np.abs(c_dd.diagonal()).sum() / size  # F is scaled to C, whatever the variable's units
    system, right = np.zeros((size + terms, size + terms)), np.empty((size + terms, *c_dm.shape[1:]))
    system[:size, :size], right[:size] = c_dd, c_dm
    system[size:, :size], right[size:] = (
        unit * trend(each, terms) for each in (patch.points.T, patch.corners)
    )
    system[:size, size:] = system[size:, :size].T
    mean, sides = values.sum() / size * (terms > 0), np.zeros((size + terms, 1 + c_dm.shape[1]))
    sides[:size, 0], sides[:, 1:] = values - mean, right @ _EVENLY
    solved = np.linalg.solve(system, sides)
    corners = mean + (solved[:, 0] @ right.reshape(size + terms, -1)).reshape(-1, 4)
    # A smooth covariance carries a slope far across a gap. About a first guess (no terms), the guess rules.
    margin = MAX_OVERSHOOT * np.ptp(values) + 1e-7 * abs(mean) if terms else np.inf
    return Solution(solved[:size, 1:].T, corners, (values.min() - margin, values.max() + margin))


def basins(frame: np.ndarray, radius_km: float, vectors: np.ndarray) -> np.ndarray:
    """A label for each of the (..., 3) unit vectors, in the window at a (3, 3) frame: east, north and up.

    A place on land or outside the window has the label of the nearest sea in it.
    """
    reach = min(radius_km / RADIUS_KM, 0.7)
    lon, lat = map(float, lon_lat(frame[2]))
    if is_open_sea(lon, lat, np.degrees(2**0.5 * reach)):  # out to the window's corners
        return np.zeros(vectors.shape[:-1], int)
    steps = reach * ((np.arange(_PIXELS) + 0.5) * 2 / _PIXELS - 1)
    labels, count = ndimage.label(
        is_sea(*lon_lat(steps[:, None, None] * frame[0] + steps[:, None] * frame[1] + frame[2]))
    )
    if count < 2:
        return np.zeros(vectors.shape[:-1], int)
    nearest = ndimage.distance_transform_edt(labels == 0, return_distances=False, return_indices=True)
    pixel = np.clip(((vectors @ frame[:2].T / reach + 1) * _PIXELS / 2).astype(int), 0, _PIXELS - 1)
    return labels[tuple(nearest)][pixel[..., 0], pixel[..., 1]]
