"""Counts of time since an epoch, as UTC to the millisecond."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from l3proc.core.units import Units
from l3proc.readers.cf import decode_counts
from l3proc.readers.containers import Variable
from l3proc.readers.errors import BadCell, Unusable

_SINCE = re.compile(r"\s*(.+?)(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)(.+)", re.IGNORECASE)
_DATE = re.compile(r"([-+]?\d{1,4})[-/](\d\d?)(?:[-/](\d\d?))?|(\d{4})(\d\d)?(\d\d)?|([-+]?\d{1,3})(?!\d)")
_CLOCK = re.compile(
    r"(?:[T\s_]*(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC?|GMT)?\s*(?:(?P<sign>[-+]?)(?P<zone_hour>\d\d??)(?::?(?P<zone_minute>\d\d))?)?\s*(?:UTC)?",
    re.IGNORECASE,
)
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian", "utc")
_PART_MS = {"hour": 3.6e6, "minute": 6e4, "second": 1e3, "millisecond": 1.0}
_EARLIEST, _LATEST = (float(np.datetime64(year, "ms").astype(np.int64)) for year in ("1800", "2200"))


def since(epoch: np.datetime64, counts: np.ndarray, unit_ms: float = 1e3) -> np.ndarray:
    """`counts` units after the epoch; NaT where they are missing or absurd."""
    ms = np.asarray(np.multiply(counts, unit_ms, dtype=float))
    ms += float(epoch.astype("M8[ms]").astype(np.int64))
    np.rint(ms, out=ms)
    ms[~((ms > _EARLIEST) & (ms < _LATEST))] = -(2.0**63)
    return ms.astype(np.int64).view("M8[ms]")


def unit_ms(units: str) -> float | None:
    """The length of a unit of time such as `seconds`."""
    if re.search(r"(?i)month|year|yr", units):  # of no fixed length, so producers mean different things
        return None
    sizes = (Units.parse(spelt).size_in("ms") for spelt in (units.lower(), units))
    return next((float(f"{size:.12g}") for size in sizes if size), None)


def unit_of_count(units: str) -> float | None:
    """The milliseconds in one count of `days`, or of `days since 1950`."""
    return unit_ms(parts[1] if (parts := _SINCE.match(units)) else units)


def has_epoch(units: str) -> bool:
    """Whether units are like `days since 1950`, and not like `degrees from north`."""
    parts = _SINCE.match(units)
    return bool((parts and re.match(r"(?i)[-+]?\d|epoch", parts[2])) or (parts and unit_ms(parts[1])))


def from_units(counts: np.ndarray, units: str, calendar: str = "") -> np.ndarray:
    """Times from counts in CF units such as `days since 1950-01-01 00:00 -6:00`."""
    parts = _SINCE.match(units)
    size = unit_ms(parts[1]) if parts else None
    epoch = re.sub(r"(?i)^epoch$", "1970", parts[2].strip()) if parts else ""
    day_part = _DATE.match(epoch)
    found = _CLOCK.fullmatch(epoch, day_part.end()) if day_part else None
    if not size or not day_part or not found:
        raise Unusable(
            f"the time's units, {units!r}, are not like 'seconds since 2000-01-01': set input.time_units"
        )
    calendar = calendar.lower() or "standard"
    if calendar not in REAL_CALENDARS:
        raise Unusable(f"the time is in the {calendar} calendar, which has no UTC dates")
    year, month, day = [*map(int, filter(None, day_part.groups())), 1, 1][:3]
    hour, minute, second, zone_hour, zone_minute = (
        float(found[part] or 0) for part in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    if not (1 <= month <= 12 and 1 <= day <= 31 and hour <= 24 and minute < 60 and zone_hour <= 14):
        raise Unusable(f"the time's units, {units!r}, start from no real date: set input.time_units")
    if year > 1582 or calendar == "proleptic_gregorian":  # producers who write "julian" mean Julian days
        date = np.datetime64(f"{year:04d}-{month:02d}-{day:02d}")
    else:
        import cftime

        julian_day = cftime.datetime(year, month, day, calendar="standard").toordinal()
        date = np.datetime64("1970-01-01") + np.timedelta64(julian_day - 2440588, "D")
    zone = (zone_hour * 60 + zone_minute) * (-1 if found["sign"] == "-" else 1)
    clock = np.timedelta64(round(((hour * 60 + minute - zone) * 60 + second) * 1000), "ms")
    return since(date + clock, counts, size)


def nominal_dates(clock: Variable, counts: np.ndarray | None = None) -> np.ndarray:
    """The dates of a gridded file's steps, or of other counts in their units; NaT where there is none.

    Any calendar will do, and so will months. A model's 30 February is the last day of that month.
    """
    units, calendar = clock.text("units", "Units"), clock.text("calendar").lower() or "standard"
    monthly = re.match(r"(?i)\s*months? since (\d{4})-(\d\d?)", units)
    with suppress(Unusable, ValueError, OverflowError):
        if clock.dtype.kind not in "iuf":
            return decode_time(clock)
        counts = np.ravel(decode_counts(clock) if counts is None else counts)
        if monthly:
            years, months = np.divmod(int(monthly[2]) - 1 + counts, 12)
            year, month, days = int(monthly[1]) + years, months // 1 + 1, 30 * (months % 1)
        elif calendar in REAL_CALENDARS:
            return from_units(counts, units, calendar)
        else:
            import cftime

            dates = cftime.num2date(counts, units, calendar) if np.isfinite(counts).all() else []
            year, month, days = np.transpose([(d.year, d.month, d.day - 1 + d.hour / 24) for d in dates])
        first = from_parts({"year": np.where(year < 100, np.nan, year), "month": month, "day": np.ones(())})
        next_month = (first.astype("M8[M]") + np.timedelta64(1, "M")).astype("M8[ms]")
        return np.minimum(first + (days * 8.64e7).astype("m8[ms]"), next_month - np.timedelta64(1, "h"))
    return np.full(clock.size if counts is None else counts.size, np.datetime64("NaT", "ms"))


def from_parts(parts: Mapping[str, np.ndarray]) -> np.ndarray:
    """Times from a `year`, `month`, `day`, `hour`, `minute`, `second` and `millisecond`; NaT if impossible.

    Each counts within the one before it that is given: without a month, the day is the day of the year.
    """
    year, month, day = parts["year"], parts.get("month", np.ones(())), parts["day"]
    year = np.where((year >= 0) & (year < 100), year + np.where(year < 69, 2000, 1900), year)
    sound = (year > 1800) & (year < 2200) & (year % 1 == 0) & np.isin(month, range(1, 13))
    start = np.where(sound, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    end = start + np.timedelta64(1 if "month" in parts else 12, "M")
    first, last = (edge.astype("M8[ms]").astype(np.int64) for edge in (start, end))
    ms, room = first + (day - 1) * 8.64e7, 2 * 8.64e7  # a count of the day's seconds may run past midnight
    sound = sound & (day >= 1) & (ms < last)
    for name, size in _PART_MS.items():
        if name in parts:
            most = 8.64e7 if name == "hour" else room
            sound = sound & (parts[name] >= 0) & (parts[name] * size < most + 1e3 * (name != "minute"))
            ms, room = ms + parts[name] * size, size
    return since(np.datetime64(0, "ms"), np.where(sound, ms, np.nan), 1)


def decode_time(
    variable: Variable, units: str | None = None, warnings: list[str] | None = None
) -> np.ndarray:
    """A CF time variable, or one that holds ISO 8601 text."""
    if variable.dtype.kind in "iuf":
        units = units or variable.text("units", "Units")
        return from_units(decode_counts(variable), units, variable.text("calendar"))
    from l3proc.readers.tables.dates import parse_dates

    text = variable.raw()
    if text.dtype == "S1":
        text = np.ascontiguousarray(text).view(f"S{text.shape[-1]}")[..., 0]
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in text.ravel()]
    faults: list[BadCell] = []
    # Fortran writes asterisks for a fraction of a second that overflows its field.
    times = parse_dates([re.sub(r"\.\*+", "", cell) for cell in cells], "auto", faults)
    if faults and warnings is not None:
        warnings.append(f"samples whose {variable.name} is not a date and time were left out")
    return times.reshape(text.shape)
