"""A k-d tree of points as plain arrays, so that many cells can go down it together."""

import numpy as np

from dcp.parallel import Array


def point_tree(points: Array) -> tuple[list[Array], Array]:
    """Return the levels of a k-d tree, and the point in each leaf. Some points are in two leaves, to fill the tree.

    A level has a row for each box: its lower corner, then its upper one. The halves of box i are 2i and 2i + 1.
    """
    leaves = 1 << (len(points) - 1).bit_length()  # the next power of two
    levels = []
    order = (np.arange(leaves) % len(points))[None]  # a row of points for each box
    while True:
        members = points.T[:, order]
        lower = members.min(axis=2).T
        upper = members.max(axis=2).T
        levels.append(np.hstack([lower, upper]))
        half = order.shape[1] // 2
        if half == 0:
            return levels, order[:, 0]
        widest_axis = (upper - lower).argmax(axis=1)
        along_widest = members[widest_axis, np.arange(len(order))]
        order = np.take_along_axis(order, np.argpartition(along_widest, half, axis=1), axis=1).reshape(-1, half)
