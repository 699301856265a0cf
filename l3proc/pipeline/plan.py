"""Which periods are due, and why."""

import logging
import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from l3proc.core.errors import L3procError, NewerFormatError, NoDataError, ReadError, UsageError
from l3proc.core.files import digest
from l3proc.core.period import Calendar, Period, Span, stretch_in_words
from l3proc.core.text import amount_of_files
from l3proc.pipeline.catalogue import ALWAYS, Inventory
from l3proc.pipeline.folder import ENDINGS, Notice
from l3proc.pipeline.graph import Graph, Link, Node
from l3proc.pipeline.loss import Loss
from l3proc.pipeline.outcome import REJECTED_EXIT_CODE, PeriodResult, State, describe
from l3proc.pipeline.record import GUESS, MATCHUPS, OFFSET, REFERENCE, Record, kind_of
from l3proc.samples.swath import UNDATED

GONE = "its granules are gone"
_MOST_ATTEMPTS = 5  # in one run, should two periods keep changing each other's offsets
_SAMPLES = "samples"  # the granules, as the settings have them read and mapped
_EVERYTHING = {_SAMPLES, REFERENCE, GUESS, MATCHUPS, OFFSET}
# Which of a product's inputs go into each thing that it gives.
_MADE_FROM = {GUESS: _EVERYTHING, MATCHUPS: {_SAMPLES, REFERENCE, OFFSET}, OFFSET: {_SAMPLES, OFFSET}}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """Stretches of days whose periods are named, or else limits on those that the schedule picks."""

    stretches: tuple[Period, ...] = ()
    first: Period | None = None
    last: Period | None = None

    @classmethod
    def parse(
        cls, named: Sequence[Any] = (), first: Any = None, last: Any = None, length: str = "month"
    ) -> "Selection":
        read, unit = (Period.month, "month") if length == "month" else (Period.parse, "day")
        stretches = tuple(map(read, named))
        start, end = (None if text is None else read(text) for text in (first, last))
        if start and end:
            if start.first > end.last:
                raise UsageError(f"the first {unit}, {start.in_words}, comes after the last, {end.in_words}")
            return cls((*stretches, Period.of_days(start.first, end.last)))
        return cls(stretches, start, end)

    def named(self, calendar: Calendar) -> set[Period]:
        if calendar.is_single:
            only = calendar.period(0)
            return {only for days in self.stretches if (days.start, days.end) == (only.start, only.end)}
        return {period for days in self.stretches for period in calendar.covering(days)}

    def among(self, found: set[Period], calendar: Calendar) -> list[Period]:
        if self.stretches and not (self.first or self.last):
            return sorted(self.named(calendar))
        if self.first:
            earliest = calendar.starting(self.first.first)
            found = {period for period in found if period >= earliest}
        if self.last:
            latest = calendar.ending(self.last.last)
            found = {period for period in found if period <= latest}
        return sorted(self.named(calendar) | found)

    def spans(self, calendar: Calendar) -> list[Span]:
        """The times from which the periods that may be picked take their samples."""
        spans = list(map(calendar.reach, self.named(calendar)))
        if self.first or self.last or not self.stretches:
            start = calendar.reach(calendar.starting(self.first.first))[0] if self.first else ALWAYS[0]
            end = calendar.reach(calendar.ending(self.last.last))[1] if self.last else ALWAYS[1]
            spans.append((start, end))
        return spans

    def as_wholes(self, inventory: Inventory) -> list[Period]:
        """The days of each map for `all`. An end that was not given is the input's."""
        wholes = {Period.of_days(days.first, days.last) for days in self.stretches}
        extent = inventory.extent()
        if not extent and inventory.has_timeless:
            extent = self.first or self.last or Period.of_days(UNDATED, UNDATED)
        if extent and (self.first or self.last or not wholes):
            first, last = (self.first or extent).first, (self.last or extent).last
            wholes |= {Period.of_days(first, last)} if first <= last else set()
        return sorted(wholes)


class Planner:
    """One run's view of a graph. A period is due with all that it rests on, whether or not it is named."""

    def __init__(
        self, graph: Graph, selection: Selection, force: bool, outcomes: dict[Period, PeriodResult]
    ) -> None:
        self.graph, self.index, self.selection, self.force = graph, graph.index, selection, force
        self.selected = set(selection.among(graph.made | self.index.with_files, graph.calendar))
        self.outcomes, self.attempts = outcomes, Counter[Period]()  # of this run
        self.due: list[Period] = []  # each after its sources, as of the last `plan`
        self.notices: dict[str, Notice | None] = {}  # under the stems of the periods assessed
        self.met_newer_format = False
        self._urgent: set[Period] = set()  # those named and what they rest on, which do not wait
        # Of each period assessed: the kinds of input in which its product differs from a fresh one.
        self._outdated: dict[Period, set[str]] = {}
        self._forgone: dict[Period, set[Link]] = {}
        self._pending: dict[Period, set[Link]] = {}  # each due period, with its links to others that are due

    def plan(self) -> dict[Period, PeriodResult]:
        """The state of each period that was selected or attempted, or must be made for those."""
        needed = {*self.selected, *self.outcomes}
        self._urgent, self._pending, self._outdated = set(self.graph.upstream(self.graph.named)), {}, {}
        order = self.graph.upstream(needed)
        self._forgone = self.graph.forgone(order)
        results = {period: self._assess(period) for period in order}
        for period in reversed(order):
            if period in needed:
                needed.update(link.source for link in self._pending.get(period, ()))
        self.due = [period for period in results if period in needed and period in self._pending]
        return {period: results[period] for period in sorted(needed)}

    def is_ready(self, period: Period, wait: bool) -> bool:
        """Whether it is still due, now that others are made; and with `wait`, whether its sources all are."""
        if self._assess(period, foresee=wait).state != "due":
            return False
        is_new = any(link.source not in self._outdated for link in self.graph.links(period))
        return not (wait and (is_new or self._pending[period]))

    def _assess(self, period: Period, foresee: bool = True) -> PeriodResult:
        """Its sources must be assessed first. With `foresee`, it follows those that are due."""
        node = self.graph[period]
        self.notices[node.stem] = None
        outdated = {
            Link(name, source)
            for name, source in self.graph.links(period)
            if _MADE_FROM[kind_of(name)] & self._outdated.get(source, set())
            and self.graph[source].could_give(name)
        }
        expected = {link for link in outdated if foresee and link.source in self._pending}
        outdated |= self._forgone.get(period, set())
        try:
            self.graph.upgrade(period)
            wanted = self.graph.wanted(period)
            result = self._state(node, wanted, expected)
            differences = _differences(node, wanted, result.state)
        except (L3procError, OSError) as error:
            result, differences = self.failure(period, error), _EVERYTHING
        self._pending.pop(period, None)
        if result.state == "due":
            self._pending[period] = outdated = expected
        elif outdated and result.state in ("published", "up_to_date", "rejected"):
            name, source = min(outdated)
            note = f"it rests on {source} for the {name}, and the present input would not give that product"
            result = replace(result, reason="; ".join(filter(None, [result.reason, note])))
            if result.state == "rejected":  # with a fresh run's inputs it might have passed
                differences = _EVERYTHING
        self._outdated[period] = differences | {kind_of(link.name) for link in outdated}
        return result

    def _state(self, node: Node, wanted: Record, expected: set[Link]) -> PeriodResult:
        period, published, outcome = node.period, node.published, self.outcomes.get(node.period)
        named = period in self.graph.named
        is_waiting = self.graph.is_waiting(period) and period not in self._urgent

        def result(state: State, reason: str, record: Record | None = published) -> PeriodResult:
            return self._result(period, state, reason, record, counts=named)

        if outcome and (outcome.state == "failed" or self.attempts[period] >= _MOST_ATTEMPTS):
            return outcome
        if (sizes := self.index.awaited(period)) and self.index.was_delivered(period):
            amount = amount_of_files(len(sizes), sum(sizes))
            return result("waiting" if is_waiting else "due", f"{amount} to fetch")
        if published and not (node.has_granules or named):
            gone = len(set(published.granules) - set(node.granules))
            return replace(self._kept(node, wanted, published, GONE), lost=gone)
        if not self.index.was_delivered(period):
            return result("no_data", self.index.why_no_granules(period), None)
        reason = self._why_stale(wanted, published)
        is_forced = self.force and period in self.selected and not outcome
        if expected:
            name, source = min(expected)
            reason = reason or f"{source} is due, and gives it the {name}"
        elif not is_forced and not reason:
            return outcome or result("up_to_date", "")
        elif not is_forced and (attempt := node.attempt):
            if attempt.fingerprint == (wanted.key if attempt.key else self.graph.old_fingerprint(node)):
                return outcome or result(attempt.state, attempt.reason, attempt)
            reason = reason if published else _changes(wanted, attempt)
        loss = self.graph.loss(period, wanted, expected) if node.has_granules else Loss()
        if published and loss and not named:
            why = f"the input has lost {loss}: name the {period.kind} to make it without"
            return replace(self._kept(node, wanted, published, why), lost=loss.granules)
        if is_waiting:
            return result("waiting", f"due on {self.graph.due_at(period).astype('M8[D]')}")
        reason = (reason or "forced") + (f"; the product will lose {loss}" if loss else "")
        return replace(result("due", reason), lost=loss.granules)

    def _kept(self, node: Node, wanted: Record, published: Record, why: str) -> PeriodResult:
        """It is news once, and again when a change is held back: not each day that an archive is pruned."""
        new, flaws = sorted(set(wanted.granules) - set(published.granules)), self._flaws(published)
        held_back = ["new granules"] if new and published.granules else []
        held_back += _changed_settings(wanted, published)
        situation = [digest([new, wanted.settings, flaws])]
        for name, sources in wanted.taken.items() if published.key else ():
            contents = list(sources.values())
            if name == REFERENCE:  # over the product's own area, which is more than a remnant's
                values = self.graph.reference.within(node.span, published.reference.get("bounds"))
                contents = [values.digest()] if len(values) else []
            if set(contents) - set(published.taken.get(name, {}).values()):
                held_back.append(f"the {name}")
                situation += [day.digest() for day in values.by_day()] if name == REFERENCE else contents
        unreadable = len(self.index.used(node.period).unreadable)
        reasons = [
            why,
            f"{unreadable} of its files cannot be read" if unreadable else "",
            flaws,
            f"held back: {', '.join(held_back)}" if held_back else "",
        ]
        kept = self._result(node.period, "kept", "; ".join(filter(None, reasons)), published, counts=False)
        self.notices[node.stem] = Notice(str(kept), situation)
        return kept

    def gaps(self) -> dict[str, Notice]:
        """Each overdue stretch of periods, with neither files nor a product, between two that have."""
        graph = self.graph
        known = graph.made | set(filter(self.index.was_delivered, self.index.with_files))
        everything = graph.calendar.covering(Period(min(known).start, max(known).end)) if known else []
        accounted_for = known | graph.named
        gaps = {}
        for is_gap, missing in groupby(
            self.selection.among(set(everything), graph.calendar),
            lambda period: period not in accounted_for and not graph.is_waiting(period),
        ):
            if is_gap:
                periods = list(missing)
                span, kind = stretch_in_words(periods[0], periods[-1]), periods[0].kind
                text = f"{span}: missing, with no granules and no product, between {kind}s that have them"
                gaps[graph[periods[0]].stem] = Notice(text, [span])
        return gaps

    def publish(self, period: Period, stage: Path, record: Record) -> PeriodResult:
        node, named = self.graph[period], period in self.graph.named
        if record.gives and not all(map(record.gives.get, node.measures)):
            node.learn_from(record)
            shutil.rmtree(stage)
            return PeriodResult(str(period), "due", "its missions do not meet, so it must borrow an offset")
        loss = self.graph.loss(period, record, set()) if record.state == "published" else Loss()
        self.graph.publish(period, stage, record)
        if node.published and node.published.damaged:
            log.warning("%s: %s, so it is made again", period, self._flaws(node.published))
        for warning in record.warnings:
            log.warning("%s: %s", period, warning)
        if loss:
            log.warning("%s: as it was named, it is made again without %s", period, loss)
        counts = named or record.state == "rejected" or not self.index.has_only_ends(period)
        return replace(self._result(period, record.state, record.reason, record, counts), lost=loss.granules)

    def failure(self, period: Period, error: Exception) -> PeriodResult:
        is_newer = isinstance(error, NewerFormatError)
        self.met_newer_format |= is_newer
        # The granules were read before, so a file that cannot be read is one that a setting names.
        exit_code = UsageError.exit_code if isinstance(error, UsageError | ReadError) and not is_newer else 1
        return replace(self._result(period, "failed", describe(error), None, False), exit_code=exit_code)

    def attempted(self, period: Period, outcome: PeriodResult) -> None:
        self.attempts[period] += 1
        if outcome.state != "due":
            self.outcomes[period] = outcome
        self._assess(period)

    def _result(
        self, period: Period, state: State, reason: str, record: Record | None, counts: bool
    ) -> PeriodResult:
        """`counts` says whether a rejection or a lack of data is to show in the exit status."""
        files = self.index.used(period)
        codes = {"rejected": REJECTED_EXIT_CODE, "no_data": NoDataError.exit_code}
        return PeriodResult(
            str(period),
            state,
            reason,
            verdict=record.verdict if record else None,
            granules=len(files.granules),
            skipped=len(files.unreadable) + len(self.index.inventory.undated),
            files=tuple(self.graph.folder.files(record)) if record else (),
            exit_code=codes.get(state, 0) if counts else 0,
        )

    def _why_stale(self, wanted: Record, published: Record | None) -> str:
        """Empty if the product is up to date."""
        if not published:
            return "no product yet"
        if published.key != wanted.key and not published.damaged:
            return _changes(wanted, published)
        return self._flaws(published)

    def _flaws(self, published: Record) -> str:
        if ".nc" in published.damaged:
            return "its product is damaged"
        if published.damaged:
            return f"its {' and '.join(published.damaged)} file is damaged"
        endings = ENDINGS if self.graph.config.output.report else (".qc.json",)
        missing = [ending for ending in endings if ending not in published.sizes]
        return f"it lacks its {', '.join(missing)}" if missing else ""


def _differences(node: Node, wanted: Record, state: State) -> set[str]:
    """The kinds of input in which the period's product, or its lack of one, differs from a fresh run's."""
    if not node.published:
        return _EVERYTHING if state in ("due", "failed") else set()
    if state in ("rejected", "no_data") or not (node.has_product and node.published.key):
        return _EVERYTHING
    kinds = set(map(kind_of, _changed_inputs(wanted, node.published)))
    return kinds if node.has_samples_of(node.published) else kinds | {_SAMPLES}


def _changed_inputs(wanted: Record, made: Record) -> list[str]:
    names = sorted(wanted.taken | made.taken) if made.key else []
    return [name for name in names if wanted.taken.get(name, {}) != made.taken.get(name, {})]


def _changed_settings(wanted: Record, made: Record) -> list[str]:
    now = wanted.settings or {}
    then = now if made.settings is None else made.settings
    # Release 1.1.0 kept other inputs among the settings, under names without a dot.
    return sorted(key for key in now | then if "." in key and now.get(key, ...) != then.get(key, ...))


def _changes(wanted: Record, made: Record) -> str:
    now, then = set(wanted.granules), set(made.granules)
    names = _changed_settings(wanted, made) + [f"the {name}" for name in _changed_inputs(wanted, made)]
    changes = [
        f"granules: {len(now - then)} new, {len(then - now)} gone" if now != then and then else "",
        f"changed: {', '.join(names)}" if names else "",
    ]
    rest = "unreadable files" if made.settings is not None and made.key else "input or settings"
    return "; ".join(filter(None, changes)) or f"its {rest} changed"
