"""Errors against an exact solution."""

import basix
import numpy as np
import ufl
from dolfinx import fem

from dcp.assembly.quadrature import Rule, custom_rule, positive_degree
from dcp.binding.control_kinds import INITIAL
from dcp.discretize.controls.space import ControlSpace
from dcp.discretize.formulation import Formulation
from dcp.discretize.solution import ControlSolution, Solution
from dcp.errors import InputError
from dcp.forms.equation import Expr, Form, Measure, Operator
from dcp.parallel import Array


def error_degree(formulation: Formulation) -> int:
    """Return the degree of the quadrature rule for errors and indicators."""
    chosen = formulation.settings.method.error_quadrature
    degree = chosen if isinstance(chosen, int) else 2 * formulation.degree + 4
    return positive_degree(formulation.domain.cell_type, degree)


def _cell_rule(formulation: Formulation) -> Rule:
    """Return the rule for errors in the cells: that of `error_degree`, unless a paper's own is asked for."""
    if formulation.settings.method.error_quadrature != "edge-midpoints":
        return error_degree(formulation)
    if formulation.domain.cell_type != basix.CellType.triangle:
        raise InputError('method.error_quadrature: "edge-midpoints" is a rule for triangles.')
    return custom_rule(np.array([[0.5, 0.0], [0.5, 0.5], [0.0, 0.5]]), np.full(3, 1 / 6))


def on_cells(solution: Solution, forms: dict[str, Form], by_control: list[dict[str, Form]]) -> dict[str, Array]:
    """Return functionals' shares on each owned cell: `forms`, and the sum of the controls' own of each name.

    A control's forms are on its own mesh, if it has a finer one.
    """
    forms = dict(forms)
    finer: list[tuple[str, Array]] = []
    for control, own in zip(solution.controls, by_control, strict=True):
        mesh = control.space.finer
        if mesh is None:
            forms |= {name: forms.get(name, 0) + form for name, form in own.items()}
        else:
            finer += [(name, mesh.summed(values)) for name, values in mesh.assembler.by_cell(own).items()]
    shares = solution.formulation.assembler.by_cell(forms)
    for name, values in finer:
        shares[name] = shares.get(name, 0) + values
    return shares


def squared_errors(solution: Solution, recovered: fem.Function | None = None) -> dict[str, Array]:
    """Return each error's square on each owned cell; nothing if no exact solution is known.

    The controls' errors are added up. `recovered` is the recovery of the first.
    """
    formulation = solution.formulation
    exact = formulation.data.exact
    if exact is None:
        return {}
    L = formulation.data.operator
    names = [block.name for block in formulation.state.blocks]
    dx = formulation.layout.cells.measure(_cell_rule(formulation))
    forms: dict[str, Form] = {}
    for name, fields, field, sign in (
        ("state", solution.state, exact.state, 1),
        ("adjoint", solution.adjoint, exact.adjoint, -1),
    ):
        flux_error = None
        if "flux" in names:
            flux_error = L.flux(field) - sign * formulation.method.flux_sign * fields[names.index("flux")]
        forms |= field_norms(name, L, field - fields[formulation.state.index], flux_error, dx)
    first, *others = solution.controls
    by_control = [_control_errors(formulation, first, recovered)]
    by_control += [_control_errors(formulation, control, recovered=None) for control in others]
    return on_cells(solution, forms, by_control)


def field_norms(name: str, L: Operator, e: Expr, flux_error: Expr | None, dx: Measure) -> dict[str, Form]:
    """Return the squared norms of the error e in the state or the adjoint, and of that in its flux if it has one."""
    forms = {
        f"{name}_l2": e**2 * dx,
        f"{name}_h1_semi": ufl.inner(ufl.grad(e), ufl.grad(e)) * dx,
        f"{name}_energy": (ufl.inner(L.flux(e), ufl.grad(e)) + L.absorption * e**2) * dx,
    }
    if flux_error is not None:
        forms[f"{name}_flux"] = ufl.inner(L.resistance * flux_error, flux_error) * dx
    return forms


def control_norms(formulation: Formulation, control: ControlSpace, e: Expr, measure: Measure) -> dict[str, Form]:
    """Return the squared norms of a control's error. An initial one's count once when integrated over time."""
    if control.data.kind is INITIAL and formulation.time:
        e *= control.binder.constant(formulation.time.end**-0.5)
    forms = {"control_l2": e**2 * measure}
    if control.data.spec.norm != "l2":
        forms["control_h1_semi"] = ufl.inner(ufl.grad(e), ufl.grad(e)) * measure
    return forms


def _control_errors(
    formulation: Formulation, control: ControlSolution, recovered: fem.Function | None
) -> dict[str, Form]:
    data = control.space.data
    rule = error_degree(formulation) if data.home.on_boundary else _cell_rule(formulation)
    measure = control.space.norm_measure(rule)
    forms = control_norms(formulation, control.space, data.exact - control.function, measure)
    if recovered is not None:
        forms["control_recovered_l2"] = (data.exact - recovered) ** 2 * measure
    return forms
