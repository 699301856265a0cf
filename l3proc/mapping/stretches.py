"""The latitudes that each few consecutive samples span: most of a track is far from any one band."""

import numpy as np

from l3proc.core.jit import compiled
from l3proc.core.threads import blocks, in_threads

STRETCH = 32  # samples


class Stretches:
    def __init__(self, lat: np.ndarray) -> None:
        self.south, self.north = np.empty((2, -(-lat.size // STRETCH)))

        def span(part: slice) -> None:
            _span(lat[part.start * STRETCH :], self.south[part], self.north[part])

        in_threads(span, blocks(self.south.size, 1 << 14))

    def between(self, south: float, north: float) -> np.ndarray:
        """The first sample of each stretch that enters the band."""
        return np.flatnonzero((self.north >= south) & (self.south <= north)) * STRETCH


@compiled
def _span(lat: np.ndarray, south: np.ndarray, north: np.ndarray) -> None:
    for n in range(south.size):
        low, high = np.inf, -np.inf
        for i in range(np.uint64(n * STRETCH), np.uint64(min(n * STRETCH + STRETCH, lat.size))):
            low, high = lat[i] if lat[i] < low else low, lat[i] if lat[i] > high else high
        south[n], north[n] = low, high
