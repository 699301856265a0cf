"""The periods that a run is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from l3proc.core.calendar import Calendar, Span
from l3proc.core.errors import UsageError
from l3proc.core.period import Period
from l3proc.core.swath import UNDATED
from l3proc.pipeline.archive.inventory import ALWAYS, Inventory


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
