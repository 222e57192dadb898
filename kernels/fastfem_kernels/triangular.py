"""Solves with a unit lower triangle L, given as the CSR arrays of its strict transpose.

A block of columns fills the lanes by itself. A single column fills them along L instead: runs of
columns with the same rows, the supernodes, are dense once those rows are gathered.
"""

from fastfem_kernels.compile import Array, kernel
from fastfem_kernels.lanes import (
    CELLS,
    cell_zero,
    lane,
    load,
    load_run,
    store,
    store_run,
    zero_like,
)
from fastfem_kernels.sparse import Csr, add_column, add_entries, extent, term, unsigned


@kernel
def substitute_columns(strict: Csr, x: Array, backward: bool) -> None:
    """Solve (I + strict.T) y = x in place, for a block."""
    for step in range(len(x)):
        row = len(x) - 1 - step if backward else step
        add_column(strict, row, 0.0 - load(x, row), x)


@kernel
def substitute_rows(strict: Csr, x: Array) -> None:
    """Solve (I + strict) y = x in place, for a block."""
    for row in range(len(x) - 1, -1, -1):
        k, count = extent(strict, row)
        # A factor's rows are long, and one running sum would wait on itself.
        a = b = zero_like(x)
        while count >= 2:
            a += term(strict, unsigned(k), x)
            b += term(strict, unsigned(k + 1), x)
            k, count = k + 2, count - 2
        store(x, row, load(x, row) - add_entries(a + b, strict, k, count, 1, x))


@kernel
def find_supernodes(strict: Csr, starts: Array) -> int:
    """Fill in where each supernode of a sorted triangle starts, and return their number."""
    indices, size, found = strict[1], len(starts) - 1, 0
    for column in range(size):
        k, count = extent(strict, column)
        before, earlier = extent(strict, max(column - 1, 0))
        same = earlier == count + 1 and indices[before] == column
        for offset in range(count if same else 0):
            same &= indices[before + 1 + offset] == indices[k + offset]
        if not same:
            starts[found] = column
            found += 1
    starts[found] = size
    return found


@kernel
def solve_definite(strict: Csr, starts: Array, pivots: Array, x: Array, work: Array) -> None:
    """Solve L diag(pivots) L.T y = x in place, for one column."""
    _, indices, data = strict
    for node in range(len(starts) - 1):
        first, last = starts[node], starts[node + 1]
        rows, length = extent(strict, first)
        amount = x[unsigned(first)]
        for i in range(length):
            work[unsigned(i)] = x[indices[unsigned(rows + i)]]
        for done in range(last - first):
            at = extent(strict, first + done)[0] - done
            amount = work[unsigned(done - 1)] if done else amount
            whole = done + (length - done) % CELLS  # runs keep their places from column to column
            for i in range(done, whole):
                work[unsigned(i)] -= amount * data[unsigned(at + i)]
            for i in range(whole, length, CELLS):
                store_run(work, i, load_run(work, i) - amount * load_run(data, at + i))
        for i in range(length):
            x[indices[unsigned(rows + i)]] = work[unsigned(i)]

    for node in range(len(starts) - 2, -1, -1):
        first, last = starts[node], starts[node + 1]
        rows, length = extent(strict, first)
        for i in range(last - first - 1, length):
            work[unsigned(i)] = x[indices[unsigned(rows + i)]]
        for done in range(last - first - 1, -1, -1):
            at, column = extent(strict, first + done)[0] - done, unsigned(first + done)
            whole, sums = done + (length - done) % CELLS, cell_zero()
            for i in range(length - CELLS, whole - 1, -CELLS):  # one stream, for the prefetcher
                sums += load_run(work, i) * load_run(data, at + i)
            value = x[column] / pivots[column]
            for i in range(done, whole):
                value -= work[unsigned(i)] * data[unsigned(at + i)]
            for i in range(CELLS):
                value -= lane(sums, i)
            x[column] = work[unsigned(max(done - 1, 0))] = value
