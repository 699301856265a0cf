"""The version of the product's layout. It rises only when older readers would misread a file."""

from numbers import Integral
from pathlib import Path

from l3proc.core.errors import ReadError

FORMAT_VERSION = 1


def require_known_version(path: Path, version: object) -> None:
    if not isinstance(version, Integral) or int(version) < 1:
        raise ReadError(path, "not written by l3proc: it has no valid format version")
    if int(version) > FORMAT_VERSION:
        raise ReadError(
            path, f"its format version is {version}, and this l3proc reads up to {FORMAT_VERSION}: upgrade it"
        )
