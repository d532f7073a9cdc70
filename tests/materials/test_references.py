"""Optimal costs with real materials, against an independent solver: tensor-product elements and Ipopt."""

import pytest

import dcp
from manufactured import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")

FURNACE = 126188.2
HOT_BLOCK = 11.54018


def hot_block(method, n):
    """A Dirichlet control under a conductivity that falls with the temperature, and radiation."""
    return dcp.Problem(
        mesh={"shape": "rectangle", "upper": [0.2, 0.05], "n": [4 * n, n]},
        state={"diffusion": "54 - 0.0333*(state - 273)"},
        boundary={"rest": {"robin": 20, "ambient": 293, "nonlinearity": "0.8*5.67e-8*(state^4 - 293^4)"}},
        control={"kind": "dirichlet", "region": "bottom", "space": "continuous", "upper": 910, "reference": 880},
        cost={"region": "top", "target": 850, "alpha": 0.05},
        method={"name": method, "degree": 2},
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_hot_block(method):
    result = dcp.solve(hot_block(method, 8))
    assert result.cost == pytest.approx(HOT_BLOCK, rel=3e-4 if method == "rda" else 2e-5)
    assert result.levels[-1]["iterations"]["newton"] <= 12


def test_rda_converges_to_the_hot_block():
    coarse, fine = (abs(dcp.solve(hot_block("rda", n)).cost / HOT_BLOCK - 1) for n in (8, 16))
    assert fine < min(coarse / 8, 2e-5)


def test_the_furnace_converges_with_the_second_order():
    problems = [dcp.load_problem("furnace", {"time.steps": 3 * n}, method="rda", n=n) for n in (16, 32)]
    coarse, fine = (abs(dcp.solve(problem).cost / FURNACE - 1) for problem in problems)
    assert fine < min(coarse / 3, 4e-4)
