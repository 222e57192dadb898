"""The data that drive a problem. Any one of them may hold the unknown."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
import scipy.sparse as sp

from fastfem.checks import Array
from fastfem.forward.conditions import Unknown
from fastfem.forward.volume import Galerkin
from fastfem.solvers.arrays import Sparse
from fastfem.space.basis import Basis
from fastfem.space.coefficients import Coefficient, Given, Times
from fastfem.space.forms import linear_history
from fastfem.space.supports import Support

Result = TypeVar("Result")


class Latest(Generic[Result]):
    """A function of time that keeps its latest result: for good, if time does not matter."""

    def __init__(self, function: Callable[[float | None], Result], uses_time: bool) -> None:
        self.function, self.uses_time = function, uses_time
        self._kept: tuple[float | None, Result] | None = None

    def __call__(self, t: float | None) -> Result:
        """Return the result at a time."""
        kept = self._kept
        if kept is None or (self.uses_time and kept[0] != t):
            kept = self._kept = t, self.function(t)
        return kept[1]

    def forget(self) -> None:
        """Free the result's memory."""
        self._kept = None


class Datum(ABC):
    """A vector of samples, `known + columns @ unknown`, that `lift` turns into a load."""

    facets: Array | None = None
    imposed = False  # whether the load holds the values of fixed nodes
    lift_uses_time = False

    def __init__(self, name: str, given: Given, basis: Basis, timed: bool) -> None:
        self.name, self.basis = name, basis
        self.unknown = given if isinstance(given, Unknown) else None
        if self.unknown is None:
            self.offset = self.factor = Coefficient(name, given, basis, timed=timed)
        else:
            self.offset = Coefficient(f"the offset of {name}", given.offset, basis, timed=timed)
            self.factor = Coefficient(f"the factor of {name}", given.factor, basis, timed=timed)
        self.known_uses_time, self.columns_use_time = self.offset.uses_time, self.factor.uses_time

    @abstractmethod
    def known(self, times: Times) -> Array:
        """Return the known part, as (times, samples)."""

    @abstractmethod
    def columns(self, support: Support, t: float | None) -> Sparse:
        """Return the matrix from the unknown's values to the samples."""

    @abstractmethod
    def lift(self, t: float | None) -> Sparse:
        """Return the matrix from the samples to the load."""


class Distributed(Datum):
    """A source or an initial state, whose samples are already its load."""

    def __init__(self, name: str, given: Given, volume: Galerkin, timed: bool) -> None:
        super().__init__(name, given, volume.basis, timed)
        self.offset.require_cells()
        self.volume = volume
        self.known_uses_time |= volume.tests_use_time
        self.columns_use_time |= volume.tests_use_time
        self.load = Latest(self._load, self.known_uses_time)

    def _load(self, t: float | None) -> Array:
        return (
            np.zeros(self.basis.size) if self.offset.is_zero else self.volume.load(self.offset, t)
        )

    def known(self, times: Times) -> Array:
        """Return the loads of the known part."""
        if not self.known_uses_time:
            return np.broadcast_to(self.load(None), (len(times), self.basis.size))
        if type(self.volume) is Galerkin and (len(times) > 2 or self.basis.size < 1000):
            return linear_history(self.basis, self.offset, times)
        return np.array([self.load(t) for t in times])

    def columns(self, support: Support, t: float | None) -> Sparse:
        """Return the load of each of the unknown's functions."""
        return self.volume.weighted(self.factor, t) @ support.nodal

    def lift(self, t: float | None) -> Sparse:
        """Return the identity."""
        return sp.eye_array(self.basis.size, format="csr")
