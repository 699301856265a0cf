"""Delaunay triangles on the sphere, which are the faces of the points' convex hull."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from l3proc.core.land import is_marine, is_sea
from l3proc.core.sphere import RADIUS_KM, distance_km, lon_lat, tangent_axes, unit_vectors

MIN_ANGLE_DEGREES = 10.0  # a thinner triangle turns noise into a steep gradient across itself
_PROBE_KM = 4.0  # under half a pixel of the shoreline
_MAX_STEPS = 2000


@dataclass(frozen=True)
class Triangles:
    corners: np.ndarray  # (triangle, 3) positions in the list of points
    vectors: np.ndarray  # (triangle, 3 corners, 3) unit vectors

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, which: np.ndarray) -> "Triangles":
        return Triangles(self.corners[which], self.vectors[which])

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        return lon_lat(self.vectors.sum(axis=1))

    def sides_km(self) -> np.ndarray:
        """(triangle, 3), shortest first."""
        return np.sort(distance_km(self.vectors, np.roll(self.vectors, 1, axis=1)))

    def area_km2(self) -> np.ndarray:
        a, b, c = np.moveaxis(self.vectors, 1, 0)
        return RADIUS_KM**2 / 2 * np.linalg.norm(np.cross(b - a, c - a), axis=-1)

    def thin(self, min_angle_degrees: float = MIN_ANGLE_DEGREES) -> np.ndarray:
        """Whether the smallest angle, which lies between the two longest sides, is under the limit."""
        sine = 2 * self.area_km2() / self.sides_km()[:, 1:].prod(axis=1)
        return ~(sine > max(np.sin(np.radians(min_angle_degrees)), 1e-6))

    def cross_land(self) -> np.ndarray:
        """Whether any side passes over land."""
        start, end = self.vectors.reshape(-1, 3), np.roll(self.vectors, 1, axis=1).reshape(-1, 3)
        probes = np.ceil(distance_km(start, end) / _PROBE_KM)
        blocked = np.zeros(len(start), bool)
        for probe in range(int(probes.max(initial=0))):
            sides = np.flatnonzero((probe < probes) & ~blocked)
            share = (probe + 0.5) / probes[sides, None]
            blocked[sides] = ~is_sea(*lon_lat((1 - share) * start[sides] + share * end[sides]))
        return blocked.reshape(-1, 3).sum(axis=1) > 0

    def plane_weights(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """(3, triangle, corner) weights for the value, d/dx and d/dy per km, at one place a triangle.

        They come from the plane through the corners' values, over the plane tangent at that place.
        """
        x, y = (RADIUS_KM * np.einsum("tcv,tv->tc", self.vectors, axis) for axis in tangent_axes(lon, lat))
        x1, x2, y1, y2 = (np.roll(axis, -step, axis=1) for axis in (x, y) for step in (1, 2))
        opposite = x1 * y2 - x2 * y1
        return np.stack([opposite, y1 - y2, x2 - x1]) / opposite.sum(axis=1, keepdims=True)


class Mesh:
    """The triangles of finite points. With under three points, or all on one great circle, there are none."""

    def __init__(self, lon: np.ndarray, lat: np.ndarray) -> None:
        points = unit_vectors(lon, lat)
        corners, self._neighbours = _faces(points)
        self.triangles = Triangles(corners, points[corners])
        self._marine = is_marine(lon, lat)

    def usable(self, triangles: Triangles, max_edge_km: float) -> np.ndarray:
        """Which of these triangles span neither a data void nor land."""
        usable = triangles.sides_km()[:, 2] <= max_edge_km
        if self._marine:
            usable[usable] = ~triangles[usable].cross_land()
        return usable

    def holding(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The triangle that holds each place, or -1. A walk from the nearest one finds it."""
        places, vectors = unit_vectors(lon, lat), self.triangles.vectors
        found = np.full(len(places), -1)
        if not len(self.triangles) or not len(places):
            return found
        inward = np.cross(np.roll(vectors, -1, axis=1), np.roll(vectors, -2, axis=1))
        inward /= np.linalg.norm(inward, axis=-1, keepdims=True)
        inward *= np.sign(np.einsum("tv,tv->t", inward[:, 0], vectors[:, 0]))[:, None, None]
        tree = KDTree(unit_vectors(*self.triangles.centres()), compact_nodes=False, balanced_tree=False)
        walkers, at = np.arange(len(places)), tree.query(places)[1]
        for _ in range(_MAX_STEPS):
            depth = np.einsum("tcv,tv->tc", inward[at], places[walkers])
            inside = depth.min(axis=1) > -1e-12
            found[walkers[inside]] = at[inside]
            at = self._neighbours[at, depth.argmin(axis=1)]
            walkers, at = (array[~inside & (at >= 0)] for array in (walkers, at))
            if not walkers.size:
                break
        return found


def _faces(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle's corners, and the triangle opposite each corner, or -1."""
    try:
        # With the Earth's centre added, the far side of a regional hull is the faces that touch it.
        hull = ConvexHull(np.vstack([points, np.zeros(3)]))
    except QhullError:
        return np.empty((0, 3), int), np.empty((0, 3), int)
    outer = hull.equations[:, 3] < -1e-6
    renumbered = np.where(outer, np.cumsum(outer) - 1, -1)
    return hull.simplices[outer], renumbered[hull.neighbors[outer]]
