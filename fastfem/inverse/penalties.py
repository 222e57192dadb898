"""Penalties, each as the map `root` that turns white noise into a typical unknown.

With q = root z + free c, the penalty of q is |z|^2. In space and time a penalty is the tensor
product of the two. With L the extent of the support, the squared norms are

    L2: |q|^2      H1: |q|^2 + L^2 |grad q|^2      H2: |q - L^2 Lap q|^2 + L^3 |dq/dn|^2 on the rim.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fastfem.checks import Array, one_of, real_array, require_memory
from fastfem.inverse.control import Control
from fastfem.inverse.maps import (
    Linear,
    as_map,
    banded_inverse_root,
    identity,
    inverse,
    inverse_root,
    kronecker,
)
from fastfem.solvers.arrays import Sparse
from fastfem.space.basis import diagonal
from fastfem.space.hats import Line
from fastfem.space.supports import Support

NAMES = "auto", "L2", "H1", "H2", "identity", "first-difference", "second-difference"


class Penalty(NamedTuple):
    """q @ gram @ q is the penalty before the `free` directions are taken out of it."""

    name: str
    root: Linear
    gram: Linear
    diagonal: Array  # of gram
    free: Array

    @property
    def rough(self) -> bool:
        """Whether it takes no derivatives, and so is well conditioned."""
        return self.name in ("L2", "identity")


def checked_penalty(given: Any, control: Control) -> str | Sparse:
    """Return a name or a sparse matrix that suits the unknown."""
    if isinstance(given, str):
        one_of("penalty", given, NAMES)
        if "difference" in given and control.support.size > 1 and not control.support.lines:
            raise ValueError(f'penalty="{given}" needs an unknown along a curve; use "H1" or "H2"')
        return given
    if not sp.issparse(given):
        given = real_array("penalty", given)
    if given.ndim != 2 or given.shape[1] != control.size or not given.shape[0]:
        raise ValueError(
            f"penalty must be one of {NAMES} or a matrix with {control.size} columns, one for each "
            f"unknown; found shape {given.shape}"
        )
    matrix = sp.csr_array(given, copy=True)
    matrix.data = real_array("penalty", matrix.data)
    return matrix


def build_penalty(given: str | Sparse, control: Control, open_rim: Array | float = 1.0) -> Penalty:
    """Build a checked penalty other than `"auto"`. H2 holds the slope where `open_rim` is zero."""
    if not isinstance(given, str):
        return _from_matrix(given)
    root, gram = _factor(given, control.support, open_rim)
    entries = gram.diagonal()
    if control.line is not None:
        time_root: Linear
        wide = control.levels <= 300 < control.support.size  # far more columns than levels
        if given == "L2":
            time_gram = control.time_gram()
            time_root = (banded_inverse_root if wide else inverse_root)(time_gram)
        else:
            time_root, time_gram = _factor(given, control.line, 1.0)
            if wide:  # one dense product beats many solves
                time_root = time_root @ np.eye(control.levels)
        root, entries = kronecker(time_root, root), np.kron(time_gram.diagonal(), entries)
        gram = kronecker(time_gram, gram)
    return Penalty(given, as_map(root), gram, entries, np.zeros((control.size, 0)))


def _factor(name: str, axis: Support | Line, open_rim: Array | float) -> tuple[Linear, Sparse]:
    """Return the root and the Gram matrix in space alone, or in time alone."""
    if name == "identity" or (axis.size == 1 and "difference" in name):
        return identity(axis.size), identity(axis.size)
    if "difference" in name:
        matrix = _differences(axis, 1 if name == "first-difference" else 2)
        return inverse(matrix, "direct"), matrix.T @ matrix
    if axis.size == 1:
        return sp.csr_array(axis.mass.toarray() ** -0.5), axis.mass
    gram = axis.mass if name == "L2" else axis.mass + axis.extent**2 * axis.stiffness
    if name != "H2":
        return inverse_root(gram), gram
    lumped = axis.mass.diagonal() * (axis.mass.sum() / axis.mass.trace())
    lumped += axis.extent * axis.rim * open_rim
    whole = type(axis) is Support and axis.facets is None
    smoothing = inverse(gram, nesting=axis.basis.nesting if whole else None)  # type: ignore[union-attr]
    return smoothing @ as_map(diagonal(np.sqrt(lumped))), gram @ diagonal(1 / lumped) @ gram


def _differences(axis: Support | Line, order: int) -> Sparse:
    """Return bidiag(-1, 1) / h or tridiag(-1, 2, -1) / h^2 along each curve."""
    stencil = partial(sp.diags_array, [-1.0, 1.0], offsets=[0, 1])
    if order == 2:
        stencil = partial(sp.diags_array, [-1.0, 2.0, -1.0], offsets=[-1, 0, 1])
    blocks = [stencil(shape=(len(path),) * 2) / spacing**order for path, spacing in axis.lines]
    places = np.argsort(np.concatenate([path for path, _ in axis.lines]))
    return sp.csr_array(sp.block_diag(blocks))[:, places]


def _from_matrix(matrix: Sparse) -> Penalty:
    size = matrix.shape[1]
    gram = matrix.T @ matrix
    if size > 3000 and matrix.shape[0] == size:
        return Penalty(
            "matrix", inverse(matrix, "direct"), gram, gram.diagonal(), np.zeros((size, 0))
        )
    cure = "use a named penalty, or a square and invertible one"
    require_memory("this penalty matrix", 60 * max(matrix.shape) * size, cure)
    _, sizes, directions = scipy.linalg.svd(matrix.toarray(), full_matrices=matrix.shape[0] < size)
    rank = np.count_nonzero(sizes > 1e-14 * np.sqrt(size) * sizes[0])
    if not rank:
        raise ValueError("penalty is the zero matrix, whose null space no data can fix")
    root = as_map(directions[:rank].T / sizes[:rank])
    return Penalty("matrix", root, gram, gram.diagonal(), directions[rank:].T)
