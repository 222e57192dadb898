"""Products of CSR rows with blocks of columns, and the set-up of matrices for them.

A matrix is the tuple (indptr, indices, data) with unsigned indices, which spare Numba its test
for negative ones. A block holds its columns interleaved, so one matrix entry feeds one vector
instruction.
"""

from typing import Any

from fastfem_kernels.compile import Array, inline, kernel
from fastfem_kernels.lanes import load, store, zero_like

Csr = tuple[Array, Array, Array]


@inline
def add_row(total: Any, matrix: Csr, row: int, x: Array) -> Any:
    """Return total + matrix[row] @ x."""
    indptr, indices, data = matrix
    for k in range(indptr[row], indptr[row + 1]):
        total += data[k] * load(x, indices[k])
    return total


@inline
def add_column(matrix: Csr, row: int, amount: Any, x: Array) -> None:
    """Add matrix[row].T * amount to x."""
    indptr, indices, data = matrix
    for k in range(indptr[row], indptr[row + 1]):
        store(x, indices[k], load(x, indices[k]) + data[k] * amount)


@kernel
def multiply(matrix: Csr, x: Array, out: Array, dot: Array) -> None:
    """Set out = matrix @ x, and dot = x . out for each column."""
    total = zero_like(dot)
    for row in range(len(out)):
        value = add_row(zero_like(out), matrix, row, x)
        store(out, row, value)
        total += value * load(x, row)
    store(dot, 0, total)


@kernel
def residual(matrix: Csr, b: Array, x: Array, out: Array, squares: Array) -> None:
    """Set out = b - matrix @ x. `squares` gets its squared norm, and that of |matrix| x."""
    indptr, _, data = matrix
    norm, size = zero_like(squares), zero_like(squares)
    for row in range(len(out)):
        value = load(b, row) - add_row(zero_like(out), matrix, row, x)
        store(out, row, value)
        weight = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            weight += abs(data[k])
        bound = weight * load(x, row)
        norm += value * value
        size += bound * bound
    store(squares, 0, norm)
    store(squares, 1, size)


@kernel
def substitute_columns(strict: Csr, x: Array, backward: bool) -> None:
    """Solve (I + strict.T) y = x in place."""
    for step in range(len(x)):
        row = len(x) - 1 - step if backward else step
        add_column(strict, row, 0.0 - load(x, row), x)


@kernel
def substitute_rows(strict: Csr, x: Array, backward: bool) -> None:
    """Solve (I + strict) y = x in place."""
    indptr, indices, data = strict
    for step in range(len(x)):
        row = len(x) - 1 - step if backward else step
        start, end = indptr[row] + 0, indptr[row + 1] + 0
        # A factor's rows are long, and one running sum would wait on itself.
        a = b = c = d = zero_like(x)
        while start + 3 < end:
            a += data[start] * load(x, indices[start])
            b += data[start + 1] * load(x, indices[start + 1])
            c += data[start + 2] * load(x, indices[start + 2])
            d += data[start + 3] * load(x, indices[start + 3])
            start += 4
        for k in range(start, end):
            a += data[k] * load(x, indices[k])
        store(x, row, load(x, row) - ((a + b) + (c + d)))


@kernel
def triangle(matrix: Csr, left: Array, right: Array, upper: bool, out: Csr) -> None:
    """Copy the strict lower or upper triangle of diag(left) @ matrix @ diag(right)."""
    indptr, indices, data = matrix
    end = out[0][0] = 0
    for row in range(len(left)):
        for k in range(indptr[row], indptr[row + 1]):
            column = indices[k]
            if column > row if upper else column < row:
                out[1][end], out[2][end] = column, left[row] * data[k] * right[column]
                end += 1
        out[0][row + 1] = end


@kernel
def decouple(matrix: Csr, fixed: Array, out: Csr) -> None:
    """Copy a matrix without its zeros, keeping only the diagonal in fixed rows and columns."""
    indptr, indices, data = matrix
    end = out[0][0] = 0
    for row in range(len(fixed)):
        for k in range(indptr[row], indptr[row + 1]):
            column = indices[k]
            if column == row or not (data[k] == 0 or fixed[row] or fixed[column]):
                out[1][end], out[2][end] = column, data[k]
                end += 1
        out[0][row + 1] = end


@kernel
def is_symmetric(matrix: Csr, tolerances: Array, cursors: Array) -> bool:
    """Compare a sorted matrix with its transpose, entry (i, j) to tolerances[i] tolerances[j].

    `cursors` starts as a copy of indptr, and walks along each row as its mirror images come by.
    """
    indptr, indices, data = matrix
    for row in range(len(tolerances)):
        for k in range(indptr[row], indptr[row + 1]):
            column = indices[k]
            at, end = cursors[column] + 0, indptr[column + 1]
            while at < end and indices[at] < row:
                at += 1
            cursors[column] = at
            mirror = data[at] if at < end and indices[at] == row else 0.0
            if abs(data[k] - mirror) > tolerances[row] * tolerances[column]:
                return False
    return True
