"""SciPy's matrices and NumPy's blocks in the forms that kernels take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fastfem.checks import Array
from fastfem.threads import in_threads, shares
from fastfem_kernels import sparse
from fastfem_kernels.lanes import as_lanes
from fastfem_kernels.sparse import Csr

Sparse = Any
"""A SciPy sparse array; SciPy ships no types."""

WIDTHS = 1, 4, 8, 16
"""How many columns a block may hold."""


class Block:
    """Zeroed columns that are interleaved in memory: `array` for NumPy, `lanes` for kernels."""

    def __init__(self, rows: int, width: int, dtype: DTypeLike = np.float64) -> None:
        size = rows * width * np.dtype(dtype).itemsize
        memory = np.zeros(size + 64, np.uint8)
        start = -memory.ctypes.data % 64  # so that a row never straddles two cache lines
        self.array: Array = memory[start : start + size].view(dtype).reshape(rows, width)
        self.lanes = as_lanes(self.array)

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel as empty work space, since copies of the two views would not share memory."""
        return Block, (*self.array.shape, self.array.dtype)


def lane_width(columns: int) -> int:
    """Return the narrowest compiled width that holds a block."""
    return next(width for width in WIDTHS if width >= columns)


def padded(columns: Array) -> Block:
    """Copy a few columns into a block."""
    block = Block(len(columns), lane_width(columns.shape[1]))
    block.array[:, : columns.shape[1]] = columns
    return block


def narrow(matrix: Sparse) -> Sparse:
    """Return a CSR array with the 32-bit indices that pyamg and the kernels need."""
    matrix = sp.csr_array(matrix)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    return matrix


def parts(matrix: Sparse, dtype: DTypeLike = np.float64) -> Csr:
    """Return the arrays of a CSR matrix for a kernel."""
    indptr, indices = (a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices))
    return indptr.view("u4"), indices.view("u4"), matrix.data.astype(dtype, copy=False)


def product(matrix: Sparse, x: Array) -> Array:
    """Return matrix @ x for CSR and columns that each lie together, in threads."""
    vectors, out = np.ascontiguousarray(x.T), np.empty((x.shape[1], matrix.shape[0]))
    own = parts(matrix)
    in_threads(lambda some: sparse.multiply(own, vectors[some], out[some]), shares(len(out), 4))
    return out.T


def substituted(triangle: Sparse, upper: bool, b: Array) -> Array:
    """Solve with a small CSR triangle for very many columns."""
    out = np.empty(b.shape)
    sparse.substitute_levels(parts(triangle), np.ascontiguousarray(b), out, upper)
    return out


def _room(matrix: Sparse, dtype: DTypeLike) -> Csr:
    rows, entries = matrix.shape[0], matrix.nnz
    return np.empty(rows + 1, "u4"), np.empty(entries, "u4"), np.empty(entries, dtype)


def triangle(matrix: Sparse, left: Array, right: Array, upper: bool, dtype: DTypeLike) -> Csr:
    """Return a strict triangle of diag(left) @ matrix @ diag(right)."""
    indptr, indices, data = out = _room(matrix, dtype)
    sparse.triangle(parts(matrix), left, right, upper, out)
    return indptr, indices[: indptr[-1]], data[: indptr[-1]]


def _filtered(kernel: Callable[..., None], matrix: Sparse, setting: Any) -> Sparse:
    indptr, indices, data = out = _room(matrix, np.float64)
    kernel(parts(matrix), setting, out)
    arrays = data[: indptr[-1]], indices[: indptr[-1]].view("i4"), indptr.view("i4")
    return sp.csr_array(arrays, shape=matrix.shape)


def decoupled(matrix: Sparse, fixed: Array) -> Sparse:
    """Return a copy in which the fixed rows and columns keep only their diagonal."""
    return _filtered(sparse.decouple, matrix, fixed)


def strong_couplings(matrix: Sparse) -> Sparse:
    """Return the negative entries along which the error is smooth."""
    return _filtered(sparse.strong_couplings, matrix, 0.25)


def local_order(matrix: Sparse) -> Array | None:
    """Return an order that keeps neighbours together, if a large matrix's own does not."""
    size = matrix.shape[0]
    if size < 50_000:
        return None
    sample = matrix[(rows := np.arange(0, size, size // 499))].tocoo()
    if np.sum(np.abs(rows[sample.row] - sample.col) > size / 10) <= sample.nnz / 5:
        return None
    return np.array(reverse_cuthill_mckee(matrix, symmetric_mode=True))


def is_symmetric(matrix: Sparse, diagonal: Array) -> bool:
    """Say whether a matrix with sorted indices is symmetric to rounding."""
    arrays = parts(matrix)
    tolerances = np.sqrt(1e-13 * np.abs(diagonal))
    return bool(sparse.is_symmetric(arrays, tolerances, arrays[0].copy()))
