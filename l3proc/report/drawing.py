"""Parts for every command's pictures. They need no pyplot, and so no display.

with picture(path, "Title", rows=1, columns=2) as axes:
    draw_map(axes[0], Raster(grid), values, Scale.fit(values), "Left", "psu")
    axes[1].plot(x, y)
"""

import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from PIL.Image import Image

from l3proc.checks import verdict
from l3proc.core.errors import UsageError
from l3proc.core.text import printable
from l3proc.core.units import shown_units
from l3proc.product import Product
from l3proc.product.attributes import title
from l3proc.product.reading import StoredProduct
from l3proc.report.raster import Raster, Scale, palette_colours, variable_scale
from l3proc.report.view import degree_ticks

PICTURE_FORMATS = (".png", ".pdf", ".svg", ".jpg")
_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "text.usetex": False,
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": "#69707a",
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.prop_cycle": "cycler(color=['#1f5fa8', '#e6842a', '#1b7f4b', '#c0262d', '#7a52a1', '#69707a'])",
    "xtick.color": "#454b54",
    "ytick.color": "#454b54",
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.bbox": "standard",
}
# Inches around each panel. Fixed margins spare a layout engine, which draws everything twice.
_LEFT, _RIGHT, _ABOVE, _BELOW, _HEADER, _LINE = 0.8, 0.3, 0.4, 0.95, 0.5, 0.2


def check_picture_path(path: Path) -> None:
    if path.suffix.lower() not in PICTURE_FORMATS:
        raise UsageError(f"{path}: a picture's name must end in one of {', '.join(PICTURE_FORMATS)}")


@contextmanager
def picture(
    path: Path,
    title: str,
    subtitle: str = "",
    rows: int = 1,
    columns: int = 1,
    aspect: float = 2.0,
    width: float = 6.6,
) -> Iterator[list[Axes]]:
    """Panels to draw in, row by row, saved on leaving. Each is at most `width` inches wide."""
    check_picture_path(path)
    height = float(np.clip(width / aspect, 1.2, 0.8 * width))
    width = max(min(width, height * aspect), 0.6 * width)
    across, down = _LEFT + width + _RIGHT, _ABOVE + height + _BELOW
    total_width = columns * across
    notes = textwrap.wrap(printable(subtitle), int(13 * (total_width - 1.1)), max_lines=3)
    total_height = _HEADER + _LINE * len(notes) + rows * down
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((total_width, total_height))
        inches = figure.dpi_scale_trans
        top_line = shortened(title, int(8.5 * (total_width - 1.1)))
        figure.text(_LEFT, total_height - 0.4, top_line, size=15, transform=inches)
        figure.text(_LEFT, total_height - 0.52, "\n".join(notes), va="top", color="#454b54", transform=inches)
        inch = np.array([1 / total_width, 1 / total_height] * 2)
        yield [
            figure.add_axes(tuple(inch * (_LEFT + column * across, _BELOW + row * down, width, height)))
            for row in reversed(range(rows))
            for column in range(columns)
        ]
        quick = {"pil_kwargs": {"compress_level": 3}} if path.suffix.lower() == ".png" else {}
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110, **quick)  # type: ignore[arg-type]


def shortened(text: str, length: int) -> str:
    line = " ".join(printable(text).split())
    return line if len(line) <= length else line[: length - 1] + "…"


def draw_map(
    axes: Axes, raster: Raster, values: np.ndarray, scale: Scale, title: str, units: str = ""
) -> None:
    """A (lat, lon) array with its colour bar, which ends in a point where values lie beyond it."""
    values = raster.pick(values)
    _show(axes, raster, raster.image(values, scale), title)
    below, above = scale.clips(values)
    colours = ScalarMappable(Normalize(scale.low, scale.high), ListedColormap(palette_colours(scale.palette)))
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    bar = _key_axes(axes)
    axes.figure.colorbar(colours, cax=bar, orientation="horizontal", extend=extend, extendfrac=0.03)
    bar.locator_params(nbins=6)
    bar.set_xlabel(shortened(units, 50), fontsize=9, labelpad=2)


def draw_classes(
    axes: Axes, raster: Raster, values: np.ndarray, colours: Mapping[str, str], title: str
) -> None:
    """A (lat, lon) array of places in `colours`, whose keys label the legend."""
    _show(axes, raster, raster.classes(raster.pick(values), list(colours.values())), title)
    key = _key_axes(axes)
    key.set_axis_off()
    patches = [Patch(fc=colour, ec="#69707a", lw=0.5, label=label) for label, colour in colours.items()]
    key.legend(handles=patches, loc="center", ncols=4, columnspacing=1.2, handlelength=1.2)


def _show(axes: Axes, raster: Raster, image: Image, title: str) -> None:
    west, east, south, north = raster.view.extent
    pixels = np.asarray(image.convert("RGBA"))
    box = axes.get_window_extent()
    wide, high = min(box.width, box.height * raster.aspect), min(box.height, box.width / raster.aspect)
    axes.imshow(pixels, extent=raster.view.extent, aspect=raster.view.stretch, interpolation="nearest")
    axes.set_title(shortened(title, int(box.width / 8.5)))
    if raster.view.pole:
        lines, labels = raster.view.graticule()
        for line in lines:
            axes.plot(*line, color="#454b54", linewidth=0.4, alpha=0.6, scalex=False, scaley=False)
        halo = [withStroke(linewidth=2, foreground="white", alpha=0.8)]
        for place, text in labels:
            axes.text(*place, text, size=8, ha="center", va="center", color="#30353c", path_effects=halo)
        axes.set(xticks=[], yticks=[])
        return
    for axis, ticks in (
        (axes.xaxis, degree_ticks(west, east, "WE", int(np.clip(wide / 60, 2, 7)))),
        (axes.yaxis, degree_ticks(south, north, "SN", int(np.clip(high / 35, 2, 7)))),
    ):
        axis.set_ticks([place for place, _ in ticks], [label for _, label in ticks])


def _key_axes(axes: Axes) -> Axes:
    box, inch = axes.get_position(original=True), axes.figure.dpi / axes.figure.bbox.height
    return axes.figure.add_axes(
        (box.x0 + 0.15 * box.width, box.y0 - 0.48 * inch, 0.7 * box.width, 0.12 * inch)
    )


def write_picture(product: Product, path: Path) -> None:
    """The bin average beside the map, in the same colours."""
    raster = Raster.around(product.grid, product.fields[""], 720)
    scale = variable_scale(product.quantity, "", raster.pick(product.fields[""]))
    units = shown_units(product.quantity.units, product.quantity.is_salinity)
    note = product_note(product, verdict(product.checks))
    if own := product.provenance.attributes.get("title"):
        note = f"{title(product)}  ·  {note}"
    with picture(path, own or title(product), note, columns=2, aspect=raster.aspect) as (left, right):
        draw_map(left, raster, product.fields["_bin"], scale, "Bin average", units)
        draw_map(right, raster, product.fields[""], scale, "Map", units)


def product_note(product: Product | StoredProduct, outcome: str) -> str:
    samples = f"{product.samples:,} {'simulated ' if product.provenance.simulated else ''}samples"
    return f"{samples} ({product.source})  ·  {product.method}  ·  quality control: {outcome}"
