"""Maps on a page: an image with its axes and key, its mean, and the cells' values packed for maps.js."""

import base64
import io
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from PIL.Image import Image

from l3proc.core.grid import Grid
from l3proc.report import escape
from l3proc.report.raster import LAND, NO_VALUE, Scale
from l3proc.report.view import View, Window, degree_ticks, round_ticks

# The bits of a float's fraction that are kept. Errors show three digits, and values five.
_BITS = {"_error": 11, "_bin_error": 11, "_bias": 11, "_count": 23, "_bin_count": 23}
_USUAL_BITS = 18
_OPACITY = {NO_VALUE: 0, LAND: 160}  # so that one grey suits a light page and a dark one
_DOTS_ACROSS = 70  # about as many as fit side by side on a map's longer side
_DOT_COLOURS = 31


def area_mean(grid: Grid, values: np.ndarray, power: int = 1) -> float | None:
    """Over the cells that have a value; the RMS with `power` 2. A row at a time, to spare memory."""
    total = area = 0.0
    widths = np.diff(grid.lon_edges)
    for height, row in zip(np.diff(np.sin(np.radians(grid.lat_edges))), values, strict=True):
        filled = np.isfinite(row)
        total += height * (widths[filled] @ row[filled].astype(float) ** power)
        area += height * widths[filled].sum()
    return float((total / area) ** (1 / power)) if area else None


def figure(view: View, image: Image, title: str, name: str, key: str, field: str, units: str = "") -> str:
    """Pointing at it gives the value of `field`."""
    return (
        f'<figure data-field="{escape(field)}" data-units="{escape(units)}">'
        f"<figcaption>{escape(title)} <code>{escape(name)}</code></figcaption>"
        f"{frame(view, image, title, key)}</figure>"
    )


def frame(view: View, image: Image, title: str, key: str, overlay: str = "") -> str:
    """The page shows through where there is no value, and a little through land."""
    png, palette = io.BytesIO(), bytes(image.getpalette() or ())
    opacity = bytes(_OPACITY.get(f"#{palette[at : at + 3].hex()}", 255) for at in range(0, len(palette), 3))
    image.save(png, "png", compress_level=3, transparency=opacity)
    return (
        f'<div class="frame{" polar" if view.pole else ""}"><div class="map" '
        f'style="max-width:{round(520 * view.aspect)}px" data-view="{escape(json.dumps(asdict(view)))}">'
        f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
        f"{_graticule(view) if view.pole else _axes(view)}{overlay}</div>{key}</div>"
    )


def places_on(view: View, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(2, point): shares of the map's width and height from its top left, outside 0 to 1 if off the map."""
    left, right, bottom, top = view.extent
    x, y = view.project(lon, lat)
    return np.array([(x - left) / (right - left), (top - y) / (top - bottom)])


def dots(view: View, places: np.ndarray, values: np.ndarray, scale: Scale) -> str:
    """An overlay of coloured dots. Those that would hide each other become one, of their mean."""
    counts = _DOTS_ACROSS * np.minimum([[view.aspect], [1 / view.aspect]], 1)
    _, dot = np.unique(np.floor(places * counts), axis=1, return_inverse=True)
    x, y, value = (np.bincount(dot.ravel(), each) / np.bincount(dot.ravel()) for each in (*places, values))
    moves = np.array([f"M{1000 * across:.0f},{1000 * down:.0f}h0" for across, down in zip(x, y, strict=True)])
    colours, shades = scale.colours(_DOT_COLOURS), scale.indices(value, _DOT_COLOURS)
    paths = "".join(
        f'<path stroke="#{colours[shade].tobytes().hex()}" d="{"".join(moves[shades == shade])}"/>'
        for shade in np.unique(shades)
    )
    rims = f'<path class="rims" d="{"".join(moves)}"/>'
    return f'<svg class="points" viewBox="0 0 1000 1000" preserveAspectRatio="none">{rims}{paths}</svg>'


def _axes(view: View) -> str:
    west, east, south, north = view.extent
    columns, rows = (int(np.clip(share, 2, 7)) for share in (7 * view.aspect, 14 / view.aspect))
    across = _labels(degree_ticks(west, east, "WE", columns), west, east, "x")
    return across + _labels(degree_ticks(south, north, "SN", rows), south, north, "y")


def _graticule(view: View) -> str:
    left, right, bottom, top = view.extent
    lines, labels = view.graticule()
    width, height = right - left, top - bottom
    path = "".join(
        "M" + " ".join(f"{1000 * (x - left) / width:.0f},{1000 * (top - y) / height:.0f}" for x, y in line.T)
        for line in lines
    )
    return f'<svg viewBox="0 0 1000 1000" preserveAspectRatio="none"><path d="{path}"/></svg>' + "".join(
        f'<span class="xy" style="left:{(x - left) / width:.2%};bottom:{(y - bottom) / height:.2%}">'
        f"{text}</span>"
        for (x, y), text in labels
    )


def _labels(ticks: list[tuple[float, str]], low: float, high: float, axis: str) -> str:
    side = "left" if axis == "x" else "bottom"
    return "".join(
        f'<span class="{axis}" style="{side}:{(place - low) / (high - low):.2%}">{label}</span>'
        for place, label in ticks
    )


def colour_bar(scale: Scale, clips: tuple[bool, bool], units: str) -> str:
    """An end is pointed if values lie beyond it."""
    stops = [f"#{colour.tobytes().hex()}" for colour in scale.colours(18)]
    ticks = [(tick, f"{tick + 0.0:.6g}") for tick in round_ticks(scale.low, scale.high, 6)]
    points = "".join(
        f'<b class="{side}" style="background:{colour}" title="Some values lie {side} this range"></b>'
        for side, colour, clipped in zip(("below", "above"), (stops[0], stops[-1]), clips, strict=True)
        if clipped
    )
    return (
        f'<div class="key"><div class="bar" style="background:linear-gradient(90deg,{",".join(stops)})">'
        f"{points}{_labels(ticks, scale.low, scale.high, 'x')}</div>{escape(units)}</div>"
    )


def legend(colours: Mapping[str, str], counts: Sequence[int]) -> str:
    entries = "".join(
        f'<span><b style="background:{"none" if colour == NO_VALUE else colour}"></b>{label} {count:,}</span>'
        for (label, colour), count in zip(colours.items(), counts, strict=True)
    )
    return f'<div class="legend">{entries}</div>'


def packed_cells(window: Window, picked: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The window's axes, and fields that were picked with it."""
    axes = {"rows": (window.rows, window.grid.lat), "columns": (window.columns, window.grid.lon)}
    return {
        **{
            name: {
                key: places.round(6).tolist()
                for key, places in (("low", axis.low), ("high", axis.high), ("centre", centres[axis.cells]))
            }
            for name, (axis, centres) in axes.items()
        },
        "fields": {
            suffix: _packed(values, _BITS.get(suffix, _USUAL_BITS)) for suffix, values in picked.items()
        },
    }


def _packed(values: np.ndarray, bits: int) -> str:
    """Rounded floats, with their first bytes together and then their second, compress to a third."""
    dropped = 23 - bits
    words = np.clip(values, -1e38, 1e38).astype("<f4").view("<u4").ravel()
    rounded = ((words + (1 << dropped >> 1)) >> dropped << dropped).astype("<u4")
    return base64.b64encode(zlib.compress(rounded.view(np.uint8).reshape(-1, 4).T.tobytes(), 3)).decode()
