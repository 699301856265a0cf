"""The stages that set the samples' level: missions are brought to the first, and each to the reference."""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from l3proc.core.field import Field
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.corrections.calibration.bias import calibrate
from l3proc.corrections.calibration.matchups import InSitu, Matchups, match
from l3proc.corrections.calibration.point_error import misfits_of, unresolved_variance
from l3proc.corrections.calibration.pooling import Differences
from l3proc.mapping.field import Domain, cells_and_weights
from l3proc.mapping.segments import days_of
from l3proc.pipeline.ancillary import Ancillary
from l3proc.pipeline.config.model import Config
from l3proc.product.model import Contribution, Product
from l3proc.uncertainty.merging import Mission


def calibrated(mission: Mission, period: Period, config: Config, ancillary: Ancillary) -> Mission:
    """Less its bias against the reference, whose variance takes the place of the prior's."""
    if not config.calibration.reference:
        return mission
    parts = [_shifted(each, mission, -1) for each in ancillary.earlier.get(mission.format, ())]
    if ancillary.in_situ:
        own = match(mission.observed, ancillary.in_situ, config.calibration)
        # Kept as they were before levelling, they hold whatever offset a later period finds.
        mission = replace(mission, matchups=_shifted(own.select(period.holds(own.time)), mission, 1))
        parts.append(own)
    days = days_of(period.start), days_of(period.end)
    calibration = calibrate(Matchups.joined(parts), days, mission.priors.systematic) if parts else None
    if not calibration:
        return mission
    observed = mission.observed
    _, variance = calibration.common.at(observed.segments.lon, observed.segments.lat)
    corrections = calibration.resolving(mission.corrections, observed)
    mission = replace(mission, corrections=corrections, calibration=calibration)
    return mission.less(calibration.of(observed), variance).with_systematic(0)


def _shifted(matchups: Matchups, mission: Mission, sign: int) -> Matchups:
    if not (mission.offset and len(matchups)):
        return matchups
    offset, _ = mission.offset.at(matchups.lon, matchups.lat)
    return replace(matchups, difference=matchups.difference + sign * offset)


def point_error(
    domain: Domain, value: np.ndarray, variance: np.ndarray, period: Period, in_situ: InSitu | None
) -> tuple[np.ndarray, Differences | None]:
    """At each node, the standard error against a point; and the map's misfits to the period's points.

    `variance` is that of a point about the map's value, as far as the satellite's own samples show it.
    """
    if not in_situ:
        return np.sqrt(variance), None
    fields = (Field(domain.grid, domain.spread(each)) for each in (value, variance))
    misfits = misfits_of(in_situ.select(period.holds(in_situ.time)), *fields)
    return np.sqrt(variance + unresolved_variance(misfits).at(domain.nodes.lon, domain.nodes.lat)), misfits


def with_levels(product: Product, missions: Sequence[Mission], shares: np.ndarray, config: Config) -> Product:
    """With the record of what was subtracted, and of each mission's part."""
    if not (config.input.merge or config.calibration.reference):
        return product
    grid, mapped = product.grid, np.isfinite(product.fields[""])
    fields: dict[str, Any] = {}
    if biases := [
        share * each.calibration.common.value_at(*grid.mesh())
        for each, share in zip(missions, shares, strict=True)
        if each.calibration
    ]:
        fields["_calibration"] = np.where(mapped, sum(biases), np.nan)
    offsets = {each.format: each.offset.at(*grid.mesh()) for each in missions if each.offset}
    for format in config.input.merged[1:]:  # all of them, so that a series has the same variables
        value, variance = offsets.get(format, np.full((2, *grid.shape), np.nan))
        fields |= {f"_offset_{format}": value, f"_offset_{format}_error": np.sqrt(variance)}

    def contribution(mission: Mission, share: float) -> Contribution:
        first = config.input.merged[0]
        mean, origin = 0.0 if mission.format == first else None, None
        if mission.offset:
            mean = float(np.average(offsets[mission.format][0], weights=grid.area() * mapped))
            origin = mission.offset.borrowed_from or str(product.period)
        drift = mission.offset.drift if mission.offset else None
        samples = _samples_in(mission, grid, product.period)
        return Contribution(
            mission.format, samples, float(share), first, mean, origin, drift, mission.corrections.offsets
        )

    return replace(
        product,
        fields=ChainMap(fields, product.fields),  # type: ignore[arg-type]
        warnings=(*product.warnings, *_warnings(missions, config)),
        missions=list(map(contribution, missions, shares)) if config.input.merge else (),
        matchups={each.format: vars(each.matchups) for each in missions if each.matchups},
    )


def _samples_in(mission: Mission, grid: Grid, period: Period) -> int:
    return int(np.count_nonzero(cells_and_weights(mission.observed.swath, grid, "sample", period)[0] >= 0))


def _warnings(missions: Sequence[Mission], config: Config) -> Iterator[str]:
    for mission in missions:
        if mission.format in config.input.merged[1:] and not mission.offset:
            yield (
                f"the offset of {mission.format} from {config.input.merged[0]} is not known, since no period "
                "with a product has them overlap: it may leave a step, unless calibration removes it"
            )
        if config.calibration.reference and not mission.calibration:
            yield f"no reference value lies near the {mission.format} samples, so they are not calibrated"
