"""The unknowns of controls that are given: as fields, or as the controls of another result."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

from dcp.binding.coefficients import is_constant
from dcp.binding.control_kinds import INITIAL
from dcp.binding.curve_loads import delivering_values
from dcp.discretize.controls.bounds import constraints_of
from dcp.discretize.controls.space import ControlSpace
from dcp.discretize.formulation import Formulation
from dcp.errors import InputError, errors_located_at, place, warn
from dcp.measured.curves import Curve
from dcp.parallel import Array, anywhere, collectively, first, largest, total
from dcp.problem.algebra import Number
from dcp.problem.values import Datum, Given
from dcp.results.grid_search import GridSearch
from dcp.results.solved_controls import SolvedControl
from dcp.time_stepping.time_grid import TimeGrid

_ROUND_OFF = 1e-11
"""A value this near to a bound, as a share of the control's largest value, is taken to be at the bound."""
_SAME_PLACE = 1e-13
"""Two points are the same within this share of the mesh's largest coordinate."""
_SAME_TIME = 1e-12
"""Two times are the same within this share of the end time."""
_INTEGRAL_SLACK = 1e-8
"""A bound on the integral counts as met within this share of the integral of the control's absolute value."""
_INWARD = 1e-7
"""How far towards its cell's centre a node is moved, to put it on its own side of a jump."""


def unknowns_of(formulation: Formulation, given: Mapping[str, Datum | SolvedControl]) -> Array:
    """Return the vector of all controls' unknowns, and warn of those that break their constraints."""
    constraints, fixed = constraints_of(formulation)
    bounds = constraints.box_without(fixed)
    shares = []
    split = formulation.schedule.split
    for control, *own in zip(formulation.controls, *map(split, (*bounds, constraints.integrals)), strict=True):
        lower, upper, integrals = map(np.ravel, own)
        with errors_located_at(f'the control "{control.name}"'):
            u = _all_values(formulation, control, given[control.name])
        noise = _ROUND_OFF * largest(control.comm, np.abs(u))
        for bound in (lower, upper):
            u = np.where(np.abs(u - bound) <= noise, bound, u)
        _warn_of_violations(control, u, lower, upper, integrals)
        shares.append(u)
    return np.concatenate(shares)


def _all_values(formulation: Formulation, control: ControlSpace, source: Datum | SolvedControl) -> Array:
    """Return one control's unknowns: at every node, if it varies in time."""
    spec = control.data.spec
    clock = formulation.clock
    time = formulation.time
    if isinstance(source, SolvedControl):
        if time and source.varies and source.end and time.end > source.end * (1 + _SAME_TIME):
            raise InputError(f"the result ends at t = {source.end:g}, and this problem at {time.end:g}.")
        if time and source.varies and _has_shorter_steps(source, time):
            if source.curve is not None:
                curve = Curve(control.name, source.times, np.asarray(source.curve))
                return np.repeat(delivering_values(curve, time), control.size)
            warn(
                f'the result\'s control "{control.name}" has shorter time steps than this problem, and is read only at '
                "the nodes of these. What it does between them is lost, so take as many steps as the result has."
            )
        moves = source.varies

        def values() -> Array:
            return _checked(control, _transferred(control, source.at(clock.time)))

    elif isinstance(source, Number):
        moves = False

        def values() -> Array:
            return np.full(control.size, source.value)

    else:
        _refuse_unusable_functions(source)
        field = control.binder.scalar(source, control.data.home, at_nodes=True)
        if control.data.kind is INITIAL:
            field = clock.stopped(field, 0.0)
        if spec.constant and not is_constant(field):
            raise InputError("this control is a curve in time, so it cannot vary in space. Its shape is its gain.")
        moves = clock.moves(field)

        def values() -> Array:
            return control.upper_envelope(_checked(control, control.interpolant(field)))

    if moves and not spec.varies:
        raise InputError("this control is steady, so it cannot change with time.")
    if moves:
        return np.concatenate(formulation.at_nodes_in_time("Controls", lambda _: values()))
    copies = formulation.nodes.count if spec.varies else 1
    return np.tile(values(), copies)


def _has_shorter_steps(source: SolvedControl, time: TimeGrid) -> bool:
    """Tell whether a result has more frames within this problem's time than this problem has nodes."""
    frames = source.times
    within = (frames > 0) & (frames < time.end * (1 - _SAME_TIME))
    return int(np.count_nonzero(within)) > time.count


def _checked(control: ControlSpace, u: Array) -> Array:
    """Return a control's values, unless one is not finite."""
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
    """Return another result's control at this one's owned nodes."""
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
    """
    per_cell = control.space.element.space_dimension
    if len(points) % per_cell:
        return None
    tree = KDTree(_with_centres(points, per_cell))
    distances, rows = tree.query(_with_centres(control.coordinates[: control.size], per_cell))
    if anywhere(control.comm, distances > _SAME_PLACE * np.abs(control.assembler.domain.extent).max()):
        return None
    return rows


def _with_centres(points: Array, per_cell: int) -> Array:
    """Return points that are listed cell after cell, each followed by the mean of its cell's points."""
    centres = points.reshape(-1, per_cell, points.shape[1]).mean(axis=1)
    return np.column_stack([points, np.repeat(centres, per_cell, axis=0)])


def _within_own_cells(control: ControlSpace, search: GridSearch) -> tuple[Array, Array]:
    """Return the grid's values at a discontinuous control's nodes, each seen from its own cell, to keep the jumps.

    The grid's cell that holds a cell's centre is tried first: on the same mesh, or a refinement, it holds the nodes
    too. Return also the nodes moved a little into their cells, to use for those whose value is still NaN.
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
    """Warn if a given control breaks its bounds, or those on its integral."""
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
