"""Errors against a finer level's solution, in the norms of those against an exact one.

Every field is taken as a polynomial on each cell of its own mesh. A coarse level's polynomials are handed down from
parents to children, and the difference is integrated on the finest mesh.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem

from dcp.discretize.control_space import ControlSpace
from dcp.discretize.solution import Solution
from dcp.discretize.state_space import as_vector_field
from dcp.evaluate.exact_errors import on_cells
from dcp.forms.equation import Form
from dcp.mesh.distribute import global_numbers
from dcp.mesh.nesting import Families, Nesting, nesting
from dcp.mesh.shapes import boxes_at
from dcp.parallel import Array, total


class _Field:
    """A function as a polynomial on each owned cell. One at quadrature points is the polynomial nearest to it.

    Args:
        control: The space of the control that it is, if it is one.
    """

    def __init__(self, source: fem.Function, control: ControlSpace | None = None) -> None:
        space = source.function_space
        self.mesh, self.shape, self.control = space.mesh, source.ufl_shape, control
        self.owned: int = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        sampled = control is not None and control.family == "quadrature"
        degree = space.ufl_element().degree if control is None else control.degree // (2 if sampled else 1)
        self.element = element("DG", self.mesh.basix_cell(), degree).basix_element
        if sampled:
            points, weights = source.ufl_element().custom_quadrature()
            basis = self.element.tabulate(0, points)[0, :, :, 0]
            to_nodes = np.linalg.solve(basis.T * weights @ basis, basis.T * weights)
        else:
            to_nodes = space.element.basix_element.tabulate(0, self.element.points)[0, :, :, 0] if degree else np.eye(1)
        self.values = to_nodes @ source.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[: self.owned]]
        """In the shape (owned cell, node of `element`, component)."""

    @cached_property
    def error(self) -> fem.Function:
        """The difference that `subtract` has set."""
        discontinuous = element("DG", self.mesh.basix_cell(), self.element.degree, shape=self.shape or None)
        return fem.Function(fem.functionspace(self.mesh, discontinuous))

    def subtract(self, values: Array) -> None:
        """Set `error` to this field less another. It is 0 where that is NaN, as a coarser region does not reach."""
        dofmap = self.error.function_space.dofmap
        self.error.x.array.reshape(-1, dofmap.bs)[dofmap.list[: self.owned]] = np.nan_to_num(self.values - values)

    @property
    def hosts(self) -> Array:
        """For each owned cell, the cell of the state's mesh that it lies in or at."""
        return np.arange(self.owned) if self.control is None else self.control.hosts


class _Level(NamedTuple):
    """All that is kept of a level, for each field by its name."""

    values: dict[str, Array]
    nestings: dict[str, Nesting]
    """In the level before; none on the first."""


class LevelDifferences:
    """The fields of a series of levels, each with half the h of the last. Only their coefficients are kept."""

    def __init__(self) -> None:
        self._levels: list[_Level] = []
        self._last: dict[str, _Field] = {}
        self._solution: Solution | None = None

    def add(self, solution: Solution, parents: Array | None) -> list[dict[str, float]]:
        """Add the next level, and return each earlier one's errors against it.

        Args:
            parents: For each cell, the global number of the one that it came from. None for a shape that is built anew.
        """
        fields, comm = _fields_of(solution), solution.formulation.domain.comm
        nestings = {} if self._solution is None else self._nestings(self._solution, solution, fields, parents)
        self._levels.append(_Level({name: field.values for name, field in fields.items()}, nestings))
        errors = []
        for i, level in enumerate(self._levels[:-1]):
            for name, field in fields.items():
                values = level.values[name]
                for finer in self._levels[i + 1 :]:
                    values = finer.nestings[name].prolonged(comm, values, field.element)
                field.subtract(values)
            errors.append(_norms(solution, fields))
        self._last, self._solution = fields, solution
        return errors

    def _nestings(
        self, coarse: Solution, fine: Solution, fields: dict[str, _Field], parents: Array | None
    ) -> dict[str, Nesting]:
        """A family is all that lies in one coarse cell, or in one box of a coarse shape's grid."""
        before, now, table = coarse.formulation.domain, fine.formulation.domain, coarse.formulation.settings.mesh
        if parents is None:
            old, new = boxes_at(table, before.midpoints), boxes_at(table, now.midpoints)
        else:
            old, new = global_numbers(before.mesh.topology.index_map(before.dimension)), parents
        found, nestings = dict[tuple[int, int], Nesting](), {}
        for name, field in fields.items():
            last = self._last[name]
            if (meshes := (id(last.mesh._cpp_object), id(field.mesh._cpp_object))) not in found:
                found[meshes] = nesting(
                    now, Families(last.mesh, old[last.hosts]), Families(field.mesh, new[field.hosts])
                )
            nestings[name] = found[meshes]
        return nestings


def _fields_of(solution: Solution) -> dict[str, _Field]:
    space, fields = solution.formulation.state, {}
    for name, functions in (("state", solution.state), ("adjoint", solution.adjoint)):
        fields[name] = _Field(functions[space.index])
        for block, function in zip(space.blocks, functions, strict=True):
            if block.name == "flux":
                fields[f"{name}_flux"] = _Field(as_vector_field(function))
    return fields | {f"controls.{each.space.name}": _Field(each.function, each.space) for each in solution.controls}


def _norms(solution: Solution, fields: dict[str, _Field]) -> dict[str, float]:
    """Return the norms of the fields' errors. An energy that a negative reaction makes negative is left out."""
    formulation, forms, own = solution.formulation, dict[str, Form](), []
    L, dx = formulation.data.operator, formulation.layout.cells.measure(formulation.operator_degree)
    for name in ("state", "adjoint"):
        e = fields[name].error
        forms[f"{name}_l2"] = e**2 * dx
        forms[f"{name}_h1_semi"] = ufl.inner(ufl.grad(e), ufl.grad(e)) * dx
        forms[f"{name}_energy"] = (ufl.inner(L.flux(e), ufl.grad(e)) + L.absorption * e**2) * dx
        if flux := fields.get(f"{name}_flux"):
            forms[f"{name}_flux"] = ufl.inner(L.resistance * flux.error, flux.error) * dx
    for space in formulation.controls:
        e, measure = fields[f"controls.{space.name}"].error, space.living(space.exact_degree(space.degree))
        own.append({"control_l2": e**2 * measure})
        if space.data.spec.norm != "l2":
            own[-1]["control_h1_semi"] = ufl.inner(ufl.grad(e), ufl.grad(e)) * measure
    squares = {name: total(formulation.domain.comm, cells) for name, cells in on_cells(solution, forms, own).items()}
    return {name: math.sqrt(square) for name, square in squares.items() if square >= 0}
