"""The text of an Abaqus .inp file: the cards that define its mesh, and the instance that each belongs to."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dcp.errors import warn
from dcp.mesh.files.abaqus.keywords import COUPLING, GENERATING, READ, full_keyword, full_parameter
from dcp.mesh.files.common.text import with_includes
from dcp.mesh.files.contents import Integers
from dcp.mesh.files.faults import Fault, damaged, quoted

_REST_OF_LINE = r"(?:.*,[ \t]*\n(?=[^*\n]*=|[ \t]*(?:GENERATE|INTERNAL|UNSORTED)[ \t]*[,\n]))*.*"
"""The rest of a keyword line. After a final comma it goes on in the next line, if that holds parameters."""
_KEYWORD_LINE = re.compile(rf"^[ \t]*\*({_REST_OF_LINE})\n", re.IGNORECASE | re.MULTILINE)
_INCLUDE = re.compile(
    rf"""^[ \t]*
    (?: \*[ \t]*INC\w*[ \t]*                                                                # whole cards
      | (?=(?P<kept>\*[ \t]*(?:NOD|ELE|NSE|ELS|SUR)\w{{0,4}}[ \t]*(?=,){_REST_OF_LINE})) [^,]*  # the data of one
    )
    (?:,\s*+[^,*\n]*+)*? ,\s*INP\w*[ \t]*=[ \t]*(?P<file>"[^"\n]*"|[^,\n]*) {_REST_OF_LINE}""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_COMMENT_OR_BLANK = re.compile(r"^[ \t]*(?:\*\*.*)?\n", re.MULTILINE)
_NODE_LINE = re.compile(r"^[ \t]*\*[ \t]*NODE[ \t]*[, \n]", re.IGNORECASE | re.MULTILINE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
"""What stands between two commas. A name in quotes may hold commas itself."""


@dataclass(frozen=True)
class Card:
    """A keyword line and the data lines under it. Keyword and parameters are in full, in capitals, without blanks."""

    keyword: str
    parameters: dict[str, str]
    data: str
    instance: str = ""
    """The name of the instance that it stands in, or nothing."""

    def required(self, parameter: str) -> str:
        """Return the value of a parameter, and refuse a card that lacks it."""
        if not self.parameters.get(parameter):
            raise Fault(f"a *{self.keyword} has no {parameter}. Add {parameter}= and its value to that line.")
        return self.parameters[parameter]


class Fields:
    """The fields of a card's data lines, which commas separate. Commas at the end of a line count for nothing."""

    def __init__(self, card: Card) -> None:
        self._keyword = card.keyword
        stripped = (line.rstrip(", \t") for line in card.data.split("\n"))
        self.lines = [line for line in stripped if line]
        self.words = ",".join(self.lines).split(",") if self.lines else []
        """The fields of all lines, one after another."""
        self.counts: Integers = np.array([line.count(",") + 1 for line in self.lines], dtype=np.int64)
        """The number of fields in each line."""
        self.ends: Integers = np.cumsum(self.counts)
        """For each line, the index in `words` that follows its last field."""

    def place(self, index: int) -> str:
        """Return the line that holds `words[index]`, as a message names it."""
        line = self.lines[int(np.searchsorted(self.ends, index, side="right"))]
        return f"the line {quoted(line)} of a *{self._keyword}"


def split_fields(line: str) -> list[str]:
    """Return the fields of a line that may hold names, without their padding and quotes. Empty ones are dropped."""
    fields = (field.replace('"', "").strip() for field in _FIELD.findall(line))
    return list(filter(None, fields))


def abaqus_files(path: Path) -> list[Path]:
    """Return the file and those that it includes."""
    _, files = with_includes(path, _INCLUDE)
    return files


def placed_cards(path: Path) -> list[Card]:
    """Return the cards that define the mesh, with a part's cards repeated for each of its instances.

    In a file without an assembly, each part is its own instance.
    """
    cards = _cards(path)
    _check_nesting(cards)
    has_assembly = any(card.keyword in ("ASSEMBLY", "INSTANCE") for card in cards)
    parts: dict[str, list[Card]] = {}
    placed: list[Card] = []
    destination = placed
    instance = ""
    for card in cards:
        if card.keyword == "PART" and has_assembly:
            destination = []
            parts[card.required("NAME").upper()] = destination
        elif card.keyword == "PART":
            instance = card.required("NAME")
        elif card.keyword == "INSTANCE":
            instance = card.required("NAME")
            part = parts.get(card.required("PART").upper())
            if part is None:
                raise Fault(
                    f"the part of instance {instance} is not in the file. Write the input file of the whole model."
                )
            placed += [replace(each, instance=instance) for each in (card, *part)]
        elif card.keyword.startswith("END"):
            destination = placed
            instance = ""
        else:
            destination.append(replace(card, instance=instance))
    _warn_of_unused_parts(path, parts, cards)
    return placed


def _warn_of_unused_parts(path: Path, parts: dict[str, list[Card]], cards: list[Card]) -> None:
    """Warn of the parts that have elements, and of which the assembly has no *INSTANCE.

    Args:
        parts: Each part's cards, by its name in capitals.
        cards: Those among which the instances are.
    """
    used = {card.required("PART").upper() for card in cards if card.keyword == "INSTANCE"}
    meshed = [name for name, part in parts.items() if any(card.keyword == "ELEMENT" for card in part)]
    unused = [name for name in meshed if name not in used]
    if unused:
        warn(f"{path}: the assembly has no instance of the part {', '.join(unused)}, so that is left out.")


def _check_nesting(cards: list[Card]) -> None:
    """Refuse a part, an instance or an assembly that has no end, or the name of another."""
    opened: list[str] = []
    names = set()
    for card in cards:
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            if opened and opened[-1] != "ASSEMBLY":
                raise Fault(f"a *{opened[-1]} has no *END {opened[-1]} before the next *{card.keyword}. Add it.")
            opened.append(card.keyword)
            name = card.parameters.get("NAME", "")
            if (card.keyword, name.upper()) in names:
                raise Fault(f"more than one *{card.keyword} has the name {quoted(name)}. Give each its own.")
            names.add((card.keyword, name.upper()))
        elif card.keyword.startswith("END"):
            opened = opened[:-1]
    if opened:
        raise damaged(f"a *{opened[-1]} has no *END {opened[-1]}")


def _cards(path: Path) -> list[Card]:
    """Return the cards that dcp reads. Refuse all others that could change the mesh or a set."""
    text = _COMMENT_OR_BLANK.sub("", with_includes(path, _INCLUDE)[0])
    if not _NODE_LINE.search(text):
        raise Fault(
            "this is not an Abaqus mesh: it has no *NODE. If another file includes it, name that. "
            "Otherwise mesh the model, and write its input file again."
        )
    _, *pieces = _KEYWORD_LINE.split(text)
    cards = []
    met = set()
    in_step = False
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        written, _, parameters = line.partition(",")
        if not written.strip() and not data:  # a lone star, as a rule between cards
            continue
        keyword = full_keyword(written, in_step=in_step)
        met.add(keyword)
        if keyword in ("STEP", "ENDSTEP"):
            in_step = keyword == "STEP"
        elif keyword == "INCLUDE":
            raise Fault(f"its line {quoted('*' + line)} names no file. Write it as *INCLUDE, INPUT=file.")
        elif keyword in GENERATING and (data or keyword != "SYSTEM"):  # a bare *SYSTEM selects the global one
            raise _generating(line)
        elif keyword in READ:
            card = Card(keyword, _parameters(keyword, parameters), data)
            is_cartesian = card.parameters.get("SYSTEM", "R").upper().startswith("R")
            if not is_cartesian:
                raise _generating(line)
            cards.append(card)
    couplings = sorted(COUPLING & met)
    if couplings:
        warn(f"{path}: its *{', *'.join(couplings)} is ignored. Parts are joined only where they share nodes.")
    if "MODELCHANGE" in met:
        warn(f"{path}: its *MODEL CHANGE is ignored. The mesh has all elements, also those that a step removes.")
    return cards


def _parameters(keyword: str, text: str) -> dict[str, str]:
    """Return the parameters in the rest of a keyword line, by their full names."""
    parameters: dict[str, str] = {}
    for field in split_fields(text):
        written, _, value = field.partition("=")
        name = full_parameter(keyword, written)
        if parameters.setdefault(name, value.strip()) != value.strip():
            raise Fault(f"a *{keyword} has {name} twice: {parameters[name]} and {value.strip()}. Keep one.")
    return parameters


def _generating(line: str) -> Fault:
    """Return the fault of a keyword line that makes or moves nodes or elements."""
    shown = quoted(f"*{line}").strip('"')
    return Fault(
        f"its {shown} makes or moves nodes or elements, which dcp does not do. "
        "List every node under *NODE, in global Cartesian coordinates, and every element under *ELEMENT."
    )
