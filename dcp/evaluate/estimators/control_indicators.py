"""Error indicators for the controls: the residuals of their optimality conditions."""

import numpy as np
import ufl

from dcp.binding.problem_data import derivative
from dcp.discretize.discretization import Discretization
from dcp.discretize.solution import ControlSolution, Solution
from dcp.evaluate.errors.exact_errors import error_degree
from dcp.forms.cost import energy_indicators, projection_residual, sharp_residual, with_l1_term
from dcp.forms.equation import Equation, Expr, Form
from dcp.forms.method import Method
from dcp.solvers.quadratic.faces.metric_inverse import metric_inverse

_ACTIVE = 0.01
"""A point counts as at a bound where the active set's flag exceeds this in size.

The flag is ±1 at an active node and 0 at a free one, and is interpolated between them. So a facet counts as free only
where its active nodes have next to no weight.
"""


def _gradient_without_norm(solution: Solution, control: ControlSolution) -> Expr:
    """Return the cost's derivative by a control, without the terms of the control's norm and its sparsity.

    It is gain s + j′(u) + λ. Here s is the adjoint as this kind of control sees it, j is cost.control_term, and λ is
    the multiplier of the bounds on the control's integral.
    """
    space = control.space
    data = space.data
    method = solution.formulation.method
    sensitivity: Expr | float
    if space.finer is not None:
        sensitivity = space.finer.refined(solution.adjoint[solution.formulation.state.index])
    else:
        weights = data.kind.inexact_weights(method, solution.adjoint)
        if not weights:
            weights = data.kind.weights(method, solution.adjoint)
        sensitivity = sum(weights)
    return data.gain * sensitivity + derivative(data.term, control.function) + space.binder.constant(control.multiplier)


def optimality_indicator(
    discretization: Discretization, solution: Solution, control: ControlSolution, rule: int
) -> Form:
    """Return the squared residual of the optimality condition of a control u in L2, in the units of that control.

    With the step g = u − reference + `_gradient_without_norm`/α, the "sharp" residual is u − clip(u − g, lower, upper).
    For a control of degree 0 it is g, less the points that a bound rightly holds. The "plain" residual is the part of g
    that the control's space cannot hold.

    Args:
        rule: The degree of the quadrature rule.
    """
    space = control.space
    data = space.data
    table = data.spec.table
    u = control.function
    if data.spec.constant:  # one number has no error of its own: all comes from the state and the adjoint
        return 0
    step = u - data.reference + _gradient_without_norm(solution, control) / data.alpha
    measure = space.acting_measure(rule)
    step = with_l1_term(u, step, data.threshold)
    has_integral_bounds = table.min_integral is not None or table.max_integral is not None
    indicator = solution.formulation.settings.adapt.control_indicator
    if not indicator:
        indicator = "plain" if has_integral_bounds else "sharp"
    if table.smoothness:  # it resists a change on the scale of a cell, as alpha does
        h = space.binder.cellwise(space.assembler.domain.diameters / space.degree)
        step *= data.alpha / (data.alpha + space.binder.constant(table.smoothness) / h**2)
    elif indicator == "plain":
        projection = _l2_projection(discretization, control, step * space.test * measure)
        return (step - projection) ** 2 * measure
    if space.degree == 0:
        return sharp_residual(step, control.active) ** 2 * measure
    return projection_residual(u, step, data.lower, data.upper) ** 2 * measure


def _l2_projection(discretization: Discretization, control: ControlSolution, load: Form) -> Expr:
    """Return the L2 projection of a function f onto a control's space.

    Args:
        load: The linear form (f, w), for the control's test function w.
    """
    formulation = discretization.formulation
    space = control.space
    number = formulation.controls.index(space)
    loads = [np.zeros(each.size) for each in formulation.controls]
    loads[number] = float(space.data.alpha) * space.vector(load)  # the metric is alpha times the mass matrix
    solve = metric_inverse(discretization.model.controls.metric)
    projections = formulation.split_controls(solve(np.concatenate(loads)))
    return space.function(projections[number])


def energy_norm_indicators(
    solution: Solution, control: ControlSolution, adjoint: Equation, method: Method
) -> dict[str, Form]:
    """Return the squared residuals of the optimality condition of a control with an energy norm.

    Args:
        adjoint: The equation that the discrete adjoint solves.
        method: The method with the measures for indicators.
    """
    formulation = solution.formulation
    data = control.space.data
    rule = error_degree(formulation)
    free = ufl.conditional(abs(control.active) > _ACTIVE, 0, 1)
    gradient = _gradient_without_norm(solution, control)
    if data.sparsity is not None:
        free = free * abs(ufl.sign(control.function))
        gradient = gradient + data.sparsity * ufl.sign(control.function)
    return energy_indicators(
        norm=data.spec.norm,
        alpha=data.alpha,
        u=control.function,
        reference=data.reference,
        z=solution.adjoint[formulation.state.index],
        adjoint=adjoint,
        controlled=(free, gradient, data.part.measure(rule)),
        uncontrolled=formulation.layout.boundary.where(~data.part.mask).measure(rule),
        geometry=method.geometry,
    )
