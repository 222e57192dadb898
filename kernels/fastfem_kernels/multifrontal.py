"""Cholesky factorisation of one dense front after another.

A front is a lower triangle of 4 x 4 tiles, one row of tiles after another, and each column of a
tile is one vector. So a row of tiles is a contiguous run of vectors, as matrix products want it.
The diagonal of the factor is stored inverted.
"""

from math import sqrt
from typing import Any

from fastfem_kernels.compile import Array, inline, kernel
from fastfem_kernels.lanes import load_run, prefetch, store_run
from fastfem_kernels.sparse import Csr, expect_row, signed, unsigned

_CACHE = 40_000
"""How many numbers stay in the second-level cache while others stream past."""


@inline
def _row(tile: int) -> int:
    """Return where a row of tiles starts in its front."""
    return 8 * tile * (tile + 1)


@inline
def _entry(front: int, row: int) -> int:
    """Return the place of a row's first entry; the others follow at steps of four."""
    index: int = signed(row)
    return front + _row(index >> 2) + (index & 3)


@inline
def _get(a: Array, at: int) -> Any:
    return load_run(a, at), load_run(a, at + 4), load_run(a, at + 8), load_run(a, at + 12)


@inline
def _put(a: Array, at: int, tile: Any) -> None:
    store_run(a, at, tile[0])
    store_run(a, at + 4, tile[1])
    store_run(a, at + 8, tile[2])
    store_run(a, at + 12, tile[3])


@inline
def _less(tile: Any, column: Any, a: Array, at: int) -> Any:
    """Subtract the product of a column with the four numbers at `at`."""
    return (
        tile[0] - a[unsigned(at)] * column,
        tile[1] - a[unsigned(at + 1)] * column,
        tile[2] - a[unsigned(at + 2)] * column,
        tile[3] - a[unsigned(at + 3)] * column,
    )


@inline
def _divided(tile: Any, a: Array, at: int) -> Any:
    """Multiply by the inverse transpose of the factored tile at `at`."""
    first = tile[0] * a[unsigned(at)]
    second = (tile[1] - a[unsigned(at + 1)] * first) * a[unsigned(at + 5)]
    third = tile[2] - a[unsigned(at + 2)] * first - a[unsigned(at + 6)] * second
    third *= a[unsigned(at + 10)]
    fourth = tile[3] - a[unsigned(at + 3)] * first - a[unsigned(at + 7)] * second
    return first, second, third, (fourth - a[unsigned(at + 11)] * third) * a[unsigned(at + 15)]


@inline
def _factor_tile(a: Array, at: int) -> None:
    for j in range(4):
        inverse = a[unsigned(at + 5 * j)] = 1 / sqrt(a[unsigned(at + 5 * j)])
        for i in range(j + 1, 4):
            entry = a[unsigned(at + 4 * j + i)] = a[unsigned(at + 4 * j + i)] * inverse
            for k in range(j + 1, i + 1):
                a[unsigned(at + 4 * k + i)] -= entry * a[unsigned(at + 4 * j + k)]


@kernel
def eliminate(a: Array, front: int, pivots: int, tiles: int, columns: tuple[int, int]) -> None:
    """In a range of columns of tiles, factor those before `pivots` and update the rest."""
    band = max(_CACHE // (32 * pivots), 2) * 2
    for top in range(columns[0], tiles, band):
        bottom = min(top + band, tiles)
        for j in range(columns[0], min(bottom, columns[1])):
            own, depth = front + _row(j), 16 * min(j, pivots)
            for i in range(max(top, j), bottom, 2):  # an odd last row is its own partner
                upper, lower = front + _row(i), front + _row(min(i + 1, bottom - 1))
                first, second = _get(a, upper + 16 * j), _get(a, lower + 16 * j)
                for k in range(0, depth, 4):
                    first = _less(first, load_run(a, upper + k), a, own + k)
                    second = _less(second, load_run(a, lower + k), a, own + k)
                if j < pivots:
                    if i == j:
                        _put(a, own + depth, first)
                        _factor_tile(a, own + depth)
                    else:
                        _put(a, upper + depth, _divided(first, a, own + depth))
                    if lower != own:
                        _put(a, lower + depth, _divided(second, a, own + depth))
                else:
                    _put(a, upper + 16 * j, first)
                    _put(a, lower + 16 * j, second)


@kernel
def exchange(a: Array, front: int, rows: tuple[int, int], panel: Array, outward: bool) -> None:
    """Copy a range of rows of a front's first columns to `panel`, column by column, or back."""
    first, last = rows
    for block in range(first, last, 32):  # so that both sides use whole cache lines
        for column in range(len(panel) // (last - first)):
            for row in range(block, min(block + 32, last), 4):
                here, there = _entry(front, row) + 4 * column, column * (last - first) + row - first
                if outward:
                    store_run(panel, there, load_run(a, here))
                else:
                    store_run(a, here, load_run(panel, there))


@inline
def _extend(a: Array, front: int, child: int, skipped: int, places: Array, count: int) -> None:
    """Add a child's Schur complement, whose rows after the `skipped` pivots go to `places`."""
    for row in range(0, count, 4):
        source = _entry(child, skipped + row) + 4 * skipped
        targets = (
            _entry(front, places[unsigned(row)]),
            _entry(front, places[unsigned(row + 1)]),
            _entry(front, places[unsigned(row + 2)]),
            _entry(front, places[unsigned(row + 3)]),
        )
        for column in range(row):
            shift = 4 * signed(places[unsigned(column)])
            for i in range(4):
                a[unsigned(targets[i] + shift)] += a[unsigned(source + 4 * column + i)]
        for j in range(4):
            shift = 4 * signed(places[unsigned(row + j)])
            for i in range(j, 4):
                a[unsigned(targets[i] + shift)] += a[unsigned(source + 4 * (row + j) + i)]


@kernel
def factor(
    system: tuple[Csr, Array, Array, Array],
    tree: tuple[Array, Array, Array, Array, Array, Array],
    span: tuple[int, int, int],
    work: tuple[Array, Array, Array],
    out: tuple[Array, Array],
) -> None:
    """Factor a span of fronts, whose earlier children wait on the stack.

    `span` is (start, stop, deferred), the last being a front whose update is left to the caller.
    `system` is (matrix, load or nothing, each row's node, each node's row). A load rides along as
    the last row of every front. `tree` holds each front's first pivot, the bounds and the entries
    of its list of rows, its first descendant, its offset on the stack, and its offset in the
    factor or -1. `work` is the stack and two lists of integers. `out` is the factor, and for each
    row how many times its diagonal entry exceeds its pivot.
    """
    (indptr, indices, data), load, nodes, positions = system
    starts, bounds, rows, eldest, offsets, stored = tree
    a, local, places = work
    deferred = span[2]
    for own in range(span[0], span[1]):
        front, start, pivots = offsets[own], starts[own], starts[own + 1] - starts[own]
        first, size = bounds[own], bounds[own + 1] - bounds[own]
        for at in range(front, front + _row(size >> 2), 4):
            store_run(a, at, 0.0)
        for i in range(size):
            local[rows[unsigned(first + i)]] = i
        local[len(nodes)] = size - 1

        for j in range(pivots):
            node, diagonal = nodes[unsigned(start + j)], unsigned(_entry(front, j) + 4 * j)
            later = nodes[unsigned(min(start + j + 24, len(nodes) - 1))]
            if later >= 0:
                expect_row(system[0], later)
                prefetch(data, indptr[unsigned(later)])
                prefetch(data, indptr[unsigned(later)] + 8)
            if node < 0:
                a[diagonal] = 1.0
            else:
                for k in range(indptr[unsigned(node)], indptr[unsigned(node + 1)]):
                    row = positions[indices[k]]
                    if row >= start + j:
                        i = signed(local[row])
                        # A tiny entry without a mirror image may have no row here.
                        if i < size and rows[unsigned(first + i)] == row:
                            a[unsigned(_entry(front, i) + 4 * j)] += data[k]
                if len(load):
                    a[unsigned(_entry(front, size - 1) + 4 * j)] = load[unsigned(node)]
            out[1][unsigned(start + j)] = a[diagonal]

        child = own - 1
        while child >= eldest[own]:
            skipped = starts[child + 1] - starts[child]
            border = bounds[child] + skipped
            for i in range(bounds[child + 1] - border):
                places[unsigned(i)] = local[rows[unsigned(border + i)]]
            _extend(a, front, offsets[child], skipped, places, bounds[child + 1] - border)
            child = eldest[child] - 1

        last = (pivots if own == deferred else size) >> 2
        eliminate(a, front, pivots >> 2, size >> 2, (signed(0), last))
        for j in range(pivots):
            out[1][unsigned(start + j)] *= a[unsigned(_entry(front, j) + 4 * j)] ** 2
        at = stored[own]
        for tile in range(size >> 2 if at >= 0 else 0):
            for k in range(0, 4 * min(4 * tile + 4, pivots), 4):
                store_run(out[0], at, load_run(a, front + _row(tile) + k))
                at += 4
