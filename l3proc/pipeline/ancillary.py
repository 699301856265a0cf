"""What fixes a period's level from outside its granules: in situ values, and other periods' products."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from l3proc.core.period import Span
from l3proc.core.sphere import wrap_longitude
from l3proc.corrections.matchups import InSitu, Matchups
from l3proc.corrections.mission import MissionOffset
from l3proc.numerics.statistics import BOXES
from l3proc.pipeline.record import matchups_of, offset_of
from l3proc.pipeline.reference import Reference, whole_days
from l3proc.product.reading import StoredProduct, read_product
from l3proc.readers.points import distinct_and_named


@dataclass(frozen=True)
class Ancillary:
    in_situ: InSitu | None = None  # of the period and its margins
    earlier: Mapping[str, Sequence[Matchups]] = field(default_factory=dict)  # from before those, by mission
    offsets: Mapping[str, MissionOffset] = field(default_factory=dict)  # that other periods measured
    warnings: Sequence[str] = ()


def read_ancillary(
    formats: Sequence[str], span: Span, reference: Reference, sources: Mapping[str, Sequence[Path]]
) -> Ancillary:
    """The first format sets the level. `sources` has the products to take from, under each input's name."""
    time, lon, lat, value = reference.numbers
    in_situ = InSitu(lon, lat, time.astype(np.int64).view("M8[ms]"), reference.platform, value)
    start = np.datetime64(whole_days(span).start, "D")
    earlier: dict[str, list[Matchups]] = {}
    offsets = {}
    for format in formats:
        for path in sources.get(matchups_of(format), ()):
            matchups = Matchups(**read_product(path).matchups()[format])
            earlier.setdefault(format, []).append(matchups.select(matchups.time < start))
        for path in sources.get(offset_of(format, formats[0]), ()):
            offsets[format] = _offset_in(read_product(path), format)
    warnings = sorted({warning for path in set(reference.file) for warning in reference.warnings[path]})
    return Ancillary(distinct_and_named(in_situ) if len(in_situ) else None, earlier, offsets, warnings)


def _offset_in(product: StoredProduct, format: str) -> MissionOffset:
    """Samples beyond the product's grid reach its outer cells, and take the offset at the edge."""
    grid, (lon, lat) = product.grid, BOXES.mesh()
    if not grid.wraps:
        lon = np.clip(wrap_longitude(lon, grid.lon.mean() - 180), grid.lon[0], grid.lon[-1])
    lat = np.clip(lat, grid.lat[0], grid.lat[-1])
    value, error = (product.field(f"offset_{format}{part}").at(lon, lat) for part in ("", "_error"))
    drift = next(each["drift"] for each in product.missions if each["format"] == format)
    return MissionOffset.borrowed(value, error, drift, str(product.period))
