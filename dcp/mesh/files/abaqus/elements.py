"""The element types of Abaqus and CalculiX, and what the labels of their faces mean."""

import re

from dcp.mesh.files.contents import Elements
from dcp.mesh.files.faults import Fault, quoted
from dcp.mesh.files.kinds import HEXAHEDRON_20, QUADRILATERAL_8, Kind, unsupported

_PLANE = r"(?:D?CC?2D|D?CC?AX|CGAX|CPS|CPEG?|AC2D|ACAX)"
_SHELL = r"(?:D?S|SFM3D|M3D|R3D|STRI)"
_FLAT = rf"(?:{_PLANE}|{_SHELL})"
_SOLID = r"(?:D?CC?3D|AC3D|Q3D|F3D|SC)"
_FAMILIES: dict[str, Kind | str] = {
    r"T[23]D2|DCC?1D2|AC1D2|R[23]D2|B[23][13]": Kind("interval"),
    r"T[23]D3|DC1D3|AC1D3|B[23]2": Kind("interval", 2),
    _FLAT + "3": Kind("triangle"),
    _FLAT + "6|STRI65": Kind("triangle", 2),
    _FLAT + "4": Kind("quadrilateral"),
    _FLAT + "8": QUADRILATERAL_8,
    _FLAT + "9": Kind("quadrilateral", 2),
    _SOLID + "4": Kind("tetrahedron"),
    _SOLID + "10": Kind("tetrahedron", 2),
    _SOLID + "8": Kind("hexahedron"),
    _SOLID + "20": HEXAHEDRON_20,
    _SOLID + "27": Kind("hexahedron", 2),
    _SOLID + "(?:6|15)": "prisms",
    _SOLID + "(?:5|13)": "pyramids",
}
"""How the names of types begin. Further letters choose an integration rule or more unknowns, and change no node."""
_NO_CELLS = re.compile(r"(?:MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINTC)\w*|D")
"""Masses, springs, connectors, gaps, and CalculiX's elements of fluid networks."""
_CALCULIX_SHELL = re.compile(r"(?:S|M3D)[3468]R?")
_CALCULIX_BEAM = re.compile(r"B[23][12]R?|T[23]D[23]")

_FACETS = {
    "interval": ["0", "1"],
    "triangle": ["01", "12", "20"],
    "quadrilateral": ["01", "13", "32", "20"],
    "tetrahedron": ["012", "013", "123", "023"],
    "hexahedron": ["0123", "4567", "0145", "1357", "2367", "0246"],
}
"""The vertices of an element's first facet, its second and so on, in Basix's numbering."""


def element_kind(element_type: str) -> Kind | None:
    """Return the kind of a type, given in capitals, or None if its elements are no cells. Refuse an unknown type."""
    if _NO_CELLS.fullmatch(element_type):
        return None
    for family, kind in _FAMILIES.items():
        if re.fullmatch(rf"(?:{family})(?:[A-Z]+5?)?", element_type):
            if isinstance(kind, str):
                raise unsupported(kind)
            return kind
    raise unsupported(f"elements of Abaqus type {quoted(element_type)[1:-1]}")


def is_continuum(element_type: str) -> bool:
    """Return whether a type fills its space, as a plane or a solid element does, and a shell or a beam does not."""
    return re.match(rf"{_PLANE}|{_SOLID}|DCC?1D|AC1D", element_type) is not None


def faces(cells: Elements, element_type: str, label: str, surface: str) -> Elements:
    """Return one face of each cell. The broad side of a shell, and the long side of a beam, is the element itself.

    Args:
        element_type: The cells' type in capitals, such as C3D8.
        label: Names the face, such as S1 or SPOS.
        surface: The name of the surface, for a refusal.
    """
    table = _face_table(cells.kind, element_type)
    if label not in table:
        raise Fault(
            f"the surface {surface} names the face {quoted(label)[1:-1]}, which dcp does not know for elements of "
            f"type {element_type}. They have {', '.join(table)}."
        )
    facet = table[label]
    if facet is None:
        return cells
    return Elements(cells.kind.facet_kind, cells.nodes[:, list(map(int, facet))])


def _face_table(kind: Kind, element_type: str) -> dict[str, str | None]:
    """Return the vertices of each face of a type, by its label. None stands for the whole element."""
    facets = _FACETS[kind.shape]

    def numbered(prefix: str, first: int = 1) -> dict[str, str | None]:
        return {f"{prefix}{number}": facet for number, facet in enumerate(facets, first)}

    table: dict[str, str | None] = {}
    if is_continuum(element_type):
        table |= numbered("S")
    elif _CALCULIX_SHELL.fullmatch(element_type):
        # CalculiX thickens a shell to a solid, and numbers the faces of that. Abaqus has no such labels for shells.
        table |= {"S1": None, "S2": None} | numbered("S", first=3)
    elif _CALCULIX_BEAM.fullmatch(element_type):
        table |= dict.fromkeys(["S1", "S2", "S3", "S5"])
    if kind.dimension == 2:
        table |= numbered("E") | dict.fromkeys(["SPOS", "SNEG", "SP", "SN"])
    elif kind.dimension == 1:
        table |= numbered("END") | dict.fromkeys(["SPOS", "SNEG"])
    return table
