"""Boundary conditions made discrete, each on its own facets.

A natural condition says that the flux is `flux_of_u @ u + flux_of_datum * datum` at the facets'
Gauss points. Its share of the matrix and of the load follows from that alone.
"""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastfem.checks import Array
from fastfem.errors import warn
from fastfem.forward.conditions import Neumann, Nitsche, Robin
from fastfem.forward.data import Datum, Latest
from fastfem.forward.volume import Galerkin
from fastfem.mesh.sites import Sites, dot
from fastfem.solvers.arrays import Sparse
from fastfem.space.basis import Basis, diagonal
from fastfem.space.coefficients import Coefficient, Given, Times
from fastfem.space.supports import Support


class Patch(Datum):
    """A datum that is sampled at sites on some facets."""

    facets: Array
    sites: Sites

    def known(self, times: Times) -> Array:
        """Return the known part at the sites."""
        values = self.offset.history(self.sites, times)
        return np.broadcast_to(values, (len(times), *self.sites.shape)).reshape(len(times), -1)

    def columns(self, support: Support, t: float | None) -> Sparse:
        """Return the unknown's functions at the sites, times the factor."""
        return diagonal(self.factor(self.sites, t), self.sites) @ support.values(self.sites)


class FixedPatch(Patch):
    """Dirichlet's condition. It claims those of its nodes that are not yet `fixed`."""

    imposed = True

    def __init__(
        self, name: str, given: Given, basis: Basis, facets: Array, fixed: Array, timed: bool
    ) -> None:
        super().__init__(name, given, basis, timed)
        dofs = np.unique(basis.nodes.facet_nodes(facets))
        self.facets, self.dofs = facets, dofs[~fixed[dofs]]
        self.sites = basis.at_nodes(self.dofs, facets // basis.geometry.faces)
        fixed[dofs] = True

    def lift(self, t: float | None) -> Sparse:
        """Return the matrix that puts each value in its node's row."""
        arrays = np.ones(len(self.dofs)), self.dofs, np.arange(len(self.dofs) + 1)
        return sp.csc_array(arrays, shape=(self.basis.size, len(self.dofs)))


class Terms(NamedTuple):
    """A natural condition at one time."""

    flux_of_u: Sparse
    flux_of_datum: Array
    matrix: Sparse
    lift: Sparse


class NaturalPatch(Patch):
    """A condition that enters the weak form."""

    def __init__(
        self, name: str, given: Given, volume: Galerkin, facets: Array, timed: bool
    ) -> None:
        super().__init__(name, given, volume.basis, timed)
        self.volume, self.facets = volume, facets
        # Hats have their kinks inside the facets, which takes a finer rule.
        kinked = self.unknown is not None and self.unknown.size and self.basis.dim == 2
        self.sites = self.basis.on_facets(facets, 23 if kinked else None)
        self.offset.require_cells(self.sites.cells)

    @cached_property
    def values(self) -> Sparse:
        """The basis at the sites."""
        return self.basis.values(self.sites)

    @cached_property
    def terms(self) -> Latest[Terms]:
        """The condition at any time."""
        return Latest(self._terms, self.lift_uses_time)

    def lift(self, t: float | None) -> Sparse:
        """Return the matrix from the datum at the sites to the load."""
        return self.terms(t).lift

    @abstractmethod
    def _terms(self, t: float | None) -> Terms: ...

    def _from_flux(self, of_u: Sparse, of_datum: Array) -> Terms:
        tests = self.values.T @ diagonal(self.sites.weights)
        of_datum = np.broadcast_to(of_datum, self.sites.shape).ravel()
        return Terms(of_u, of_datum, sp.csr_array(-tests @ of_u), tests @ diagonal(of_datum))


class NeumannPatch(NaturalPatch):
    """The flux is the datum."""

    def __init__(
        self, name: str, given: Neumann, volume: Galerkin, facets: Array, timed: bool
    ) -> None:
        super().__init__(f"the flux on {name}", given.flux, volume, facets, timed)

    def _terms(self, t: float | None) -> Terms:
        return self._from_flux(sp.csr_array(self.values.shape), np.ones(1))


class RobinPatch(NaturalPatch):
    """The flux is h (datum - u)."""

    def __init__(
        self, name: str, given: Robin, volume: Galerkin, facets: Array, timed: bool
    ) -> None:
        super().__init__(f"the ambient on {name}", given.ambient, volume, facets, timed)
        self.h = Coefficient(f"h on {name}", given.h, self.basis, "scalar", "non-negative", timed)
        self.lift_uses_time = self.h.uses_time

    def _terms(self, t: float | None) -> Terms:
        h = self.h(self.sites, t)
        return self._from_flux(-diagonal(h, self.sites) @ self.values, h)


class NitschePatch(NaturalPatch):
    """The flux is that of u, plus a penalty on datum - u."""

    def __init__(
        self, name: str, given: Nitsche, volume: Galerkin, facets: Array, timed: bool
    ) -> None:
        super().__init__(f"the value on {name}", given.value, volume, facets, timed)
        if not self.basis.geometry.is_outer(facets).all():
            raise ValueError(
                f"Nitsche needs an outer boundary, but {name} is inside; use Dirichlet"
            )
        self.condition, self.where = given, name
        self.lift_uses_time = volume.diffusion.uses_time or volume.velocity.uses_time
        self.all_facets = facets  # of every Nitsche condition, since a corner cell bears them all

    def _terms(self, t: float | None) -> Terms:
        sites, conormal = self.sites, self.volume.conormal(self.sites, t)
        inflow = np.maximum(-dot(self.volume.velocity(sites, t), sites.normals), 0)
        weight = self._penalties(t) * dot(conormal, sites.normals) / sites.depth + inflow
        flux = self.basis.derivative(sites, conormal)
        terms = self._from_flux(flux - diagonal(weight, sites) @ self.values, weight)
        mirror = flux.T @ diagonal(sites.weights * (-1 if self.condition.symmetric else 1))
        return terms._replace(matrix=terms.matrix + mirror @ self.values, lift=terms.lift + mirror)

    def _penalties(self, t: float | None) -> Array | float:
        least, penalty = self._least_penalties(t), self.condition.penalty
        if isinstance(penalty, str):
            return 4 * least[:, None]
        if self.condition.symmetric and penalty <= 1.01 * least.max():
            warn(
                f"the Nitsche penalty {penalty:g} on {self.where} is too small to be sure of "
                f'stability, which needs more than {least.max():.3g}; raise it or use "auto"'
            )
        return penalty

    def _least_penalties(self, t: float | None) -> Array:
        """Solve each cell's eigenproblem of flux on its facets against energy within it."""
        basis, volume = self.basis, self.volume
        facets = basis.on_facets(self.all_facets)
        cells, owners = np.unique(facets.cells, return_inverse=True)
        inside = basis.in_cells(2 * basis.order + 1, cells)
        # Constants have neither, so one function can be left out.
        gradients, fluxes = basis.gradient_table(inside), volume.flux_table(inside, t)
        tests = (gradients * inside.weights[..., None]).swapaxes(2, 3)
        energy = (tests @ fluxes).sum(axis=0)[:, 1:, 1:]
        conormal = volume.conormal(facets, t)
        flux = dot(conormal[..., None], basis.gradient_table(facets))[..., 1:]
        weights = facets.weights * facets.depth / dot(conormal, facets.normals)
        squares = np.zeros_like(energy)
        np.add.at(squares, owners, (flux * weights[..., None]).swapaxes(1, 2) @ flux)
        root = np.linalg.inv(np.linalg.cholesky((energy + energy.swapaxes(1, 2)) / 2))
        largest = np.linalg.eigvalsh(root @ squares @ root.swapaxes(1, 2))[:, -1]
        return np.asarray(largest[np.searchsorted(cells, self.sites.cells)])
