"""The surrogate of a discontinuous state: its Galerkin projection onto functions that are mostly continuous.

What is learnt of the projected problem's Hessian is kept from one step to the next. The true state and
adjoint are never solved for from scratch. Each step corrects them from their true residuals, first on the subspace and
then by a loose solve, so the errors of those solves do not add up.
"""

from dataclasses import replace

import numpy as np

from dcp.interruption import poll
from dcp.linalg.arena import in_arena, temporary_arena
from dcp.linalg.matrices import times
from dcp.linalg.operators import Sparse
from dcp.model.constraints import Projection
from dcp.model.iterate import Iterate, Start
from dcp.model.reduced_hessian import HessianBySolves, ReducedHessian
from dcp.parallel import Array
from dcp.solvers.optimum import IterationCounts
from dcp.solvers.quadratic.faces.face_solver import explicit_state
from dcp.solvers.quadratic.hessian_model import NystromHessian
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import EliminatedState, SolverChoice
from dcp.solvers.quadratic.surrogate.projected_problem import ProjectedMinimizer

_LOOSE = 1e-2
"""The relative accuracy of multigrid's corrections. It is well below the factor by which the steps shrink."""


class ContinuousSurrogate:
    """A `Surrogate` for an explicit state. Its factors belong to the state's linearisation.

    Args:
        choice: The state solver for the corrections. Its accuracy is not used.
        learnt: What is known of the projected problem's reduced Hessian. It learns each further product with that.
        counts: Receives the model's work.
    """

    solves_loosely = True

    def __init__(
        self, problem: QuadraticProblem, choice: SolverChoice, learnt: NystromHessian, counts: IterationCounts
    ) -> None:
        self.problem = problem
        self.state = explicit_state(problem)
        self.learnt = learnt
        self.counts = counts
        linearization = self.state.linearization
        self._solver = linearization.solver(choice.kind, _LOOSE, choice.solves)
        if linearization.kept_subspace is None:
            counts.basis_solves += 1
        self._subspace = linearization.subspace_solver()
        self._hessian = self._projected_hessian()

    def _projected_hessian(self) -> ReducedHessian:
        """Return the projected problem's reduced Hessian. If M and B can be projected too, it stays on the subspace."""
        linearization = self.state.linearization
        M = self.state.M.assembled()
        if M is None or len(linearization.A.blocks) > 1:
            return linearization.hessian_by_solves(self.state.M, self._subspace.solve)
        galerkin = self._subspace.inner
        B = in_arena(galerkin.prolongation.transposeMatMult(linearization.B))
        return HessianBySolves(
            size=self.problem.controls.size,
            response=lambda u: galerkin.factors.solve(times(B, u)),
            M=Sparse(galerkin.projected(M)),
            adjoint_response=lambda load: times(B, galerkin.factors.solve(load, transpose=True), transpose=True),
        )

    def evaluate(self, u: Array) -> Iterate:
        zeros = np.zeros(len(self.state.f))
        self.counts.krylov += 1
        return self.advance(Iterate(u, zeros, zeros), u, learn=False)

    def advance(self, at: Iterate, u: Array, learn: bool) -> Iterate:
        poll()
        state = self.state
        y = self._corrected(at.y, state.linearization.control_load(u) + state.f, transpose=False)
        z = self._corrected(at.z, state.M.apply(y) - state.d, transpose=True)
        return Iterate(u, y, z)

    def _corrected(self, x: Array, load: Array, transpose: bool) -> Array:
        """Return a better solution of the state's or the adjoint's equation than x is."""
        for solver in (self._subspace, self._solver):
            x = x + solver.solve(load - self.state.linearization.apply(x, transpose), transpose)
        return x

    @temporary_arena()
    def minimize(self, at: Iterate, accuracy: float, start: Start | None) -> tuple[Iterate, Projection]:
        projected = EliminatedState(self._hessian, self.state.gradient(at), self.state.scales(at), known_controls=at.u)
        anchor = Iterate.without_state(at.u, projected.known_gradient)
        minimizer = ProjectedMinimizer(
            replace(self.problem, state=projected), self.learnt, anchor, accuracy, self.counts
        )
        if start is not None:
            start = Start(at.u, start.active)
        return minimizer.minimize(start)
