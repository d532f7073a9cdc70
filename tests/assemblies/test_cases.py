"""Load cases: their joint optimum, their figures and fields, and all that a user does with a result that has them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import dcp
from dcp.linalg.superposition import Superposition
from dcp.results.report import report
from dcp.solvers.inequalities import by_products
from support import on_ranks, run_dcp

METHODS = ["cg", "sipg", "ldg", "hdg", "rda"]
SEASONS = {"winter": {"set": {"outside": 265}, "weight": 2}, "spring": {"set": {"outside": 283}}}


def floor(method="sipg", own=True, **changes):
    """A floor with one heating pattern for two seasons, and perhaps a booster for each."""
    controls = {"mat": {"kind": "neumann", "region": "bottom", "lower": 0, "upper": 400}}
    if own:
        controls = {"booster": {"kind": "neumann", "region": "left", "space": "constant", "per_case": True}} | controls
    return dcp.Problem(
        {"shape": "rectangle", "upper": [1, 0.2], "n": [10, 3]},
        name="floor",
        parameters={"outside": 280, "h": 8},
        state={"diffusion": 1.5},
        boundary={"rest": {"robin": "h", "ambient": "outside"}},
        controls=controls,
        cases=SEASONS,
        cost={"target": 300, "alpha": 1e-5},
        method={"name": method},
    ).replace(changes)


def alone(problem, case):
    """Return one case as a plain problem."""
    document = problem._document
    plain = {f"controls.{name}.per_case": None for name, table in document["controls"].items() if "per_case" in table}
    return problem.replace({"cases": None} | plain | document["cases"][case]["set"])


@pytest.mark.parametrize("changes", [{}, {"cases.spring.set.h": 14}, {"boundary.rest.emissivity": 0.9}])
@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_the_optimum_is_stationary_for_the_weighted_sum_of_plain_problems(method, own, changes):
    problem = floor(method, own, **changes)
    result = dcp.solve(problem)
    level = result.levels[0]
    shared_cost = level["controls"]["mat"]["cost"]
    cost = shared_cost
    slope = 0
    for name, case in result.cases.items():
        weight = level["cases"][name]["weight"]
        plain = alone(problem, name)
        simulated = dcp.simulate(plain, case).levels[0]
        assert case.cost == pytest.approx(simulated["cost"] - shared_cost, rel=1e-6)
        assert level["cases"][name]["flows"] == pytest.approx(simulated["flows"], rel=1e-6)
        cost += weight * case.cost
        with (
            dcp.reduced_cost(plain) as reduced,
            dcp.reduced_cost(
                plain.replace({"cost.target": None, "observations.none": {"target": 0, "weight": 0}})
            ) as of_controls,
        ):
            u = case._fields.trajectory.held.u
            gradient = reduced.gradient(u)
            mat = reduced.slices["mat"]
            of_alpha = of_controls.gradient(u)[mat]
            slope += weight * (gradient[mat] - of_alpha)
            if own:
                assert abs(gradient[reduced.slices["booster"]]) < 1e-8
    assert result.cost == pytest.approx(cost, rel=1e-9)
    free = (u[mat] > 0) & (u[mat] < 400)
    assert free.any()
    assert abs(slope + of_alpha)[free].max() < 1e-5 * abs(of_alpha).max()


@pytest.mark.quick
def test_cases_that_differ_in_loads_act_as_their_mean():
    result = dcp.solve(floor(own=False))
    mean = dcp.solve(alone(floor(own=False), "winter").replace({"outside": 271, "cost.alpha": 1e-5 / 3}))
    assert result.control.x.array == pytest.approx(mean.control.x.array, rel=1e-6)
    assert result.levels[0]["iterations"]["krylov"] == mean.levels[0]["iterations"]["krylov"]


def experiments():
    """Two steady experiments on a wall with one unknown conductivity and one unknown contact resistance."""

    def readings(flux):
        return [295 + flux * (0.01 / 110 + 2e-3 + 0.03 / 15), 295 + flux * (0.01 / 110 + 2e-3 + 0.01 / 15)]

    return dcp.Problem(
        {"shape": "interval", "upper": 0.04, "n": 8},
        parameters={"flux": 0, "place": 0, "reading": 0},
        regions={"steel": "x < 0.03", "brass": "x > 0.03"},
        state={"diffusion": {"steel": "k", "brass": 110}},
        interfaces={"joint": {"between": ["steel", "brass"], "resistance": "R"}},
        boundary={"left": {"neumann": "flux"}, "right": {"dirichlet": 295}},
        controls={
            "k": {"kind": "parameter", "start": 40, "lower": 1},
            "R": {"kind": "parameter", "start": 1e-4, "lower": 1e-6},
        },
        observations={"sensor": {"points": [["place"]], "target": "reading", "sigma": 0.1}},
        cases={
            "first": {"set": {"flux": 1e4, "place": 0, "reading": readings(1e4)[0]}},
            "second": {"set": {"flux": 2e4, "place": 0.02, "reading": readings(2e4)[1]}},
        },
    )


@pytest.mark.parametrize("method", METHODS)
def test_experiments_that_share_their_materials_find_what_none_finds_alone(method):
    controls = dcp.solve(experiments(), method=method).levels[0]["controls"]
    assert [controls[name]["value"] for name in "kR"] == pytest.approx([15, 2e-3], rel=1e-6)
    jacobian = np.array([[-1e4 * 0.03 / 15**2, 1e4], [-2e4 * 0.01 / 15**2, 2e4]]) / 0.1
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    assert [controls[name]["standard_error"] for name in "kR"] == pytest.approx(errors, rel=1e-4)


def test_the_noise_is_met_over_all_cases():
    level = dcp.solve(floor(own=False, **{"cost.alpha": None, "cost.noise": 12})).levels[0]
    squares = [case["weight"] * case["observations"]["target"]["rms"] ** 2 for case in level["cases"].values()]
    assert np.sqrt(sum(squares) / 3) == pytest.approx(12, rel=1e-5)


def in_time(**changes):
    timed = {"time": {"end": 3e4, "steps": 4}, "state.capacity": 2e6, "state.initial": 290}
    return floor(**timed | {"controls.mat.space": "constant"} | changes)


def test_cases_may_last_differently_long_if_they_share_no_curve():
    problem = in_time(**{"controls.mat.steady": True, "cases.spring.set": {"outside": 283, "time.end": 1e4}})
    result = dcp.solve(problem)
    assert [case.times[-1] for case in result.cases.values()] == [3e4, 1e4]
    assert result.times is None
    assert dcp.simulate(problem, result).cost == pytest.approx(result.cost, rel=1e-8)


@pytest.mark.parametrize("goal", ["cost", "control"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"observations.hottest": {"measure": "max", "target": 300, "weight": 0.1}}, {"state.upper": 318}],
)
def test_the_goals_estimate_the_joint_error(goal, changes):
    problem = floor(**changes | {"adapt.goal": goal})
    result = dcp.adapt(problem, max_cells=240)
    first, last = result.levels[0], result.levels[-1]
    assert last["estimator"] < dcp.solve(problem, estimate=True, n=[20, 6]).estimator  # which has 240 cells
    if goal == "cost":
        exact = dcp.solve(problem, n=[40, 12], degree=2).cost
        assert first["cost_error"] == pytest.approx(exact - first["cost"], rel=0.3)
        assert abs(last["cost"] - exact) < abs(first["cost"] - exact) / 3


def test_the_control_s_estimate_is_that_of_the_mean_case():
    problem = floor(own=False, **{"adapt.goal": "control"})
    mean = alone(problem, "winter").replace({"outside": 271, "cost.alpha": 1e-5 / 3})
    joint, single = (dcp.solve(each, estimate=True) for each in (problem, mean))
    assert joint.estimator == pytest.approx(single.estimator, rel=0.02)
    assert np.corrcoef(joint.indicators.x.array, single.indicators.x.array)[0, 1] > 0.9


def test_an_adaptive_run_resumes(tmp_path):
    dcp.adapt(floor(), max_steps=1, checkpoint=tmp_path)
    resumed = dcp.adapt(floor(), max_steps=3, checkpoint=tmp_path, resume=True)
    assert resumed.cost == pytest.approx(dcp.adapt(floor(), max_steps=3).cost, rel=1e-7)


def test_a_study_and_a_sweep_take_cases(tmp_path):
    study = dcp.study(floor(), 3)
    assert study.levels[-1]["rates"]["state_l2"] > 1.5
    sweep = dcp.sweep(floor(), {"cost.alpha": [1e-4, 1e-5]}, keep_fields=True)
    assert sweep.levels[1]["solver"]["reused_matrices"]
    assert sweep.cost == pytest.approx(dcp.solve(floor()).cost, rel=1e-8)
    kept = dcp.load_result(sweep.save(tmp_path / "sweep")).kept[0]
    assert kept.cases["spring"].state["state"].max() == pytest.approx(kept.levels[0]["cases"]["spring"]["state"]["max"])


@pytest.mark.parametrize("problem", [floor, in_time])
def test_a_saved_result_has_each_case_whole(problem, tmp_path):
    result = dcp.solve(problem())
    folder = result.save(tmp_path / "floor", frames=3 if problem is in_time else None)
    loaded = dcp.load_result(folder)
    assert loaded.summary["format"] == 4
    assert list(loaded.controls) == ["mat"]
    for name, case in result.cases.items():
        for stored in (loaded.cases[name], dcp.load_result(folder / "cases" / name)):
            assert stored.cost == case.cost
            assert list(stored.controls) == ["booster", "mat"]
            assert stored.probe([0.5, 0.1])["state"] == pytest.approx(case.probe([0.5, 0.1])["state"])
    assert dcp.simulate(problem(), folder).cost == pytest.approx(result.cost, rel=1e-7)
    assert dcp.solve(dcp.load_problem(folder)).cost == pytest.approx(result.cost)
    again = dcp.load_result(loaded.save(tmp_path / "again"))
    assert again.cases["winter"].state["state"] == pytest.approx(loaded.cases["winter"].state["state"])
    result.save(folder, force=True)
    shutil.rmtree(folder / "cases" / "spring")
    assert dcp.load_result(folder).cases["spring"].cost == result.cases["spring"].cost


def test_what_each_case_has_on_its_own_asks_for_a_choice():
    result = dcp.solve(floor())
    for ask in (lambda: result.state, lambda: result.probe([0.5, 0.1]), lambda: result.grid("adjoint")):
        with pytest.raises(dcp.InputError, match=r'Choose one of winter, spring.*result\.cases\["winter"\]'):
            ask()
    assert result.grid("controls.mat")["control"].max() == pytest.approx(result.levels[0]["controls"]["mat"]["max"])


def test_the_command_line_shows_draws_and_reports_each_case(tmp_path):
    (tmp_path / "floor.toml").write_text(floor().to_toml())
    printed = run_dcp("solve", "floor.toml", "--output", "out", cwd=tmp_path).stdout
    assert "winter: weight 2, cost" in printed
    assert printed.count("booster") == 2
    files = json.loads(run_dcp("plot", "out", "--json", cwd=tmp_path).stdout)["files"]
    assert {"out/pictures/state.png", "out/pictures/constants.png", "out/pictures/boundary.mat.png"} <= set(files)
    result = dcp.load_result(tmp_path / "out")
    titles = [axes.get_title() for axes in result.plot("state").figure.axes]
    assert {"winter", "spring"} <= set(titles)
    assert "spring: weight 1" in report(result)


def test_a_report_in_time_animates_each_case():
    page = report(dcp.solve(in_time()))
    assert "winter: state over time" in page
    assert "spring: state over time" in page


def test_a_simulation_takes_each_case_s_own_controls():
    level = dcp.simulate(floor(), {"mat": 100, "booster": 5, "winter.booster": 50}).levels[0]
    assert [case["controls"]["booster"]["value"] for case in level["cases"].values()] == [50, 5]
    with pytest.raises(dcp.InputError, match='"mat": the cases share it, but it differs in spring'):
        dcp.simulate(floor(), {"mat": "300 - outside"})
    idle = dcp.simulate(floor(controls=None, cost=None)).levels[0]
    assert [case["state"]["max"] for case in idle["cases"].values()] == pytest.approx([265, 283])


def figures(method):
    problem = floor(method, **{"cases.spring.set.h": 14, "state.upper": 318})
    level = dcp.solve(problem, estimate=True).levels[0]
    own = [case["controls"]["booster"]["value"] for case in level["cases"].values()]
    return [level["cost"], level["cost_error"], *own, dcp.solve(in_time(), method=method).cost]


@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_one_result_on_any_number_of_ranks(method):
    serial = figures(method)
    for ranks in (2, 3):
        assert on_ranks(ranks, figures, method) == pytest.approx(serial, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"cases.winter.set": {"mesh.n": 20}},
            r"floor: cases\.winter\.set: this changes \[mesh\], which all cases share",
        ),
        ({"cases.winter.set": {"outsde": 1}}, r'cases\.winter\.set: .*"outside"'),
        ({"cases.winter.set": {"state.diffusion": "1 +"}}, r"floor: cases\.winter\.set: state\.diffusion"),
        ({"cases.winter.set": {"state.diffusion": -1}}, r"cases\.winter.*state\.diffusion"),
        ({"cases.winter.set": {"controls.mat.alpha": 1}}, r"share that control. Give \[controls\.mat\] per_case"),
        ({"cases.winter.set": {"controls.mat.lower": 500, "controls.mat.upper": 600}}, 'shared control "mat"'),
        ({"cases.winter.weight": 0}, r"cases\.winter\.weight"),
        ({'cases."../up"': {}}, "a name here is made of"),
        ({"cases.Winter": {}}, "has this name already"),
    ],
)
def test_a_case_that_cannot_be_is_refused(changes, message):
    with pytest.raises(dcp.InputError, match=message):
        dcp.solve(floor(**changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"observations.hottest": {"measure": "max", "target": 0.3, "weight": 0.1}, "cases": None},
        {"state.upper": 0.5},
        {"cases.first.set": {"f": 1, "state.upper": 0.5}, "controls.heat.per_case": True},
        {"state.upper": 0.5, "controls.heat.steady": True},
        {"state.upper": 0.5, "controls.trim": {"kind": "distributed", "space": "constant", "per_case": True}},
    ],
)
def test_large_fields_in_time_need_no_factors_of_the_whole_system(changes, monkeypatch):
    problem = dcp.Problem(
        {"shape": "rectangle", "n": 8},
        parameters={"f": 0},
        time={"end": 1, "steps": 4},
        state={"initial": 0, "source": "f"},
        boundary={"rest": {"dirichlet": 0}},
        controls={"heat": {"kind": "distributed"}},
        observations={"hill": {"target": "sin(pi*x)*sin(pi*y)"}},
        cases={"first": {"set": {"f": 1}, "weight": 2}, "second": {"set": {"f": -2}}},
        cost={"alpha": 1e-3},
        method={"name": "cg"},
    ).replace(changes)
    by_factors = dcp.solve(problem).cost
    monkeypatch.setattr(by_products, "whole_system_fits", lambda *_: False)
    level = dcp.solve(problem).levels[0]
    assert level["cost"] == pytest.approx(by_factors, rel=1e-6)
    assert level["iterations"]["krylov"] < 700


def test_a_folder_of_format_4_opens():
    """Its files must never be changed or written anew."""
    result = dcp.load_result(Path(__file__).parents[1] / "results" / "format-4" / "result")
    assert list(result.cases) == ["winter", "spring"]
    assert dcp.solve(dcp.load_problem(result._folder)).cost == pytest.approx(result.cost, rel=1e-7)
    for case in result.cases.values():
        assert case.state["state"].max() == pytest.approx(case.levels[0]["state"]["max"])
        assert case.controls["booster"]["control"][0] == pytest.approx(case.levels[0]["controls"]["booster"]["value"])


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_superposition_solves_once_for_each_dimension_of_the_loads(scale):
    rng = np.random.default_rng(0)
    rows = np.where(np.arange(30) < 5, 1.0, scale)
    matrix = rows[:, None] * (rng.normal(size=(30, 30)) + 20 * np.eye(30))
    solved = []
    superposition = Superposition(MPI.COMM_SELF, matrix.dot, lambda b: solved.append(b) or np.linalg.solve(matrix, b))
    states = rng.normal(size=(3, 30))
    states[1:] *= np.arange(30) >= 5
    for shares in rng.normal(size=(8, 3)):
        load = rows * (shares @ states)
        assert superposition.solution(load.copy()) == pytest.approx(np.linalg.solve(matrix, load), abs=1e-9)
    assert len(solved) == 3 or scale < 1
