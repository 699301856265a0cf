"""One file's samples: as a format's reader hands them over, and then put in order and screened."""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from l3proc.core.period import DAY_MS
from l3proc.core.quantity import Quantity
from l3proc.readers.duplicates import Header
from l3proc.readers.errors import Unusable
from l3proc.readers.screening import Flags, Rule, ScreeningSettings, narrowed, screen
from l3proc.samples.passes import ASCENDING, DESCENDING, UNKNOWN_DIRECTION, stable_order
from l3proc.samples.swath import UNLIMITED, Swath, natural_range

_LARGEST = 1e30  # anything beyond is a fill value
_NAT = -(2**63)
_STRAY_DAYS = 30
_STRAY = np.timedelta64(_STRAY_DAYS, "D")
_STRAY_TIMES = f"samples dated more than {_STRAY_DAYS} days from the rest of their granule were left out"
_RULE_SKIPPED = "some granules are subsets without {}, so its screening rule was skipped for them"

NO_FLAGS = "some granules have no quality flags, so their producer's screening was not applied"


@dataclass(frozen=True)
class RawArrays:
    """Every array broadcasts to the shape of `value`. NaN and NaT mark what is missing."""

    variable: str  # its name in the file
    quantity: Quantity
    value: np.ndarray
    lon: np.ndarray
    lat: np.ndarray
    time: np.ndarray
    # Any other variable, by name. One with several planes for each sample has them along a first axis.
    lookup: Callable[[str], np.ndarray]
    # Whether a name is that of a variable which the mission's whole files have, and this subset lacks.
    lacks: Callable[[str], bool] = lambda _: False
    valid_range: tuple[float, float] = UNLIMITED  # as the file states it
    beam: np.ndarray | int = 1
    direction: np.ndarray | int = UNKNOWN_DIRECTION
    uncertainty: np.ndarray | None = None
    systematic: np.ndarray | None = None
    duration: np.ndarray | None = None  # see `Swath`
    rain: np.ndarray | None = None  # where the producer flags it
    flags: Sequence[Flags] = ()
    platforms: Callable[[], np.ndarray] = lambda: np.array("")  # the names of floats or ships
    wide: bool = False
    orbits: np.ndarray | None = None  # numbers that tell the file's orbits apart, if it has several
    by_time: np.ndarray | None = (
        None  # the flat indices in order of time, if the reader has sorted them already
    )
    in_order: bool = False  # whether each track already stands together, in scanning order
    orbit: str = ""  # the producer's label for the pass
    version: Sequence[int] = ()  # of two files of one orbit, the greater is the better
    course: Sequence[Sequence[float]] = ()  # see `Header`
    simulated: bool = False
    rejected: Mapping[str, int] = field(default_factory=dict)  # by an earlier screening
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Granule:
    header: Header
    swath: Swath  # screened
    variable: str  # its name in the file
    platforms: np.ndarray = field(default_factory=lambda: np.array([""]))  # by orbit, if read `by_platform`


def empty_granule(path: Path, format: str, variable: str, quantity: Quantity) -> Granule:
    """What a subsetter returns for an orbit that misses the region."""
    nothing = np.zeros(0)
    swath = Swath(nothing, nothing, None, nothing, quantity=quantity, format=format)
    header = Header(
        str(path), format, _label(quantity), _NAT, _NAT, 0, _digest(swath, [], ""), "", [], [], []
    )
    return Granule(header, swath, variable)


def _label(quantity: Quantity) -> str:
    return f"{quantity.name} in {quantity.units}" if quantity.units else quantity.name


def screened(granule: Granule, tests: Sequence[Flags], screening: ScreeningSettings) -> Granule:
    if granule.header.is_empty:
        return granule
    return replace(granule, swath=screen(granule.swath, tests, screening))


def gathered(
    path: Path, format: str, samples: RawArrays, screening: ScreeningSettings
) -> tuple[Granule, list[Flags]]:
    """The complete samples in order, not yet screened, and the flags and rules that they are to pass."""
    start, end = _span(samples.time)
    if samples.duration is not None and samples.duration.any():
        half = (samples.duration * DAY_MS / 2).astype("m8[ms]")
        start, end = (samples.time - half).min(), (samples.time + half).max() - np.timedelta64(1, "ms")
    elif format != "table" and end - start > _STRAY:
        samples = _without_stray_times(samples)
        start, end = _span(samples.time)
    complete = np.abs(samples.value) < _LARGEST
    if np.isnat(start):
        if complete.any():
            raise Unusable("holds no samples with a time")
        return empty_granule(path, format, samples.variable, samples.quantity), []
    for name, known in (
        ("time", ~np.isnat(samples.time)),
        ("latitude", np.abs(samples.lat) <= 90),
        ("longitude", np.abs(samples.lon) <= 720),
    ):
        if not known.any() and complete.any():
            raise Unusable(f"has no positions: no {name} is valid")
        complete &= _spread(known, complete.shape, name)
    shape, by_time = complete.shape, None if samples.in_order else samples.by_time
    if by_time is None:
        which = np.flatnonzero(complete)
    else:
        which = by_time if complete.all() else by_time[complete[by_time]]
    del complete, known

    def column(values: np.ndarray | int, name: str = "a variable") -> np.ndarray:
        if isinstance(values, int):
            return np.full(which.size, values, np.int8)
        return _spread(values, shape, name).ravel()[which]

    orbit = np.zeros(which.size, np.int32)
    if not samples.in_order:
        if by_time is None:
            which = _sorted(which, column(samples.time).view(np.int64))
        if samples.orbits is not None:
            which = _sorted(which, column(samples.orbits))
            np.cumsum(np.diff(column(samples.orbits)) != 0, dtype=np.int32, out=orbit[1:])
        direction = column(samples.direction)
        turns = np.count_nonzero((direction[1:] != direction[:-1]) & (orbit[1:] == orbit[:-1]))
        if turns > (2 if samples.orbits is None else orbit.max(initial=0) + 1):  # mingled where a pass turns
            which = which[np.lexsort((-direction, orbit))]
    elif samples.orbits is not None:
        orbit = column(samples.orbits)

    rules = screening.rules if screening.enabled else ()
    lacking = dict.fromkeys(rule.variable for rule in rules if samples.lacks(rule.variable))
    lon = _wrapped(column(samples.lon)).astype(np.float32, copy=False)
    lat, value = (column(values).astype(np.float32, copy=False) for values in (samples.lat, samples.value))
    swath = Swath(
        lon=lon,
        lat=lat,
        time=column(samples.time),
        value=value,
        orbit=orbit,
        beam=column(samples.beam),
        direction=column(samples.direction, "the orbit angle"),
        uncertainty=None
        if samples.uncertainty is None
        else _stated(column(samples.uncertainty, "the error")),
        systematic=None
        if samples.systematic is None
        else _stated(np.abs(column(samples.systematic)), zero=True),
        duration=None if samples.duration is None else column(samples.duration),
        quantity=samples.quantity,
        format=format,
        wide=samples.wide,
        rejected=samples.rejected,
        warnings=(*samples.warnings, *map(_RULE_SKIPPED.format, lacking)),
        valid_range=narrowed(natural_range(samples.quantity, value), _real_range(samples)),
        simulated=samples.simulated,
        rain=column(samples.rain, "the rain flag")
        if samples.rain is not None and samples.rain.any()
        else None,
    )
    flags = [Flags(column(flag.word, "the flags"), flag.reasons) for flag in samples.flags]
    broken = [
        Flags(column(_broken(rule, samples), rule.variable), {f"rule on {rule.variable}": 1})
        for rule in rules
        if rule.variable not in lacking
    ]
    edges = (edge(axis) for axis in (swath.lon, swath.lat) for edge in (np.ndarray.min, np.ndarray.max))
    header = Header(
        path=str(path),
        format=format,
        quantity=_label(samples.quantity),
        start=int(start.astype(np.int64)),
        end=int(end.astype(np.int64)),
        samples=len(swath),
        digest=_digest(swath, [*flags, *broken], f"{start} {end}"),
        orbit=samples.orbit,
        version=list(map(int, samples.version)),
        box=[round(float(edge), 3) for edge in edges] if len(swath) else [],
        course=list(map(list, samples.course)),
    )
    return Granule(header, swath, samples.variable), [*(flags if screening.flags else ()), *broken]


def _span(time: np.ndarray) -> tuple[np.datetime64, np.datetime64]:
    """The first and last times that are known; NaT if none is."""
    ms = time.view(np.int64)
    first, last = (ms.min(), ms.max()) if ms.size else (_NAT, _NAT)
    if first == _NAT != last:
        first = ms[ms != _NAT].min()
    return np.int64(first).view("M8[ms]"), np.int64(last).view("M8[ms]")


def _sorted(which: np.ndarray, keys: np.ndarray) -> np.ndarray:
    if (keys[1:] >= keys[:-1]).all():
        return which
    order = stable_order(keys)
    del keys
    return which[order]


def _without_stray_times(samples: RawArrays) -> RawArrays:
    """One garbled stamp would stretch a granule over years, and make a month of its own."""
    times = samples.time[~np.isnat(samples.time)]
    first, last = np.sort(times)[[times.size // 50, -1 - times.size // 50]]
    margin = _STRAY + 10 * (last - first)
    stray = (samples.time < first - margin) | (samples.time > last + margin)
    if not stray.any():
        return samples
    time = np.where(stray, np.datetime64("NaT"), samples.time)
    return replace(samples, time=time, warnings=(*samples.warnings, _STRAY_TIMES))


def _real_range(samples: RawArrays) -> tuple[float, float]:
    """The stated range, unless it merely repeats the least and greatest of the file's own values."""
    if samples.valid_range == UNLIMITED or not samples.value.size:
        return samples.valid_range
    extremes = (np.fmin.reduce(samples.value, None), np.fmax.reduce(samples.value, None))
    round_numbers = all(float(f"{end:.3g}") == float(f"{end:.7g}") for end in samples.valid_range)
    return UNLIMITED if extremes == samples.valid_range and not round_numbers else samples.valid_range


def _broken(rule: Rule, samples: RawArrays) -> np.ndarray:
    """Where a rule fails: on the plane that it names, or on any."""
    numbers = samples.lookup(rule.variable)
    planes = numbers if numbers.ndim > samples.value.ndim else numbers[None]
    if rule.plane is None:
        return np.asarray(rule.fails(planes).any(axis=0))
    if rule.plane >= len(planes):
        raise Unusable(f"{rule.variable} has no plane {rule.plane}: it has {len(planes)}, counted from 0")
    return rule.fails(planes[rule.plane])


def _spread(values: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if values.shape == shape:
        return values
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise Unusable(f"the shape of {name}, {values.shape}, does not fit the values', {shape}") from None


def _wrapped(lon: np.ndarray) -> np.ndarray:
    if lon.size and (lon.min() < -180 or lon.max() >= 180):
        turns = lon.astype(float)  # in place from here, for the sake of large tables
        turns += 180
        turns /= 360
        np.floor(turns, out=turns)
        turns *= -360
        return np.add(turns, lon, out=turns)
    return lon


def _stated(error: np.ndarray, zero: bool = False) -> np.ndarray | None:
    """Errors that can be used, and NaN for the rest; None if there are none."""
    usable = ((error >= 0) if zero else (error > 0)) & (error < _LARGEST)
    return np.where(usable, error, np.nan) if usable.any() else None


def _digest(swath: Swath, flags: Sequence[Flags], span: str) -> str:
    digest = hashlib.sha1(f"{swath.format} {swath.quantity.name} {span}".encode(), usedforsecurity=False)
    columns = (
        swath.lon,
        swath.lat,
        swath.time,
        swath.value,
        swath.direction,
        swath.uncertainty,
        swath.systematic,
    )
    for column in (*columns, *(flag.word for flag in flags)):
        if column is not None:
            digest.update(column.view(np.uint8).data)
    return digest.hexdigest()[:24]


def direction_of(ascending: np.ndarray) -> np.ndarray:
    return np.where(ascending, np.int8(ASCENDING), np.int8(DESCENDING))


def direction_from_latitude(lat: np.ndarray) -> np.ndarray:
    """The direction of each row of (along track, across track) latitudes, from how they change."""
    steps = np.diff(lat, axis=0)
    rise = np.where(np.abs(steps) < 90, steps, 0).sum(axis=1)
    known = np.flatnonzero(rise)
    if not known.size:
        return np.full(len(lat), UNKNOWN_DIRECTION, np.int8)
    return direction_of(np.interp(np.arange(len(lat)), known + 0.5, np.sign(rise[known])) > 0)


def version_numbers(text: str, count: int = 3) -> tuple[int, ...]:
    """`V5.0` as (5, 0, 0)."""
    return (*map(int, re.findall(r"\d{1,9}", text)), *[0] * count)[:count]


def part_of(name: str, pattern: str) -> str:
    """The group of `pattern` in a file's name; empty if it is not there."""
    found = re.search(pattern, name, re.IGNORECASE)
    return found[1] if found else ""
