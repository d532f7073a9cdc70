"""Sums at vertices or facets, which several ranks may share."""

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from dcp.parallel import Array


def shared_sums(index_map: IndexMap, entities: Array, values: Array) -> Array:
    """Return, for each owned and ghost entity of the map, the sum of the values that all ranks give it.

    This is collective.

    Args:
        entities: Local numbers, which may repeat, in any shape.
        values: What to add at each of `entities`. It is broadcast to their shape.
    """
    sums = la.vector(index_map)
    sums.array[:] = np.bincount(entities.ravel(), np.broadcast_to(values, entities.shape).ravel(), len(sums.array))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return sums.array.copy()
