"""The true residuals of a solution, computed from the matrices alone, whichever solver found it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from dcp.linalg.krylov import scaled_norms
from dcp.linalg.matrices import diagonal, times
from dcp.linalg.state_matrix import StateMatrix
from dcp.parallel import Array, largest
from dcp.progress import phase
from dcp.solvers.system import Iterate, System

_SLACK = 100.0
"""The tolerance bounds the control's error. A residual may be this much larger, as rough errors weigh more in it."""
_FINEST = 1e-6
"""The residual that is always accepted: what round-off can leave."""
_COARSEST = 1e-4
"""The residual above which a solution is wrong, unless the tolerance is looser still."""
_LEAST_LOAD = 1e-3
"""This share of the state's largest value counts among the adjoint's loads. They may all be round-off otherwise."""
_STATE_ROUND_OFF = 1e-13
"""The share of their size by which two solves for nearly the same state differ."""


class Residuals(NamedTuple):
    """What a solution misses of each equation of the optimality system, relative to that equation's terms."""

    state: float
    adjoint: float
    optimality: float
    """The step to the best control for this adjoint. Its square bounds the share of the cost that is left to gain."""

    def meet(self, tolerance: float) -> bool:
        """Tell whether the solution is as accurate as was asked."""
        return all(value <= max(_SLACK * tolerance, _FINEST) for value in self)

    def usable(self, tolerance: float) -> bool:
        """Tell whether the solution is worth reporting, if only with a warning."""
        return self.meet(tolerance) or all(value <= _COARSEST for value in self)

    def __str__(self) -> str:
        name, value = max(self._asdict().items(), key=lambda entry: np.nan_to_num(entry[1], nan=np.inf))
        equation = "optimality condition" if name == "optimality" else f"{name} equation"
        return f"the true relative residual of the {equation} is {value:.1e}"


def relative_residual(A: StateMatrix, x: Array, residual: Array, *loads: Array) -> float:
    """Against the load alone a rough error would weigh 1/h² too much, and against x a smooth one h² too little."""
    sizes = np.concatenate([diagonal(row[i]) for i, row in enumerate(A.blocks)])
    size, missed, load = scaled_norms(A.comm, sizes, x, residual, functools.reduce(np.add, map(np.abs, loads)))
    return missed / (max(load, math.sqrt(load) * math.sqrt(size), 1e-8 * size) or 1.0)


@phase("checking")
def true_residuals(system: System, at: Iterate) -> Residuals:
    """Put a solution into the optimality system."""
    A, (u, y, z) = system.A, (at.u, at.y, at.z)
    if A.is_identity:  # the sweeps check their own equations
        return Residuals(0.0, 0.0, optimality_residual(system, Iterate(u, y, system.adjoint_load(at))))
    forcing, observed, pull = times(system.B, u), times(system.M, y), system.adjoint_load(at)
    given = system.f - system.nonlinearity.value(y) if system.nonlinearity else system.f
    state = relative_residual(A, y, A.times(y) - forcing - given, forcing, given)
    least = times(system.M, np.full(len(y), _LEAST_LOAD * largest(system.comm, np.abs(y))))
    adjoint = relative_residual(A, z, A.times(z, transpose=True) - pull, observed, system.d, pull, least)
    return Residuals(state, adjoint, optimality_residual(system, at))


def optimality_residual(system: System, at: Iterate) -> float:
    """Return the relative length of one projected gradient step, which is 0 only at the optimum.

    The state's round-off makes a step too, which grows as alpha falls. That step never counts as more than `_FINEST`.
    """
    curvature = system.metric.weights if system.alpha_factor == 1 else system.alpha_factor * system.metric.weights
    step = system.constraints.project(-(system.gradient(at.u, at.z) / curvature) + at.u, curvature).u - at.u
    round_off = _STATE_ROUND_OFF * system.state_size(at.y) * system.physics.response
    scale = max(system.norm(at.u) + system.control_scale(at.y), round_off / _FINEST)
    return system.norm(step) / (scale or 1.0)
