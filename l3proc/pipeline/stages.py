"""The stages of one month, from screened samples to everything that its files hold."""

from pathlib import Path

import numpy as np

from l3proc.core.errors import NoDataError, ReadError, UsageError
from l3proc.core.field import Field
from l3proc.core.land import sea_cells
from l3proc.core.month import Month
from l3proc.core.swath import Swath
from l3proc.mapping.flags import Flag
from l3proc.mapping.settings import GridSettings, MappingSettings
from l3proc.pipeline.config import Config
from l3proc.product.model import Product, Provenance
from l3proc.quality.binned import Binned, bin_error, bin_month, propagate_bins
from l3proc.quality.checks import run_checks
from l3proc.quality.mapped import Domain, Mapped, Method, map_month
from l3proc.quality.model import MonthModel, model_month
from l3proc.quality.priors import priors_for
from l3proc.readers.fields import read_field


def make_product(
    swath: Swath, month: Month, config: Config, provenance: Provenance, previous: Path | None = None
) -> Product:
    """Changes the swath's values in place. `previous` is where last month's product would be."""
    domain = domain_of(config.grid)
    method = method_of(config, previous)
    binned = bin_month(swath, domain, config.binning.weighting)
    model = model_of(swath, config)
    bin_sums = propagate_bins(model, domain, binned)  # first, or its memory would add to the map's
    mapped = map_month(model, domain, method)
    if not np.isfinite(mapped.fit.value).any():
        raise NoDataError(
            f"none of the {len(swath):,} samples of {month} is in reach of the grid's unmasked cells"
        )
    if swath.quantity.is_salinity:
        np.maximum(mapped.fit.value, 0, out=mapped.fit.value)  # a steep slope can overshoot fresh water
    checks = run_checks(model, domain, mapped, config.mapping.bandwidth_km, config.qc, climatology_of(config))
    return Product(
        month=month,
        grid=domain.grid,
        quantity=swath.quantity,
        source=swath.format,
        method=config.mapping.describe(),
        fields=_fields(
            domain, mapped, binned, bin_error(model, domain, bin_sums, mapped.pilot), config.mapping
        ),
        samples=len(swath),
        rejected=swath.rejected,
        warnings=swath.warnings,
        checks=checks,
        offsets=model.offsets,
        provenance=provenance,
    )


def model_of(swath: Swath, config: Config) -> MonthModel:
    if not len(swath):
        raise NoDataError("no sample is left after screening")
    return model_month(swath, priors_for(swath, config.priors), config.stripes, config.mapping.bandwidth_km)


def domain_of(settings: GridSettings) -> Domain:
    grid = settings.grid()
    if isinstance(settings.mask, Path):
        wanted = np.nan_to_num(_field("grid.mask", settings.mask).nearest(*grid.mesh())) != 0
    else:
        wanted = sea_cells(grid) if settings.mask == "ocean" else np.ones(grid.shape, bool)
    if not wanted.any():
        raise UsageError(f"grid.mask ({settings.mask}) leaves no cell within grid.bounds")
    return Domain(grid, wanted)


def climatology_of(config: Config) -> Field | None:
    return _field("priors.climatology", config.priors.climatology) if config.priors.climatology else None


def method_of(config: Config, previous: Path | None = None) -> Method:
    settings, first_guess = config.mapping, None
    if settings.uses_previous_month and previous and previous.exists():
        first_guess = read_field(previous)
    elif settings.method == "oi" and settings.oi.first_guess == "climatology":
        first_guess = climatology_of(config)
        if not first_guess:
            raise UsageError("mapping.oi.first_guess is climatology, so priors.climatology must name a file")
    bandwidths = _field("mapping.bandwidth_map", settings.bandwidth_map) if settings.bandwidth_map else None
    return Method(settings, first_guess, bandwidths)


def _field(key: str, path: Path) -> Field:
    try:
        return read_field(path)
    except ReadError as error:
        raise UsageError(f"{key}: {error}") from None


def _fields(
    domain: Domain, mapped: Mapped, binned: Binned, binned_error: np.ndarray, settings: MappingSettings
) -> dict[str, np.ndarray]:
    fit = mapped.fit
    filled = np.isfinite(fit.value)
    reduced = (fit.order < settings.order) & (settings.method == "local")
    flag = np.where(filled, Flag.ORDER_REDUCED * reduced + Flag.EMPTY_BIN * (binned.count == 0), Flag.NO_DATA)
    at_nodes = {
        "": fit.value,
        "_dx": fit.dx,
        "_dy": fit.dy,
        "_count": fit.count,
        "_variance": mapped.budget.noise,
        "_bias": mapped.budget.bias,
        "_error": mapped.budget.error,
        "_bin": binned.mean,
        "_bin_count": binned.count,
        "_bin_std": binned.std,
        "_bin_error": binned_error,
    }
    if fit.formal_error is not None:
        at_nodes["_formal_error"] = fit.formal_error
    fields = {suffix: domain.spread(values) for suffix, values in at_nodes.items()}
    return fields | {"_flag": np.where(domain.wanted, domain.spread(flag), Flag.LAND).astype(np.int8)}
