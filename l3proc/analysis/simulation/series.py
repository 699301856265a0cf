"""A field that changes with time, linearly between its frames."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from l3proc.core.errors import ReadError, UsageError
from l3proc.core.field import Field
from l3proc.readers.discover import find_files
from l3proc.readers.references.fields import fields_of, read_maps


def day_of(time: np.datetime64) -> float:
    """Days since 1970."""
    return float((time - np.datetime64(0, "ms")) / np.timedelta64(1, "D"))


class Series:
    """`frame(i)` is the field at `days[i]`. It stands still before the first frame and after the last."""

    def __init__(self, days: np.ndarray, frame: Callable[[int], Field]) -> None:
        self.days, self.frame = days, lru_cache(3)(frame)

    @classmethod
    def still(cls, field: Field) -> "Series":
        return cls(np.zeros(1), lambda _: field)

    def through(self, change: Callable[[Field], Field]) -> "Series":
        return Series(self.days, lambda index: change(self.frame(index)))

    def at(self, time: np.datetime64) -> Field:
        return self._blend(np.array([day_of(time)]), np.ones(1))

    def mean(self, start: np.datetime64, end: np.datetime64) -> Field:
        """Exact: between two frames, the mean is the value halfway."""
        first, last = day_of(start), day_of(end)
        edges = np.concatenate([[first], self.days[(self.days > first) & (self.days < last)], [last]])
        return self._blend((edges[1:] + edges[:-1]) / 2, np.diff(edges) / (last - first))

    def spans(self, start: np.datetime64, end: np.datetime64) -> bool:
        """Whether the period is within a step of the frames."""
        if self.days.size == 1:
            return True
        before, after = 2 * self.days[[0, -1]] - self.days[[1, -2]]
        return bool(before <= day_of(start) and day_of(end) <= after)

    def _blend(self, days: np.ndarray, shares: np.ndarray) -> Field:
        if self.days.size == 1:
            return self.frame(0)
        before = np.clip(np.searchsorted(self.days, days) - 1, 0, self.days.size - 2)
        later = np.clip((days - self.days[before]) / (self.days[before + 1] - self.days[before]), 0, 1)
        used, slot = np.unique([before, before + 1], return_inverse=True)
        weights = np.bincount(slot.ravel(), np.ravel([shares * (1 - later), shares * later]))
        total = sum(weight * self.frame(int(i)).values for i, weight in zip(used, weights, strict=True))
        return Field(self.frame(int(used[-1])).grid, np.asarray(total))


def read_series(paths: Sequence[Path]) -> Series:
    """Gridded files or folders of them. A cell's gaps are bridged in time, so that the coast stays put."""
    files = [Path(file) for file in find_files(paths)]
    if not files:
        raise UsageError(f"{paths[0]}: holds no gridded file")
    frames: dict[float, Field] = {}
    for path in files:
        maps = read_maps(path)
        if len(files) == len(maps) == 1:
            return Series.still(maps[0].field)
        for map, field in zip(maps, fields_of(maps), strict=True):
            grid = next(iter(frames.values()), field).grid
            if map.time is None:
                raise ReadError(path, "has no date, which each file of a series needs")
            if not grid.is_like(map.grid):
                raise ReadError(path, f"is on another grid than {files[0].name}")
            if day_of(map.time) in frames:
                raise ReadError(path, "has the date of another field of the series")
            frames[day_of(map.time)] = Field(grid, field.values.astype(np.float32))
    dated = np.array(sorted(frames))
    values = np.array([frames.pop(day).values for day in dated])
    known = np.isfinite(values)
    for row, column in np.argwhere(known.any(axis=0) & ~known.all(axis=0)):
        cell, good = values[:, row, column], known[:, row, column]
        cell[:] = np.interp(dated, dated[good], cell[good])
    return Series(dated, lambda index: Field(grid, values[index].astype(float)))
