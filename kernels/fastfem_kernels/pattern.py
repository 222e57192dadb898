"""The CSR pattern of a space, built row by row with no triplets and no global sort."""

from collections.abc import Callable
from functools import cache

from fastfem_kernels.compile import Array, kernel, specialised
from fastfem_kernels.sparse import unsigned


@kernel
def link_rows(dofs: Array, first: int, last: int, heads: Array, links: Array) -> None:
    """Chain the places of each row from `first` to `last` in the flat array `dofs`."""
    for row in range(first, last):
        heads[row] = -1
    for place in range(len(dofs)):
        row = dofs[place]
        if first <= row < last:
            links[place] = heads[row]
            heads[row] = place


@cache
def row_kernel(functions: int) -> Callable[..., int]:
    """Return the kernel that lists the sorted columns of some rows and returns their number.

    It also fills each row's length and its cells' slots. `seen` is zeroed work space.
    """

    def list_columns(
        dofs: Array,
        first: int,
        last: int,
        chains: tuple[Array, Array],
        seen: Array,
        out: tuple[Array, Array, Array],
    ) -> int:
        heads, links = chains
        columns, lengths, slots = out
        end, width = 0, unsigned(functions)
        for row in range(first, last):
            start, place = end, heads[unsigned(row)]
            while place >= 0:
                cell = unsigned(place) // width * width
                for j in range(functions):
                    column = dofs[cell + unsigned(j)]
                    if seen[column] <= start:
                        at = end
                        while at > start and columns[unsigned(at - 1)] > column:
                            columns[unsigned(at)] = columns[unsigned(at - 1)]
                            at -= 1
                        columns[unsigned(at)] = column
                        end += 1
                        seen[column] = end
                place = links[unsigned(place)]
            lengths[unsigned(row)] = end - start
            for at in range(start, end):
                seen[columns[unsigned(at)]] = at + 1
            place = heads[unsigned(row)]
            while place >= 0:
                cell = unsigned(place) // width * width
                for j in range(functions):
                    slot = seen[dofs[cell + unsigned(j)]] - start - 1
                    slots[unsigned(place * functions + j)] = slot
                place = links[unsigned(place)]
        return end

    return specialised(list_columns, functions)


@kernel
def claim_rows(dofs: Array, cells: Array, thread: int, owners: Array) -> None:
    """Give every row of some cells to one thread."""
    for cell in cells:
        for i in range(dofs.shape[1]):
            owners[dofs[cell, i]] = thread


@kernel
def list_cells(dofs: Array, cells: Array, thread: int, owners: Array, out: Array) -> int:
    """List, in order, the cells that touch a thread's rows, and return their number."""
    count = 0
    for cell in cells:
        for i in range(dofs.shape[1]):
            if owners[dofs[cell, i]] == thread:
                out[count] = cell
                count += 1
                break
    return count
