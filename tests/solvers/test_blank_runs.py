"""Runs whose right control is 0, and close fits, where the state has an offset whose round-off is all there is."""

from contextlib import closing

import numpy as np
import pytest
from pytest import approx

import dcp
from dcp.studies.cost_evaluator import CostEvaluator
from several import changed

RADIATION = "5e-8*(state^4 - 295^4)"


def wall(in_time=False, room=295, **settings):
    """A steel wall at the room's temperature, whose two thermocouples read that too. The control is a heat flux."""
    problem = dcp.Problem(
        mesh={"shape": "interval", "upper": 0.05, "n": 20},
        state={"diffusion": 15},
        boundary={"right": {"robin": 50, "neumann": 50 * room}},
        control={"kind": "neumann", "region": "left"},
        observations={"sensors": {"points": [[0.006], [0.021]], "target": room}},
        cost={"alpha": 1e-14},
    )
    if in_time:
        problem = changed(problem, {"time": {"end": 600, "steps": 6}, "state__capacity": 3.9e6, "state__initial": room})
    return changed(problem, settings)


def assert_blank(result):
    """1e-6 W/m² warms the wall by 2e-8 K."""
    control = result.levels[-1]["control"]
    assert max(-control["min"], control["max"]) < 1e-6
    assert not result.warnings
    assert not result.levels[-1]["solver"]["abandoned"]


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"control__space": "constant"},
        {"control__lower": 0},
        {"solver__algorithm": "reduced"},
        {"solver__algorithm": "low-rank", "cost__alpha": 1e-18},
        {"solver__algorithm": "projected-gradient", "cost__alpha": 1e-3},
        {"solver__algorithm": "fixed-point", "cost__alpha": 1e-3},
    ],
    ids=str,
)
@pytest.mark.quick
def test_a_blank_run_finds_no_flux(in_time, settings):
    assert_blank(dcp.solve(wall(in_time, **settings)))


@pytest.mark.parametrize(
    "settings",
    [{"solver__algorithm": "direct"}, {"state__upper": 295}, {"boundary__right__nonlinearity": RADIATION}],
    ids=str,
)
def test_a_steady_blank_run_finds_no_flux(settings):
    assert_blank(dcp.solve(wall(**settings)))


def test_a_faint_signal_is_not_taken_for_a_blank():
    warm, cold = (
        dcp.solve(wall(True, room, observations__sensors__target=f"{room} + 1e-8*t")).levels[-1] for room in (295, 0)
    )
    assert warm["control"]["integral"] == approx(cold["control"]["integral"], rel=1e-4)


def test_a_sensor_where_the_state_passes_through_zero():
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 21},
        boundary={"left": {"dirichlet": 100}, "right": {"dirichlet": -100}},
        control={"kind": "distributed"},
        observations={"middle": {"points": [[0.5]], "target": 0}},
        cost={"alpha": 1e-8},
        solver={"algorithm": "block"},
    )
    assert_blank(dcp.solve(problem))


def test_a_blank_run_whose_tangent_is_singular():
    problem = wall(room=0, boundary__right={"nonlinearity": "5e-8*state^4"})
    assert dcp.solve(problem).levels[-1]["control"]["max"] == 0


@pytest.mark.parametrize("in_time", [False, True])
def test_the_noise_finds_nothing_in_a_blank_run(in_time):
    with pytest.raises(dcp.InputError, match="these data say nothing of the control"):
        dcp.solve(wall(in_time, cost={"noise": 0.1}))


@pytest.mark.parametrize("in_time", [False, True])
def test_the_gradient_of_a_blank_run_passes_its_check(in_time):
    assert dcp.check(wall(in_time))["passed"]


@pytest.mark.parametrize("goal", ["cost", "control"])
def test_a_blank_run_is_not_refined(goal):
    result = dcp.adapt(wall(adapt__goal=goal, cost__alpha=1e-10), tolerance=1e-3, max_steps=2)
    assert [level["estimator"] for level in result.levels] == [0]


@pytest.mark.parametrize("goal", ["cost", "control"])
def test_an_offset_leaves_the_estimates_of_a_close_fit_alone(goal):
    def estimate(room):
        settings = {
            "control": {"kind": "distributed"},
            "boundary__left": {"neumann": 0},
            "observations": {"all": {"target": f"{room} + 0.01*cos(60*x)"}},
        }
        return dcp.solve(wall(room=room, mesh__n=8, adapt__goal=goal, **settings), estimate=True).levels[-1]

    warm, cold = estimate(295.15), estimate(0.5)
    assert cold["estimator"] > 0.05
    assert warm["estimator"] == approx(cold["estimator"], rel=1e-4)


def test_a_change_of_the_cost_is_free_of_the_offset():
    """A flux q warms the wall at x by q (1/50 + (0.05 − x)/15)."""
    with closing(CostEvaluator(wall())) as cost:
        change = cost.model.cost_change(cost.point(np.array([1e-3])), cost.point(np.array([2e-3])))
    squares = sum((1 / 50 + (0.05 - x) / 15) ** 2 for x in (0.006, 0.021))
    assert change == approx(squares * (4e-6 - 1e-6) / 2, rel=1e-4)
