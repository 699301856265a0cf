"""Rank mapping methods on one month: against a truth, and by predicting passes that they have not seen."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from l3proc.analysis.score import Score, score, true_cell_means, zones
from l3proc.checks import TooLittleData
from l3proc.checks.held_out import folds_of
from l3proc.checks.requirements import noise_decorrelation, track_imprint
from l3proc.core.errors import NoDataError
from l3proc.core.grid import Field
from l3proc.core.land import sea_fraction
from l3proc.estimation.budget import bin_budget, predict
from l3proc.estimation.domain import Domain
from l3proc.estimation.methods import Method
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.prediction import with_bandwidth, withheld_misses
from l3proc.samples.swath import Swath

BIN_AVERAGE = "bin average"
_MOST_TARGETS = 50_000  # in a fold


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
    model_of: Callable[[Swath], ErrorModel],
    domain: Domain,
    methods: Mapping[str, Method],
    truth: Field | None = None,
    folds: int = 1,
    progress: Callable[[str], None] = lambda step: None,
) -> list[Result]:
    """The methods and the bin average, best first. `folds` of the five are withheld in turn."""
    grid = domain.grid
    true_means = true_cell_means(truth, grid) if truth else None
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
    chosen = {name: with_bandwidth(model, domain, method) for name, method in methods.items()}
    methods = {name: method for name, (_, method) in chosen.items()}
    for name, (suited, method) in chosen.items():
        progress(f"mapping: {name}")
        start = time.perf_counter()
        fit, budget = predict(suited, grid, domain.nodes, method)
        km = method.settings.width_km
        results.append(describe(name, start, fit.value, budget.error, budget.sums, km))
    start = time.perf_counter()
    means, budget = bin_budget([swath], model, domain, "sample", None)
    bins = describe(BIN_AVERAGE, start, means.mean[domain.wanted.ravel()], budget.error, budget.sums, km)
    bins.decorrelation_km = None  # neighbouring bins share no sample

    if folds:
        scores = _cross_validate(model, domain, methods, folds, progress)
        for result in results:
            result.withheld = scores[result.name]
    return sorted([*results, bins], key=lambda result: result.scores["all"].rms if result.scores else np.inf)


def _cross_validate(
    model: ErrorModel,
    domain: Domain,
    methods: Mapping[str, Method],
    folds: int,
    progress: Callable[[str], None],
) -> dict[str, dict[str, Score]]:
    segments, places, misses, errors = model.observed.segments, [], [], []
    fold_of = folds_of(model, max(method.settings.width_km for method in methods.values()))
    inside = Field(domain.grid, domain.wanted).nearest(segments.lon, segments.lat) == 1
    for fold in range(folds):
        targets = np.flatnonzero((fold_of == fold) & inside)
        if targets.size and (fold_of != fold).any():
            progress(f"fold {fold + 1} of {folds}")
            targets = targets[:: targets.size // _MOST_TARGETS + 1]
            miss, error = withheld_misses(
                model, domain.grid, list(methods.values()), fold_of != fold, targets
            )
            places.append([segments.lon[targets], segments.lat[targets]])
            misses.append(miss)
            errors.append(error)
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


def columns(results: Sequence[Result]) -> dict[str, tuple[str, list[float | None]]]:
    """Each heading's number format and values. Those that no result has are left out."""
    zones = dict.fromkeys(zone for result in results for zone in result.scores)
    found: dict[str, tuple[str, list[float | None]]] = {
        f"RMS {zone}": (".4f", [r.scores[zone].rms if zone in r.scores else None for r in results])
        for zone in zones
    }
    if any(result.truth for result in results):
        found["withheld RMS"] = (".4f", [r.withheld["all"].rms if r.withheld else None for r in results])
    found |= {
        "in 1.96 errors": (".1%", [r.scores["all"].within_95 if r.scores else None for r in results]),
        "filled": (".1%", [r.filled for r in results]),
        "noise scale km": (".0f", [r.decorrelation_km for r in results]),
        "imprint": (".2f", [r.imprint for r in results]),
        "seconds": (".1f", [r.seconds for r in results]),
    }
    return {heading: column for heading, column in found.items() if any(v is not None for v in column[1])}


def as_table(results: Sequence[Result]) -> str:
    cells = [["method", *(result.name for result in results)]]
    for heading, (form, values) in columns(results).items():
        cells.append([heading, *("-" if value is None else format(value, form) for value in values)])
    padded = []
    for number, column in enumerate(cells):
        width = max(map(len, column))
        heading, *rest = (cell.rjust(width) if number else cell.ljust(width) for cell in column)
        padded.append([heading, "-" * (width - 1) + (":" if number else "-"), *rest])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*padded, strict=True))


def write_picture(results: Sequence[Result], subtitle: str, path: Path) -> None:
    from l3proc.report.drawing import picture, shortened

    shown = columns(results)
    places = range(len(results))
    rows = -(-len(shown) // 4)
    with picture(path, "Mapping methods compared", subtitle, rows, 4, aspect=1.25, width=3.6) as panels:
        for axes, (heading, (form, values)) in zip(panels, shown.items(), strict=False):
            axes.barh(places, [value or 0 for value in values], color="#b5d3e7")
            axes.set(title=heading, yticks=[], ylim=(len(results) - 0.4, -0.6))
            across = axes.get_yaxis_transform()
            for place, result, value in zip(places, results, values, strict=True):
                number = "-" if value is None else format(value, form)
                axes.text(0.02, place, shortened(result.name, 34), va="center", size=8, transform=across)
                axes.text(0.98, place, number, va="center", ha="right", size=8, transform=across)
        for axes in panels[len(shown) :]:
            axes.set_visible(False)
