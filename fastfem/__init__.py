"""Fast finite elements for inverse problems: recover what you cannot measure."""

from fastfem.errors import ConvergenceError, FastfemWarning

__all__ = ["ConvergenceError", "FastfemWarning"]
