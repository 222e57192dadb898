"""The integrals over all cells that every problem is made of."""

from fastfem.checks import Array
from fastfem.solvers.arrays import Sparse
from fastfem.space.basis import Basis
from fastfem.space.coefficients import Coefficient


def bilinear(
    basis: Basis,
    t: float | None = None,
    *,
    diffusion: Coefficient | None = None,
    velocity: Coefficient | None = None,
    reaction: Coefficient | None = None,
) -> Sparse:
    """Assemble (diffusion grad u, grad v) + (velocity . grad u + reaction u, v) in one pass."""
    terms = [None if c is None or c.is_zero else c for c in (diffusion, velocity, reaction)]
    present = [(2 - k, term) for k, term in enumerate(terms) if term is not None]
    degree = max((basis.degree(k, term.varies_in_cell) for k, term in present), default=0)
    samplers = [None if term is None else term.at(t) for term in terms]
    return basis.assembler.matrix(degree, samplers, any(term.varies for _, term in present))


def linear(basis: Basis, source: Coefficient, t: float | None = None) -> Array:
    """Assemble (source, v)."""
    degree = basis.degree(0, False) + (source.varies_in_cell and basis.element.shape.simplex)
    return basis.assembler.vector(degree, source.at(t), source.varies)
