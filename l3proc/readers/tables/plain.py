"""Chunks of plain rows, parsed by pandas's compiled reader. The rest is left to the careful one."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, reduce
from typing import IO

import numpy as np

from l3proc.core.period import DAY_MS
from l3proc.readers.tables.dates import ISO

CHUNK_BYTES = 1 << 21
SUMMARY = r"(grand )?(totals?|sum|summe|mean|average|count):?"
# The kinds of plain column: numbers, ISO times, times that end in +00:00, and times of day.
DTYPES = {"f": "f8", "M": "M8[ms]", "+": "M8[ms]", "m": "m8[ms]"}
_SHAPES = {  # with each digit as 0
    "M": ISO,
    "+": re.compile(r"(0000-00-00[T ]00:00:00(\.0{1,3})?\+00:00)?"),
    "m": re.compile(r"(00:00(:00(\.0+)?)?Z?)?"),
}
_ISO_FIELDS = [slice(*found.span()) for found in re.finditer("0+", "0000-00-00T00:00:00.000")]
_LONGEST_CELL = 40
_NOT_DATA = re.compile(rf'(?i)\n[ \t"\x1a-\x1f\x80-\xff]*(?:#|%|//|{SUMMARY})|\n[\x1a\xef]'.encode())
_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_FEED, _RETURN, _QUOTE = b'\n\r"'
_USUAL_BLANKS = ("", "nan", "NaN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-", "--", "MM")


def chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """Whole lines, each with its line feed."""
    while chunk := stream.read(CHUNK_BYTES) + stream.readline():
        yield chunk if chunk.endswith(b"\n") else chunk + b"\n"


def cell_ends(chunk: bytes, separator: str) -> np.ndarray | None:
    """Where each cell ends. None if a quote is stray or spans lines, so that a row may outrun its chunk."""
    data = np.frombuffer(chunk, np.uint8)
    if separator == " ":
        gap = (data == ord(" ")) | (data == ord("\t")) | (data == _RETURN) | (data == _FEED)
        return np.flatnonzero(gap[1:] & ~gap[:-1]) + 1
    ends = np.flatnonzero((data == ord(separator)) | (data == _FEED))
    if b'"' not in chunk:
        return ends
    quotes = np.flatnonzero(data == _QUOTE)
    quoted = np.searchsorted(quotes, ends) % 2 == 1
    stray = not np.isin(data[quotes[::2] - 1], (ord(separator), _FEED, _QUOTE)).all()
    return None if stray or (data[ends[quoted]] == _FEED).any() else ends[~quoted]


def parse_chunk(
    chunk: bytes, ends: np.ndarray, separator: str, width: int, kinds: Mapping[int, str]
) -> dict[int, np.ndarray] | None:
    """The columns that `kinds` lists, each as its kind; None unless each line is a full row.

    pandas would fill up a short row and cut a long one without a word, so the cells are counted first.
    """
    import pandas  # slow to import, and a small table does without it

    data = np.frombuffer(chunk, np.uint8)
    feeds = np.flatnonzero(data == _FEED)
    if (
        ends.size != width * feeds.size
        or (ends[width - 1 :: width] > feeds).any()
        or (ends[width::width] <= feeds[:-1]).any()
    ):
        return None
    firsts = data[np.append(0, feeds[:-1] + 1)]
    if not ((firsts >= ord("+")) & (firsts <= ord("9")) & (firsts != ord("/"))).all() and _NOT_DATA.search(
        b"\n" + chunk
    ):
        return None
    if b"\0" in chunk:
        return None
    if separator == " " and (
        not chunk.isascii() or any(mark in chunk for mark in b'"([\v\f\x1c\x1d\x1e\x1f')
    ):
        return None
    longest = np.diff(ends, prepend=-1).reshape(-1, width).T.copy().max(axis=1)
    if longest.max() > 1 << 16 or longest[list(kinds)].max() > _LONGEST_CELL:
        return None
    numbers = [index for index, kind in kinds.items() if kind == "f"]
    with suppress(ValueError):
        rows = pandas.read_csv(
            io.BytesIO(chunk),
            sep=separator.strip(" ") or r"\s+",
            header=None,
            usecols=list(kinds),
            # Times stay bytes: making a string of each would take longer than all the rest.
            dtype={index: "f8" if index in numbers else f"S{longest[index]}" for index in kinds},
            na_values=dict.fromkeys(numbers, _USUAL_BLANKS),
            keep_default_na=False,
            skipinitialspace=True,
            encoding="latin-1",
            low_memory=False,
        )
        columns = {index: converted(rows[index].to_numpy(), kind) for index, kind in kinds.items()}
        # pandas takes a whole column of True and False for numbers. Both end in e, as no number does.
        cells = (width * int(np.isnan(columns[index]).argmin()) + index for index in numbers)
        texts = (chunk[ends[cell - 1] if cell else 0 : ends[cell]] for cell in cells)
        if len(rows) == feeds.size and not any(
            text.rstrip(b'"\r\t ').endswith((b"e", b"E")) for text in texts
        ):
            return columns
    return None


def kind_of(cells: Sequence[str]) -> str | None:
    """None if they are not plain."""
    for kind in DTYPES:
        with suppress(ValueError):
            converted(cells, kind)
            return kind
    return None


def converted(cells: np.ndarray | Sequence[str], kind: str) -> np.ndarray:
    """Raises ValueError unless they are all plain."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "f":
        return cells
    if not isinstance(cells, np.ndarray) and any(len(cell) > _LONGEST_CELL or "\0" in cell for cell in cells):
        raise ValueError("not a plain cell")
    text = np.strings.strip(np.asarray(cells, "S"))
    if kind == "f":
        return np.where(np.isin(text, np.array(_USUAL_BLANKS, "S")), b"nan", text).astype(float)
    shapes = np.frombuffer(text.tobytes().translate(_AS_ZEROS), text.dtype)
    distinct = {*shapes[:1].tolist(), *shapes[shapes != shapes[:1]].tolist()}
    if not all(_SHAPES[kind].fullmatch(shape.decode()) for shape in distinct):
        raise ValueError("not an ISO time")
    if kind == "+" and not (np.strings.endswith(text, b"+00:00") | (text == b"")).all():
        raise ValueError("not in UTC")
    blank = text == b""
    if kind == "+":
        text = np.strings.replace(text, b"+00:00", b"") if text.size else text
    times = _iso_times(np.strings.add(b"1970-01-01T", text) if kind == "m" else text, blank)
    return times.view(DTYPES[kind])


def _iso_times(text: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """From the digits' places. numpy's own cast crashes the process on a day that does not exist."""
    whole = np.strings.rstrip(text, b"Z").astype(f"S{_ISO_FIELDS[-1].stop}")
    digits = whole.view(np.uint8).reshape(-1, whole.itemsize).T.copy() & 0x0F  # 0 where a field is left out
    year, month, day, hour, minute, second, ms = (
        reduce(lambda number, digit: 10 * number + digit, digits[field].astype(np.int32))
        for field in _ISO_FIELDS
    )
    starts, lengths = (each.take(12 * year + month - 1, mode="clip") for each in _months())
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= lengths)
    if not (blank | (exists & (hour < 24) & (minute < 60) & (second < 60))).all():
        raise ValueError("no such time")
    times = (starts + day - 1) * DAY_MS + ((hour * 60 + minute) * 60 + second) * 1000 + ms
    return np.where(blank, np.datetime64("NaT", "ms"), times.view("M8[ms]"))


@cache
def _months() -> tuple[np.ndarray, np.ndarray]:
    """The first day since 1970, and the length, of each month from January of the year 0."""
    starts = np.arange("0000-01", "10000-02", dtype="M8[M]").astype("M8[D]").view(np.int64)
    return starts[:-1], np.diff(starts)
