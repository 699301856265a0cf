"""An xarray Dataset, seen as the file that it came from, or would be saved as.

What xarray has decoded is encoded again. Valid ranges, flags and clocks are then read as a file's are.
"""

import re
import weakref
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from l3proc.core.arguments import as_times
from l3proc.readers.cf.times import REAL_CALENDARS, from_units, unit_of_count
from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.errors import Unusable

_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_RANGES = ("valid_min", "valid_max", "valid_range")
_UNIX_MS = "milliseconds since 1970-01-01"


class _Held(Variable):
    _variable: Any
    _attributes: dict[str, Any]

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(map(str, self._variable.dims))

    def _attribute(self, name: str) -> Any:
        return self._attributes.get(name)


class _Numbers(_Held):
    def __init__(self, path: str, variable: Any) -> None:
        variable = _without_nullables(variable)
        self.path, self.shape, self._variable = path, variable.shape, variable
        self._encoded = {key: value for key, value in variable.encoding.items() if value is not None}
        moved = (*_FILLS, *_PACKING, "coordinates", "bounds")
        self._attributes = {key: self._encoded[key] for key in moved if key in self._encoded} | variable.attrs
        self.dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
        if self.dtype.kind == "b":
            self.dtype = np.dtype("u1")
        elif self.dtype.kind == "f" and self._encoded.keys() & {*_FILLS, *_PACKING}:
            self.dtype = np.dtype(self._encoded.get("dtype", self.dtype)).newbyteorder("=")
        elif self.dtype.kind == "f" and not {"dtype", "scale_factor"} & {*self._encoded, *variable.attrs}:
            # After arithmetic or `where`, xarray forgets the packing, but keeps the range of its counts.
            for key in _RANGES:
                if self.numbers(key).dtype.kind in "iu":
                    del self._attributes[key]

    def _read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        values = np.asarray(self._variable[index].values)
        if values.dtype.kind != "f":
            return np.array(values, self.dtype)
        scale, offset = self._encoded.get("scale_factor", 1), self._encoded.get("add_offset", 0)
        stored = np.asarray((values.astype(float) - offset) / scale)
        if self.dtype.kind == "f":
            return stored.astype(self.dtype)
        # Values that were changed since they were read may no longer be whole counts. They stay as they are.
        missing, fills = np.isnan(stored), self.numbers(*_FILLS)
        whole = np.rint(np.where(missing, 0, stored))
        limits = np.iinfo(f"u{self.dtype.itemsize}" if self.text("_Unsigned") == "true" else self.dtype)
        rounding = 4 * np.finfo(values.dtype).eps * (np.abs(values) + abs(offset)) / abs(scale)
        changed = (np.abs(stored - whole) > rounding) | (whole < limits.min) | (whole > limits.max)
        if changed.any() or (missing.any() and not fills.size):
            return stored
        counts = whole.astype(limits.dtype).view(self.dtype)
        counts[missing] = fills[:1].astype(self.dtype) if fills.size else 0
        return counts


class _Times(_Held):
    """Dates or durations, as counts in the units that their file had."""

    def __init__(self, path: str, variable: Any, time_units: str | None) -> None:
        self.path, self.shape, self.dtype, self._variable = path, variable.shape, np.dtype(float), variable
        self._lapse = variable.dtype.kind == "m"
        units = "seconds" if self._lapse else time_units or _UNIX_MS
        with suppress(Unusable, KeyError):
            if unit_of_count(stated := variable.encoding["units"]):
                units = stated if self._lapse or not np.isnat(from_units(np.zeros(()), stated)) else units
        numeric = (*_FILLS, *_PACKING, *_RANGES, "calendar")
        self._attributes = {key: value for key, value in variable.attrs.items() if key not in numeric}
        self._attributes["units"] = units

    def _read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        values, units = np.asarray(self._variable[index].values), self.text("units")
        if values.dtype.kind == "O":
            if (calendar := getattr(values.flat[0], "calendar", "standard")) not in REAL_CALENDARS:
                raise Unusable(f"the time is in the {calendar} calendar, which has no UTC dates")
            values = as_times(values).reshape(values.shape)
        lapse = values if self._lapse else values.astype("M8[us]") - from_units(np.zeros(()), units)
        return np.asarray(lapse / np.timedelta64(1, "ms") / unit_of_count(units))


class InMemory(Dataset):
    def __init__(self, dataset: Any, time_units: str | None = None) -> None:
        """`dataset` may also be a DataTree, whose groups give the paths, or a DataArray."""
        if not hasattr(dataset, "data_vars"):
            dataset = dataset.to_dataset(name=dataset.name or "value")
        self._attributes, self._time_units = dataset.attrs, time_units
        groups = {"": dataset}
        if hasattr(dataset, "subtree"):
            groups = {node.path: node.to_dataset(inherit=False) for node in dataset.subtree}
        self._given = {
            f"{group}/{name}".strip("/"): variable
            for group, members in groups.items()
            for name, variable in members.variables.items()
        }

    @cached_property
    def _variables(self) -> dict[str, Variable]:
        variables: dict[str, Variable] = {}
        for path, given in self._given.items():
            variables[path] = (
                _Times(path, given, self._time_units) if _holds_times(given) else _Numbers(path, given)
            )
            variables[path].file = weakref.proxy(self)
        return variables

    def get(self, path: str) -> Variable | None:
        return self._variables.get(path.strip("/"))

    def _paths(self) -> list[str]:
        return list(self._given)

    def _attribute(self, name: str) -> Any:
        return self._attributes.get(name)

    def attribute_names(self) -> list[str]:
        return list(map(str, self._attributes))

    def close(self) -> None:
        """The caller's dataset stays open."""


def _without_nullables(variable: Any) -> Any:
    """pandas' nullable numbers come as they are, or as objects. Here they become floats."""
    import pandas

    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind != "O":
        return variable
    series = pandas.Series(np.asarray(variable.data, object).ravel())
    if not re.match("floating|integer|mixed-integer-float|boolean", pandas.api.types.infer_dtype(series)):
        return variable
    return variable.copy(data=series.to_numpy(float, na_value=np.nan).reshape(variable.shape))


def _holds_times(variable: Any) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(np.asarray(variable[(0,) * variable.ndim].values).item(), "hour")
    return variable.dtype.kind in "Mm"
