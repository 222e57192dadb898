"""Users' functions, whose parameter names say what they depend on."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastfem.checks import Array, real_array


def axis_names(dim: int, radial: bool) -> dict[str, int]:
    """Map the names of the coordinates to their axes."""
    return {name: axis for axis, name in enumerate(("rz" if radial else "xyz")[:dim])}


class UserFunction:
    """A function of some coordinates and perhaps of `t`."""

    def __init__(self, name: str, function: Callable[..., Any], axes: Mapping[str, int]) -> None:
        self.name, self.function, self.axes = name, function, axes
        allowed = [*axes, "t"]
        example = f"lambda {', '.join(axes)}: ..."
        if isinstance(function, np.ufunc):
            raise TypeError(f"{name} is a NumPy ufunc with no named parameters; wrap it: {example}")
        try:
            parameters = inspect.signature(
                getattr(function, "pyfunc", function)
            ).parameters.values()
        except (TypeError, ValueError):
            raise TypeError(f"{name} has no named parameters; wrap it: {example}") from None
        wanted = [
            p
            for p in parameters
            if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        if not wanted and any(p.kind is p.VAR_POSITIONAL for p in parameters):
            raise TypeError(f"{name} takes only *args, so its variables are unknown; use {example}")
        for parameter in wanted:
            if parameter.name not in allowed:
                raise ValueError(
                    f"{name} has a parameter named {parameter.name!r}, but here functions may "
                    f"depend only on {', '.join(allowed)}; rename it or give it a default"
                )
        self.variables = [p.name for p in wanted]
        self.uses_time = "t" in self.variables
        self.uses_space = any(variable != "t" for variable in self.variables)
        self._by_position = [p.name for p in wanted if p.kind is p.POSITIONAL_ONLY]

    def call(self, arguments: dict[str, Any]) -> Any:
        """Call the function with its variables, given by name."""
        by_position = [arguments.pop(name) for name in self._by_position]
        return self.function(*by_position, **arguments)

    def __call__(self, x: Array, t: float | None = None) -> Array:
        """Evaluate at (dim, n) points, giving shape (*components, n), or (*components, 1)."""
        values = self._evaluate(x, t)
        if self.uses_space and values.shape[-1] == 1 and x.shape[1] > 3:
            other = self._evaluate(x[:, : -max(4, x.shape[1] // 2) : -1], t)
            if not np.array_equal(values, other, equal_nan=True) and other.shape[-1] == 1:
                raise ValueError(
                    f"{self.name} mixes different points into one value. Each parameter is one "
                    "coordinate at many points: write lambda x, y: x * y, not x[0] * x[1]"
                )
        return values

    def _evaluate(self, x: Array, t: float | None) -> Array:
        arguments: dict[str, Any] = {
            name: np.float64(t) if name == "t" else x[self.axes[name]].copy()
            for name in self.variables
        }
        try:
            with np.errstate(all="ignore"):  # NaN in the result is reported by name instead
                result = self.call(arguments)
        except (TypeError, ValueError) as error:
            if self.uses_space and ("ambiguous" in str(error) or "scalar" in str(error)):
                raise type(error)(
                    f"{self.name} is called with NumPy arrays, so use np.sin for math.sin, "
                    f"np.where for if, and (a) & (b) for and ({error})"
                ) from error
            raise
        return self._stack(result, x.shape[1] if self.uses_space else None)

    def _stack(self, result: Any, count: int | None) -> Array:
        if isinstance(result, tuple | list) and 0 < len(result) <= 3:
            parts = [self._stack(part, count) for part in result]
            if len({part.ndim for part in parts}) == 1:
                return np.stack(np.broadcast_arrays(*parts))
        array = real_array(f"the result of {self.name}", result, finite=False)
        if array.shape[-1:] == (count,):
            return array
        if array.ndim > 2 or max(array.shape, default=0) > 3:
            raise ValueError(
                f"{self.name} returned shape {array.shape} for {count or 1} points; return one "
                "value for each point, or a tuple of such arrays"
            )
        return array[..., None]
