"""The sheets of an Excel workbook as CSV text, so that one reader serves both kinds of file."""

import csv
import io
import warnings
import zipfile
from datetime import datetime, timedelta
from functools import lru_cache

from dcp.errors import InputError

SUFFIXES = (".xlsx", ".xlsm")
MAX_UNPACKED_BYTES = 500_000_000
_DAY_ZERO = datetime(1899, 12, 31)
"""An elapsed time above 24 hours in a cell that is formatted as a clock time arrives as a date in the days after."""


@lru_cache(maxsize=2)
def sheets_as_text(content: bytes) -> dict[str, str]:
    """Return the text of each sheet that is not empty, by its name, with hidden ones last. A row becomes a line."""
    import openpyxl

    try:
        _check_unpacked_size(content)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            texts = {}
            for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
                sheet.reset_dimensions()  # some programs state too few rows
                texts[sheet.title] = _as_text([list(map(_cell_text, row)) for row in sheet.values])
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise
        raise InputError(
            f"this cannot be read as an Excel workbook ({error!s:.100}). "
            "Save it as .xlsx without a password, or as .csv."
        ) from None
    return {name: text for name, text in texts.items() if text.strip()}


def _check_unpacked_size(content: bytes) -> None:
    """Refuse a workbook, which is a ZIP archive, that would be too large once it is unpacked."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"unpacked it has {size:,} bytes, above the limit of {MAX_UNPACKED_BYTES / 1e6:,.0f} MB. Save it as .csv."
        )


def _cell_text(value: object) -> str:
    """Return a cell's value as a text of one line. An elapsed time is written in hours, minutes and seconds."""
    if value is None:
        return ""
    if isinstance(value, datetime) and value.year == 1900:
        value = value - _DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return " ".join(str(value).splitlines())


def _as_text(rows: list[list[str]]) -> str:
    """Return rows as CSV, all at one width. If only the first column is filled, it holds the lines of a text file."""
    for row in rows:
        while row and not row[-1]:
            row.pop()
    width = max(map(len, rows), default=0)
    if width <= 1:
        return "\n".join("".join(row) for row in rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        padding = width - len(row) if row else 0  # an empty row stays an empty line
        writer.writerow(row + [""] * padding)
    return text.getvalue()
