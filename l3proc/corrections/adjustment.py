"""Crossover adjustment: the sum of smooth terms that best explains the differences within cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from l3proc.core.jit import compiled
from l3proc.corrections.crossovers import Crossovers, Places

_TOLERANCE = 2e-4  # of χ², for each coefficient; on the moving months a tenth of it changes no figure
_MOST_STEPS = 200  # a limit of cost; the moving months take under 30


@dataclass(frozen=True, eq=False)
class Term:
    """A table of errors, from which each segment takes one entry.

    The table is `bases` applied along the last axes of independent coefficients, of size `std`.
    """

    part: str
    slot: Callable[[Places], np.ndarray]  # flat indices into the table
    bases: Sequence[np.ndarray]  # (entry, coefficient) for each axis
    std: np.ndarray

    @classmethod
    def stationary(
        cls, part: str, slot: Callable[[Places], np.ndarray], bases: Sequence[np.ndarray], variance: float
    ) -> "Term":
        return cls(part, slot, bases, np.full([basis.shape[1] for basis in bases], np.sqrt(variance)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.std.shape[: -len(self.bases)], *(len(basis) for basis in self.bases))

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """From coefficients in units of `std`."""
        return _along_axes(self.bases, self.std * coefficients.reshape(self.std.shape))

    def project(self, table: np.ndarray, power: int = 1) -> np.ndarray:
        """The transpose of `table`, with each of its factors raised to the power."""
        bases = [basis.T if power == 1 else basis.T**power for basis in self.bases]
        return (self.std**power * _along_axes(bases, table.reshape(self.shape))).ravel()


def _along_axes(matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Multiplies each of the last axes by its matrix."""
    for axis, matrix in enumerate(matrices, values.ndim - len(matrices)):
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        values = matrix @ values.reshape(*before, matrix.shape[1], -1) if after else values @ matrix.T
        values = values.reshape(*before, len(matrix), *after)
    return values


def square_root(covariance: np.ndarray, faintest: float = 1e-6) -> np.ndarray:
    """A basis B with BB' = covariance, but for modes with under `faintest` of the strongest's variance."""
    variance, modes = np.linalg.eigh(covariance)
    kept = variance > faintest * variance[-1]
    return modes[:, kept] * np.sqrt(variance[kept])


def contrasts(size: int) -> np.ndarray:
    """The matrix that takes out the mean, of which differences say nothing."""
    return np.eye(size) - 1 / size


def matern(apart: np.ndarray, scale: float | np.ndarray) -> np.ndarray:
    """The correlation of smoothness 3/2, (1 + d / L) exp(-d / L)."""
    return (1 + apart / scale) * np.exp(-apart / scale)


@dataclass(frozen=True)
class Adjustment:
    tables: dict[str, np.ndarray]  # by part
    slots: dict[str, Callable[[Places], np.ndarray]]
    residual: np.ndarray  # deviations from the cells' means
    converged: bool


def adjust(crossovers: Crossovers, terms: Sequence[Term], inflation: float, value: np.ndarray) -> Adjustment:
    """Minimises Σ weight (value - cell's mean - terms)² / inflation + |coefficients|².

    By conjugate gradients, with the diagonal as preconditioner. `value` has an entry for each segment of the
    crossovers, and `inflation` is the variance inflation factor of their correlated noise.
    """
    if not terms:
        return Adjustment({}, {}, crossovers.deviations(value), True)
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
        if converged := bool(left < _TOLERANCE * gradient.size):
            break
        step, before = gradient / diagonal + left / before * step, left
        nothing[:] = 0
        curved = step + projected(np.concatenate([table.ravel() for table in tables(step)]), nothing)
        length = left / (step @ curved)
        solution += length * step
        gradient -= length * curved
    found = {term.part: table for term, table in zip(terms, tables(solution), strict=True)}
    fitted = sum(table.take(own) for table, own in zip(found.values(), own_slots, strict=True))
    residual = crossovers.deviations(value - fitted)
    return Adjustment(found, {term.part: term.slot for term in terms}, residual, converged)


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
