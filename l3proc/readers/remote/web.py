"""Files on a web server, named outright or found through its index pages."""

import json
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from functools import partial
from html.parser import HTMLParser
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

from requests import Response

from l3proc.core.errors import L3procError
from l3proc.core.paths import SIGNING, Url
from l3proc.readers.discover import IGNORE_MARKER, is_clutter, searched_among
from l3proc.readers.remote import (
    Dropped,
    Extent,
    Object,
    Refused,
    dated_by_name,
    matches,
    persistently,
    split_glob,
)
from l3proc.readers.remote.session import AS_TYPED, NEEDS_LOGIN, Session, asks_for_password, download

_DEEPEST = 20  # folders; a link to a folder's own parent would lead on for ever
_INDEX_PAGE = re.compile(r"(?i)(?<=/)(index|catalog|contents|default)\.(html?|php|xml)$")
# Aquarius's files end as a folder such as V5.0 does, but have a time in their names.
_FILE_NAME = re.compile(r"(?i)\.(nc4?|cdf|h5|he5|hdf5?|csv|tsv|txt|dat|dbl|gz|bz2|zip)$|\d{13}[^/]*\.[^/]*$")
_THREDDS = "/thredds/catalog/"  # the files that it lists are under /thredds/fileServer/


class Site:
    def __init__(self, url: Url, session: Session) -> None:
        self.url, self.parts, self.session = url, urlsplit(url.whole), session
        self.query = quote(self.parts.query, AS_TYPED)

    def objects(self, extent: Extent) -> list[Object]:
        folder, pattern = split_glob(_INDEX_PAGE.sub("", self.parts.path) or "/")
        folder = quote(folder, AS_TYPED)
        if not folder.endswith("/"):
            if not self._is_folder(folder):
                return [self._object(folder)]
            folder += "/"
        found = dict(self._walk(folder, [], list(map(unquote, pattern))))
        return dated_by_name([self._object(found[path]) for path in searched_among(found)])

    def fetch(self, wanted: Object, held: str, target: Path | None) -> str:
        """By a conditional GET where there is an ETag, since a signed URL allows no HEAD."""
        tag = json.loads(held)[0] if held else None
        if held and not tag:  # If-Modified-Since would miss a file that gave way to an older one
            with suppress(Refused), self._asking(wanted.address, method="HEAD") as answer:
                if _version(answer) == held:
                    return held
        with self._asking(wanted.address, headers={"If-None-Match": tag} if tag else {}) as answer:
            version = held if answer.status_code == 304 else _version(answer)
            if not target or (held and version == held):
                return version
            download(answer, target)
        if not _has_an_end(answer):
            size = target.stat().st_size
            with self._asking(wanted.address) as again:
                download(again, target)
            if target.stat().st_size != size:
                raise Dropped("the server states no length, and two downloads differ")
        return version

    def _walk(self, folder: str, levels: list[str], pattern: list[str]) -> Iterator[tuple[str, str]]:
        """Each file's path below the top, and its path on the server."""
        if len(levels) > _DEEPEST:
            raise L3procError(f"{self.url} cannot be listed: its folders lead in a circle")
        links = self._index(folder)
        if levels and IGNORE_MARKER in links:
            return
        for link in sorted(links):
            below = [*levels, unquote(link.removesuffix("/"))]
            if below[-1].startswith(".") or not matches(below, pattern, is_folder=True):
                continue
            may_be_folder = not is_clutter(link) and _THREDDS not in folder
            if link.endswith("/") or (may_be_folder and self._is_folder(folder + link)):
                yield from self._walk(f"{folder}{link.removesuffix('/')}/", below, pattern)
            elif matches(below, pattern):
                yield "/".join(below), folder + link

    def _index(self, folder: str) -> set[str]:
        """The links to what lies directly in a folder, from all its pages."""
        failure = f"{Url(self._address(folder))} cannot be listed"
        links: set[str] = set()
        pages = [self._address(folder + "catalog.html" * (_THREDDS in folder))]
        while True:
            found, following = persistently(partial(self._page, pages[-1]), failure)
            links |= found
            if not following:
                return links
            parts = urlsplit(following)  # whatever host it names, the password goes only to this one
            query = dict.fromkeys(filter(None, [*parts.query.split("&"), *self.query.split("&")]))
            address = self._address(quote(parts.path, AS_TYPED), quote("&".join(query), AS_TYPED))
            if address in pages:
                raise L3procError(f"{failure}: its pages lead in a circle")
            pages.append(address)

    def _page(self, address: str) -> tuple[set[str], str]:
        with self._asking(address) as answer:
            content, here = answer.content, answer.url
        text, page = content.decode("utf-8", "replace"), _Page()
        page.feed(text)
        folder = urljoin(here, ".")
        links = {link for href in page.links if (link := _directly_in(folder, here, href))}
        is_index = re.search(r"(?i)index of|directory listing|parent directory|href=.\.\./", text)
        was_diverted = answer.history and not _INDEX_PAGE.sub("", urlsplit(here).path).endswith("/")
        is_bare = all(map(is_clutter, links)) and not (is_index or _THREDDS in folder)
        if asks_for_password(content):
            raise Refused(f"the answer is not a list of files: {NEEDS_LOGIN}")
        if was_diverted or is_bare:
            raise Refused(
                "the answer is a page with no links to the folder's files: name the files themselves"
            )
        if not (_has_an_end(answer) or "</html>" in text.lower()):
            raise Dropped("the listing breaks off")
        following = page.following or answer.links.get("next", {}).get("url", "")
        return links, following and urljoin(here, following)

    def _is_folder(self, path: str) -> bool:
        """A server sends whoever leaves out a folder's last slash on to it, or answers with its index."""

        def leads_to_index() -> bool:
            with self._asking(self._address(path)) as answer:
                reached = _INDEX_PAGE.sub("", urlsplit(answer.url).path)
                is_page = "html" in answer.headers.get("Content-Type", "") and not answer.history
                return unquote(reached).endswith(f"{unquote(path)}/") or (
                    is_page and next(answer.iter_content(256), b"").lstrip().startswith(b"<")
                )

        failure = f"{Url(self._address(path))} cannot be reached"
        return not _FILE_NAME.search(path) and persistently(leads_to_index, failure)

    def _asking(self, address: str, **request: Any) -> AbstractContextManager[Response]:
        return self.session.asking(address, self.session.password_for(address), **request)

    def _address(self, path: str, query: str | None = None) -> str:
        return self.parts._replace(
            path=path, query=self.query if query is None else query, fragment=""
        ).geturl()

    def _object(self, path: str) -> Object:
        """A new signature does not make it another object, but another subset does."""
        path = path.replace(_THREDDS, "/thredds/fileServer/")
        folder, _, name = path.rpartition("/")
        subset = "&".join(part for part in self.query.split("&") if not SIGNING.match(part))
        address = self._address(path)
        return Object(address, str(Url(address)), f"{Url(self._address(folder, ''))}?{subset}", unquote(name))


class _Page(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.links: list[str] = []
        self.following = ""

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        if "next" in given.get("rel", "").lower().split():
            self.following = given.get("href", "")
        elif tag == "a":
            self.links.append(given.get("href", ""))


def _directly_in(folder: str, page: str, href: str) -> str:
    """The name that a link leads to, with a folder's slash; empty if it leads anywhere else."""
    try:
        base, target = urlsplit(folder), urlsplit(urljoin(page, href))
    except ValueError:
        return ""
    start = unquote(base.path)
    path = unquote(target.path, errors="surrogateescape")
    if _THREDDS in start:  # it links each file's own page, as catalog.html?dataset=FOLDER/NAME
        dataset = unquote(target.query.partition("dataset=")[2].partition("&")[0])
        path = path.removesuffix("catalog.html") + dataset.rpartition("/")[2]
    if target.hostname != base.hostname or not path.startswith(start):
        return ""
    name = path.removeprefix(start)
    return "" if "/" in name[:-1] or name == "/" else quote(name, errors="surrogateescape")


def _version(answer: Response) -> str:
    """The length alone would not show a change."""
    tag, date, length = map(answer.headers.get, ("ETag", "Last-Modified", "Content-Length"))
    return json.dumps([tag, None if tag else date, length]) if tag or date else ""


def _has_an_end(answer: Response) -> bool:
    """Otherwise a connection that is cut looks like the end of the file."""
    return "Content-Length" in answer.headers or "chunked" in answer.headers.get("Transfer-Encoding", "")
