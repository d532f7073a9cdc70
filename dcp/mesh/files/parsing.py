"""Taking numbers one batch after another from text or from binary data, never more than are there."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dcp.mesh.files.contents import Integers, Reals
from dcp.mesh.files.faults import Fault, damaged


def parse(text: bytes | str, dtype: DTypeLike, where: str) -> NDArray[Any]:
    """Return the numbers in `text`, which white space separates."""
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    try:
        with warnings.catch_warnings(action="error"):  # older NumPy only warns, and stops at the bad word
            return np.fromstring(text, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        raise damaged(f"{where} holds something other than the numbers that belong there") from None


def whole(values: NDArray[Any], where: str) -> Integers:
    """Return `values` as integers, which they must be."""
    if values.dtype.kind == "f" and not ((np.abs(values) <= 2**53).all() and (values == np.rint(values)).all()):
        raise damaged(f"{where} has a fraction or a huge number where an integer belongs")
    return values.astype(np.int64, copy=False)


class Numbers:
    """The numbers in one section of a Gmsh file, which each call takes from where the last one stopped.

    `layout` is None for text. For binary data it is NumPy's name of the file's size_t with its byte order, such as
    '<i8'.
    """

    def __init__(self, section: str, body: bytes, layout: str | None) -> None:
        self.section = section
        self._layout = layout
        self._position = 0
        if layout is None:
            self._data = parse(body, np.int64 if section == "$Elements" else np.float64, section)
        else:
            self._data = np.frombuffer(body, dtype=np.uint8)

    def take(self, count: int, dtype: DTypeLike) -> NDArray[Any]:
        """Return the next `count` values. A binary file holds them as `dtype`, in its own byte order."""
        stored = self._data.dtype if self._layout is None else np.dtype(dtype).newbyteorder(self._byte_order)
        length = count * stored.itemsize // self._data.itemsize
        if not 0 <= length <= len(self._data) - self._position:
            raise self.miscounted()
        self._position += length
        return self._data[self._position - length : self._position].view(stored)

    def integers(self, count: int) -> Integers:
        return whole(self.take(count, np.int32), self.section)

    def sizes(self, count: int) -> Integers:
        """Return the next `count` values that Gmsh writes as size_t, such as the tags of nodes."""
        return whole(self.take(count, (self._layout or "<i8")[1:]), self.section)

    def reals(self, count: int) -> Reals:
        return self.take(count, np.float64).astype(np.float64, copy=False)

    def count(self) -> int:
        """Return the next size_t as a count of things that are yet to come. Refuse one that the rest cannot hold."""
        count = int(self.sizes(1)[0])
        if not 0 <= count <= len(self._data) - self._position:
            raise self.miscounted()
        return count

    def remaining_integers(self) -> Integers:
        return self.integers((len(self._data) - self._position) // (1 if self._layout is None else 4))

    def finish(self) -> None:
        """Refuse anything left over, but for the line break that ends binary data."""
        rest = self._data[self._position :]
        if len(rest) and (self._layout is None or rest.tobytes().strip()):
            raise self.miscounted()

    def miscounted(self) -> Fault:
        return damaged(f"the counts in {self.section} do not match what it holds")

    @property
    def _byte_order(self) -> Any:
        return (self._layout or "<")[0]
