"""The public ways into an inverse problem."""

from functools import cached_property
from typing import Any

import numpy as np

from fastfem.checks import Array, frozen, one_of, positive_number
from fastfem.forward.problem import Problem
from fastfem.inverse.fit import Fit
from fastfem.inverse.inversion import Inversion
from fastfem.inverse.measurements import Measurement
from fastfem.space.coefficients import Given

_TOLERANCE = 1e-12


def invert(
    problem: Problem,
    *measurements: Measurement,
    alpha: float | str = "auto",
    penalty: Any = "auto",
    prior: Given = 0,
    bounds: tuple[Given, Given] | None = None,
    method: str = "auto",
    executor: Any = None,
    truncate: bool = False,
) -> Fit:
    """Recover the problem's `Unknown` by minimising misfit + alpha |R (unknown - prior)|^2.

    `alpha` is a number, `"auto"`, `"discrepancy"`, `"gcv"`, `"lcurve"`, `"quasi-optimality"` or
    `"evidence"`. `penalty` is `"auto"`, `"L2"`, `"H1"`, `"H2"`, `"identity"`, `"first-difference"`,
    `"second-difference"` or the matrix R. `bounds` is (lower, upper), with None for no bound.
    `method` is `"reduced"`, `"cg"` or `"auto"`. With `truncate`, the modes whose squared singular
    value reaches alpha are kept whole and the rest dropped: the truncated SVD.
    """
    one_of("method", method, ("auto", "reduced", "cg"))
    inversion = Inversion(problem, measurements, _TOLERANCE, executor)
    if method == "reduced":
        inversion.require_room()
    request = inversion.request(alpha, penalty, prior, bounds, truncate)
    if method == "reduced" or (method == "auto" and inversion.favours_reduction):
        inversion.reduce()
    return inversion.fit(request)


def reduce(
    problem: Problem, *measurements: Measurement, tol: float = _TOLERANCE, executor: Any = None
) -> "Reduction":
    """Do the costly half of `invert` once, for any number of fits.

    `tol` is the relative accuracy of the PDE solves and of the low-rank factors.
    """
    if positive_number("tol", tol) >= 1:
        raise ValueError(f"tol is a relative accuracy and must be below 1, found {tol}")
    inversion = Inversion(problem, measurements, float(tol), executor)
    inversion.require_room()
    _ = inversion.own_readings  # bad data are refused before the long work
    inversion.reduce()
    return Reduction(inversion)


class Reduction:
    """What `reduce` returns: the map from the unknown to the readings, as thin dense factors."""

    def __init__(self, inversion: Inversion) -> None:
        self._inversion = inversion

    @property
    def solves(self) -> int:
        """The PDE solves spent; in time, whole sweeps."""
        return self._inversion.response.solves

    @cached_property
    def singular_values(self) -> Array:
        """Those of the map from the unknown in L2 to the misfit, largest first."""
        _, modes = self._inversion.form("L2", ~np.isnan(self._inversion.own_readings[0]))
        assert modes is not None
        return frozen(modes.sigmas.copy())

    def solve(
        self,
        alpha: float | str = "auto",
        penalty: Any = "auto",
        prior: Given = 0,
        bounds: tuple[Given, Given] | None = None,
        data: Any = None,
        *,
        truncate: bool = False,
    ) -> Fit:
        """Fit as `invert` does, with no PDE solve.

        `data` replaces the readings; with several measurements it is a list with an entry for each.
        """
        inversion = self._inversion
        return inversion.fit(inversion.request(alpha, penalty, prior, bounds, truncate, data))

    def __repr__(self) -> str:
        rows, columns = self._inversion.shape
        return (
            f"<Reduction of {columns:,} unknowns to {rows:,} readings, from {self.solves} solves>"
        )
