"""What a set of samples can resolve: its holes, its spacing, the mapper's response and the aliases."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from l3proc.analysis.sampling_aliases import Aliases, find_aliases
from l3proc.analysis.sampling_response import Response, measure_response
from l3proc.core.sphere import KM_PER_DEGREE, distance_km, unit_vectors
from l3proc.mapping.bins import locate
from l3proc.mapping.delaunay import Mesh
from l3proc.mapping.thinning import Groups
from l3proc.quality.mapped import Domain, Method
from l3proc.quality.model import MonthModel

# Doswell and Caracena (1988): differencing loses 17 % of a wave's slope at 6 spacings, and 5 % at 12.
CLASSES = ("inadequate", "marginal", "well")
MARGINAL_SPACINGS = (6, 12)
_MAX_POINTS = 400_000  # to triangulate


@dataclass(frozen=True)
class Sampling:
    """The arrays have one entry per node of the domain."""

    domain: Domain
    samples: int
    count: np.ndarray  # samples in the cell
    nearest_km: np.ndarray  # from the cell's centre to a sample
    spacing_km: np.ndarray  # infinite outside the sampled region
    merged_km: float  # samples were averaged over this distance first, so no finer spacing is seen
    bandwidth_km: float
    response: Response
    aliases: Aliases

    def classes(self, wavelength_km: float) -> np.ndarray:
        """Each node's place in `CLASSES`."""
        spacings = wavelength_km / self.spacing_km
        return (spacings >= MARGINAL_SPACINGS[0]).astype(np.int8) + (spacings > MARGINAL_SPACINGS[1])

    def share(self, where: np.ndarray) -> float:
        """Of the domain's area."""
        return float(np.average(where, weights=self.domain.grid.area()[self.domain.wanted]))

    def class_shares(self, wavelength_km: float) -> dict[str, float]:
        classes = self.classes(wavelength_km)
        return {name: self.share(classes == place) for place, name in enumerate(CLASSES)}

    def summary(self, wavelength_km: float) -> dict[str, Any]:
        sampled = self.spacing_km[(self.count > 0) & np.isfinite(self.spacing_km)]
        return {
            "samples": self.samples,
            "empty_share": self.share(self.count == 0),
            "hole_share": self.share(self.nearest_km > self.bandwidth_km),
            "bandwidth_km": self.bandwidth_km,
            "spacing_km": float(np.median(sampled)) if sampled.size else None,
            "merged_km": self.merged_km,
            "wavelength_km": wavelength_km,
            "sampled": self.class_shares(wavelength_km),
            "half_response_km": self.response.half_wavelengths(),
            "revisit_days": self.aliases.revisit_days,
            "aliases": self.aliases.records(),
        }


def study_sampling(
    model: MonthModel, domain: Domain, method: Method, revisit_days: float | None = None
) -> Sampling:
    swath, nodes = model.swath, domain.nodes
    cell_of = locate(domain.grid, swath.lon, swath.lat)
    count = np.bincount(cell_of[cell_of >= 0], minlength=domain.wanted.size)[domain.wanted.ravel()]
    lon, lat, merged_km = _thinned(swath.lon, swath.lat)
    points, places = unit_vectors(lon, lat), unit_vectors(nodes.lon, nodes.lat)
    nearest = KDTree(points, compact_nodes=False, balanced_tree=False).query(places)[1]
    nearest_km, bandwidth_km = distance_km(places, points[nearest]), method.settings.bandwidth_km
    response = measure_response(model, domain.grid, nodes[nearest_km < bandwidth_km], method)
    spacing_km = effective_spacing(lon, lat, domain)
    aliases = find_aliases(swath, revisit_days)
    return Sampling(
        domain, len(swath), count, nearest_km, spacing_km, merged_km, bandwidth_km, response, aliases
    )


def effective_spacing(lon: np.ndarray, lat: np.ndarray, domain: Domain) -> np.ndarray:
    """The middle side of the Delaunay triangles over each cell.

    That is the step of a square or triangular lattice and, where samples crowd along tracks, the distance
    between the tracks, which is what limits the resolution.
    """
    mesh, grid = Mesh(lon, lat), domain.grid
    middle_km = np.append(mesh.triangles.sides_km()[:, 1], np.inf)  # the last is for no triangle
    rows, columns = np.nonzero(domain.wanted)
    width, height = np.diff(grid.lon_edges)[columns], np.diff(grid.lat_edges)[rows]
    probes = int(np.clip(np.median(height) * KM_PER_DEGREE / 30, 1, 3))
    across, up = ((share.reshape(-1, 1) + 0.5) / probes for share in np.indices((probes, probes)))
    places = grid.lon_edges[columns] + across * width, grid.lat_edges[rows] + up * height
    sides = middle_km[mesh.holding(*(axis.ravel() for axis in places))]
    return np.median(sides.reshape(probes**2, -1), axis=0)


def _thinned(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Few enough points to triangulate, merged over as short a distance as will do."""
    if lon.size <= _MAX_POINTS:
        return lon, lat, 0.0
    for size_km in (12.5, 25.0, 35.0, 50.0):
        if len(groups := Groups(lon, lat, size_km)) <= _MAX_POINTS:
            break
    return *groups.centroids(), size_km
