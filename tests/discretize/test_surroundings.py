"""`ambient` and `emissivity`, on a boundary and on a Neumann control."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import dcp
from support import on_ranks

SIGMA = 5.670374419e-8
METHODS = ["cg", "sipg", "ldg", "hdg", "rda"]


def wall(right, **tables):
    """A steel wall that is held at 900 K on its left."""
    boundary = {"left": {"dirichlet": 900}, "right": right}
    return dcp.Problem(
        {"shape": "interval", "upper": 0.1, "n": 6}, state={"diffusion": 20}, boundary=boundary, **tables
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_wall_loses_heat_by_convection_and_radiation(method):
    def surplus(y):
        return 20 * (900 - y) / 0.1 + 500 - 25 * (y - 293) - 0.8 * SIGMA * (y**4 - 293**4) - 0.01 * y**2

    surface = brentq(surplus, 293, 900)
    right = {"robin": 25, "ambient": 293, "emissivity": 0.8, "neumann": 500, "nonlinearity": "0.01*state^2"}
    result = dcp.simulate(wall(right), method=method)
    assert result.probe([0.1])["state"] == pytest.approx(surface, rel=1e-8)
    assert result.levels[0]["flows"]["right"] == pytest.approx(-200 * (900 - surface), rel=1e-6)
    assert abs(result.levels[0]["balance"]["imbalance"]) < 1e-2
    assert not result.warnings


def test_robin_and_emissivity_may_depend_on_the_state():
    def surplus(y):
        return 200 * (900 - y) - (5 + y / 100) * (y - 293) - (y / 1000) * SIGMA * (y**4 - 293**4)

    right = {"robin": "5 + state/100", "ambient": 293, "emissivity": "eps(state)"}
    result = dcp.simulate(wall(right, functions={"eps": [[200, 0.2], [1000, 1]]}))
    assert result.probe([0.1])["state"] == pytest.approx(brentq(surplus, 293, 900), rel=1e-8)


@pytest.mark.parametrize("ambient", ["293 + 4*t", "log"])
def test_a_thin_sheet_follows_a_rising_oven(tmp_path, ambient):
    if ambient == "log":
        (tmp_path / "oven.csv").write_text("t,T\n0,293\n200,1093\n")
        ambient = {"file": tmp_path / "oven.csv"}

    def rate(t, y):
        return (25 * (293 + 4 * t - y) + (0.4 + t / 500) * SIGMA * ((293 + 4 * t) ** 4 - y**4)) / (4e6 * 1e-3)

    reference = solve_ivp(rate, (0, 200), [293.0], rtol=1e-10).y[0, -1]
    problem = dcp.Problem(
        {"shape": "interval", "upper": 1e-3, "n": 2},
        time={"end": 200, "steps": 20},
        state={"diffusion": 1e4, "capacity": 4e6, "initial": 293},
        boundary={"left": {"neumann": 0}, "right": {"robin": 25, "ambient": ambient, "emissivity": "0.4 + t/500"}},
    )
    result = dcp.simulate(problem)
    assert result.probe([0.0])["state"] == pytest.approx(reference, abs=0.3)
    balance = result.levels[0]["balance"]
    assert abs(balance["imbalance"]) < 1e-5 * balance["stored"]
    assert not result.warnings


def plate_cost(spelled_out):
    loss = {"robin": 25, "ambient": "293 + 100*x", "emissivity": "0.5 + x"}
    heater = loss
    if spelled_out:
        term = f"(0.5 + x)*{SIGMA}*(state^4 - (293 + 100*x)^4)"
        loss = {"robin": 25, "neumann": "25*(293 + 100*x)", "nonlinearity": term}
        heater = {"robin": 25, "offset": loss["neumann"], "nonlinearity": term}
    problem = dcp.Problem(
        {"shape": "box", "upper": 0.1, "n": 2},
        state={"diffusion": 20},
        boundary={"rest": loss},
        control={"kind": "neumann", "region": "bottom", **heater},
        cost={"target": 700, "alpha": 1e-9},
        method={"name": "cg"},
    )
    return dcp.solve(problem).cost


def test_the_keys_equal_the_condition_spelled_out_on_any_ranks():
    cost = plate_cost(spelled_out=True)
    assert plate_cost(spelled_out=False) == pytest.approx(cost, rel=1e-8)
    assert on_ranks(2, plate_cost, False) == pytest.approx(cost, rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_random_radiators_from_a_cold_start(seed):
    """A rod or a cylinder with a source, which loses heat by radiation alone, and whose conductivity is a table."""
    random = np.random.default_rng(seed)
    size, source, ambient, emissivity = 10 ** random.uniform([-3, 3, 2, -1.5], [-1, 6, 3, 0])
    cylindrical = seed % 2
    problem = dcp.Problem(
        {"shape": "interval", "upper": size, "n": 8, "coordinates": ("cartesian", "cylindrical")[cylindrical]},
        functions={"k": [[50, 60], [900, 30], [5000, 25]]},
        state={"diffusion": "k(state)", "source": source},
        boundary={"left": {"neumann": 0}, "right": {"ambient": ambient, "emissivity": emissivity}},
        method={"name": METHODS[seed]},
    )
    flux = source * size / (1 + cylindrical)
    surface = (ambient**4 + flux / (emissivity * SIGMA)) ** 0.25
    assert dcp.simulate(problem).probe([size])["state"] == pytest.approx(surface, rel=1e-4)


def test_auto_data_include_the_surroundings():
    loss = {"robin": 25, "ambient": 293, "emissivity": 0.8}
    problem = dcp.Problem(
        {"shape": "interval", "n": 4},
        state={"diffusion": 20, "source": "auto"},
        boundary={"right": {"neumann": "auto", **loss}},
        control={"kind": "neumann", "region": "left", "offset": "auto", "reference": "auto", **loss},
        cost={"target": "auto", "boundary_term": "auto", "alpha": 1e-3},
        exact={"state": "600 + 50*x^2", "adjoint": "0.01*(1 + x)", "control": 100},
        method={"degree": 2},
    )
    assert dcp.check(problem)["passed"]
    assert dcp.solve(problem).errors["state_l2"] < 1e-5


def test_a_sweep_of_the_surroundings_keeps_the_matrices():
    tables = {"control": {"kind": "distributed"}, "cost": {"target": 800, "alpha": 1e-10}}
    problem = wall({"robin": 25, "ambient": 293, "emissivity": 0}, **tables)
    last = dcp.sweep(problem, {"boundary.right.emissivity": [0, 0.8]}).levels[-1]
    assert last["solver"]["reused_matrices"]
    assert last["cost"] == pytest.approx(dcp.solve(problem.replace({"boundary.right.emissivity": 0.8})).cost)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ({"emissivity": 0.8}, 'needs "ambient"'),
        ({"ambient": 293}, "there is neither"),
        ({"dirichlet": 293, "ambient": 293}, "cannot stand beside dirichlet"),
        ({"emissivity": 80, "ambient": 293}, "emissivity: this must be from 0 to 1, and is 80"),
        ({"emissivity": -0.1, "ambient": 293}, "from 0 to 1"),
        ({"emissivity": 0.8, "ambient": 0}, "ambient: this must be in kelvin"),
        ({"emissivity": 0.8, "ambient": "10 - 20*t"}, "must be in kelvin.*and is -10"),
    ],
)
def test_what_is_surely_wrong_is_refused(right, message):
    with pytest.raises(dcp.InputError, match=f"boundary.right.*{message}"):
        dcp.simulate(wall(right, time={"end": 1, "steps": 1, "degree": 0}))


def test_a_field_is_refused_only_where_it_is_wrong():
    def problem(emissivity):
        boundary = {"rest": {"ambient": 293, "emissivity": emissivity}}
        return dcp.Problem({"shape": "rectangle", "n": 2}, boundary=boundary, method={"name": "cg"})

    with pytest.raises(dcp.InputError, match="from 0 to 1, and is not near"):
        dcp.simulate(problem("2*x"))
    state = dcp.simulate(problem("3.99*x*(1 - x)")).levels[0]["state"]
    assert np.allclose([state["min"], state["max"]], 293)


@pytest.mark.parametrize(("ambient", "warns"), [(20, True), (3, False), (77, False)])
def test_degrees_celsius_get_a_warning(ambient, warns):
    with warnings.catch_warnings(action="ignore"):
        result = dcp.simulate(wall({"ambient": ambient, "emissivity": 0.8}))
    assert any("Celsius" in each for each in result.warnings) == warns


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, None),
        ({"state.initial": 20}, "state.initial: this is at most 20, which looks like degrees Celsius"),
        ({"state.initial": None}, "needs a state in kelvin"),
        (
            {"boundary.right.emissivity": "state/500"},
            "must be from 0 to 1, and at the state that was found it reaches 1.",
        ),
        ({"boundary.right.emissivity": "(500 - state)/1e4"}, "it reaches -0.0"),
        ({"boundary.right.emissivity": "state/880"}, None),  # only the other face is hotter than that
    ],
)
def test_a_state_that_radiation_cannot_have_gets_a_warning(settings, words):
    problem = wall({"ambient": 293, "emissivity": 0.8, "robin": 25}, time={"end": 1, "steps": 2})
    with warnings.catch_warnings(action="ignore"):
        result = dcp.simulate(problem.replace({"state.initial": 600, **settings}))
    found = [each for each in result.warnings if "emissivity" in each or "Celsius" in each]
    assert [words in each for each in found] == ([True] if words else [])
