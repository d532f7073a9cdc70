"""The numbers in a table's columns, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

import numpy as np

from dcp.errors import InputError
from dcp.parallel import Array

_PASTED = str.maketrans(dict.fromkeys("−–‐‑", "-") | dict.fromkeys("\xa0\u202f\u2009\t", " "))
_PASTED |= str.maketrans(dict(zip("０１２３４５６７８９．＋－", "0123456789.+-", strict=True)))
"""Turns the dashes and spaces of word processors, and full-width digits, into plain ones."""
_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_BARE_EXPONENT = re.compile(r"([-+]?\d?\.\d{3,})([-+][123]\d\d)")
"""Fortran drops the letter before an exponent of three digits."""

type Column = tuple[str, str]  # its title, and its values, one a line


def read_numbers(
    columns: Sequence[Column], lines: Sequence[int], delimiter: str, mark: str | None = None
) -> list[Array]:
    """Convert columns to numbers.

    Args:
        columns: Each one's title and text.
        lines: The values' line numbers in the file.
        delimiter: What stands between the file's columns.
        mark: The decimal mark, if the user has stated it.
    """
    columns = [(name, _plain_signs(text)) for name, text in columns]
    is_stated = mark is not None
    if mark is None:
        mark = _decimal_mark(columns, lines, delimiter)
    return [_convert(name, text, lines, mark, is_stated) for name, text in columns]


def _plain_signs(text: str) -> str:
    """Respell dashes and spaces, and close the gap that some loggers leave after a sign, as in "+  20.5"."""
    if not text.isascii():
        text = text.translate(_PASTED)
    if "+ " in text or "- " in text:
        text = re.sub(r"(?m)^( *[-+]) +(?=[\d.,])", r"\1", text)
    return text


def _decimal_mark(columns: Sequence[Column], lines: Sequence[int], delimiter: str) -> str:
    """Return the mark that some value proves to be the decimal one: 0,5 and 1.234,5 do, but 1,234 does not."""
    present = [mark for mark in ".," if any(mark in text for _, text in columns)]
    if not present or (present == ["."] and delimiter == ","):
        return "."
    for mark in present:
        # A value whose last mark is this one and comes only once, unless it could also be thousands, as in 1,234.
        proof = rf"(?m)^(?! *[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}} *$)[^{mark}\n]*[{mark}][^.,\n]*$"
        if any(re.search(proof, text) for _, text in columns if mark in text):
            return mark
    for name, text in columns:
        found = re.search(r"(?m)^ *([-+]?\d+)([.,])(\d{3}) *$", text)
        if found:
            whole, mark, fraction = found.groups()
            line = lines[text.count("\n", 0, found.start())]
            raise InputError(
                f'line {line}: "{found[0].strip()}" in column "{name}" may mean {whole}{fraction} or a number near '
                f'{whole}. Say which mark is the decimal one, as in decimal = "{mark}" beside file.'
            )
    return "."


def _convert(name: str, text: str, lines: Sequence[int], mark: str, is_stated: bool) -> Array:
    """Return one column's numbers: all at once if they are plain, and else one by one, which finds the bad line.

    Args:
        name: The column's title.
        text: Its values, one a line.
        lines: The values' line numbers in the file.
        mark: The decimal mark.
        is_stated: Whether the user has stated that mark.
    """
    if _OTHER_MARK[mark] not in text and "_" not in text:
        try:
            values = np.array(_for_python(text).split("\n"), dtype=float)
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
    grouped = _grouped_number(mark, is_stated)
    cells = text.split("\n")
    return np.array([_number(cell.strip(), name, line, mark, grouped) for cell, line in zip(cells, lines, strict=True)])


def _grouped_number(mark: str, is_stated: bool) -> re.Pattern[str]:
    """Return the pattern of a number with separators of thousands, such as 1 234 or 1,234.5.

    Args:
        mark: The decimal mark.
        is_stated: Whether the user has stated that mark. Only then does 1,234 alone count as thousands.
    """
    fraction = rf"[{mark}]\d*"
    by_spaces = rf"([ '’]\d{{3}})+({fraction})?"
    by_other_mark = rf"([{_OTHER_MARK[mark]}]\d{{3}})+(?:{fraction})"
    if is_stated:
        by_other_mark += "?"
    return re.compile(rf"[-+]?[1-9]\d{{0,2}}({by_spaces}|{by_other_mark})")


def _for_python(text: str) -> str:
    """Respell decimal commas, and Fortran's exponents as in 1.0D+00."""
    return text.replace(",", ".").replace("D", "e").replace("d", "e")


def _number(value: str, name: str, line: int, mark: str, grouped: re.Pattern[str]) -> float:
    """Return one value as a number, or refuse it.

    Args:
        value: The cell, without surrounding spaces.
        name: Its column's title.
        line: Its line number.
        mark: The decimal mark.
        grouped: The pattern from `_grouped_number`.
    """
    if not value:
        raise InputError(f'line {line}: the value in column "{name}" is missing. Fill it in, or remove the row.')
    other_mark = _OTHER_MARK[mark]
    plain = value
    if grouped.fullmatch(value):
        plain = re.sub(f"[ '’{other_mark}]", "", value)
    bare_exponent = _BARE_EXPONENT.fullmatch(plain)
    spelled = "e".join(bare_exponent.groups()) if bare_exponent else _for_python(plain)
    try:
        number = float(spelled)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or "_" in value:
        raise InputError(f'line {line}: "{value:.40}" in column "{name}" is not a number. Mend it, or remove the row.')
    if other_mark in plain:
        raise InputError(
            f'line {line}: "{value:.40}" in column "{name}" has a {_MARK_NAMES[other_mark]}, but other values have a '
            f"decimal {_MARK_NAMES[mark]}. Use one decimal mark, and no thousands separators."
        )
    return number
