"""Everything that one period's files hold. The modules beside this write and read them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntFlag
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from l3proc.checks import Check
from l3proc.core.errors import NewerFormatError, ReadError
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.core.quantity import Quantity
from l3proc.corrections.settings import Offsets


@dataclass(frozen=True)
class Provenance:
    config: str = ""  # the resolved config as YAML, enough to make the product again
    fingerprint: str = ""  # of the inputs and the science settings
    granules: Sequence[str] = ()
    skipped: Mapping[str, str] = field(default_factory=dict)  # file: cause
    attributes: Mapping[str, str] = field(default_factory=dict)  # the user's own, such as creator_name
    headers: Mapping[str, list[Any]] = field(default_factory=dict)  # columns that identify the granules
    simulated: bool = False  # whether any granule says that it is
    margin_days: float = 0.0  # how far beyond the period samples were used
    step_days: int | None = None  # from one period's start to the next, for running means
    # Of the in situ values that it took: their `values`, `days`, `files`, `bounds` and `positions`.
    reference: Mapping[str, Any] = field(default_factory=dict)
    # Digests of what it took besides granules, by name and by period. Releases 1.0.0 and 1.1.0 have none.
    inputs: dict[str, dict[str, str]] | None = None


@dataclass(frozen=True)
class Contribution:
    """One mission's part in a merged product."""

    format: str
    samples: int  # of the period, inside the grid
    share: float  # of the weight
    level: str  # the format of the first mission named
    offset: float | None  # from that one, as a mean over the mapped cells; None if it is not known
    offset_from: str | None  # the period in which it was measured
    drift: float | None  # the offset's standard deviation in time, within that period
    stripes: Offsets | None


@dataclass(frozen=True)
class Product:
    period: Period
    grid: Grid
    quantity: Quantity
    source: str  # the input format
    method: str  # the mapping method in words
    # (lat, lon) arrays under the suffix of their variable's name: "", "_dx", "_dy", "_count", "_flag",
    # "_variance", "_bias", "_error", "_point_error", "_bin", "_bin_count", "_bin_std" and "_bin_error".
    # If calibrated, also "_calibration"; if merged, "_offset_smos" and "_offset_smos_error" for each
    # mission but the first.
    fields: Mapping[str, np.ndarray]
    samples: int  # those kept
    rejected: Mapping[str, int]
    warnings: Sequence[str]
    checks: Sequence[Check]
    offsets: Offsets | None  # None where none were removed
    provenance: Provenance
    missions: Sequence[Contribution] = ()  # empty unless merged
    matchups: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)  # each mission's columns
    model: Mapping[str, Any] = field(default_factory=dict)  # what was learned, as `.qc.json` records it


FORMAT_VERSION = 1


def require_known_version(path: Path, version: object, newest: int = FORMAT_VERSION) -> None:
    if not isinstance(version, Integral) or int(version) < 1:
        raise ReadError(path, "not written by l3proc: it has no valid format version")
    if int(version) > newest:
        raise NewerFormatError(path, version, FORMAT_VERSION)


class Flag(IntFlag):
    LAND = 1  # masked out
    NO_DATA = 2  # no sample in reach
    ORDER_REDUCED = 4  # the samples lie to one side, so the fit leans on a lower order
    EMPTY_BIN = 8  # mapped from samples outside the cell alone
    LIMITED = 16  # the fit ran far beyond its samples or out of the valid range, and was held back
