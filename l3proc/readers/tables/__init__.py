"""Tables, as people and spreadsheets save them. This module has what one is, and its columns' usual names."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from l3proc.core.quantity import plain_name
from l3proc.readers.errors import Unusable, listing

Place = Callable[[int], str]  # where the user finds a row, as in `line 7`

_ANGLE = r"(_?(deg(rees?)?|dd|dec|decimal))*"
_UTC = r"(_?(utc|gmt|iso|z))?"
POSITIONS = {"longitude": "lo?n(g|gitude|gitud)?", "latitude": "lat(itude|itud)?"}
MINUTES, SECONDS = "min(ute)?s?", "sec(ond)?s?"
_USUAL_NAMES = {
    "longitude": rf"(decimal_?|gps_?)?{POSITIONS['longitude']}{_ANGLE}(_?(e|east|w|west))?",
    "latitude": rf"(decimal_?|gps_?)?{POSITIONS['latitude']}{_ANGLE}(_?(n|north|s|south))?",
    "datetime": rf"(utc_?|iso_?)?(date_?(and_)?time|time_?stamp|yyyy_mm_ddt.*|juld|unix_?time|epoch){_UTC}",
    "date": rf"(utc_?|obs_?|event_?|sample_?)?(date|datum|fecha|yyyymmdd){_UTC}",
    "time": rf"(utc_?|obs_?|sample_?)?(time|zeit|uhrzeit|heure|hora|hhmm(ss)?){_UTC}|utc",
    "year": "year|yr|yy|yyyy",
    "month": "month|mon?",
    "day": "day|dd|dy|day_?of_?month",
    "day of year": "doy|day_?of_?(the_)?year|y(ea)?r?_?day|j(ulian)?_?day",
    "hour": f"(hours?|hr|hh){_UTC}",
    "minute": "minutes?|min|mn|mi|mm",
    "second": "seconds?|sec|ss",
}
_AS_IN_GIS = {"longitude": "X", "latitude": "Y"}


@dataclass(frozen=True)
class Column:
    index: int
    label: str  # as written
    name: str  # without its units
    units: str

    @property
    def key(self) -> str:
        return plain_name(self.name).lower() or self.name.lower()


class Parsed(Sequence[str]):
    """Cells that are at hand as floats or times. Past the first few, their text is made on demand."""

    def __init__(
        self, values: np.ndarray, first: list[str], text: Callable[[], Sequence[str]], typed: bool = False
    ) -> None:
        """`typed` values never were text, so that no decimal mark applies to them."""
        self.values, self.typed, self._first, self._make_text = values, typed, first, text

    @cached_property
    def _text(self) -> Sequence[str]:
        return self._make_text()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, row: Any) -> Any:
        return self._text[row]

    def __iter__(self) -> Iterator[str]:
        yield from self._first
        if len(self._first) < len(self):
            yield from self._text[len(self._first) :]


def parsed(cells: Sequence[str], kind: str) -> np.ndarray | None:
    """Their floats (`f`), times (`M`) or times of day (`m`), if they are at hand."""
    return cells.values if isinstance(cells, Parsed) and cells.values.dtype.kind == kind else None


class Table(Protocol):
    columns: list[Column]
    marked: bool  # whether the header is a remark
    short_line: int  # the first with too few cells, once the rows have been read

    def read(self, wanted: Sequence[Column]) -> tuple[Place, list[Sequence[str]]]:
        """Where each row of data is, and the cells of each wanted column."""

    def first_cells(self, column: Column) -> list[str]: ...


def role_of(column: Column) -> str | None:
    role = next((role for role, names in _USUAL_NAMES.items() if re.fullmatch(names, column.key)), None)
    return None if role in POSITIONS and re.fullmatch(f"{MINUTES}|{SECONDS}", column.units.lower()) else role


def matching(columns: Sequence[Column], role: str, name: str | None = None) -> list[Column]:
    """The columns of this name, or else those with a usual name for the role."""
    if name is not None:
        exact = [column for column in columns if name in (column.label, column.name)]
        key = plain_name(name).lower() or name.lower()
        return exact or [column for column in columns if column.key == key]
    found = [column for column in columns if role_of(column) == role]
    if role in ("month", "minute") and not any(role_of(column) == "month" for column in columns):
        month = [column for column in columns if column.key == "mm"][:1]  # as in YY MM DD hh mm
        return month if role == "month" else [column for column in found if column not in month]
    if role in POSITIONS and not any(role_of(column) in POSITIONS for column in columns):
        return [column for column in columns if column.label == _AS_IN_GIS[role]]
    return found


def required(columns: Sequence[Column], role: str, name: str | None) -> Column:
    found = matching(columns, role, name)
    if not found:
        if name is None:
            raise Unusable(
                f"has no {role}: set input.{role} to one of {listing([c.name for c in columns], 40)}"
            )
        raise Unusable(f"has no column {name!r}; it has {listing([column.name for column in columns], 40)}")
    if len(found) > 1:
        advice = "rename one" if name else f"set input.{role if role in POSITIONS else 'time'} to one"
        raise Unusable(
            f"several columns could be the {name or role} ({listing([c.label for c in found])}): {advice}"
        )
    return found[0]
