"""The stages of one period, from screened samples to everything that its files hold."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from l3proc.checks.reference import reference_check
from l3proc.checks.suite import run_checks
from l3proc.core.errors import NoDataError, ReadError, UsageError
from l3proc.core.field import Field, SparseFields
from l3proc.core.flags import Flag
from l3proc.core.land import sea_cells
from l3proc.core.period import Period
from l3proc.core.quantity import Quantity
from l3proc.core.swath import Swath
from l3proc.corrections.stripes import correct
from l3proc.mapping.field import Binned, Domain, Method, bin_field, map_field
from l3proc.mapping.geometry.reach import cells_in_reach
from l3proc.mapping.method import Fit
from l3proc.mapping.segments import Observations, days_of
from l3proc.mapping.settings import GridSettings
from l3proc.pipeline.ancillary import Ancillary
from l3proc.pipeline.config.model import Config
from l3proc.pipeline.levels import calibrated, point_error, with_levels
from l3proc.product.model import Product, Provenance
from l3proc.readers.missions import MISSIONS, mission
from l3proc.readers.references.fields import read_field
from l3proc.uncertainty.budget import Budget, bin_budget, error_budget, smoothing_bias
from l3proc.uncertainty.merging import Mission, join, level_missions, merge
from l3proc.uncertainty.model import ErrorModel, estimate_errors
from l3proc.uncertainty.prediction import with_bandwidth
from l3proc.uncertainty.priors import Priors, priors_for
from l3proc.uncertainty.propagation import Propagation

_FEWEST_TO_MERGE = 100  # samples, from which a mission's noise can be told


def make_product(
    samples: Swath | Sequence[Swath],
    period: Period,
    config: Config,
    provenance: Provenance,
    previous: Path | None = None,
    ancillary: Ancillary | None = None,
) -> Product:
    """`samples` has a swath for each mission, if they are merged. `previous` is the first guess's product."""
    domain, ancillary = domain_of(config.grid), ancillary or Ancillary()
    quantity = (samples if isinstance(samples, Swath) else samples[0]).quantity
    climatology = climatology_of(config, quantity, period)
    method = method_of(config, previous, climatology).over(domain)
    swaths, left_out = _worth_merging([samples] if isinstance(samples, Swath) else samples)
    days = days_of(period.start), days_of(period.end)

    missions = [_corrected(swath, config.of_mission(swath.format)) for swath in swaths]
    missions = _levelled(missions, config, ancillary)
    missions = [calibrated(each, period, config, ancillary) for each in missions]
    models = [_modelled(each, config, days) for each in missions]
    model, shares = merge(models, config.mapping.width_km)
    model, method = with_bandwidth(model, domain, method)
    domain = domain.within(cells_in_reach(domain.grid, model.observed.segments, method.settings))
    binned = bin_field(join(swaths), domain, config.binning.weighting, period)
    bin_error = bin_budget(model, domain, binned).error  # first, or its memory would add to the map's
    weights = Propagation(model, domain.nodes)
    fit = map_field(model.problem(), domain.grid, domain.nodes, method, weights)
    swath = model.observed.swath
    if np.isnan(fit.value).all():
        raise NoDataError(
            f"none of the {len(swath):,} samples of {period} is in reach of the grid's unmasked cells"
        )
    budget, bias = error_budget(weights, fit), smoothing_bias(weights, fit, method.settings.width_km)
    resolved = budget.error**2 + model.within_cell_variance(domain.nodes)
    against_point, misfits = point_error(domain, fit.value, resolved, period, ancillary.in_situ)
    merged = models if len(models) > 1 else ()
    checks = run_checks(model, domain, fit.value, budget, method, config.qc, climatology, merged)
    if config.calibration.reference:
        checks.append(
            reference_check([each.calibration for each in missions], misfits, days, config.qc.reference)
        )

    product = Product(
        period=period,
        grid=domain.grid,
        quantity=swath.quantity,
        source=", ".join(each.format for each in missions),
        method=method.describe(),
        fields=_fields(domain, fit, budget, bias, against_point, binned, bin_error, method),
        samples=int(binned.all_cells.count.sum()),
        rejected=swath.rejected,
        warnings=(*swath.warnings, *left_out, *ancillary.warnings),
        checks=checks,
        offsets=None if config.input.merge else missions[0].corrections.offsets,
        provenance=provenance,
        model=_model_record(model, missions),
    )
    return with_levels(product, missions, shares, config)


def model_of(
    swath: Swath, config: Config, period: tuple[float, float] | None = None, thorough: bool = False
) -> ErrorModel:
    """The stages up to the error model, for studies."""
    return _modelled(_corrected(swath, config), config, period, thorough)


def _modelled(
    mission: Mission, config: Config, period: tuple[float, float] | None, thorough: bool = False
) -> ErrorModel:
    """The weights of `oi` come from the covariances, so it always learns them thoroughly."""
    margin_days, thorough = config.period.margin_days, thorough or config.mapping.method == "oi"
    return estimate_errors(
        mission.observed, mission.corrections, mission.priors, period, margin_days, thorough
    )


def _model_record(model: ErrorModel, missions: Sequence[Mission]) -> dict[str, Any]:
    """What was learned and subtracted, and whether each solver converged."""
    units = model.observed.swath.quantity.units or "1"
    return {
        "covariance": model.covariance.record(units),
        "corrections": {each.format: each.corrections.record(units) for each in missions},
        "calibration": {
            each.format: each.calibration.common.record(units) for each in missions if each.calibration
        },
    }


def _worth_merging(swaths: Sequence[Swath]) -> tuple[list[Swath], list[str]]:
    """Without a mission that has next to nothing, unless none has more; and a warning for each such."""
    fewest = min(_FEWEST_TO_MERGE, max(map(len, swaths)))
    if not fewest:
        raise NoDataError("no sample is left after screening")
    return [each for each in swaths if len(each) >= fewest], [
        f"{each.format} is left out: screening leaves it {len(each)} samples"
        for each in swaths
        if len(each) < fewest
    ]


def _levelled(missions: list[Mission], config: Config, ancillary: Ancillary) -> list[Mission]:
    if not config.input.merge:
        return missions
    first, quantity = config.input.merged[0], missions[0].observed.swath.quantity
    priors = priors_for(quantity, mission(first).PRIORS, config.of_mission(first).priors)
    return level_missions(missions, first, priors.systematic, ancillary.offsets)


def _corrected(swath: Swath, config: Config) -> Mission:
    if not len(swath):
        raise NoDataError("no sample is left after screening")
    if swath.quantity.is_direction:
        raise UsageError(
            f"{swath.quantity.name} is a direction, and 350 and 10 degrees would average to 180: "
            "map its eastward and northward components, or use `l3proc derivatives`"
        )
    observed, corrections = correct(Observations.of(swath, config.mapping.width_km), config.stripes)
    return Mission(observed, corrections, priors_of(swath, config))


def priors_of(swath: Swath, config: Config) -> Priors:
    of_mission = mission(swath.format).PRIORS if swath.format in MISSIONS else {}
    return priors_for(swath.quantity, of_mission, config.priors)


def domain_of(settings: GridSettings) -> Domain:
    grid = settings.grid()
    if isinstance(settings.mask, Path):
        wanted = np.nan_to_num(_field("grid.mask", settings.mask).nearest(*grid.mesh())) != 0
    else:
        wanted = sea_cells(grid) if settings.mask == "ocean" else np.ones(grid.shape, bool)
    if not wanted.any():
        raise UsageError(f"grid.mask ({settings.mask}) leaves no cell within grid.bounds")
    return Domain(grid, wanted)


def climatology_of(
    config: Config, like: Quantity | None = None, period: Period | None = None
) -> Field | None:
    path = config.priors.climatology
    return _field("priors.climatology", path, like, period) if path else None


def method_of(config: Config, previous: Path | None = None, climatology: Field | None = None) -> Method:
    settings, first_guess = config.mapping, None
    if settings.uses_previous_month and previous and previous.exists():
        first_guess = read_field(previous)
    elif settings.method == "oi" and settings.oi.first_guess == "climatology":
        first_guess = climatology or climatology_of(config)
        if not first_guess:
            raise UsageError("mapping.oi.first_guess is climatology, so priors.climatology must name a file")
    bandwidths = _field("mapping.bandwidth_map", settings.bandwidth_map) if settings.bandwidth_map else None
    return Method(settings, first_guess, bandwidths)


def _field(key: str, path: Path, like: Quantity | None = None, period: Period | None = None) -> Field:
    try:
        return read_field(path, None, like, period)
    except ReadError as error:
        raise UsageError(f"{key}: {error}") from None


def _fields(
    domain: Domain,
    fit: Fit,
    budget: Budget,
    bias: np.ndarray,
    against_point: np.ndarray,
    binned: Binned,
    binned_error: np.ndarray,
    method: Method,
) -> SparseFields:
    filled = np.isfinite(fit.value)
    reduced = (fit.order < method.settings.order) & (method.settings.method == "local")
    flag = (
        Flag.ORDER_REDUCED * reduced
        + Flag.EMPTY_BIN * (binned.count == 0)
        + Flag.LIMITED * (fit.held_back != 0)
    )
    flag = np.where(filled, flag, Flag.NO_DATA)
    at_nodes = {
        "": fit.value,
        "_dx": fit.dx,
        "_dy": fit.dy,
        "_count": fit.count,
        "_days": budget.days,
        "_variance": budget.noise,
        "_bias": bias,
        "_error": budget.error,
        "_point_error": against_point,
        "_bin": binned.mean,
        "_bin_count": binned.count,
        "_bin_std": binned.std,
        "_bin_error": binned_error,
    }
    if fit.formal_error is not None:
        at_nodes["_formal_error"] = fit.formal_error
    flags = np.where(domain.unmasked, np.int8(Flag.NO_DATA), np.int8(Flag.LAND))
    flags[domain.wanted] = flag
    return SparseFields(domain.spread, at_nodes | {"_flag": flags})
