"""Taking numbers one batch after another from text or from binary data, never more than are there."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dcp.mesh.files.contents import Integers, Reals
from dcp.mesh.files.faults import Fault, damaged, quoted

_FORTRAN_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE | re.ASCII)
"""A number as Fortran reads it. The exponent may begin with D, or with its sign alone: 1.5D-3 and 1.5-3 are 0.0015."""
LARGEST_INTEGER = 2**53
"""Up to here, a float holds every integer."""


def parse(text: bytes | str, dtype: DTypeLike, where: str) -> NDArray[Any]:
    """Return the numbers in `text`, which white space separates.

    Args:
        dtype: np.int64 or np.float64.
        where: Names the text in a refusal, such as "the section Vertices".
    """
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

    Args:
        place: Takes the index of a field that holds something else, and says for the refusal where that field is.
    """
    values = np.zeros(len(fields))
    with suppress(ValueError):
        values[:] = [float(field or 0) for field in fields]
        return values
    for index, field in enumerate(map(str.strip, fields)):
        match = _FORTRAN_REAL.fullmatch(field)
        if match:
            mantissa, after_letter, after_sign = match.groups()
            exponent = after_letter or after_sign or "0"
            values[index] = float(f"{mantissa}E{exponent}")
        elif field:
            raise Fault(f"{place(index)} holds {quoted(field)} where a number belongs. Write one plain number there.")
    return values


def integer_fields(fields: Sequence[str], place: Callable[[int], str]) -> Integers:
    """Return the integer in each field, which may be written as a real number. A blank field is 0.

    Args:
        place: Takes the index of a field that holds something else, and says for the refusal where that field is.
    """
    values = real_fields(fields, place)
    wrong = np.flatnonzero(~is_whole(values))
    if len(wrong):
        index = int(wrong[0])
        raise Fault(f"{place(index)} holds {quoted(fields[index])} where an integer belongs. Write one there.")
    return values.astype(np.int64)


def is_whole(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Return for each of these floats whether it stands for one integer."""
    return (np.abs(values) <= LARGEST_INTEGER) & (values == np.rint(values))


def as_integers(values: NDArray[Any], where: str) -> Integers:
    """Return an array as 64-bit integers, and refuse it if it has a fraction or a huge number.

    Args:
        where: What to call the array in the refusal, such as "$Nodes".
    """
    if values.dtype.kind == "f" and not is_whole(values).all():
        example = values[~is_whole(values)][0]
        raise Fault(f"{where} has a fraction or a huge number, {example:g}, where an integer belongs. Write one there.")
    return values.astype(np.int64, copy=False)


class Numbers:
    """The numbers in one section of a Gmsh file, which each call takes from where the last one stopped.

    Args:
        section: The section's name, such as "$Nodes".
        body: What stands between the section's first and last line.
        layout: None for text. For binary data, NumPy's name of the file's size_t with its byte order, such as "<i8".
    """

    def __init__(self, section: str, body: bytes, layout: str | None) -> None:
        self.section = section
        self._layout = layout
        self._position = 0
        if layout is None:
            dtype = np.int64 if section == "$Elements" else np.float64
            self._data = parse(body, dtype, section)
        else:
            self._data = np.frombuffer(body, dtype=np.uint8)

    def take(self, count: int, dtype: DTypeLike) -> NDArray[Any]:
        """Return the next `count` values. A binary file holds them as `dtype`, in its own byte order."""
        stored = self._data.dtype
        if self._layout is not None:
            byte_order: Literal["<", ">"] = "<" if self._layout.startswith("<") else ">"
            stored = np.dtype(dtype).newbyteorder(byte_order)
        length = count * stored.itemsize // self._data.itemsize
        if not 0 <= length <= len(self._data) - self._position:
            raise self.miscounted()
        self._position += length
        return self._data[self._position - length : self._position].view(stored)

    def integers(self, count: int) -> Integers:
        """Return the next `count` values that Gmsh writes as int."""
        return as_integers(self.take(count, np.int32), self.section)

    def sizes(self, count: int) -> Integers:
        """Return the next `count` values that Gmsh writes as size_t, such as the tags of nodes."""
        size_t = "i8" if self._layout is None else self._layout[1:]
        return as_integers(self.take(count, size_t), self.section)

    def reals(self, count: int) -> Reals:
        """Return the next `count` values that Gmsh writes as double."""
        return self.take(count, np.float64).astype(np.float64, copy=False)

    def count(self) -> int:
        """Return the next size_t as a count of things that are yet to come. Refuse one that the rest cannot hold."""
        count = int(self.sizes(1)[0])
        if not 0 <= count <= len(self._data) - self._position:
            raise self.miscounted()
        return count

    def remaining_integers(self) -> Integers:
        """Return all the values that are left, as those that Gmsh writes as int."""
        count = len(self._data) - self._position
        if self._layout is not None:  # the data are bytes
            count //= np.dtype(np.int32).itemsize
        return self.integers(count)

    def finish(self) -> None:
        """Refuse anything left over, but for the line break that ends binary data."""
        rest = self._data[self._position :]
        if len(rest) and (self._layout is None or rest.tobytes().strip()):
            raise self.miscounted()

    def miscounted(self) -> Fault:
        """Return the fault of a section that holds more or fewer numbers than it announces."""
        return damaged(f"the counts in {self.section} do not match what it holds")
