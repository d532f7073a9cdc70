"""Putting each row's time together from the columns that share it: a date, a clock time and its milliseconds."""

import re
from collections.abc import Mapping

from dcp.errors import InputError
from dcp.measured.loggers.stamps import StampColumn
from dcp.measured.loggers.time_column import TimeColumns
from dcp.measured.tables.csv_header import name_and_unit
from dcp.measured.tables.csv_numbers import read_numbers
from dcp.parallel import Array

_SUBSECONDS = {"ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "μs": 1e-6}
"""The seconds in one unit of a column with such a title."""
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? AM)$")
_FRACTION = re.compile(r":\d\d[.,]\d*[1-9]")
"""Seconds with a fraction that is not 0."""


class TimeCells:
    """All the columns of a table that belong to its time.

    The methods take the `texts` of these columns, each with a value a line, and the rows' `lines` in the file.

    Args:
        time: Where the times were found.
        titles: The table's titles.
        reading: The title of the user's values. That column is never taken for milliseconds.
    """

    def __init__(self, time: TimeColumns, titles: list[str], reading: str | None) -> None:
        self._titles = titles
        self._parts = time.columns
        self._main = time.columns[-1]
        self._subseconds: list[int] = []
        """The column beside the stamps that holds the parts of a second, if there is one."""
        if time.are_stamps:
            beside = [i for i in (max(time.columns) + 1, min(time.columns) - 1) if 0 <= i < len(titles)]
            self._subseconds = [i for i in beside if _subsecond_unit(titles[i]) and titles[i] != reading][:1]
        title = titles[self._main]
        self._twins = [i for i, other in enumerate(titles) if title and other == title and i not in time.columns]
        """The further columns that repeat the time's title, as some loggers write one for each channel."""
        self.columns = {*self._parts, *self._subseconds, *self._twins}
        """All columns that belong to the time."""

    def check_twins(self, texts: Mapping[int, str], lines: list[int]) -> None:
        """Refuse columns that repeat the time's title, one for each channel, and have other times."""
        number = self._main + 1
        for twin in self._twins:
            for line, one, other in zip(lines, texts[self._main].split("\n"), texts[twin].split("\n"), strict=True):
                if other.strip() and other.strip() != one.strip():
                    raise InputError(
                        f'line {line}: the columns {number} and {twin + 1} are both titled "{self._titles[twin]}", and '
                        f"have different times. Choose one for all readings by its number, as in time = {number}."
                    )

    def stamps(self, texts: Mapping[int, str], lines: list[int]) -> StampColumn:
        """Return each row's time stamp, with its parts joined by spaces."""
        parts = [[cell.strip() for cell in texts[i].split("\n")] for i in self._parts]
        if len(parts) > 1:  # a spreadsheet gives a date the time 0:00
            parts[0] = [_MIDNIGHT.sub("", cell) for cell in parts[0]]
        cells = [" ".join(pieces).strip() if pieces[-1] else "" for pieces in zip(*parts, strict=True)]
        title = " ".join(self._titles[i] for i in self._parts).strip()
        return StampColumn(title or str(self._main + 1), cells, lines)

    def fractions(self, texts: Mapping[int, str], lines: list[int], delimiter: str) -> Array | float:
        """Return the parts of a second that a column of their own adds to the stamps, or 0."""
        if not self._subseconds or _FRACTION.search(texts[self._main]):
            return 0.0
        title = self._titles[self._subseconds[0]]
        [numbers] = read_numbers([(title, texts[self._subseconds[0]])], lines, delimiter)
        seconds = numbers * _subsecond_unit(title)
        if seconds.max() < 1:
            return seconds
        return 0.0  # a column that counts on is a time of its own


def _subsecond_unit(title: str) -> float:
    """Return the seconds in one unit of a column that is titled "ms" or "us", and else 0."""
    return _SUBSECONDS.get(name_and_unit(title)[0], 0.0)
