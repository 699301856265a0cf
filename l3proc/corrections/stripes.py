"""Remove the errors that crossovers show, which would print the tracks on the map."""

from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from l3proc.core.spool import in_turn, stored
from l3proc.corrections import passes
from l3proc.corrections.adjustment import Term, adjust
from l3proc.corrections.beams import KNOTS, LATITUDES, drift_term, offset_term
from l3proc.corrections.crossovers import Crossovers, find_crossovers
from l3proc.corrections.directions import direction_terms, imprint
from l3proc.corrections.settings import Offsets, StripeSettings
from l3proc.mapping.segments import Observations, Segments


@dataclass(frozen=True)
class Corrections:
    offsets: Offsets | None  # between beams and directions, by latitude
    subtracted: np.ndarray  # from each segment: the sum of all parts
    variance: np.ndarray  # of each segment's error that no averaging removes and no crossover shows
    sizes: dict[str, float] = field(default_factory=dict)  # the RMS of each part that was removed
    converged: bool = True  # whether the conjugate gradients met their tolerance


def correct(observed: Observations, settings: StripeSettings) -> tuple[Observations, Corrections]:
    """The observations less their offsets, pass errors, beam drifts and regional differences of direction.

    Differences say nothing of the overall level, so it is kept, but for regions where one direction
    is seen to be the wrong one. docs/corrections.md has the equations.
    """
    with threadpool_limits(1, "blas"):  # the products are small, and the result must not depend on the cores
        crossovers = find_crossovers(observed) if settings.enabled and len(observed.segments) else None
        if crossovers and crossovers.pairs.size >= settings.min_crossovers:
            tables, unseen, converged = _estimate(crossovers, settings)
            if tables:
                corrections = _corrections(observed.segments, crossovers, tables, unseen)
                return observed.less(corrections.subtracted), replace(corrections, converged=converged)
    return observed, Corrections(None, *np.zeros((2, len(observed.segments)), np.float32))


def _estimate(
    crossovers: Crossovers, settings: StripeSettings
) -> tuple[dict[Term, np.ndarray], np.ndarray, bool]:
    """Each error's table, and what they miss by latitude. Each is sized on what the surer ones leave."""
    value, unseen = crossovers.value, np.zeros(LATITUDES.size)
    steady = [term] if (term := offset_term(crossovers.tracks)) else []
    # The noise is not known until the offsets are out, so they are first fitted as if it were white.
    residual = adjust(crossovers, steady, 1.0, value).residual
    crossovers = crossovers.reweighted(residual)
    residual = crossovers.deviations(residual)

    if settings.beam_drift and (drift := drift_term(crossovers, residual)):
        steady, unseen = [*steady, drift[0]], unseen + drift[1]
    regional = direction_terms(crossovers, residual) if settings.regional_directions else []
    fit = adjust(crossovers, steady + regional, passes.variance_inflation(crossovers, residual), value)

    if settings.pass_errors and (errors := passes.measure_pass_errors(crossovers, fit.residual)):
        inflation = passes.variance_inflation(crossovers, fit.residual, errors)
        of_passes, sea = passes.pass_term(crossovers, errors), passes.sea_term(errors)
        fit = adjust(crossovers, [*steady, *regional, of_passes, sea], inflation, value)
        # Noise and faint regions are better judged once the sea's change and the passes' errors are known.
        inflation = passes.variance_inflation(crossovers, fit.without(crossovers, [of_passes]), errors)
        # The fit understates the sea's change, and too much room for it costs less than too little.
        fitted = 8 * np.average(crossovers.deviations(fit.at_crossovers[sea]) ** 2, weights=crossovers.weight)
        sea = passes.sea_term(replace(errors, sea_variance=max(errors.sea_variance, fitted)))
        if settings.regional_directions:
            regional = direction_terms(crossovers, fit.without(crossovers, regional))
        fit = adjust(crossovers, [*steady, *regional, of_passes, sea], inflation, value)
        unseen += passes.unseen_variance(crossovers, of_passes, inflation, LATITUDES)
        del fit.tables[sea]
    return fit.tables, unseen, fit.converged


def _corrections(
    segments: Segments, crossovers: Crossovers, tables: dict[Term, np.ndarray], unseen: np.ndarray
) -> Corrections:
    """Looks the errors up for every segment, in the values' own units."""
    tracks, samples = crossovers.tracks, segments.count.sum()
    parts: dict[str, tuple[Term, np.ndarray]] = {}
    for term, table in tables.items():  # the terms of one part share their slots
        parts[term.part] = (
            term,
            crossovers.spread * table + (parts[term.part][1] if term.part in parts else 0),
        )
    by_latitude = unseen * crossovers.spread**2
    if "offsets" in parts:
        by_group = parts["offsets"][1].reshape(-1, LATITUDES.size)
        # Nobody knows which group is right: their mean is as uncertain as their scatter suggests.
        by_latitude += by_group.var(axis=0) / len(by_group)

    subtracted, variance = (np.zeros(len(segments), np.float32) for _ in range(2))
    means, squares = dict.fromkeys(parts, 0.0), dict.fromkeys(parts, 0.0)
    for block in in_turn(len(segments)):
        places, share = tracks.places(block), segments.count[block] / samples
        variance[block] = by_latitude[(places.lat + 90.5).astype(np.intp)]
        for part, (term, table) in parts.items():
            values = table.take(term.slot(places))
            subtracted[block] += values
            means[part] += share @ values
            squares[part] += share @ values**2
            if part == "directions":  # either may be the true one
                variance[block] += values**2
    subtracted -= sum(means.values())
    sizes = {part: float(np.sqrt(max(squares[part] - means[part] ** 2, 0))) for part in parts}

    if "directions" in parts and (half_difference := parts["directions"][1][-1]).any():
        left = imprint(segments, subtracted, half_difference)
        subtracted += left
        sizes["one_direction"] = float(np.sqrt(segments.count @ left.astype(float) ** 2 / samples))
    offsets = None
    if "offsets" in parts:
        at_knots = by_group[:, np.isin(LATITUDES, KNOTS)] - means["offsets"]
        offsets = Offsets(tracks.beam, tracks.direction, KNOTS, at_knots, crossovers.pairs.size)
    return Corrections(offsets, stored(subtracted), stored(variance), sizes)
