"""Which files the input holds, and for which times."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from l3proc.core.calendar import Calendar, Span, span_of
from l3proc.core.period import Period
from l3proc.core.quantity import Quantity
from l3proc.readers.discover import days_in_name
from l3proc.readers.duplicates import Header, best_versions, mixtures, set_aside_strays

ALWAYS: Span = (-(2**62), 2**62)  # of a table without times, which serves any period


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
    def of(
        cls,
        sound: Mapping[str, tuple[Header, list[Span]]],
        unreadable: Mapping[str, str],
        foreign: dict[str, str],
    ) -> "Inventory":
        """`sound` has each granule's header and spans, and the others each file's cause."""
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
                {path: unreadable[path] for path in days},
                {path: (None, days[path]) for path in days},
            ),
            undated={path: cause for path, cause in unreadable.items() if path not in days},
            foreign=foreign,
            strays=strays,
            mixtures=mixtures(headers),
        )

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Inventory":
        timelines: dict[str, Any] = {
            key: Timeline(**stored[key]) for key in ("granules", "duplicates", "unreadable", "awaited")
        }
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
