"""Numbers and positions as people and spreadsheets spell them. A decimal mark is never guessed."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from l3proc.core.quantity import plain_name
from l3proc.readers.errors import BadCell
from l3proc.readers.tables import MINUTES, POSITIONS, SECONDS, Column, Parsed, Table, parsed

NUMERIC = re.compile(r"[-+\u2212'NSEW ]*[.,]?\d")  # how a number or an angle starts
_BLANKS = re.compile(r"(?i)|-+|[\u2013\u2014.?*]|nan|nat|n/?a|n\.a\.|nd|null|none|missing|mm|#[a-z/0]+[!?]?")
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_SPELT = {
    "point": re.compile(r"[-+]?(?:\d*|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?(?:e[-+]?\d+)?"),
    "comma": re.compile(r"[-+]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:e[-+]?\d+)?"),
}
_TO_PYTHON = {"point": str.maketrans("", "", ","), "comma": str.maketrans(",", ".", ".")}
_PART = r"(\d+(?:[.,]\d*)?)"
_ANGLE = re.compile(
    rf"([-+nsew]?)\s*{_PART}(?:[\s°:]+{_PART})?(?:[\s'\u2032:]+{_PART})?[\s°'\"\u2032\u2033]*([nsew]?)"
)

_SIDES = {"longitude": ("east", "west"), "latitude": ("north", "south")}
_HEMISPHERE = r"hem\w*|dir\w*|ref|sign|ns|n_s|ew|e_w"


def is_blank(cell: str) -> bool:
    return _BLANKS.fullmatch(cell.strip()) is not None


def parse_numbers(cells: Sequence[str], mark: str = "auto", hint: str = "") -> np.ndarray:
    """Floats, NaN for blanks.

    `mark` is point, comma or auto. Where auto meets only numbers such as 1,234, the `hint` settles them
    if it makes their mark a decimal one.
    """
    typed = isinstance(cells, Parsed) and cells.typed
    if (typed or "comma" not in (mark, hint)) and (plain := _plain(cells)) is not None:
        return plain
    marks = list(_SPELT) if mark == "auto" else [mark]
    numbers = np.full(len(cells), np.nan)
    doubtful: dict[int, dict[str, float]] = {}
    proven: set[str] = set()
    for row, cell in enumerate(cells):
        if is_blank(cell):
            continue
        readings = _readings(cell, marks)
        if not readings:
            raise BadCell(row, f"{cell!r} is not a number" + f" with a decimal {mark}" * (mark != "auto"))
        if len(set(readings.values())) > 1:
            doubtful[row] = readings
        elif len(readings) == 1:
            proven.update(readings)
        numbers[row] = next(iter(readings.values()))
    for row, readings in doubtful.items():
        decimal = "comma" if "," in cells[row] else "point"
        if len(proven) == 1:
            numbers[row] = readings[min(proven)]
        elif not proven and decimal == (hint or "point"):
            numbers[row] = readings[decimal]
        else:
            choices = " or ".join(f"{each} ({number:g})" for each, number in readings.items())
            raise BadCell(row, f"the number {cells[row]!r} is ambiguous: set input.decimal to {choices}")
    return numbers


def parse_small_numbers(cells: Sequence[str]) -> np.ndarray:
    """Minutes, days and their like, in which a comma can only be a decimal mark."""
    numbers = parsed(cells, "f")
    return parse_numbers([cell.replace(",", ".") for cell in cells]) if numbers is None else numbers


def parse_degrees(cells: Sequence[str]) -> np.ndarray:
    """Angles such as -12.5, `12,5 S` or `12°30'S`. They are too small to have a mark for thousands."""
    if (plain := _plain(cells)) is not None:
        return plain
    degrees = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if is_blank(cell):
            continue
        if found := _ANGLE.fullmatch(_tidy(cell)):
            parts = [float((part or "0").replace(",", ".")) for part in found.groups()[1:4]]
            sign = -1 if {found[1], found[5]} & {"-", "s", "w"} else 1
            degrees[row] = sign * (parts[0] + parts[1] / 60 + parts[2] / 3600)
        elif readings := _readings(cell, list(_SPELT)):
            degrees[row] = min(readings.values(), key=abs)
        else:
            raise BadCell(row, f"{cell!r} is not an angle in degrees")
    return degrees


def _plain(cells: Sequence[str]) -> np.ndarray | None:
    if (numbers := parsed(cells, "f")) is not None:
        return numbers
    try:
        return np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        return None


def _readings(cell: str, marks: list[str]) -> dict[str, float]:
    text = _GROUPING.sub("", _tidy(cell))
    if re.fullmatch(r"[-+]?inf(inity)?", text):
        return dict.fromkeys(marks, np.inf)
    spelt = [mark for mark in marks if _SPELT[mark].fullmatch(text) and re.match(r"\W*\d", text)]
    return {mark: float(text.translate(_TO_PYTHON[mark])) for mark in spelt}


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell.replace("º", "°"))
    return text.strip().lower().replace("\u2212", "-").replace("\u2013", "-").lstrip("'")


def angle_columns(table: Table, role: str, degrees: Column) -> dict[str, Column]:
    """The column of `degrees`, with those of its `minutes`, `seconds` and `hemisphere` if there are any."""
    own = POSITIONS[role]
    words = {column: plain_name(f"{column.name} {column.units}").lower() for column in table.columns}
    found = {"degrees": degrees}

    def named(ending: str) -> list[Column]:
        pattern = re.compile(f"{own}_?({ending})")
        return [c for c in table.columns if pattern.fullmatch(c.key) or pattern.fullmatch(words[c])]

    def following() -> list[Column]:
        return table.columns[max(column.index for column in found.values()) + 1 :][:1]

    # `lat_min` beside `lat_max` is a limit, and so it is beside degrees that have a fraction.
    if not named("max") and not any(re.search(r"[.,]0*[1-9]", cell) for cell in table.first_cells(degrees)):
        for part, names in (("minutes", MINUTES), ("seconds", SECONDS)):
            beside = [column for column in following() if re.fullmatch(names, column.key)]
            if not (columns := named(names) or beside):
                break
            found[part] = columns[0]
    letters = "_?".join(side[0] for side in _SIDES[role])
    for column in [
        *named(_HEMISPHERE),
        *(c for c in table.columns if re.fullmatch(letters, c.key)),
        *following(),
    ]:
        cells = [cell for cell in table.first_cells(column) if not is_blank(cell)]
        if cells and all(_side(cell, role) for cell in cells):
            return found | {"hemisphere": column}
    return found


def parse_angles(cells: dict[str, Sequence[str]], role: str, degrees: Column) -> np.ndarray:
    """Degrees east or north, from the cells of `angle_columns`."""
    angles = parse_degrees(cells["degrees"])
    for part, size in (("minutes", 60), ("seconds", 3600)):
        if part in cells:
            try:
                numbers = np.abs(parse_small_numbers(cells[part]))
            except BadCell as fault:
                raise BadCell(fault.row, f"in its {part}, {fault}") from None
            if (numbers > 60).any():
                row = int(np.argmax(numbers > 60))
                raise BadCell(row, f"{cells[part][row]!r} is not a number of {part} of arc")
            angles = np.copysign(np.abs(angles) + numbers / size, angles)  # -0 degrees keeps its sign
    if "hemisphere" in cells:
        sides = np.array([_side(cell, role) for cell in cells["hemisphere"]])
        if not sides[np.isfinite(angles)].all():
            row = int(np.argmax(np.isfinite(angles) & (sides == 0)))
            raise BadCell(
                row, f"its hemisphere, {cells['hemisphere'][row]!r}, is not {' or '.join(_SIDES[role])}"
            )
        return np.abs(angles) * sides
    words = set(f"{degrees.key}_{plain_name(degrees.units)}".lower().split("_"))
    positive, negative = ({side, side[0], f"deg{side[0]}"} for side in _SIDES[role])
    return -angles if words & negative and not words & positive else angles


def _side(cell: str, role: str) -> int:
    """1 for north or east, -1 for south or west, and 0 for anything else."""
    positive, negative = (cell.strip().lower() in (side, side[0]) for side in _SIDES[role])
    return positive - negative
