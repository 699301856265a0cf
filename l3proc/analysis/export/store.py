"""One Zarr store of many periods.

Each period has chunks of its own. A new state of the store is put together beside it, from hard links to the
chunks that stay, and then takes its place in one step. So appending, inserting and replacing are one
operation, none rewrites another period, and none can be left half done.
"""

import ctypes
import json
import os
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from l3proc.analysis.export.common import as_stored, edition, flush, workshop
from l3proc.core.errors import UsageError
from l3proc.core.text import capitalised
from l3proc.product.model import require_known_version
from l3proc.product.netcdf.metadata import SIMULATED
from l3proc.product.netcdf.reading import StoredProduct
from l3proc.product.netcdf.writing import open_netcdf

_MARK = "l3proc_export"  # the attribute that lists what the store holds
_FORMAT_VERSION = 1
_TILE = 1024  # cells along a chunk's side
_COMPRESSOR = {"id": "blosc", "cname": "zstd", "clevel": 3, "shuffle": 1}
_AXES = ("time", "time_bnds", "lat", "lat_bnds", "lon", "lon_bnds", "crs", "verdict")
_SHARED = (
    "Conventions",
    "keywords",
    "processing_level",
    "cdm_data_type",
    "l3proc_variable",
    "l3proc_input_format",
)


@dataclass(frozen=True)
class _Step:
    """One period of the store."""

    days: list[int]  # its bounds, since 1970
    edition: str
    verdict: str
    simulated: bool
    variables: dict[str, str]  # name: type

    @property
    def time(self) -> float:
        return sum(self.days) / 2


def update_store(products: Sequence[StoredProduct], store: Path) -> int:
    """Add or replace the products' periods, and keep the others. Returns the number written."""
    kind = _common_kind(products)
    _contents(store, kind)  # before anything is created
    beside = store.with_name(f".{store.name}.l3proc-export")
    with workshop(beside, store) as drafts:
        if (beside / "previous").exists() and not store.exists():
            (beside / "previous").rename(store)
        held = _contents(store, kind)
        steps = {step.time: step for step in held}
        new: dict[float, StoredProduct] = {}
        for product in products:
            step = _step(product)
            old = steps.get(step.time, step)
            if old.days != step.days:
                raise UsageError(f"{product.path}: {store} holds another period with the same middle")
            if steps.get(step.time) != step or not _is_whole(store, held.index(step), step):
                steps[step.time], new[step.time] = step, product
        if new:
            _assemble(
                drafts / "store", sorted(steps.values(), key=lambda step: step.time), new, store, held, kind
            )
            _swap(drafts / "store", store, beside / "previous")
        shutil.rmtree(beside / "previous", ignore_errors=True)
    return len(new)


def _common_kind(products: Sequence[StoredProduct]) -> dict[str, str]:
    def kind(product: StoredProduct) -> dict[str, str]:
        lon, lat = product.grid.lon_edges, product.grid.lat_edges
        months = product.period.months
        return {
            "variable": f"{product.source} {product.quantity.name}",
            "grid": "{} by {} cells over ".format(*product.grid.shape)
            + ", ".join(f"{edge:.8g}" for edge in (lon[0], lon[-1], lat[0], lat[-1])),
            "kind of period": product.period.kind if months else "days",
        }

    first = products[0]
    middles: dict[int, Path] = {}
    for product in products:
        _require_alike(kind(product), product.path, kind(first), first.path)
        middle = sum(_days(product))
        if middle in middles:
            raise UsageError(f"{middles[middle]} and {product.path} are of the same time: export one of them")
        middles[middle] = product.path
    return kind(first)


def _require_alike(kind: dict[str, str], path: Path | str, other: dict[str, str], other_path: Path) -> None:
    for what in kind:
        if kind[what] != other[what]:
            raise UsageError(
                f"a store has one {what}, but {path} has {kind[what]} and {other_path} has {other[what]}"
            )


def _days(product: StoredProduct) -> list[int]:
    return np.array([product.period.start, product.period.end]).astype("M8[D]").astype(int).tolist()


def _step(product: StoredProduct) -> _Step:
    with open_netcdf(product.path) as file:
        types = {name: file[name].dtype.name for name in product.variables}
    return _Step(
        _days(product),
        edition(product),
        product.verdict,
        product.provenance.simulated,
        types,
    )


def _contents(store: Path, kind: dict[str, str]) -> list[_Step]:
    """Refuses a store that holds anything but an export of this kind."""
    if not store.exists() or (store.is_dir() and not any(store.iterdir())):
        return []
    try:
        record = json.loads(json.loads((store / ".zattrs").read_bytes())[_MARK])
        version, steps = record["version"], record["periods"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        raise UsageError(
            f"{store} exists and was not written by l3proc export: choose another name"
        ) from None
    require_known_version(store, version, _FORMAT_VERSION)
    steps = [_Step(**step) for step in steps]
    own = {".zattrs", ".zgroup", ".zmetadata", ".DS_Store", *_AXES}.union(*(step.variables for step in steps))
    for path in (path for path in store.iterdir() if path.name not in own):
        raise UsageError(
            f"{path} was not written by l3proc export, and would be lost: move it out of the store"
        )
    if json.loads((store / "time" / ".zarray").read_bytes())["shape"] != [len(steps)]:
        raise UsageError(f"{store} holds periods that l3proc export did not write: choose another name")
    _require_alike(kind, "each product", record["kind"], store)
    return steps


def _is_whole(store: Path, index: int, step: _Step) -> bool:
    return all((store / name / f"{index}.0.0").exists() for name in step.variables)


def _assemble(
    draft: Path,
    steps: list[_Step],
    new: dict[float, StoredProduct],
    store: Path,
    held: list[_Step],
    kind: dict[str, str],
) -> None:
    old: Any = zarr.open_group(store, mode="r", zarr_format=2) if held else {}
    newest = new[max(new)]
    _axes(as_stored(newest), steps).to_zarr(draft, zarr_format=2, consolidated=False)
    group = zarr.open_group(draft, mode="r+", zarr_format=2)
    if "crs" in old and "crs" not in group:  # release 1.0.0 wrote none
        shutil.copytree(store / "crs", draft / "crs")
    rows = {step.time: row for row, step in enumerate(steps)}
    kept = {row: rows[step.time] for row, step in enumerate(held) if step.time not in new}
    arrays = {}
    for name in dict.fromkeys(name for step in steps for name in step.variables):
        described = [each.variables[name] for _, each in sorted(new.items()) if name in each.variables]
        described = [dict(old[name].attrs), *described] if name in old else described
        if len(units := {str(each.get("units")) for each in described}) > 1:
            raise UsageError(f"a store has one unit for {name}, but there are {' and '.join(sorted(units))}")
        attributes = {key: value for each in described for key, value in each.items()}
        arrays[name] = _new_array(group, name, steps, newest.grid.shape, attributes)
        if name in old:
            moves = {row: to for row, to in kept.items() if name in held[row].variables}
            _carry_over(old[name], store / name, arrays[name], draft / name, moves)
    for time, product in new.items():
        dataset = as_stored(product)
        for name in product.variables:
            arrays[name][rows[time]] = dataset[name].values[0]
    record = {"version": _FORMAT_VERSION, "kind": kind, "periods": list(map(asdict, steps))}
    group.attrs.put(_attributes(newest, steps, dict(old.attrs) if held else {}) | {_MARK: json.dumps(record)})
    zarr.consolidate_metadata(draft, zarr_format=2)
    for path in draft.rglob("*"):
        if path.is_dir() or path.stat().st_nlink == 1:
            flush(path)


def _axes(product: xr.Dataset, steps: list[_Step]) -> xr.Dataset:
    axes = product.drop_dims("time").drop_attrs(deep=False)
    axes["time"] = "time", [step.time for step in steps], product["time"].attrs
    axes["time_bnds"] = ("time", "bnds"), np.array([step.days for step in steps], float)
    axes["verdict"] = "time", [step.verdict for step in steps], {"long_name": "verdict of quality control"}
    for variable in axes.variables.values():
        variable.encoding["_FillValue"] = None
    return axes


def _new_array(
    group: zarr.Group, name: str, steps: list[_Step], shape: tuple[int, int], attributes: dict[str, Any]
) -> zarr.Array:
    """Counts and flags have a missing value, -1, only if some period lacks them."""
    types = [step.variables[name] for step in steps if name in step.variables]
    dtype = np.result_type(*set(types))
    return group.create_array(
        name,
        shape=(len(steps), *shape),
        chunks=(1, min(shape[0], _TILE), min(shape[1], _TILE)),
        dtype=dtype,
        fill_value=np.nan if dtype.kind == "f" else -1 if len(types) < len(steps) else None,
        compressors=_COMPRESSOR,  # type: ignore[arg-type]
        attributes=_plain(attributes) | {"_ARRAY_DIMENSIONS": ["time", "lat", "lon"]},
        config={"write_empty_chunks": True},
    )


def _carry_over(old: Any, source: Path, new: Any, target: Path, moves: dict[int, int]) -> None:
    """`moves` has each period's new row under its old one."""
    if (old.dtype, old.chunks, old.compressors) != (new.dtype, new.chunks, new.compressors):
        for row, to in moves.items():
            new[to] = old[row]
        return
    for chunk in source.glob("[0-9]*"):
        first, _, tile = chunk.name.partition(".")
        if int(first) in moves:
            link = target / f"{moves[int(first)]}.{tile}"
            try:
                link.hardlink_to(chunk)
            except OSError:  # not every file system has them
                shutil.copy2(chunk, link)


def _attributes(newest: StoredProduct, steps: list[_Step], before: dict[str, Any]) -> dict[str, Any]:
    """What holds for every period. Any that the user has added to the store stay."""
    given = {name: value for name, value in newest.attributes.items() if name.startswith("geospatial_")}
    given |= {name: newest.attributes[name] for name in _SHARED if name in newest.attributes}
    first, last = np.array([steps[0].days[0], max(step.days[1] for step in steps)], "M8[D]")
    given |= {"time_coverage_start": f"{first}T00:00:00Z", "time_coverage_end": f"{last}T00:00:00Z"}
    before.pop("l3proc_simulated", None)
    if any(step.simulated for step in steps):
        given["l3proc_simulated"] = SIMULATED
    return {"title": capitalised(newest.quantity.long_name or newest.quantity.name)} | before | _plain(given)


def _plain(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in attributes.items() if name != "_FillValue"}


def _swap(draft: Path, store: Path, aside: Path) -> None:
    """In one step on Linux's own file systems. Elsewhere, the next export undoes a stop between the two."""
    if store.exists():
        shutil.copymode(store, draft)
        here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
        rename = getattr(ctypes.CDLL(None), "renameat2", None)
        if rename and rename(here, os.fsencode(draft), here, os.fsencode(store), exchange) == 0:
            return
        shutil.rmtree(aside, ignore_errors=True)
        store.rename(aside)
    draft.rename(store)
