"""One error model for several missions, each of which keeps its own noise and footprint."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.regional import BOXES, box_of, box_sums, smoothed
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.core.swath import Swath, concatenate
from l3proc.corrections.calibration.bias import Calibration
from l3proc.corrections.calibration.matchups import Matchups
from l3proc.corrections.missions import MissionOffset, offset_between
from l3proc.corrections.stripes import Corrections
from l3proc.mapping.field import Method
from l3proc.mapping.geometry.points import Nodes, Points
from l3proc.mapping.segments import Observations
from l3proc.mapping.settings import MappingSettings
from l3proc.uncertainty.learning import Instrument, learn_covariance
from l3proc.uncertainty.model import ErrorModel
from l3proc.uncertainty.prediction import predict
from l3proc.uncertainty.priors import Priors
from l3proc.uncertainty.propagation import WHITE

MERGED = "merged"
_BEAMS = 4  # numbers that each mission's beams are given


@dataclass(frozen=True)
class Mission:
    """One mission's samples in a period, with what has been subtracted from them so far."""

    observed: Observations
    corrections: Corrections
    priors: Priors
    offset: MissionOffset | None = None
    calibration: Calibration | None = None
    matchups: Matchups | None = None  # of the period itself

    @property
    def format(self) -> str:
        return self.observed.swath.format

    def less(self, value: np.ndarray, variance: np.ndarray) -> "Mission":
        """With a bias subtracted from each segment. Its variance is an error that no averaging removes."""
        old, value = self.corrections, value.astype(np.float32)
        corrections = replace(
            old, subtracted=old.subtracted + value, variance=(old.variance + variance).astype(np.float32)
        )
        return replace(self, observed=self.observed.less(value), corrections=corrections)

    def with_systematic(self, prior: float | None) -> "Mission":
        return replace(self, priors=self.priors.model_copy(update={"systematic": prior}))


def level_missions(
    missions: Sequence[Mission], first: str, systematic: float | None, remembered: Mapping[str, MissionOffset]
) -> list[Mission]:
    """Bring each to the level of the format `first`, whose prior for a shared bias it then takes over.

    An offset that is `remembered` from another period holds. Any other is measured here: against the first,
    or else against a mission that is level already. It trades its own regional errors for that mission's, and
    so takes on its variance too.
    """
    level = {each.format: each for each in missions if each.format == first}
    for mission in sorted(missions, key=lambda each: each.format not in remembered):
        if mission.format == first:
            continue
        offset, segments = remembered.get(mission.format), mission.observed.segments
        inherited = np.zeros(BOXES.shape)
        for other in level.values():
            if offset := offset or offset_between(mission.observed, other.observed):
                inherited = _regional_variance(other)
                break
        if offset:
            value, variance = offset.at(segments.lon, segments.lat)
            own = mission.corrections.variance
            theirs = inherited.take(box_of(segments.lon, segments.lat))
            if mission.format in remembered:  # which knows nothing of this period's errors
                theirs = np.maximum(theirs, own)
            mission = mission.less(value, variance + theirs - own).with_systematic(systematic)
            level[mission.format] = replace(mission, offset=offset)
    return [level.get(each.format, each) for each in missions]


def _regional_variance(mission: Mission) -> np.ndarray:
    """The variance that its corrections leave, on `BOXES`; far from its samples, the mean."""
    segments, variance = mission.observed.segments, mission.corrections.variance
    box = box_of(segments.lon, segments.lat)
    count = box_sums(box)
    in_boxes = box_sums(box, variance) / np.where(count > 0, count, np.nan)
    return np.nan_to_num(smoothed(BOXES, in_boxes, KM_PER_DEGREE), nan=variance.mean())


def join(swaths: Sequence[Swath]) -> Swath:
    """One after another. Each mission has beams of its own, and a wide swath is one beam."""
    if len(swaths) == 1:
        return swaths[0]
    return concatenate(
        replace(
            each,
            beam=(np.ones_like(each.beam) if each.wide else each.beam) + _BEAMS * k,
            wide=False,
            format=MERGED,
        )
        for k, each in enumerate(swaths)
    )


def merge(models: Sequence[ErrorModel], bandwidth_km: float) -> tuple[ErrorModel, np.ndarray]:
    """The missions as one swath, with the signal learned from all; and each one's share of the weight.

    The first one's priors hold, but for `systematic`. Weights become inverse variances of white noise, in
    units of the first's.
    """
    if len(models) == 1:
        return models[0], np.ones(1)
    unit = float(np.median(models[0].white))
    weights, instruments, first_orbit = [], [], 0
    for model in models:
        swath, segments, stated = model.observed.swath, model.observed.segments, model.observed.samples.weight
        white, track = model.covariance.noise_at(*(axis.ravel() for axis in BOXES.mesh()))
        weight = (unit / white[box_of(segments.lon, segments.lat)]).astype(np.float32)[segments.of_sample]
        weights.append(weight if stated is None else weight * stated)
        shared, footprint_km2 = track * model.covariance.white, model.covariance.instruments[0].footprint_km2
        instruments.append(Instrument(shared, footprint_km2, first_orbit, _white_share(model, bandwidth_km)))
        first_orbit += int(swath.orbit.max()) + 1
    swaths = [model.observed.swath for model in models]
    joined = join(swaths)
    samples = Points(joined.lon, joined.lat, joined.value, np.concatenate(weights))
    observed = Observations.cut(joined, samples, models[0].observed.segments.size_km)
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
        instruments,
        models[0].period[1] - models[0].period[0],
        models[0].covariance.thorough,
    )
    corrections = Corrections(None, subtracted, variance)
    totals = np.array(
        [each.share * weight.sum(dtype=float) for each, weight in zip(instruments, weights, strict=True)]
    )
    merged = replace(
        models[0], observed=observed, corrections=corrections, priors=priors, covariance=covariance
    )
    return merged, totals / totals.sum()


def _white_share(model: ErrorModel, bandwidth_km: float) -> float:
    """The part of the error of its own map that is white noise, which is all that its weights know of.

    Without this factor on them, the merged months of `make score` are 2 % worse.
    """
    cells = model.cells
    some = slice(None, None, cells.lon.size // 300 + 1)
    nodes, mean = (
        Nodes(cells.lon[some], cells.lat[some]),
        Method(MappingSettings(order=0, bandwidth_km=bandwidth_km)),
    )
    _, budget = predict(model, Grid.regular(), nodes, mean)
    white, _ = model.covariance.noise_at(nodes.lon, nodes.lat)
    return float(np.nanmedian(white * budget.sums[:, WHITE] / budget.noise))
