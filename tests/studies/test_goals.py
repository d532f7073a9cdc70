"""Adaptive runs for a goal: their rates, units, tolerances, ranks and checkpoints."""

import json
import warnings

import numpy as np
import pytest

import dcp
from dcp.results.storage.checkpoint import levels_in
from manufactured import METHODS, manufactured
from several import changed, workshop
from support import on_ranks, run_dcp

GOALS = ("cost", "control")
L_SHAPE_COST = 0.879857739
"""From an independent solver in scikit-fem."""


def cells_of(levels):
    return [level["cells"] for level in levels]


def l_shape(**settings):
    problem = dcp.Problem(
        mesh={"shape": "lshape", "n": 4},
        state={"source": 1},
        control={"kind": "distributed"},
        cost={"target": 1, "alpha": 1e-2},
        adapt={"goal": "cost"},
    )
    return changed(problem, settings)


def copper(goal, L=1e-3, k=400.0, T=50.0):
    """A square of side L and conductivity k, heated through one edge to temperatures of size T."""
    return dcp.Problem(
        mesh={"shape": "rectangle", "upper": L, "n": 8},
        state={"diffusion": k},
        control={"kind": "neumann", "region": "left", "lower": 0, "upper": 8 * T * k / L},
        cost={"target": f"{T}*sin(2*pi*y/{L})", "alpha": 1e-4 * L**3 / k**2},
        adapt={"goal": goal},
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_cost_converges_at_the_optimal_rate(method):
    """That is 1/N, against N^(-2/3) on uniform meshes. With hdg, degree 2 errs to the other side at the corner."""
    max_cells = 8000 if method == "hdg" else 3000
    levels = dcp.adapt(l_shape(), method=method, theta=0.6, max_cells=max_cells).levels
    later = levels[len(levels) // 2 :]
    errors = np.array([L_SHAPE_COST - level["cost"] for level in later])
    assert np.polyfit(np.log(cells_of(later)), np.log(np.abs(errors)), 1)[0] < -0.88
    assert [level["cost_error"] for level in later] == pytest.approx(errors, rel=0.2 if method == "hdg" else 0.1)


@pytest.mark.parametrize("kind", ["distributed", "neumann", "dirichlet"])
def test_the_control_converges_at_the_optimal_rate_in_spite_of_its_kinks(kind):
    """That is 1/N, against N^(-3/4) on uniform meshes."""
    problem = manufactured("sipg", kind, n=8, bounded=True, adapt__goal="control")
    levels = dcp.adapt(problem, theta=0.7, max_cells=1200).levels
    later = levels[len(levels) // 2 :]
    errors = [level["errors"]["control_l2"] for level in later]
    assert np.polyfit(np.log(cells_of(later)), np.log(errors), 1)[0] < -0.85
    assert all(0.8 < level["effectivity"] < 1.25 for level in later)


@pytest.mark.parametrize(("goal", "tolerance"), [("cost", 3e-4), ("control", 1e-2)])
def test_units_change_neither_the_meshes_nor_the_relative_tolerance(goal, tolerance):
    si, plain = (dcp.adapt(each, tolerance=tolerance) for each in (copper(goal), copper(goal, 1, 1, 1)))
    assert si.summary["stopped"] == "tolerance" and len(si.levels) > 3
    assert cells_of(si.levels) == cells_of(plain.levels)
    assert [level["estimator"] for level in si.levels] == pytest.approx(
        [each["estimator"] for each in plain.levels], rel=1e-4
    )


@pytest.mark.quick
def test_the_tolerance_bounds_the_true_relative_error():
    levels = dcp.adapt(l_shape(), tolerance=3e-3).levels
    before, last = (abs(level["cost"] / L_SHAPE_COST - 1) for level in levels[-2:])
    assert last <= 3e-3 < before


@pytest.mark.filterwarnings("ignore:.*ElementOrder")
@pytest.mark.parametrize(("name", "true"), [("cooling-channels", 0.00284794972), ("pollutant-inlet", 2.9577129e-6)])
def test_half_the_cells_reach_the_cost_of_a_uniform_refinement(name, true):
    """The true costs are those of benchmarks/goals.py: adaptive, with cubic elements."""
    problem = dcp.load_problem(name, {"adapt.goal": "cost"})
    uniform = dcp.solve(problem.replace({"mesh.refine": 1})).levels[-1]
    adaptive = dcp.adapt(problem, max_cells=uniform["cells"] // 2 + 1).levels[-2]
    assert abs(adaptive["cost"] - true) < abs(uniform["cost"] - true)


HISTORIES = {
    "hdg": (lambda: l_shape(method__name="hdg"), 2),
    "copper": (lambda: copper("control"), 2),
    "rda": (lambda: l_shape(method__name="rda", adapt__goal="control"), 2),
    "several, cost": (lambda: workshop("cg", adapt__goal="cost"), 1),
    "several, control": (lambda: workshop("sipg", adapt__goal="control"), 1),
    "1D": (lambda: workshop("sipg", 1, adapt__goal="cost"), 1),
    "3D": (lambda: workshop("sipg", 3, 2, adapt__goal="cost", solver__state_solver="multigrid"), 1),
}
"""Each problem, and how often its mesh is refined."""


def history(name):
    problem, steps = HISTORIES[name]
    return dcp.adapt(problem(), max_steps=steps).levels


@pytest.mark.parametrize("name", HISTORIES)
def test_the_history_is_the_same_on_any_ranks(name):
    serial = history(name)
    for ranks in (2, 3) if name in ("hdg", "copper") else (2,):
        parallel = on_ranks(ranks, history, name)
        assert cells_of(parallel) == cells_of(serial)
        for key in ("cost", "estimator"):
            assert [level[key] for level in parallel] == pytest.approx([level[key] for level in serial], rel=1e-4)


@pytest.mark.parametrize("goal", GOALS)
def test_resuming_on_other_ranks(tmp_path, goal):
    problem = dcp.load_problem("hdg-lshape", {"adapt.goal": goal})
    dcp.adapt(problem, max_steps=1, checkpoint=tmp_path / "results/hdg-lshape.checkpoint")
    command = ("adapt", "hdg-lshape", "--goal", goal, "--json", "--max-steps", 3, "--resume")
    resumed = json.loads(run_dcp(*command, ranks=2, cwd=tmp_path).stdout)["levels"]
    unbroken = dcp.adapt(problem, max_steps=3).levels
    assert cells_of(resumed) == cells_of(unbroken)
    assert resumed[-1]["estimator"] == pytest.approx(unbroken[-1]["estimator"], rel=1e-5)
    refused = run_dcp("adapt", "hdg-lshape", "--resume", cwd=tmp_path)
    assert refused.returncode == 2 and "adapt.goal differs" in refused.stderr


def test_a_checkpoint_from_before_the_goals_goes_on_as_it_began(tmp_path):
    """The built-in problem has since got a goal and a theta, and the residual estimator other weights."""
    problem = dcp.load_problem("pollutant-inlet", n=[20, 5])
    earlier = problem.replace({"adapt.goal": "residual", "adapt.theta": 0.4})
    dcp.adapt(earlier, max_steps=1, checkpoint=tmp_path)
    path = levels_in(tmp_path)[-1] / "checkpoint.json"
    record = json.loads(path.read_text())
    del record["problem"]["adapt.goal"]
    record["levels"][-1]["estimator"] *= 2
    path.write_text(json.dumps(record))
    with pytest.warns(dcp.DcpWarning, match="without a goal"):
        resumed = dcp.adapt(problem, max_steps=3, checkpoint=tmp_path, resume=True)
    assert cells_of(resumed.levels) == cells_of(dcp.adapt(earlier, max_steps=3).levels)


def test_the_residual_estimator_warns_where_the_units_decide():
    with pytest.warns(dcp.DcpWarning, match='orders of magnitude apart.*"cost" or "control"'):
        assert len(dcp.adapt(copper("residual"), max_steps=2).warnings) == 1
    with warnings.catch_warnings(action="error", category=dcp.DcpWarning):
        assert dcp.adapt(copper("residual", 1, 1, 1), max_steps=2).warnings == []


@pytest.mark.parametrize("name", ["hdg-lshape", "sipg-square-convective"])
def test_it_does_not_warn_where_a_paper_has_one_hard_equation(name):
    assert dcp.adapt(dcp.load_problem(name), max_cells=2000, max_steps=20).warnings == []


def test_an_unknown_goal_is_refused():
    with pytest.raises(dcp.InputError, match=r"adapt\.goal.*cost"):
        l_shape(adapt__goal="costs")
