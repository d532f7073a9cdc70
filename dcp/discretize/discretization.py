"""From a problem and a mesh to the system that the solvers take, and from its solution back to functions."""

import numpy as np
from dolfinx import fem

from dcp.binding.coefficients import peclet_number, sample_coefficients
from dcp.binding.well_posedness import check_anchored, check_weights
from dcp.discretize.cautions import warn_of_doubtful_choices
from dcp.discretize.controls.bounds import constraints_of
from dcp.discretize.cost_terms import control_terms, state_terms
from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import Matrices, same_matrices
from dcp.discretize.nonlinear_terms import NonlinearTerms
from dcp.discretize.observations.tracking import target_squares, tracking_load
from dcp.discretize.physics import physics_of
from dcp.discretize.solution import HeldControls, Solution
from dcp.discretize.state_nodes import contact_of, state_bounds
from dcp.mesh.domain import Domain
from dcp.model.constraints import Constraints, Projection
from dcp.parallel import Array
from dcp.problem.model import Problem
from dcp.solvers.system import Iterate, System


class Discretization:
    """A problem's matrices and loads on one mesh. Close it after use, unless a later one has taken its matrices."""

    def __init__(self, problem: Problem, domain: Domain, earlier: "Discretization | None" = None) -> None:
        """Take over the matrices of an `earlier` one on the same domain if they are the same. That ends its use."""
        self.formulation = formulation = Formulation(problem, domain)
        self.coefficients = sample_coefficients(formulation.data, formulation.operator_degree)
        check_anchored(formulation.data, formulation.assembler, self.coefficients)
        check_weights(formulation.data, formulation.assembler, formulation.load_degree)
        self.peclet = peclet_number(domain, self.coefficients, formulation.degree)
        warn_of_doubtful_choices(formulation, self.coefficients, self.peclet)
        constraints, self.fixed = constraints_of(formulation)
        reusable = earlier.matrices if earlier is not None and same_matrices(earlier.formulation, formulation) else None
        self.matrices: Matrices = reusable or Matrices(formulation)
        try:
            self.system = self._system(constraints)
        except BaseException:
            if reusable is None:
                self.close()
            raise

    def close(self) -> None:
        self.matrices.close()

    def _system(self, constraints: Constraints) -> System:
        """Assemble the loads, and join them with the matrices."""
        formulation, matrices, unknowns = self.formulation, self.matrices, self.matrices.unknowns
        self.target_squares = target_squares(formulation)
        d, constant = tracking_load(formulation, self.target_squares)
        d = unknowns.gradient(d)
        loads = map(formulation.reference_load, formulation.controls, matrices.metric_blocks)
        references, self.reference_costs = zip(*loads, strict=True)
        """What each control costs where it is 0."""
        r, constant = np.concatenate(references), constant + sum(self.reference_costs)
        self._state_terms = state_term = state_terms(formulation, unknowns)
        if state_term is not None and state_term.linear:  # then it is only a further load
            zero = np.zeros_like(d)
            d, constant, state_term = d - state_term.finite_gradient(zero), constant + state_term.value(zero), None
        self._load = formulation.load()
        self.nonlinearity = NonlinearTerms(formulation, unknowns) if formulation.data.nonlinear_terms else None
        f = unknowns.load(self._load, formulation.data, formulation.assembler)
        formulation.require_finite(f, d, r, constant)
        return System(
            comm=formulation.domain.comm,
            A=matrices.A,
            B=matrices.B,
            B_gradient=matrices.B_gradient,
            f=f,
            M=matrices.M,
            d=d,
            metric=matrices.metric(formulation.controls),
            r=r,
            constant=constant,
            constraints=constraints,
            physics=physics_of(formulation, matrices, self.coefficients, self.peclet),
            state_term=state_term,
            control_term=control_terms(formulation, constraints),
            state_bounds=state_bounds(formulation, unknowns),
            nonlinearity=self.nonlinearity,
        )

    def further_terms(self, at: Iterate) -> float:
        """Return the sum of cost.state_term, cost.boundary_term and cost.control_term."""
        in_state = self._state_terms.value(at.y) if self._state_terms else 0.0
        in_controls = self.system.control_term.value(at.u) if self.system.control_term else 0.0
        return in_state + in_controls

    def held(self, u: Array, active: Projection) -> HeldControls:
        """Return the controls with their bounds and their active set."""
        return HeldControls.of(u, active, self.system.constraints, self.fixed)

    def solution(self, at: Iterate, active: Projection) -> Solution:
        """Return the solvers' vectors as functions."""
        formulation, state, unknowns = self.formulation, self.formulation.state, self.matrices.unknowns
        held = self.held(at.u, active)
        load = self._load - self.nonlinearity.assembled(at.y) if self.nonlinearity else self._load
        return Solution(
            formulation=formulation,
            state=state.assign(state.functions(), unknowns.expand_state(at.y, at.u, self._load)),
            adjoint=state.assign(state.functions(), unknowns.expand_adjoint(at.z)),
            controls=held.solutions(formulation),
            unknowns=held.as_start(),
            reactions=unknowns.reactions(at.y, at.u, load),
            contact=contact_of(state.scalar, self.system.state_bounds, at) if self.system.state_bounds else None,
        )

    def state_functions(self, y: Array) -> list[fem.Function]:
        """Return a state as one function for each of the method's blocks, but with a flux of 0: no cost sees that."""
        state = self.formulation.state
        return state.assign(state.functions(), self.matrices.unknowns.expand(y))
