"""The index's page, and what it keeps of each product: its figures, its checks, and a map for a screen."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from l3proc.core.errors import ReadError
from l3proc.core.grid import Grid
from l3proc.core.text import capitalised, printable
from l3proc.product import Flag
from l3proc.product.attributes import heading
from l3proc.product.qc import read_qc
from l3proc.product.reading import StoredProduct, read_product
from l3proc.report import document, escape
from l3proc.report.maps import area_mean, colour_bar, frame, packed_cells
from l3proc.report.raster import Raster, Scale, any_inland, variable_scale
from l3proc.report.view import Window, data_bounds, shortest_arc

_LAYERS = ("", "_error")
_ROWS, _COLUMNS = 360, 720


def summarise(path: Path) -> tuple[dict[str, Any], str]:
    """The product's entry, and the script that hands its map to the page. Raises `ReadError`."""
    product = read_product(path)
    grid, name = product.grid, product.quantity.name
    values = product.field().values
    present = np.isfinite(values)
    bounds = data_bounds(grid, present)
    window = Window(grid, bounds, _ROWS, _COLUMNS)
    picked, figures = {"": window.pick(values)}, {"mean": area_mean(grid, values)}
    del values  # a fine grid's fields are large
    if f"{name}_error" in product.variables:
        values = product.field("error").values
        picked["_error"], figures["error"] = window.pick(values), area_mean(grid, values, 2)
        del values
    if f"{name}_flag" in product.variables:
        masked = product.field("flag").values.astype(np.int16) & Flag.LAND.value > 0
        figures["coverage"] = area_mean(
            grid, np.where(masked, np.float32("nan"), 100 * present.view(np.uint8))
        )
    if f"{name}_calibration" in product.variables:
        figures["bias"] = area_mean(grid, product.field("calibration").values)
        figures["matchups"] = sum(each["lon"].size for each in product.matchups().values())
    scales = {}
    for suffix, field in picked.items():
        if (finite := field[np.isfinite(field)]).size:
            scale = variable_scale(product.quantity, suffix, finite)
            scales[suffix] = [
                scale.palette,
                *map(_short, (scale.low, scale.high, finite.min(), finite.max())),
            ]
    entry = {
        **{key: _short(value) for key, value in figures.items()},
        **_checks(path.with_suffix(".qc.json")),
        "verdict": product.verdict if product.verdict in ("pass", "warn") else "fail",
        "samples": product.samples,
        "bounds": [round(edge, 6) for edge in bounds],
        "scales": scales,
        "about": _about(product),
    }
    if product.missions:
        entry["level"] = product.missions[0]["level"]
        entry["missions"] = {
            each["format"]: {"offset": _short(each["offset"]), "share": _short(100 * each["share"])}
            for each in product.missions
        }
    cells = packed_cells(window, picked) | {"isMarine": not any_inland(window, np.isfinite(picked[""]))}
    return entry, f"document.currentScript.cells = {json.dumps(cells, separators=(',', ':'))};\n"


def _about(product: StoredProduct) -> dict[str, Any]:
    what, title = product.quantity.long_name, str(product.attributes.get("title", ""))
    return {
        "title": printable(title) if title != heading(what, product.period, product.provenance) else "",
        "what": printable(capitalised(what)),
        "units": printable(product.shown_units(product.quantity.name)),
        "simulated": product.provenance.simulated,
    }


def _checks(path: Path) -> dict[str, Any]:
    """Each as its status, its value, and the limits at which it warns."""
    with suppress(ReadError, KeyError, TypeError, ValueError, AttributeError):
        checks = read_qc(path)["checks"]
        return {
            "checks": {
                str(check["name"]): [
                    str(check["status"]),
                    *map(_short, (check["value"], *check["limits"].get("warn", (None, None)))),
                ]
                for check in checks
            },
            "meanings": {str(check["name"]): capitalised(check["meaning"]) for check in checks},
            "notes": [f"{c['name']}: {c['reason']}" for c in checks if c["status"] in ("warn", "fail")],
        }
    return {"checks": {}, "meanings": {}, "notes": ["its .qc.json file cannot be read"]}


def _short(value: Any) -> float | None:
    return float(f"{value:.7g}") if value is not None and math.isfinite(value) else None


def index_page(record: Mapping[str, Any]) -> str:
    backdrops = []
    for series in record["series"]:
        links = [row[3][0] for row in series["rows"] if row[3]]
        entries = [entry for link in links if "map" in (entry := record["products"][link])]
        # A rejected map may be wild, and must not set the colours of the good ones.
        backdrops.append(_backdrop([each for each in entries if each["verdict"] != "fail"] or entries))
    abouts = [entry["about"] for entry in record["products"].values() if "about" in entry]
    own = next((about["title"] for about in reversed(abouts) if about["title"]), "")
    shown = ", ".join(dict.fromkeys(about["what"] for about in abouts))
    title = record["title"] or own or shown or "Level 3 maps"
    folder = files("l3proc.report")
    body, style, script = (
        (folder / name).read_text(encoding="utf-8") for name in ("index.html", "index.css", "index.js")
    )
    changed = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    head = f'<h1>{escape(title)}</h1><p class="subtitle">Last changed {changed}</p>'
    return document(title, head + body, {"record": record, "backdrops": backdrops}, script, style, loads=True)


def _backdrop(entries: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """The land and the axes around all the maps of a series, and colours that they all share."""
    if not entries:
        return None
    wests, easts, souths, norths = np.array([entry["bounds"] for entry in entries]).T
    west, east = shortest_arc(wests, easts)
    raster = Raster(
        Grid.regular(180), 900, (float(west), float(east), float(souths.min()), float(norths.max()))
    )
    land = raster.classes(raster.pick(np.full((1, 2), np.nan)), ["#000000"])
    about, layers = entries[-1]["about"], {}
    for suffix in _LAYERS:
        if scales := [entry["scales"][suffix] for entry in entries if suffix in entry["scales"]]:
            palette = scales[-1][0]
            low, high, least, most = np.array([each[1:] for each in scales if each[0] == palette]).T
            scale = Scale(palette, float(np.percentile(low, 5)), float(np.percentile(high, 95)))
            layers[suffix] = {
                "low": scale.low,
                "high": scale.high,
                "colours": scale.colours(254).ravel().tolist(),
                "key": colour_bar(scale, scale.clips(np.append(least, most)), about["units"]),
            }
    markup = frame(raster.view, land, "Map", '<div id="key"></div>')
    return {"frame": markup, "size": land.size, "layers": layers, "units": about["units"]}
