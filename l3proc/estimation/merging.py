"""One error model for several missions, each of which keeps its own noise and footprint."""

from collections.abc import Sequence

import numpy as np

from l3proc.core.grid import Grid
from l3proc.corrections.adjustment import Corrections
from l3proc.corrections.mission import Mission
from l3proc.estimation.budget import predict
from l3proc.estimation.learning import MissionNoise, learn_covariance
from l3proc.estimation.methods import method_for
from l3proc.estimation.model import ErrorModel, estimate_errors
from l3proc.estimation.settings import MappingSettings
from l3proc.estimation.sums import WHITE
from l3proc.numerics.points import Nodes
from l3proc.numerics.statistics import BOXES, box_of
from l3proc.samples.segments import Observations
from l3proc.samples.swath import join_missions


def fit_covariance(
    missions: Sequence[Mission],
    period: tuple[float, float] | None,
    margin_days: float,
    bandwidth_km: float,
    thorough: bool,
) -> ErrorModel:
    """Learn each mission's covariances, and of several make one model. The period is in days since 1970."""
    models = [
        estimate_errors(each.observed, each.corrections, each.priors, period, margin_days, thorough)
        for each in missions
    ]
    return merge(models, bandwidth_km) if len(models) > 1 else models[0]


def merge(models: Sequence[ErrorModel], bandwidth_km: float) -> ErrorModel:
    """The missions as one swath, with the signal learned from all.

    The first one's priors hold, but for `systematic`. Weights become inverse variances of white noise, in
    units of the first's.
    """
    unit = float(np.median(models[0].white))
    weights, missions, first_orbit = [], [], 0
    for model in models:
        swath, segments, stated = model.observed.swath, model.observed.segments, model.observed.weight
        white, track = model.covariance.noise_at(*(axis.ravel() for axis in BOXES.mesh()))
        weight = (unit / white[box_of(segments.lon, segments.lat)]).astype(np.float32)[segments.of_sample]
        weights.append(weight if stated is None else weight * stated)
        shared, footprint_km2 = track * model.covariance.white, model.covariance.missions[0].footprint_km2
        missions.append(MissionNoise(shared, footprint_km2, first_orbit, _white_share(model, bandwidth_km)))
        first_orbit += int(swath.orbit.max()) + 1
    swaths = [model.observed.swath for model in models]
    observed = Observations.cut(
        join_missions(swaths), np.concatenate(weights), models[0].observed.segments.size_km
    )
    # Each segment is found again by its first sample.
    bounds = np.cumsum([0, *map(len, swaths)])
    firsts = np.split(observed.segments.first, np.searchsorted(observed.segments.first, bounds[1:-1]))
    was = [
        model.observed.segments.of_sample[first - start]
        for model, first, start in zip(models, firsts, bounds, strict=False)
    ]
    subtracted, variance = (
        np.concatenate(
            [getattr(model.corrections, name)[index] for model, index in zip(models, was, strict=True)]
        )
        for name in ("subtracted", "variance")
    )
    variance += np.repeat([(model.priors.systematic or 0) ** 2 for model in models], list(map(len, was)))
    priors = models[0].priors.model_copy(update={"systematic": 0})
    covariance = learn_covariance(
        observed,
        priors.model_copy(update={"pass_noise": None}),
        np.full(BOXES.lat.size * BOXES.lon.size, unit),
        missions,
        models[0].period[1] - models[0].period[0],
        models[0].covariance.thorough,
    )
    corrections = Corrections(None, subtracted, variance)
    totals = np.array(
        [each.share * weight.sum(dtype=float) for each, weight in zip(missions, weights, strict=True)]
    )
    period, margin_days, shares = models[0].period, models[0].margin_days, (totals / totals.sum()).tolist()
    return ErrorModel(observed, corrections, priors, covariance, period, margin_days, models, shares)


def _white_share(model: ErrorModel, bandwidth_km: float) -> float:
    """The part of the error of its own map that is white noise, which is all that its weights know of.

    Without this factor on them, the merged months of `make score` are 2 % worse.
    """
    cells = model.cells
    some = slice(None, None, cells.lon.size // 300 + 1)
    nodes, mean = (
        Nodes(cells.lon[some], cells.lat[some]),
        method_for(MappingSettings(order=0, bandwidth_km=bandwidth_km)),
    )
    _, budget = predict(model, Grid.regular(), nodes, mean)
    white, _ = model.covariance.noise_at(nodes.lon, nodes.lat)
    return float(np.nanmedian(white * budget.sums[:, WHITE] / budget.noise))
