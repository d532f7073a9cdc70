"""Semilinear state equations. The reference costs are from independent solvers in scikit-fem."""

import pytest
from pytest import approx

import dcp
from dcp.linalg.state_solver import StateSolver
from manufactured import KINDS, METHODS, manufactured
from optimality import gain_left, taylor_orders
from several import changed, workshop
from support import run_dcp


def cubic(method="sipg", n=8, **settings):
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": n},
        state={"nonlinearity": "100*state^3"},
        control={"kind": "distributed"},
        cost={"target": "sin(2*pi*x)*sin(2*pi*y)", "alpha": 1e-6},
        method={"name": method},
    )
    return changed(problem, settings)


def bratu(method="sipg", n=8, **settings):
    return changed(dcp.load_problem("bratu", method=method, n=n), settings)


def wall(method="sipg", sky=300, **settings):
    """A steel wall that loses heat by radiation alone, in SI units."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "upper": [0.2, 0.05], "n": [8, 2]},
        state={"diffusion": 20},
        boundary={"top": {"nonlinearity": f"5e-8*(state^4 - {sky}^4)"}, "rest": {"neumann": 0}},
        control={"kind": "neumann", "region": "bottom"},
        observations={"face": {"region": "top", "target": "1200 + 500*x"}},
        cost={"alpha": 1e-9},
        method={"name": method},
    )
    return changed(problem, settings)


def with_terms(method, kind, **settings):
    """A manufactured problem with a term in the cells, one on a side, and one at a Neumann control."""
    terms = {"state__nonlinearity": "(1 + x)*state^3", "boundary__rest__nonlinearity": "exp(state/2)"}
    return manufactured(
        method, kind, **terms, **{"control__nonlinearity": "state^3"} if kind == "neumann" else {}, **settings
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("make", "cost"), [(cubic, 0.00218431927), (bratu, 0.0788028083)])
def test_every_method_converges_to_the_reference(method, make, cost):
    """On one mesh, rda is the least accurate: it has one unknown in a cell, where sipg has six.

    Its errors for `cubic` are 9e-2, 5e-3 and 2e-4 with n = 12, 24 and 48, so it has the full order.
    """
    error = 6e-3 if method == "rda" else 1e-4
    coarse, fine = (dcp.solve(make(method, n, method__degree=2)).levels[-1] for n in (12, 24))
    assert abs(fine["cost"] - cost) < min(abs(coarse["cost"] - cost) / 2.5, error * cost)
    assert fine["curvature"] > 0.9
    assert abs(fine["balance"]["imbalance"]) < 1e-7


@pytest.mark.parametrize(("method", "kind"), list(zip(METHODS, [*KINDS[::-1], *KINDS[1:]], strict=False)))
def test_orders_with_auto_data(method, kind):
    problem = with_terms(method, kind, n=8)
    level = dcp.study(problem, 3, estimate=True).levels[-1]
    assert level["rates"]["state_l2"] > (1.45 if kind == "dirichlet" else 1.75)  # as with a linear equation
    assert level["rates"]["adjoint_l2"] > 1.75
    assert level["rates"]["control_l2"] > (0.9 if kind == "dirichlet" else 1.4)
    assert level["rates"]["estimator"] > 0.85
    assert dcp.check(problem)["passed"]


def test_check_finds_a_wrong_term():
    checks = dcp.check(with_terms("sipg", "distributed", state__source=1))["checks"]
    assert [each["name"] for each in checks if not each["passed"]] == ["exact: state equation"]


@pytest.mark.parametrize(
    ("method", "kind"),
    [("cg", "dirichlet"), ("sipg", "neumann"), ("hdg", "neumann"), ("ldg", "dirichlet"), ("rda", "distributed")],
)
def test_taylor_orders_of_gradient_and_hessian(method, kind):
    assert taylor_orders(with_terms(method, kind), lambda r: r, lambda r: 0.5 + r, 2e-2) == approx((2, 3), abs=0.1)


@pytest.mark.quick
def test_taylor_orders_in_kelvin():
    assert taylor_orders(wall(), lambda r: 5e4 * (1 + r), lambda r: 1e4 * (1 + r), 0.1) == approx((2, 3), abs=0.1)
    assert dcp.check(wall())["passed"]


@pytest.mark.parametrize("sky", [300, 3, 0])
@pytest.mark.parametrize("method", ["sipg", "cg", "hdg"])
@pytest.mark.quick
def test_radiation_from_a_cold_start(method, sky):
    """A uniform flux q makes the top (q/σ + sky⁴)^(1/4) warm."""
    problem = wall(method, sky, control__space="constant", observations__face__target=1200, cost__alpha=1e-20)
    level = dcp.solve(problem).levels[-1]
    assert level["control"]["value"] == approx(5e-8 * (1200**4 - sky**4), rel=1e-7)
    assert level["flows"]["top"] == approx(-0.2 * level["control"]["value"], rel=1e-7)
    assert dcp.simulate(problem, {"control": 1e6}).levels[-1]["state"]["min"] == approx(
        (2e13 + sky**4) ** 0.25, rel=1e-9
    )


CASES = {
    "a flux into a wall": wall,
    "with a large alpha": lambda: wall(cost__alpha=1e-4, control__lower=0),
    "under a ceiling": lambda: wall(state__upper=1400, control__lower=0),
    "cooled from far above its ceiling": lambda: wall(state__source=1e7, state__upper=700, control__space="constant"),
    "stiff": lambda: cubic(state__nonlinearity="1e6*state^3"),
    "exponential": lambda: cubic("ldg", state__nonlinearity="exp(10*state)"),
    "with a kink in its second derivative": lambda: cubic(state__nonlinearity="1000*abs(state)*state"),
    "by region": lambda: cubic(regions={"west": "x < 0.5"}, state__nonlinearity={"west": "100*state^3", "rest": 0}),
    "a Python function": lambda: cubic(state__nonlinearity=lambda y: 100 * y**3),
    "no state without a control": lambda: bratu(rate=2),
    "all three": lambda: bratu("cg", state__upper=0.08, cost__sparsity=2e-3, control__lower=-3),
    "low-rank": lambda: cubic(solver__algorithm="low-rank", cost__alpha=1e-4),
    "direct": lambda: cubic("hdg", solver__algorithm="direct"),
    "projected-gradient": lambda: cubic(solver__algorithm="projected-gradient", cost__alpha=1e-3),
    "3D by multigrid": lambda: cubic(n=4, mesh__shape="box", solver__state_solver="multigrid"),
    "cylindrical": lambda: dcp.load_problem("hotplate", n=[20, 4]),
    "all controls, in SI units": lambda: workshop(
        boundary__rest__nonlinearity="5e-8*state^4", controls__lamp__nonlinearity="5e-8*state^4"
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_optimality_conditions_hold(name):
    result = dcp.solve(problem := CASES[name]())
    assert gain_left(problem, result) < 1e-5 and result.levels[-1]["curvature"] > 0 and not result.warnings


def test_steps_and_factorisations_do_not_grow_with_the_mesh(monkeypatch):
    made, make = [], StateSolver.__init__
    monkeypatch.setattr(StateSolver, "__init__", lambda *args, **named: made.append(1) or make(*args, **named))
    for n in (16, 64):
        made.clear()
        assert dcp.solve(cubic("cg", n)).levels[-1]["iterations"]["newton"] <= 6
        assert len(made) <= 3


@pytest.mark.parametrize("reference", [0, 4e5])
@pytest.mark.quick
def test_the_curvature_against_a_closed_form(reference):
    """The top's temperature is concave in a uniform flux, so the cost bends down where it is above its target."""
    settings = {"control__space": "constant", "control__reference": reference, "observations__face__target": 1200}
    level = dcp.solve(wall("cg", cost__alpha=1e-5, **settings)).levels[-1]
    y = (level["control"]["value"] / 5e-8 + 300**4) ** 0.25
    slope, bend = 1 / (4 * 5e-8 * y**3), -3 / (16 * 5e-8**2 * y**7)
    assert (y > 1200) == bool(reference)
    assert level["curvature"] == approx(1 + min((y - 1200) * bend, 0) / (1e-5 + slope**2), abs=0.01)


def saddle():
    """The control 0 is stationary by symmetry, but either sign of it makes heat, which the target wants."""
    control = {"kind": "distributed", "space": "constant", "gain": "x - 0.5"}
    return cubic(
        "cg", mesh={"shape": "interval", "n": 16}, state__nonlinearity="-100*state^2", control=control, cost__target=1
    )


@pytest.mark.quick
def test_a_saddle_point_is_left():
    result = dcp.solve(saddle().replace({"control.lower": -4, "control.upper": 4}))
    assert abs(result.levels[-1]["control"]["value"]) == 4 and result.cost < 0.499 and not result.warnings


def test_a_cost_that_falls_until_the_term_is_not_defined():
    """The target draws the state below −1, where the root does not exist."""
    problem = cubic("cg", state__nonlinearity="sqrt(state + 1)", control__space="constant", cost__target=-5)
    with pytest.raises(dcp.SolverError, match=r"cost falls towards controls for which .* no solution"):
        dcp.solve(problem)


def test_a_saddle_point_that_is_not_left_is_reported():
    with pytest.warns(dcp.DcpWarning, match="saddle point"):
        level = dcp.solve(saddle().replace({"cost.target": 100})).levels[-1]
    assert level["curvature"] < 0 and abs(level["control"]["value"]) < 1e-4


@pytest.mark.parametrize("method", ["cg", "rda"])
def test_a_hotplate_with_all_three_features(method):
    rings = {f"ring{i}": f"y < 0.25 and {i / 4} < x < {(i + 1) / 4}" for i in range(4)}
    heater = {"kind": "distributed", "space": "constant", "gain": 10, "lower": 0}
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "coordinates": "cylindrical", "upper": [1, 0.5], "n": [96, 48]},
        regions={"exposed": ["top", "right"], **rings},
        state={"upper": 1.9},
        boundary={"exposed": {"nonlinearity": "(state^4 - 0.5^4)/2", "robin": 0.5}, "rest": {"neumann": 0}},
        controls={
            name: heater | {"region": name, "sparsity": f"2e-2*64/(pi*{2 * i + 1})"} for i, name in enumerate(rings)
        },
        observations={
            "face": {"region": "top", "target": 1.2, "weight": 10},
            "probe": {"points": [[0.3, 0.4]], "target": [1.2], "weight": 5},
        },
        cost={"alpha": 1e-2},
        method={"name": method, "degree": 2},
    )
    level = dcp.solve(problem).levels[-1]
    assert level["cost"] == approx(0.245541077, rel=2e-3) and level["controls"]["ring0"]["value"] == 0


def test_an_unstable_state_is_reported():
    with pytest.warns(dcp.DcpWarning, match="more than one solution"):
        assert dcp.solve(bratu(cost__target=3)).levels[-1]["state"]["min"] > 2


def test_bratus_turning_point_in_1d():
    """−y″ = rate e^y has a solution up to the rate 3.51383, and its middle is 1.08516 at 3.5."""
    problem = cubic("cg", mesh={"shape": "interval", "n": 32}, method__degree=3, cost__target=0)
    level = dcp.simulate(problem.replace({"state.nonlinearity": "-3.5*exp(state)"})).levels[-1]
    assert level["state"]["max"] == approx(1.08516, abs=1e-5)
    with pytest.raises(dcp.SolverError, match=r"state\.nonlinearity: .* no solution"):
        dcp.simulate(problem.replace({"state.nonlinearity": "-3.52*exp(state)"}))


def test_no_solution_ends_with_status_3_after_few_factorisations(monkeypatch, tmp_path):
    made, make = [], StateSolver.__init__
    monkeypatch.setattr(StateSolver, "__init__", lambda *args, **named: made.append(1) or make(*args, **named))
    with pytest.raises(dcp.SolverError, match="turning point"):
        dcp.solve(bratu(rate=2, control__lower=0))
    assert len(made) < 70
    finished = run_dcp("solve", "bratu", "--n", 8, "--set", "rate=100", cwd=tmp_path)
    assert finished.returncode == 3 and "no solution" in finished.stderr and "Traceback" not in finished.stderr


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: cubic(state__nonlinearity="control^3"), dcp.InputError, "state.nonlinearity"),
        (lambda: cubic(state__nonlinearity="auto"), dcp.InputError, "an expression in the state"),
        (lambda: cubic(control__nonlinearity="state^3"), dcp.InputError, "only to a neumann control"),
        (
            lambda: cubic(boundary={"top": {"dirichlet": 0, "nonlinearity": "state^2"}}),
            dcp.InputError,
            "beside dirichlet",
        ),
        (
            lambda: cubic(state__nonlinearity="log(state)"),
            dcp.SolverError,
            "state.nonlinearity: .* not defined",
        ),
        (lambda: wall(control__lower=0, state__upper=250), dcp.InputError, "state.upper: .* cannot be met"),
    ],
)
def test_faults_are_named(make, error, message):
    with pytest.raises(error, match=message):
        dcp.solve(make())
