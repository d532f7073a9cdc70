"""The true residuals of a solution, computed from the operators alone, whichever solver found it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from dcp.errors import warn
from dcp.linalg.krylov import scaled_norms
from dcp.linalg.state_matrix import StateMatrix
from dcp.model.controls import Controls
from dcp.model.misfit import Scales
from dcp.parallel import Array

_SLACK = 100.0
"""The tolerance bounds the control's error. A residual may be this much larger, as rough errors weigh more in it."""
_FINEST = 1e-6
"""The residual that is always accepted: what round-off can leave."""
_COARSEST = 1e-4
"""The residual above which a solution is wrong, unless the tolerance is looser still."""
_STATE_ROUND_OFF = 1e-13
"""The share of their size by which two solves for nearly the same state differ."""
_LEAST_LOAD = 1e-8
"""A load counts as at least this share of its solution, as it may have cancelled to round-off."""


class Residuals(NamedTuple):
    """What a solution misses of each equation of the optimality system, relative to that equation's terms."""

    state: float
    adjoint: float
    optimality: float
    """The step to the best control for this adjoint. Its square bounds the share of the cost that is left to gain."""

    def meet(self, tolerance: float) -> bool:
        """Tell whether the solution is as accurate as was asked.

        Args:
            tolerance: The relative accuracy asked of the controls. A residual may exceed it by a fixed factor.
        """
        return all(value <= max(_SLACK * tolerance, _FINEST) for value in self)

    def usable(self, tolerance: float) -> bool:
        """Tell whether the solution is worth reporting, if only with a warning."""
        return self.meet(tolerance) or all(value <= _COARSEST for value in self)

    def warn_of_shortfall(self) -> None:
        """Warn that a solution which is `usable` does not `meet` the tolerance."""
        warn(f"the solve falls short of solver.tolerance: {self}.")

    def __str__(self) -> str:
        equations = ("state equation", "adjoint equation", "optimality condition")
        worst = int(np.argmax(np.nan_to_num(self, nan=np.inf)))
        return f"the true relative residual of the {equations[worst]} is {self[worst]:.1e}"


def relative_residual(A: StateMatrix, x: Array, residual: Array, *loads: Array) -> float:
    """Return the size of the residual of A x = Σ loads, free of units.

    It is divided by the geometric mean of the sizes of x and the loads. Against the loads alone a rough error would
    weigh 1/h² too much, and against x alone a smooth one h² too little.

    Args:
        A: Only its diagonal is used, to scale the vectors.
        residual: A x − Σ loads, with either sign.
        loads: The terms of the right side, apart, so that their sizes do not cancel.
    """
    all_loads = functools.reduce(np.add, map(np.abs, loads))
    size, missed, load = scaled_norms(A.comm, A.diagonal(), x, residual, all_loads)
    reference = max(load, math.sqrt(load) * math.sqrt(size), _LEAST_LOAD * size)
    return missed / (reference or 1.0)


def optimality_residual(controls: Controls, u: Array, gradient: Array, scales: Scales, response_norm: float) -> float:
    """Return the relative length of one projected gradient step from u, which is 0 only at the optimum.

    The state's round-off makes a step too, which grows as alpha falls. That step never counts as more than `_FINEST`.

    Args:
        gradient: The derivative of the reduced cost at u, without the L1 term.
        response_norm: `Physics.response_norm`, by which the state's round-off grows on its way into the controls.
    """
    metric = controls.metric
    step = -gradient / metric.weights
    unprojected = u + step
    projected = controls.constraints.project(unprojected, metric.weights).u
    np.subtract(projected, u, out=step, where=projected != unprojected)  # elsewhere that would only add round-off
    del unprojected, projected  # each may be as large as a trajectory
    round_off = _STATE_ROUND_OFF * scales.state * response_norm
    reference = max(metric.norm(u) + scales.control, round_off / _FINEST)
    return metric.step_length(step) / (reference or 1.0)
