"""Which files are meant by a list of files, folders and globs."""
# pathlib would double the cost of listing a large archive.
# ruff: noqa: PTH100, PTH110, PTH111, PTH112, PTH116, PTH118, PTH119, PTH123, PTH207, SIM905

import glob
import os
import re
import stat
from calendar import monthrange
from collections.abc import Collection, Iterable, Iterator
from datetime import date, timedelta

from l3proc.core.errors import UsageError
from l3proc.core.paths import require_local
from l3proc.core.period import DAY_MS, Span

IGNORE_MARKER = ".l3proc-ignore"  # a subfolder that holds this file is not searched

_CLUTTER_ENDINGS = frozenset(
    """
    md5 md5sum sha sha1 sha256 sha512 sha1sum sha256sum sha512sum cksum crc sum sfv checksum sig asc
    part partial filepart crdownload download tmp temp aria2 incomplete lock bak swp lftp-pget-status
    md rst log out err pdf doc docx rtf htm html xml json hdr met dmrpp lst png jpg jpeg gif svg db ini
    sh bat py ipynb yaml yml toml cfg
    """.split()
)
_CLUTTER_NAMES = re.compile(
    r"(readme|notes?|licen[cs]e|changelog|manifest|checksums?|(md5|sha\d*)sums?|wget-log|todo)(\.\w+)?"
)
_WILDCARD = re.compile(r"[*?[]")
_DAY_OF_YEAR = re.compile(r"Q(20\d\d)([0-3]\d\d)")  # as Aquarius has it
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?(0[1-9]|[12]\d|3[01])")


def find_files(
    paths: Iterable[str | os.PathLike[str]], exclude: Iterable[str | os.PathLike[str]] = ()
) -> dict[str, os.stat_result]:
    """Each file's absolute path and status, sorted by path.

    A file that is named outright is always taken. Searches leave out clutter and the `exclude` folders.
    """
    found: dict[str, os.stat_result] = {}
    closed = {_identity(status) for folder in exclude if (status := _status(os.fspath(folder)))}
    searched: set[tuple[int, int]] = set()
    for given in sorted(map(_absolute, paths)):
        if status := _status(given):
            if stat.S_ISDIR(status.st_mode):
                found.update(_search(given, status, closed, searched))
            else:
                found[given] = status
        elif _WILDCARD.search(given):
            found.update(_matches(given, closed, searched))
        else:
            raise UsageError(f"{given}: no such file or folder")
    return dict(sorted(found.items()))


def is_clutter(name: str) -> bool:
    """Whether a file's name shows it to be hidden, a checksum, a note or an unfinished download."""
    name = name.lower()
    return (
        name.startswith((".", "~$", "#"))
        or name.endswith("~")
        or name.rpartition(".")[2] in _CLUTTER_ENDINGS
        or _CLUTTER_NAMES.fullmatch(name) is not None
    )


def is_note(path: str) -> bool:
    return path.lower().endswith(".txt") and not _looks_tabular(path)


def is_searched(path: str) -> bool:
    """False for a file or folder that a search would pass over."""
    if not (status := _status(path)):
        return True
    path = os.path.abspath(path)
    if stat.S_ISDIR(status.st_mode):
        return _is_open(path, status, set())
    return _is_data(path, os.path.basename(path), status)


def searched_among(listing: Collection[str]) -> list[str]:
    """Those of a listing's relative paths that a search would take, going by their names."""

    def is_taken(path: str) -> bool:
        *folders, name = path.split("/")
        markers = ("/".join([*folders[: depth + 1], IGNORE_MARKER]) for depth in range(len(folders)))
        is_closed = any(map(_is_private, folders)) or any(marker in listing for marker in markers)
        return bool(name) and not (is_closed or is_clutter(name) or f"{path}.aria2" in listing)

    return sorted(filter(is_taken, listing))


def days_in_name(name: str) -> list[Span]:
    """The days that a file's name gives. One past its month's end is taken for the last."""
    days = [date(int(year), 1, 1) + timedelta(int(day) - 1) for year, day in _DAY_OF_YEAR.findall(name)]
    for year, month, day in () if days else (map(int, found) for found in _DATE.findall(name)):
        days.append(date(year, month, min(day, monthrange(year, month)[1])))
    starts = ((day - date(1970, 1, 1)).days * DAY_MS for day in days)
    return [(start, start + DAY_MS) for start in starts]


def _absolute(path: str | os.PathLike[str]) -> str:
    require_local(path)
    return os.path.abspath(os.path.expanduser(path))


def _is_private(folder: str) -> bool:
    return folder.startswith(".") or folder in ("__MACOSX", "lost+found", "@eaDir")


def _search(
    folder: str, status: os.stat_result, closed: set[tuple[int, int]], searched: set[tuple[int, int]]
) -> Iterator[tuple[str, os.stat_result]]:
    if _identity(status) in searched:  # a loop of links, or a folder given twice
        return
    searched.add(_identity(status))
    with os.scandir(folder) as scan:
        entries = {entry.name: entry for entry in scan}
    for name in sorted(entries):
        entry = entries[name]
        try:
            status = entry.stat()
        except OSError:  # a broken link, or a file that has just been moved
            continue
        if stat.S_ISDIR(status.st_mode):
            if _is_open(entry.path, status, closed):
                yield from _search(entry.path, status, closed, searched)
        elif _is_data(entry.path, name, status) and name + ".aria2" not in entries:
            yield entry.path, status


def _matches(
    pattern: str, closed: set[tuple[int, int]], searched: set[tuple[int, int]]
) -> Iterator[tuple[str, os.stat_result]]:
    root, deep, rest = pattern.partition(f"{os.sep}**{os.sep}")
    if deep:  # glob's own recursion follows loops of links
        for top in sorted(glob.glob(root + os.sep)):
            for folder in _folders(os.path.normpath(top), closed, set()):
                yield from _matches(os.path.join(glob.escape(folder), rest), closed, searched)
        return
    for path in sorted(glob.glob(pattern)):
        if not (status := _status(path)):
            continue
        if not stat.S_ISDIR(status.st_mode):
            if _is_data(path, os.path.basename(path), status):
                yield path, status
        elif _is_open(path, status, closed):
            yield from _search(path, status, closed, searched)


def _folders(top: str, closed: set[tuple[int, int]], seen: set[tuple[int, int]]) -> Iterator[str]:
    if (identity := _identity(os.stat(top))) in seen:
        return
    seen.add(identity)
    yield top
    with os.scandir(top) as scan:
        below = sorted(entry.path for entry in scan if os.path.isdir(entry))
    for folder in below:
        if _is_open(folder, os.stat(folder), closed):
            yield from _folders(folder, closed, seen)


def _is_open(folder: str, status: os.stat_result, closed: set[tuple[int, int]]) -> bool:
    return not (
        _is_private(os.path.basename(folder))
        or _identity(status) in closed
        or os.path.exists(os.path.join(folder, IGNORE_MARKER))
    )


def _is_data(path: str, name: str, status: os.stat_result) -> bool:
    return stat.S_ISREG(status.st_mode) and not is_clutter(name) and not is_note(path)


def _looks_tabular(path: str) -> bool:
    """A .txt file is a note unless its start has rows of numbers."""
    try:
        with open(path, "rb") as file:
            start = file.read(1 << 16).replace(b"\0", b"")
    except OSError:
        return True  # the reader will give the cause
    number = rb"(?<![\w.:/-])[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?![\w.:/-])"
    rows = [line for line in start.splitlines() if len(re.findall(number, line)) >= 3]
    return len(rows) > 2 or bool(rows and b"lat" in start.lower())


def _status(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def _identity(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino
