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
_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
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
    mark = mark or _decimal_mark(columns, lines, delimiter)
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
        if found := re.search(r"(?m)^ *([-+]?\d+)[.,](\d{3}) *$", text):
            line = lines[text.count("\n", 0, found.start())]
            raise InputError(
                f'line {line}: "{found[0].strip()}" in column "{name}" may mean {found[1]}{found[2]} or a number near '
                f'{found[1]}. Say which mark is the decimal one, as in decimal = "{found[0].strip()[-4]}" beside file.'
            )
    return "."


def _convert(name: str, text: str, lines: Sequence[int], mark: str, is_stated: bool) -> Array:
    """Return one column's numbers: all at once if they are plain, and else one by one, which finds the bad line."""
    if _OTHER[mark] not in text and "_" not in text:
        try:
            values = np.array(_for_python(text).split("\n"), dtype=float)
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
    tail = rf"(?:[{mark}]\d*)?" if is_stated else rf"[{mark}]\d*"  # 1,234 alone is thousands only on the user's word
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(([ '’]\d{{3}})+([{mark}]\d*)?|([{_OTHER[mark]}]\d{{3}})+{tail})")
    return np.array(
        [_number(value.strip(), name, line, mark, grouped) for value, line in zip(text.split("\n"), lines, strict=True)]
    )


def _for_python(text: str) -> str:
    """Respell decimal commas, and Fortran's exponents as in 1.0D+00."""
    return text.replace(",", ".").replace("D", "e").replace("d", "e")


def _number(value: str, name: str, line: int, mark: str, grouped: re.Pattern[str]) -> float:
    """Return one value as a number, or refuse it. `grouped` matches a number with separators of thousands."""
    if not value:
        raise InputError(f'line {line}: the value in column "{name}" is missing. Fill it in, or remove the row.')
    plain = re.sub(f"[ '’{_OTHER[mark]}]", "", value) if grouped.fullmatch(value) else value
    try:
        number = float("e".join(bare.groups()) if (bare := _BARE_EXPONENT.fullmatch(plain)) else _for_python(plain))
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or "_" in value:
        raise InputError(f'line {line}: "{value:.40}" in column "{name}" is not a number. Mend it, or remove the row.')
    if _OTHER[mark] in plain:
        raise InputError(
            f'line {line}: "{value:.40}" in column "{name}" has a {_NAMES[_OTHER[mark]]}, but other values have a '
            f"decimal {_NAMES[mark]}. Use one decimal mark, and no thousands separators."
        )
    return number
