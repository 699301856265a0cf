"""The stages of one period, from screened samples to everything that its files hold.

`make_product` lists them. Each returns what it adds, and leaves its arguments as they were.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from l3proc.checks import Check
from l3proc.checks.reference import reference_check
from l3proc.checks.suite import run_checks
from l3proc.core.errors import NoDataError, ReadError, UsageError
from l3proc.core.grid import Field
from l3proc.core.land import sea_cells
from l3proc.core.period import Period
from l3proc.core.quantity import Quantity
from l3proc.corrections.adjustment import adjust_crossovers
from l3proc.corrections.calibration import misfits_of, unresolved_variance
from l3proc.corrections.matchups import InSitu
from l3proc.corrections.mission import Mission, calibrate, intercalibrate
from l3proc.estimation.budget import (
    Mapped,
    bin_with_errors,
    map_with_errors,
)
from l3proc.estimation.domain import Domain
from l3proc.estimation.merging import fit_covariance
from l3proc.estimation.methods import Method, method_for
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.prediction import with_bandwidth
from l3proc.estimation.settings import GridSettings
from l3proc.pipeline.ancillary import Ancillary
from l3proc.pipeline.assembly import AgainstPoints, assemble
from l3proc.pipeline.config import Config
from l3proc.product import Product, Provenance
from l3proc.readers.gridded import read_field
from l3proc.readers.missions import MISSIONS, mission_reader
from l3proc.samples.priors import Priors, priors_for
from l3proc.samples.segments import Observations
from l3proc.samples.swath import Swath

_NO_ANCILLARY = Ancillary()
_FEWEST_TO_MERGE = 100  # samples, from which a mission's noise can be told


def make_product(
    samples: Swath | Sequence[Swath],
    period: Period,
    config: Config,
    provenance: Provenance,
    previous: Path | None = None,
    ancillary: Ancillary = _NO_ANCILLARY,
) -> Product:
    """`samples` has a swath for each mission, if they are merged. `previous` is the first guess's product."""
    swaths, left_out = _worth_merging(samples)
    domain, climatology = domain_of(config.grid), climatology_of(config, swaths[0].quantity, period)
    method = method_of(config, previous, climatology).over(domain)

    missions = [correct(swath, config) for swath in swaths]
    missions = remove_biases(missions, period, config, ancillary)
    model = learn(missions, config, period.in_days)
    model, method = with_bandwidth(model, domain, method)
    domain = domain.near(model.observed.segments, method.reach_km)
    binned = bin_with_errors(swaths, model, domain, config.binning.weighting, period)
    mapped = map_with_errors(model, domain, method)
    points = compare_with_points(model, mapped, period, ancillary.in_situ)
    checks = check(missions, model, mapped, points, config, climatology)
    notes = [*left_out, *ancillary.warnings]
    return assemble(period, config, provenance, missions, model, binned, mapped, points, checks, notes)


def correct(swath: Swath, config: Config) -> Mission:
    """Cut the samples into segments, and take out the errors that their crossovers show."""
    if not len(swath):
        raise NoDataError("no sample is left after screening")
    if swath.quantity.is_direction:
        raise UsageError(
            f"{swath.quantity.name} is a direction, and 350 and 10 degrees would average to 180: "
            "map its eastward and northward components, or use `l3proc derivatives`"
        )
    config = config.of_mission(swath.format)
    observed = Observations.of(swath, config.mapping.width_km)
    return Mission(*adjust_crossovers(observed, config.stripes), priors_of(swath, config))


def remove_biases(
    missions: Sequence[Mission], period: Period, config: Config, ancillary: Ancillary
) -> list[Mission]:
    """Bring merged missions to the level of the first, and then each to that of the floats."""
    if config.input.merge:
        first, quantity = config.input.merged[0], missions[0].observed.swath.quantity
        priors = priors_for(quantity, mission_reader(first).PRIORS, config.of_mission(first).priors)
        missions = intercalibrate(missions, first, priors.systematic, ancillary.offsets)
    return [
        calibrate(each, ancillary.in_situ, ancillary.earlier.get(each.format, ()), period, config.calibration)
        for each in missions
    ]


def learn(
    missions: Sequence[Mission], config: Config, period: tuple[float, float] | None, thorough: bool = False
) -> ErrorModel:
    """The covariances, for the mean over a period in days since 1970, or else over the samples' span."""
    thorough = thorough or method_for(config.mapping).weighs_by_covariance
    return fit_covariance(missions, period, config.period.margin_days, config.mapping.width_km, thorough)


def compare_with_points(
    model: ErrorModel, mapped: Mapped, period: Period, in_situ: InSitu | None
) -> AgainstPoints:
    """A point differs by the map's error, by what varies within its cell, and by what only points show."""
    domain, value = mapped.domain, mapped.fit.value
    if np.isnan(value).all():
        samples = len(model.observed.swath)
        raise NoDataError(
            f"none of the {samples:,} samples of {period} is in reach of the grid's unmasked cells"
        )
    variance = mapped.budget.error**2 + model.within_cell_variance(domain.nodes)
    if not in_situ:
        return AgainstPoints(np.sqrt(variance), None)
    fields = (Field(domain.grid, domain.spread(each)) for each in (value, variance))
    misfits = misfits_of(in_situ.select(period.holds(in_situ.time)), *fields)
    variance += unresolved_variance(misfits).at(domain.nodes.lon, domain.nodes.lat)
    return AgainstPoints(np.sqrt(variance), misfits)


def check(
    missions: Sequence[Mission],
    model: ErrorModel,
    mapped: Mapped,
    points: AgainstPoints,
    config: Config,
    climatology: Field | None,
) -> list[Check]:
    checks = run_checks(model, mapped, config.qc, climatology)
    if config.calibration.reference:
        calibrations = [each.calibration for each in missions]
        checks.append(reference_check(calibrations, points.misfits, model.period, config.qc.reference))
    return checks


def model_of(swath: Swath, config: Config, thorough: bool = False) -> ErrorModel:
    """The stages up to the error model, for studies of one mission's samples."""
    return learn([correct(swath, config)], config, None, thorough)


def _worth_merging(samples: Swath | Sequence[Swath]) -> tuple[list[Swath], list[str]]:
    """Without a mission that has next to nothing, unless none has more; and a warning for each such."""
    swaths = [samples] if isinstance(samples, Swath) else samples
    fewest = min(_FEWEST_TO_MERGE, max(map(len, swaths)))
    if not fewest:
        raise NoDataError("no sample is left after screening")
    return [each for each in swaths if len(each) >= fewest], [
        f"{each.format} is left out: screening leaves it {len(each)} samples"
        for each in swaths
        if len(each) < fewest
    ]


def priors_of(swath: Swath, config: Config) -> Priors:
    of_mission = mission_reader(swath.format).PRIORS if swath.format in MISSIONS else {}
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
    elif settings.uses_climatology:
        first_guess = climatology or climatology_of(config)
        if not first_guess:
            raise UsageError("mapping.oi.first_guess is climatology, so priors.climatology must name a file")
    bandwidths = _field("mapping.bandwidth_map", settings.bandwidth_map) if settings.bandwidth_map else None
    return method_for(settings, first_guess, bandwidths)


def _field(key: str, path: Path, like: Quantity | None = None, period: Period | None = None) -> Field:
    try:
        return read_field(path, None, like, period)
    except ReadError as error:
        raise UsageError(f"{key}: {error}") from None
