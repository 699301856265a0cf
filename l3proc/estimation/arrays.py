"""The gridders for callers who have plain arrays."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from l3proc.core.arguments import as_floats, paired
from l3proc.core.errors import UsageError
from l3proc.core.grid import Grid
from l3proc.core.quantity import Quantity, quantity_of
from l3proc.estimation import bins
from l3proc.estimation.settings import MAX_BANDWIDTH_KM
from l3proc.numerics.kernels import REACH
from l3proc.numerics.points import Nodes, Points
from l3proc.numerics.polynomial import Kernel, fit_polynomials

if TYPE_CHECKING:
    import xarray

# Each result's long name and units, where `{}` stands for those of the quantity.
_LABELS = {
    "value": ("{}", "{}"),
    "mean": ("{}", "{}"),
    "std": ("standard deviation of {}", "{}"),
    "dx": ("eastward gradient of {}", "{} km-1"),
    "dy": ("northward gradient of {}", "{} km-1"),
    "count": ("samples of {}", "1"),
    "days": ("days with samples of {}", "1"),
    "order": ("order of the fit to {}", "1"),
    "variance": ("noise variance of {}", "{}^2"),
    "bias": ("smoothing bias of {}", "{}"),
    "error": ("standard error of {}", "{}"),
    "formal_error": ("formal error of {}", "{}"),
    "sample_error": ("error against a new sample of {}", "{}"),
}


def bin_average(
    lon: ArrayLike, lat: ArrayLike, value: ArrayLike, grid: Grid, weights: ArrayLike | None = None
) -> "xarray.Dataset":
    """The `mean`, `count` and `std` of the samples in each cell, on (lat, lon).

    Empty cells are NaN, and so is the `std` of a single sample. Samples with a NaN are left out.
    If `value` is a DataArray or a Series, the results carry its name and units.

    >>> bin_average([0.2, 0.7], [0.5, 0.5], [34, 36], Grid.regular(1, (0, 2, 0, 1)))["mean"].values
    array([[35., nan]])
    """
    points = as_points(lon, lat, value, weights)
    binned = bins.average(points, bins.locate(grid, points.lon, points.lat), grid)
    return as_dataset(
        grid, quantity_of(value), mean=binned.centroids.value, count=binned.count, std=binned.std
    )


def local_fit(
    lon: ArrayLike,
    lat: ArrayLike,
    value: ArrayLike,
    grid: Grid,
    order: int = 1,
    kernel: str = "epanechnikov",
    bandwidth_km: float = 150.0,
    weights: ArrayLike | None = None,
) -> "xarray.Dataset":
    """Fit a polynomial by weighted least squares around each node (Lilly and Lagerloef 2008, eq. 18 to 20).

    Order 0 is a weighted mean; order 1 also follows slopes, which matters at coasts and between tracks;
    order 2 follows peaks too, with more noise. `kernel` is `epanechnikov` or `tricube`, which reach zero at
    the bandwidth, or `gaussian`, whose sigma is half of it. `weights` multiply the kernel.

    Returns, on (lat, lon): `value`; its gradient `dx` and `dy` per km; the `count` of samples in reach; and
    the `order` reached, which is lower than asked where the fit would extrapolate and -1 with no samples.
    A fit of order 0 has no gradient. Samples with a NaN are left out, and land is not masked.
    If `value` is a DataArray or a Series, the results carry its name and units.

    >>> lon, lat = np.random.default_rng(0).uniform(-2, 2, (2, 500))
    >>> round(local_fit(lon, lat, 35 + lat, Grid(lon=[0], lat=[0.5])).value.item(), 3)
    35.5
    """
    if order not in (0, 1, 2):
        raise UsageError(f"order must be 0, 1 or 2, not {order!r}")
    if str(kernel).lower() not in REACH:
        raise UsageError(f"kernel must be one of {', '.join(REACH)}, not {kernel!r}")
    if not 0 < bandwidth_km <= MAX_BANDWIDTH_KM:
        raise UsageError(
            f"bandwidth_km must be above 0 and at most {MAX_BANDWIDTH_KM:g}, not {bandwidth_km!r}"
        )
    nodes = Nodes(*(axis.ravel() for axis in grid.mesh()))
    points = as_points(lon, lat, value, weights)
    fit, _ = fit_polynomials(points, nodes, int(order), bandwidth_km, Kernel(kernel.lower()))
    return as_dataset(
        grid, quantity_of(value), value=fit.value, dx=fit.dx, dy=fit.dy, count=fit.count, order=fit.order
    )


def as_points(lon: ArrayLike, lat: ArrayLike, value: ArrayLike, weights: ArrayLike | None = None) -> Points:
    """Flat arrays of one float type, with NaN for what was masked."""
    given = paired(lon=lon, lat=lat, value=value, **({} if weights is None else {"weights": weights}))
    dtype = np.float32 if all(array.dtype == np.float32 for array in given.values()) else np.float64
    flat = [as_floats(name, array, dtype) for name, array in given.items()]
    points = Points(*flat)
    if (points.stretches.north > 90).any() or (points.stretches.south < -90).any():
        raise UsageError("lat must lie between -90 and 90: are lon and lat swapped, or fill values left in?")
    if weights is not None and (flat[3] < 0).any():
        raise UsageError("weights must not be negative")
    return points


def labels(name: str, quantity: Quantity | None) -> dict[str, str]:
    """The attributes of a result such as `dx` or `error`."""
    return quantity.attributes(*_LABELS[name]) if quantity and name in _LABELS else {}


def as_dataset(grid: Grid, quantity: Quantity | None = None, /, **fields: np.ndarray) -> "xarray.Dataset":
    import xarray

    return xarray.Dataset(
        {
            name: (("lat", "lon"), values.reshape(grid.shape), labels(name, quantity))
            for name, values in fields.items()
        },
        coords={
            "lat": ("lat", grid.lat, {"long_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", grid.lon, {"long_name": "longitude", "units": "degrees_east"}),
        },
    )
