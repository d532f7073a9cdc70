"""Adding the groups of a second grid, or of a second file, to a mesh."""

from dataclasses import replace

import numpy as np

from dcp.mesh.files.building.whole import check_nodes
from dcp.mesh.files.contents import Contents, Integers, Reals
from dcp.mesh.files.faults import Fault

_NEARNESS = 1e-7
"""How far apart the two files may put one node, as a fraction of the mesh's extent."""
_FOREIGN = "the tags name nodes that the mesh does not have. Write the tags and the mesh from the same mesh."


def with_tags(mesh: Contents, tags: Contents) -> Contents:
    """Return a mesh with the tagged elements of another file or grid added.

    Args:
        tags: If it has points of its own, they are matched with the mesh's by position. Otherwise it uses the mesh's.
    """
    rows = None
    if len(tags.points):
        check_nodes(tags)
        rows = _matching_rows(mesh.points, tags.points)
    blocks = []
    for block in tags.blocks:
        tagged = (block.numbers >= 0).any(axis=1)
        nodes = block.nodes[tagged]
        if rows is not None:
            nodes = rows[nodes]
        if len(mesh.points) and ((nodes < 0) | (nodes >= len(mesh.points))).any():
            raise Fault(_FOREIGN)
        blocks.append(replace(block, nodes=nodes, numbers=block.numbers[tagged], only_tags=True))
    return replace(mesh, blocks=mesh.blocks + blocks)


def _matching_rows(points: Reals, wanted: Reals) -> Integers:
    """Return the row of `points` at each of `wanted`, or -1. A coordinate that either lacks is not compared."""
    from scipy.spatial import KDTree

    width = min(points.shape[1], wanted.shape[1])
    points = points[:, :width]
    wanted = wanted[:, :width]
    if np.array_equal(points, wanted):
        return np.arange(len(points))
    if not (len(points) and np.isfinite(points).all() and np.isfinite(wanted).all()):
        raise Fault(_FOREIGN)
    distances, rows = KDTree(points).query(wanted)
    tolerance = _NEARNESS * np.ptp(points, axis=0).max()
    return np.where(distances <= tolerance, rows, -1)
