"""A matrix whose fixed rows are replaced by the identity, solved without losing its symmetry."""

from functools import cached_property

import numpy as np

from fastfem.checks import Array
from fastfem.solvers.arrays import Sparse, decoupled
from fastfem.solvers.engine import Engine, Nesting


class System:
    """Solves with the constrained matrix or its transpose. `border` rows touch the fixed ones."""

    def __init__(
        self, matrix: Sparse, fixed: Array, border: Array, tol: float, nesting: Nesting | None
    ) -> None:
        self.fixed, self.border = np.flatnonzero(fixed), border
        self.coupling = matrix[border][:, self.fixed]
        self.engine = Engine(decoupled(matrix, fixed), "auto", tol, nesting)

    @cached_property
    def _transposed(self) -> Engine:
        engine = self.engine
        if engine.symmetric:
            return engine
        transposed = Engine(engine.matrix.T.tocsr(), engine.method, engine.tol, engine.nesting)
        transposed.expect(engine.columns)
        return transposed

    def engine_for(self, transposed: bool) -> Engine:
        """Return the engine that solves for the free rows."""
        return self._transposed if transposed else self.engine

    def solve(self, b: Array, transposed: bool = False, guess: Array | None = None) -> Array:
        """Solve for up to eight columns, overwriting `b`."""
        given = b[self.fixed]
        b[self.fixed] = 0
        if not transposed:
            b[self.border] -= self.coupling @ given
        if guess is not None:
            guess = guess.copy()
            guess[self.fixed] = 0
        x, self.iterations = self.engine_for(transposed).solve(b, guess)
        x[self.fixed] = given - self.coupling.T @ x[self.border] if transposed else given
        return x
