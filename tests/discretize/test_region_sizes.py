"""size(REGION): a region's measure on the present mesh, wherever a number may stand."""

import numpy as np
import pytest

import dcp
from support import on_ranks


def block(**settings):
    """Return a steel plate at 295 K with a round heater, which the cells only approximate, whose control is a power."""
    return dcp.Problem(
        mesh={"shape": "rectangle", "upper": [0.2, 0.1], "n": [12, 6]},
        regions={"heater": "hypot(x - 0.1, y - 0.05) < 0.03", "pad": "x < 0.02 and y > 0.05"},
        state={"diffusion": 15},
        boundary={"right": {"dirichlet": 295}, "rest": {"neumann": 0}},
        control={"kind": "distributed", "region": "heater", "space": "constant", "gain": "1/size(heater)"},
        cost={"target": 300, "alpha": 1e-6},
    ).replace(settings)


def power_that_leaves(settings):
    return -dcp.simulate(block(**settings), {"control": 40}).levels[0]["flows"]["right"]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"mesh.n": 9},
        {"mesh.coordinates": "cylindrical"},
        {"mesh": {"shape": "box", "upper": [0.2, 0.1, 0.1], "n": 3}, "method.name": "cg"},
        {"parameters.volume": "size('heater')", "control.gain": "1/volume"},
        {"control.kind": "neumann", "control.region": "pad", "control.gain": "1/size(pad)"},
        {"control.kind": "neumann", "control.region": "rest", "control.gain": "1/size(rest)", "boundary.rest": None},
        {"control.space": None, "control.refine": 1},
    ],
)
def test_the_gain_makes_a_control_a_power(settings):
    assert power_that_leaves(settings) == pytest.approx(40, rel=1e-8)


def test_the_same_on_three_ranks():
    assert on_ranks(3, power_that_leaves, {}) == pytest.approx(40, rel=1e-8)


def test_each_level_of_a_series_has_its_own_size():
    problem = block(**{"control.lower": 40, "control.upper": 40, "adapt.goal": "cost"})
    for result in (dcp.study(problem, levels=2), dcp.adapt(problem, max_steps=1), dcp.sweep(problem, n=[7, 10])):
        assert [level["balance"]["sources"] for level in result.levels] == pytest.approx([40, 40], rel=1e-10)


@pytest.mark.quick
def test_max_integral_limits_an_energy():
    settings = {"time": {"end": 600, "steps": 4}, "state.capacity": 3.9e6, "state.initial": 295, "cost.target": 400}
    problem = block(**settings, **{"control.max_integral": "5000*size(heater)", "control.lower": 0})
    assert dcp.solve(problem).levels[0]["balance"]["sources"] == pytest.approx(5000, rel=1e-8)


def test_a_given_control_and_a_sensor_may_use_it():
    sensor = {"points": [[0.1, 0.05]], "target": "size(left) + size(top)"}
    problem = block(**{"control.gain": 1, "observations.tc": sensor})
    level = dcp.simulate(problem, {"control": "40/size(heater)"}).levels[0]
    assert level["balance"]["sources"] == pytest.approx(40, rel=1e-12)
    assert level["observations"]["tc"]["targets"] == pytest.approx([0.3], rel=1e-12)


def test_a_parameter_may_still_be_named_size():
    level = dcp.simulate(block(**{"parameters.size": 2, "control.gain": "size/size(heater)"}), {"control": 1}).levels[0]
    assert level["balance"]["sources"] == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"control.gain": "1/size(heatr)"}, 'control.gain: size.heatr.: no region of cells .* Did you mean "heater"'),
        ({"control.gain": "size(x + 1)"}, "control.gain: size takes the name or the number of one region"),
        ({"mesh.upper": "size(heater)"}, "mesh: size.* cannot be used here"),
        ({"regions.core": "x < size(heater)"}, "regions: size.* cannot be used here"),
        ({"time": {"end": "size(heater)", "steps": 2}}, "time: size.* cannot be used here"),
        ({"cost.alpha": "size(heater) - 0.5"}, "cost.alpha: must be greater than 0"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(dcp.InputError, match=message):
        dcp.solve(block(**settings))


def test_a_saved_problem_keeps_the_expression(tmp_path):
    result = dcp.solve(block())
    result.save(tmp_path / "out")
    assert "1/size(heater)" in (tmp_path / "out/problem.toml").read_text()
    assert np.isclose(dcp.simulate(block(), tmp_path / "out").cost, result.cost, rtol=1e-9)
