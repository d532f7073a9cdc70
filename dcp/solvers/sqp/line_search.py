"""Moving from one feasible point to the next, along an SQP step, so that the true cost falls."""

import numpy as np
import scipy

from dcp.errors import SolverError
from dcp.linalg.matrices import dot
from dcp.model.iterate import Iterate
from dcp.model.model import Model
from dcp.model.state_newton import Inadmissible, NoState
from dcp.parallel import Array
from dcp.solvers.sqp.steps import Steps

LENGTHS = tuple(0.5 ** (i * (i + 7) / 8) for i in range(10))
"""The lengths that Armijo's rule tries. They fall ever faster, as each takes a nonlinear solve."""
SUFFICIENT_DECREASE = 0.01
"""The share of the decrease that the slope promises, which Armijo's rule asks for."""
_MAX_FAILURES = 12
"""Trial controls without a state, after which a turning point is in the way. Each takes many factorisations."""
_ROUND_OFF = 1e-13
"""The relative error of a feasible point's state and controls, as far as the cost sees it."""
_TINY_STEP = 1e-5
"""A step below this share of the controls is taken whole, as round-off would blur the slopes along it."""
_MAX_HALVINGS = 50


def slope_along(model: Model, at: Iterate, start: Iterate, end: Iterate) -> float:
    """Return the cost's derivative along a step, with the L1 term's chord in place of its slope.

    Args:
        at: The point at which the derivative is taken.
        start: Where the step begins.
        end: Where it ends. The derivative is by the share of the way.
    """
    constraints = model.controls.constraints
    load, gradient = _partial_derivatives(model, at)
    by_state = dot(model.comm, load, end.y - start.y)
    by_controls = dot(model.comm, gradient, end.u - start.u)
    return by_state + by_controls + constraints.l1_cost(end.u) - constraints.l1_cost(start.u)


def _partial_derivatives(model: Model, at: Iterate) -> tuple[Array, Array]:
    """Return the derivatives of the cost by the state and by the controls, without the L1 term."""
    load = model.state_gradient(at.y)
    load += model.coupled_load(at.y, at.u)
    return load, model.control_gradient(at.u) + model.coupled_gradient(at.y, at.u)


def merit_slope(model: Model, at: Iterate, end: Iterate) -> float:
    """Return a bound on the merit function's derivative at the start of a step.

    The merit function is the cost, plus an exact penalty on the state's excess over its bounds.

    Args:
        at: The feasible point at which the step begins.
        end: The optimum of the QP there, whose multipliers set the penalty.
    """
    return slope_along(model, at, at, end) + violation_cost(model, end, end) - violation_cost(model, at, end)


def violation_cost(model: Model, at: Iterate, end: Iterate) -> float:
    """Return what the merit function adds to the cost for the state's excess over its bounds.

    That is twice what the multipliers at the step's `end` would charge.
    """
    if model.inequalities is None or end.multipliers is None:
        return 0.0
    return 2 * model.inequalities.violation_cost(at, end.multipliers)


def cost_round_off(model: Model, at: Iterate) -> float:
    """Return the change of the cost that the round-off of a state and its controls can make."""
    load, gradient = _partial_derivatives(model, at)
    by_state = dot(model.comm, np.abs(at.y), np.abs(load))
    by_controls = dot(model.comm, np.abs(at.u), np.abs(gradient))
    return _ROUND_OFF * (by_state + by_controls) + model.scales(at.y).negligible ** 2


class LineSearch:
    """The line searches of one optimisation."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.model = steps.model
        self.failures_left = _MAX_FAILURES
        """How many more trial controls may turn out to have no state."""

    def next_point(self, at: Iterate, end: Iterate) -> Iterate:
        """Return the next feasible point along a step, or raise a `SolverError` if none lowers the cost.

        Args:
            at: The feasible point at which the step begins.
            end: The optimum of the QP there.
        """
        if self.model.equation.linear:
            return self._exact(at, end)
        return self._armijo(at, end)

    def _exact(self, at: Iterate, end: Iterate) -> Iterate:
        """Return nearly the best point of the step. With a linear state equation all are feasible, without a solve."""
        model = self.model
        metric = model.controls.metric
        is_tiny = metric.norm(end.u - at.u) <= _TINY_STEP * metric.norm(end.u)
        if is_tiny or not model.equation.linear_part.exact_gradient:
            return end

        def slope(length: float) -> float:
            return slope_along(model, at.towards(end, length), at, end)

        first_slope = slope(0.0)
        if not first_slope < 0:
            return end
        lengths = 0.5 ** np.arange(_MAX_HALVINGS)
        longest = next((length for length in lengths if np.isfinite(slope(length))), 0.0)
        if slope(longest) <= -first_slope / 4:
            return at.towards(end, longest)
        return at.towards(end, scipy.optimize.brentq(slope, 0.0, longest, rtol=1e-2, disp=False))

    def _armijo(self, at: Iterate, end: Iterate) -> Iterate:
        """Return the first feasible point, of ever shorter steps, at which the merit function has fallen enough."""
        model = self.model
        slope = merit_slope(model, at, end)
        allowed = violation_cost(model, at, end) + cost_round_off(model, at)
        failure: NoState | None = None
        for length in LENGTHS:
            try:
                trial = self.steps.restore_feasibility(at.towards(end, length))
            except NoState as error:
                failure = error
                self.failures_left -= 1
                if not self.failures_left:
                    break
                continue
            change = model.cost_change(at, trial) + violation_cost(model, trial, end)
            if change <= allowed + SUFFICIENT_DECREASE * length * slope:
                return trial
        keys = model.equation.keys
        if isinstance(failure, Inadmissible):
            raise failure
        if failure is not None:
            raise NoState(
                f"{keys}: the cost falls towards controls for which the state equation has no solution: "
                "past a turning point, or where this term is not defined. Bound the controls or the state more tightly."
            )
        raise SolverError(f"{keys}: Newton's method finds no step that lowers the cost. Is the term differentiable?")
