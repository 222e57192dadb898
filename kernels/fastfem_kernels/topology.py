"""Numbering of the edges, faces and nodes that cells share."""

from fastfem_kernels.compile import Array, kernel


@kernel
def number_entities(cells: Array, local: Array, heads: Array, table: Array, out: Array) -> int:
    """Number the entities `cells[:, local]` as they first appear, and return their count.

    An entity is known by its three lowest vertices. `heads`, filled with -1, chains the
    entities of each lowest vertex through `table`, which has three columns.
    """
    count = 0
    for cell in range(len(cells)):
        for entity in range(len(local)):
            low = middle = high = 2**31 - 1
            for corner in local[entity]:
                vertex = cells[cell, corner]
                high = min(high, max(middle, vertex))
                middle = min(middle, max(low, vertex))
                low = min(low, vertex)
            found = heads[low]
            while found >= 0 and (table[found, 0] != middle or table[found, 1] != high):
                found = table[found, 2]
            if found < 0:
                found = count
                table[found, 0], table[found, 1], table[found, 2] = middle, high, heads[low]
                heads[low] = found
                count += 1
            out[cell, entity] = found
    return count


@kernel
def renumber(nodes: Array, order: Array, numbers: Array) -> int:
    """Renumber `nodes` in place as they first appear in `order`; `numbers` starts as -1."""
    count = 0
    for cell in order:
        for i in range(nodes.shape[1]):
            old = nodes[cell, i]
            if numbers[old] < 0:
                numbers[old] = count
                count += 1
            nodes[cell, i] = numbers[old]
    return count
