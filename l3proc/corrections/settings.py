"""The `stripes` and `calibration` sections of the config, and the offsets as a product records them."""

from dataclasses import dataclass
from os import PathLike
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from l3proc.core.settings import ConfigPath, Km, Section


class StripeSettings(Section):
    enabled: bool = Field(
        True, description="Remove offsets between beams and between pass directions, and the errors below."
    )
    min_crossovers: int = Field(500, ge=1, description="With fewer crossovers, nothing is removed.")
    pass_errors: bool = Field(True, description="Remove the slowly varying error that a pass's beams share.")
    beam_drift: bool = Field(True, description="Remove each beam's drift from the others over weeks.")
    regional_directions: bool = Field(
        True, description="Remove regional differences between the directions, as from interference."
    )


@dataclass(frozen=True)
class Offsets:
    """What was subtracted from each group of samples, linear in latitude between the knots."""

    beam: np.ndarray  # (group,)
    direction: np.ndarray  # (group,)
    lat: np.ndarray  # (knot,)
    value: np.ndarray  # (group, knot)
    crossovers: int


def _as_list(value: Any) -> Any:
    return [] if value is None else [value] if isinstance(value, str | PathLike) else value


class CalibrationSettings(Section):
    reference: Annotated[list[ConfigPath], BeforeValidator(_as_list)] = Field(
        [],
        description="Files, folders and globs of floats, ships or tables to calibrate against.",
    )
    variable: str | None = Field(None, description="Their variable or column; the salinity if not given.")
    radius_km: Km = Field(150, gt=0, le=1000, description="Samples this near a reference value are matched.")
    window_days: float = Field(7, gt=0, le=100, description="And this near in time, before or after it.")
    earlier_days: float = Field(
        28,
        ge=0,
        le=366,
        description="Also use the matchups in the products that end less than this long before the period. "
        "With 0, periods do not wait for each other.",
    )
