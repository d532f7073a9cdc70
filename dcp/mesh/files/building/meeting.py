"""Finding the cells or facets that have the same vertices, when they are spread over the ranks."""

import numpy as np

from dcp.mesh.files.common.rows import vertex_set_keys
from dcp.mesh.files.contents import Integers
from dcp.parallel import Comm, Delivery

_RUN = 16
"""So many consecutive vertices share a rank. Short runs, dealt out in turn, load the ranks evenly for any numbering."""


def meet(comm: Comm, vertices: Integers) -> tuple[Delivery, Integers]:
    """Send each row to a rank that its lowest vertex decides, so that rows with the same vertices meet there.

    Args:
        vertices: A row of global vertex numbers for each of this rank's cells, facets or nodes.

    Returns:
        The route, on which further data can follow and answers can return. And for each row that came to this rank, a
        number from 0 up that is the same for rows with the same vertices, in any order.
    """
    delivery = Delivery(comm, vertices.min(axis=1) // _RUN % comm.size)
    keys = vertex_set_keys(delivery.send(vertices))
    return delivery, np.unique(keys, return_inverse=True)[1]
