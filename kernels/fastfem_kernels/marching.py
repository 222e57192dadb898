"""Whole runs of time steps, where Python's cost per step would show.

Each step solves (stiffness + capacity / tau + inertia / tau^2) w = load + capacity u / tau +
inertia (u / tau + v) / tau, with the identity in the fixed rows. `matrices` holds those three.
`layout` holds each row's place in the factors, and which rows are fixed. One of two solvers is
given, and Numba drops the branch of the other: `band` is room for banded LU factors, and
`cholesky` has sparse factors for one column and one length of step.
"""

from fastfem_kernels.compile import Array, inline, kernel
from fastfem_kernels.lanes import load, store, zero_like
from fastfem_kernels.sparse import Csr, add_row
from fastfem_kernels.substitution import Factor, backward_column, forward_column

Matrices = tuple[Csr, ...]
Pair = tuple[Array, Array]
Sparse = tuple[Factor, Array, Array, Csr, Array, Array]
"""The factor, its sums, w as a plain vector, the fixed rows' couplings, their places, and room."""


@kernel
def factorise(matrices: Matrices, tau: float, layout: Pair, lu: Array) -> None:
    """Eliminate without pivots, keeping the reciprocal of each diagonal entry."""
    positions, fixed = layout
    size, half = len(lu), lu.shape[1] // 2
    for row in range(size):
        at = positions[row]
        for k in range(2 * half + 1):
            lu[at, k] = 0.0
        if fixed[row]:
            lu[at, half] = 1.0
            continue
        weight = 1.0
        for indptr, indices, data in matrices[:3]:
            for k in range(indptr[row], indptr[row + 1]):
                lu[at, half + positions[indices[k]] - at] += weight * data[k]
            weight /= tau
    for pivot in range(size):
        lu[pivot, half] = 1 / lu[pivot, half]
        reach = min(half, size - 1 - pivot)
        for down in range(1, reach + 1):
            lu[pivot + down, half - down] *= lu[pivot, half]
            factor = lu[pivot + down, half - down]
            for k in range(1, reach + 1):
                lu[pivot + down, half - down + k] -= factor * lu[pivot, half + k]


@inline
def _substitute(lu: Array, x: Array, transposed: bool) -> None:
    size, half = len(lu), lu.shape[1] // 2
    for row in range(size):
        value = load(x, row)
        for k in range(min(half, row), 0, -1):
            value -= (lu[row - k, half + k] if transposed else lu[row, half - k]) * load(x, row - k)
        store(x, row, value * lu[row, half] if transposed else value)
    for row in range(size - 1, -1, -1):
        value = load(x, row)
        for k in range(min(half, size - 1 - row), 0, -1):
            value -= (lu[row + k, half - k] if transposed else lu[row, half + k]) * load(x, row + k)
        store(x, row, value if transposed else value * lu[row, half])


@inline
def _solve(cholesky: Sparse, transposed: bool) -> None:
    factor, sums, w, (indptr, indices, data), places, given = cholesky
    for row in range(len(given)):
        given[row] = w[places[row]]
        for k in range(indptr[row], indptr[row] if transposed else indptr[row + 1]):
            w[indices[k]] -= data[k] * given[row]
    forward_column(factor, w)
    backward_column(factor, w, sums)
    for row in range(len(given)):
        for k in range(indptr[row], indptr[row + 1] if transposed else indptr[row]):
            given[row] -= data[k] * w[indices[k]]
        w[places[row]] = given[row]


@kernel
def march(
    matrices: Matrices,
    layout: Pair,
    band: Array | None,
    cholesky: Sparse | None,
    steps: Pair,
    state: tuple[Array, ...],
    io: Array,
) -> None:
    """Take the (taus, thetas) steps from state (u, v, work), replacing each load in `io` by u."""
    (positions, fixed), (taus, thetas), (u, v, w) = layout, steps, state
    capacity, inertia = matrices[1], matrices[2]
    size, wave = len(u), len(inertia[2]) > 0
    for step in range(len(taus)):
        tau, theta = taus[step], thetas[step]
        rate, stretch = 1 / tau, 1 / theta
        for row in range(size):
            total = zero_like(u)
            if not fixed[row]:
                if wave:
                    total = add_row(rate * add_row(total, inertia, row, u), inertia, row, v)
                total = rate * add_row(total, capacity, row, u)
            store(w, positions[row], total + load(io, step * size + row))
        if band is not None:
            if step == 0 or tau != taus[step - 1]:
                factorise(matrices, tau, layout, band)
            _substitute(band, w, False)
        if cholesky is not None:
            _solve(cholesky, False)
        for row in range(size):
            change = load(w, positions[row]) - load(u, row)
            store(v, row, load(v, row) + stretch * (rate * change - load(v, row)))
            store(u, row, load(u, row) + stretch * change)
            store(io, step * size + row, load(u, row))


@kernel
def march_back(
    matrices: Matrices,
    layout: Pair,
    band: Array | None,
    cholesky: Sparse | None,
    steps: Pair,
    state: tuple[Array, ...],
    io: Array,
) -> None:
    """Apply the exact transpose of `march`. The masses' transposes follow the three matrices."""
    (positions, fixed), (taus, thetas), (u, v, w) = layout, steps, state
    capacity, inertia = matrices[3], matrices[4]
    size, wave = len(u), len(inertia[2]) > 0
    for step in range(len(taus) - 1, -1, -1):
        tau, theta = taus[step], thetas[step]
        rate, stretch = 1 / tau, 1 / theta
        for row in range(size):
            total = load(u, row) + load(io, step * size + row)
            change = stretch * (total + rate * load(v, row))
            store(w, positions[row], change)
            store(u, row, total - change)
            store(v, row, (1 - stretch) * load(v, row))
        if band is not None:
            if step == len(taus) - 1 or tau != taus[step + 1]:
                factorise(matrices, tau, layout, band)
            _substitute(band, w, True)
        if cholesky is not None:
            _solve(cholesky, True)
        own = io[step * size : (step + 1) * size]
        for row in range(size):
            store(own, row, zero_like(u) if fixed[row] else load(w, positions[row]))
        for row in range(size):
            total = add_row(zero_like(u), capacity, row, own)
            if wave:
                momentum = rate * add_row(zero_like(u), inertia, row, own)
                store(v, row, load(v, row) + momentum)
                total += momentum
            store(u, row, load(u, row) + rate * total)
        for row in range(size):
            if fixed[row]:
                store(own, row, load(w, positions[row]))
