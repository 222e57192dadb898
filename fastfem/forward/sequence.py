"""The systems of a run of time steps, with as little set-up as will do."""

import threading
from collections import Counter
from collections.abc import Callable

import numpy as np

from fastfem.checks import Array
from fastfem.forward.system import System
from fastfem.solvers.multigrid import Multigrid


class Systems:
    """Steps that share a matrix share its set-up, across threads and across runs."""

    def __init__(self, build: Callable[[int], System], taus: Array, changing: bool) -> None:
        self.build, self.taus = build, taus
        common = [] if changing else Counter(taus.tolist()).most_common(4)
        self.repeats = {tau: count for tau, count in common if count >= min(8, len(taus))}
        self.sweeps = 1
        self._shared: dict[float, System] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        state = {"repeats": self.repeats, "sweeps": self.sweeps}
        return Systems, (self.build, self.taus, True), state

    def shared(self, step: int) -> System | None:
        """Return the system of a step whose matrix recurs."""
        tau = float(self.taus[step])
        if tau not in self.repeats:
            return None
        with self._lock:
            if tau not in self._shared:
                self._shared[tau] = self.build(step)
                self._shared[tau].engine.expect(self.repeats[tau] * self.sweeps, singly=True)
            return self._shared[tau]

    def sequence(self) -> "Systems.Sequence":
        """Begin a run."""
        return self.Sequence(self)

    class Sequence:
        """One run. A matrix that does not recur borrows the multigrid of a recent one like it."""

        def __init__(self, systems: "Systems") -> None:
            self.systems = systems
            self._lenders: dict[int, tuple[Multigrid, int]] = {}

        def solve(self, step: int, b: Array, transposed: bool, guess: Array | None) -> Array:
            """Solve one step's system."""
            if (system := self.systems.shared(step)) is not None:
                return system.solve(b, transposed, guess)
            system = self.systems.build(step)
            engine = system.engine_for(transposed)
            kind = round(np.log2(self.systems.taus[step]))
            lender, allowed = self._lenders.pop(kind, (None, 0))
            engine.prefer_multigrid(lender)
            x = system.solve(b, transposed, guess)
            if isinstance(engine.active, Multigrid):
                if engine.active is not lender:
                    allowed = max(12, 3 * system.iterations // 2 + 2)
                if system.iterations <= allowed:
                    self._lenders[kind] = engine.active, allowed
                for stale in list(self._lenders)[:-6]:
                    del self._lenders[stale]
            return x
