"""Reading many granules, a few at a time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from l3proc.core.errors import L3procError, ReadError
from l3proc.core.month import Month
from l3proc.core.swath import Swath, concatenate
from l3proc.core.threads import streamed
from l3proc.pipeline.config import Config

if TYPE_CHECKING:
    from l3proc.readers import Granule


def read_each(paths: Sequence[str], config: Config) -> Iterator["Granule | ReadError"]:
    """Each file's granule, or what is wrong with it, in the order given."""
    if not paths:
        return iter(())
    from l3proc.readers import read_granule

    def attempt(path: str) -> "Granule | ReadError":
        try:
            return read_granule(path, config.input, config.screening)
        except ReadError as error:
            return error

    return streamed(attempt, paths)


def load_month(month: Month, granules: Mapping[str, str], config: Config, held: dict[str, Swath]) -> Swath:
    """The month's samples. `granules` maps paths to digests, and `held` is emptied of its swaths."""
    fresh = read_each([path for path, digest in granules.items() if digest not in held], config)

    def parts() -> Iterator[Swath]:
        for path, digest in granules.items():
            swath = held.pop(digest) if digest in held else _unchanged(next(fresh), path, digest)
            inside = month.holds(swath.time)
            yield swath if inside.all() else swath.select(inside)
        held.clear()

    return concatenate(parts())


def _unchanged(found: "Granule | ReadError", path: str, digest: str) -> Swath:
    if isinstance(found, ReadError):
        raise L3procError(f"{path} could be read before, but not now: {found.cause}")
    if found.digest != digest:
        raise L3procError(f"{path} changed during the run: run again")
    return found.swath
