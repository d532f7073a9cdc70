"""The goal `control`, where the control leaves its bound only between the quadrature points."""

import math

import pytest
from pytest import approx

import dcp
from several import changed


def saturated(shape="interval", n=4, alpha=1e-5, **settings):
    """A heater that is far too weak for its target, between two cold ends.

    The adjoint is about −50 x (1 − x). So the control is 1, but within alpha/50 of each end, where it falls to 0.
    """
    problem = dcp.Problem(
        mesh={"shape": shape, "n": n},
        method={"name": "cg", "degree": 2},
        boundary={"left": {"dirichlet": 0}, "right": {"dirichlet": 0}, "rest": {"neumann": 0}},
        control={"kind": "distributed", "space": "discontinuous", "degree": 0, "lower": 0, "upper": 1},
        cost={"target": 100, "alpha": alpha},
        adapt={"goal": "control"},
    )
    return changed(problem, settings)


def estimate(problem):
    return dcp.solve(problem, estimate=True).levels[-1]["estimator"]


@pytest.mark.parametrize(
    "settings",
    [{}, {"control__space": "quadrature", "control__degree": 4}, {"shape": "rectangle"}],
    ids=str,
)
def test_a_layer_at_a_dirichlet_boundary_is_seen(settings):
    width = 1e-3 / 50
    assert estimate(saturated(alpha=1e-3, **settings)) == approx(math.sqrt(2 * width / 3), rel=0.1)


def test_refinement_goes_on_until_the_layer_is_resolved():
    """The layers take the width of one off the control's integral."""
    result = dcp.adapt(saturated(alpha=1e-2), tolerance=2e-3, max_steps=30)
    assert result.summary["stopped"] == "tolerance"
    assert 1 - result.levels[-1]["control"]["integral"] == approx(1e-2 / 50, rel=0.05)


def test_a_control_that_is_at_its_bound_everywhere_has_no_error():
    assert estimate(saturated(control__lower=None, control__upper=-1)) < 1e-12


def test_a_switch_between_two_quadrature_points_is_seen():
    """The control jumps from 1 to −1 at 0.5. That is inside the middle cell, and off the middle between its points."""
    settings = {"control__space": "quadrature", "control__degree": 4, "control__lower": -1}
    level = dcp.solve(saturated(n=5, cost__target="100*cos(pi*x) + 1", **settings), estimate=True).levels[-1]
    assert level["control"]["at_lower"] + level["control"]["at_upper"] == level["control"]["nodes"]
    assert 0.1 < level["estimator"] < 0.5
