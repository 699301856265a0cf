"""Errors meant for people, each with a one-line message and an exit status; and the sizes refused."""

from functools import cached_property
from os import PathLike
from typing import Any


class L3procError(Exception):
    """Base of every error that l3proc raises on purpose."""

    exit_code = 1


class UsageError(L3procError, ValueError):
    """A wrong argument, option or config value."""

    exit_code = 2


class NoDataError(L3procError):
    """No usable samples where some were asked for."""

    exit_code = 4


class ReadError(L3procError):
    """A file that cannot be used, and why."""

    exit_code = 4

    def __init__(self, path: str | PathLike[str], cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"

    @cached_property
    def may_pass(self) -> bool:
        """Whether the machine is at fault rather than the file, so that another try may succeed."""
        origin = self.__cause__
        return isinstance(origin, MemoryError) or bool(isinstance(origin, OSError) and origin.errno)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its origin does not reach another process."""
        return type(self), self.args, vars(self) | {"may_pass": self.may_pass}


class NewerFormatError(ReadError):
    """A file that a later release wrote. It is left as it is."""

    def __init__(self, path: str | PathLike[str], version: object, known: int, exit_code: int = 4) -> None:
        super().__init__(
            path, f"its format version is {version}, and this l3proc reads up to {known}: upgrade it"
        )
        self.args, self.exit_code = (path, version, known, exit_code), exit_code


class LockedError(L3procError):
    """Another run is writing to the same output folder."""

    exit_code = 75


# Each is well above anything real.
MAX_DECOMPRESSED_BYTES = 1 << 30
MAX_GRANULE_SAMPLES = 20_000_000
MAX_GRID_CELLS = 30_000_000
MAX_YAML_BYTES = 1 << 20
MAX_YAML_DEPTH = 20
