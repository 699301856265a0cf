"""Maps as images, for the pictures and the report: each value's colour, and the shoreline."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image, ImageColor

from l3proc.core.grid import Grid
from l3proc.core.land import is_sea
from l3proc.core.quantity import Quantity
from l3proc.core.units import Units
from l3proc.product import Flag
from l3proc.product.attributes import ROLES
from l3proc.report.view import Bounds, View, Window, data_bounds, grid_bounds

_LEVELS = 254  # two of an 8-bit image's colours are left for land and for no value
LAND, NO_VALUE = "#b9b6ae", "#ffffff"
FLAG_COLOURS = {
    "fitted": "#9ecae9",
    "order reduced": "#e6842a",
    "empty bin": "#35618f",
    "limited": "#b0306a",
    "no data": NO_VALUE,
}

Spread = Literal["free", "signed", "positive"]
_ANOMALY = re.compile(r"anomal|\b(sla|ssha|ssta|difference|minus|bias(?!.correct)|residual|trend)\b")


@dataclass(frozen=True)
class Scale:
    palette: str  # one of cmocean's
    low: float
    high: float

    @classmethod
    def fit(cls, values: np.ndarray, spread: Spread = "free", palette: str | None = None) -> "Scale":
        """Limits that leave out the extremes: about zero if `signed`, and from zero if `positive`."""
        finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        if spread == "free":
            low, lower, upper, high = np.percentile(finite, [1, 25, 75, 99])
            fence = 2 * (upper - lower) or np.inf  # long tails, as at ice edges, must not use up the colours
            low, high = max(low, lower - fence), min(high, upper + fence)
            margin = 0 if high - low > 1e-6 * abs(high) else 0.01 * abs(high) or 0.5
            return cls(palette or "haline", float(low - margin), float(high + margin))
        high = float(np.percentile(np.abs(finite), 98) or np.abs(finite).max() or 1)
        if spread == "signed":
            return cls(palette or "balance", -high, high)
        return cls(palette or "matter", 0, high)

    def colours(self, levels: int) -> np.ndarray:
        """(level, 3) bytes, from the low end to the high."""
        colours = palette_colours(self.palette)
        chosen = colours[np.linspace(0, len(colours) - 1, levels).round().astype(int)]
        return (255 * chosen).round().astype(np.uint8)

    def clips(self, values: np.ndarray) -> tuple[bool, bool]:
        """Whether any value lies below its range, and whether any lies above."""
        return bool((values < self.low).any()), bool((values > self.high).any())

    def indices(self, values: np.ndarray, levels: int) -> np.ndarray:
        """Each value's place among `levels` colours; 0 where it is missing."""
        share = np.nan_to_num((values - self.low) / (self.high - self.low))
        return np.clip(share * levels, 0, levels - 1).astype(np.uint8)


def variable_scale(quantity: Quantity, suffix: str, values: np.ndarray) -> Scale:
    """The usual scale for the product's variable with this suffix."""
    kind = ROLES[suffix].kind if suffix in ROLES else "value"
    if kind in ("gradient", "bias") and not suffix.endswith("_error"):
        return Scale.fit(values, "signed")
    if kind == "value":
        is_temperature = Units.parse(quantity.units).temperature  # its zero means nothing
        scale = Scale.fit(values, palette="thermal" if is_temperature else None)
        names = f"{quantity.name} {quantity.long_name} {quantity.standard_name}".lower().replace("_", " ")
        straddles = not is_temperature and min(-scale.low, scale.high) > 0.2 * (scale.high - scale.low)
        # A sea level anomaly may be all of one sign; a bias-corrected salinity is no anomaly.
        near_zero = max(scale.low, -scale.high) < 2 * (scale.high - scale.low) and not quantity.is_salinity
        return Scale.fit(values, "signed") if straddles or (near_zero and _ANOMALY.search(names)) else scale
    return Scale.fit(values, "positive", "deep" if kind == "count" else None)


def flag_classes(flags: np.ndarray) -> np.ndarray:
    """Each cell's place in `FLAG_COLOURS`; NaN on land."""
    order = (Flag.LAND, Flag.NO_DATA, Flag.LIMITED, Flag.ORDER_REDUCED, Flag.EMPTY_BIN)
    return np.select([flags.astype(int) & flag.value > 0 for flag in order], [np.nan, 4, 3, 1, 2], 0)


@cache
def palette_colours(name: str) -> np.ndarray:
    """A cmocean palette as (256, 3) shares. Importing cmocean would import pyplot, which is slow."""
    spec = find_spec("cmocean")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'cmocean'")
    return np.loadtxt(Path(spec.origin).parent / "rgb" / f"{name}-rgb.txt")


class Raster:
    """The pixels of a grid's map, `size` along its longer side. It draws what `pick` takes from a field."""

    def __init__(
        self, grid: Grid, size: int = 1080, bounds: Bounds | None = None, projection: str = "auto"
    ) -> None:
        self.view = View.of(bounds or grid_bounds(grid), projection)
        self.aspect = self.view.aspect
        lon, lat = self.view.pixels(size)
        most = (size, 2 * size) if self.view.pole else (lat.size, lon.size)
        self.window = Window(grid, self.view.bounds, *most)
        self.pick = self.window.pick
        # Beyond the grid these are -1, which finds the empty row and column that `_paint` adds.
        self._cells = self.window.rows.find(lat), self.window.columns.find(lon)
        self._land = ~is_sea(lon, lat)
        has_sea = np.zeros((self.window.rows.cells.size + 1, self.window.columns.cells.size + 1), bool)
        has_sea[tuple(index[~self._land] for index in np.broadcast_arrays(*self._cells))] = True
        self._coastal = self._land & has_sea[self._cells]  # land, in a cell that also shows at sea
        self._dry = ~has_sea[:-1, :-1]

    @classmethod
    def around(cls, grid: Grid, values: np.ndarray, size: int = 1080, projection: str = "auto") -> "Raster":
        """Zoomed to the cells that have a value."""
        return cls(grid, size, data_bounds(grid, np.isfinite(values)), projection)

    def image(self, picked: np.ndarray, scale: Scale) -> Image.Image:
        return self._paint(scale.indices(picked, _LEVELS), np.isnan(picked), scale.colours(_LEVELS))

    def classes(self, picked: np.ndarray, colours: Sequence[str]) -> Image.Image:
        """For values that are places in a list of colours."""
        table = np.array([ImageColor.getrgb(colour) for colour in colours])
        return self._paint(np.nan_to_num(picked).astype(np.uint8), np.isnan(picked), table)

    def _paint(self, indices: np.ndarray, missing: np.ndarray, colours: np.ndarray) -> Image.Image:
        blank, land = len(colours), len(colours) + 1
        pixels = np.pad(np.where(missing, np.uint8(blank), indices), (0, 1), constant_values=blank)[
            self._cells
        ]
        # The shore trims the coastal cells of a field of the sea, but no cell's value is ever hidden.
        bare = self._land & (pixels == blank)
        pixels[bare if any_inland(self.window, self._dry & ~missing) else bare | self._coastal] = land
        image = Image.fromarray(pixels)
        table = np.vstack([colours, ImageColor.getrgb(NO_VALUE), ImageColor.getrgb(LAND)])
        image.putpalette(table.astype(np.uint8).tobytes())
        return image


def any_inland(window: Window, chosen: np.ndarray) -> bool:
    """Whether any chosen cell of the window holds no sea, as the land mask judges it."""
    grid, (rows, columns) = window.grid, np.nonzero(chosen)
    rows, columns = window.rows.cells[rows], window.columns.cells[columns]
    for up, across in product((np.arange(6) + 0.5) / 6, repeat=2):
        lon = grid.lon_edges[columns] + across * np.diff(grid.lon_edges)[columns]
        dry = ~is_sea(lon, grid.lat_edges[rows] + up * np.diff(grid.lat_edges)[rows])
        rows, columns = rows[dry], columns[dry]
    return bool(rows.size)
