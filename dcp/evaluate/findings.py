"""What a level says of its solution, whether that is steady or in time."""

from typing import NamedTuple

from dcp.levels import Balance, ControlFigures, ObservationFigures, StateFigures


class Findings(NamedTuple):
    """A level's figures that describe the solution, and not how it was found."""

    cost: float
    state: StateFigures
    controls: dict[str, ControlFigures]
    observations: dict[str, ObservationFigures]
    flows: dict[str, float]
    balance: Balance
