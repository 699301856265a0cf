"""Derivatives first (Doswell and Caracena 1988): find them on triangles of samples, and only then map them.

East and north turn from place to place, so whatever has a direction is carried in the Earth's fixed
Cartesian axes, and resolved into east and north only where it is reported.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from l3proc.core.arguments import paired
from l3proc.core.errors import UsageError
from l3proc.core.grid import Grid
from l3proc.core.sphere import tangent_axes, unit_vectors
from l3proc.estimation.arrays import as_dataset, as_points, local_fit
from l3proc.numerics.delaunay import MIN_ANGLE_DEGREES, Mesh, Triangles
from l3proc.numerics.lattice import Groups

if TYPE_CHECKING:
    import xarray


def triangle_gradient(
    lon: ArrayLike,
    lat: ArrayLike,
    value: ArrayLike,
    grid: Grid,
    *,
    order: int = 1,
    kernel: str = "epanechnikov",
    bandwidth_km: float = 150.0,
    average_km: float = 0.0,
    max_edge_km: float = 300.0,
    min_angle_degrees: float = MIN_ANGLE_DEGREES,
) -> "xarray.Dataset":
    """The gradient of a scalar on each Delaunay triangle of the samples, mapped with `local_fit`.

    Choose it over differencing a map where the features are under 12 sample spacings long. Triangles count
    by their area. Those with a side over `max_edge_km` or an angle under `min_angle_degrees` are refused,
    and so are those across land if the samples lie at sea. With `average_km`, samples are first averaged in
    cells of that size: use it where they crowd along tracks, which would leave only thin triangles.

    Returns, on (lat, lon): `dx` and `dy` per km, and the `count` of triangles in reach. Nodes outside
    the samples, or in a void among them, are NaN: an extrapolated derivative is mostly noise.

    >>> lon, lat = np.random.default_rng(0).uniform(-2, 2, (2, 500))
    >>> round(triangle_gradient(lon, lat, 111.195 * lat, Grid(lon=[0], lat=[0])).dy.item(), 3)
    1.0
    """
    points = as_points(lon, lat, value)
    triangles, values, inside = _triads(
        points.lon, points.lat, points.value[:, None], grid, average_km, max_edge_km, min_angle_degrees
    )
    mapper = _Mapper(triangles, grid, inside, order, kernel, bandwidth_km)
    _, *gradient = (triangles.plane_weights(*triangles.centres()) * values[..., 0]).sum(axis=-1)
    dx, dy = mapper.vector(*gradient)
    return as_dataset(grid, dx=dx, dy=dy, count=mapper.count())


def triangle_kinematics(
    lon: ArrayLike,
    lat: ArrayLike,
    u: ArrayLike,
    v: ArrayLike,
    grid: Grid,
    *,
    order: int = 1,
    kernel: str = "epanechnikov",
    bandwidth_km: float = 150.0,
    average_km: float = 0.0,
    max_edge_km: float = 300.0,
    min_angle_degrees: float = MIN_ANGLE_DEGREES,
) -> "xarray.Dataset":
    """The linear flow through each triad of vectors (eq. 2 and 3), mapped with `local_fit`.

    `u` and `v` are eastward and northward, in m/s. The options are those of `triangle_gradient`.

    Returns, on (lat, lon): the translation `u` and `v`; per second, the `divergence` (ux + vy), `vorticity`
    (vx - uy), `stretching_deformation` (ux - vy) and `shearing_deformation` (vx + uy); and the `count` of
    triangles in reach.

    >>> lon, lat = np.random.default_rng(0).uniform(-2, 2, (2, 500))
    >>> spin = triangle_kinematics(lon, lat, -1.11195 * lat, 1.11195 * lon, Grid(lon=[0], lat=[0]))
    >>> round(spin.vorticity.item(), 7)
    2e-05
    """
    lon, lat, u, v = paired(lon=lon, lat=lat, u=u, v=v).values()
    eastward, northward = as_points(lon, lat, u), as_points(lon, lat, v)
    arrows = _cartesian(eastward.value, northward.value, eastward.lon, eastward.lat)
    triangles, arrows, inside = _triads(
        eastward.lon, eastward.lat, arrows, grid, average_km, max_edge_km, min_angle_degrees
    )
    (mean_u, ux, uy), (mean_v, vx, vy) = linear_flow(triangles, arrows)
    mapper = _Mapper(triangles, grid, inside, order, kernel, bandwidth_km)
    mapped_u, mapped_v = mapper.vector(mean_u, mean_v)
    stretching, shearing = mapper.deformation(ux - vy, vx + uy)
    return as_dataset(
        grid,
        u=mapped_u,
        v=mapped_v,
        divergence=mapper.scalar(ux + vy),
        vorticity=mapper.scalar(vx - uy),
        stretching_deformation=stretching,
        shearing_deformation=shearing,
        count=mapper.count(),
    )


def linear_flow(triangles: Triangles, arrows: np.ndarray) -> np.ndarray:
    """From (triangle, corner, 3) Cartesian vectors: [[u, ux, uy], [v, vx, vy]] per metre, at the centres."""
    lon, lat = triangles.centres()
    centre = unit_vectors(lon, lat)[:, None]
    # Slide each vector along the great circle to the centre, keeping its angle to that circle.
    tilt = _dot(arrows, centre) / (1 + _dot(triangles.vectors, centre))
    moved = arrows - tilt[..., None] * (triangles.vectors + centre)
    weights = triangles.plane_weights(lon, lat) / np.array([1, 1000, 1000])[:, None, None]
    return np.stack([_dot(weights, _dot(moved, axis[:, None])) for axis in tangent_axes(lon, lat)])


def _triads(
    lon: np.ndarray,
    lat: np.ndarray,
    values: np.ndarray,
    grid: Grid,
    average_km: float,
    max_edge_km: float,
    min_angle_degrees: float,
) -> tuple[Triangles, np.ndarray, np.ndarray]:
    """The triangles fit for derivatives, the values at their corners, and the nodes among the samples."""
    if not (average_km == 0 or 1 <= average_km <= 2000):
        raise UsageError(f"average_km must be 0, or from 1 to 2000, not {average_km!r}")
    if not max_edge_km > 0:
        raise UsageError(f"max_edge_km must be above 0, not {max_edge_km!r}")
    if not 0 <= min_angle_degrees < 60:
        raise UsageError(f"min_angle_degrees must be at least 0 and under 60, not {min_angle_degrees!r}")
    finite = np.isfinite(lon) & np.isfinite(lat) & np.isfinite(values).all(axis=1)
    lon, lat, values = lon[finite], lat[finite], values[finite]
    if average_km:
        groups = Groups(lon, lat, average_km)
        (lon, lat), values = groups.centroids(), np.column_stack([groups.mean(part) for part in values.T])
    mesh = Mesh(lon, lat)
    triangles = mesh.triangles[~mesh.triangles.thin(min_angle_degrees)]
    triangles = triangles[mesh.usable(triangles, max_edge_km)]
    longest_km = np.append(mesh.triangles.sides_km()[:, 2], np.nan)  # the last is for no triangle
    inside = longest_km[mesh.holding(*(axis.ravel() for axis in grid.mesh()))] <= max_edge_km
    return triangles, values[triangles.corners], inside.reshape(grid.shape)


@dataclass
class _Mapper:
    """Maps values at the triangles' centres to (lat, lon) arrays."""

    triangles: Triangles
    grid: Grid
    inside: np.ndarray
    order: int
    kernel: str
    bandwidth_km: float

    def __post_init__(self) -> None:
        self._centres, self._area = self.triangles.centres(), self.triangles.area_km2()

    def _fit(self, values: np.ndarray) -> "xarray.Dataset":
        return local_fit(
            *self._centres, values, self.grid, self.order, self.kernel, self.bandwidth_km, self._area
        )

    def count(self) -> np.ndarray:
        return self._fit(self._area)["count"].values * self.inside

    def scalar(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.inside, self._fit(values)["value"].values, np.nan)

    def vector(self, eastward: np.ndarray, northward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = _cartesian(eastward, northward, *self._centres).T
        mapped = np.stack([self.scalar(part) for part in parts], axis=-1)
        east, north = tangent_axes(*self.grid.mesh())
        return _dot(mapped, east), _dot(mapped, north)

    def deformation(self, stretching: np.ndarray, shearing: np.ndarray) -> np.ndarray:
        """The two are the parts of one symmetric tensor, which turns twice as fast as a vector."""
        here, there = tangent_axes(*self._centres), tangent_axes(*self.grid.mesh())
        mapped = np.zeros((2, *self.grid.shape))
        for i, j in combinations_with_replacement(range(3), 2):
            stretch, shear = _strain_basis(*here, i, j)
            part = self.scalar(stretching * stretch + shearing * shear)
            mapped += part * _strain_basis(*there, i, j) * (0.5 if i == j else 1)
        return mapped


def _strain_basis(east: np.ndarray, north: np.ndarray, i: int, j: int) -> np.ndarray:
    """Element i, j of a unit stretching and of a unit shearing."""
    east_i, east_j, north_i, north_j = east[..., i], east[..., j], north[..., i], north[..., j]
    return np.stack([east_i * east_j - north_i * north_j, east_i * north_j + north_i * east_j])


def _cartesian(eastward: np.ndarray, northward: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    east, north = tangent_axes(lon, lat)
    return eastward[:, None] * east + northward[:, None] * north


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=-1)
