"""A solution's fields as grids, for files and pictures."""

from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
from basix.ufl import element
from dolfinx import fem, plot

from dcp.assembly.assembler import function, owned_size
from dcp.discretize.discretization import Solution
from dcp.binding.layout import OBSERVED, node_rule
from dcp.mesh.grid import Grid
from dcp.parallel import Array

_LINEAR_TYPES = {"point": 1, "interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_LAGRANGE_TYPES = {"interval": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}


def _owned_cells(mesh: Any) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def _by_cell(source: Any) -> Array:
    """Return a function's coefficients, one owned cell a row."""
    space = source.function_space
    return source.x.array[space.dofmap.list[: _owned_cells(space.mesh)]]


class _Canvas:
    """VTK's Lagrange cells of one degree. Their nodes are equispaced, which those of DOLFINx's elements are not."""

    def __init__(self, mesh: Any, degree: int, continuous: bool) -> None:
        self.mesh, self.cell = mesh, mesh.basix_cell()
        self.degree = 0 if self.cell.name == "point" else max(degree, mesh.geometry.cmaps[0].degree)
        if self.degree:
            family = "Lagrange" if continuous else "DG"
            self.space = fem.functionspace(
                mesh, element(family, self.cell, self.degree, basix.LagrangeVariant.equispaced)
            )

    def values(self, source: Any) -> Array:
        if not self.degree:
            return _by_cell(source)[:, 0]
        if source.ufl_shape:
            components = [
                self.values(source.sub(i) if source.function_space.num_sub_spaces else source)
                for i in range(source.ufl_shape[0])
            ]
            return np.pad(np.column_stack(components), ((0, 0), (0, 3 - len(components))))
        result = fem.Function(self.space)
        result.interpolate(source)
        result.x.scatter_forward()
        return result.x.array.copy()

    def fitted(self, source: Any) -> Array:
        """Return the polynomial nearest to values at quadrature points. It may leave their range."""
        points, weights = source.ufl_element().custom_quadrature()
        basis = self.space.element.basix_element.tabulate(0, points)[0, :, :, 0] * np.sqrt(weights)[:, None]
        samples = _by_cell(source)
        if len(points) >= basis.shape[1]:
            nodal = (samples * np.sqrt(weights)) @ np.linalg.pinv(basis).T
        else:
            nodal = (samples @ weights / weights.sum())[:, None]
        result = np.zeros(self.space.dofmap.list.size)
        result[self.space.dofmap.list[: len(samples)]] = nodal
        return result

    def grid(self, point_data: dict[str, Array], cell_data: dict[str, Array] | None = None) -> Grid:
        owned, geometry = _owned_cells(self.mesh), self.mesh.geometry
        if not self.degree:
            return Grid(
                geometry.x[geometry.dofmaps[0][:owned, 0]], np.arange(owned)[:, None], 1, point_data, cell_data or {}
            )
        topology, _, points = plot.vtk_mesh(self.space, np.arange(owned, dtype=np.int32))
        cells = topology.reshape(owned, 1 + self.space.element.space_dimension)[:, 1:]
        cell_type = _LINEAR_TYPES[self.cell.name] if self.degree == 1 else _LAGRANGE_TYPES[self.cell.name]
        return Grid(points, cells, cell_type, point_data, cell_data or {}).compact()


def grid_names(solution: Solution) -> list[str]:
    return ["state", "adjoint", "control", "mesh", *(b.name for b in solution.scheme.state.blocks if b.name != "state")]


def grid_of(name: str, solution: Solution, cell_fields: Mapping[str, Array], recovered: Any) -> Grid:
    """Return this rank's part of one of the `grid_names`."""
    scheme, domain = solution.scheme, solution.scheme.domain
    if name == "control":
        return _control_grid(solution, recovered)
    if name == "mesh":
        canvas = _Canvas(domain.mesh, 1, continuous=True)
        return canvas.grid({}, {"rank": np.full(domain.owned_cells, domain.comm.rank), **cell_fields})
    i = [block.name for block in scheme.state.blocks].index("state" if name == "adjoint" else name)
    canvas = _Canvas(scheme.state.spaces[i].mesh, scheme.degree, scheme.method.continuous)
    values = {name: canvas.values((solution.adjoint if name == "adjoint" else solution.state)[i])}
    if name == "state":
        rule = node_rule(domain.cell_type, canvas.degree, basix.LagrangeVariant.equispaced)
        target = scheme.assembler.nodal(scheme.data.target, canvas.space, scheme.parts.dx(rule, OBSERVED))
        values["target"] = function(canvas.space, target).x.array.copy()
        values["misfit"] = values["state"] - values["target"]
    return canvas.grid(values)


def _control_grid(solution: Solution, recovered: Any) -> Grid:
    control = solution.scheme.control
    quadrature = control.family == "quadrature"
    degree = min(solution.scheme.degree, control.degree // 2) if quadrature else control.degree
    canvas = _Canvas(control.mesh, degree, control.family == "continuous")
    sample = canvas.fitted if quadrature else canvas.values
    values = {"control": sample(solution.control), "active_set": np.round(sample(solution.active)).clip(-1, 1)}
    for name, bound, given in zip(
        ("lower", "upper"), solution.bounds, (control.data.lower, control.data.upper), strict=True
    ):
        if given is not None:
            values[name] = sample(function(control.space, np.where(np.isfinite(bound), bound, np.nan)))
            if quadrature:
                values["control"] = (np.fmax if name == "lower" else np.fmin)(values["control"], values[name])
    if recovered is not None:
        values["recovered_control"] = canvas.values(recovered)
    return canvas.grid(values)


def control_table(solution: Solution) -> dict[str, Array]:
    """Return the control at its owned nodes, as columns."""
    control = solution.scheme.control
    owned = slice(owned_size(control.space))
    columns = dict(zip("xyz", control.coordinates[owned].T, strict=False))
    return columns | {"control": solution.control.x.array[owned], "active_set": solution.active.x.array[owned]}
