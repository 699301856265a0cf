"""Keeping the index current. The page holds its own data, so it is also the record of each period's state.

A product is opened only when its files have changed, and the page is written only when it would change.
"""

import logging
import os
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from itertools import pairwise
from math import gcd
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote_to_bytes

from l3proc.core import VERSION
from l3proc.core.errors import ReadError
from l3proc.core.files import Entry, FileCache, atomic_write, digest, stamp
from l3proc.core.text import printable
from l3proc.pipeline.catalogue import PeriodIndex
from l3proc.pipeline.folder import Notice, OutputFolder
from l3proc.pipeline.outcome import PeriodResult, describe
from l3proc.report import SIGNATURE, data_in

PAGE, MAPS = "index.html", "index_maps"
_LAYOUT = 2  # of the page's data; a page with another is made afresh

_LONE = "other periods"  # maps of everything, whose lengths differ
_NOT_YET, _GONE = "no product yet", "its product is gone"
_IN_MONTHS = {1: "monthly", 3: "seasonal", 12: "annual"}

log = logging.getLogger(__name__)


class Survey(NamedTuple):
    """What a run knows of the products of one name."""

    name: str
    periods: PeriodIndex
    results: Collection[PeriodResult]  # of the periods that it was asked for

    def delivered(self) -> list[str]:
        return sorted(str(each) for each in self.periods.with_files if self.periods.was_delivered(each))

    def states(self) -> dict[str, list[str]]:
        """Each period's state and its reason. A product is `published`, by this run or an earlier one."""
        return {
            each.period: ["published", ""]
            if each.state in ("published", "up_to_date")
            else [each.state, printable(each.reason)]
            for each in self.results
        }

    def gist(self) -> list[Any]:
        return [self.name, repr(self.periods.calendar), self.delivered(), self.states()]


def update_index(folder: OutputFolder, surveys: Sequence[Survey], title: str = "") -> None:
    """Only the holder of the lock may. The products matter more, so a failure is only a warning."""
    try:
        _update(folder, surveys, printable(title))
    except Exception as error:
        if os.environ.get("L3PROC_DEBUG"):
            raise
        log.warning("%s is not up to date: %s", folder.root / PAGE, describe(error))


def _update(folder: OutputFolder, surveys: Sequence[Survey], title: str) -> None:
    page, listed = folder.root / PAGE, _listing(folder)
    content = page.read_bytes() if page.exists() else b""
    if SIGNATURE.encode() not in content[:200] and content.strip(b"\0 \n"):
        notice = Notice(f"{page} is not l3proc's, so it is left alone: move it to get the index", [PAGE])
        folder.announce({PAGE: notice})
        return

    def grounds() -> str:
        """All that the page is made from."""
        return digest(
            [title, listed, sorted(_names_in(folder.root / MAPS)), [each.gist() for each in surveys]]
        )

    body = content.rpartition(b"<!--")[0]
    if content == body + _seal(body, grounds()):
        return
    # A page that is lost, damaged or outdated is made afresh.
    is_sound = content.startswith(body + _seal(body, "").removesuffix(b" -->\n"))
    before = data_in(body.decode())["record"] if is_sound else {}
    products = _entries(folder, listed)
    meanings = {name: text for each in products.values() for name, text in each.pop("meanings", {}).items()}
    series = timelines(products, surveys, before.get("series", []))
    record = {"title": title, "products": products, "series": series, "meanings": meanings}
    if record == before or not (series or before):
        return
    from l3proc.report.index import index_page

    in_use = {entry.get("map") for entry in products.values()}
    for entry in before.get("products", {}).values():
        if "map" in entry and entry["map"] not in in_use:
            (folder.root / MAPS / Path(entry["map"]).name).unlink(missing_ok=True)
    body = index_page(record).encode()
    with atomic_write(page, folder.private) as draft:
        draft.write_bytes(body + _seal(body, grounds()))


def _seal(body: bytes, grounds: str) -> bytes:
    """The page's last line. It spares a run with nothing to do the parsing of the page."""
    return f"<!-- {VERSION} {_LAYOUT} {digest(body)} {grounds} -->\n".encode()


def _listing(folder: OutputFolder) -> dict[str, dict[str, Any]]:
    """What the folder tells of each product, under its link from the page, without the ending."""
    listed = {}
    for home, prefix in ((folder.root, ""), (folder.rejected, f"{folder.rejected.name}/")):
        names = _names_in(home)
        for name, period in OutputFolder(home).products():
            stem = f"{name}_{period}"
            endings = [ending for ending in (".nc", ".qc.json") if stem + ending in names]
            with suppress(FileNotFoundError):  # a broken link
                states = [os.stat(f"{home}/{stem}{ending}") for ending in endings]  # noqa: PTH116 (quicker)
                listed[prefix + quote(os.fsencode(stem))] = {
                    "name": printable(name),
                    "period": period,
                    "stamp": [number for state in states for number in stamp(state)],
                    "report": f"{stem}.html" in names,
                }
    return listed


def _entries(folder: OutputFolder, listed: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The listing with each product's summary. The script with its map is written beside the page."""
    links = {str(folder.root / os.fsdecode(unquote_to_bytes(f"{link}.nc"))): link for link in listed}
    scripts = {path: f"{digest(link)[:16]}.js" for path, link in links.items()}

    def read(path: str) -> tuple[str, Entry]:
        from l3proc.report.index import summarise

        try:
            entry, script = summarise(Path(path))
        except ReadError as error:
            return path, Entry("unreadable", {"unreadable": printable(error.cause)})
        (folder.root / MAPS).mkdir(exist_ok=True)
        with atomic_write(folder.root / MAPS / scripts[path], folder.private) as draft:
            draft.write_text(script, "utf-8")
        return path, Entry("sound", entry | {"map": scripts[path]})

    present = _names_in(folder.root / MAPS)
    summaries = FileCache(folder.private / "index.jsonl").summary(
        {path: listed[link]["stamp"] for path, link in links.items()},
        read=lambda paths: map(read, paths),
        summarise=lambda found: {links[path]: entry.content for path, entry in found.items()},
        reread={path for path in links if scripts[path] not in present},
    )
    return {link: summaries[link] | facts for link, facts in listed.items()}


def _names_in(home: Path) -> set[str]:
    return set(os.listdir(home)) if home.is_dir() else set()  # noqa: PTH208 (quicker)


def timelines(
    products: Mapping[str, Mapping[str, Any]], surveys: Sequence[Survey], before: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """A row is a period, its state, the reason, and its products. What no run has judged anew is kept."""
    rows: dict[tuple[str, str], list[str]] = {}
    steps = {(each["name"], each["length"]): each["step"] for each in before}
    lengths: dict[tuple[str, str], str] = {}
    for each in before:
        for period, state, reason, _ in each["rows"]:
            rows[each["name"], period], lengths[each["name"], period] = [state, reason], each["length"]
    links = defaultdict(list)
    for link, entry in products.items():
        links[entry["name"], entry["period"]].append(link)

    for survey in surveys:
        name, calendar = printable(survey.name), survey.periods.calendar
        length = _LONE if calendar.is_single else calendar.period(0).adjective
        steps[name, length] = 0 if calendar.is_single else calendar.step
        delivered = {(name, period) for period in survey.delivered()}
        for key in [key for key in rows if key[0] == name and lengths[key] == length]:
            if key not in delivered and key not in links:
                del rows[key]
        for key in delivered - rows.keys() - links.keys():
            rows[key] = ["due", _NOT_YET]
        lengths |= dict.fromkeys(delivered, length)
        for period, row in survey.states().items():
            if (key := (name, period)) in delivered or key in links:
                rows[key], lengths[key] = row, length

    series: dict[tuple[str, str], list[list[Any]]] = defaultdict(list)
    for key in sorted(rows.keys() | links.keys()):
        (name, period), own = key, links.get(key, [])
        state, reason = _reconciled(rows.get(key), own)
        if not _is_period(period):
            continue
        series[name, lengths.get(key) or _length(period)].append([period, state, reason, own])
    found = []
    for (name, length), its in sorted(series.items()):
        step = steps.get((name, length))
        gaps = _gaps([row[0] for row in its], length, step)
        found.append({"name": name, "length": length, "step": step, "rows": its, "gaps": gaps})
    return found


def _reconciled(row: list[str] | None, links: Sequence[str]) -> list[str]:
    """The files have the last word on whether there is a product."""
    if any("/" not in link for link in links):
        return row if row and row[1] not in (_NOT_YET, _GONE) else ["published", ""]
    if row and row[0] not in ("published", "kept"):
        return row
    return ["rejected", ""] if links else ["due", _GONE]


def _ends(period: str) -> tuple[date, date]:
    """The first day, and the one after the last. Dates are far quicker here than `Period`."""
    first, _, last = period.partition("_")
    if last:
        return date.fromisoformat(first), date.fromisoformat(last) + timedelta(1)
    start = date.fromisoformat(f"{first}-01")
    return start, (start + timedelta(31)).replace(day=1)


def _is_period(name: str) -> bool:
    try:
        start, end = _ends(name)
    except (ValueError, OverflowError):  # a file's name that only looks like a product's
        return False
    return start < end


def _length(period: str) -> str:
    start, end = _ends(period)
    months, days = _month(end) - _month(start), (end - start).days
    if start.day == end.day == 1 and months in _IN_MONTHS and (months > 1 or "_" not in period):
        return _IN_MONTHS[months]
    return "daily" if days == 1 else f"{days}-day"


def _month(day: date) -> int:
    return 12 * day.year + day.month - 1


def _gaps(periods: Sequence[str], length: str, step: int | None) -> list[list[Any]]:
    """Each as the place of the row after it, how many periods it lacks, and its first and last start."""
    months = next((count for count, word in _IN_MONTHS.items() if word == length), 0)
    starts = [(_month if months else date.toordinal)(_ends(period)[0]) for period in periods]
    if step is None:  # no run has said; periods that do not overlap are taken to abut
        first, end = _ends(periods[0])
        step = months or gcd((end - first).days, *(b - a for a, b in pairwise(starts)))

    def named(start: int) -> str:
        return f"{start // 12}-{start % 12 + 1:02d}" if months else date.fromordinal(start).isoformat()

    return [
        [place, count, named(earlier + step), named(earlier + count * step)]
        for place, (earlier, later) in enumerate(pairwise(starts), 1)
        if step and (count := (later - earlier) // step - 1) > 0
    ]
