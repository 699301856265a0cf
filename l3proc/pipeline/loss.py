"""Which of a product's granules and in situ values a new product would lack.

A granule is not lost while its content is in the input under any name, or once a successor has come.
The product itself says what it had, so the rule outlasts the run state.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from l3proc.core.errors import ReadError
from l3proc.core.period import Span
from l3proc.core.text import printable
from l3proc.pipeline.record import Record
from l3proc.pipeline.reference import Reference
from l3proc.readers.duplicates import Header, best_versions
from l3proc.readers.errors import listing
from l3proc.readers.missions import MISSIONS

_RECORDED = [name for name in Header._fields if name not in ("path", "format", "quantity")]
_COMPRESSED = re.compile(r"(\.(bz2|gz|xz|zip|zst))+$", re.IGNORECASE)
_VERSION = re.compile(r"(?<![a-z])(?:v(\d+(?:\.\d+)*)|(nrt)|fnl)(?![a-z])", re.IGNORECASE)
_LEAST_COVER = 0.99  # of a granule's time, by the file that replaces it


@dataclass(frozen=True)
class Loss:
    parts: tuple[str, ...] = ()  # in words, for each kind of input
    granules: int = 0

    def __bool__(self) -> bool:
        return bool(self.parts)

    def __add__(self, other: "Loss") -> "Loss":
        return Loss(self.parts + other.parts, self.granules + other.granules)

    def __str__(self) -> str:
        return ", and ".join(self.parts)

    @classmethod
    def of_granules(cls, count: int, had: int, names: Sequence[str] = ()) -> "Loss":
        examples = f" ({listing(list(names), most=3)})" if names else ""
        return cls((f"{count:,} of its {had:,} granules{examples}",), count) if count else cls()


def header_columns(headers: Sequence[Header]) -> dict[str, list[Any]]:
    """What a product records of its granules besides their names."""
    names = [*_RECORDED, "format"] if len({header.format for header in headers}) > 1 else _RECORDED
    return {name: [getattr(header, name) for header in headers] for name in names}


def lost_granules(
    product: Path, record: Record, present: Sequence[Header], span: Span, look_closely: bool
) -> Loss:
    """What the product had that `present`, every sound file of its span, does not make good.

    Without `look_closely`, granules may be only counted, and those of a wider margin count too.
    """
    had, now = set(record.granules), {header.digest for header in present}
    by_content = Loss.of_granules(len(had - now), len(had))
    if had and (had <= now or (now <= had and not look_closely)):  # the usual cases open no file
        return by_content
    from l3proc.product.reading import read_product

    try:
        stored = read_product(product)
    except ReadError:
        return by_content
    names = stored.provenance.granules
    if headers := _recorded_headers(names, stored.provenance.headers, stored.source):
        lost = _lost_by_header(
            [each for each in headers if each.end >= span[0] and each.start < span[1]], present, span
        )
    else:
        lost = _lost_by_name(names, present)
        if had and len(lost) > by_content.granules:  # some were only renamed
            return by_content
    return Loss.of_granules(len(lost), len(names), lost)


def lost_reference(product: Path, record: Record, reference: Reference, span: Span) -> Loss:
    from l3proc.product.reading import read_product

    had: Mapping[str, Any] = record.reference  # which lacks the positions
    with suppress(ReadError):
        had = read_product(product).provenance.reference or had
    count = reference.lost(had, span)
    return Loss((f"{count:,} of its {had['values']:,} reference values",) if count else ())


def _recorded_headers(names: Sequence[str], columns: Mapping[str, list[Any]], format: str) -> list[Header]:
    """Empty for a product that has only names. A field that a later release added takes its default."""
    fields = [field for field in _RECORDED if field in columns or field not in Header._field_defaults]
    if any(len(columns.get(field, ())) != len(names) for field in fields):
        return []
    formats = columns.get("format") or [format] * len(names)
    return [
        Header(
            path=name, format=formats[row], quantity="", **{field: columns[field][row] for field in fields}
        )
        for row, name in enumerate(names)
    ]


def _lost_by_header(had: Sequence[Header], present: Sequence[Header], span: Span) -> list[str]:
    then, now = {header.digest for header in had}, {header.digest: header for header in present}
    new = {digest: header for digest, header in now.items() if digest not in then}
    alike: dict[Any, list[Header]] = defaultdict(list)
    for header in present:
        for likeness in _likenesses(header):
            alike[likeness].append(header)
    gone = []
    for old in (header for header in had if header.digest not in now):
        rivals = (rival for likeness in _likenesses(old) for rival in alike[likeness] if rival.digest in new)
        if successor := next((rival for rival in rivals if _replaces(rival, old, span)), None):
            del new[successor.digest]  # it stands in for one granule only
        else:
            gone.append(old)
    # The rest are superseded if they would be left out even were they still there.
    ghosts = [old._replace(path=f"gone/{old.path}", quantity=present[0].quantity) for old in gone if present]
    _, superseded = best_versions([*ghosts, *now.values()])
    return [old.path for old in gone if f"gone/{old.path}" not in superseded]


def _likenesses(header: Header) -> tuple[Any, Any]:
    """An edited file keeps its name. One that was renamed and is now read differently keeps its extent."""
    return _plain_name(header.path), (header.start, header.end, header.samples, *header.box)


def _replaces(new: Header, old: Header, span: Span) -> bool:
    """Not if it is an older version, is emptied or cut short, or is of another place or mission."""
    if old.format in MISSIONS and new.format != old.format:
        return False
    start, end = max(old.start, span[0]), min(old.end, span[1])
    covers = min(new.end, end) - max(new.start, start) >= _LEAST_COVER * (end - start)
    sides = zip(old.box[::2], old.box[1::2], new.box[::2], new.box[1::2], strict=False)
    meets = all(max(low, other_low) <= min(high, other_high) for low, high, other_low, other_high in sides)
    return covers and meets and list(new.version) >= list(old.version) and new.samples >= min(old.samples, 1)


def _lost_by_name(names: Sequence[str], present: Sequence[Header]) -> list[str]:
    """Release 1.0.0 recorded only names. One that several granules shared proves nothing."""
    ranks: dict[str, list[list[int]]] = defaultdict(list)
    for header in present:
        orbit, rank = _orbit_and_rank(header.path)
        ranks[orbit].append(rank)
    paths = {printable(header.path) for header in present}
    uses = Counter(map(_plain_name, names))

    def is_there(name: str) -> bool:
        if uses[_plain_name(name)] > 1:
            return name in paths
        orbit, rank = _orbit_and_rank(name)
        return any(other >= rank for other in ranks[orbit])

    return [name for name in names if not is_there(name)]


def _orbit_and_rank(path: str) -> tuple[str, list[int]]:
    """The name without its marks of version, and their rank: final over near-real-time, then by number."""
    name = _plain_name(path)
    marks = _VERSION.findall(name)
    numbers = [int(part) for version, _ in marks if version for part in version.split(".")]
    return _VERSION.sub("", name), [not any(early for _, early in marks), *numbers]


def _plain_name(path: str) -> str:
    return _COMPRESSED.sub("", printable(path).rpartition("/")[2])
