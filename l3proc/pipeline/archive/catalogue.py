"""What each input file holds, remembered so that a run opens only the files that are new to it."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from l3proc.core.calendar import DAY_MS, Span
from l3proc.core.errors import ReadError
from l3proc.core.swath import Swath
from l3proc.core.text import one_line
from l3proc.core.threads import blocks
from l3proc.core.version import VERSION
from l3proc.pipeline.archive.inventory import ALWAYS, Inventory, Timeline
from l3proc.pipeline.archive.loading import is_timeless, read_each
from l3proc.pipeline.config.model import Config
from l3proc.pipeline.publishing.folder import OutputFolder
from l3proc.pipeline.publishing.outcome import describe
from l3proc.pipeline.publishing.state import Entry, FileCache, digest
from l3proc.pipeline.running.workers import WorkerPool, sole_use
from l3proc.readers.cf.grids import with_spans
from l3proc.readers.duplicates import Header
from l3proc.readers.remote.copies import Copies
from l3proc.readers.settings import ScreeningSettings

BATCH = 32  # files in one piece of work; no more than that are not worth starting a worker for
_YEARS = np.array(["1000", "10000"], "M8[ms]").astype(np.int64).tolist()  # that a file's name can hold

Progress = Callable[[str, int, int], None]  # what is being done, how many are done, and of how many
Keeper = Callable[[Header, Swath], None]  # is shown each granule that is read in this process

log = logging.getLogger(__name__)


def survey(
    config: Config,
    copies: Copies,
    save: bool,
    retry: bool = False,
    keep: Keeper | None = None,
    pool: WorkerPool | None = None,
    progress: Progress | None = None,
) -> Inventory:
    """Find the input files and read the new ones. `retry` also reads those that once failed."""
    folder, cache = OutputFolder(config.output.directory), catalogue(config, save, retry)

    def read(paths: list[str]) -> Iterator[tuple[str, Entry]]:
        if paths:
            log.info("reading %s new or changed files", f"{len(paths):,}")
        for done, found in enumerate(_read(paths, config, keep, pool or WorkerPool()), 1):
            yield found
            if progress:
                progress("Reading", done, len(paths))

    stamps = copies.find(config.input.paths, [folder.root, folder.rejected], cache.settled_stamps)
    stamps.pop(str(config.output.log_file), None)
    inventory = Inventory.from_json(cache.summary(stamps, read, _inventory))
    sizes = {each.shown: str(each.size) for each in copies.awaited}
    inventory.awaited = Timeline.of(sizes, {each.shown: (None, [each.span]) for each in copies.awaited})
    if inventory.name:  # with no granule at all, the causes are the run's error
        for path, (kind, content) in sorted(cache.fresh.items()):
            if cause := content if kind in ("unreadable", "unreachable") else inventory.strays.get(path):
                log.warning("skipped %s: %s", one_line(path), cause)
    return inventory


def catalogue(config: Config, save: bool = True, retry: bool = False) -> FileCache:
    """One for each way of reading, since the headers depend on it."""
    rules = config.screening.rules if config.screening.enabled else ()
    input = config.input.model_dump(exclude={"paths"}, exclude_defaults=True)
    way = digest([input, [vars(rule) for rule in rules], *(["timeless"] if config.period.is_all else [])])
    return FileCache(
        OutputFolder(config.output.directory).private / f"catalogue-{way[:12]}.jsonl", save, retry
    )


def _read(
    paths: list[str], config: Config, keep: Keeper | None, pool: WorkerPool
) -> Iterator[tuple[str, Entry]]:
    """What a worker cannot read is tried here, so that one without the input's mount thins no product."""
    left, batches = dict.fromkeys(paths), [paths[block] for block in blocks(len(paths), BATCH)]
    if len(batches) > 1 and pool.is_wanted:
        at_once, work = pool.limit(len(batches)), ((None, (batch, config, VERSION)) for batch in batches)
        for _, future in pool.workers(at_once).completed(_read_on_worker, work, at_once):
            if error := future.exception():
                log.warning("a worker could not read the input, so it is read here: %s", describe(error))
                pool.close()
                break
            for path, entry in future.result():
                if entry.kind in ("sound", "foreign"):
                    del left[path]
                    yield path, entry
    yield from _entries(list(left), config, keep)


def _read_on_worker(paths: list[str], config: Config, version: str) -> list[tuple[str, Entry]]:
    with sole_use(version):
        return list(_entries(paths, config))


def _entries(paths: list[str], config: Config, keep: Keeper | None = None) -> Iterator[tuple[str, Entry]]:
    """A sound file's holds its header and its spans."""
    for path, found in zip(paths, read_each(paths, config), strict=True):
        if isinstance(found, ReadError):
            yield path, Entry.of_error(found)
            continue
        header = found.header
        if keep:
            keep(header, found.swath)
        yield path, Entry("sound", [header[1:], _spans(found, header, config)])


def _spans(granule: Any, header: Header, config: Config) -> list[Span]:
    if header.is_empty:
        return []
    if is_timeless(header, config):
        return [ALWAYS]
    spans = [(header.start, header.end + 1)]
    months = np.array([granule.start, granule.end]).astype("M8[M]")
    if months[1] - months[0] > np.timedelta64(1, "M") and header.format != "grid":  # a track may have gaps
        from l3proc.readers.formats import read_granule

        if len(granule.swath) < granule.samples:  # the catalogue must not depend on the screening
            granule = read_granule(granule.path, config.input, ScreeningSettings(enabled=False))
        days = np.unique(granule.swath.time.view(np.int64) // DAY_MS)
        runs = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1) if days.size else []
        spans = [(int(run[0]) * DAY_MS, int(run[-1] + 1) * DAY_MS) for run in runs]
    spans = [(max(start, _YEARS[0]), min(end, _YEARS[1])) for start, end in spans]
    return [(start, end) for start, end in spans if start < end]


def _inventory(entries: Mapping[str, Entry]) -> dict[str, Any]:
    sound, unreadable, foreign = {}, {}, {}
    for path, (kind, content) in entries.items():
        if kind == "sound":
            sound[path] = Header(path, *content[0]), content[1]
        elif kind == "foreign":
            foreign[path] = content
        else:
            unreadable[path] = content
    for header in with_spans(header for header, _ in sound.values()):
        if header != sound[header.path][0]:
            sound[header.path] = header, [(header.start, header.end + 1)]
    return asdict(Inventory.of(sound, unreadable, foreign))
