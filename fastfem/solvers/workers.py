"""Spreading blocks of columns over threads, or over an executor's workers."""

import pickle
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastfem.checks import Array, brief, free_memory, require_memory
from fastfem.progress import progress
from fastfem.solvers.arrays import WIDTHS, Sparse, lane_width
from fastfem.threads import in_threads, thread_count

_BLOCK_BYTES = 1e9
"""Blocks narrow, down to four columns, until the work space of each is below this."""


def check_executor(executor: object) -> None:
    """Refuse anything but None, a `concurrent.futures` executor or a Dask client."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor or a dask.distributed.Client, "
            f"found {brief(executor)}"
        )


class Workers:
    """Runs the methods of one object on blocks of columns.

    The object goes to each of an executor's workers once, and stays there with whatever it sets
    up. Each method takes a block and an array for its result, and returns its iterations. The
    object's `column_bytes` says how much work space a column needs.
    """

    def __init__(self, owner: Any, executor: Any = None) -> None:
        check_executor(executor)
        self.owner, self.executor = owner, executor
        self._parcel: _Parcel | None = None

    @property
    def local(self) -> bool:
        """Whether the work stays in this process."""
        return self.executor is None or isinstance(self.executor, ThreadPoolExecutor)

    def apply(self, method: str, columns: Array | Sparse, rows: int) -> tuple[Array, int]:
        """Return the method's (rows, k) result, and the most iterations that a block took."""
        count = columns.shape[1]
        require_memory(f"a result of {count:,} columns", 8 * rows * count, "use fewer columns")
        width = self._width(count)
        if width < count < 2 * width:  # even halves need only one compiled width
            width = -(-count // 2)
        by_column = not sp.issparse(columns) and columns.strides[0] < columns.strides[1]
        out = np.empty((rows, count), order="F" if by_column else "C")
        blocks = [slice(start, start + width) for start in range(0, count, width)]

        def local(block: slice) -> int:
            iterations = _run(self.owner, method, columns[:, block], out[:, block])
            bar.update(out[:, block].shape[1])
            return iterations

        with progress("solving", count, "column") as bar:
            if self.executor is None:
                counts = in_threads(local, blocks)
            elif self.local:
                counts = list(run_on(self.executor, local, blocks))
            else:
                self._parcel = self._parcel or _Parcel(self.owner, self.executor)
                results = self._parcel.map((method, rows), [columns[:, block] for block in blocks])
                counts = []
                for block, (out[:, block], iterations) in zip(blocks, results, strict=True):
                    counts.append(iterations)
                    bar.update(out[:, block].shape[1])
        return out, max(counts, default=0)

    def _width(self, count: int) -> int:
        """Return the widest block that keeps every thread busy and fits in memory."""
        threads, each = thread_count(), self.owner.column_bytes
        require_memory("a solve", each, "use a coarser mesh")
        room = free_memory() / (1.2 * threads) if each > 1e6 else np.inf
        room = min(room, max(_BLOCK_BYTES, 4 * each))
        width = lane_width(int(np.clip(-(-count // threads), 1, WIDTHS[-1])))
        return max(narrower for narrower in WIDTHS if narrower <= min(width, max(room / each, 1)))


def run_on(
    executor: Any, task: Callable[..., Any], items: Iterable[Any], *shared: Any
) -> Iterator[Any]:
    """Yield task(*shared, item) for each item in order; what is not waited for is cancelled."""
    options = {"pure": False} if _is_dask(executor) else {}
    futures = [executor.submit(task, *shared, item, **options) for item in items]
    try:
        while futures:
            yield futures[0].result()
            del futures[0]
    finally:
        for future in futures:
            future.cancel()


def run_each(executor: Any, task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Yield task(item) for each item in order, here or on an executor's workers."""
    check_executor(executor)
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        return map(task, items) if executor is None else run_on(executor, task, items)
    return run_on(executor, _unpack_and_call, items, _pickled(task))


def _unpack_and_call(task: bytes, item: Any) -> Any:
    return pickle.loads(task)(item)


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scatter")


def _run(owner: Any, method: str, block: Sparse, out: Array) -> int:
    return int(getattr(owner, method)(block.toarray() if sp.issparse(block) else block, out))


class _Parcel:
    """A pickled object on its way to the workers."""

    def __init__(self, owner: Any, executor: Any) -> None:
        self.executor, self.token = executor, uuid.uuid4().hex
        self.contents = _pickled(owner)
        if _is_dask(executor):
            # A task's result, unlike scattered data, is made again when its worker dies.
            self.source = executor.submit(bytes, self.contents, pure=False)
        else:
            folder = tempfile.TemporaryDirectory(prefix="fastfem-")
            weakref.finalize(self, folder.cleanup)
            self.source = Path(folder.name, self.token)
            self.source.write_bytes(self.contents)

    def map(self, method: tuple[str, int], blocks: list[Any]) -> Iterator[tuple[Array, int]]:
        results = run_on(self.executor, _serve, blocks, self.token, self.source, method)
        for block, result in zip(blocks, results, strict=True):
            if result is None:  # that worker shares no disk with us
                (result,) = run_on(
                    self.executor, _serve, [block], self.token, self.contents, method
                )
            yield result


def _pickled(owner: Any) -> bytes:
    try:
        return pickle.dumps(owner, pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError) as error:
        with suppress(ImportError):
            import cloudpickle

            return bytes(cloudpickle.dumps(owner))
        raise TypeError(
            f"executor cannot send this problem to its workers ({error}); define coefficients "
            "with def at the top of a module, or install cloudpickle"
        ) from error


_received: dict[str, Any] = {}
_receiving = threading.Lock()


def _serve(
    token: str, source: bytes | Path, method: tuple[str, int], block: Any
) -> tuple[Array, int] | None:
    """On a worker: run a block, unpacking the object if it is not among the last two seen."""
    with _receiving:
        if token not in _received:
            if isinstance(source, Path) and not source.exists():
                return None
            for stale in list(_received)[:-1]:
                del _received[stale]
            contents = source.read_bytes() if isinstance(source, Path) else source
            _received[token] = pickle.loads(contents)
        owner = _received[token]
    out = np.empty((method[1], block.shape[1]))
    return out, _run(owner, method[0], block, out)
