"""The unknowns of controls that are given: as fields, or as the controls of another result."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy
import ufl
from dolfinx import fem

from dcp.binding.coefficients import is_constant
from dcp.binding.control_kinds import INITIAL
from dcp.discretize.controls.bounds import constraints_of
from dcp.discretize.controls.members import start_at_all_times
from dcp.discretize.controls.space import ControlSpace
from dcp.discretize.formulation import Formulation
from dcp.errors import InputError, errors_located_at, place, warn
from dcp.measured.curves import Curve
from dcp.parallel import Array, anywhere, collectively, first, largest, total
from dcp.problem.algebra import Number
from dcp.problem.values import Datum, Given
from dcp.results.grid_search import GridSearch
from dcp.results.solved_controls import SolvedControl

_ROUND_OFF = 1e-11
"""A value this near to a bound, as a share of the control's largest value, is taken to be at the bound."""
_SAME_PLACE = 1e-13
"""Two points are the same within this share of the mesh's largest coordinate."""
_INTEGRAL_SLACK = 1e-8
"""A bound on the integral counts as met within this share of the integral of the control's absolute value."""
_STRAIGHT = 1e-8
"""A given control is linear between its knots if it misses such a one by less than this share of its size."""
_INWARD = 1e-7
"""How far towards its cell's centre a node is moved, to put it on its own side of a jump."""

type Source = Datum | SolvedControl | None
"""A field, the control of another result, or None for an unknown's own start."""


def unknowns_of(formulation: Formulation, given: Mapping[str, Source]) -> Array:
    """Return this rank's unknowns of all controls, and warn of controls that break their constraints.

    Args:
        given: For each control's name, what it is made from.
    """
    constraints, fixed = constraints_of(formulation)
    all_lower, all_upper = constraints.box_without(fixed)
    schedule = formulation.schedule
    shares = []
    for number, control in enumerate(formulation.controls):
        lower = schedule.split(all_lower)[number].ravel()
        upper = schedule.split(all_upper)[number].ravel()
        integrals = schedule.split(constraints.integrals)[number].ravel()
        source = given[control.name]
        with errors_located_at(f'the control "{control.name}"'):
            if source is None:
                start = start_at_all_times(formulation)
                assert start is not None
                u = schedule.split(start)[number].ravel()
            elif isinstance(source, SolvedControl):
                u = _from_result(formulation, number, source)
            else:
                u = _from_field(formulation, number, source)
        noise = _ROUND_OFF * largest(control.comm, np.abs(u))
        for bound in (lower, upper):
            u = np.where(np.abs(u - bound) <= noise, bound, u)
        _warn_of_violations(control, u, lower, upper, integrals)
        shares.append(u)
    return np.concatenate(shares)


def _from_result(formulation: Formulation, number: int, source: SolvedControl) -> Array:
    """Return all unknowns of the control with this number, from the control of another result."""
    control = formulation.controls[number]
    nodes = formulation.nodes
    if not source.lasts_until(nodes.end):
        raise InputError(f"the result ends at t = {source.end:g}, and this problem at {nodes.end:g}.")
    grid = formulation.time
    both_have_knots = source.has_knots and formulation.schedule.knots[number] is not None
    if grid is not None and not both_have_knots and source.is_finer_than(grid.edges, grid.per_step):
        if source.curve is not None:
            curve = Curve(control.name, source.times, np.asarray(source.curve))
            at_nodes = np.repeat(formulation.curve_at_nodes(curve)[:, None], control.size, axis=1)
            return _on_copies(formulation, number, at_nodes)
        warn(
            f'the result\'s control "{control.name}" has shorter time steps than this problem, and is read only at '
            "the nodes of these. What it does between them is lost, so take as many steps as the result has."
        )

    def present_values() -> Array:
        return _checked(control, _transferred(control, source.at(formulation.clock.time)))

    return _at_all_nodes(formulation, number, present_values, moves=source.varies)


def _from_field(formulation: Formulation, number: int, source: Datum) -> Array:
    """Return all unknowns of the control with this number, by interpolating a given field."""
    control = formulation.controls[number]
    if isinstance(source, Number):
        return np.full(formulation.schedule.sizes[number], source.value)
    _refuse_unusable_functions(source)
    has_knots = formulation.schedule.knots[number] is not None  # they can follow a file's lines, so those stay as given
    field = control.binder.scalar(source, control.data.home, at_nodes=True, instant=has_knots)
    if control.data.kind is INITIAL:
        field = formulation.clock.stopped(field, 0.0)
    if control.data.spec.constant and not is_constant(field):
        raise InputError("this control is a curve in time, so it cannot vary in space. Its shape is its gain.")

    def present_values() -> Array:
        return control.upper_envelope(_checked(control, control.interpolant(field)))

    return _at_all_nodes(formulation, number, present_values, moves=formulation.clock.moves(field))


def _at_all_nodes(formulation: Formulation, number: int, present_values: Callable[[], Array], moves: bool) -> Array:
    """Return a control's unknowns for each of the copies that the `Schedule` gives it.

    Args:
        number: The control's place among the problem's controls.
        present_values: Returns the unknowns of one copy, at the clock's time.
        moves: Whether those values follow the clock. If not, they are computed only once.
    """
    if not moves:
        return np.tile(present_values(), formulation.schedule.copies[number])
    if not formulation.spec.controls[number].varies:
        raise InputError("this control is steady, so it cannot change with time.")
    at_nodes = np.array(formulation.at_nodes_in_time("Controls", lambda _: present_values()))
    return _on_copies(formulation, number, at_nodes)


def _on_copies(formulation: Formulation, number: int, at_nodes: Array) -> Array:
    """Return all unknowns of the varying control with this number. Warn if its knots cannot follow the given values.

    Args:
        at_nodes: Those values, with a row for each node in time.
    """
    knots = formulation.schedule.knots[number]
    if knots is None:
        return at_nodes.ravel()
    grid = formulation.time
    assert grid is not None
    control = formulation.controls[number]
    size = largest(control.comm, np.abs(at_nodes))
    u = knots.fitted(grid, at_nodes)
    u[np.abs(u) <= _ROUND_OFF * size] = 0.0
    miss = largest(control.comm, np.abs(knots.interpolation(grid.times) @ u - at_nodes))
    if miss > _STRAIGHT * size:
        warn(
            f'the control "{control.name}" is not linear between its knots. The nearest one that is stands in for it, '
            f"and differs by up to {miss:.3g}. To use it as given, remove {control.data.spec.key}.knots."
        )
    return u.ravel()


def _checked(control: ControlSpace, u: Array) -> Array:
    """Return a control's values `u`. If one is not finite, raise an error that names its place."""
    point = first(control.comm, control.coordinates[: len(u)][~np.isfinite(u)])
    if point is not None:
        raise InputError(f"this is not a finite number near {place(point)}.")
    return u


def _refuse_unusable_functions(source: Datum) -> None:
    """Refuse a function on a boundary's mesh or on quadrature points: DOLFINx cannot evaluate it elsewhere."""
    if isinstance(source, Given) and isinstance(source.value, ufl.core.expr.Expr):
        for each in ufl.algorithms.extract_coefficients(source.value):
            mesh = each.function_space.mesh if isinstance(each, fem.Function) else None
            if each.ufl_element().is_quadrature or (mesh and mesh.topology.dim < mesh.geometry.dim):
                raise InputError(
                    "a Function on a boundary or on quadrature points is no field. "
                    "To take a result's controls, pass the result itself."
                )


def _transferred(control: ControlSpace, solved: SolvedControl) -> Array:
    """Return another result's control at this one's owned nodes. Outside its region, the nearest value is used.

    Args:
        control: The space to transfer to.
        solved: The other control, at one time. It may be on another mesh and in another space.
    """
    if control.data.spec.constant:
        return np.full(control.size, solved.value)
    comm = control.comm
    domain = control.assembler.domain
    nodes = control.coordinates[: control.size]
    if solved.dimension != domain.dimension:
        raise InputError(f"the result's mesh is {solved.dimension}D, but this one is {domain.dimension}D.")
    if control.family == "quadrature":
        with collectively(comm):  # only reading a folder can fail, and that does not communicate
            points, values = solved.nodes()
        rows = _same_points(control, points)
        if rows is not None:
            return values[rows]
    with collectively(comm):
        grid = solved.grid()
    search = GridSearch(grid, domain.dimension, domain.size)
    u = np.full(len(nodes), np.nan)
    points = nodes
    if control.family != "continuous" and control.degree > 0:
        u, points = _within_own_cells(control, search)
    missing = np.flatnonzero(np.isnan(u))
    u[missing] = search.values("control", search.holding(points[missing]), len(missing))
    missing = np.flatnonzero(np.isnan(u))
    places, distances = search.nearest(points[missing])
    u[missing] = search.values("control", places, len(missing))
    gap = largest(comm, distances)
    if gap > 0:
        warn(
            f'the result\'s control "{control.name}" does not cover its region here, which reaches up to {gap:.3g} '
            "beyond it. The nearest value is used there."
        )
    return u


def _same_points(control: ControlSpace, points: Array) -> Array | None:
    """Return the row of `points` for each of a control's owned quadrature points; None unless all ranks find all.

    Some rules on tetrahedra have points on the faces, where two cells each have a value of their own. So a point is
    known by its place together with its cell's centre. A control's table lists its points cell after cell.

    Args:
        points: The other control's points, from all ranks.
    """
    per_cell = control.space.element.space_dimension
    if len(points) % per_cell:
        return None
    tree = scipy.spatial.KDTree(_with_centres(points, per_cell))
    distances, rows = tree.query(_with_centres(control.coordinates[: control.size], per_cell))
    if anywhere(control.comm, distances > _SAME_PLACE * np.abs(control.assembler.domain.extent).max()):
        return None
    return rows


def _with_centres(points: Array, per_cell: int) -> Array:
    """Return points that are listed cell after cell, each followed by the mean of its cell's points."""
    centres = points.reshape(-1, per_cell, points.shape[1]).mean(axis=1)
    return np.column_stack([points, np.repeat(centres, per_cell, axis=0)])


def _within_own_cells(control: ControlSpace, search: GridSearch) -> tuple[Array, Array]:
    """Return another control's values at a discontinuous control's nodes, seen from their own cells to keep jumps.

    The grid's cell that holds a cell's centre is tried first: on the same mesh, or a refinement, it holds the nodes.

    Args:
        control: The discontinuous control.
        search: Locates points in the other control's grid.

    Returns:
        The values, with NaN where none was found; and the nodes moved a little into their cells, to try for those.
    """
    nodes = control.coordinates[: control.size]
    cellwise = fem.functionspace(control.mesh, ("DG", 0))
    dofs = control.space.dofmap.list[: control.size // control.space.element.space_dimension]
    centres = cellwise.tabulate_dof_coordinates()[cellwise.dofmap.list[: len(dofs), 0], : nodes.shape[1]]
    hosts = search.holding(centres)
    places = search.among(nodes, dofs[hosts.numbers].ravel(), np.repeat(hosts.cells, dofs.shape[1]))
    u = search.values("control", places, len(nodes))
    moved = nodes.copy()
    moved[dofs] += _INWARD * (centres[:, None] - nodes[dofs])
    rest = np.flatnonzero(np.isnan(u))
    hosts = search.holding(moved[rest])
    u[rest] = search.values("control", search.among(nodes[rest], hosts.numbers, hosts.cells), len(rest))
    return u, moved


def _warn_of_violations(control: ControlSpace, u: Array, lower: Array, upper: Array, integrals: Array) -> None:
    """Warn if a given control breaks its bounds, or those on its integral.

    Args:
        u: This rank's unknowns of the control, at all nodes in time.
        lower: Each unknown's lower bound.
        upper: Each unknown's upper bound.
        integrals: Each unknown's weight in the control's integral.
    """
    comm = control.comm
    table = control.data.spec.table
    excesses = {"below its lower bound": largest(comm, lower - u), "above its upper bound": largest(comm, u - upper)}
    faults = [f"is {where} by up to {excess:.3g}" for where, excess in excesses.items() if excess > 0]
    integral = total(comm, integrals * u)
    slack = _INTEGRAL_SLACK * total(comm, np.abs(integrals * u))
    if table.min_integral is not None and integral < table.min_integral - slack:
        faults.append(f"has the integral {integral:.8g}, below min_integral")
    if table.max_integral is not None and integral > table.max_integral + slack:
        faults.append(f"has the integral {integral:.8g}, above max_integral")
    if faults:
        warn(f'the control "{control.name}" {", and ".join(faults)}. It is used as given.')
