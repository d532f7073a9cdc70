"""Which cells hold a point that lies on a side, or just outside the mesh. Sensors and probes share this rule."""

import numpy as np

from dcp.parallel import Array, Comm, minima

TOUCHING = 1e-9
"""A cell holds a point that is this near to it, as a share of the cell's size."""
NEAR = 1e-4
"""A point that no cell holds may lie this share of a cell's size outside the mesh.

Coordinates on a slanted boundary have only so many digits.
"""


def holding_pairs(comm: Comm, numbers: Array, gaps: Array, count: int) -> tuple[Array, Array]:
    """Choose, among pairs of a point and a cell, those whose cell is the nearest to the point. This is collective.

    Args:
        numbers: The point's number in each of this rank's pairs.
        gaps: How far the point lies outside the cell in each pair, as a share of the cell's size.
        count: The number of points, which are the same on all ranks.

    Returns:
        A mask of the pairs in which the cell holds the point, and a mask of the points that some rank's cell holds.
    """
    least = np.full(count, np.inf)
    np.minimum.at(least, numbers, gaps)
    least = minima(comm, least)
    found = least <= NEAR
    return found[numbers] & (gaps <= least[numbers] + TOUCHING), found
