"""Taking numbers one batch after another from text or from binary data, never more than are there."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dcp.mesh.files.contents import Integers, Reals
from dcp.mesh.files.faults import Fault, damaged, quoted

_FORTRAN_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE | re.ASCII)
"""A number as Fortran reads it. The exponent may begin with D, or with its sign alone: 1.5D-3 and 1.5-3 are 0.0015."""
_LARGEST_INTEGER = 2**53
"""Up to here, a float holds every integer."""


def parse(text: bytes | str, dtype: DTypeLike, where: str) -> NDArray[Any]:
    """Return the numbers in `text`, which white space separates. `where` names the text in a refusal."""
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    # Older NumPy only warns, and stops at the bad word.
    with suppress(ValueError, DeprecationWarning), warnings.catch_warnings(action="error"):
        return np.fromstring(text, dtype=dtype, sep=" ")
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    read = integer_fields if np.dtype(dtype).kind == "i" else real_fields
    return read(text.split(), lambda _: where)


def real_fields(fields: Sequence[str], place: Callable[[int], str]) -> Reals:
    """Return the number in each field, in any form that Fortran reads. A blank field is 0.

    `place` takes the index of a field that holds something else, and says for the refusal where that field is.
    """
    values = np.zeros(len(fields))
    with suppress(ValueError):
        values[:] = [float(field or 0) for field in fields]
        return values
    for index, field in enumerate(map(str.strip, fields)):
        if match := _FORTRAN_REAL.fullmatch(field):
            values[index] = float(f"{match[1]}E{match[2] or match[3] or 0}")
        elif field:
            raise Fault(f"{place(index)} holds {quoted(field)} where a number belongs. Write one plain number there.")
    return values


def integer_fields(fields: Sequence[str], place: Callable[[int], str]) -> Integers:
    """Return the integer in each field. The arguments are those of `real_fields`."""
    values = real_fields(fields, place)
    wrong = np.flatnonzero(~is_whole(values))
    if len(wrong):
        index = int(wrong[0])
        raise Fault(f"{place(index)} holds {quoted(fields[index])} where an integer belongs. Write one there.")
    return values.astype(np.int64)


def is_whole(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Return for each of these floats whether it stands for one integer."""
    return (np.abs(values) <= _LARGEST_INTEGER) & (values == np.rint(values))


def whole(values: NDArray[Any], where: str) -> Integers:
    """Return `values` as integers, which they must be."""
    if values.dtype.kind == "f" and not is_whole(values).all():
        example = values[~is_whole(values)][0]
        raise Fault(f"{where} has a fraction or a huge number, {example:g}, where an integer belongs. Write one there.")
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
