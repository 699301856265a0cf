"""Empirical orthogonal functions as netCDF and as a picture."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from l3proc.analysis.eof import Modes
from l3proc.product.colours import Scale
from l3proc.product.drawing import draw_map, picture
from l3proc.product.netcdf import add_months, add_variable
from l3proc.product.raster import Raster
from l3proc.product.results import new_result
from l3proc.product.stored import StoredProduct
from l3proc.product.units import Units

_DRAWN = 4  # modes in the picture


def write_modes(
    modes: Modes, products: Sequence[StoredProduct], variable: str, seasons_removed: bool, path: Path
) -> list[Path]:
    source = products[0].variables[variable]
    title = f"EOFs of {source.get('long_name', variable)}, {products[0].month} to {products[-1].month}"
    attributes = {
        "l3proc_products": json.dumps([product.path.name for product in products]),
        "l3proc_seasons_removed": json.dumps(seasons_removed),
        "comment": "A month's map is mean plus the sum over modes of amplitude times pattern.",
    }
    units = {key: source[key] for key in ("units", "source_units", "units_metadata") if key in source}
    change = (
        {"units_metadata": "temperature: difference"} if Units.parse(units.get("units")).temperature else {}
    )
    number = {"units": "1"}
    variables = {
        "mode": (("mode",), np.arange(1, len(modes.explained) + 1, dtype="i4"), "mode number", number),
        "mean": (("lat", "lon"), modes.mean.astype("f4"), f"mean of {variable}", units),
        "pattern": (
            ("mode", "lat", "lon"),
            modes.patterns.astype("f4"),
            f"anomaly of {variable} at an amplitude of 1",
            units | change,
        ),
        "amplitude": (("mode", "time"), modes.amplitudes, "amplitude, in standard deviations", number),
        "explained": (("mode",), modes.explained, "share of the area-weighted variance", number),
    }
    with new_result(path, "eof", title, products[0].grid, attributes) as dataset:
        add_months(dataset, [product.month for product in products])
        for name, (dimensions, values, long_name, more) in variables.items():
            add_variable(dataset, name, dimensions, values, {"long_name": long_name, **more})
    note = f"{len(products)} months, {modes.gap_share:.1%} gaps{', seasons removed' * seasons_removed}"
    _draw(modes, products, products[0].shown_units(variable), title, note, path.with_suffix(".png"))
    return [path, path.with_suffix(".png")]


def _draw(
    modes: Modes, products: Sequence[StoredProduct], units: str, title: str, note: str, path: Path
) -> None:
    raster, rows = Raster(products[0].grid, 720), min(len(modes.explained), _DRAWN)
    months = products[0].month.through(products[-1].month)
    places = [months.index(product.month) for product in products]
    step = next((step for step in (1, 2, 3, 6, 12, 24, 60) if len(months) <= 7 * step), 120)
    ticks = [place for place, month in enumerate(months) if (12 * month.year + month.month - 1) % step == 0]
    with picture(path, title, note, rows, 2, raster.aspect) as axes:
        for mode, (left, right) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
            pattern, heading = (
                modes.patterns[mode],
                f"Mode {mode + 1}: {modes.explained[mode]:.1%} of the variance",
            )
            draw_map(left, raster, pattern, Scale.fit(pattern, "signed"), heading, units)
            series = np.full(len(months), np.nan)  # the line breaks at a missing month
            series[places] = modes.amplitudes[mode]
            right.axhline(0, color="#c5c9cf", linewidth=0.8)
            right.plot(series, marker="o", markersize=3)
            right.set_xticks(ticks, [str(months[place]) for place in ticks])
            right.set(title=f"Amplitude of mode {mode + 1}", ylabel="standard deviations")
