"""The best controls for a given adjoint. No PDE is solved."""

from dataclasses import dataclass, replace

import numpy as np

from dcp.linalg.arena import scratch
from dcp.linalg.matrices import add, times
from dcp.model.constraints import Face, Projection
from dcp.parallel import Array
from dcp.solvers.quadratic.faces.metric_inverse import face_inverse
from dcp.solvers.quadratic.newton import semismooth_newton
from dcp.solvers.system import Iterate, IterationCounts, Quadratic, Start, System, without_state

_TOLERANCE = 1e-10


@scratch()
def control_step(system: System, u: Array, gradient: Array) -> Projection:
    """Return the best admissible controls, if the cost has this gradient at u and its state's part is linear.

    For a mass matrix that is the projection of u − gradient/α.
    """
    metric = replace(system.metric, N=system.metric.gram)
    if system.control_term is not None:
        curved = add(metric.N, system.control_term.hessian(u))
        metric = replace(metric, N=curved, gram=curved)
    alone = replace(without_state(system), metric=metric, r=times(metric.N, u) - gradient, control_term=None)
    guess = alone.constraints.project(u - gradient / metric.weights, metric.weights)
    if metric.cell_size == 1:
        return guess
    return semismooth_newton(alone, _Faces, _TOLERANCE, Start(guess.u, guess.active), IterationCounts())[1]


@dataclass
class _Faces:
    """Minimises the controls' own cost over a face."""

    system: System
    cost: Quadratic

    @scratch()
    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        inverse = face_inverse(self.system, self.cost.H, face)
        u = face.point + inverse(self.cost.r - face.slope - times(self.cost.H, face.point))
        return Iterate(u, np.empty(0), np.zeros_like(u))
