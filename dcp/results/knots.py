"""A result's controls between their knots."""

import numpy as np

from dcp.parallel import Array


def between_knots(knots: dict[str, list[float]], times: Array | list[float], figure: str = "value") -> Array:
    """Return one of a control's figures at some times: linear between its knots, and constant beyond them.

    Args:
        knots: The control's entry in `contents.knots_of`.
    """
    return np.interp(times, knots["t"], knots[figure])
