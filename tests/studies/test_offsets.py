"""Problems in kelvin: the cost does not depend on the offset, and a face left at 0 is told."""

import numpy as np
import pytest

import dcp
from support import on_ranks


def ramp(offset):
    """Return a wall whose sensor is to follow a ramp closely."""
    return dcp.Problem(
        parameters={"T0": offset},
        mesh={"shape": "interval", "upper": 0.05, "n": 20},
        method={"name": "cg"},
        time={"end": 600, "steps": 4},
        state={"capacity": 3.9e6, "diffusion": 15, "initial": "T0"},
        boundary={"right": {"neumann": 0}},
        control={"kind": "neumann", "region": "left", "space": "constant"},
        observations={"tc": {"points": [[0.002]], "target": "T0 + t/60"}},
        cost={"alpha": 1e-18},
    )


def held(offset, **settings):
    """Return a wall whose face's temperature is the control, and stays near its reference."""
    return dcp.Problem(
        parameters={"T0": offset},
        mesh={"shape": "interval", "upper": 0.05, "n": 20},
        state={"diffusion": 15},
        boundary={"right": {"dirichlet": "T0"}},
        control={"kind": "dirichlet", "region": "left", "reference": "T0"},
        cost={"target": "T0 + 1e-4*(1 - x/0.05)", "alpha": 1e-2},
    ).replace(settings)


def ramp_cost(offset):
    return dcp.solve(ramp(offset)).cost


def test_a_close_fit_in_time_has_the_cost_that_it_has_without_the_offset():
    assert ramp_cost(295.15) == pytest.approx(1.71483e-9, rel=1e-5)
    assert ramp_cost(0) == pytest.approx(1.71483e-9, rel=1e-5)
    assert on_ranks(2, ramp_cost, 295.15) == pytest.approx(1.71483e-9, rel=1e-5)


def test_a_close_steady_fit_has_its_closed_form():
    """The state is linear, so J = L/6 (1e-4 − v)² + alpha/2 v², where v is the control less its reference."""
    a, b = 0.05 / 3, 1e-2
    level = dcp.solve(held(295.15)).levels[0]
    assert level["cost"] == pytest.approx(1e-8 * a * b / (a + b) / 2, rel=1e-5)
    assert level["cost_parts"]["controls"] == pytest.approx(b / 2 * (1e-4 * a / (a + b)) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"cost.state_term": "1e-3*(state - T0)^2"},
        {"time": {"end": 1e4, "steps": 3}, "state.initial": "T0", "cost.state_term": "1e-3*(state - T0)^2"},
    ],
)
@pytest.mark.filterwarnings("ignore::dcp.DcpWarning")
def test_no_part_of_the_cost_depends_on_the_offset(settings):
    plain, shifted = (
        dcp.solve(held(offset, **settings, solver={"tolerance": 1e-12})).levels[0] for offset in (0, 295.15)
    )
    assert shifted["cost"] == pytest.approx(plain["cost"], rel=1e-4)
    assert shifted["cost_parts"] == pytest.approx(plain["cost_parts"], rel=1e-3, abs=0)


def test_the_reduced_cost_is_free_of_the_offset_too():
    with dcp.reduced_cost(ramp(0)) as plain, dcp.reduced_cost(ramp(295.15)) as shifted:
        u = dcp.solve(ramp(0)).levels[0]["history"]["controls"]["control"]["value"][1:-1]
        assert shifted.value(u) == pytest.approx(plain.value(u), rel=1e-6)


@pytest.mark.parametrize("offset", [295.15, 1e6])
def test_the_reduced_cost_keeps_its_digits_near_a_large_reference(offset):
    v = 1e-3
    with dcp.reduced_cost(held(offset)) as cost:
        expected = 0.05 / 6 * (1e-4 - v) ** 2 + 1e-2 / 2 * v**2
        assert cost.value([offset + v]) == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("space", ["constant", "continuous"])
def test_the_reduced_cost_in_time_keeps_its_digits_near_a_large_reference(space):
    """The control has no effect, so J = ∫∫ alpha/2 (u − reference)², with u − reference = 1e-3 t."""
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 4},
        method={"name": "cg"},
        time={"end": 2, "steps": 2, "degree": 0},
        control={"kind": "distributed", "space": space, "gain": 1e-30, "reference": "1e6 + t"},
        cost={"target": 0, "alpha": 3},
    )
    with dcp.reduced_cost(problem) as cost:
        u = np.repeat(1e6 + 1.001 * cost.times, cost.size // 2)
        assert cost.value(u) == pytest.approx(3 / 2 * (1e-3**2 + 2e-3**2), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"time": {"end": 1e4, "steps": 3}, "state.initial": 295},
        {"cost.target": "370 + 100*x"},
        {"cost.target": -40},
        {"cost.target": None, "observations.tc": {"points": [[0.01]], "target": 370}},
    ],
)
def test_a_forgotten_face_is_named(settings):
    with pytest.warns(dcp.DcpWarning, match=r"no condition \(right\) is held at y = 0 by default, though"):
        dcp.solve(held(295, **{"boundary": None} | settings))


@pytest.mark.parametrize(
    "settings",
    [{"cost.target": 1}, {"cost.target": "370*sin(20*pi*x)"}, {"boundary": {"rest": {"dirichlet": 0}}}],
)
def test_a_face_at_0_that_suits_the_data_is_not(settings):
    assert dcp.solve(held(295, **{"boundary": None} | settings)).summary["warnings"] == []
