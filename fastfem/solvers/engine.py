"""Choosing the fastest method that works for a matrix, and setting it up once."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastfem.checks import Array, free_memory
from fastfem.errors import ConvergenceError
from fastfem.solvers import hierarchies
from fastfem.solvers.arrays import Sparse, is_symmetric, lane_width, local_order, narrow, parts
from fastfem.solvers.direct import FACTOR_BYTES, factor_entries, factorise, front_width
from fastfem.solvers.iteration import Method, Work
from fastfem.solvers.krylov import StalledError
from fastfem.solvers.multigrid import Multigrid
from fastfem_kernels.sparse import Csr

Nesting = Callable[[], Iterable[Sparse]]
Rung = tuple[Callable[[], Method], int]
"""How to set a method up, and how many iterations it may take."""


class Engine:
    """A checked CSR matrix with sorted indices, and a ladder of methods for it.

    Methods are set up when first needed, and one that stalls is dropped for the next. `nesting`
    yields interpolations from ever coarser meshes, if there are any.
    """

    def __init__(
        self,
        matrix: Sparse,
        method: str = "auto",
        tol: float = 1e-10,
        nesting: Nesting | None = None,
    ) -> None:
        self.matrix, self.method, self.tol, self.nesting = narrow(matrix), method, tol, nesting
        self.size: int = matrix.shape[0]
        self.columns = 0
        self.active: Method | None = None
        self.start_direct: bool | None = None  # set to overrule the estimate of the costs
        self._ladder: list[Rung] = []
        self._idle: list[Work] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel without the set-up, which a worker does for itself."""
        state = {"columns": self.columns}
        return Engine, (self.matrix, self.method, self.tol, self.nesting), state

    @cached_property
    def symmetric(self) -> bool:
        """Whether the matrix equals its transpose to rounding."""
        return is_symmetric(self.matrix)

    @property
    def column_bytes(self) -> int:
        """The work space that each column of a block needs."""
        return self.size * (52 if self.symmetric else 76)

    def expect(self, columns: int) -> None:
        """Announce more columns, since a factorisation pays off only over many."""
        with self._lock:
            before, self.columns = self.columns, self.columns + columns
            doubled = self.columns.bit_length() > before.bit_length()
            if doubled and isinstance(self.active, Multigrid) and self._direct_wins():
                self.active, self._ladder = None, []

    def borrow(self, other: "Engine") -> None:
        """Start with the multigrid and the work space of a nearby matrix."""
        if isinstance(lent := other.active, Multigrid) and other.symmetric == self.symmetric:
            self._order = other._order
            self._ladder, self._idle = [(lambda: lent, 40), *self._plan()], other._idle

    def release(self) -> None:
        """Free the work space."""
        self._idle = []

    @contextmanager
    def work(self, columns: int) -> Iterator[Work]:
        """Lend work space for a block. Fill its first columns of `b`, `run` it, and read `x`."""
        # On a small matrix, idle lanes cost less than compiling for another width.
        width = lane_width(8 if 1 < columns < 8 and self.size < 20_000 else columns)
        with self._lock:
            self._idle[:] = [work for work in self._idle if work.width == width]
            work = self._idle.pop() if self._idle else Work(self.size, width)
        if columns < width:
            work.b.array[:, columns:] = work.x.array[:, columns:] = 0
        yield work
        self._idle.append(work)

    def run(self, work: Work, guessed: bool = False) -> int:
        """Solve, and return the number of iterations."""
        with work.reordered(self._order):
            while True:
                method, budget = self.current()
                try:
                    return work.solve(
                        self._parts, self.symmetric, method, (self.tol, budget), guessed
                    )
                except StalledError:
                    with self._lock:
                        if self.active is method:
                            self._step_down()

    def solve(self, b: Array, out: Array) -> int:
        """Solve for one block of columns."""
        with self.work(count := b.shape[1]) as work:
            work.b.array[:, :count] = b
            iterations = self.run(work)
            out[:] = work.x.array[:, :count]
        return iterations

    def current(self) -> tuple[Method, int]:
        """Return the method in use, set up, with its budget of iterations."""
        with self._lock:
            self._ladder = self._ladder or self._plan()
            while self.active is None:
                try:
                    self.active = self._ladder[0][0]()
                except StalledError:
                    self._step_down()
            return self.active, self._ladder[0][1]

    @cached_property
    def _order(self) -> Array | None:
        return None if self.nesting else local_order(self.matrix)  # nested meshes are in order

    @cached_property
    def _ordered(self) -> Sparse:
        order = self._order
        return (
            self.matrix if order is None else narrow(self.matrix[order][:, order]).sorted_indices()
        )

    @cached_property
    def _parts(self) -> Csr:
        return parts(self._ordered)

    def _plan(self) -> list[Rung]:
        matrix, nesting, symmetric = self._ordered, self.nesting, self.symmetric
        positive = bool((matrix.diagonal() > 0).all())
        if self.method == "amg" and not positive:
            raise ConvergenceError('multigrid needs a positive diagonal; use method="direct"')
        skippable = self.method == "auto" and positive
        direct: list[Rung] = [
            (partial(factorise, matrix, symmetric and positive, 0.01, skippable), 1),
            (partial(factorise, matrix, False, 1.0, skippable), 1),
        ]
        if self.method == "direct" or not positive:
            return direct
        algebraic = partial(hierarchies.classical, matrix, symmetric)
        quick: list[Rung] = [(lambda: Multigrid(*algebraic()), 100)]
        if nesting is not None:
            quick.insert(0, (lambda: Multigrid(*hierarchies.nested(matrix, nesting())), 35))
        patient: Rung = lambda: Multigrid(*algebraic(), visits=2, dtype=np.float64), 2000
        if self.method == "amg":
            return [*quick, patient]
        if self._direct_wins():
            return [*direct, patient] if self.size > 20_000 else direct
        return [*quick, *direct, patient]

    def _direct_wins(self) -> bool:
        """Weigh a factorisation against the multigrid solves that it would save."""
        if self.method != "auto" or self.start_direct is not None:
            return bool(self.start_direct)
        entries = self.matrix.nnz
        if self.size <= 2000 or (entries <= 4.01 * self.size and self._front < 10):
            return True
        if self.columns < 50:
            return False
        fill = factor_entries(self.size, self._front)
        # In units of one multigrid solve, which costs about 15 factor entries for each of ours.
        set_up = (12 * fill + 1.7 * self._front**3) / entries
        saving = self.columns * (1 - fill / (15 * entries))
        return saving > set_up and FACTOR_BYTES * fill < free_memory() / 4

    @cached_property
    def _front(self) -> float:
        return front_width(self.matrix)

    def _step_down(self) -> None:
        self.active = None
        del self._ladder[0]
        if not self._ladder:
            cure = '; method="direct" may succeed' if self.method == "amg" else ""
            raise ConvergenceError(
                f"no method reached the relative residual {self.tol:g} on this matrix of "
                f"{self.size:,} rows: it is singular, or too ill-conditioned{cure}"
            )
