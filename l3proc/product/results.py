"""Where an analysis puts its results: a netCDF file, and a picture of the same stem."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4

from l3proc.core.errors import UsageError
from l3proc.core.grid import Grid
from l3proc.product.metadata import CONVENTIONS, history
from l3proc.product.netcdf import add_grid, new_netcdf, open_netcdf


def check_result_path(path: Path) -> None:
    """Refuse, before any work is done, a name that would replace a product or a granule."""
    if path.suffix != ".nc":
        raise UsageError(f"{path}: the output's name must end in .nc; the picture goes beside it")
    if not path.exists():
        return
    try:
        with open_netcdf(path) as dataset:
            replaceable = "l3proc_analysis" in dataset.ncattrs()
    except OSError:
        replaceable = False
    if not replaceable:
        raise UsageError(f"{path} exists and is not the result of an analysis: choose another name")


@contextmanager
def new_result(
    path: Path, analysis: str, title: str, grid: Grid, attributes: Mapping[str, Any]
) -> Iterator[netCDF4.Dataset]:
    """A dataset on the grid, to be filled with `add_variable`. A failure leaves no file."""
    check_result_path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    common = {"Conventions": CONVENTIONS, "title": title, "history": history(), "l3proc_analysis": analysis}
    try:
        with new_netcdf(path, {**common, **attributes}) as dataset:
            add_grid(dataset, grid)
            yield dataset
    except BaseException:
        path.unlink(missing_ok=True)
        raise
