"""The keys that may stand beside `file`, and say how a table of data is read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeGuard

from dcp.errors import InputError


@dataclass(frozen=True)
class FileOptions:
    """What the user has said about a table of data. None leaves a matter to the reader."""

    time: tuple[str | int, ...] | None = None
    """The column of the times, by its title or its number from 1. Several columns are joined, as a date and a time."""
    start: str | float | None = None
    """The moment that is t = 0: a date or a clock time, or a number if the file's times are numbers."""
    time_format: str | None = None
    """A format for `datetime.strptime`, or "unix" or "spreadsheet" for dates that are written as numbers."""
    missing: tuple[str | float, ...] | None = None
    """Further codes for a missing reading. If this is empty, no number is such a code."""
    decimal: str | None = None
    """The decimal mark: "." or ","."""
    encoding: str | None = None
    """The encoding of a text file, by a name that Python knows."""
    sheet: str | None = None
    """The name of the sheet to read, in a workbook."""

    def given(self) -> list[str]:
        """Return the keys that have a value."""
        return [key for key in OPTION_KEYS if getattr(self, key) is not None]


OPTION_KEYS = tuple(field.name for field in fields(FileOptions))
NO_OPTIONS = FileOptions()


def read_file_options(table: Mapping[str, object]) -> FileOptions:
    """Return the options in a table such as { file = "log.dat", time = "Zeit" }, and refuse bad values."""
    readers = {
        "time": _read_time,
        "start": _read_start,
        "time_format": _read_time_format,
        "missing": _read_missing,
        "decimal": _read_decimal,
        "encoding": _read_encoding,
        "sheet": _read_sheet,
    }
    values: dict[str, Any] = {key: read(table[key]) for key, read in readers.items() if table.get(key) is not None}
    return FileOptions(**values)


def _is_text(source: object) -> TypeGuard[str]:
    return isinstance(source, str) and bool(source.strip())


def _is_finite(source: object) -> TypeGuard[float]:
    return isinstance(source, int | float) and not isinstance(source, bool) and math.isfinite(source)


def _is_column(source: object) -> bool:
    """Tell whether a value can name a column: as its title, or as its number from 1."""
    return _is_text(source) or (type(source) is int and source >= 1)


def _read_time(source: object) -> tuple[str | int, ...]:
    columns: list[Any] = source if isinstance(source, list) else [source]
    if not columns or not all(map(_is_column, columns)):
        raise InputError("time must be a column's title in quotes, its number from 1, or a list of such columns.")
    return tuple(columns)


def _read_start(source: object) -> str | float:
    if _is_text(source) or _is_finite(source):
        return source
    raise InputError('start must be a date or a clock time, such as "2025-03-04 12:00:00", or a number.')


def _read_time_format(source: object) -> str:
    if _is_text(source) and source.strip().lower() in ("unix", "spreadsheet"):
        return source.strip().lower()
    if not _is_text(source) or "%" not in source:
        raise InputError('time_format must be a format such as "%d/%m/%Y %H:%M:%S", or "unix" or "spreadsheet".')
    return source.strip()


def _read_missing(source: object) -> tuple[str | float, ...]:
    codes = source if isinstance(source, list) else [source]
    if any(isinstance(code, bool) or not isinstance(code, str | int | float) for code in codes):
        raise InputError('missing must be a list of numbers and texts, such as [-9999, "broken"].')
    # NaN and infinity are looked for as the texts "nan" and "inf".
    return tuple(code if _is_finite(code) else str(code).strip() for code in codes)


def _read_decimal(source: object) -> str:
    if not isinstance(source, str) or source not in (".", ","):
        raise InputError('decimal must be "." or ",".')
    return source


def _read_encoding(source: Any) -> str:
    try:
        "a".encode(source)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f'there is no encoding "{source!s:.40}". Give one such as "utf-8", "cp1251" or "shift_jis".'
        ) from None
    return source


def _read_sheet(source: object) -> str:
    if not _is_text(source) and type(source) is not int:
        raise InputError("sheet must be a sheet's name in quotes.")
    return str(source)
