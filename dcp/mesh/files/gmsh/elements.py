"""Gmsh's element types, and its elements' node tags as rows of the points."""

import numpy as np

from dcp.mesh.files.common.rows import positions
from dcp.mesh.files.contents import NO_GROUP, ElementBlock, Integers
from dcp.mesh.files.kinds import HEXAHEDRON_20, QUADRILATERAL_8, Kind, look_up

_KINDS: dict[int, Kind | str] = {
    15: Kind("point"),
    1: Kind("interval"),
    2: Kind("triangle"),
    3: Kind("quadrilateral"),
    4: Kind("tetrahedron"),
    5: Kind("hexahedron"),
    8: Kind("interval", 2),
    9: Kind("triangle", 2),
    10: Kind("quadrilateral", 2),
    11: Kind("tetrahedron", 2),
    12: Kind("hexahedron", 2),
    16: QUADRILATERAL_8,
    17: HEXAHEDRON_20,
    **dict.fromkeys([6, 13, 18, 90, 91], "prisms"),
    **dict.fromkeys([7, 14, 19, 118, 119], "pyramids"),
    34: "polygons",
    35: "polyhedra",
    **dict.fromkeys(
        [*range(20, 34), *range(36, 67), *range(71, 76), *range(79, 84), *range(92, 106), 137],
        "cells of order 3 or higher",
    ),
}


def gmsh_kind(element_type: int) -> Kind:
    """Return the kind of element that one of Gmsh's types is, or refuse it."""
    return look_up(_KINDS, element_type, "Gmsh")


def gmsh_blocks(node_tags: Integers, elements: list[tuple[Kind, Integers, Integers]]) -> list[ElementBlock]:
    """Return the elements as blocks, whose nodes are rows of the points in Basix's order.

    Args:
        node_tags: Gmsh's tag of each point.
        elements: Each entry is a kind, rows of node tags in Gmsh's order, and rows of group numbers.
    """
    alike: dict[tuple[Kind, int], list[tuple[Integers, Integers]]] = {}
    most_groups = max((numbers.shape[1] for kind, _, numbers in elements if kind.dimension == 0), default=0)
    for kind, tags, numbers in elements:
        if kind.dimension == 0:  # in one block, points keep the file's order
            numbers = np.pad(numbers, ((0, 0), (0, most_groups - numbers.shape[1])), constant_values=NO_GROUP)
        alike.setdefault((kind, numbers.shape[1]), []).append((tags, numbers))
    blocks = []
    for (kind, _), parts in alike.items():
        tags, numbers = map(np.concatenate, zip(*parts, strict=True))
        blocks.append(ElementBlock(kind, positions(node_tags, tags[:, kind.columns("gmsh")]), numbers))
    return blocks
