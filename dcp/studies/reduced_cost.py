"""The cost as a function of the control alone, for other optimisers."""

from typing import Any, Self

import numpy as np

from dcp.assembly.assembler import function
from dcp.discretize.discretization import Discretization
from dcp.errors import InputError, located
from dcp.mesh.build import build_domain
from dcp.parallel import Array, anywhere
from dcp.problem.model import Problem
from dcp.linalg.arena import scratch
from dcp.solvers.first_order import evaluate
from dcp.linalg.matrices import times
from dcp.solvers.optimizer import Optimizer, SolverSettings, state_solvers
from dcp.linalg.petsc_options import user_options
from dcp.solvers.system import Iterate
from dcp.studies.series import configured


class ReducedCost:
    """J(u), with u the array of the control's coefficients that this rank owns. All methods are collective.

    The gradient is the array of partial derivatives, as SciPy and TAO expect. Use it in a `with` block, or call
    `close`, to free the matrices and factors.
    """

    def __init__(self, problem: Problem) -> None:
        self._optimizer = Optimizer()
        self._last: Iterate | None = None
        with located(problem._label), scratch():
            self._discretization = Discretization(problem, build_domain(problem))
        self._system = system = self._discretization.system
        settings = SolverSettings(**dict(problem._settings.solver))
        try:
            with user_options(settings.petsc):
                kind = state_solvers(system, settings)[0]
                self._state = self._optimizer.state_solver(system.A, kind, 1e-13, many_solves=True)
        except BaseException:
            self.close()
            raise
        self.size = len(system.r)
        self.lower, self.upper = system.constraints.lower.copy(), system.constraints.upper.copy()
        """The bounds at the control's nodes; infinite where there are none."""
        self.integrals = system.constraints.integrals.copy()
        """The control's integral is the sum over all ranks of `integrals @ u`."""

    def _checked(self, u: Any) -> Array:
        if not self._discretization.matrices.arena.objects:
            raise InputError("this reduced cost has been closed.")
        u = np.array(getattr(u, "array_r", u), dtype=float)
        if anywhere(self._system.comm, u.shape != (self.size,)):
            raise InputError(f"expected a control of shape ({self.size},), not {u.shape}.")
        return u

    def _at(self, u: Any) -> Iterate:
        u = self._checked(u)
        if self._last is None or anywhere(self._system.comm, u != self._last.u):
            self._last = evaluate(self._system, self._state, u)
        return self._last

    def value(self, u: Any) -> float:
        return self._system.cost(self._at(u))

    def gradient(self, u: Any) -> Array:
        at = self._at(u)
        return self._system.gradient(at.u, at.z)

    def hessian_action(self, u: Any, direction: Any) -> Array:
        system, at, p = self._system, self._at(u), self._checked(direction)
        with scratch():
            dy = self._state.solve(times(system.B, p))
            load = times(system.M, dy) + (times(system.state_term.hessian(at.y), dy) if system.state_term else 0)
            own = times(system.control_term.hessian(at.u), p) if system.control_term else 0
        pull = times(system.B_gradient, self._state.solve(load, transpose=True), transpose=True)
        return system.alpha * times(system.metric.N, p) + own + pull

    def control(self, u: Any) -> Any:
        """Return the control as a `Function`."""
        return function(self._discretization.scheme.control.space, self._checked(u), "control")

    def state(self, u: Any) -> Any:
        """Return its state as a `Function`."""
        state, y = self._discretization.scheme.state, self._discretization.matrices.unknowns.expand(self._at(u).y)
        return state.assign(state.functions(), y)[state.index]

    def close(self) -> None:
        self._optimizer.close()
        self._discretization.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def reduced_cost(problem: Problem, **options: Any) -> ReducedCost:
    """Return the problem's reduced cost. `options` are those of `Problem.replace`."""
    return ReducedCost(configured(problem, options))
