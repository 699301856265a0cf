"""Crossover adjustment: remove the errors that would print the tracks on the map, as *stripes*.

Where passes cross they see the same sea, so their differences are their errors. The adjustment is the sum of
smooth terms that best explains those. Differences leave the overall level open (the rank deficiency of
Barzaghi, Brovelli and Knudsen 1991), and each term's prior settles that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from l3proc.core.spool import in_turn, stored
from l3proc.corrections import terms
from l3proc.corrections.crossovers import Crossovers, Places, box_in, find_crossovers
from l3proc.corrections.directions import direction_term, one_sided_error
from l3proc.corrections.settings import Offsets, StripeSettings
from l3proc.corrections.terms import KNOTS, LATITUDES, Term
from l3proc.numerics.jit import compiled
from l3proc.numerics.statistics import BOXES
from l3proc.samples.segments import Observations, Segments

_FEWEST_PASSES = 20  # ten each way; with fewer, an offset is mostly those passes' own errors

_TOLERANCE = 2e-4  # of χ², for each coefficient; on the moving months a tenth of it changes no figure
_MOST_STEPS = 200  # a limit of cost; the moving months take under 30


@dataclass(frozen=True)
class Corrections:
    offsets: Offsets | None  # between beams and directions, by latitude
    subtracted: np.ndarray  # from each segment: the sum of all parts
    variance: np.ndarray  # of each segment's error that no averaging removes and no crossover shows
    sizes: dict[str, float] = field(default_factory=dict)  # the RMS of each part that was removed
    converged: bool = True  # whether every solve by conjugate gradients met its tolerance

    def record(self, units: str) -> dict[str, Any]:
        """For `.qc.json`."""
        sizes = {part: {"value": size, "units": units} for part, size in self.sizes.items()}
        return {**sizes, "converged": self.converged}


@dataclass(frozen=True)
class Adjustment:
    tables: dict[str, np.ndarray]  # by part
    slots: dict[str, Callable[[Places], np.ndarray]]
    residual: np.ndarray  # deviations from the cells' means
    converged: bool


def adjust_crossovers(observed: Observations, settings: StripeSettings) -> tuple[Observations, Corrections]:
    """The observations less their offsets, pass errors, beam drifts and regional differences of direction.

    Differences say nothing of the overall level, so it is kept, but for regions where one direction
    is seen to be the wrong one. docs/explanation/corrections.md has the equations.
    """
    with threadpool_limits(1, "blas"):  # the products are small, and the result must not depend on the cores
        found = find_crossovers(observed) if settings.enabled and len(observed.segments) else None
        if found and found.pairs.size >= settings.min_crossovers and found.tracks.passes >= _FEWEST_PASSES:
            fits, missed = _estimate(found, settings)
            if fits[-1].tables:
                corrections = _corrections(observed.segments, found, fits, missed)
                return observed.minus(corrections.subtracted), corrections
    return observed, Corrections(None, *np.zeros((2, len(observed.segments)), np.float32))


def _estimate(crossovers: Crossovers, settings: StripeSettings) -> tuple[list[Adjustment], np.ndarray]:
    """The fits, of which the last holds every error, and the variance of what it misses, on `BOXES`.

    Each kind of error is sized on what the surer ones leave.
    """
    tracks, value, missed = crossovers.tracks, crossovers.value, np.zeros(BOXES.shape)
    errors = [terms.offset_term(tracks)] if tracks.beam.size > 1 else []
    if settings.beam_drift and np.ptp(tracks.beam):
        errors.append(terms.drift_term(tracks))
    fits = [adjust(crossovers, errors, 1.0, value)]  # the noise is not known until the offsets are out
    crossovers = crossovers.reweighted(fits[0].residual)
    residual = crossovers.deviations(fits[0].residual)
    variogram = terms.time_variogram(crossovers, residual)
    inflation = terms.variance_inflation(crossovers, residual)

    if settings.pass_errors and variogram.pass_variance:
        # Pass errors could mimic any broad change of the sea, so the sea has the first claim.
        fits.append(adjust(crossovers, [terms.sea_term(tracks)], inflation, residual))
        value = value - residual + fits[-1].residual
        errors.append(terms.pass_term(crossovers, variogram))
        missed += terms.shared_pass_variance(crossovers, variogram)
    fits.append(adjust(crossovers, errors, inflation, value))
    if settings.regional_directions:
        regional, suspected = direction_term(crossovers, fits[-1].residual, variogram.weather)
        missed += suspected
        if regional:
            fits.append(adjust(crossovers, [*errors, regional], inflation, value))
    return fits, missed


def _corrections(
    segments: Segments, crossovers: Crossovers, fits: list[Adjustment], missed: np.ndarray
) -> Corrections:
    """Looks the errors up for every segment, in the values' own units."""
    tracks, samples, slots = crossovers.tracks, segments.count.sum(), fits[-1].slots
    tables = {part: crossovers.spread * table for part, table in fits[-1].tables.items()}
    by_group = tables.get("offsets", np.zeros(LATITUDES.size)).reshape(-1, LATITUDES.size)
    # Nobody knows which group is right: their mean is as uncertain as their scatter suggests.
    missed = missed * crossovers.spread**2 + (by_group.var(axis=0) / len(by_group))[:-1, None]

    subtracted, variance = (np.zeros(len(segments), np.float32) for _ in range(2))
    means, squares = dict.fromkeys(tables, 0.0), dict.fromkeys(tables, 0.0)
    for chunk in in_turn(len(segments)):
        places, share = tracks.places(chunk), segments.count[chunk] / samples
        variance[chunk] = missed.take(box_in(BOXES, places.lon, places.lat))
        for part, table in tables.items():
            values = table.take(slots[part](places))
            subtracted[chunk] += values
            means[part] += share @ values
            squares[part] += share @ values**2
            if part == "directions":  # either may be the true one
                variance[chunk] += values**2
    subtracted -= sum(means.values())
    sizes = {part: float(np.sqrt(max(squares[part] - means[part] ** 2, 0))) for part in tables}

    if "directions" in tables:
        left = one_sided_error(segments, subtracted, tables["directions"][-1])
        subtracted += left
        sizes["one_direction"] = float(np.sqrt(segments.count @ left.astype(float) ** 2 / samples))
    offsets = None
    if "offsets" in tables:
        at_knots = by_group[:, np.isin(LATITUDES, KNOTS)] - means["offsets"]
        offsets = Offsets(tracks.beam, tracks.direction, KNOTS, at_knots, crossovers.pairs.size)
    converged = all(fit.converged for fit in fits)
    return Corrections(offsets, stored(subtracted), stored(variance), sizes, converged)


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
