"""How much of a wave survives sampling and mapping, by wavelength.

Each wave is sampled at the granules' own positions, and mapped with the weights that the method gave to
the real samples. A method that tunes itself to the data is so measured as it was tuned, which mapping a
noise-free wave afresh would not show.
"""

from dataclasses import dataclass

import numpy as np

from l3proc.core.errors import NoDataError
from l3proc.core.grid import Grid
from l3proc.core.sphere import RADIUS_KM, tangent_axes, unit_vectors
from l3proc.core.threads import chunks
from l3proc.estimation.methods import Method
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.prediction import sample_weights
from l3proc.numerics.points import Nodes

DIRECTIONS = ("east", "north")  # in which the wave varies
PERCENTILES = (10, 50, 90)
_NODES = 300
_WAVELENGTHS = np.geomspace(1 / 3, 20, 40)  # in bandwidths


@dataclass(frozen=True)
class Response:
    wavelength_km: np.ndarray
    gain: np.ndarray  # (direction, wavelength, node): the map at a crest of height 1

    def percentiles(self) -> np.ndarray:
        """(percentile, direction, wavelength), over the nodes."""
        return np.percentile(self.gain, PERCENTILES, axis=-1)

    def half_wavelengths(self) -> dict[str, float | None]:
        """The wavelength above which the median gain stays over a half; None if it lies off the scale."""
        found: dict[str, float | None] = dict.fromkeys(DIRECTIONS)
        for direction, gain in zip(DIRECTIONS, np.median(self.gain, axis=-1), strict=True):
            low = np.flatnonzero(gain < 0.5)
            if low.size and low[-1] < gain.size - 1:
                pair = slice(low[-1], low[-1] + 2)
                found[direction] = float(np.interp(0.5, gain[pair], self.wavelength_km[pair]))
        return found


def measure_response(model: ErrorModel, grid: Grid, nodes: Nodes, method: Method) -> Response:
    """At a few hundred of the nodes, drawn by area."""
    if len(nodes) > _NODES:
        area = np.cos(np.radians(nodes.lat)) + 1e-9
        nodes = nodes[np.sort(np.random.default_rng(0).choice(len(nodes), _NODES, False, area / area.sum()))]
    wavelength_km = method.settings.width_km * _WAVELENGTHS
    gain = np.full((len(DIRECTIONS), wavelength_km.size, len(nodes)), np.nan)
    axes = np.stack(tangent_axes(nodes.lon, nodes.lat), axis=1)
    swath = model.observed.swath
    for part in chunks(len(nodes), 50):  # a dense method's weights are many
        kernels = sample_weights(model, grid, nodes[part], method)
        for node, row in enumerate(map(slice, kernels.indptr[:-1], kernels.indptr[1:]), part.start):
            if (used := kernels.indices[row]).size:
                offset_km = RADIUS_KM * axes[node] @ unit_vectors(swath.lon[used], swath.lat[used]).T
                phase = 2 * np.pi * offset_km[:, None] / wavelength_km[:, None]
                gain[..., node] = (np.cos(phase, dtype=np.float32) * kernels.data[row]).sum(axis=-1)
    mapped = np.isfinite(gain[0, 0])
    if not mapped.any():
        raise NoDataError(
            f"the {method.settings.method} method maps none of the grid's cells from these samples"
        )
    return Response(wavelength_km, gain[..., mapped])
