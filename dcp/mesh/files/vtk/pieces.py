"""Joining a mesh that was saved in pieces, each with its own copies of the nodes on its border."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dcp.mesh.files.common.rows import vertex_set_keys
from dcp.mesh.files.contents import Contents, Elements, Integers, Reals, by_kind


def joined(contents: Contents, pieces: Integers) -> Contents:
    """Return the contents with the pieces' copies of a node made one. `pieces` gives each point's piece.

    Nodes that one piece keeps apart at the same place are a slit, and stay apart. If each cell has its own nodes,
    as in the output of a DG function, each cell is a piece.
    """
    cells = _cells(contents)
    if not cells or not 0 < np.ptp(contents.points, axis=0).max() < np.inf:
        return contents
    uses = np.bincount(np.concatenate([block.nodes.ravel() for block in cells]), minlength=len(pieces))
    if uses.max() == 1:
        pieces = np.arange(len(pieces))
    if np.ptp(pieces) == 0:
        return contents

    places = _places(contents.points)
    # A place is on a slit if one piece has several nodes there.
    pairs, copies = np.unique((pieces * len(places) + places)[uses > 0], return_counts=True)
    on_slit = np.isin(places, pairs[copies > 1] % len(places))
    first_at_place = np.unique(places, return_index=True)[1][places]
    links = [np.column_stack([np.arange(len(places)), first_at_place])[~on_slit]]
    if on_slit.any():
        links += [_links_across_facets(block, places, pieces, on_slit) for block in cells]
    rows = _components(len(places), np.concatenate(links))
    points = contents.points[np.unique(rows, return_index=True)[1]]
    return replace(contents, points=points, blocks=[replace(b, nodes=rows[b.nodes]) for b in contents.blocks])


def connected_parts(contents: Contents) -> Integers:
    """Return for each point the number of the part that it is in. Elements with a common node are in one part."""
    links = [np.column_stack([b.nodes.ravel(), b.nodes[:, 0].repeat(b.kind.node_count)]) for b in contents.blocks]
    return _components(len(contents.points), np.concatenate([np.empty((0, 2), dtype=np.int64), *links]))


def _cells(contents: Contents) -> list[Elements]:
    """Return the elements of the highest dimension."""
    dimension = max((block.kind.dimension for block in contents.blocks), default=0)
    return by_kind([Elements(b.kind, b.nodes) for b in contents.blocks if b.kind.dimension == dimension > 0])


def _places(points: Reals) -> Integers:
    """Return one number a point, the same for points that differ only by rounding."""
    from scipy.spatial import KDTree

    distinct, rows = np.unique(points, axis=0, return_inverse=True)
    tolerance = 1e-12 * np.ptp(points, axis=0).max() + 8 * np.spacing(np.abs(points).max())
    return _components(len(distinct), KDTree(distinct).query_pairs(tolerance, output_type="ndarray"))[rows.ravel()]


def _links_across_facets(cells: Elements, places: Integers, pieces: Integers, on_slit: NDArray[np.bool_]) -> Integers:
    """Return pairs of nodes that are one, as they match on a facet that two pieces have in common.

    On a slit, the place alone does not tell which lip a node belongs to.
    """
    facets = cells.nodes[on_slit[cells.nodes].any(axis=1)][:, cells.kind.facet_nodes]
    facets = facets.reshape(-1, facets.shape[2])
    facets = np.take_along_axis(facets, np.argsort(places[facets], axis=1), axis=1)
    keys = vertex_set_keys(places[facets])
    order = np.argsort(keys)
    facets, keys = facets[order], keys[order]
    lips = keys[1:][(keys[1:] == keys[:-1]) & (pieces[facets[1:, 0]] == pieces[facets[:-1, 0]])]
    common = (keys[1:] == keys[:-1]) & ~np.isin(keys[1:], lips)
    return np.column_stack([facets[1:][common].ravel(), facets[:-1][common].ravel()])


def _components(count: int, links: Integers) -> Integers:
    """Return the number of each node's connected component, in a graph with one edge in each row of `links`."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
