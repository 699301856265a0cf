"""A product's attributes: CF's on each variable, ACDD's for discovery, and l3proc's own for provenance."""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np

from l3proc.checks import verdict
from l3proc.core import VERSION
from l3proc.core.grid import Grid
from l3proc.core.period import DAY, Period
from l3proc.core.quantity import Quantity
from l3proc.core.sphere import wrap_longitude
from l3proc.core.text import capitalised
from l3proc.core.units import Units
from l3proc.product import FORMAT_VERSION, Flag, Product, Provenance
from l3proc.product.qc import missions_record, offsets_record
from l3proc.readers.missions import MISSIONS

CONVENTIONS = "CF-1.12"
SIMULATED = "Made from simulated granules. These are not measurements."
_SALINITY_KEYWORDS = {
    "keywords": "EARTH SCIENCE > OCEANS > SALINITY/DENSITY > SALINITY",
    "keywords_vocabulary": "GCMD Science Keywords",
}

Kind = Literal["value", "gradient", "count", "flag", "variance", "bias", "error", "spread"]


def title(product: Product) -> str:
    return heading(product.quantity.long_name or product.quantity.name, product.period, product.provenance)


def heading(what: str, period: Period, provenance: Provenance) -> str:
    return f"{capitalised(what)}, {period.in_words}{' (simulated)' if provenance.simulated else ''}"


def history() -> str:
    return f"{_now()} made by l3proc {VERSION}"


def _now() -> str:
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"


def global_attributes(product: Product, identifier: str) -> dict[str, Any]:
    """The user's attributes may replace the descriptions, but never the facts that readers rely on."""
    what = product.quantity.long_name or product.quantity.name
    source = f"{'simulated ' if product.provenance.simulated else ''}{product.source}"
    period, margin = product.period, product.provenance.margin_days
    described = {
        "title": title(product),
        "summary": (
            f"{capitalised(period.adjective)} Level 3 map of {what} from {product.samples:,} "
            f"Level 2 samples ({source}), beside their bin average. Method: {product.method}."
            + (f" Samples up to {margin:g} days outside the {period.kind} inform the map." if margin else "")
        ),
        **(_SALINITY_KEYWORDS if product.quantity.is_salinity else {"keywords": f"{what}, Level 3"}),
        "id": identifier,
        "source": f"Level 2 swaths ({source})",
        "processing_level": "L3",
        "history": history(),
    }
    facts = {
        "Conventions": f"{CONVENTIONS}, ACDD-1.3",
        "date_created": _now(),
        "cdm_data_type": "Grid",
        "coordinates": "lat_bnds lon_bnds crs",  # or xarray would stack them along time
        "time_coverage_start": f"{period.first}T00:00:00Z",
        "time_coverage_end": f"{period.last + DAY}T00:00:00Z",
        "time_coverage_duration": period.duration,
        "time_coverage_resolution": f"P{step}D"
        if (step := product.provenance.step_days)
        else period.duration,
        **_extent(product.grid),
        **_provenance(product),
    }
    return described | dict(product.provenance.attributes) | facts


def _extent(grid: Grid) -> dict[str, Any]:
    west, east = grid.lon_edges[[0, -1]]
    south, north = grid.lat_edges[[0, -1]]
    # ACDD marks a region across 180 by a minimum above the maximum.
    west, east = (-180.0, 180.0) if grid.wraps else (wrap_longitude(west), -wrap_longitude(-east))
    return {
        "geospatial_lat_min": float(south),
        "geospatial_lat_max": float(north),
        "geospatial_lat_units": "degrees_north",
        "geospatial_lat_resolution": f"{np.median(np.diff(grid.lat_edges)):g} degree",
        "geospatial_lon_min": float(west),
        "geospatial_lon_max": float(east),
        "geospatial_lon_units": "degrees_east",
        "geospatial_lon_resolution": f"{np.median(np.diff(grid.lon_edges)):g} degree",
    }


def _provenance(product: Product) -> dict[str, Any]:
    """What varies in shape between products is JSON text, so that any of them open together."""
    provenance = product.provenance
    return {
        "l3proc_format_version": np.int32(FORMAT_VERSION),
        "l3proc_version": VERSION,
        "l3proc_variable": product.quantity.name,
        "l3proc_input_format": product.source,
        "l3proc_method": product.method,
        "l3proc_verdict": verdict(product.checks),
        "l3proc_samples": np.int64(product.samples),
        "l3proc_rejected": json.dumps({reason: int(count) for reason, count in product.rejected.items()}),
        "l3proc_warnings": json.dumps(list(product.warnings)),
        "l3proc_offsets": json.dumps(offsets_record(product.offsets)),
        "l3proc_fingerprint": provenance.fingerprint,
        "l3proc_config": provenance.config,
        "l3proc_skipped": json.dumps(dict(provenance.skipped)),
        "l3proc_granules": json.dumps(list(provenance.granules)),
        "l3proc_granule_headers": json.dumps(dict(provenance.headers), separators=(",", ":")),
        **({"l3proc_missions": json.dumps(missions_record(product))} if product.missions else {}),
        **({"l3proc_reference": json.dumps(dict(provenance.reference))} if provenance.reference else {}),
        **({"l3proc_inputs": json.dumps(provenance.inputs)} if provenance.inputs is not None else {}),
        **({"l3proc_simulated": SIMULATED} if provenance.simulated else {}),
    }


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
