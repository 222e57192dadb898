"""The vector updates of block Krylov methods. A one-row block holds a scalar for each column."""

from fastfem_kernels.compile import Array, kernel
from fastfem_kernels.lanes import load, store, zero_like

# Smoothing a point load leaves ever smaller numbers, and subnormal ones are very slow.
_FLOOR = 1e-28


@kernel
def dot(x: Array, y: Array, out: Array) -> None:
    """Set out = x . y."""
    total = zero_like(out)
    for row in range(len(x)):
        total += load(x, row) * load(y, row)
    store(out, 0, total)


@kernel
def combine(a: Array, x: Array, b: Array, y: Array, out: Array) -> None:
    """Set out = a x + b y."""
    first, second = load(a, 0), load(b, 0)
    for row in range(len(x)):
        store(out, row, first * load(x, row) + second * load(y, row))


@kernel
def enter(scale: Array, x: Array, out: Array) -> None:
    """Set out = diag(scale) x, in the preconditioner's precision."""
    for row in range(len(x)):
        store(out, row, scale[row] * load(x, row) + _FLOOR)


@kernel
def redirect(scale: Array, z: Array, steps: tuple[Array, Array], p: Array, x: Array) -> None:
    """With steps (alpha, beta), add alpha p to x, then set p = diag(scale) z + beta p."""
    alpha, beta = load(steps[0], 0), load(steps[1], 0)
    for row in range(len(x)):
        old = load(p, row)
        store(x, row, load(x, row) + alpha * old)
        store(p, row, scale[row] * (zero_like(p) + load(z, row)) + beta * old)


@kernel
def reduce_residual(
    alpha: Array, q: Array, r: Array, scale: Array, entered: Array, square: Array
) -> None:
    """Subtract alpha q from r, `enter` the result, and set square = r . r."""
    step, total = load(alpha, 0), zero_like(square)
    for row in range(len(r)):
        value = load(r, row) - step * load(q, row)
        store(r, row, value)
        store(entered, row, scale[row] * value + _FLOOR)
        total += value * value
    store(square, 0, total)
