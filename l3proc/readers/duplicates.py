"""Which files hold the same orbit, and which of them is best. This needs only a small header of each."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from operator import attrgetter
from typing import NamedTuple

from l3proc.core.errors import UsageError
from l3proc.core.units import Units
from l3proc.readers.missions import MISSIONS

_LONGEST_ORBIT_MS = 3 * 3600 * 1000
_MOST_SLOTS = 256
_NO_TIME = -(2**63)
_SAME_PLACE_DEGREES = 0.03
_TIME_ORDER = attrgetter("start", "end", "digest")


class Header(NamedTuple):
    """`Header(*json.loads(json.dumps(header)))` restores it. Of the screening, only `rules` affect it."""

    path: str
    format: str
    quantity: str  # its name and units
    start: int  # in milliseconds since 1970, UTC, of everything with a time
    end: int
    samples: int  # those with a value, a position and a time
    digest: str  # of the content read, whatever the file's name or compression
    orbit: str  # the producer's label for the pass; empty if it gives none
    version: Sequence[int]  # the greater is the better
    box: Sequence[float]  # west, east, south and north of the samples; empty if there are none
    # Where a satellite was at a few round times, as (second, lon, lat), if its track is all that names it.
    course: Sequence[Sequence[float]] = ()

    @property
    def is_empty(self) -> bool:
        """Whether the file holds nothing at all, not even a time."""
        return self.start == _NO_TIME


def best_versions(headers: Iterable[Header]) -> tuple[list[Header], dict[str, str]]:
    """The files to use, in time order, and the cause for each of the others."""
    in_order = sorted(headers, key=_TIME_ORDER)
    kept: list[Header] = []
    dropped = {header.path: "empty: it holds no samples" for header in in_order if header.is_empty}
    for group in _overlapping([header for header in in_order if not header.is_empty]):
        kept += _best_of(group, dropped) if len(group) > 1 else group
    return kept, dict(sorted(dropped.items()))


def _overlapping(in_order: list[Header]) -> Iterator[list[Header]]:
    """Cut the list wherever no file on one side reaches the middle of a file on the other."""
    middles = [(header.start + header.end) / 2 for header in in_order]
    latest_middles = accumulate(middles, max)
    latest_ends = accumulate((header.end for header in in_order), max)
    earliest_middles = list(accumulate(reversed(middles), min))[::-1]
    first = 0
    for cut, middle, end in zip(range(1, len(in_order)), latest_middles, latest_ends, strict=False):
        if in_order[cut].start > middle and earliest_middles[cut] > end:
            yield in_order[first:cut]
            first = cut
    yield in_order[first:]


def _best_of(group: list[Header], dropped: dict[str, str]) -> list[Header]:
    kept: dict[str, Header] = {}
    # Files are filed by their times, so that each meets only those within an orbit of it.
    slots: dict[tuple[str, int], list[Header]] = defaultdict(list)
    ranked = sorted(group, key=lambda header: (len(_name(header)), header.path))
    ranked.sort(key=lambda header: (list(header.version), header.samples, header.digest), reverse=True)
    for header in ranked:
        if header.digest in kept:
            if kept[header.digest].path != header.path:
                dropped[header.path] = f"duplicate: a copy of {_name(kept[header.digest])}"
            continue
        if header.format in MISSIONS or header.orbit:
            own = range(header.start // _LONGEST_ORBIT_MS, header.end // _LONGEST_ORBIT_MS + 1)[:_MOST_SLOTS]
            rivals = {rival.path: rival for slot in own for rival in slots[header.format, slot]}
            better = [rival for rival in rivals.values() if _same_orbit(rival, header)]
            # A piece in a later version does not displace a whole orbit or day, unless it is a mission's.
            covered = 2 * sum(_shared_ms(rival, header) for rival in better) >= header.end - header.start
            if better and (covered or header.format in MISSIONS):
                dropped[header.path] = f"duplicate: superseded by {_name(better[0])}, of the same orbit"
                continue
            for slot in own:
                slots[header.format, slot].append(header)
        kept[header.digest] = header
    return sorted(kept.values(), key=_TIME_ORDER)


def set_aside_strays(headers: Iterable[Header]) -> tuple[list[Header], dict[str, str]]:
    """The files that belong to the archive, and the cause for each stray table or CF file among them.

    Strays are of another format than the rest, and no more numerous. A mission's granule is never one.
    """
    headers = list(headers)
    counts = Counter(header.format for header in headers if not header.is_empty)
    main = max(counts, key=lambda format: (format != "table", counts[format], format in MISSIONS), default="")
    others = [header for header in headers if header.format not in (main, *MISSIONS) and not header.is_empty]
    if len(others) > counts[main]:
        return headers, {}
    strays = {
        header.path: f"a stray: its format is {header.format}, among granules whose format is {main}"
        for header in others
    }
    return [header for header in headers if header.path not in strays], strays


def require_one_mission(headers: Sequence[Header]) -> None:
    for complaint in mixtures(headers).values():
        raise UsageError(complaint)


def mixtures(headers: Sequence[Header]) -> dict[str, str]:
    """What to say if the files differ in `format`, and if they differ in `quantity` or its units."""
    headers, found = [header for header in headers if not header.is_empty], {}
    for what, advice in (
        ("format", "choose one with input.format, or have `l3proc run` merge missions with input.merge"),
        ("quantity", "give one kind at a time"),
    ):
        counts = Counter(getattr(header, what) for header in headers)
        if len({_meaning(kind) for kind in counts}) > 1:
            example = {getattr(header, what): _name(header) for header in headers}
            kinds = "; ".join(
                f"{count} {kind}, such as {example[kind]}" for kind, count in counts.most_common()
            )
            found[what] = f"the input mixes missions or variables ({kinds}): {advice}"
    return found


def _meaning(quantity: str) -> tuple[str, Units]:
    name, _, units = quantity.partition(" in ")
    return name, Units.parse(units)


def _shared_ms(a: Header, b: Header) -> int:
    return min(a.end, b.end) - max(a.start, b.start)


def _same_orbit(a: Header, b: Header) -> bool:
    shared = _shared_ms(a, b)
    shorter, longer = sorted((a.end - a.start, b.end - b.start))
    if 2 * shared < shorter or (a.orbit and b.orbit and a.orbit != b.orbit):
        return False
    if a.format in MISSIONS:
        return (longer <= _LONGEST_ORBIT_MS or shared >= 0.99 * longer) and _boxes_meet(a.box, b.box)
    theirs = {second: place for second, *place in b.course}
    if common := [(place, theirs[second]) for second, *place in a.course if second in theirs]:
        return all(_same_place(*places) for places in common)
    # Any two days of orbits fill the same box, so that of a long track shows nothing.
    return not (a.course and longer > _LONGEST_ORBIT_MS) and _boxes_nest(a.box, b.box)


def _same_place(a: Sequence[float], b: Sequence[float]) -> bool:
    east = ((a[0] - b[0] + 180) % 360 - 180) * math.cos(math.radians(a[1]))
    return math.hypot(east, a[1] - b[1]) < _SAME_PLACE_DEGREES


def _boxes_nest(a: Sequence[float], b: Sequence[float]) -> bool:
    """Whether most of the smaller lies within the larger, as that of a piece or another version does."""
    return not (a and b) or all(
        min(a[high], b[high]) - max(a[low], b[low]) >= 0.8 * min(a[high] - a[low], b[high] - b[low])
        for low, high in ((0, 1), (2, 3))
    )


def _boxes_meet(a: Sequence[float], b: Sequence[float]) -> bool:
    """Subsets of one orbit for different regions do not."""
    return not (a and b) or (a[0] <= b[1] and b[0] <= a[1] and a[2] <= b[3] and b[2] <= a[3])


def _name(header: Header) -> str:
    return header.path.rpartition("/")[2]
