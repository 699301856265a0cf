"""Which files hold the same orbit, and which of them is best. This needs only a small header of each."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from l3proc.core.errors import UsageError

_MISSIONS = ("aquarius", "smap_rss", "smap_jpl", "smos")
_LONGEST_ORBIT_MS = 3 * 3600 * 1000


class Header(NamedTuple):
    """`Header(*json.loads(json.dumps(header)))` restores it. Of the screening, only `rules` affect it."""

    path: str
    format: str
    quantity: str  # its name and units
    start: int  # milliseconds since 1970, UTC
    end: int
    samples: int
    digest: str
    orbit: str  # the producer's label for the pass; empty if it gives none
    version: Sequence[int]  # the greater is the better
    box: Sequence[float]  # west, east, south and north of the samples; empty if there are none


def best_versions(headers: Iterable[Header]) -> tuple[list[Header], dict[str, str]]:
    """The files to use, in time order, and the cause for each of the others."""
    kept: dict[str, Header] = {}
    dropped: dict[str, str] = {}
    # Files are filed by when they start, so that each meets only those within an orbit of it.
    slots: dict[tuple[str, int], list[Header]] = defaultdict(list)
    ranked = sorted(headers, key=lambda header: (len(_name(header)), header.path))
    ranked.sort(key=lambda header: (list(header.version), header.samples, header.digest), reverse=True)
    for header in ranked:
        if header.digest in kept:
            if kept[header.digest].path != header.path:
                dropped[header.path] = f"duplicate: a copy of {_name(kept[header.digest])}"
            continue
        if header.format in _MISSIONS or header.orbit:
            slot = header.start // _LONGEST_ORBIT_MS
            rivals = (rival for step in (-1, 0, 1) for rival in slots[header.format, slot + step])
            if better := next((rival for rival in rivals if _same_orbit(rival, header)), None):
                dropped[header.path] = f"duplicate: superseded by {_name(better)}, of the same orbit"
                continue
            slots[header.format, slot].append(header)
        kept[header.digest] = header
    in_order = sorted(kept.values(), key=lambda header: (header.start, header.end, header.digest))
    return in_order, dict(sorted(dropped.items()))


def require_one_mission(headers: Sequence[Header]) -> None:
    """Refuse files of different formats, or of different quantities or units."""
    for what, advice in (("format", "choose one with input.format"), ("quantity", "give one kind at a time")):
        counts = Counter(getattr(header, what) for header in headers)
        if len(counts) > 1:
            example = {getattr(header, what): _name(header) for header in headers}
            kinds = "; ".join(
                f"{count} {kind}, such as {example[kind]}" for kind, count in counts.most_common()
            )
            raise UsageError(f"the input mixes missions or variables ({kinds}): {advice}")


def _same_orbit(a: Header, b: Header) -> bool:
    shared = min(a.end, b.end) - max(a.start, b.start)
    if shared < 0 or (a.orbit and b.orbit and a.orbit != b.orbit):
        return False
    shorter, longer = sorted((a.end - a.start, b.end - b.start))
    if a.format not in _MISSIONS or longer > _LONGEST_ORBIT_MS:  # nothing is known of how these are cut
        return shared >= 0.99 * longer and _boxes_meet(a.box, b.box)
    return 2 * shared >= shorter and _boxes_meet(a.box, b.box)


def _boxes_meet(a: Sequence[float], b: Sequence[float]) -> bool:
    """Subsets of one orbit for different regions do not."""
    return not (a and b) or (a[0] <= b[1] and b[0] <= a[1] and a[2] <= b[3] and b[2] <= a[3])


def _name(header: Header) -> str:
    return header.path.rpartition("/")[2]
