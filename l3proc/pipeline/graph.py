"""What each product rests on: its granules, the settings, in situ values, and other periods' products.

A product records a digest of each thing that it took. It is stale if one of them differs from what it would
take now, and it is kept if one of them is lost.

From earlier periods it takes a first guess and matchups. A mission's offset comes from a donor, which is the
nearest period that measures it, earlier or later. A period that measures an offset takes no guess and no
matchups from one that borrows an offset, or it could come to rest on itself.
"""

import heapq
import json
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from l3proc.checks import Check, judge
from l3proc.core.errors import UsageError
from l3proc.core.files import checksum, digest
from l3proc.core.period import DAY_MS, Period, Span
from l3proc.core.settings import values_of
from l3proc.pipeline.catalogue import ALWAYS, PeriodIndex
from l3proc.pipeline.config import Config
from l3proc.pipeline.folder import OutputFolder
from l3proc.pipeline.loss import Loss, lost_granules, lost_reference
from l3proc.pipeline.record import GUESS, MATCHUPS, REFERENCE, Record, matchups_of, offset_of
from l3proc.pipeline.reference import Reference, bounds_around, whole_days
from l3proc.readers.duplicates import Header

_OVERLAP_DAYS = 7  # in which a narrow swath covers the sea
_NOT_SCIENCE = (
    *("format_version", "input.paths", "input.format", "schedule.", "output."),
    *("period.length", "period.step_days", "period.origin"),  # the period itself is in the fingerprint
    "calibration.reference",  # its values count, wherever they are kept
)


class Link(NamedTuple):
    name: str  # of what is taken, if the source's product has it
    source: Period


@dataclass
class Graph:
    """Of the products of one name."""

    config: Config
    index: PeriodIndex
    reference: Reference
    name: str
    named: set[Period]  # those that may lose inputs
    repair: bool  # whether to bring the run state into line with the files, which needs the lock

    def __post_init__(self) -> None:
        self.calendar, self.folder = self.index.calendar, OutputFolder(self.config.output.directory)
        found = (self.calendar.named(period) for name, period in self.folder.products() if name == self.name)
        self.made = {period for period in found if period}
        self.settings = _science_settings(self.config)
        self.config_as_yaml = cache(self.config.as_yaml)
        self.now = np.datetime64(datetime.now(UTC).replace(tzinfo=None), "ms")
        formats = self.config.input.merged
        self.offset_names = {format: offset_of(format, formats[0]) for format in formats[1:]}
        self._nodes: dict[Period, Node] = {}
        self._previous, self.links = cache(self.calendar.previous), cache(self._links)

    def __getitem__(self, period: Period) -> "Node":
        if not (node := self._nodes.get(period)):
            node = self._nodes[period] = Node(self, period, str(period), self.calendar.reach(period))
        return node

    def publish(self, period: Period, stage: Path, record: Record) -> None:
        self.folder.publish(stage, record)
        del self._nodes[period]
        self.links.cache_clear()

    def due_at(self, period: Period) -> np.datetime64:
        wait = self.calendar.margin_days + self.config.schedule.latency_days
        return period.end + np.timedelta64(round(wait * 86400), "s")

    def is_waiting(self, period: Period) -> bool:
        # The whole of a growing input would wait for ever.
        return not self.calendar.is_single and bool(self.now < self.due_at(period))

    def _links(self, period: Period) -> list[Link]:
        node, config, links = self[period], self.config, []
        if self.calendar.is_single or not node.has_granules:
            return []
        if config.mapping.uses_previous_month:
            links += [Link(GUESS, each) for each in self.earlier(period, 1)]
        if config.calibration.reference:
            # The period matches the values of its margin itself.
            start = np.datetime64(whole_days(node.span).start, "D")
            earlier = [
                each for each in self.earlier(period, config.calibration.earlier_days) if each.start < start
            ]
            links += [Link(matchups_of(format), each) for format in node.days for each in earlier]
        return links + [Link(name, each) for name in node.borrows for each in self._donors(node, name)]

    def earlier(self, period: Period, days: float) -> Iterator[Period]:
        """The latest first, those that end less than so many days before it and that it may rest on."""
        node, other = self[period], self._previous(period)
        limit, may_follow_any = period.start - np.timedelta64(round(days * DAY_MS), "ms"), node.rank == 2
        while other.end > limit:
            if may_follow_any or not self[other].borrows:
                yield other
            other = self._previous(other)

    def _donors(self, node: "Node", name: str) -> Iterator[Period]:
        """The nearest first, up to one that has the offset or will. Those before it are rejected or lost."""
        period, candidates = node.period, self._measuring[name]

        def distance(other: Period) -> tuple[np.timedelta64, Period]:
            return abs(other.middle - period.middle), other

        former = map(self.calendar.named, node.published.taken.get(name, ()) if node.published else ())
        lost = [each for each in former if each and not self[each].has_product]
        place = bisect(candidates, period)
        for other in heapq.merge(reversed(candidates[:place]), candidates[place:], lost, key=distance):
            donor = self[other]
            is_growing = self.is_waiting(other) and not self.is_waiting(period)
            if other in lost or (name in donor.measures and not is_growing):
                yield other
                will_be_made = not (donor.is_kept or donor.has_samples_of(donor.attempt))
                if donor.gives(name) or (name in donor.measures and will_be_made):
                    return

    @cached_property
    def _measuring(self) -> dict[str, list[Period]]:
        known = sorted({*self.made, *self.index.with_granules})
        return {
            name: [each for each in known if name in self[each].measures]
            for name in self.offset_names.values()
        }

    def forgone(self, periods: Iterable[Period]) -> dict[Period, set[Link]]:
        """The links that each would have to kept periods, if those were made of what is left.

        One that borrows an offset, for instance, would borrow none once that mission's granules are gone.
        """
        fresh = replace(self, named=self.made, repair=False)
        kept = {
            each for each in self.made if self.offset_names and self[each].is_kept and self[each].has_granules
        }
        changed = {each for each in kept if self[each].offsets != fresh[each].offsets}
        return {
            each: {link for link in fresh.links(each) if link.source in changed}
            for each in periods
            if changed
        }

    def upstream(self, periods: Iterable[Period]) -> list[Period]:
        """These and all that they rest on, each after its sources.

        Of three missions, two periods may each give the other an offset. Such periods are listed twice.
        """
        found, left = set(), set(periods)
        while left:
            found.add(period := left.pop())
            left |= {link.source for link in self.links(period)} - found
        first, both, last = (sorted(each for each in found if self[each].rank == rank) for rank in range(3))
        return [*first, *both, *both, *last]

    def waves(self, due: Sequence[Period]) -> list[list[Period]]:
        """Each group rests only on those before it, so its periods can be made at once."""
        depths: dict[Period, int] = {}
        waves: dict[int, list[Period]] = {}
        for period in sorted(due, key=lambda each: (self[each].rank, each)):
            depths[period] = 1 + max((depths.get(link.source, 0) for link in self.links(period)), default=0)
            waves.setdefault(depths[period], []).append(period)
        return [sorted(wave) for wave in waves.values()]

    def wanted(self, period: Period) -> Record:
        """The record that making the period now would leave, but for the outcome."""
        node = self[period]
        taken: dict[str, dict[str, str]] = {name: {} for name in node.borrows}
        if self.config.calibration.reference:
            taken[REFERENCE] = {node.label: node.reference_digest}
        for name, source in self.links(period):
            if content := self[source].gives(name):
                taken.setdefault(name, {})[self[source].label] = content
        contents = {name: sources for name, sources in taken.items() if sources}
        key = node.samples_digest + (f"-{digest(contents)[:16]}" if contents else "")
        return Record(node.stem, "due", key, node.granules, self.settings, key, taken)

    def loss(self, period: Period, wanted: Record, expected: set[Link]) -> Loss:
        """What its product took and a new one would lack, apart from what is `expected` to be made first."""
        node, links = self[period], set(self.links(period))
        lost = []
        for name, sources in node.published.taken.items() if node.published else ():
            has_no_donor = wanted.taken.get(name) == {} and all(link.name != name for link in expected)
            gone = {link.source for link in links - expected if link.name == name}
            for source in sources:
                if has_no_donor or any(str(each) == source and not self[each].has_product for each in gone):
                    lost.append(f"the {name} from {source}")
        return node.loss + Loss(tuple(lost))

    def upgrade(self, period: Period) -> None:
        """Give a `key` to a product of release 1.0.0 or 1.1.0 that is up to date by their rule."""
        node = self[period]
        if (record := node.published) and not record.key and record.fingerprint == self.old_fingerprint(node):
            wanted, reference = self.wanted(period), record.reference | {"bounds": node.bounds}
            node.published = replace(record, key=wanted.key, taken=wanted.taken, reference=reference)
            if self.repair:
                self.folder.remember(node.published)

    def old_fingerprint(self, node: "Node") -> str:
        """As releases 1.0.0 and 1.1.0 would work it out."""
        period, settings, calibration = node.period, dict(self.settings), self.config.calibration

        def records(periods: Iterable[Period]) -> list[Record]:
            return [record for each in periods if (record := self[each].published)]

        def of_day(values: Reference) -> list[Any]:
            rows = zip(values.numbers.T, values.platform.tolist(), strict=True)
            marks = sorted({digest(row.tobytes() + name.encode(errors="replace"))[:12] for row, name in rows})
            return [len(marks), digest("".join(marks).encode())]

        given: dict[str, Any] = {}
        if self.config.mapping.uses_previous_month:
            previous = records(self.earlier(period, 1))
            settings[f"the previous {period.kind}'s product"] = previous[0].fingerprint if previous else None
        if calibration.reference:
            days = self.reference.within(node.span).by_day()
            settings["the reference's values"] = digest(list(map(of_day, days)))
            earlier = () if self.calendar.is_single else self.earlier(period, calibration.earlier_days)
            for record in records(earlier):
                if record.reference.get("values"):
                    given.setdefault("the earlier matchups", []).append(record.fingerprint[:32])
        for format, name in self.offset_names.items():
            for record in records(each.source for each in self.links(period) if each.name == name):
                given.setdefault("the borrowed offsets", {})[format] = record.fingerprint[:32]
        return node.digest_with(settings) + (f"-{digest(given)[:16]}" if given else "")


@dataclass
class Node:
    """One period's own inputs and records, as they stand until it is next made."""

    graph: Graph
    period: Period
    label: str  # the period's name
    span: Span  # with its margins
    trial: Record | None = None  # of an attempt in this run that lacked an overlap, and was thrown away

    @property
    def stem(self) -> str:
        return f"{self.graph.name}_{self.label}"

    @cached_property
    def published(self) -> Record | None:
        return self.graph.folder.record(self.stem, True, self.graph.repair)

    @cached_property
    def attempt(self) -> Record | None:
        """The last one since then, if it gave no product to publish."""
        return self.graph.folder.record(self.stem, False, self.graph.repair)

    @property
    def has_product(self) -> bool:
        return bool(self.published and ".nc" not in self.published.damaged)

    def gives(self, name: str) -> str:
        return self.published.gives.get(name, "") if self.published and self.has_product else ""

    def could_give(self, name: str) -> bool:
        has_means = self.has_granules and (not name.startswith(MATCHUPS) or len(self.reference) > 0)
        return has_means or bool(self.gives(name))

    @cached_property
    def has_granules(self) -> bool:
        return bool(self.graph.index.own(self.period).granules)

    @cached_property
    def granules(self) -> list[str]:
        return sorted(self.graph.index.used(self.period).granules.values())

    @property
    def headers(self) -> list[Header]:
        return self.graph.index.inventory.granules.headers_within(self.span)

    @cached_property
    def days(self) -> dict[str, set[int]]:
        """For each mission that it has, the days on which granules start."""
        days: dict[str, set[int]] = {}
        for header in self.headers:
            days.setdefault(header.format, set()).add(header.start // DAY_MS)
        return days

    @cached_property
    def skipped_check(self) -> Check:
        limits = self.graph.config.qc.skipped_files
        return judge(
            "skipped_files",
            self.graph.index.unreadable_share(self.period),
            "the share of files that could not be read",
            warn=(limits.warn_below, limits.warn_above),
            fail=(limits.fail_below, limits.fail_above),
        )

    def digest_with(self, settings: dict[str, Any]) -> str:
        unreadable = [len(self.graph.index.used(self.period).unreadable), self.skipped_check.status == "fail"]
        return digest([self.label, self.granules, settings, unreadable])

    @cached_property
    def samples_digest(self) -> str:
        return self.digest_with(self.graph.settings)

    def has_samples_of(self, record: Record | None) -> bool:
        if record and not record.key and record.granules:
            return record.granules == self.granules
        return bool(record and (record.key or record.fingerprint).startswith(self.samples_digest))

    @cached_property
    def bounds(self) -> list[float] | None:
        """Beyond these, no in situ value is near enough to a sample to be matched."""
        boxes = [header.box for header in self.headers if header.box]
        return bounds_around(boxes, self.graph.config.calibration.radius_km) if boxes else None

    @property
    def reference(self) -> Reference:
        return self.graph.reference.within(self.span, self.bounds)

    @cached_property
    def reference_digest(self) -> str:
        return self.reference.digest()

    @cached_property
    def loss(self) -> Loss:
        """The granules and the in situ values that its product had, and that the input lacks."""
        graph, record, loss = self.graph, self.published, Loss()
        if not record:
            return loss
        product, inventory = graph.folder.product(self.stem), graph.index.inventory
        if not self.has_samples_of(record):
            present = self.headers + inventory.duplicates.headers_within(self.span)
            span = ALWAYS if graph.calendar.is_single and inventory.has_timeless else self.span
            # Granules that only a wider margin used are not lost.
            margin = np.inf if record.settings is None else record.settings.get("period.margin_days", 0)
            look_closely = margin > graph.calendar.margin_days or self.period in graph.named
            loss += lost_granules(product, record, present, span, look_closely)
        is_calibrated = graph.config.calibration.reference and record.reference.get("values")
        if is_calibrated and self.reference_digest not in record.taken.get(REFERENCE, {}).values():
            loss += lost_reference(product, record, graph.reference, self.span)
        return loss

    @cached_property
    def is_kept(self) -> bool:
        """Whether its product stays whatever becomes of other periods."""
        is_named = self.period in self.graph.named
        return bool(self.published and (not self.has_granules or (not is_named and self.loss)))

    @cached_property
    def offsets(self) -> dict[str, bool]:
        """For each offset that it needs, whether it measures that itself."""
        names = self.graph.offset_names
        if not names:
            return {}
        if self.is_kept and (record := self.published):
            needed = [name for name in names.values() if name in record.gives]
            return {name: bool(record.gives[name]) and name not in record.taken for name in needed}
        # Missions that fly on the same days may still see different seas, which shows only once it is made.
        made = [
            each
            for each in (self.published, self.attempt, self.trial)
            if each and each.gives and self.has_samples_of(each)
        ]
        level = self.days.get(self.graph.config.input.merged[0], set()).intersection(whole_days(self.span))
        enough = min(_OVERLAP_DAYS, (self.span[1] - self.span[0]) / DAY_MS / 2)
        return {
            name: len(level & self.days[format]) >= enough and all(each.gives.get(name) for each in made)
            for format, name in names.items()
            if format in self.days
        }

    def learn_from(self, trial: Record) -> None:
        self.trial = trial
        del self.offsets
        self.graph.links.cache_clear()

    @property
    def measures(self) -> list[str]:
        return [name for name, is_measured in self.offsets.items() if is_measured]

    @property
    def borrows(self) -> list[str]:
        return [name for name, is_measured in self.offsets.items() if not is_measured]

    @property
    def rank(self) -> int:
        """0 if it borrows no offset, 1 if it both borrows and measures, and 2 if it only borrows."""
        return 0 if not self.borrows else 1 if self.measures else 2


def _science_settings(config: Config) -> dict[str, Any]:
    """Those that differ from their defaults, so that a key added by a later release makes nothing stale."""

    def content(key: str, value: Any) -> Any:
        try:
            return checksum(value) if isinstance(value, Path) else json.loads(json.dumps(value, default=vars))
        except OSError as error:
            raise UsageError(f"{key}: {value}: {error.strerror}") from error

    defaults = values_of(Config())
    return {
        key: content(key, value)
        for key, value in values_of(config).items()
        if value != defaults.get(key) and not key.startswith(_NOT_SCIENCE)
    }
