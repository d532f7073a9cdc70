"""The columns of a table of points or of times, as programs, loggers and spreadsheets save it."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from dcp.errors import InputError, suggestion
from dcp.measured.loggers.log_layout import LogLayout, find_log, first_line_as_header, is_number_only
from dcp.measured.loggers.log_rows import data_rows
from dcp.measured.loggers.log_times import counts_from_epoch, times_of_numbers, times_of_stamps
from dcp.measured.loggers.time_cells import TimeCells
from dcp.measured.loggers.time_column import TimeColumns, find_time, named_time
from dcp.measured.tables.csv_header import (
    ColumnIndex,
    Header,
    NoTableError,
    find_axes,
    find_header,
    is_number,
    length_unit,
    name_and_unit,
    names_x,
    time_unit,
)
from dcp.measured.tables.csv_numbers import read_numbers
from dcp.measured.tables.csv_rows import Row, fitted_rows, listing, split_rows
from dcp.measured.tables.missing import Gaps
from dcp.parallel import Array
from dcp.problem.algebra import COORDINATES
from dcp.problem.file_options import NO_OPTIONS, FileOptions

_CHUNK = 2000
"""Rows are joined into texts this many at a time, so that a long file is never held as separate fields."""
_SAMPLE = 20
"""This many rows show what kind of value a column holds."""
_LABEL = re.compile(r"(node|cell|point|sensor|probe)?[-_ ]?(name|label|tag|id|number|no\.?|index|)")


class Request(NamedTuple):
    """What the caller knows of a table before it is read."""

    dimension: int
    timed: bool = False
    """Whether the problem is in time. Only then can a column be the time, and the coordinates be left out."""
    reading: str | None = None
    """The title that the user has given for the values."""
    options: FileOptions = NO_OPTIONS
    names: tuple[str, ...] = ()
    """The names of sensors, each of which should have a column."""


class Table:
    """A file's titles, and which of its columns are coordinates or the time. Rows are read when they are asked for."""

    def __init__(self, text: str, request: Request) -> None:
        self._text = text.split("\n")
        self._options = request.options
        self._layout: LogLayout | None = None
        self._lines: list[int] = []
        self._texts: dict[int, str] = {}
        self.notes: list[str] = []
        """Warnings, which the caller issues."""
        self.first_moment: str | None = None
        """The date that has become t = 0 for want of the key `start`, as it is written. `numbers` finds it."""
        headers = self._find_headers(request)
        self._delimiter = headers[0].delimiter
        self._start = headers[0].line if self._layout is None else self._layout.first_data_line - 1
        top = [row for _, row in itertools.islice(self._rows(), 2)]
        fitting = [header for header in headers if top and len(header.titles) == len(top[-1])]
        self.titles = (fitting or headers)[0].titles

        axes = find_axes(self.titles, request.dimension)
        if request.timed and "x" not in axes:
            axes = {}
        elif missing := [axis for axis in COORDINATES[: request.dimension] if axis not in axes]:
            raise InputError(
                f'there is no column "{missing[0]}", and the mesh is {request.dimension}D. Its {self.listing()}'
            )
        self.axes = list(axes.values())
        """The columns of the mesh's coordinates, and then of any further ones that the file has."""

        first = [cell.strip() for row in top[:1] for cell in row] + [""] * len(self.titles)
        mesh_axes = self.axes[: request.dimension]
        self._has_units = bool(mesh_axes) and all(_is_unit(first[i], length_unit) for i in mesh_axes)
        units = [first] if self._has_units else []
        if self._layout is not None:
            units = [row + [""] * len(self.titles) for row in self._layout.units]
        self.unit = self._stated_unit(self.axes[0], units, length_unit) if self.axes else ""
        """The unit of x, if the file states one."""

        self._time = self._find_time(request) if request.timed else None
        self.time = None if self._time is None else self._time.columns[-1]
        """The column of the times. If a date and a clock time have one each, this is the clock's."""
        self.time_unit = ""
        if self.has_dates:
            self.time_unit = "s"
        elif self.time is not None:
            self.time_unit = self._stated_unit(self.time, units, time_unit)
        self._check_time_options(request)

        self._time_cells = None if self._time is None else TimeCells(self._time, self.titles, request.reading)
        self._of_time = set() if self._time_cells is None else self._time_cells.columns
        self.others = [i for i, title in enumerate(self.titles) if title and i not in (*self.axes, *self._of_time)]
        """The columns with a title that are neither coordinates nor the time."""
        self.labels = [i for i in self.others if _is_label(self.titles[i])]
        """Those of the others whose titles say that they name or number the rows."""

    @property
    def has_dates(self) -> bool:
        """Whether the times are dates or clock times, which become seconds from the start."""
        return self._time is not None and (self._time.are_stamps or counts_from_epoch(self._options))

    def listing(self) -> str:
        """Return "columns are: ...", for a message that puts "Its" before it."""
        return listing(self.titles)

    def named(self, name: str) -> int:
        """Return the column of this name."""
        column = self._index.find(name)
        if column is None:
            hint = suggestion(name, [self.titles[i] for i in self.others])
            raise InputError(f'there is no column "{name}".{hint} Its {self.listing()}')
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
        wanted = sorted(columns)
        if not self._lines or not self._texts.keys() >= set(wanted):
            self._read(wanted)
        return self._lines, {i: self._texts[i] for i in wanted}

    def _read(self, columns: list[int]) -> None:
        """Go through the rows, and keep their line numbers and the texts of these columns."""
        lines: list[int] = []
        pieces: dict[int, list[str]] = {i: [] for i in columns}
        rows = fitted_rows(self._data_rows(), self.titles, self._delimiter, is_log=self._layout is not None)
        for chunk in itertools.batched(rows, _CHUNK):
            lines += [line for line, _ in chunk]
            for i, texts in pieces.items():
                texts.append("\n".join([row[i].replace("\n", " ") for _, row in chunk]))
        if not lines:
            raise InputError("there are no rows below its header.")
        self._lines = lines
        self._texts |= {i: "\n".join(texts) for i, texts in pieces.items()}

    def numbers(self, columns: Collection[int], readings: Iterable[int] = ()) -> tuple[list[int], dict[int, Array]]:
        """Return the rows' line numbers, and these columns' values. The time's column gives the problem's times.

        Args:
            columns: The columns to read.
            readings: Those of them in which a code such as -9999 gives NaN. If the time is read, so does an empty
                cell or a word such as NAN.
        """
        is_timed = self.time in columns
        lines, texts = self.texts({*columns, *self._of_time} if is_timed else columns)
        numeric = {i: texts[i] for i in sorted(columns)}
        if self._time is not None and is_timed and self._time.are_stamps:
            del numeric[self._time.columns[-1]]
        gaps = Gaps(self._options.missing, lines, takes_words=is_timed)
        readings = sorted(readings)
        for i in readings:
            numeric[i] = gaps.without_words(i, self.titles[i], numeric[i])
        titled = [(self.titles[i], text) for i, text in numeric.items()]
        values = dict(zip(numeric, read_numbers(titled, lines, self._delimiter, self._options.decimal), strict=True))
        for i in readings:
            values[i] = gaps.as_nan(i, self.titles[i], values[i])
        self.notes += gaps.notes()
        if self.time is not None and self._time_cells is not None and is_timed:
            if self._options.time is None:
                self._time_cells.check_twins(texts, lines)
            cells: Sequence[str] | Array
            if self.time in values:
                cells = values[self.time]
                values[self.time] = times_of_numbers(values[self.time], self.titles[self.time], self._options)
            else:
                stamps = self._time_cells.stamps(texts, lines)
                cells = stamps.cells
                fractions = self._time_cells.fractions(texts, lines, self._delimiter)
                values[self.time] = times_of_stamps(
                    stamps, self._options, fractions, in_order=not self.axes, notes=self.notes
                )
            if self.has_dates and self._options.start is None:
                self.first_moment = str(cells[int(values[self.time].argmin())])
        return lines, values

    @cached_property
    def _index(self) -> ColumnIndex:
        return ColumnIndex(["" if i in self._of_time else title for i, title in enumerate(self.titles)])

    def _find_headers(self, request: Request) -> list[Header]:
        """Return the readings of the header, and note a log's layout. Coordinates mark a header, or else times do."""
        headers = find_header(self._text, request.dimension, request.timed)
        if headers and names_x(headers[0].titles):
            is_setting = request.timed and any(map(is_number_only, headers[0].titles))  # as "x,0.003" in a preamble
            if not is_setting:
                return headers
        wanted = [*request.names, *filter(None, [request.reading])]
        layout = find_log(self._text, self._options, wanted)
        if layout is None and self._options.time is not None:  # then a message can list the titles
            layout = find_log(self._text, dataclasses.replace(self._options, time=None), wanted)
        if layout is not None and not request.timed:
            raise InputError("it is a log over time, without coordinates, but the problem has no [time].")
        if layout is not None:
            self._layout = layout
            self.notes += layout.notes
            return [layout.header]
        if not (headers and names_x(headers[0].titles)):
            # Under a header in the first line, the rows themselves show best what is wrong with them.
            headers = first_line_as_header(self._text) if request.timed else []
        if not headers:
            raise _no_table(request)
        return headers

    def _stated_unit(self, column: int, units: list[list[str]], known: Callable[[str], str]) -> str:
        """Return the `known` unit that a row of units or else the title gives to a column."""
        stated = [known(row[column]) for row in units] + [known(self.titles[column])]
        return next(filter(None, stated), "")

    def _find_time(self, request: Request) -> TimeColumns | None:
        """Return the columns of the times, if the table has any."""
        options = self._options
        rows = itertools.islice(self._data_rows(), _SAMPLE)
        sample = [row + [""] * len(self.titles) for _, row in rows]
        has_format = options.time_format is not None and not counts_from_epoch(options)
        prefer_stamps = has_format or (isinstance(options.start, str) and options.time_format is None)
        by_guess = not self.axes or has_format or options.start is not None
        if options.time is not None:
            found: TimeColumns | None = named_time(self.titles, options.time, sample)
        else:
            found = find_time(self.titles, sample, request.reading, by_guess, prefer_stamps)
        if found is None and self.axes and self._repeats_sensors(request, sample):
            found = find_time(self.titles, sample, request.reading, by_guess=True)
        if found is None and not self.axes:
            if self._layout is None or self.titles[self._layout.time] == request.reading:
                raise InputError(f'there is no column "x", and none of times. Its {self.listing()}')
            found = TimeColumns((self._layout.time,), are_stamps=False)
        if found is not None and has_format:
            return found._replace(are_stamps=True)
        return found

    def _repeats_sensors(self, request: Request, sample: list[list[str]]) -> bool:
        """Tell whether a table with coordinates may have a column of times, and has one sensor in several rows.

        Otherwise a column of dates is a remark, such as the day of each sensor's calibration.
        """
        try:
            if find_time(self.titles, sample, request.reading, by_guess=True) is None:
                return False
        except InputError:  # several columns may be the time, which matters only if sensors repeat
            pass
        names = [
            i for i, title in enumerate(self.titles) if _is_label(title) and sample and not is_number(sample[0][i])
        ]
        lines, texts = self.texts({*self.axes, *names})
        return len(set(zip(*(text.split("\n") for text in texts.values()), strict=True))) < len(lines)

    def _check_time_options(self, request: Request) -> None:
        """Refuse the keys about the time where there is none."""
        keys = [key for key in self._options.given() if key in ("time", "start", "time_format")]
        if keys and not request.timed:
            raise InputError(f"the key {keys[0]} is for a log, but the problem has no [time].")
        if keys and self._time is None:
            raise InputError(
                f'the key {keys[0]} needs a column of times. Name one, as in time = "...". Its {self.listing()}'
            )

    def _data_rows(self) -> Iterator[Row]:
        """Yield the rows without that of the units, and without a log's footer."""
        if self._layout is None or self.axes:
            return itertools.islice(self._rows(), int(self._has_units), None)
        return data_rows(self._rows(), self._layout, self._options, self.notes)

    def _rows(self) -> Iterator[Row]:
        """Yield the rows below the header that are neither empty nor comments."""
        return split_rows(self._text, self._start, self._delimiter)


def _no_table(request: Request) -> NoTableError:
    message = "it has no header that names its columns. Start it with a line such as x,y,value"
    if not request.timed:
        return NoTableError(f"{message}.")
    if request.options.time is not None:
        return NoTableError(f'no column "{request.options.time[0]}" was found with times in it and readings beside it.')
    return NoTableError(
        f"{message}, or t,value for a curve in time. A capital T is no time. A log needs a row of titles, and below it "
        'a time and a reading in each row. If its times are numbers under another title, name that: time = "...".'
    )


def _is_label(title: str) -> bool:
    return bool((name := name_and_unit(title)[0]) and _LABEL.fullmatch(name))


def _is_unit(text: str, known: Callable[[str], str]) -> bool:
    """Tell whether a text under a title is its unit: a `known` one, or anything in brackets but a number."""
    name, unit = name_and_unit(text)
    return not is_number(text) and bool(known(text) or (not name and unit and not is_number(unit)))
