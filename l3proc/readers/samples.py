"""What a format's reader hands over: a file's arrays, decoded but not yet screened."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from l3proc.core.swath import UNKNOWN_DIRECTION, UNLIMITED, Quantity
from l3proc.readers.screening import Flags

NO_FLAGS = "some granules have no quality flags, so their producer's screening was not applied"


@dataclass(frozen=True)
class Samples:
    """Every array broadcasts to the shape of `value`. NaN and NaT mark what is missing."""

    variable: str  # its name in the file
    quantity: Quantity
    value: np.ndarray
    lon: np.ndarray
    lat: np.ndarray
    time: np.ndarray
    # Any other variable, by name. One with several planes for each sample has them along a first axis.
    lookup: Callable[[str], np.ndarray]
    # Whether a name is that of a variable which the mission's whole files have, and this subset lacks.
    lacks: Callable[[str], bool] = lambda _: False
    valid_range: tuple[float, float] = UNLIMITED  # as the file states it
    beam: np.ndarray | int = 1
    direction: np.ndarray | int = UNKNOWN_DIRECTION
    uncertainty: np.ndarray | None = None
    systematic: np.ndarray | None = None
    duration: np.ndarray | None = None  # see `Swath`
    rain: np.ndarray | None = None  # where the producer flags it
    flags: Sequence[Flags] = ()
    platforms: Callable[[], np.ndarray] = lambda: np.array("")  # the names of floats or ships
    wide: bool = False
    orbits: np.ndarray | None = None  # numbers that tell the file's orbits apart, if it has several
    by_time: np.ndarray | None = (
        None  # the flat indices in order of time, if the reader has sorted them already
    )
    in_order: bool = False  # whether each track already stands together, in scanning order
    orbit: str = ""  # the producer's label for the pass
    version: Sequence[int] = ()  # of two files of one orbit, the greater is the better
    course: Sequence[Sequence[float]] = ()  # see `Header`
    simulated: bool = False
    rejected: Mapping[str, int] = field(default_factory=dict)  # by an earlier screening
    warnings: tuple[str, ...] = ()


def version_numbers(text: str, count: int = 3) -> tuple[int, ...]:
    """`V5.0` as (5, 0, 0)."""
    return (*map(int, re.findall(r"\d{1,9}", text)), *[0] * count)[:count]


def part_of(name: str, pattern: str) -> str:
    """The group of `pattern` in a file's name; empty if it is not there."""
    found = re.search(pattern, name, re.IGNORECASE)
    return found[1] if found else ""
