"""The reduced cost and its derivatives at given controls. `ReducedCost` and `check` are built on it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dcp.discretize.cases import DiscreteCases
from dcp.errors import errors_located_at
from dcp.evaluate.figures.control_figures import control_costs
from dcp.evaluate.figures.cost import accurate_cost
from dcp.evaluate.figures.misfits import squares_at_all_nodes
from dcp.linalg.arena import temporary_arena
from dcp.linalg.petsc_options import user_options
from dcp.mesh.build import build_domain
from dcp.model.iterate import Iterate
from dcp.model.peaks import Peak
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
            self.cases = DiscreteCases(problem, build_domain(problem), with_slacks=False)
        self.discretization = self.cases.first
        self.model = self.cases.model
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
        self.cases.close()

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
        if self.model.equation.has_cheap_adjoint():
            at = self.point(u)
        else:
            y = self.state(u)
            at = Iterate(u, y, z=np.broadcast_to(0.0, len(y)))
        return accurate_cost(self.model, at, lambda: self._sum_of_parts(at))

    def _sum_of_parts(self, at: Iterate) -> float:
        """Return the cost as the sum of its parts, each free of cancellation."""
        joint = self.cases.joint
        points = joint.points(at)
        control_term = sum(term.value(at.u) for term in self.model.control_terms)
        cost = control_term
        of_controls = []
        for case, place, own, functions in zip(
            self.cases.all, joint.layout.places, points, self._functions, strict=True
        ):
            misfit = squares_at_all_nodes(case, own.y, own.u)[0] / 2 + case.coupled_costs(own)
            cost += place.weight * (misfit + case.further_terms(own) - control_term)
            of_controls.append(control_costs(case, own.u, functions))
        for entry in joint.layout.entries:
            weight = 1.0 if entry.is_shared else joint.layout.places[entry.case].weight
            cost += weight * of_controls[entry.case][entry.member]
        return cost

    @cached_property
    def _functions(self) -> list[list[fem.Function]]:
        """A function in each control's space, for each case. All values use the same ones, and so the same forms."""
        return [[space.zero_function() for space in case.formulation.controls] for case in self.cases.all]

    def smooth_branch(self, at: Array) -> Callable[[Array], float]:
        """Return the cost without its L1 term, and with each extreme value at the place that some controls give it."""
        joint = self.cases.joint
        peaks = [
            (place, term, term.branch(self.state(at)[place.state], at[place.controls]))
            for case, place in zip(joint.cases, joint.layout.places, strict=True)
            for term in case.model.coupled_terms
            if isinstance(term, Peak)
        ]

        def value(u: Array) -> float:
            cost = self.value(u) - self.model.controls.constraints.l1_cost(u)
            for place, peak, branch in peaks:
                own = (self.state(u)[place.state], u[place.controls])
                cost += place.weight * (branch(*own) - peak.value(*own))
            return cost

        return value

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

    def final_states(self, u: Array) -> list[Array]:
        """Return the state's unknowns in each load case; in time, those at the end."""
        y = self.state(u)
        pairs = zip(self.cases.all, self.cases.joint.layout.places, strict=True)
        return [case.formulation.nodes.final(case.formulation.nodes.rows(y[place.state])) for case, place in pairs]

    def final_state_gradient(self, u: Array, weights: Sequence[Array]) -> Array:
        """Return the gradient, by the controls, of the scalar product of `weights` with `final_states(u)`.

        Args:
            weights: For each case, one for each of this rank's unknowns of the state at one node in time.
        """
        loads = []
        for case, own in zip(self.cases.all, weights, strict=True):
            nodes = case.formulation.nodes
            loads.append(np.outer([nodes.final_share(node) for node in range(nodes.count)], own).ravel())
        linearization = self.model.equation.linearize(self.state(u), u)
        with user_options(self.settings.petsc, quiet=True):
            adjoint = linearization.solve(np.concatenate(loads), self._options, transpose=True, overwrite=True)
        return linearization.control_gradient(adjoint, exact=True)
