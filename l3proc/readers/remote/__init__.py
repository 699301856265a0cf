"""Input at URLs. This module has what all sources share: objects and their times, globs and retries."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from fnmatch import fnmatchcase
from pathlib import Path
from threading import Event
from typing import Protocol, TypeVar

import numpy as np

from l3proc.core.errors import L3procError
from l3proc.core.period import DAY_MS, Period, Span, span_of
from l3proc.core.sphere import KM_PER_DEGREE
from l3proc.readers.discover import days_in_name

Result = TypeVar("Result")

PAUSES_S = (0.5, 1.0, 2.0, 4.0, 8.0)  # before each new attempt
LONGEST_PAUSE_S = 600  # that a server may ask for
SILENCE_S = 60  # after which a connection is given up
ALL_TIME: Span = (-(2**62), 2**62)


class Refused(Exception):
    """The cause alone, in l3proc's own words: the libraries' messages quote signed URLs."""


class Dropped(Refused):
    """A failure that may pass, after `pause_s` if the server says so."""

    def __init__(self, cause: str, pause_s: float = 0) -> None:
        super().__init__(cause)
        self.pause_s = pause_s


@dataclass(frozen=True)
class Object:
    address: str  # what the source is asked for; it may hold secrets
    shown: str
    folder: str  # with `name`, this tells it from any other object
    name: str
    # The rest, as far as the listing tells them.
    version: str = ""
    size: int = 0
    span: Span = ALL_TIME  # within which its samples lie


@dataclass(frozen=True)
class Extent:
    """The times and the region whose files are wanted."""

    spans: Sequence[Span] = (ALL_TIME,)
    box: tuple[float, float, float, float] | None = None  # west, east, south, north; east may pass 180

    @classmethod
    def around(cls, spans: Iterable[Span], bounds: Sequence[float] | None, reach_km: float) -> "Extent":
        """The spans, and a grid's bounds widened all round."""
        if not bounds:
            return cls(joined(spans))
        (west, east, south, north), reach = bounds, reach_km / KM_PER_DEGREE
        south, north = max(south - reach, -90), min(north + reach, 90)
        reach /= math.cos(math.radians(max(-south, north)))  # in degrees of longitude
        width = ((east - west) % 360 or 360) + 2 * reach
        west = (west - reach + 180) % 360 - 180
        box = (west, west + width, south, north) if width < 360 else (-180, 180, south, north)
        return cls(joined(spans), None if box == (-180, 180, -90, 90) else box)

    def meets(self, span: Sequence[int]) -> bool:
        return any(span[0] < end and span[1] > start for start, end in self.spans)


class Source(Protocol):
    def objects(self, extent: Extent) -> list[Object]:
        """All that the URL means within the extent, and maybe more; or an error, and never a part."""

    def fetch(self, wanted: Object, held: str, target: Path | None) -> str:
        """The object's version, empty if it has none. Unless that is `held`, it is written to `target`."""


def joined(spans: Iterable[Span]) -> list[Span]:
    """In order, with those that touch made one."""
    found: list[Span] = []
    for start, end in sorted(spans):
        if found and start <= found[-1][1]:
            start, end = found[-1][0], max(found.pop()[1], end)
        found.append((start, end))
    return found


def refusal(status: int, cause: str, headers: Mapping[str, str]) -> Refused:
    if status < 500 and status not in (408, 429):
        return Refused(cause)
    asked, pause_s = headers.get("retry-after", "0"), 0.0
    with suppress(ValueError, TypeError):  # it is a number of seconds or a date (RFC 9110, 10.2.3)
        is_number = re.fullmatch(r"[\d.]+", asked)
        pause_s = (
            float(asked) if is_number else (parsedate_to_datetime(asked) - datetime.now(UTC)).total_seconds()
        )
    if pause_s > LONGEST_PAUSE_S:
        return Refused(f"{cause}, and asks for a pause of {pause_s / 60:.0f} minutes: run again after that")
    return Dropped(cause, pause_s)


def persistently(attempt: Callable[[], Result], failure: str, stop: Event | None = None) -> Result:
    """Another thread may set `stop` to end the attempts."""
    pauses = list(PAUSES_S)
    while True:
        try:
            return attempt()
        except Dropped as error:
            if not pauses or (stop or Event()).wait(max(pauses.pop(0), error.pause_s)):
                raise L3procError(f"{failure}: {error} (tried {len(PAUSES_S) + 1} times)") from None
        except Refused as error:
            raise L3procError(f"{failure}: {error}") from None


def dated_by_name(objects: Sequence[Object]) -> list[Object]:
    """Each with the widest span that its name suggests.

    A date may be a file's first, middle or last day. So it is widened both ways by the usual step between
    the files whose names differ only in their digits: by two days at least, and by a month at most.
    A yearly file dated 1 January stands for its year.
    """
    dates = [days_in_name(each.name) or _months_in_name(each.name) for each in objects]
    series = [re.sub(r"\d+", "0", each.name) for each in objects]
    first_days: dict[str, set[int]] = defaultdict(set)
    for pattern, own in zip(series, dates, strict=True):
        first_days[pattern].update(start // DAY_MS for start, _ in own[:1])
    steps = {
        pattern: int(np.median(np.diff(sorted(days)))) if len(days) > 1 else 366
        for pattern, days in first_days.items()
    }

    def span(own: list[Span], step: int) -> Span:
        (start, _), (_, end) = min(own), max(own)
        is_new_year = end - start == DAY_MS and "-01-01T" in str(np.datetime64(start, "ms"))
        if is_new_year and step >= 365:
            end = start + 365 * DAY_MS
        slack = min(max(step, 2), 31) * DAY_MS
        return start - slack, end + slack

    return [
        replace(each, span=span(own, steps[pattern])) if own else each
        for each, pattern, own in zip(objects, series, dates, strict=True)
    ]


def _months_in_name(name: str) -> list[Span]:
    found = re.findall(r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])(?!\d)", name)
    return [span_of(Period.of_months("-".join(month))) for month in found]


def split_glob(path: str) -> tuple[str, list[str]]:
    """The folder before the first wildcard, and the levels from there on; none if there is no wildcard."""
    levels = path.split("/")
    for depth, level in enumerate(levels):
        if set(level) & set("*?["):
            return "".join(f"{each}/" for each in levels[:depth]), list(filter(None, levels[depth:]))
    return path, []


def matches(levels: Sequence[str], pattern: Sequence[str], is_folder: bool = False) -> bool:
    """Whether a file is meant, or a folder may hold one. As on disk, a folder that matches is taken whole."""
    if not (levels and pattern):
        return is_folder or not pattern
    if pattern[0] == "**":
        return matches(levels, pattern[1:], is_folder) or matches(levels[1:], pattern, is_folder)
    return fnmatchcase(levels[0], pattern[0]) and matches(levels[1:], pattern[1:], is_folder)
