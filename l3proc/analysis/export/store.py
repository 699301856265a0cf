"""One Zarr store of many periods.

Each period has chunks of its own. A new state of the store is put together beside it, from hard links to the
chunks that stay, and then takes its place in one step. So appending, inserting and replacing are one
operation, none rewrites another period, and none can be left half done.
"""

import ctypes
import json
import logging
import math
import os
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from l3proc.analysis.export import Changes, as_stored, edition, workshop
from l3proc.core.errors import UsageError
from l3proc.core.files import flush
from l3proc.core.text import capitalised
from l3proc.product import require_known_version
from l3proc.product.attributes import SIMULATED
from l3proc.product.reading import StoredProduct
from l3proc.product.writing import CRS, open_netcdf

_MARK = "l3proc_export"  # the attribute that lists what the store holds
_FORMAT_VERSION = 2
_TILE = 1024  # cells along a chunk's side
_COMPRESSOR = {"id": "blosc", "cname": "zstd", "clevel": 3, "shuffle": 1}
_AXES = ("time", "time_bnds", "lat", "lat_bnds", "lon", "lon_bnds", "crs", "verdict")
_SHARED = ("Conventions", "keywords", "processing_level", "cdm_data_type", "l3proc_variable")
_MERGED = "several merged at the level of {}"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Row:
    """One period of the store."""

    days: list[int]  # its bounds, since 1970
    edition: str
    verdict: str
    simulated: bool
    variables: dict[str, str]  # name: type
    source: str  # its missions
    step_days: int  # from its start to the next period's; 0 for months, seasons and years

    @property
    def time(self) -> float:
        return sum(self.days) / 2


def update_store(products: Sequence[StoredProduct], store: Path, prune: bool = False) -> Changes:
    """Add or replace the products' periods. The others are kept, or with `prune` dropped."""
    kind = _common_kind(products)
    _contents(store, kind)  # before anything is created
    given = list(map(_row, products))
    _require_one_origin(given, products, [], store)
    beside = store.with_name(f".{store.name}.l3proc-export")
    with workshop(beside, store) as drafts:
        if (beside / "previous").exists() and not store.exists():
            (beside / "previous").rename(store)
        held, version = _contents(store, kind)
        _require_one_origin(given, products, held, store)
        places = {row.time: place for place, row in enumerate(held)}
        rows = {} if prune else {row.time: row for row in held}
        new: dict[float, StoredProduct] = {}
        for product, row in zip(products, given, strict=True):
            place = places.get(row.time)
            if place is not None and held[place].days != row.days:
                raise UsageError(f"{product.path}: {store} holds another period with the same middle")
            if place is None or held[place].edition != row.edition or not _is_whole(store, place, row):
                new[row.time] = product
            rows[row.time] = row
        dropped = len(places.keys() - rows.keys())
        if new or dropped or version < _FORMAT_VERSION:
            newest = max(products, key=lambda product: product.period)
            _assemble(drafts / "store", [rows[time] for time in sorted(rows)], new, newest, store, held)
            _swap(drafts / "store", store, beside / "previous")
        shutil.rmtree(beside / "previous", ignore_errors=True)
    return Changes(len(new), dropped)


def _kind(product: StoredProduct) -> dict[str, str]:
    """What the periods of a store share. Merged missions may come and go, since the first sets the level."""
    lon, lat = product.grid.lon_edges, product.grid.lat_edges
    return {
        "mission": _MERGED.format(product.missions[0]["level"]) if product.missions else product.source,
        "variable": product.quantity.name,
        "grid": "{} by {} cells over ".format(*product.grid.shape)
        + ", ".join(f"{edge:.8g}" for edge in (lon[0], lon[-1], lat[0], lat[-1])),
        "kind of period": product.period.kind if product.period.months else f"{product.period.days}d",
    }


def _common_kind(products: Sequence[StoredProduct]) -> dict[str, str]:
    kind = _kind(products[0])
    middles: dict[int, Path] = {}
    for product in products:
        _require_alike(_kind(product), product.path, kind, products[0].path)
        middle = sum(_days(product))
        if middle in middles:
            raise UsageError(f"{middles[middle]} and {product.path} are of the same time: export one of them")
        middles[middle] = product.path
    return kind


def _require_alike(kind: dict[str, str], path: Path | str, other: dict[str, str], other_path: Path) -> None:
    for what in other:
        if kind[what] != other[what]:
            raise UsageError(
                f"a store has one {what}, but {path} has {kind[what]} and {other_path} has {other[what]}"
            )


def _require_one_origin(
    given: list[_Row], products: Sequence[StoredProduct], held: list[_Row], store: Path
) -> None:
    """Periods of days must start whole steps apart. The least step counts: weeks fit among running means."""
    first, other = (held[0], store) if held else (given[0], products[0].path)
    if not (step := _least_step([*held, *given])):
        return
    for product, row in zip(products, given, strict=True):
        if (row.days[0] - first.days[0]) % step:
            raise UsageError(
                f"a store has one origin of its periods, which start every {step} days, but {product.path} "
                f"starts on {product.period.first} and {other} on {np.datetime64(first.days[0], 'D')}"
            )
    if held and step < _least_step(held):
        log.warning(
            "%s changes its step from %dd to %dd: its periods overlap", store, _least_step(held), step
        )


def _least_step(rows: list[_Row]) -> int:
    return min(row.step_days for row in rows)


def _days(product: StoredProduct) -> list[int]:
    return np.array([product.period.start, product.period.end]).astype("M8[D]").astype(int).tolist()


def _row(product: StoredProduct) -> _Row:
    with open_netcdf(product.path) as file:
        types = {name: file[name].dtype.name for name in product.variables}
    period, provenance = product.period, product.provenance
    step = 0 if period.months else provenance.step_days or period.days
    return _Row(
        _days(product), edition(product), product.verdict, provenance.simulated, types, product.source, step
    )


def _contents(store: Path, kind: dict[str, str]) -> tuple[list[_Row], int]:
    """Its periods and its format version. Refuses a store that holds anything but an export of this kind."""
    if not store.exists() or (store.is_dir() and not any(store.iterdir())):
        return [], _FORMAT_VERSION
    try:
        record = json.loads(json.loads((store / ".zattrs").read_bytes())[_MARK])
        require_known_version(store, version := record["version"], _FORMAT_VERSION)
        record = _from_version_1(record) if version == 1 else record
        rows = [_Row(**row) for row in record["periods"]]
        times = json.loads((store / "time" / ".zarray").read_bytes())["shape"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        raise UsageError(
            f"{store} exists and was not written by l3proc export: choose another name"
        ) from None
    own = {".zattrs", ".zgroup", ".zmetadata", ".DS_Store", *_AXES}.union(*(row.variables for row in rows))
    for path in (path for path in store.iterdir() if path.name not in own):
        raise UsageError(
            f"{path} was not written by l3proc export, and would be lost: move it out of the store"
        )
    if times != [len(rows)]:
        raise UsageError(f"{store} holds periods that l3proc export did not write: choose another name")
    _require_alike(kind, "each product", record["kind"], store)
    return rows, version


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Release 1.1.0 noted no level, length or step. What its periods do not show is left open."""
    kind, periods = dict(record["kind"]), record["periods"]
    source, _, name = kind["variable"].rpartition(" ")
    kind["variable"], first, variables = name, source.partition(",")[0], periods[0]["variables"]
    if not any(variable.startswith(f"{name}_offset_") for variable in variables):
        kind["mission"] = source
    elif f"{name}_offset_{first}" not in variables:  # only the mission that sets the level has no offset
        kind["mission"] = _MERGED.format(first)
    step = 0
    if kind["kind of period"] == "days":
        starts, ends = zip(*(period["days"] for period in periods), strict=True)
        length, *others = {end - start for start, end in zip(starts, ends, strict=True)}
        step = math.gcd(*(start - starts[0] for start in starts))
        step = step if 0 < step < length else math.gcd(step, length)
        kind["kind of period"] = f"{length}d"
        if others:
            del kind["kind of period"]
    return {"kind": kind, "periods": [period | {"source": source, "step_days": step} for period in periods]}


def _is_whole(store: Path, place: int, row: _Row) -> bool:
    return all((store / name / f"{place}.0.0").exists() for name in row.variables)


def _assemble(
    draft: Path,
    rows: list[_Row],
    new: dict[float, StoredProduct],
    newest: StoredProduct,
    store: Path,
    held: list[_Row],
) -> None:
    old: Any = zarr.open_group(store, mode="r", zarr_format=2) if held else {}
    _axes(as_stored(newest), rows).to_zarr(draft, zarr_format=2, consolidated=False)
    group = zarr.open_group(draft, mode="r+", zarr_format=2)
    places = {row.time: place for place, row in enumerate(rows)}
    unchanged = places.keys() - new
    kept = {place: places[row.time] for place, row in enumerate(held) if row.time in unchanged}
    arrays = {}
    for name in dict.fromkeys(name for row in rows for name in row.variables):
        described = [each.variables[name] for _, each in sorted(new.items()) if name in each.variables]
        described = [dict(old[name].attrs), *described] if name in old else described
        if len(units := {str(each.get("units")) for each in described}) > 1:
            raise UsageError(f"a store has one unit for {name}, but there are {' and '.join(sorted(units))}")
        attributes = {key: value for each in described for key, value in each.items()}
        arrays[name] = _new_array(group, name, rows, newest.grid.shape, attributes)
        if name in old:
            moves = {place: to for place, to in kept.items() if name in held[place].variables}
            _carry_over(old[name], store / name, arrays[name], draft / name, moves)
    for time, product in new.items():
        dataset = as_stored(product)
        for name in product.variables:
            arrays[name][places[time]] = dataset[name].values[0]
    record = {"version": _FORMAT_VERSION, "kind": _kind(newest), "periods": list(map(asdict, rows))}
    group.attrs.put(_attributes(newest, rows, dict(old.attrs) if held else {}) | {_MARK: json.dumps(record)})
    zarr.consolidate_metadata(draft, zarr_format=2)
    for path in draft.rglob("*"):
        if path.is_dir() or path.stat().st_nlink == 1:
            flush(path)


def _axes(product: xr.Dataset, rows: list[_Row]) -> xr.Dataset:
    axes = product.drop_dims("time").drop_attrs(deep=False)
    axes["crs"] = (), np.int32(0), CRS
    axes["time"] = "time", [row.time for row in rows], product["time"].attrs
    axes["time_bnds"] = ("time", "bnds"), np.array([row.days for row in rows], float)
    # The netCDF library refuses a store with numpy's Unicode type. xarray turns these bytes into text.
    verdicts = np.array([row.verdict.encode() for row in rows])
    axes["verdict"] = "time", verdicts, {"long_name": "verdict of quality control", "_Encoding": "utf-8"}
    for variable in axes.variables.values():
        variable.encoding["_FillValue"] = None
    return axes


def _new_array(
    group: zarr.Group, name: str, rows: list[_Row], shape: tuple[int, int], attributes: dict[str, Any]
) -> zarr.Array:
    """Counts and flags have a missing value, -1, only if some period lacks them."""
    types = [row.variables[name] for row in rows if name in row.variables]
    dtype = np.result_type(*set(types))
    return group.create_array(
        name,
        shape=(len(rows), *shape),
        chunks=(1, min(shape[0], _TILE), min(shape[1], _TILE)),
        dtype=dtype,
        fill_value=np.nan if dtype.kind == "f" else -1 if len(types) < len(rows) else None,
        compressors=_COMPRESSOR,  # type: ignore[arg-type]
        attributes=_plain(attributes) | {"grid_mapping": "crs", "_ARRAY_DIMENSIONS": ["time", "lat", "lon"]},
        config={"write_empty_chunks": True},
    )


def _carry_over(old: Any, source: Path, new: Any, target: Path, moves: dict[int, int]) -> None:
    """`moves` has each period's new place under its old one."""
    if (old.dtype, old.chunks, old.compressors) != (new.dtype, new.chunks, new.compressors):
        for place, to in moves.items():
            new[to] = old[place]
        return
    for chunk in source.glob("[0-9]*"):
        first, _, tile = chunk.name.partition(".")
        if int(first) in moves:
            link = target / f"{moves[int(first)]}.{tile}"
            try:
                link.hardlink_to(chunk)
            except OSError:  # not every file system has them
                shutil.copy2(chunk, link)


def _attributes(newest: StoredProduct, rows: list[_Row], before: dict[str, Any]) -> dict[str, Any]:
    """What holds for every period. Any that the user has added to the store stay."""
    given = {name: value for name, value in newest.attributes.items() if name.startswith("geospatial_")}
    given |= {name: newest.attributes[name] for name in _SHARED if name in newest.attributes}
    first, last = np.array([rows[0].days[0], max(row.days[1] for row in rows)], "M8[D]")
    sources = dict.fromkeys(mission for row in rows for mission in row.source.split(", "))
    given |= {
        "coordinates": "lat_bnds lon_bnds crs",  # rioxarray looks for `crs` only among the coordinates
        "time_coverage_start": f"{first}T00:00:00Z",
        "time_coverage_end": f"{last}T00:00:00Z",
        "time_coverage_resolution": f"P{step}D" if (step := _least_step(rows)) else newest.period.duration,
        "l3proc_input_format": ", ".join(sources),
    }
    before.pop("l3proc_simulated", None)
    if any(row.simulated for row in rows):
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
