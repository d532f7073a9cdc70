"""A stepped equation around a variational one, under the same SQP loop as a steady one."""

from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import dcp
from dcp.solvers.optimizer import Optimizer
from dcp.studies.cost_evaluator import CostEvaluator

pytestmark = pytest.mark.quick

STEPS, ALPHA = 4, 1e-2
TABLES = {
    "mesh": {"shape": "interval", "n": 3},
    "boundary": {"left": {"neumann": 0}, "right": {"neumann": 0}},
    "control": {"kind": "distributed", "space": "constant", "upper": 6},
}


def insulated_rod(degree, method):
    """Its state is uniform, and solves y′ + y³ = u(t) from y = 1/2."""
    return dcp.Problem(
        time={"end": 1, "steps": STEPS, "degree": degree},
        state={"initial": 0.5, "nonlinearity": "state^3"},
        cost={"target": "1 + t", "final_target": 2, "alpha": ALPHA},
        method={"name": method},
        **TABLES,
    )


def cost_by_implicit_euler(u):
    k, y, cost = 1 / STEPS, 0.5, 0.0
    for step, value in enumerate(u, 1):
        y = brentq(lambda new, old, source: new - old + k * (new**3 - source), -9, 9, args=(y, value), xtol=1e-15)
        cost += k * ((y - 1 - k * step) ** 2 + ALPHA * value**2) / 2
    return cost + (y - 2) ** 2 / 2


@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_the_optimum_is_that_of_the_ordinary_equation(method):
    options = {"ftol": 1e-15, "gtol": 1e-10}
    expected = minimize(cost_by_implicit_euler, np.ones(STEPS), jac="3-point", bounds=[(None, 6)] * 4, options=options)
    with closing(CostEvaluator(insulated_rod(0, method))) as cost, closing(Optimizer()) as optimizer:
        optimum = optimizer.minimize(cost.model, cost.settings)
        assert cost.model.cost(optimum.iterate) == pytest.approx(expected.fun, rel=1e-9)
    assert optimum.iterate.u == pytest.approx(expected.x, rel=1e-5)
    assert optimum.constraints.active[-1] == 1
    assert optimum.curvature_ratio > 0


def test_the_gradient_and_the_hessian_in_degree_one():
    u, direction = np.random.default_rng(0).uniform(1, 3, (2, 2 * STEPS))
    h = 1e-4
    with closing(CostEvaluator(insulated_rod(1, "cg"))) as cost:
        slope = (cost.value(u + h * direction) - cost.value(u - h * direction)) / (2 * h)
        bend = (cost.smooth_gradient(u + h * direction) - cost.smooth_gradient(u - h * direction)) / (2 * h)
        assert cost.smooth_gradient(u) @ direction == pytest.approx(slope, rel=1e-7)
        assert cost.hessian_action(u, direction) == pytest.approx(bend, rel=1e-6)
        assert max(cost.model.equation_residuals(cost.point(u))) < 1e-10
