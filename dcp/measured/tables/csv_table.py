"""The columns of a table of points or of times, as programs, loggers and spreadsheets save it."""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property

from dcp.errors import InputError, suggestion
from dcp.measured.loggers.log_rows import data_rows
from dcp.measured.loggers.log_times import counts_from_epoch, times_of_numbers, times_of_stamps
from dcp.measured.loggers.time_cells import TimeCells
from dcp.measured.loggers.time_column import TimeColumns, find_time, named_time
from dcp.measured.tables.csv_header import (
    ColumnIndex,
    find_axes,
    is_number,
    length_unit,
    name_and_unit,
    time_unit,
)
from dcp.measured.tables.csv_layout import TableRequest, fitting_titles, locate_table
from dcp.measured.tables.csv_numbers import read_numbers
from dcp.measured.tables.csv_rows import Row, fit_rows, listing, split_rows
from dcp.measured.tables.missing import MissingReadings
from dcp.parallel import Array
from dcp.problem.algebra import COORDINATES

_CHUNK = 2000
"""Rows are joined into texts this many at a time, so that a long file is never held as separate fields."""
_SAMPLE = 20
"""This many rows show what kind of value a column holds."""
_LABEL = re.compile(r"(node|cell|point|sensor|probe)?[-_ ]?(name|label|tag|id|number|no\.?|index|)")
"""The title of a column that names or numbers the rows."""


class DataTable:
    """A file's titles, and which of its columns are coordinates or the time. Rows are read when they are asked for.

    A column is given by its number from 0, and a row's line number counts from 1.

    Args:
        text: The content of a text file, or of a workbook's sheet as CSV.
        request: What the caller knows of the table.

    Raises:
        NoTableError: If the text has no header.
    """

    def __init__(self, text: str, request: TableRequest) -> None:
        self._file_lines = text.split("\n")
        self._dimension = request.dimension
        self._options = request.options
        self._line_numbers: list[int] = []
        """The line of each row of data, once the rows have been read."""
        self._texts: dict[int, str] = {}
        """The columns that have been read so far, each with a value a line."""
        self.notes: list[str] = []
        """Warnings, which the caller issues."""
        self.first_moment: str | None = None
        """The date that has become t = 0 for want of the key `start`, as it is written. `numbers` finds it."""

        headers, self._layout = locate_table(self._file_lines, request)
        if self._layout is not None:
            self.notes += self._layout.notes
        self._delimiter = headers[0].delimiter
        self._lines_above = headers[0].line if self._layout is None else self._layout.first_data_line - 1
        """The number of lines above the first row."""
        top = [row for _, row in itertools.islice(self._rows(), 2)]
        self.titles = fitting_titles(headers, top)
        self.axes = self._find_axes(request)
        """The columns of the mesh's coordinates, and then of any further ones that the file has."""

        first_cells = top[0] if top else []
        first_row = self._padded([cell.strip() for cell in first_cells])
        mesh_axes = self.axes[: request.dimension]
        self._has_units = bool(mesh_axes) and all(_is_length_unit(first_row[i]) for i in mesh_axes)
        """Whether the first row holds the coordinates' units, and so is no row of data."""
        units = [first_row] if self._has_units else []
        if self._layout is not None:
            units = [self._padded(row) for row in self._layout.units]
        self.unit = self._stated_unit(self.axes[0], units, length_unit) if self.axes else ""
        """The unit of x, if the file states one."""

        self._time = self._find_time(request) if request.timed else None
        self.time = None if self._time is None else self._time.columns[-1]
        """The column of the times. If a date and a clock time have one each, this is the clock's."""
        self.time_unit = ""
        """The unit of the times, if the file states one."""
        if self.has_dates:
            self.time_unit = "s"
        elif self.time is not None:
            self.time_unit = self._stated_unit(self.time, units, time_unit)
        self._check_time_options(request)

        self._time_cells: TimeCells | None = None
        self._of_time: set[int] = set()
        """All columns that belong to the time, such as a date, a clock time and its milliseconds."""
        if self._time is not None:
            self._time_cells = TimeCells(self._time, self.titles, request.reading)
            self._of_time = self._time_cells.columns
        self.others = [i for i, title in enumerate(self.titles) if title and i not in (*self.axes, *self._of_time)]
        """The columns with a title that are neither coordinates nor the time."""
        self.labels = [i for i in self.others if _is_label(self.titles[i])]
        """The columns among `others` whose titles say that they name or number the rows."""

    @property
    def has_dates(self) -> bool:
        """Whether the times are dates or clock times, which become seconds from the start."""
        return self._time is not None and (self._time.are_stamps or counts_from_epoch(self._options))

    def listing(self) -> str:
        """Return "columns are: ...", for a message that puts "Its" before it."""
        return listing(self.titles)

    def column_named(self, name: str) -> int:
        """Return the column of this name."""
        column = self._index.find(name)
        if column is None:
            hint = suggestion(name, [self.titles[i] for i in self.others])
            raise InputError(f'there is no column "{name}".{hint} Its {self.listing()}')
        return column

    def only_column(self, columns: list[int]) -> int:
        """Return the one column that may hold the values, where the user has named none."""
        if not columns:
            raise InputError(f"its {self.listing()} It needs a column of values.")
        if len(columns) > 1:
            example = self.titles[columns[0]]
            raise InputError(f'its {self.listing()} Name the one to read, as in column = "{example}".')
        return columns[0]

    def axes_without(self, value_column: int | None) -> list[int]:
        """Return the coordinates' columns, less one that the mesh lacks and that is read as the values."""
        mesh_axes = self.axes[: self._dimension]
        further_axes = [i for i in self.axes[self._dimension :] if i != value_column]
        return mesh_axes + further_axes

    def texts(self, columns: Iterable[int]) -> tuple[list[int], dict[int, str]]:
        """Return the rows' line numbers, and each of these columns as one text with a value a line."""
        wanted = sorted(columns)
        if not self._line_numbers or not self._texts.keys() >= set(wanted):
            self._read(wanted)
        return self._line_numbers, {i: self._texts[i] for i in wanted}

    def _read(self, columns: list[int]) -> None:
        """Go through the rows, and keep their line numbers and the texts of these columns."""
        lines: list[int] = []
        pieces: dict[int, list[str]] = {i: [] for i in columns}
        rows = fit_rows(self._data_rows(), self.titles, self._delimiter, is_log=self._layout is not None)
        for chunk in itertools.batched(rows, _CHUNK):
            lines += [line for line, _ in chunk]
            for i, texts in pieces.items():
                texts.append("\n".join([row[i].replace("\n", " ") for _, row in chunk]))
        if not lines:
            raise InputError("there are no rows below its header.")
        self._line_numbers = lines
        self._texts |= {i: "\n".join(texts) for i, texts in pieces.items()}

    def numbers(self, columns: Collection[int], readings: Iterable[int] = ()) -> tuple[list[int], dict[int, Array]]:
        """Return the rows' line numbers, and these columns' values. The time's column gives the problem's times.

        Args:
            columns: The columns to read.
            readings: The columns among them in which a code such as -9999 gives NaN. If the time is read, so does an
                empty cell or a word such as NAN.
        """
        is_timed = self.time in columns
        wanted = set(columns)
        if is_timed:
            wanted |= self._of_time
        lines, texts = self.texts(wanted)
        numeric = {i: texts[i] for i in sorted(columns)}
        if self._time is not None and is_timed and self._time.are_stamps:
            del numeric[self._time.columns[-1]]

        missing = MissingReadings(self._options.missing, lines, takes_words=is_timed)
        readings = sorted(readings)
        for i in readings:
            numeric[i] = missing.without_words(i, self.titles[i], numeric[i])
        titled = [(self.titles[i], text) for i, text in numeric.items()]
        arrays = read_numbers(titled, lines, self._delimiter, self._options.decimal)
        values = dict(zip(numeric, arrays, strict=True))
        for i in readings:
            values[i] = missing.as_nan(i, self.titles[i], values[i])
        self.notes += missing.notes()

        if self.time is not None and is_timed:
            values[self.time] = self._read_times(texts, lines, values.get(self.time))
        return lines, values

    def _read_times(self, texts: dict[int, str], lines: list[int], numbers: Array | None) -> Array:
        """Return each row's time in the problem, and set `first_moment`.

        Args:
            texts: The columns that belong to the time, each with a value a line.
            lines: The rows' line numbers.
            numbers: The values in the time's column, or None if it holds dates or clock times.
        """
        assert self.time is not None and self._time_cells is not None
        if self._options.time is None:
            self._time_cells.check_twins(texts, lines)
        as_written: Sequence[str] | Array
        if numbers is not None:
            as_written = numbers
            times = times_of_numbers(numbers, self.titles[self.time], self._options)
        else:
            stamps = self._time_cells.stamps(texts, lines)
            as_written = stamps.cells
            fractions = self._time_cells.fractions(texts, lines, self._delimiter)
            times = times_of_stamps(stamps, self._options, fractions, in_order=not self.axes, notes=self.notes)
        if self.has_dates and self._options.start is None:
            self.first_moment = str(as_written[int(times.argmin())])
        return times

    @cached_property
    def _index(self) -> ColumnIndex:
        """Finds any column by name, but for those of the time."""
        return ColumnIndex(["" if i in self._of_time else title for i, title in enumerate(self.titles)])

    def _find_axes(self, request: TableRequest) -> list[int]:
        """Return the coordinates' columns. The table must have all the mesh's, or in a problem in time none."""
        axes = find_axes(self.titles, request.dimension)
        if request.timed and "x" not in axes:
            return []
        for axis in COORDINATES[: request.dimension]:
            if axis not in axes:
                raise InputError(
                    f'there is no column "{axis}", and the mesh is {request.dimension}D. Its {self.listing()}'
                )
        return list(axes.values())

    def _padded(self, row: list[str]) -> list[str]:
        """Return a row with enough empty cells at its end to have one under every title."""
        return row + [""] * len(self.titles)

    def _stated_unit(self, column: int, units: list[list[str]], known: Callable[[str], str]) -> str:
        """Return the unit that a row of units, or else the title, gives to a column; or an empty text.

        Args:
            column: The column.
            units: The rows between the titles and the data.
            known: Returns the unit that a text states, if it is of the right kind: `length_unit` or `time_unit`.
        """
        stated = [known(row[column]) for row in units] + [known(self.titles[column])]
        return next(filter(None, stated), "")

    def _find_time(self, request: TableRequest) -> TimeColumns | None:
        """Return the columns of the times, if the table has any."""
        options = self._options
        rows = itertools.islice(self._data_rows(), _SAMPLE)
        sample = [self._padded(row) for _, row in rows]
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

    def _repeats_sensors(self, request: TableRequest, sample: list[list[str]]) -> bool:
        """Tell whether a table with coordinates may have a column of times, and has one sensor in several rows.

        Otherwise a column of dates is a remark, such as the day of each sensor's calibration.
        """
        try:
            if find_time(self.titles, sample, request.reading, by_guess=True) is None:
                return False
        except InputError:  # several columns may be the time, which matters only if sensors repeat
            pass
        labels = [i for i, title in enumerate(self.titles) if _is_label(title)]
        names = [i for i in labels if sample and not is_number(sample[0][i])]
        lines, texts = self.texts({*self.axes, *names})
        columns = [text.split("\n") for text in texts.values()]
        sensors = set(zip(*columns, strict=True))
        return len(sensors) < len(lines)

    def _check_time_options(self, request: TableRequest) -> None:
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
            skipped = 1 if self._has_units else 0
            return itertools.islice(self._rows(), skipped, None)
        return data_rows(self._rows(), self._layout, self._options, self.notes)

    def _rows(self) -> Iterator[Row]:
        """Yield the rows below the header that are neither empty nor comments."""
        return split_rows(self._file_lines, self._lines_above, self._delimiter)


def _is_label(title: str) -> bool:
    """Tell whether a title says that its column names or numbers the rows, as "Sensor ID" does."""
    name, _ = name_and_unit(title)
    return bool(name and _LABEL.fullmatch(name))


def _is_length_unit(text: str) -> bool:
    """Tell whether a text under a coordinate's title is its unit: a known one, or anything in brackets but a number."""
    if is_number(text):
        return False
    if length_unit(text):
        return True
    name, unit = name_and_unit(text)
    return not name and bool(unit) and not is_number(unit)
