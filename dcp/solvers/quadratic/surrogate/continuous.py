"""The surrogate of a discontinuous state: its Galerkin projection onto functions that are mostly continuous.

`low-rank` minimises the projected problem, and keeps what it learns from one step to the next. The true state and
adjoint are never solved for from scratch. Each step corrects them from their true residuals, first on the subspace and
then by a loose solve, so the errors of those solves do not add up.
"""

from dataclasses import replace

import numpy as np

from dcp.interruption import poll
from dcp.linalg.arena import temporary_arena
from dcp.model.constraints import Projection
from dcp.model.iterate import Iterate, Start
from dcp.parallel import Array
from dcp.solvers.optimum import IterationCounts
from dcp.solvers.quadratic.faces.face_solver import explicit_state
from dcp.solvers.quadratic.hessian_model import NystromHessian
from dcp.solvers.quadratic.low_rank import LowRankSolver
from dcp.solvers.quadratic.problem import QuadraticProblem
from dcp.solvers.quadratic.states import EliminatedState, SolverChoice

_LOOSE = 1e-2
"""The relative accuracy of multigrid's corrections. It is well below the factor by which the steps shrink."""
_MOST_MODEL_STEPS = 5_000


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
        self._hessian = linearization.hessian_by_solves(self.state.M, self._subspace.solve)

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
        inner_counts = IterationCounts()
        solver = LowRankSolver(projected, 0.0, accuracy, _MOST_MODEL_STEPS, inner_counts)
        if start is not None:
            start = Start(at.u, start.active)
        try:
            return solver.minimize(replace(self.problem, state=projected), self.learnt, start)
        finally:
            self.counts.model_products += inner_counts.krylov + 1
