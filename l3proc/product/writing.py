"""Writing CF netCDF-4: a product, or the result of an analysis."""

import errno
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from l3proc.core.errors import UsageError
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.core.text import printable
from l3proc.product import Product
from l3proc.product.attributes import (
    CONVENTIONS,
    FLAG_TYPE,
    ROLES,
    global_attributes,
    history,
    variable_attributes,
)

_TIME = {
    "standard_name": "time",
    "units": "days since 1970-01-01 00:00:00",
    "calendar": "proleptic_gregorian",
    "units_metadata": "leap_seconds: none",
    "axis": "T",
}
_LAT = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north", "axis": "Y"}
_LON = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east", "axis": "X"}
# Satellites give their positions on WGS 84.
CRS = {
    "grid_mapping_name": "latitude_longitude",
    "long_name": "coordinate reference system",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": (
        'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
        'UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],AXIS["Longitude",EAST],'
        'AUTHORITY["EPSG","4326"]]'
    ),
}
MATCHUPS = "matchups_"  # and the mission's format, is the name of a group
_MATCHUP_COLUMNS = {
    "lon": {"long_name": "longitude of the reference value", "units": "degrees_east"},
    "lat": {"long_name": "latitude of the reference value", "units": "degrees_north"},
    "time": {"long_name": "time of the reference value", "units": "milliseconds since 1970-01-01 00:00:00"},
    "platform": {"long_name": "float or ship"},
    "difference": {"long_name": "satellite minus reference, before levelling and calibration"},
    "variance": {"long_name": "expected variance of the difference"},
    "direction": {"long_name": "mean direction of the samples, from -1 (descending) to 1 (ascending)"},
    "contrast": {"long_name": "half of ascending minus descending"},
}
_STORED_AS = {"count": np.int32, "flag": FLAG_TYPE}


def write_netcdf(product: Product, path: Path) -> None:
    with new_netcdf(path, global_attributes(product, path.stem)) as dataset:
        add_periods(dataset, [product.period])
        add_grid(dataset, product.grid)
        for suffix in sorted(product.fields, key=list(ROLES).index):
            values = product.fields[suffix]
            floats = np.float64 if (np.abs(values) > 1e38).any() else np.float32  # as a variance may be
            values = values.astype(_STORED_AS.get(ROLES[suffix].kind, floats))
            attributes = variable_attributes(
                product.quantity, suffix, product.fields, product.period.adjective
            )
            name = product.quantity.name + suffix
            add_variable(dataset, name, ("time", "lat", "lon"), values[None], attributes)
        for mission, columns in product.matchups.items():
            _add_matchups(dataset.createGroup(MATCHUPS + mission), columns)


def _add_matchups(group: netCDF4.Group, columns: Mapping[str, np.ndarray]) -> None:
    """In a group, so that products with different numbers of them still open together."""
    group.createDimension("matchup", columns["time"].size)
    for name, values in columns.items():
        if values.dtype.kind == "U":
            variable = group.createVariable(name, str, ("matchup",))
            variable[:] = np.array([printable(text) for text in values], object)
            _set_attributes(variable, _MATCHUP_COLUMNS[name])
        else:
            stored = values.astype("M8[ms]").astype(float) if name == "time" else values
            add_variable(group, name, ("matchup",), stored, _MATCHUP_COLUMNS[name])


def open_netcdf(path: Path, mode: Literal["r", "w"] = "r") -> netCDF4.Dataset:
    """An absolute path is never taken for a URL, and Latin-1 passes any bytes of a name through."""
    return netCDF4.Dataset(os.fsencode(path.resolve()).decode("latin-1"), mode, encoding="latin-1")


@contextmanager
def new_netcdf(path: Path, attributes: Mapping[str, Any]) -> Iterator[netCDF4.Dataset]:
    """An empty dataset to fill. Any failure to write it is an OSError with its real cause."""
    path.write_bytes(b"")  # netCDF calls every failure to create a file "Permission denied"
    try:
        with open_netcdf(path, "w") as dataset:
            _set_attributes(dataset, attributes)
            yield dataset
    except (RuntimeError, OSError) as error:
        # HDF5 hides the cause, such as a full disk, which a plain write then reveals.
        with path.open("ab") as file:
            file.write(bytes(1 << 22))
        raise OSError(errno.EIO, str(error), str(path)) from error


def add_periods(dataset: netCDF4.Dataset, periods: Sequence[Period]) -> None:
    days = np.array([(each.start, each.end) for each in periods]).astype("datetime64[D]").astype(float)
    _add_axis(
        dataset, "time", days.mean(axis=1), days, _TIME | {"long_name": f"middle of the {periods[0].kind}"}
    )


def add_grid(dataset: netCDF4.Dataset, grid: Grid) -> None:
    _add_axis(dataset, "lat", grid.lat, sliding_window_view(grid.lat_edges, 2), _LAT)
    _add_axis(dataset, "lon", grid.lon, sliding_window_view(grid.lon_edges, 2), _LON)
    crs = dataset.createVariable("crs", "i4", fill_value=False)
    crs.setncatts(CRS)
    crs.assignValue(0)


def add_variable(
    dataset: netCDF4.Dataset,
    name: str,
    dimensions: tuple[str, ...],
    values: np.ndarray,
    attributes: Mapping[str, Any],
) -> None:
    """Compressed. Floats are missing where NaN; integers and coordinates are never missing."""
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in dataset.dimensions:
            dataset.createDimension(dimension, size)
    fill = np.nan if values.dtype.kind == "f" and dimensions != (name,) else False
    variable = dataset.createVariable(
        name, values.dtype, dimensions, compression="zlib", complevel=1, shuffle=True, fill_value=fill
    )
    variable.set_var_chunk_cache(size=1 << 20)  # or every variable would stay in memory until the file closes
    on_grid = {"lat", "lon"} <= set(dimensions)
    _set_attributes(variable, {**attributes, "grid_mapping": "crs"} if on_grid else attributes)
    variable[:] = values


def _add_axis(
    dataset: netCDF4.Dataset, name: str, centres: np.ndarray, edges: np.ndarray, attributes: Mapping[str, str]
) -> None:
    dataset.createDimension(name, None if name == "time" else centres.size)
    if "bnds" not in dataset.dimensions:
        dataset.createDimension("bnds", 2)
    axis = dataset.createVariable(name, "f8", (name,), fill_value=False)
    axis.setncatts({**attributes, "bounds": f"{name}_bnds"})
    axis[:] = centres
    bounds = dataset.createVariable(f"{name}_bnds", "f8", (name, "bnds"), fill_value=False)
    bounds[:] = edges


def _set_attributes(target: netCDF4.Dataset | netCDF4.Variable, attributes: Mapping[str, Any]) -> None:
    # As bytes, text beyond ASCII is stored as characters too, which more programs read than strings.
    target.setncatts(
        {
            name: printable(value).encode() if isinstance(value, str) else value
            for name, value in attributes.items()
        }
    )


def check_result_path(path: Path) -> None:
    """Refuse, before any work is done, a name that would replace a product or a granule."""
    if path.suffix != ".nc":
        raise UsageError(f"{path}: the output's name must end in .nc; the picture goes beside it")
    if not path.exists():
        return
    try:
        with open_netcdf(path) as dataset:
            replaceable = "l3proc_analysis" in dataset.ncattrs()
    except OSError:
        replaceable = False
    if not replaceable:
        raise UsageError(f"{path} exists and is not the result of an analysis: choose another name")


@contextmanager
def new_result(
    path: Path, analysis: str, title: str, grid: Grid, attributes: Mapping[str, Any]
) -> Iterator[netCDF4.Dataset]:
    """A dataset on the grid, to be filled with `add_variable`. A failure leaves no file."""
    check_result_path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    common = {"Conventions": CONVENTIONS, "title": title, "history": history(), "l3proc_analysis": analysis}
    try:
        with new_netcdf(path, {**common, **attributes}) as dataset:
            add_grid(dataset, grid)
            yield dataset
    except BaseException:
        path.unlink(missing_ok=True)
        raise
