"""Level 2 samples, whatever instrument they came from."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from l3proc.core.arguments import as_floats, as_times, paired
from l3proc.core.errors import NoDataError, UsageError
from l3proc.core.period import DAY_MS
from l3proc.core.quantity import SALINITY, Quantity, quantity_of
from l3proc.core.sphere import wrap_longitude
from l3proc.core.spool import GrowingColumn, changes, take
from l3proc.samples.passes import ASCENDING, DESCENDING, SAME_ORBIT_MS, UNKNOWN_DIRECTION, find_passes

if TYPE_CHECKING:
    import xarray

__all__ = ["ASCENDING", "DESCENDING", "SALINITY", "UNKNOWN_DIRECTION", "Quantity", "Swath", "concatenate"]

UNLIMITED = (-np.inf, np.inf)
UNDATED = np.datetime64("2000-01-01T12:00", "ms")  # the time of a scene that was given none
SAVED_MARK = "l3proc_swath"  # the attribute that holds, as JSON, what a swath has besides its columns
_UNMARKED = ("cf", "table")  # formats whose files may end in the middle of a pass

COLUMNS = {
    "lon": "float32",
    "lat": "float32",
    "time": "datetime64[ms]",
    "value": "float32",
    "orbit": "int32",
    "beam": "int8",
    "direction": "int8",
    "uncertainty": "float32",
    "systematic": "float32",
    "duration": "float32",
    "rain": "bool",
}

MERGED = "merged"
_BEAMS = 4  # numbers that each mission's beams are given


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Swath:
    """Samples as one-dimensional arrays of equal length.

    `Swath(lon, lat, time, value)` takes arrays of one shape, in any order, and finds the passes from the
    times. `time` may be one moment, or None for a scene without one. `name` and `units` say what the values
    are, if they do not say so themselves, as a DataArray does; `name="sss"` brings salinity's defaults.

    >>> Swath([10, 11], [50, 50], ["2020-03-01", "2020-03-02"], [1.5, 2.5], name="swh", units="m").orbit
    array([0, 1], dtype=int32)

    A *track* is one beam's part of one pass. As read from files, each track's samples stand together, in
    the order of scanning. A `wide` swath covers an area in one pass; its beams or looks count as one track.
    """

    lon: np.ndarray  # degrees east, -180 to 180
    lat: np.ndarray
    time: np.ndarray  # UTC
    value: np.ndarray
    orbit: np.ndarray  # counts the orbits of this swath from 0
    beam: np.ndarray  # from 1
    direction: np.ndarray  # 1 ascending, -1 descending, 0 unknown
    uncertainty: np.ndarray | None  # the stated random error; NaN where none is stated
    systematic: np.ndarray | None  # the stated error that does not average down
    duration: np.ndarray | None  # the days, centred on its time, that a map's cell is the mean of
    rain: np.ndarray | None  # where the producer flags rain; None if nowhere
    quantity: Quantity
    format: str
    wide: bool
    rejected: Mapping[str, int]  # samples dropped, by reason
    warnings: tuple[str, ...]
    valid_range: tuple[float, float]  # of the values, by the files, the screening and the quantity
    simulated: bool  # whether any granule says that it is

    def __init__(
        self,
        lon: ArrayLike,
        lat: ArrayLike,
        time: Any,
        value: ArrayLike,
        orbit: ArrayLike | None = None,
        beam: ArrayLike | None = None,
        direction: ArrayLike | None = None,
        uncertainty: ArrayLike | None = None,
        systematic: ArrayLike | None = None,
        quantity: Quantity | None = None,
        format: str = "table",
        wide: bool | None = None,
        rejected: Mapping[str, int] | None = None,
        warnings: tuple[str, ...] = (),
        valid_range: tuple[float, float] | None = None,
        simulated: bool = False,
        *,
        name: str | None = None,
        units: str | None = None,
        duration: ArrayLike | None = None,
        rain: ArrayLike | None = None,
    ) -> None:
        given = (lon, lat, time, value, orbit, beam, direction, uncertainty, systematic, duration, rain)
        columns: dict[str, Any] = {
            key: column for key, column in zip(COLUMNS, given, strict=True) if column is not None
        }
        marked = all(column is not None for column in (time, orbit, beam, direction))
        if marked:
            columns = paired(**columns)
        else:
            columns, wide = _with_passes(columns, wide)
        if name or units or not quantity:
            # Release 1.0.0 took only marked samples, and only of salinity.
            unnamed = SALINITY if marked else Quantity("value", None, "value")
            quantity = quantity_of(value, name, units) or unnamed
        vars(self).update(
            dict.fromkeys(COLUMNS),
            quantity=quantity,
            format=format,
            wide=bool(wide),
            rejected=rejected or {},
            warnings=warnings,
            simulated=simulated,
        )
        vars(self).update({key: np.ascontiguousarray(columns[key], COLUMNS[key]) for key in columns})
        vars(self).update(valid_range=valid_range or natural_range(quantity, self.value))

    def __len__(self) -> int:
        return self.value.size

    def __repr__(self) -> str:
        return f"<Swath of {len(self):,} {self.format} samples of {self.quantity.name}>"

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in COLUMNS if getattr(self, name) is not None}

    def select(self, which: np.ndarray | slice) -> "Swath":
        """The samples that a mask, an index array or a slice picks."""
        return replace(self, **{name: take(column, which) for name, column in self._columns().items()})  # type: ignore[arg-type]

    def within(self, start: int, end: int) -> "Swath":
        """The samples from `start` until `end`, in milliseconds. Those that last are cut to that span."""
        time = self.time.view(np.int64)
        if self.duration is None:
            inside = (time >= start) & (time < end)
            return self if inside.all() else self.select(inside)
        half = np.rint(self.duration.astype(float) * DAY_MS / 2).astype(np.int64)
        first, last = np.maximum(time - half, start), np.minimum(time + half, end)
        cut = replace(self, time=((first + last) // 2).view("M8[ms]"), duration=(last - first) / DAY_MS)
        return cut.select(first < last)

    def drop(self, bad: np.ndarray, reason: str) -> "Swath":
        """The samples where `bad` is false, with the others counted under `reason`."""
        count = int(np.count_nonzero(bad))
        if not count:
            return self
        rejected = {**self.rejected, reason: self.rejected.get(reason, 0) + count}
        return replace(self.select(~bad), rejected=rejected)

    def to_xarray(self) -> "xarray.Dataset":
        """A copy of the columns on the dimension `sample`. `l3proc.read` takes it back, also once saved."""
        import xarray

        labels = {
            "lon": {"long_name": "longitude", "units": "degrees_east"},
            "lat": {"long_name": "latitude", "units": "degrees_north"},
            "value": self.quantity.attributes(),
            "direction": {"long_name": "1 ascending, -1 descending, 0 unknown"},
            "uncertainty": self.quantity.attributes("stated random error of {}"),
            "systematic": self.quantity.attributes("stated systematic error of {}"),
            "duration": {"long_name": "days, centred on the time, that the value is the mean of"},
            "rain": {"long_name": "whether the producer flags rain"},
        }
        about = {
            "name": self.quantity.name,
            "format": self.format,
            "wide": self.wide,
            "simulated": self.simulated,
        }
        about |= {"rejected": dict(self.rejected), "warnings": self.warnings}
        about["valid_range"] = list(map(float, self.valid_range))
        columns = {
            name: ("sample", column.copy(), labels.get(name)) for name, column in self._columns().items()
        }
        return xarray.Dataset(columns, attrs={SAVED_MARK: json.dumps(about)}).set_coords(
            ["lon", "lat", "time"]
        )

    def track_starts(self) -> np.ndarray:
        """The index of each track's first sample, and lastly the number of samples."""
        marks = (self.orbit, self.direction) if self.wide else (self.orbit, self.direction, self.beam)
        return np.concatenate([[0], changes(*marks), [len(self)]] if len(self) else [[0]])


def natural_range(quantity: Quantity, values: np.ndarray) -> tuple[float, float]:
    """From 0 up for a magnitude. Noise may take a few samples below that; if many are, the name misleads."""
    magnitude = quantity.is_never_negative and np.count_nonzero(values < 0) <= values.size / 4
    return (0.0, np.inf) if magnitude else UNLIMITED


def _with_passes(given: dict[str, Any], wide: bool | None) -> tuple[dict[str, Any], bool]:
    """A caller's arrays as flat columns, with the orbit, beam and direction where they were left out."""
    moment = given.pop("time", UNDATED) if np.ndim(given.get("time", UNDATED)) == 0 else None
    arrays = paired(**given)
    time = as_times(arrays.pop("time") if moment is None else np.asarray(moment))
    columns = {key: as_floats(key, array) for key, array in arrays.items()}
    lon, lat = columns["lon"], columns["lat"]
    if (np.abs(lat) > 90).any():
        raise UsageError("lat must lie between -90 and 90: are lon and lat swapped, or fill values left in?")
    time = np.resize(time, lon.size)
    orbit, direction, wide, _ = find_passes(lon, lat, time, wide)
    found = {"time": time, "orbit": orbit, "beam": np.ones(lon.size), "direction": direction}
    return found | columns | {"lon": np.where(np.abs(lon) > 180, wrap_longitude(lon), lon)}, wide


def concatenate(swaths: Iterable[Swath]) -> Swath:
    """Join swaths as they come, so that a generator's parts are never all in memory."""
    columns: dict[str, GrowingColumn] = {}
    rejected: Counter[str] = Counter()
    warnings: dict[str, None] = {}
    first, last, size, orbits = None, None, 0, 0
    low, high, simulated, wide = np.inf, -np.inf, False, False
    for swath in swaths:
        first = first or swath  # an empty swath is false, so the first with samples names the whole
        rejected.update(swath.rejected)
        warnings.update(dict.fromkeys(swath.warnings))
        simulated |= swath.simulated
        if len(swath):
            low, high = min(low, swath.valid_range[0]), max(high, swath.valid_range[1])
            wide |= swath.wide
            if last and _carries_on(swath, last["time"], last["direction"]):
                orbits = int(last["orbit"] - swath.orbit[0])
        parts = swath._columns() | {"orbit": swath.orbit + orbits}
        for name in parts.keys() - columns.keys():
            columns[name] = GrowingColumn()
            if size:
                columns[name].append(_blank(name, size))
        for name, column in columns.items():
            column.append(parts[name] if name in parts else _blank(name, len(swath)))
        last = {name: part[-1] for name, part in parts.items()} if len(swath) else last
        size, orbits = size + len(swath), int(parts["orbit"].max(initial=orbits - 1)) + 1
    if first is None:
        raise NoDataError("there are no granules to read")
    return replace(
        first,
        **{name: column.finished() for name, column in columns.items()},  # type: ignore[arg-type]
        wide=wide if size else first.wide,
        rejected=dict(rejected),
        warnings=tuple(warnings),
        valid_range=(low, high) if size else first.valid_range,
        simulated=simulated,
    )


def _blank(name: str, size: int) -> np.ndarray:
    """For the samples of a swath that lacks this column."""
    return np.full(size, False if name == "rain" else np.nan, COLUMNS[name])


def _carries_on(swath: Swath, time: np.datetime64, direction: int) -> bool:
    """Whether the swath starts in the orbit that was under way at this time, as a day's file does."""
    if swath.format not in _UNMARKED or not direction or not swath.direction[0]:
        return False
    lapse = (swath.time[0] - time) / np.timedelta64(1, "ms")
    return bool(0 < lapse <= SAME_ORBIT_MS and swath.direction[0] <= direction)


def join_missions(swaths: Sequence[Swath]) -> Swath:
    """One after another. Each mission has beams of its own, and a wide swath is one beam."""
    if len(swaths) == 1:
        return swaths[0]
    return concatenate(
        replace(
            each,
            beam=(np.ones_like(each.beam) if each.wide else each.beam) + _BEAMS * k,
            wide=False,
            format=MERGED,
        )
        for k, each in enumerate(swaths)
    )
