"""What a level says of its solution, whether that is steady or in time."""

import math
from typing import NamedTuple

from dcp.levels import Balance, ControlFigures, CostParts, ObservationFigures, StateFigures


class Findings(NamedTuple):
    """A level's figures that describe the solution, and not how it was found."""

    cost: float
    cost_parts: CostParts
    state: StateFigures
    controls: dict[str, ControlFigures]
    observations: dict[str, ObservationFigures]
    flows: dict[str, float]
    balance: Balance


def cost_parts_of(
    observations: dict[str, ObservationFigures], controls: dict[str, ControlFigures], further_terms: float
) -> CostParts:
    """Return the parts of the cost, from the figures of each observation and each control."""
    return CostParts(
        observations=math.fsum(each["cost"] for each in observations.values()),
        controls=math.fsum(each["cost"] for each in controls.values()),
        further_terms=further_terms,
    )


def sum_of(parts: CostParts) -> float:
    return parts["observations"] + parts["controls"] + parts["further_terms"]
