"""In situ values with their platforms, from every kind of file that holds observations at points."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import scipy  # its parts load on first use, so a run without a reference does not wait for them

from l3proc.core.errors import NoDataError, ReadError
from l3proc.core.quantity import Quantity
from l3proc.core.sphere import RADIUS_KM, unit_vectors
from l3proc.core.swath import Swath
from l3proc.core.units import Units
from l3proc.corrections.calibration.matchups import InSitu
from l3proc.readers.containers.archives import unpack
from l3proc.readers.containers.opening import holds_dataset, open_dataset
from l3proc.readers.discover import find_files
from l3proc.readers.errors import Unusable, naming
from l3proc.readers.granule import Granule, make_granule
from l3proc.readers.references import profiles
from l3proc.readers.references.fields import gridded_variables
from l3proc.readers.references.observations import read_reference
from l3proc.readers.references.platforms import names_from_tracks, names_in_file, names_in_table
from l3proc.readers.samples import Samples
from l3proc.readers.settings import InputSettings, ScreeningSettings
from l3proc.readers.tables import columns as table


def read_in_situ(
    paths: Iterable[str | PathLike[str]], quantity: Quantity, input: InputSettings
) -> tuple[InSitu, list[str]]:
    """The good surface values of the quantity in files, folders and globs, each once; and any warnings.

    A file that cannot serve is skipped with a warning, unless none can.
    """
    parts, errors = [], []
    warnings: list[str] = []
    for path in map(Path, find_files(paths)):
        try:
            points, notes = read_points(path, quantity, input)
        except ReadError as error:
            errors.append(ReadError(path, error.cause))
            continue
        parts.append(points)
        warnings += notes
    if not parts:
        raise errors[0] if errors else NoDataError("no files were found to calibrate against")
    warnings = [f"skipped {error}" for error in errors] + list(dict.fromkeys(warnings))
    return distinct_and_named(InSitu.joined(parts)), warnings


def distinct_and_named(in_situ: InSitu) -> InSitu:
    """Each value once, and with a platform's name."""
    in_situ = _each_once(in_situ)
    if (unnamed := in_situ.platform == "").any():
        platform = in_situ.platform.astype(object)
        platform[unnamed] = names_from_tracks(
            in_situ.lon[unnamed], in_situ.lat[unnamed], in_situ.time[unnamed]
        )
        in_situ = replace(in_situ, platform=platform.astype(str))
    return in_situ


def read_points(path: Path, quantity: Quantity, input: InputSettings) -> tuple[InSitu, Sequence[str]]:
    """One file's values and warnings, or a `ReadError`. A platform that it does not name is empty."""
    with naming(path):
        granule, names = _read(path, input)
        _check_quantity(granule, quantity)
    swath = granule.swath
    lon, lat, value = (column.astype(float) for column in (swath.lon, swath.lat, swath.value))
    return InSitu(lon, lat, swath.time, names, value), swath.warnings


def _read(path: Path, input: InputSettings) -> tuple[Granule, np.ndarray]:
    """With each sample's platform. The satellite's screening does not apply to a reference."""
    content, screening = unpack(path), ScreeningSettings(spikes=False)

    def named(format: str, samples: Samples, names: np.ndarray) -> tuple[Granule, np.ndarray]:
        granule = make_granule(path, format, samples, screening)
        return granule, np.resize(names, samples.value.size)[_rows(samples, granule.swath)]

    if not holds_dataset(content):
        return named("table", table.read(content, input, screening), names_in_table(content, input))
    with open_dataset(content) as file:
        if gridded_variables(file):
            raise Unusable("is a gridded field, and calibration needs observations at points")
        if profiles.holds_profiles(file, input.variable):
            samples = profiles.read(file, input.variable)
            return named("profiles", samples, names_in_file(file, samples.value.size))
    granule = read_reference(path, input, screening)
    assert isinstance(granule, Granule)
    return granule, np.full(len(granule.swath), "")


def _rows(samples: Samples, swath: Swath) -> np.ndarray:
    """Where each sample stood in its file, before they were sorted and screened."""
    if not len(swath):
        return np.zeros(0, int)

    def events(each: Samples | Swath) -> np.ndarray:
        seconds = (each.time - swath.time[0]) / np.timedelta64(1, "s")
        return np.column_stack([RADIUS_KM * unit_vectors(each.lon, each.lat), seconds, each.value])

    with np.errstate(invalid="ignore"):  # a position may be infinite
        stored = events(samples)
    rows = np.flatnonzero(np.isfinite(stored).all(axis=1))
    return rows[scipy.spatial.KDTree(stored[rows]).query(events(swath))[1]]


def _check_quantity(granule: Granule, ours: Quantity) -> None:
    """Another quantity, or other units, would be subtracted as a bias."""
    theirs = granule.swath.quantity
    if theirs.is_salinity != ours.is_salinity and theirs.name != "value":
        raise Unusable(f"gave {granule.variable}, and the samples hold {ours.name}: set calibration.variable")
    if ours.units and theirs.units and Units.parse(ours.units) != Units.parse(theirs.units):
        raise Unusable(f"{granule.variable} is in {theirs.units}, and the samples are in {ours.units}")


def _each_once(in_situ: InSitu) -> InSitu:
    """A float's own file repeats those of its cycles. Of two copies, one that names its platform stays."""
    in_situ = in_situ.select(np.argsort(in_situ.platform == "", kind="stable"))
    keys = np.column_stack([in_situ.time.view(np.int64), in_situ.lon, in_situ.lat])
    return in_situ.select(np.unique(keys, axis=0, return_index=True)[1])
