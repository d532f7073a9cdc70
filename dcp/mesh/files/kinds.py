"""The kinds of element that files hold, and how to put their nodes in Basix's order."""

import functools
from dataclasses import dataclass
from typing import Literal

from dcp.mesh.files.faults import Fault

type Order = Literal["basix", "gmsh", "vtk", "abaqus", "nastran", "med", "unv"]

_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}

# Each node in a format's order, as the vertices that it is the centre of, in Basix's numbering. A cell with fewer nodes
# has them in the same order.
_GMSH_NODES = {
    "point": "0",
    "interval": "0 1 01",
    "triangle": "0 1 2 01 12 02",
    "quadrilateral": "0 1 3 2 01 13 23 02 0123",
    "tetrahedron": "0 1 2 3 01 12 02 03 23 13",
    "hexahedron": "0 1 3 2 4 5 7 6 01 02 04 13 15 23 37 26 45 46 57 67 0123 0145 0246 1357 2367 4567 01234567",
}
_VTK_20_NODES = "0 1 3 2 4 5 7 6 01 13 23 02 45 57 67 46 04 15 37 26"
_VTK_NODES = _GMSH_NODES | {
    "tetrahedron": "0 1 2 3 01 12 02 03 13 23",
    "hexahedron": f"{_VTK_20_NODES} 0246 1357 0145 2367 0123 4567 01234567",
}
_ABAQUS_NODES = _VTK_NODES | {
    "interval": "0 01 1",
    "hexahedron": f"{_VTK_20_NODES} 01234567 0123 4567 0145 1357 2367 0246",
}
_UNV_NODES = {
    "interval": "0 01 1",
    "triangle": "0 01 1 12 2 02",
    "quadrilateral": "0 01 1 13 3 23 2 02 0123",
    "tetrahedron": "0 01 1 12 2 02 03 13 23 3",
    "hexahedron": "0 01 1 13 3 23 2 02 04 15 37 26 4 45 5 57 7 67 6 46",
}
_NODES: dict[Order, dict[str, str]] = {
    "gmsh": _GMSH_NODES,
    "vtk": _VTK_NODES,
    "abaqus": _ABAQUS_NODES,
    "nastran": _VTK_NODES | {"hexahedron": "0 1 3 2 4 5 7 6 01 13 23 02 04 15 37 26 45 57 67 46"},
    "med": _VTK_NODES | {"hexahedron": f"{_VTK_20_NODES} 0123 0145 1357 2367 0246 4567 01234567"},
    "unv": _UNV_NODES,
}

_SIMPLE_CELLS = "Mesh with tetrahedra only or hexahedra only (in Gmsh, leave Recombine out of Extrude)."
_CURES = {
    "prisms": _SIMPLE_CELLS,
    "pyramids": _SIMPLE_CELLS,
    "cells of order 3 or higher": "Mesh with order 1 or 2 (in Gmsh, Mesh.ElementOrder = 2).",
}


def unsupported(cells: str) -> Fault:
    """Return the fault of a file with cells that dcp cannot use. `cells` names them in the plural, as "prisms"."""
    cure = _CURES.get(cells, "Use intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 or 2.")
    return Fault(f"the mesh has {cells}, which dcp cannot use. {cure}")


@functools.cache
def _topology(shape: str) -> list[list[list[int]]]:
    """Return the vertices of each entity of a reference cell, by dimension. Basix is imported only when needed."""
    import basix

    return basix.topology(basix.CellType[shape])


@dataclass(frozen=True)
class Kind:
    """A kind of element: its shape, by Basix's name, and the degree of its geometry. It prints as a plural."""

    shape: str
    degree: int = 1
    serendipity: bool = False
    """Whether it is a quadrilateral or a hexahedron of degree 2 that has nodes only at vertices and on edges."""

    def __str__(self) -> str:
        plural = f"{self.shape}s".replace("hedrons", "hedra")
        if self.serendipity:
            return f"{self.node_count}-node {plural}"
        if self.degree == 1:
            return plural
        return f"second-order {plural}"

    @property
    def dimension(self) -> int:
        return _DIMENSIONS[self.shape]

    @property
    def vertex_count(self) -> int:
        return len(_topology(self.shape)[0])

    @property
    def node_count(self) -> int:
        if self.degree == 1:
            return self.vertex_count
        if self.serendipity:
            edges = _topology(self.shape)[1]
            return self.vertex_count + len(edges)
        return len(_GMSH_NODES[self.shape].split())

    @property
    def node_names(self) -> list[str]:
        """The nodes in Basix's order, each as the vertices that it is the centre of: 01 is on the edge from 0 to 1."""
        names = ["".join(map(str, sorted(entity))) for entities in _topology(self.shape) for entity in entities]
        return names[: self.node_count]

    @property
    def facets(self) -> list[list[int]]:
        """The vertices of each facet, in Basix's order."""
        return _topology(self.shape)[self.dimension - 1]

    @property
    def facet_nodes(self) -> list[list[int]]:
        """All the nodes of each facet, those of second order included."""
        nodes = [set(entity) for entities in _topology(self.shape) for entity in entities][: self.node_count]
        return [[i for i, node in enumerate(nodes) if node <= set(facet)] for facet in self.facets]

    @property
    def facet_kind(self) -> "Kind":
        """The kind of a facet, of first order."""
        shapes_by_vertex_count = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}
        return Kind(shapes_by_vertex_count[len(self.facets[0])])

    def columns(self, order: Order) -> list[int]:
        """Return the columns that take a row of nodes from a format's `order` to Basix's: `nodes[:, columns]`."""
        if order == "basix":
            return list(range(self.node_count))
        ours = self.node_names
        theirs = [node for node in _NODES[order][self.shape].split() if node in ours]
        return [theirs.index(node) for node in ours]


QUADRILATERAL_8 = Kind("quadrilateral", 2, serendipity=True)
HEXAHEDRON_20 = Kind("hexahedron", 2, serendipity=True)


def kind_with(shape: str, node_count: int) -> Kind | None:
    """Return the kind of element that has this shape and this many nodes, or None if dcp has none."""
    for kind in (Kind(shape), Kind(shape, 2), QUADRILATERAL_8, HEXAHEDRON_20):
        if kind.shape == shape and kind.node_count == node_count:
            return kind
    return None


def look_up[Code](kinds: dict[Code, Kind | str], code: Code, format_name: str) -> Kind:
    """Return the kind of element that a format means by `code`, or refuse it.

    Args:
        kinds: The format's table. For cells that dcp cannot use, it holds the words that the refusal calls them by.
        format_name: Names the format in the refusal of a code that the table lacks.
    """
    kind = kinds.get(code, f"elements of {format_name} type {code}")
    if isinstance(kind, str):
        raise unsupported(kind)
    return kind
