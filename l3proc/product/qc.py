"""The `.qc.json` file: a period's verdict and checks, for programs."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from l3proc.checks import verdict
from l3proc.core import VERSION
from l3proc.core.errors import ReadError
from l3proc.corrections.settings import Offsets
from l3proc.product import FORMAT_VERSION, Product, require_known_version


def write_qc(product: Product, path: Path) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "l3proc_version": VERSION,
        "month": str(product.period),
        "period": str(product.period),
        "variable": product.quantity.name,
        "simulated": product.provenance.simulated,
        "verdict": verdict(product.checks),
        "checks": [asdict(check) for check in product.checks],
        "samples": product.samples,
        "rejected": product.rejected,
        "warnings": list(product.warnings),
        "granules": len(product.provenance.granules),
        "skipped": product.provenance.skipped,
        "offsets": offsets_record(product.offsets),
        **({"missions": missions_record(product)} if product.missions else {}),
        "model": product.model,
        "fingerprint": product.provenance.fingerprint,
    }
    path.write_text(json.dumps(strict_json(record), indent=2, allow_nan=False) + "\n", encoding="utf-8")


def read_qc(path: Path) -> dict[str, Any]:
    """The record that `write_qc` wrote, or a `ReadError`."""
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise ReadError(path, error.strerror or str(error)) from error
    except (ValueError, RecursionError) as error:
        raise ReadError(path, f"not valid JSON: {error}") from error
    require_known_version(path, record.get("format_version") if isinstance(record, dict) else None)
    if record.get("verdict") not in ("pass", "warn", "fail") or not isinstance(record.get("checks"), list):
        raise ReadError(path, "it lacks a verdict or its list of checks")
    return record


def offsets_record(offsets: Offsets | None) -> dict[str, Any] | None:
    if offsets is None:
        return None
    groups = [
        {"beam": beam, "direction": direction, "value": np.round(value.astype(float), 6)}
        for beam, direction, value in zip(offsets.beam, offsets.direction, offsets.value, strict=True)
    ]
    return strict_json({"crossovers": offsets.crossovers, "lat": offsets.lat, "groups": groups})


def missions_record(product: Product) -> list[dict[str, Any]]:
    return strict_json([vars(each) | {"stripes": offsets_record(each.stripes)} for each in product.missions])


def strict_json(value: Any) -> Any:
    """Strict JSON has no numpy types, NaN or infinity."""
    if isinstance(value, np.ndarray | np.generic):
        return strict_json(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
