"""Calls of [functions] whose argument depends on the time alone. Their tables stay out of the forms."""

import math
from functools import partial

import numpy as np
from dolfinx.mesh import Mesh

from dcp.binding.clock import Clock, may_jump_in_time
from dcp.forms.equation import Expr
from dcp.problem.algebra import TIME, Formula, Lookup, to_numpy
from dcp.problem.special import increment


class FunctionsOfTime:
    """Gives each such call as its Taylor polynomial at the present argument, with coefficients that follow the clock.

    So a table of any length costs a few constants, and derivatives by the time are right.
    """

    def __init__(self, mesh: Mesh, clock: Clock) -> None:
        self._mesh = mesh
        self._clock = clock
        self._coefficients: dict[tuple[Lookup, bool], list[Expr]] = {}

    def expansion(self, formula: Formula, call: Lookup, argument: Expr) -> Expr | None:
        """Return a call as UFL, or None if its argument depends on more than the time.

        Args:
            formula: The whole formula, which decides on which side of a jump in time the call is read.
            argument: The call's argument, as UFL.
        """
        if call.variables != {TIME}:
            return None
        key = (call, may_jump_in_time(formula))
        if key not in self._coefficients:
            orders = range(call.function.degree + 1)
            of_time = [partial(self._coefficient, formula, call, order) for order in orders]
            self._coefficients[key] = [self._clock.constant(self._mesh, each) for each in of_time]
        *lower, value = self._coefficients[key]
        for coefficient in reversed(lower):
            value = coefficient + increment(argument) * value
        return value

    def _coefficient(self, formula: Formula, call: Lookup, order: int, _: float) -> float:
        """Return a Taylor coefficient of a call at the clock's time."""
        argument = to_numpy(call.arguments[0], {TIME: np.float64(self._clock.time_for(formula))})
        return float(call.function(argument, order)) / math.factorial(order)
