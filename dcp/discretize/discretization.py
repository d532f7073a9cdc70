"""From a problem and a mesh to the system that the solvers take, and from its solution back to functions."""

import numpy as np
import ufl
from dolfinx import fem

from dcp.binding.coefficients import diffusion_jump, peclet_number, sample_coefficients
from dcp.binding.well_posedness import check_anchored, check_weights
from dcp.discretize.control_bounds import constraints_of
from dcp.discretize.control_space import ControlSpace
from dcp.discretize.cost_terms import control_terms, state_terms
from dcp.discretize.formulation import Formulation
from dcp.discretize.matrices import Matrices, matrix_settings
from dcp.discretize.nonlinear_terms import NonlinearTerms
from dcp.discretize.physics import physics_of
from dcp.discretize.solution import ControlSolution, Solution
from dcp.discretize.state_nodes import contact_of, state_bounds
from dcp.discretize.tracking import target_squares, tracking_load
from dcp.errors import warn
from dcp.forms.cost import control_product
from dcp.forms.equation import Piece
from dcp.linalg.arena import scratch
from dcp.linalg.matrices import Rows, dot, from_rows, times
from dcp.mesh.domain import Domain
from dcp.parallel import Array
from dcp.problem.model import Problem
from dcp.solvers.constraints import Constraints, Projection
from dcp.solvers.system import Iterate, Start, System

_JUMP = 2.0
"""The ratio of neighbouring cells' diffusion from which it is no longer smooth."""


class Discretization:
    """A problem's matrices and loads on one mesh. Close it after use, unless a later one has taken its matrices."""

    def __init__(self, problem: Problem, domain: Domain, earlier: "Discretization | None" = None) -> None:
        """Take over the matrices of an `earlier` one on the same domain if they are the same. That ends its use."""
        self.formulation = formulation = Formulation(problem, domain)
        self.coefficients = sample_coefficients(formulation.data, formulation.operator_degree)
        check_anchored(formulation.data, formulation.assembler, self.coefficients)
        check_weights(formulation.data, formulation.assembler, formulation.load_degree)
        self.peclet = peclet_number(domain, self.coefficients, formulation.degree)
        self._warn_of_doubtful_choices()
        constraints, self.fixed = constraints_of(formulation.data, formulation.controls)
        reusable = earlier.matrices if earlier is not None and earlier._serves(formulation) else None
        self.matrices: Matrices = reusable or Matrices(formulation)
        try:
            self.system = self._system(constraints)
        except BaseException:
            if reusable is None:
                self.close()
            raise

    def _serves(self, other: Formulation) -> bool:
        own = self.formulation
        return own.domain is other.domain and matrix_settings(own.spec) == matrix_settings(other.spec)

    def _warn_of_doubtful_choices(self) -> None:
        method, spec = self.formulation.method, self.formulation.spec
        if method.continuous and self.peclet > 1:
            warn(
                f"the cell Péclet number reaches {self.peclet:.3g}, and {method.name} is not upwinded: above 1 "
                "its solution may oscillate. Use an upwinded method such as sipg, or a finer mesh."
            )
        for caution in method.cautions():
            warn(caution)
        if method.reconstructed and diffusion_jump(self.formulation.domain, self.coefficients) > _JUMP:
            warn(
                f"the diffusion jumps between cells, and {method.name} fits one polynomial across the state's "
                "kink there, so it converges slowly. Use another method, such as sipg."
            )
        if spec.settings.cost.alpha is not None and all(control.table.alpha for control in spec.controls):
            warn("cost.alpha has no effect, as every control has its own alpha.")

    def close(self) -> None:
        self.matrices.close()

    def _system(self, constraints: Constraints) -> System:
        formulation, matrices, unknowns = self.formulation, self.matrices, self.matrices.unknowns
        self.target_squares = target_squares(formulation)
        d, constant = tracking_load(formulation, self.target_squares)
        d = unknowns.gradient(d)
        blocks = (block.product for block in matrices.metric_blocks)
        references, self.reference_costs = zip(*map(self._reference, formulation.controls, blocks), strict=True)
        """What each control costs where it is 0."""
        r, constant = np.concatenate(references), constant + sum(self.reference_costs)
        state_term = state_terms(formulation, unknowns)
        if state_term is not None and state_term.linear:
            zero = np.zeros_like(d)
            d, constant, state_term = d - state_term.finite_gradient(zero), constant + state_term.value(zero), None
        self._load = self._assembled_load()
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

    def _assembled_load(self) -> Array:
        formulation, state = self.formulation, self.formulation.state
        loads = formulation.loads()
        pieces = [
            (Piece(value, measure), kind.weights(formulation.method, state.test)) for kind, value, measure in loads
        ]
        load, sources = state.vector(state.loads(pieces)), formulation.data.point_sources
        if sources is None:
            return load
        layout = formulation.layout
        return load + state.point_source(
            *sources, formulation.block_seen_on(layout.boundary), layout.dirichlet.mask | layout.axis
        )

    def _reference(self, control: ControlSpace, product: Rows) -> tuple[Array, float]:
        """Return a reference's products with the basis functions, and half its squared norm; both times alpha."""
        reference, spec, alpha = control.data.reference, control.data.spec, float(control.data.alpha)
        if isinstance(reference, ufl.classes.Zero):
            return np.zeros(control.size), 0.0
        if self.formulation.settings.method.interpolate_reference and not spec.constant:
            values = control.interpolant(reference)
            with scratch():
                r = alpha * times(from_rows(control.comm, product, control.size), values)
            return r, dot(control.comm, r, values) / 2
        measure = control.living(self.formulation.load_degree)
        r = control.vector(control_product(spec.norm, reference, control.test) * measure)
        return alpha * r, alpha * control.assembler.scalar(
            control_product(spec.norm, reference, reference) * measure
        ) / 2

    def solution(self, at: Iterate, active: Projection) -> Solution:
        """Return the solvers' vectors as functions."""
        formulation, state, unknowns = self.formulation, self.formulation.state, self.matrices.unknowns
        constraints, multipliers, controls = self.system.constraints, iter(active.multipliers), []
        flags = np.where(self.fixed, 0, active.active)
        bounds = np.where(self.fixed, -np.inf, constraints.lower), np.where(self.fixed, np.inf, constraints.upper)
        shares = map(formulation.split_controls, (at.u, flags, *bounds))
        for space, u, own_flags, lower, upper in zip(formulation.controls, *shares, strict=True):
            table = space.data.spec.table
            multiplier = 0.0 if table.min_integral is None and table.max_integral is None else float(next(multipliers))
            controls.append(
                ControlSolution(
                    space=space,
                    function=space.function(u, space.name),
                    active=space.function(own_flags, "active_set"),
                    multiplier=multiplier if abs(multiplier) > np.finfo(float).tiny else 0.0,
                    lower=space.coefficients(lower),
                    upper=space.coefficients(upper),
                )
            )
        load = self._load - self.nonlinearity.assembled(at.y) if self.nonlinearity else self._load
        return Solution(
            formulation=formulation,
            state=state.assign(state.functions(), unknowns.expand_state(at.y, at.u, self._load)),
            adjoint=state.assign(state.functions(), unknowns.expand_adjoint(at.z)),
            controls=controls,
            unknowns=Start(at.u, flags.astype(np.int8)),
            reactions=unknowns.reactions(at.y, at.u, load),
            contact=contact_of(state.scalar, self.system.state_bounds, at) if self.system.state_bounds else None,
        )

    def state_functions(self, y: Array) -> list[fem.Function]:
        """Return a state as one function for each of the method's blocks, but with a flux of 0: no cost sees that."""
        state = self.formulation.state
        return state.assign(state.functions(), self.matrices.unknowns.expand(y))
