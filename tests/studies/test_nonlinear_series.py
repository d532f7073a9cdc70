"""Bounds on the state, sparsity and semilinear states in every kind of run, and in results."""

import numpy as np
import pytest
from pytest import approx

import dcp
from manufactured import manufactured
from several import changed, workshop
from support import on_ranks, require_rendering

COSTS = {"stadler": 0.0168870877, "bratu": 0.0788028083, "ceiling": 0.186880806, "all": 0.101261845}
"""From independent solvers in scikit-fem."""


def problem_of(name, method="sipg", n=8, **settings):
    if name == "ceiling":
        own = {
            "state": {"upper": 0.1},
            "control": {"kind": "distributed"},
            "cost": {"target": "sin(2*pi*x*y)", "alpha": 1e-3},
        }
        name, settings = "stadler", own | settings
    elif name == "all":
        name, settings = "bratu", {"state__upper": 0.08, "control__lower": -3} | settings
    return changed(dcp.load_problem(name, method=method, n=n), settings)


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "sipg") for name in COSTS), ("all", "cg"), ("bratu", "rda"), ("stadler", "ldg")]
)
def test_the_costs_estimate_is_its_error(name, method):
    level = dcp.solve(problem_of(name, method, 20), estimate=True).levels[-1]
    assert level["cost_error"] == approx(COSTS[name] - level["cost"], rel=0.15)


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("goal", ["cost", "control", "residual"])
def test_adapting_lowers_the_error(name, goal):
    levels = dcp.adapt(problem_of(name, "cg", adapt__goal=goal), theta=0.8, max_cells=600).levels
    first, last = (abs(level["cost"] - COSTS[name]) for level in (levels[0], levels[-1]))
    assert last < first / 3 and levels[-1]["estimator"] < levels[0]["estimator"] / 2


@pytest.mark.parametrize(
    "settings",
    [
        {"state__nonlinearity": "state^3"},
        {"cost__sparsity": 0.02, "exact__control": None, "cost__control_reference": "4*x*y"},
        {"cost__sparsity": 0.02},
    ],
)
def test_the_controls_estimate_is_its_error_with_auto_data(settings):
    problem = manufactured("sipg", "distributed", n=8, adapt__goal="control", **settings)
    assert dcp.check(problem)["passed"]
    level = dcp.study(problem, 2, estimate=True).levels[-1]
    assert level["rates"]["control_l2"] > 1.7 and 0.8 < level["effectivity"] < 1.25


def test_check_tests_the_exact_state_against_its_bounds():
    passed = [
        dcp.check(manufactured("sipg", "distributed", state__upper=upper, state__bounded_region="west"))["passed"]
        for upper in (1.7, 1.5)
    ]
    assert passed == [True, False]


def test_a_study_without_an_exact_solution():
    result = dcp.study(problem_of("all", "cg", cost__sparsity=1e-3), 3)
    assert result.levels[-1]["rates"]["state_l2"] > 1.6 and result.summary["extrapolation"]["cost"] < result.cost


@pytest.mark.parametrize(
    ("key", "values"), [("state.upper", [0.2, 0.08, 1]), ("cost.sparsity", [1e-3, 0, 3e-3]), ("rate", [0.5, 1.1, 0])]
)
def test_a_sweep_gives_the_single_solves(key, values):
    problem = problem_of("all", "cg", cost__sparsity=1e-3)
    swept = [level["cost"] for level in dcp.sweep(problem, {key: values}).levels]
    assert swept == approx([dcp.solve(problem.replace({key: value})).cost for value in values], rel=1e-8)


def test_the_noise_finds_alpha():
    problem = problem_of("all", "cg", cost__sparsity=1e-3, cost__noise=0.47)
    level = dcp.solve(problem, estimate=True).levels[-1]
    assert level["observations"]["target"]["rms"] == approx(0.47, rel=1e-6) and level["state"]["at_upper"]
    assert 0 < level["estimator"] < 0.2


def figures(count):
    together = {"state__upper": 365, "state__bounded_region": "top", "controls__coil__sparsity": 1e-5}
    problems = [
        problem_of("all", "cg", 4, cost__sparsity=1e-3),
        dcp.load_problem("hotplate", n=[8, 4]),
        problem_of("all", "hdg", 4),
        problem_of("all", "rda"),
        workshop(n=4, boundary__rest__nonlinearity="5e-8*state^4", **together),
    ]
    levels = [dcp.solve(problem, estimate=i == 1).levels[-1] for i, problem in enumerate(problems[:count])]
    keys = [
        (level["cost"], level["state"]["min"], level["state"]["upper_multiplier"], level["control"]["l1_norm"])
        for level in levels
    ]
    return [*(value for row in keys for value in row), levels[1]["cost_error"]]


@pytest.mark.parametrize(("ranks", "count"), [(2, 5), (3, 2)])
def test_one_result_on_any_ranks(ranks, count):
    assert on_ranks(ranks, figures, count) == approx(figures(count), rel=1e-5)


def test_a_run_resumes(tmp_path):
    problem = problem_of("all", "cg", cost__sparsity=1e-3)
    dcp.adapt(problem, max_steps=1, checkpoint=tmp_path)
    resumed, unbroken = (
        dcp.adapt(problem, max_steps=2, checkpoint=tmp_path, resume=True),
        dcp.adapt(problem, max_steps=2),
    )
    assert [level["cost"] for level in resumed.levels] == approx([level["cost"] for level in unbroken.levels], rel=1e-8)


def test_the_contact_set_is_stored_and_drawn(tmp_path):
    result = dcp.solve(problem_of("all", cost__sparsity=1e-3))
    stored = dcp.load_result(result.save(tmp_path / "result"))
    touching = stored.contact["contact"] == 1
    assert touching.sum() == result.levels[-1]["state"]["at_upper"] > 0
    assert stored.state["state"][touching] == approx(0.08) and stored.multiplier["multiplier"][~touching] == approx(0)
    assert np.unique(stored.grid("control")["support"]).tolist() == [0, 1]
    assert dcp.simulate(problem_of("all", cost__sparsity=1e-3), result).cost == approx(result.cost, rel=1e-8)
    assert dcp.solve(problem_of("stadler")).contact is None
    require_rendering()
    labels = [
        stored.plot(name).figure.axes[0].child_axes[0].get_ylabel() for name in ("contact", "multiplier", "support")
    ]
    assert labels == ["contact", "multiplier", "support"]
