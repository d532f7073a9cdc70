"""The reduced cost and its derivatives at given controls. `ReducedCost` and `check` are built on it."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dcp.discretize.discretization import Discretization
from dcp.errors import errors_located_at
from dcp.evaluate.figures.control_figures import control_costs
from dcp.evaluate.figures.cost import accurate_cost
from dcp.evaluate.figures.misfits import squares_at_all_nodes
from dcp.linalg.arena import temporary_arena
from dcp.linalg.petsc_options import user_options
from dcp.mesh.build import build_domain
from dcp.model.iterate import Iterate
from dcp.model.settings import SolverSettings
from dcp.model.state_newton import SOLVES_PER_LINEARIZATION, NoState
from dcp.parallel import Array, anywhere
from dcp.problem.model import Problem, spec_of

_SOLVES = 200
"""The number of state solves that an optimiser is expected to ask for. The state solver is chosen by it."""
_ACCURACY = 1e-13
"""The accuracy of a linear equation's solves: near round-off, so that differences of costs mean something."""
_NONLINEAR_ACCURACY = 1e-11
"""The accuracy of a nonlinear equation's adjoint. Its state is more accurate still."""


class _Evaluation(NamedTuple):
    """Controls with their state, and with their adjoint once that has been asked for."""

    u: Array
    y: Array
    z: Array | None = None


class CostEvaluator:
    """Evaluates a problem's model at given controls, and remembers the last point. Close it after use.

    All methods are collective. The controls u are the unknowns that this rank owns, and must not be changed later.
    """

    def __init__(self, problem: Problem) -> None:
        spec = spec_of(problem)
        self.settings = SolverSettings(**dict(spec.settings.solver))
        with errors_located_at(spec.label), temporary_arena():
            self.discretization = Discretization(problem, build_domain(problem))
        self.model = self.discretization.model
        self._last: _Evaluation | None = None
        self._options = self.settings.solve_options(_NONLINEAR_ACCURACY, SOLVES_PER_LINEARIZATION)
        if self.model.equation.linear:
            self._options = self.settings.solve_options(_ACCURACY, _SOLVES)
        try:
            with user_options(self.settings.petsc, quiet=not self.model.equation.linear):
                self._try_the_solver()
        except BaseException:
            self.close()
            raise

    def _try_the_solver(self) -> None:
        """Solve a linear equation once, so that a singular matrix or a misspelt option shows at the start."""
        if self.model.equation.linear:
            linearization = self.model.equation.linear_part
            linearization.solve(linearization.control_load(np.ones(self.model.controls.size)), self._options)

    def close(self) -> None:
        """Free the matrices and the factors."""
        self.discretization.close()

    def _evaluation(self, u: Array) -> _Evaluation:
        """Return the last evaluation if it is of these controls, and else solve for their state."""
        if self._last is not None and not anywhere(self.model.comm, u != self._last.u):
            return self._last
        guess = None
        if self.model.equation.linear:
            self._last = None  # frees its memory
        elif self._last is not None:
            guess = self._last.y
        with user_options(self.settings.petsc, quiet=True):
            try:
                y = self.model.state_of(u, self._options, guess)
            except NoState:
                if guess is None:
                    raise
                y = self.model.state_of(u, self._options)
        self._last = _Evaluation(u, y)
        return self._last

    def state(self, u: Array) -> Array:
        """Return the state of these controls. A nonlinear equation is solved from the last state, if that serves."""
        return self._evaluation(u).y

    def point(self, u: Array) -> Iterate:
        """Return these controls with their state and adjoint."""
        u, y, z = self._evaluation(u)
        if z is None:
            with user_options(self.settings.petsc, quiet=True):
                z = self.model.with_adjoint(u, y, self._options).z
            self._last = _Evaluation(u, y, z)
        return Iterate(u, y, z)

    def value(self, u: Array) -> float:
        """Return the cost. Where the adjoint is cheap, it makes up for an iterative solver's error in the state."""
        discretization = self.discretization
        if self.model.equation.has_cheap_adjoint():
            at = self.point(u)
        else:
            y = self.state(u)
            at = Iterate(u, y, z=np.broadcast_to(0.0, len(y)))

        def sum_of_parts() -> float:
            misfit = squares_at_all_nodes(discretization, at.y, u)[0] / 2
            of_controls = sum(control_costs(discretization, u, self._control_functions))
            return misfit + of_controls + discretization.further_terms(at)

        return accurate_cost(self.model, at, sum_of_parts)

    @cached_property
    def _control_functions(self) -> list[fem.Function]:
        """A function in each control's space. All values use the same ones, and so the same forms."""
        return [space.zero_function() for space in self.discretization.formulation.controls]

    def smooth_gradient(self, u: Array) -> Array:
        """Return the cost's partial derivatives, without those of its L1 term."""
        return self.model.gradient(self.point(u))

    def hessian_action(self, u: Array, direction: Array) -> Array:
        """Return the product of the cost's Hessian at u with a direction."""
        model = self.model
        at = self.point(u)
        product = model.controls.metric.N.apply(direction)
        with temporary_arena(), user_options(self.settings.petsc, quiet=True):
            hessian = model.lagrangian_hessian(at, convex=False)
            for state_term in model.state_terms:
                hessian = replace(hessian, M=hessian.M.plus(state_term.hessian(at.y)))
            for control_term in model.control_terms:
                product += control_term.hessian(u).apply(direction)
            linearization = model.equation.linearize(at.y, u)
            return product + model.reduced_hessian(linearization, hessian, self._options).apply(direction)

    def state_response(self, u: Array, direction: Array) -> Array:
        """Return the state's derivative at u, in a direction of the controls."""
        linearization = self.model.equation.linearize(self.state(u), u)
        with user_options(self.settings.petsc, quiet=True):
            return linearization.solve(linearization.control_load(direction), self._options)

    def final_state(self, u: Array) -> Array:
        """Return the state's unknowns; in time, those at the end."""
        nodes = self.discretization.formulation.nodes
        return nodes.final(nodes.rows(self.state(u)))

    def final_state_gradient(self, u: Array, weights: Array) -> Array:
        """Return the gradient, by the controls, of the scalar product of `weights` with `final_state(u)`.

        Args:
            weights: One for each of this rank's unknowns of the state at one node in time.
        """
        nodes = self.discretization.formulation.nodes
        load = np.outer([nodes.final_share(node) for node in range(nodes.count)], weights).ravel()
        linearization = self.model.equation.linearize(self.state(u), u)
        with user_options(self.settings.petsc, quiet=True):
            adjoint = linearization.solve(load, self._options, transpose=True, overwrite=True)
        return linearization.control_gradient(adjoint, exact=True)
