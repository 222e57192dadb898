"""Places inside cells, where coefficients are sampled and functions are evaluated.

Quadrature points, boundary nodes and sensors are all `Sites`. Arrays over them end in the two
axes (cells, points); components come first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fastfem.checks import Array
from fastfem.mesh.geometry import Geometry
from fastfem.mesh.quadrature import gauss_rule
from fastfem.threads import Lazy

CHUNK = 1 << 16
"""How many sites are sampled at once: enough to hide Python, few enough to stay in cache."""


@dataclass(frozen=True, eq=False)
class Sites:
    """The same number of places in each of some cells."""

    geometry: Geometry
    cells: Array
    places: Array  # (cells or 1, points, dim) on the reference cell
    faces: Array | None = None  # the local face of each cell, for sites on facets
    rule: Array | None = None  # the reference weights, for quadrature points
    radial: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of points in each."""
        return len(self.cells), self.places.shape[1]

    @property
    def size(self) -> int:
        """The number of sites."""
        return len(self.cells) * int(self.places.shape[1])

    def __getitem__(self, rows: Array | slice) -> "Sites":
        return replace(
            self,
            cells=self.cells[rows],
            places=self.places if len(self.places) == 1 else self.places[rows],
            faces=None if self.faces is None else self.faces[rows],
        )

    def chunks(self, size: int = CHUNK) -> Iterator["Sites"]:
        """Yield the sites about `size` at a time."""
        step = max(1, size // self.shape[1])
        return (self[start : start + step] for start in range(0, len(self.cells), step))

    @Lazy
    def x(self) -> Array:
        """The coordinates."""
        geometry = self.geometry
        table = geometry.element.values(self.places)
        return geometry.interpolate(geometry.points, self.cells, table)

    @property
    def points(self) -> Array:
        """The coordinates as (sites, dim)."""
        return self.x.reshape(len(self.x), -1).T

    @Lazy
    def jacobian(self) -> Array:
        """The derivative of coordinate a along reference axis b, at [a, b]."""
        geometry = self.geometry
        tables = [geometry.element.slopes(self.places, b) for b in range(geometry.dim)]
        return np.stack([geometry.interpolate(geometry.points, self.cells, t) for t in tables], 1)

    @Lazy
    def _cofactors(self) -> Array:
        j = self.jacobian
        if len(j) == 3:
            return np.array([np.cross(j[a - 2], j[a - 1], axis=0) for a in range(3)])
        return np.array([[j[1, 1], -j[1, 0]], [-j[0, 1], j[0, 0]]]) if len(j) == 2 else j**0

    @Lazy
    def determinant(self) -> Array:
        """The Jacobian's determinant, which is negative in clockwise cells."""
        return dot(self.jacobian[0], self._cofactors[0])

    @Lazy
    def pullback(self) -> Array:
        """The matrix that turns reference gradients into gradients."""
        return np.asarray(self._cofactors / self.determinant)

    @Lazy
    def _outward(self) -> Array:
        reference = self.geometry.element.face_normals[self.faces]
        return np.asarray(np.einsum("abcq,cb->acq", self.pullback, reference))

    @Lazy
    def depth(self) -> Array:
        """The cell's extent normal to the facet."""
        return np.asarray(dot(self._outward, self._outward) ** -0.5)

    @Lazy
    def normals(self) -> Array:
        """The unit normal that points out of the cell."""
        return np.asarray(self._outward * self.depth)

    @Lazy
    def weights(self) -> Array:
        """The quadrature weights, with 2 pi r when axisymmetric."""
        weights = np.abs(self.determinant) * self.rule
        if self.faces is not None:
            weights /= self.depth
        return np.asarray(weights * 2 * np.pi * np.abs(self.x[0]) if self.radial else weights)


def dot(left: Array, right: Array) -> Array:
    """Contract the leading axes of two arrays over sites."""
    return np.asarray(np.einsum("a...,a...->...", left, right))


def in_cells(
    geometry: Geometry, degree: int, cells: Array | None = None, radial: bool = False
) -> Sites:
    """Return the Gauss points of some cells, or of all."""
    places, rule = gauss_rule(geometry.element.shape, degree)
    cells = np.arange(len(geometry.cells)) if cells is None else cells
    return Sites(geometry, cells, places[None], None, rule, radial)


def on_facets(geometry: Geometry, degree: int, facets: Array, radial: bool = False) -> Sites:
    """Return the Gauss points of some facets."""
    places, rule = gauss_rule(geometry.element.facet.shape, degree)
    return replace(at_facet_places(geometry, facets, places[None]), rule=rule, radial=radial)


def at_facet_places(geometry: Geometry, facets: Array, places: Array) -> Sites:
    """Return the sites at (facets or 1, points, dim - 1) places of the reference facet."""
    cells, faces = np.divmod(facets, geometry.faces)
    return Sites(geometry, cells, geometry.element.on_faces(places, faces), faces)


def at_centres(geometry: Geometry, cells: Array) -> Sites:
    """Return one site in the middle of each cell."""
    return Sites(geometry, cells, geometry.element.centre[None, None])
