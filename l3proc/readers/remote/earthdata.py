"""A NASA collection, listed by the Common Metadata Repository (CMR) and fetched from its archive.

The protocol is that of CMR's search API (`search-app/docs` in github.com/nasa/Common-Metadata-Repository).
"""

import hashlib
import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlencode

import numpy as np

from l3proc.core.arguments import as_times
from l3proc.core.errors import UsageError
from l3proc.core.paths import Url
from l3proc.core.period import Span
from l3proc.core.text import one_line
from l3proc.readers.discover import is_clutter
from l3proc.readers.remote import ALL_TIME, Dropped, Extent, Object, Refused, persistently
from l3proc.readers.remote.session import AS_TYPED, Session, bearer_token, catalogue_url, download

PAGE_SIZE = 2000  # the most that CMR allows
_BYTES = {"KB": 2**10, "MB": 2**20, "GB": 2**30, "TB": 2**40}

log = logging.getLogger(__name__)


class Collection:
    def __init__(self, url: Url, session: Session) -> None:
        self.url, self.session = url, session
        self.name = url.whole.partition(":")[2]
        if not catalogue_url().lower().startswith(("http://", "https://")):
            raise UsageError("L3PROC_CMR_URL must start with http:// or https://")
        self.catalogue = Url.parse(catalogue_url().rstrip("/"))
        self._exact_sizes: dict[str, int] = {}  # under the addresses of files that have no checksum

    def objects(self, extent: Extent) -> list[Object]:
        failure = f"{self.url} cannot be listed at {self.catalogue}"
        found = {
            (each.folder, each.name): each
            for span in extent.spans
            for each in persistently(partial(self._search, span, extent.box), failure)
            if extent.meets(each.span)  # CMR counts the span's end in
        }
        if not found:
            self._require_name()
            log.warning("%s has no granules of the periods%s", self.url, " and the region" * bool(extent.box))
        return sorted(found.values(), key=lambda each: (each.span, each.address))

    def fetch(self, wanted: Object, held: str, target: Path | None) -> str:
        if wanted.version == held or not target:
            return wanted.version
        with self.session.asking(wanted.address, bearer_token(wanted.address)) as answer:
            download(answer, target)
        algorithm, _, checksum = wanted.version.partition(" ")
        if algorithm in hashlib.algorithms_guaranteed:
            with target.open("rb") as file:
                found = hashlib.file_digest(file, algorithm)
            if found.hexdigest() != checksum:
                raise Dropped(f"its {algorithm.upper()} checksum is not the catalogue's")
        elif self._exact_sizes.get(wanted.address) not in (None, size := target.stat().st_size):
            raise Dropped(f"it has {size:,} bytes, and the catalogue says {wanted.size:,}")
        return wanted.version

    def _search(self, span: Span, box: tuple[float, ...] | None) -> list[Object]:
        """Every page. A listing can be short though each answer is a 200, so the granules are counted."""
        query = {"page_size": str(PAGE_SIZE), "sort_key": "start_date"}
        if span != ALL_TIME:
            query["temporal"] = ",".join(
                "" if end in ALL_TIME else f"{np.datetime64(end // 1000, 's')}Z" for end in span
            )
        if box:
            west, east, south, north = box
            sides = west, south, east - 360 * (east > 180), north  # west is the greater across 180
            query["bounding_box"] = ",".join(f"{side:g}" for side in sides)
        granules: dict[str, list[Object]] = {}
        after = ""
        while True:
            items, hits, after = self._page("granules", query, after)
            before = len(granules)
            try:
                granules |= {item["meta"]["concept-id"]: list(self._files(item)) for item in items}
            except (LookupError, TypeError, ValueError, AttributeError):
                raise Refused("a granule's record is not laid out as CMR's are") from None
            if not after or len(granules) in (before, hits):
                break
        if len(granules) != hits:
            raise Dropped(f"the listing is incomplete, with {len(granules):,} of {hits:,} granules")
        if unlinked := [name for name, files in granules.items() if not files]:
            log.warning(
                "%s: %d granules, such as %s, have no address to fetch them from, and are left out",
                *(self.url, len(unlinked), one_line(unlinked[0])),
            )
        return [each for files in granules.values() for each in files]

    def _page(self, kind: str, query: Mapping[str, str], after: str = "") -> tuple[list[Any], int, str]:
        """Its items, the number on all pages, and the mark of the next page. It needs no login."""
        search = urlencode({"short_name": self.name, **query})
        headers = {"Client-Id": "l3proc", "Accept-Encoding": "gzip"}
        headers |= {"CMR-Search-After": after} if after else {}
        with self.session.asking(f"{self.catalogue}/search/{kind}.umm_json?{search}", "", headers) as answer:
            content = answer.content
        if any(
            answer.headers.get(name, "false").lower() != "false" for name in ("CMR-Time-Out", "CMR-Timed-Out")
        ):
            raise Dropped("the listing is incomplete, since the search timed out")
        try:
            page = json.loads(content)
            hits = int(answer.headers.get("CMR-Hits") or page["hits"])
            return list(page["items"]), hits, answer.headers.get("CMR-Search-After", "")
        except (LookupError, TypeError, ValueError):
            raise Dropped("the answer is not a list of CMR's") from None

    def _require_name(self) -> None:
        """A wrong name gives no granules and no error."""
        with suppress(Refused):  # then the warning must do
            if not self._page("collections", {"page_size": "1"})[1]:
                raise UsageError(
                    f"{self.url}: {self.catalogue} has no collection of that name: give the short name "
                    "from the data set's page, such as AQUARIUS_L2_SSS_V5"
                )

    def _files(self, granule: Mapping[str, Any]) -> Iterator[Object]:
        """Its data files, without the checksums and notes beside them, each from its first address."""
        meta, umm = granule["meta"], granule["umm"]
        details = umm.get("DataGranule", {}).get("ArchiveAndDistributionInformation", [])
        addresses: dict[str, str] = {}
        for link in umm.get("RelatedUrls", []):
            is_data = link.get("Type") == "GET DATA" and link.get("Subtype") != "OPENDAP DATA"
            if is_data and link["URL"].startswith(("https://", "http://")):
                address = quote(link["URL"], AS_TYPED)
                addresses.setdefault(unquote(address.partition("?")[0].rpartition("/")[2]), address)
        for name, address in addresses.items():
            if name and not is_clutter(name):
                own: dict[str, Any] = next((each for each in details if each.get("Name") == name), {})
                size = own.get("SizeInBytes") or own.get("Size", 0) * _BYTES.get(own.get("SizeUnit", ""), 0)
                # A change of the record alone also makes a revision, so the checksum is the better version.
                if checksum := own.get("Checksum"):
                    version = f"{checksum['Algorithm'].replace('-', '')} {checksum['Value'].strip()}".lower()
                else:
                    version = (
                        f"revision {meta['concept-id']} {meta.get('revision-id')} {meta.get('revision-date')}"
                    )
                if own.get("SizeInBytes"):
                    self._exact_sizes[address] = int(size)
                folder = str(Url(address.partition("?")[0])).rpartition("/")[0]
                yield Object(address, str(Url(address)), f"{folder}?", name, version, int(size), _span(umm))


def _span(umm: Mapping[str, Any]) -> Span:
    times = umm.get("TemporalExtent", {})
    ends = times.get("RangeDateTime", {})
    start, end = (
        times.get("SingleDateTime") or ends.get(f"{side}DateTime") for side in ("Beginning", "Ending")
    )
    if not start:
        return ALL_TIME
    first, last = as_times(np.array([start, end or start])).view(np.int64).tolist()
    return first, last + 1
