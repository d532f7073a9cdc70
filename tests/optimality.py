"""Checking a result against the optimality conditions, through the reduced cost, which no optimiser's code enters."""

import numpy as np
from scipy.optimize import linprog

import dcp
from dcp.model.iterate import Start
from dcp.model.settings import SolverSettings
from dcp.problem.model import spec_of
from dcp.solvers.optimizer import Optimizer
from dcp.studies.live_fields import live_fields_of


def unknowns(result):
    return live_fields_of(result).solution.unknowns.u


def gain_left(problem, result):
    """Return the share of the cost that a linear model of the Lagrangian could still gain near the result.

    It is 0 only at a stationary point. The state's bounds, and its multipliers' signs, are asserted on the way.
    """
    u, contact = unknowns(result), live_fields_of(result).solution.active_set
    with dcp.reduced_cost(problem) as cost:
        assert np.isclose(cost.value(u), result.cost, rtol=1e-6)
        assert np.all(cost.lower <= u) and np.all(u <= cost.upper)
        gradient = cost.gradient(u) - cost.prices * np.sign(u)
        if cost.times is not None:
            gradient += _gradient_of_rows(problem, cost, u)
        elif contact is not None:
            y, multipliers = cost.state_values(u), contact.multipliers
            slack = 1e-8 * np.ptp(y)
            assert np.all(cost.state_lower - slack <= y) and np.all(y <= cost.state_upper + slack)
            assert np.all(y[multipliers > 0] >= cost.state_upper[multipliers > 0] - 1e3 * slack)
            assert np.all(y[multipliers < 0] <= cost.state_lower[multipliers < 0] + 1e3 * slack)
            gradient += cost.state_gradient(u, multipliers)
        reach, rows, limits = np.zeros(len(u)), [np.zeros(len(u))], [0]
        for control in spec_of(problem).controls:
            own = cost.slices[control.name]
            reach[own] = np.abs(u[own]).max() or 1e-3 * np.abs(u).max()
            row = np.zeros(len(u))
            row[own] = cost.integrals[own] / np.abs(cost.integrals[own]).sum() / (reach[own].max() or 1)
            for sign, end in ((1, control.table.max_integral), (-1, control.table.min_integral)):
                if end is not None:
                    rows.append(sign * row)
                    limits.append(sign * end * row[own].sum() / cost.integrals[own].sum())
        low, high = np.maximum(cost.lower, u - reach), np.minimum(cost.upper, u + reach)
        slopes = np.concatenate([cost.prices + gradient, cost.prices - gradient]) / abs(result.cost)
        ends = np.maximum(np.column_stack([np.concatenate([low, -high]), np.concatenate([high, -low])]), 0)
        units = np.tile(np.where(reach > 0, reach, 1), 2)
        best = linprog(
            1e6 * slopes * units, np.hstack([rows, -np.array(rows)]) * units, limits, bounds=ends / units[:, None]
        )
        return slopes @ np.maximum(np.concatenate([u, -u]), 0) - best.fun / 1e6


def _gradient_of_rows(problem, cost, u):
    """Return the gradient of the rows of a problem in time, times the multipliers of a new solve that starts at u.

    The bounds, and the multipliers' signs, are asserted at the true state of u.
    """
    model = cost._discretization.model
    rows = model.inequalities
    if rows is None:
        return 0.0
    settings = SolverSettings()
    start = Start(u, model.controls.constraints.reached_by(u).active)
    multipliers = Optimizer().minimize(model, settings, start).iterate.multipliers
    options = settings.solve_options(1e-12)
    plain = model.evaluate(u, options)
    for group, own in rows.split(multipliers):
        values = group.values(plain)
        slack = 1e-8 * group.range_of(values)
        assert group.violation(values) <= slack
        assert np.all(values[own > 0] >= group.upper[own > 0] - 1e3 * slack)
        assert np.all(values[own < 0] <= group.lower[own < 0] + 1e3 * slack)
    return model.gradient(model.with_adjoint(u, plain.y, options, multipliers)) - model.gradient(plain)


def taylor_orders(problem, u, direction, step):
    """Return the orders of what the expansions of degree 1 and 2 leave of the cost."""
    with dcp.reduced_cost(problem) as cost:
        u, direction = (each(np.random.default_rng(i).uniform(size=cost.size)) for i, each in enumerate((u, direction)))
        value, slope, curvature = (
            cost.value(u),
            cost.gradient(u) @ direction,
            cost.hessian_action(u, direction) @ direction,
        )
        steps = step * np.array([1, 0.5])
        first = np.array([cost.value(u + h * direction) for h in steps]) - value - steps * slope
    return tuple(np.log2(abs(left[0] / left[1])) for left in (first, first - steps**2 / 2 * curvature))
