"""Gauss rules on the reference cells."""

from functools import cache
from itertools import product
from math import factorial, sqrt

import numpy as np

from fastfem.checks import Array, frozen
from fastfem.mesh.elements import Shape


@cache
def gauss_rule(shape: Shape, degree: int) -> tuple[Array, Array]:
    """Return places and weights, exact to a total degree on simplices and per axis otherwise."""
    dim = shape.dim
    if shape.simplex and dim > 1 and degree == 2:
        low = (dim + 2 - sqrt(dim + 2)) / ((dim + 1) * (dim + 2))
        places = low + (1 - (dim + 1) * low) * np.eye(dim + 1)[:, 1:]
        return frozen(places), frozen(np.full(dim + 1, 1 / factorial(dim + 1)))
    # A simplex is a collapsed cube, and Jacobi weights absorb the collapse.
    exponents = range(dim) if shape.simplex else [0] * dim
    rules = [_gauss_jacobi(degree // 2 + 1, exponent) for exponent in exponents]
    places = np.array(list(product(*[(roots + 1) / 2 for roots, _ in rules])))
    weights = np.array([np.prod(w) for w in product(*[weights for _, weights in rules])])
    for axis in range(1, dim if shape.simplex else 0):
        places[:, :axis] *= 1 - places[:, [axis]]
    return frozen(places), frozen(weights / 2.0 ** (dim + sum(exponents)))


def _gauss_jacobi(count: int, exponent: int) -> tuple[Array, Array]:
    if not exponent:
        return np.polynomial.legendre.leggauss(count)
    from scipy.special import roots_jacobi  # slow to import, and most jobs do without

    roots, weights = roots_jacobi(count, exponent, 0)
    return roots, weights
