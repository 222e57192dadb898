"""Ways to coarsen a matrix. Each returns the matrices and the prolongations between them."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from fastfem.solvers.arrays import Sparse, narrow
from fastfem.solvers.multigrid import DENSE
from fastfem.threads import in_threads, shares

Hierarchy = tuple[list[Sparse], list[Sparse]]


def nested(matrix: Sparse, interpolations: Iterable[Sparse]) -> Hierarchy:
    """Coarsen along nested meshes for as long as there are any, and then by pyamg."""
    matrices, prolongations = [matrix], []
    kept = np.diff(matrix.indptr) > 1  # a row on its own holds a fixed value
    for level, interpolation in enumerate(interpolations):
        # A coarse node goes with the fine node that it sits on.
        dropped = interpolation[np.flatnonzero(~kept)]
        coarse = np.ones(interpolation.shape[1], bool)
        coarse[dropped.indices[dropped.data == 1]] = False
        if matrices[-1].shape[0] <= DENSE or not coarse.any():
            break
        p = interpolation if coarse.all() else interpolation[:, np.flatnonzero(coarse)]
        if level:
            p = p[np.flatnonzero(kept)]
        elif not kept.all():
            p = p.copy()
            p.data[np.repeat(~kept, np.diff(p.indptr))] = 0
            p.eliminate_zeros()
        prolongations.append(narrow(p))
        matrices.append(galerkin(matrices[-1], prolongations[-1]))
        kept = coarse
    rest, further = classical(matrices.pop())
    return matrices + rest, prolongations + further


def galerkin(matrix: Sparse, p: Sparse) -> Sparse:
    """Return P.T A P with sorted indices."""
    restriction = narrow(p.T)

    def rows(part: slice) -> Sparse:
        product = restriction[part] @ matrix @ p
        product.sort_indices()
        return product

    return narrow(sp.vstack(in_threads(rows, shares(p.shape[1], 5000))))


def classical(matrix: Sparse) -> Hierarchy:
    """Coarsen by pyamg's Ruge-Stuben method, following negative couplings."""
    matrices, prolongations = [matrix], []
    while (matrix := matrices[-1]).shape[0] > DENSE:
        from pyamg.classical.interpolate import classical_interpolation
        from pyamg.classical.split import RS
        from pyamg.strength import classical_strength_of_connection

        strength = classical_strength_of_connection(matrix, theta=0.25, norm="min")
        splitting = RS(strength)
        if not 0 < splitting.sum() < 0.9 * len(splitting):
            break
        p = narrow(classical_interpolation(matrix, strength, splitting))
        prolongations.append(p)
        matrices.append(galerkin(matrix, p))
    return matrices, prolongations
