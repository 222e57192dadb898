"""Meshes of intervals, rectangles and boxes."""

from itertools import permutations
from math import factorial, prod

import numpy as np

from fastfem.checks import Array, increasing, whole_number
from fastfem.mesh.elements import Shape, lagrange
from fastfem.mesh.geometry import Geometry, require_size

_SIDES = ("left", "right"), ("bottom", "top"), ("back", "front")


def grid(
    shape: Shape, counts: tuple[object, ...], extents: tuple[object, ...]
) -> tuple[Geometry, dict[str | int, Array]]:
    """Return a tensor grid, numbered with x fastest, and the facets of its sides."""
    names = ["n"] if shape.dim == 1 else ["nx", "ny", "nz"][: shape.dim]
    given = [_axis(*axis) for axis in zip(names, counts, "xyz", extents, strict=False)]
    element = lagrange(shape, 1)
    pieces = factorial(shape.dim) if shape.simplex else 1
    require_size(element, prod(count for count, _ in given) * pieces)
    axes = tuple(
        x
        if len(x) == count + 1
        else increasing(f"the nodes in {name}", np.linspace(x[0], x[1], count + 1))
        for name, (count, x) in zip("xyz", given, strict=False)
    )
    sizes = [len(x) for x in axes]
    points = np.empty((*sizes[::-1], shape.dim))
    for axis, x in enumerate(axes):
        points[..., axis] = x.reshape(-1, *[1] * axis)
    strides = np.cumprod([1, *sizes[:-1]])
    offsets = _split(shape)
    vertices = np.arange(prod(sizes), dtype=np.int32).reshape(sizes[::-1])
    origins = vertices[(slice(-1),) * shape.dim]
    first_row = vertices.ravel()[: sizes[0] - 1, None, None] + (offsets @ strides).astype(np.int32)
    cells = origins[..., :1] + first_row.ravel()  # a long inner axis is far quicker to fill
    geometry = Geometry(
        element, points.reshape(-1, shape.dim), cells.reshape(-1, element.size), axes=axes
    )

    blocks = np.arange(origins.size).reshape(origins.shape)
    sides: dict[str | int, Array] = {}
    for axis, pair in enumerate(_SIDES[: shape.dim]):
        for end, name in enumerate(pair):
            layer = blocks.take(-end, axis=shape.dim - 1 - axis).reshape(-1, 1)
            local = np.flatnonzero((offsets[:, shape.faces, axis] == end).all(axis=-1))
            sides[name] = (layer * pieces * geometry.faces + local).ravel()
    geometry.outer = np.sort(np.concatenate(list(sides.values())))
    return geometry, sides


def _axis(count_name: str, count: object, name: str, extent: object) -> tuple[int, Array]:
    """Read one direction: a number of cells between two ends, or all the coordinates."""
    if np.ndim(count) == 1:  # type: ignore[arg-type]
        if not np.array_equal(extent, (0, 1)):  # type: ignore[arg-type]
            raise ValueError(f"{count_name} holds coordinates, so leave out {name}")
        count, name, extent = None, count_name, count
    if np.isscalar(extent):
        raise ValueError(f"{name} must give both ends, as in {name}=(0, {extent!s})")
    x = increasing(f"the coordinates {name}", extent)
    cells = len(x) - 1 if count is None else whole_number(count_name, count, 1)
    if len(x) < 2 or len(x) not in (2, cells + 1):
        raise ValueError(f"{name} must hold two ends or {cells + 1} coordinates, found {len(x)}")
    return cells, x


def _split(shape: Shape) -> Array:
    """Return the corners of the cells that fill the unit cube, as (cells, corners, dim)."""
    if not shape.simplex:
        return np.array([shape.corners])
    paths = []
    for steps in permutations(np.eye(shape.dim, dtype=int)):
        path = np.cumsum([0 * steps[0], *steps], axis=0)
        if np.linalg.det(steps) < 0:
            path[[0, 2]] = path[[2, 0]]
        paths.append(path)
    return np.array(paths)
