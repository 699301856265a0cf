"""Reading a product back."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from l3proc.core.errors import NoDataError, ReadError, UsageError
from l3proc.core.grid import Field, Grid
from l3proc.core.period import DAY, DURATIONS, Period
from l3proc.core.quantity import Quantity
from l3proc.core.units import shown_units
from l3proc.product import Provenance, require_known_version
from l3proc.product.writing import MATCHUPS, open_netcdf


@dataclass(frozen=True)
class StoredProduct:
    """A product's description. Its maps stay on disk until `field` asks for one."""

    path: Path
    period: Period
    grid: Grid
    quantity: Quantity
    source: str
    method: str
    verdict: str
    samples: int
    provenance: Provenance
    attributes: Mapping[str, Any]  # every global attribute
    variables: Mapping[str, Mapping[str, Any]]  # each map's attributes, under its name

    def variable_name(self, name: str | None = None) -> str:
        """The variable meant by `sss_error`, by `error` or, for the mapped field, by nothing."""
        main = self.quantity.name
        for candidate in (name, f"{main}_{name}") if name else (main,):
            if candidate in self.variables:
                return candidate
        raise UsageError(f"{self.path} has no variable {name!r}: choose from {', '.join(self.variables)}")

    def shown_units(self, name: str) -> str:
        attributes = self.variables[name]
        units = str(attributes.get("source_units", attributes.get("units", "")))
        return shown_units(units, self.quantity.is_salinity)

    def field(self, name: str | None = None) -> Field:
        """One variable as floats, NaN where missing."""
        name = self.variable_name(name)
        with _opened(self.path) as dataset:
            return Field(self.grid, np.ma.filled(dataset[name][0].astype(float), np.nan))

    @property
    def missions(self) -> list[dict[str, Any]]:
        """Each one's part, if they were merged."""
        return json.loads(self.attributes.get("l3proc_missions", "[]"))

    def matchups(self) -> dict[str, dict[str, np.ndarray]]:
        """The columns of each mission's matchups with the calibration's reference."""
        with _opened(self.path) as dataset:
            dataset.set_auto_mask(False)
            types = {"time": "M8[ms]", "platform": "U"}
            return {
                name.removeprefix(MATCHUPS): {
                    key: column[:].astype(types.get(key, "f8")) for key, column in group.variables.items()
                }
                for name, group in dataset.groups.items()
                if name.startswith(MATCHUPS)
            }


def is_product(path: Path) -> bool:
    """Whether l3proc wrote this file as a product, in whichever format version."""
    try:
        with _opened(path) as dataset:
            return "l3proc_format_version" in dataset.ncattrs()
    except ReadError:
        return False


def read_product(path: Path) -> StoredProduct:
    """Raises `ReadError` for anything but a whole product in a format version that is known."""
    with _opened(path) as dataset:
        attributes = dataset.__dict__
        if "l3proc_format_version" not in attributes:
            raise ReadError(path, "not an l3proc product")
        require_known_version(path, attributes["l3proc_format_version"])
        if (steps := dataset["time"].size) != 1:
            raise ReadError(path, f"a product holds one period, but this file holds {steps}")
        variables = {
            name: variable.__dict__
            for name, variable in dataset.variables.items()
            if variable.dimensions == ("time", "lat", "lon")
        }
        name = attributes["l3proc_variable"]
        main = variables[name]
        return StoredProduct(
            path=path,
            period=_period(attributes),
            grid=_grid(dataset),
            quantity=Quantity(name, main.get("units"), main["long_name"], main.get("standard_name")),
            source=attributes["l3proc_input_format"],
            method=attributes["l3proc_method"],
            verdict=attributes["l3proc_verdict"],
            samples=int(attributes["l3proc_samples"]),
            provenance=Provenance(
                config=attributes["l3proc_config"],
                fingerprint=attributes["l3proc_fingerprint"],
                granules=json.loads(attributes["l3proc_granules"]),
                skipped=json.loads(attributes["l3proc_skipped"]),
                headers=json.loads(attributes.get("l3proc_granule_headers", "{}")),
                simulated="l3proc_simulated" in attributes,
                step_days=_step_days(attributes["l3proc_config"]),
                reference=json.loads(attributes.get("l3proc_reference", "{}")),
                inputs=json.loads(attributes.get("l3proc_inputs", "null")),
            ),
            attributes=attributes,
            variables=variables,
        )


def read_products(paths: Iterable[Path]) -> list[StoredProduct]:
    """The products named, and those that lie directly in the folders named, each once."""
    files: dict[Path, Path] = {}
    for path in paths:
        found = (
            [file for file in sorted(path.glob("*.nc")) if _may_be_product(file)] if path.is_dir() else [path]
        )
        if not found:
            raise NoDataError(f"{path} holds no products")
        files |= {file.resolve(): file for file in found}
    return [read_product(file) for file in files.values()]


def _may_be_product(path: Path) -> bool:
    """A damaged product is to be reported, not passed over: its checks beside it give it away."""
    return is_product(path) or path.with_suffix(".qc.json").exists()


def _period(attributes: Mapping[str, Any]) -> Period:
    first, duration = attributes["time_coverage_start"][:10], attributes.get("time_coverage_duration", "P1M")
    for months in (months for months in DURATIONS if DURATIONS[months] == duration):
        return Period.of_months(first, months)
    return Period.of_days(first, np.datetime64(attributes["time_coverage_end"][:10]) - DAY)


def _step_days(config: str) -> int | None:
    """Of running means. Only the config has it in the products of every release."""
    found = re.search(r"\bstep_days:\s+(\w+)", config)
    return int(found[1]) if found and found[1].isdecimal() else None


def _grid(dataset: netCDF4.Dataset) -> Grid:
    grid = Grid(dataset["lon"][:], dataset["lat"][:])
    lon, lat = (np.asarray(dataset[name][:]) for name in ("lon_bnds", "lat_bnds"))
    grid.lon_edges, grid.lat_edges = np.append(lon[:, 0], lon[-1, 1]), np.append(lat[:, 0], lat[-1, 1])
    return grid


@contextmanager
def _opened(path: Path) -> Iterator[netCDF4.Dataset]:
    if not path.is_file():
        raise ReadError(path, "not a file" if path.exists() else "no such file")
    try:
        with open_netcdf(path) as dataset:
            yield dataset
    except OSError as error:
        raise ReadError(path, f"cannot be read as netCDF: {error.strerror or error}") from error
    except (KeyError, IndexError) as error:
        raise ReadError(path, f"an incomplete product: it lacks {error}") from error
    except (RuntimeError, ValueError, TypeError, AttributeError) as error:
        raise ReadError(path, f"a damaged product: {error}") from error
