"""A solution's fields as grids, for files and pictures."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from urllib.parse import quote

import basix
import numpy as np
from basix.ufl import element
from dolfinx import fem, plot
from dolfinx.mesh import Mesh

from dcp.assembly.assembler import Assembler, function
from dcp.assembly.measures import Part
from dcp.assembly.quadrature import node_rule
from dcp.binding.data_records import ObservationData
from dcp.binding.point_data import Sensors
from dcp.discretize.formulation import Formulation
from dcp.discretize.solution import ControlSolution, Solution
from dcp.errors import InputError
from dcp.evaluate.figures.misfits import readings
from dcp.forms.equation import Expr
from dcp.mesh.domain import Domain
from dcp.mesh.grid import Grid
from dcp.parallel import Array, anywhere, totals

_LINEAR_TYPES = {"point": 1, "interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_LAGRANGE_TYPES = {"interval": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}


def _owned_cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def _by_cell(source: fem.Function) -> Array:
    """Return a function's coefficients, one owned cell a row."""
    space = source.function_space
    return source.x.array[space.dofmap.list[: _owned_cells(space.mesh)]]


class _Canvas:
    """VTK's Lagrange cells of one degree. Their nodes are equispaced, which those of DOLFINx's elements are not."""

    def __init__(self, mesh: Mesh, degree: int, continuous: bool) -> None:
        self.mesh, self.cell = mesh, mesh.basix_cell()
        self.degree = 0 if self.cell.name == "point" else max(degree, mesh.geometry.cmaps[0].degree)
        if self.degree:
            family = "Lagrange" if continuous else "DG"
            self.space = fem.functionspace(
                mesh, element(family, self.cell, self.degree, basix.LagrangeVariant.equispaced)
            )

    def values(self, source: fem.Function) -> Array:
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

    def at_nodes(self, assembler: Assembler, expression: Expr, part: Part) -> Array:
        """Return an expression's values at the nodes that lie in a part, and NaN at the others."""
        space = self.space if self.degree else fem.functionspace(self.mesh, ("DG", 0))
        rule = node_rule(part.cell_type, self.degree, basix.LagrangeVariant.equispaced)
        values = function(space, assembler.nodal(expression, space, part.measure(rule)))
        return values.x.array.copy() if self.degree else self.values(values)

    def fitted(self, source: fem.Function, within_range: bool = False) -> Array:
        """Return the polynomial nearest to values at quadrature points. It may leave their range in a cell."""
        points, weights = source.ufl_element().custom_quadrature()
        basis = self.space.element.basix_element.tabulate(0, points)[0, :, :, 0] * np.sqrt(weights)[:, None]
        samples = _by_cell(source)
        if len(points) >= basis.shape[1]:
            nodal = (samples * np.sqrt(weights)) @ np.linalg.pinv(basis).T
        else:
            nodal = (samples @ weights / weights.sum())[:, None]
        if within_range and len(samples):
            nodal = np.clip(nodal, samples.min(axis=1, keepdims=True), samples.max(axis=1, keepdims=True))
        result = np.zeros(self.space.dofmap.list.size)
        result[self.space.dofmap.list[: len(samples)]] = nodal
        return result

    def grid(self, point_data: dict[str, Array], cell_data: dict[str, Array] | None = None) -> Grid:
        owned, geometry = _owned_cells(self.mesh), self.mesh.geometry
        if not self.degree:
            return Grid(
                geometry.x[geometry.dofmaps[0][:owned, 0]], np.arange(owned)[:, None], 1, point_data, cell_data or {}
            )
        topology, _, points = plot.vtk_mesh(self.space, np.arange(owned, dtype=np.int32))  # type: ignore[arg-type]
        cells = topology.reshape(owned, 1 + self.space.element.space_dimension)[:, 1:]
        cell_type = _LINEAR_TYPES[self.cell.name] if self.degree == 1 else _LAGRANGE_TYPES[self.cell.name]
        return Grid(points, cells, cell_type, point_data, cell_data or {}).compact()


def control_grids(solution: Solution) -> dict[str, ControlSolution]:
    """Return the controls by the names of their grids: control for the first, and controls.NAME for the others."""
    return {f"controls.{each.space.name}" if i else "control": each for i, each in enumerate(solution.controls)}


def _observation_grids(solution: Solution) -> dict[str, ObservationData | Sensors]:
    """Return the observations that have a grid of their own. Those in cells are part of the state's, unless final."""
    data = solution.formulation.data
    observations = [*data.all_observations, *filter(None, [data.final])]
    own = [each for each in observations if isinstance(each, Sensors) or each.part.on_boundary or each.spec.final]
    return {f"observations.{each.spec.name}": each for each in own}


def grid_names(solution: Solution) -> list[str]:
    blocks = [block.name for block in solution.formulation.state.blocks]
    names = ["state", "adjoint", "control", "mesh", *blocks, *control_grids(solution), *_observation_grids(solution)]
    return list(dict.fromkeys(names))


def grid_of(name: str, solution: Solution, cell_fields: Mapping[str, Array], recovered: fem.Function | None) -> Grid:
    """Return this rank's part of one of the `grid_names`. `recovered` is the recovery of the first control."""
    formulation, domain = solution.formulation, solution.formulation.domain
    if control := control_grids(solution).get(name):
        return _control_grid(control, formulation.degree, recovered if name == "control" else None)
    if observation := _observation_grids(solution).get(name):
        return _observation_grid(solution, observation)
    if name == "mesh":
        canvas = _Canvas(domain.mesh, 1, continuous=True)
        ranks, boundaries = np.full(domain.owned_cells, domain.comm.rank), _named_boundaries(domain)
        return canvas.grid({}, {"rank": ranks, **cell_fields, "dcp:region": _region_numbers(formulation), **boundaries})
    i = [block.name for block in formulation.state.blocks].index("state" if name == "adjoint" else name)
    canvas = _Canvas(formulation.state.spaces[i].mesh, formulation.degree, formulation.method.continuous)
    values = {name: canvas.values((solution.adjoint if name == "adjoint" else solution.state)[i])}
    if name == "state":
        target = np.full(len(values["state"]), np.nan)
        for each in formulation.data.observations:
            if not each.part.on_boundary:  # where two overlap, the first is shown
                target = np.where(
                    np.isnan(target), canvas.at_nodes(formulation.assembler, each.target, each.part), target
                )
        values |= {"target": target, "misfit": values["state"] - target}
        if (contact := solution.contact) is not None:
            values["contact"] = np.round(canvas.values(contact.active)).clip(-1, 1)
            values["multiplier"] = canvas.values(contact.density)
    return canvas.grid(values)


def _members(domain: Domain, of_facets: bool) -> Iterator[tuple[str, Array]]:
    """Yield each name that stands for some cells, or for some boundary facets, with its mask."""
    for name in domain.names(of_facets):
        with suppress(InputError):  # an entry of [regions] may make sense for the other kind only
            if anywhere(domain.comm, mask := domain.members(name, of_facets)):
                yield name, mask


def _region_numbers(formulation: Formulation) -> Array:
    """Return a number for each owned cell. Two cells have the same if they lie in the same named regions."""
    domain, settings = formulation.domain, formulation.settings
    walls = [table.region or () for _, _, table in settings.control_tables() if not table.in_cells]
    walls += [table.region or () for table in settings.observations.values() if table.kind == "boundary"]
    meant_for_facets = set(settings.boundary).union(*walls).intersection(settings.regions)
    numbers, count = np.zeros(domain.owned_cells, dtype=np.int64), 1
    for name, mask in _members(domain, of_facets=False):
        if name not in meant_for_facets:
            numbers = 2 * numbers + mask[: domain.owned_cells]
            present = totals(domain.comm, np.bincount(numbers, minlength=2 * count)) > 0
            numbers, count = (np.cumsum(present) - 1)[numbers], int(present.sum())
    return numbers


def _named_boundaries(domain: Domain) -> dict[str, Array]:
    """Return a byte a cell for each named boundary in 3D. Bit i is set if the cell's facet i lies on that boundary."""
    arrays = {}
    for name, mask in _members(domain, of_facets=True) if domain.dimension == 3 else ():
        cells, facets = domain.boundary_pairs[mask].T
        bits = np.bincount(cells, weights=2**facets, minlength=domain.owned_cells)
        arrays[f"dcp:boundary:{quote(name, safe=' ')}"] = bits.astype(np.uint8)
    return arrays


def _observation_grid(solution: Solution, observation: ObservationData | Sensors) -> Grid:
    """Return the state, the target and the misfit on an observed part, or at sensors. Rank 0 has all sensors."""
    formulation, assembler = solution.formulation, solution.formulation.assembler
    if isinstance(observation, Sensors):
        mine = np.arange(len(observation.target) if assembler.comm.rank == 0 else 0)
        y, target = readings(formulation, observation, solution.state)[mine], observation.target[mine]
        points = np.pad(observation.located.points[mine], ((0, 0), (0, 3 - formulation.domain.dimension)))
        return Grid(points, mine[:, None], _LINEAR_TYPES["point"], {"misfit": y - target, "state": y, "target": target})
    part = observation.part
    canvas = _Canvas(assembler.mesh_of(part)[0], formulation.degree, formulation.method.continuous)
    seen = solution.state[formulation.block_seen_on(part)]
    y, target = (canvas.at_nodes(assembler, expression, part) for expression in (seen, observation.target))
    return canvas.grid({"misfit": y - target, "state": y, "target": target})


def _control_grid(solved: ControlSolution, state_degree: int, recovered: fem.Function | None) -> Grid:
    control = solved.space
    quadrature = control.family == "quadrature"
    degree = min(state_degree, control.degree // 2) if quadrature else control.degree
    canvas = _Canvas(control.mesh, degree, control.family == "continuous")
    sample = canvas.fitted if quadrature else canvas.values
    flags = partial(canvas.fitted, within_range=True) if quadrature else canvas.values
    values = {"control": sample(solved.function), "active_set": np.round(flags(solved.active)).clip(-1, 1)}
    for name, bound, given in zip(
        ("lower", "upper"), (solved.lower, solved.upper), (control.data.lower, control.data.upper), strict=True
    ):
        if given is not None:
            values[name] = sample(function(control.space, np.where(np.isfinite(bound), bound, np.nan)))
            if quadrature:
                values["control"] = (np.fmax if name == "lower" else np.fmin)(values["control"], values[name])
    if control.data.spec.sparsity:
        values["support"] = np.round(flags(function(control.space, solved.function.x.array != 0))).clip(0, 1)
    if recovered is not None:
        values["recovered_control"] = canvas.values(recovered)
    grid = canvas.grid(values)
    if control.own_cells is None:
        return grid
    cells = grid.cells[control.own_cells[: len(grid.cells)]]
    return Grid(grid.points, cells, grid.cell_type, grid.point_data, {}).compact()


def control_table(control: ControlSolution) -> dict[str, Array]:
    """Return a control at its owned nodes, as columns. They are copies of its functions' values."""
    owned = np.flatnonzero(control.space.own_nodes)
    columns = dict(zip("xyz", control.space.coordinates[owned].T, strict=False))
    return columns | {"control": control.function.x.array[owned], "active_set": control.active.x.array[owned]}
