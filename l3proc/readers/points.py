"""What calibrates and validates a product: in situ values with their platforms, from many files."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import scipy  # its parts load on first use, so a run without a reference does not wait for them

from l3proc.core.errors import NoDataError, ReadError
from l3proc.core.quantity import Quantity
from l3proc.core.sphere import RADIUS_KM, unit_vectors
from l3proc.corrections.matchups import InSitu
from l3proc.readers.cf import conversion
from l3proc.readers.discover import find_files
from l3proc.readers.errors import GriddedError, naming
from l3proc.readers.formats import read_granule
from l3proc.readers.gridded import GriddedMap, read_maps, with_periods
from l3proc.readers.screening import SALINITY_RANGE, ScreeningSettings
from l3proc.readers.settings import InputSettings
from l3proc.samples.swath import Swath

_LINK_KM, _KM_PER_DAY = 150.0, 10.0  # a float surfaces every ten days, seldom over 100 km away
_MERGED_KM = 30.0
_NOTHING = InSitu(*(np.zeros(0, dtype) for dtype in (float, float, "M8[ms]", str, float)))


def read_in_situ(
    paths: Iterable[str | PathLike[str]], quantity: Quantity, input: InputSettings
) -> tuple[InSitu, list[str]]:
    """The calibration's values in files, folders and globs, each with a platform; and any warnings."""
    in_situ, _, warnings = read_reference(map(Path, find_files(paths)), quantity, input)
    return distinct_and_named(in_situ), warnings


def distinct_and_named(in_situ: InSitu) -> InSitu:
    """One value for each place and minute, and each with a platform's name."""
    in_situ = _each_once(in_situ, np.arange(len(in_situ)))
    if (unnamed := in_situ.platform == "").any():
        platform = in_situ.platform.astype(object)
        platform[unnamed] = _names_from_tracks(in_situ.select(unnamed))
        in_situ = replace(in_situ, platform=platform.astype(str))
    return in_situ


def read_reference(
    paths: Iterable[Path],
    quantity: Quantity,
    input: InputSettings,
    screening: ScreeningSettings | None = None,
) -> tuple[InSitu, list[GriddedMap], list[str]]:
    """The good surface values, each once; the maps of gridded files; and any warnings.

    A file that cannot serve is skipped with a warning, unless none can. `screening` is as in `read_points`.
    """
    parts, maps, errors = [], list[GriddedMap](), []
    warnings, rejected = list[str](), Counter[str]()
    for path in paths:
        try:
            try:
                points, swath = read_points(path, quantity, input, screening)
            except GriddedError:
                maps += read_maps(path, input.variable, quantity)
                continue
        except ReadError as error:
            cause = error.cause.replace("; name one of", ": set input.variable to one of")
            errors.append(ReadError(path, cause))  # without the traceback, which holds its arrays
            continue
        parts.append(points)
        warnings += swath.warnings
        rejected.update(swath.rejected)
    if not (parts or maps):
        raise errors[0] if errors else NoDataError("no reference files were found")
    joined = InSitu.joined(parts or [_NOTHING])
    in_situ = _each_once(joined, np.repeat(np.arange(len(parts)), np.array(list(map(len, parts)), int)))
    rejected["duplicates of those in other files"] = len(joined) - len(in_situ)
    warnings += [f"{count:,} observations left out: {reason}" for reason, count in (+rejected).items()]
    return (
        in_situ,
        with_periods(maps),
        [f"skipped {error}" for error in errors] + list(dict.fromkeys(warnings)),
    )


def read_points(
    path: Path, quantity: Quantity, input: InputSettings, screening: ScreeningSettings | None = None
) -> tuple[InSitu, Swath]:
    """One file's values in the quantity's units, and the swath that says what was dropped; or a `ReadError`.

    Without `screening` the file is the calibration's, to which no keys apply but its own. Spikes are kept,
    since a point in the sea has no footprint to smooth it. A platform that the file does not name is empty.
    """
    tests = screening or ScreeningSettings()
    limits = tests.valid_range or (SALINITY_RANGE if quantity.is_salinity else None)
    tests = tests.model_copy(update={"spikes": False, "valid_range": limits})
    try:
        granule = read_granule(path, input, tests, by_platform=True)
        swath = granule.swath
        with naming(path):
            named = bool(input.variable) or not granule.header.samples
            scale, offset = conversion(granule.variable, swath.quantity, quantity, named)
    except ReadError as error:
        if screening:
            raise
        is_gridded = isinstance(error, GriddedError)
        cause = (
            "is a gridded field, and calibration needs observations at points" if is_gridded else error.cause
        )
        raise ReadError(path, _for_calibration(cause)) from error.__cause__
    if not screening:
        swath = replace(swath, warnings=tuple(map(_for_calibration, swath.warnings)))
    lon, lat, value = (column.astype(float) for column in (swath.lon, swath.lat, swath.value))
    return InSitu(lon, lat, swath.time, granule.platforms[swath.orbit], value * scale + offset), swath


def _for_calibration(message: str) -> str:
    """With only such advice as applies to the files of `calibration.reference`."""
    message = message.replace("input.variable", "calibration.variable")
    no_key = r"(: |; | \()[^:;(]*(input\.(lat|lon|time)|screening\.rules).*"
    return re.sub(no_key, "; the calibration has no key for that, so mend a copy of the file", message)


def _each_once(joined: InSitu, file: np.ndarray) -> InSitu:
    """Of files with a value at the same place and minute, the first that names its platform gives it."""
    order = np.argsort(joined.platform == "", kind="stable")
    keys = np.column_stack([np.rint(joined.time.view(np.int64) / 6e4), joined.lon, joined.lat])[order]
    _, firsts, event = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    kept = order[file[order] == file[order][firsts][event.ravel()]]
    return joined.select(kept[np.lexsort((joined.lat[kept], joined.lon[kept], joined.time[kept]))])


def _names_from_tracks(in_situ: InSitu) -> np.ndarray:
    """Values of one month that a chain of short steps in place and time joins are one platform's.

    Over longer times such chains would join a whole fleet. Each is named after its first value.
    """
    lon, lat, time = in_situ.lon, in_situ.lat, in_situ.time
    days = (time - np.datetime64(0, "ms")) / np.timedelta64(1, "D")
    months = time.astype("M8[M]").astype(float)
    events = np.column_stack([RADIUS_KM * unit_vectors(lon, lat), _KM_PER_DAY * days, 2 * _LINK_KM * months])
    _, kept, merged = np.unique(events // _MERGED_KM, axis=0, return_index=True, return_inverse=True)
    links = scipy.spatial.KDTree(events[kept]).query_pairs(_LINK_KM, output_type="ndarray")
    graph = scipy.sparse.coo_array((np.ones(len(links)), links.T), shape=(kept.size, kept.size))
    track = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][merged.ravel()]
    firsts = np.unique(track, return_index=True)[1]  # they are in order of time
    return np.array([f"{time[i].astype('M8[h]')} {lon[i]:.2f} {lat[i]:.2f}" for i in firsts], str)[track]
