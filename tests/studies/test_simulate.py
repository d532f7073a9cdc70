"""The state of given controls."""

import json
import warnings

import numpy as np
import pytest

import dcp
from dcp.cli.terminal import describe
from heated import heated, rod
from manufactured import METHODS
from support import TESTS, on_ranks, run_dcp


@pytest.fixture(scope="module")
def optimum():
    return dcp.solve(heated())


@pytest.fixture(scope="module")
def folder(optimum, tmp_path_factory):
    return optimum.save(tmp_path_factory.mktemp("simulate") / "optimum")


def of_controls(result, key):
    return {name: figures[key] for name, figures in result.levels[-1]["controls"].items()}


@pytest.mark.parametrize("method", METHODS)
def test_the_state_and_the_cost_are_the_exact_ones(method):
    result = dcp.simulate(rod(method), {"source": 2, "end": 1})
    x = np.linspace(0, 1, 7)
    assert result.probe(x)["state"] == pytest.approx(3 * x - x**2, abs=1e-10)
    assert result.cost == pytest.approx((3 - 1.5 + 0.2) / 2 + 0.25 * (4 + 1), rel=1e-10)
    assert result.summary["command"] == "simulate"
    assert dcp.simulate(rod(method)).cost == 0


def test_fields_are_read_as_in_the_problem():
    given = {"field": "ramp", "wall": "ny*(x < 0)", "heater": "2*power", "fine": lambda x: x[0] * (x[1] < 0.25)}
    result = dcp.simulate(heated(), given)
    integrals = {"field": 1.5, "wall": 1, "heater": 6, "fine": 0.125, "sampled": 0}
    assert of_controls(result, "integral") == pytest.approx(integrals, abs=1e-12)
    assert result.levels[-1]["flows"]["left"] == pytest.approx(-sum(integrals.values()))
    assert result.summary["given"]["field"] == {"field": "ramp"}
    assert result.summary["given"]["sampled"] == {"field": 0}


def test_values_beyond_the_constraints_are_used_with_a_warning():
    with pytest.warns(dcp.DcpWarning) as caught:
        result = dcp.simulate(
            heated().replace({"controls.wall.max_integral": 1}), {"field": 5, "heater": -11, "wall": 1}
        )
    assert [str(each.message).removesuffix(". It is used as given.") for each in caught] == [
        'the control "field" is above its upper bound by up to 1',
        'the control "wall" has the integral 2, above max_integral',
        'the control "heater" is below its lower bound by up to 2',
    ]
    assert result.levels[-1]["flows"]["left"] == pytest.approx(-(5 - 11 + 2))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"heatr": 1}, 'no control "heatr". Did you mean "heater"?'),
        ({"heater": "x"}, '"heater": this control is a constant, so it takes only a number'),
        ({"heater": float("nan")}, '"heater": .*finite'),
        ({"field": "log(x)"}, '"field": this is not a finite number near'),
        ({"field": "powr"}, 'unknown name "powr". Did you mean "power"?'),
        ({"field": "nx"}, "not on the boundary"),
        ({"field": [1, 2]}, "expected one value"),
        (3, "expected fields by name"),
        ("nowhere", "nowhere: no such folder"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(dcp.InputError, match=message):
        dcp.simulate(heated(), given)


def test_a_controls_own_function_serves_only_where_it_can_be_evaluated(optimum):
    result = dcp.simulate(heated(), {"field": optimum.state})
    assert result.probe([-0.3, 0.4])["controls.field"] == pytest.approx(optimum.probe([-0.3, 0.4])["state"], rel=1e-12)
    for name in ("wall", "sampled"):
        with pytest.raises(dcp.InputError, match="pass the result itself"):
            dcp.simulate(heated(), {name: optimum.controls[name]})


def test_an_optimum_is_reproduced(optimum, folder):
    assert of_controls(optimum, "at_upper")["sampled"] > 0
    for source in (optimum, folder, dcp.load_result(folder)):
        again = dcp.simulate(heated(), source)
        assert again.cost == pytest.approx(optimum.cost, rel=1e-11)
        assert of_controls(again, "at_upper") == of_controls(optimum, "at_upper")
        assert again.warnings == []
        for name, control in optimum.controls.items():
            assert again.controls[name].x.array == pytest.approx(control.x.array, abs=1e-12), name


def test_a_continuous_optimum_is_reproduced():
    optimum = dcp.solve(rod("cg", cost__target="sin(9*x)"))
    again = dcp.simulate(rod("cg", cost__target="sin(9*x)"), optimum)
    assert again.cost == pytest.approx(optimum.cost, rel=1e-12)
    assert again.control.x.array == pytest.approx(optimum.control.x.array, abs=1e-14)


def test_a_folder_of_format_1_serves():
    folder = TESTS / "results/format-1/result"
    problem = dcp.load_problem(folder, {"regions.left": "x < 1e-9"}, mesh=folder / "mesh.pvtu")
    assert dcp.simulate(problem, folder).cost == pytest.approx(dcp.load_result(folder).cost, rel=1e-12)


def test_a_finer_mesh_holds_the_same_controls(optimum):
    with pytest.warns(dcp.DcpWarning, match='"field" is above its upper bound'):  # of degree 2, between its old nodes
        finer = dcp.simulate(heated(n=[8, 4]), optimum, override={"sampled": 0.25})
    for key in ("integral", "norm"):
        expected = of_controls(optimum, key) | {"sampled": 0.5 if key == "integral" else 0.125**0.5}
        assert of_controls(finer, key) == pytest.approx(expected, rel=1e-12)


def test_another_mesh_and_method_take_the_stored_values():
    coarse = dcp.simulate(rod("sipg"), {"source": "x^2", "end": 3})
    for method in ("cg", "sipg"):
        other = dcp.simulate(rod(method, mesh__n=5), coarse)
        assert of_controls(other, "integral") == pytest.approx({"source": 1 / 3, "end": 3}, rel=1e-12)


def test_a_control_that_does_not_cover_its_region_is_reported():
    short = dcp.simulate(rod("cg"), {"source": "x", "end": 1})
    with pytest.warns(dcp.DcpWarning, match="does not cover its region here, which reaches up to 1 beyond") as caught:
        longer = dcp.simulate(rod("cg", mesh__upper=2), short)
    assert len(caught) == 2
    assert of_controls(longer, "integral") == pytest.approx({"source": 1.5, "end": 1})


def test_controls_that_do_not_match_are_refused(optimum):
    for settings, message in (
        ({"controls.more.kind": "distributed"}, '"more": the result has no control of this name'),
        ({"controls.wall.kind": "dirichlet"}, "a dirichlet control here, but a neumann one in the result"),
        ({"controls.wall.space": "constant"}, "a constant here, but a field in the result"),
    ):
        with pytest.raises(dcp.InputError, match=message):
            dcp.simulate(heated().replace(settings), optimum)
    problem = rod("cg", controls={"field": {"kind": "distributed"}})
    with (
        pytest.warns(dcp.DcpWarning, match="left out: wall, heater"),
        pytest.raises(dcp.InputError, match="is 2D, but"),
    ):
        dcp.simulate(problem, optimum)


def test_noise_has_the_results_alpha_or_none(tmp_path):
    problem = rod("cg", cost__target=1, cost__noise=0.3)
    optimum = dcp.solve(problem)
    again = dcp.simulate(problem, optimum)
    assert again.levels[-1]["alpha"] == optimum.levels[-1]["alpha"]
    assert again.cost == pytest.approx(optimum.cost, rel=1e-11)
    result = dcp.simulate(problem.replace({"controls.end.alpha": 4}), {"source": 2, "end": 1})
    assert "alpha" not in result.levels[-1]
    assert of_controls(result, "alpha") == {"source": None, "end": 4}
    assert of_controls(result, "cost") == {"source": 0, "end": pytest.approx(2)}
    assert result.cost == pytest.approx((1.7 - 7 / 3 + 1) / 2 + 2, rel=1e-12)
    assert "the cost leaves out" in describe(result.summary)
    assert "noise = 0.3" in (result.save(tmp_path / "saved") / "problem.toml").read_text()


def in_parallel(source, destination):
    warnings.simplefilter("error", dcp.DcpWarning)
    live = dcp.simulate(heated(), source)
    live.save(destination)
    with pytest.raises(dcp.InputError, match="not a finite number"):
        dcp.simulate(heated(), {"fine": "log(0.9 - x)"})
    given = {"field": "ramp*(y < 0.5)", "heater": 2}
    return [live.cost, *(dcp.simulate(heated(), controls).cost for controls in (live, given))]


@pytest.mark.parametrize("ranks", [2, 3])
def test_any_ranks_write_and_read(optimum, folder, tmp_path, ranks):
    given = dcp.simulate(heated(), {"field": "ramp*(y < 0.5)", "heater": 2})
    costs = on_ranks(ranks, in_parallel, str(folder), str(tmp_path / "parallel"))
    assert costs == pytest.approx([optimum.cost, optimum.cost, given.cost], rel=1e-11)
    assert dcp.simulate(heated(), tmp_path / "parallel").cost == pytest.approx(optimum.cost, rel=1e-11)


def test_the_command(optimum, folder, tmp_path):
    finished = run_dcp("simulate", folder, "--from", folder, "--control", "heater=-power", "--output", tmp_path / "out")
    assert (finished.returncode, finished.stderr) == (0, "")
    saved = json.loads((tmp_path / "out/result.json").read_text())
    assert saved["given"]["heater"] == {"field": "-power"}
    assert saved["given"]["wall"] == {"result": str(folder)}
    cost = saved["levels"][-1]["cost"]
    assert cost == pytest.approx(dcp.simulate(heated(), optimum, override={"heater": -3}).cost, rel=1e-12)
    assert f"{cost:.10g}" in finished.stdout
    refused = run_dcp("simulate", folder, "--control", "3")
    assert refused.returncode == 2
    assert "Write NAME=FIELD" in refused.stderr
