"""Rough seconds for each method, by which `"auto"` chooses. Only their ratios matter."""

from typing import NamedTuple


class Effort(NamedTuple):
    """The size of a factorisation: its arithmetic, and the entries of one triangle."""

    multiplications: float
    fill: float

    @classmethod
    def hoped(cls, rows: int, width: float) -> "Effort":
        """Guess low for nested dissection, from the size of a cut; its plan then tells exactly."""
        flat = min(width**2, 2 * rows) ** 1.5
        return cls(0.7 * width**3 + 3 * flat, rows * min(width + 1, 40))

    @classmethod
    def of_lu(cls, rows: int, width: float) -> "Effort":
        """Estimate SuperLU's minimum degree ordering from the width of the envelope."""
        return cls(width**3, min(rows * (width + 1), 35 * width**2 + 30 * rows))


def multigrid(entries: int, columns: int, nested: bool) -> float:
    """The set-up, and the columns, of which the first has no others to share its passes."""
    return 1e-9 * entries * ((90 if nested else 250) + 70 + 16 * columns)


def cholesky(entries: int, columns: int, effort: Effort) -> float:
    """The plan, the factorisation, and the columns with their check."""
    set_up = 50 * entries + 0.07 * effort.multiplications + 4 * effort.fill
    return 1e-9 * (set_up + columns * (0.2 * effort.fill + 2 * entries))


def lu(columns: int, effort: Effort) -> float:
    """The factorisation and the columns."""
    return 1e-9 * (190 * effort.fill + 27 * effort.multiplications + 1.1 * columns * effort.fill)
