"""What a month was last made from, and how that ended."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from l3proc.pipeline.outcome import State
from l3proc.pipeline.state import read_state, write_state


@dataclass(frozen=True)
class Record:
    stem: str  # the name of the month's files, without their endings
    state: State  # published, rejected or no_data
    fingerprint: str
    granules: list[str]  # their digests
    settings: dict[str, Any] | None  # None where the record was rebuilt from the product
    reason: str = ""
    verdict: str | None = None
    warnings: list[str] = field(default_factory=list)  # about the input
    sizes: dict[str, int] = field(default_factory=dict)  # of each file, under its ending

    def write(self, path: Path) -> None:
        write_state(path, [vars(self)])

    @classmethod
    def read(cls, path: Path) -> "Record | None":
        stored = next(read_state(path), None)
        try:
            return cls(**{each.name: stored[each.name] for each in fields(cls)})  # type: ignore[index]
        except (KeyError, TypeError):
            return None
