"""Which columns of a log hold sensors' readings, and which only count the rows, flag alarms, or hold remarks."""

import re
from typing import NamedTuple

from dcp.errors import InputError
from dcp.measured.loggers.stamps import is_date
from dcp.measured.loggers.time_column import suggests_time
from dcp.measured.tables.csv_header import BARE_T, is_number, name_and_unit, time_certainty
from dcp.measured.tables.csv_rows import is_remark
from dcp.measured.tables.csv_table import DataTable
from dcp.measured.tables.missing import is_missing_word

_NUMBERED = r"[-_ ]?(?:number|num|nummer|no\.?|nr\.?|#|index|id|count)"
_COUNTER = re.compile(
    rf"(?:scan|sweep|record|rec|row|line|zeile|counter)(?:{_NUMBERED})?|(?:sample|reading|data|seq)\.?{_NUMBERED}"
    r"|#|nr\.?|n[°o]\.?|nummer|num[eé]ro|lfd\.? ?nr\.?|番号|序号|번호"
)
_FLAG = re.compile(r"(?:.*[ _])?(?:alarm|status|flag)s?(?:[ _\d].*|out)?")
"""With `_COUNTER`, the titles of columns that are no sensors, as long as they hold whole numbers."""
_PERHAPS_COUNTER = re.compile(r"samples?|readings?|count|step|n|i|seq|sequence|messung|mesure|muestra")
"""These titles are a counter's only above 1, 2, 3, ..., since "Sample" may well be a sample's temperature."""
_WHOLE = re.compile(r"\+? *\d+(?:[.,]0*)?(?:[eE]\+?0*)?|\d[.,]\d*[eE]\+?0*[1-9]|")
"""A whole number as loggers write one, such as 12, 12.0 or 1.2E+01, or an empty cell."""
_LEAST_COUNT = 3
"""Fewer rows than this do not show that a column counts them."""


class Channels(NamedTuple):
    """The columns of a log that may be sensors, each list in the file's order."""

    live: list[int]
    """The columns with readings."""
    dead: list[int]
    """The columns that are empty, or hold only words such as BURNOUT."""
    counting: list[int]
    """The live columns that stand before the time and go 1, 2, 3, ..., under a title that tells nothing."""


def find_channels(table: DataTable) -> Channels:
    """Return the columns of a log that may be sensors. If there is no other, a label or a counter is taken as one."""
    live = []
    dead = []
    counting = []
    auxiliary = []
    labels = set(table.labels)
    _, texts = table.texts(range(len(table.titles)))  # with the times, so that the rows are read only once
    for column in table.others:
        title = table.titles[column]
        cells = [cell.strip() for cell in texts[column].split("\n")]
        filled = [cell for cell in cells if cell]
        if all(map(is_missing_word, filled)):
            if not is_remark(title) and column not in labels:
                dead.append(column)
        elif not any(map(is_number, filled)) or all(map(is_date, filled[:3])):
            continue
        elif column in labels or is_auxiliary(title, cells, table.has_dates):
            auxiliary.append(column)
        else:
            live.append(column)
            if table.time is not None and column < table.time and _counts_rows(cells):
                counting.append(column)
    if not live and not dead:
        live = auxiliary
    return Channels(live, dead, counting)


def channels_in_order(table: DataTable, count: int) -> list[int]:
    """Return the columns of `count` points that have no names. Warnings are added to the table's notes."""
    live, dead, counting = find_channels(table)
    if len(live) > count and len(live) - len(counting) == count:
        live = [column for column in live if column not in counting]
    elif counting and len(live) == count > 1:
        table.notes.append(
            f'the column "{table.titles[counting[0]]}" seems to count the rows, and was taken as a sensor, because '
            f"there are {count} points. Check that the points and the columns match."
        )
    if len(live) == count:
        passed_over = [table.titles[column] for column in dead if column < live[-1]]
        if passed_over and count > 1:
            table.notes.append(
                f"the points were matched in order with the columns that have readings, so these were passed over: "
                f"{', '.join(passed_over):.300}."
            )
        return live
    if len(live) + len(dead) == count:  # the caller refuses the first that has no readings
        return sorted(live + dead)
    if count == 1:
        return [table.only_column(live or dead)]
    titles = ", ".join(table.titles[column] for column in live)
    shared = ""
    if live:
        shared = f' To give all the same curve, name it: column = "{table.titles[live[0]]}".'
    raise InputError(
        f"expected a column of readings for each of the {count} points, not {len(live)}: {titles or 'none':.300}. "
        f"To choose among them, name the points in a file.{shared}"
    )


def is_auxiliary(title: str, cells: list[str], has_dates: bool) -> bool:
    """Tell whether a column of numbers is a counter, a flag or another time.

    Args:
        title: The column's title.
        cells: Its cells, without surrounding spaces.
        has_dates: Whether the table's times are dates or clock times. Then a title that only suggests a time is enough.
    """
    name = name_and_unit(title)[0]
    if time_certainty(title) > BARE_T or (has_dates and suggests_time(title)):
        return True
    if _COUNTER.fullmatch(name) or _FLAG.fullmatch(name):
        return all(map(_WHOLE.fullmatch, set(cells)))
    return bool(_PERHAPS_COUNTER.fullmatch(name)) and _counts_rows(cells)


def _counts_rows(cells: list[str]) -> bool:
    """Tell whether cells go 0, 1, 2, ... or 1, 2, 3, ..."""
    if len(cells) < _LEAST_COUNT or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(number) for number, cell in enumerate(cells, int(cells[0])))
