"""Limits, prices, and observations of a maximum, a minimum and a flow, against values that are known in closed form."""

import numpy as np
import pytest
from scipy import optimize

import dcp
from support import on_ranks

METHODS = ["cg", "sipg", "ldg", "hdg", "rda"]
HEATER = {"kind": "neumann", "space": "constant", "lower": 0}
FRONT, BACK = 0.03 / 15 + 2e-3 + 0.01 / 110 + 1 / 200, 1e-3 + 0.01 / 110 + 1 / 200
"""By how much a unit of flux raises the left end of the `wall`: from there, and from the middle of its joint."""


def wall(method="sipg", dimension=1, **tables):
    """Steel and brass with a joint, cooled on the right. One heater is on the left, and one in the joint."""
    shape = ["interval", "rectangle", "box"][dimension - 1]
    stated = {
        "regions": {"steel": "x < 0.03", "brass": "x > 0.03"},
        "state": {"diffusion": {"steel": 15, "brass": 110}},
        "interfaces": {"joint": {"between": ["steel", "brass"], "resistance": 2e-3}},
        "boundary": {"right": {"robin": 200, "ambient": 295}, "rest": {"neumann": 0}},
        "controls": {"front": HEATER | {"region": "left"}, "foil": HEATER | {"region": "joint"}},
        "method": {"name": method},
    }
    mesh = {"shape": shape, "upper": [0.04, 1, 1][:dimension], "n": [8, 3, 3][:dimension]}
    return dcp.Problem(mesh, **stated | tables)


def values_of(level):
    return [level["controls"][name]["value"] for name in ("front", "foil")]


def coolest(method, dimension):
    """At least 8 kW/m² must go in, of which the foil takes up to 5."""
    return wall(
        method,
        dimension,
        limits={"work": {"sum": {"front": 1, "foil": 1}, "lower": 8e3}},
        observations={"hottest": {"region": "steel", "measure": "max", "target": 300}},
        cost={"alpha": 1e-12},
    ).replace({"controls.foil.upper": 5e3})


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("method", METHODS)
def test_the_lowest_maximum_under_a_limit(method, dimension):
    level = dcp.solve(coolest(method, dimension)).levels[0]
    peak = 295 + 3e3 * FRONT + 5e3 * BACK
    hottest = level["observations"]["hottest"]
    assert values_of(level) == pytest.approx([3e3, 5e3], rel=1e-5)
    assert hottest["value"] == pytest.approx(peak, rel=1e-6)
    assert hottest["at"][0] == 0
    assert level["cost"] == pytest.approx((peak - 300) ** 2 / 2, rel=1e-5)
    assert level["limits"]["work"]["active"]
    assert level["limits"]["work"]["multiplier"] == pytest.approx(-(peak - 300) * FRONT, rel=1e-4)


def most_power(method, **changes):
    problem = wall(method, 2, cost={})
    return problem.replace({"controls.front.price": -1, "controls.foil": None, "state.upper": 358} | changes)


@pytest.mark.parametrize("method", METHODS)
def test_the_most_power_below_a_ceiling_needs_no_target_and_no_alpha(method):
    result = dcp.solve(most_power(method))
    level = result.levels[0]
    assert level["controls"]["front"]["value"] == pytest.approx(63 / FRONT, rel=1e-5)
    assert level["cost"] == pytest.approx(-63 / FRONT, rel=1e-5)
    assert level["state"]["upper_multiplier"] == pytest.approx(1 / FRONT, rel=1e-4)  # in W/K
    assert result.warnings == []
    assert dcp.check(most_power(method))["passed"]


def test_the_most_power_with_a_conductivity_in_the_state():
    """Kirchhoff's transform of K = 15 (1 + (y − 295)/200) gives the steel's flow."""

    def missed(power):
        joint = 63 - power * (FRONT - 0.03 / 15)
        return 15 * (63 + 63**2 / 400 - (63 - joint) - (63 - joint) ** 2 / 400) / 0.03 - power

    problem = most_power("sipg", **{"state.diffusion.steel": "15*(1 + (state - 295)/200)", "method.degree": 3})
    assert -dcp.solve(problem).cost == pytest.approx(optimize.brentq(missed, 0, 1e5), rel=1e-5)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_most_energy_below_a_ceiling_is_that_of_a_linear_program(degree):
    timed = {"time": {"end": 400, "steps": 6, "degree": degree}, "state.capacity": 3.5e6, "state.initial": 295}
    problem = most_power("sipg", **timed | {"controls.front.upper": 1e5})
    level = dcp.solve(problem).levels[0]
    assert level["state"]["max"] == pytest.approx(358, rel=1e-6)
    regularised = dcp.solve(problem.replace({"cost.alpha": 1e-9})).levels[0]
    assert level["controls"]["front"]["integral"] == pytest.approx(
        regularised["controls"]["front"]["integral"], rel=1e-5
    )


def test_a_flow_alone_determines_a_resistance():
    problem = wall(
        interfaces={"joint": {"between": ["steel", "brass"], "resistance": "R"}},
        controls={"R": {"kind": "parameter", "start": 1e-4, "lower": 1e-6}},
        observations={
            "meter": {"kind": "boundary", "region": "left", "measure": "flow", "target": 100 / FRONT, "sigma": 50}
        },
    ).replace({"boundary.left": {"dirichlet": 395}})
    found = dcp.solve(problem).levels[0]["controls"]["R"]
    assert found["value"] == pytest.approx(2e-3, rel=1e-7)
    assert found["standard_error"] == pytest.approx(50 * FRONT**2 / 100, rel=1e-5)


def test_a_price_without_any_bound_is_refused():
    with pytest.raises(dcp.DcpError, match="front"):
        dcp.solve(most_power("sipg", **{"state.upper": None}))


@pytest.mark.parametrize("method", METHODS)
def test_a_minimum_is_raised_to_its_target(method):
    observations = {"coldest": {"measure": "min", "target": 320, "weight": 2}}
    level = dcp.solve(wall(method, observations=observations, cost={"alpha": 1e-4})).levels[0]
    each = 2 * 25 / 200 / (1e-4 + 2 * 2 / 200**2)  # the right end rises by the sum of both fluxes over 200
    assert values_of(level) == pytest.approx([each, each], rel=1e-5)
    assert level["observations"]["coldest"]["value"] == pytest.approx(295 + 2 * each / 200, rel=1e-7)


@pytest.mark.parametrize("right", [{"robin": 200, "ambient": 295}, {"dirichlet": 295}])
@pytest.mark.parametrize("method", METHODS)
def test_an_observed_flow_is_that_of_the_flows(method, right):
    observations = {"lost": {"kind": "boundary", "region": "right", "measure": "flow", "target": -6e3}}
    problem = wall(method, 2, observations=observations, cost={"alpha": 0.5}).replace({"boundary.right": right})
    level = dcp.solve(problem).levels[0]
    assert values_of(level) == pytest.approx([6e3 / 2.5] * 2, rel=1e-6)
    assert level["observations"]["lost"]["value"] == pytest.approx(level["flows"]["right"], rel=1e-9)
    assert level["cost"] == pytest.approx(1200**2 / 2 + 0.5 * 2400**2, rel=1e-6)
    assert dcp.check(problem)["passed"]


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_flow_that_is_not_affine_has_the_right_derivatives(method, timed):
    changes = {
        "boundary.right": {"dirichlet": 295},
        "boundary.top": {"robin": 5, "ambient": 295, "emissivity": 0.9},
        "state.diffusion.brass": "k*(1 + (state - 295)/300)",
        "controls.k": {"kind": "parameter", "start": 100, "lower": 10},
        "observations.lost": {"kind": "boundary", "region": "right", "measure": "flow", "target": -6e3},
        "observations.radiated": {"kind": "boundary", "region": "top", "measure": "flow", "target": -30},
        "cost.alpha": 0.5,
    }
    if timed:
        changes |= {"time": {"end": 100, "steps": 2}, "state.capacity": 1e6, "state.initial": 300}
    with dcp.reduced_cost(wall(method, 2).replace(changes)) as cost:
        u = np.maximum(cost.start, 0) + np.linspace(2e3, 3e3, cost.size) * (cost.start == 0)
        step = 1e-4 * u * np.random.default_rng(0).uniform(0.5, 1, cost.size)
        assert cost.gradient(u) @ step == pytest.approx((cost.value(u + step) - cost.value(u - step)) / 2, rel=1e-5)
        change = (cost.gradient(u + step) - cost.gradient(u - step)) / 2
        assert cost.hessian_action(u, step) == pytest.approx(change, rel=1e-4, abs=1e-6 * abs(change).max())


def test_a_parameter_as_the_target_asks_for_an_even_state():
    problem = wall(
        controls={
            "front": HEATER | {"region": "left", "upper": 1e3, "lower": 1e3},
            "level": {"kind": "parameter", "start": 300},
        },
        observations={"top": {"measure": "max", "target": "level"}, "floor": {"measure": "min", "target": "level"}},
        cost={"alpha": 1e-12},
    )
    level = dcp.solve(problem).levels[0]
    assert level["controls"]["level"]["value"] == pytest.approx(295 + 1e3 * (FRONT + 1 / 200) / 2, rel=1e-7)


def warming(method="sipg", **limit):
    return wall(
        method,
        time={"end": 400, "steps": 8},
        state={"diffusion": {"steel": 15, "brass": 110}, "capacity": 3.5e6, "initial": 295},
        limits={"supply": {"sum": {"front": 1, "foil": 2}, **limit}},
        observations={"warm": {"target": 380}, "hottest": {"measure": "max", "target": 400, "weight": 20}},
        cost={"alpha": 1e-9},
    )


@pytest.mark.parametrize("limit", [{"upper": 6e4}, {"max_integral": 9e6}])
def test_a_limit_in_time_holds_and_its_multiplier_is_the_cost_s_slope(limit):
    ((key, bound),) = limit.items()
    level = dcp.solve(warming(**limit)).levels[0]
    supply = level["limits"]["supply"]
    history = level["history"]
    sums = np.add(history["controls"]["front"]["value"], 2 * np.array(history["controls"]["foil"]["value"]))
    assert history["limits"]["supply"]["sum"] == pytest.approx(sums)
    assert (supply["max"] if key == "upper" else supply["integral"]) == pytest.approx(bound, rel=1e-5)
    tighter, wider = (dcp.solve(warming(**{key: bound * factor})).cost for factor in (0.999, 1.001))
    multiplier = supply["multiplier" if key == "upper" else "integral_multiplier"]
    assert multiplier == pytest.approx((tighter - wider) / (0.002 * bound), rel=5e-3)
    assert level["observations"]["hottest"]["value"] == pytest.approx(max(history["state"]["max"]))


def figures_in_time(method):
    level = dcp.solve(warming(method, upper=6e4, max_integral=1.5e7)).levels[0]
    return [level["cost"], level["observations"]["hottest"]["value"], level["limits"]["supply"]["integral"]]


def steady_figures(method):
    level = dcp.solve(coolest(method, 3)).levels[0]
    return [level["cost"], level["limits"]["work"]["multiplier"], dcp.solve(most_power(method)).cost]


@pytest.mark.parametrize("figures", [figures_in_time, steady_figures])
@pytest.mark.parametrize("method", ["cg", "hdg"])
def test_one_result_on_any_number_of_ranks(method, figures):
    alone = figures(method)
    for ranks in (2, 3):
        assert on_ranks(ranks, figures, method) == pytest.approx(alone, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"limits.other": {"sum": {"front": 2, "foil": 2}, "upper": 1e4}},
            r"limits\.other.*contradicts limits\.work\.lower",
        ),
        ({"controls.front.upper": 1e3}, r"limits\.work.*the controls' own bounds forbid it"),
        ({"limits.work.upper": 1e3}, r"limits\.work.*lower is above upper"),
        ({"limits.work.sum": {"frnt": 1}}, r'no control "frnt". Did you mean "front"'),
        ({"controls.foil.space": "continuous"}, r'"foil" is a field'),
        ({"limits.work.max_integral": 1}, "an integral over time"),
        ({"state.upper": 320}, r"state\.upper: this bound cannot be met.*conflicts with limits\.work"),
        ({"adapt.goal": "residual"}, "does not know"),
    ],
)
def test_limits_that_cannot_hold_are_refused(changes, message):
    with pytest.raises(dcp.DcpError, match=message):
        dcp.solve(coolest("sipg", 2).replace(changes))


def test_given_controls_that_break_a_limit_are_used_with_a_warning():
    with pytest.warns(dcp.DcpWarning, match=r"the sum of limits\.work is beyond its bounds by 5e\+03"):
        level = dcp.simulate(coolest("sipg", 1), {"front": 3e3}).levels[0]
    assert level["observations"]["hottest"]["value"] == pytest.approx(295 + 3e3 * FRONT)
