"""The sections of a Medit file, in text or binary: those that hold the mesh, as tables of numbers."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dcp.mesh.files.common.parsing import parse
from dcp.mesh.files.common.text import read_text
from dcp.mesh.files.faults import Fault, damaged, quoted
from dcp.mesh.files.kinds import HEXAHEDRON_20, QUADRILATERAL_8, Kind, unsupported

type Section = tuple[str, NDArray[Any]]
"""A section's name, and a row of numbers for each of its records."""

KINDS = {
    "Edges": Kind("interval"),
    "Triangles": Kind("triangle"),
    "Quadrilaterals": Kind("quadrilateral"),
    "Tetrahedra": Kind("tetrahedron"),
    "Hexahedra": Kind("hexahedron"),
    "EdgesP2": Kind("interval", 2),
    "TrianglesP2": Kind("triangle", 2),
    "QuadrilateralsQ2": Kind("quadrilateral", 2),
    "TetrahedraP2": Kind("tetrahedron", 2),
    "HexahedraQ2": Kind("hexahedron", 2),
}
_GMSH_KINDS = {
    "Quadrilaterals": [QUADRILATERAL_8, Kind("quadrilateral", 2)],
    "Hexahedra": [HEXAHEDRON_20, Kind("hexahedron", 2)],
}
"""Gmsh writes these cells of second order in the sections of the linear ones."""
_SYNONYMS = {"Hexaedra": "Hexahedra", "Quadrangles": "Quadrilaterals"}
_OTHER_SHAPES = {
    r"Prisms(P\d)?|Pentahedra": "prisms",
    r"Pyramids(P\d)?": "pyramids",
    r"\w*Polygon\w*": "polygons",
    r"\w*Polyhedra\w*": "polyhedra",
    r"(Edges|Triangles|Quadrilaterals|Tetrahedra|Hexahedra)[PQ][3-9]": "cells of order 3 or higher",
}
_HARMLESS = re.compile(
    r"""MeshVersionFormatted|End|Identi\w+|Geometry|MeshSupport\w+|BoundingBox|Comments|Time|Iterations
    |Corners|Ridges|AngleOfCornerBound|MaximalAngleOfCorner|(Required|Normal|Tangent|SubDomain|Parallel|Periodic)\w+
    |Cracked\w+|Equivalenc\w+|[hH]Vertices|Metric\w+|\w*SolAt\w+|\w+On(Geometr|Support)\w+|\w+(Ordering|GlobalI[dD])
    |\w+ReferenceElement|Fault_\w+|CoarseHexahedra|ReferenceStrings|FloatingPointPrecision|NumberOf\w+""",
    re.VERBOSE,
)
"""Sections that describe the geometry behind the mesh, a solution on it, or what a mesher must keep."""
_KEYWORD = re.compile(r"(?<!\S)(?!(?i:nan|inf|infinity)\s)([A-Za-z]\w*)(?!\S)")
_COMMENT_OR_STRING = re.compile(r'"[^"\n]*"|#.*')

_CODES = {
    3: "Dimension",
    4: "Vertices",
    5: "Edges",
    6: "Triangles",
    7: "Quadrilaterals",
    8: "Tetrahedra",
    10: "Hexahedra",
    24: "TrianglesP2",
    25: "EdgesP2",
    27: "QuadrilateralsQ2",
    30: "TetrahedraP2",
    33: "HexahedraQ2",
    54: "End",
    127: "EdgesP2Ordering",
    129: "TrianglesP2Ordering",
    131: "QuadrilateralsQ2Ordering",
    133: "TetrahedraP2Ordering",
    139: "HexahedraQ2Ordering",
    141: "EdgesP1Ordering",
    143: "TrianglesP1Ordering",
    145: "QuadrilateralsQ1Ordering",
    147: "TetrahedraP1Ordering",
    153: "HexahedraQ1Ordering",
    **dict.fromkeys([9, 86, 102, 103], "Prisms"),
    **dict.fromkeys([49, 87, 100, 101], "Pyramids"),
    **dict.fromkeys(range(34, 40), "ExtraVertices"),
    46: "Polyhedra",
    47: "Polygons",
    **dict.fromkeys([*range(88, 94), *range(96, 100)], "EdgesP3"),  # it stands for all cells of order 3 and 4
}
"""The sections of a binary file that hold a mesh, by the codes of libMeshb. The others are passed over."""


def ordering_section(name: str) -> str:
    """Return the name of the section in which a file may give its own order of the nodes in the section `name`."""
    kind = KINDS[name]
    if kind.degree == 2:
        return f"{name}Ordering"
    family = "Q" if kind.shape in ("quadrilateral", "hexahedron") else "P"
    return f"{name}{family}1Ordering"


_ORDERINGS = {ordering_section(name): kind for name, kind in KINDS.items()}


def text_sections(path: Path) -> list[Section]:
    """Return the vertices, the elements and the orderings of nodes in a .mesh file."""
    before, *parts = _KEYWORD.split(_COMMENT_OR_STRING.sub("", read_text(path)))
    if parts[:1] != ["MeshVersionFormatted"]:
        begins = quoted(" ".join([before, *parts[:2]]).strip().partition("\n")[0])
        raise Fault(f"this is not a Medit mesh: it begins with {begins}, and not with MeshVersionFormatted.")
    sections = []
    dimension = 0
    for written, body in zip(parts[::2], parts[1::2], strict=True):
        name = _SYNONYMS.get(written, written)
        if name.upper() == "END":
            break
        if name == "Dimension":
            dimension = _dimension(body.strip())
        elif body.split(maxsplit=2) not in ([], ["0"]) and _is_read(name):
            values = parse(body, np.float64 if name == "Vertices" else np.int64, f"the section {name}")
            count = float(values[0])
            widths = [width for width in _widths(name, dimension) if count * width == len(values) - 1]
            if not widths:
                raise _miscounted(name, count, len(values) - 1, _widths(name, dimension)[0])
            sections.append((name, values[1:].reshape(-1, widths[0])))
    return sections


def binary_sections(path: Path) -> list[Section]:
    """Return the vertices, the elements and the orderings of nodes in a .meshb file."""
    data = path.read_bytes()
    byte_order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    if byte_order is None:
        raise Fault("this is not a binary Medit mesh. If it is text, give it the suffix .mesh.")
    position = 4

    def take(dtype: DTypeLike, count: int = 1) -> NDArray[Any]:
        nonlocal position
        stored = np.dtype(dtype).newbyteorder(byte_order)  # type: ignore[arg-type]
        if not 0 <= count * stored.itemsize <= len(data) - position:
            raise damaged("it ends before its End")
        values = np.frombuffer(data, stored, count, position)
        position += values.nbytes
        return values

    version = int(take("i4")[0])
    if version not in (1, 2, 3, 4):
        raise Fault(
            f"this is version {version} of Medit's binary format, and dcp reads 1 to 4. Save it in one of those."
        )
    real = "f4" if version == 1 else "f8"
    address = "i4" if version < 3 else "i8"
    integer = "i4" if version < 4 else "i8"
    sections: list[Section] = []
    dimension = 0

    def take_table(name: str, count: int) -> NDArray[Any]:
        width = _widths(name, dimension)[0]
        if name == "Vertices":
            records = take([("point", real, dimension), ("reference", integer)], count)
            return np.column_stack([records["point"].astype(np.float64), records["reference"]])
        return take(integer, count * width).astype(np.int64).reshape(count, width)

    while True:
        name = _CODES.get(int(take("i4")[0]))
        if name == "End":
            break
        next_section = int(take(address)[0])
        if name == "Dimension":
            dimension = _dimension(str(take("i4")[0]))
        elif name is not None:
            count = int(take(integer)[0])
            if count and _is_read(name):
                sections.append((name, take_table(name, count)))
        if next_section == 0:
            break
        if next_section < position:
            raise damaged("a section holds more than its place allows")
        position = next_section
    return sections


def _dimension(text: str) -> int:
    """Return the value of a Dimension section, and refuse any but 2 and 3."""
    if text not in ("2", "3"):
        raise Fault(f"its Dimension is {quoted(text)}, and dcp reads Medit files of dimension 2 or 3.")
    return int(text)


def _is_read(name: str) -> bool:
    """Return whether a section that is not empty is read, or passed over. Refuse it if it could change the mesh."""
    if name == "Vertices" or name in KINDS or name in _ORDERINGS:
        return True
    if _HARMLESS.fullmatch(name):
        return False
    for pattern, cells in _OTHER_SHAPES.items():
        if re.fullmatch(pattern, name):
            raise unsupported(cells)
    raise Fault(f"dcp does not read its section {quoted(name)}, which may change the mesh. If it does not, delete it.")


def _widths(name: str, dimension: int) -> list[int]:
    """Return the counts of numbers that one record of a section may have, the usual one first.

    Args:
        name: The section's.
        dimension: What the file's Dimension says; 0 if that has not come yet.
    """
    if name == "Vertices":
        if not dimension:
            raise Fault("it has no Dimension before its Vertices. Add the line Dimension 2 or Dimension 3.")
        return [dimension + 1]
    if name in _ORDERINGS:
        kind = _ORDERINGS[name]
        is_barycentric = kind.shape in ("triangle", "tetrahedron")
        return [kind.dimension + 1] if is_barycentric else [kind.dimension]
    return [kind.node_count + 1 for kind in (KINDS[name], *_GMSH_KINDS.get(name, []))]


def _miscounted(name: str, count: float, held: int, width: int) -> Fault:
    """Return the fault of a section whose count does not match its numbers.

    Args:
        count: The records that the section announces.
        held: The numbers that it holds.
        width: The numbers that belong in one record.
    """
    if count > 0 and held and held % count == 0:
        return Fault(
            f"the records of its section {name} have {held // count:g} numbers each, where {width} belong. "
            "Check the Dimension and the count, and that each vertex and element ends with its reference."
        )
    return damaged(f"the count of {name} does not match what it holds")
