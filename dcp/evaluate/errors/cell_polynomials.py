"""A solution's fields as polynomials on each cell of their own meshes."""

from functools import cached_property

import numpy as np
from basix.ufl import element
from dolfinx import fem

from dcp.discretize.controls.space import ControlSpace
from dcp.discretize.solution import Solution
from dcp.parallel import Array


class CellPolynomials:
    """A function as a polynomial on each owned cell. One at quadrature points is the polynomial nearest to it.

    Args:
        source: The function, whose values may change later.
        control: The control's space, if `source` is a control.
    """

    def __init__(self, source: fem.Function, control: ControlSpace | None = None) -> None:
        source_element = source.ufl_element()
        self.source = source
        self.mesh = source.function_space.mesh
        self.shape = source.ufl_shape
        self.control = control
        self.owned: int = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        at_quadrature_points = control is not None and control.family == "quadrature"
        scalar = source_element
        if self.shape:  # a flux is a mixed element of like components
            scalar = source_element.sub_elements[0]
        if control is None:
            degree = scalar.degree
        elif at_quadrature_points:
            degree = control.degree // 2
        else:
            degree = control.degree
        self.element = element("DG", self.mesh.basix_cell(), degree).basix_element
        if at_quadrature_points:
            points, weights = source_element.custom_quadrature()
            basis = self.element.tabulate(0, points)[0, :, :, 0]
            self._to_nodes = np.linalg.solve(basis.T * weights @ basis, basis.T * weights)
        elif degree == 0:
            self._to_nodes = np.eye(1)
        else:
            self._to_nodes = scalar.basix_element.tabulate(0, self.element.points)[0, :, :, 0]

    def values(self) -> Array:
        """Return the function's present values, in the shape (owned cell, node of `element`, component)."""
        coefficients = self.source.x.array[self.source.function_space.dofmap.list[: self.owned]]
        if self.control is not None and self.control.own_cells is not None:
            coefficients[~self.control.own_cells[: self.owned]] = np.nan
        components = self.shape[0] if self.shape else 1
        return self._to_nodes @ coefficients.reshape(self.owned, components, self._to_nodes.shape[1]).swapaxes(1, 2)

    @cached_property
    def error(self) -> fem.Function:
        """A function of the same degree, which holds a difference from another level while that is integrated."""
        discontinuous = element("DG", self.mesh.basix_cell(), self.element.degree, shape=self.shape or None)
        if self.control is not None:  # hundreds of them cannot each have a space of its own
            return self.control.assembler.zero(self.mesh, discontinuous).copy()
        return fem.Function(fem.functionspace(self.mesh, discontinuous))

    def set_error(self, values: Array) -> None:
        """Give the function `error` its values.

        Args:
            values: In the shape that `values` returns. A NaN, which marks where a coarser region does not reach,
                becomes 0.
        """
        self.fill(self.error, values)

    def fill(self, function: fem.Function, values: Array) -> None:
        """Give values to the owned cells of a function in the space of `error`, as `set_error` does."""
        dofmap = function.function_space.dofmap
        function.x.array.reshape(-1, dofmap.bs)[dofmap.list[: self.owned]] = np.nan_to_num(values)

    @property
    def state_cells(self) -> Array:
        """For each owned cell, the cell of the state's mesh that it lies in or at."""
        if self.control is None:
            return np.arange(self.owned)
        return self.control.state_cells


def fields_of(solution: Solution) -> dict[str, CellPolynomials]:
    """Return the state, the adjoint, any fluxes and the controls, by name."""
    space = solution.formulation.state
    fields = {}
    for name, functions in (("state", solution.state), ("adjoint", solution.adjoint)):
        fields[name] = CellPolynomials(functions[space.index])
        for block, function in zip(space.blocks, functions, strict=True):
            if block.name == "flux":
                fields[f"{name}_flux"] = CellPolynomials(function)
    for control in solution.controls:
        fields[f"controls.{control.space.name}"] = CellPolynomials(control.function, control.space)
    return fields
