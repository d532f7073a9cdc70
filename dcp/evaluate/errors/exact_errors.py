"""Errors against an exact solution."""

from collections.abc import Callable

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
    """Return the shares of some functionals on each owned cell of the state's mesh, by name.

    Args:
        forms: Functionals on the state's mesh.
        by_control: Each control's functionals, on its finer mesh if it has one. Those of one name are added up.
    """
    return compile_on_cells(solution, forms, by_control)()


def compile_on_cells(
    solution: Solution, forms: dict[str, Form], by_control: list[dict[str, Form]]
) -> Callable[[], dict[str, Array]]:
    """Return a function that gives `on_cells` of these functionals, for the values that they hold at each call."""
    forms = dict(forms)
    finer = []
    for control, control_forms in zip(solution.controls, by_control, strict=True):
        mesh = control.space.finer
        if mesh is None:
            forms |= {name: forms.get(name, 0) + form for name, form in control_forms.items()}
        else:
            finer.append((mesh, mesh.assembler.compile_by_cell(control_forms)))
    on_own_mesh = solution.formulation.assembler.compile_by_cell(forms)

    def assembled() -> dict[str, Array]:
        shares = on_own_mesh()
        for mesh, on_finer_mesh in finer:
            for name, values in on_finer_mesh().items():
                shares[name] = shares.get(name, 0) + mesh.summed(values)
        return shares

    return assembled


def compile_squared_errors(solution: Solution, recovered: fem.Function | None = None) -> Callable[[], dict[str, Array]]:
    """Return a function that gives each error's square on each owned cell; nothing if no exact solution is known.

    It takes the values that the solution's functions have at each call, at the clock's time.
    The controls' errors are added up.

    Args:
        recovered: The first control as it is recovered from the adjoint, if its error is wanted too.
    """
    formulation = solution.formulation
    exact = formulation.data.exact
    if exact is None:
        return lambda: {}
    L = exact.operator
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
    return compile_on_cells(solution, forms, by_control)


def field_norms(name: str, L: Operator, e: Expr, flux_error: Expr | None, dx: Measure) -> dict[str, Form]:
    """Return the squared norms of an error: e², |∇e|², K∇e·∇e + c₀ e², and K⁻¹ times the flux's error squared.

    Args:
        name: "state" or "adjoint", with which the norms' names begin.
        L: Gives the diffusion K and the absorption c₀.
        e: The error in the field.
        flux_error: The error in its flux; None if the method has no flux of its own.
    """
    forms = {
        f"{name}_l2": e**2 * dx,
        f"{name}_h1_semi": ufl.inner(ufl.grad(e), ufl.grad(e)) * dx,
        f"{name}_energy": (ufl.inner(L.flux(e), ufl.grad(e)) + L.absorption * e**2) * dx,
    }
    if flux_error is not None:
        forms[f"{name}_flux"] = ufl.inner(L.resistance * flux_error, flux_error) * dx
    return forms


def control_norms(formulation: Formulation, control: ControlSpace, e: Expr, measure: Measure) -> dict[str, Form]:
    """Return the squared norms of a control's error: in L2, and with an energy norm that of its gradient too.

    Args:
        e: The error. An initial control's is divided by the root of the time span, so that it counts once when the
            norms are integrated over time.
        measure: Where the control's norm is taken.
    """
    if control.data.kind is INITIAL and formulation.time:
        e *= control.binder.constant(formulation.time.end**-0.5)
    forms = {"control_l2": e**2 * measure}
    if control.data.spec.norm != "l2":
        forms["control_h1_semi"] = ufl.inner(ufl.grad(e), ufl.grad(e)) * measure
    return forms


def _control_errors(
    formulation: Formulation, control: ControlSolution, recovered: fem.Function | None
) -> dict[str, Form]:
    """Return the squared norms of one control's error, and of its `recovered` function's if there is one."""
    data = control.space.data
    rule = error_degree(formulation) if data.home.on_boundary else _cell_rule(formulation)
    measure = control.space.norm_measure(rule)
    forms = control_norms(formulation, control.space, data.exact - control.function, measure)
    if recovered is not None:
        forms["control_recovered_l2"] = (data.exact - recovered) ** 2 * measure
    return forms
