"""Time stepping for blocks of columns, and its exact transpose.

With w the state at a step's centre, heat and waves share one step:

    (stiffness + capacity / tau + inertia / tau^2) w
        = load + capacity u / tau + inertia (u / tau + v) / tau
    u += (w - u) / theta,    v += ((w - u) / tau - v) / theta
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fastfem.checks import Array
from fastfem.errors import ConvergenceError
from fastfem.forward.model import Model
from fastfem.forward.problem import Problem
from fastfem.forward.schedule import Schedule
from fastfem.forward.sequence import Sequence, Systems
from fastfem.forward.system import System
from fastfem.solvers.arrays import Block, Sparse, lane_width, parts
from fastfem.space.forms import linear
from fastfem.space.supports import Support
from fastfem.threads import checkpoint
from fastfem_kernels import marching

Supply = Callable[[slice], Array]
"""Gives a fresh (steps, size, columns) array for a run of steps."""


class Stepper:
    """Steps a transient problem. Several threads may march with it at once."""

    def __init__(self, problem: Problem, tol: float) -> None:
        assert problem.times is not None
        self.problem, self.model, self.tol = problem, problem._model, tol
        model = self.model
        self.wave = len(model.masses) == 2
        self.schedule = Schedule(problem.times, problem._scheme, self.wave)
        self.size, self._fixed = model.basis.size, np.flatnonzero(model.fixed)
        self.systems = Systems(self._system, self.schedule.taus, model.uses_time)
        self._band = _band(model)
        model.volume.warn_of_oscillations(self.schedule.centres[0])

    @cached_property
    def projection(self) -> System:
        """The L2 projection that gives the initial state from its load and the fixed values."""
        model = self.model
        return System(Support(model.basis).mass, model.fixed, model.border, 1e-13, None)

    def known_start(self) -> tuple[Array, Array]:
        """Return the known part of the initial state's load, and the initial rate."""
        problem, model, start = self.problem, self.model, self.schedule.levels[:1]
        load = np.where(model.fixed, 0, problem._initial.known(start)[0])
        for patch in model.imposed:
            load[patch.dofs] = patch.known(start)[0]
        rate = np.zeros(self.size)
        if not problem._initial_rate.is_zero:
            free = np.zeros(self.size, bool)
            plain = System(Support(model.basis).mass, free, np.flatnonzero(free), 1e-13, None)
            rate = plain.solve(linear(model.basis, problem._initial_rate, start[0])[:, None])[:, 0]
        return load, rate

    def known_loads(self, steps: slice) -> Array:
        """Return the known part of the load for a run of steps, as (steps, size)."""
        model, schedule = self.model, self.schedule
        levels, centres = schedule.levels[steps.start : steps.stop + 1], schedule.centres[steps]
        loads = np.zeros((len(centres), self.size))
        for datum in model.data:
            if datum.offset.is_zero:
                continue
            samples = datum.known(levels if datum.known_uses_time else levels[:1])
            if datum.known_uses_time:
                samples = schedule.blend(steps, samples)
            if datum is model.source:
                loads += np.where(model.fixed, 0, samples)
            else:  # a run is a single step whenever the lift changes
                loads += (model.lift(datum, centres[0]) @ samples.T).T
        return loads

    def march(self, u: Array, v: Array, loads: Supply) -> Iterator[tuple[slice, Array]]:
        """Yield each run of steps with the states after them, from the (size, columns) start."""
        state = self._state(u, v)
        advance = self._banded(marching.march) if self._band else self._advance
        sequence = Sequence(self.systems)
        for steps in self._runs(u.shape[1]):
            yield steps, self._finite(steps, advance(sequence, steps, state, loads(steps)))

    def march_back(self, seeds: Supply, columns: int) -> Iterator[tuple[slice, Array]]:
        """Transpose `march`: from weights on the states, yield those on the loads, last first.

        The last item holds the weights on the initial state, under the empty slice.
        """
        zero = np.zeros((self.size, columns))
        state = self._state(zero, zero)
        retreat = self._banded(marching.march_back) if self._band else self._retreat
        sequence = Sequence(self.systems)
        for steps in reversed(self._runs(columns)):
            yield steps, retreat(sequence, steps, state, seeds(steps))
        yield slice(0, 0), state[0].array[None, :, :columns]

    def _runs(self, columns: int) -> list[slice]:
        count = len(self.schedule)
        length = 1 if self.model.uses_time else np.clip(400_000 // (self.size * columns), 1, 1000)
        return [slice(start, min(start + length, count)) for start in range(0, count, length)]

    def _state(self, u: Array, v: Array) -> list[Block]:
        width = lane_width(u.shape[1]) if self._band else u.shape[1]
        state = [Block(self.size, width) for _ in range(3)]
        state[0].array[:, : u.shape[1]], state[1].array[:, : u.shape[1]] = u, v
        return state

    def _finite(self, steps: slice, states: Array) -> Array:
        if not np.isfinite(states[-1]).all():
            t = self.schedule.levels[steps.start + 1 + np.isfinite(states).all((1, 2)).argmin()]
            raise ConvergenceError(f"the solution overflows at t = {t:g}: the problem is unstable")
        return states

    def _masses(self, step: int) -> list[Sparse]:
        return [mass(self.schedule.centres[step]) for mass in self.model.masses]

    def _system(self, step: int) -> System:
        model, tau = self.model, self.schedule.taus[step]
        matrix = model.stiffness(self.schedule.centres[step])
        for power, mass in enumerate(self._masses(step), 1):
            matrix = _plus(matrix, tau**-power, mass)
        return System(matrix, model.fixed, model.border, self.tol, model.basis.nesting)

    def _advance(self, sequence: Sequence, steps: slice, state: list[Block], io: Array) -> Array:
        u, v, trend = (block.array for block in state)
        masses = self._masses(steps.start)  # the same throughout a run
        for step, load in zip(range(steps.start, steps.stop), io, strict=True):
            checkpoint()
            tau, theta = self.schedule.taus[step], self.schedule.thetas[step]
            memory = masses[0] @ u
            if self.wave:
                memory += masses[1] @ (u / tau + v)
            memory[self._fixed] = 0
            load += np.multiply(memory, 1 / tau, out=memory)
            change = sequence.solve(step, load, False, None if sequence.direct else u + tau * trend)
            change -= u
            np.multiply(change, 1 / tau, out=trend)
            if self.wave:
                v += (trend - v) / theta
            u += np.multiply(change, 1 / theta, out=change)
            load[:] = u
        return io

    def _retreat(self, sequence: Sequence, steps: slice, state: list[Block], io: Array) -> Array:
        u, v, _ = (block.array for block in state)
        masses = [mass.T for mass in self._masses(steps.start)]  # the same throughout a run
        for step, seed in zip(range(steps.stop - 1, steps.start - 1, -1), io[::-1], strict=True):
            checkpoint()
            tau, theta = self.schedule.taus[step], self.schedule.thetas[step]
            u += seed
            change = (u + v / tau if self.wave else u) * (1 / theta)
            u -= change
            seed[:] = memory = sequence.solve(step, change, True, None)
            memory *= 1 / tau
            memory[self._fixed] = 0
            u += masses[0] @ memory
            if self.wave:
                momentum = masses[1] @ memory
                u += momentum / tau
                v[:] = (1 - 1 / theta) * v + momentum
        return io

    def _banded(self, kernel: Callable[..., None]) -> Callable[..., Array]:
        assert self._band is not None
        positions, half = self._band
        band = positions, self.model.fixed, np.empty((self.size, 2 * half + 1))
        absent = [] if self.wave else [parts(sp.csr_array((self.size, self.size)))]

        def run(_: object, steps: slice, state: list[Block], io: Array) -> Array:
            checkpoint()
            schedule, columns = self.schedule, io.shape[2]
            stiffness = self.model.stiffness(schedule.centres[steps.start])
            matrices = (*map(parts, (stiffness, *self._masses(steps.start))), *absent)
            block = Block(len(io) * self.size, state[0].array.shape[1])
            block.array[:, :columns] = io.reshape(-1, columns)
            lengths = schedule.taus[steps], schedule.thetas[steps]
            kernel(matrices, band, lengths, tuple(part.lanes for part in state), block.lanes)
            return block.array.reshape(len(io), self.size, -1)[..., :columns]

        return run


def _band(model: Model) -> tuple[Array, int] | None:
    """Return each row's place in a narrow band and its half-width, if there is such a band."""
    size = model.basis.size
    if size > 3000 and model.basis.dim > 1:
        return None
    indptr, indices = model.basis.assembler.pattern
    graph = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(size, size))
    rows = np.repeat(np.arange(size), np.diff(indptr))
    orders = np.arange(size), np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    halves = [int(np.abs(order[rows] - order[indices]).max()) for order in orders]
    half = min(halves)
    return (orders[halves.index(half)], half) if half <= 4 or size * half**2 < 1e6 else None


def _plus(first: Sparse, weight: float, second: Sparse) -> Sparse:
    """Return first + weight * second, quickly when they are both on the whole pattern."""
    if np.shares_memory(first.indices[:1], second.indices[:1]):
        arrays = first.data + weight * second.data, first.indices, first.indptr
        return sp.csr_array(arrays, shape=first.shape)
    total = first + weight * second
    total.sort_indices()
    return total
