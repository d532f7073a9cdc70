"""Splitting the lines below a header into rows, and checking that they fit its titles."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

from dcp.errors import InputError
from dcp.measured.tables.csv_header import comment_pattern, is_number, name_and_unit

type Row = tuple[int, list[str]]  # its line number, and its fields

_TOTAL = re.compile(r"(grand )?total:?|sum:?|average:?", re.IGNORECASE)
"""What a spreadsheet calls the row that it adds below a table."""
_REMARK = re.compile(r"(comment|note|remark|annotation|event|kommentar|bemerkung|commentaire|comentario)s?")


def split_rows(lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    """Yield the rows of a table that are neither empty nor comments.

    Args:
        lines: All lines of the file.
        start: The number of lines to skip at its top.
        delimiter: What stands between the columns. A space stands for any run of spaces and tabs.
    """
    comment = comment_pattern(delimiter)
    below: Iterable[str] = itertools.islice(lines, start, None)
    if delimiter == " ":
        below = (line.replace("\t", " ") for line in below)
    body = ("" if comment.match(line) else f"{line} " for line in below)
    reader = csv.reader(itertools.chain(body, [""]), delimiter=delimiter, skipinitialspace=True)
    number = start + 1
    try:
        for row in reader:
            if row and start + reader.line_num > len(lines):  # it has swallowed the empty line after the end
                raise csv.Error
            if "".join(row).strip():
                if delimiter == " ":
                    row.pop()  # the space that was added to the line ends no field
                yield number, row
            number = start + reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {number}: a quotation mark is not closed, or a field is far too long.") from None


def fit_rows(rows: Iterable[Row], titles: list[str], delimiter: str, is_log: bool) -> Iterator[Row]:
    """Yield the rows at the width of `titles`, and refuse those whose values might stand under the wrong ones.

    A row may end early only before remarks. These are the columns that hold text in a full row or, in a log without a
    full row, those that are titled as remarks.

    Args:
        rows: The rows of data. Short ones are filled up in place.
        titles: The table's titles.
        delimiter: What stands between the columns, for the advice in a message.
        is_log: Whether the table is a logger's.
    """
    width = len(titles)
    shortest = (width, 0)  # the fewest fields in a row, and the first line that has so few
    full = None  # the first row with a field for each title
    line = 0
    row: list[str] = []
    for line, row in rows:
        if len(row) < width:
            shortest = min(shortest, (len(row), line))
            row.extend([""] * (width - len(row)))
        elif len(row) > width and "".join(row[width:]).strip():
            raise _surplus_field(line, row[width], width, delimiter)
        elif full is None:
            full = row
        yield line, row
    totals = [field.strip() for field in row if _TOTAL.fullmatch(field.strip())]
    if totals:
        raise InputError(f'line {line}: the row "{totals[0]}" seems to be no point. Remove it, or rename it.')
    count, line = shortest
    if full is None:
        lacks_only_remarks = is_log and all(map(is_remark, titles[count:]))
    else:
        lacks_only_remarks = not any(map(is_number, full[count:width]))
    if count < width and not lacks_only_remarks:
        raise InputError(
            f'line {line}: the value in column "{titles[count]}" is missing, or another one is: the row has '
            f"{count} values, and the header's {width} {listing(titles)} Give each row a value for each title, and "
            "put quotation marks around a title of several words."
        )


def _surplus_field(line: int, field: str, width: int, delimiter: str) -> InputError:
    """Return the error for a field that stands beyond the `width` columns of the header."""
    cure = "If commas are decimal marks, put semicolons between the columns."
    if delimiter == " ":
        cure = "Give each column a title, and put quotation marks around a text with spaces."
    return InputError(f'line {line}: "{field.strip():.40}" stands beyond the header\'s {width} columns. {cure}')


def is_remark(title: str) -> bool:
    """Tell whether a title is one such as "Comment"."""
    return bool(_REMARK.fullmatch(name_and_unit(title)[0]))


def listing(titles: list[str]) -> str:
    """Return "columns are: ...", for a message that puts "Its" before it."""
    return f"columns are: {', '.join(filter(None, titles)):.300}."
