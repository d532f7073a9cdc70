"""The control's space, and its inner product."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from basix.ufl import element, quadrature_element
from dolfinx import fem
from dolfinx.mesh import create_submesh

from dcp.assembly.assembler import Assembler, owned_size
from dcp.binding.problem_data import Data
from dcp.binding.layout import CONTROL, Rule, facet_type, node_rule, positive_degree
from dcp.forms.cost import control_product
from dcp.forms.equation import Expr
from dcp.parallel import Array
from dcp.problem.model import Problem
from dcp.linalg.matrices import Mat, diagonal, diagonal_rows, from_rows
from dcp.solvers.system import ControlMetric


class ControlSpace:
    """The control lives on its region's cells or facets; with an energy norm, on the whole domain.

    `data` and `assembler` belong to the mesh that holds that region, which may be finer than the state's.
    """

    def __init__(self, problem: Problem, data: Data, assembler: Assembler) -> None:
        table, self.norm = problem._settings.control, problem._settings.cost.norm
        self.data, self.assembler, self.parts, domain = data, assembler, data.parts, assembler.domain
        k = problem._settings.method.degree
        continuous = problem._method.continuous and table.degree != 0
        self.family = table.space or ("continuous" if continuous else "discontinuous")
        self.degree = table.degree if table.degree is not None else 2 * k + 2 if self.family == "quadrature" else k
        self.region_type = domain.cell_type if self.parts.distributed else facet_type(domain)
        self.mesh, self.cells = self._mesh()
        """The mesh that it lives on, and for each of that one's cells the cell of the domain that it belongs to."""
        self.cell_type = self.mesh.basix_cell()
        if self.cell_type == basix.CellType.point:
            self.family, self.degree = "continuous" if continuous else "discontinuous", 0
        if self.family == "quadrature":
            self.degree = positive_degree(self.cell_type, max(self.degree, 1))
            self.space = fem.functionspace(self.mesh, quadrature_element(self.cell_type, degree=self.degree))
        else:
            family = "Lagrange" if self.family == "continuous" and self.degree else "DG"
            self.space = fem.functionspace(self.mesh, element(family, self.cell_type, self.degree))
        self.size = owned_size(self.space)
        self.trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.pointwise = self.family == "quadrature" or self.degree == 0
        """Its mass matrix is diagonal."""

    def _mesh(self) -> tuple[Any, Array]:
        domain, parts = self.assembler.domain, self.parts
        mask = parts.cell_masks[CONTROL]
        if self.norm != "l2" or (parts.distributed and mask is None):
            return domain.mesh, np.arange(domain.local_cells)
        if mask is not None:
            entities = np.flatnonzero(mask).astype(np.int32)
        else:
            entities = domain.boundary[parts.facet_masks[CONTROL]]
        mesh, entity_map = create_submesh(domain.mesh, domain.dimension - (not parts.distributed), entities)[:2]
        self.assembler.entity_maps.append(entity_map)
        count = mesh.topology.index_map(mesh.topology.dim)
        entities = entity_map.sub_topology_to_topology(
            np.arange(count.size_local + count.num_ghosts, dtype=np.int32), False
        )
        return mesh, entities if parts.distributed else domain.boundary_pairs[
            np.searchsorted(domain.boundary, entities), 0
        ]

    @cached_property
    def coordinates(self) -> Array:
        """Of the owned and ghost nodes."""
        if self.cell_type == basix.CellType.point:
            points = np.empty_like(self.mesh.geometry.x)
            points[self.space.dofmap.list] = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0]]
            return points[:, :1]
        return self.space.tabulate_dof_coordinates()[:, : self.assembler.domain.dimension]

    def rule(self, wanted: Rule) -> Rule:
        """Return the rule for an integral over the control's region: its own points, if it lives on those."""
        return self.degree if self.family == "quadrature" else wanted

    def acting(self, rule: Rule) -> Any:
        """Return the measure of where the control acts."""
        return self.parts.controlled(self.rule(rule))

    def living(self, rule: Rule) -> Any:
        """Return the measure of where its norm is taken."""
        return self.acting(rule) if self.norm == "l2" else self.parts.dx(rule)

    def exact_degree(self, other: int) -> int:
        """Return the degree that integrates the control's product with a polynomial of degree `other`."""
        return self.degree + other + 2 * (not self.assembler.domain.affine)

    def at_nodes(self, expression: Expr) -> Array:
        """Return the values at the nodes where the control acts, and NaN at any others."""
        if self.norm == "l2" and isinstance(expression, fem.Constant):
            return np.full(self.size, float(expression))
        return self.assembler.nodal(expression, self.space, self.acting(self._node_rule(self.region_type)))

    def interpolant(self, expression: Expr) -> Array:
        return self.assembler.nodal(expression, self.space, self.living(self._node_rule(self.cell_type)))

    def _node_rule(self, cell: basix.CellType) -> Rule:
        return 0 if self.family == "quadrature" else node_rule(cell, self.degree)

    @cached_property
    def integrals(self) -> Array:
        """Of the basis functions, over where the control acts."""
        return self.assembler.vector(self.test * self.acting(self.exact_degree(0)), self.space)

    def weighted_mass(self, weight: Expr, rule: Rule) -> Mat:
        assembler, measure = self.assembler, self.acting(rule)
        if self.pointwise:
            values = assembler.vector(weight * self.test * measure, self.space)
            return from_rows(assembler.comm, diagonal_rows(assembler.comm, values), self.size)
        return assembler.matrix(weight * self.trial * self.test * measure, self.space, self.space)

    def metric(self) -> ControlMetric:
        assembler, degree = self.assembler, self.exact_degree(self.degree)
        if self.pointwise:
            N = from_rows(assembler.comm, diagonal_rows(assembler.comm, self.integrals), self.size)
            return ControlMetric(N, N, 1, self.integrals, is_mass=True)
        if self.norm == "l2":
            N = self.weighted_mass(1, degree)
            cell_size = None if self.family == "continuous" else self.space.element.space_dimension
            return ControlMetric(N, N, cell_size, self._least_eigenvalue() * diagonal(N), is_mass=True)
        dx, size = self.parts.dx(degree), self.data.binder.constant(assembler.domain.size)
        product = control_product(self.norm, self.trial, self.test)
        N = gram = assembler.matrix(product * dx, self.space, self.space)
        if self.norm == "energy":
            gram = assembler.matrix((product + self.trial * self.test / size**2) * dx, self.space, self.space)
        on_boundary = np.abs(self.integrals) + diagonal(self.weighted_mass(1, degree))
        convexity = np.where(
            on_boundary > 1e-13 * diagonal(gram) * float(size), 0.01 * on_boundary / float(size), diagonal(gram)
        )
        return ControlMetric(N, gram, None, convexity, is_mass=False)

    def _least_eigenvalue(self) -> float:
        """Return a lower bound for the eigenvalues of the mass matrix over its diagonal, from the reference cell."""
        points, weights = basix.make_quadrature(self.cell_type, 2 * self.degree)
        values = self.space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        mass = values.T @ (weights[:, None] * values)
        least = np.linalg.eigvalsh(mass / np.sqrt(np.outer(np.diag(mass), np.diag(mass))))[0]
        return float(least) * (0.99 if self.assembler.domain.affine else 0.5)
