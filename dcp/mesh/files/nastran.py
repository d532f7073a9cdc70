"""Nastran's bulk data, read by Gmsh.

Gmsh silently passes over what it does not know, so the cards are also counted here, and a mesh that comes back with
fewer elements or nodes is refused.
"""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from dcp.errors import warn
from dcp.mesh.files.contents import Contents
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.gmsh_import import import_with_gmsh
from dcp.mesh.files.text import with_includes

_INCLUDE = re.compile(r"""^[ \t]*INCLUDE[ \t]+(?P<file>'[^']*'|"[^"]*"|\S+).*""", re.IGNORECASE | re.MULTILINE)
_ALIKE = {
    "CQUAD9": "CQUAD",
    "CTRIAR": "CTRIA3",
    "CQUADR": "CQUAD4",
    "CSHEAR": "CQUAD4",
    "CPLSTN3": "CTRIA3",
    "CPLSTN4": "CQUAD4",
}
"""Cards that Gmsh does not know, and those with the same nodes that it does."""
_SOLIDS = ("CTETRA", "CHEXA", "CPENTA", "CPYRAM")
_READ = {"CBAR", "CBEAM", "CROD", "CTRIA3", "CTRIA6", "CQUAD4", "CQUAD8", "CQUAD", *_SOLIDS, *_ALIKE}
_OTHER_CELLS = ("CTRI", "CTRAX", "CQUAD", "CQDX", "CPLST", "CHEX", "CTET", "CPENT", "CPYR", "GRID", "EGRID", "=")
"""How the names of cards begin that belong to the mesh. Those that are not `_READ` are refused."""
_COUPLINGS = ("RBE", "RBAR", "MPC", "BGSET", "CBUSH", "CELAS", "CWELD", "CGAP")
_CARD = re.compile(r"^([A-Z=][A-Z0-9]{0,7}).*\n(?:[ +*,].*\n)*", re.MULTILINE)
"""A line that begins with a name, and the lines that continue it."""
_NO_PROPERTY = re.compile(r"^([^,*\n]{16}) {8}")
"""An element's card whose third field, the property, is blank."""
_NUMBER = re.compile(r"(?<![^ ,\n])\d+")
_LOCAL_SYSTEM = re.compile(
    r"^(?:GRID {4}.{8} {0,7}|GRID\* {3}.{16} {0,15}|GRDSET {2}.{8} {0,7}|(?:GRID\*?|GRDSET) *,[^,\n]*, *)[1-9]", re.M
)
"""A GRID or GRDSET card, in any field format, whose coordinate system CP is not 0."""


def read_nastran(path: Path) -> Contents:
    """Return the mesh. The elements of each property are a group, with the property's number."""
    text = _bulk_data(with_includes(path, _INCLUDE)[0])
    counts = Counter(_CARD.findall(text))
    if "GRID" not in counts:
        raise Fault("this is not a Nastran mesh: it has no GRID cards. Export the bulk data, or a .msh file.")
    if unknown := sorted(name for name in counts.keys() - _READ - {"GRID"} if name.startswith(_OTHER_CELLS)):
        raise Fault(
            f"Gmsh does not read its {unknown[0]} cards. Export it with CTRIA3, CTRIA6, CQUAD4, CTETRA or CHEXA."
        )
    if _LOCAL_SYSTEM.search(text):
        raise Fault(
            "some nodes are given in a local coordinate system. Export all GRID cards in the basic one, CP = 0."
        )
    if couplings := sorted(name for name in counts if name.startswith(_COUPLINGS)):
        warn(f"{path}: its {', '.join(couplings)} cards are ignored. Parts are joined only where they share nodes.")

    cards = [(match[1], match[0]) for match in _CARD.finditer(text) if match[1] == "GRID" or match[1] in _READ]
    contents = import_with_gmsh("".join(_for_gmsh(card) for _, card in cards).encode(), ".bdf").contents
    # A solid's card holds its own number, its property and its nodes.
    solids = " ".join(re.sub(r"(?m)^[^,\n]{0,8}", "", card) for name, card in cards if name in _SOLIDS)
    numbers_read = sum(
        block.nodes.size + 2 * len(block.nodes) for block in contents.blocks if block.kind.dimension == 3
    )
    lost_nodes = len(_NUMBER.findall(solids)) > numbers_read
    if lost_nodes or sum(len(block.nodes) for block in contents.blocks) != len(cards) - counts["GRID"]:
        raise Fault("Gmsh passed over some of its elements or their nodes. Export it in fixed fields of 8 columns.")
    return replace(contents, model_dimension=0)


def nastran_files(path: Path) -> list[Path]:
    """Return the file and those that it includes."""
    return with_includes(path, _INCLUDE)[1]


def _bulk_data(text: str) -> str:
    """Return the cards in capitals, without comments, empty lines, and the marks of continuation in column 73."""
    text = re.sub(r"(?m)(?:\$|^#|^//).*", "", text.upper()).expandtabs(8)
    parts = re.split(r"(?m)^ *BEGIN +(\w+).*", text)
    if len(parts) > 3 or parts[1:2] not in ([], ["BULK"]):
        raise Fault("it has several sections of bulk data, or superelements. Export it as one model.")
    bulk, *after = re.split(r"(?m)^ *ENDDATA", parts[-1])
    if len(parts) > 1 and not after:
        raise damaged("BEGIN BULK has no ENDDATA")
    if any(re.search(r"(?m)^GRID", rest) for rest in after):
        raise Fault("nodes follow its ENDDATA, which may be in an included file. Keep only the last ENDDATA.")
    bulk = re.sub(r"(?m)^([^,\n]{72})[^,\n]+$", r"\1", bulk)
    bulk = re.sub(r"(?m)^( {1,7})([A-Z]\w*\*?)", r"\2\1", bulk)  # an indented name would pass for a continuation
    return re.sub(r"(?m)^ *\n", "", bulk)


def _for_gmsh(card: str) -> str:
    """Return a card as Gmsh needs it: under a name that it knows, with a property, and marked where it continues."""
    if not card.startswith("GRID"):
        card = re.sub(r"^\w+\*? *", lambda name: _renamed(name[0]), card)
        card = _narrowed(card) if re.match(rf"(?:{'|'.join(_SOLIDS)}|CQUAD)\* ", card) else card
        card = _NO_PROPERTY.sub(r"\1       0", card)
    *full, last = card.splitlines()
    if "*" in card[:8]:
        return card
    return (
        "".join(f"{line}{',' * (9 - line.count(','))}\n" if "," in line else f"{line:72}+\n" for line in full)
        + f"{last}\n"
    )


def _narrowed(card: str) -> str:
    """Return a card of integers in fields of 8 columns, not 16. In those, Gmsh stops before the last nodes."""
    wide = "".join(f"{line[8:72]:64}" for line in card.splitlines())
    fields = "".join(f"{wide[start : start + 16].strip():>8}" for start in range(0, len(wide), 16)).rstrip()
    name = card.partition("*")[0]
    return "".join(f"{'' if start else name:8}{fields[start : start + 64]}\n" for start in range(0, len(fields), 64))


def _renamed(field: str) -> str:
    """Return a card's first field with the name that Gmsh knows, at the same width."""
    name = field.rstrip("* ")
    return field.replace(name, _ALIKE.get(name, name)).ljust(len(field))
