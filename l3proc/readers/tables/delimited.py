"""Delimited text to columns of cells, whatever its encoding, separator and preamble."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice

import numpy as np

from l3proc.core.errors import MAX_GRANULE_SAMPLES
from l3proc.core.threads import streamed
from l3proc.readers.containers.archives import Content, limit_size
from l3proc.readers.errors import Unusable
from l3proc.readers.tables import Column, Parsed, Place, plain
from l3proc.readers.tables.numbers import NUMERIC

FIRST_ROWS = 200  # from which a column's kind is judged
_SEPARATORS = ("\t", ";", ",", "|", " ")
_PREAMBLE_CHARACTERS = 1 << 18
_COMMENTS = ("#", "%", "//")
_UNITS_IN_NAME = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_WORDS = re.compile(r"""(?:"[^"]*"|\S)+(?:\s+[(\[][^)\]]*[)\]])?""")
_SUMMARY = re.compile(plain.SUMMARY, re.IGNORECASE)
_BINARY = {
    b"\x0e\x03\x13\x01": "an HDF4 file: convert it to HDF5 or netCDF",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save it as CSV",
    b"GRIB": "a GRIB file, not a Level 2 swath",
    b"BUFR": "a BUFR file: use the netCDF version",
    b"\xfd7zXZ": "compressed with xz: unpack it",
    b"version https://git-lfs": "a Git LFS pointer, not the data: run `git lfs pull`",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """For text that is not UTF-8. Digits are the same in every such code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("l3proc.windows", _as_windows_1252)


class Delimited:
    def __init__(self, content: Content, positions: Callable[[Sequence[Column]], Sequence[Column]]) -> None:
        """`positions` picks the longitude and latitude from a row of names; only the header has both."""
        self._content, self._encoding = content, _encoding(content.head)
        with self._text() as text:
            lines = text.read(_PREAMBLE_CHARACTERS).split("\n")
        _refuse_other_content(content.head, lines)
        self._header_line, self._separator, header = _find_header(lines, positions)
        self._most_rows = self._count_lines()
        self._headings = [header]
        self.short_line = 0  # the first with too few cells, once the rows have been read
        self.marked = lines[self._header_line - 1].startswith("#")  # whether the header is a remark
        first = [row for _, row in islice(self._rows(), 2)]
        if self._names_its_rows(first, len(header), quoted=lines[self._header_line - 1].startswith('"')):
            header = ["", *header]
        self.columns = named_columns(header)
        self._positions = [column.index for column in positions(self.columns)]
        # The units may have a row of their own: ERDDAP's is a plain one, and NDBC's a remark.
        below = "".join(lines[self._header_line : self._header_line + 1])
        remark = _cells(below.lstrip("# "), self._separator) if self.marked and below.startswith("#") else []
        for row in [remark] if len(remark) == len(header) else first[:1]:
            numbers = {cell for cell in row if NUMERIC.match(cell)} - {"1", "1e-3", "0.001"}
            if len(row) > max(self._positions) and not numbers:
                self._headings.append(row)
                self.columns = named_columns(header, row)

    def _names_its_rows(self, rows: list[list[str]], width: int, quoted: bool) -> bool:
        """R starts each row with its name or number, for which the header has no cell."""
        rows = [self._with_whole_times(row) for row in rows]
        numbered = [row[0] for row in rows] == ["1", "2"]
        return bool(rows) and (quoted or numbered) and all(len(row) == width + 1 and row[-1] for row in rows)

    def _with_whole_times(self, row: list[str]) -> list[str]:
        """Between spaces, a date and its time may stand under one name."""
        if self._separator != " ":
            return row
        return re.sub(r"\0(?=\d\d?:\d\d)", " ", "\0".join(row)).split("\0")

    def read(self, wanted: Sequence[Column]) -> tuple[Place, list[Sequence[str]]]:
        """The cells of each wanted column. A large table's plain numbers and times never become text."""
        indexes = [column.index for column in wanted]
        cells: dict[int, Sequence[str]] = {}
        if self._most_rows > FIRST_ROWS and self._encoding == "utf-8-sig":
            first = [row for _, row in islice(self._data(self._rows()), FIRST_ROWS)]
            kinds = {i: kind for i in indexes if (kind := plain.kind_of([row[i] for row in first]))}
            for index, values in self._parsed(kinds).items() if kinds and first else ():
                cells[index] = Parsed(values, [row[index] for row in first], partial(self._text_of, index))
        if others := {index: [] for index in indexes if index not in cells}:  # type: ignore[var-annotated]
            for _, row in self._data(self._rows()):
                for index, kept in others.items():
                    kept.append(row[index])
        return self._place, [cells[index] if index in cells else others[index] for index in indexes]

    def _place(self, row: int) -> str:
        return f"line {next(islice(self._data(self._rows()), row, None))[0]}"

    def _text_of(self, index: int) -> list[str]:
        return [row[index] for _, row in self._data(self._rows())]

    def _parsed(self, kinds: dict[int, str]) -> dict[int, np.ndarray]:
        """Those of the columns that are plain to the end; none if the file cannot be cut into chunks."""

        def quickly(chunk: bytes) -> tuple[bytes, bool, dict[int, np.ndarray] | None]:
            """The chunk, whether its rows end within it, and its columns if pandas can be left to them."""
            ends = plain.cell_ends(chunk, self._separator)
            if ends is None or (b"\r" in chunk and chunk.count(b"\r") != chunk.count(b"\r\n")):
                return chunk, False, None
            wanted = dict.fromkeys(self._positions, "f") | kinds
            return chunk, True, plain.parse_chunk(chunk, ends, self._separator, len(self.columns), wanted)

        columns = {i: np.empty(self._most_rows, plain.DTYPES[kind]) for i, kind in kinds.items()}
        size, line = 0, self._header_line
        with self._content.stream() as stream:
            if re.search(rb"\r(?!\n)", b"".join(islice(stream, line))):
                return {}
            for chunk, is_whole, parts in streamed(quickly, plain.chunks(stream)):
                if not is_whole:
                    return {}
                # A row that lacks a position may be no row of data at all.
                if parts and not any(np.isnan(parts[index]).any() for index in self._positions):
                    line += parts[self._positions[0]].size
                else:
                    parts, line = self._carefully(chunk, kinds, line), line + chunk.count(b"\n")
                kinds = {index: kind for index, kind in kinds.items() if index in parts}
                if not kinds:
                    return {}
                for index in kinds:
                    columns[index][size : size + parts[index].size] = parts[index]
                size += parts[index].size
        return {index: columns[index][:size] for index in kinds}

    def _carefully(self, chunk: bytes, kinds: dict[int, str], line: int) -> dict[int, np.ndarray]:
        """The plain columns of a chunk that follows this line."""
        text = io.StringIO(chunk.decode("utf-8", "l3proc.windows"), newline=None)
        rows, parts = [row for _, row in self._data(self._rows_in(text, line))], {}
        for index, kind in kinds.items():
            with suppress(ValueError):
                parts[index] = plain.converted([row[index] for row in rows], kind)
        return parts

    def _data(self, rows: Iterable[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
        """The rows that hold data, at full width, with their line numbers."""
        width = len(self.columns)
        for line, row in rows:
            if len(row) == width + 1:
                row = self._with_whole_times(row)
            if len(row) != width:
                if len(row) <= min(self._positions) or not any(map(NUMERIC.match, row)):
                    continue  # a remark or a footer
                if any(row[width:]) or (self._separator == " " and len(row) < width):
                    raise Unusable(
                        f"line {line} has {len(row)} cells and the header has {width}; "
                        "a cell that holds the separator, as a decimal comma may, must be in quotes"
                    )
                row += [""] * (width - len(row))
                self.short_line = self.short_line or line
            if any(row[index] for index in self._positions) and sum(map(bool, row)) > 1:
                yield line, row

    def first_cells(self, column: Column) -> list[str]:
        rows = (self._with_whole_times(row) if len(row) > len(self.columns) else row for row in self._first)
        return [cell for row in rows for cell in row[column.index : column.index + 1]]

    @cached_property
    def _first(self) -> list[list[str]]:
        return [row for _, row in islice(self._rows(), FIRST_ROWS)]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        with self._text() as text:
            yield from self._rows_in(islice(text, self._header_line, None), self._header_line)

    def _rows_in(self, text: Iterable[str], before: int) -> Iterator[tuple[int, list[str]]]:
        def remarks_blanked(lines: Iterable[str]) -> Iterator[str]:
            for line in lines:
                yield (
                    ""
                    if line.startswith(_COMMENTS) and not line.startswith("#N/A")
                    else line.strip("\ufeff\x1a")
                )

        number = before
        try:
            for taken, row in _split(remarks_blanked(text), self._separator):
                number = before + taken
                # Files that were joined repeat their headings.
                if any(row) and row not in self._headings and not _SUMMARY.fullmatch(row[0]):
                    yield number, row
        except csv.Error as error:
            raise Unusable(f"line {number + 1} has a stray quote or an overlong cell ({error})") from None

    def _text(self) -> io.TextIOWrapper:
        errors = "l3proc.windows" if self._encoding == "utf-8-sig" else "replace"
        return io.TextIOWrapper(self._content.stream(), self._encoding, errors)

    def _count_lines(self) -> int:
        feeds = returns = 0
        with self._content.stream() as stream:
            limit_size(stream.seek(0, io.SEEK_END))
            stream.seek(0)
            while part := stream.read(1 << 20):
                feeds += int(np.count_nonzero(np.frombuffer(part, np.uint8) == ord("\n")))
                returns += part.count(b"\r") if b"\r" in part else 0
                if max(feeds, returns) > MAX_GRANULE_SAMPLES + self._header_line + 1:
                    raise Unusable(
                        f"too large: its rows are over the limit of {MAX_GRANULE_SAMPLES:,} samples"
                    )
        return feeds + 1


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for first, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):  # unmarked, its every other byte is zero
        if head[first::2].count(0) > 0.4 * len(head) and head[1 - first :: 2].count(0) < 0.1 * len(head):
            return encoding
    return "utf-8-sig"


def _refuse_other_content(head: bytes, lines: list[str]) -> None:
    start = "\n".join(lines[:20])[:2000].strip()
    for magic, kind in _BINARY.items():
        if head.startswith(magic):
            raise Unusable(kind)
    if head[257:262] == b"ustar":
        raise Unusable("a tar archive: unpack it")
    if re.match(r"(?i)<[!?a-z]", start):
        raise Unusable("a web page (HTML or XML), not data: the download may have needed a login")
    if re.search(r"[\x00-\x08]", start):
        raise Unusable("not netCDF, HDF5 or text: it is damaged, or in a format that l3proc does not know")


def _find_header(
    lines: list[str], positions: Callable[[Sequence[Column]], Sequence[Column]]
) -> tuple[int, str, list[str]]:
    """The last row before the data that names both positions: its line number, separator and cells."""
    found: tuple[int, str, list[str]] | None = None
    for number, line in enumerate(lines[:2000], 1):
        if found and not line.startswith(_COMMENTS):
            cells = _cells(line, found[1])
            if len(cells) >= len(found[2]) - 1 and sum(bool(NUMERIC.match(cell)) for cell in cells) >= 3:
                break
        for separator in _SEPARATORS:
            cells = _cells(line.lstrip("#%/ \ufeff"), separator)
            prose = separator == " " and re.search(r"\w[,;:] ", line)
            if len(cells) >= 3 and not prose and len(positions(named_columns(cells))) == 2:
                found = number, separator, cells
                break
    if not found and re.search(r"(?i)access denied|unauthori[sz]ed|forbidden|not found", lines[0]):
        raise Unusable(f"a server's refusal, not data: {lines[0][:80]!r}")
    if not found:
        raise Unusable(
            "text with no positions: no header names a longitude and a latitude "
            "(if it is a table, set input.longitude and input.latitude)"
        )
    return found


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(_split([line], separator))[1]
    except csv.Error:
        return []


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, [word.strip('"') for word in _WORDS.findall(line)]
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    ended = 0
    for row in reader:
        # A quoted remark may span lines, but a quote that is never closed swallows the rows after it.
        if reader.line_num > ended + 1 and any(_swallowed(cell, separator) for cell in row):
            raise csv.Error("it is not closed")
        ended = reader.line_num
        yield ended, [cell.strip() for cell in row]


def _swallowed(cell: str, separator: str) -> bool:
    return any(
        sum(bool(NUMERIC.match(part)) for part in line.split(separator)) >= 3 for line in cell.split("\n")[1:]
    )


def named_columns(header: Sequence[str], units: Sequence[str] = ()) -> list[Column]:
    columns = []
    for index, label in enumerate(header):
        parts = _UNITS_IN_NAME.fullmatch(
            " ".join(label.replace("\uff08", "(").replace("\uff09", ")").split())
        )
        below = units[index].strip("()[]") if index < len(units) else ""
        columns.append(
            Column(index, label, parts[1] if parts else label, parts[2].strip() if parts else below)
        )
    return columns
