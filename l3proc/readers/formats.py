"""Recognise a file's format by its content, and read it."""

import json
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from l3proc.core.quantity import Quantity, quantity
from l3proc.readers.cf import decode, decode_exactly, grids
from l3proc.readers.cf.coordinates import role_of
from l3proc.readers.cf.times import decode_time
from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.containers.archives import unpack
from l3proc.readers.containers.opening import holds_dataset, open_dataset
from l3proc.readers.errors import GriddedError, OtherFormatError, ProductError, Unusable, naming
from l3proc.readers.granule import Granule, RawArrays, empty_granule, gathered, screened
from l3proc.readers.gridded import gridded_variables
from l3proc.readers.in_situ import TAO_FLAG
from l3proc.readers.missions import MISSIONS, mission_reader
from l3proc.readers.screening import ScreeningSettings
from l3proc.readers.settings import InputSettings
from l3proc.samples.swath import SAVED_MARK

Read = Callable[[], tuple[str, RawArrays]]  # gives the format too

_SIMULATED = "Simulated by l3proc"  # how the `comment` of such a granule begins

_COLUMNS = ("lon", "lat", "time", "value", "orbit", "beam", "direction")


def read_granule(
    path: str | PathLike[str], input: InputSettings, screening: ScreeningSettings, by_platform: bool = False
) -> Granule:
    """Read and screen one file, or raise `ReadError`. Several threads may call this at once.

    `by_platform` leaves the samples in the file's order, with each float or ship as an orbit of its own.
    """
    path = Path(path)
    finish = partial(_granule, path, input, screening, by_platform)
    with naming(path):
        content = unpack(path)
        if holds_dataset(content):
            with open_dataset(content) as file:
                return _of_dataset(path, file, input, finish)
        from l3proc.readers.tables import columns

        return finish(lambda: ("table", columns.read(content, input, screening)))


def read_object(source: Any, label: str, input: InputSettings, screening: ScreeningSettings) -> Granule:
    """As `read_granule`, for what xarray or pandas holds. `label` stands for it in messages."""
    path = Path(label)
    finish = partial(_granule, path, input, screening, False)
    with naming(path), np.errstate(all="ignore"):
        if hasattr(source, "dims"):
            from l3proc.readers.containers.in_memory import InMemory

            return _of_dataset(path, InMemory(source, input.time_units), input, finish)
        from l3proc.readers.tables import columns, frames

        return finish(lambda: ("table", columns.read_table(frames.Frame(source), input, screening)))


def _of_dataset(
    path: Path, file: Dataset, input: InputSettings, finish: Callable[[Read], Granule]
) -> Granule:
    format = "cf" if input.format == "cf" else recognise(file)

    def read() -> tuple[str, RawArrays]:
        if format == "cf" and input.format != "cf" and is_saved_swath(file, input):
            return read_saved(file, input)
        reader = import_module("l3proc.readers.cf.swaths") if format == "cf" else mission_reader(format)
        samples = reader.read(file, path.name, input)
        return format, replace(samples, simulated=file.text("comment").startswith(_SIMULATED))

    if format == "cf" and _holds_maps(file, input.variable):
        if input.format == "grid":
            return finish(lambda: ("grid", grids.read(file, path.name, input)))
        advice = "not a Level 2 swath: to take maps as input, set input.format to grid"
        if file.text("l3proc_format_version"):
            raise ProductError(path, f"a Level 3 product of l3proc, {advice}")
        raise GriddedError(path, f"a Level 3 map or other gridded field, {advice}")
    try:
        return finish(read)
    except (Unusable, ValueError, IndexError):
        if not _is_empty_subset(file):
            raise
    name = input.variable or "value"
    return empty_granule(path, format, name, quantity(name.rpartition("/")[2]))


def _holds_maps(file: Dataset, name: str | None) -> bool:
    """TAO stores its moorings on a grid, but they are points."""
    maps, named = gridded_variables(file), file.find(name) if name else None
    is_map = bool(maps) and (not named or named in maps) and not any(TAO_FLAG.fullmatch(v.name) for v in maps)
    return is_map or bool(file.text("l3proc_format_version"))


def _granule(
    path: Path, input: InputSettings, screening: ScreeningSettings, by_platform: bool, read: Read
) -> Granule:
    format, samples = read()
    if input.format not in ("auto", format):  # only now, so that a broken file gives its own cause
        raise OtherFormatError(path, f"its format is {format}, and input.format is {input.format}")
    if input.uncertainty:
        stated = samples.lookup(input.uncertainty)
        if np.ma.isMaskedArray(stated):
            stated = np.ma.filled(stated.astype(float), np.nan)
        samples = replace(samples, uncertainty=stated)
    names = np.array([""])
    if by_platform:
        names, orbits = np.unique(each := samples.platforms(), return_inverse=True)
        placed = (np.abs(samples.lat) <= 90) & np.isfinite(samples.lon) & ~np.isnat(samples.time)
        unplaced = {"no position or time": int(np.count_nonzero(np.isfinite(samples.value) & ~placed))}
        rejected = dict(Counter(samples.rejected) + Counter(unplaced))
        samples = replace(samples, in_order=True, orbits=orbits.reshape(each.shape), rejected=rejected)
    if format == "table":  # in single precision from here, as a swath has them, to spare memory
        with np.errstate(over="ignore"):
            samples = replace(samples, lat=samples.lat.astype("f4"), value=samples.value.astype("f4"))
    granule, tests = gathered(path, format, samples, screening)
    del samples  # which would otherwise double the memory that screening takes
    return replace(screened(granule, tests, screening), platforms=names)


def _is_empty_subset(file: Dataset) -> bool:
    """For an orbit that misses the region, subsetters return arrays of no length, or of one missing value."""

    def is_latitude(variable: Variable) -> bool:
        named = re.search(r"(?i)lat(itude)?$", variable.name) or role_of(variable) == "latitude"
        return bool(named) and variable.dtype.kind in "iuf"

    latitudes = list(filter(is_latitude, file.variables))
    return bool(latitudes) and all(lat.size <= 4 and np.isnan(decode(lat)).all() for lat in latitudes)


def recognise(file: Dataset) -> str:
    def present(path: str) -> bool:  # subsetters respell and flatten groups
        return bool(file.find(path) if "/" in path else file.get(path))

    return next((name for name in MISSIONS if all(map(present, mission_reader(name).SIGNATURE))), "cf")


def is_saved_swath(file: Dataset, settings: InputSettings) -> bool:
    """Whether it is one that is still whole, and is to be read as it was saved."""
    if not (mark := file.text(SAVED_MARK)) or settings.longitude or settings.latitude or settings.time:
        return False
    return settings.variable in (None, "value", json.loads(mark)["name"]) and all(map(file.get, _COLUMNS))


def read_saved(file: Dataset, settings: InputSettings) -> tuple[str, RawArrays]:
    """The format that its samples first had, and the samples."""

    def column(name: str) -> np.ndarray:
        return np.atleast_1d(file.require(name).raw())

    def marks(name: str) -> np.ndarray:  # `where` turns them into floats
        return np.nan_to_num(column(name)).astype(np.int32)

    about, value = json.loads(file.text(SAVED_MARK)), file.require("value")
    units, standard_name = settings.units or value.text("units"), value.text("standard_name")
    return about["format"], RawArrays(
        variable=about["name"],
        quantity=Quantity(
            about["name"], units or None, value.text("long_name") or about["name"], standard_name or None
        ),
        value=np.atleast_1d(decode_exactly(value)),
        lon=column("lon"),
        lat=column("lat"),
        time=np.atleast_1d(decode_time(file.require("time"))),
        lookup=lambda name: decode_exactly(file.require(name)),
        valid_range=tuple(about["valid_range"]),
        beam=marks("beam"),
        direction=marks("direction"),
        uncertainty=column("uncertainty") if file.get("uncertainty") else None,
        systematic=column("systematic") if file.get("systematic") else None,
        duration=column("duration") if file.get("duration") else None,
        rain=marks("rain") != 0 if file.get("rain") else None,
        wide=about["wide"],
        orbits=marks("orbit"),
        in_order=True,
        simulated=about["simulated"],
        rejected=about["rejected"],
        warnings=tuple(about["warnings"]),
    )
