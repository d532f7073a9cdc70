"""Which columns of a table hold the time: by the user's word, by their titles, or by the dates in them."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from dcp.errors import InputError, suggestion
from dcp.measured.loggers.stamps import is_stamp, split_stamp
from dcp.measured.tables.csv_header import (
    BARE_T,
    DATE_TITLE,
    DURATIONS,
    find_column,
    is_number,
    name_and_unit,
    time_certainty,
)
from dcp.measured.tables.csv_rows import listing

_TIME_WORDS = (
    "time|date|datetime|timestamp|elapsed|duration|runtime|x_value|zeit|uhrzeit|messzeit|laufzeit|versuchszeit|"
    "zeitpunkt|zeitstempel|datum|dauer|sekunden|temps|heure|durée|horodatage|tiempo|hora|fecha|tempo|ora|tijd|tid|"
    "aika|czas|čas|idő|zaman|время|дата|час|χρόνος|時間|時刻|日時|日付|経過時間|时间|时刻|日期|시간"
)
_QUALIFIERS = (
    "and|und|et|y|e|de|of|day|since|start|rel|relative|abs|absolute|local|utc|gmt|unix|epoch|scan|sweep|sample|total|"
    "log|logger|measurement|process|system|step|stamp|in|écoulé|transcurrido|relativ|verstrichene"
)
_TIME_WORD = re.compile(_TIME_WORDS.casefold())
_OTHER_WORD = re.compile(rf"{_QUALIFIERS}|{DURATIONS}|sek|с|\d+")
"""A word that may stand beside one for the time, in the time's title."""

type _Kind = Literal["date", "clock", "both", "number"]
"""What a column holds: dates, clock times, dates with clock times, or anything else."""


class TimeColumns(NamedTuple):
    """Where a table's times are."""

    columns: tuple[int, ...]
    """One column, or several whose cells are joined by spaces, such as a date and a clock time."""
    are_stamps: bool
    """Whether the cells are dates or clock times, and not numbers."""


def suggests_time(title: str) -> bool:
    """Tell whether a title consists of words for the time in any language, as "Zeit [s]" and "Scan Time" do."""
    name, unit = name_and_unit(title)
    if "°" in unit or unit in ("k", "degc", "degf", "c", "f"):
        return False
    words = re.findall(r"x_value|[^\W_]+", name)
    others = [word for word in words if not _TIME_WORD.fullmatch(word)]
    if len(words) == 1 and re.fullmatch("secs?|minutes|hours|days|millis|milliseconds", name):
        return True
    return len(others) < len(words) and all(map(_OTHER_WORD.fullmatch, others))


def named_time(titles: list[str], wanted: Sequence[str | int], rows: list[list[str]]) -> TimeColumns:
    """Return the columns that the key `time` names. A date and a clock time in two columns go together.

    Args:
        titles: The table's titles.
        wanted: Titles, or numbers of columns from 1.
        rows: The first rows of data, each at least as long as `titles`.
    """
    columns = []
    for name in wanted:
        column = find_column(titles, name) if isinstance(name, str) else name - 1
        if column is None or column >= len(titles):
            hint = suggestion(str(name), titles)
            raise InputError(f'there is no column "{name}" for the time.{hint} Its {listing(titles)}')
        columns.append(column)
    kinds = [_kind(column, rows) for column in range(len(titles))]
    if len(columns) > 1:
        return TimeColumns(tuple(columns), are_stamps=True)
    if kinds[columns[0]] == "number":
        return TimeColumns((columns[0],), are_stamps=False)
    return TimeColumns(_with_partner(columns[0], kinds), are_stamps=True)


def find_time(
    titles: list[str], rows: list[list[str]], reading: str | None, by_guess: bool, prefer_stamps: bool = False
) -> TimeColumns | None:
    """Return the columns of the times, or None.

    Numbers under a sure title such as "time" come first, then dates and clock times, and then numbers under a title
    that only suggests the time. A bare t counts only where nothing else is titled so, or beside a T.

    Args:
        titles: The table's titles.
        rows: The first rows of data, each at least as long as `titles`.
        reading: The title of the user's values. That column is never taken.
        by_guess: Whether a column without a sure title may be taken.
        prefer_stamps: Whether dates and clock times come before all numbers.
    """
    kinds = [_kind(column, rows) for column in range(len(titles))]
    if reading == "T" and reading not in titles:  # the titles have been put in lower case
        reading = "t"
    free = [column for column, title in enumerate(titles) if title != reading]
    stamped = [column for column in free if kinds[column] != "number"]
    sure = [column for column in free if time_certainty(titles[column])]
    if by_guess and stamped:  # the number of a day, or an empty column, is no rival for a clock
        sure = [column for column in sure if column in stamped or _varies(column, rows)]
    stamps_come_first = prefer_stamps and bool(stamped)

    best = _best_titled(sure, stamped, titles)
    if best and best[0] not in stamped and not stamps_come_first:
        undated = [column for column in best if time_certainty(titles[column]) != DATE_TITLE]
        return TimeColumns((_only(_first_filled(undated, best), titles),), are_stamps=False)
    if not best and not by_guess:
        return None

    suggested = [column for column in free if suggests_time(titles[column])]
    numbers = [column for column in suggested if column not in stamped]
    clocks = [column for column in stamped if kinds[column] != "date"]
    if numbers and not best and not clocks and not stamps_come_first:
        return TimeColumns((_only(numbers, titles),), are_stamps=False)
    if not stamped:
        return None

    complete = [column for column in clocks if kinds[column] == "both"]
    candidates = _first_filled(complete, clocks, stamped)
    surely_titled = [column for column in candidates if column in sure]
    loosely_titled = [column for column in candidates if column in suggested]
    chosen = _only(_first_filled(surely_titled, loosely_titled, candidates), titles)
    return TimeColumns(_with_partner(chosen, kinds), are_stamps=True)


def _best_titled(sure: list[int], stamped: list[int], titles: list[str]) -> list[int]:
    """Return the likeliest of the columns that are titled as the time.

    A word comes before a bare t, unless a T beside it shows that the t is meant as the time. Among equals, numbers come
    before dates and clock times.

    Args:
        sure: The columns whose titles name the time.
        stamped: The columns that hold dates or clock times.
        titles: The table's titles.
    """
    beside_capital = any(name_and_unit(title)[0] == "t" and not time_certainty(title) for title in titles)
    ranks = {}
    for column in sure:
        is_unmistakable = time_certainty(titles[column]) > BARE_T or beside_capital
        ranks[column] = (is_unmistakable, column not in stamped)
    return [column for column in sure if ranks[column] == max(ranks.values())]


def _first_filled(*choices: list[int]) -> list[int]:
    """Return the first list of columns that is not empty. There must be one."""
    return next(columns for columns in choices if columns)


def _kind(column: int, rows: list[list[str]]) -> _Kind:
    """Tell what a column holds, by the first rows of data."""
    cells = [row[column].strip() for row in rows]
    if not cells or not is_stamp(cells[0]):
        return "number"
    parts = [split_stamp(cell) for cell in cells if is_stamp(cell)]
    stamps = [stamp for stamp in parts if stamp is not None]
    if not stamps:
        return "both"
    if not any(stamp.date for stamp in stamps):
        return "clock"
    return "both" if any(stamp.clock for stamp in stamps) else "date"


def _varies(column: int, rows: list[list[str]]) -> bool:
    """Tell whether a column holds different numbers in these rows, or a number if there is only one row."""
    numbers = {row[column] for row in rows if is_number(row[column])}
    return len(numbers) >= min(2, len(rows))


def _with_partner(column: int, kinds: list[_Kind]) -> tuple[int, ...]:
    """Return a column of dates with the nearest one of clock times or the reverse, and any other column alone."""
    lacking = {"date": "clock", "clock": "date"}.get(kinds[column])
    partners = [other for other, kind in enumerate(kinds) if kind == lacking]
    if not partners:
        return (column,)
    partner = min(partners, key=lambda other: abs(other - column))
    if lacking == "clock":
        return column, partner
    return partner, column


def _only(columns: list[int], titles: list[str]) -> int:
    """Return the one column that may be the time. Of several with the same title that is the first."""
    if len({titles[column] for column in columns}) > 1:
        both = " and ".join(f'"{titles[column]}"' for column in columns)
        first = columns[0]
        choice = f'"{titles[first]}"' if titles[first] else first + 1
        raise InputError(f"the columns {both:.200} may each be the time. Name the one, as in time = {choice}.")
    return columns[0]
