"""Files in which runs remember things: lines of JSON under a format version, replaced whole."""

import json
import os
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import Any

from l3proc.core.errors import L3procError

FORMAT_VERSION = 1


def write_state(path: Path, parts: Iterable[Any]) -> None:
    draft = path.with_suffix(".draft")
    try:
        with draft.open("w", encoding="ascii") as file:
            for part in ({"format_version": FORMAT_VERSION}, *parts):
                file.write(json.dumps(part, separators=(",", ":")) + "\n")
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_state(path: Path) -> Generator[Any, None, None]:
    """Each part, parsed only when asked for. A lost or damaged file ends early: it can be made again."""
    try:
        with path.open("rb") as file:
            version = json.loads(file.readline())["format_version"]
            if version > FORMAT_VERSION:
                raise L3procError(
                    f"{path}: its format version is {version}, "
                    f"and this l3proc reads up to {FORMAT_VERSION}: upgrade it"
                )
            yield from map(json.loads, file)
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return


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
