"""Steady solves, including pieces of the mesh that no condition ties down."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fastfem.checks import Array
from fastfem.errors import warn
from fastfem.forward.model import Model
from fastfem.forward.patches import NeumannPatch
from fastfem.forward.system import System
from fastfem.mesh.locate import bends
from fastfem.solvers.arrays import Sparse

_IMBALANCE = 2e-3
"""Quadrature and faceted curves leave this much, against all that flows in and out."""


class Equilibrium:
    """The steady system. A floating piece is held by a spring, which a balanced load leaves slack.

    `floating` has a column of ones for each such piece, and `balances` weigh its load.
    """

    def __init__(self, model: Model, tol: float) -> None:
        self.model = model
        model.volume.warn_of_oscillations(None)
        matrix = model.stiffness(None)
        self.floating = floating_pieces(model)
        held = self.floating.indices[self.floating.indptr[:-1]]
        if len(held):
            stiffness = matrix.diagonal()[held]
            matrix = matrix + sp.csr_array((stiffness, (held, held)), shape=matrix.shape)
        self.system = System(matrix, model.fixed, model.border, tol, model.basis.nesting)
        self.system.warn_of_rounding()
        self.balances = self.floating
        if len(held) and not model.volume.velocity.is_zero:
            pull = np.bincount(held, stiffness, model.basis.size)[:, None]
            self.balances = sp.csc_array(self.floating * self.system.solve(pull, transposed=True))

    def solve(self, load: Array) -> Array:
        """Solve, giving each floating piece zero mean."""
        model, fixed = self.model, self.model.fixed
        if self.floating.shape[1]:
            require_balance(model, self.balances, load)
            excess = (self.balances.T @ load) / (self.balances.T @ self.model.basis.volumes)
            u = self.system.solve(
                (load - self.model.basis.volumes * (self.floating @ excess))[:, None]
            )[:, 0]
            return np.asarray(u - self.floating @ self.means(u))
        # Solving for the departure from a constant keeps an offset out of the tolerance.
        unit = np.where(fixed, 1.0, model.stiffness(None) @ np.ones(len(load)))
        model.stiffness.forget()
        weights = fixed if fixed.any() else unit
        level = load @ weights / (unit @ weights) if model.volume.reaction.is_zero else 0.0
        return np.asarray(self.system.solve((load - level * unit)[:, None])[:, 0] + level)

    def means(self, u: Array) -> Array:
        """Return the mean over each floating piece."""
        return np.asarray(
            self.floating.T
            @ (self.model.basis.volumes * u)
            / (self.floating.T @ self.model.basis.volumes)
        )


def known_load(model: Model) -> Array:
    """Return the steady load of everything but the unknown."""
    load = np.where(model.fixed, 0, model.source.load(None))
    for datum in model.data[1:]:
        if not datum.offset.is_zero:
            load += model.lift(datum, None) @ datum.known([None])[0]
    return load


def require_balance(model: Model, balances: Sparse, load: Array) -> None:
    """Refuse a load that a floating piece cannot carry."""
    net, gross = balances.T @ load, abs(balances.T) @ np.abs(load)
    geometry = model.basis.geometry
    smooth = any(datum.offset.varies_in_cell for datum in model.data)
    exact = (
        not smooth and model.volume.velocity.is_zero and not bends(geometry, geometry.outer).any()
    )
    if (wrong := np.flatnonzero(np.abs(net) > (1e-9 if exact else _IMBALANCE) * gross)).size:
        piece = wrong[0]
        where = "the mesh"
        if balances[:, [piece]].nnz < len(load):
            where = f"the piece of the mesh with node {balances.indices[balances.indptr[piece]]}"
        raise ValueError(
            f"{where} has only flux conditions, so source and fluxes must balance, but their "
            f"imbalance is {net[piece]:.6g} ({abs(net[piece]) / gross[piece]:.2%} of all that "
            "flows); balance them, or add a Dirichlet or Robin condition"
        )
    if (np.abs(net) > _IMBALANCE / 5 * gross).any():
        warn(f"an imbalance of {np.abs(net).max():.3g} between source and fluxes was spread evenly")


def floating_pieces(model: Model) -> Sparse:
    """Return a column of ones for each connected piece whose level nothing fixes."""
    basis = model.basis
    labels = np.zeros(basis.size, np.int32)
    if basis.nesting is None or not basis.nesting.axes:
        indptr, indices = basis.assembler.pattern
        graph = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(basis.size,) * 2)
        labels = connected_components(graph, connection="strong")[1]
    loose = np.ones(labels.max() + 1, bool)
    loose[labels[model.fixed]] = False
    for patch in model.natural:
        if not isinstance(patch, NeumannPatch):
            loose[labels[patch.terms(None).matrix.tocoo().row]] = False
    if loose.any() and not model.volume.reaction.is_zero:
        loose[labels[model.volume.weighted(model.volume.reaction, None).diagonal() != 0]] = False
    rows = np.flatnonzero(loose[labels])
    columns = (np.cumsum(loose) - 1)[labels[rows]]
    return sp.csc_array((np.ones(len(rows)), (rows, columns)), shape=(basis.size, loose.sum()))
