"""A run: survey the input, find the periods that are due, make them and publish them."""

import logging
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import pairwise
from os import PathLike
from typing import Any

import numpy as np

from l3proc.core.errors import L3procError, UsageError
from l3proc.core.period import DAY_MS, Period
from l3proc.core.workers import Here, WorkerPool, WorkersLostError, require_main_guard
from l3proc.pipeline import preflight
from l3proc.pipeline.catalogue import ALWAYS, Inventory, PeriodIndex, Progress, catalogue, survey
from l3proc.pipeline.compiling import compiling_ahead
from l3proc.pipeline.config import Config, load_config
from l3proc.pipeline.folder import OutputFolder
from l3proc.pipeline.graph import Graph
from l3proc.pipeline.index import Survey, update_index
from l3proc.pipeline.loading import InputChangedError, SwathCache
from l3proc.pipeline.outcome import PeriodResult, RunResult, describe
from l3proc.pipeline.plan import GONE, Planner, Selection
from l3proc.pipeline.reference import Reference, survey_reference
from l3proc.pipeline.task import Task, make_period, release_caches
from l3proc.readers.remote import Extent
from l3proc.readers.remote.copies import Copies

log = logging.getLogger(__name__)


def run(
    config: str | PathLike[str] | Mapping[str, Any],
    month: str | date | Iterable[str | date] | None = None,
    *,
    period: str | int | None = None,
    first: str | date | None = None,
    last: str | date | None = None,
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
    dry_run: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> RunResult:
    """Do what `l3proc run` does: make the periods named, or else those that are due.

    `config` is a file, or a mapping of the same shape; `overrides` takes dotted keys, as `--set` does.
    `period`, `first` and `last` are `--period`, `--from` and `--to`: `period="7d", first="2015-05-04"`.
    A wrong config, unusable input or a locked folder raises `L3procError`. What becomes of each period
    is in the result: see its `periods`, `products` and `exit_code`. With `jobs` above 1, new processes
    import the calling script, so keep its work under `if __name__ == "__main__":`.
    """
    require_main_guard()
    if jobs is not None and jobs < 1:
        raise UsageError(f"jobs must be at least 1, not {jobs}")
    is_several = isinstance(month, Iterable) and not isinstance(month, str)
    months = [] if month is None else list(month) if is_several else [month]  # type: ignore[arg-type]
    settings = load_config(config, overrides or (), period=period)
    selection = Selection.parse(months, first, last, settings.period.length)
    if month is not None and selection == Selection():
        return RunResult()
    job = Run(settings, selection, force, jobs, scheduler)
    return job.preview() if dry_run else job.execute()


@dataclass
class Run:
    """Only `execute` locks the output folder and writes to it, so the others may go beside it."""

    config: Config
    selection: Selection = field(default_factory=Selection)
    force: bool = False
    jobs: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        config, mapping = self.config, self.config.mapping
        self.folder, self.cache = OutputFolder(config.output.directory), SwathCache()
        self.pool = WorkerPool(self.jobs, self.scheduler, config.schedule.worker_wait_minutes)
        self.inventory = Inventory()
        self._retry = False  # whether to read the files that once failed
        self._outcomes: dict[Any, dict[Period, PeriodResult]] = {}  # of each name and calendar
        spans = self.selection.spans(config.period.calendar())
        if mapping.uses_previous_month and not config.period.is_all:  # each period rests on all before it
            spans = [(ALWAYS[0], end) for _, end in spans]
        reach_km = max(2 * mapping.mapped_within_km, mapping.max_bandwidth_km)
        extent, limit = Extent.around(spans, config.grid.bounds, reach_km), config.output.max_copies_gb
        self.copies = Copies(self.folder.private / "remote", extent, self.progress, False, limit or np.inf)

    def preview(self) -> RunResult:
        """What a run would find."""
        preflight.check_places(self.config)
        with closing(self.copies):
            planners = self._survey()
        preflight.check_priors(self.config, self.inventory)
        periods = _states(planners)
        if busy := [planner for planner in planners if planner.due]:
            for planner in busy:
                preflight.check_memory(planner.graph, planner.due, self.pool)
            preflight.check_fields(self.config)
        return RunResult(periods, *self.copies.to_fetch())

    def status(self) -> RunResult:
        """Each period's state. The products are listed whatever has become of the input."""
        names = {name for name, _ in self.folder.products()}

        def unjudged(why: str) -> tuple[PeriodResult, ...]:
            periods = _states(self._planners(Inventory(), Reference()))
            return tuple(replace(each, reason=each.reason.replace(GONE, why), lost=0) for each in periods)

        try:
            preflight.check_places(self.config)
            with closing(self.copies):
                planners = self._survey(with_earlier=True)
        except (L3procError, OSError) as error:
            if not names:
                raise
            log.warning("the input cannot be used: %s", describe(error))
            return RunResult(unjudged("the input cannot be used"))
        periods, name = _states(planners), self.inventory.name
        if name and not self.config.output.name and name not in names:
            periods = unjudged(f"the input now holds {name}") + periods
        return RunResult(periods, *self.copies.to_fetch())

    def execute(self) -> RunResult:
        preflight.check_places(self.config)
        self.copies.save, self._retry = True, self.force
        if not self.scheduler:
            self.cache.expect(self.config, sorted(self.selection.named(self.config.period.calendar())))
        with self.folder.locked(), closing(self.pool), closing(self.copies), compiling_ahead():
            while True:  # copies whose room is limited come in batches, each used before the next comes
                plans = {planner: self._carry_out(planner) for planner in self._survey(save=True)}
                if not (self._widen(plans) or self.copies.awaited):
                    break
            for planner, states in plans.items():
                _report_errors(planner, states)
                self.folder.announce(planner.notices | planner.gaps(), again=self.force)
            surveys = [Survey(each.graph.name, each.index, plans[each].values()) for each in plans]
            if not any(planner.met_newer_format for planner in plans):  # or a later release keeps the folder
                update_index(self.folder, surveys, self.config.output.attributes.get("title", ""))
            return RunResult(tuple(result for states in plans.values() for result in states.values()))

    def _survey(self, save: bool = False, with_earlier: bool = False) -> list[Planner]:
        """Read what is new among the granules and the in situ files."""
        while True:
            config, pool, retry, self._retry = self.config, self.pool if save else None, self._retry, False
            found = survey(
                config, catalogue(config, save, retry), self.copies, self.cache, pool, self.progress
            )
            self.inventory = preflight.usable(found, config)
            if self.inventory.name or not (save and self.copies.awaited):
                reference = survey_reference(config, self.inventory, save, retry)
                planners = self._planners(self.inventory, reference, save, with_earlier)
                if not self._widen(planners):
                    return planners

    def _planners(
        self, inventory: Inventory, reference: Reference, repair: bool = False, with_earlier: bool = False
    ) -> list[Planner]:
        """One; or, where no granule is left to give the products their name, one for each name in the folder.

        With `all`, each map has its own. `with_earlier` adds those made of other days than are now asked for.
        """
        config, selection, products = self.config, self.selection, self.folder.products()
        names = {config.output.name or inventory.name}
        if not (any(names) or selection.stretches):
            names = {name for name, _ in products} or (names if inventory.awaited.paths else set())
        calendars = [config.period.calendar()]
        if config.period.is_all:
            wholes = set(selection.as_wholes(inventory))
            if with_earlier or not (inventory.name or wholes):
                for days in (days for name, days in products if name in names and "_" in days):
                    with suppress(UsageError):  # a name that only looks like a product's
                        wholes.add(Period.parse(days))
            calendars = [calendars[0].of_one(whole) for whole in sorted(wholes)]
        planners = []
        for name, calendar in ((name, calendar) for name in sorted(names) for calendar in calendars):
            index, outcomes = (
                PeriodIndex(inventory, calendar),
                self._outcomes.setdefault((name, calendar), {}),
            )
            graph = Graph(config, index, reference, name, selection.named(calendar), repair)
            planners.append(Planner(graph, selection, self.force, outcomes))
        return planners

    def _widen(self, planners: Iterable[Planner]) -> bool:
        """Fetch what the periods rest on: a donor may lie anywhere, and matchups start with the floats."""
        spans = []
        for planner in planners if self.copies.is_partial else ():
            graph, calendar = planner.graph, planner.graph.calendar
            for period in graph.upstream(planner.selected):
                if graph[period].borrows and not graph.index.awaited(period):
                    spans.append(ALWAYS)
                elif any(len(graph[link.source].reference) for link in graph.links(period)):
                    first = int(graph.reference.numbers[0, 0] - calendar.margin_days * DAY_MS)
                    spans.append(
                        (graph[calendar.ending(np.datetime64(first, "ms"))].span[0], graph[period].span[1])
                    )
        return self.copies.widen(spans)

    def _carry_out(self, planner: Planner) -> dict[Period, PeriodResult]:
        """In rounds: what a period measures, and whether it passes, may change what others take from it."""
        while (states := planner.plan()) and (due := planner.due):
            if not (planner.outcomes or planner.attempts):
                preflight.check_priors(self.config, self.inventory)
            preflight.check_memory(planner.graph, due, self.pool)
            # If all of them wait for each other's offsets, one must go first.
            if not (self._make(planner, due) or any(self._make(planner, [each], wait=False) for each in due)):
                break
        return states

    def _make(self, planner: Planner, due: list[Period], wait: bool = True) -> bool:
        """Returns whether any was attempted. With `wait`, none is before all that it rests on."""
        graph, waves = planner.graph, planner.graph.waves(due)
        following = dict(pairwise(period for wave in waves for period in wave))
        at_once = self.pool.limit(max(map(len, waves)))
        executor, run = self.pool.workers(at_once), uuid.uuid4().hex
        cache = self.cache if isinstance(executor, Here) else None
        if not cache:
            self.cache.drop_before(None)
        left, begun = set(due), set[Period]()

        def finish(*periods: Period) -> None:
            left.difference_update(periods)
            if self.progress:
                self.progress("Mapping", len(due) - len(left), len(due))

        def tasks(wave: list[Period]) -> Iterator[tuple[Period, tuple[Task, SwathCache | None]]]:
            for period in wave:
                awaits = self.copies.awaited and any(map(graph.index.awaited, graph.upstream([period])))
                if awaits or not planner.is_ready(period, wait):
                    finish(period)
                    continue
                begun.add(period)
                self.copies.restore(path for each in begun & left for path in graph.index.used(each).granules)
                next_start = graph[following[period]].span[0] if period in following else None
                task = Task.of(graph[period], next_start, run)
                log.info("%s: making it from %s granules", period, f"{len(task.headers):,}")
                yield period, (task, cache)

        finish()
        try:
            for wave in waves:
                for period, future in executor.completed(make_period, tasks(wave), at_once):
                    planner.attempted(period, result := _publish(planner, period, future))
                    log.log(_gravity(result), "%s", result)
                    finish(period)
            executor.tidy(release_caches)
        except WorkersLostError as error:
            log.error(
                "%s, with %d of %d %ss still to make: run again", error, len(left), len(due), due[0].kind
            )
            for period in left:
                planner.attempted(period, planner.failure(period, error))
        return bool(begun)


def _states(planners: list[Planner]) -> tuple[PeriodResult, ...]:
    results: list[PeriodResult] = []
    for planner in planners:
        _report_errors(planner, states := planner.plan())
        results += states.values()
        for gap in planner.gaps().values():
            log.warning("%s", gap.text)
    return tuple(results)


def _report_errors(planner: Planner, states: dict[Period, PeriodResult]) -> None:
    """Those that no attempt has reported."""
    for period, result in states.items():
        if result.exit_code and period not in planner.outcomes:
            log.error("%s", result)


def _gravity(result: PeriodResult) -> int:
    """Under `--quiet`, cron hears of warnings and errors only."""
    if result.exit_code:
        return logging.ERROR
    is_trouble = result.state == "no_data" or (result.state == "published" and result.verdict == "warn")
    return logging.WARNING if is_trouble else logging.INFO


def _publish(planner: Planner, period: Period, future: Future) -> PeriodResult:
    try:
        return planner.publish(period, *future.result())
    except Exception as error:  # one bad period does not stop the others
        if os.environ.get("L3PROC_DEBUG"):
            raise
        log.debug("%s failed", period, exc_info=True)
        if isinstance(error, InputChangedError):
            catalogue(planner.graph.config).forget(planner.index.used(period).granules)
        return planner.failure(period, error)
