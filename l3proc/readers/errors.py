"""How readers say that a file is of no use."""

import errno
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

from l3proc.core.errors import L3procError, ReadError


class Unusable(Exception):
    """The cause alone; `naming` adds the file."""


class MissingFilter(Unusable, OSError):
    """A sound file that this installation cannot decompress. Its errno marks a fault of the machine."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.errno = errno.ENOSYS


class BadCell(Unusable):
    """A fault in a column of text; the table adds the line and the column's name."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


class GriddedError(ReadError):
    """A gridded file, where samples were expected."""


class ProductError(GriddedError):
    """One of l3proc's own products, where Level 2 input was expected."""


class OtherFormatError(ReadError):
    """A sound file, but not of the format that was asked for."""


@contextmanager
def naming(path: str | PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong while reading a file into a one-line `ReadError`, if the file is to blame."""
    try:
        yield
    except L3procError:
        raise
    except Exception as error:  # on damaged input, the libraries raise nearly every type there is
        if _of_the_installation(error):
            raise L3procError(
                f"the installation is at fault, and not {path}: "
                f"{type(error).__name__}: {' '.join(str(error).split())[:500]}; install l3proc again"
            ) from error
        cause = "".join(letter if letter.isprintable() else " " for letter in _cause(error))
        raise ReadError(path, cause[:5000]) from error


def listing(names: list[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _of_the_installation(error: Exception) -> bool:
    """Whether it arose in importing or compiling code, in which a file's content plays no part."""
    if isinstance(error, MemoryError):
        return False
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames}
    importing = any(frame.f_code.co_name == "<module>" for frame in frames)
    return isinstance(error, ImportError) or importing or bool(packages & {"numba", "llvmlite"})


def _cause(error: Exception) -> str:
    if isinstance(error, Unusable):
        return str(error)
    if isinstance(error, MemoryError):
        return "too large for the memory available"
    if isinstance(error, EOFError) or "truncated file" in str(error):
        return "truncated: the file ends early, as after an interrupted download"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return error.strerror.lower()
    return f"damaged or truncated ({error or type(error).__name__})"
