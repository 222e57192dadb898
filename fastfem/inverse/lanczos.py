"""Conjugate gradients for every alpha at once, by Golub-Kahan bidiagonalisation.

For a given alpha the iterates are those of CG on the normal equations, in the penalty's inner
product. The same few vectors give a small spectrum on which any rule can choose alpha.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from fastfem.checks import Array
from fastfem.errors import ConvergenceError
from fastfem.inverse.maps import Linear, transposed
from fastfem.inverse.rules import Choice
from fastfem.inverse.spectrum import Spectrum
from fastfem.progress import progress

_MEMORY = 6e8
"""The bytes that the stored vectors may take."""
_MOST = 1500


class Bidiagonalisation:
    """Runs one recurrence for each column of `start`, keeping the vectors of the smaller side."""

    def __init__(self, operator: Linear, start: Array) -> None:
        self.operator = operator
        self.keeps_left = operator.shape[0] < operator.shape[1]
        side, width = min(operator.shape), start.shape[1]
        self.limit = int(min(side, _MOST, max(_MEMORY // (8 * side * width), 10)))
        self._kept = np.empty((width, self.limit + 1, side))  # takes memory only as it fills
        self.below: list[Array] = []
        self.diagonal: list[Array] = []
        self._u = self._next(start, self.below, self.keeps_left)
        self._v = self._next(transposed(operator) @ self._u, self.diagonal, not self.keeps_left)

    @property
    def steps(self) -> int:
        """The number of iterations so far."""
        return len(self.below) - 1

    @property
    def exhausted(self) -> bool:
        """Whether the first column has run out of directions, and so is solved exactly."""
        return not (self.below[-1][0] and self.diagonal[-1][0])

    def step(self) -> None:
        """Spend one forward and one adjoint solve."""
        u = self.operator @ self._v - self._u * self.diagonal[-1]
        self._u = self._next(u, self.below, self.keeps_left)
        v = transposed(self.operator) @ self._u - self._v * self.below[-1]
        self._v = self._next(v, self.diagonal, not self.keeps_left)

    def _next(self, vectors: Array, norms: list[Array], keep: bool) -> Array:
        done = len(norms)
        for column in range(vectors.shape[1]) if keep and done else ():
            earlier, vector = self._kept[column, :done], vectors[:, column]
            for _ in range(2):
                overlaps = earlier @ vector
                vector -= overlaps @ earlier
                if np.linalg.norm(overlaps) < 1e-3 * np.linalg.norm(vector):
                    break
        sizes = np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
        if self.diagonal:
            sizes[sizes < 1e-15 * np.max(self.diagonal, axis=0)] = 0
        norms.append(sizes)
        vectors = vectors / np.where(sizes > 0, sizes, np.inf)
        if keep:
            self._kept[:, done] = vectors.T
        return vectors

    def matrix(self, column: int) -> Array:
        """Return the (steps + 1, steps) bidiagonal matrix of one column."""
        steps = self.steps
        matrix = np.eye(steps + 1, steps) * np.array(self.diagonal)[:steps, column]
        return np.asarray(matrix + np.eye(steps + 1, steps, -1) * np.array(self.below)[1:, column])

    def expand(self, rotation: Array, amounts: Array) -> Array:
        """Return z for amounts of the first column's modes."""
        y, kept = rotation.T @ amounts, self._kept[0, : rotation.shape[1]]
        if not self.keeps_left:
            return np.asarray(y @ kept)
        square = self.matrix(0)[: len(y), : len(y)]
        return np.asarray(transposed(self.operator) @ (np.linalg.solve(square.T, y) @ kept))


def iterate(
    operator: Linear,
    readings: Array,
    counts: tuple[int, float | None],
    choose: Callable[[Spectrum], Choice],
    searching: bool,
) -> tuple[Spectrum, Choice, int, bool]:
    """Iterate until the solution at the chosen alpha has converged, or the vectors fill memory.

    A rule needs sums over all modes, which a column of random signs estimates alongside.
    """
    start = readings[:, None]
    if searching:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(readings), 1))
        start = np.hstack([start, signs])
    process, due = Bidiagonalisation(operator, start), 1
    with progress("iterating", None, "iteration") as bar:
        while True:
            if not process.exhausted:
                process.step()
                bar.update()
            last = process.exhausted or process.steps == process.limit
            if process.steps < due and not last:
                continue
            due = int(1.08 * process.steps) + 1
            spectrum, last_row = _spectrum(process, *counts)
            choice = choose(spectrum)
            # A rule must also have seen what lies a little beyond its choice.
            alpha, tolerance = (choice.alpha / 10, 1e-2) if searching else (choice.alpha, 1e-6)
            amounts = spectrum.amounts(alpha)
            # The normal equations' residual, divided by alpha, bounds the error in z.
            error = process.diagonal[-1][0] * process.below[-1][0] * abs(last_row @ amounts)
            converged = error <= tolerance * alpha * np.linalg.norm(amounts)
            if converged or last:
                return (
                    spectrum,
                    choice,
                    process.steps,
                    converged or process.steps == min(operator.shape),
                )


def _spectrum(
    process: Bidiagonalisation, count: int, variance: float | None
) -> tuple[Spectrum, Array]:
    if not process.steps:
        none, rest = np.zeros(0), float(process.below[0][0] ** 2)
        zero = np.zeros((process.operator.shape[1], 0)).dot
        return Spectrum(none, none, rest, count, variance, (none, none), zero), none
    left, sigmas, rotation = scipy.linalg.svd(process.matrix(0))
    *coefficients, rest = left[0] * process.below[0][0]
    density = sigmas, np.ones(len(sigmas))
    if len(process.below[0]) > 1:
        probe, sizes, _ = scipy.linalg.svd(process.matrix(1), full_matrices=False)
        multiplicities = (probe[0] * process.below[0][1]) ** 2
        # The estimate is rough, so it replaces our own modes only where it shows many more.
        own = np.searchsorted(-sigmas, -sizes, "right")
        excess = np.cumsum(multiplicities) - own - 3 * np.sqrt(2 * own) - 3
        if (excess[: len(sizes) * 3 // 4 + 1] > 0).any():
            density = sizes, multiplicities
    expand = partial(process.expand, rotation)
    spectrum = Spectrum(sigmas, np.array(coefficients), rest**2, count, variance, density, expand)
    return spectrum, rotation[:, -1]


def finish(operator: Linear, readings: Array, alpha: float, z: Array) -> tuple[Array, int]:
    """Go on from `z` by plain CG, which stores nothing."""
    root = np.sqrt(alpha)
    rows, columns = operator.shape
    with progress("iterating", None, "iteration") as bar:

        def forward(x: Array) -> Array:
            bar.update()
            return np.append(operator @ x, root * x)

        stacked = LinearOperator(
            (rows + columns, columns),
            forward,
            lambda y: transposed(operator) @ y[:rows] + root * y[rows:],
            dtype=float,
        )
        target = np.append(readings, np.zeros(columns))
        z, stop, steps, *_ = lsqr(
            stacked, target, atol=1e-9, btol=0, conlim=0, iter_lim=_MOST, x0=z
        )
    if stop == 7:
        raise ConvergenceError(
            f"CG did not converge in {steps} further iterations at alpha = {alpha:.3g}; use a "
            'larger alpha, penalty="L2", or fewer unknowns through Unknown(size=)'
        )
    return z, steps
