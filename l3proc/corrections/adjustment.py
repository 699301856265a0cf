"""Crossover adjustment: the sum of smooth terms that best explains the differences within cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from l3proc.core.jit import compiled
from l3proc.corrections.crossovers import Crossovers, Places

_MOST_STEPS = 80
_TOLERANCE = 2e-4  # of χ², for each coefficient
_SIGNIFICANT = 3.0  # standard errors


@dataclass(frozen=True, eq=False)
class Term:
    """A table of errors, from which each segment takes one entry.

    The table is `bases` applied along the last axes of independent coefficients, of size `std`.
    """

    part: str
    slot: Callable[[Places], np.ndarray]  # flat indices into the table
    bases: Sequence[np.ndarray]  # (entry, coefficient) for each axis
    std: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.std.shape[: -len(self.bases)], *(len(basis) for basis in self.bases))

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """From coefficients in units of `std`."""
        return along_axes(self.bases, self.std * coefficients.reshape(self.std.shape))

    def project(self, table: np.ndarray, power: int = 1) -> np.ndarray:
        """The transpose of `table`, with each of its factors raised to the power."""
        bases = [basis.T if power == 1 else basis.T**power for basis in self.bases]
        return (self.std**power * along_axes(bases, table.reshape(self.shape))).ravel()


def along_axes(matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Multiplies each of the last axes by its matrix."""
    for axis, matrix in enumerate(matrices, values.ndim - len(matrices)):
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        values = matrix @ values.reshape(*before, matrix.shape[1], -1) if after else values @ matrix.T
        values = values.reshape(*before, len(matrix), *after)
    return values


def root(covariance: np.ndarray, faintest: float = 1e-6) -> np.ndarray:
    """A basis B with BB' = covariance, but for modes with under `faintest` of the strongest's variance."""
    variance, modes = np.linalg.eigh(covariance)
    kept = variance > faintest * variance[-1]
    return modes[:, kept] * np.sqrt(variance[kept])


def contrasts(size: int) -> np.ndarray:
    """The matrix that takes out the mean, of which differences say nothing."""
    return np.eye(size) - 1 / size


def matern(apart: np.ndarray, scale: float | np.ndarray) -> np.ndarray:
    """The correlation of smoothness 3/2."""
    return (1 + np.abs(apart) / scale) * np.exp(-np.abs(apart) / scale)


def fit_covariance(
    lags: np.ndarray, products: np.ndarray, weights: np.ndarray, scales: np.ndarray
) -> tuple[float, float]:
    """The variance and scale of a Matérn covariance; the variance is 0 unless it is significant.

    `products` and `weights` are (replicate, lag) sums, whose ratio estimates the covariance.
    """
    shapes = matern(lags, scales[:, None])
    fitted, information = shapes @ products.sum(axis=0), shapes**2 @ weights.sum(axis=0) + 1e-300
    best = np.argmax(fitted / np.sqrt(information))
    variance, influence = amplitude(products, weights, shapes[best])
    return variance if variance > _SIGNIFICANT * standard_error(influence) else 0.0, float(scales[best])


def amplitude(products: np.ndarray, weights: np.ndarray, shape: np.ndarray) -> tuple[float, np.ndarray]:
    """The variance of a covariance of this shape, and each replicate's pull on it."""
    fitted, information = products @ shape, weights @ shape**2
    total = max(information.sum(), 1e-300)
    variance = float(fitted.sum() / total)
    return variance, (fitted - variance * information) / total


def standard_error(influence: np.ndarray) -> float:
    """Each product belongs to two replicates."""
    return float(np.sqrt(2 * influence @ influence))


@dataclass(frozen=True)
class Adjustment:
    tables: dict[Term, np.ndarray]
    at_crossovers: dict[Term, np.ndarray]
    residual: np.ndarray  # deviations from the cells' means
    converged: bool = True

    def without(self, crossovers: Crossovers, terms: Sequence[Term]) -> np.ndarray:
        """The residual, had these terms not been subtracted."""
        return crossovers.deviations(self.residual + sum(self.at_crossovers[term] for term in terms))


def adjust(crossovers: Crossovers, terms: Sequence[Term], inflation: float, value: np.ndarray) -> Adjustment:
    """Minimises Σ weight (value - cell's mean - terms)² / inflation + |coefficients|².

    By conjugate gradients. `inflation` neighbouring segments are worth one independent one.
    """
    if not terms:
        return Adjustment({}, {}, crossovers.deviations(value))
    weight = crossovers.weight / inflation
    sizes = [int(np.prod(term.shape)) for term in terms]
    table_starts, cuts = np.cumsum([0, *sizes]), np.cumsum([term.std.size for term in terms])[:-1]
    own_slots = [term.slot(crossovers.places) for term in terms]
    slots = np.array([own + start for own, start in zip(own_slots, table_starts, strict=False)], np.uint32)
    nothing = np.zeros(value.size)

    def tables(coefficients: np.ndarray) -> list[np.ndarray]:
        return [term.table(own) for term, own in zip(terms, np.split(coefficients, cuts), strict=True)]

    def projected(entries: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.zeros(entries.size)
        _deviation_sums(slots, entries, values, crossovers.starts, crossovers.share, weight, sums)
        parts = np.split(sums, table_starts[1:-1])
        return np.concatenate([term.project(part) for term, part in zip(terms, parts, strict=True)])

    information = crossovers.information / inflation
    diagonal = 1 + np.concatenate(
        [
            term.project(np.bincount(own, information, size), 2)
            for term, own, size in zip(terms, own_slots, sizes, strict=True)
        ]
    )
    gradient = projected(np.zeros(table_starts[-1]), value.copy())
    solution, step, before = np.zeros(gradient.size), np.zeros(gradient.size), np.inf
    for _ in range(_MOST_STEPS):
        left = gradient @ (gradient / diagonal)  # in units of χ²
        if left < _TOLERANCE * gradient.size:
            break
        step, before = gradient / diagonal + left / before * step, left
        nothing[:] = 0
        curved = step + projected(np.concatenate([table.ravel() for table in tables(step)]), nothing)
        length = left / (step @ curved)
        solution += length * step
        gradient -= length * curved
    found = dict(zip(terms, tables(solution), strict=True))
    fitted = {term: found[term].take(own) for term, own in zip(terms, own_slots, strict=True)}
    return Adjustment(
        found,
        fitted,
        crossovers.deviations(value - sum(fitted.values())),
        bool(left < _TOLERANCE * gradient.size),
    )


@compiled
def _deviation_sums(
    slots: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    share: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Adds each segment's entries to `values`, and its weighted deviation to the entries' sums."""
    for term in range(slots.shape[0]):
        for i in range(values.size):
            values[i] += entries[slots[term, i]]
    for cell in range(starts.size - 1):
        first, end, mean = np.uint64(starts[cell]), np.uint64(starts[cell + 1]), 0.0
        for i in range(first, end):
            mean += share[i] * values[i]
        for i in range(first, end):
            values[i] = weight[i] * (values[i] - mean)
    for term in range(slots.shape[0]):
        for i in range(values.size):
            sums[slots[term, i]] += values[i]
