"""Random small problems in time against a dense solution. `auto` must find it, mostly with a surrogate.

dcp solves the problem in odd units and with an offset, and the dense solution is that of its twin without either. For a
longer search, set DCP_RANDOM_PROBLEMS to the number of problems.
"""

import os

import numpy as np
import pytest
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

import dcp
from drawn_in_time import SHAPES, draw, draw_coupled, problem_in
from optimality import unknowns

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")


def dense_optimum(problem):
    """Return the least cost and its controls, from the gradients at the unit vectors."""
    with dcp.reduced_cost(problem) as cost:
        gradient = cost.gradient(np.zeros(cost.size))
        hessian = np.array([cost.gradient(unit) - gradient for unit in np.eye(cost.size)])
        free = cost.lower < cost.upper
        u = np.where(free, 0, cost.lower)
        root = cholesky((hessian + hessian.T)[np.ix_(free, free)] / 2)
        load = -solve_triangular(root, (gradient + hessian @ u)[free], trans="T")
        u[free] = lsq_linear(root, load, (cost.lower[free], cost.upper[free]), "bvls", tol=1e-15, max_iter=10_000).x
        return cost.value(u), u


@pytest.mark.parametrize("seed", range(int(os.environ.get("DCP_RANDOM_PROBLEMS", 3 * len(SHAPES)))))
def test_auto_finds_the_optimum(seed):
    assert_optimal(draw(seed))


@pytest.mark.parametrize("seed", range(int(os.environ.get("DCP_RANDOM_PROBLEMS", 3 * len(SHAPES)))))
def test_with_knots_and_a_smoothness_in_time(seed):
    assert_optimal(draw_coupled(seed))


def assert_optimal(case):
    least, control = dense_optimum(problem_in(np.ones(5), 0.0, case)[0])
    problem, unit = problem_in(case["units"], 3 * case["units"][3], case)
    result = dcp.solve(problem)
    assert not result.levels[-1]["solver"]["abandoned"]
    assert not any("solver.tolerance" in message for message in result.warnings)
    assert result.cost / unit == pytest.approx(least, rel=1e-7)
    error = np.linalg.norm(unknowns(result) / case["units"][2] - control) / (np.linalg.norm(control) + 1e-3)
    assert error < 1e-5


@pytest.mark.parametrize("seed", [78, 80, 86])
def test_a_condition_number_of_a_billion(seed):
    test_auto_finds_the_optimum(seed)
