"""The Gaussian posterior around an estimate, as a square root of its covariance."""

import numpy as np
import scipy.linalg

from fastfem.checks import Array
from fastfem.inverse.spectrum import Modes
from fastfem.inverse.standard import StandardForm

_EXACT = 5000
"""Up to this many unknowns the variance is exact; beyond, random probes estimate a part of it."""


class Posterior:
    """The unknown is the estimate plus `spread(y)`, which raises the objective by |y|^2."""

    def __init__(self, form: StandardForm, modes: Modes, alpha: float) -> None:
        self.form, self.modes, self.alpha = form, modes, alpha
        self.size = form.operator.shape[1]
        self._widths = (modes.sigmas**2 + alpha) ** -0.5

    def _narrowed(self, y: Array) -> Array:
        along = self.modes.right.T @ y
        beyond = (y - self.modes.right @ along) / np.sqrt(self.alpha)
        return np.asarray(beyond + self.modes.right @ (self._widths[:, None] * along))

    def spread(self, y: Array) -> Array:
        """Apply a square root of the covariance, for unit noise."""
        form = self.form
        return np.asarray(form.lift(self._narrowed(y[: self.size])) + form.loose @ y[self.size :])

    def spread_back(self, q: Array) -> Array:
        """Apply the transpose of `spread`."""
        return np.vstack([self._narrowed(self.form.lift_back(q)), self.form.loose.T @ q])

    def variances(self) -> Array:
        """Return the variance of each unknown, for unit noise. Every term is positive."""
        form, right = self.form, self.modes.right
        total = np.sum(form.loose**2, axis=1)
        for start in range(0, right.shape[1], 64):
            block = slice(start, start + 64)
            total += np.sum(form.lift(right[:, block] * self._widths[block]) ** 2, axis=1)
        if self.size <= _EXACT:
            unresolved = [scipy.linalg.qr(right)[0][:, right.shape[1] :]]
        else:
            rng, blocks = np.random.default_rng(0), 4 if self.size > 1e6 else 16
            signs = (rng.choice([-1.0, 1.0], (self.size, 8)) for _ in range(blocks))
            unresolved = ((y - right @ (right.T @ y)) / np.sqrt(8 * blocks) for y in signs)  # type: ignore[assignment]
        for directions in unresolved:
            if directions.size:
                total += np.sum(form.lift(directions) ** 2, axis=1) / self.alpha
        return np.asarray(total)
