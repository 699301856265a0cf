"""Reading many granules, a few at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from l3proc.core.errors import L3procError, ReadError
from l3proc.core.period import Period, Span
from l3proc.core.threads import forked
from l3proc.pipeline.config import Config
from l3proc.readers.cf.grids import spanned
from l3proc.readers.duplicates import Header
from l3proc.readers.errors import OtherFormatError
from l3proc.readers.screening import ScreeningSettings
from l3proc.samples.swath import UNDATED, Swath, concatenate

if TYPE_CHECKING:
    from l3proc.readers.granule import Granule

CACHED_SAMPLES = 8_000_000


class InputChangedError(L3procError):
    """A file is not what the catalogue says."""


@dataclass
class SwathCache:
    """Screened granules, held so that neither the survey's files nor a period's need be read again.

    It holds at most `CACHED_SAMPLES` more than one period and its margins do.
    """

    held: dict[str, tuple[Swath, int]] = field(default_factory=dict)  # digest: swath, and when it ends
    samples: int = 0
    expects: Callable[[Header], bool] | None = field(default=None, repr=False)

    def expect(self, config: Config, named: Sequence[Period]) -> None:
        """From now on, `keep` holds the granules of these periods, or of any if none is named.

        Months and longer periods without a margin share next to nothing, so only the first one's are held.
        """
        calendar = config.period.calendar()
        only_first = calendar.unit == "M" and not calendar.margin_days
        spans = list(map(calendar.reach, named[:1] if only_first else named))

        def is_expected(header: Header) -> bool:
            if only_first and not spans:  # a period's first granule may start before it
                spans.append(calendar.reach(calendar.starting(np.datetime64(header.end, "ms"))))
            is_inside = not spans or (header.start < spans[-1][1] and header.end >= spans[0][0])
            return is_inside or is_timeless(header, config)

        self.expects = is_expected

    def keep(self, header: Header, swath: Swath) -> None:
        if not header.is_empty and self.expects and self.expects(header):
            self.offer(header.digest, swath, header.end)

    def offer(self, digest: str, swath: Swath, end: int, extra_room: int = 0) -> None:
        if digest not in self.held and self.samples + len(swath) <= CACHED_SAMPLES + extra_room:
            self.held[digest] = swath, end
            self.samples += len(swath)

    def take(self, digest: str) -> Swath:
        swath, _ = self.held.pop(digest)
        self.samples -= len(swath)
        return swath

    def drop_before(self, time: int | None) -> None:
        """With no time, everything."""
        for digest in [digest for digest, (_, end) in self.held.items() if time is None or end < time]:
            self.take(digest)


def read_each(
    paths: Sequence[str], config: Config, format: str = "", to_map: bool = True
) -> Iterator["Granule | ReadError"]:
    """Each file's granule, or what is wrong with it, in the order given. Their `format` may be known."""
    if not paths:
        return iter(())
    from l3proc.readers.formats import read_granule

    merged = config.input.merged
    ways = {name: (own.reading, own.screening) for name in ("", *merged) for own in [config.of_mission(name)]}
    if any(way != ways[""] for way in ways.values()):  # a file's format must first be found
        ways[""] = ways[merged[1]][0], ScreeningSettings(enabled=False)
    first_way = ways.get(format, ways[""])

    def attempt(path: str) -> "Granule | ReadError":
        try:
            granule = read_granule(path, *first_way)
            if not merged:
                return granule
            if (found := granule.swath.format) not in merged:
                return OtherFormatError(path, f"its format is {found}, which input.merge does not name")
            return granule if ways[found] == first_way else read_granule(path, *ways[found])
        except ReadError as error:
            return error

    return forked(attempt, paths, partial(_import_stages, config) if to_map else None)


def _import_stages(config: Config) -> None:
    import_module("l3proc.pipeline.stages")
    import_module("l3proc.pipeline.ancillary")
    if config.output.report:
        import_module("l3proc.report.drawing")


def load(
    headers: Sequence[Header], span: Span, config: Config, cache: SwathCache, next_start: int | None = None
) -> list[Swath]:
    """Each mission's samples within the span. Granules that last until `next_start` are left in the cache."""
    loaded = 0

    def parts(format: str) -> Iterator[Swath]:
        nonlocal loaded
        own = [header for header in headers if header.format == format]
        fresh = read_each([header.path for header in own if header.digest not in cache.held], config, format)
        for header in own:
            digest = header.digest
            held = cache.held.get(digest)
            whole = held[0] if held else _unchanged(next(fresh), header.path, digest)
            if is_timeless(header, config):
                whole = replace(whole, time=np.full(len(whole), sum(span) // 2).view("M8[ms]"))
            part = spanned(whole, header).within(*span)
            loaded += len(part)
            if next_start is not None and header.end >= next_start:
                cache.offer(digest, whole, header.end, extra_room=loaded)
            elif held:
                cache.take(digest)
            yield part

    present = {header.format for header in headers}
    swaths = [concatenate(parts(format)) for format in config.input.merged or present if format in present]
    cache.drop_before(next_start)
    return swaths


def is_timeless(header: Header, config: Config) -> bool:
    return config.period.is_all and header.start == header.end == UNDATED.astype(np.int64)


def _unchanged(found: "Granule | ReadError", path: str, digest: str) -> Swath:
    if isinstance(found, ReadError):
        raise InputChangedError(f"{path} could be read before, but not now: {found.cause}")
    if found.header.digest != digest.partition("@")[0]:  # what follows is a map's inferred span
        raise InputChangedError(f"{path} has changed since it was first read: run again")
    return found.swath
