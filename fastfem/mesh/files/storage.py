"""Where a written file and its large arrays go, and how they replace older ones."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from numpy.typing import NDArray


class Storage:
    """A file, and beside it a folder that holds each large array as an HDF5 file.

    An array's file is complete before anything refers to it and is never changed, so no
    interruption can damage earlier data, as it could in one growing HDF5 file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        # A colon, a space or an accent in the name would confuse XDMF readers.
        self.folder = path.with_name(quote(path.name) + ".data")

    def save(self, values: NDArray[Any]) -> str | None:
        """Store an array and return its XDMF address, or None if h5py is not installed."""
        try:
            import h5py
        except ImportError:
            return None
        self.folder.mkdir(exist_ok=True)
        name = f"array-{os.urandom(8).hex()}.h5"
        with h5py.File(self.folder / name, "x") as file:
            file["values"] = values
        return f"{self.folder.name}/{name}:/values"

    def replace(self, pieces: Iterable[bytes]) -> None:
        """Write the file whole or not at all, and remove the arrays that it does not use."""
        target = self.path.resolve()  # Write through a link, rather than over it.
        temporary = target.with_name(f".{os.urandom(8).hex()}.part")
        old_arrays = self._arrays()
        try:
            with temporary.open("xb") as file:
                file.writelines(pieces)
        except BaseException:
            self._remove(self._arrays() - old_arrays)
            raise
        else:
            temporary.replace(target)
            self._remove(old_arrays)
        finally:
            temporary.unlink(missing_ok=True)

    def _arrays(self) -> set[Path]:
        return set(self.folder.glob("array-*.h5"))

    def _remove(self, arrays: set[Path]) -> None:
        for array in arrays:
            array.unlink()
        if arrays and not any(self.folder.iterdir()):
            self.folder.rmdir()
