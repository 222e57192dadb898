"""Piecewise linear functions of one variable: along a curve, or along time."""

import numpy as np
import scipy.sparse as sp

from fastfem.checks import Array, frozen
from fastfem.mesh.sites import Sites
from fastfem.solvers.arrays import Sparse
from fastfem.space.nesting import hats
from fastfem.space.supports import Support


class Line:
    """Hat functions on increasing nodes, under a weight that is linear between them."""

    def __init__(self, nodes: Array, weights: Array | None = None) -> None:
        self.nodes, self.size, self.extent = nodes, len(nodes), float(np.ptp(nodes))
        weights = np.ones(self.size) if weights is None else weights
        h, left, right = np.diff(nodes), weights[:-1], weights[1:]
        self.mass = _tridiagonal(
            h * (3 * left + right) / 12, h * (left + right) / 12, h * (left + 3 * right) / 12
        )
        slopes = (left + right) / (2 * h)
        self.stiffness = _tridiagonal(slopes, -slopes, slopes)
        self.rim = np.zeros(self.size)
        self.rim[[0, -1]] = weights[[0, -1]]
        self.lines = [(np.arange(self.size), float(h.mean()))]


def _tridiagonal(first: Array, between: Array, second: Array) -> Sparse:
    middle = np.append(first, 0) + np.append(0, second)
    return sp.diags_array([between, middle, between], offsets=[-1, 0, 1], format="csr")


def trapezoid_weights(times: Array) -> Array:
    """Return the weights of the trapezoidal rule, or one for a single time."""
    halves = np.diff(times) / 2
    return np.append(halves, 0) + np.append(0, halves) if len(halves) else np.ones(1)


class Hats(Support):
    """Evenly spaced hat functions along a support's curves, shared out by length."""

    def __init__(self, whole: Support, size: int) -> None:
        super().__init__(whole.basis, whole.facets)
        curves, basis = whole.curves, whole.basis
        if not curves:
            raise ValueError("Unknown(size=) needs a curve without branches, or time; leave it out")
        if size < 2 * len(curves):
            raise ValueError(f"size must be at least {2 * len(curves)}, two for each piece")
        lengths = np.array([curve.length for curve in curves])
        ends = np.round(np.cumsum([0, *lengths]) / lengths.sum() * (size - 2 * len(curves)))
        counts = 2 + np.diff(ends).astype(int)
        # The curves lie apart on one axis. A closed one ends on a copy of its first hat.
        origins = np.cumsum([0, *(2 * lengths)])
        self._distances = np.zeros((basis.size, 3))
        lines, points, folds = [], [], []
        for curve, count, origin in zip(curves, counts, origins, strict=False):
            nodes = np.linspace(0, curve.length, count + curve.closed)
            path = basis.nodes.points[curve.path]
            x = np.column_stack([np.interp(nodes, curve.distances, axis) for axis in path.T])
            lines.append(Line(origin + nodes, 2 * np.pi * x[:, 0] if basis.radial else None))
            lines[-1].rim *= not curve.closed
            points.append(x[:count])
            folds.append(sp.eye_array(count, format="csr")[np.arange(len(nodes)) % count])
            along = curve.distances[: len(curve.nodes)]
            self._distances[curve.nodes, 0] = origin + along
            if curve.closed:
                self._distances[curve.nodes[0], 1] = curve.length
                self._distances[curve.nodes[-basis.order :], 2] = 1
        self._nodes = np.concatenate([line.nodes for line in lines])
        self._fold = fold = sp.block_diag(folds, format="csr")
        self.points = frozen(np.vstack(points))
        self.mass = sp.csr_array(fold.T @ sp.block_diag([line.mass for line in lines]) @ fold)
        self.stiffness = sp.csr_array(fold.T @ sp.block_diag([k.stiffness for k in lines]) @ fold)
        self.rim = fold.T @ np.concatenate([line.rim for line in lines])
        at_dofs = hats(self._nodes, self._distances[whole.dofs, 0]) @ fold
        self.nodal = whole.nodal @ at_dofs
        starts = np.cumsum([0, *counts])
        self._lines = [
            (np.arange(starts[k], starts[k + 1]), lines[k].lines[0][1]) for k in range(len(lines))
        ]

    @property
    def lines(self) -> list[tuple[Array, float]]:
        """For each curve, its hats and their spacing."""
        return self._lines

    def node_sites(self) -> Sites:
        """Return a site at the top of each hat."""
        return self.locate("hat", self.points)

    def values(self, sites: Sites) -> Sparse:
        """Return the matrix that evaluates the hats at sites on the curves."""
        values = self.basis.values(sites)
        along, lap, _ = (values @ self._distances).T
        in_last_cell = abs(values) @ self._distances[:, 2] > 0
        return hats(self._nodes, along + lap * in_last_cell) @ self._fold
