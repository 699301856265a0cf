"""Tables of samples: their columns as positions, times, values and the tests that go with them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from l3proc.core.quantity import SALINITY, is_salinity, quantity
from l3proc.readers.cf import salinities, undeclared_fills, without_fills
from l3proc.readers.containers.archives import Content
from l3proc.readers.errors import BadCell, Unusable, listing
from l3proc.readers.granule import RawArrays
from l3proc.readers.in_situ import Companion, is_companion, platform_names, surface_values
from l3proc.readers.screening import ScreeningSettings
from l3proc.readers.settings import InputSettings
from l3proc.readers.tables import POSITIONS, Column, Parsed, Table, matching, required, role_of
from l3proc.readers.tables.clocks import parse_times, time_columns
from l3proc.readers.tables.delimited import Delimited
from l3proc.readers.tables.numbers import NUMERIC, angle_columns, is_blank, parse_angles, parse_numbers
from l3proc.samples.passes import find_passes
from l3proc.samples.swath import UNDATED


def read(content: Content, settings: InputSettings, screening: ScreeningSettings) -> RawArrays:
    def positions(columns: Sequence[Column]) -> list[Column]:
        found = (matching(columns, role, getattr(settings, role)) for role in POSITIONS)
        return [matches[0] for matches in found if matches]

    return read_table(Delimited(_with_station(content), positions), settings, screening)


def _with_station(content: Content) -> Content:
    """A WOCE exchange CTD file gives its place and time above the table. Here they become columns."""
    if not re.match(rb"(\xef\xbb\xbf)?CTD\b[^\n]*\n", content.head):
        return content
    lines = content.whole().splitlines()
    stated = dict(re.findall(rb"(?m)^\s*(\w+) *= *([^\s,]+)", b"\n".join(lines)))
    keys = [key for key in (b"EXPOCODE", b"DATE", b"TIME", b"LATITUDE", b"LONGITUDE") if key in stated]
    rows = [number for number, line in enumerate(lines) if number and re.match(rb"[^#=]*,", line)]
    for count, number in enumerate(rows):  # the names, their units, and then the levels
        cells = keys if count == 0 else [b""] * len(keys) if count == 1 else [stated[key] for key in keys]
        lines[number] = b",".join([*cells, lines[number]])
    text = b"\n".join(lines)
    return Content(content.path, text[: len(content.head)], text)


def read_table(table: Table, settings: InputSettings, screening: ScreeningSettings) -> RawArrays:
    def placed(fault: BadCell, column: Column) -> str:
        return f"{place(fault.row)}, column {column.name!r}: {fault}"

    @contextmanager
    def placing(column: Column) -> Iterator[None]:
        try:
            yield
        except BadCell as fault:
            raise Unusable(placed(fault, column)) from None

    def cells_of(columns: dict[str, Column]) -> dict[str, Sequence[str]]:
        return {role: cells[column] for role, column in columns.items()}

    def numbers(column: Column) -> np.ndarray:
        text = cells.get(column) or table.read([column])[1][0]
        if table.marked and table.columns[0].key == "yy":  # NDBC's missing values; 999.0 hPa is a real one
            text = ["" if cell in ("99.0", "99.00") else cell for cell in text]
        with placing(column):
            values = parse_numbers(text, settings.decimal, hint)
        return without_fills(values)

    def companion(column: Column) -> Companion:
        def codes() -> np.ndarray:
            with suppress(Unusable):
                return numbers(column)
            return np.array(list(cells[column]))

        return _described(column)._replace(numbers=lambda: numbers(column), codes=codes)

    def platforms() -> np.ndarray:
        def names(column: Column) -> Companion:
            return _described(column)._replace(codes=lambda: np.array(list(table.read([column])[1][0])))

        return platform_names(list(map(names, others)))

    def degrees(role: str) -> np.ndarray:
        with placing(angles[role]["degrees"]):
            return parse_angles(cells_of(angles[role]), role, angles[role]["degrees"])

    angles = {
        role: angle_columns(table, role, required(table.columns, role, getattr(settings, role)))
        for role in POSITIONS
    }
    located = [column for parts in angles.values() for column in parts.values()]
    others = [column for column in table.columns if column not in located]
    clocks = time_columns(others, settings.time, settings.needs_times)
    others = [column for column in others if column not in clocks.values()]
    # Copernicus's exports are long: one column holds all values, and another says what each is of.
    kinds = matching(others, "", "variable") if matching(others, "", "value") else []
    named = "value" if kinds else settings.variable
    column = required(table.columns, "", named) if named else _value_column(table, others)
    # A user's rule on a column replaces the usual test of it.
    ruled = [found for rule in screening.rules for found in matching(others, "", rule.variable)]
    companions = [other for other in others if is_companion(_described(other), _described(column))]
    wanted = [*located, *clocks.values(), column, *companions]
    place, text = table.read(wanted)
    cells = dict(zip(wanted, text, strict=True))
    if not cells[column]:
        raise Unusable("a table with a header and no rows")
    written = (cell for part in located if not isinstance(cells[part], Parsed) for cell in cells[part])
    hint = "comma" if any("," in cell for cell in written) else ""

    short = f"line {table.short_line} has fewer cells than the header; its last ones count as empty"
    warnings = [short] if table.short_line else []
    faults: list[BadCell] = []
    if clocks:
        with placing(clock := next(iter(clocks.values()))):
            units = " ".join(part.units or part.key * part.key.startswith("hhmm") for part in clocks.values())
            time = parse_times(cells_of(clocks), units.strip(), settings, faults, warnings)
    else:
        time = np.full(len(cells[column]), UNDATED)
        warnings.append("a table has no times, so its rows are taken to be of one moment")
    if faults:
        warnings.append(
            f"rows with a garbled time were left out ({len(faults)}), as on {placed(faults[0], clock)}"
        )
    lon, lat = map(degrees, POSITIONS)
    if np.any((np.abs(lat) > 90) & (np.abs(lat) <= 360) & ~undeclared_fills(lat)):
        warnings.append("rows with a latitude beyond 90 were left out: are the position columns swapped?")
    if located[0].label == "X" and not settings.longitude:
        warnings.append("X and Y were taken for degrees of longitude and latitude")

    main, name = companion(column), column.name
    if kinds:
        name, rows = _rows_of(np.array(list(table.read(kinds[:1])[1][0])), settings.variable)
        about = {"standard_name": "sea_water_salinity" * is_salinity(name)}
        main = main._replace(
            text=lambda key: about.get(key, ""), numbers=lambda: np.where(rows, numbers(column), np.nan)
        )
    tested = [companion(other) for other in companions if other not in ruled]
    value, flags, _ = surface_values(main, tested, (lon, lat, time), not named, warnings)
    cells.clear()  # of a large table, they take much of the memory
    del text
    passes = find_passes(lon, lat, time)
    return RawArrays(
        variable=name,
        quantity=SALINITY if is_salinity(name) else quantity(name, settings.units or column.units),
        value=value,
        lon=lon,
        lat=lat,
        time=time,
        lookup=lambda name: numbers(required(table.columns, "", name)),
        direction=passes.direction,
        flags=flags,
        platforms=platforms,
        wide=passes.wide,
        orbits=passes.orbit,
        by_time=passes.by_time,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _rows_of(kinds: np.ndarray, name: str | None) -> tuple[str, np.ndarray]:
    """In a long table, the variable named, the salinity or the only one; and the rows that hold it."""
    known = np.unique(kinds).tolist()
    chosen = [each for each in known if (each == name if name in known else is_salinity(each))]
    if len(chosen := chosen or known) > 1 or name not in (None, "value", *chosen):
        raise Unusable(f"set input.variable to one of {listing(known, 200)}")
    return chosen[0], kinds == chosen[0]


def _described(column: Column) -> Companion:
    """Only its name and units."""
    return Companion(column.name, lambda name: column.units * (name == "units"), _unread, _unread)


def _unread() -> np.ndarray:
    return np.zeros(0)


def _are_words(cells: Sequence[str]) -> bool:
    """Whether they are text, with no number among them."""
    return not any(map(NUMERIC.match, cells)) and not all(map(is_blank, cells))


def _value_column(table: Table, columns: Sequence[Column]) -> Column:
    others = [column for column in columns if column.name and not role_of(column)]
    described = {column: _described(column) for column in others}
    likeliest = salinities(list(described.values()))
    chosen = [column for column in others if described[column] in likeliest]
    if not chosen:
        numeric = [column for column in others[:200] if not _are_words(table.first_cells(column))]
        chosen = [
            c for c in numeric if not any(is_companion(described[c], described[other]) for other in numeric)
        ]
        chosen = chosen or numeric
    if not chosen:
        raise Unusable("has positions and times, but no column of values")
    if len(chosen) > 1:
        raise Unusable(f"set input.variable to one of {listing([column.name for column in chosen], 200)}")
    return chosen[0]
