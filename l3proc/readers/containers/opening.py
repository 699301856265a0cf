"""Open a file as the kind of `Dataset` that its first bytes show."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from l3proc.readers.containers import Dataset
from l3proc.readers.containers.archives import Content
from l3proc.readers.errors import Unusable


def holds_dataset(content: Content) -> bool:
    return content.head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05") or any(
        content.head.startswith(b"\x89HDF", offset) for offset in (0, 512, 1024, 2048)
    )


@contextmanager
def open_dataset(content: Content) -> Iterator[Dataset]:
    dataset: Dataset
    if not holds_dataset(content):
        raise Unusable("not a netCDF or HDF5 file")
    if content.head.startswith(b"CDF"):
        from l3proc.readers.containers.netcdf3 import Netcdf3

        dataset = Netcdf3(content)
    else:
        from l3proc.readers.containers.hdf5 import Hdf5

        dataset = Hdf5(content)
    try:
        with np.errstate(all="ignore"):  # damaged numbers overflow, and then count as missing
            yield dataset
    finally:
        dataset.close()
