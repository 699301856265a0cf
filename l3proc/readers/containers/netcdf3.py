"""Classic netCDF. scipy reads it, since the C library takes the missing end of a cut file for zeros."""

import io
import threading
import weakref
from typing import Any

import numpy as np

from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.containers.archives import Content

_LOCK = threading.Lock()  # the C library is not thread-safe


class Netcdf3Variable(Variable):
    def __init__(self, path: str, data: np.ndarray, dimensions: tuple[str, ...], attributes: dict[str, Any]):
        self.path, self.shape, self.dtype = path, data.shape, data.dtype.newbyteorder("=")
        self._data, self._dimensions, self._attributes = data, dimensions, attributes

    @property
    def dimensions(self) -> tuple[str, ...]:
        return self._dimensions

    def _attribute(self, name: str) -> Any:
        return self._attributes.get(name)

    def _read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        return np.array(self._data[index], self.dtype)


class Netcdf3(Dataset):
    def __init__(self, content: Content) -> None:
        load = _load_64_bit if content.head[3] == 5 else _load
        self._attributes, variables = load(content.whole())
        self._variables = {variable.path: variable for variable in variables}
        for variable in variables:
            variable.file = weakref.proxy(self)

    def get(self, path: str) -> Variable | None:
        return self._variables.get(path.strip("/"))

    def _paths(self) -> list[str]:
        return list(self._variables)

    def _attribute(self, name: str) -> Any:
        return self._attributes.get(name)

    def attribute_names(self) -> list[str]:
        return list(self._attributes)

    def close(self) -> None:
        self._variables.clear()


def _load(data: bytes) -> tuple[dict[str, Any], list[Netcdf3Variable]]:
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(data), mmap=False) as file:
        variables = file.variables.items()
        return file._attributes, [
            Netcdf3Variable(n, v.data, v.dimensions, v._attributes) for n, v in variables
        ]


def _load_64_bit(data: bytes) -> tuple[dict[str, Any], list[Netcdf3Variable]]:
    """CDF-5, which scipy does not know."""
    import netCDF4

    with _LOCK, netCDF4.Dataset("granule", memory=data) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        variables = file.variables.items()
        if sum(int(v.size) * v.dtype.itemsize for _, v in variables) > len(data):
            raise EOFError
        return vars(file), [
            Netcdf3Variable(n, np.asarray(v[...]), v.dimensions, vars(v)) for n, v in variables
        ]
