"""Values at points that depend on unknowns, with their derivatives. No form holds them, so UFL cannot give those."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcp.binding.clock import Clock
from dcp.binding.unknowns import Unknowns
from dcp.parallel import Array
from dcp.problem.algebra import TIME, Formula, Node, to_numpy
from dcp.problem.derivatives import derivative_by


class FittedValues:
    """A formula at some points, at the clock's time and at the unknowns' present values. All ranks get the same.

    Args:
        formula: Its unknowns must be constant in space.
        count: The number of points.
        coordinates: An array over the points for each coordinate that the formula uses.

    Attributes:
        numbers: The place among the problem's controls of each unknown that the formula uses.
    """

    def __init__(
        self, formula: Formula, unknowns: Unknowns, clock: Clock, count: int, coordinates: Mapping[str, Array]
    ) -> None:
        self._formula = formula
        self._unknowns = unknowns
        self._clock = clock
        self._count = count
        self._coordinates = coordinates
        self._used = [each for each in unknowns.all if each.variable in formula.variables]
        self.numbers = [each.number for each in self._used]
        self._slopes = [derivative_by(formula, each.variable) for each in self._used]
        self._curvatures = [[derivative_by(slope, each.variable) for each in self._used] for slope in self._slopes]

    def _evaluate(self, node: Node, numbers: Mapping[str, Any]) -> Array:
        variables = {**self._coordinates, **numbers, TIME: np.float64(self._clock.time_for(self._formula))}
        return np.broadcast_to(to_numpy(node, variables), self._count).astype(float)

    def values(self) -> Array:
        """Return the value at each point."""
        return self._evaluate(self._formula, self._unknowns.numbers())

    def at_start(self) -> Array:
        """Return the value at each point, with the unknowns at their start."""
        return self._evaluate(self._formula, {each.variable: np.float64(each.start.value) for each in self._used})

    def slopes(self) -> Array:
        """Return the first derivatives, with the axes unknown and point."""
        numbers = self._unknowns.numbers()
        return np.array([self._evaluate(slope, numbers) for slope in self._slopes])

    def curvatures(self) -> Array:
        """Return the second derivatives, with the axes unknown, unknown and point."""
        numbers = self._unknowns.numbers()
        return np.array([[self._evaluate(each, numbers) for each in row] for row in self._curvatures])
