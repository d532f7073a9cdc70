"""Errors against an exact solution."""

from typing import Any

import basix
import numpy as np
import ufl

from dcp.discretize.discretization import Solution
from dcp.binding.layout import Rule, custom_rule, positive_degree
from dcp.discretize.formulation import Scheme
from dcp.errors import InputError
from dcp.forms.equation import Form
from dcp.parallel import Array


def error_degree(scheme: Scheme) -> int:
    chosen = scheme.settings.method.error_quadrature
    return positive_degree(scheme.domain.cell_type, chosen if isinstance(chosen, int) else 2 * scheme.degree + 4)


def _cell_rule(scheme: Scheme) -> Rule:
    if scheme.settings.method.error_quadrature != "edge-midpoints":
        return error_degree(scheme)
    if scheme.domain.cell_type != basix.CellType.triangle:
        raise InputError('method.error_quadrature: "edge-midpoints" is a rule for triangles.')
    return custom_rule(np.array([[0.5, 0.0], [0.5, 0.5], [0.0, 0.5]]), np.full(3, 1 / 6))


def squared_errors(solution: Solution, recovered: Any = None) -> dict[str, Array]:
    """Return each error's square on each owned cell; nothing if no exact solution is known."""
    scheme, control = solution.scheme, solution.scheme.control
    exact, L, names = scheme.data.exact, scheme.data.operator, [block.name for block in scheme.state.blocks]
    if exact is None:
        return {}
    dx, forms = scheme.parts.dx(_cell_rule(scheme)), dict[str, Form]()
    for name, fields, field, sign in (
        ("state", solution.state, exact.state, 1),
        ("adjoint", solution.adjoint, exact.adjoint, -1),
    ):
        e = field - fields[scheme.state.index]
        forms[f"{name}_l2"] = e**2 * dx
        forms[f"{name}_h1_semi"] = ufl.inner(ufl.grad(e), ufl.grad(e)) * dx
        forms[f"{name}_energy"] = (ufl.inner(L.flux(e), ufl.grad(e)) + L.absorption * e**2) * dx
        if "flux" in names:
            defect = L.flux(field) - sign * scheme.method.flux_sign * fields[names.index("flux")]
            forms[f"{name}_flux"] = ufl.inner(L.resistance * defect, defect) * dx

    u = control.data.exact_control
    in_cells = scheme.parts.distributed or control.norm != "l2"
    measure = control.living(_cell_rule(scheme) if in_cells else error_degree(scheme))
    e = u - solution.control
    own = {"control_l2": e**2 * measure}
    if control.norm != "l2":
        own["control_h1_semi"] = ufl.inner(ufl.grad(e), ufl.grad(e)) * measure
    if recovered is not None:
        own["control_recovered_l2"] = (u - recovered) ** 2 * measure
    if scheme.finer is None:
        return scheme.assembler.by_cell(forms | own)
    on_fine = {name: scheme.finer.summed(values) for name, values in control.assembler.by_cell(own).items()}
    return scheme.assembler.by_cell(forms) | on_fine
