"""Checks on users' input, each failing with the argument's name, what was found and the cure."""

import os
from collections.abc import Collection
from contextlib import suppress
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

INDEX_LIMIT = 2**31 - 1


def real_array(name: str, value: object, *, finite: bool = True) -> Array:
    """Return a float64 array, which may share memory with `value`. Masked entries become NaN."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, found {brief(value)}") from None
    if array.dtype.kind in "OUS":
        array = np.reshape([_real(name, entry) for entry in array.flat], array.shape)
    if array.dtype.kind not in "biuf":
        found = {"c": "complex numbers", "M": "dates", "m": "durations"}.get(array.dtype.kind)
        raise TypeError(f"{name} must hold real numbers, found {found or brief(value)}")
    array = array.astype(np.float64, copy=False)
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        array = np.where(value.mask, np.nan, array)
    with np.errstate(all="ignore"):  # the sum is a quicker first test
        if finite and not np.isfinite(array.sum()) and not (good := np.isfinite(array)).all():
            where = f" at index {np.argwhere(~good)[0].tolist()}" if array.ndim else ""
            raise ValueError(f"{name} must be finite, found NaN or infinity{where}")
    return array


def _real(name: str, entry: Any) -> float:
    if type(entry).__name__ == "NAType":  # pandas' marker, without importing pandas
        return np.nan
    if isinstance(entry, str | bytes):
        raise TypeError(
            f"{name} must hold real numbers, found text such as {str(entry)!r}; convert a column "
            'with pandas.to_numeric(errors="coerce") or pandas.to_datetime'
        )
    try:
        return float(entry)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, found {brief(entry)}") from None


def increasing(name: str, value: object) -> Array:
    """Return a copy of a strictly increasing 1-D array."""
    array = real_array(name, value).copy()
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} must be a 1-D array of numbers, found shape {array.shape}")
    if (wrong := np.flatnonzero(np.diff(array) <= 0)).size:
        i = wrong[0]
        fault = "repeat" if array[i] == array[i + 1] else "fall"
        raise ValueError(
            f"{name} must be strictly increasing, but they {fault} at index {i + 1}: "
            f"{array[i]:g}, then {array[i + 1]:g}"
        )
    return frozen(array)


def seconds(name: str, value: object) -> Array:
    """Return times as floats. Durations become seconds; dates have no zero, so are refused."""
    array = np.asarray(value)
    if array.dtype == object and array.size:
        if hasattr(array.flat[0], "total_seconds"):
            return real_array(name, np.vectorize(lambda span: span.total_seconds())(array))
        if hasattr(array.flat[0], "toordinal"):
            array = np.zeros(0, "datetime64[s]")
    if array.dtype.kind == "M":
        raise TypeError(f"{name} holds dates; subtract the start, as in dates - dates[0]")
    return real_array(name, array / np.timedelta64(1, "s") if array.dtype.kind == "m" else value)


def whole_number(name: str, value: object, least: int) -> int:
    """Return an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, found {brief(value)}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, found {value}")
    return int(value)


def positive_number(name: str, value: object) -> float:
    """Return a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a positive number, found {brief(value)}")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, found {value}")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not among the choices, and list them."""
    if isinstance(value, str | Integral | None) and value in choices:
        return
    if not isinstance(value, str | Integral | None):
        raise ValueError(f"{name} must be one name among {list(choices)}, found {brief(value)}")
    close = get_close_matches(str(value), [str(choice) for choice in choices], n=1)
    hint = "".join(f" Did you mean {choice!r}?" for choice in choices if [str(choice)] == close)
    listed = ", ".join(map(repr, choices)) or "none"
    raise ValueError(f"unknown {name} {brief(value)}; there are: {listed}.{hint}")


def instance(name: str, value: object, kind: type) -> None:
    """Refuse a value of the wrong class."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a fastfem.{kind.__name__}, found {brief(value)}")


def brief(value: object) -> str:
    """Describe a value in a few words."""
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a long {type(value).__name__}"


def frozen(array: Array) -> Array:
    """Make one of our own arrays contiguous and read-only, so that kernels can trust it."""
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    return array


def free_memory() -> float:
    """Return the bytes that this process can still expect to get."""
    limits = [np.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(1024 * int(_read("/proc/meminfo").split("MemAvailable:")[1].split()[0]))
    with suppress(OSError, ValueError):
        held = int(_read("/sys/fs/cgroup/memory.stat").split()[1])
        limits.append(int(_read("/sys/fs/cgroup/memory.max")) - held)
    with suppress(ImportError, OSError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - int(_read("/proc/self/statm").split()[0]) * resource.getpagesize())
    return min(limits)


def _read(path: str) -> str:
    return Path(path).read_text()


def require_memory(job: str, needed: float, cure: str) -> None:
    """Refuse a job that cannot fit, before it starts."""
    if needed > 1e7 and needed > (free := free_memory()):
        raise ValueError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory, "
            f"but {free / 1e9:.3g} GB is free; {cure}"
        )


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that one of the extras installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f'this needs {module.split(".")[0]}; in the fastfem folder run pip install ".[{extra}]"'
        ) from error
