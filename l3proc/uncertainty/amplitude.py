"""The amplitude: how lively the sea is at each place, as the signal's variance over its region's."""

import numpy as np

from l3proc.core.field import Field
from l3proc.core.grid import Grid
from l3proc.core.regional import BOXES, blur
from l3proc.core.sphere import KM_PER_DEGREE, lon_lat, unit_vectors, wrap_longitude
from l3proc.core.threads import blocks, in_threads
from l3proc.mapping import bins
from l3proc.mapping.dense.blocks import TIME, UP, BlockTree
from l3proc.uncertainty.covariance import signal_and_noise
from l3proc.uncertainty.likelihood import WINDOW_DEPTH, WINDOWS_PER_TASK, Regions, project

# All are tuned on the real sets and the simulated months of `make score`.
# The data are averaged in fours, into no fewer and no more than 2 to these powers blocks.
_UNAVERAGED_DEPTH, _SURVEY_DEPTH = 12, 17
_SIGMAS = (9, 3, 1)  # of the Gaussian averages, in radii of 16 blocks
_PRIOR_FREEDOM = 20.0  # the degrees of freedom that the wider average is worth in the next one


def fit_amplitude(tree: BlockTree, regions: Regions) -> Field:
    """From one step of Fisher scoring on all the data, averaged over ever shorter distances.

    Each average updates the last, a₀, as the data update a variance's conjugate prior. With the sums of the
    score s and the information f, which counts degrees of freedom, a = (f₀ a₀ + f + s) / (f₀ + f).
    """
    depth = min(tree.tree.depth, max(tree.tree.depth - 2, _UNAVERAGED_DEPTH), _SURVEY_DEPTH)
    lon, lat, *terms = _survey(tree, regions, depth)
    finest_km = np.sqrt(np.median(tree.extents(max(depth - 4, 0))[1]) + 1)
    grid = _grid_around(lon, lat, finest_km)
    box, level = bins.locate(grid, lon, lat), np.ones(grid.shape)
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

    return np.concatenate(in_threads(of_part, blocks(len(ranges), WINDOWS_PER_TASK)), axis=1).reshape(4, -1)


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
