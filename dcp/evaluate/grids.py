"""A solution's fields as grids, for files and pictures."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from urllib.parse import quote

import numpy as np
from dolfinx import fem

from dcp.assembly.assembler import assign
from dcp.assembly.canvas import Canvas
from dcp.binding.observation import GridMaker
from dcp.discretize.controls.space import ControlSpace
from dcp.discretize.formulation import Formulation
from dcp.discretize.solution import ControlSolution, Solution
from dcp.errors import InputError
from dcp.mesh.domain import Domain
from dcp.mesh.grid import Grid
from dcp.parallel import Array, anywhere, totals

type FrameGrid = Callable[[Solution], Grid]  # returns this rank's part of one grid, at the clock's time


def control_grids(solution: Solution) -> dict[str, ControlSolution]:
    """Return the controls by the names of their grids: control for the first, and controls.NAME for the others."""
    first, *others = solution.controls
    return {"control": first} | {f"controls.{each.space.name}": each for each in others}


def _observation_grids(solution: Solution) -> dict[str, GridMaker]:
    """Return what makes each observation's own grid, by the name of that grid."""
    observations = solution.formulation.data.all_observations
    return {f"observations.{each.spec.name}": each.own_grid for each in observations if each.own_grid is not None}


def grid_names(solution: Solution) -> list[str]:
    """Return the names of the grids that a solution has."""
    blocks = [block.name for block in solution.formulation.state.blocks]
    names = ["state", "adjoint", "control", "mesh", *blocks, *control_grids(solution), *_observation_grids(solution)]
    return list(dict.fromkeys(names))


def prepare_grid(name: str, solution: Solution, recovered: fem.Function | None) -> FrameGrid:
    """Make the spaces and forms of one of the `grid_names` but "mesh", and return what gives that grid in any frame.

    Args:
        solution: Any frame's. The frames that are asked for later must have the very same functions.
        recovered: The recovery of the first control, if it has one.
    """
    formulation = solution.formulation
    controls = control_grids(solution)
    if name in controls:
        if name != "control":
            recovered = None
        number = list(controls).index(name)
        control_grid = _prepare_control_grid(controls[name].space, formulation.degree, recovered)
        return lambda frame: control_grid(frame.controls[number])
    observations = _observation_grids(solution)
    if name in observations:
        present_grid = observations[name](formulation, solution.state)
        return lambda _: present_grid()
    blocks = [block.name for block in formulation.state.blocks]
    if name == "adjoint":
        block = formulation.state.index
        field = solution.adjoint[block]
    else:
        block = blocks.index(name)
        field = solution.state[block]
    canvas = Canvas(formulation.state.spaces[block].mesh, formulation.degree, formulation.has_continuous_state)
    if name == "state":
        return _prepare_state_grid(formulation, canvas)
    return lambda _: canvas.grid({name: canvas.values(field)})


def _prepare_state_grid(formulation: Formulation, canvas: Canvas) -> FrameGrid:
    """Return what gives the state's grid, with the target, the misfit, and with bounds their active set."""
    shown = [each.target_on_state_grid for each in formulation.data.observations]
    targets = [canvas.compile_at_nodes(formulation.assembler, target, part) for part, target in filter(None, shown)]
    if not formulation.data.moving.targets:
        targets = [cache(present_values) for present_values in targets]

    def state_grid(solution: Solution) -> Grid:
        y = canvas.values(solution.state[formulation.state.index])
        target = np.full(len(y), np.nan)
        for present_values in targets:  # where two overlap, the first is shown
            target = np.where(np.isnan(target), present_values(), target)
        values = {"state": y, "target": target, "misfit": y - target}
        if solution.active_set is not None:
            values["contact"] = np.round(canvas.values(solution.active_set.active)).clip(-1, 1)
            values["multiplier"] = canvas.values(solution.active_set.density)
        return canvas.grid(values)

    return state_grid


def mesh_grid(formulation: Formulation, cell_fields: Mapping[str, Array]) -> Grid:
    """Return the cells with their ranks, these fields, and what pictures need to outline the regions.

    Args:
        cell_fields: Arrays over the owned cells, such as the error indicators.
    """
    domain = formulation.domain
    canvas = Canvas(domain.mesh, 1, continuous=True)
    ranks = np.full(domain.owned_cells, domain.comm.rank)
    boundaries = _named_boundaries(domain)
    return canvas.grid({}, {"rank": ranks, **cell_fields, "dcp:region": _region_numbers(formulation), **boundaries})


def _members(domain: Domain, of_facets: bool) -> Iterator[tuple[str, Array]]:
    """Yield each name that stands for some cells, or for some boundary facets, with its mask."""
    for name in domain.names(of_facets):
        with suppress(InputError):  # an entry of [regions] may make sense for the other kind only
            mask = domain.members(name, of_facets)
            if anywhere(domain.comm, mask):
                yield name, mask


def _region_numbers(formulation: Formulation) -> Array:
    """Return a number for each owned cell. Two cells have the same if they lie in the same named regions."""
    domain = formulation.domain
    settings = formulation.settings
    boundary_regions = [each.spec.table.region or () for each in formulation.data.controls if each.part.on_boundary]
    boundary_regions += [table.region or () for table in settings.interfaces.values()]
    boundary_regions += [table.region or () for table in settings.observations.values() if table.kind == "boundary"]
    meant_for_facets = set(settings.boundary).union(*boundary_regions).intersection(settings.regions)
    numbers = np.zeros(domain.owned_cells, dtype=np.int64)
    count = 1
    for name, mask in _members(domain, of_facets=False):
        if name not in meant_for_facets:
            numbers = 2 * numbers + mask[: domain.owned_cells]
            present = totals(domain.comm, np.bincount(numbers, minlength=2 * count)) > 0
            numbers = (np.cumsum(present) - 1)[numbers]
            count = int(present.sum())
    return numbers


def _named_boundaries(domain: Domain) -> dict[str, Array]:
    """Return a byte a cell for each named boundary in 3D. Bit i is set if the cell's facet i lies on that boundary."""
    if domain.dimension != 3:
        return {}
    arrays = {}
    for name, mask in _members(domain, of_facets=True):
        cells, facets = domain.boundary_pairs[mask].T
        bits = np.bincount(cells, weights=2**facets, minlength=domain.owned_cells)
        arrays[f"dcp:boundary:{quote(name, safe=' ')}"] = bits.astype(np.uint8)
    return arrays


def _prepare_control_grid(
    control: ControlSpace, state_degree: int, recovered: fem.Function | None
) -> Callable[[ControlSolution], Grid]:
    """Return what gives a control on its own cells, with its bounds and its active set.

    Args:
        state_degree: The highest degree of the polynomials that are fitted to a control on quadrature points.
        recovered: The control as it is recovered from the adjoint, if that is to be shown too.
    """
    quadrature = control.family == "quadrature"
    sample: Callable[[fem.Function], Array]
    flags: Callable[[fem.Function], Array]
    if quadrature:
        canvas = Canvas(control.mesh, min(state_degree, control.degree // 2), continuous=False)
        sample = canvas.fitted
        flags = partial(canvas.fitted, within_range=True)
    else:
        canvas = Canvas(control.mesh, control.degree, continuous=control.family == "continuous")
        sample = canvas.values
        flags = canvas.values
    scratch = control.zero_function()

    def control_grid(solved: ControlSolution) -> Grid:
        values = {"control": sample(solved.function), "active_set": np.round(flags(solved.active)).clip(-1, 1)}
        for name, bound, given, within in (
            ("lower", solved.lower, control.data.lower, np.fmax),
            ("upper", solved.upper, control.data.upper, np.fmin),
        ):
            if given is not None:
                assign(scratch, np.where(np.isfinite(bound), bound, np.nan))
                values[name] = sample(scratch)
                if quadrature:  # the fitted polynomial may pass a bound that the control meets
                    values["control"] = within(values["control"], values[name])
        if control.data.spec.sparsity:
            assign(scratch, solved.function.x.array != 0)
            values["support"] = np.round(flags(scratch)).clip(0, 1)
        if solved.standard_error is not None:
            assign(scratch, _standard_errors(solved))
            values["standard_error"] = flags(scratch)
        if recovered is not None:
            values["recovered_control"] = canvas.values(recovered)
        grid = canvas.grid(values)
        if control.own_cells is None:
            return grid
        cells = grid.cells[control.own_cells[: len(grid.cells)]]
        return Grid(grid.points, cells, grid.cell_type, grid.point_data, {}).compact()

    return control_grid


def control_table(control: ControlSolution) -> dict[str, Array]:
    """Return a control at its owned nodes, as columns. They are copies of its functions' values."""
    owned = np.flatnonzero(control.space.own_nodes)
    columns = dict(zip("xyz", control.space.coordinates[owned].T, strict=False))
    columns |= {"control": control.function.x.array[owned], "active_set": control.active.x.array[owned]}
    if control.standard_error is not None:
        columns["standard_error"] = _standard_errors(control)[owned]
    return columns


def _standard_errors(control: ControlSolution) -> Array:
    """Return the standard error at the owned nodes of a control's function. It is 0 at a bound."""
    assert control.standard_error is not None
    errors = control.space.coefficients(control.standard_error)
    is_held = control.active.x.array[: len(errors)] != 0
    if control.space.data.spec.alpha:  # its cost determines it, so only a bound or a sparsity leaves it without one
        is_held = np.isnan(errors)
    return np.where(is_held, 0.0, errors)
