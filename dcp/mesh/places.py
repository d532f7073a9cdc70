"""Naming the place of a mesh's fault in a message."""

import math

import numpy as np

from dcp.parallel import Array, Comm, combined


def lowest_place(comm: Comm, points: Array, extent: Array) -> str | None:
    """Return one of all ranks' points as text, such as "(0.5, 1)", or None if there are none.

    It is the first in the order of x, then y, then z, so the choice does not depend on the ranks. `extent` is the
    mesh's bounding box: far from the origin, a place needs more digits.
    """
    own = points[np.lexsort(points.T[::-1])[:1]].tolist()
    found = combined(comm, own, lambda some, others: sorted(some + others)[:1])
    if not found:
        return None
    size, distance = np.ptp(extent, axis=0).max(), np.abs(extent).max()
    digits = 4 + (int(math.log10(distance / size)) if distance > size > 0 else 0)
    lowest = [x if abs(x) > 1e-14 * size else 0 for x in found[0]]
    return f"({', '.join(f'{x:.{digits}g}' for x in lowest)})"
