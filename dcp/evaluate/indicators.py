"""Error indicators: the method's for the state and the adjoint, and those of the optimality conditions."""

from dataclasses import replace

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, la

from dcp.assembly.assembler import vanishes
from dcp.assembly.points import LocatedPoints
from dcp.binding.coefficients import is_constant
from dcp.binding.equations import ControlValue, adjoint_equation, state_equation
from dcp.binding.problem_data import derivative
from dcp.discretize.discretization import Discretization
from dcp.discretize.formulation import Formulation
from dcp.discretize.solution import ControlSolution, Solution
from dcp.evaluate.exact_errors import error_degree, on_cells
from dcp.evaluate.misfits import readings
from dcp.evaluate.point_indicators import with_point_loads
from dcp.forms.cost import energy_indicators, projection_residual, sharp_residual, with_price
from dcp.forms.equation import Equation, Expr, Form
from dcp.forms.method import Method
from dcp.linalg.arena import scratch
from dcp.parallel import Array
from dcp.solvers.metric_inverse import metric_inverse


def _weak_state(formulation: Formulation) -> bool:
    """Tell whether a Dirichlet control leaves the state too rough for its energy norm."""
    rough = any(control.kind.is_value and control.spec.norm == "l2" for control in formulation.data.controls)
    return rough and formulation.method.weak_dirichlet_state


def estimated_errors(solution: Solution) -> tuple[str, ...]:
    """Return the names of the errors that the estimator stands for."""
    formulation = solution.formulation
    names = formulation.method.estimated_errors
    if _weak_state(formulation):
        names = ("state_l2", *(name for name in names if not name.startswith("state")))
    if solution.contact is not None:  # the multiplier is a measure, so the adjoint may have no finite energy
        names = (*(name for name in names if not name.startswith("adjoint")), "adjoint_l2")
    return names if formulation.settings.cost.norm == "l2" else (*names, "control_h1_semi")


def squared_indicators(discretization: Discretization, solution: Solution) -> dict[str, Array]:
    """Return each part of the estimator, squared, on each owned cell."""
    formulation, method = solution.formulation, _estimating_method(discretization)
    parts = _residuals(discretization, solution, method)
    data, domain, in_l2 = formulation.data, formulation.domain, estimated_errors(solution)
    h, (diffusion, speed, reaction, *_) = domain.diameters[: domain.owned_cells], discretization.coefficients
    to_l2 = h**2 / np.maximum(diffusion, speed * h + reaction * h**2)
    weak = ("state",) * _weak_state(formulation) + ("adjoint",) * (
        "adjoint_l2" in set(in_l2) - set(method.estimated_errors)
    )
    parts = {name: values * to_l2 if name.startswith(weak) else values for name, values in parts.items()}
    point_loads: dict[str, list[tuple[LocatedPoints, Array]]] = {
        "state": [data.point_sources] if data.point_sources else [],
        "adjoint": [
            (s.located, s.weight * (readings(formulation, s, solution.state) - s.target)) for s in data.sensors
        ],
    }
    for name, loads in point_loads.items():
        parts = with_point_loads(parts, name, loads, to_l2, diffusion, f"{name}_l2" in in_l2, data.spec.cylindrical)
    if "adjoint_l2" in in_l2 and any(control.part.on_boundary for control in data.controls):
        adjoint = np.sum([values for name, values in parts.items() if name.startswith("adjoint")], axis=0)
        parts["control_from_adjoint"] = _trace_factors(formulation, method) * adjoint
    return parts


def _estimating_method(discretization: Discretization) -> Method:
    """Return the method with the quadrature rule for errors, and with what only its indicators read."""
    formulation = discretization.formulation
    method, choices = formulation.method, formulation.method.choices
    if method.reconstructed and not is_constant(method.L.diffusion):
        choices = replace(choices, kink_reach=_kink_reach(discretization))
    return type(method)(method.equation, formulation.geometry(error_degree(formulation)), choices)


def _trace_factors(formulation: Formulation, method: Method) -> Array:
    """Return what takes the adjoint's squared L2 error on each cell to the controls', by the inverse trace inequality.

    A boundary control is made of the adjoint's trace or flux there, which an L2 estimate of the adjoint does not bound.
    """
    rule = formulation.operator_degree
    traces = sum(
        (control.gain / control.alpha * control.kind.sensitivity_scale(method)) ** 2
        / method.pollution
        * control.part.measure(rule)
        for control in formulation.data.controls
        if control.part.on_boundary
    )
    found = formulation.assembler.by_cell({"trace": traces, "volume": 1 * formulation.layout.cells.measure(rule)})
    return found["trace"] / found["volume"]


@scratch()
def _residuals(discretization: Discretization, solution: Solution, method: Method) -> dict[str, Array]:
    formulation = solution.formulation
    data, state, rule = formulation.data, formulation.state, error_degree(formulation)
    y, z = ((fields[state.index], sum(method.neumann_weight(fields))) for fields in (solution.state, solution.adjoint))
    controls, loads = (
        [_on_the_states_mesh(control, rule) for control in solution.controls],
        data.nonlinear_loads(*y, *z),
    )
    loads += [(formulation.layout.bounded_region, solution.contact.density)] if solution.contact else []
    equation = state_equation(data, rule, controls, data.nonlinear_loads(*y))
    transposed = adjoint_equation(data, rule, *y, loads)
    adjoint = [-f if block.name == "flux" else f for f, block in zip(solution.adjoint, state.blocks, strict=True)]
    forms = _named("state", method.indicators(solution.state, equation))
    forms |= _named("adjoint", method.indicators(adjoint, transposed))
    own = [
        {"control": _optimality(discretization, solution, control, rule)}
        if control.space.data.spec.norm == "l2"
        else _named("control", _energy(solution, control, transposed, method))
        for control in solution.controls
    ]
    if is_constant(method.error_density):
        return on_cells(solution, forms, own)
    return _on_cells_by_density(solution, forms, own, method.error_density)


def _on_cells_by_density(
    solution: Solution, forms: dict[str, Form], own: list[dict[str, Form]], density: Expr
) -> dict[str, Array]:
    """Return what `on_cells` does, but share the interior facets' terms of `forms` in proportion to a density."""
    domain, assembler = solution.formulation.domain, solution.formulation.assembler
    space = fem.functionspace(domain.mesh, element("DG", domain.cell_type, 0, shape=(len(forms),)))
    inside, elsewhere = [], {name: list[ufl.Integral]() for name in forms}
    for mark, (name, form) in zip(ufl.TestFunction(space), forms.items(), strict=True):
        for integral in () if vanishes(form) else form.integrals():
            if integral.integral_type() == "interior_facet":
                inside.append(integral.reconstruct(integral.integrand() * ufl.avg(density * mark) / ufl.avg(density)))
            else:
                elsewhere[name].append(integral)
    parts = on_cells(solution, {name: ufl.Form(integrals) for name, integrals in elsewhere.items()}, own)
    shares = assembler.vector(ufl.Form(inside), space).reshape(-1, len(forms))
    by_name = zip(forms, shares[space.dofmap.list[: domain.owned_cells, 0]].T, strict=True)
    return parts | {name: parts[name] + values for name, values in by_name}


def _kink_reach(discretization: Discretization) -> Expr:
    """Return `Options.kink_reach`. Near means within m + 2 layers of cells, which is a little beyond a patch."""
    formulation = discretization.formulation
    domain = formulation.domain
    extremes = la.vector(domain.mesh.topology.index_map(domain.dimension), 2)
    values, owned = extremes.array.reshape(-1, 2), np.arange(domain.owned_cells)
    values[owned] = np.outer(discretization.coefficients.diffusion, [1, -1])
    around = np.where(domain.neighbours < 0, owned[:, None], domain.neighbours)
    extremes.scatter_forward()
    for _ in range(formulation.degree + 2):
        values[owned] = np.maximum(values[owned], values[around].max(axis=1))
        extremes.scatter_forward()
    greatest, least = values[:, 0], -values[:, 1]
    return formulation.data.binder.cellwise(domain.size * ((greatest - least) / (greatest + least)) ** 2)


def _named(prefix: str, forms: dict[str, Form]) -> dict[str, Form]:
    return {f"{prefix}_{name}": form for name, form in forms.items()}


def _on_the_states_mesh(control: ControlSolution, rule: int) -> ControlValue:
    space = control.space
    if space.finer is not None:
        return ControlValue(space.finer.projected(control.function, space.acting(rule)))
    return ControlValue(control.function, space.degree if space.family == "quadrature" else None)


def _pull(solution: Solution, control: ControlSolution) -> Expr:
    """Return the cost's derivative with respect to the control, but for that of the control's norm."""
    space, data, method = control.space, control.space.data, solution.formulation.method
    sensitivity: Expr
    if space.finer is not None:
        sensitivity = space.finer.refined(solution.adjoint[solution.formulation.state.index])
    else:
        sensitivity = sum(
            data.kind.inexact_weights(method, solution.adjoint) or data.kind.weights(method, solution.adjoint)
        )
    return data.gain * sensitivity + derivative(data.term, control.function) + space.binder.constant(control.multiplier)


def _optimality(discretization: Discretization, solution: Solution, control: ControlSolution, rule: int) -> Form:
    """Return the squared residual of a control's optimality condition, in the units of that control."""
    space, data, u, table = control.space, control.space.data, control.function, control.space.data.spec.table
    if data.spec.constant:  # one number has no error of its own: all comes from the state and the adjoint
        return 0
    step, measure = u - data.reference + _pull(solution, control) / data.alpha, space.acting(rule)
    step = with_price(u, step, data.threshold)
    integral_bounds = table.min_integral is not None or table.max_integral is not None
    indicator = solution.formulation.settings.adapt.control_indicator or ("plain" if integral_bounds else "sharp")
    if table.smoothness:  # it resists a change on the scale of a cell, as alpha does
        h = space.binder.cellwise(space.assembler.domain.diameters / space.degree)
        step *= data.alpha / (data.alpha + space.binder.constant(table.smoothness) / h**2)
    elif indicator == "plain":
        return (step - _projected(discretization, control, step * space.test * measure)) ** 2 * measure
    if space.degree == 0:
        return sharp_residual(step, control.active) ** 2 * measure
    return projection_residual(u, step, data.lower, data.upper) ** 2 * measure


def _projected(discretization: Discretization, control: ControlSolution, load: Form) -> Expr:
    """Return the L2 projection onto a control's space of the function with this load."""
    formulation, own = discretization.formulation, control.space
    loads = [
        float(own.data.alpha) * own.vector(load) if each is own else np.zeros(each.size)
        for each in formulation.controls
    ]
    projections = formulation.split_controls(metric_inverse(discretization.system)(np.concatenate(loads)))
    return own.function(projections[formulation.controls.index(own)])


def _energy(solution: Solution, control: ControlSolution, adjoint: Equation, method: Method) -> dict[str, Form]:
    formulation, data = solution.formulation, control.space.data
    rule, free = error_degree(formulation), ufl.conditional(abs(control.active) > 0.01, 0, 1)
    pull = _pull(solution, control)
    if data.sparsity is not None:
        free, pull = free * abs(ufl.sign(control.function)), pull + data.sparsity * ufl.sign(control.function)
    return energy_indicators(
        norm=data.spec.norm,
        alpha=data.alpha,
        u=control.function,
        reference=data.reference,
        z=solution.adjoint[formulation.state.index],
        adjoint=adjoint,
        controlled=(free, pull, data.part.measure(rule)),
        uncontrolled=formulation.layout.boundary.where(~data.part.mask).measure(rule),
        geometry=method.geometry,
    )
