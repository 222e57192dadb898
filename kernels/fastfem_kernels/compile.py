"""The one set of Numba options that every kernel is compiled with."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast
from zlib import crc32

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels release the GIL and callers use plain threads: unlike Numba's own threading layers,
# those are safe under fork and under calls from several threads at once.
# They allocate nothing, and so compile faster without Numba's reference counts.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


# Numba notices a change only in a kernel's own file, not in the pieces that it inlines.
_VERSION = crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Function) -> Function:
    """Compile on first use, and cache on disk wherever there is a folder to write to."""
    function.__qualname__ += f"_{_VERSION:08x}{'_checked' if numba.config.BOUNDSCHECK else ''}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def specialised(function: Function, *sizes: int) -> Function:
    """Compile a closure over sizes, under a name of its own so cached copies cannot clash."""
    function.__qualname__ = "_".join([function.__name__, *map(str, sizes)])
    return kernel(function)


def inline(function: Function) -> Function:
    """Mark a piece of a kernel, which LLVM merges into its callers."""
    merged = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
    return cast(Function, merged(function))


def thread_limit() -> int:
    """Return the limit set by `NUMBA_NUM_THREADS` or `numba.set_num_threads`."""
    # Asking Numba before it has started its threading layer would start it.
    if getattr(numba.np.ufunc.parallel, "_is_initialized", False):
        return int(numba.get_num_threads())
    return int(numba.config.NUMBA_NUM_THREADS)
