"""Which files the input holds, and for which times and periods. A run opens only those that are new to it."""

import json
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from l3proc.core import VERSION
from l3proc.core.errors import ReadError
from l3proc.core.files import Entry, FileCache, digest
from l3proc.core.period import DAY_MS, Calendar, Period, Span, span_of, stretch_in_words
from l3proc.core.quantity import Quantity
from l3proc.core.text import one_line
from l3proc.core.threads import chunks
from l3proc.core.workers import WorkerPool, sole_use
from l3proc.pipeline.config import Config
from l3proc.pipeline.folder import OutputFolder
from l3proc.pipeline.loading import SwathCache, is_timeless, read_each
from l3proc.pipeline.outcome import describe
from l3proc.readers.cf.grids import with_spans
from l3proc.readers.discover import days_in_name
from l3proc.readers.duplicates import Header, best_versions, mixtures, set_aside_strays
from l3proc.readers.errors import OtherFormatError
from l3proc.readers.remote.copies import Copies
from l3proc.readers.screening import ScreeningSettings

ALWAYS: Span = (-(2**62), 2**62)  # of a table without times, which serves any period
BATCH = 32  # files in one piece of work; no more than that are not worth starting a worker for
_YEARS = np.array(["1000", "10000"], "M8[ms]").astype(np.int64).tolist()  # that a file's name can hold

Progress = Callable[[str, int, int], None]  # what is being done, how many are done, and of how many

log = logging.getLogger(__name__)


@dataclass
class Timeline:
    """Files by the times that they span, in columns, which a run with nothing to do reads quickly."""

    paths: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)  # each file's digest, or why it is left out
    headers: str = ""  # a line of JSON each, parsed only when it is asked for
    spans: str = ""  # start, end and the file's row, as 64-bit numbers in hexadecimal

    @classmethod
    def of(
        cls, details: Mapping[str, str], found: Mapping[str, tuple[Header | None, list[Span]]]
    ) -> "Timeline":
        rows = [found[path] for path in details]
        headers = "\n".join(json.dumps(header[1:]) if header else "" for header, _ in rows)
        spans = np.array([(*span, row) for row, (_, spans) in enumerate(rows) for span in spans], "<i8")
        return cls(list(details), list(details.values()), headers, spans.tobytes().hex())

    @cached_property
    def header(self) -> Callable[[int], Header]:
        lines = self.headers.split("\n")
        return cache(lambda row: Header(self.paths[row], *json.loads(lines[row])))

    @cached_property
    def _index(self) -> tuple[np.ndarray, ...]:
        spans = np.frombuffer(bytes.fromhex(self.spans), "<i8").astype(np.int64).reshape(-1, 3)
        start, end, row = spans[np.argsort(spans[:, 0], kind="stable")].T.copy()
        return start, end, row, np.maximum.accumulate(end)

    def instants(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last of each span."""
        start, end, *_ = self._index
        return start.view("M8[ms]"), (end - 1).view("M8[ms]")

    def rows(self, span: Span) -> list[int]:
        if not self.spans:
            return []
        start, end, row, latest = self._index
        near = slice(latest.searchsorted(span[0], "right"), start.searchsorted(span[1]))
        return sorted(set(row[near][end[near] > span[0]].tolist()))

    def within(self, span: Span) -> dict[str, str]:
        """The details of the files that reach into the span, under their paths, in order."""
        return {self.paths[row]: self.details[row] for row in self.rows(span)}

    def headers_within(self, span: Span) -> list[Header]:
        return list(map(self.header, self.rows(span)))


@dataclass
class Inventory:
    name: str = ""  # format and variable, fit for a file name; empty if there are no granules
    variable: str = ""
    granules: Timeline = field(default_factory=Timeline)  # in time order
    duplicates: Timeline = field(default_factory=Timeline)
    unreadable: Timeline = field(default_factory=Timeline)  # on the day in their names
    undated: dict[str, str] = field(default_factory=dict)  # unreadable, with no date in the name
    foreign: dict[str, str] = field(default_factory=dict)  # sound, but not of `input.format`
    strays: dict[str, str] = field(default_factory=dict)  # sound, but not of the archive's format
    mixtures: dict[str, str] = field(default_factory=dict)  # how the granules differ in format or quantity
    awaited: Timeline = field(default_factory=Timeline)  # listed, but still to be fetched; with their bytes

    @classmethod
    def of(cls, entries: Mapping[str, Entry]) -> "Inventory":
        sound: dict[str, tuple[Header, list[Span]]] = {}
        unreadable, foreign = dict[str, str](), dict[str, str]()
        for path, (kind, content) in entries.items():
            if kind == "sound":
                sound[path] = Header(path, *content[0]), content[1]
            else:
                (foreign if kind == "foreign" else unreadable)[path] = content
        for header in with_spans(header for header, _ in sound.values()):
            if header != sound[header.path][0]:
                sound[header.path] = header, [(header.start, header.end + 1)]
        headers, strays = set_aside_strays(header for header, _ in sound.values())
        kept, duplicates = best_versions(headers)
        variable = kept[0].quantity.partition(" in ")[0] if kept else ""
        name = re.sub(r"\W", "_", f"{kept[0].format}_{variable}", flags=re.ASCII)[:100] if kept else ""
        days = {path: found[:1] for path in unreadable if (found := days_in_name(path.rpartition("/")[2]))}
        return cls(
            name,
            variable,
            granules=Timeline.of({header.path: header.digest for header in kept}, sound),
            duplicates=Timeline.of(duplicates, sound),
            unreadable=Timeline.of(
                {path: unreadable[path] for path in days}, {path: (None, days[path]) for path in days}
            ),
            undated={path: cause for path, cause in unreadable.items() if path not in days},
            foreign=foreign,
            strays=strays,
            mixtures=mixtures(headers),
        )

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Inventory":
        keys = ("granules", "duplicates", "unreadable", "awaited")
        timelines: dict[str, Any] = {key: Timeline(**stored[key]) for key in keys}
        return cls(**stored | timelines)

    def quantity(self) -> Quantity:
        """Only if there are granules."""
        return Quantity(self.variable, self.granules.header(0).quantity.partition(" in ")[2] or None, "")

    def extent(self) -> Period | None:
        """From the first to the last day of the granules that have times."""
        first, last = np.hstack([self.granules.instants(), self.awaited.instants()])
        timed = first.view(np.int64) != ALWAYS[0]
        return Period.of_days(first[timed].min(), last[timed].max()) if timed.any() else None

    @property
    def has_timeless(self) -> bool:
        return ALWAYS[0] in self.granules.instants()[0].view(np.int64)


class Files(NamedTuple):
    granules: dict[str, str]  # path: digest, in time order
    unreadable: dict[str, str]  # path: cause


class PeriodIndex:
    """Which of an inventory's files belong to each period of a calendar."""

    def __init__(self, inventory: Inventory, calendar: Calendar) -> None:
        self.inventory, self.calendar = inventory, calendar
        self._found: dict[Span, Files] = {}

    def own(self, period: Period) -> Files:
        return self._within(span_of(period))

    def used(self, period: Period) -> Files:
        """Its own, and those of its margins."""
        return self._within(self.calendar.reach(period))

    def awaited(self, period: Period) -> list[int]:
        """The sizes of the files that it needs, and that are still to be fetched."""
        return list(map(int, self.inventory.awaited.within(self.calendar.reach(period)).values()))

    def _within(self, span: Span) -> Files:
        if span not in self._found:
            self._found[span] = Files(
                self.inventory.granules.within(span), self.inventory.unreadable.within(span)
            )
        return self._found[span]

    @cached_property
    def with_granules(self) -> list[Period]:
        return self.calendar.touching(*self.inventory.granules.instants())

    @cached_property
    def with_files(self) -> set[Period]:
        others = np.hstack([self.inventory.unreadable.instants(), self.inventory.awaited.instants()])
        dated = others[:, others[0].view(np.int64) != ALWAYS[0]]
        return {*self.with_granules, *self.calendar.touching(*dated)}

    def was_delivered(self, period: Period) -> bool:
        """Whether files came for it. A lone unreadable one, dated far from any granule, is only a stray."""
        own = self.own(period)
        if own.granules or self.inventory.awaited.rows(span_of(period)):
            return True
        nearby = any(self.own(period.shifted(step)).granules for step in (-1, 1))
        return len(own.unreadable) > (0 if nearby else 1)

    def why_no_granules(self, period: Period) -> str:
        if unreadable := self.own(period).unreadable:
            path, cause = next(iter(unreadable.items()))
            return f"none of its {len(unreadable)} files can be read, such as {path}: {cause}"
        extent = self.inventory.extent()
        if extent and period.months == 1:
            covered = stretch_in_words(Period.of_months(extent.first), Period.of_months(extent.last))
        else:
            covered = extent.in_words if extent else f"no {period.kind}"
        return f"no granule has samples in it; the input covers {covered}"

    def has_only_ends(self, period: Period) -> bool:
        """Whether it has only the ends of a neighbour's orbits, or is a few days amid long tracks."""
        own = self.own(period).granules.keys()
        before, after = (self.own(period.shifted(step)).granules.keys() for step in (-1, 1))
        is_amid = not period.months and own == before == after
        return bool(own) and (own < before or own < after or is_amid)

    @cached_property
    def unplaced(self) -> dict[str, str]:
        """Strays, and unreadable files that no period with granules can claim. Every product lists them."""
        orphans = {} if self.calendar.is_single else self.inventory.unreadable.within(ALWAYS)
        for period in self.with_granules if orphans else ():
            for path in self.own(period).unreadable:
                orphans.pop(path, None)
        return self.inventory.strays | self.inventory.undated | orphans

    def unreadable_share(self, period: Period) -> float:
        """Files with no date are shared out among the periods by their numbers of granules."""
        own, undated = self.own(period), len(self.inventory.undated)
        bad = len(own.unreadable) + (undated * len(own.granules) / self._granule_count if undated else 0)
        return bad / (bad + len(own.granules)) if bad else 0.0

    @cached_property
    def _granule_count(self) -> float:
        """Summed over periods that do not overlap."""
        total = sum(len(self.own(period).granules) for period in self.with_granules)
        return max(total * self.calendar.step / self.calendar.length, len(self.inventory.granules.paths), 1)


def survey(
    config: Config,
    known: FileCache,
    copies: Copies,
    swaths: SwathCache,
    pool: WorkerPool | None,
    progress: Progress | None,
) -> Inventory:
    """Find the input files and read the new ones. `swaths` may keep those that are read in this process."""
    folder = OutputFolder(config.output.directory)

    def read(paths: list[str]) -> Iterator[tuple[str, Entry]]:
        if paths:
            log.info("reading %s new or changed files", f"{len(paths):,}")
        for done, found in enumerate(_read(paths, config, swaths, pool or WorkerPool()), 1):
            yield found
            if progress:
                progress("Reading", done, len(paths))

    stamps = copies.find(config.input.paths, [folder.root, folder.rejected], known.settled_stamps)
    stamps.pop(str(config.output.log_file), None)
    inventory = Inventory.from_json(known.summary(stamps, read, lambda found: asdict(Inventory.of(found))))
    sizes = {each.shown: str(each.size) for each in copies.awaited}
    inventory.awaited = Timeline.of(sizes, {each.shown: (None, [each.span]) for each in copies.awaited})
    if inventory.name:  # with no granule at all, the causes are the run's error
        for path, (kind, content) in sorted(known.fresh.items()):
            if cause := content if kind in ("unreadable", "unreachable") else inventory.strays.get(path):
                log.warning("skipped %s: %s", one_line(path), cause)
    return inventory


def catalogue(config: Config, save: bool = True, retry: bool = False) -> FileCache:
    """One for each way of reading, since the headers depend on it."""
    rules = config.screening.rules if config.screening.enabled else ()
    input = config.input.model_dump(exclude={"paths"}, exclude_defaults=True)
    way = digest([input, [vars(rule) for rule in rules], *(["timeless"] if config.period.is_all else [])])
    folder = OutputFolder(config.output.directory)
    return FileCache(folder.private / f"catalogue-{way[:12]}.jsonl", save, retry)


def _read(
    paths: list[str], config: Config, swaths: SwathCache, pool: WorkerPool
) -> Iterator[tuple[str, Entry]]:
    """What a worker cannot read is tried here, so that one without the input's mount thins no product."""
    left, batches = dict.fromkeys(paths), [paths[chunk] for chunk in chunks(len(paths), BATCH)]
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
    yield from _entries(list(left), config, swaths)


def _read_on_worker(paths: list[str], config: Config, version: str) -> list[tuple[str, Entry]]:
    with sole_use(version):
        return list(_entries(paths, config, SwathCache()))


def _entries(paths: list[str], config: Config, swaths: SwathCache) -> Iterator[tuple[str, Entry]]:
    """That of a sound file holds its header and its spans."""
    for path, found in zip(paths, read_each(paths, config, to_map=bool(swaths.expects)), strict=True):
        if isinstance(found, ReadError):
            is_foreign = isinstance(found, OtherFormatError)
            yield path, Entry("foreign", found.cause) if is_foreign else Entry.of_error(found)
            continue
        swaths.keep(header := found.header, found.swath)
        yield path, Entry("sound", [header[1:], _spans(found, header, config)])


def _spans(granule: Any, header: Header, config: Config) -> list[Span]:
    if header.is_empty:
        return []
    if is_timeless(header, config):
        return [ALWAYS]
    spans = [(header.start, header.end + 1)]
    months = np.array([header.start, header.end], "M8[ms]").astype("M8[M]")
    if months[1] - months[0] > np.timedelta64(1, "M") and header.format != "grid":  # a track may have gaps
        from l3proc.readers.formats import read_granule

        if len(granule.swath) < header.samples:  # the catalogue must not depend on the screening
            granule = read_granule(header.path, config.input, ScreeningSettings(enabled=False))
        days = np.unique(granule.swath.time.view(np.int64) // DAY_MS)
        runs = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1) if days.size else []
        spans = [(int(run[0]) * DAY_MS, int(run[-1] + 1) * DAY_MS) for run in runs]
    spans = [(max(start, _YEARS[0]), min(end, _YEARS[1])) for start, end in spans]
    return [(start, end) for start, end in spans if start < end]
