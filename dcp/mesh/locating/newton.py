"""Newton's method for the reference coordinates of many points at once. It needs only NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcp.parallel import Array


class NewtonLimits(NamedTuple):
    """Where the iteration may go, and when it stops. Lengths are in reference coordinates."""

    max_steps: int
    tolerance: float
    """The iteration stops for a point that moves by no more than this along each axis."""
    margin: float
    """The iterates stay within this distance of the unit cube. Far from its cell, a curved map folds over."""


class Preimages(NamedTuple):
    """The reference coordinates of some points, one point a row."""

    reference: Array
    last_steps: Array
    """The length of each point's last Newton step. Where it is not small, `reference` is not the point's preimage."""


def invert_maps(
    linearize: Callable[[Array, Array], tuple[Array, Array]], start: Array, limits: NewtonLimits
) -> Preimages:
    """Solve Fᵢ(ξᵢ) = xᵢ for each pair i of a cell's map Fᵢ and a point xᵢ.

    A cell with fewer dimensions than the space, such as a facet, gets the ξ whose image is nearest to the point.

    Args:
        linearize: Takes the numbers of some pairs and a row ξ for each. Returns their residuals x − F(ξ), and their
            Jacobians in the shape (pair, coordinate, reference axis).
        start: The first ξ of each pair.
    """
    lowest = -limits.margin
    highest = 1 + limits.margin
    reference = start.clip(lowest, highest)
    last_steps = np.zeros(len(start))
    active = np.arange(len(start))
    for _ in range(limits.max_steps):
        if not len(active):
            break
        before = reference[active]
        residuals, jacobians = linearize(active, before)
        steps = _least_squares(jacobians, residuals[:, :, None])[:, :, 0]
        after = np.clip(before + steps, lowest, highest)
        reference[active] = after
        last_steps[active] = np.abs(steps).max(axis=1)
        active = active[np.abs(after - before).max(axis=1) > limits.tolerance]
    return Preimages(reference, last_steps)


def _least_squares(matrices: Array, columns: Array) -> Array:
    """Solve a stack of small systems, which may be tall, as a facet's are, or singular, as outside a curved cell."""
    _, height, width = matrices.shape
    try:
        if height == width:
            return np.linalg.solve(matrices, columns)
        orthogonal, triangular = np.linalg.qr(matrices)
        return np.linalg.solve(triangular, orthogonal.swapaxes(1, 2) @ columns)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices) @ columns
