"""What each input file holds, remembered so that a run opens only the files that are new to it."""

import logging
import os
import time
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from l3proc.core.calendar import DAY_MS, Span
from l3proc.core.errors import ReadError
from l3proc.core.paths import Url
from l3proc.core.swath import Swath
from l3proc.core.text import one_line
from l3proc.core.version import VERSION
from l3proc.pipeline.archive.inventory import ALWAYS, Inventory
from l3proc.pipeline.archive.loading import is_timeless, read_each
from l3proc.pipeline.config.model import Config
from l3proc.pipeline.publishing.folder import OutputFolder
from l3proc.pipeline.publishing.record import digest, read_state, stamp, write_state
from l3proc.readers.cf.grids import with_spans
from l3proc.readers.duplicates import Header
from l3proc.readers.errors import OtherFormatError
from l3proc.readers.remote.copies import Copies, find_input
from l3proc.readers.settings import ScreeningSettings

_SAVE_EVERY_S = 30
# Another release may read the same files differently, so its entries are not used.
_READERS = " ".join([VERSION, *Header._fields, "timelines"])
_YEARS = np.array(["1000", "10000"], "M8[ms]").astype(np.int64).tolist()  # that a file's name can hold

Progress = Callable[[str, int, int], None]  # what is being done, how many are done, and of how many
# A file's stamp and its kind: "sound", then its header and spans; or else a cause.
Entry = list[Any]
Keeper = Callable[[Header, Swath], None]  # is shown each granule that is read here
Delegate = Callable[[list[str]], Iterator[tuple[str, Entry]]]  # describes what it can of these files

log = logging.getLogger(__name__)


def survey(
    config: Config,
    save: bool,
    retry: bool = False,
    keep: Keeper | None = None,
    delegate: Delegate | None = None,
    progress: Progress | None = None,
) -> Inventory:
    """Find the input files and read the new ones. `retry` also reads those that once failed."""
    folder = OutputFolder(config.output.directory)
    with ExitStack() as stack:
        copies = Copies(folder.private / "remote", progress=progress)
        if not save and any(isinstance(path, Url) for path in config.input.paths):
            copies.scratch = Path(stack.enter_context(TemporaryDirectory(prefix="l3proc-")))
        files = find_input(config.input.paths, [folder.root, folder.rejected], copies)
        files.pop(str(config.output.log_file), None)
        return _catalogued(files, config, save, retry, keep, delegate, progress)


def _catalogued(
    files: Mapping[str, os.stat_result],
    config: Config,
    save: bool,
    retry: bool,
    keep: Keeper | None,
    delegate: Delegate | None,
    progress: Progress | None,
) -> Inventory:
    store = _store(config)
    listing = _listing_digest(files)
    with closing(read_state(store)) as parts:
        summary: dict[str, Any] = next(parts, {})
        if summary.get("listing") == listing and not retry:
            return Inventory.from_json(summary["inventory"])
        entries: dict[str, Entry] = next(parts, {}) if summary.get("l3proc") == _READERS else {}
    settled = {"sound"} if retry else {"sound", "unreadable", "foreign"}
    # Another config may share the folder, so a file is forgotten only when it is gone.
    entries = {path: entry for path, entry in entries.items() if path in files or os.path.lexists(path)}
    new = [
        path
        for path, status in files.items()
        if path not in entries or entries[path][0] != stamp(status) or entries[path][1] not in settled
    ]
    before = {path: entries.pop(path, None) for path in new}
    known: dict[str, Any] = {"l3proc": _READERS}
    saved = time.monotonic()
    try:
        for done, (path, entry) in enumerate(_read(new, config, keep, delegate), 1):
            entries[path] = [stamp(files[path]), *entry]
            if progress:
                progress("Reading", done, len(new))
            if save and time.monotonic() > saved + _SAVE_EVERY_S:
                write_state(store, [known, entries])
                saved = time.monotonic()
        inventory = _inventory({path: entries[path] for path in files})
        if all(entries[path][1] != "unreachable" for path in files):
            known |= {"listing": listing, "inventory": inventory.as_json()}
    finally:
        changed = any(entries.get(path) != entry for path, entry in before.items())
        if save and (changed or known.get("listing") != summary.get("listing")):
            write_state(store, [known, entries])
    if inventory.name:  # with no granule at all, the causes are the run's error
        for path in new:
            if entries[path][1] in ("unreadable", "unreachable"):
                log.warning("skipped %s: %s", one_line(path), entries[path][2])
            elif path in inventory.strays:
                log.warning("skipped %s: %s", one_line(path), inventory.strays[path])
    return inventory


def forget(config: Config, paths: Iterable[str]) -> None:
    """Have the next run read these files again."""
    store = _store(config)
    entries: dict[str, Entry] = next(islice(read_state(store), 1, None), {})
    write_state(store, [{"l3proc": _READERS}, {path: entries[path] for path in entries.keys() - paths}])


def _store(config: Config) -> Path:
    """One file for each way of reading, since the headers depend on it."""
    rules = config.screening.rules if config.screening.enabled else ()
    input = config.input.model_dump(exclude={"paths"}, exclude_defaults=True)
    way = digest([input, [vars(rule) for rule in rules], *(["timeless"] if config.period.is_all else [])])
    return OutputFolder(config.output.directory).private / f"catalogue-{way[:12]}.jsonl"


def _listing_digest(files: Mapping[str, os.stat_result]) -> str:
    stamps = array("d", [n for s in files.values() for n in (s.st_size, s.st_mtime, s.st_ctime)])
    return digest(os.fsencode("\0".join([_READERS, *files])) + stamps.tobytes())


def _read(
    paths: list[str], config: Config, keep: Keeper | None, delegate: Delegate | None
) -> Iterator[tuple[str, Entry]]:
    if paths:
        log.info("reading %s new or changed files", f"{len(paths):,}")
    left = dict.fromkeys(paths)
    for path, entry in delegate(paths) if delegate else ():
        del left[path]
        yield path, entry
    yield from describe_files(list(left), config, keep)


def describe_files(
    paths: list[str], config: Config, keep: Keeper | None = None
) -> Iterator[tuple[str, Entry]]:
    """Each file's entry, but for its stamp."""
    for path, found in zip(paths, read_each(paths, config), strict=True):
        if isinstance(found, ReadError):
            yield path, [_kind(found), found.cause]
            continue
        header = found.header
        if keep:
            keep(header, found.swath)
        yield path, ["sound", list(header[1:]), _spans(found, header, config)]


def _kind(error: ReadError) -> str:
    if isinstance(error, OtherFormatError):
        return "foreign"
    # Where the fault may lie with the machine or the installation, every run tries the file again.
    cause = error.__cause__
    passing = isinstance(cause, MemoryError) or (isinstance(cause, OSError) and cause.errno)
    return "unreachable" if passing else "unreadable"


def _spans(granule: Any, header: Header, config: Config) -> list[Span]:
    if header.is_empty:
        return []
    if is_timeless(header, config):
        return [ALWAYS]
    spans = [(header.start, header.end + 1)]
    months = np.array([granule.start, granule.end]).astype("M8[M]")
    if months[1] - months[0] > np.timedelta64(1, "M") and header.format != "grid":  # a track may have gaps
        from l3proc.readers.formats import read_granule

        if len(granule.swath) < granule.samples:  # the catalogue must not depend on the screening
            granule = read_granule(granule.path, config.input, ScreeningSettings(enabled=False))
        days = np.unique(granule.swath.time.view(np.int64) // DAY_MS)
        runs = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1) if days.size else []
        spans = [(int(run[0]) * DAY_MS, int(run[-1] + 1) * DAY_MS) for run in runs]
    spans = [(max(start, _YEARS[0]), min(end, _YEARS[1])) for start, end in spans]
    return [(start, end) for start, end in spans if start < end]


def _inventory(entries: Mapping[str, Entry]) -> Inventory:
    sound, unreadable, foreign = {}, {}, {}
    for path, (_, kind, detail, *spans) in entries.items():
        if kind == "sound":
            sound[path] = Header(path, *detail), spans[0]
        elif kind == "foreign":
            foreign[path] = detail
        else:
            unreadable[path] = detail
    for header in with_spans(header for header, _ in sound.values()):
        if header != sound[header.path][0]:
            sound[header.path] = header, [(header.start, header.end + 1)]
    return Inventory.of(sound, unreadable, foreign)
