"""Making one period's files, in whichever process. Publishing them is left to the holder of the lock."""

import ctypes
import gc
import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from l3proc.checks.verdict import Check, verdict
from l3proc.core.calendar import Span
from l3proc.core.errors import NoDataError
from l3proc.core.period import Period
from l3proc.core.version import VERSION
from l3proc.core.workers import sole_use
from l3proc.pipeline.config.model import Config
from l3proc.pipeline.folder import OutputFolder
from l3proc.pipeline.loading import SwathCache, load
from l3proc.pipeline.record import GUESS, Record, outputs_of
from l3proc.pipeline.reference import Reference
from l3proc.product.model import Product, Provenance
from l3proc.readers.duplicates import Header

_PERIODS_BEGUN = itertools.count()
_WORKER_CACHES: dict[str, SwathCache] = {}  # what a worker holds between periods, under the run's id


@dataclass(frozen=True)
class Task:
    period: Period
    span: Span  # with its margins
    config: Config
    headers: list[Header]  # of its granules, in time order
    why_empty: str  # if it has none
    provenance: Provenance
    skipped_check: Check
    record: Record  # still without its outcome
    reference: Reference  # the values that it takes
    next_start: int | None = None  # where the span of the run's next period starts
    run: str = ""
    version: str = VERSION


def make_period(task: Task, cache: SwathCache | None = None) -> tuple[Path, Record]:
    """A sealed stage and its record. A worker is given no cache, and keeps its own."""
    from l3proc.product.netcdf.reading import read_product

    folder = OutputFolder(task.config.output.directory)
    with sole_use(task.version), folder.staging() as stage:
        if cache is None:
            cache = _WORKER_CACHES.pop(task.run, None) or SwathCache()
            release_caches()
            _WORKER_CACHES[task.run] = cache
        if next(_PERIODS_BEGUN):
            _release_memory()
        try:
            record = _written(_product(task, cache), task, stage)
        except NoDataError as error:
            return stage, folder.seal(stage, _without_product(task, str(error)))
        gives = outputs_of(read_product(stage / f"{record.stem}.nc"))
        return stage, folder.seal(stage, replace(record, gives=gives))


def _written(product: Product, task: Task, stage: Path) -> Record:
    from l3proc.product.files import write_files

    write_files(product, stage / task.record.stem, task.config.output.report)
    outcome = verdict(product.checks)
    return replace(
        task.record,
        state="rejected" if outcome == "fail" else "published",
        verdict=outcome,
        reason="; ".join(f"{c.name}: {c.reason}" for c in product.checks if c.status == outcome and c.reason),
        warnings=list(product.warnings),
    )


def release_caches() -> None:
    _WORKER_CACHES.clear()


def _without_product(task: Task, cause: str) -> Record:
    check = task.skipped_check
    if check.status != "fail":
        return replace(task.record, state="no_data", reason=cause)
    reason = f"{check.name}: {check.reason}; {cause}"
    return replace(task.record, state="rejected", verdict="fail", reason=reason)


def _release_memory() -> None:
    """So that many periods peak no higher than one: figures are cycles, and glibc hoards what is freed."""
    gc.collect()
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _product(task: Task, cache: SwathCache) -> Product:
    if not task.headers:
        raise NoDataError(task.why_empty)
    swaths = load(task.headers, task.span, task.config, cache, task.next_start)
    if not (samples := sum(map(len, swaths))):
        dropped = (each for swath in swaths for each in swath.rejected.items())
        counts = ", ".join(f"{count:,} {reason}" for reason, count in dropped)
        raise NoDataError("no usable samples" + (f" (dropped: {counts})" if counts else ""))
    if task.config.period.margin_days and not any(task.period.holds(each.time).any() for each in swaths):
        raise NoDataError(f"no usable samples of its own, though its margins have {samples:,}")
    from l3proc.pipeline.ancillary import read_ancillary
    from l3proc.pipeline.stages import make_product

    provenance = replace(task.provenance, simulated=any(swath.simulated for swath in swaths))
    formats = task.config.input.merged or [swaths[0].format]
    folder, name = OutputFolder(task.config.output.directory), task.record.stem.removesuffix(str(task.period))
    sources = {
        what: [folder.product(name + each) for each in periods] for what, periods in task.record.taken.items()
    }
    ancillary = read_ancillary(formats, task.span, task.reference, sources)
    given, previous = swaths if task.config.input.merge else swaths[0], sources.get(GUESS, [None])[0]
    product = make_product(given, task.period, task.config, provenance, previous, ancillary)
    return replace(product, checks=[*product.checks, task.skipped_check])
