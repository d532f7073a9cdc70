"""Reading a CSV file of points, as programs and spreadsheets save it."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcp.errors import InputError, suggestion
from dcp.parallel import Array
from dcp.problem.algebra import COORDINATES
from dcp.problem.csv_numbers import read_numbers

_DELIMITERS = ";\t,| "
_HEADER_WITHIN = 100
"""Lines."""
_CHUNK = 2000
_PARAVIEW = {f"points{mark}{i}": axis for i, axis in enumerate(COORDINATES) for mark in ":_"}
_CONTROL_COLUMNS = ["control", "active_set"]


@dataclass(frozen=True)
class Samples:
    points: Array
    """With the mesh's coordinates, and then any further ones that the file has."""
    values: Array
    lines: Sequence[int]
    is_control: bool
    """The file is a result's control.csv."""


def parse_samples(text: str, name: str | None, dimension: int) -> Samples:
    """Return the points and the column `name`, or else the only column that is no coordinate."""
    lines = text.split("\n")
    start, delimiter, header = _header(lines)
    axes = {axis: i for axis in COORDINATES if (i := _find(header, axis)) is not None}
    if missing := [axis for axis in COORDINATES[:dimension] if axis not in axes]:
        raise InputError(f'there is no column "{missing[0]}", and the mesh is {dimension}D. {_listing(header)}')
    others = [title for i, title in enumerate(header) if title and i not in axes.values()]
    is_control = others == _CONTROL_COLUMNS
    if name is None:
        spare = others[:1] if is_control else others or [header[i] for i in list(axes.values())[dimension:]]
        if len(spare) != 1:
            cure = f'Name the one to read, as in column = "{spare[0]}".' if spare else "It needs a column of values."
            raise InputError(f"{_listing(header, 'its')} {cure}")
        name = spare[0]
    if (chosen := _find(header, name)) is None:
        raise InputError(f'there is no column "{name}".{suggestion(name, header)} {_listing(header)}')
    wanted = [i for axis, i in axes.items() if i != chosen or axis in COORDINATES[:dimension]]
    numbers, texts = _columns(_rows(lines, start, delimiter), len(header), {*wanted, chosen})
    arrays = read_numbers({header[i]: text for i, text in texts.items()}, numbers, delimiter)
    columns = dict(zip(texts, arrays, strict=True))
    return Samples(np.column_stack([columns[i] for i in wanted]), columns[chosen], numbers, is_control)


def _listing(header: list[str], start: str = "Its") -> str:
    return f"{start} columns are: {', '.join(filter(None, header)):.300}."


def _key(title: str) -> str:
    """A title without its letter case and its unit, as in "X [m]"."""
    key = re.sub(r"[\[(][^\[(]*[\])]$", "", unicodedata.normalize("NFKC", title).strip()).strip().casefold()
    return _PARAVIEW.get(key, key)


def _find(header: list[str], name: str) -> int | None:
    """Return the column of this name. An exact match comes first, as t and T may both be there."""
    for same in (lambda title: title == name, lambda title: _key(title) == name.strip().casefold()):
        found = [i for i, title in enumerate(header) if title and same(title)]
        if len(found) > 1:
            raise InputError(f'{len(found)} columns are named "{name}". Rename all but one.')
        if found:
            return found[0]
    return None


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Return the header's line number, its delimiter and its titles. It is the last such line above the data."""
    found = None
    for number, line in enumerate(lines[:_HEADER_WITHIN], 1):
        if found and re.match(r'[\s";,|]*[-+−.]?\d', line):
            break
        for delimiter in _DELIMITERS:
            written = line[:100_000].lstrip("#% ")
            titles = [
                title.strip() for title in next(csv.reader([written], delimiter=delimiter, skipinitialspace=True))
            ]
            while titles and not titles[-1]:
                titles.pop()
            if len(titles) > 1 and "x" in map(_key, titles):
                found = number, delimiter, [unicodedata.normalize("NFC", title) for title in titles]
                break
    if found is None:
        raise InputError("it has no header that names its columns. Start it with a line such as x,y,value.")
    return found


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows below line `start` that are neither empty nor comments, with their line numbers."""
    comment = re.compile(rf"[#%]( |[^{delimiter}]*$)")  # but not a row that starts with #N/A or #3
    body = ("" if comment.match(line) else f"{line} " for line in itertools.islice(lines, start, None))
    reader = csv.reader(itertools.chain(body, [""]), delimiter=delimiter, skipinitialspace=True)
    number = start + 1
    try:
        for row in reader:
            if row and start + reader.line_num > len(lines):  # it has swallowed the empty line after the end
                raise csv.Error
            if "".join(row).strip():
                yield number, row
            number = start + reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {number}: a quotation mark is not closed, or a field is far too long.") from None


def _columns(rows: Iterator[tuple[int, list[str]]], width: int, wanted: set[int]) -> tuple[list[int], dict[int, str]]:
    """Return the rows' line numbers, and each wanted column as one text with a value a line."""
    numbers: list[int] = []
    pieces: dict[int, list[str]] = {i: [] for i in sorted(wanted)}
    for chunk in itertools.batched(rows, _CHUNK):
        for number, row in chunk:
            if len(row) > width and "".join(row[width:]).strip():
                raise InputError(
                    f'line {number}: "{row[width].strip():.40}" stands beyond the header\'s {width} columns. '
                    "If commas are decimal marks, put semicolons between the columns."
                )
            row.extend([""] * (width - len(row)))
            numbers.append(number)
        for i, texts in pieces.items():
            texts.append("\n".join([row[i] for _, row in chunk]))
    if not numbers:
        raise InputError("there are no rows below its header.")
    return numbers, {i: "\n".join(texts) for i, texts in pieces.items()}
