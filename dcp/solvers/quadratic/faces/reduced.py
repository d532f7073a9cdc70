"""Minimising over a face with state and adjoint eliminated: CG on the reduced Hessian."""

import numpy as np
from petsc4py import PETSc

from dcp.errors import SolverError, warn
from dcp.linalg.arena import scratch
from dcp.linalg.condensed import Solver
from dcp.linalg.krylov import failure, outer_solver, run, shell
from dcp.linalg.matrices import Apply, times
from dcp.model.constraints import Face
from dcp.parallel import Array
from dcp.solvers.quadratic.faces.boundary_preconditioner import boundary_inverse
from dcp.solvers.quadratic.faces.metric_inverse import face_inverse
from dcp.solvers.system import Iterate, IterationCounts, Quadratic, System

_SAFETY = 0.5
"""The preconditioned residual is the error only up to a small factor."""
_MOST_DOUBT = 100.0
"""The residual over α bounds the error. The boundary preconditioner may make it look this much smaller, at most."""
_WORST_ROUND_OFF = 1e-4
"""A relative error of the control that is a failure, whatever its cause."""


class Reduced:
    """The face solver that iterates on the controls. Each step solves for a state and an adjoint."""

    def __init__(self, system: System, cost: Quadratic, state: Solver, effort: IterationCounts, max_steps: int) -> None:
        self.system, self.cost, self.state, self.effort, self.max_steps = system, cost, state, effort, max_steps

    def evaluate(self, u: Array) -> Iterate:
        y = u if self.system.A.is_identity else self.state.solve(times(self.system.B, u) + self.system.f)
        return Iterate(u, y, self.state.solve(times(self.cost.M, y) - self.cost.d, transpose=True))

    def hessian(self, p: Array) -> Array:
        if self.system.A.is_identity:
            return times(self.cost.M, p) + times(self.cost.H, p)
        z = self.state.solve(times(self.cost.M, self.state.solve(times(self.system.B, p))), transpose=True)
        return times(self.cost.H, p) + times(self.system.B_gradient, z, transpose=True)

    def minimize(self, face: Face, accuracy: float, near: Iterate | None, final: bool) -> Iterate:
        """Return the minimiser over a face. A `final` one is checked against the true gradient, as CG can drift."""
        system = self.system
        with scratch():
            plain = face_inverse(system, self.cost.H, face)
            inverse = boundary_inverse(system, self.cost, face) or plain
            current, last_change, last_bound = self.evaluate(face.point), np.inf, np.inf
            while True:
                residual = -self.cost.gradient(system, current) - face.slope
                bound = estimate = system.norm(inverse(residual))
                if final and inverse is not plain:
                    bound = max(estimate, system.norm(plain(residual)) / _MOST_DOUBT)
                if bound <= accuracy * system.norm(current.u):
                    return current
                trust = estimate / bound if np.isfinite(last_change) else 1.0
                u = current.u
                del current  # in time, its vectors are as large as a trajectory
                current = self.evaluate(u + self._krylov(face, inverse, residual, u, accuracy * trust))
                size, change_size = system.norm(current.u), system.norm(current.u - u)
                checked = inverse is plain or np.isfinite(last_change)
                if not final or (checked and change_size <= max(accuracy * size, system.negligible(current.y))):
                    return current
                if not (change_size < last_change / 2 or bound < last_bound / 2):
                    return self._at_round_off(current, change_size / size)
                last_change, last_bound = change_size, bound

    def _at_round_off(self, current: Iterate, error: float) -> Iterate:
        """Return an iterate that no step improves, with a warning; or fail if its `error` is too large."""
        if not error <= _WORST_ROUND_OFF:
            raise SolverError(
                f"the control's relative error stalls at {error:.1e}: the problem is too ill-conditioned. "
                "Raise alpha, or rescale the equation."
            )
        warn(f"round-off limits the control's relative accuracy to about {error:.0e}, short of solver.tolerance.")
        return current

    @scratch()
    def _krylov(self, face: Face, inverse: Apply, residual: Array, u: Array, accuracy: float) -> Array:
        """Return the Newton step. The unknowns are scaled so that PETSc's Euclidean norm is the control's."""
        system, weights = self.system, self.system.metric.weights
        root = np.sqrt(weights)
        tangent = face.restricted(lambda r: r / weights)
        matrix = shell(system.comm, len(u), lambda x: root * tangent(self.hessian(x / root)))
        errors: list[float] = []

        def converged(ksp: PETSc.KSP, step: int, error: float) -> int:
            errors.append(error)
            solution = ksp.buildSolution()
            size = system.norm(u + solution.array_r / root)
            solution.destroy()
            reached = error <= max(_SAFETY * accuracy * size, 1e-18 * errors[0])
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if reached else 0

        kind = "cg" if system.exact_gradient else "gmres"
        ksp = outer_solver(matrix, kind, lambda r: root * inverse(root * r), self.max_steps, converged)
        change = run(ksp, matrix, root * tangent(residual)) / root
        self.effort.krylov += ksp.getIterationNumber()
        if (reason := failure(ksp)) and not (errors and errors[-1] <= 1e-12 * errors[0]):
            raise SolverError(
                f"the iteration on the reduced Hessian did not converge: {reason} after {ksp.getIterationNumber()} "
                'steps. Raise solver.max_iterations or alpha, or try solver.algorithm = "direct".'
            )
        return change
