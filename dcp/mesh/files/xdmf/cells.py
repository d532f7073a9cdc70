"""XDMF's topology types, and a topology's values as cells."""

from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

from dcp.mesh.files.common.rows import leading_run
from dcp.mesh.files.contents import Integers
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.kinds import HEXAHEDRON_20, QUADRILATERAL_8, Kind, look_up, unsupported

_TYPES: list[tuple[Kind | str, list[str], list[int]]] = [
    (Kind("point"), ["polyvertex"], [1]),
    (Kind("interval"), ["polyline"], [2]),
    (Kind("triangle"), ["triangle"], [4]),
    (Kind("quadrilateral"), ["quadrilateral"], [5]),
    (Kind("tetrahedron"), ["tetrahedron"], [6]),
    (Kind("hexahedron"), ["hexahedron"], [9]),
    (Kind("interval", 2), ["edge_3"], [34]),
    (Kind("triangle", 2), ["triangle_6", "tri_6"], [36]),
    (Kind("quadrilateral", 2), ["quadrilateral_9", "quad_9"], [35]),
    (Kind("tetrahedron", 2), ["tetrahedron_10", "tet_10"], [38]),
    (Kind("hexahedron", 2), ["hexahedron_27", "hex_27"], [50]),
    (QUADRILATERAL_8, ["quadrilateral_8", "quad_8"], [37]),
    (HEXAHEDRON_20, ["hexahedron_20", "hex_20"], [48]),
    ("prisms", ["wedge", "wedge_15", "wedge_18"], [8, 40, 41]),
    ("pyramids", ["pyramid", "pyramid_13"], [7, 39]),
    ("polygons", ["polygon"], [3]),
    ("polyhedra", ["polyhedron"], [16]),
    ("a structured grid", ["2dsmesh", "2drectmesh", "2dcorectmesh", "3dsmesh", "3drectmesh", "3dcorectmesh"], []),
    ("cells of order 3 or higher", ["triangle_10", "quadrilateral_16", "tetrahedron_20", "hexahedron_64"], [51]),
]
"""Each kind with its names, and with its codes in a mixed topology."""
_BY_NAME = {name: kind for kind, names, _ in _TYPES for name in names}
_BY_CODE = {code: kind for kind, _, codes in _TYPES for code in codes}


def topology_kind(topology: Element) -> Kind | None:
    """Return the kind of a topology's cells, or None if it is mixed."""
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    order = topology.get("Order", "").split()
    if order != [str(node) for node in range(len(order))]:
        raise Fault("its Topology has an Order of its own, which dcp does not apply. List the nodes in XDMF's order.")
    if name == "mixed":
        return None
    kind = look_up(_BY_NAME, name, "XDMF")
    if name == "polyline" and topology.get("NodesPerElement", "2") != "2":
        if topology.get("NodesPerElement") != "3":
            raise unsupported("polylines")
        return replace(kind, degree=2)
    stated = topology.get("NodesPerElement", "").strip()
    if stated.isdecimal() and int(stated) not in (0, kind.node_count):
        raise Fault(
            f"its topology of type {name} has {stated} nodes for each cell, but that type has {kind.node_count}. "
            "Correct TopologyType or NodesPerElement."
        )
    return kind


def check_cell_count(topology: Element, count: int) -> None:
    """Refuse a topology that announces another number of cells than the `count` that its data hold."""
    stated = topology.get("NumberOfElements", "").strip()
    if stated.isdecimal() and int(stated) != count:
        raise Fault(
            f"its Topology announces {stated} cells, but its data hold {count}. Check that the type of cell is right, "
            "and that the data belong to this file."
        )


def split_cells(kind: Kind | None, values: Integers) -> Iterator[tuple[Kind, Integers]]:
    """Yield the cells in the file's order, one kind at a time, with their nodes in Basix's order.

    Args:
        kind: The kind of all the cells, or None for a mixed topology, in which each cell begins with its code.
        values: The topology's data, flat.
    """
    if kind is not None:
        if len(values) % kind.node_count:
            raise damaged(f"{len(values)} nodes do not make whole {kind}")
        yield kind, values.reshape(-1, kind.node_count)[:, kind.columns("vtk")]
        return
    while len(values):
        kind = look_up(_BY_CODE, int(values[0]), "XDMF")
        header = 2 if values[0] in (1, 2) else 1  # points and lines state their count of nodes
        run = leading_run(values, header + kind.node_count, slice(0, header))
        if header == 2 and run[0, 1] != kind.node_count:
            raise unsupported("polylines")
        yield kind, run[:, header:][:, kind.columns("vtk")]
        values = values[run.size :]
