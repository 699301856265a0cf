"""Which colour each value gets. Pictures and the report share these choices."""

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np

from l3proc.core.swath import Quantity
from l3proc.mapping.flags import Flag
from l3proc.product.units import Units
from l3proc.product.variables import ROLES

LAND, NO_VALUE = "#b9b6ae", "#ffffff"
STATUS_COLOURS = {"pass": "#1b7f4b", "warn": "#a86400", "fail": "#c0262d", "skipped": "#69707a"}
FLAG_COLOURS = {"fitted": "#9ecae9", "order reduced": "#e6842a", "empty bin": "#35618f", "no data": NO_VALUE}

Spread = Literal["free", "signed", "positive"]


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

    def indices(self, values: np.ndarray, levels: int) -> np.ndarray:
        """Each value's place among `levels` colours; 0 where it is missing."""
        share = np.nan_to_num((values - self.low) / (self.high - self.low))
        return np.clip(share * levels, 0, levels - 1).astype(np.uint8)


def variable_scale(quantity: Quantity, suffix: str, values: np.ndarray) -> Scale:
    """The usual scale for the product's variable with this suffix."""
    kind = ROLES[suffix].kind if suffix in ROLES else "value"
    if kind == "value":
        return Scale.fit(values, palette="thermal" if Units.parse(quantity.units).temperature else None)
    if kind in ("gradient", "bias"):
        return Scale.fit(values, "signed")
    return Scale.fit(values, "positive", "deep" if kind == "count" else None)


def flag_classes(flags: np.ndarray) -> np.ndarray:
    """Each cell's place in `FLAG_COLOURS`; NaN on land."""
    order = (Flag.LAND, Flag.NO_DATA, Flag.ORDER_REDUCED, Flag.EMPTY_BIN)
    return np.select([flags.astype(int) & flag.value > 0 for flag in order], [np.nan, 3, 1, 2], 0)


@cache
def palette_colours(name: str) -> np.ndarray:
    """A cmocean palette as (256, 3) shares. Importing cmocean would import pyplot, which is slow."""
    spec = find_spec("cmocean")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'cmocean'")
    return np.loadtxt(Path(spec.origin).parent / "rgb" / f"{name}-rgb.txt")
