"""Point location through a tree of boxes over cells that are listed near their neighbours."""

import numpy as np

from fastfem_kernels.compile import Array, inline, kernel

BRANCHES = 8


@kernel
def z_order_keys(
    points: Array, low: Array, scale: float, bits: int, spread: Array, out: Array
) -> None:
    """Interleave the bits of each point's coordinates. `spread` spaces out those of any byte."""
    dim = points.shape[1]
    for i in range(len(points)):
        key = 0
        for axis in range(dim):
            whole = int((points[i, axis] - low[axis]) * scale)
            for shift in range(0, bits, 8):
                key |= spread[whole >> shift & 255] << (shift * dim + axis)
        out[i] = key


@kernel
def bound_cells(points: Array, cells: Array, order: Array, margins: Array, boxes: Array) -> None:
    """Box each run of `BRANCHES` cells, widened by a margin for each cell or one for all."""
    for axis in range(points.shape[1]):
        for leaf in range(len(boxes)):
            low, high = np.inf, -np.inf
            for k in range(leaf * BRANCHES, min((leaf + 1) * BRANCHES, len(order))):
                cell = order[k]
                margin = margins[min(cell, len(margins) - 1)]
                for node in range(cells.shape[1]):
                    value = points[cells[cell, node], axis]
                    low, high = min(low, value - margin), max(high, value + margin)
            boxes[leaf, 0, axis], boxes[leaf, 1, axis] = low, high


@inline
def _near(points: Array, nodes: Array, point: Array, margin: float) -> bool:
    for axis in range(len(point)):
        low, high = np.inf, -np.inf
        for node in nodes:
            low, high = min(low, points[node, axis]), max(high, points[node, axis])
        if not low - margin <= point[axis] <= high + margin:
            return False
    return True


@inline
def _linearise(terms: Array, powers: Array, place: Array, out: Array) -> None:
    """Fill out[:3] with a polynomial map's derivatives at `place`, and out[3] with its value."""
    for row in range(4):
        out[row, 0] = out[row, 1] = out[row, 2] = 0.0
    for term in range(len(powers)):
        for row in range(4):
            factor = 1.0
            for axis in range(powers.shape[1]):
                power = powers[term, axis]
                if axis == row:
                    factor, power = factor * power, power - 1
                for _ in range(power):
                    factor *= place[axis]
            if row == 3 or row < powers.shape[1]:
                for axis in range(3):
                    out[row, axis] += factor * terms[term, axis]


@inline
def _dot(rows: Array, i: int, j: int) -> float:
    total: float = rows[i, 0] * rows[j, 0] + rows[i, 1] * rows[j, 1] + rows[i, 2] * rows[j, 2]
    return total


@inline
def _descend(terms: Array, powers: Array, simplex: bool, place: Array, work: Array) -> float:
    """Move `place` within the reference cell until the map is nearest zero; return the gap."""
    dim = powers.shape[1]
    for axis in range(3):
        place[axis] = 1 / (dim + 1) if simplex else 0.5
    moved, value = 1.0, len(place)  # the row of `work` that holds the map's value
    for step in range(30):
        _linearise(terms, powers, place, work)
        if moved < 1e-13 or step == 29:
            break
        # Gram-Schmidt solves the least-squares step, which also serves facets.
        for a in range(dim):
            for b in range(a):
                work[4 + b, a] = _dot(work, a, b) / _dot(work, b, b)
                for axis in range(3):
                    work[a, axis] -= work[4 + b, a] * work[b, axis]
        for a in range(dim - 1, -1, -1):
            work[7, a] = _dot(work, a, value) / _dot(work, a, a)
            for b in range(a + 1, dim):
                work[7, a] -= work[4 + a, b] * work[7, b]
        total = moved = 0.0
        for a in range(dim):
            work[7, a] = min(max(place[a] - work[7, a], 0.0), np.inf if simplex else 1.0)
            total += work[7, a]
        for a in range(dim):
            target = work[7, a] / max(total, 1.0) if simplex else work[7, a]
            moved, place[a] = max(moved, abs(target - place[a])), target
    return float(np.sqrt(_dot(work, value, value)))


def search_room(terms: int) -> tuple[Array, Array, Array, Array]:
    """Return work space for `find_nearest`, since allocating in a kernel slows its compilation."""
    return np.zeros((terms, 3)), np.zeros(3), np.zeros((8, 3)), np.zeros((32 * BRANCHES, 2), int)


@kernel
def find_nearest(
    mesh: tuple[Array, Array, Array, Array],
    element: tuple[Array, Array, bool],
    tree: tuple[Array, Array],
    enough: float,
    queries: Array,
    out: tuple[Array, Array, Array],
    room: tuple[Array, Array, Array, Array],
) -> None:
    """Find each query's nearest cell, place in it and gap, among cells whose boxes hold it.

    `mesh` is (points, cells, order, margins). `element` is (powers, coefficients, simplex) for
    its monomials. `tree` is (boxes, starts), leaves first. A gap within `enough` ends a search.
    """
    points, cells, order, margins = mesh
    powers, coefficients, simplex = element
    boxes, starts = tree
    found, places, gaps = out
    terms, place, work, stack = room
    for query in range(len(queries)):
        point = queries[query]
        found[query], gaps[query] = -1, np.inf
        stack[0, 0], stack[0, 1], depth = len(starts) - 2, 0, 1
        while depth and gaps[query] > enough:
            depth -= 1
            level, box = stack[depth, 0], stack[depth, 1]
            below = starts[level] - starts[level - 1] if level else len(order)
            for child in range(box * BRANCHES, min((box + 1) * BRANCHES, below)):
                if level:
                    at, inside = starts[level - 1] + child, True
                    for axis in range(len(point)):
                        inside &= boxes[at, 0, axis] <= point[axis] <= boxes[at, 1, axis]
                    if inside:
                        stack[depth, 0], stack[depth, 1] = level - 1, child
                        depth += 1
                    continue
                cell = order[child]
                nodes = cells[cell]
                if not _near(points, nodes, point, margins[min(cell, len(margins) - 1)]):
                    continue
                for term in range(len(powers)):
                    for axis in range(len(point)):
                        total = 0.0
                        for i in range(len(nodes)):
                            total += coefficients[term, i] * (points[nodes[i], axis] - point[axis])
                        terms[term, axis] = total
                gap = _descend(terms, powers, simplex, place, work)
                if gap < gaps[query]:
                    found[query], gaps[query] = cell, gap
                    for axis in range(places.shape[1]):
                        places[query, axis] = place[axis]
                    if gap <= enough:
                        break
