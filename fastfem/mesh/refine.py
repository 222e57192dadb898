"""Uniform refinement: the nodes of the quadratic element become vertices."""

from functools import cache

import numpy as np

from fastfem.checks import Array
from fastfem.mesh.elements import TETRA, TRIANGLE, Shape, lagrange
from fastfem.mesh.geometry import Geometry

# The tetrahedra follow Bey's rule, under which repeated refinement keeps their quality.
_CHILDREN = {
    TRIANGLE: "035 314 542 453",
    TETRA: "0467 4158 6529 7893 4678 5648 6789 8569",
}


@cache
def _children(shape: Shape) -> Array:
    """Return each child's corners among the quadratic element's nodes."""
    if shape in _CHILDREN:
        return np.array([[int(node) for node in child] for child in _CHILDREN[shape].split()])
    corners = np.array(shape.corners)
    return lagrange(shape, 2).nodes_at((corners[:, None] + corners) / 2)


def refine(geometry: Geometry) -> Geometry:
    """Split every cell. Children follow one another, and keep their parent's curved shape."""
    nodes = geometry.quadratic
    children = _children(geometry.element.shape)
    cells = nodes.cells[:, children].reshape(-1, children.shape[1])
    finer = Geometry(geometry.element.linear, nodes.points, cells, parent=geometry)
    if geometry.element.order == 2:
        element = geometry.element
        places = element.linear.values(element.nodes) @ element.nodes[children]
        table = element.values(places.reshape(1, -1, element.dim))
        mapped = geometry.interpolate(geometry.points, np.arange(len(geometry.cells)), table)
        # Vertices keep their numbers, so that multigrid finds them.
        cells = finer.quadratic.cells
        numbers = np.full(len(finer.quadratic.points), -1)
        numbers[cells[:, : children.shape[1]]] = finer.cells
        numbers[numbers < 0] = np.arange(len(finer.points), len(numbers))
        points = np.empty((len(numbers), geometry.dim))
        points[numbers[cells].ravel()] = mapped.reshape(geometry.dim, -1).T
        finer = Geometry(element, points, numbers[cells], parent=geometry)
    finer.outer = child_facets(geometry, geometry.outer)
    return finer


def child_cells(geometry: Geometry, cells: Array) -> Array:
    """Return the cells of the refined geometry that fill the given ones."""
    count = 2**geometry.dim
    return np.ravel(cells[:, None] * count + np.arange(count))


def child_facets(geometry: Geometry, facets: Array) -> Array:
    """Return the facets of the refined geometry that cover the given ones."""
    shape = geometry.element.shape
    corners = _children(shape)[:, shape.faces]
    local = np.array(
        [np.flatnonzero(np.isin(corners, nodes).all(-1)) for nodes in lagrange(shape, 2).face_nodes]
    )
    cells, faces = np.divmod(facets, geometry.faces)
    return np.sort(cells[:, None] * len(corners) * geometry.faces + local[faces], axis=None)
