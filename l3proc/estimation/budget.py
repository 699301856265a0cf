"""The map and the bin average with their errors, which come from their weights and the error model.

    error² = noise + smoothing + systematic

sums.py works out each term. The smoothing bias is estimated apart, and is not added again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.core.spool import joined, release, take
from l3proc.core.threads import chunks, in_threads
from l3proc.estimation.bins import Bins, average, cells_and_weights
from l3proc.estimation.domain import Domain
from l3proc.estimation.methods import Method, Problem, map_field
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.propagation import Propagation
from l3proc.estimation.settings import Weighting
from l3proc.estimation.sums import DAYS, MOMENTS, NOISE, SMOOTHING, SUBTRACTED, SYSTEMATIC
from l3proc.numerics.neighbours import SAMPLES_PER_BAND
from l3proc.numerics.points import Fit, Nodes, Points
from l3proc.numerics.polynomial import fit_polynomials
from l3proc.numerics.statistics import BOXES, blur, box_of, box_sums
from l3proc.numerics.weights import Weights, members
from l3proc.samples.swath import Swath

_BINS_PER_BAND = 20_000

# The pilot fit's are tuned on the still month of `make score`.
_WIDENING = 1.6  # of the bandwidth: at the map's own, the curvature is mostly noise
_REGION_KM = 400.0  # over which the two halves are compared
_LEAST_OVERLAP = 0.3  # the share of cells that both halves of the orbits must see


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


@dataclass(frozen=True)
class Mapped:
    """A map, with one entry for each node of its domain."""

    domain: Domain
    method: Method
    fit: Fit
    budget: Budget
    bias: np.ndarray  # an estimate of map minus truth


@dataclass(frozen=True)
class Binned:
    """The bin average, with one entry for each node of the domain."""

    mean: np.ndarray
    count: np.ndarray
    std: np.ndarray
    error: np.ndarray
    samples: int  # in all the grid's cells, masked or not


def error_budget(model: ErrorModel, sums: np.ndarray, value: np.ndarray, known_miss: np.ndarray) -> Budget:
    """From a finished `Propagation`'s sums, which it takes over. A `known_miss` counts with the smoothing."""
    sums[np.isnan(value)] = np.nan
    systematic = (model.priors.systematic or 0) ** 2 + sums[:, SYSTEMATIC] ** 2
    return Budget(sums[:, NOISE], sums[:, SMOOTHING] + known_miss**2, systematic, sums)


def predict(model: ErrorModel, grid: Grid, nodes: Nodes, method: Method) -> tuple[Fit, Budget]:
    """A method's values at any nodes, and their errors."""
    weights = Propagation(model, nodes)
    fit = map_field(Problem.of(model), grid, nodes, method, weights)
    return fit, error_budget(model, weights.sums, fit.value, fit.limiter)


def map_with_errors(model: ErrorModel, domain: Domain, method: Method) -> Mapped:
    """The bias is the weights' moments, such as Σ l x and Σ l xx, times the pilot fit's coefficients."""
    fit, budget = predict(model, domain.grid, domain.nodes, method)
    pilot = fit_pilot(model, domain.nodes, method.settings.width_km)
    return Mapped(domain, method, fit, budget, np.sum(pilot * budget.sums[:, MOMENTS], axis=1))


def bin_with_errors(
    swaths: Sequence[Swath], model: ErrorModel, domain: Domain, weighting: Weighting, period: Period | None
) -> Binned:
    """The plain average of the samples as they were read; only the period's, if one is given."""
    bins, budget = bin_budget(swaths, model, domain, weighting, period)
    mean, count, std = (each[domain.wanted.ravel()] for each in (bins.mean, bins.count, bins.std))
    return Binned(mean, count, std, budget.error, int(bins.counts.sum()))


def bin_budget(
    swaths: Sequence[Swath], model: ErrorModel, domain: Domain, weighting: Weighting, period: Period | None
) -> tuple[Bins, Budget]:
    """The swaths' corrections stay in their bin average, and so count among its errors."""
    swath, wanted = model.observed.swath, np.flatnonzero(domain.wanted)
    cell_of, weight = cells_and_weights(swath, domain.grid, weighting, period)
    as_read = joined(each.value for each in swaths) if len(swaths) > 1 else swaths[0].value
    bins = average(Points(swath.lon, swath.lat, as_read, weight), cell_of, domain.grid)
    filled = np.flatnonzero(bins.count[wanted])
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
    in_threads(propagate, chunks(filled.size, 1 + filled.size // bands))
    return bins, error_budget(model, weights.sums, bins.mean[wanted], weights.sums[:, SUBTRACTED])


def fit_pilot(model: ErrorModel, nodes: Nodes, bandwidth_km: float) -> np.ndarray:
    """A wider quadratic fit: the (node, 5) coefficients of x, y, xx, xy and yy in km; 0 where not known.

    Two halves of the data are fitted. With their Laplacians a and b, the curvature is multiplied by the
    square of mean(a b) / mean(((a + b) / 2)²) over the region, which is the share of it that is signal.
    """
    segments = model.observed.segments
    odd = (model.observed.orbit_of_track % 2 == 1)[segments.track]
    if np.mean((segments.cell_sums(odd) > 0) & (segments.cell_sums(~odd) > 0)) < _LEAST_OVERLAP:
        odd = segments.cell % 2 == 1  # orbits hardly overlap, so take alternate cells
    slopes, curvatures, orders = [], [], []
    for half in (odd, ~odd):
        cells = segments.cell_means(model.precision * half)
        fit, curvature = fit_polynomials(cells, nodes, 2, _WIDENING * max(bandwidth_km, 3 * segments.size_km))
        slopes.append(np.nan_to_num([fit.dx, fit.dy]))
        curvatures.append(curvature.T)
        orders.append(fit.order)
    slope = sum(slopes) / np.maximum(np.sum(np.array(orders) >= 1, axis=0), 1)
    curved = np.sum(np.array(orders) == 2, axis=0)
    curvature = sum(curvatures) / np.maximum(curved, 1)

    box, both = box_of(nodes.lon, nodes.lat), curved == 2
    first, second = (xx + yy for xx, _, yy in curvatures)
    sums = [box_sums(box, both * values) for values in (first * second, (first + second) ** 2 / 4)]
    shared, total = blur(BOXES, np.array(sums), _REGION_KM).reshape(2, -1)[:, box]
    # Squared, because the pilot's noise is also the map's: taking it for bias would add it a second time.
    shrinkage = (np.clip(shared, 0, np.maximum(total, 0)) / np.maximum(total, 1e-300)) ** 2
    return np.vstack([slope, shrinkage * curvature]).T
