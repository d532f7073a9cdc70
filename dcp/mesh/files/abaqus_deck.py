"""The keywords of an Abaqus .inp file: its cards, and the instance that each belongs to."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from dcp.errors import warn
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.text import with_includes

_INCLUDE = re.compile(
    r"""^[ \t]*
    (?: \*INCLUDE | (?=(?P<kept>\*(?:NODE|ELEMENT|NSET|ELSET|SURFACE)[ \t]*,.*)) .*? )  # whole cards, or one's data
    [ \t]*,\s*INPUT[ \t]*=[ \t]*(?P<file>"[^"\n]*"|[^,\n]*).*""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_KEYWORD_LINE = re.compile(r"^[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=))*.*)\n", re.MULTILINE)
_GENERATING = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "SYMMETRICMODELGENERATION", "IMPORT"}
"""Keywords that make or move nodes or elements, which dcp refuses."""
_COUPLING = {"TIE", "EQUATION", "MPC", "CONTACTPAIR", "CONTACT", "EMBEDDEDELEMENT"}
"""Keywords that join parts which share no nodes. dcp ignores them, with a warning."""


@dataclass(frozen=True)
class Card:
    """A keyword line and the data lines under it. Keyword and parameters are in capitals, without blanks."""

    keyword: str
    parameters: dict[str, str]
    data: str
    instance: str = ""
    """The name of the instance that it stands in, or nothing."""

    def name(self, parameter: str) -> str:
        """Return a parameter that the card must have."""
        if not self.parameters.get(parameter):
            raise damaged(f"a *{self.keyword} has no {parameter}")
        return self.parameters[parameter]


def abaqus_files(path: Path) -> list[Path]:
    """Return the file and those that it includes."""
    return with_includes(path, _INCLUDE)[1]


def placed_cards(path: Path) -> list[Card]:
    """Return the model's cards, with a part's cards repeated for each of its instances."""
    cards = list(_cards(with_includes(path, _INCLUDE)[0]))
    if couplings := sorted({card.keyword for card in cards} & _COUPLING):
        warn(f"{path}: its *{', *'.join(couplings)} is ignored. Parts are joined only where they share nodes.")
    has_assembly = any(card.keyword == "ASSEMBLY" for card in cards)
    parts: dict[str, list[Card]] = {}
    placed: list[Card] = []
    destination, instance, opened = placed, "", []
    for card in cards:
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            opened.append(card.keyword)
        if card.keyword == "PART" and has_assembly:
            destination = parts[card.name("NAME").upper()] = []
        elif card.keyword in ("PART", "INSTANCE"):
            instance = card.name("NAME")
            part = parts.get(card.parameters.get("PART", "").upper()) if has_assembly else []
            if part is None:
                raise Fault(
                    f"the part of instance {instance} is not in the file. Write the input file of the whole model."
                )
            placed += [replace(each, instance=instance) for each in (card, *part)]
        elif card.keyword in ("ENDPART", "ENDINSTANCE", "ENDASSEMBLY"):
            destination, instance, opened = placed, "", opened[:-1]
        else:
            destination.append(replace(card, instance=instance))
    if opened:
        raise damaged(f"a *{opened[-1]} has no *END {opened[-1]}")
    used = {card.parameters.get("PART", "").upper() for card in cards if card.keyword == "INSTANCE"}
    if unused := [name for name in parts if name not in used and any(c.keyword == "ELEMENT" for c in parts[name])]:
        warn(f"{path}: the assembly has no instance of the part {', '.join(unused)}, so that is left out.")
    return placed


def _cards(text: str) -> Iterator[Card]:
    """Yield the cards of a file's text, without its comments, and refuse those that would change the mesh."""
    _, *pieces = _KEYWORD_LINE.split(re.sub(r"(?m)^[ \t]*(?:\*\*.*)?\n", "", text))
    for line, data in zip(pieces[::2], pieces[1::2], strict=True):
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        pairs = (word.partition("=") for word in words)
        parameters = {"".join(key.upper().split()): value.strip().strip('"') for key, _, value in pairs}
        card = Card("".join(keyword.upper().split()), parameters, data)
        polar = card.keyword == "NODE" and parameters.get("SYSTEM", "R").upper() != "R"
        if polar or (card.keyword in _GENERATING and (data or card.keyword != "SYSTEM")):
            raise Fault(
                f"its *{line.splitlines()[0].strip()} makes or moves nodes or elements, which dcp does not do. Have "
                "Abaqus/CAE write them out: File > Import > Model, then Job > Write Input, with parts and assemblies."
            )
        yield card
