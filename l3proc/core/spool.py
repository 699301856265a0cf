"""Long columns are kept in scratch files, so that a period of any size fits in memory.

Such a column is an ordinary array, mapped from a file that has no name and so cannot be left behind. What is
read of it stays in memory until `release`, so code that goes through one does so a chunk at a time.
"""

import ctypes
import logging
import mmap
import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any
from weakref import WeakSet

import numpy as np

from l3proc.core.errors import L3procError
from l3proc.core.threads import chunks, streamed

LARGEST_IN_MEMORY = 1 << 25  # bytes
_CHUNK = 1 << 18  # entries
_MAPPINGS: WeakSet[mmap.mmap] = WeakSet()
_LOCK = threading.Lock()

log = logging.getLogger(__name__)


class GrowingColumn:
    """An array that is put together from parts of one type."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._file: IO[bytes] | None = None
        self._bytes = 0

    def append(self, part: np.ndarray) -> None:
        self._parts.append(part)
        self._bytes += part.nbytes
        if self._bytes > LARGEST_IN_MEMORY and (folder := scratch_folder()):
            self._write(folder)

    def _write(self, folder: Path) -> None:
        try:
            self._file = self._file or tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            for part in self._parts:
                self._file.write(np.ascontiguousarray(part).view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            if self._file:
                with suppress(OSError):
                    self._file.close()
            raise L3procError(
                f"{folder}: cannot keep the samples of a large period there ({error.strerror}): "
                "it takes about 60 bytes a sample, so make room or name another folder in TMPDIR"
            ) from error
        self._parts = [self._parts[0][:0].copy()]

    def finished(self) -> np.ndarray:
        parts, self._parts = self._parts, []
        if not self._file:
            return np.concatenate(parts)
        with self._file, _LOCK:
            _MAPPINGS.add(mapping := mmap.mmap(self._file.fileno(), 0))
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)  # or glibc would hoard the memory that the parts had
        flat: np.ndarray = np.ndarray(self._bytes // parts[0].itemsize, parts[0].dtype, mapping)
        return flat.reshape(-1, *parts[0].shape[1:])


def joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    column = GrowingColumn()
    for part in parts:
        column.append(part)
    return column.finished()


def stored(values: np.ndarray) -> np.ndarray:
    """The same values, for keeping."""
    release()
    return joined([values]) if values.nbytes > LARGEST_IN_MEMORY else values


def computed(work: Callable[[slice], np.ndarray], size: int) -> np.ndarray:
    """`work` on each chunk of `size` entries, in threads, with its results end to end."""

    def worked(part: slice) -> np.ndarray:
        values = work(part)
        release()
        return values

    return work(slice(0, size)) if size <= _CHUNK else joined(streamed(worked, chunks(size, _CHUNK)))


def in_turn(size: int) -> Iterator[slice]:
    """The chunks of `size` entries, for a loop that reads columns."""
    for part in chunks(size, _CHUNK):
        yield part
        release()


def take(column: np.ndarray, which: Any) -> np.ndarray:
    """`column[which]`. It needs little memory if `which` ascends."""
    if not (is_spooled(column) and isinstance(which, np.ndarray)):
        return column[which]
    which = np.flatnonzero(which) if which.dtype == bool else which

    def taken(some: np.ndarray) -> np.ndarray:
        values = column[some]
        release(column)
        return values

    cuts = np.searchsorted(which, np.arange(0, len(column), 16 * _CHUNK, dtype=which.dtype)[1:])
    return joined(map(taken, np.split(which, np.sort(cuts))))


def changes(*columns: np.ndarray) -> np.ndarray:
    """The entries at which any of the columns differs from the entry before."""

    def within(part: slice) -> np.ndarray:
        differ = [column[part.start + 1 : part.stop + 1] != column[part] for column in columns]
        return part.start + 1 + np.flatnonzero(np.any(differ, axis=0))

    return computed(within, max(len(columns[0]) - 1, 0))


def is_spooled(column: np.ndarray) -> bool:
    return _mapping_of(column) is not None


def release(column: np.ndarray | None = None) -> None:
    """Give back the memory of what was read from one column, or from all. It can always be read again."""
    with _LOCK:
        mappings = list(_MAPPINGS) if column is None else [_mapping_of(column)]
    for mapping in mappings:
        if mapping is not None:
            mapping.madvise(mmap.MADV_DONTNEED)


def _mapping_of(column: Any) -> mmap.mmap | None:
    while isinstance(column, np.ndarray):
        column = column.base
    return column if isinstance(column, mmap.mmap) and column in _MAPPINGS else None


@cache
def scratch_folder(mounts: Path = Path("/proc/self/mounts")) -> Path | None:
    """The temporary folder, or else /var/tmp, if it is on a disk."""
    folders = [Path("/var/tmp")]
    with suppress(OSError):
        folders.insert(0, Path(tempfile.gettempdir()))
    for folder in folders:
        if os.access(folder, os.W_OK) and _file_system(folder.resolve(), mounts) not in ("tmpfs", "ramfs"):
            return folder
    log.warning("no temporary folder is on a disk, so all samples stay in memory: name one in TMPDIR")
    return None


def _file_system(folder: Path, mounts: Path) -> str | None:
    try:
        lines = [line.split() for line in mounts.read_text(errors="surrogateescape").splitlines()]
    except OSError:
        return None
    kinds = {Path(place.replace("\\040", " ")): kind for _, place, kind, *_ in lines}
    return next((kinds[place] for place in (folder, *folder.parents) if place in kinds), None)
