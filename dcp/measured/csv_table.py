"""The columns of a CSV file of points or of times, as programs and spreadsheets save it."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dcp.errors import InputError, suggestion
from dcp.measured.csv_header import (
    find_axes,
    find_column,
    find_header,
    find_time,
    is_date,
    is_number,
    length_unit,
    name_and_unit,
    time_unit,
)
from dcp.measured.csv_numbers import read_numbers
from dcp.parallel import Array
from dcp.problem.algebra import COORDINATES

_CHUNK = 2000
"""Rows are joined into texts this many at a time, so that a long file is never held as separate fields."""
_LABEL = re.compile(r"(node|cell|point|sensor|probe)?[-_ ]?(name|label|tag|id|number|no\.?|index|)")
_TOTAL = re.compile(r"(grand )?total:?|sum:?|average:?", re.IGNORECASE)
"""What a spreadsheet calls the row that it adds below a table."""
_MISSING = re.compile(r"\s*(nan|#?n/?a)?\s*", re.IGNORECASE)

type Row = tuple[int, list[str]]  # its line number, and its fields


class Table:
    """A file's titles and coordinates. Its rows are read when columns are asked for.

    Args:
        timed: Whether the problem is in time. Only then can a column be the time, and the coordinates be left out.
        reading: The title that the user has given for the values.
    """

    def __init__(self, text: str, dimension: int, timed: bool = False, reading: str | None = None) -> None:
        self._text = text.split("\n")
        headers = find_header(self._text, dimension, timed)
        self._start, self._delimiter, _ = headers[0]
        top = [row for _, row in itertools.islice(self._rows(), 2)]
        fitting = [header for header in headers if top and len(header.titles) == len(top[-1])]
        self.titles = (fitting or headers)[0].titles
        axes = find_axes(self.titles, dimension)
        self.time = find_time(self.titles, top[-1] if top else [], reading) if timed else None
        """The column of the times."""
        if self.time is not None and "x" not in axes:
            axes = {}
        elif missing := [axis for axis in COORDINATES[:dimension] if axis not in axes]:
            raise InputError(f'there is no column "{missing[0]}", and the mesh is {dimension}D. Its {self.listing()}')
        self.axes = list(axes.values())
        """The columns of the mesh's coordinates, and then of any further ones that the file has."""
        self.others = [i for i, title in enumerate(self.titles) if title and i not in (*self.axes, self.time)]
        """The columns with a title that are neither coordinates nor the time."""
        self.labels = [i for i in self.others if _is_label(self.titles[i])]
        """Those of the others whose titles say that they name or number the rows."""
        first = [cell.strip() for row in top[:1] for cell in row] + [""] * len(self.titles)
        # The row under the titles may hold their units.
        if self.axes:
            self._has_units = all(_is_unit(first[i], length_unit) for i in self.axes[:dimension])
        else:
            self._has_units = self.time is not None and _is_unit(first[self.time], time_unit)
        stated = first if self._has_units else self.titles
        self.unit = length_unit(stated[self.axes[0]]) if self.axes else ""
        """The unit of x, if the file states one."""
        self.time_unit = "" if self.time is None else time_unit(stated[self.time])

    def listing(self) -> str:
        """Return "columns are: ...", for a message that puts "Its" before it."""
        return f"columns are: {', '.join(filter(None, self.titles)):.300}."

    def named(self, name: str) -> int:
        """Return the column of this name."""
        titles = ["" if i == self.time else title for i, title in enumerate(self.titles)]
        if (column := find_column(titles, name)) is None:
            raise InputError(f'there is no column "{name}".{suggestion(name, titles)} Its {self.listing()}')
        return column

    def only(self, columns: list[int]) -> int:
        """Return the one column that may hold the values, where the user has named none."""
        if not columns:
            raise InputError(f"its {self.listing()} It needs a column of values.")
        if len(columns) > 1:
            example = self.titles[columns[0]]
            raise InputError(f'its {self.listing()} Name the one to read, as in column = "{example}".')
        return columns[0]

    def texts(self, columns: Iterable[int]) -> tuple[list[int], dict[int, str]]:
        """Return the rows' line numbers, and each of these columns as one text with a value a line."""
        lines: list[int] = []
        pieces: dict[int, list[str]] = {i: [] for i in sorted(columns)}
        rows = self._fitted(itertools.islice(self._rows(), 1 if self._has_units else 0, None))
        for chunk in itertools.batched(rows, _CHUNK):
            lines += [line for line, _ in chunk]
            for i, texts in pieces.items():
                texts.append("\n".join([row[i].replace("\n", " ") for _, row in chunk]))
        if not lines:
            raise InputError("there are no rows below its header.")
        return lines, {i: "\n".join(texts) for i, texts in pieces.items()}

    def numbers(self, columns: Iterable[int], with_gaps: Iterable[int] = ()) -> tuple[list[int], dict[int, Array]]:
        """Return the rows' line numbers, and these columns' values. In those `with_gaps`, a missing one is NaN."""
        lines, texts = self.texts(columns)
        if self.time in texts and is_date(first := texts[self.time].partition("\n")[0].strip()):
            raise InputError(
                f'line {lines[0]}: "{first:.40}" in column "{self.titles[self.time]}" is a date or a clock time. '
                'Give the time since the start as a number, in a column titled "time".'
            )
        gaps = {}
        for i in with_gaps:
            cells = texts[i].split("\n")
            gaps[i] = [bool(_MISSING.fullmatch(cell)) for cell in cells]
            texts[i] = "\n".join("0" if gap else cell for cell, gap in zip(cells, gaps[i], strict=True))
        arrays = read_numbers([(self.titles[i], text) for i, text in texts.items()], lines, self._delimiter)
        values = dict(zip(texts, arrays, strict=True))
        return lines, values | {i: np.where(missing, np.nan, values[i]) for i, missing in gaps.items()}

    def _rows(self) -> Iterator[Row]:
        """Yield the rows below the header that are neither empty nor comments."""
        start, delimiter = self._start, self._delimiter
        comment = re.compile(rf"[#%]( |[^{delimiter}]*$)")  # but not a row that starts with #N/A or #3
        lines: Iterable[str] = itertools.islice(self._text, start, None)
        if delimiter == " ":
            lines = (line.replace("\t", " ") for line in lines)
        body = ("" if comment.match(line) else f"{line} " for line in lines)
        reader = csv.reader(itertools.chain(body, [""]), delimiter=delimiter, skipinitialspace=True)
        number = start + 1
        try:
            for row in reader:
                if row and start + reader.line_num > len(self._text):  # it has swallowed the empty line after the end
                    raise csv.Error
                if "".join(row).strip():
                    yield number, row[:-1] if delimiter == " " else row  # the last space ends no field
                number = start + reader.line_num + 1
        except csv.Error:
            raise InputError(f"line {number}: a quotation mark is not closed, or a field is far too long.") from None

    def _fitted(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the rows at the header's width, and refuse those whose values might stand under the wrong titles.

        A row may end early only before remarks, which are columns that hold text in a full row.
        """
        width = len(self.titles)
        shortest, full = (width, 0), None
        line, row = 0, list[str]()
        for line, row in rows:
            if len(row) < width:
                shortest = min(shortest, (len(row), line))
                row.extend([""] * (width - len(row)))
            elif len(row) > width and "".join(row[width:]).strip():
                cure = (
                    "Give each column a title, and put quotation marks around a text with spaces."
                    if self._delimiter == " "
                    else "If commas are decimal marks, put semicolons between the columns."
                )
                raise InputError(
                    f'line {line}: "{row[width].strip():.40}" stands beyond the header\'s {width} columns. {cure}'
                )
            elif full is None:
                full = row
            yield line, row
        if totals := [field.strip() for field in row if _TOTAL.fullmatch(field.strip())]:
            raise InputError(f'line {line}: the row "{totals[0]}" seems to be no point. Remove it, or rename it.')
        count, line = shortest
        if count < width and (full is None or any(map(is_number, full[count:width]))):
            raise InputError(
                f'line {line}: the value in column "{self.titles[count]}" is missing, or another one is: the row has '
                f"{count} values, and the header's {width} {self.listing()} Give each row a value for each title, and "
                "put quotation marks around a title of several words."
            )


def _is_label(title: str) -> bool:
    return bool((name := name_and_unit(title)[0]) and _LABEL.fullmatch(name))


def _is_unit(text: str, known: Callable[[str], str]) -> bool:
    """Tell whether a text under a title is its unit: a `known` one, or anything in brackets but a number."""
    name, unit = name_and_unit(text)
    return not is_number(text) and bool(known(text) or (not name and unit and not is_number(unit)))
