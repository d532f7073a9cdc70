"""The header of a CSV file: where it stands, its titles, and which of them name coordinates or the time."""

import csv
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from dcp.errors import InputError
from dcp.measured.lengths import SPELLINGS
from dcp.problem.algebra import COORDINATES

DELIMITERS = ";\t,| "
"""What may stand between columns, in the order in which they are tried."""
_HEADER_WITHIN = 100
"""The header is looked for in this many lines at the top of the file."""
_LONGEST_HEADER = 100_000
"""A line is cut here in the search for coordinates, as the csv module refuses a field that is much longer."""
_LONGEST_TITLE = 300
"""A title of more characters than this has no unit, and is no coordinate."""
_PARAVIEW = {f"points{mark}{i}": axis for i, axis in enumerate(COORDINATES) for mark in ":_"}
_PLACE = "(?:coordinates?|coord|location|position|pos)"
_COORDINATE = re.compile(
    rf"(?:{_PLACE}[-_ .]?)?([xyz])(?:[-_ .]?{_PLACE})?(?:(?: in | ?[_/ ] ?)({'|'.join(SPELLINGS)}))?"
)
"""A title such as "x", "pos_x" or "X Location in mm". Its groups are the axis and the unit."""
DURATIONS = "[mμun]?s|secs?|(?:milli)?seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|yr|years?"
_TIME = re.compile(
    r"(?:(t)|(?:(?:elapsed|flow|rel|relative|run|simulation|test)\.?[-_ ]?)?time(?:[-_ ]?elapsed)?|elapsed|seconds"
    rf"|(date(?:[-_/ ]?time)?|time[-_ ]?stamp))(?:(?: in | ?[_/ ] ?)({DURATIONS}))?"
)
"""A title of the time. Its groups are a bare t, a word for a date, and the unit."""
_UNIT = re.compile(r"(.*?) *(?:\[([^\[]*)\]|\(((?:[^()]|\([^()]*\))*)\)| / +(\S.*))")
"""A name, and then a unit in square brackets, in round ones or after a slash."""
_NUMBER = re.compile(r'[\s";,|]*(?:[-+−] *)?\.?\d')
_SHORT_NAMES = (
    re.compile(r"^([^,]+), "),
    re.compile(r"<([^<>]+)>"),
    re.compile(r"^([^<]+?) ?<"),
    re.compile(r"\blbl: ([^,)]+)"),
    re.compile(r"^([^(\[]+?)[ _](?:ave\.?|avg\.?|average|mean|last|smp)(?: ?[(\[]|$)"),
    re.compile(r"^([^(]+?) ?\([^()]*\) ?- ?(.+)"),
)
"""Where loggers put a channel's name within its title: "Temp, °C", "101 <wall> (C)", "wall Ave. (C)", and so on."""

# The values of `time_certainty`, in ascending order.
NOT_TIME = 0
BARE_T = 1
DATE_TITLE = 2
SURE_TIME = 3


class NoTableError(InputError):
    """A text has no header, and no table of times."""


class Header(NamedTuple):
    """The line that names the columns: its number from 1, and how it splits into titles."""

    line: int
    delimiter: str
    titles: list[str]


def find_header(lines: list[str], dimension: int, timed: bool = False) -> list[Header]:
    """Find the last line above the data that names the coordinates, or the time in a problem that has one.

    Args:
        lines: The file's lines.
        dimension: The mesh's dimension. A line that names too few coordinates does not replace one that names all.
        timed: Whether the problem is in time.

    Returns:
        The ways to split that line into titles, or an empty list if there is no such line. There are two ways if spaces
        part the titles: at each space, or only at runs of several.
    """

    def is_key(title: str) -> bool:
        """Tell whether a title marks its line as a header."""
        return _axis(title) == "x" or (timed and time_certainty(title) > NOT_TIME)

    def is_complete(header: Header) -> bool:
        """Tell whether a header names all the mesh's coordinates, if it names x."""
        axes = set(map(_axis, header.titles))
        return "x" not in axes or axes.issuperset(COORDINATES[:dimension])

    found: list[Header] = []
    for number, line in enumerate(lines[:_HEADER_WITHIN], 1):
        if found and is_number(line):
            break
        line = line[:_LONGEST_HEADER].lstrip("#% ")
        if found and _has_number_under(is_key, found[0], line):  # a row that starts with a name
            continue
        headers = _split_as_header(number, line, is_key)
        if headers and (not found or is_complete(headers[0]) or not is_complete(found[0])):
            found = headers
    return found


def _split_as_header(number: int, line: str, is_key: Callable[[str], bool]) -> list[Header]:
    """Return the ways to split a line at the first delimiter that gives several titles, of which one `is_key`."""
    for delimiter in DELIMITERS:
        splits = [titles for titles in split_titles(line, delimiter) if len(titles) > 1 and any(map(is_key, titles))]
        if splits:
            return [Header(number, delimiter, titles) for titles in splits]
    return []


def names_x(titles: list[str]) -> bool:
    """Tell whether one of the titles is that of the first coordinate."""
    return "x" in map(_axis, titles)


def case_notes(names: Iterable[str]) -> list[str]:
    """Return a warning if two sensors' names differ only in letter case, and else none."""
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(names):
        first = spellings.setdefault(name.casefold(), name)
        if first != name:
            return [
                f'the names "{first:.60}" and "{name:.60}" differ only in letter case, and count as two sensors. '
                "If they are one, spell them alike."
            ]
    return []


def is_number(text: str) -> bool:
    """Tell whether a text starts as a number does."""
    return bool(_NUMBER.match(text))


@lru_cache(maxsize=4096)
def name_and_unit(title: str) -> tuple[str, str]:
    """Split a title such as "X [m]", "T / K" or COMSOL's "T (K) @ t=0". Both parts are in lower case."""
    title = unicodedata.normalize("NFKC", title).partition(" @ ")[0].strip().casefold()
    name = title
    unit = ""
    found = _UNIT.fullmatch(title) if len(title) <= _LONGEST_TITLE else None
    if found:
        name, *units = found.groups()  # one group for each way to write a unit
        unit = "".join(filter(None, units))
    return _PARAVIEW.get(name, name), unit.strip()


def length_unit(title: str) -> str:
    """Return the unit of length that a coordinate's title states, or that a text consists of; else nothing."""
    name, unit = name_and_unit(title)
    if not unit:
        found = _COORDINATE.fullmatch(name)
        unit = found[2] if found else name
    return SPELLINGS.get(unit, "")


def time_certainty(title: str) -> int:
    """Tell how surely a title names the time. A capital T is a temperature, and so is a t with a unit such as °C.

    Returns:
        `NOT_TIME`, which is 0; `BARE_T` for a t alone; `DATE_TITLE` for a word such as "date" or "timestamp"; or
        `SURE_TIME` for a word such as "time", and for a t with a unit of time.
    """
    name, unit = name_and_unit(title)
    found = _TIME.fullmatch(name)
    if not found:
        return NOT_TIME
    bare_t, date, _ = found.groups()
    if date:
        return DATE_TITLE
    if not bare_t or re.fullmatch(DURATIONS, unit):
        return SURE_TIME
    if title.lstrip().startswith("t") and unit in ("", "-", "1"):
        return BARE_T
    return NOT_TIME


def time_unit(title: str) -> str:
    """Return the unit of time that the time's title states, or that a text consists of; else nothing."""
    name, unit = name_and_unit(title)
    if not unit:
        found = _TIME.fullmatch(name)
        unit = found.groups(default="")[2] if found else name
    return unit if re.fullmatch(DURATIONS, unit) else ""


def title_names(title: str) -> list[str]:
    """Return the names in lower case that find a title: itself without its unit, and then a channel's name in it."""
    whole = unicodedata.normalize("NFKC", title[:_LONGEST_TITLE]).casefold()
    names = [name_and_unit(title)[0]]
    for pattern in _SHORT_NAMES:
        found = pattern.search(whole)
        if found:
            names += [name.strip() for name in found.groups()]
    return names


class ColumnIndex:
    """Finds columns by name: by the exact title, or else in any letter case and without a unit, or else by a part.

    An exact match comes first, as t and T may both be there.
    """

    def __init__(self, titles: list[str]) -> None:
        self._titles = titles
        self._exact: defaultdict[str, list[int]] = defaultdict(list)
        self._alike: defaultdict[str, list[int]] = defaultdict(list)
        self._parts: defaultdict[str, list[int]] = defaultdict(list)
        for column, title in enumerate(titles):
            if title:
                name, *parts = title_names(title)
                self._exact[title].append(column)
                self._alike[name].append(column)
                for part in {*parts, title.casefold()}:
                    self._parts[part].append(column)

    def find(self, name: str) -> int | None:
        """Return the column of this name, or None, and refuse a name that several have."""
        key = unicodedata.normalize("NFKC", name).strip().casefold()
        best_matches = self._exact.get(name) or self._alike.get(key) or self._parts.get(key, [])
        return _only(best_matches, self._titles, name)


def find_column(titles: list[str], name: str) -> int | None:
    """Return the column with this title, or else with this name in any letter case and without a unit."""
    exact = [i for i, title in enumerate(titles) if title and title == name]
    alike = [i for i, title in enumerate(titles) if title and name_and_unit(title)[0] == name.strip().casefold()]
    return _only(exact or alike, titles, name)


def find_axes(titles: list[str], dimension: int) -> dict[str, int]:
    """Return the column of each coordinate that the titles name, in the order x, y, z.

    A plain `x` comes before `x_m`, which beside it may well be a value. For that reason a coordinate beyond the mesh's
    `dimension` must have a plain title too, if x has one.
    """
    plain = {axis: find_column(titles, axis) for axis in COORDINATES}
    axes = {}
    for axis, column in plain.items():
        takes_longer_title = axis in COORDINATES[:dimension] or plain["x"] is None
        if column is None and takes_longer_title:
            matches = [i for i, title in enumerate(titles) if _axis(title) == axis]
            column = _only(matches, titles, axis)
        if column is not None:
            axes[axis] = column
    return axes


def _only(columns: list[int], titles: list[str], name: str) -> int | None:
    """Return the one column that matches `name`, or None, and refuse several."""
    if len(columns) > 1:
        listing = ", ".join(f'"{titles[i]}"' for i in columns)
        cure = "Rename all but one" if name in COORDINATES else "Give one's whole title, or rename all but one"
        raise InputError(f'{len(columns)} columns are named "{name}": {listing:.200}. {cure}.')
    return columns[0] if columns else None


def _axis(title: str) -> str | None:
    """Return the coordinate that a title names, "x", "y" or "z", or None."""
    found = _COORDINATE.fullmatch(name_and_unit(title)[0])
    return found[1] if found else None


def _has_number_under(is_key: Callable[[str], bool], header: Header, line: str) -> bool:
    """Tell whether a line has a number in the column of x or of the time, and so is a row of data."""
    fields = split_fields(line, header.delimiter)
    return any(is_key(title) and is_number(field) for title, field in zip(header.titles, fields, strict=False))


def comment_pattern(delimiter: str) -> re.Pattern[str]:
    """Return the pattern that a comment starts with. A row that starts with #N/A or #3 is none."""
    return re.compile(rf"[#%]( |[^{delimiter}]*$)")


def split_titles(line: str, delimiter: str) -> list[list[str]]:
    """Return the ways to split a line into titles: one, or between spaces a second at runs of several spaces."""
    line = unicodedata.normalize("NFC", line.lstrip("#% "))
    titles = _titles(line, delimiter)
    if delimiter != " ":
        return [titles]
    return [titles, re.split("  +", line.strip())]


def split_fields(line: str, delimiter: str) -> list[str]:
    """Return the fields of one line, without their quotation marks and surrounding spaces."""
    return [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _titles(line: str, delimiter: str) -> list[str]:
    """Split a line at its delimiters, but not within brackets, nor before what belongs to the last title."""
    fields = split_fields(line, delimiter)
    titles: list[str] = []
    last_closing = max((i for i, field in enumerate(fields) if _open_brackets(field) < 0), default=-1)
    for i, field in enumerate(fields):
        can_grow = bool(titles) and len(titles[-1]) <= _LONGEST_TITLE
        in_brackets = can_grow and i <= last_closing and _open_brackets(titles[-1]) > 0
        if in_brackets or (can_grow and delimiter == " " and _continues_title(titles[-1], field)):
            titles[-1] += delimiter + field
        else:
            titles.append(field)
    while titles and not titles[-1]:
        titles.pop()
    return [title.strip() for title in titles]


def _open_brackets(text: str) -> int:
    """Return how many more brackets a text opens than it closes."""
    return sum(map(text.count, "([")) - sum(map(text.count, ")]"))


def _continues_title(title: str, word: str) -> bool:
    """Tell whether a word is the rest of a title, as in "T (K)", "x / m", "X Location" and "T @ t=0, p=1"."""
    return (
        word.startswith(("(", "[", "/", "@"))
        or title.endswith((" /", " @"))
        or ("@" in title and "=" in word)
        or (title.casefold() in COORDINATES and word.casefold() == "location")
    )
