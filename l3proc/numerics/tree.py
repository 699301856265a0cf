"""A balanced k-d tree in space and time, which groups points at every scale whatever their density.

The points are put in an order in which each node of the tree is a range, and its children the two halves.
"""

import numpy as np

from l3proc.core.threads import in_threads
from l3proc.numerics.jit import compiled, inlined

_SHARED_DEPTH = 2  # the subtrees below it are built in threads
_RADIUS, _HALF_DURATION = 4, 5  # of a node, after the four coordinates of its centre


class Tree:
    """Of (point, 4) coordinates in km: three in space, and time times a speed."""

    def __init__(self, coordinates: np.ndarray) -> None:
        self._points = np.array(coordinates, np.float32, order="C")
        size = len(self._points)
        self.order = np.arange(size, dtype=np.uint32)
        self.depth = size.bit_length() - 1  # the deepest at which no node is empty
        self._boxes = np.zeros((2 << self.depth, _HALF_DURATION + 1), np.float32)  # node k has 2k and 2k + 1
        top = min(_SHARED_DEPTH, self.depth)
        edges = self.edges(top)

        def split(node: int, first: int, last: int, levels: int = 64) -> None:
            _split(self._points, self.order, self._boxes, node, first, last, levels)

        split(1, 0, size, top)
        in_threads(lambda k: split((1 << top) + k, int(edges[k]), int(edges[k + 1])), range(1 << top))

    def edges(self, depth: int) -> np.ndarray:
        """Node k at this depth holds `order[edges[k]:edges[k + 1]]`."""
        edges = np.array([0, self.order.size])
        for _ in range(depth):
            edges = np.append(np.column_stack([edges[:-1], (edges[:-1] + edges[1:]) // 2]), edges[-1])
        return edges

    def radius_km(self, depth: int) -> float:
        """Half the diagonal in space of a typical node at this depth."""
        return float(np.median(self._boxes[1 << depth : 2 << depth, _RADIUS]))

    def cut(
        self, focus: np.ndarray, half_duration: float, near_km: float, far_km: float, most: int
    ) -> np.ndarray:
        """(2, node): the first and last of up to `most` nodes that hold the points within `far_km`.

        They are small around the (4,) focus, and grow with distance beyond `near_km` (Barnes and Hut 1986).
        """
        nodes = np.empty((most, 3), np.int64)
        size = _cut(self._points, self._boxes, focus, half_duration, near_km, far_km, nodes)
        return np.ascontiguousarray(nodes[:size, 1:].T)


@compiled
def _split(
    points: np.ndarray, order: np.ndarray, boxes: np.ndarray, root: int, first: int, last: int, levels: int
) -> None:
    """Halves each node across its longest side, at the median, down to so many `levels` below the `root`.

    A row of the stack is a node, its first and last point, and the levels left.
    """
    stack, low, high = np.empty((66, 4), np.int64), np.empty(4, np.float32), np.empty(4, np.float32)
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = root, first, last, levels
    size = 1
    while size:
        size -= 1
        node, first, last, levels = stack[size, 0], stack[size, 1], stack[size, 2], stack[size, 3]
        if last - first < 2 or levels == 0:
            continue
        for axis in range(4):
            low[axis] = high[axis] = points[first, axis]
        for i in range(np.uint64(first), np.uint64(last)):
            for axis in range(4):
                x = points[i, axis]
                low[axis], high[axis] = x if x < low[axis] else low[axis], x if x > high[axis] else high[axis]
        longest, diagonal2 = 0, 0.0
        for axis in range(4):
            boxes[node, axis] = (low[axis] + high[axis]) / 2
            diagonal2 += (axis < 3) * (high[axis] - low[axis]) ** 2
            longest = axis if high[axis] - low[axis] > high[longest] - low[longest] else longest
        boxes[node, _RADIUS], boxes[node, _HALF_DURATION] = np.sqrt(diagonal2) / 2, (high[3] - low[3]) / 2
        middle = (first + last) // 2
        _select(points, order, int(longest), first, last - 1, middle)  # `int` spares a variant for 0
        for side in range(2):
            stack[size, 0], stack[size, 3] = 2 * node + side, levels - 1
            stack[size, 1], stack[size, 2] = (middle, last) if side else (first, middle)
            size += 1


@inlined
def _select(points: np.ndarray, order: np.ndarray, axis: int, low: int, high: int, middle: int) -> None:
    """Hoare's selection: afterwards no point before `middle` lies beyond one after it."""
    while low < high:
        pivot, i, j = points[middle, axis], low, high
        while i <= j:
            while points[np.uint64(i), axis] < pivot:
                i += 1
            while points[np.uint64(j), axis] > pivot:
                j -= 1
            if i <= j:
                a, b = np.uint64(i), np.uint64(j)
                for k in range(4):
                    points[a, k], points[b, k] = points[b, k], points[a, k]
                order[a], order[b] = order[b], order[a]
                i, j = i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high


@compiled
def _cut(
    points: np.ndarray,
    boxes: np.ndarray,
    focus: np.ndarray,
    half_duration: float,
    near_km: float,
    far_km: float,
    nodes: np.ndarray,
) -> int:
    """Keeps splitting the node that looks largest from the focus. Returns how many `nodes` there are.

    A row of `nodes` is a node with its first and last point. Its squared angle is size² / (distance² +
    near²).
    """
    angle = np.empty(len(nodes))
    nodes[0, 0], nodes[0, 1], nodes[0, 2], angle[0] = 1, 0, len(points), 1.0 * (len(points) > 1)
    size = 1
    while 0 < size < len(nodes):
        widest = 0
        for k in range(size):
            widest = k if angle[k] > angle[widest] else widest
        if angle[widest] <= 0:
            break
        parent, begin, end = nodes[widest, 0], nodes[widest, 1], nodes[widest, 2]
        size -= 1
        for k in range(3):
            nodes[widest, k] = nodes[size, k]
        angle[widest] = angle[size]
        for side in range(2):
            node, middle = 2 * parent + side, (begin + end) // 2
            first, last = (middle, end) if side else (begin, middle)
            single = last - first == 1
            centre = points[first] if single else boxes[node]
            radius, lasting = (
                (0.0, 0.0) if single else (float(boxes[node, _RADIUS]), float(boxes[node, _HALF_DURATION]))
            )
            away2 = (centre[0] - focus[0]) ** 2 + (centre[1] - focus[1]) ** 2 + (centre[2] - focus[2]) ** 2
            if away2 <= (far_km + radius) ** 2:
                later = max(abs(centre[3] - focus[3]) - half_duration, 0.0)
                nodes[size, 0], nodes[size, 1], nodes[size, 2] = node, first, last
                angle[size] = (radius**2 + lasting**2) / (away2 + later**2 + near_km**2)
                size += 1
    return size
