"""From bytes to text and numbers, without trusting any count that a file states."""

import codecs
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fastfem.mesh.files.cells import Floats, Integers

ByteOrder = Literal["<", ">"]

_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")


def load(path: Path) -> bytes:
    """Return the content of a file without its byte-order mark; UTF-16 becomes UTF-8."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def decode(content: bytes) -> str:
    """Read text as UTF-8 or, failing that, as Western European."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            continue
    return content.decode("latin-1")


def with_newlines(text: bytes) -> bytes:
    """Give every line the same ending."""
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def parse_numbers(text: bytes, dtype: type[np.generic] = np.float64) -> NDArray[Any]:
    """Return the numbers in a text, which must hold nothing else but white space."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        # NumPy before 2.3 only warns about a stray word, and returns what precedes it.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text.translate(_FORTRAN_EXPONENTS), dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    expected = "a number" if dtype is np.float64 else "an integer"
    for word in text.split():
        try:
            (float if dtype is np.float64 else int)(word.translate(_FORTRAN_EXPONENTS))
        except ValueError:
            raise ValueError(f"found {decode(word[:30])!r} in place of {expected}") from None
    raise ValueError(f"found other text in place of {expected}")


def as_integers(values: NDArray[Any]) -> Integers:
    """Convert numbers that must all be whole."""
    if values.dtype.kind == "f":
        is_whole = (np.abs(values) < 2.0**53) & (values == np.floor(values))
        if not is_whole.all():
            raise ValueError(f"found {values[~is_whole][0]} in place of an integer")
    return values.astype(np.int64, copy=False)


class Cursor:
    """Hands out the numbers of one part of a file in order."""

    def __init__(self, values: NDArray[Any], place: str) -> None:
        self.values = values
        self.place = place
        self.position = 0

    def take(self, count: int) -> NDArray[Any]:
        """Return the next values as they are stored."""
        if not 0 <= count <= len(self.values) - self.position:
            raise ValueError(f"{self.place} holds less than its header claims (truncated?)")
        self.position += count
        return self.values[self.position - count : self.position]

    def floats(self, count: int) -> Floats:
        """Return the next real numbers."""
        return self.take(count)

    def integers(self, count: int) -> Integers:
        """Return the next integers."""
        return as_integers(self.take(count))

    def sizes(self, count: int) -> Integers:
        """Return the next counts or labels, which binary files store wider than integers."""
        return self.integers(count)

    def size(self) -> int:
        """Return the next count."""
        return int(self.sizes(1)[0])

    def table(self, rows: int, columns: int) -> NDArray[Any]:
        """Return the next rows of a table."""
        return self.take(rows * columns).reshape(rows, columns)

    def finish(self) -> None:
        """Check that nothing is left, since a count that is too low would lose cells."""
        if self.position < len(self.values):
            raise ValueError(f"{self.place} holds more than its header claims")


class BinaryCursor(Cursor):
    """A cursor over raw bytes."""

    def __init__(self, content: bytes, place: str, byte_order: ByteOrder, size_bytes: int) -> None:
        super().__init__(np.frombuffer(content, np.uint8), place)
        self.byte_order = byte_order
        self.size_bytes = size_bytes

    def records(self, count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        """Return the next values of any type."""
        return self.take(count * dtype.itemsize).view(dtype.newbyteorder(self.byte_order))

    def floats(self, count: int) -> Floats:
        """Return the next doubles."""
        return self.records(count, np.dtype("f8"))

    def integers(self, count: int) -> Integers:
        """Return the next four-byte integers."""
        return as_integers(self.records(count, np.dtype("i4")))

    def sizes(self, count: int) -> Integers:
        """Return the next counts or labels."""
        return as_integers(self.records(count, np.dtype(f"u{self.size_bytes}")))

    def finish(self) -> None:
        """Check that nothing but a line end is left."""
        if self.values[self.position :].tobytes().strip():
            super().finish()
