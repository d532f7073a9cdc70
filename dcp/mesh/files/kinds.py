"""The kinds of element that files hold, and how to put their nodes in Basix's order."""

import functools
from dataclasses import dataclass
from typing import Literal

from dcp.mesh.files.faults import Fault

type Order = Literal["gmsh", "vtk", "basix"]

_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}

# Each node in a format's order, as the vertices that it is the centre of, in Basix's numbering.
_GMSH_NODES = {
    "point": "0",
    "interval": "0 1 01",
    "triangle": "0 1 2 01 12 02",
    "quadrilateral": "0 1 3 2 01 13 23 02 0123",
    "tetrahedron": "0 1 2 3 01 12 02 03 23 13",
    "hexahedron": "0 1 3 2 4 5 7 6 01 02 04 13 15 23 37 26 45 46 57 67 0123 0145 0246 1357 2367 4567 01234567",
}
_VTK_NODES = _GMSH_NODES | {
    "tetrahedron": "0 1 2 3 01 12 02 03 13 23",
    "hexahedron": "0 1 3 2 4 5 7 6 01 13 23 02 45 57 67 46 04 15 37 26 0246 1357 0145 2367 0123 4567 01234567",
}

_SIMPLE_CELLS = "Mesh with tetrahedra only or hexahedra only (in Gmsh, leave Recombine out of Extrude)."
_COMPLETE_CELLS = "Use 9-node quadrilaterals or 27-node hexahedra (in Gmsh, Mesh.SecondOrderIncomplete = 0)."
_CURES = {
    "prisms": _SIMPLE_CELLS,
    "pyramids": _SIMPLE_CELLS,
    "serendipity cells": _COMPLETE_CELLS,
    "cells of order 3 or higher": "Mesh with order 1 or 2 (in Gmsh, Mesh.ElementOrder = 2).",
}


def unsupported(cells: str) -> Fault:
    """Return the fault of a file that holds these cells."""
    cure = _CURES.get(cells, "Use intervals, triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 or 2.")
    return Fault(f"the mesh has {cells}, which dcp cannot use. {cure}")


@functools.cache
def _topology(shape: str) -> list[list[list[int]]]:
    import basix

    return basix.topology(basix.CellType[shape])


@dataclass(frozen=True)
class Kind:
    """A kind of element: its shape, by Basix's name, and the degree of its geometry. It prints as a plural."""

    shape: str
    degree: int = 1

    def __str__(self) -> str:
        plural = self.shape.replace("hedron", "hedra") if self.dimension == 3 else f"{self.shape}s"
        return plural if self.degree == 1 else f"second-order {plural}"

    @property
    def dimension(self) -> int:
        return _DIMENSIONS[self.shape]

    @property
    def vertex_count(self) -> int:
        return len(_topology(self.shape)[0])

    @property
    def node_count(self) -> int:
        return self.vertex_count if self.degree == 1 else len(_GMSH_NODES[self.shape].split())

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
        return Kind(["point", "interval", "triangle", "quadrilateral"][len(self.facets[0]) - 1])

    def columns(self, order: Order) -> list[int]:
        """Return the columns that take a row of nodes from a format's `order` to Basix's: `nodes[:, columns]`."""
        if order == "basix":
            return list(range(self.node_count))
        theirs = (_GMSH_NODES if order == "gmsh" else _VTK_NODES)[self.shape].split()
        ours = ["".join(map(str, sorted(entity))) for entities in _topology(self.shape) for entity in entities]
        return [theirs.index(node) for node in ours[: self.node_count]]


def look_up[Code](kinds: dict[Code, Kind | str], code: Code, format_name: str) -> Kind:
    """Return the kind that a format means by `code`, or refuse it.

    For cells that dcp cannot use, the table `kinds` holds the words that the refusal calls them by.
    """
    kind = kinds.get(code, f"elements of {format_name} type {code}")
    if isinstance(kind, str):
        raise unsupported(kind)
    return kind
