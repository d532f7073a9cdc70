"""The mesh and the groups that the sections of a Medit file make up."""

import itertools
from pathlib import Path

import numpy as np

from dcp.mesh.files.common.parsing import as_integers
from dcp.mesh.files.contents import Contents, ElementBlock, Integers
from dcp.mesh.files.faults import Fault
from dcp.mesh.files.kinds import Kind, kind_with
from dcp.mesh.files.medit.sections import KINDS, binary_sections, ordering_section, text_sections


def read_medit(path: Path) -> Contents:
    """Return the mesh with its groups, which Medit calls "references".

    Each element and each vertex has one such number. The elements with the same number make a group, and so do the
    vertices, unless it is 0.
    """
    is_binary = path.suffix.lower() == ".meshb"
    sections = binary_sections(path) if is_binary else text_sections(path)
    vertex_tables = [table for name, table in sections if name == "Vertices"]
    if len(vertex_tables) != 1:
        raise Fault(f"it has {len(vertex_tables)} sections of Vertices, and a mesh has one. Save one mesh by itself.")
    vertices = vertex_tables[0]
    tables = dict(sections)
    blocks = []
    for name, table in sections:
        if name in KINDS:
            kind = kind_with(KINDS[name].shape, table.shape[1] - 1)
            assert kind is not None
            columns = _columns(name, kind, tables.get(ordering_section(name)))
            blocks.append(ElementBlock(kind, table[:, columns] - 1, table[:, -1:]))
    references = as_integers(vertices[:, -1], "the section Vertices")
    node_sets = {str(number): np.flatnonzero(references == number) for number in np.unique(references[references > 0])}
    return Contents(vertices[:, :-1], blocks, node_sets=node_sets)


def _columns(name: str, kind: Kind, ordering: Integers | None) -> list[int]:
    """Return the columns that take the nodes of a section's elements to Basix's order.

    Args:
        name: The section's, such as "TrianglesP2".
        ordering: The section in which the file gives its own order of the nodes, if it has one.
    """
    if ordering is not None:
        theirs = [_node_name(kind, indices) for indices in ordering.tolist()]
        if sorted(theirs) != sorted(kind.node_names):
            raise Fault(f"its section {ordering_section(name)} does not list each node of its {kind} once. Correct it.")
        return [theirs.index(node) for node in kind.node_names]
    if name == "HexahedraQ2":
        raise Fault("programs order the nodes of HexahedraQ2 differently. Add the section HexahedraQ2Ordering.")
    if kind != KINDS[name]:  # Gmsh writes cells of second order in the sections of the linear ones
        return kind.columns("gmsh")
    return kind.columns("vtk")


def _node_name(kind: Kind, indices: list[int]) -> str:
    """Return the node that a row of an ordering means, in the form of `Kind.node_names`; "" if it means none.

    Args:
        indices: The node's coordinates in the reference cell, times the degree. In a triangle or a tetrahedron they are
            barycentric.
    """
    if not 0 <= min(indices) <= max(indices) <= kind.degree:
        return ""
    if len(indices) > kind.dimension:
        if sum(indices) != kind.degree:
            return ""
        return "".join(str(vertex) for vertex, index in enumerate(indices) if index)
    # Bit i of a vertex's number is its coordinate i. A node in the middle of an axis lies between both values.
    bits = []
    for axis, index in enumerate(indices):
        if index == 0:
            bits.append([0])
        elif index == kind.degree:
            bits.append([2**axis])
        else:
            bits.append([0, 2**axis])
    vertices = sorted(sum(choice) for choice in itertools.product(*bits))
    return "".join(map(str, vertices))
