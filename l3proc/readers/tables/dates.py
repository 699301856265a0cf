"""Dates and times as people and spreadsheets spell them. The order of day and month is never guessed."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from l3proc.core.quantity import plain_name
from l3proc.readers.errors import BadCell
from l3proc.readers.tables import parsed
from l3proc.readers.tables.numbers import is_blank

# How months begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|ene|gen", "f[e]?[bv]", "m(ar|ae|rz|rt|aa)", "a[pvb]r", "m(a[yig]|ei)", "jun|juin|giu",
    "jul|juil|lug", "aug|ao|ago", "se[pt]", "o[ckt]t|out", "nov", "de[cz]|dic",
)  # fmt: skip
ISO = re.compile(r"(\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?Z?)?)?", re.ASCII)
_CLOCK = re.compile(
    r"(?<![\d:+])(?P<hour>\d\d?)[:h](?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?\s*(?:z|utc?|gmt)?"
    r"\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
)
_COMPACT_CLOCK = re.compile(
    r"^(\d{8}|\S+[-/.]\d+(?=[t _]))[t _]?(\d\d)\.?(\d\d)\.?(\d\d(?:\.\d+)?)?(?=z|[-+]|$)"
)
_FILLERS = re.compile(
    r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|at|of|de|utc|gmt)\b"
)
_ORDINALS = re.compile(r"(?<=\d)(?:st|nd|rd|th|t|z)\b")
_MEANINGS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_TOLERATED = 0.01  # the share of the stamps that may be garbled


def parse_dates(cells: Sequence[str], order: str, faults: list[BadCell]) -> np.ndarray:
    """UTC times, NaT for blanks. `order` is dmy, mdy, ymd, or auto to tell it from the whole column.

    A few cells that are no time at all become NaT too, and are added to `faults`.
    """
    if (times := _iso(cells)) is not None:
        return times
    days: dict[str, int] = {}  # each distinct date, and the first row that has it
    options: dict[int, dict[str, date]] = {}  # by that row
    which, clock = np.zeros(len(cells), int), np.full(len(cells), "NaT", "m8[ms]")
    for row, cell in enumerate(cells):
        if is_blank(cell):
            continue
        try:
            day, elapsed = _split(cell, row)
            if day not in days:
                if not (readings := _readings(day, dots_mean_day_first=order == "auto")):
                    raise BadCell(row, f"{cell!r} is not a date in UTC: write it as 2015-05-31T12:00:00Z")
                days[day], options[row] = row, readings
            which[row], clock[row] = days[day], elapsed
        except BadCell as fault:
            tolerate(fault, faults, len(cells))
    dates = np.full(len(cells), "NaT", "M8[D]")
    if options:
        dates[list(options)] = _in_one_order(options, cells, order)
    return dates[which] + clock


def tolerate(fault: BadCell, faults: list[BadCell], rows: int) -> None:
    """Add the fault to the list, or raise the first if they are too many to be accidents."""
    faults.append(fault)
    if len(faults) > _TOLERATED * rows:
        raise faults[0]


def month_number(name: str) -> int | None:
    return next((number for number, start in enumerate(_MONTHS, 1) if re.match(start, name)), None)


def _iso(cells: Sequence[str]) -> np.ndarray | None:
    if (times := parsed(cells, "M")) is not None:
        return times
    if not all(map(ISO.fullmatch, cells)):
        return None
    try:
        return np.array([cell.removesuffix("Z") for cell in cells], "M8[ms]")
    except ValueError:
        return None


def _split(cell: str, row: int) -> tuple[str, int]:
    """The date's text, and the milliseconds from its midnight to the UTC time."""
    text = " ".join(cell.lower().split())
    text = _COMPACT_CLOCK.sub(lambda found: f"{found[1]} {found[2]}:{found[3]}:{found[4] or 0}", text)
    if not (found := _CLOCK.search(text)):
        return text, 0
    hour, minute, second, zone_hour, zone_minute = (
        float((found[part] or "0").replace(",", "."))
        for part in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    if hour > (12 if found["half"] else 24) or minute >= 60 or second >= 61 or zone_hour > 14:
        raise BadCell(row, f"{cell!r} is not a time of day")
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    zone = (zone_hour * 60 + zone_minute) * (-1 if found["sign"] == "-" else 1)
    return f"{text[: found.start()]} {text[found.end() :]}", round(
        ((hour * 60 + minute - zone) * 60 + second) * 1e3
    )


def _in_one_order(days: dict[int, dict[str, date]], cells: Sequence[str], order: str) -> list[date]:
    """Read every date in the one order that suits them all."""
    orders = list(_MEANINGS) if order == "auto" else [order]
    readings: dict[str, list[date]] = {each: [] for each in orders}
    for row, options in days.items():
        if not options.keys() & readings.keys():
            wanted = " or ".join(_MEANINGS[each] for each in readings)
            raise BadCell(row, f"{cells[row]!r} is not {wanted}, unlike the other dates or input.date_order")
        readings = {each: dates for each, dates in readings.items() if each in options}
        for each, dates in readings.items():
            dates.append(options[each])
    spans = {each: max(dates) - min(dates) for each, dates in readings.items()}
    if "ymd" in spans and spans["ymd"] > 10 * min(spans.values()):  # the days of a month, taken for years
        del readings["ymd"]
    first, *others = readings.values()
    for place, row in enumerate(days):
        if any(other[place] != first[place] for other in others):
            choices = " or ".join(f"{each} ({dates[place]})" for each, dates in readings.items())
            raise BadCell(row, f"the date {cells[row]!r} is ambiguous: set input.date_order to {choices}")
    return first


def _readings(text: str, dots_mean_day_first: bool) -> dict[str, date]:
    """What the date is in each order that makes it one."""
    words = re.findall(r"\d+|[a-z]+", _ORDINALS.sub("", _FILLERS.sub("", plain_name(text).replace("_", " "))))
    if len(words) == 1 and len(words[0]) == 8:
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    if [len(word) for word in words] == [4, 3] and "".join(words).isdigit() and 1 <= int(words[1]) <= 366:
        start = _date(words[0], "1", "1")
        return dict.fromkeys(_MEANINGS, start + timedelta(int(words[1]) - 1)) if start else {}
    if len(words) != 3:
        return {}
    options = {
        order: day for order in _MEANINGS if (day := _date(*(words[order.index(part)] for part in "ymd")))
    }
    if not "".join(words).isdigit():  # with the month in letters, the year comes last unless it is in full
        return dict.fromkeys(_MEANINGS, next(iter(options.values()))) if options else {}
    if len(words[0]) == 4:
        return dict.fromkeys(_MEANINGS, options["ymd"]) if options else {}
    if dots_mean_day_first and "dmy" in options and re.fullmatch(r"\s*\d+\. ?\d+\. ?\d+\W*", text):
        return {"dmy": options["dmy"]}
    return options


def _date(year: str, month: str, day: str) -> date | None:
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        found = date(century + int(year), month_number(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return found if len(year) in (2, 4) else None
