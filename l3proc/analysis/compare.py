"""Rank mapping methods on one month: against a truth, and by predicting passes that they have not seen."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from l3proc.analysis.score import Score, score, true_cell_means, zones
from l3proc.core.errors import NoDataError
from l3proc.core.field import Field
from l3proc.core.land import sea_fraction
from l3proc.core.swath import Swath
from l3proc.mapping.method import Nodes, Points
from l3proc.quality.binned import bin_error, bin_month, propagate_bins
from l3proc.quality.error_maps import budget
from l3proc.quality.map_checks import noise_decorrelation, track_imprint
from l3proc.quality.mapped import Domain, Method, fit_month, map_month
from l3proc.quality.model import MonthModel, model_month
from l3proc.quality.pilot import fit_pilot
from l3proc.quality.propagation import Propagation
from l3proc.quality.settings import StripeSettings
from l3proc.quality.verdict import TooLittleData

BIN_AVERAGE = "bin average"
FOLDS = 5


@dataclass
class Result:
    name: str
    seconds: float  # for the map and its errors
    filled: float  # share of the unmasked cells
    decorrelation_km: float | None = None
    imprint: float | None = None
    truth: dict[str, Score] = field(default_factory=dict)  # by zone
    withheld: dict[str, Score] = field(default_factory=dict)  # includes the withheld passes' own noise

    @property
    def scores(self) -> dict[str, Score]:
        return self.truth or self.withheld


def compare(
    swath: Swath,
    model_of: Callable[[Swath], MonthModel],
    domain: Domain,
    methods: Mapping[str, Method],
    truth: Field | None = None,
    folds: int = 1,
    progress: Callable[[str], None] = lambda step: None,
) -> list[Result]:
    """The methods and the bin average, best first. `folds` of the five are withheld in turn."""
    grid = domain.grid
    true_means = true_cell_means(truth, grid) if truth else None
    binned = bin_month(swath, domain, "sample")
    model = model_of(swath)

    def describe(
        name: str, start: float, value: np.ndarray, error: np.ndarray, sums: np.ndarray, km: float
    ) -> Result:
        result = Result(name, time.perf_counter() - start, float(np.isfinite(value).mean()))
        with suppress(TooLittleData):
            result.decorrelation_km = km * noise_decorrelation(domain, sums, km).value
        with suppress(TooLittleData):
            result.imprint = track_imprint(domain, value, sums).value
        if true_means is not None:
            result.truth = score(grid, domain.spread(value), domain.spread(error), true_means)
            if not result.truth:
                raise NoDataError(f"the truth has no value where {name} has one")
        return result

    results = []
    for name, method in methods.items():
        progress(f"mapping: {name}")
        start = time.perf_counter()
        mapped = map_month(model, domain, method)
        km = method.settings.bandwidth_km
        results.append(describe(name, start, mapped.fit.value, mapped.budget.error, mapped.sums, km))
    start = time.perf_counter()
    sums = propagate_bins(model, domain, binned)
    error = bin_error(model, domain, sums, mapped.pilot)
    bins = describe(BIN_AVERAGE, start, binned.mean, error, sums, km)
    bins.decorrelation_km = None  # neighbouring bins share no sample

    if folds:
        scores = _cross_validate(model, domain, methods, folds, progress)
        for result in results:
            result.withheld = scores[result.name]
    return sorted([*results, bins], key=lambda result: result.scores["all"].rms if result.scores else np.inf)


def _cross_validate(
    model: MonthModel,
    domain: Domain,
    methods: Mapping[str, Method],
    folds: int,
    progress: Callable[[str], None],
) -> dict[str, dict[str, Score]]:
    """Whole orbits are withheld: neighbours along track share a sample's error, and would give it away."""
    swath, segments = model.swath, model.segments
    fold_of = np.random.default_rng(0).permutation(int(swath.orbit.max()) + 1) % FOLDS
    places, misses, errors = [], [], []
    for fold in range(folds):
        withheld = fold_of[swath.orbit[segments.first]] == fold
        if withheld.all() or not withheld.any():
            continue
        seen = segments.cell_means(model.precision * withheld)
        inside = Field(domain.grid, domain.wanted).nearest(seen.lon, seen.lat) == 1
        assert seen.weight is not None
        unseen = Points(seen.lon[inside], seen.lat[inside], seen.value[inside], seen.weight[inside])
        rest = swath.select(fold_of[swath.orbit] != fold)
        trained = model_month(rest, model.priors, StripeSettings(enabled=False), 3 * segments.size_km)
        predictions = []
        for name, method in methods.items():
            progress(f"fold {fold + 1} of {folds}: {name}")
            predictions.append(_predict(trained, domain, method, unseen))
        places.append([unseen.lon, unseen.lat])
        misses.append([miss for miss, _ in predictions])
        errors.append([error for _, error in predictions])
    if not places or (common := np.isfinite(np.hstack(misses)).all(axis=0)).sum() < 20:
        raise NoDataError(
            "too few passes overlap for cross-validation: give more granules, or --truth with --folds 0"
        )

    lon, lat = np.hstack(places)
    sea = (sea_fraction(domain.grid) >= 0.5) & domain.wanted
    masks = {
        name: Field(domain.grid, mask).nearest(lon, lat) == 1
        for name, mask in zones(domain.grid, sea).items()
    }
    masks["all"] = common
    return {
        name: {
            zone: Score.of(miss[used], error[used])
            for zone, mask in masks.items()
            if (used := mask & common).any()
        }
        for name, miss, error in zip(methods, np.hstack(misses), np.hstack(errors), strict=True)
    }


def _predict(
    model: MonthModel, domain: Domain, method: Method, unseen: Points
) -> tuple[np.ndarray, np.ndarray]:
    """The misses, and the standard error that they should have."""
    assert unseen.weight is not None
    nodes = Nodes(unseen.lon, unseen.lat)
    if not len(nodes):
        return unseen.value, unseen.value
    propagation = Propagation(model, nodes, np.full(len(nodes), model.blob_km2))
    fit = fit_month(model, domain.grid, nodes, method, propagation, model.blob_km2)
    expected = budget(model, nodes, propagation.sums, fit_pilot(model, nodes, method.settings.bandwidth_km))
    # A systematic error is in both sides of the comparison.
    return fit.value - unseen.value, np.sqrt(expected.noise + expected.smoothing + 1 / unseen.weight)
