"""Finding boundary facets that have cells on both sides: parts that are not joined, or that overlap.

Probes are points just outside and just inside each boundary facet. In a sound mesh, none lies in any cell but the
facet's own. Parts that are not joined, hanging nodes and slits catch the outer probes, and an overlap the inner ones.
"""

from typing import NamedTuple

import basix
import numpy as np

from dcp.errors import InputError, warn
from dcp.mesh.cell_maps import CellMaps, facet_vertices
from dcp.mesh.domain import Domain
from dcp.mesh.locating.inverse_maps import strictly_inside
from dcp.mesh.locating.point_search import cells_holding
from dcp.mesh.places import lowest_place
from dcp.mesh.shared_sums import shared_sums
from dcp.parallel import Array

_GAP = 1e-6
"""A gap below this share of a cell's height counts as none."""
_DEPTH = 0.02
"""An overlap that reaches less than this share of the way to a cell's middle is put down to rounded coordinates."""
_INSET = 0.1
"""How far the probes near a facet's corners are moved towards its middle."""
_UNEVEN = np.sqrt([2.0, 3.0, 5.0, 7.0])
"""Weights of a facet's corners. They put its "middle" where no regular mesh has a side: no cell would hold it there."""
_DEEPEST = 0.9
"""An inner probe goes at most this share of the way to its cell's middle, however much the facet sags."""
_ROUND_OFF_MARGIN = 4
"""An outer probe is moved out by so many times its cell's round-off, besides the gap."""
_LEAN = 3
"""A corner's probe moves so many times as far along the facet as out of it.

Leaning over the facet keeps the probe out of the cells around a re-entrant corner.
"""
_HELD_DEEPLY = 2
"""What `_coverage` gives for a probe that lies too deep in another cell for a curved boundary to explain it."""


class Probes(NamedTuple):
    """The points that are tested for each boundary facet, in the shape (boundary facet, probe, coordinate)."""

    outside: Array
    """Near each corner and in the middle, just outside the facet."""
    corners: Array
    """Just outside each corner. On a curve, only these may reach the other side, as a chord cuts the curve short."""
    inside: Array
    """Near each corner and in the middle, within the facet's cell."""
    inward: Array
    """The unit normals at `inside`."""


def check_boundary(domain: Domain) -> None:
    """Refuse a mesh whose parts overlap, and warn where two pieces of its boundary lie against each other."""
    sags = _node_sags(domain)
    probes = _probes(domain, sags)
    points = np.concatenate([probes.outside, probes.corners, probes.inside], axis=1)
    inward = np.concatenate([0 * probes.outside, 0 * probes.corners, probes.inward], axis=1)
    ends = np.cumsum([probes.outside.shape[1], probes.corners.shape[1]])
    outside, corners, inside = np.split(_coverage(domain, points, inward, sags), ends, axis=1)
    where = lowest_place(domain.comm, probes.inside[inside == _HELD_DEEPLY], domain.extent)
    if where:
        raise InputError(
            f"its cells overlap at {where}: one part is laid over another. In Gmsh, cut and join the parts with "
            "BooleanFragments, and mesh them again."
        )
    walls = outside.any(axis=1) | corners.all(axis=1) | inside.any(axis=1)
    where = lowest_place(domain.comm, domain.boundary_midpoints[walls], domain.extent)
    if where:
        warn(
            f"the mesh has a wall inside it at {where}, where cells meet but are not joined: parts were meshed apart, "
            "or there are hanging nodes. Both sides count as boundary. Unless you mean a slit, join the parts with "
            "BooleanFragments in Gmsh, or refine without hanging nodes."
        )


def _boundary_vertices(domain: Domain) -> Array:
    """Return the corners of each boundary facet, as numbers among the vertices of its cell."""
    return facet_vertices(domain.cell_type)[domain.boundary_pairs[:, 1]]


def _boundary_nodes(domain: Domain) -> Array:
    """Return the corners of each boundary facet, as numbers of the geometry's nodes."""
    return domain.mesh.geometry.dofmaps[0][domain.boundary_pairs[:, :1], _boundary_vertices(domain)]


def _node_sags(domain: Domain) -> Array:
    """Return each node's "sag": a bound on how far the boundary facets at it lie from the curve that they stand for.

    Two meshes of one curved surface cut into each other by this much, though the parts do not overlap. It is estimated
    from the turn of the normal between neighbouring facets, and is zero on a flat boundary and in the interior.
    """
    index_map = domain.mesh.geometry.index_map()
    nodes = _boundary_nodes(domain)
    corners = domain.boundary_corners
    middles = basix.geometry(domain.cell_type)[_boundary_vertices(domain)].mean(axis=1)
    cells, facets = domain.boundary_pairs.T
    maps = CellMaps.of(domain.mesh, cells)
    _, jacobians = maps.at(middles)
    normals, _ = maps.facet_normals(facets, jacobians)
    # The mean normal at each corner, with cosines to the facet's own as weights: a right angle is an edge, no curve.
    means = np.zeros(corners.shape)
    for i, j in np.ndindex(domain.dimension, domain.dimension):
        products = shared_sums(index_map, nodes, normals[:, [i]] * normals[:, [j]])
        means[..., i] += products[nodes] * normals[:, [j]]
    turns = means / np.sum(means * normals[:, None], axis=2, keepdims=True) - normals[:, None]
    from_middle = corners - corners.mean(axis=1, keepdims=True)
    sags = np.abs(np.sum(turns * from_middle, axis=2)).max(axis=1, keepdims=True)
    return np.sqrt(shared_sums(index_map, nodes, sags**2))


def _probes(domain: Domain, sags: Array) -> Probes:
    """Return the probes of the owned boundary facets. The inner ones lie deeper than the facet sags, if they can.

    Args:
        sags: For each node of the geometry, what `_node_sags` gives.
    """
    cells, facets = domain.boundary_pairs.T
    maps = CellMaps.of(domain.mesh, cells)
    vertices = basix.geometry(domain.cell_type)[_boundary_vertices(domain)].swapaxes(0, 1)
    middle = np.average(vertices, axis=0, weights=_UNEVEN[: len(vertices)])
    near_corners = vertices + _INSET * (middle - vertices)
    facet_sags = sags[_boundary_nodes(domain)].max(axis=1, keepdims=True)
    margin = _ROUND_OFF_MARGIN * maps.round_off[:, None]

    outside = []
    inside = []
    inward = []
    for site in [*near_corners, middle]:
        image, jacobians = maps.at(site)
        normals, heights = maps.facet_normals(facets, jacobians)
        gap = _GAP * heights + margin
        outside.append(maps.origins + (image + gap * normals))
        to_centre = maps.centre - site
        depth_of_centre = np.abs(np.einsum("fi,fij,fj->f", normals, jacobians, to_centre))[:, None]
        share = np.clip(facet_sags / depth_of_centre, _DEPTH, _DEEPEST)
        inner_image, _ = maps.at(site + share * to_centre)
        inside.append(maps.origins + inner_image)
        inward.append(-normals)

    corners = []
    for vertex in vertices:
        image, jacobians = maps.at(vertex)
        normals, heights = maps.facet_normals(facets, jacobians)
        gap = _GAP * heights + margin
        along = np.einsum("fij,fj->fi", jacobians, middle - vertex)
        along /= np.linalg.norm(along, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
        corners.append(maps.origins + (image + gap * (normals + _LEAN * along)))
    return Probes(*(np.stack(points, axis=1) for points in (outside, corners, inside, inward)))


def _coverage(domain: Domain, points: Array, directions: Array, sags: Array) -> Array:
    """Return for each probe 0 if no other cell holds it, 1 if one does, and 2 if one holds it by more than its sag.

    Each probe is sent to the ranks whose cells' bounding box contains it, and they answer for their own cells.

    Args:
        points: The probes, in the shape (boundary facet, probe, coordinate).
        directions: In the same shape, the direction along which each probe's depth in a cell is measured.
        sags: For each node of the geometry, what `_node_sags` gives.
    """
    comm = domain.comm
    facet_count, probes_per_facet, _ = points.shape
    points = points.reshape(-1, domain.dimension)
    directions = directions.reshape(-1, domain.dimension)
    home_cells = np.repeat(domain.boundary_pairs[:, 0], probes_per_facet)
    maps = CellMaps.of(domain.mesh, slice(domain.owned_cells))

    lower, upper = maps.boxes
    boxes = comm.allgather((lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)))
    sent = [np.flatnonzero(np.all((low <= points) & (points <= high), axis=1)) for low, high in boxes]

    def message(rank: int, rows: Array) -> tuple[Array, Array, Array]:
        skipped_cells = np.where(rank == comm.rank, home_cells[rows], -1)
        return points[rows], directions[rows], skipped_cells

    received = comm.alltoall([message(rank, rows) for rank, rows in enumerate(sent)])
    probes, probe_directions, skipped = map(np.concatenate, zip(*received, strict=True))
    cells, held = cells_holding(maps, probes, skipped)
    cell_sags = sags[domain.mesh.geometry.dofmaps[0][cells]].max(axis=1, keepdims=True)
    held_deeply = strictly_inside(maps[cells], probes[held] + cell_sags * probe_directions[held])
    answers = np.zeros(len(probes), dtype=np.int8)
    np.maximum.at(answers, held, np.where(held_deeply, _HELD_DEEPLY, 1))

    counts = [len(rank_probes) for rank_probes, _, _ in received]
    replies = comm.alltoall(np.split(answers, np.cumsum(counts[:-1], dtype=int)))
    coverage = np.zeros(len(points), dtype=np.int8)
    np.maximum.at(coverage, np.concatenate(sent), np.concatenate(replies))
    return coverage.reshape(facet_count, probes_per_facet)
