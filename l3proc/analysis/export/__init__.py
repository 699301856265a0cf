"""Products in the formats of the cloud and of GIS, and what both kinds of export need."""

import fcntl
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from l3proc.core.errors import LockedError, ReadError
from l3proc.core.files import checksum
from l3proc.product.reading import StoredProduct
from l3proc.product.writing import open_netcdf


class Changes(NamedTuple):
    """Counted in periods."""

    written: int
    dropped: int


def edition(product: StoredProduct) -> str:
    """Changes whenever the product is remade, as its fingerprint does not after an upgrade."""
    return checksum(product.path)[:32]


def as_stored(product: StoredProduct) -> xr.Dataset:
    """The maps and their axes, with nothing decoded."""
    names = [*product.variables, "time_bnds", "lat_bnds", "lon_bnds"]
    try:
        with open_netcdf(product.path) as file:
            dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(file), decode_cf=False)
            return dataset[names].load().drop_encoding()
    except (OSError, RuntimeError) as error:
        raise ReadError(product.path, f"a damaged product: {error}") from error


@contextmanager
def workshop(folder: Path, target: Path) -> Iterator[Path]:
    """An empty folder for unfinished files, held by one export at a time."""
    folder.mkdir(parents=True, exist_ok=True)
    drafts = folder / "drafts"
    with (folder / "lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LockedError(f"another export is writing to {target}: try again later") from None
        shutil.rmtree(drafts, ignore_errors=True)
        drafts.mkdir()
        try:
            yield drafts
        finally:
            shutil.rmtree(drafts, ignore_errors=True)
