"""Files that are written whole or not at all, and what runs remember in them.

That state is lines of JSON under a format version. All of it can be made again.
"""

import hashlib
import json
import logging
import os
import time
import uuid
import zlib
from array import array
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

from l3proc.core import VERSION
from l3proc.core.errors import L3procError, NewerFormatError, ReadError

FORMAT_VERSION = 1
_SAVE_EVERY_S = 30

log = logging.getLogger(__name__)


@contextmanager
def atomic_write(path: Path, drafts: Path | None = None) -> Iterator[Path]:
    """A draft to write to, which then replaces `path` in one step.

    It lies beside `path`, or in `drafts`, which must be on the same file system.
    """
    draft = (drafts or path.parent) / f".{path.name[:40]}.{uuid.uuid4().hex[:8]}.draft"
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Make a file's content, or a folder's list of names, outlast a power cut."""
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError:
        if not path.is_dir():  # some network file systems cannot do it for folders
            raise
    finally:
        os.close(handle)


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stamp(status: os.stat_result) -> list[int]:
    # The change time shows a replacement that kept the size and the date.
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def digest(content: Any) -> str:
    """Of bytes, or of anything that JSON holds."""
    if not isinstance(content, bytes):
        content = json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:32]


def write_state(path: Path, parts: Iterable[dict[str, Any]]) -> None:
    lines = [json.dumps(part, separators=(",", ":")).encode() + b"\n" for part in parts]
    head = {"format_version": FORMAT_VERSION, "crc32": list(map(zlib.crc32, lines))}
    with atomic_write(path) as draft, draft.open("wb") as file:
        file.writelines([json.dumps(head).encode() + b"\n", *lines])


def read_state(path: Path) -> Generator[dict[str, Any], None, None]:
    """Each part, parsed only when asked for. A lost or damaged file ends early."""
    try:
        with path.open("rb") as file:
            head = json.loads(file.readline())
            if (version := head["format_version"]) > FORMAT_VERSION:
                raise NewerFormatError(path, version, FORMAT_VERSION, L3procError.exit_code)
            for crc in head.get("crc32", [None]):  # release 1.0.0 wrote none, and only its first part is used
                line = file.readline()
                if crc not in (None, zlib.crc32(line)) or not isinstance(part := json.loads(line), dict):
                    raise ValueError
                yield part
    except (FileNotFoundError, NotADirectoryError):
        return
    except (ValueError, KeyError, TypeError):
        report_damage(path)


def report_damage(path: Path) -> None:
    log.warning("%s is damaged: a run rebuilds it", path)


class Entry(NamedTuple):
    """What a file holds, or why it cannot be used.

    It is `unreachable` where the fault may lie with the machine or the installation.
    """

    kind: Literal["sound", "foreign", "unreadable", "unreachable"]
    content: Any

    @classmethod
    def of_error(cls, error: ReadError) -> "Entry":
        return cls("unreachable" if error.may_pass else "unreadable", error.cause)


@dataclass
class FileCache:
    """An entry for each of many files and a summary of them all, so that a run opens only what is new.

    The summary is stored first. While no file changes, the entries are not even parsed.
    """

    path: Path
    save: bool = True
    retry: bool = False  # also read the files that once failed
    fresh: dict[str, Entry] = field(default_factory=dict)  # the files that were read just now

    def summary(
        self,
        stamps: Mapping[str, list[int]],
        read: Callable[[list[str]], Iterable[tuple[str, Entry]]],
        summarise: Callable[[dict[str, Entry]], Any],
        reread: Collection[str] = (),
    ) -> Any:
        """Of the files that have these stamps. `read` gives the entries of the new ones, in any order."""
        numbers = array("d", chain.from_iterable(stamps.values()))
        listing = digest(os.fsencode("\0".join([VERSION, *stamps])) + numbers.tobytes())
        with closing(read_state(self.path)) as parts:
            before = next(parts, {})
            if before.get("listing") == listing and not (self.retry or reread):
                return before["summary"]
            # Another release may read the same files differently.
            stored = next(parts, {}) if before.get("release") == VERSION else {}
        # Another config may share the folder, so a file is forgotten only when it is gone.
        known = {path: row for path, row in stored.items() if path in stamps or os.path.lexists(path)}
        for path in stamps.keys() & known.keys():
            then, kind, _ = known[path]
            if then != stamps[path] or not self._is_settled(kind) or path in reread:
                del known[path]
        head: dict[str, Any] = {"release": VERSION}
        saved = time.monotonic()
        try:
            for path, entry in read([path for path in stamps if path not in known]):
                self.fresh[path], known[path] = entry, [stamps[path], *entry]
                if self.save and time.monotonic() > saved + _SAVE_EVERY_S:
                    write_state(self.path, [head, known])
                    saved = time.monotonic()
            entries = {path: Entry(*known[path][1:]) for path in stamps}
            summary = summarise(entries)
            if all(entry.kind != "unreachable" for entry in entries.values()):
                head |= {"listing": listing, "summary": summary}
            return summary
        finally:
            if self.save and (known != stored or head.get("listing") != before.get("listing")):
                write_state(self.path, [head, known])

    def settled_stamps(self) -> dict[str, list[int]]:
        """Those with which a file would not be read again."""
        head, known = [*read_state(self.path), {}, {}][:2]
        is_current = head.get("release") == VERSION
        return {path: row[0] for path, row in known.items() if is_current and self._is_settled(row[1])}

    def _is_settled(self, kind: str) -> bool:
        return kind == "sound" or (kind != "unreachable" and not self.retry)

    def forget(self, paths: Iterable[str]) -> None:
        """Have the next run read these files again."""
        known = next(islice(read_state(self.path), 1, None), {})
        write_state(self.path, [{"release": VERSION}, {path: known[path] for path in known.keys() - paths}])
