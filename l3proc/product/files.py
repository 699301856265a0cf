"""All the files of one period."""

from collections.abc import Callable
from functools import partial
from operator import call
from pathlib import Path

from l3proc.core.threads import in_threads
from l3proc.product.model import Product
from l3proc.product.netcdf.writing import write_netcdf
from l3proc.product.qc import write_qc


def write_files(product: Product, stem: Path, report: bool) -> list[Path]:
    """Write `stem` + .nc and .qc.json and, with `report`, .png and .html. A failed write is an OSError."""
    writers: dict[str, Callable[[Product, Path], None]] = {".nc": write_netcdf, ".qc.json": write_qc}
    if report:
        from l3proc.product.pictures.drawing import write_picture  # matplotlib is slow to import
        from l3proc.product.report.page import write_report

        writers |= {".png": write_picture, ".html": write_report}
    paths = [stem.with_name(stem.name + ending) for ending in writers]
    jobs = [partial(write, product, path) for path, write in zip(paths, writers.values(), strict=True)]
    in_threads(call, jobs)
    return paths
