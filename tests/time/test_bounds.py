"""Bounds on the state in time, and on the rates of the state and the controls."""

import re

import numpy as np
import pytest

import dcp
from dcp.solvers.inequalities import by_products, dense, optimizer
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:the state undershoots")

CURVE = {"kind": "neumann", "region": "left", "space": "constant"}


def wall(**state):
    """Return a steel wall that is to be at 370 K after ten minutes."""
    return dcp.Problem(
        mesh={"shape": "interval", "upper": 0.05, "n": 10},
        time={"end": 600, "steps": 30},
        state={"capacity": 3.9e6, "diffusion": 15, "initial": 295} | state,
        boundary={"right": {"neumann": 0}},
        control=CURVE | {"lower": 0, "upper": 60e3},
        cost={"final_target": 370, "alpha": 1e-12},
        method={"degree": 2},
    )


def plate(control, dimension=2, n=4, **state):
    """Return a plate or a block at 295 K whose target rises above any ceiling of 296 K."""
    return dcp.Problem(
        mesh={"shape": ("interval", "rectangle", "box")[dimension - 1], "n": n},
        time={"end": 1, "steps": 4},
        state={"diffusion": 0.2} | ({} if control["kind"] == "initial" else {"initial": 295}) | state,
        boundary={"right": {"dirichlet": 295}, "rest": {"neumann": 0}},
        control=control,
        cost={"target": "295 + 2*t*cos(pi*x/2)", "alpha": 1e-3},
    )


def level_of(problem, **options):
    return dcp.solve(problem, **options).levels[-1]


@pytest.mark.quick
def test_a_ceiling_agrees_with_an_independent_solver():
    level = level_of(wall(upper=378))
    assert level["cost"] == pytest.approx(0.4286564, rel=2e-3)
    assert level["control"]["norm"] == pytest.approx(741539.9, rel=1e-3)
    assert level["state"]["max"] == pytest.approx(378, abs=1e-7)
    assert level["iterations"]["sweeps"] <= 4
    history = level["history"]["state"]
    assert sum(history["upper_multiplier"]) == pytest.approx(level["state"]["upper_multiplier"])
    assert all(np.array(history["max"])[np.array(history["upper_multiplier"]) > 0] > 378 - 1e-7)


def test_the_state_s_rate_agrees_with_an_independent_solver():
    tile = dcp.Problem(
        mesh={"shape": "interval", "upper": 0.02, "n": 10},
        time={"end": 1200, "steps": 30},
        state={"capacity": 2e6, "diffusion": 2, "initial": 293, "max_rate": 0.2},
        boundary={"right": {"neumann": 0}},
        control=CURVE,
        cost={"target": 430, "alpha": 1e-7},
        method={"degree": 2},
    )
    level = level_of(tile)
    assert level["cost"] == pytest.approx(65047.19, rel=1e-3)
    hottest = np.diff(level["history"]["state"]["max"]) / np.diff(level["history"]["t"])
    assert hottest.max() == pytest.approx(0.2, rel=1e-8)
    assert level["state"]["rate"] == pytest.approx(0.2, rel=1e-8)


@pytest.mark.parametrize(
    "key, value, figure",
    [
        ("state.upper", 378, "upper_multiplier"),
        ("state.max_rate", 0.3, "rate_multiplier"),
        ("control.max_rate", 100, ""),
    ],
)
def test_a_multiplier_is_the_cost_s_slope(key, value, figure):
    step = 1e-6 * value
    below, at, above = (level_of(wall().replace({key: value + change})) for change in (-step, 0, step))
    multiplier = at["state"][figure] if figure else at["control"]["rate_multiplier"]
    assert multiplier > 0
    assert (below["cost"] - above["cost"]) / (2 * step) == pytest.approx(multiplier, rel=1e-3)


def test_a_ceiling_that_falls_holds_in_every_frame_and_at_the_end():
    result = dcp.solve(wall(upper="400 - t/20"))
    history = result.levels[-1]["history"]
    room = 400 - np.array(history["t"]) / 20 - history["state"]["max"]
    assert room.min() > -1e-7
    assert room[-1] < 1e-7
    assert result.contact.x.array.max() == 1
    assert result.multiplier.x.array.max() > 0


@pytest.mark.parametrize("more", [{}, {"knots": 7}, {"time_smoothness": 1e-9}])
def test_a_curve_keeps_its_rate(more):
    level = level_of(
        wall(upper=378).replace({f"control.{key}": value for key, value in (more | {"max_rate": 120}).items()})
    )
    rates = np.diff(level["history"]["controls"]["control"]["value"]) / np.diff(level["history"]["t"])
    assert abs(rates).max() == pytest.approx(120, rel=1e-8)
    assert level["state"]["max"] <= 378 + 1e-7


@pytest.mark.parametrize("space", ["discontinuous", "quadrature"])
def test_an_initial_control_is_bounded_at_the_time_0(space):
    control = {"kind": "initial", "space": space, "offset": 295}
    state = level_of(plate(control, dimension=1, n=6, upper=295.7))["history"]["state"]
    assert state["max"][0] == pytest.approx(295.7, abs=1e-8)


def test_heaters_in_3d_take_few_sweeps():
    problem = plate(CURVE, dimension=3, upper=296, max_rate=2).replace({"state.capacity": "1 + t*x"})
    level = level_of(problem, n=2)
    assert level["solver"]["algorithm"] == "dense"
    assert level["iterations"]["sweeps"] <= 16
    assert level["state"]["max"] == pytest.approx(296, abs=1e-8)
    assert level["cost"] == pytest.approx(
        dcp.solve(problem.replace({"solver.algorithm": "reduced"}), n=2).cost, rel=1e-8
    )


def cost_of(case):
    field = {"kind": "distributed", "lower": -1}
    problem, method = {
        "curve": (plate(CURVE | {"max_rate": 1}, n=6, upper=296, max_rate=2), "sipg"),
        "few": (plate({"kind": "neumann", "region": "left", "max_integral": 0.2}, upper=295.8), "rda"),
        "field": (plate(field, n=2, upper=295.8, max_rate=1.2).replace({"time.steps": 1}), "cg"),
        "feedback": (plate(field, n=2, upper=295.8, max_rate=1.2).replace({"time.steps": 1}), "cg"),
    }[case]
    with pytest.MonkeyPatch.context() as patch:
        if case in ("field", "feedback"):
            patch.setattr(dense, "_FEW", 0)
        if case == "feedback":
            patch.setattr(by_products, "_CHEAP_FACTORS", 0)
        level = level_of(problem, method=method)
    assert not level["solver"]["abandoned"]
    assert level["state"]["upper_multiplier"] > 0
    return level["cost"]


@pytest.mark.parametrize("case, ranks", [("curve", 2), ("few", 3), ("field", 2), ("feedback", 2)])
def test_the_ranks_agree(case, ranks):
    alone = cost_of("field" if case == "feedback" else case)
    assert on_ranks(ranks, cost_of, case) == pytest.approx(alone, rel=1e-8)


def steel(n, control, alpha, key="control"):
    """Return a steel plate whose target passes its ceiling of 380 K."""
    return dcp.Problem(
        mesh={"shape": "rectangle", "upper": [0.1, 0.05], "n": [2 * n, n]},
        time={"end": 600, "steps": 6},
        state={"capacity": 3.9e6, "diffusion": 15, "initial": 295, "upper": 380},
        boundary={"rest": {"robin": 20, "ambient": 295}},
        cost={"target": "295 + 100*min(t/400, 1)*(0.5 + 5*x)", "alpha": alpha},
        **{key: control},
    )


FLUX = {"kind": "neumann", "region": "bottom", "lower": 0}
STEEL = {
    "flux": (FLUX, 1e-9),
    "rate": (FLUX | {"max_rate": 1000}, 1e-9),
    "knots": (FLUX | {"knots": 3}, 1e-9),
    "source": ({"kind": "distributed"}, 1e-12),
    "heating": ({"kind": "distributed", "lower": 0}, 1e-12),
}


BESIDE_A_FLUX = {
    "constant": {"kind": "distributed", "space": "constant", "steady": True, "alpha": 1e-12},
    "curve with knots": {"kind": "distributed", "space": "constant", "knots": 3, "lower": 0, "alpha": 1e-12},
    "steady field": {"kind": "neumann", "region": "right", "steady": True},
}


def steel_of(case):
    if case in STEEL:
        return steel(2, *STEEL[case])
    return steel(2, {"flux": FLUX, "other": BESIDE_A_FLUX[case]}, 1e-9, "controls")


def level_as_if_large(case):
    """Return the figures from the solver that a finer mesh would get."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimizer, "response_model", lambda *_: None)
        patch.setattr(by_products, "_CHEAP_FACTORS", 0)
        level = level_of(steel_of(case))
    return {key: level[key] for key in ("cost", "state", "solver", "iterations")}


@pytest.mark.parametrize(
    "case, ranks, sweeps",
    [
        ("flux", 2, 700),
        ("rate", 1, 700),
        ("knots", 2, 200),
        ("source", 1, 500),
        ("heating", 1, 2000),
        ("constant", 2, 1100),
        ("curve with knots", 1, 900),
        ("steady field", 1, 1600),
    ],
)
def test_fields_hold_a_discontinuous_state_in_few_sweeps(case, ranks, sweeps):
    exact = level_of(steel_of(case))
    level = level_as_if_large(case) if ranks == 1 else on_ranks(ranks, level_as_if_large, case)
    assert not level["solver"]["abandoned"]
    assert level["iterations"]["sweeps"] <= sweeps
    assert level["cost"] == pytest.approx(exact["cost"], rel=1e-8)
    assert level["state"]["max"] == pytest.approx(380, abs=1e-6)
    assert level["state"]["upper_multiplier"] == pytest.approx(exact["state"]["upper_multiplier"], rel=1e-6)


def test_a_margin_keeps_the_ceiling_and_bounds_the_cost(monkeypatch):
    problem = steel(2, {"kind": "distributed", "lower": 0}, 1e-12)
    exact = level_of(problem)
    monkeypatch.setattr(by_products, "_CHEAP_FACTORS", 0)
    monkeypatch.setattr(by_products.NodeByNode, "patience", 0.005)  # a fine mesh outgrows the usual one
    with pytest.warns(dcp.DcpWarning, match="falls short") as caught:
        level = level_of(problem.replace({"solver.max_iterations": 1000}))
    added = float(re.search(r"adds up to (\S+) to", " ".join(str(each.message) for each in caught))[1])
    assert not level["solver"]["abandoned"]
    assert 379.99 < level["state"]["max"] <= 380 + 1e-6
    assert 0 < level["cost"] - exact["cost"] <= 1.05 * added < 1e-3 * exact["cost"]
    assert level["state"]["upper_multiplier"] == pytest.approx(exact["state"]["upper_multiplier"], rel=1e-3)


def test_only_no_heating_keeps_the_initial_value():
    level = level_of(wall(upper=295))
    assert level["control"]["max"] < 1e-3


def test_simulate_warns_of_broken_bounds():
    with pytest.warns(dcp.DcpWarning) as caught:
        level = dcp.simulate(wall(upper=378, max_rate=0.3), {"control": 60e3}).levels[-1]
    text = " ".join(str(warning.message) for warning in caught)
    assert f"above state.upper by up to {level['state']['max'] - 378:.3g}, at t = 600" in text
    assert "the state's rate is above state.max_rate" in text
    assert "upper_multiplier" not in level["state"]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"state.upper": 290}, r"state.upper: .* the initial value is beyond it at \(0\), at t = 0"),
        ({"state.upper": 300, "control.lower": 2e4}, r"state.upper: .* keeps the state below it at \(0\), at t = "),
        ({"state.lower": "295 + t"}, r"state.lower: .* keeps the state above it at .*, at t = "),
        ({"state.upper": 330, "control.min_integral": 2e7}, "state.upper: this bound cannot be met"),
        ({"state.max_rate": 0.01, "control.lower": 2e4}, r"state.max_rate: .* at \(0\), between t = "),
        (
            {
                "control.max_rate": 10,
                "control.lower": "where(t < 300, 0, 5e4)",
                "control.upper": "where(t < 250, 1, 6e4)",
            },
            "control.max_rate: the constraints are infeasible: .* between t = 2",
        ),
        ({"control.max_rate": 1, "control.steady": True}, "applies only to a control that varies in time"),
    ],
)
@pytest.mark.parametrize("algorithm", ["auto", "reduced"])
def test_bounds_that_cannot_be_met(changes, message, algorithm):
    with pytest.raises(dcp.InputError, match=message):
        dcp.solve(wall().replace(changes | {"time.steps": 8, "mesh.n": 4, "solver.algorithm": algorithm}))
