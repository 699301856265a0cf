"""The `triangle` method: linear interpolation among the super-observations.

It is Jiménez and Agüí's balanced linear scheme in two dimensions, so it never extrapolates.
"""

import numpy as np

from l3proc.estimation.methods import Method, Problem
from l3proc.numerics.delaunay import Mesh
from l3proc.numerics.points import Fit, Nodes
from l3proc.numerics.weights import Weights
from l3proc.samples.blocks import AnySink


class Triangulation(Method):
    def describe(self) -> str:
        return "linear interpolation on Delaunay triangles"

    @property
    def reach_km(self) -> float:
        return self.settings.triangle.max_edge_km

    def fit(self, problem: Problem, nodes: Nodes, sink: AnySink | None = None) -> Fit:
        """Each node takes the plane through the three corners of the triangle that holds it."""
        cells, result = problem.cells, Fit.empty(len(nodes))
        mesh = Mesh(cells.lon, cells.lat)
        holder = mesh.holding(nodes.lon, nodes.lat)
        mapped = np.flatnonzero(holder >= 0)
        distinct, which = np.unique(holder[mapped], return_inverse=True)
        mapped = mapped[mesh.usable(mesh.triangles[distinct], self.settings.triangle.max_edge_km)[which]]

        triangles = mesh.triangles[holder[mapped]]
        weights = triangles.plane_weights(nodes.lon[mapped], nodes.lat[mapped])
        planes = (weights * cells.value[triangles.corners]).sum(axis=-1)
        result.value[mapped], result.order[mapped] = planes[0], 1
        result.dx[mapped], result.dy[mapped] = np.where(triangles.thin(), np.nan, planes[1:])
        result.count[mapped] = problem.cell_count[triangles.corners].sum(axis=1)
        if sink and mapped.size:
            start = 3 * np.arange(mapped.size + 1)
            sink(
                Weights(
                    "cells", mapped, start, triangles.corners.ravel().astype(np.uint32), weights[0].ravel()
                )
            )
        return result
