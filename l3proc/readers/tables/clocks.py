"""A table's times: in one column, as a date and a time of day, or in calendar parts."""

import re
from collections.abc import Sequence

import numpy as np

from l3proc.core.quantity import plain_name
from l3proc.readers.cf import without_fills
from l3proc.readers.cf.times import from_parts, from_units, has_epoch
from l3proc.readers.errors import BadCell, Unusable, listing
from l3proc.readers.settings import InputSettings
from l3proc.readers.tables import Column, matching, parsed, required, role_of
from l3proc.readers.tables.dates import month_number, parse_dates, tolerate
from l3proc.readers.tables.numbers import is_blank, parse_numbers, parse_small_numbers

_DATE, _CLOCK = ("year", "month", "day"), ("hour", "minute", "second")
_ORDINAL_DATE = ("year", "day of year")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?")
# Bare numbers are taken for times only in ranges where little else is likely.
_BARE_TIMES = {(29_000, 50_000): "days since 1899-12-30", (1e9, 2.2e9): "seconds since 1970-01-01"}
_BARE_UNITS = re.compile(r"(?i)|utc|gmt|s|sec(ond)?s?|d|days?|.*(unix|posix|excel|serial|hh:?mm).*")


def time_columns(columns: Sequence[Column], name: str | None, needed: bool = True) -> dict[str, Column]:
    """The columns that together give the time, by their roles."""
    if name:
        names = [name] if matching(columns, "", name) else re.split(r"\s*[,+]\s*", name)
        named = [required(columns, "", part) for part in names]
        if len(named) > 1 and role_of(named[1]) == "day of year":
            roles = [*_ORDINAL_DATE, *_CLOCK]
        else:
            roles = {1: ["datetime"], 2: ["date", "time"]}.get(len(named), [*_DATE, *_CLOCK])
        if len(named) > 2 and role_of(named[-1]) == "time":
            roles[len(named) - 1 :] = ["time"]
        return dict(zip(roles, named, strict=False))

    def present(roles: Sequence[str]) -> bool:
        return bool(roles) and all(matching(columns, role) for role in roles)

    day = next((roles for roles in (_DATE, _ORDINAL_DATE, ("date",)) if present(roles)), ())
    clock = [role for count, role in enumerate(_CLOCK, 1) if present(_CLOCK[:count])]
    choices: list[Sequence[str]] = [
        ["datetime"],
        ["date", "time"],
        [*day, *(clock or ["time"])] if day else [],
        ["time"],
        day,
    ]
    chosen = next(filter(present, choices), ())
    if needed and not chosen:
        known = listing([column.name for column in columns], 40)
        raise Unusable(f"has no times: set input.time to one of {known}; or make one map with --period all")
    return {role: required(columns, role, None) for role in chosen}


def parse_times(
    cells: dict[str, Sequence[str]],
    units: str,
    settings: InputSettings,
    faults: list[BadCell],
    warnings: list[str],
) -> np.ndarray:
    """UTC times from the cells of `time_columns`. The few that are garbled are added to `faults`."""
    units = settings.time_units or units
    stated = re.search(r"(?i)(d)d\W?mm|(m)m\W?dd\W?yy|(y)y\W?mm\W?dd", units)
    order = {"d": "dmy", "m": "mdy", "y": "ymd"}[stated[0][0].lower()] if stated else "auto"
    order = order if settings.date_order == "auto" else settings.date_order
    role, text = next(iter(cells.items()))
    first = _whole(next((cell for cell in text if not is_blank(cell)), ""))
    compact = re.fullmatch(r"(19|20)\d\d([01]\d[0-3]\d(\d{4}|\d{6})?|[0-3]\d\d)", first)
    if (
        role in ("datetime", "date", "time")
        and _NUMBER.fullmatch(first)
        and (has_epoch(units) or not compact)
    ):
        counted = _from_counts(text, units, settings.decimal, warnings)
        if len(cells) == 1:
            return counted
        cells, units = cells | {role: np.datetime_as_string(counted, "D").tolist()}, ""
    if len(cells) == 1:
        time = parse_dates(list(map(_whole, text)) if compact else text, order, faults)
    else:
        time = _from_columns(cells, order, units, faults)
    if zone := re.search(r"(?i)(?:utc|gmt)\s*([-+])(\d\d?):?(\d\d)?", units):
        return time - np.timedelta64(int(f"{zone[1]}1") * (60 * int(zone[2]) + int(zone[3] or 0)), "m")
    if re.search(r"(?i:local)|\b(?!GMT)[A-Z]{2,3}T\b", units):
        raise BadCell(0, f"times in {units!r} cannot be placed: head the column as in 'time (UTC-8)'")
    return time


def _from_counts(cells: Sequence[str], units: str, decimal: str, warnings: list[str]) -> np.ndarray:
    counts = parse_numbers(cells, decimal)
    counts = without_fills(counts, high=False)
    if not has_epoch(units):
        low, high = np.fmin.reduce(counts), np.fmax.reduce(counts)
        likely = [units for ends, units in _BARE_TIMES.items() if ends[0] < low <= high < ends[1]]
        if not likely or not _BARE_UNITS.fullmatch(units):
            row = next(row for row, cell in enumerate(cells) if not is_blank(cell))
            raise BadCell(row, f"set input.time_units to say what {cells[row]} counts")
        units = likely[0]
        warnings.append(f"times without units were taken for {units}; input.time_units overrides that")
    return from_units(counts, units)


def _from_columns(
    cells: dict[str, Sequence[str]], order: str, units: str, faults: list[BadCell]
) -> np.ndarray:
    parts = {role: _numbers(role, text) for role, text in cells.items() if role not in ("date", "time")}
    if "day of year" in parts:
        parts["day"] = parts.pop("day of year")
    if "date" in cells:
        date, clock = parsed(cells["date"], "M"), parsed(cells.get("time", ()), "m")
        if date is not None and clock is not None and not (date > date.astype("M8[D]")).any():
            return date + clock
        days = list(map(_whole, cells["date"]))
        if "time" in cells:
            return parse_dates(_joined(days, cells["time"], units), order, faults)
        midnight = parse_dates(days, order, faults).astype("M8[D]")
        year = midnight.astype("M8[Y]")
        parts |= {"year": year.astype(float) + 1970, "day": (midnight - year) / np.timedelta64(1, "D") + 1}
    time = from_parts(parts)
    for row in np.flatnonzero(np.isnat(time) & np.isfinite(sum(parts.values()))).tolist():
        written = " ".join(text[row] for text in cells.values())
        tolerate(BadCell(row, f"{written!r} is not a date and time"), faults, time.size)
    if "time" not in cells:
        return time
    days = np.datetime_as_string(time, "D").tolist()
    return parse_dates(_joined(days, cells["time"], units), order, faults)


def _numbers(role: str, cells: Sequence[str]) -> np.ndarray:
    if role == "month" and parsed(cells, "f") is None:
        names = {cell: month_number(plain_name(cell).lower()) for cell in set(cells)}
        cells = [str(names[cell] or cell) for cell in cells]
    return without_fills(parse_small_numbers(cells), high=False).astype(float, copy=False)


def _joined(days: list[str], clocks: Sequence[str], units: str) -> list[str]:
    """Dates and times of day as one text. As numbers, all are hhmmss or all hhmm, less leading zeros."""
    clocks = list(map(_whole, clocks))
    numbers = [clock for clock in clocks if clock.isdigit()]
    width = 6 if "hhmmss" in units.lower() or max(map(len, numbers), default=0) > 4 else 4
    like_hours = len(set(numbers)) > 1 and all(len(clock) <= 2 and int(clock) <= 24 for clock in numbers)
    if like_hours and "hhmm" not in units.lower():
        row = clocks.index(max(numbers, key=int))
        raise BadCell(row, f"{clocks[row]} may be hours or minutes: head its column 'hour' or 'time (hhmm)'")

    def joined(day: str, clock: str) -> str:
        if is_blank(day) or is_blank(clock):
            return ""
        if len(clock) >= 10 and re.match(r"\d+[-/]", clock):  # the time column holds the date too
            return clock
        if clock.isdigit():
            digits = clock.zfill(width)
            clock = f"{digits[:2]}:{digits[2:4]}:{digits[4:] or 0}"
        return f"{re.sub(r'[T ]0?0:00(:00)?$', '', day)} {clock}"

    return list(map(joined, days, clocks))


def _whole(cell: str) -> str:
    """A whole number as digits alone: numpy writes 20150513 as 2.0150513e+07."""
    if re.fullmatch(r"\d+\.0+|\d(\.\d+)?[eE]\+?\d\d?", cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return cell
