"""Making one period's files, in whichever process. Publishing them is left to the holder of the lock."""

import ctypes
import gc
import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from pathlib import Path

from l3proc.checks import Check, verdict
from l3proc.core import VERSION
from l3proc.core.errors import NoDataError
from l3proc.core.period import Period
from l3proc.core.text import printable
from l3proc.core.threads import in_threads
from l3proc.core.workers import sole_use
from l3proc.pipeline.config import Config
from l3proc.pipeline.folder import OutputFolder
from l3proc.pipeline.graph import Node
from l3proc.pipeline.loading import SwathCache, load
from l3proc.pipeline.loss import header_columns
from l3proc.pipeline.record import GUESS, Record, outputs_of
from l3proc.pipeline.reference import Reference
from l3proc.product import Product, Provenance
from l3proc.readers.duplicates import Header

_PERIODS_BEGUN = itertools.count()
_WORKER_CACHES: dict[str, SwathCache] = {}  # what a worker holds between periods, under the run's id


@dataclass(frozen=True)
class Task:
    period: Period
    config: Config
    headers: list[Header]  # of its granules, in time order
    why_empty: str  # if it has none
    provenance: Provenance
    skipped_check: Check
    record: Record  # still without its outcome
    reference: Reference  # the values that it takes
    next_start: int | None  # where the span of the run's next period starts
    run: str
    version: str = VERSION

    @classmethod
    def of(cls, node: Node, next_start: int | None, run: str) -> "Task":
        period, config, index, values = node.period, node.graph.config, node.graph.index, node.reference
        record, headers = node.graph.wanted(period), node.headers if node.has_granules else []
        if config.calibration.reference:
            record = replace(record, reference=values.summary() | {"bounds": node.bounds})
        skipped = (
            index.used(period).unreadable | index.unplaced | index.inventory.duplicates.within(node.span)
        )
        provenance = Provenance(
            config=node.graph.config_as_yaml(),
            fingerprint=record.fingerprint,
            granules=list(_by_name({header.path: "" for header in headers})),
            skipped=_by_name(skipped),
            attributes=config.output.attributes,
            headers=header_columns(headers),
            reference=record.reference and record.reference | {"positions": values.positions()},
            inputs=record.taken,
            margin_days=config.period.margin_days,
            step_days=config.period.step_days,
        )
        why_empty, check = "" if headers else index.why_no_granules(period), node.skipped_check
        return cls(period, config, headers, why_empty, provenance, check, record, values, next_start, run)


def make_period(task: Task, cache: SwathCache | None = None) -> tuple[Path, Record]:
    """A sealed stage and its record. A worker is given no cache, and keeps its own."""
    from l3proc.product.reading import read_product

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
    span = task.config.period.calendar().reach(task.period)
    swaths = load(task.headers, span, task.config, cache, task.next_start)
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
    ancillary = read_ancillary(formats, span, task.reference, sources)
    given, previous = swaths if task.config.input.merge else swaths[0], sources.get(GUESS, [None])[0]
    product = make_product(given, task.period, task.config, provenance, previous, ancillary)
    return replace(product, checks=[*product.checks, task.skipped_check])


def _by_name(by_path: dict[str, str]) -> dict[str, str]:
    """Under each file's name, or its whole path where the name is taken."""
    named: dict[str, str] = {}
    for path, value in by_path.items():
        name = printable(path).rpartition("/")[2]
        named[printable(path) if name in named else name] = value
    return named


def write_files(product: Product, stem: Path, report: bool) -> list[Path]:
    """Write `stem` + .nc and .qc.json and, with `report`, .png and .html. A failed write is an OSError."""
    from l3proc.product.qc import write_qc
    from l3proc.product.writing import write_netcdf

    writers: dict[str, Callable[[Product, Path], None]] = {".nc": write_netcdf, ".qc.json": write_qc}
    if report:
        from l3proc.report.drawing import write_picture  # matplotlib is slow to import
        from l3proc.report.page import write_report

        writers |= {".png": write_picture, ".html": write_report}
    paths = [stem.with_name(stem.name + ending) for ending in writers]
    jobs = [partial(write, product, path) for path, write in zip(paths, writers.values(), strict=True)]
    in_threads(call, jobs)
    return paths
