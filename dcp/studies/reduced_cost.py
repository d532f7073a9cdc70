"""The cost as a function of the control alone, for other optimisers."""

import contextlib
import itertools
from dataclasses import replace
from typing import Any, Self

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dcp.assembly.assembler import owned_size
from dcp.discretize.discretization import Discretization
from dcp.discretize.state_nodes import StateNodes
from dcp.discretize.time_discretization import TimeDiscretization, discretized
from dcp.discretize.time_matrices import TimeMatrices
from dcp.errors import InputError, located
from dcp.evaluate.figures.cost import has_cancelled, steady_cost
from dcp.evaluate.figures.misfits import squares_and_size
from dcp.evaluate.figures.over_time import misfit_over_time
from dcp.linalg.arena import scratch
from dcp.linalg.matrices import times
from dcp.linalg.petsc_options import user_options
from dcp.linalg.state_solver import StateSolver
from dcp.mesh.build import build_domain
from dcp.parallel import Array, anywhere, total
from dcp.problem.model import Problem, spec_of
from dcp.solvers.linearization import lagrangian_hessian
from dcp.solvers.quadratic.first_order import evaluate
from dcp.solvers.quadratic.planning import SolverSettings
from dcp.solvers.semilinear import SemilinearOptimizer
from dcp.solvers.state_newton import NoState
from dcp.solvers.system import Iterate, costs_by_unknown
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
        self._settings = settings = SolverSettings(**dict(spec_of(problem).settings.solver))
        with located(spec_of(problem).label), scratch(), user_options(settings.petsc, quiet=True):
            self._discretization = discretization = discretized(problem, build_domain(problem))

        def tried(solver: StateSolver) -> StateSolver:
            """Try an iterative solver now, while another can take over. A later failure would end the optimiser."""
            if solver.name == "multigrid":
                solver.solve(solver.solve(times(system.B, np.ones(len(system.r)))), transpose=True)
            return solver

        try:
            with user_options(settings.petsc):
                self._system = system = discretization.system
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
        self.prices = (
            np.zeros(self.size) if system.constraints.l1_weights is None else system.constraints.l1_weights.copy()
        )
        """A sparsity adds `prices @ abs(u)` to the value, and `prices * sign(u)` to the gradient."""
        matrices = discretization.matrices
        self._unknowns = matrices.nodes[0].unknowns if isinstance(matrices, TimeMatrices) else matrices.unknowns
        self._nodes = StateNodes(discretization.formulation, self._unknowns)
        bounds, none = system.state_bounds, np.full(owned_size(discretization.formulation.state.scalar), np.inf)
        self.state_lower, self.state_upper = (bounds.lower.copy(), bounds.upper.copy()) if bounds else (-none, none)
        """The bounds on `state_values`; infinite where there are none."""
        schedule, controls = discretization.formulation.schedule, discretization.formulation.controls
        self.times = None if schedule is None else schedule.grid.times.copy()
        """With [time]: the nodes. A control that varies has its unknowns for one after the other."""
        ends = itertools.pairwise(itertools.accumulate(system.metric.sizes, initial=0))
        self.slices = {control.name: slice(*pair) for control, pair in zip(controls, ends, strict=True)}
        """Where each control's unknowns are in u. A constant's one number is on rank 0."""

    def _checked(self, u: ArrayLike) -> Array:
        """Return a copy of the user's array or PETSc vector. Refuse one of the wrong size."""
        if not self._discretization.matrices.arena.objects:
            raise InputError("this reduced cost has been closed.")
        u = np.array(getattr(u, "array_r", u), dtype=float)
        if anywhere(self._system.comm, u.shape != (self.size,)):
            raise InputError(f"expected a control of shape ({self.size},), not {u.shape}.")
        return u

    def _at(self, u: ArrayLike) -> Iterate:
        """Return these controls with their state and adjoint. Those of the last controls are remembered."""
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

    def _tangent_solve(self, u: ArrayLike, load: Array, transpose: bool = False) -> Array:
        """Solve with the state equation's derivative at these controls' state."""
        if self._system.nonlinearity is None:
            return self._state.solve(load, transpose)
        self._optimizer.tangent.move(self._system, self._at(u).y)
        with user_options(self._settings.petsc, quiet=True):
            return self._optimizer.tangent.solve(self._system, self._settings, load, 1e-12, transpose)

    def value(self, u: ArrayLike) -> float:
        """Return the cost of these controls."""
        if isinstance(self._discretization, TimeDiscretization):
            return self._value_in_time(self._discretization, self._checked(u))
        return self._steady_value(self._discretization, self._at(u))

    @staticmethod
    def _value_in_time(in_time: TimeDiscretization, u: Array) -> float:
        cost = in_time.cost(u, in_time.sweeps.states(u, in_time.evolution.f))
        if not has_cancelled(cost, in_time.evolution.constant):
            return cost
        return misfit_over_time(in_time, u)[0] / 2 + sum(in_time.control_costs(u)) + in_time.further_terms(u)

    def _steady_value(self, steady: Discretization, at: Iterate) -> float:
        cost = self._system.cost(at)
        if not has_cancelled(cost, self._system.constant):
            return cost
        misfit = squares_and_size(steady.formulation, steady.state_functions(at.y))[0] / 2
        costs = costs_by_unknown(self._system.metric, self._system.r, self._system.constraints, at.u)
        controls = sum(steady.reference_costs) + total(self._system.comm, costs)
        return steady_cost(steady, at, misfit + controls + steady.further_terms(at))

    def _last_state(self, u: ArrayLike) -> Array:
        """Return the state's unknowns: with [time], those at the end."""
        if isinstance(in_time := self._discretization, TimeDiscretization):
            return in_time.schedule.grid.final(in_time.sweeps.states(self._checked(u), in_time.evolution.f))
        return self._at(u).y

    def gradient(self, u: ArrayLike) -> Array:
        """Return the cost's partial derivatives by the unknowns that this rank owns."""
        at = self._at(u)
        return self._system.gradient(at.u, at.z) + self.prices * np.sign(at.u)

    def hessian_action(self, u: ArrayLike, direction: ArrayLike) -> Array:
        """Return the product of the cost's Hessian at u with a direction."""
        system, at, p = self._system, self._at(u), self._checked(direction)
        with scratch():
            dy = self._tangent_solve(u, times(system.B, p))
            M = system.M if system.nonlinearity is None else lagrangian_hessian(system, at, convex=False)
            load = times(M, dy) + (times(system.state_term.hessian(at.y), dy) if system.state_term else 0)
            own = times(system.control_term.hessian(at.u), p) if system.control_term else 0
        pull = times(system.B_gradient, self._tangent_solve(u, load, transpose=True), transpose=True)
        return times(system.metric.N, p) + own + pull

    def state_values(self, u: ArrayLike) -> Array:
        """Return the state at the nodes that this rank owns; with [time], at the end."""
        return self._nodes.values(self._last_state(u)).copy()

    def state_gradient(self, u: ArrayLike, weights: ArrayLike) -> Array:
        """Return the gradient of the sum over all ranks of `weights @ state_values(u)`."""
        weights = np.asarray(weights, dtype=float)
        if anywhere(self._system.comm, weights.shape != self.state_upper.shape):
            raise InputError(f"expected weights of shape {self.state_upper.shape}, not {weights.shape}.")
        u, load = self._checked(u), self._nodes.load(weights)
        if self._system.sweeps is not None:
            return self._system.sweeps.gradient(lambda _: 0 * load, load)
        adjoint = self._tangent_solve(u, load, transpose=True)
        return times(self._system.B, adjoint, transpose=True)

    def control(self, u: ArrayLike, name: str | None = None) -> fem.Function:
        """Return the control of this name, or else the first, as a `Function`; with [time], at the last node."""
        spaces = {control.name: control for control in self._discretization.formulation.controls}
        if (name := name or next(iter(spaces))) not in spaces:
            raise InputError(f'there is no control "{name}". The problem has: {", ".join(spaces)}.')
        own = self._checked(u)[self.slices[name]]
        return spaces[name].function(own[len(own) - spaces[name].size :], name)

    def state(self, u: ArrayLike) -> fem.Function:
        """Return the state as a `Function`; with [time], at the end."""
        space = self._discretization.formulation.state
        return space.assign(space.functions(), self._unknowns.expand(self._last_state(u)))[space.index]

    def close(self) -> None:
        """Free the matrices and factors."""
        self._optimizer.close()
        self._discretization.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def reduced_cost(problem: Problem, **options: Any) -> ReducedCost:
    """Return the problem's reduced cost. `options` are those of `Problem.replace`."""
    return ReducedCost(configured(problem, options))
