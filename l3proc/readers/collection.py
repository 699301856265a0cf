"""Many files as one swath."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, Union

from pydantic import ValidationError

from l3proc.core.errors import NoDataError, ReadError, UsageError
from l3proc.core.paths import Url, as_url
from l3proc.core.period import Period, span_of
from l3proc.core.text import one_line
from l3proc.core.threads import forked
from l3proc.readers.cf.grids import spanned, with_spans
from l3proc.readers.duplicates import best_versions, require_one_mission, set_aside_strays
from l3proc.readers.formats import read_granule, read_object
from l3proc.readers.granule import Granule
from l3proc.readers.remote import Extent
from l3proc.readers.remote.copies import Copies
from l3proc.readers.screening import ScreeningSettings
from l3proc.readers.settings import InputSettings
from l3proc.samples.swath import Swath, concatenate

if TYPE_CHECKING:
    import pandas
    import xarray

Source = Union[
    str, PathLike[str], Url, "xarray.Dataset", "xarray.DataArray", "xarray.DataTree", "pandas.DataFrame"
]
Paths = Source | Iterable[Source]

log = logging.getLogger(__name__)


def read(
    paths: Paths,
    *,
    variable: str | None = None,
    format: str = "auto",
    screen: bool = True,
    direction: str = "all",
    beams: Sequence[int] | None = None,
    **keys: Any,
) -> Swath:
    """Read Level 2 files, folders, globs, URLs, xarray Datasets or pandas DataFrames into one swath.

    A Dataset, decoded or not, is read as its file would be, and a DataFrame as a table. The keywords are the
    config's keys under `input` and `screening`, such as `units="m"` or `rules={"variable": "qc", "max": 1}`.

    `variable` is the salinity if not given. `screen=False` keeps every sample with a value, a position
    and a time; otherwise `direction` ("ascending" or "descending") and `beams` choose among them.
    An orbit that is present twice counts once. Unreadable and stray files are skipped, logged and listed in
    the swath's `warnings`; if no file can be read, the first one's error is raised.
    """
    keys = {
        "variable": variable,
        "format": format,
        "enabled": screen,
        "direction": direction,
        "beams": beams,
        **keys,
    }
    known = [*InputSettings.model_fields, *ScreeningSettings.model_fields]
    for key in keys.keys() - known:
        raise UsageError(f"read has no keyword {key!r}: choose from {', '.join(known[1:])}")
    try:
        input = InputSettings.model_validate(
            {key: keys.pop(key) for key in InputSettings.model_fields if key in keys}
        )
        screening = ScreeningSettings.model_validate(keys)
    except ValidationError as error:
        raise UsageError(
            "; ".join(
                f"{'.'.join(map(str, fault['loc'])) or 'screening'}: {fault['msg']}"
                for fault in error.errors()
            )
        ) from None
    return read_swath(paths, input, screening)


def read_swath(
    paths: Paths, input: InputSettings, screening: ScreeningSettings, period: Period | None = None
) -> Swath:
    """The screened samples of every orbit in `paths`, in time order. `period` limits what is fetched."""
    if input.merge:
        raise UsageError(
            "only `l3proc run` merges missions, and this takes one at a time: "
            f"leave out input.merge, and choose one with input.format, such as {input.merged[0]}"
        )

    def attempt(path: str) -> Granule | ReadError:
        try:
            if path in objects:
                return read_object(objects[path], path, input, screening)
            return read_granule(path, input, screening)
        except ReadError as error:
            return ReadError(path, error.cause)  # without the traceback, which holds the file's arrays

    def handed_over() -> Iterator[Swath]:
        for header in kept or headers[:1]:
            yield spanned(granules.pop(header.path).swath, header)

    paths, objects = _sources(paths)
    files = Copies(extent=Extent([span_of(period)]) if period else Extent()).find(paths)
    # A lazy Dataset may be read by a library that is not safe in threads.
    results = [*forked(attempt, list(files)), *map(attempt, objects)]
    granules = {result.header.path: result for result in results if isinstance(result, Granule)}
    errors = [result for result in results if isinstance(result, ReadError)]
    del results
    if not granules:
        raise errors[0] if errors else NoDataError(f"no granules were found in {', '.join(map(str, paths))}")
    headers, strays = set_aside_strays(granule.header for granule in granules.values())
    errors += [ReadError(path, cause) for path, cause in strays.items()]
    require_one_mission(headers)
    kept, _ = best_versions(with_spans(headers))
    swath = next(handed_over()) if len(kept) == 1 else concatenate(handed_over())
    warnings = (*swath.warnings, *(f"skipped {error}" for error in errors))
    for warning in warnings:
        log.warning("%s", one_line(warning))
    return replace(swath, warnings=warnings)


def _sources(given: Any) -> tuple[list[str | PathLike[str]], dict[str, Any]]:
    """The paths, and what is in memory under a label for messages."""

    def in_memory(source: Any) -> bool:
        return hasattr(source, "dims") or (hasattr(source, "iloc") and hasattr(source, "columns"))

    several = isinstance(given, Iterable) and not isinstance(given, str) and not in_memory(given)
    paths, objects = [], {}
    for number, source in enumerate(given if several else [given], 1):
        if isinstance(source, str | PathLike | Url):
            paths.append(as_url(source))
        elif in_memory(source):
            # A file's name may tell its version or its date.
            name = str(getattr(source, "encoding", {}).get("source", "") if hasattr(source, "dims") else "")
            label = f"{type(source).__name__}{f' {number}' * several}"
            objects[f"{label} of {PurePath(name).name}" if name else label] = source
        else:
            raise UsageError(
                f"read takes paths, xarray Datasets and pandas DataFrames, not {type(source).__name__}"
            )
    return paths, objects
