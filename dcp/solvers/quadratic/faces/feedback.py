"""CG in the variables of a closed loop, in a number of steps that does not grow as α falls.

Write a distributed control as u = v − F y, where F is about √(weight/α) times the state's values at the control's
nodes. Then y follows from v by the state equation with A + B F. If that equation is dissipative, as the heat equation
is, u and F y never point against each other, and the cost's Hessian in v lies between N/2 and N. CG in v therefore
converges at a fixed rate, with a state and an adjoint a step. The change of variables is exact for any F, so a poor one
costs steps and not accuracy.
"""

import itertools

import numpy as np

from dcp.errors import SolverError
from dcp.linalg.arena import temporary_arena
from dcp.linalg.matrices import dot
from dcp.linalg.petsc_options import sets_outer_solver
from dcp.model.constraints import Face
from dcp.model.iterate import Iterate
from dcp.parallel import Array, anywhere
from dcp.progress import report_step
from dcp.solvers.quadratic.faces.metric_inverse import face_inverse
from dcp.solvers.quadratic.faces.reduced import ReducedSolver

_MASS_ACCURACY = 1e-3
"""An exact inverse of the mass matrix would take as long as the state's solves do, and save no step."""
_MISMATCH = 4.0
"""The factor by which the control's curvature may exceed the α that F was made for."""


class FeedbackSolver(ReducedSolver):
    """The face solver for a problem with a `Physics.closed_loop`, which must have been made for this problem's M.

    Where bounds are active, F would have to follow them and need many factorisations. Such a face gets plain CG.
    """

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        """Return the minimiser over a face, as `FaceSolver` says."""
        if not self._loop_serves(face):
            return super().minimize(face, accuracy, near, final)
        return self.misfit.evaluate(self._conjugate_gradients(face, accuracy))

    def _loop_serves(self, face: Face) -> bool:
        problem = self.problem
        too_curved = problem.H.diagonal() > _MISMATCH * problem.metric.weights
        unmatched = anywhere(problem.comm, ~face.free | too_curved)
        return not (unmatched or face.normals or sets_outer_solver())

    @temporary_arena()
    def _conjugate_gradients(self, face: Face, accuracy: float) -> Array:
        """Return the minimiser's controls. The iteration is in v, and each step's change of u tells how much is left.

        It works in place, as each vector may be as large as a trajectory.
        """
        problem = self.problem
        comm = problem.comm
        assert problem.physics.closed_loop is not None
        loop = problem.physics.closed_loop()
        inverse = face_inverse(problem, face, _MASS_ACCURACY)
        u = face.point.copy()
        residual = loop.gradient(-problem.gradient(self.misfit.evaluate(u)) - face.slope, None)
        direction = inverse(residual)
        energy = dot(comm, residual, direction)
        first_energy = energy
        for step in itertools.count(1):
            if not energy:
                break
            if step > self.max_steps or not np.isfinite(energy):
                raise SolverError(
                    f"the iteration on the reduced Hessian did not converge in {step - 1} steps. "
                    "Raise solver.max_iterations or alpha."
                )
            self.counts.krylov += 1
            report_step("Krylov", step, residual=abs(energy / first_energy) ** 0.5)
            change, y = loop.follow(direction)
            control_gradient = problem.H.apply(change)
            length = energy / (dot(comm, change, control_gradient) + loop.squares(y))
            change *= length
            u += change
            rate = 1.0
            if step > 1:
                rate = (energy / first_energy) ** (0.5 / (step - 1))
            if rate * problem.norm(change) <= (1 - rate) ** 2 * accuracy * problem.norm(u):
                break
            del change
            residual -= loop.gradient(control_gradient, y) * length
            del y, control_gradient
            preconditioned = inverse(residual)
            last_energy = energy
            energy = dot(comm, residual, preconditioned)
            direction *= energy / last_energy
            direction += preconditioned
            del preconditioned
        return u
