"""Error indicators: the method's for the state and the adjoint, and those of the optimality condition."""

from typing import Any

import numpy as np
import ufl

from dcp.evaluate.exact_errors import error_degree
from dcp.assembly.assembler import function
from dcp.binding.problem_data import derivative
from dcp.discretize.discretization import Discretization, Solution
from dcp.binding.layout import UNCONTROLLED
from dcp.discretize.formulation import Scheme
from dcp.forms.cost import energy_indicators, projection_residual, sharp_residual
from dcp.forms.equation import Equation, Expr, Form
from dcp.parallel import Array
from dcp.linalg.arena import scratch
from dcp.solvers.metric_inverse import mass_inverse


def _weak_state(scheme: Scheme) -> bool:
    return scheme.data.kind == "dirichlet" and scheme.control.norm == "l2" and scheme.method.weak_dirichlet_state


def estimated_errors(solution: Solution) -> tuple[str, ...]:
    """Return the names of the errors that the estimator stands for."""
    names = solution.scheme.method.estimated_errors
    if _weak_state(solution.scheme):
        return ("state_l2", *(name for name in names if not name.startswith("state")))
    return names if solution.scheme.control.norm == "l2" else (*names, "control_h1_semi")


def squared_indicators(discretization: Discretization, solution: Solution) -> dict[str, Array]:
    """Return each part of the estimator, squared, on each owned cell."""
    scheme, parts = solution.scheme, _residuals(discretization, solution)
    if _weak_state(scheme):
        h = scheme.domain.diameters[: scheme.domain.owned_cells]
        diffusion, speed, reaction, _ = discretization.coefficients
        to_l2 = h**2 / np.maximum(diffusion, speed * h + reaction * h**2)
        parts = {name: values * to_l2 if name.startswith("state") else values for name, values in parts.items()}
    if "adjoint_l2" in scheme.method.estimated_errors and not scheme.parts.distributed:
        adjoint = np.sum([values for name, values in parts.items() if name.startswith("adjoint")], axis=0)
        parts["control_from_adjoint"] = _trace_factors(scheme) * adjoint
    return parts


def _trace_factors(scheme: Scheme) -> Array:
    """Return what takes the adjoint's squared L2 error on each cell to the control's, by the inverse trace inequality.

    A boundary control is made of the adjoint's trace or flux there, which an L2 estimate of the adjoint does not bound.
    """
    data, method, rule = scheme.data, scheme.method, scheme.operator_degree
    factor = data.gain / data.alpha * (method.kappa / method.geometry.h if data.kind == "dirichlet" else 1)
    found = scheme.assembler.by_cell(
        {"trace": factor**2 * scheme.parts.controlled(rule), "volume": 1 * scheme.parts.dx(rule)}
    )
    return found["trace"] / found["volume"]


def _residuals(discretization: Discretization, solution: Solution) -> dict[str, Array]:
    scheme = solution.scheme
    data, control, rule, finer = scheme.data, scheme.control, error_degree(scheme), scheme.finer
    method = type(scheme.method)(scheme.method.equation, scheme.geometry(rule), scheme.method.choices)
    with scratch():
        u = solution.control if finer is None else finer.projected(solution.control, control.acting(rule))
        z = solution.adjoint[scheme.state.index]
        y, boundary_y = solution.state[scheme.state.index], sum(method.neumann_weight(solution.state))
        state_equation = data.state_equation(rule, rule if finer else control.rule(rule), u)
        adjoint_equation = data.adjoint_equation(rule, y, boundary_y)
        adjoint = [-f if b.name == "flux" else f for f, b in zip(solution.adjoint, scheme.state.blocks, strict=True)]
        forms = _named("state", method.indicators(solution.state, state_equation))
        forms |= _named("adjoint", method.indicators(adjoint, adjoint_equation))
        pull = _pull(solution, sum(scheme.control_weights(solution.adjoint)) if finer is None else finer.refined(z))
        if control.norm != "l2":
            return scheme.assembler.by_cell(
                forms | _named("control", _energy(solution, pull, adjoint_equation, method))
            )
        own = {"control": _optimality(discretization, solution, pull, rule) ** 2 * control.acting(rule)}
        if finer is None:
            return scheme.assembler.by_cell(forms | own)
        return scheme.assembler.by_cell(forms) | {"control": finer.summed(control.assembler.by_cell(own)["control"])}


def _named(prefix: str, forms: dict[str, Form]) -> dict[str, Form]:
    return {f"{prefix}_{name}": form for name, form in forms.items()}


def _pull(solution: Solution, sensitivity: Expr) -> Expr:
    """Return the cost's derivative with respect to the control, but for that of the norm."""
    scheme, data = solution.scheme, solution.scheme.control.data
    if data.kind == "dirichlet":
        sensitivity = sum(scheme.method.inexact_dirichlet_weight(solution.adjoint) or [sensitivity])
    return (
        data.gain * sensitivity
        + derivative(data.control_term, solution.control)
        + data.binder.constant(solution.multiplier)
    )


def _optimality(discretization: Discretization, solution: Solution, pull: Expr, rule: int) -> Expr:
    """Return the residual of the optimality condition, in the units of the control."""
    scheme, control, u = solution.scheme, solution.scheme.control, solution.control
    data, table = control.data, scheme.settings.control
    step = u - data.reference + pull / data.alpha
    integral_bounds = table.min_integral is not None or table.max_integral is not None
    if (scheme.settings.adapt.control_indicator or ("plain" if integral_bounds else "sharp")) == "plain":
        load = control.assembler.vector(step * control.test * control.acting(rule), control.space)
        return step - function(control.space, mass_inverse(discretization.system)(load))
    if control.degree == 0:
        return sharp_residual(step, solution.active)
    return projection_residual(u, step, data.lower, data.upper)


def _energy(solution: Solution, pull: Expr, adjoint: Equation, method: Any) -> dict[str, Form]:
    scheme, data, rule = solution.scheme, solution.scheme.data, error_degree(solution.scheme)
    controlled = (ufl.conditional(abs(solution.active) > 0.01, 0, 1), pull, scheme.parts.controlled(rule))
    z, uncontrolled = solution.adjoint[scheme.state.index], scheme.parts.ds(rule, UNCONTROLLED)
    return energy_indicators(
        scheme.control.norm,
        data.alpha,
        solution.control,
        data.reference,
        z,
        adjoint,
        controlled,
        uncontrolled,
        method.geometry,
    )
