"""The algorithm `surrogate`: its optimum against other algorithms, and how few true products it takes."""

import numpy as np
import pytest

import dcp
from dcp.results.text.description import description
from dcp.solvers.quadratic import hessian_model
from dcp.time_stepping.projection.small_system import SmallSystem
from optimality import unknowns
from several import changed
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")

TARGET = "(sin(pi*x)*sin(pi*y) + where(x < 0.5, 0.5, 0))"


def flux(n=4, **settings):
    """A bounded flux into a steel block with a copper core, in SI units."""
    problem = dcp.Problem(
        mesh={"shape": "box", "n": n, "upper": 0.1},
        regions={"core": "0.025 < x < 0.075 and 0.025 < y < 0.075"},
        state={"diffusion": {"core": 400, "rest": 20}},
        boundary={"top": {"robin": 1000, "neumann": "1000*295"}, "rest": {"neumann": 0}},
        control={"kind": "neumann", "region": "bottom", "lower": 0, "upper": 1.6e5},
        cost={"target": "395 + 1e4*x*y", "alpha": 2.5e-12},
    )
    return changed(problem, settings)


def inlet(n=4, **settings):
    """A bounded concentration that enters a swirling flow."""
    problem = dcp.Problem(
        mesh={"shape": "box", "n": n},
        state={"diffusion": 1e-3, "convection": ["1", "0.5*(z - 0.5)", "-0.5*(y - 0.5)"]},
        boundary={"right": {"neumann": 0}},
        control={"kind": "dirichlet", "region": "left", "lower": 0, "upper": 1},
        cost={"target": "1.5*sin(pi*y)*sin(pi*z)", "alpha": 1e-3},
    )
    return changed(problem, settings)


def heating(n=8, steps=6, **settings):
    """A source in time that may only heat."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": n},
        time={"end": 1, "steps": steps},
        control={"kind": "distributed", "lower": 0},
        cost={"target": f"sin(pi*t)*{TARGET}", "alpha": 1e-5},
        method={"name": "cg"},
    )
    return changed(problem, settings)


def final(n=8, steps=6, **settings):
    """A source for a final target."""
    changes = {"cost__target": None, "cost__final_target": TARGET, "cost__alpha": 1e-4, "control__lower": None}
    return heating(n, steps, **(changes | settings))


def quench(**settings):
    """Two bounded curves cool a steel block in 3D from 1100 K, with the default method."""
    side = {"kind": "neumann", "space": "constant", "lower": -3e6, "upper": 0}
    problem = dcp.Problem(
        mesh={"shape": "box", "n": 2, "upper": 0.02},
        time={"end": 30, "steps": 8},
        state={"capacity": 4e6, "diffusion": 30, "initial": 1100},
        boundary={"rest": {"neumann": 0}},
        controls={"left": side | {"region": "left"}, "top": side | {"region": "top"}},
        cost={"target": "max(1100 - 80*t, 500) + 2000*x", "alpha": 1e-13},
    )
    return changed(problem, settings)


CASES = {
    "flux": flux,
    "flux with a budget": lambda: flux(control__max_integral=700),
    "inlet": inlet,
    "flux, ldg": lambda: flux(3, method__name="ldg"),
    "flux, hdg": lambda: flux(3, method__name="hdg"),
    "heating": heating,
    "heating with a budget": lambda: heating(control__max_integral=6),
    "sparse heating": lambda: heating(control__lower=None, cost__sparsity=2e-4),
    "heating with a further term": lambda: heating(cost__state_term="state^4"),
    "heating by multigrid": lambda: heating(solver__state_solver="multigrid"),
    "heating as the diffusion grows": lambda: heating(state__diffusion="1 + 3*t"),
    "heating in a flow": lambda: heating(state__convection=[8, 3]),
    **{f"heating, {name}": lambda name=name: heating(4, method__name=name) for name in ("sipg", "ldg", "hdg", "rda")},
    "heating from the wall": lambda: heating(control__kind="dirichlet", cost__alpha=1e-4),
    "final": final,
    "quench": quench,
}
QUICK = ("flux", "heating", "final", "quench")


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.quick] * (name in QUICK)) for name in CASES])
def test_the_optimum_is_that_of_the_problem_s_own_hessian(name):
    problem = CASES[name]()
    own = dcp.solve(changed(problem, {"solver__algorithm": "surrogate"}))
    plain = dcp.solve(changed(problem, {"solver__algorithm": "reduced", "solver__tolerance": 1e-10}))
    assert not any("solver.tolerance" in warning for warning in own.warnings)
    assert own.cost == pytest.approx(plain.cost, rel=1e-9)
    assert np.linalg.norm(unknowns(own) - unknowns(plain)) < 3e-8 * np.linalg.norm(unknowns(plain))
    steps = own.levels[-1]["iterations"]
    assert f"; {steps['model_products']:,} products with the model" in dict(description(own.summary))["solver"]
    assert 2 * steps["krylov"] <= plain.levels[-1]["iterations"]["krylov"]


@pytest.mark.parametrize(
    ("problem", "key", "most"),
    [
        (lambda: flux(10, solver__tolerance=1e-6), "krylov", 12),
        (lambda: inlet(10, solver__tolerance=1e-6), "krylov", 20),
        (lambda: heating(16, 20, cost__alpha=1e-6), "sweeps", 40),
        (lambda: final(24, 20), "sweeps", 30),
        (quench, "sweeps", 8),
    ],
    ids=["flux", "inlet", "heating", "final", "quench"],
)
def test_auto_takes_it_and_needs_few_true_products(problem, key, most):
    level = dcp.solve(problem()).levels[-1]
    assert (level["solver"]["algorithm"], level["solver"]["abandoned"]) == ("surrogate", [])
    assert level["iterations"][key] <= most


@pytest.mark.parametrize("problem", [flux, heating])
def test_a_parameter_sweep_keeps_the_model(problem):
    forced = problem(solver__algorithm="surrogate")
    alone = dcp.solve(forced).levels[-1]
    alpha = {flux: 2.5e-12, heating: 1e-5}[problem]
    _, last = dcp.sweep(forced, {"cost.alpha": [alpha / 2, alpha]}).levels
    assert last["cost"] == pytest.approx(alone["cost"], rel=1e-9)
    assert last["iterations"]["basis_solves"] == 0
    assert last["iterations"]["krylov"] <= alone["iterations"]["krylov"] - (problem is heating)


def test_a_full_model_of_the_projected_hessian_makes_room(monkeypatch):
    problem = inlet(solver__algorithm="surrogate")
    expected = dcp.solve(problem).cost
    monkeypatch.setattr(hessian_model, "_MOST_ROWS", 40)
    level = dcp.solve(problem).levels[-1]
    assert level["iterations"]["model_products"] > 40
    assert level["cost"] == pytest.approx(expected, rel=1e-9)


def test_auto_falls_back_where_the_model_is_worthless(monkeypatch):
    expected = dcp.solve(heating()).cost
    monkeypatch.setattr(SmallSystem, "gradient", lambda _, loads: np.full_like(loads, np.nan))
    level = dcp.solve(heating()).levels[-1]
    assert level["solver"]["algorithm"] != "surrogate"
    assert len(level["solver"]["abandoned"]) == 1
    assert level["cost"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda: flux(2, method__name="cg"), "needs sipg, ldg or hdg"),
        (lambda: flux(2, control__smoothness=1e-12), "no smoothness"),
        (lambda: flux(2, state__upper=400), "cannot take bounds on the state"),
    ],
)
def test_what_is_refused(problem, words):
    with pytest.raises(dcp.InputError, match=words):
        dcp.solve(changed(problem(), {"solver__algorithm": "surrogate"}))


def costs():
    """Small and mild, as each step is slow on ranks that share cores."""
    problems = [flux(3, cost__alpha=1e-9), heating(6, 3, cost__alpha=1e-4), quench(time__steps=3)]
    return [dcp.solve(changed(problem, {"solver__algorithm": "surrogate"})).cost for problem in problems]


def test_equal_costs_on_any_number_of_ranks():
    alone = costs()
    for ranks in (2, 3):
        assert on_ranks(ranks, costs) == pytest.approx(alone, rel=1e-9), ranks
