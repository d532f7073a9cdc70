"""The estimates of the cost's and the controls' errors, against the true errors."""

import functools
import itertools
import math

import numpy as np
import pytest
from dcp.forms import methods
from dcp.forms.sipg import SIPG

import dcp
from gmsh_shapes import write_plate
from heated import heated
from manufactured import KINDS, METHODS, manufactured
from round_shapes import write_shape
from several import changed, smooth_with_several, workshop
from support import run_dcp


def estimated(problem, goal="cost", **settings):
    return dcp.solve(changed(problem, {"adapt__goal": goal, **settings}), estimate=True).levels[-1]


def cost_effectivity(level, true_cost):
    return level["cost_error"] / (true_cost - level["cost"])


def one_mode(dimension=2, alpha=1e-3, n=8, **settings):
    """Return a problem whose optimal state is the Laplacian's first mode, and its cost."""
    mode, eigenvalue = "*".join(f"sin(pi*{x})" for x in "xyz"[:dimension]), dimension * math.pi**2
    problem = dcp.Problem(
        mesh={"shape": ("interval", "rectangle", "box")[dimension - 1], "n": n},
        control={"kind": "distributed"},
        cost={"target": f"{1 + alpha * eigenvalue**2}*{mode}", "alpha": alpha},
        exact={"state": mode, "adjoint": f"{-alpha * eigenvalue}*{mode}"},
    )
    return changed(problem, settings), alpha * eigenvalue**2 * (1 + alpha * eigenvalue**2) / 2 ** (dimension + 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.quick
def test_both_estimates_on_a_closed_form(method):
    problem, cost = one_mode(n=16, method__name=method)
    assert cost_effectivity(estimated(problem), cost) == pytest.approx(1, abs=0.03)
    level = estimated(problem, "control")
    assert level["effectivity"] == pytest.approx(1, abs=0.05) and "cost_error" not in level
    assert level["estimator"] == pytest.approx(level["errors"]["control_l2"] / math.pi**2, rel=0.06)


@pytest.mark.parametrize(
    ("method", "dimension", "degree"), [("hdg", 1, 1), ("sipg", 1, 3), ("cg", 2, 2), ("sipg", 3, 1), ("cg", 3, 1)]
)
def test_other_dimensions_and_degrees(method, dimension, degree):
    n = 8 if (method, dimension) == ("sipg", 3) else 12
    problem, cost = one_mode(dimension, n=n, method__name=method, method__degree=degree)
    assert cost_effectivity(estimated(problem), cost) == pytest.approx(1, abs=0.1)
    assert estimated(problem, "control")["effectivity"] == pytest.approx(1, abs=0.1)


@functools.cache
def true_cost_with_bounds(kind):
    return dcp.solve(manufactured("cg", kind, n=24, degree=3, bounded=True)).cost


@pytest.mark.parametrize(("method", "kind"), list(itertools.product(METHODS, KINDS)))
def test_every_method_and_kind_with_bounds(method, kind):
    """The "auto" data have the control's kinks, which no rule integrates well. For the cost they lie on edges."""
    true = true_cost_with_bounds(kind)
    level, problem = (
        estimated(manufactured(method, kind, n=12, bounded=True)),
        manufactured(method, kind, n=16, bounded=True),
    )
    uncancelled = sum(level["estimator_parts"].values()) * abs(true)
    assert level["cost_error"] == pytest.approx(true - level["cost"], rel=0.2, abs=0.01 * uncancelled)
    assert 0.8 < estimated(problem, "control")["effectivity"] < 1.25


@functools.cache
def true_cost_of_the_workshop():
    fine = estimated(workshop(n=24, method__degree=2))
    return fine["cost"] + fine["cost_error"]


@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_several_controls_sensors_and_a_point_source_in_si_units(method):
    level = estimated(workshop(method, n=12))
    assert 0.8 < cost_effectivity(level, true_cost_of_the_workshop()) < 1.25
    assert estimated(smooth_with_several(method), "control")["effectivity"] == pytest.approx(1, abs=0.05)


def test_controls_of_every_space_at_once():
    """Degree 2, a constant, a finer mesh and quadrature points."""
    problem = heated().replace({"observations.sensors": None})
    fine, level = (estimated(problem, mesh__n=[2 * n, n]) for n in (32, 8))
    assert 0.8 < cost_effectivity(level, fine["cost"] + fine["cost_error"]) < 1.25


def plate(**settings):
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 16},
        state={"source": 1},
        control={"kind": "distributed"},
        cost={"target": "sin(3*x + y)*exp(y)", "alpha": 1e-3},
        method={"name": "cg"},
    )
    return changed(problem, settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"control__kind": "dirichlet", "cost__alpha": 1e-4},
        {"control__kind": "dirichlet", "cost__norm": "energy"},
        {"control__degree": 0},
        {"control__max_integral": 1, "control__lower": 0},
        {"cost__state_term": "state^4", "cost__control_term": "1e-4*control^4"},
        {"boundary__rest__dirichlet": "cos(5*x + 3*y)"},
        {"mesh__coordinates": "cylindrical"},
    ],
    ids=lambda settings: ", ".join(settings),
)
def test_further_features(settings):
    """At alpha = 1e-4 the mesh is far too coarse for one two-level step, whose effectivity would be below 0."""
    fine = estimated(plate(**settings), mesh__n=40)
    assert 0.8 < cost_effectivity(estimated(plate(**settings)), fine["cost"] + fine["cost_error"]) < 1.25


def test_curved_cells_and_quadrilaterals(tmp_path):
    for file in (write_shape(tmp_path / "disc.msh", "disc", 0.25, 2), write_plate(tmp_path / "q.msh", recombine=True)):
        problem = dcp.Problem({"file": file}, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1e-2})
        true = dcp.solve(changed(problem, {"mesh__refine": 1}), method="cg", degree=3).cost
        assert cost_effectivity(estimated(problem), true) == pytest.approx(1, abs=0.1)


def test_the_mould_in_3d():
    """The true cost is that of benchmarks/goals.py: adaptive, with quadratic continuous elements."""
    level = dcp.solve(dcp.load_problem("mould"), estimate=True).levels[-1]
    assert cost_effectivity(level, 0.447404) == pytest.approx(1, abs=0.03)


def test_the_estimate_follows_the_alpha_that_the_noise_gives():
    """At a fixed alpha it would have the wrong sign."""
    problem = dcp.load_problem("thermocouples")
    true = dcp.solve(problem, method="cg", degree=3, n=[128, 16]).cost
    assert cost_effectivity(estimated(problem), true) == pytest.approx(1, abs=0.1)
    first, *_, last = dcp.adapt(problem.replace({"adapt.goal": "cost"}), max_cells=2000).levels
    assert abs(last["cost"] - true) < abs(first["cost"] - true) / 2


def test_a_new_method_needs_nothing_more(monkeypatch):
    class Stiffer(SIPG):
        name = "stiffer"
        penalty_factor = property(lambda self: 5 * SIPG.penalty_factor.fget(self))

    monkeypatch.setitem(methods(), "stiffer", Stiffer)
    problem, cost = one_mode(n=16, method__name="stiffer")
    assert cost_effectivity(estimated(problem), cost) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("goal", ["cost", "control"])
def test_a_solution_that_is_zero_has_no_error(goal):
    result = dcp.adapt(plate(state__source=0, cost__target=0, adapt__goal=goal))
    assert (result.summary["stopped"], len(result.levels), result.estimator) == ("tolerance", 1, 0)
    assert not np.any(result.indicators.x.array)


def test_the_summary_shows_the_cost_with_its_error(tmp_path):
    level = dcp.solve(dcp.load_problem("pollutant-inlet"), estimate=True).levels[-1]
    printed = run_dcp("solve", "pollutant-inlet", "--estimate", cwd=tmp_path).stdout
    assert f"estimated error {level['cost_error']:+.2e}" in printed and "the cost's relative error" in printed
    assert dcp.load_result(tmp_path / "results/pollutant-inlet").levels[-1]["goal"] == "cost"
