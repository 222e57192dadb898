"""Putting line cells in order along the curves that they form."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order

from fastfem.checks import Array


class Curve(NamedTuple):
    """A path of points and the distance to each. A closed one ends where it began."""

    path: Array
    distances: Array

    @property
    def closed(self) -> bool:
        """Whether the curve is a loop."""
        return bool(self.path[0] == self.path[-1])

    @property
    def nodes(self) -> Array:
        """The path with each point once."""
        return self.path[: len(self.path) - self.closed]

    @property
    def length(self) -> float:
        """The length of the whole curve."""
        return float(self.distances[-1])


def trace_curves(points: Array, cells: Array) -> list[Curve]:
    """Return the curves, each starting at its lower end, or none if they branch."""
    used, local = np.unique(cells, return_inverse=True)
    local = local.reshape(cells.shape)
    links = local if cells.shape[1] == 2 else np.vstack([local[:, [0, 2]], local[:, [2, 1]]])
    degrees = np.bincount(links.ravel())
    if degrees.max() > 2:
        return []
    graph = sp.csr_array((np.ones(len(links)), tuple(links.T)), shape=(len(used),) * 2)
    count, labels = connected_components(graph, directed=False)
    is_vertex = np.isin(np.arange(len(used)), local[:, :2])
    curves = []
    for piece in range(count):
        starts = np.flatnonzero((labels == piece) & is_vertex)
        longest = np.ptp(points[used[starts]], axis=0).argmax()
        start = starts[np.lexsort([points[used[starts], longest], degrees[starts]])[0]]
        order = depth_first_order(graph, start, directed=False, return_predecessors=False)
        path = used[np.append(order, start) if degrees[start] == 2 else order]
        steps = np.linalg.norm(np.diff(points[path], axis=0), axis=1)
        curves.append(Curve(path, np.append(0, np.cumsum(steps))))
    return curves
