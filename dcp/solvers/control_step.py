"""The best controls for a given adjoint. No PDE is solved."""

from dataclasses import dataclass, replace

import numpy as np

from dcp.linalg.arena import temporary_arena
from dcp.model.constraints import Face, Projection
from dcp.model.iterate import Iterate, Start
from dcp.model.misfit import Scales
from dcp.model.model import Model
from dcp.model.reduced_hessian import ReducedHessian
from dcp.parallel import Array
from dcp.solvers.optimum import IterationCounts
from dcp.solvers.quadratic.faces.metric_inverse import face_inverse
from dcp.solvers.quadratic.newton import semismooth_newton
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import EliminatedState

_TOLERANCE = 1e-10


@temporary_arena()
def control_step(model: Model, u: Array, gradient: Array, scales: Scales) -> Projection:
    """Return the best admissible controls, if the state's part of the cost were linear in them.

    For a mass matrix that is the projection of u − gradient/α.

    Args:
        gradient: The reduced cost's derivative at u, without the L1 term.
        scales: The sizes against which a change of the controls is round-off.
    """
    H = model.controls.metric.gram
    for term in model.control_terms:
        H = H.plus_blocks(term.hessian(u))
    metric = model.controls.metric.with_matrix(H)
    guess = model.controls.constraints.project(u - gradient / metric.weights, metric.weights)
    if metric.cell_size == 1:
        return guess
    no_state = EliminatedState(_ZeroHessian(H.comm, H.size), np.broadcast_to(0.0, H.size), scales)
    controls = replace(model.controls, metric=metric)
    problem = QuadraticProblem(no_state, H, H.apply(u) - gradient, controls, model.physics)
    start = Start(guess.u, guess.active)
    _, best = semismooth_newton(problem, _MetricFaceSolver, _TOLERANCE, start, IterationCounts())
    return best


class _ZeroHessian(ReducedHessian):
    """The reduced Hessian of a cost that is linear in the state."""

    def apply(self, x: Array) -> Array:
        return np.zeros(self.size)


@dataclass
class _MetricFaceSolver:
    """The face solver for a problem whose state costs nothing."""

    problem: QuadraticProblem

    @temporary_arena()
    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        problem = self.problem
        inverse = face_inverse(problem, face)
        u = face.point + inverse(problem.r - face.slope - problem.H.apply(face.point))
        return Iterate.without_state(u, np.zeros_like(u))
