"""Local copies of the files at URLs, renewed only when those change."""

import filecmp
import hashlib
import json
import logging
import math
import os
import re
import shutil
import time
import uuid
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from typing import TYPE_CHECKING, Any, NamedTuple

from l3proc.core.errors import L3procError, UsageError
from l3proc.core.files import flush, stamp
from l3proc.core.paths import Url, as_url, require_extra
from l3proc.core.period import Span
from l3proc.core.text import amount_of_files
from l3proc.readers.discover import find_files, is_note
from l3proc.readers.remote import ALL_TIME, Extent, Object, Source, joined, persistently

if TYPE_CHECKING:
    from l3proc.readers.remote.session import Session

AT_ONCE = 4  # downloads
PREVIEW_BYTES = 1 << 28  # that are fetched only to be looked at
GRACE_S = 7 * 86400  # for which a copy outlasts its listing: a listing may be short while a disk is away
FORMAT_VERSION = 1  # of the list of a URL's copies

Stamps = dict[str, list[int]]  # under the files' paths

log = logging.getLogger(__name__)


def user_cache() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "l3proc"
    return Path(os.environ.get("L3PROC_CACHE") or usual).expanduser().absolute()


class _File(NamedTuple):
    url: Url
    source: Source
    listed: Object
    place: str  # of its copy, below the folder of copies


class _Held(NamedTuple):
    """What was fetched. The version is empty if there is none, or the copy is no longer as it was."""

    version: str = ""
    size: int = 0
    modified_ns: int = 0
    is_evicted: bool = False

    @classmethod
    def of(cls, copy: Path) -> "_Held":
        with suppress(OSError, ValueError):
            numbers, version, _ = _version_file(copy).read_text("utf-8").split("\n")
            (size, modified_ns), status = map(int, numbers.split()), copy.stat()
            if status.st_mtime_ns == modified_ns and status.st_size in (size, 0):
                return cls(version, size, modified_ns, is_evicted=status.st_size < size)
        return cls()

    @property
    def stamp(self) -> list[int]:
        """In the form of a file's own, but unchanged when the copy is evicted or restored."""
        return [self.size, self.modified_ns, 0]


@dataclass
class Copies:
    """They lie in `home`. Without `save`, that is left alone, and a few new files go to a temporary folder.

    Beyond the limit, the oldest copies are evicted: each is cut to nothing, but keeps its name and its
    stamp. So to a catalogue that has read it, it is still there. `restore` it before reading it again.
    """

    home: Path = field(default_factory=user_cache)
    extent: Extent = field(default_factory=Extent)
    progress: Callable[[str, int, int], None] | None = None
    save: bool = True
    limit_gb: float = math.inf

    def __post_init__(self) -> None:
        self._limit = self.limit_gb * 1e9
        self.awaited: list[Object] = []  # those that `find` left for later
        self._listings: dict[Url, list[_File]] = {}
        self._files: dict[str, _File] = {}  # of the extent, under their copies' paths
        self._asked: set[str] = set()  # the places of the files that were found current, or made so
        self._fetched: dict[str, int] = {}  # each one's bytes, under its place
        self._unseen: dict[str, int] = {}  # the same, of those that are too many for a look
        self._scratch: TemporaryDirectory[str] | None = None

    def find(
        self, paths: Iterable[Any], exclude: Iterable[Path] = (), already_read: Callable[[], Stamps] = dict
    ) -> Stamps:
        """The files that `find_files` gives, with each URL standing for its files within the extent.

        With a limit, each call fetches one more batch, in order of time, until none is `awaited`.
        """
        paths, already_read = list(map(as_url, paths)), cache(already_read)
        new = {url: self._list(url) for url in paths if isinstance(url, Url) and url not in self._listings}
        self._listings |= new
        listed = chain.from_iterable(self._listings.values())
        self._files = {
            str(self.home / each.place): each for each in listed if self.extent.meets(each.listed.span)
        }
        due: dict[_File, str] = {}  # with the version that is held of each
        unread = set()  # these must not be evicted, or if they were, must come again
        for path, file in sorted(self._files.items(), key=lambda item: item[1].listed.span):
            held = _Held.of(Path(path))
            if (held.is_evicted or self._limit < math.inf) and already_read().get(path) != held.stamp:
                unread.add(path)
            is_current = held.version and held.version == file.listed.version
            if held.is_evicted and path in unread:
                due[file] = ""
            elif file.place not in self._asked and not is_current:
                due[file] = held.version
        left = self._renew(due, unread) if self.save else self._preview(due)
        self.awaited = [each.listed for each in left]
        for url in new:
            self._prune(url)
        local = find_files([each for each in paths if not isinstance(each, Url)], exclude)
        stamps = {path: stamp(status) for path, status in local.items()} | self._stamps(left)
        return dict(sorted(stamps.items()))

    def _stamps(self, left: Iterable[_File]) -> Stamps:
        stamps = {}
        for file in set(self._files.values()).difference(left):
            held = _Held.of(copy := self._copy(file))
            if held.is_evicted:
                if file.place not in self._unseen:
                    stamps[str(copy)] = held.stamp
            elif copy.exists() and (len(self._listings[file.url]) == 1 or not is_note(str(copy))):
                stamps[str(copy)] = held.stamp if held.modified_ns else stamp(copy.stat())
        return stamps

    def of_one(self, url: Url) -> Path:
        if url.is_earthdata:
            raise UsageError(f"{url} is a whole collection: name one file")
        self._listings[url] = self._list(url)
        if (count := len(self._listings[url])) != 1:
            raise UsageError(f"{url} holds {count:,} files: name one")
        return Path(*self.find([url]))

    @property
    def is_partial(self) -> bool:
        """Whether the URLs may hold files of other times."""
        return bool(self._listings) and ALL_TIME not in self.extent.spans

    def widen(self, spans: Iterable[Span]) -> bool:
        """Have `find` take the files of these times too. Gives whether any of them is new."""
        wider = joined([*self.extent.spans, *spans])
        if is_wider := wider != list(self.extent.spans):
            self.extent, self._listings = replace(self.extent, spans=wider), {}
        return is_wider

    def restore(self, paths: Iterable[str]) -> None:
        """Fetch again those that were evicted, and make room at the cost of any others."""
        needed = set(paths).intersection(self._files)
        sizes = {path: held.size for path in sorted(needed) if (held := _Held.of(Path(path))).is_evicted}
        if sizes:
            self._evict(self._limit - sum(sizes.values()), spared=needed)
            self._fetch_all({self._files[path]: "" for path in sizes})

    def to_fetch(self) -> tuple[int, int]:
        """Without `save`: how many files a run would fetch, and their bytes as far as those are known."""
        sizes = [*(self._fetched | self._unseen).values(), *(each.size for each in self.awaited)]
        return len(sizes), sum(sizes)

    def close(self) -> None:
        if self._scratch:
            self._scratch.cleanup()
        if self.save:
            self._evict(self._limit)

    @cached_property
    def _session(self) -> "Session":
        from l3proc.readers.remote.session import Session

        return Session()

    def _list(self, url: Url) -> list[_File]:
        if url.is_withheld:
            raise UsageError(
                f"{url} was recorded without its query, which may be secret: give the URL with -i"
            )
        require_extra("remote", f"reading {url}", "botocore" if url.is_s3 else "requests")
        source: Source
        if url.is_s3:
            from l3proc.readers.remote.s3 import Bucket

            source = Bucket(url)
        else:
            from l3proc.readers.remote.earthdata import Collection
            from l3proc.readers.remote.web import Site

            source = Collection(url, self._session) if url.is_earthdata else Site(url, self._session)
        objects = source.objects(self.extent)
        if far := sum(not self.extent.meets(each.span) for each in objects):
            log.info("%s: left out %s, dated by name far from the periods", url, amount_of_files(far, 0))
        return [
            _File(url, source, each, f"{_digest(each.folder)}/{_file_name(each.name)}") for each in objects
        ]

    def _copy(self, file: _File) -> Path:
        return Path(
            self._scratch.name if self._scratch and file.place in self._fetched else self.home, file.place
        )

    def _renew(self, due: Mapping[_File, str], unread: Collection[str]) -> list[_File]:
        """A batch fills half the limit, so that a period that began in the one before keeps its files."""
        batch_bytes = self._limit / 2
        if not due:
            return []
        new = [file for file, held in due.items() if file.listed.version or not held]
        self._evict(
            self._limit - min(batch_bytes, sum(file.listed.size or batch_bytes for file in new)), unread
        )
        if size := sum(each.listed.size for each in due):
            amount = amount_of_files(len(due), size)
            self.home.mkdir(parents=True, exist_ok=True)
            if min(size, batch_bytes) > (free := shutil.disk_usage(self.home).free):
                raise L3procError(
                    f"{self.home} has {free / 1e9:,.1f} GB free, too little to fetch {amount}: "
                    "ask for fewer periods, or set output.max_copies_gb"
                )
            log.info("%s to fetch", amount)
        return self._fetch_all(due, batch_bytes)

    def _preview(self, due: Mapping[_File, str]) -> list[_File]:
        """Gives those whose times are listed. They need not be fetched, so a look needs no login."""
        undated = {file: held for file, held in due.items() if not file.url.is_earthdata}
        if undated and not self._scratch:
            self._scratch = TemporaryDirectory(prefix="l3proc-")
        left = self._fetch_all(undated, PREVIEW_BYTES)
        self._fetch_all({file: due[file] for file in left}, only_ask=True)
        if self._unseen and left:
            log.warning(
                "%d new or changed files are left for a run to fetch, and not shown", len(self._unseen)
            )
        return [file for file in due if file not in undated]

    def _fetch_all(
        self, due: Mapping[_File, str], most_bytes: float = math.inf, only_ask: bool = False
    ) -> list[_File]:
        """A few at once. Gives those that are left once `most_bytes` have come."""
        files, stop, pool = deque(due), Event(), ThreadPoolExecutor(AT_ONCE)
        running: dict[Future[int | None], int] = {}  # with the bytes expected
        count = size = 0
        at_once = 1  # at first: that login serves the rest, and a wrong password is sent only once
        try:
            while True:
                while files and len(running) < at_once and size + sum(running.values()) < most_bytes:
                    file = files.popleft()
                    running[pool.submit(self._fetch, file, due[file], only_ask, stop)] = file.listed.size
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    del running[future]
                    if (fetched := future.result()) is not None:
                        count, size = count + 1, size + fetched
                at_once = AT_ONCE
                if self.progress and count:
                    self.progress("Fetching", len(due) - len(files) - len(running), len(due))
        finally:
            stop.set()
            pool.shutdown()
        if self.save and count:
            log.info("fetched %s", amount_of_files(count, size))
        return list(files)

    def _fetch(self, file: _File, held: str, only_ask: bool, stop: Event) -> int | None:
        """The bytes that came, if it is not the version that is `held`."""

        def ask(target: Path | None) -> str:
            fetch = partial(file.source.fetch, file.listed, held, target)
            return persistently(fetch, f"{file.listed.shown} cannot be fetched", stop)

        self._asked.add(file.place)
        if only_ask:
            if not held or ask(None) != held:
                self._unseen[file.place] = file.listed.size
            return None
        copy = Path(self._scratch.name if self._scratch else self.home, file.place)
        copy.parent.mkdir(parents=True, exist_ok=True)
        draft, before = copy.with_name(f".{uuid.uuid4().hex}.draft"), _Held.of(copy)
        try:
            version = ask(draft)
            if held and version == held:
                return None
            size = self._fetched[file.place] = draft.stat().st_size
            if before.is_evicted and version and (version, size) == (before.version, before.size):
                os.utime(draft, ns=(before.modified_ns, before.modified_ns))
            if not (copy.exists() and filecmp.cmp(draft, copy, shallow=False)):  # or it would be read again
                flush(draft)
                draft.replace(copy)
            text = f"{size} {copy.stat().st_mtime_ns}\n{version}\n"
            _version_file(copy).write_text(text, "utf-8", "backslashreplace")
        finally:
            draft.unlink(missing_ok=True)
        return size

    def _evict(self, most_bytes: float, spared: Collection[str] = ()) -> None:
        """Those that came longest ago go first."""
        if self._limit == math.inf:
            return
        for draft in self.home.glob("*/.*.draft"):  # of a run that was killed
            draft.unlink()
        copies = [(path.stat(), path) for path in self.home.glob("*/[!.]*")]
        size = sum(status.st_size for status, _ in copies)
        for status, path in sorted(copies, key=lambda each: (each[0].st_ctime_ns, each[1])):
            if size > most_bytes and status.st_size and str(path) not in spared and not is_note(str(path)):
                os.truncate(path, 0)
                os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
                size -= status.st_size

    def _prune(self, url: Url) -> None:
        """Remove the copies of what the URL has not listed for a while. An empty listing shows nothing."""
        listing = self._listings[url]
        if not (listing and self.save) or Url(str(url)).is_withheld:  # which cannot be told from others
            return
        record, now = self.home / f"{_digest(str(url))}.json", round(time.time())
        before = _recorded(record)
        copies = {each.place: [*each.listed.span, 0] for each in listing}
        for place, (start, end, missed) in before.items():
            if place in copies:
                continue
            if url.is_earthdata and not self.extent.meets((start, end)):  # it was not asked for
                copies[place] = before[place]
            elif not missed or now < missed + GRACE_S:
                copies[place] = [start, end, missed or now]
            else:
                (self.home / place).unlink(missing_ok=True)
                _version_file(self.home / place).unlink(missing_ok=True)
        if copies != before:
            self.home.mkdir(parents=True, exist_ok=True)
            record.write_text(json.dumps({"format_version": FORMAT_VERSION, "copies": copies}))
            record.with_suffix(".list").unlink(missing_ok=True)


def _recorded(record: Path) -> dict[str, list[int]]:
    """Under each copy's place: its span, and the second at which its URL first failed to list it, or 0."""
    copies: dict[str, list[int]] = {}
    with suppress(OSError):  # release 1.1.0 kept only the places
        places = os.fsdecode(record.with_suffix(".list").read_bytes()).split("\0")
        copies = {place: [*ALL_TIME, 0] for place in places}
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):  # at worst, copies linger
        if (stored := json.loads(record.read_bytes()))["format_version"] == FORMAT_VERSION:
            copies = {place: [int(row[n]) for n in range(3)] for place, row in stored["copies"].items()}
    return {place: row for place, row in copies.items() if re.fullmatch(r"[0-9a-f]{16}/[^./][^/]*", place)}


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


def _file_name(name: str) -> str:
    """The name tells a granule's date and version, so it is kept wherever it is a plain one."""
    if re.fullmatch(r"[^./\\\0][^/\\\0]*", name) and len(os.fsencode(name)) <= 240:
        return name
    return _digest(name) + re.sub(r"[^\w.-]", "_", name[-100:], flags=re.ASCII)


def _version_file(copy: Path) -> Path:
    return copy.with_name(f".{copy.name}.version")
