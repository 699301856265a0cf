"""Recognise a file's format by its content, and read it."""

import re
from collections.abc import Callable
from dataclasses import replace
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
from l3proc.readers.errors import OtherFormatError, ProductError, Unusable, naming
from l3proc.readers.granule import Granule, empty_granule, gathered, screened
from l3proc.readers.missions import MISSIONS, mission
from l3proc.readers.references.fields import gridded_variables
from l3proc.readers.samples import Samples
from l3proc.readers.settings import InputSettings, ScreeningSettings

_SIMULATED = "Simulated by l3proc"  # how the `comment` of such a granule begins


def read_granule(path: str | PathLike[str], input: InputSettings, screening: ScreeningSettings) -> Granule:
    """Read and screen one file, or raise `ReadError`. Several threads may call this at once."""
    path = Path(path)
    with naming(path):
        content = unpack(path)
        if holds_dataset(content):
            with open_dataset(content) as file:
                return _of_dataset(path, file, input, screening)
        from l3proc.readers.tables import columns

        return _granule(path, lambda: ("table", columns.read(content, input, screening)), input, screening)


def read_object(source: Any, label: str, input: InputSettings, screening: ScreeningSettings) -> Granule:
    """As `read_granule`, for what xarray or pandas holds. `label` stands for it in messages."""
    path = Path(label)
    with naming(path), np.errstate(all="ignore"):
        if hasattr(source, "dims"):
            from l3proc.readers.containers.in_memory import InMemory

            return _of_dataset(path, InMemory(source, input.time_units), input, screening)
        from l3proc.readers.tables import columns, frames

        return _granule(
            path,
            lambda: ("table", columns.read_table(frames.Frame(source), input, screening)),
            input,
            screening,
        )


def _of_dataset(path: Path, file: Dataset, input: InputSettings, screening: ScreeningSettings) -> Granule:
    format = "cf" if input.format == "cf" else recognise(file)
    if input.format == "grid" and gridded_variables(file):
        return _granule(path, lambda: ("grid", grids.read(file, path.name, input)), input, screening)

    def read() -> tuple[str, Samples]:
        if format == "cf" and input.format != "cf" and saved.is_saved_swath(file, input):
            return saved.read(file, input)
        reader = import_module("l3proc.readers.cf.swaths") if format == "cf" else mission(format)
        samples = reader.read(file, path.name, input)
        return format, replace(samples, simulated=file.text("comment").startswith(_SIMULATED))

    if format == "cf" and file.text("l3proc_format_version"):
        raise ProductError(path, "a Level 3 product of l3proc, not a Level 2 swath")
    try:
        return _granule(path, read, input, screening)
    except (Unusable, ValueError, IndexError):
        if not _is_empty_subset(file):
            raise
    name = input.variable or "value"
    return empty_granule(path, format, name, quantity(name.rpartition("/")[2]))


def _granule(
    path: Path, read: Callable[[], tuple[str, Samples]], input: InputSettings, screening: ScreeningSettings
) -> Granule:
    format, samples = read()
    if input.format not in ("auto", format):  # only now, so that a broken file gives its own cause
        raise OtherFormatError(path, f"its format is {format}, and input.format is {input.format}")
    if input.uncertainty:
        stated = samples.lookup(input.uncertainty)
        if np.ma.isMaskedArray(stated):
            stated = np.ma.filled(stated.astype(float), np.nan)
        samples = replace(samples, uncertainty=stated)
    granule, tests = gathered(path, format, samples, screening)
    del samples  # which would otherwise double the memory that screening takes
    return screened(granule, tests, screening)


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
