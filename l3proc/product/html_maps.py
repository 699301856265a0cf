"""Maps for the report: embedded images, with their axes and keys in plain HTML."""

import base64
import io

import numpy as np
from PIL.Image import Image

from l3proc.product.charts import escape, round_ticks
from l3proc.product.colours import FLAG_COLOURS, Scale, flag_classes, palette_colours
from l3proc.product.raster import Raster, degree_ticks


def field_map(raster: Raster, values: np.ndarray, scale: Scale, title: str, name: str, units: str) -> str:
    colours = (255 * palette_colours(scale.palette)[::15]).round().astype(np.uint8)
    stops = ",".join(f"#{colour.tobytes().hex()}" for colour in colours)
    ticks = [(tick, f"{tick + 0.0:.6g}") for tick in round_ticks(scale.low, scale.high, 6)]
    key = (
        f'<div class="bar" style="background:linear-gradient(90deg,{stops})">'
        f"{_labels(ticks, scale.low, scale.high, 'x')}<i>{escape(units)}</i></div>"
    )
    return _figure(raster, raster.image(values, scale), title, name, key)


def flag_map(raster: Raster, flags: np.ndarray, name: str) -> str:
    classes = flag_classes(flags)
    key = "".join(
        f'<span><b style="background:{colour}"></b>{label} {np.count_nonzero(classes == place):,}</span>'
        for place, (label, colour) in enumerate(FLAG_COLOURS.items())
    )
    image = raster.classes(classes, list(FLAG_COLOURS.values()))
    return _figure(raster, image, "Status of each cell", name, f'<div class="legend">{key}</div>')


def _figure(raster: Raster, image: Image, title: str, name: str, key: str) -> str:
    png = io.BytesIO()
    image.save(png, "png", compress_level=3)
    west, east, south, north = raster.extent
    columns, rows = (int(np.clip(share, 2, 7)) for share in (7 * raster.aspect, 14 / raster.aspect))
    return (
        f"<figure><figcaption>{escape(title)} <code>{escape(name)}</code></figcaption>"
        f'<div class="map" style="max-width:{round(520 * raster.aspect)}px">'
        f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
        f"{_labels(degree_ticks(west, east, 'WE', columns), west, east, 'x')}"
        f"{_labels(degree_ticks(south, north, 'SN', rows), south, north, 'y')}</div>{key}</figure>"
    )


def _labels(ticks: list[tuple[float, str]], low: float, high: float, axis: str) -> str:
    side = "left" if axis == "x" else "bottom"
    return "".join(
        f'<span class="{axis}" style="{side}:{(place - low) / (high - low):.2%}">{label}</span>'
        for place, label in ticks
    )
