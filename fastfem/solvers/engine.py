"""Solving for one block of columns, by the fastest method that works."""

import threading
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastfem.checks import Array, free_memory, require_memory
from fastfem.errors import ConvergenceError
from fastfem.solvers import hierarchies
from fastfem.solvers.arrays import Block, Sparse, is_symmetric, narrow, padded, parts
from fastfem.solvers.direct import Factors, factor_entries, front_width
from fastfem.solvers.krylov import StalledError, Watch, bicgstab, conjugate_gradients
from fastfem.solvers.multigrid import Multigrid
from fastfem_kernels import sparse, vectors

Method = Multigrid | Factors
Nesting = Callable[[], Iterable[Sparse]]

_EPS = float(np.finfo(float).eps)
_SINGULAR = 1e-3
"""A rounding floor above this relative residual means that the matrix is singular."""
_FACTOR_BYTES = 60
"""Peak memory for each entry of L: both factors, SuperLU's work space and our copy."""


class Engine:
    """A checked CSR matrix with sorted indices, and a ladder of methods for it.

    Methods are set up when first needed. One that stalls is dropped for the next.
    `nesting` yields interpolations from ever coarser meshes, if there are any.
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
        self._ladder: list[tuple[Callable[[], Method], int]] = []
        self._preference: str | None = None
        self._borrowing = False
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

    def expect(self, columns: int, singly: bool = False) -> None:
        """Announce more columns, since a factorisation pays off only over many.

        Columns that come `singly`, as time steps do, get no help from blocks or threads.
        """
        with self._lock:
            columns *= 3 if singly else 1
            before, self.columns = self.columns, self.columns + columns
            if isinstance(self.active, Multigrid) and self._direct_wins(self.columns, before):
                self.active, self._ladder = None, []

    def prefer_multigrid(self, borrowed: Multigrid | None) -> None:
        """Start from multigrid at any size, and from that of a nearby matrix if there is one."""
        self._preference = self._preference or "multigrid"
        if borrowed is not None:
            self.active, self._ladder = borrowed, [(lambda: borrowed, 40)]
            self._borrowing = True

    def prefer_direct(self) -> None:
        """Start from a factorisation, for a matrix that does not suit multigrid."""
        self._preference = "direct"

    def solve(self, b: Array, guess: Array | None = None) -> tuple[Array, int]:
        """Solve for up to eight columns, and count the iterations."""
        while True:
            method, budget = self.current()
            try:
                return self.iterate(method, budget, b, guess)
            except StalledError:
                self._drop(method)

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

    def iterate(
        self, method: Method, budget: int, columns: Array, guess: Array | None = None
    ) -> tuple[Array, int]:
        """Solve with a given method, which may have been set up for a nearby matrix."""
        count, matrix = columns.shape[1], parts(self.matrix)
        b = padded(columns)
        x, r = Block(*b.array.shape), Block(*b.array.shape)
        squares = Block(2, b.array.shape[1])
        with np.errstate(all="ignore"):
            units = _normalise(b)
            if guess is not None:
                x.array[:, :count] = guess / units[:count]
            vectors.dot(b.lanes, b.lanes, squares.lanes)
            sizes = np.sqrt(squares.array[0])
            sizes[sizes == 0] = 1
            watch = Watch(self.tol * sizes, budget)
            inverse = method.prepare(len(units)) if isinstance(method, Multigrid) else None
            for attempt in range(6):
                if attempt or guess is not None:
                    sparse.residual(matrix, b.lanes, x.lanes, r.lanes, squares.lanes)
                else:
                    r.array[:] = b.array
                norms, bounds = np.sqrt(squares.array)
                floor = np.minimum(2 * _EPS * bounds, _SINGULAR * sizes)
                done = norms <= np.maximum(self.tol * sizes, floor)
                if done.all():
                    x.array *= units
                    return x.array[:, :count], watch.iterations
                if not np.isfinite(norms).all():
                    break
                if isinstance(method, Factors):
                    x.array += method.solve(r.array) * ~done
                    continue
                assert inverse is not None
                watch.targets = np.maximum(self.tol * sizes, floor) / (2 if attempt else 1)
                watch.start(norms * ~done)
                (conjugate_gradients if self.symmetric else bicgstab)(matrix, inverse, x, r, watch)
        raise StalledError

    def _plan(self) -> list[tuple[Callable[[], Method], int]]:
        positive = bool((self.matrix.diagonal() > 0).all())
        direct: list[tuple[Callable[[], Method], int]] = [
            (partial(self._factorise, self.symmetric and positive, 0.01), 1),
            (partial(self._factorise, False, 1.0), 1),
        ]
        if self.method == "amg" and not positive:
            raise ConvergenceError('multigrid needs a positive diagonal; use method="direct"')
        if self.method == "direct" or not positive:
            return direct
        matrix, nesting = self.matrix, self.nesting
        iterative: list[tuple[Callable[[], Method], int]] = [
            (lambda: Multigrid(*hierarchies.classical(matrix)), 100),
        ]
        if nesting is not None:
            iterative.insert(0, (lambda: Multigrid(*hierarchies.nested(matrix, nesting())), 35))
        patient = (lambda: Multigrid(*hierarchies.classical(matrix), 2, np.float64), 1000)
        if self._direct_wins(self.columns):
            return [*direct, patient] if self.size > 20_000 else direct
        return [*iterative, *(direct if self.method == "auto" else []), patient]

    def _direct_wins(self, columns: int, before: int = 0) -> bool:
        """Weigh the two costs, in units of one multigrid solve for one column."""
        if self.method != "auto":
            return False
        if self._preference is not None:
            return self._preference == "direct"
        if self.size <= 2000 or self.matrix.nnz <= 4.01 * self.size and self._front < 10:
            return True
        if columns < 50 or columns.bit_length() == before.bit_length():
            return False
        entries = factor_entries(self.size, self._front)
        set_up = (30 * entries + 0.5 * self._front**3) / (15 * self.matrix.nnz)
        saving = 1 - entries / (15 * self.matrix.nnz)
        return columns * saving > 5 * set_up and _FACTOR_BYTES * entries < free_memory() / 4

    @cached_property
    def _front(self) -> float:
        return front_width(self.matrix)

    def _factorise(self, definite: bool, threshold: float) -> Factors:
        if self.size > 20_000:
            needed = _FACTOR_BYTES * factor_entries(self.size, self._front)
            if self.method == "auto" and len(self._ladder) > 1 and needed > free_memory():
                raise StalledError
            require_memory("a direct solve", needed, 'use method="amg" or a coarser mesh')
        return Factors(self.matrix, definite, threshold)

    def _drop(self, method: Method) -> None:
        with self._lock:
            if self.active is method:
                self._step_down()

    def _step_down(self) -> None:
        self.active = None
        del self._ladder[0]
        if self._borrowing:
            self._borrowing, self._ladder = False, self._plan()
        if not self._ladder:
            cure = '; method="direct" may succeed' if self.method == "amg" else ""
            raise ConvergenceError(
                f"no method reached the relative residual {self.tol:g} on this matrix of "
                f"{self.size:,} rows: it is singular, or too ill-conditioned{cure}"
            )


def _normalise(b: Block) -> Array:
    """Scale each column by a power of two to about unit norm, and return those units."""
    units = Block(1, b.array.shape[1])
    vectors.dot(b.lanes, b.lanes, units.lanes)
    norms = np.sqrt(units.array[0])
    for column in np.flatnonzero(~((norms > 1e-140) & (norms < 1e140))):
        norms[column] = np.abs(b.array[:, column]).max()
    exponents = np.clip(np.frexp(norms)[1], -1000, 1000)
    units.array[0] = np.ldexp(1.0, -exponents)
    vectors.combine(units.lanes, b.lanes, Block(*units.array.shape).lanes, b.lanes, b.lanes)
    return np.asarray(1 / units.array[0])
