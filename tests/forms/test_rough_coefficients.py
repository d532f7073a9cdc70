"""Coefficients that jump or vary steeply within cells."""

from contextlib import closing

import numpy as np
import pytest

import dcp
from dcp.studies.cost_evaluator import CostEvaluator
from manufactured import METHODS
from support import on_ranks

DISC = "where(hypot(x - 0.5, y - 0.5) < 0.3, contrast, 1)"


def plate(method, contrast, diffusion=DISC, n=32, shape="rectangle", degree=1):
    return dcp.Problem(
        parameters={"contrast": contrast},
        mesh={"shape": shape, "n": n},
        state={"diffusion": diffusion},
        control={"kind": "neumann", "region": "left"},
        cost={"target": 1, "alpha": 1e-3},
        method={"name": method, "degree": degree},
    )


def disc_cost(method, contrast):
    return dcp.solve(plate(method, contrast)).cost


@pytest.mark.filterwarnings("ignore:the diffusion jumps")
@pytest.mark.parametrize("method", ["sipg", "rda"])
@pytest.mark.parametrize(("contrast", "cost"), [(95, 0.25366), (1e6, 0.25314), (1e-4, 0.31600)])
@pytest.mark.quick
def test_a_disc_that_cuts_through_cells(method, contrast, cost):
    """The costs are those of cg at n = 200. No method resolves the circle better than to first order."""
    assert disc_cost(method, contrast) == pytest.approx(cost, rel=0.011 if method == "sipg" else 0.025)


def test_the_disc_on_three_ranks():
    assert on_ranks(3, disc_cost, "sipg", 95) == pytest.approx(disc_cost("sipg", 95), rel=1e-8)


@pytest.mark.filterwarnings("ignore:the diffusion jumps")
@pytest.mark.parametrize(
    ("method", "diffusion", "shape", "n", "degree"),
    [
        ("sipg", DISC, "rectangle", 7, 1),
        ("sipg", DISC, "rectangle", 5, 2),
        ("sipg", DISC, "box", 3, 1),
        ("sipg", "contrast^(sin(20*x)*y)", "rectangle", 6, 1),
        ("sipg", [["where(x + y/3 < 0.43, contrast + 1, 1)", 0.5], [0.5, 1]], "rectangle", 6, 1),
        ("rda", DISC, "rectangle", 9, 1),
    ],
)
def test_the_default_penalty_is_coercive(method, diffusion, shape, n, degree):
    for contrast in (1e-7, 1e-2, 3, 95, 1e4, 1e7):
        with closing(CostEvaluator(plate(method, contrast, diffusion, n, shape, degree))) as cost:
            A = cost.model.equation.linear_part.A.blocks[0][0][:, :]
        assert np.diag(A).min() > 0, contrast
        assert np.linalg.eigvalsh(A / np.sqrt(np.outer(np.diag(A), np.diag(A)))).min() > 0, contrast


@pytest.mark.quick
def test_the_penalty_is_unchanged_where_the_jump_follows_facets():
    by_region = plate("sipg", 95, {"west": 95, "rest": 1}, 8).replace({"regions.west": "x < 0.5"})
    by_formula = plate("sipg", 95, "where(x < 0.5, contrast, 1)", 8)
    assert dcp.solve(by_formula).cost == pytest.approx(dcp.solve(by_region).cost, rel=1e-10)


@pytest.mark.quick
def test_a_given_penalty_is_tested_however_large():
    with pytest.warns(dcp.DcpWarning, match="penalty is too small"):
        dcp.solve(plate("sipg", 1e4).replace({"method.penalty": 30}))


@pytest.mark.filterwarnings("ignore:the diffusion jumps")
@pytest.mark.parametrize("method", METHODS)
def test_a_uniform_temperature_stays_uniform(method):
    """Each load must see a jump where its own term of the operator sees it."""
    jump = "where(x + y/3 < 0.43, 400, 1)"
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 5},
        state={"diffusion": jump, "reaction": jump, "source": f"300*{jump}"},
        boundary={"top": {"robin": jump, "neumann": f"300*{jump}"}, "rest": {"dirichlet": 300}},
        control={"kind": "dirichlet", "region": "bottom", "lower": 300, "upper": 300},
        cost={"target": 0, "alpha": 1},
        method={"name": method},
    )
    assert dcp.solve(problem).state.x.array == pytest.approx(300, rel=1e-9)
