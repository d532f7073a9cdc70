"""From a problem and a mesh to the system that the solvers take, and from its solution back to functions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl

from dcp.assembly.assembler import function
from dcp.binding.well_posedness import check_anchored
from dcp.binding.coefficients import diffusion_jump, may_resonate, peclet_number, sample_coefficients, unit_response
from dcp.discretize.control_bounds import constraints_of
from dcp.discretize.matrices import Matrices, matrix_settings
from dcp.binding.layout import CONTROL, OBSERVED
from dcp.discretize.formulation import Scheme
from dcp.discretize.boundary_smoothing import smoothing_of
from dcp.discretize.cost_terms import ControlTerm, Integral, StateTerms
from dcp.errors import warn
from dcp.forms.cost import control_product
from dcp.forms.equation import Piece
from dcp.mesh.domain import Domain
from dcp.parallel import Array, largest
from dcp.problem.model import Problem
from dcp.solvers.constraints import Projection
from dcp.linalg.matrices import dot, times
from dcp.solvers.system import Iterate, Physics, System

_JUMP = 2.0
"""The ratio of neighbouring cells' diffusion from which it is no longer smooth."""


@dataclass(frozen=True)
class Solution:
    """The optimum as functions. It holds no PETSc object."""

    scheme: Scheme
    state: list[Any]
    """A function for each of the method's blocks."""
    adjoint: list[Any]
    """The same, from the transposed system: its flux has the opposite sign of the state's."""
    control: Any
    active: Any
    """-1 where the control is at its lower bound, +1 at its upper, else 0."""
    multiplier: float
    """Of the integral constraint."""
    bounds: tuple[Array, Array]


class Discretization:
    """Close it after use, unless a later one has taken over its matrices."""

    def __init__(self, problem: Problem, domain: Domain, earlier: "Discretization | None" = None) -> None:
        """The matrices of an `earlier` discretisation on the same domain are used again, if they are the same."""
        self.scheme = scheme = Scheme(problem, domain)
        self.coefficients = sample_coefficients(scheme.data, scheme.operator_degree)
        check_anchored(scheme.data, scheme.assembler, self.coefficients)
        self.peclet = peclet_number(domain, self.coefficients, scheme.degree)
        self._warn_of_unfit_method()
        constraints, self.fixed = constraints_of(scheme.control)
        reusable = earlier is not None and earlier.scheme.domain is domain
        if (
            earlier is not None
            and reusable
            and matrix_settings(earlier.scheme.settings) == matrix_settings(scheme.settings)
        ):
            self.matrices: Matrices = earlier.matrices
        else:
            self.matrices = Matrices(scheme)
        try:
            self.system = self._system(constraints)
        except BaseException:
            if earlier is None or self.matrices is not earlier.matrices:
                self.close()
            raise

    def _warn_of_unfit_method(self) -> None:
        scheme = self.scheme
        if scheme.method.continuous and self.peclet > 1:
            warn(
                f"the cell Péclet number reaches {self.peclet:.3g}, and {scheme.method.name} is not upwinded: above 1 "
                "its solution may oscillate. Use an upwinded method such as sipg, or a finer mesh."
            )
        for caution in scheme.method.cautions():
            warn(caution)
        if scheme.method.reconstructed and diffusion_jump(scheme.domain, self.coefficients) > _JUMP:
            warn(
                f"the diffusion jumps between cells, and {scheme.method.name} fits one polynomial across the state's "
                "kink there, so it converges slowly. Use another method, such as sipg."
            )

    def close(self) -> None:
        self.matrices.close()

    def _system(self, constraints: Any) -> System:
        scheme, matrices = self.scheme, self.matrices
        data, state, control, alpha = scheme.data, scheme.state, scheme.control, scheme.settings.cost.alpha
        observed = scheme.parts.dx(scheme.load_degree, OBSERVED)
        d = matrices.unknowns.gradient(
            state.vector(state.only_scalar(data.target * state.test[state.index] * observed))
        )
        r, reference_cost = self._reference()
        constant = scheme.assembler.scalar(data.target**2 * observed) / 2 + alpha * reference_cost
        state_term = self._state_terms()
        if state_term is not None and state_term.linear:
            zero = np.zeros_like(d)
            d, constant, state_term = (
                d - state_term._finite(state_term.gradient(zero)),
                constant + state_term.value(zero),
                None,
            )
        control_term = None
        if control.data.control_term is not None:
            rule = max(scheme.load_degree, control.exact_degree(control.degree))
            control_term = ControlTerm(control, control.data.control_term, rule, constraints.lower, constraints.upper)
        f = matrices.unknowns.load(self._load(), data, scheme.assembler)
        scheme.require_finite(f, d, r, constant)
        return System(
            scheme.domain.comm, matrices.A, matrices.B, f, matrices.M, d, matrices.metric, r, alpha, constant,
            constraints, self._physics(), matrices.B_gradient, state_term, control_term,
        )  # fmt: skip

    def _load(self) -> Array:
        scheme, test, rule = self.scheme, self.scheme.state.test, self.scheme.load_degree
        method, parts, data = scheme.method, scheme.parts, scheme.data
        pieces = [(Piece(data.source, parts.dx(rule)), method.source_weight(test))]
        if not scheme.strong_control:
            pieces.append(
                (Piece(data.offset, parts.controlled(scheme.control.rule(rule))), scheme.control_weights(test))
            )
        for number, value, robin in data.sides:
            if number != CONTROL and not (robin is None and method.continuous):
                weights = method.dirichlet_weight(test) if robin is None else method.neumann_weight(test)
                pieces.append((Piece(value, parts.ds(rule, number)), weights))
        return scheme.state.vector(scheme.state.loads(pieces))

    def _reference(self) -> tuple[Array, float]:
        """Return the reference control's products with the basis functions, and half its squared norm."""
        control, reference = self.scheme.control, self.scheme.control.data.reference
        if isinstance(reference, ufl.classes.Zero):
            return np.zeros(control.size), 0.0
        if self.scheme.settings.method.interpolate_reference:
            values = control.interpolant(reference)
            r = times(self.matrices.metric.N, values)
            return r, dot(control.assembler.comm, r, values) / 2
        measure = control.living(self.scheme.load_degree)
        r = control.assembler.vector(control_product(control.norm, reference, control.test) * measure, control.space)
        return r, control.assembler.scalar(control_product(control.norm, reference, reference) * measure) / 2

    def _state_terms(self) -> StateTerms | None:
        scheme, integrals = self.scheme, []
        data, state, rule = scheme.data, scheme.state, max(scheme.load_degree, scheme.mass_degree)
        if data.state_term is not None:
            integrals.append(Integral("cost.state_term", data.state_term, scheme.parts.dx(rule, OBSERVED), state.index))
        on_boundary = next(
            i for i, weight in enumerate(scheme.method.neumann_weight(state.test)) if weight is state.test[i]
        )
        for number, integrand in data.boundary_terms.items():
            measure = scheme.parts.ds(scheme.control.rule(rule) if number == CONTROL else rule, number)
            integrals.append(Integral("cost.boundary_term", integrand, measure, on_boundary))
        return StateTerms(state, self.matrices.unknowns, integrals) if integrals else None

    def _physics(self) -> Physics:
        scheme, control, domain = self.scheme, self.scheme.control, self.scheme.domain
        gain = np.nan_to_num(control.at_nodes(control.data.gain), posinf=0, neginf=0)
        response = largest(domain.comm, np.abs(gain)) * unit_response(scheme.data, self.coefficients)
        exact = self.matrices.B_gradient is self.matrices.B
        smoothing = smoothing_of(control, self.coefficients, partial(self.matrices.boundary_laplacian, control))
        resonant = may_resonate(scheme.data, scheme.assembler, self.coefficients)
        return Physics(gain, scheme.parts.distributed, response, self.peclet, resonant, smoothing if exact else None)

    def solution(self, optimum: Iterate, active: Projection) -> Solution:
        state, space, unknowns = self.scheme.state, self.scheme.control.space, self.matrices.unknowns
        constraints = self.system.constraints
        return Solution(
            self.scheme,
            state.assign(state.functions(), unknowns.expand(optimum.y)),
            state.assign(state.functions(), unknowns.expand_adjoint(optimum.z)),
            function(space, optimum.u, "control"),
            function(space, np.where(self.fixed, 0, active.active), "active_set"),
            active.multiplier if abs(active.multiplier) > np.finfo(float).tiny else 0.0,
            (np.where(self.fixed, -np.inf, constraints.lower), np.where(self.fixed, np.inf, constraints.upper)),
        )
