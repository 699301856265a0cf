"""Recognise a file's format by its content, and read it."""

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

from l3proc.core.quantity import quantity
from l3proc.readers import saved
from l3proc.readers.cf import grids
from l3proc.readers.cf.coordinates import role_of
from l3proc.readers.cf.decoding import decode
from l3proc.readers.containers.archives import unpack
from l3proc.readers.containers.dataset import Dataset, Variable
from l3proc.readers.containers.opening import holds_dataset, open_dataset
from l3proc.readers.errors import GriddedError, OtherFormatError, ProductError, Unusable, naming
from l3proc.readers.granule import Granule, empty_granule, gathered, screened
from l3proc.readers.in_situ import TAO_FLAG
from l3proc.readers.missions import MISSIONS, mission
from l3proc.readers.references.fields import gridded_variables
from l3proc.readers.samples import Samples
from l3proc.readers.settings import InputSettings, ScreeningSettings

Read = Callable[[], tuple[str, Samples]]  # gives the format too

_SIMULATED = "Simulated by l3proc"  # how the `comment` of such a granule begins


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

    def read() -> tuple[str, Samples]:
        if format == "cf" and input.format != "cf" and saved.is_saved_swath(file, input):
            return saved.read(file, input)
        reader = import_module("l3proc.readers.cf.swaths") if format == "cf" else mission(format)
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

    return next((name for name in MISSIONS if all(map(present, mission(name).SIGNATURE))), "cf")
