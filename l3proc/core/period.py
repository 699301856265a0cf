"""The stretch of whole days, in UTC, that a map is the mean of; and the calendars of such periods."""

import logging
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal

import numpy as np

from l3proc.core.errors import UsageError

DAY = np.timedelta64(1, "D")
_HALF_DAY = np.timedelta64(12, "h")
_KINDS = {1: "month", 3: "season", 12: "year"}
_ADJECTIVES = {"day": "daily", "month": "monthly", "season": "seasonal", "year": "annual"}
DURATIONS = {1: "P1M", 3: "P3M", 12: "P1Y"}

Span = tuple[int, int]  # milliseconds since 1970: the first, and the one after the last
DAY_MS = 86_400_000

log = logging.getLogger(__name__)


@dataclass(frozen=True, order=True)
class Period:
    """Its name is `2015-05` for a month, and else its first and last day: `2015-05-04_2015-05-10`."""

    start: np.datetime64
    end: np.datetime64  # the first instant after it
    months: int = 0  # of the calendar; 0 for a period that is counted in days

    @classmethod
    def of_days(cls, first: np.datetime64 | str, last: np.datetime64 | str) -> "Period":
        """Both are included."""
        return cls(_floor(first, "D").astype("M8[ms]"), (_floor(last, "D") + DAY).astype("M8[ms]"))

    @classmethod
    def of_months(cls, time: np.datetime64 | str, months: int = 1) -> "Period":
        """From the start of the month in which `time` falls."""
        first = _floor(time, "M")
        return cls(first.astype("M8[ms]"), (first + np.timedelta64(months, "M")).astype("M8[ms]"), months)

    @classmethod
    def nearest(cls, start: np.datetime64, end: np.datetime64) -> "Period | None":
        """The calendar months or whole days that a stated span stands for; None if it is empty.

        A producer's span often runs over by an orbit, or ends on its last day instead of after it.
        """
        if not start < end:
            return None
        first, after = (_floor(time + _HALF_DAY, "D") for time in (start, end))
        for months in DURATIONS:
            period = cls.of_months(first + DAY, months)
            if max(abs(period.start - start), abs(period.end - end)) <= DAY:
                return period
        middle = start + (end - start) // 2
        return cls.of_days(middle, middle) if after - first <= DAY else cls.of_days(first, after - DAY)

    @classmethod
    def month(cls, text: "str | date | Period") -> "Period":
        """Read `2015-05`, or take the month of a day, with a warning that it is the whole month."""
        if isinstance(text, Period):
            return text
        if isinstance(text, date):
            # A date has no way to leave out its day, so the first stands for the month.
            year, number, is_day = text.year, text.month, text.day != 1
        else:
            found = re.fullmatch(r"([1-9]\d{3})[-/](\d{1,2})([-/]\d{1,2})?", str(text).strip())
            if not found or not 1 <= int(found[2]) <= 12:
                raise UsageError(f"{text!r} is not a month: write YYYY-MM, such as 2015-05")
            year, number, is_day = int(found[1]), int(found[2]), bool(found[3])
        month = cls.of_months(f"{year:04d}-{number:02d}")
        if is_day:
            log.warning("%s is a day, but the whole month %s is taken", str(text).strip(), month)
        return month

    @classmethod
    def parse(cls, text: "str | date | Period") -> "Period":
        """Read a day, a month, a year, or a first and a last day joined by `_`."""
        if isinstance(text, Period):
            return text
        words = f"{text:%Y-%m-%d}" if isinstance(text, date) else str(text).strip()
        ends = [
            re.fullmatch(r"([1-9]\d{3})(?:[-/](\d\d?)(?:[-/](\d\d?))?)?", end) for end in words.split("_")
        ]
        found = [end for end in ends if end and (end[3] or len(ends) == 1)]
        with suppress(ValueError):  # no such day
            if len(found) == len(ends) <= 2:
                days = [date(*(int(part or 1) for part in end.groups())).isoformat() for end in found]
                if not found[0][3]:
                    return cls.of_months(days[0], 1 if found[0][2] else 12)
                if days[0] <= days[-1]:
                    return cls.of_days(days[0], days[-1])
        raise UsageError(f"{text!r} is not a day: write YYYY-MM-DD, such as 2015-05-04")

    @property
    def first(self) -> np.datetime64:
        return self.start.astype("M8[D]")

    @property
    def last(self) -> np.datetime64:
        return self.end.astype("M8[D]") - DAY

    @property
    def middle(self) -> np.datetime64:
        return self.start + (self.end - self.start) // 2

    @property
    def days(self) -> int:
        return int((self.end - self.start) // DAY)

    @property
    def in_days(self) -> tuple[float, float]:
        """Its start and end, in days since 1970."""
        return days_of(self.start), days_of(self.end)

    @property
    def kind(self) -> str:
        """`month`, `season`, `year`, `day` or `period`, for messages."""
        return _KINDS.get(self.months, "day" if self.days == 1 else "period")

    @property
    def adjective(self) -> str:
        return _ADJECTIVES.get(self.kind, f"{self.days}-day")

    @property
    def duration(self) -> str:
        """In ISO 8601."""
        return DURATIONS.get(self.months, f"P{self.days}D")

    @property
    def in_words(self) -> str:
        if self.months == 1:
            return str(self)
        return str(self.first) if self.days == 1 else f"{self.first} to {self.last}"

    def shifted(self, lengths: int) -> "Period":
        if self.months:
            first = self.start.astype("M8[M]") + np.timedelta64(lengths * self.months, "M")
            return Period.of_months(first, self.months)
        shift = lengths * (self.end - self.start)
        return Period(self.start + shift, self.end + shift)

    def holds(self, time: np.ndarray) -> np.ndarray:
        return (time >= self.start) & (time < self.end)

    def days_in(self, other: "Period") -> int:
        """How many days the two share."""
        return max(int((min(self.end, other.end) - max(self.start, other.start)) // DAY), 0)

    def __str__(self) -> str:
        return str(self.start.astype("M8[M]")) if self.months == 1 else f"{self.first}_{self.last}"


def days_of(time: np.ndarray | np.datetime64) -> Any:
    """Days since 1970."""
    return (time - np.datetime64(0, "ms")) / np.timedelta64(1, "D")


def _floor(time: np.datetime64 | str, unit: str) -> np.datetime64:
    return np.array([time], f"M8[{unit}]")[0]


def periods_around(times: np.ndarray) -> list[Period]:
    """The periods of maps that are stamped with these instants, judged by their usual spacing.

    Maps a month apart are of their calendar months. Others reach half way to the next; a lone one is daily.
    """
    distinct = np.unique(times)
    steps = np.sort(np.diff(distinct) / DAY)
    usual = float(steps[(steps.size - 1) // 2]) if steps.size else 1.0
    if 28 <= usual <= 31 and np.unique(distinct.astype("M8[M]")).size == distinct.size:
        return [Period.of_months(time) for time in times]
    days = max(round(usual), 1)
    firsts = times - (days - 1) * _HALF_DAY
    return [Period.of_days(first, first + (days - 1) * DAY) for first in firsts]


def stretch_in_words(first: Period, last: Period) -> str:
    """From the one to the other: as months if they are months, and else as days."""
    if first.months == last.months == 1:
        return " to ".join(dict.fromkeys([str(first), str(last)]))
    return Period.of_days(first.first, last.last).in_words


@dataclass(frozen=True)
class Calendar:
    """Periods of `length` that start every `step`, before and after `origin`. The default is the months."""

    unit: Literal["M", "D"] = "M"
    length: int = 1
    step: int = 1
    origin: int = 0  # counted from 1970
    margin_days: float = 0.0  # how far beyond a period samples are used
    is_single: bool = False  # then only the period at the origin exists

    def of_one(self, period: Period) -> "Calendar":
        origin = int(period.first.astype(np.int64))
        return replace(self, unit="D", length=period.days, step=period.days, origin=origin, is_single=True)

    def period(self, number: int) -> Period:
        first = np.datetime64(self.origin + number * self.step, self.unit)
        if self.unit == "M":
            return Period.of_months(first, self.length)
        return Period.of_days(first, first + np.timedelta64(self.length - 1, "D"))

    def named(self, name: str) -> Period | None:
        """The period of that name, if it is one of these."""
        try:
            number = int(self._last_to_start(np.datetime64(name[:10], "ms")))
        except ValueError:
            return None
        period = self.period(0 if self.is_single else number)
        return period if str(period) == name else None

    def touching(self, first: np.ndarray, last: np.ndarray) -> list[Period]:
        """In order, those that hold some of any stretch from a `first` to a `last` instant."""
        ranges = set(zip(self._first_to_end(first).tolist(), self._last_to_start(last).tolist(), strict=True))
        if self.is_single:
            return [self.period(0)] if any(low <= 0 <= high for low, high in ranges) else []
        return list(map(self.period, sorted({n for low, high in ranges for n in range(low, high + 1)})))

    def covering(self, days: Period) -> list[Period]:
        """The shortest run of periods that covers these days."""
        if self.is_single:
            return [self.period(0)]
        low, high = int(self._last_to_start(days.first)), int(self._first_to_end(days.last))
        return list(map(self.period, range(low, high + 1) if low <= high else [(low + high) // 2]))

    def starting(self, day: np.datetime64) -> Period:
        """The last to start by that day."""
        return self.period(int(self._last_to_start(day)))

    def ending(self, day: np.datetime64) -> Period:
        """The first to end on or after that day."""
        return self.period(int(self._first_to_end(day)))

    def previous(self, period: Period) -> Period:
        """The latest that ends before this one starts: one that overlapped it would repeat its samples."""
        return self.period(int(self._first_to_end(period.first)) - 1)

    def reach(self, period: Period) -> Span:
        """The period with its margins."""
        (start, end), margin = span_of(period), round(self.margin_days * DAY_MS)
        return start - margin, end + margin

    def _last_to_start(self, time: np.ndarray | np.datetime64) -> np.ndarray:
        return self._since_origin(time) // self.step

    def _first_to_end(self, time: np.ndarray | np.datetime64) -> np.ndarray:
        return (self._since_origin(time) - self.length) // self.step + 1

    def _since_origin(self, time: np.ndarray | np.datetime64) -> np.ndarray:
        return np.asarray(time).astype(f"M8[{self.unit}]").astype(np.int64) - self.origin


def span_of(period: Period) -> Span:
    return int(period.start.astype(np.int64)), int(period.end.astype(np.int64))
