"""Writing a file whole or not at all, and telling whether one has changed."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
