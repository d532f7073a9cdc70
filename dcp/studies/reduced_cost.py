"""The cost as a function of the control alone, for other optimisers."""

import contextlib
import itertools
from dataclasses import replace
from typing import Any, Self

import numpy as np
from dolfinx import fem

from dcp.discretize.discretization import Discretization
from dcp.discretize.state_nodes import StateNodes
from dcp.errors import InputError, located
from dcp.linalg.arena import scratch
from dcp.linalg.matrices import times
from dcp.linalg.petsc_options import user_options
from dcp.linalg.state_solver import StateSolver
from dcp.mesh.build import build_domain
from dcp.parallel import Array, anywhere
from dcp.problem.model import Problem, spec_of
from dcp.solvers.first_order import evaluate
from dcp.solvers.linearization import lagrangian_hessian
from dcp.solvers.planning import SolverSettings
from dcp.solvers.semilinear import SemilinearOptimizer
from dcp.solvers.state_newton import NoState
from dcp.solvers.system import Iterate
from dcp.studies.series import configured, solve

_SOLVES = 200
"""About so many state solves does an optimiser ask for."""


class ReducedCost:
    """J(u), with u the controls' unknowns that this rank owns, one control after the other. All is collective.

    The gradient is the array of partial derivatives, as SciPy and TAO expect. Use it in a `with` block, or call
    `close`, to free the matrices and factors. Bounds, on the controls or the state, are left to the optimiser.
    """

    def __init__(self, problem: Problem) -> None:
        self._optimizer = SemilinearOptimizer()
        self._last: Iterate | None = None
        if spec_of(problem).settings.cost.noise is not None:
            problem = problem.replace({"cost.alpha": solve(problem).levels[-1]["alpha"]})
        with located(spec_of(problem).label), scratch():
            self._discretization = Discretization(problem, build_domain(problem))
        self._system = system = self._discretization.system
        self._settings = settings = SolverSettings(**dict(spec_of(problem).settings.solver))

        def tried(solver: StateSolver) -> StateSolver:
            """A failure later on would end the user's optimiser. Now another solver can still take over."""
            if solver.name == "multigrid":
                solver.solve(solver.solve(times(system.B, np.ones(len(system.r)))), transpose=True)
            return solver

        try:
            with user_options(settings.petsc):
                if system.nonlinearity is None:
                    self._state = self._optimizer.linear.kept.using(system, settings, _SOLVES, 1e-13, tried)
        except BaseException:
            self.close()
            raise
        self.size = len(system.r)
        self.lower, self.upper = system.constraints.lower.copy(), system.constraints.upper.copy()
        """The bounds at the control's nodes; infinite where there are none."""
        self.integrals = system.constraints.integrals.copy()
        """A control's integral is the sum over all ranks of `integrals @ u`, within its slice."""
        self.prices = np.zeros(self.size) if system.constraints.prices is None else system.constraints.prices.copy()
        """A sparsity adds `prices @ abs(u)` to the value, and `prices * sign(u)` to the gradient."""
        self._nodes = StateNodes(self._discretization.formulation, self._discretization.matrices.unknowns)
        bounds, none = system.state_bounds, np.full(len(self._nodes.values(system.f)), np.inf)
        self.state_lower, self.state_upper = (bounds.lower.copy(), bounds.upper.copy()) if bounds else (-none, none)
        """The bounds on `state_values`; infinite where there are none."""
        controls = self._discretization.formulation.controls
        ends = itertools.pairwise(itertools.accumulate((control.size for control in controls), initial=0))
        self.slices = {control.name: slice(*pair) for control, pair in zip(controls, ends, strict=True)}
        """Where each control's unknowns are in u. A constant's one number is on rank 0."""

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
            self._last = (
                evaluate(self._system, self._state, u) if self._system.nonlinearity is None else self._solved(u)
            )
        return self._last

    def _solved(self, u: Array) -> Iterate:
        """Solve a semilinear state equation: from the last state, or else from a uniform one."""
        settings = replace(self._settings, tolerance=1e-9)
        if self._last is not None:
            with contextlib.suppress(NoState):
                return self._optimizer.evaluate(self._system, settings, u, self._last.y).iterate
        return self._optimizer.evaluate(self._system, settings, u).iterate

    def _tangent_solve(self, u: Any, load: Array, transpose: bool = False) -> Array:
        """Solve with the state equation's derivative at these controls' state."""
        if self._system.nonlinearity is None:
            return self._state.solve(load, transpose)
        self._optimizer.tangent.move(self._system, self._at(u).y)
        with user_options(self._settings.petsc, quiet=True):
            return self._optimizer.tangent.solve(self._system, self._settings, load, 1e-12, transpose)

    def value(self, u: Any) -> float:
        return self._system.cost(self._at(u))

    def gradient(self, u: Any) -> Array:
        at = self._at(u)
        return self._system.gradient(at.u, at.z) + self.prices * np.sign(at.u)

    def hessian_action(self, u: Any, direction: Any) -> Array:
        system, at, p = self._system, self._at(u), self._checked(direction)
        with scratch():
            dy = self._tangent_solve(u, times(system.B, p))
            M = system.M if system.nonlinearity is None else lagrangian_hessian(system, at, convex=False)
            load = times(M, dy) + (times(system.state_term.hessian(at.y), dy) if system.state_term else 0)
            own = times(system.control_term.hessian(at.u), p) if system.control_term else 0
        pull = times(system.B_gradient, self._tangent_solve(u, load, transpose=True), transpose=True)
        return times(system.metric.N, p) + own + pull

    def state_values(self, u: Any) -> Array:
        """Return the state at the nodes that this rank owns."""
        return self._nodes.values(self._at(u).y).copy()

    def state_gradient(self, u: Any, weights: Any) -> Array:
        """Return the gradient of the sum over all ranks of `weights @ state_values(u)`."""
        weights = np.asarray(weights, dtype=float)
        if anywhere(self._system.comm, weights.shape != self.state_upper.shape):
            raise InputError(f"expected weights of shape {self.state_upper.shape}, not {weights.shape}.")
        adjoint = self._tangent_solve(self._checked(u), self._nodes.load(weights), transpose=True)
        return times(self._system.B, adjoint, transpose=True)

    def control(self, u: Any, name: str | None = None) -> fem.Function:
        """Return the control of this name, or else the first, as a `Function`."""
        spaces = {control.name: control for control in self._discretization.formulation.controls}
        if (name := name or next(iter(spaces))) not in spaces:
            raise InputError(f'there is no control "{name}". The problem has: {", ".join(spaces)}.')
        return spaces[name].function(self._checked(u)[self.slices[name]], name)

    def state(self, u: Any) -> fem.Function:
        """Return the state as a `Function`."""
        return self._discretization.state_functions(self._at(u).y)[self._discretization.formulation.state.index]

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
