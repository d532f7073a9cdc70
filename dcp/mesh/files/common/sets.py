"""Groups from the named sets of elements and of nodes that Abaqus, MED and universal files hold."""

from dataclasses import replace

import numpy as np

from dcp.mesh.files.building.whole import check_nodes
from dcp.mesh.files.common.rows import vertex_set_keys
from dcp.mesh.files.contents import Contents, Elements, Integers, Reals, by_kind, highest_dimension
from dcp.mesh.files.kinds import Kind


def from_sets(
    points: Reals, elements: list[Elements], element_sets: dict[str, list[Elements]], node_sets: dict[str, Integers]
) -> Contents:
    """Return the contents of a file with these sets, which are numbered from 1 in their order.

    Each node set is a group of points. Such files often mark a boundary by its nodes alone, so a set that is just the
    nodes of some boundary facets is a group of those facets too, unless a set of elements gives the name to facets.

    Args:
        elements: All the file's elements.
        element_sets: By name, some of those elements, or facets of them.
        node_sets: By name, rows of `points`.
    """
    contents = Contents(points, [part.block() for part in elements], node_sets=node_sets)
    check_nodes(contents)
    dimension = highest_dimension(part for part in elements if len(part.nodes))
    boundaries = []
    if node_sets and dimension > 0:
        boundaries = [_boundary(part) for part in by_kind(elements) if part.kind.dimension == dimension]
    blocks = list(contents.blocks)
    names = {}
    for number, name in enumerate(dict.fromkeys([*element_sets, *node_sets]), 1):
        parts = [part for part in element_sets.get(name, []) if len(part.nodes)]
        if name in node_sets and all(part.kind.dimension != dimension - 1 for part in parts):
            parts += _facets_spanned_by(boundaries, node_sets[name])
        for part in parts:
            blocks.append(replace(part.block(number), only_tags=True))
            names[part.kind.dimension, number] = name
    return replace(contents, blocks=blocks, names=names)


def _boundary(cells: Elements) -> tuple[Kind, Integers]:
    """Return the kind of the facets that belong to one cell only, and their nodes, the vertices first."""
    kind = cells.kind.facet_kind
    facets = cells.nodes[:, cells.kind.facet_nodes].reshape(len(cells.nodes) * len(cells.kind.facets), -1)
    _, first, counts = np.unique(vertex_set_keys(facets[:, : kind.vertex_count]), return_index=True, return_counts=True)
    return kind, facets[first[counts == 1]]


def _facets_spanned_by(boundaries: list[tuple[Kind, Integers]], nodes: Integers) -> list[Elements]:
    """Return the boundary facets whose nodes are all in a set; nothing unless they use up the whole set.

    Args:
        boundaries: Each kind of boundary facet, with a row of nodes for each facet. The first kind that fits is taken.
        nodes: The set.
    """
    for kind, facets in boundaries:
        inside = facets[np.isin(facets, nodes).all(axis=1)]
        if len(inside) and np.isin(nodes, inside).all():
            return [Elements(kind, inside[:, : kind.vertex_count])]
    return []
