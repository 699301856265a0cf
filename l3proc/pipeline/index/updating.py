"""Keeping the index current. The page holds its own data, so it is also the record of each period's state.

A product is opened only when its files have changed, and the page is written only when it would change.
"""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

from l3proc.core.errors import ReadError
from l3proc.core.files import atomic_write, stamp
from l3proc.core.state import Entry, FileCache, digest
from l3proc.core.text import printable
from l3proc.core.version import VERSION
from l3proc.pipeline.folder import Notice, OutputFolder
from l3proc.pipeline.index.timeline import Survey, timelines
from l3proc.pipeline.outcome import describe
from l3proc.product.report.markup import SIGNATURE, data_in

PAGE, MAPS = "index.html", "index_maps"
_LAYOUT = 2  # of the page's data; a page with another is made afresh

log = logging.getLogger(__name__)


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
    from l3proc.pipeline.index.page import index_page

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
        from l3proc.pipeline.index.page import summarise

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
