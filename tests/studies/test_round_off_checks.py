"""`check` tells an exact solution's round-off from its faults."""

import pytest

import dcp
from several import changed

BUMP = "max(0.09 - (x - 0.5)^2, 0)^3"
"""It vanishes at both ends, with its derivatives. Its largest value is 7e-4."""


def failures(state, adjoint="x*(1 - x)", **settings):
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 10},
        state={"source": "auto"},
        control={"kind": "distributed"},
        cost={"target": "auto", "alpha": 1},
        exact={"state": state, "adjoint": adjoint},
    )
    return [each["name"] for each in dcp.check(changed(problem, settings))["checks"] if not each["passed"]]


@pytest.mark.parametrize("unit", [1e-12, 1e20])
def test_round_off_on_a_dirichlet_boundary(unit):
    assert failures(f"{unit}*({BUMP} + 1e-18)", f"{unit}*({BUMP} + 1e-18)") == []
    assert failures(f"{unit}*({BUMP} + 1e-9)", f"{unit}*({BUMP} + 1e-18)") == ["exact: state on the Dirichlet boundary"]


def test_round_off_on_a_neumann_boundary():
    settings = {"boundary__right__neumann": 0, "boundary__left__dirichlet": 0, "adjoint": BUMP}
    assert failures(f"{BUMP} + 1e-18*x", **settings) == []
    assert failures(f"{BUMP} + 1e-8*x", **settings) == ["exact: state on the Neumann boundary"]


def test_a_target_that_is_the_state_but_for_round_off():
    assert failures("sin(pi*x)", 0, cost__target="2*sin(pi*x/2)*cos(pi*x/2)") == []
    assert failures("sin(pi*x)", 0, cost__target="2.000001*sin(pi*x/2)*cos(pi*x/2)") == ["exact: adjoint equation"]
