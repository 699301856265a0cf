"""Any swath or track that follows the CF conventions, or nearly does."""

import hashlib
import re
from typing import Any

import numpy as np

from l3proc.core.quantity import is_salinity
from l3proc.core.sphere import lon_lat, unit_vectors
from l3proc.readers.cf import decode, decode_exactly, decoded, described, salinities
from l3proc.readers.cf.clocks import is_part_of_time, sample_times
from l3proc.readers.cf.coordinates import aligned, axes_in, by_role, coordinate, spelt_out
from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.errors import Unusable, listing
from l3proc.readers.granule import RawArrays, part_of, version_numbers
from l3proc.readers.in_situ import FLAG, Companion, platform_names, surface_values
from l3proc.readers.screening import Flags
from l3proc.readers.settings import InputSettings
from l3proc.samples.passes import Passes, find_passes

_NOT_A_SWATH = "a Level 3 map or other gridded field, not a Level 2 swath"
_PLATFORM_ATTRIBUTES = ("wmo_platform_code", "platform_code", "wmo_id", "site_code")

_ORBIT = ("orbit", "orbit_number", "absolute_orbit_number", "OrbitNumber", "start_orbit_number")
_NEAR_REAL_TIME = re.compile(r"NRT|NEAR.REAL.TIME|OGDR|_NR_|_OP[NRS]_")
_INTERIM = re.compile(r"INTERIM|IGDR|(?<![A-Z])STC(?![A-Z])|_ST_|_IP[NRS]_")
_WAYPOINTS = 12
_LONGEST_STEP_S = 10  # between two samples that a position is interpolated from


def read(file: Dataset, name: str, settings: InputSettings) -> RawArrays:
    def lookup(path: str) -> np.ndarray:
        other = file.get(f"{variable.group}/{path}") or file.require(path)
        return aligned(decode_exactly(other), other, variable, planes=True)

    def located(role: str) -> Variable:
        given = getattr(settings, role)
        found = file.require(given) if given else coordinate(variable, roles[role], role)
        if not found:
            raise Unusable(f"no {role} fits {variable.name}: name it with input.{role}")
        return found

    if "Level-3 Binned Data" in file.paths:
        raise Unusable(_NOT_A_SWATH)
    file = Flattened(file)
    roles = by_role(file)
    if not (roles["latitude"] or settings.latitude) or not (roles["longitude"] or settings.longitude):
        raise Unusable("has no positions: no latitude and longitude were found (see input.latitude)")
    variable = file.require(settings.variable) if settings.variable else _choose(roles)
    value, valid_range = decoded(variable)
    lon, lat = (
        aligned(_degrees(found), found, variable) for found in map(located, ("longitude", "latitude"))
    )
    warnings: list[str] = []
    time = sample_times(file, variable, roles, settings, warnings)

    places = np.broadcast_shapes(lon.shape, lat.shape)
    wide = sum(length > 1 for length in places) > 1 and file.text("featureType").lower() != "trajectory"
    if wide and time.size == 1 and re.match(r"(?i)(l|level)?\W*[34]", file.text("processing_level")):
        raise Unusable(_NOT_A_SWATH)  # on a projected grid
    salinity = is_salinity(variable.name, variable.text("standard_name"))
    track, shape = _centre_line(lon, lat, time)
    passes = _passes(track, shape, wide, (lon, lat, time))
    levels = [
        axis for axis, n in enumerate(np.broadcast_shapes(places, time.shape)) if n != value.shape[axis]
    ]
    flags, has_depth, others = list[Flags](), False, _companions(file, variable)
    # Floats that surface together, or an array of moorings, look like a scene.
    if not passes.direction.any() and (salinity or levels or not passes.wide):
        main = Companion(variable.name, variable.text, lambda: value, lambda: value)
        adjust = bool(levels) or not settings.variable
        value, flags, has_depth = surface_values(main, others, (lon, lat, time), adjust, warnings)
    for axis in () if has_depth else levels:
        along = variable.dimensions[axis] if variable.dimensions else f"axis {axis}"
        raise Unusable(
            f"{variable.name} has {value.shape[axis]} values along {along} at each place and time, "
            "and no depth to choose by: only one level or channel can be mapped"
        )
    orbit, course = label(file, track, passes, value.shape[-1] if wide else 1)
    return RawArrays(
        variable=variable.name,
        quantity=described(variable, settings.units, salinity),
        value=np.atleast_1d(value),
        lon=lon,
        lat=lat,
        time=time,
        lookup=lookup,
        valid_range=valid_range,
        direction=passes.direction,
        uncertainty=next((lookup(error.path) for error in _errors(file, variable)), None),
        flags=flags,
        platforms=lambda: platform_names(others, file.text(*_PLATFORM_ATTRIBUTES)),
        wide=passes.wide,
        orbits=passes.orbit,
        orbit=orbit,
        version=version(file, name),
        course=course,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _choose(roles: dict[str | None, list[Variable]]) -> Variable:
    fields = [
        variable
        for variable in roles[None]
        if variable.shape
        and not variable.text("flag_meanings")
        and variable.dimensions != (variable.name,)
        and not is_part_of_time(variable)
        and any(
            lat.size in (1, variable.size) or axes_in(lat, variable)
            for lat in roles["latitude"] or [variable]
        )
    ]
    ancillary = {name for field in fields for name in field.text("ancillary_variables").split()}
    chosen = salinities(fields) or [field for field in fields if field.name not in ancillary]
    if not chosen:
        raise Unusable("no variable lies along its latitude and longitude")
    if len(chosen) > 1:
        raise Unusable(f"set input.variable to one of {listing([field.path for field in chosen], 200)}")
    return chosen[0]


def _companions(file: Dataset, variable: Variable) -> list[Companion]:
    """The variables that lie along its dimensions, the fullest first; and flags, which may have their own."""

    def companion(other: Variable) -> Companion:
        def codes() -> np.ndarray:
            stored = other.raw()
            if spelt_out(other, variable):
                stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
            # A lone number is a container of attributes, such as a glider's `platform`.
            is_container = not other.shape and other.name.lower() == "platform" and other.dtype.kind in "iuf"
            return np.array("") if is_container else aligned(stored, other, variable)

        return Companion(other.name, other.text, lambda: aligned(decode(other), other, variable), codes)

    def belongs(other: Variable) -> bool:
        along = other.dimensions[: -1 if spelt_out(other, variable) else None]
        fits = set(along) <= set(variable.dimensions) and axes_in(other, variable) is not None
        return other is not variable and (fits or bool(re.search(f"_{FLAG}$", other.name.lower())))

    near = [other for other in file.variables if variable.group.startswith(other.group)]
    return list(map(companion, sorted(filter(belongs, near), key=lambda other: -other.size)))


def _degrees(variable: Variable) -> np.ndarray:
    values = decode(variable)
    return np.degrees(values) if variable.text("units").lower().startswith("rad") else values


def _errors(file: Dataset, variable: Variable) -> list[Variable]:
    """The ancillary variables that are marked as its standard error."""
    names = variable.text("ancillary_variables").split()
    others = (file.get(f"{variable.group}/{name}") or file.get(name) for name in names)
    return [
        other
        for other in others
        if other and other.shape == variable.shape and other.text("standard_name").endswith(" standard_error")
    ]


def _centre_line(*columns: np.ndarray) -> tuple[list[np.ndarray], list[int]]:
    """The longitude, latitude and time down the middle of a swath, and the shape that spreads them across."""
    lon, lat, time = np.broadcast_arrays(*map(np.atleast_1d, columns))
    seconds = (time - np.datetime64(0, "ms")) / np.timedelta64(1, "s")
    spans = [
        np.nan_to_num(np.fmax.reduce(seconds, axis) - np.fmin.reduce(seconds, axis)).max()
        for axis in range(lat.ndim)
    ]
    along = max(range(lat.ndim), key=lambda axis: (spans[axis], lat.shape[axis] > 1))
    lon, lat, time = (np.moveaxis(x, along, 0).reshape(x.shape[along], -1) for x in (lon, lat, time))
    # Where a subsetter has blanked the middle, the nearest pixel that is left stands in.
    off_centre = np.abs(np.arange(lat.shape[1], dtype=np.float32) - lat.shape[1] // 2)
    known = np.isfinite(lon + lat) & ~np.isnat(time)
    pixel = np.arange(len(lat)), np.where(known, off_centre, np.inf).argmin(axis=1)
    return [lon[pixel], lat[pixel], time[pixel]], [-1 if axis == along else 1 for axis in range(seconds.ndim)]


def _passes(track: list[np.ndarray], shape: list[int], wide: bool, samples: tuple[np.ndarray, ...]) -> Passes:
    """Each row of a wide swath takes the pass of its middle. In a list, each sample has its own."""
    if not wide:
        track = np.broadcast_arrays(*map(np.atleast_1d, samples))  # type: ignore[assignment]
        shape = list(track[0].shape)
    lon, lat, time = (column.ravel() for column in track)
    orbit, direction, wide, _ = find_passes(lon, lat, time, wide or None)
    return Passes(orbit.reshape(shape), direction.reshape(shape), wide)


def label(
    file: Dataset, track: list[np.ndarray], passes: Passes, width: int
) -> tuple[str, list[list[float]]]:
    """The instrument with the orbit's number, and the course of a lone track, as a `Header` holds them.

    The label is empty for ships and whatever else may share its time and place with another.
    """
    lon, lat, time = track
    source = file.text("platform", "mission_name", "source")
    number = file.text(*_ORBIT) or f"{file.text('cycle_number')} {file.text('pass_number')}".strip()
    flies = bool(passes.direction.any())
    course = _course(lon, lat, time) if flies and not passes.wide else []
    if not (course or ((source or number) and (flies or passes.wide))):
        return "", []
    known = time[~np.isnat(time)]
    if not number and (known == known[:1]).all():  # one time may stand for all the orbits of a day
        number = hashlib.sha1(lon.tobytes() + lat.tobytes(), usedforsecurity=False).hexdigest()[:12]
    return f"{source} {file.text('sensor', 'instrument')} {width} {number.lstrip('0')}".strip(), course


def version(file: Dataset, name: str) -> tuple[int, ...]:
    """Final beats interim, which beats near-real-time; then the higher version wins."""
    said = " ".join([name, *map(file.text, ("title", "id", "processing_mode", "processing_type"))]).upper()
    timeliness = 0 if _NEAR_REAL_TIME.search(said) else 1 if _INTERIM.search(said) else 2
    stated = file.text("product_version", "version", "processor_version", "processing_version")
    return timeliness, *version_numbers(stated), *version_numbers(part_of(name, r"[-_.]f?v(\d[\d.]*)"))


def _course(lon: np.ndarray, lat: np.ndarray, time: np.ndarray) -> list[list[float]]:
    """Positions at multiples of a power of two seconds, so that files of any length have some in common."""
    known = np.flatnonzero(np.isfinite(lon + lat) & ~np.isnat(time))
    known = known[np.argsort(time[known], kind="stable")]
    seconds = time[known].view(np.int64) / 1e3
    if seconds.size < 2:
        return []
    step = 2 ** np.ceil(np.log2(max((seconds[-1] - seconds[0]) / _WAYPOINTS, 1)))
    wanted = np.arange(np.floor(seconds[0] / step) + 1, seconds[-1] / step) * step
    after = np.searchsorted(seconds, wanted)
    close = seconds[after] - seconds[after - 1] <= _LONGEST_STEP_S
    wanted, after = wanted[close], after[close]
    share = ((wanted - seconds[after - 1]) / (seconds[after] - seconds[after - 1]))[:, None]
    here, there = (unit_vectors(lon[known[end]], lat[known[end]]) for end in (after - 1, after))
    return np.column_stack([wanted, *lon_lat(here + share * (there - here))]).round(3).tolist()


class _Repeated(Variable):
    def __init__(self, stored: Variable, rows: np.ndarray, dimension: str) -> None:
        self._stored, self._rows, self._dimension = stored, rows, dimension
        self.path, self.dtype, self.file = stored.path, stored.dtype, stored.file
        self.shape = (rows.size, *stored.shape[1:])

    @property
    def dimensions(self) -> tuple[str, ...]:
        return (self._dimension, *self._stored.dimensions[1:])

    def _attribute(self, name: str) -> Any:
        return self._stored._attribute(name)

    def _read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        return self._stored.raw()[self._rows][index]


class Flattened(Dataset):
    """The file, with the variables of its profiles, stations and trajectories repeated for each sample."""

    def __init__(self, file: Dataset) -> None:
        self._file = file
        self._variables = {variable.path: variable for variable in file.variables}
        # Trajectories go to their profiles by an index, and then profiles to their samples by a count.
        for index in self._links("instance_dimension"):
            self._repeat(index.text("instance_dimension"), index.dimensions[0], index.raw().astype(int))
        if len(counts := self._links("sample_dimension")) == 1:
            rows = np.repeat(np.arange(counts[0].size), counts[0].raw().astype(int).clip(0))
            self._repeat(counts[0].dimensions[0], counts[0].text("sample_dimension"), rows)

    def _links(self, attribute: str) -> list[Variable]:
        return [each for each in self._file.variables if each.text(attribute) and len(each.dimensions) == 1]

    def _repeat(self, instances: str, samples: str, rows: np.ndarray) -> None:
        for path, variable in self._variables.items():
            if variable.dimensions[:1] == (instances,):
                if not ((rows >= 0) & (rows < variable.shape[0])).all():
                    raise Unusable(f"some of its {samples} belong to no {instances}")
                self._variables[path] = _Repeated(variable, rows, samples)

    def get(self, path: str) -> Variable | None:
        return self._variables.get(path.strip("/"))

    def _paths(self) -> list[str]:
        return self._file.paths

    def _attribute(self, name: str) -> Any:
        return self._file._attribute(name)

    def attribute_names(self) -> list[str]:
        return self._file.attribute_names()

    def close(self) -> None:
        """The file is its opener's to close."""
