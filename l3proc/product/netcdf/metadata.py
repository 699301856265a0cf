"""A product's global attributes: ACDD's for discovery, and l3proc's own for provenance."""

import json
from datetime import UTC, datetime
from typing import Any

import numpy as np

from l3proc.checks.verdict import verdict
from l3proc.core.grid import Grid
from l3proc.core.period import DAY, Period
from l3proc.core.sphere import wrap_longitude
from l3proc.core.text import capitalised
from l3proc.core.version import VERSION
from l3proc.product.model import FORMAT_VERSION, Product, Provenance
from l3proc.product.qc import missions_record, offsets_record

CONVENTIONS = "CF-1.12"
SIMULATED = "Made from simulated granules. These are not measurements."
_SALINITY_KEYWORDS = {
    "keywords": "EARTH SCIENCE > OCEANS > SALINITY/DENSITY > SALINITY",
    "keywords_vocabulary": "GCMD Science Keywords",
}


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
