"""Whole runs of time steps on a narrow band, where Python's cost per step would dominate.

Each step solves (stiffness + capacity / tau + inertia / tau^2) w = load + capacity u / tau +
inertia (u / tau + v) / tau, with the identity in the fixed rows. `matrices` holds those three.
`band` is (positions, fixed, factors): each row's place in the band, which rows are fixed, and
room for the LU factors.
"""

from fastfem_kernels.compile import Array, inline, kernel
from fastfem_kernels.lanes import load, store, zero_like
from fastfem_kernels.sparse import Csr, add_column, add_row

Matrices = tuple[Csr, Csr, Csr]
Band = tuple[Array, Array, Array]


@kernel
def factorise(matrices: Matrices, tau: float, band: Band) -> None:
    """Eliminate without pivots, keeping the reciprocal of each diagonal entry."""
    positions, fixed, lu = band
    size, half = len(lu), lu.shape[1] // 2
    for row in range(size):
        at = positions[row]
        for k in range(2 * half + 1):
            lu[at, k] = 0.0
        if fixed[row]:
            lu[at, half] = 1.0
            continue
        weight = 1.0
        for indptr, indices, data in matrices:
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


@kernel
def march(
    matrices: Matrices, band: Band, steps: tuple[Array, Array], state: tuple[Array, ...], io: Array
) -> None:
    """Take the (taus, thetas) steps from state (u, v, work), replacing each load in `io` by u."""
    (positions, fixed, lu), (taus, thetas), (u, v, w) = band, steps, state
    _, capacity, inertia = matrices
    size = len(u)
    for step in range(len(taus)):
        tau, theta = taus[step], thetas[step]
        if step == 0 or tau != taus[step - 1]:
            factorise(matrices, tau, band)
        rate, stretch = 1 / tau, 1 / theta
        for row in range(size):
            total = zero_like(u)
            if not fixed[row]:
                total = add_row(rate * add_row(total, inertia, row, u), inertia, row, v)
                total = rate * add_row(total, capacity, row, u)
            store(w, positions[row], total + load(io, step * size + row))
        _substitute(lu, w, False)
        for row in range(size):
            change = load(w, positions[row]) - load(u, row)
            store(v, row, load(v, row) + stretch * (rate * change - load(v, row)))
            store(u, row, load(u, row) + stretch * change)
            store(io, step * size + row, load(u, row))


@kernel
def march_back(
    matrices: Matrices, band: Band, steps: tuple[Array, Array], state: tuple[Array, ...], io: Array
) -> None:
    """Apply the exact transpose of `march`."""
    (positions, fixed, lu), (taus, thetas), (u, v, w) = band, steps, state
    _, capacity, inertia = matrices
    size = len(u)
    for step in range(len(taus) - 1, -1, -1):
        tau, theta = taus[step], thetas[step]
        if step == len(taus) - 1 or tau != taus[step + 1]:
            factorise(matrices, tau, band)
        rate, stretch = 1 / tau, 1 / theta
        for row in range(size):
            total = load(u, row) + load(io, step * size + row)
            change = stretch * (total + rate * load(v, row))
            store(w, positions[row], change)
            store(u, row, total - change)
            store(v, row, (1 - stretch) * load(v, row))
        _substitute(lu, w, True)
        for row in range(size):
            value = load(w, positions[row])
            store(io, step * size + row, value)
            if not fixed[row]:
                add_column(capacity, row, rate * value, u)
                add_column(inertia, row, rate * rate * value, u)
                add_column(inertia, row, rate * value, v)
