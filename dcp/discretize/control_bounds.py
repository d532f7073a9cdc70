"""The control's bounds at its nodes, and the test that some control meets them."""

import numpy as np
from dolfinx import fem

from dcp.assembly.assembler import function
from dcp.discretize.control_space import ControlSpace
from dcp.discretize.nodal_dirichlet import fixed_values
from dcp.errors import InputError, place
from dcp.forms.equation import Expr
from dcp.parallel import Array, anywhere, first, total
from dcp.solvers.constraints import Constraints


def constraints_of(control: ControlSpace) -> tuple[Constraints, Array]:
    """Return the constraints, and a mask of the nodes that a fixed Dirichlet value pins."""
    comm, data, table = control.assembler.comm, control.data, control.data.settings.control
    lower, upper = _bound(control, "lower", data.lower, -np.inf), _bound(control, "upper", data.upper, np.inf)
    if data.lower is not None and data.upper is not None:
        with np.errstate(invalid="ignore"):
            crossed = lower - upper > 1e-14 * np.abs(upper)
        if anywhere(comm, crossed) and (point := first(comm, control.coordinates[: control.size][crossed])) is not None:
            raise InputError(
                f"control: the constraints are infeasible: lower is above upper, for one at {place(point)}."
            )
        lower = np.minimum(lower, upper)
    pinned = _pinned(control)
    fixed = np.isfinite(pinned)
    lower[fixed] = upper[fixed] = pinned[fixed]
    constraints = Constraints(
        comm,
        lower,
        upper,
        control.integrals,
        -np.inf if table.min_integral is None else table.min_integral,
        np.inf if table.max_integral is None else table.max_integral,
    )
    if constraints.any_integral:
        _check_integral(constraints)
    return constraints, fixed


def _bound(control: ControlSpace, key: str, bound: Expr | None, none: float) -> Array:
    if bound is None:
        return np.full(control.size, none)
    values, acting = control.at_nodes(bound), ~np.isnan(control.at_nodes(control.data.binder.constant(1.0)))
    if anywhere(control.assembler.comm, acting & ~np.isfinite(values)):
        raise InputError(f"control.{key}: this is not a finite number at some of the control's nodes.")
    return np.where(acting, values, none)


def _pinned(control: ControlSpace) -> Array:
    """Where a continuous Dirichlet control touches a fixed Dirichlet value, return the control that gives it."""
    data, assembler = control.data, control.assembler
    continuous = control.family == "continuous" and control.degree > 0
    if data.kind != "dirichlet" or not continuous or not anywhere(assembler.comm, data.parts.fixed):
        return np.full(control.size, np.nan)
    space = fem.functionspace(assembler.domain.mesh, ("Lagrange", control.degree))
    values = fixed_values(data, assembler, space)
    touching = control.at_nodes(function(space, ~np.isnan(values))) > 0.5
    given = control.at_nodes(function(space, np.nan_to_num(values)) - data.offset)
    with np.errstate(all="ignore"):
        return np.where(touching, given / control.at_nodes(data.gain), np.nan)


def _check_integral(constraints: Constraints) -> None:
    weights = constraints.integrals
    used = np.abs(weights) > 1e-12 * np.max(np.abs(weights), initial=0)
    ends = weights[used] * np.array([constraints.lower[used], constraints.upper[used]])
    least, most = total(constraints.comm, ends.min(axis=0)), total(constraints.comm, ends.max(axis=0))
    for key, miss, reach, word in (
        ("min_integral", constraints.min_integral - most, most, "most"),
        ("max_integral", least - constraints.max_integral, least, "least"),
    ):
        if miss > 1e-14 * abs(reach):
            raise InputError(
                f"control.{key}: the constraints are infeasible: within its bounds, "
                f"the control's integral is at {word} {reach:.8g}."
            )
