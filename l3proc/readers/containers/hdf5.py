"""HDF5 and netCDF-4, through h5py's low-level calls, which cost a fraction of its objects.

HDF5 is not thread-safe, but h5py holds one lock around each of its calls.
"""

import mmap
import os
import struct
import weakref
from collections.abc import Callable
from functools import cache, cached_property, partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5f, h5i, h5l, h5o, h5p, h5pl, h5s, h5t, h5z

from l3proc.readers.containers import Dataset, Variable
from l3proc.readers.containers.archives import Content
from l3proc.readers.errors import MissingFilter, Unusable

_ACCESS = h5p.create(h5p.FILE_ACCESS)
_ACCESS.set_fclose_degree(h5f.CLOSE_STRONG)
_ACCESS.set_file_locking(False, ignore_when_disabled=True)  # archives are often on mounts without locks

_DTYPES: dict[bytes, np.dtype] = {}  # by HDF5's own description, which h5py is slow to translate

# The netCDF4 package brings the filters that h5py lacks: zstd, bzip2 and blosc.
if (_NETCDF := find_spec("netCDF4")) and _NETCDF.origin:
    _PLUGINS = Path(_NETCDF.origin).with_name("plugins")
    if _PLUGINS.is_dir():
        h5pl.append(os.fsencode(_PLUGINS))


class Hdf5Variable(Variable):
    def __init__(self, path: str, identifier: h5d.DatasetID, check_heaps: Callable[[], None]) -> None:
        self._id, self._check_heaps = identifier, check_heaps
        self.path, self.shape, self.dtype = path, identifier.shape or (), _dtype(identifier)

    def _attribute(self, name: str) -> Any:
        return _attribute(self._id, name, self._check_heaps) if name in self._attribute_names else None

    @cached_property
    def _attribute_names(self) -> list[str]:
        return _attribute_names(self._id)

    @cached_property
    def dimensions(self) -> tuple[str, ...]:
        if self.text("CLASS") == "DIMENSION_SCALE" and len(self.shape) == 1:
            return (self.name,)
        if self.text("CLASS") == "DIMENSION_SCALE" and len(self.shape) == 2 and self.dtype == "S1":
            return (self.name, f"{self.name}_strlen")  # a coordinate of texts
        scales = self._attribute("DIMENSION_LIST")
        if scales is None or not all(len(references) for references in scales):
            listed = tuple(filter(None, self.text("DimensionNames").split(",")))  # as GPM gives them
            return listed if len(listed) == len(self.shape) else ()
        names = (h5py.h5r.get_name(references[0], self._id) or b"" for references in scales)
        return tuple(name.decode(errors="replace").rpartition("/")[2] for name in names)

    def _read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        try:
            return self._values(index)
        except OSError:
            if not self._lacking_filters():
                raise
        if find_spec("hdf5plugin"):
            import_module("hdf5plugin")  # which registers its filters
        if lacking := self._lacking_filters():
            raise MissingFilter(
                f"{self.name} is compressed with the HDF5 filter {lacking}, which is not installed: "
                "run `pip install hdf5plugin`, or set HDF5_PLUGIN_PATH to a folder that has it"
            )
        return self._values(index)

    def _lacking_filters(self) -> str:
        creation = self._id.get_create_plist()
        filters = (creation.get_filter(place) for place in range(creation.get_nfilters()))
        return ", ".join(
            f"{name.decode(errors='replace').partition(';')[0]} (number {number})".strip()
            for number, _, _, name in filters
            if not _is_available(number)
        )

    def _values(self, index: tuple[int | slice, ...]) -> np.ndarray:
        if self.dtype.hasobject:
            self._check_heaps()
        if index or self.dtype.kind not in "iuf":
            return np.asarray(h5py.Dataset(self._id)[index])
        values = np.empty(self.shape, self.dtype.newbyteorder("="))
        self._id.read(
            h5s.ALL, h5s.ALL, values, None if self.dtype.metadata else _memory_type(values.dtype.str)
        )
        return values


class Hdf5(Dataset):
    def __init__(self, content: Content) -> None:
        if content.unpacked is None:
            try:
                self._file = h5f.open(os.fsencode(content.path), h5f.ACC_RDONLY, _ACCESS)
            except OSError as error:
                if "match" not in str(error):
                    raise
                self._file = h5f.open_file_image(content.whole())  # the caller has it open in another way
        else:
            self._file = h5f.open_file_image(content.unpacked)
        self._root = h5o.open(self._file, b"/")
        self._check_heaps = cache(partial(_check_heaps, content))
        self._opened: dict[str, Variable | None] = {}

    def get(self, path: str) -> Variable | None:
        path = path.strip("/")
        if path not in self._opened:
            self._opened[path] = self._open(path)
        return self._opened[path]

    def _open(self, path: str) -> Variable | None:
        try:
            identifier = h5o.open(self._root, path.encode(errors="surrogateescape"))
        except KeyError:
            if path in self.paths:  # listed but not readable: damage must not pass for a subset
                raise
            return None
        if not isinstance(identifier, h5d.DatasetID):
            return None
        variable = Hdf5Variable(path, identifier, self._check_heaps)
        variable.file = weakref.proxy(self)
        bare_dimension = len(variable.shape) == 1 and variable.text("NAME").startswith("This is a netCDF dim")
        return None if bare_dimension else variable

    def _paths(self) -> list[str]:
        links: list[tuple[bytes, int]] = []
        self._root.links.visit(lambda name, link: links.append((name, link.type)), info=True)
        return [name.decode(errors="surrogateescape") for name, kind in links if kind == h5l.TYPE_HARD]

    def _attribute(self, name: str) -> Any:
        present = h5a.exists(self._root, name.encode())  # a file may have hundreds, too many to list
        return _attribute(self._root, name, self._check_heaps) if present else None

    def attribute_names(self) -> list[str]:
        return _attribute_names(self._root)

    def close(self) -> None:
        self._opened.clear()
        for identifier in (self._root, self._file):  # h5py's `close` would go through all its objects
            h5i.dec_ref(identifier)


def _is_available(number: int) -> bool:
    try:
        return bool(h5z.filter_avail(number))
    except RuntimeError:  # a folder of plugins that does not exist
        return False


def _dtype(identifier: Any) -> np.dtype:
    stored = identifier.get_type()
    if (key := stored.encode()) not in _DTYPES:
        _DTYPES[key] = stored.dtype
    return _DTYPES[key]


@cache
def _memory_type(code: str) -> h5t.TypeID:
    return h5t.py_create(np.dtype(code))


def _attribute_names(identifier: Any) -> list[str]:
    names: list[bytes] = []
    h5a.iterate(identifier, names.append)
    return [name.decode(errors="replace") for name in names]


def _attribute(identifier: Any, name: str, check_heaps: Callable[[], None]) -> Any:
    attribute = h5a.open(identifier, name.encode())
    shape, dtype = attribute.shape, _dtype(attribute)
    if shape is None:
        return None
    if dtype.hasobject:
        check_heaps()
    value = np.zeros(shape, dtype)
    attribute.read(value)
    return value[()]


def _check_heaps(content: Content) -> None:
    """Text of variable length lies in heaps, and HDF5 loops for ever on one whose chain is broken."""
    with content.stream() as stream:
        data = content.unpacked or mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        end = 0
        while (start := data.find(b"GCOL\x01", end)) >= 0:
            place, end = start + 16, start + max(16, *struct.unpack_from("<Q", data, start + 8))
            if end > len(data):  # HDF5 refuses this itself, if it is a heap at all
                end = place
            while place + 16 <= end:
                index, size = struct.unpack_from("<H6xQ", data, place)
                step = 16 + -(-size // 8) * 8 if index else size
                if not 0 < step <= end - place:
                    raise Unusable("damaged: its store of text attributes is broken")
                place += step
