"""The optimisers on problems in time, and what such a problem may not ask for."""

import re

import numpy as np
import pytest
from scipy.optimize import minimize

import dcp
from dcp.mesh.checks import needs
from dcp.studies.live_fields import live_fields_of
from rod import CONTROLS, END, FIXED, rod


def square(alpha, **control):
    return dcp.Problem(
        mesh={"shape": "rectangle", "n": 8},
        time={"end": 1, "steps": 6},
        regions={"half": "x < 0.5"},
        control={"kind": "distributed", **control},
        cost={"target": "where(x < 0.4, t, 0) + y", "alpha": alpha},
    )


@pytest.mark.parametrize("method", ["cg", "sipg"])
@pytest.mark.quick
def test_the_sweeps_do_not_grow_as_alpha_falls(method):
    for alpha in (1e-2, 1e-4, 1e-6, 1e-8):
        level = dcp.solve(square(alpha), method=method).levels[-1]
        assert level["iterations"]["sweeps"] <= 30, alpha


@pytest.mark.parametrize(("method", "region"), [("cg", None), ("sipg", "half"), ("hdg", None), ("rda", None)])
def test_the_feedback_keeps_the_tolerance(monkeypatch, method, region):
    problem = square(1e-6, region=region).replace(method=method)
    fast = dcp.solve(problem)
    monkeypatch.setattr("dcp.discretize.physics.FEEDBACK_FROM", np.inf)
    plain = dcp.solve(problem.replace({"solver.tolerance": 1e-11, "solver.algorithm": "reduced"}))
    u, exact = (live_fields_of(each).trajectory.held.u for each in (fast, plain))
    assert np.linalg.norm(u - exact) < 2e-8 * np.linalg.norm(exact)
    assert fast.levels[-1]["iterations"]["sweeps"] < plain.levels[-1]["iterations"]["sweeps"] / 2


@pytest.mark.parametrize("alpha", [1e-6, 1.1e-6, 1.3e-6])
def test_a_model_of_many_rows_keeps_the_tolerance(alpha):
    """Round-off lifts the model of the reduced Hessian after about 90 rows, which then hides an error of 7e-8."""
    found = dcp.solve(square(alpha).replace({"solver.algorithm": "low-rank", "solver.tolerance": 1e-11}, method="cg"))
    assert found.levels[-1]["residuals"]["optimality"] < 1e-9


def test_further_terms_and_bounds_against_scipy():
    controls = {
        "curve": CONTROLS["curve"] | {"upper": "0.5 + t", "reference": "t"},
        "flux": CONTROLS["neumann"] | {"steady": True, "lower": "t - 0.5"},
        "start": CONTROLS["initial"] | {"space": "constant"},
    }
    terms = {"state_term": "(1 + t)*state^4", "control_term": "0.1*(1 + t)*control^4"}
    problem = rod(controls, steps=3, **terms).replace(method="cg")
    level = dcp.solve(problem).levels[-1]
    with dcp.reduced_cost(problem) as cost:
        assert cost.upper[cost.slices["curve"]] == pytest.approx(0.5 + cost.times)
        assert cost.lower[cost.slices["flux"]] == pytest.approx(cost.times[-1] - 0.5)
        bounds = list(zip(cost.lower, cost.upper, strict=True))
        settings = {"method": "SLSQP", "bounds": bounds, "options": {"ftol": 1e-13}}
        near = minimize(cost.value, np.zeros(cost.size), jac=cost.gradient, **settings)
        best = minimize(cost.value, near.x, **settings)  # by differences, which would leave a wrong gradient's optimum
    assert level["cost"] == pytest.approx(best.fun, rel=1e-8)
    assert level["cost_parts"]["further_terms"] > 0


@pytest.mark.quick
def test_sparsity_switches_a_curve_off():
    """With the exact Hessian H and gradient g at 0, the optimum solves a lasso problem."""
    problem = rod({"u": CONTROLS["curve"] | {"sparsity": 0.06}}, steps=4).replace(method="cg")
    level = dcp.solve(problem).levels[-1]
    u = np.array(level["history"]["controls"]["u"]["value"][1:-1])
    with dcp.reduced_cost(problem) as cost:
        assert cost.prices == pytest.approx(0.06 * END / 8)
        gradient = cost.gradient(u)
        assert 0 < level["control"]["at_zero"] == np.sum(u == 0) < 8
        assert np.all(np.abs(gradient[u == 0]) <= cost.prices[u == 0])
        assert gradient[u != 0] == pytest.approx(0, abs=1e-9)


def test_the_misfit_is_the_noise():
    problem = rod({"u": CONTROLS["distributed"]}, alpha=None, final_target=None, final_weight=None, noise=0.1)
    level = dcp.solve(problem, method="cg").levels[-1]
    assert level["observations"]["target"]["rms"] == pytest.approx(0.1, rel=1e-5)


def test_multigrid_sweeps():
    problem = square(1e-4).replace(method="cg")
    level = dcp.solve(problem.replace({"solver.state_solver": "multigrid"})).levels[-1]
    assert level["solver"]["state_solver"] == "multigrid"
    assert level["cost"] == pytest.approx(dcp.solve(problem).cost, rel=1e-9)


def test_the_units_do_not_matter():
    """The same rod in SI units: 2 cm of steel for 50 s, from 295 K. Only the figures' units change."""
    length, span, capacity, kelvin = 0.02, 50.0, 4e6, 100.0
    flux = capacity * length / span * kelvin

    def solved(length, span, capacity, base, kelvin, flux):
        problem = dcp.Problem(
            mesh={"shape": "interval", "n": 8, "upper": length},
            time={"end": span, "steps": 10},
            state={"capacity": capacity, "diffusion": capacity * length**2 / span, "initial": base},
            boundary={"left": {"neumann": 0}},
            control={"kind": "neumann", "region": "right", "lower": 0, "upper": 1.5 * flux},
            cost={"target": f"{base} + {kelvin}*min(2*t/{span}, 1)", "alpha": 1e-4 * kelvin**2 * length / flux**2},
        )
        return dcp.solve(problem).levels[-1]

    plain, si = solved(1, 1, 1, 0, 1, 1), solved(length, span, capacity, 295, kelvin, flux)
    assert si["cost"] == pytest.approx(plain["cost"] * kelvin**2 * length * span, rel=1e-8)
    assert si["control"]["at_upper"] == plain["control"]["at_upper"] > 0
    assert si["balance"]["stored"] == pytest.approx(si["control"]["integral"], rel=1e-9)


def test_simulate_repeats_a_result_and_takes_formulas():
    problem = rod(CONTROLS, steps=3).replace(method="cg")
    result = dcp.solve(problem)
    assert dcp.simulate(problem, result).cost == pytest.approx(result.cost, rel=1e-12)
    given = dcp.simulate(problem, {"curve": "2*t", "initial": "x + t"}).levels[-1]["controls"]
    assert given["curve"]["integral"] == pytest.approx(END**2)
    assert given["initial"]["norm"] == pytest.approx(3**-0.5)
    for name, field, words in (("curve", "x*t", "cannot vary in space"), ("steady", "t", "cannot change with time")):
        with pytest.raises(dcp.InputError, match=words):
            dcp.simulate(problem, {name: field})


def test_the_mould_warms_up():
    """In 3D and in SI units. At the end of the hold, the heaters give about what the steady optimum does."""
    level = dcp.solve(dcp.load_problem("mould-heat-up"), method="cg").levels[-1]
    steady = dcp.solve(dcp.load_problem("mould", {"alpha": 1e-2}), method="cg").levels[-1]
    history, balance = level["history"], level["balance"]
    held = np.searchsorted(history["t"], 2000)
    power = sum(curve["value"][held] for curve in history["controls"].values())
    assert power == pytest.approx(sum(each["value"] for each in steady["controls"].values()), rel=0.01)
    assert level["controls"]["h1"]["max"] == 300
    assert balance["stored"] == pytest.approx(balance["sources"] + balance["flows"], rel=1e-9)
    assert level["iterations"]["sweeps"] <= 8


STEADY = {"mesh": {"shape": "interval"}, "control": {"kind": "distributed"}, "cost": {"target": 1, "alpha": 1}}


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("state.capacity", 2),
        ("state.initial", 0),
        ("cost.final_target", 1),
        ("control.steady", True),
        ("control.kind", "initial"),
        ("state.source", "sin(t)"),
    ],
)
@pytest.mark.quick
def test_a_key_for_time_needs_the_table(key, value):
    with pytest.raises(dcp.InputError, match=rf"{key}: .*\[time\] table"):
        dcp.Problem(**STEADY).replace({key: value})


def test_a_parameter_hides_the_time():
    tables = STEADY | {"parameters": {"t": 3}, "state": {"source": "t"}}
    assert dcp.simulate(dcp.Problem(**tables)).levels[-1]["balance"]["sources"] == pytest.approx(3)
    timed = dcp.Problem(**tables, time={"end": 2, "steps": 2})
    assert dcp.simulate(timed).levels[-1]["balance"]["sources"] == pytest.approx(6)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"state.max_rate": 1, "solver.algorithm": "surrogate"}, "cannot take state.max_rate"),
        ({"solver.algorithm": "direct"}, 'solver.algorithm: "direct" would solve for all time steps'),
        ({"state.capacity": 0}, "state.capacity: this must be a positive number, and is not."),
        ({"state.capacity": "0.9 - x"}, "state.capacity: this must be a positive number, and is not near"),
        ({"state.capacity": "0.5 - t"}, "state.capacity: this must be a positive number, and is not, at t = 0.5"),
        ({"state.diffusion": "0.5 - t"}, "state.diffusion: this must be positive, and is not, at t = 0.5"),
        ({"state.source": "sqrt(0.5 - t)*x"}, "state.source: this is not a finite number"),
        ({"state.source": "sqrt(0.5 - t)"}, "state.source: this is not a finite number"),
        ({"controls.u.lower": "t", "controls.u.upper": 0.5}, "lower is above upper, at t = 0.5"),
        ({"controls.u.lower": "t", "controls.u.upper": "t + 0.1", "controls.u.steady": True}, "no steady control"),
        ({"controls.u.upper": 1, "controls.u.min_integral": 1}, "the control's integral is at most 0.6"),
        ({"cost.final_weight": -1}, "cost.final_weight: this must not be negative"),
        ({"regions.late": "t > 1"}, '"t" cannot be used here'),
        ({"time.degree": 2}, "time.degree"),
        ({"time.steps": 10**12}, "time steps on 8 cells need at least"),
    ],
)
def test_what_is_refused(settings, words):
    with pytest.raises(dcp.InputError, match=re.escape(words)):
        dcp.solve(rod({"u": CONTROLS["curve"]}, FIXED).replace(settings, method="cg"))


def test_matrices_for_every_node_are_refused_if_they_cannot_fit(monkeypatch):
    monkeypatch.setattr(needs, "ENTRY_BYTES", 10**7)
    with pytest.raises(dcp.InputError, match="coefficients that change with time make 200,000 matrices"):
        dcp.solve(rod({"u": {"kind": "distributed", "space": "constant"}}, steps=10**5, n=2), method="cg")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"state.reaction": -100}, "Take at least 60 steps"),
        ({"state.reaction": "where(t > 0.3, -100, 1)"}, "Take at least 60 steps"),
        ({"controls.u.kind": "initial"}, "state.initial has no effect"),
    ],
)
def test_what_is_warned_of(settings, words):
    with pytest.warns(dcp.DcpWarning, match=words):
        dcp.simulate(rod({"u": CONTROLS["curve"]}, FIXED | {"capacity": 1}).replace(settings, method="cg"))
