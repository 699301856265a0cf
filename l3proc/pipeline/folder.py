"""The output folder: its layout, its lock, and publishing that no crash can leave half done.

A period is written under `.l3proc/staging/`, flushed, and renamed into `.l3proc/ready/`. That rename
decides: from there each file replaces its predecessor atomically, by this run or else by the next.
"""

import fcntl
import logging
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from l3proc.core.errors import L3procError, LockedError
from l3proc.core.files import checksum, flush, read_state, stamp, write_state
from l3proc.pipeline.outcome import describe
from l3proc.pipeline.record import Record, examined

# The product comes last, so that whoever waits for it finds the others in place.
ENDINGS = (".png", ".html", ".qc.json", ".nc")
_RECORD = "record.jsonl"
_PRODUCT = re.compile(r"(.+)_([1-9]\d{3}-(?:0[1-9]|1[0-2])(?:-\d\d_\d{4}-\d\d-\d\d)?)\.nc")

log = logging.getLogger(__name__)


class Notice(NamedTuple):
    """A warning about something that lasts, such as a gap in the archive."""

    text: str
    situation: list[str]  # it is given again when this gains something


@dataclass(frozen=True)
class OutputFolder:
    root: Path

    @property
    def private(self) -> Path:
        return self.root / ".l3proc"

    @property
    def rejected(self) -> Path:
        return self.root / "rejected"

    def product(self, stem: str) -> Path:
        return self.root / f"{stem}.nc"

    def products(self) -> list[tuple[str, str]]:
        """The name and the period of each product, going by the names of the files."""
        matches = (_PRODUCT.fullmatch(path.name) for path in self.root.glob("*.nc"))
        return sorted((found[1], found[2]) for found in matches if found)

    def files(self, record: Record) -> list[Path]:
        """Those of the record's files that exist, the product first."""
        return list(_existing(self._home(record.state == "published"), record.stem).values())

    def record(self, stem: str, published: bool, repair: bool = False) -> Record | None:
        """The record of the period's product, or of a later attempt that gave none.

        Files are opened only if they were touched. With `repair`, which needs the lock, the run state
        is brought into line with them.
        """
        path = self._record_path(stem, published)
        record, files = Record.read(path), _existing(self._home(published), stem)
        if repair and not record:
            with suppress(OSError):
                path.unlink()
        if ".nc" not in files:
            return None if published else record
        stamps = _stamps(files)
        if record and record.stamps == stamps and record.gives:
            return record
        record = replace(examined(files, record, published), stamps=stamps)
        if repair:
            self.remember(record)
        return record if published or not record.damaged else None

    def remember(self, record: Record) -> None:
        """Note that its files are whole, if they are. Should that fail, the next run examines them again."""
        path = self._record_path(record.stem, record.state == "published")
        if not record.damaged:
            with suppress(OSError):
                path.parent.mkdir(exist_ok=True)
                record.write(path)

    def announce(self, notices: Mapping[str, Notice | None], again: bool = False) -> None:
        """Give each once, not every night. They are under their files' stems; None says that all is well."""
        path = self.private / "notices.jsonl"
        before: dict[str, str] = next(read_state(path), {})
        given = {stem: situation for stem, situation in before.items() if stem not in notices}
        for stem, notice in notices.items():
            if notice:
                given[stem] = "\n".join(notice.situation)
                if again or set(notice.situation) - set(before.get(stem, "").split("\n")):
                    log.warning("%s", notice.text)
        with suppress(OSError):  # then they are given again
            if not given:
                path.unlink(missing_ok=True)
            elif given != before:
                write_state(path, [given])

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder, and leave it tidy. The system frees the lock however its holder dies."""
        self.private.mkdir(parents=True, exist_ok=True)
        try:
            handle = os.open(self.private / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        except PermissionError:
            if not (self.private / "lock").exists():
                raise
            handle = os.open(self.private / "lock", os.O_RDONLY)  # another user's file can still be locked
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise LockedError(f"another run is writing to {self.root}: try again later") from None
            except OSError as error:
                raise L3procError(f"{self.root} cannot be locked: {error.strerror}") from error
            self._tidy()
            try:
                yield
            finally:
                self._tidy()
        finally:
            os.close(handle)

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """A new folder for one attempt, so that a repeated or orphaned attempt meets no other."""
        if not self.private.is_dir():
            raise L3procError(f"{self.root} is not there: every worker must see it under this same path")
        stage = self.private / "staging" / uuid.uuid4().hex
        stage.mkdir(parents=True)
        try:
            yield stage
        except BaseException:
            shutil.rmtree(stage, ignore_errors=True)
            raise

    def seal(self, stage: Path, record: Record) -> Record:
        """Put a stage's files safely on disk, with their record."""
        paths = _existing(stage, record.stem)
        record = replace(
            record,
            sizes={ending: path.stat().st_size for ending, path in paths.items()},
            checksums={ending: checksum(path) for ending, path in paths.items()},
        )
        record.write(stage / _RECORD)
        for path in (*paths.values(), stage):
            flush(path)
        return record

    def publish(self, stage: Path, record: Record) -> None:
        """Put a sealed stage in place. Only the holder of the lock may."""
        ready = self.private / "ready" / record.stem
        ready.parent.mkdir(exist_ok=True)
        shutil.rmtree(ready, ignore_errors=True)
        stage.rename(ready)
        flush(ready.parent)
        self._move_in(ready)

    def _move_in(self, ready: Path) -> None:
        """May be repeated after stopping anywhere."""
        if record := Record.read(ready / _RECORD):
            published = record.state == "published"
            home, record_path = self._home(published), self._record_path(record.stem, published)
            record_path.parent.mkdir(exist_ok=True)
            if record.sizes:
                home.mkdir(exist_ok=True)
            for ending in ENDINGS:
                name = record.stem + ending
                if ending not in record.sizes:
                    (home / name).unlink(missing_ok=True)  # it would describe an earlier map
                elif (ready / name).exists():
                    (ready / name).replace(home / name)
            if record.sizes:
                flush(home)
            if published:
                for ending in ENDINGS:
                    (self.rejected / (record.stem + ending)).unlink(missing_ok=True)
                self._record_path(record.stem, published=False).unlink(missing_ok=True)
            (ready / _RECORD).replace(record_path)
            self.remember(replace(record, stamps=_stamps(_existing(home, record.stem))))
            flush(record_path.parent)
        shutil.rmtree(ready)

    def _tidy(self) -> None:
        shutil.rmtree(self.private / "staging", ignore_errors=True)
        for ready in sorted(self.private.glob("ready/*")):
            try:
                self._move_in(ready)
            except OSError as error:
                log.warning("%s is made, but cannot be put in place: %s", ready.name, describe(error))
        with suppress(OSError):
            (self.private / "ready").rmdir()
        for draft in self.private.glob("**/*.draft"):
            draft.unlink()

    def _home(self, published: bool) -> Path:
        return self.root if published else self.rejected

    def _record_path(self, stem: str, published: bool) -> Path:
        return self.private / ("published" if published else "unpublished") / f"{stem}.jsonl"


def _existing(home: Path, stem: str) -> dict[str, Path]:
    """Under their endings, the product first."""
    return {ending: path for ending in ENDINGS[::-1] if (path := home / (stem + ending)).exists()}


def _stamps(files: dict[str, Path]) -> dict[str, list[int]]:
    return {ending: stamp(path.stat()) for ending, path in files.items()}
