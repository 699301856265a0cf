"""A run: survey the input, find the periods that are due, make them and publish them."""

import logging
import os
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import replace
from itertools import count, pairwise

import numpy as np

from l3proc.core.calendar import DAY_MS, Calendar
from l3proc.core.errors import L3procError, UsageError
from l3proc.core.period import Period
from l3proc.core.swath import Swath
from l3proc.pipeline.archive.catalogue import Keeper, Progress, catalogue, survey
from l3proc.pipeline.archive.inventory import ALWAYS, Inventory, PeriodIndex
from l3proc.pipeline.archive.loading import InputChangedError, SwathCache, is_timeless
from l3proc.pipeline.archive.reference import Reference, survey_reference
from l3proc.pipeline.config.model import Config
from l3proc.pipeline.index.timeline import Survey
from l3proc.pipeline.index.updating import update_index
from l3proc.pipeline.publishing.folder import OutputFolder
from l3proc.pipeline.publishing.outcome import PeriodResult, RunResult, describe
from l3proc.pipeline.running import preflight
from l3proc.pipeline.running.graph import Graph
from l3proc.pipeline.running.plan import GONE, Planner
from l3proc.pipeline.running.selection import Selection
from l3proc.pipeline.running.task import Task, make_period, release_caches
from l3proc.pipeline.running.workers import Here, WorkerPool, WorkersLostError
from l3proc.readers.duplicates import Header
from l3proc.readers.remote.copies import Copies
from l3proc.readers.remote.source import Extent

log = logging.getLogger(__name__)


def preview(
    config: Config,
    selection: Selection,
    force: bool = False,
    progress: Progress | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> RunResult:
    """What a run would find. Nothing is locked or written, so it may go beside a run."""
    with closing(_copies(config, selection, progress, save=False)) as copies:
        while True:
            inventory = _look(config, copies, progress)
            reference = survey_reference(config, inventory, save=False)
            planners = _planners(config, inventory, reference, selection, force)
            if not _widened(copies, planners):
                break
    preflight.check_priors(config, inventory)
    result = _states(planners)
    for planner in planners:
        if planner.due:
            _check_memory(planner.graph, sorted(planner.due), WorkerPool(jobs, scheduler))
    if any(planner.due for planner in planners):
        preflight.check_fields(config)
    return RunResult(result.periods, *copies.to_fetch())


def status(config: Config, progress: Progress | None = None) -> RunResult:
    """Each period's state. The products are listed whatever has become of the input."""
    names = {name for name, _ in OutputFolder(config.output.directory).products()}
    try:
        with closing(_copies(config, Selection(), progress, save=False)) as copies:
            inventory = _look(config, copies, progress)
        reference = survey_reference(config, inventory, save=False)
    except (L3procError, OSError) as error:
        if not names:
            raise
        log.warning("the input cannot be used: %s", describe(error))
        return RunResult(_unjudged(config, "the input cannot be used"))
    periods = _states(_planners(config, inventory, reference, Selection(), with_earlier=True)).periods
    if inventory.name and not config.output.name and inventory.name not in names:
        periods = _unjudged(config, f"the input now holds {inventory.name}") + periods
    return RunResult(periods, *copies.to_fetch())


def execute(
    config: Config,
    selection: Selection,
    force: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> RunResult:
    folder = OutputFolder(config.output.directory)
    preflight.check_places(config)
    pool, cache = WorkerPool(jobs, scheduler, config.schedule.worker_wait_minutes), SwathCache()
    with folder.locked(), closing(pool), closing(_copies(config, selection, progress, save=True)) as copies:
        keep = None if scheduler else _keeper(cache, config, selection)
        outcomes: dict[tuple[str, Calendar], dict[Period, PeriodResult]] = {}
        for batch in count():  # copies whose room is limited come in batches, each used before the next comes
            retry = force and not batch
            inventory = preflight.usable(survey(config, copies, True, retry, keep, pool, progress), config)
            if copies.awaited and not inventory.name:
                continue
            reference = survey_reference(config, inventory, True, retry)
            planners = _planners(config, inventory, reference, selection, force, repair=True)
            if _widened(copies, planners):
                continue
            for planner in planners:
                planner.outcomes = outcomes.setdefault((planner.graph.name, planner.graph.calendar), {})
            plans = {each: _carry_out(each, copies, pool, cache, progress) for each in planners}
            if not (_widened(copies, planners) or copies.awaited):
                break
        surveys = []
        for planner, states in plans.items():
            _report_errors(planner, states)
            folder.announce(planner.notices | planner.gaps(), again=force)
            surveys.append(Survey(planner.graph.name, planner.index, states.values()))
        if not any(planner.met_newer_format for planner in planners):  # then a later release keeps the folder
            update_index(folder, surveys, config.output.attributes.get("title", ""))
        return RunResult(tuple(result for each in surveys for result in each.results))


def _carry_out(
    planner: Planner, copies: Copies, pool: WorkerPool, cache: SwathCache, progress: Progress | None
) -> dict[Period, PeriodResult]:
    # What a period measures, and whether it passes its checks, may change what others take from it.
    while (states := planner.plan()) and planner.due:
        if not planner.outcomes:
            preflight.check_priors(planner.graph.config, planner.index.inventory)
        _check_memory(planner.graph, sorted(planner.due), pool)
        if not _make_all(planner, copies, pool, cache, progress):
            break
    return states


def _check_memory(graph: Graph, due: Sequence[Period], pool: WorkerPool) -> None:
    if not pool.scheduler:  # whose workers have memory of their own
        preflight.check_memory(graph.index, graph.config, due, pool.limit(max(map(len, graph.waves(due)))))


def _keeper(cache: SwathCache, config: Config, selection: Selection) -> Keeper:
    """Holds what the survey reads of the periods asked for, while there is room.

    Months and longer periods without a margin share next to nothing, so only the first one's is held.
    """
    calendar = config.period.calendar()
    only_first = calendar.unit == "M" and not calendar.margin_days
    named = sorted(selection.named(calendar))
    span = (calendar.reach(named[0])[0], calendar.reach(named[0 if only_first else -1])[1]) if named else None

    def keep(header: Header, swath: Swath) -> None:
        nonlocal span
        if header.is_empty:
            return
        if not span:  # a period's first granule may start before it
            span = (
                calendar.reach(calendar.starting(np.datetime64(header.end, "ms"))) if only_first else ALWAYS
            )
        if (header.start < span[1] and header.end >= span[0]) or is_timeless(header, config):
            cache.offer(header.digest, swath, header.end)

    return keep


def _copies(config: Config, selection: Selection, progress: Progress | None, save: bool) -> Copies:
    spans, mapping = selection.spans(config.period.calendar()), config.mapping
    if mapping.uses_previous_month and not config.period.is_all:  # each period rests on all before it
        spans = [(ALWAYS[0], end) for _, end in spans]
    reach_km = max(2 * mapping.mapped_within_km, mapping.max_bandwidth_km)
    home, limit = OutputFolder(config.output.directory).private / "remote", config.output.max_copies_gb
    return Copies(home, Extent.around(spans, config.grid.bounds, reach_km), progress, save, limit or np.inf)


def _widened(copies: Copies, planners: Sequence[Planner]) -> bool:
    """To what the periods rest on: a donor may lie anywhere, and matchups go back to the first float."""
    spans = []
    for planner in planners if copies.is_partial else ():
        graph, calendar = planner.graph, planner.graph.calendar
        for period in graph.upstream(planner.selected):
            if graph[period].borrows and not graph.index.awaited(period):
                spans.append(ALWAYS)
            elif any(len(graph[link.source].reference) for link in graph.links(period)):
                first = np.datetime64(
                    int(graph.reference.numbers[0, 0] - calendar.margin_days * DAY_MS), "ms"
                )
                spans.append((calendar.reach(calendar.ending(first))[0], graph[period].span[1]))
    return copies.widen(spans)


def _look(config: Config, copies: Copies, progress: Progress | None) -> Inventory:
    preflight.check_places(config)
    return preflight.usable(survey(config, copies, save=False, progress=progress), config)


def _states(planners: list[Planner]) -> RunResult:
    results: list[PeriodResult] = []
    for planner in planners:
        _report_errors(planner, states := planner.plan())
        results += states.values()
        for gap in planner.gaps().values():
            log.warning("%s", gap.text)
    return RunResult(tuple(results))


def _unjudged(config: Config, why: str) -> tuple[PeriodResult, ...]:
    """The folder's products, with no input to compare them with."""
    periods = _states(_planners(config, Inventory(), Reference(), Selection())).periods
    return tuple(replace(period, reason=period.reason.replace(GONE, why), lost=0) for period in periods)


def _planners(
    config: Config,
    inventory: Inventory,
    reference: Reference,
    selection: Selection,
    force: bool = False,
    repair: bool = False,
    with_earlier: bool = False,
) -> list[Planner]:
    """One; or, where no granule is left to give the products their name, one for each name in the folder.

    With `all`, each map has its own. `with_earlier` adds those made of other days than are now asked for.
    """
    folder = OutputFolder(config.output.directory)
    names = {config.output.name or inventory.name}
    if not (any(names) or selection.stretches):
        names = {name for name, _ in folder.products()} or (names if inventory.awaited.paths else set())
    calendars = [config.period.calendar()]
    if config.period.is_all:
        wholes = set(selection.as_wholes(inventory))
        if with_earlier or not (inventory.name or wholes):
            for days in (days for name, days in folder.products() if name in names and "_" in days):
                with suppress(UsageError):  # a name that only looks like a product's
                    wholes.add(Period.parse(days))
        calendars = [calendars[0].of_one(whole) for whole in sorted(wholes)]
    graphs = (
        Graph(config, PeriodIndex(inventory, calendar), reference, name, selection.named(calendar), repair)
        for name in sorted(names)
        for calendar in calendars
    )
    return [Planner(graph, selection, force) for graph in graphs]


def _make_all(
    planner: Planner, copies: Copies, pool: WorkerPool, cache: SwathCache, progress: Progress | None
) -> bool:
    """Those that are due. Returns whether any was attempted."""
    due, graph = sorted(planner.due), planner.graph
    waves = graph.waves(due)
    following = dict(pairwise(period for wave in waves for period in wave))
    at_once = pool.limit(max(map(len, waves)))
    executor, run = pool.workers(at_once), uuid.uuid4().hex
    is_here = isinstance(executor, Here)
    if not is_here:
        cache.drop_before(None)
    left, begun, attempts = set(due), set[Period](), planner.attempts.total()

    def finish(period: Period) -> None:
        left.remove(period)
        if progress:
            progress("Mapping", len(due) - len(left), len(due))

    def tasks(wave: list[Period]) -> Iterator[tuple[Period, tuple[Task, SwathCache | None]]]:
        for period in wave:
            awaits = copies.awaited and any(map(graph.index.awaited, graph.upstream([period])))
            if awaits or planner.assess(period).state != "due":  # its sources give it what they gave before
                finish(period)
                continue
            begun.add(period)
            copies.restore(path for each in begun & left for path in graph.index.used(each).granules)
            next_start = graph[following[period]].span[0] if period in following else None
            task = replace(planner.task(period), next_start=next_start, run=run)
            log.info("%s: making it from %s granules", period, f"{len(task.headers):,}")
            yield period, (task, cache if is_here else None)

    if progress:
        progress("Mapping", 0, len(due))
    try:
        for wave in waves:
            for period, future in executor.completed(make_period, tasks(wave), at_once):
                planner.attempted(period, result := _publish(planner, period, future))
                log.log(_gravity(result), "%s", result)
                finish(period)
        executor.tidy(release_caches)
    except WorkersLostError as error:
        log.error("%s, with %d of %d %ss still to make: run again", error, len(left), len(due), due[0].kind)
        for period in left:
            planner.attempted(period, planner.failure(period, error))
    return planner.attempts.total() > attempts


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
