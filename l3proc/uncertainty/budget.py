"""The error budget: variance, bias and total error, from a map's weights and the error model."""

from dataclasses import dataclass

import numpy as np

from l3proc.core.spool import release, take
from l3proc.core.threads import blocks, in_threads
from l3proc.mapping.field import Binned, Domain, cells_and_weights
from l3proc.mapping.geometry.neighbours import SAMPLES_PER_BAND
from l3proc.mapping.method import Fit
from l3proc.mapping.weights import Weights, members
from l3proc.uncertainty.bias import fit_pilot
from l3proc.uncertainty.model import ErrorModel
from l3proc.uncertainty.propagation import Propagation
from l3proc.uncertainty.sums import DAYS, MOMENTS, NOISE, SMOOTHING, SUBTRACTED, SYSTEMATIC

_BINS_PER_BAND = 20_000


@dataclass(frozen=True)
class Budget:
    """At each node: the variances that make up the error."""

    noise: np.ndarray
    smoothing: np.ndarray  # sampling in time included
    systematic: np.ndarray
    sums: np.ndarray  # the `Propagation.sums` that they come from

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.noise + self.smoothing + self.systematic)

    @property
    def days(self) -> np.ndarray:
        return np.nan_to_num(self.sums[:, DAYS]).round().astype(np.int32)


def error_budget(weights: Propagation, fit: Fit) -> Budget:
    """The errors of a fit whose weights went to `weights`."""
    return _budget(weights, fit.value, fit.held_back)


def smoothing_bias(weights: Propagation, fit: Fit, bandwidth_km: float) -> np.ndarray:
    """An estimate of map minus truth."""
    bias = np.sum(fit_pilot(weights.model, weights.nodes, bandwidth_km) * weights.sums[:, MOMENTS], axis=1)
    return np.where(np.isnan(fit.value), np.nan, bias)


def bin_budget(model: ErrorModel, domain: Domain, binned: Binned) -> Budget:
    """The corrections stay in the bin average, and so count among its errors."""
    wanted, filled, swath = np.flatnonzero(domain.wanted), np.flatnonzero(binned.count), model.observed.swath
    # Locating the samples again is quick, and spares holding two more numbers for each of them.
    cell_of, weight = cells_and_weights(swath, domain.grid, binned.weighting, binned.period)
    weights, stretches = Propagation(model, domain.nodes), model.observed.samples.stretches

    release()

    def propagate(band: slice) -> None:
        rows = filled[band]
        cells = wanted[rows]
        south, north = domain.grid.lat_edges[cells[[0, -1]] // domain.grid.lon.size + [0, 1]]
        near = stretches.samples_between(south - 1e-3, north + 1e-3)
        row_of = np.full(cells[-1] - cells[0] + 3, -1, np.int32)  # its ends take all other cells
        row_of[cells - cells[0] + 1] = np.arange(rows.size)
        start, index = members(row_of.take(take(cell_of, near) - (cells[0] - 1), mode="clip"), rows.size)
        share = np.ones(index.size) if weight is None else take(weight, near)[index].astype(float)
        share /= np.repeat(np.add.reduceat(share, start[:-1]), np.diff(start))
        weights.among(near)(Weights("samples", rows, start, index, share))

    bands = max(4, len(swath) // SAMPLES_PER_BAND, filled.size // _BINS_PER_BAND)
    in_threads(propagate, blocks(filled.size, 1 + filled.size // bands))
    return _budget(weights, binned.mean, weights.sums[:, SUBTRACTED])


def _budget(weights: Propagation, value: np.ndarray, known_miss: np.ndarray) -> Budget:
    sums = weights.sums
    sums[np.isnan(value)] = np.nan
    systematic = (weights.model.priors.systematic or 0) ** 2 + sums[:, SYSTEMATIC] ** 2
    return Budget(sums[:, NOISE], sums[:, SMOOTHING] + known_miss**2, systematic, sums)
