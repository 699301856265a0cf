"""Learn the covariances from a period's own samples, for the job that they are to do.

likelihood.py fits the parameters of each region. The *amplitude* then says how lively the sea is at each
place, as the signal's variance there over its region's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from l3proc.core.grid import Field, Grid
from l3proc.core.sphere import KM_PER_DEGREE, lon_lat, unit_vectors, wrap_longitude
from l3proc.core.spool import computed, stored
from l3proc.core.threads import chunks, in_threads
from l3proc.estimation import bins
from l3proc.estimation import covariance as cov
from l3proc.estimation.covariance import signal_and_noise
from l3proc.estimation.hyperprior import hyperprior, passes_overlap, radius_km
from l3proc.estimation.likelihood import (
    WINDOW_DEPTH,
    WINDOWS_PER_TASK,
    Regions,
    draw_windows,
    fit_overall,
    fit_regions,
    project,
)
from l3proc.numerics.points import vectors_of
from l3proc.numerics.statistics import BOXES, blur, box_of
from l3proc.samples.blocks import TIME, UP, BlockTree
from l3proc.samples.priors import Priors
from l3proc.samples.segments import LARGEST_KM, SMALLEST_KM, Observations

_MOST_SEGMENTS = 1_000_000  # that the likelihood and the dense solves are given; it bounds their memory
# The rest are tuned on the real sets and the moving month of `make score`.
_FIRST_SPEED, _ROUNDS = 20.0, 3  # km a day, from which so many rounds reach the speed of the winds
_SPEED_RATIO = 2.5  # the windows' speed over the signal's, which lets them hold more passes of one time
_RADII_PER_PERIOD = 0.4  # window radii that a period whose mean is wanted is worth, at most
_WIDTHS = 3  # of windows; and one more for the weights of a mean, whose windows are long and narrow
_PATCHINESS = 1.12  # on the signal's variance at single points, which are less even than a map's means
_VARIANCES = [cov.BROAD + cov.VARIANCE, cov.EDDY + cov.VARIANCE, cov.WHITE, cov.TRACK]

# The amplitude's are tuned on the real sets and the simulated months of `make score`.
# The data are averaged in fours, into no fewer and no more than 2 to these powers blocks.
_UNAVERAGED_DEPTH, _SURVEY_DEPTH = 12, 17
_SIGMAS = (9, 3, 1)  # of the Gaussian averages, in radii of 16 blocks
_PRIOR_FREEDOM = 20.0  # the degrees of freedom that the wider average is worth in the next one


@dataclass(frozen=True)
class MissionNoise:
    """What differs between the missions of a merged swath. Their white noise is in the samples' weights."""

    shared: np.ndarray  # the variance that the shared errors are multiples of, flat over BOXES
    footprint_km2: float  # mean square radius
    first_orbit: int = 0
    share: float = 1.0  # a factor on its weights in the local fit


@dataclass(frozen=True)
class Covariance:
    """What was learned. It holds anywhere, and for any of the samples."""

    regions: Regions
    amplitude: Field  # the signal's variance over its region's
    white: np.ndarray  # the level of white noise for a sample of weight 1: a variance, flat over BOXES
    missions: Sequence[MissionNoise]
    segment_km: float  # of the segments that it was learned from
    thorough: bool = True
    converged: bool = True

    def at(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (place, parameter) parameters, and the amplitude that multiplies their signal."""
        return self.regions.at(vectors_of(lon, lat)), self.amplitude_at(lon, lat)

    def noise_at(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance of white noise for a weight of 1, and the factor on the level of shared errors."""
        white, track = np.exp(self.regions.at(vectors_of(lon, lat))[:, [cov.WHITE, cov.TRACK]].T)
        return self.white[box_of(lon, lat)] * white, track

    def amplitude_at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """1 beyond its grid, where no data are."""
        amplitude = self.amplitude.at(lon, lat)
        return np.where(np.isnan(amplitude), 1, amplitude)

    @cached_property
    def typical(self) -> np.ndarray:
        return np.median(self.regions.parameters, axis=0)

    def record(self, units: str) -> dict[str, Any]:
        """The median region's parameters, for `.qc.json`. `units` are those of the values."""
        squared = f"({units})^2"
        of_kind = {"variance": squared, "time_scale": "days", "scale": "km", "": "1"}
        parameters = {
            name: {"value": value, "units": next(of_kind[end] for end in of_kind if name.endswith(end))}
            for name, value in cov.in_units(self.typical).items()
        }
        parameters["white_level"] = {"value": float(np.median(self.white)), "units": squared}
        return {**parameters, "regions": len(self.regions.centres), "converged": self.converged}


def learn_covariance(
    observed: Observations,
    priors: Priors,
    white: np.ndarray,
    missions: Sequence[MissionNoise],
    days: float,
    thorough: bool,
) -> Covariance:
    """For predicting means over so many `days`, or single moments if that is 0.

    The likelihood's windows are compact in space and time, with a day worth `speed` km. For a long mean they
    span its days. For a moment, the speed follows from the covariances, so they are learned until it settles.
    """
    footprint_km2, crossed = min(each.footprint_km2 for each in missions), passes_overlap(observed)
    finest = _finest(observed, footprint_km2)
    segments, span = finest.segments, np.ptp(finest.days)
    levels = np.sqrt(white[box_of(segments.lon, segments.lat)]), shared_levels(finest, missions)
    speed = observed.segments.size_km / max(days, 1) if days else _FIRST_SPEED
    with threadpool_limits(1, "blas"):  # the systems are small: threads go to windows instead
        for _ in range(_ROUNDS):
            tree = BlockTree(finest, *levels, footprints_km2(finest, missions), speed)
            windows = draw_windows(tree, _WIDTHS + (thorough and days > 0), thorough)
            prior = hyperprior(finest, windows, priors, levels[1], footprint_km2, crossed, instants=not days)
            overall, converged = fit_overall(tree, windows, prior)
            km = max(radius_km(windows), segments.size_km)
            between_blocks = km / np.sqrt(windows.value.shape[1])
            wanted = max(_SPEED_RATIO * cov.speed_of(overall, between_blocks), km / max(span, 1))
            wanted = min(wanted, _RADII_PER_PERIOD * km / days) if days else wanted
            if abs(np.log2(wanted / speed)) < 1 or span * max(speed, wanted) < km:
                break
            speed = wanted
        regions = fit_regions(tree, windows, prior, overall)
        amplitude = fit_amplitude(tree, regions, len(tree if thorough else observed.segments))
    regions.parameters[:, _VARIANCES] += 2 * np.log(_student_factor(max(len(segments) - 1, 1)))
    amplitude.values[:] *= 1 if days else _PATCHINESS
    return Covariance(regions, amplitude, white, missions, segments.size_km, thorough, converged)


def _student_factor(freedom: int, z: float = 1.96) -> float:
    """How much wider the 95 % interval is for a variance that is itself estimated.

    It is Student's quantile over the normal one, z, from its series in 1 / freedom.
    """
    return 1 + (z**2 + 1) / (4 * freedom) + (5 * z**4 + 16 * z**2 + 3) / (96 * freedom**2)


def _finest(observed: Observations, footprint_km2: float) -> Observations:
    """In segments as small as the footprint, or as there is room for."""
    affordable_km = observed.segments.size_km * np.sqrt(len(observed.segments) / _MOST_SEGMENTS)
    footprint_km = np.sqrt(4 * np.log(2) * footprint_km2)
    finest = observed.recut(float(np.clip(max(affordable_km, footprint_km), SMALLEST_KM, LARGEST_KM)))
    return _some_passes(finest, _MOST_SEGMENTS) if len(finest.segments) > 1.5 * _MOST_SEGMENTS else finest


def _some_passes(observed: Observations, most_segments: int) -> Observations:
    """Drawn at random, so that they lie at all distances and lags from one another."""
    passes = observed.pass_of_track[observed.segments.track]
    sizes = np.bincount(passes)
    order, kept = np.random.default_rng(0).permutation(sizes.size), np.zeros(sizes.size, bool)
    kept[order[: max(np.searchsorted(np.cumsum(sizes[order]), most_segments), 1)]] = True
    return observed.select(kept[passes])[0]


def mission_of(observed: Observations, missions: Sequence[MissionNoise]) -> np.ndarray:
    firsts = [each.first_orbit for each in missions[1:]]
    of_track = np.searchsorted(firsts, observed.orbit_of_track, side="right").astype(np.int8)
    return of_track[observed.segments.track]


def shared_levels(observed: Observations, missions: Sequence[MissionNoise]) -> np.ndarray:
    which, lon, lat = mission_of(observed, missions), observed.segments.lon, observed.segments.lat
    shared = np.sqrt([each.shared for each in missions]).astype(np.float32)
    return computed(lambda part: shared[which[part], box_of(lon[part], lat[part])], lon.size)


def footprints_km2(observed: Observations, missions: Sequence[MissionNoise]) -> np.ndarray:
    footprints = np.array([each.footprint_km2 for each in missions], np.float32)
    return stored(footprints[mission_of(observed, missions)])


def fit_amplitude(tree: BlockTree, regions: Regions, most_blocks: int) -> Field:
    """From one step of Fisher scoring on all the data, averaged over ever shorter distances.

    Each average updates the last, a₀, as the data update a variance's conjugate prior. With the sums of the
    score s and the information f, which counts degrees of freedom, a = (f₀ a₀ + f + s) / (f₀ + f).

    The data are first averaged into at most `most_blocks`. A smooth map needs the amplitude at the scale of
    its own segments: finer detail, such as unflagged rain, would widen its error bars for nothing.
    """
    depth = min(tree.tree.depth - 2, most_blocks.bit_length() - 1, _SURVEY_DEPTH)
    depth = min(max(depth, _UNAVERAGED_DEPTH), tree.tree.depth)
    lon, lat, *terms = _survey(tree, regions, depth)
    finest_km = np.sqrt(np.median(tree.extents(max(depth - 4, 0))[1]) + 1)
    grid = _grid_around(lon, lat, finest_km)
    box = bins.locate(grid, lon.astype(np.float32), lat.astype(np.float32))  # the samples' compiled variant
    level = np.ones(grid.shape)
    sums = np.stack([np.bincount(box, term, level.size).reshape(grid.shape) for term in terms])
    box_km = np.diff(grid.lat_edges)[0] * KM_PER_DEGREE
    for sigma_km in finest_km * np.array(_SIGMAS):
        span = np.sqrt(2 * np.pi) * sigma_km / box_km  # the blur's sum over its peak, along one axis
        boxes = np.hypot(1, span) * np.hypot(1, span / np.cos(np.radians(grid.lat)))[:, None]
        power, freedom = np.maximum(blur(grid, sums, sigma_km) * boxes, 0)
        level = (_PRIOR_FREEDOM * level + power) / (_PRIOR_FREEDOM + freedom)
    return Field(grid, level)


def _survey(tree: BlockTree, regions: Regions, depth: int) -> np.ndarray:
    """(4, block): each block's longitude and latitude, and its shares of f + s and of f.

    With the signal's covariance S and a window's values y, s = y'PSPy - tr(PS) and f = tr(PSPS).
    """
    edges, size = tree.tree.edges(depth), 1 << min(WINDOW_DEPTH, depth)
    ranges = np.stack([edges[:-1].reshape(-1, size), edges[1:].reshape(-1, size)], axis=1)

    def of_part(part: slice) -> np.ndarray:
        windows = tree.blocks(ranges[part])
        signal, noise = signal_and_noise(windows, regions.at(windows.frame[:, UP]))
        inverse, solved = project(windows, signal + noise)
        gain = inverse @ signal
        score = solved * np.einsum("wij,wj->wi", signal, solved) - np.einsum("wii->wi", gain)
        freedom = np.einsum("wij,wji->wi", gain, gain)
        places = lon_lat(np.swapaxes(windows.places[:, :TIME], 1, 2) @ windows.frame)
        return np.stack([*places, freedom + score, freedom])

    return np.concatenate(in_threads(of_part, chunks(len(ranges), WINDOWS_PER_TASK)), axis=1).reshape(4, -1)


def _grid_around(lon: np.ndarray, lat: np.ndarray, size_km: float) -> Grid:
    """Boxes of about this size, or as many as BOXES has, that hold these places with a margin."""
    middle = lon_lat(unit_vectors(lon, 0.0).sum(axis=0))[0]
    lon, margin = wrap_longitude(lon, middle - 180), _SIGMAS[0] * size_km / KM_PER_DEGREE
    south, north = max(lat.min() - margin, -90), min(lat.max() + margin, 90)
    margin /= np.cos(np.radians(max(-south, north)))
    west, east = (lon.min() - margin, lon.max() + margin) if np.ptp(lon) + 2 * margin < 360 else (-180, 180)
    step = max(size_km / KM_PER_DEGREE, np.sqrt((east - west) * (north - south) / np.prod(BOXES.shape)))
    columns, rows = int(np.ceil((east - west) / step)) + 1, int(np.ceil((north - south) / step)) + 1
    across, up = np.linspace(west, east, 2 * columns + 1), np.linspace(south, north, 2 * rows + 1)
    return Grid(across[1::2], up[1::2])
