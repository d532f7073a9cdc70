"""Abaqus's element types and faces, and the nodes and elements of one instance, read by meshio."""

import io
import re
from dataclasses import dataclass

import numpy as np

from dcp.mesh.files.abaqus_deck import Card
from dcp.mesh.files.contents import Elements, Integers, Reals
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.kinds import unsupported
from dcp.mesh.files.meshio_import import call_meshio, meshio_elements
from dcp.mesh.files.parsing import parse

_PLANE = r"(?:D?CC?2D|D?CC?AX|CGAX|CPS|CPEG?|AC2D|ACAX|D?S|SFM3D|M3D|R3D|STRI)"
_SOLID = r"(?:D?CC?3D|AC3D|Q3D)"
_STAND_INS = {
    r"T[23]D2|DCC?1D2|AC1D2|R[23]D2|B[23][13]": "T3D2",
    r"T[23]D3|DC1D3|AC1D3|B[23]2": "T3D3",
    _PLANE + "3": "CPS3",
    _PLANE + "4": "CPS4",
    _PLANE + "6": "CPE6",
    _PLANE + "8": "S8R",
    _PLANE + "9": "S9R5",
    _SOLID + "4": "C3D4",
    _SOLID + "10": "C3D10",
    _SOLID + "8": "C3D8",
    _SOLID + "20": "C3D20",
    _SOLID + "6": "C3D6",
    _SOLID + "15": "C3D15",
}
"""meshio knows few types, and none for heat transfer. For each family of types, a known one with the same nodes."""
_FACES = {
    "interval": ["0", "1"],
    "triangle": ["01", "12", "20"],
    "quadrilateral": ["01", "13", "32", "20"],
    "tetrahedron": ["012", "013", "123", "023"],
    "hexahedron": ["0123", "4567", "0145", "1357", "2367", "0246"],
}
"""The vertices of the faces S1, S2 and so on, in Basix's numbering."""


@dataclass(frozen=True)
class InstanceMesh:
    """An instance's points and elements, and the members of its lists."""

    points: Reals
    elements: list[Elements]
    members: list[list[Elements] | Integers]
    """For each card, its elements or its rows of the points."""


def read_instance(cards: list[Card], first_row: int) -> InstanceMesh:
    """Return what these *NODE, *ELEMENT, *NSET and *ELSET cards hold. The sets must list numbers only.

    `first_row` is the row of the instance's first node among the points of all instances. meshio keeps only the last
    *NODE and the last set of a name, so it gets one *NODE, and a name for each card.
    """
    from meshio import abaqus

    data = [re.sub(r"[ \t]+|,[ \t]*(?=\n)", "", card.data) for card in cards]
    nodes = "".join(text for card, text in zip(cards, data, strict=True) if card.keyword == "NODE")
    deck = {"NODE": "*NODE\n" + _three_coordinates(nodes), "ELEMENT": "", "SETS": ""}
    for index, (card, text) in enumerate(zip(cards, data, strict=True)):
        if card.keyword == "ELEMENT":
            deck["ELEMENT"] += f"*ELEMENT,TYPE={_stand_in(card.name('TYPE'))}\n{text}"
        elif card.keyword != "NODE":
            generate = ",GENERATE" * ("GENERATE" in card.parameters)
            deck["SETS"] += f"*{card.keyword},{card.keyword}={index}{generate}\n{text}"
    mesh = call_meshio(abaqus.read, io.StringIO("".join(deck.values())))[0]

    elements = []
    for cells in mesh.cells:
        rows = cells.data[:, [0, 2, 1]] if cells.type == "line3" else cells.data  # Abaqus has the middle node second
        elements.append(meshio_elements(cells.type, rows + first_row))
    members: list[list[Elements] | Integers] = []
    blocks, row = iter(elements), first_row
    for index, card in enumerate(cards):
        if card.keyword == "NODE":
            members.append(row + np.arange(card.data.count("\n")))
            row += card.data.count("\n")
        elif card.keyword == "ELEMENT":
            members.append([next(blocks)])
        elif card.keyword == "NSET":
            members.append(mesh.point_sets[str(index)].astype(np.int64) + first_row)
        else:
            chosen = zip(elements, mesh.cell_sets[str(index)], strict=False)
            members.append([Elements(part.kind, part.nodes[rows]) for part, rows in chosen])
    return InstanceMesh(mesh.points.reshape(-1, 3), elements, members)


def placed(points: Reals, placement: str) -> Reals:
    """Return an instance's points in the assembly: moved, and then turned about an axis through two points."""
    from scipy.spatial.transform import Rotation

    lines = [parse(line.replace(",", " "), np.float64, "an *INSTANCE") for line in placement.splitlines()]
    if lines and len(lines[0]) <= 3:
        shift = lines.pop(0)
        points = points + np.pad(shift, (0, 3 - len(shift)))
    if not lines:
        return points
    if len(lines) > 1 or len(lines[0]) != 7 or not 0 < np.linalg.norm(lines[0][3:6] - lines[0][:3]) < np.inf:
        raise damaged("the lines of an *INSTANCE are not a translation and a rotation")
    start, axis, degrees = lines[0][:3], lines[0][3:6] - lines[0][:3], lines[0][6]
    return start + Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True).apply(points - start)


def faces(cells: Elements, face: str) -> Elements:
    """Return the face S1 or E1, say, of each cell. SPOS and SNEG are a shell's own sides."""
    if face in ("SPOS", "SNEG"):
        return cells
    table = {f"{letter}{i}": corners for letter in "SE" for i, corners in enumerate(_FACES[cells.kind.shape], 1)}
    if face not in table:
        raise damaged(f"a *SURFACE names the face {face}, which {cells.kind} do not have")
    return Elements(cells.kind.facet_kind, cells.nodes[:, list(map(int, table[face]))])


def _three_coordinates(lines: str) -> str:
    """Return lines of nodes with three coordinates each. Abaqus takes one that is left out for 0."""
    lines = re.sub(r",(?=[,\n])", ",0", lines.upper().replace("D", "E").replace("\n", ",0,0,0\n"))
    return re.sub(r"(?m)^((?:[^,\n]*,){3}[^,\n]*).*", r"\1", lines)


def _stand_in(element_type: str) -> str:
    """Return an element type that meshio knows, and that has the same nodes as this one."""
    for family, stand_in in _STAND_INS.items():
        if re.fullmatch(rf"(?:{family})(?:[A-Z]+5?|(?<=STRI6)5)?", element_type.upper()):
            return stand_in
    if element_type.upper().startswith("C3D27"):
        raise Fault("meshio does not read its C3D27 elements. Export the mesh as a .msh or a .med file.")
    raise unsupported(f"elements of Abaqus type {element_type}")
