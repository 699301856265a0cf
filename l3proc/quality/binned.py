"""A month's bin average, and its error."""

from dataclasses import dataclass

import numpy as np

from l3proc.core.errors import UsageError
from l3proc.core.grid import Grid
from l3proc.core.swath import Swath
from l3proc.core.threads import blocks, in_threads
from l3proc.mapping import bins
from l3proc.mapping.method import Points, Weights
from l3proc.mapping.settings import Weighting
from l3proc.quality.error_maps import budget, target_sizes
from l3proc.quality.mapped import Domain
from l3proc.quality.model import MonthModel
from l3proc.quality.propagation import GROUPS, Propagation, bin_members, expanded
from l3proc.quality.segments import sample_points


@dataclass(frozen=True)
class Binned:
    """One entry per node of the domain."""

    mean: np.ndarray
    count: np.ndarray
    std: np.ndarray
    all_cells: bins.Bins
    weighting: Weighting


def bin_month(swath: Swath, domain: Domain, weighting: Weighting) -> Binned:
    """The plain average of the samples as they are, so call it before their stripes are removed."""
    cell_of, weight = _cells_and_weights(swath, domain.grid, weighting)
    binned = bins.average(Points(swath.lon, swath.lat, swath.value, weight), cell_of, domain.grid)
    wanted = domain.wanted.ravel()
    return Binned(binned.centroids.value[wanted], binned.count[wanted], binned.std[wanted], binned, weighting)


def propagate_bins(model: MonthModel, domain: Domain, binned: Binned) -> np.ndarray:
    """The bin average's `Propagation.sums`."""
    nodes, wanted, filled = domain.nodes, np.flatnonzero(domain.wanted), np.flatnonzero(binned.count)
    # Locating the samples again is quick, and spares holding two more numbers for each of them.
    of_bins = bin_members(binned.all_cells, *_cells_and_weights(model.swath, domain.grid, binned.weighting))
    propagation = Propagation(model, nodes, target_sizes(domain.grid)[domain.wanted])

    def propagate(part: slice) -> None:
        rows = filled[part]
        own_bin = Weights("samples", rows, np.arange(rows.size + 1), wanted[rows], np.ones(rows.size))
        propagation(expanded(own_bin, of_bins))

    in_threads(propagate, blocks(filled.size, 1 + 100_000 * filled.size // len(model.swath)))
    return propagation.sums


def bin_error(model: MonthModel, domain: Domain, sums: np.ndarray, pilot: np.ndarray) -> np.ndarray:
    nodes = domain.nodes
    error = budget(model, nodes, sums, pilot).error
    if model.offsets:  # they stay in the bin average
        offsets = [np.interp(nodes.lat, model.offsets.lat, curve) for curve in model.offsets.value]
        error = np.hypot(error, np.sum(sums[:, GROUPS].T * offsets, axis=0))
    return error


def _cells_and_weights(
    swath: Swath, grid: Grid, weighting: Weighting
) -> tuple[np.ndarray, np.ndarray | None]:
    cell_of = bins.locate(grid, swath.lon, swath.lat)
    if weighting == "sample":
        return cell_of, None
    if weighting == "orbit":
        return cell_of, bins.orbit_weights(cell_of, swath.orbit)
    if (weight := sample_points(swath).weight) is None:
        raise UsageError(
            "binning.weighting is uncertainty, but these granules state none: use sample or orbit"
        )
    return cell_of, weight
