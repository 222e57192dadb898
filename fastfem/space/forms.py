"""The integrals over all cells that every problem is made of."""

import numpy as np

from fastfem.checks import Array
from fastfem.solvers.arrays import Sparse
from fastfem.space.basis import Basis
from fastfem.space.coefficients import Coefficient, Times


def bilinear(
    basis: Basis,
    t: float | None = None,
    *,
    diffusion: Coefficient | None = None,
    velocity: Coefficient | None = None,
    reaction: Coefficient | None = None,
    own: bool = False,
) -> Sparse:
    """Assemble (diffusion grad u, grad v) + (velocity . grad u + reaction u, v) in one pass."""
    terms = [None if c is None or c.is_zero else c for c in (diffusion, velocity, reaction)]
    present = [(2 - k, term) for k, term in enumerate(terms) if term is not None]
    degree = max((basis.degree(k, term.varies_in_cell) for k, term in present), default=0)
    samplers = [None if term is None else term.at(t) for term in terms]
    return basis.assembler.matrix(degree, samplers, any(term.varies for _, term in present), own)


def linear(basis: Basis, source: Coefficient, t: float | None = None) -> Array:
    """Assemble (source, v)."""
    degree = basis.load_degree(source.varies_in_cell)
    return basis.assembler.vector(degree, source.at(t), source.varies)


def linear_history(basis: Basis, source: Coefficient, times: Times) -> Array:
    """Assemble (source, v) at many times, as (times, size)."""
    if not source.varies:
        amounts = source.history(basis.in_cells(0, np.zeros(1, int)), times)
        return np.outer(amounts, basis.volumes)
    if len(basis.geometry.cells) > 1000:
        return np.array([linear(basis, source, t) for t in times])
    sites, tests = basis.small_quadrature  # one product for all times hides Python's cost
    samples = np.broadcast_to(source.history(sites, times), (len(times), *sites.shape))
    return np.asarray((tests @ samples.reshape(len(times), -1).T).T)
