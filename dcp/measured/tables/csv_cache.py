"""Opening a file of data as a table, and remembering what was read from the last few.

A study reads its data on every level, and triangulating many points or sorting a long log takes long.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

from dcp.errors import InputError, errors_located_at, suggestion, warn
from dcp.measured.tables import workbook
from dcp.measured.tables.csv_header import NoTableError
from dcp.measured.tables.csv_layout import TableRequest
from dcp.measured.tables.csv_table import DataTable
from dcp.problem.file_options import FileOptions
from dcp.problem.text import read_bytes, read_data_text

MAX_CSV_BYTES = 250_000_000
_REMEMBERED = 6
"""The number of answers that are kept of each parser, so that many small curves do not push out a triangulation."""
_recent: defaultdict[Hashable, dict[Hashable, tuple[Any, list[str]]]] = defaultdict(dict)
"""For each parser, its answers and their warnings by the file's content and the arguments, the oldest first."""


def parse_table_file[T, *Args](
    path: Path, request: TableRequest, parse: Callable[[DataTable, *Args], T], *arguments: *Args
) -> T:
    """Return `parse(table, *arguments)` for the table in a file, without calling it if the answer is remembered.

    So the caller must not change the answer. The file is read each time, and a changed one is parsed again.

    Args:
        path: A text file or a workbook.
        request: What is needed to find the table in the file.
        parse: Reads the answer from the table. It appends its warnings to the table's `notes`, and they are issued
            each time.
        arguments: Further arguments of `parse`. They must be hashable.
    """
    sheets = read_sheets(path, request.options)
    digests = tuple((name, hashlib.sha256(text.encode(errors="replace")).digest()) for name, text in sheets.items())
    answers = _recent[parse]
    key = (digests, request, arguments)
    if key not in answers:
        name, table = _first_table(sheets, request)
        if len(sheets) > 1:
            with errors_located_at(f'sheet "{name}"'):
                answer = parse(table, *arguments)
        else:
            answer = parse(table, *arguments)
        answers[key] = (answer, table.notes)
        if len(answers) > _REMEMBERED:
            oldest = next(iter(answers))
            del answers[oldest]
    answer, notes = answers[key]
    for note in notes:
        warn(f"{path.name}: {note}")
    return answer


def read_sheets(path: Path, options: FileOptions) -> dict[str, str]:
    """Return the texts that may hold the table, by the sheet's name. A text file has one, with no name."""
    if path.suffix.lower() not in workbook.SUFFIXES:
        if options.sheet is not None:
            raise InputError("only an .xlsx file has sheets. Leave out the key sheet.")
        return {"": read_data_text(path, MAX_CSV_BYTES, options.encoding)}
    sheets = workbook.sheets_as_text(read_bytes(path, MAX_CSV_BYTES))
    if options.sheet is None:
        return sheets or {"": ""}
    if options.sheet not in sheets:
        hint = suggestion(options.sheet, sheets)
        raise InputError(f'there are no data in a sheet "{options.sheet}".{hint} It has: {", ".join(sheets):.300}.')
    return {options.sheet: sheets[options.sheet]}


def _first_table(sheets: dict[str, str], request: TableRequest) -> tuple[str, DataTable]:
    """Return the first sheet that has a table, and the table. A note names the other sheets that have one."""
    if len(sheets) == 1:
        [(name, text)] = sheets.items()
        return name, DataTable(text, request)
    outcomes: dict[str, DataTable | InputError] = {}
    for name, text in sheets.items():
        try:
            outcomes[name] = DataTable(text, request)
        except NoTableError:
            continue
        except InputError as error:
            outcomes[name] = error
    name = next(iter(outcomes or sheets))  # if no sheet has a table, the first one's error is raised below
    with errors_located_at(f'sheet "{name}"'):
        table = outcomes[name] if outcomes else DataTable(sheets[name], request)
        if isinstance(table, InputError):
            raise table
    others = [other for other, outcome in outcomes.items() if other != name and isinstance(outcome, DataTable)]
    if others:
        table.notes.append(
            f'the sheet "{name}" was read, and "{others[0]}" has a table too. Choose with the key sheet.'
        )
    return name, table
