"""A run of maps in order of time, from products or from any other gridded files."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from l3proc.core.errors import NoDataError, UsageError
from l3proc.core.period import Period
from l3proc.product.netcdf.reading import is_product, read_products
from l3proc.product.netcdf.units import Units
from l3proc.product.netcdf.writing import open_netcdf
from l3proc.product.pictures.plotting import maps_of
from l3proc.readers.references.fields import GriddedMap, with_periods

_NO_MAPS = (".png", ".jpg", ".pdf", ".svg", ".html", ".json", ".md", ".txt", ".xml", ".yaml", ".md5", ".log")


def read_series(paths: Iterable[Path], variable: str | None) -> list[GriddedMap]:
    """A folder stands for its products or, if it has none, for the gridded files in it."""
    found: dict[Path, Path] = {}
    for path in paths:
        try:
            files = [each.path for each in read_products([path])] if path.is_dir() else [path]
        except NoDataError:
            if not (files := sorted(filter(_may_hold_maps, path.iterdir()))):
                raise NoDataError(f"{path} holds no products or other gridded files") from None
        found |= {file.resolve(): file for file in files}
    return with_periods([each for file in found.values() for each in maps_of(file, variable)])


def _may_hold_maps(path: Path) -> bool:
    if not path.is_file() or path.name.startswith((".", "README")) or path.suffix.lower() in _NO_MAPS:
        return False
    try:
        with open_netcdf(path) as dataset:
            return "l3proc_analysis" not in dataset.ncattrs()  # such as the last result
    except OSError:
        return True


def in_sequence(sources: Sequence[GriddedMap]) -> tuple[list[GriddedMap], list[Period]]:
    """The maps and their periods. They must share a grid, a quantity and a length of period."""
    dated = []
    for source in sources:
        if source.period is None:
            raise UsageError(f"{source.path} has no date, in a time axis, its attributes or its name")
        dated.append((source.period, source))
    dated.sort(key=lambda pair: pair[0])
    for (one, earlier), (other, later) in pairwise(dated):
        pair = f"{earlier.path} and {later.path}"
        if one == other:
            raise UsageError(f"{pair} both hold {other.in_words}: give one of them")
        # Other producers cut the year's last period short.
        is_near = 0.5 <= one.days / other.days <= 2
        if one.adjective != other.adjective and (
            not is_near or is_product(earlier.path) or is_product(later.path)
        ):
            raise UsageError(
                f"{pair} are {one.adjective} and {other.adjective} maps: give maps of one length"
            )
        if len({(each.quantity.name, Units.parse(each.quantity.units)) for each in (earlier, later)}) > 1:
            raise UsageError(f"{pair} hold different variables or units")
        if not earlier.grid.is_like(later.grid):
            raise UsageError(f"{pair} are on different grids")
    return [source for _, source in dated], [period for period, _ in dated]
