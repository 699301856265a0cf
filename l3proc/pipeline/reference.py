"""The calibration's in situ values: which of them a period takes, and which of them a product has lost."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from l3proc.core.errors import ReadError, UsageError
from l3proc.core.files import Entry, FileCache, digest, stamp
from l3proc.core.period import DAY_MS, Span
from l3proc.core.sphere import RADIUS_KM
from l3proc.core.text import one_line, printable
from l3proc.pipeline.catalogue import Inventory
from l3proc.pipeline.config import Config
from l3proc.pipeline.folder import OutputFolder
from l3proc.readers.discover import find_files

# Quality control in delayed mode withdraws a few values. More than both of these is a purge.
_FEW_VALUES, _FEW_SHARE = 3, 0.1
_HOUR, _DAY = 10**8, 24 * 10**8  # in the digits of a position

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reference:
    """In time order. A value is known by its content, so copies and renamed files change nothing."""

    # (4, values): milliseconds since 1970, lon, lat and the value
    numbers: np.ndarray = field(default_factory=lambda: np.zeros((4, 0)))
    platform: np.ndarray = field(default_factory=lambda: np.zeros(0, str))  # empty if the file names none
    file: np.ndarray = field(default_factory=lambda: np.zeros(0, object))  # the first that holds each value
    warnings: Mapping[str, list[str]] = field(default_factory=dict)  # of every file that has values

    def __len__(self) -> int:
        return self.platform.size

    def within(self, span: Span, bounds: Sequence[float] | None = None) -> "Reference":
        """Those of the days that the span touches, and inside the west, east, south and north."""
        days = whole_days(span)
        rows = np.arange(*self.numbers[0].searchsorted([days.start * DAY_MS, days.stop * DAY_MS]))
        if bounds:
            (west, east, south, north), (lon, lat) = bounds, self.numbers[1:3, rows]
            rows = rows[((lon - west) % 360 <= east - west) & (lat >= south) & (lat <= north)]
        numbers, platform, file = self.numbers[:, rows], self.platform[rows], self.file[rows]
        return replace(self, numbers=numbers, platform=platform, file=file)

    def by_day(self) -> Iterator["Reference"]:
        for day in np.unique(self.numbers[0] // DAY_MS).astype(int).tolist():
            yield self.within((day * DAY_MS, (day + 1) * DAY_MS))

    def digest(self) -> str:
        return digest(self.numbers.tobytes() + "\0".join(self.platform.tolist()).encode(errors="replace"))

    def summary(self) -> dict[str, Any]:
        names = {printable(path).rpartition("/")[2] for path in set(self.file)}
        return {"values": len(self), "days": len(set(self.numbers[0] // DAY_MS)), "files": sorted(names)}

    def positions(self) -> dict[str, list[int]]:
        """Where and when each file has values. A corrected value keeps its position, and a ship has few.

        The digits are the hours since 1970, then 10 (lat + 90) and 10 (lon + 180) in four digits each.
        """
        time, lon, lat, _ = self.numbers
        codes = time // 3_600_000 * _HOUR + np.rint(10 * (lat + 90)) * 10**4 + np.rint(10 * (lon + 180))
        found: dict[str, list[int]] = {}
        for path, code in dict.fromkeys(zip(self.file, codes.astype(int).tolist(), strict=True)):
            found.setdefault(printable(path), []).append(code)
        return found

    def lost(self, had: Mapping[str, Any], span: Span) -> int:
        """How many of a product's values went with their file, with their day, or with many others."""
        present, days = self.within(span), whole_days(span)
        if "positions" not in had:  # release 1.1.0 only counted them
            return max(had["values"] - len(present), 0)
        now = {code for codes in present.positions().values() for code in codes}
        then = {code: path for path, codes in had["positions"].items() for code in codes}
        gone = {code: path for code, path in then.items() if code not in now and code // _DAY in days}
        is_purged = (
            set(gone.values()) - set(map(printable, self.warnings))
            or {code // _DAY for code in gone} - {code // _DAY for code in now}
            or len(gone) > max(_FEW_VALUES, _FEW_SHARE * len(then))
        )
        return round(had["values"] * len(gone) / len(then)) if is_purged else 0


def whole_days(span: Span) -> range:
    """Counted from 1970."""
    return range(span[0] // DAY_MS, -(-span[1] // DAY_MS))


def bounds_around(boxes: Sequence[Sequence[float]], km: float) -> list[float]:
    """West, east, south and north of all that lies within this distance of any of the boxes."""
    west, east, south, north = (
        edge(each) for edge, each in zip((min, max) * 2, np.array(boxes).T, strict=True)
    )
    along = np.degrees(km / RADIUS_KM)
    across = along / np.cos(np.radians(min(max(-south, north) + along, 89.9)))
    return np.round([west - across, east + across, south - along, north + along], 3).tolist()


def survey_reference(config: Config, inventory: Inventory, save: bool, retry: bool = False) -> Reference:
    """Read the files that are new. `retry` also reads those that once failed."""
    if not (config.calibration.reference and inventory.variable):
        return Reference()
    folder = OutputFolder(config.output.directory)
    try:
        found = find_files(config.calibration.reference, exclude=[folder.root, folder.rejected])
    except UsageError as error:
        raise UsageError(f"calibration.reference: {error}") from None

    def read(paths: list[str]) -> Iterator[tuple[str, Entry]]:
        from l3proc.readers.points import read_points

        dropped = Counter[str]()
        for path in paths:
            try:
                points, swath = read_points(Path(path), inventory.quantity(), config.reference_reading)
            except ReadError as error:
                yield path, Entry.of_error(error)
                continue
            numbers = np.array([points.time.view(np.int64), points.lon, points.lat, points.value], "<f8")
            yield (
                path,
                Entry("sound", [numbers.tobytes().hex(), points.platform.tolist(), list(swath.warnings)]),
            )
            dropped.update(swath.rejected)
        for reason, count in dropped.items():
            log.warning("calibration.reference: %s", one_line(f"{count:,} values left out: {reason}"))

    way = digest([config.reference_reading.model_dump(exclude_defaults=True), inventory.variable])
    cache = FileCache(folder.private / f"reference-{way[:12]}.jsonl", save, retry)
    stamps = {path: stamp(status) for path, status in found.items()}
    numbers, platform, file, warnings = cache.summary(stamps, read, _joined)
    for path, (kind, cause) in cache.fresh.items():
        if kind != "sound":
            log.warning("calibration.reference: skipped %s", one_line(f"{path}: {cause}"))
    return Reference(
        _unpacked(numbers), np.array(platform, str), np.array([*warnings], object)[file], warnings
    )


def _unpacked(numbers: str) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(numbers), "<f8").reshape(4, -1)


def _joined(entries: Mapping[str, Entry]) -> list[Any]:
    """The columns of a `Reference`. Of two values at one place and time, the first file's comes first."""
    if entries and all(kind != "sound" for kind, _ in entries.values()):
        path, (_, cause) = next(iter(entries.items()))
        raise UsageError(f"calibration.reference: {path}: {cause}")
    files = {path: content for path, (kind, content) in entries.items() if kind == "sound" and content[1]}
    numbers = np.hstack([_unpacked(""), *(_unpacked(numbers) for numbers, _, _ in files.values())])
    platform = np.array([name for _, names, _ in files.values() for name in names], str)
    file = np.repeat(np.arange(len(files)), [len(names) for _, names, _ in files.values()])
    keys = np.vstack([numbers, np.unique(platform, return_inverse=True)[1]])
    rows = np.unique(keys.T, axis=0, return_index=True)[1]
    time, lon, lat, _ = numbers[:, rows]
    rows = rows[np.lexsort((rows, platform[rows] == "", lat, lon, time))]
    warnings = {path: warnings for path, (_, _, warnings) in files.items()}
    return [numbers[:, rows].tobytes().hex(), platform[rows].tolist(), file[rows].tolist(), warnings]
