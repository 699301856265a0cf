"""CF's ragged arrays, in which a profile's position is stored once, seen with one for each sample."""

from typing import Any

import numpy as np

from l3proc.readers.containers.dataset import Dataset, Variable
from l3proc.readers.errors import Unusable


class _Repeated(Variable):
    def __init__(self, stored: Variable, rows: np.ndarray, dimension: str) -> None:
        self._stored, self._rows, self._dimension = stored, rows, dimension
        self.path, self.dtype, self.file = stored.path, stored.dtype, stored.file
        self.shape = (rows.size, *stored.shape[1:])

    @property
    def dimensions(self) -> tuple[str, ...]:
        return (self._dimension, *self._stored.dimensions[1:])

    def _attribute(self, name: str) -> Any:
        return self._stored._attribute(name)

    def _read(self, index: tuple[int | slice, ...]) -> np.ndarray:
        return self._stored.raw()[self._rows][index]


class Flattened(Dataset):
    """The file, with the variables of its profiles, stations and trajectories repeated for each sample."""

    def __init__(self, file: Dataset) -> None:
        self._file = file
        self._variables = {variable.path: variable for variable in file.variables}
        # Trajectories go to their profiles by an index, and then profiles to their samples by a count.
        for index in self._links("instance_dimension"):
            self._repeat(index.text("instance_dimension"), index.dimensions[0], index.raw().astype(int))
        if len(counts := self._links("sample_dimension")) == 1:
            rows = np.repeat(np.arange(counts[0].size), counts[0].raw().astype(int).clip(0))
            self._repeat(counts[0].dimensions[0], counts[0].text("sample_dimension"), rows)

    def _links(self, attribute: str) -> list[Variable]:
        return [each for each in self._file.variables if each.text(attribute) and len(each.dimensions) == 1]

    def _repeat(self, instances: str, samples: str, rows: np.ndarray) -> None:
        for path, variable in self._variables.items():
            if variable.dimensions[:1] == (instances,):
                if not ((rows >= 0) & (rows < variable.shape[0])).all():
                    raise Unusable(f"some of its {samples} belong to no {instances}")
                self._variables[path] = _Repeated(variable, rows, samples)

    def get(self, path: str) -> Variable | None:
        return self._variables.get(path.strip("/"))

    def _paths(self) -> list[str]:
        return self._file.paths

    def _attribute(self, name: str) -> Any:
        return self._file._attribute(name)

    def attribute_names(self) -> list[str]:
        return self._file.attribute_names()

    def close(self) -> None:
        """The file is its opener's to close."""
