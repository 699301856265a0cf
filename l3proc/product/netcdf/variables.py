"""What each variable of a product holds, as CF attributes."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from l3proc.core.flags import Flag
from l3proc.core.swath import Quantity
from l3proc.core.units import Units
from l3proc.readers.missions import MISSIONS

Kind = Literal["value", "gradient", "count", "flag", "variance", "bias", "error", "spread"]


@dataclass(frozen=True)
class Role:
    kind: Kind
    long_name: str  # around the quantity's own
    comment: str


ROLES = {
    "": Role("value", "{}", "The mapped field."),
    "_dx": Role("gradient", "eastward gradient of {}", "From the fit itself; missing where it has none."),
    "_dy": Role("gradient", "northward gradient of {}", "From the fit itself; missing where it has none."),
    "_count": Role("count", "samples in the fit of {}", "A sample counts in every fit that it reaches."),
    "_days": Role("count", "days in the fit of {}", "The distinct UTC days of the samples behind the value."),
    "_flag": Role("flag", "status of {}", "Why a cell has no value, or how its value is qualified."),
    "_variance": Role(
        "variance", "noise variance of {}", "From measurement noise, the correlated part included."
    ),
    "_bias": Role("bias", "smoothing bias of {}", "An estimate of map minus truth; not subtracted."),
    "_error": Role(
        "error", "standard error of {}", "The total error against the true {period} mean over the cell."
    ),
    "_point_error": Role(
        "error",
        "standard error of {} against a point",
        "The error against one float or ship value, taken anywhere in the cell and the period. Unless such "
        "values calibrated the period, it lacks what the samples do not resolve, and is a lower bound.",
    ),
    "_formal_error": Role(
        "error", "formal error of {}", "From optimal interpolation's own covariances, at the cell's centre."
    ),
    "_calibration": Role(
        "bias", "calibration of {}", "The bias against the in situ reference; subtracted before mapping."
    ),
    "_bin": Role("value", "bin average of {}", "The mean of the samples in the cell; holes are left open."),
    "_bin_count": Role("count", "samples in the bin average of {}", "Each sample counts in one cell."),
    "_bin_std": Role("spread", "standard deviation of binned {}", "The spread of the samples in the cell."),
    "_bin_error": Role(
        "error",
        "standard error of the bin average of {}",
        "The total error against the true {period} mean over the cell.",
    ),
}
for _name in MISSIONS:
    ROLES[f"_offset_{_name}"] = Role(
        "bias", f"offset of {_name}'s {{}}", "From the first mission merged; subtracted before mapping."
    )
    ROLES[f"_offset_{_name}_error"] = Role(
        "bias", f"standard error of the offset of {_name}'s {{}}", "It is part of the map's error."
    )
_UNCALIBRATED = " With no calibration, it holds only the prior for a bias that all passes share."
_ANCILLARY = {
    "": (
        "_count",
        "_days",
        "_flag",
        "_variance",
        "_bias",
        "_error",
        "_point_error",
        "_formal_error",
        "_calibration",
    ),
    "_bin": ("_bin_count", "_bin_std", "_bin_error"),
}
_CONTENT = {
    "value": "physicalMeasurement",
    "gradient": "physicalMeasurement",
    "count": "auxiliaryInformation",
}
FLAG_TYPE = np.int16


def variable_attributes(
    quantity: Quantity, suffix: str, present: Collection[str], period: str = "monthly"
) -> dict[str, Any]:
    """The attributes of the variable with this suffix, in a file that holds those `present`."""
    role = ROLES[suffix]
    attributes: dict[str, Any] = {
        "long_name": role.long_name.format(quantity.long_name or quantity.name),
        **_meaning(quantity, role.kind),
        "coverage_content_type": _CONTENT.get(role.kind, "qualityInformation"),
        "comment": role.comment.replace("{period}", period),
    }
    if suffix in ("_error", "_bin_error") and "_calibration" not in present:
        attributes["comment"] += _UNCALIBRATED
    if ancillary := [quantity.name + other for other in _ANCILLARY.get(suffix, ()) if other in present]:
        attributes["ancillary_variables"] = " ".join(ancillary)
    return attributes


def _meaning(quantity: Quantity, kind: Kind) -> dict[str, Any]:
    if kind == "count":
        return {"standard_name": "number_of_observations", "units": "1"}
    if kind == "flag":
        return {
            "standard_name": "status_flag",
            "flag_masks": np.array([flag.value for flag in Flag], FLAG_TYPE),
            "flag_meanings": " ".join(str(flag.name).lower() for flag in Flag),
        }
    units = Units.parse(quantity.units)
    text = {"gradient": units.per_km, "variance": units.squared}.get(kind, units.plain)
    meaning = {"units": text}
    if not (units.known and Units.parse(text).known):
        # To CF these are pure numbers. People can still see what the granules called them.
        meaning = {"units": "km-1" if kind == "gradient" else "1"}
        if units.plain:
            meaning["source_units"] = text
    if units.temperature:
        meaning["units_metadata"] = f"temperature: {'on_scale' if kind == 'value' else 'difference'}"
    # CF has no name or modifier for a gradient, a noise variance or a bias, and forbids inventing one.
    named = units.known and re.fullmatch(r"[A-Za-z]\w*", quantity.standard_name or "", re.ASCII)
    if named and kind in ("value", "spread", "error"):
        meaning["standard_name"] = f"{quantity.standard_name}{' standard_error' if kind == 'error' else ''}"
    if kind in ("value", "spread"):
        meaning["cell_methods"] = f"area: time: {'mean' if kind == 'value' else 'standard_deviation'}"
    return meaning
