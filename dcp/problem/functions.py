"""Reading one entry of [functions]: a list of rows, perhaps with its options."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dcp.errors import InputError, errors_located_at, suggestion
from dcp.problem.tabulated import Tabulated

_INTERPOLATIONS = ("pchip", "linear")
_EXAMPLE = "[[293, 53.3], [473, 47.3]]"


def read_function(name: str, source: object, number: Callable[[object], float]) -> Tabulated:
    """Return the function that an entry of [functions] states.

    Args:
        name: The entry's key.
        source: Its value, as the user wrote it.
        number: Returns the value of a number, or of an expression in the parameters.
    """
    if not isinstance(source, list | Mapping):
        raise InputError(
            f'expected rows such as {_EXAMPLE}, or {{ file = "steel.csv", column = "k", of = "T" }}. '
            "A formula belongs in [definitions]."
        )
    entry = {"table": source}
    if isinstance(source, Mapping):
        entry = {str(key).lower(): value for key, value in source.items() if value is not None}
    interpolation = str(entry.pop("interpolation", "pchip")).strip().lower()
    if interpolation not in _INTERPOLATIONS:
        raise InputError(f'interpolation is "pchip", the monotone cubic, or "linear"; not "{interpolation:.40}".')
    knots, values = _inline_rows(entry, number)
    places = [f"row {i + 1}" for i in range(len(knots))]
    _check_knots(knots, places)
    function = Tabulated(name, tuple(knots), tuple(values), linear=interpolation == "linear")
    _check_finite(function)
    return function


def _inline_rows(entry: Mapping[str, object], number: Callable[[object], float]) -> tuple[list[float], list[float]]:
    """Return the arguments and the values of the rows that stand under the key "table"."""
    for key in entry:
        if key != "table":
            hint = suggestion(key, ["table", "file", "interpolation"])
            raise InputError(f'unknown key "{key:.60}".{hint} Give the rows as table = {_EXAMPLE}, or name a file.')
    rows = entry.get("table")
    if not isinstance(rows, list):
        raise InputError(f"give the rows as table = {_EXAMPLE}, or name a file.")
    knots = []
    values = []
    for i, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != 2:
            raise InputError(f"row {i} is {row!r:.60}, but a row is an argument and its value, as in {_EXAMPLE}.")
        with errors_located_at(f"row {i}"):
            knots.append(number(row[0]))
            values.append(number(row[1]))
    return knots, values


def _check_knots(knots: Sequence[float], places: Sequence[str]) -> None:
    """Refuse fewer than two rows, and arguments that do not rise.

    Args:
        places: What a message calls each row.
    """
    if len(knots) < 2:
        raise InputError(f"a function needs at least two rows, and this has {len(knots)}.")
    for i in np.flatnonzero(np.diff(knots) <= 0).tolist():
        if knots[i] == knots[i + 1]:
            raise InputError(
                f"{places[i]} and {places[i + 1]} both have the argument {knots[i]:.12g}. "
                "Keep one, or for a jump give two arguments that are close together."
            )
        raise InputError(
            f"the arguments must rise, but {places[i + 1]} has {knots[i + 1]:.12g} after {knots[i]:.12g}. "
            "Sort the rows, and put the argument first in each."
        )


def _check_finite(function: Tabulated) -> None:
    """Refuse a table whose slopes or curvatures overflow."""
    try:
        with np.errstate(all="ignore"):
            is_finite = bool(np.isfinite(function.pieces).all())
    except ValueError:  # SciPy's own refusal of such slopes
        is_finite = False
    if not is_finite:
        raise InputError("its slopes overflow: two arguments are too close together for their values.")
