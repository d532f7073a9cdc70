"""A control of degree 2 can pass its bounds between its nodes, and a warning says by how much."""

import re
import warnings

import pytest

import dcp
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")


def solved(settings):
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 8},
        state={"diffusion": 0.2},
        control={"kind": "distributed", "lower": 0, "upper": 3},
        cost={"target": "where(x < 0.5, 1, -0.3)", "alpha": 1e-3},
        method={"degree": 2},
    )
    with warnings.catch_warnings(action="ignore"):
        result = dcp.solve(problem.replace(settings))
    return result.levels[0]["control"], [each for each in result.summary["warnings"] if "bound" in each]


@pytest.mark.parametrize("settings", [{}, {"mesh": {"shape": "interval", "n": 6}, "time": {"end": 1, "steps": 3}}])
def test_the_excess_is_that_of_the_true_range(settings):
    figures, (warning,) = solved(settings)
    excess = float(re.search(r"bound by up to ([\d.]+), ", warning)[1])
    assert excess == pytest.approx(max(-figures["true_min"], figures["true_max"] - 3), rel=5e-3)
    assert excess > 0.06


def test_the_same_on_three_ranks():
    assert on_ranks(3, solved, {})[1] == solved({})[1]


@pytest.mark.parametrize(
    "settings",
    [{"control.degree": 1}, {"control.space": "quadrature"}, {"control.lower": -100, "control.upper": 100}],
)
def test_the_cures_work(settings):
    assert solved(settings)[1] == []
