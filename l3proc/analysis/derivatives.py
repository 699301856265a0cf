"""Maps of derivatives from swaths: a scalar's gradient, or the kinematics of a wind or current."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from l3proc.core.errors import NoDataError, UsageError
from l3proc.core.grid import Grid
from l3proc.core.quantity import Quantity
from l3proc.core.text import capitalised
from l3proc.core.units import Units, shown_units
from l3proc.product.attributes import variable_attributes
from l3proc.product.writing import add_variable, new_result
from l3proc.report.drawing import draw_map, picture
from l3proc.report.raster import Raster, Scale
from l3proc.samples.swath import Swath

if TYPE_CHECKING:
    import xarray

_KINEMATICS = {
    "u": ("eastward translation", "m s-1"),
    "v": ("northward translation", "m s-1"),
    "divergence": ("divergence", "s-1"),
    "vorticity": ("vorticity, positive anticlockwise", "s-1"),
    "stretching_deformation": ("stretching deformation", "s-1"),
    "shearing_deformation": ("shearing deformation", "s-1"),
}


def from_components(east: Swath, north: Swath) -> tuple[Swath, Swath]:
    """Both components in m/s, at the samples that have both."""
    return _paired(_scaled(east, "m s-1"), _scaled(north, "m s-1"))


def from_speed(speed: Swath, bearing: Swath, toward: bool) -> tuple[Swath, Swath]:
    """The same from a speed and a direction, clockwise from north, toward which or from which it flows."""
    speed, bearing = _paired(_scaled(speed, "m s-1"), _scaled(bearing, "degree"))
    signed = speed.value if toward else -speed.value
    east, north = (
        replace(speed, value=signed * part(np.radians(bearing.value))) for part in (np.sin, np.cos)
    )
    return east, north


def _scaled(swath: Swath, usual: str) -> Swath:
    """Values without units are taken to have the usual ones."""
    units = swath.quantity.units or usual
    if factor := Units.parse(units).size_in(usual) or Units.parse(units.lower()).size_in(usual):
        return replace(swath, value=swath.value * factor)
    raise UsageError(f"{swath.quantity.name} is in {units!r}, which cannot be turned into {usual}")


def _paired(first: Swath, second: Swath) -> tuple[Swath, Swath]:
    """Each variable has gaps of its own, so samples are matched by time and place."""
    keys = [
        np.rec.fromarrays([swath.time.view("i8"), swath.lon, swath.lat]).view("V16")
        for swath in (first, second)
    ]
    _, here, there = np.intersect1d(keys[0], keys[1], return_indices=True)
    if not here.size:
        raise NoDataError(f"no sample has both {first.quantity.name} and {second.quantity.name}")
    return first.select(here), second.select(there)


def write_derivatives(
    maps: "xarray.Dataset", grid: Grid, wanted: np.ndarray, swath: Swath, method: str, path: Path
) -> list[Path]:
    """What `triangle_gradient` or `triangle_kinematics` returned, in the wanted cells."""
    if not (maps["count"].values[wanted] > 0).any():
        raise NoDataError(
            "no usable triangle is in reach of the grid: the samples may lie along one track, "
            "or further apart than mapping.triangle.max_edge_km"
        )
    vector = "vorticity" in maps
    what = swath.quantity.long_name or swath.quantity.name
    title = "Kinematics of the flow" if vector else f"Gradient of {what}"
    about = _kinematics_attributes() if vector else _gradient_attributes(swath.quantity)
    values = {name: np.where(wanted, maps[name].values, np.nan).astype("f4") for name in about}
    start, end = (f"{time.astype('datetime64[s]')}Z" for time in (swath.time.min(), swath.time.max()))
    attributes = {"time_coverage_start": start, "time_coverage_end": end, "l3proc_method": method}
    with new_result(path, "derivatives", title, grid, attributes) as dataset:
        for name in about:
            add_variable(dataset, name, ("lat", "lon"), values[name], about[name])
        count = (maps["count"].values * wanted).astype("i4")
        add_variable(
            dataset, "count", ("lat", "lon"), count, {"long_name": "triangles in reach", "units": "1"}
        )

    shown = [name for name in about if name not in ("u", "v")]
    raster = Raster.around(grid, values[shown[0]], 720)
    if vector:
        values = {name: 1e5 * values[name] for name in shown}
    scale = Scale.fit(np.stack([values[name] for name in shown]), "signed")
    note = f"{len(swath):,} samples, {start} to {end}  ·  triangles, then a {method}"
    with picture(path.with_suffix(".png"), title, note, len(shown) // 2, 2, raster.aspect) as axes:
        for panel, name in zip(axes, shown, strict=True):
            units = about[name].get("source_units", about[name]["units"])
            units = "10⁻⁵ per second" if vector else shown_units(units, swath.quantity.is_salinity)
            draw_map(panel, raster, values[name], scale, capitalised(about[name]["long_name"]), units)
    return [path, path.with_suffix(".png")]


def _kinematics_attributes() -> dict[str, dict[str, str]]:
    return {
        name: {"long_name": long_name, "units": units} for name, (long_name, units) in _KINEMATICS.items()
    }


def _gradient_attributes(quantity: Quantity) -> dict[str, dict[str, str]]:
    comment = {"comment": "Found on triangles of samples, and then mapped."}
    return {name: variable_attributes(quantity, f"_{name}", ()) | comment for name in ("dx", "dy")}
