"""Any swath or track that follows the CF conventions, or nearly does."""

import re

import numpy as np

from l3proc.core.passes import Passes, find_passes
from l3proc.core.quantity import is_salinity
from l3proc.readers.cf import identity
from l3proc.readers.cf.clocks import is_part_of_time, sample_times
from l3proc.readers.cf.coordinates import aligned, axes_in, by_role, coordinate, spelt_out
from l3proc.readers.cf.decoding import decode, decode_exactly, decoded, described, salinities
from l3proc.readers.cf.ragged import Flattened
from l3proc.readers.containers.dataset import Dataset, Variable
from l3proc.readers.errors import Unusable, listing
from l3proc.readers.in_situ import FLAG, Companion, platform_names, surface_values
from l3proc.readers.samples import Samples
from l3proc.readers.screening import Flags
from l3proc.readers.settings import InputSettings

_NOT_A_SWATH = "a Level 3 map or other gridded field, not a Level 2 swath"
_PLATFORM_ATTRIBUTES = ("wmo_platform_code", "platform_code", "wmo_id", "site_code")


def read(file: Dataset, name: str, settings: InputSettings) -> Samples:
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
    orbit, course = identity.label(file, track, passes, value.shape[-1] if wide else 1)
    return Samples(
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
        version=identity.version(file, name),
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
