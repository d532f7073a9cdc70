"""A result's controls between their knots."""

import numpy as np

from dcp.levels import Level
from dcp.parallel import Array


def knots_of(level: Level) -> dict[str, dict[str, list[float]]]:
    """Return the times `t` of the knots and the figures there, by the name of each control that has knots."""
    if "history" not in level:
        return {}
    return level["history"].get("knots", {})


def between_knots(knots: dict[str, list[float]], times: Array | list[float], figure: str = "value") -> Array:
    """Return one of a control's figures at some times: linear between its knots, and constant beyond them.

    Args:
        knots: The control's entry in `knots_of`.
    """
    return np.interp(times, knots["t"], knots[figure])
