"""A problem on a mesh with a method: its parts, data, spaces and quadrature rules."""

from functools import cached_property

import numpy as np

from dcp.assembly.assembler import Assembler
from dcp.binding.well_posedness import blame_not_finite
from dcp.binding.coefficients import greatest_resistance, is_constant, may_jump_within_cells
from dcp.discretize.control_space import ControlSpace
from dcp.binding.problem_data import Data
from dcp.discretize.control_mesh import FinerMesh
from dcp.binding.layout import CELL_BOUNDARIES, CONTROL, WEAK, Parts, positive_degree
from dcp.discretize.state_space import StateSpace
from dcp.forms.equation import Geometry
from dcp.forms.method import Fields, Options
from dcp.forms.sipg import TOLERATED_VARIATION
from dcp.mesh.domain import Domain
from dcp.mesh.limits import check_control
from dcp.parallel import Array, anywhere
from dcp.problem.model import Problem


class Scheme:
    def __init__(self, problem: Problem, domain: Domain) -> None:
        self.problem, self.settings, self.domain = problem, problem._settings, domain
        table, method = self.settings.method, problem._method
        self.degree = k = table.degree
        self.parts = Parts(self.settings, domain)
        masks = self.parts.cell_masks if self.parts.distributed else self.parts.facet_masks
        check_control(problem, self.settings.control, domain, masks[CONTROL])
        self.data = Data(self.settings, self.parts)
        self.assembler = Assembler(domain)
        self.state = StateSpace(method.blocks(domain.mesh.ufl_cell(), k), self.assembler)
        self.finer = FinerMesh(self.data, self.assembler) if self.settings.control.refine else None
        home = self.finer or self
        self.control = ControlSpace(problem, home.data, home.assembler)
        self.strong_control = (
            method.continuous
            and self.data.kind == "dirichlet"
            and self.control.family == "continuous"
            and self.control.degree <= k
        )
        """The control is the trace of a continuous state."""
        if not method.continuous:
            self.parts.add_facets(WEAK, self.parts.dirichlet)
        elif self.data.kind == "dirichlet" and not self.strong_control:
            self.parts.add_facets(WEAK, self.parts.facet_masks[CONTROL])
        if any(block.on_facets for block in self.state.blocks):
            self.parts.add_cell_boundaries()

        L = self.data.operator
        coefficients = (
            L.diffusion,
            L.convection,
            L.reaction,
            self.data.gain,
            *(s.robin for s in self.data.sides if s.robin is not None),
        )
        variable = not all(map(is_constant, coefficients))
        self.mass_degree = 2 * k + 2 * (not domain.affine)
        self.operator_degree = positive_degree(domain.cell_type, self.mass_degree + 2 * variable)
        self.coupling_degree = max(
            self.control.exact_degree(k) + 2 * variable, self.operator_degree * (not self.parts.distributed)
        )
        self.load_degree = table.quadrature or 2 * k + 4
        resistance, variation = greatest_resistance(self.data, self.operator_degree)
        if variation > TOLERATED_VARIATION or any(map(may_jump_within_cells, coefficients)):
            # Two rules would see a jump in two places, and a load such as reaction × 300 K would miss its own term.
            common = max(self.operator_degree, self.coupling_degree, self.load_degree)
            self.operator_degree = self.coupling_degree = self.load_degree = positive_degree(domain.cell_type, common)
            resistance = greatest_resistance(self.data, self.operator_degree)[0]
        penalty = None if table.penalty is None else self.data.binder.constant(table.penalty)
        equation = self.data.state_equation(self.operator_degree, self.operator_degree)
        choices = Options(k, penalty, table.gradient, table.signs, resistance)
        self.method = method(equation, self.geometry(self.operator_degree), choices)

    @cached_property
    def _diameter(self) -> Array | None:
        """UFL knows the diameter of straight cells only."""
        return None if self.domain.degree == 1 else self.data.binder.cellwise(self.domain.diameters)

    def geometry(self, degree: int) -> Geometry:
        parts = self.parts
        measures = parts.dx(degree), parts.dS(degree), parts.ds(degree, WEAK), parts.ds(degree, CELL_BOUNDARIES)
        return Geometry(self.domain.mesh.ufl_domain(), *measures, self._diameter)

    def control_weights(self, test: Fields) -> Fields:
        """Return the weights of the datum that the control stands in for."""
        method = self.method
        weight = {"distributed": method.source_weight, "neumann": method.neumann_weight}.get(self.data.kind)
        return (weight or method.dirichlet_weight)(test)

    def require_finite(self, *arrays: Array | float) -> None:
        """Refuse assembled values that are not finite, and name the datum at fault."""
        if anywhere(self.domain.comm, [not np.isfinite(np.sum(array)) for array in arrays]):
            raise blame_not_finite(
                self.data, self.assembler, [self.load_degree, self.operator_degree, self.coupling_degree]
            )
