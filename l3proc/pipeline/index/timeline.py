"""The index's periods, in a series for each name and length: each one's state, and the gaps between."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import date, timedelta
from itertools import pairwise
from math import gcd
from typing import Any, NamedTuple

from l3proc.core.text import printable
from l3proc.pipeline.catalogue import PeriodIndex
from l3proc.pipeline.outcome import PeriodResult

_LONE = "other periods"  # maps of everything, whose lengths differ
_NOT_YET, _GONE = "no product yet", "its product is gone"
_IN_MONTHS = {1: "monthly", 3: "seasonal", 12: "annual"}


class Survey(NamedTuple):
    """What a run knows of the products of one name."""

    name: str
    periods: PeriodIndex
    results: Collection[PeriodResult]  # of the periods that it was asked for

    def delivered(self) -> list[str]:
        return sorted(str(each) for each in self.periods.with_files if self.periods.was_delivered(each))

    def states(self) -> dict[str, list[str]]:
        """Each period's state and its reason. A product is `published`, by this run or an earlier one."""
        return {
            each.period: ["published", ""]
            if each.state in ("published", "up_to_date")
            else [each.state, printable(each.reason)]
            for each in self.results
        }

    def gist(self) -> list[Any]:
        return [self.name, repr(self.periods.calendar), self.delivered(), self.states()]


def timelines(
    products: Mapping[str, Mapping[str, Any]], surveys: Sequence[Survey], before: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """A row is a period, its state, the reason, and its products. What no run has judged anew is kept."""
    rows: dict[tuple[str, str], list[str]] = {}
    steps = {(each["name"], each["length"]): each["step"] for each in before}
    lengths: dict[tuple[str, str], str] = {}
    for each in before:
        for period, state, reason, _ in each["rows"]:
            rows[each["name"], period], lengths[each["name"], period] = [state, reason], each["length"]
    links = defaultdict(list)
    for link, entry in products.items():
        links[entry["name"], entry["period"]].append(link)

    for survey in surveys:
        name, calendar = printable(survey.name), survey.periods.calendar
        length = _LONE if calendar.is_single else calendar.period(0).adjective
        steps[name, length] = 0 if calendar.is_single else calendar.step
        delivered = {(name, period) for period in survey.delivered()}
        for key in [key for key in rows if key[0] == name and lengths[key] == length]:
            if key not in delivered and key not in links:
                del rows[key]
        for key in delivered - rows.keys() - links.keys():
            rows[key] = ["due", _NOT_YET]
        lengths |= dict.fromkeys(delivered, length)
        for period, row in survey.states().items():
            if (key := (name, period)) in delivered or key in links:
                rows[key], lengths[key] = row, length

    series: dict[tuple[str, str], list[list[Any]]] = defaultdict(list)
    for key in sorted(rows.keys() | links.keys()):
        (name, period), own = key, links.get(key, [])
        state, reason = _reconciled(rows.get(key), own)
        if not _is_period(period):
            continue
        series[name, lengths.get(key) or _length(period)].append([period, state, reason, own])
    found = []
    for (name, length), its in sorted(series.items()):
        step = steps.get((name, length))
        gaps = _gaps([row[0] for row in its], length, step)
        found.append({"name": name, "length": length, "step": step, "rows": its, "gaps": gaps})
    return found


def _reconciled(row: list[str] | None, links: Sequence[str]) -> list[str]:
    """The files have the last word on whether there is a product."""
    if any("/" not in link for link in links):
        return row if row and row[1] not in (_NOT_YET, _GONE) else ["published", ""]
    if row and row[0] not in ("published", "kept"):
        return row
    return ["rejected", ""] if links else ["due", _GONE]


def _ends(period: str) -> tuple[date, date]:
    """The first day, and the one after the last. Dates are far quicker here than `Period`."""
    first, _, last = period.partition("_")
    if last:
        return date.fromisoformat(first), date.fromisoformat(last) + timedelta(1)
    start = date.fromisoformat(f"{first}-01")
    return start, (start + timedelta(31)).replace(day=1)


def _is_period(name: str) -> bool:
    try:
        start, end = _ends(name)
    except (ValueError, OverflowError):  # a file's name that only looks like a product's
        return False
    return start < end


def _length(period: str) -> str:
    start, end = _ends(period)
    months, days = _month(end) - _month(start), (end - start).days
    if start.day == end.day == 1 and months in _IN_MONTHS and (months > 1 or "_" not in period):
        return _IN_MONTHS[months]
    return "daily" if days == 1 else f"{days}-day"


def _month(day: date) -> int:
    return 12 * day.year + day.month - 1


def _gaps(periods: Sequence[str], length: str, step: int | None) -> list[list[Any]]:
    """Each as the place of the row after it, how many periods it lacks, and its first and last start."""
    months = next((count for count, word in _IN_MONTHS.items() if word == length), 0)
    starts = [(_month if months else date.toordinal)(_ends(period)[0]) for period in periods]
    if step is None:  # no run has said; periods that do not overlap are taken to abut
        first, end = _ends(periods[0])
        step = months or gcd((end - first).days, *(b - a for a, b in pairwise(starts)))

    def named(start: int) -> str:
        return f"{start // 12}-{start % 12 + 1:02d}" if months else date.fromordinal(start).isoformat()

    return [
        [place, count, named(earlier + step), named(earlier + count * step)]
        for place, (earlier, later) in enumerate(pairwise(starts), 1)
        if step and (count := (later - earlier) // step - 1) > 0
    ]
