"""Sparse Cholesky factors, whole or only as far as a few rows need them."""

import numpy as np

from fastfem.checks import Array
from fastfem.solvers.arrays import Block, Sparse, parts
from fastfem.solvers.elimination import Elimination, Span, running_total
from fastfem.solvers.krylov import StalledError
from fastfem.threads import checkpoint, in_threads
from fastfem_kernels import multifrontal, substitution

_WIDTH = 8
"""So many columns keep four rows in registers."""
_GROWTH = 1e8
"""A diagonal entry this many times its pivot has lost half its digits to cancellation."""


class Cholesky:
    """L L.T of a positive definite matrix; any other stalls.

    With `kept` rows it applies only that block of the inverse, and stores only the fronts above
    them. A `load` is eliminated along the way, and `response` holds its solution in those rows.
    """

    def __init__(
        self,
        matrix: Sparse,
        plan: Elimination,
        kept: Array | None = None,
        load: Array | None = None,
    ) -> None:
        chosen = plan.above(kept)
        tiles, growth = _factorise(matrix, plan, chosen, np.zeros(0) if load is None else load)
        self.sound, self.trusted = growth < _GROWTH, False
        self._sums = 4 * int(plan.pivots.max())
        self._factor = plan.starts, plan.bounds, plan.rows, tiles
        self._nodes, self.size = plan.nodes, int(matrix.shape[0])
        self._idle: list[Block] = []
        if kept is not None:
            self._keep(plan, chosen, kept)
        if load is not None:
            x, self.response = np.zeros(len(self._nodes) + 1), np.empty((self.size, 1))
            x[-1] = -1
            substitution.backward_column(self._factor, x, np.zeros(self._sums))
            substitution.scatter(x[:, None], self._nodes, self.response)

    def _keep(self, plan: Elimination, chosen: Array, kept: Array) -> None:
        """Number the rows of the chosen fronts by themselves."""
        held = np.flatnonzero(np.append(np.repeat(chosen, plan.pivots), True))
        numbers = np.empty(len(plan.nodes) + 1, np.uint32)
        numbers[held] = np.arange(len(held))
        rows = numbers[plan.rows[np.repeat(chosen, plan.sizes)]]
        starts, bounds = running_total(plan.pivots[chosen]), running_total(plan.sizes[chosen])
        self._factor = starts, bounds, rows, self._factor[3]
        self._nodes, self.size = np.full(len(held) - 1, -1, np.int32), len(kept)
        self._nodes[numbers[plan.positions[kept]]] = np.arange(len(kept))

    def earn_trust(self) -> None:
        """Let solves go unchecked, if no pivot suffered from cancellation."""
        self.trusted = self.sound

    def release(self) -> None:
        """Free the work space."""
        self._idle = []

    def solve(self, b: Array, out: Array, forward: bool = True, backward: bool = True) -> Array:
        """Fill `out` by substitution: with L, with L.T, or with both to solve the system."""
        factor, rows = self._factor, len(self._nodes) + 1
        if b.shape[1] == 1:
            substitution.gather(b, self._nodes, column := np.empty((rows, 1)))
            if forward:
                substitution.forward_column(factor, column[:, 0])
            if backward:
                column[-1] = 0
                substitution.backward_column(factor, column[:, 0], np.zeros(self._sums))
            substitution.scatter(column, self._nodes, out)
            return out
        try:
            x = self._idle.pop()
        except IndexError:
            x = Block(rows, _WIDTH)
        for start in range(0, b.shape[1], _WIDTH):
            substitution.gather(b[:, start : start + _WIDTH], self._nodes, x.array)
            if forward:
                substitution.forward_block(factor, x.lanes)
            if backward:
                x.array[-1] = 0
                substitution.backward_block(factor, x.lanes)
            substitution.scatter(x.array, self._nodes, out[:, start : start + _WIDTH])
        self._idle.append(x)
        return out

    def __repr__(self) -> str:
        return f"Cholesky factors with {len(self._factor[3]):,} entries"


def _factorise(
    matrix: Sparse, plan: Elimination, chosen: Array, load: Array
) -> tuple[Array, float]:
    """Return the tiles of the chosen fronts, and the largest growth of any pivot."""
    ends = running_total(plan.entries * chosen)
    stack, tiles = (Block(length, 1).array[:, 0] for length in (plan.height, ends[-1]))
    growth = np.empty(len(plan.nodes))
    system = parts(matrix), load, plan.nodes, plan.positions
    stored = np.where(chosen, ends[:-1], -1)
    tree = plan.starts, plan.bounds, plan.rows, plan.eldest, plan.offsets, stored

    def run(spans: list[Span]) -> None:
        local, places = np.empty((2, len(plan.nodes) + 4), np.uint32)
        for span in spans:
            checkpoint()
            multifrontal.factor(system, tree, span, (stack, local, places), (tiles, growth))
            if not np.isfinite(growth[slice(*plan.starts[[*span]])]).all():
                raise StalledError

    for tasks in plan.rounds:
        in_threads(run, tasks)
    return tiles, float(growth.max())
