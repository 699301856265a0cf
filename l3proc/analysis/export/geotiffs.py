"""A cloud-optimised GeoTIFF of each variable of each product."""

import glob
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import rasterio
import rioxarray  # noqa: F401 (gives arrays their `rio`)
import xarray as xr
from rasterio.io import MemoryFile
from rasterio.transform import Affine

from l3proc.analysis.export import Changes, as_stored, edition, workshop
from l3proc.core.errors import UsageError
from l3proc.core.files import atomic_write
from l3proc.product.reading import StoredProduct

_MARK = "l3proc_export"  # the tag that holds a file's own name and its product's edition
_OF_THE_VARIABLE = (
    "long_name",
    "standard_name",
    "units",
    "source_units",
    "comment",
    "flag_meanings",
    "flag_masks",
)
_OF_THE_PRODUCT = ("title", "time_coverage_start", "time_coverage_end", "l3proc_verdict", "l3proc_simulated")


def update_geotiffs(
    products: Sequence[StoredProduct], folder: Path, variables: Sequence[str] = (), prune: bool = False
) -> Changes:
    """Write `PRODUCT.VARIABLE.tif` where it is missing or stale. `prune` removes those of other products."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file, and the GeoTIFFs need a folder")
    stems: dict[str, StoredProduct] = {}
    for product in products:
        if (other := stems.setdefault(product.path.stem, product)) is not product:
            raise UsageError(f"{other.path} and {product.path} have one name: export them to two folders")
        _placement(product)
    chosen = _chosen(products, variables)
    files = [
        {name: folder / f"{product.path.stem}.{name}.tif" for name in names}
        for product, names in zip(products, chosen, strict=True)
    ]
    with workshop(folder / ".l3proc-export", folder) as drafts:
        held = {path: _edition_of(path) for each in files for path in each.values() if _is_taken(path)}
        for path in (path for path in held if not held[path]):
            raise UsageError(
                f"{path} exists and was not written by l3proc export: move it, or choose another -o"
            )
        written = 0
        for product, paths in zip(products, files, strict=True):
            current = edition(product)
            if stale := {name: path for name, path in paths.items() if held.get(path) != current}:
                _remove_dropped(product, folder)
                dataset = as_stored(product)
                for name, path in stale.items():
                    with atomic_write(path, drafts) as draft:
                        _write(product, dataset[name], f"{current} {path.name}", draft)
                written += 1
        others = (path for path in folder.glob("*.*.tif") if prune and _stem_of(path) not in stems)
        dropped = list(filter(_edition_of, others))
        for path in dropped:
            path.unlink()
    return Changes(written, len(set(map(_stem_of, dropped))))


def _stem_of(path: Path) -> str:
    """Of a GeoTIFF's product."""
    return path.stem.rpartition(".")[0]


def _chosen(products: Sequence[StoredProduct], variables: Sequence[str]) -> list[list[str]]:
    """Each product's variables. One that is asked for need not be in them all."""

    def meant(product: StoredProduct, asked: Sequence[str]) -> list[str]:
        names = {*asked, *(f"{product.quantity.name}_{name}" for name in asked)}
        return [name for name in product.variables if name in names or not asked]

    for name in variables:
        if not any(meant(product, [name]) for product in products):
            products[-1].variable_name(name)  # which lists the choices
    return [meant(product, variables) for product in products]


def _is_taken(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _edition_of(path: Path) -> str:
    """Empty for anybody else's file, even one made from an export whose tags it has kept."""
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
            made_from, _, name = file.tags().get(_MARK, "").partition(" ")
    except rasterio.errors.RasterioError:
        return ""
    return made_from if name == path.name else ""


def _remove_dropped(product: StoredProduct, folder: Path) -> None:
    """The files of variables that a remade product no longer has."""
    for path in folder.glob(f"{glob.escape(product.path.stem)}.*.tif"):
        name = path.stem.removeprefix(f"{product.path.stem}.")
        if name not in product.variables and "." not in name and _edition_of(path):
            path.unlink()


def _placement(product: StoredProduct) -> tuple[Affine, int]:
    """Where the pixels lie, and by how many columns a global map is turned so as to start at 180 W."""
    lon, lat = product.grid.lon_edges, product.grid.lat_edges
    width, height = lon[1] - lon[0], np.diff(lat).max()
    south = lat[1] - height
    # A pole may cut the last row short.
    even = np.clip(south + height * np.arange(lat.size), -90, 90)
    if not (
        np.allclose(np.diff(lon), width, rtol=1e-4) and np.allclose(lat, even, rtol=0, atol=height / 1e3)
    ):
        raise UsageError(f"{product.path}: its cells differ in size, which a GeoTIFF cannot hold: use Zarr")
    west = (lon[0] + 180) % 360 - 180
    turn = int((west + 180) / width + 1e-6) if np.isclose(lon[-1] - lon[0], 360) else 0
    return Affine(width, 0, west - turn * width, 0, -height, south + height * (lat.size - 1)), turn


def _write(product: StoredProduct, variable: xr.DataArray, mark: str, path: Path) -> None:
    transform, turn = _placement(product)
    image = xr.DataArray(np.roll(variable.values[0, ::-1], turn, axis=1), dims=("y", "x"))
    image.attrs = {name: variable.attrs[name] for name in _OF_THE_VARIABLE if name in variable.attrs}
    image = image.rio.write_crs("EPSG:4326").rio.write_transform(transform)
    is_float = image.dtype.kind == "f"
    if is_float:
        image = image.rio.write_nodata(np.nan)
    tags = {name: product.attributes[name] for name in _OF_THE_PRODUCT if name in product.attributes}
    with MemoryFile() as memory:  # GDAL may only print that a disk is full
        image.rio.to_raster(
            memory.name,
            driver="COG",
            tags=tags | {_MARK: mark},
            recalc_transform=False,
            compress="deflate",
            predictor="yes",
            overview_resampling="average" if is_float else "nearest",
        )
        path.write_bytes(memory.read())
