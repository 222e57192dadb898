"""Interpolations from ever coarser meshes, which multigrid gets for free."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse as sp

from fastfem.checks import Array
from fastfem.mesh.geometry import Geometry
from fastfem.solvers.arrays import Sparse


@dataclass(frozen=True, eq=False)
class Nesting:
    """Calling it steps down from order two, then through parent meshes, then through a grid."""

    parents: tuple[Geometry, ...]
    axes: tuple[Array, ...]

    @classmethod
    def of(cls, geometry: Geometry, order: int) -> "Nesting | None":
        """Return the nesting below a space, if there is any."""
        parents = [geometry] if order == 2 else []
        while geometry.parent is not None:
            parents.append(geometry := geometry.parent)
        return cls(tuple(parents), geometry.axes) if parents or geometry.axes else None

    def __call__(self) -> Iterator[Sparse]:
        """Yield the interpolations, finest first."""
        yield from map(_onto_quadratic_nodes, self.parents)
        axes = list(self.axes)
        while any(len(x) > 2 for x in axes):
            # Smoothing works only along the finest directions, so only those are coarsened.
            steps = [np.ptp(x) / (len(x) - 1) if len(x) > 2 else np.inf for x in axes]
            factors = []
            for axis, x in enumerate(axes):
                if steps[axis] < 1.5 * min(steps):
                    axes[axis] = np.append(x[:-1:2], x[-1])
                factors.append(hats(axes[axis], x))
            yield reduce(lambda fast, slow: sp.kron(slow, fast, format="csr"), factors)


def hats(nodes: Array, x: Array) -> Sparse:
    """Return the matrix that interpolates linearly from increasing nodes to the places `x`."""
    if len(nodes) == 1:
        return sp.csr_array(np.ones((len(x), 1)))
    left = np.clip(np.searchsorted(nodes, x, "right") - 1, 0, len(nodes) - 2).astype(np.int32)
    share = np.clip((x - nodes[left]) / (nodes[left + 1] - nodes[left]), 0, 1)
    entries = np.column_stack([1 - share, share]).ravel()
    columns = np.column_stack([left, left + 1]).ravel()
    starts = np.arange(0, len(entries) + 1, 2, dtype=np.int32)
    matrix = sp.csr_array((entries, columns, starts), shape=(len(x), len(nodes)))
    matrix.eliminate_zeros()
    return matrix


def _onto_quadratic_nodes(geometry: Geometry) -> Sparse:
    """Interpolate from the vertices to the quadratic nodes, which are also the next vertices."""
    coarse, fine = geometry.straight, geometry.quadratic
    places = np.empty(len(fine.points), np.int32)
    places[fine.cells.ravel()] = np.arange(fine.cells.size, dtype=np.int32)
    cells, nodes = np.divmod(places, fine.element.size)
    local = sp.csr_array(coarse.element.values(fine.element.nodes))[nodes]
    columns = coarse.cells[np.repeat(cells, np.diff(local.indptr)), local.indices]
    return sp.csr_array((local.data, columns, local.indptr), shape=(len(cells), len(coarse.points)))
