"""The time of each sample: from a clock, a reference and an offset, calendar parts or attributes."""

import re

import numpy as np

from l3proc.readers.cf import decode_counts
from l3proc.readers.cf.coordinates import aligned, axes_in, coordinate
from l3proc.readers.cf.times import decode_time, from_parts, has_epoch, since, unit_ms
from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.errors import BadCell, Unusable, listing
from l3proc.readers.settings import InputSettings

Roles = dict[str | None, list[Variable]]

_OFFSET = re.compile(r"(.*_)?(dtime|delta_?time|time_?(offset|delta|diff(erence)?))")
_PART_PREFIX = re.compile(r"(.*__)?((scan|obs)_?(line_?)?(time)?_?|time_)?")
_PARTS = {
    "year": "years?",
    "month": "months?",
    "day": "days?|dom|day_?of_?month",
    "day of year": "doy|day_?of_?year",
    "hour": "hours?",
    "minute": "minutes?",
    "second": "seconds?|sec",
    "millisecond": "milli_?seconds?|msec",
    "second of day": "seconds?_?of_?day|utc",
}
_COVERAGE = (
    ("time_coverage_start", "time_coverage_end"),
    ("start_time", "stop_time"),
    ("start_time", "end_time"),
    ("StartTime", "EndTime"),
    ("RangeBeginningDate RangeBeginningTime", "RangeEndingDate RangeEndingTime"),
)
_DAY = np.timedelta64(1, "D")
_FROM_ATTRIBUTES = "samples have no times of their own, so each has the middle of its granule's stated span"


def sample_times(
    file: Dataset, variable: Variable, roles: Roles, settings: InputSettings, warnings: list[str]
) -> np.ndarray:
    """Shaped to broadcast against the variable."""
    clock = file.require(settings.time) if settings.time else coordinate(variable, roles["time"], "time")
    if clock and (settings.time or settings.time_units):
        return _by_clock(clock, variable, roles, settings.time_units, warnings)
    try:
        time = _by_clock(clock, variable, roles, None, warnings) if clock else None
    except Unusable:
        if (time := _by_parts(file, variable)) is None:
            raise
    if time is not None and time.size > 1:
        return time
    if (in_parts := _by_parts(file, variable)) is not None:
        return in_parts
    span = coverage(file)
    # A lone time before the granule starts is only the day's reference, whose offsets were left out.
    if span and (time is None or time.item() is None or span[0] - _DAY <= time.ravel()[0] < span[0]):
        if span[1] - span[0] > _DAY:
            raise Unusable(f"its samples have no times, and may lie anywhere from {span[0]} to {span[1]}")
        warnings.append(_FROM_ATTRIBUTES)
        return np.full([1] * len(variable.shape), span[0] + (span[1] - span[0]) // 2)
    if time is None:
        raise Unusable(f"no time fits {variable.name}: name it with input.time")
    return time


def is_part_of_time(variable: Variable) -> bool:
    return bool(_OFFSET.fullmatch(variable.name.lower()) or _part(variable))


def _by_clock(
    clock: Variable, variable: Variable, roles: Roles, units: str | None, warnings: list[str]
) -> np.ndarray:
    """The clock's own times, or a reference plus an offset."""

    def is_offset(other: Variable) -> bool:
        return other.dtype.kind in "iuf" and unit_ms(other.text("units")) is not None

    offsets = [
        other
        for other in roles[None]
        if other.size > clock.size
        and (
            _OFFSET.fullmatch(other.name.lower())
            or other.name in variable.text("coordinates").split()
            or re.search(r"time.*reference time", other.text("long_name").lower())
        )
        and is_offset(other)
        and axes_in(other, variable) is not None
    ]
    if is_offset(clock) and not units:
        references = [other for other in roles["time"] if other.size == 1 and has_epoch(other.text("units"))]
        if len(references) == 1:
            clock, offsets = references[0], [clock]
    if len(offsets) > 1:
        raise Unusable(
            f"the time is ambiguous: set input.time to one of {listing([v.path for v in offsets])}"
        )
    time = aligned(decode_time(clock, units, warnings), clock, variable)
    if not offsets:
        return time
    shift = aligned(decode_counts(offsets[0]), offsets[0], variable) * unit_ms(offsets[0].text("units"))
    epoch = np.datetime64(0, "ms")
    return since(epoch, (time - epoch) / np.timedelta64(1, "ms") + shift, 1)


def _part(variable: Variable) -> str | None:
    name = _PART_PREFIX.sub("", variable.name.lower(), count=1)
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, name)), None)


def _by_parts(file: Dataset, variable: Variable) -> np.ndarray | None:
    """From the nearest group that has a year and a day, as GPM, MiRS and NASA's ocean colour give them."""
    groups: dict[str, dict[str, Variable]] = {}
    for other in file.variables:
        if (part := _part(other)) and other.dtype.kind in "iuf" and axes_in(other, variable) is not None:
            groups.setdefault(other.group, {})[part] = other

    def nearness(group: str) -> int:
        pairs = zip(group.split("/"), variable.path.split("/"), strict=False)
        return sum(mine == its for mine, its in pairs)

    for group in sorted(groups, key=nearness, reverse=True):
        found = groups[group]
        if "day of year" in found and not {"month", "day"} <= found.keys():
            found.pop("month", None)
            found["day"] = found["day of year"]
        if "second of day" in found and "hour" not in found:
            found = {part: found[part] for part in ("year", "month", "day") if part in found}
            found["second"] = groups[group]["second of day"]
        if {"year", "day"} <= found.keys():
            return from_parts({part: aligned(decode_counts(v), v, variable) for part, v in found.items()})
    return None


def coverage(file: Dataset) -> tuple[np.datetime64, np.datetime64] | None:
    """When the granule starts and ends, by its attributes."""
    from l3proc.readers.tables.dates import parse_dates

    spans = []
    for names in _COVERAGE:
        stated = [" ".join(map(file.text, name.split())).strip() for name in names]
        try:
            start, end = parse_dates(stated, "auto", [])
        except BadCell:
            continue
        if not np.isnat(start):
            spans.append((start, end if end > start else start))
    return max(spans, key=lambda span: span[1] > span[0], default=None)
