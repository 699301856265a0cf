"""The last stage: a `Product` from what the others found, with the record of what they subtracted."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from l3proc.checks import Check
from l3proc.core.grid import SparseFields
from l3proc.core.period import Period
from l3proc.corrections.mission import Mission
from l3proc.corrections.super_observations import Differences
from l3proc.estimation.bins import cells_and_weights
from l3proc.estimation.budget import Binned, Mapped
from l3proc.estimation.model import ErrorModel
from l3proc.pipeline.config import Config
from l3proc.product import Contribution, Flag, Product, Provenance


class AgainstPoints(NamedTuple):
    error: np.ndarray  # at each node, the standard error against one float or ship value
    misfits: Differences | None  # the map less each of the period's values


def assemble(
    period: Period,
    config: Config,
    provenance: Provenance,
    missions: Sequence[Mission],
    model: ErrorModel,
    binned: Binned,
    mapped: Mapped,
    points: AgainstPoints,
    checks: Sequence[Check],
    warnings: Sequence[str],
) -> Product:
    swath, merged = model.observed.swath, config.input.merged
    fields = _fields(mapped, binned, points) | _biases(missions, model.shares, mapped, merged)
    parts = zip(missions, model.shares, strict=True) if merged else ()
    return Product(
        period=period,
        grid=mapped.domain.grid,
        quantity=swath.quantity,
        source=", ".join(each.format for each in missions),
        method=mapped.method.describe(),
        fields=SparseFields(mapped.domain.spread, fields),
        samples=binned.samples,
        rejected=swath.rejected,
        warnings=(*swath.warnings, *warnings, *_warnings(missions, config)),
        checks=checks,
        offsets=None if merged else missions[0].corrections.offsets,
        provenance=provenance,
        missions=[_contribution(each, share, merged[0], mapped, period) for each, share in parts],
        matchups={each.format: vars(each.matchups) for each in missions if each.matchups},
        model=_model_record(model, missions),
    )


def _fields(mapped: Mapped, binned: Binned, points: AgainstPoints) -> dict[str, np.ndarray]:
    """Under their suffixes. All but the flags are given at the nodes."""
    domain, fit, budget = mapped.domain, mapped.fit, mapped.budget
    flag = (
        Flag.ORDER_REDUCED * (fit.order < mapped.method.order)
        + Flag.EMPTY_BIN * (binned.count == 0)
        + Flag.LIMITED * (fit.limiter != 0)
    )
    flags = np.where(domain.unmasked, np.int8(Flag.NO_DATA), np.int8(Flag.LAND))
    flags[domain.wanted] = np.where(np.isfinite(fit.value), flag, Flag.NO_DATA)
    return {
        "": fit.value,
        "_dx": fit.dx,
        "_dy": fit.dy,
        "_count": fit.count,
        "_days": budget.days,
        "_flag": flags,
        "_variance": budget.noise,
        "_bias": mapped.bias,
        "_error": budget.error,
        "_point_error": points.error,
        "_bin": binned.mean,
        "_bin_count": binned.count,
        "_bin_std": binned.std,
        "_bin_error": binned.error,
        **({} if fit.formal_error is None else {"_formal_error": fit.formal_error}),
    }


def _biases(
    missions: Sequence[Mission], shares: Sequence[float], mapped: Mapped, merged: Sequence[str]
) -> dict[str, np.ndarray]:
    """The maps of what calibration subtracted, and of each merged mission's offset."""
    fields, grid, nodes = {}, mapped.domain.grid, mapped.domain.nodes
    if biases := [
        share * each.calibration.common.value_at(nodes.lon, nodes.lat)
        for each, share in zip(missions, shares, strict=True)
        if each.calibration
    ]:
        fields["_calibration"] = np.where(np.isfinite(mapped.fit.value), sum(biases), np.nan)
    offsets = {each.format: each.offset.at(*grid.mesh()) for each in missions if each.offset}
    for format in merged[1:]:  # all of them, so that a series has the same variables
        value, variance = offsets.get(format, np.full((2, *grid.shape), np.nan))
        fields |= {f"_offset_{format}": value, f"_offset_{format}_error": np.sqrt(variance)}
    return fields


def _contribution(mission: Mission, share: float, first: str, mapped: Mapped, period: Period) -> Contribution:
    domain, offset = mapped.domain, mission.offset
    mean, origin, drift = 0.0 if mission.format == first else None, None, None
    if offset:
        area = domain.grid.area()[domain.wanted] * np.isfinite(mapped.fit.value)
        mean = float(np.average(offset.at(domain.nodes.lon, domain.nodes.lat)[0], weights=area))
        origin, drift = offset.borrowed_from or str(period), offset.drift
    cell_of, _ = cells_and_weights(mission.observed.swath, domain.grid, "sample", period)
    samples = int(np.count_nonzero(cell_of >= 0))
    return Contribution(
        mission.format, samples, share, first, mean, origin, drift, mission.corrections.offsets
    )


def _warnings(missions: Sequence[Mission], config: Config) -> Iterator[str]:
    for mission in missions:
        if mission.format in config.input.merged[1:] and not mission.offset:
            yield (
                f"the offset of {mission.format} from {config.input.merged[0]} is not known, since no period "
                "with a product has them overlap: it may leave a step, unless calibration removes it"
            )
        if config.calibration.reference and not mission.calibration:
            yield f"no reference value lies near the {mission.format} samples, so they are not calibrated"


def _model_record(model: ErrorModel, missions: Sequence[Mission]) -> dict[str, Any]:
    """What was learned and subtracted, and whether each solver converged."""
    units = model.observed.swath.quantity.units or "1"
    return {
        "covariance": model.covariance.record(units),
        "corrections": {each.format: each.corrections.record(units) for each in missions},
        "calibration": {
            each.format: each.calibration.common.record(units) for each in missions if each.calibration
        },
        "offsets": {
            each.format: each.offset.fitted.record(units)
            for each in missions
            if each.offset and each.offset.fitted
        },
    }
