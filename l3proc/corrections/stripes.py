"""Remove the errors that crossovers show, which would print the tracks on the map."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from l3proc.core.regional import BOXES
from l3proc.core.spool import in_turn, stored
from l3proc.corrections import terms
from l3proc.corrections.adjustment import Adjustment, adjust
from l3proc.corrections.crossovers import Crossovers, box_in, find_crossovers
from l3proc.corrections.directions import direction_term, one_sided_error
from l3proc.corrections.settings import Offsets, StripeSettings
from l3proc.corrections.terms import KNOTS, LATITUDES
from l3proc.mapping.segments import Observations, Segments

_FEWEST_PASSES = 20  # ten each way; with fewer, an offset is mostly those passes' own errors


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


def correct(observed: Observations, settings: StripeSettings) -> tuple[Observations, Corrections]:
    """The observations less their offsets, pass errors, beam drifts and regional differences of direction.

    Differences say nothing of the overall level, so it is kept, but for regions where one direction
    is seen to be the wrong one. docs/corrections.md has the equations.
    """
    with threadpool_limits(1, "blas"):  # the products are small, and the result must not depend on the cores
        found = find_crossovers(observed) if settings.enabled and len(observed.segments) else None
        if found and found.pairs.size >= settings.min_crossovers and found.tracks.passes >= _FEWEST_PASSES:
            fits, missed = _estimate(found, settings)
            if fits[-1].tables:
                corrections = _corrections(observed.segments, found, fits, missed)
                return observed.less(corrections.subtracted), corrections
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
    for block in in_turn(len(segments)):
        places, share = tracks.places(block), segments.count[block] / samples
        variance[block] = missed.take(box_in(BOXES, places.lon, places.lat))
        for part, table in tables.items():
            values = table.take(slots[part](places))
            subtracted[block] += values
            means[part] += share @ values
            squares[part] += share @ values**2
            if part == "directions":  # either may be the true one
                variance[block] += values**2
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
