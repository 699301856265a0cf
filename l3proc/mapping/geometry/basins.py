"""Which places the sea joins within a window, so that a map does not reach across an isthmus."""

import numpy as np
from scipy import ndimage

from l3proc.core.land import is_open_sea, is_sea
from l3proc.core.sphere import RADIUS_KM, lon_lat

_PIXELS = 48  # across a window


def basins(frame: np.ndarray, radius_km: float, vectors: np.ndarray) -> np.ndarray:
    """A label for each of the (..., 3) unit vectors, in the window at a (3, 3) frame: east, north and up.

    A place on land or outside the window has the label of the nearest sea in it.
    """
    reach = min(radius_km / RADIUS_KM, 0.7)
    if is_open_sea(*lon_lat(frame[2]), np.degrees(2**0.5 * reach)):  # out to the window's corners
        return np.zeros(vectors.shape[:-1], int)
    steps = reach * ((np.arange(_PIXELS) + 0.5) * 2 / _PIXELS - 1)
    labels, count = ndimage.label(
        is_sea(*lon_lat(steps[:, None, None] * frame[0] + steps[:, None] * frame[1] + frame[2]))
    )
    if count < 2:
        return np.zeros(vectors.shape[:-1], int)
    nearest = ndimage.distance_transform_edt(labels == 0, return_distances=False, return_indices=True)
    pixel = np.clip(((vectors @ frame[:2].T / reach + 1) * _PIXELS / 2).astype(int), 0, _PIXELS - 1)
    return labels[tuple(nearest)][pixel[..., 0], pixel[..., 1]]
