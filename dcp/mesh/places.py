"""Naming the place of a mesh's fault in a message."""

import math

import numpy as np

from dcp.parallel import Array, Comm, combined

_DIGITS = 4
"""The significant digits of a coordinate, in a mesh that is near the origin."""
_ZERO = 1e-14
"""A coordinate below this fraction of the mesh's size is round-off, and is shown as 0."""


def lowest_place(comm: Comm, points: Array, extent: Array) -> str | None:
    """Return one of all ranks' points as text, such as "(0.5, 1)", or None if there are none. This is collective.

    The point is the first in the order of x, then y, then z, so the choice does not depend on the ranks.

    Args:
        points: This rank's candidates, one a row.
        extent: The mesh's bounding box. Far from the origin, a place needs more digits.
    """
    order = np.lexsort(points.T[::-1])
    local_lowest = points[order[:1]].tolist()
    found = combined(comm, local_lowest, lambda some, others: sorted(some + others)[:1])
    if not found:
        return None
    size = np.ptp(extent, axis=0).max()
    distance = np.abs(extent).max()
    digits = _DIGITS
    if distance > size > 0:
        digits += int(math.log10(distance / size))
    lowest = [x if abs(x) > _ZERO * size else 0 for x in found[0]]
    coordinates = ", ".join(f"{x:.{digits}g}" for x in lowest)
    return f"({coordinates})"
