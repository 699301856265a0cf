"""Archives, HDF5 and netCDF behind one view: variables by path, with their attributes, read on demand."""

import math
import re
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from l3proc.core.errors import MAX_GRANULE_SAMPLES
from l3proc.readers.errors import Unusable, listing


class Attributed(ABC):
    @abstractmethod
    def _attribute(self, name: str) -> Any:
        """The attribute as it is stored, or None."""

    def text(self, *names: str) -> str:
        """The first of these attributes that is present, as text; empty if none is."""
        for name in names:
            if (value := self._attribute(name)) is not None:
                parts = [value] if isinstance(value, bytes | str) else np.ravel(value).tolist()
                words = (
                    part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts
                )
                return " ".join(words).encode(errors="replace").decode().strip("\0 \n")
        return ""

    def numbers(self, *names: str) -> np.ndarray:
        """The values of the first of these attributes that is present; empty if none is, or not a number."""
        value = next((value for name in names if (value := self._attribute(name)) is not None), None)
        numbers = np.ravel([] if value is None else value)
        try:
            return numbers if numbers.dtype.kind in "iuf" else numbers.astype(float)
        except (TypeError, ValueError):
            return np.empty(0)


class Variable(Attributed):
    path: str  # without a leading slash
    shape: tuple[int, ...]
    dtype: np.dtype
    file: Attributed  # a weak reference, for the file's own attributes

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    @abstractmethod
    def dimensions(self) -> tuple[str, ...]:
        """Their names; empty where the file gives none."""

    @abstractmethod
    def _read(self, index: tuple[int | slice, ...]) -> np.ndarray: ...

    def raw(self, index: tuple[int | slice, ...] = (), limit: int = MAX_GRANULE_SAMPLES) -> np.ndarray:
        """The stored values, or those that `index` picks."""
        size = np.broadcast_to(False, self.shape)[index].size if index else self.size
        if size > limit or size * self.dtype.itemsize > 8 * limit:
            raise Unusable(f"too large: {self.name} holds {size:,} samples, over the limit of {limit:,}")
        return self._read(index)


class Dataset(Attributed):
    @abstractmethod
    def get(self, path: str) -> Variable | None:
        """The variable at exactly this path."""

    @abstractmethod
    def attribute_names(self) -> list[str]: ...

    @abstractmethod
    def _paths(self) -> list[str]: ...

    @abstractmethod
    def close(self) -> None: ...

    @cached_property
    def paths(self) -> list[str]:
        return self._paths()

    @cached_property
    def variables(self) -> list[Variable]:
        return [variable for path in self.paths if (variable := self.get(path))]

    def find(self, path: str) -> Variable | None:
        """The variable at this path, however its groups are spelt or flattened, or else of this name."""
        if variable := self.get(path):
            return variable
        name, plain = path.rpartition("/")[2], _plain(path)
        matches = (
            [known for known in self.paths if _plain(known) == plain]
            or [known for known in self.paths if known == name]
            or [
                known
                for known in self.paths
                if f"/{known}".lower().endswith((f"/{path}".lower(), f"__{plain}"))
            ]
        )
        if len(matches) > 1:
            raise Unusable(f"{path} is ambiguous: give one of {listing(matches)}")
        return self.get(matches[0]) if matches else None

    def require(self, path: str) -> Variable:
        if variable := self.find(path):
            return variable
        from difflib import get_close_matches

        names = [variable.path for variable in self.variables]
        nearest = get_close_matches(path, names, n=len(names) or 1, cutoff=0)
        raise Unusable(f"has no variable {path!r}; it has {listing(nearest) or 'none'}")


@lru_cache(4096)
def _plain(path: str) -> str:
    return _SEPARATORS.sub("_", path.lower()).strip("_")


_SEPARATORS = re.compile(r"(?:%20|[\W_])+")
