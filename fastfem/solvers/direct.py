"""SuperLU's factors, applied to blocks of columns by our own kernels."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from fastfem.checks import Array, free_memory, require_memory
from fastfem.solvers.arrays import Sparse, padded, triangle
from fastfem.solvers.krylov import StalledError
from fastfem_kernels.sparse import Csr
from fastfem_kernels.triangular import (
    find_supernodes,
    solve_definite,
    substitute_columns,
    substitute_rows,
)

FACTOR_BYTES = 60
"""Peak memory for each entry of L: both factors, SuperLU's work space and our copy."""


class Factors:
    """Pr A Pc = L D U with unit triangles. A `definite` matrix needs no pivots, and U is L.T."""

    def __init__(self, matrix: Sparse, definite: bool, threshold: float = 1.0) -> None:
        self.size, self.definite, self.trusted = int(matrix.shape[0]), definite, False
        careful = threshold == 1 and not definite
        try:
            self._lu = splu(
                sp.csc_array(matrix),
                permc_spec="COLAMD" if careful else "MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0 if definite else threshold,
                options={"SymmetricMode": not careful},
            )
        except RuntimeError:  # exactly singular
            raise StalledError from None
        self.definite &= np.array_equal(self._lu.perm_r, self._lu.perm_c)

    @cached_property
    def _triangles(self) -> tuple[Csr, Array, Csr | None]:
        """L.T, D and U.T, without their diagonals."""
        upper = self._lu.U.T
        pivots = upper.diagonal()
        ones = np.ones(len(pivots))
        rest = None if self.definite else triangle(upper, ones, 1 / pivots, False, float)
        del upper
        lower = self._lu.L.T
        lower.sort_indices()
        return triangle(lower, ones, ones, True, float), pivots[:, None], rest

    @cached_property
    def _supernodes(self) -> Array:
        starts = np.empty(self.size + 1, np.int64)
        return starts[: find_supernodes(self._triangles[0], starts) + 1]

    def earn_trust(self) -> None:
        """Let solves go unchecked if the pivots show a well-conditioned Cholesky factorisation."""
        if self.definite and not self.trusted:
            pivots = self._triangles[1]
            self.trusted = bool(pivots.min() > 1e-10 * pivots.max())

    def solve(self, b: Array) -> Array:
        """Solve for one block."""
        if not self.trusted and (b.shape[1] == 1 or self._lu.nnz < 20_000):  # spares a copy
            return np.asarray(self._lu.solve(b))
        lower, pivots, upper = self._triangles
        if b.shape[1] == 1:
            column = b[:, 0].take(self._rows)
            solve_definite(lower, self._supernodes, pivots[:, 0], column, np.empty(len(b)))
            return self._unpermuted(column)[:, None]
        x = padded(b.take(self._rows, axis=0))
        substitute_columns(lower, x.lanes, False)
        x.array /= pivots
        if upper is None:
            substitute_rows(lower, x.lanes)
        else:
            substitute_columns(upper, x.lanes, True)
        return self._unpermuted(x.array[:, : b.shape[1]])

    def _unpermuted(self, x: Array) -> Array:
        return np.asarray(x.take(self._lu.perm_c, axis=0))

    @cached_property
    def _rows(self) -> Array:
        return np.argsort(self._lu.perm_r)

    def root(self) -> Sparse:
        """Return R with R.T R equal to a definite matrix."""
        lower = sp.csr_array(self._lu.L)[self._lu.perm_r]
        return sp.csr_array(sp.diags_array(np.sqrt(self._triangles[1][:, 0])) @ lower.T)

    def inverse_root(self, b: Array, transposed: bool) -> Array:
        """Apply T or T.T to one block, where T T.T inverts a definite matrix."""
        lower, pivots, _ = self._triangles
        if transposed:
            x = padded(b.take(self._rows, axis=0))
            substitute_columns(lower, x.lanes, False)
            return np.asarray(x.array[:, : b.shape[1]] / np.sqrt(pivots))
        x = padded(b / np.sqrt(pivots))
        substitute_rows(lower, x.lanes)
        return self._unpermuted(x.array[:, : b.shape[1]])

    def __repr__(self) -> str:
        return f"factors with {self._lu.nnz:,} entries"


def factorise(matrix: Sparse, definite: bool, threshold: float, skippable: bool) -> Factors:
    """Factorise if that fits in memory; if not, stall where there is another way, or refuse."""
    if (size := matrix.shape[0]) > 20_000:
        needed = FACTOR_BYTES * factor_entries(size, front_width(matrix))
        if skippable and needed > free_memory():
            raise StalledError
        require_memory("a direct solve", needed, 'use method="amg" or a coarser mesh')
    return Factors(matrix, definite, threshold)


def front_width(matrix: Sparse) -> float:
    """Estimate the size of a cut through the matrix's graph, which sets a factor's cost."""
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    position = np.argsort(order)
    rows = np.flatnonzero(np.diff(matrix.indptr))
    if not len(rows):
        return 0.0
    first = np.minimum.reduceat(position[matrix.indices], matrix.indptr[rows])
    return float(np.abs(position[rows] - first).mean())


def factor_entries(size: int, width: float) -> float:
    """Estimate the entries of one triangular factor from the front's width."""
    return min(size * (width + 1), 35 * width**2 + 30 * size)
