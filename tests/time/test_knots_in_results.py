"""Controls with knots or a smoothness in time: in results and pictures, as given controls, and with exact solutions."""

import numpy as np
import pytest

import dcp
from dcp.results.text.description import description
from rod import CONTROLS, END, rod

KNOTS = [0.0, 0.22, 0.4, 0.55]
TABLES = {
    "curve": CONTROLS["curve"] | {"knots": KNOTS, "lower": -0.3, "sparsity": 1e-3},
    "flux": CONTROLS["neumann"] | {"space": "constant", "knots": 3},
    "wall": CONTROLS["dirichlet"] | {"space": "constant", "time_smoothness": 1e-3},
    "field": CONTROLS["distributed"] | {"knots": 3},
}
PROBLEM = rod(TABLES, steps=6).replace(method="cg")


@pytest.fixture(scope="module")
def solved():
    return dcp.solve(PROBLEM)


@pytest.fixture(scope="module")
def folder(solved, tmp_path_factory):
    path = tmp_path_factory.mktemp("knots") / "result"
    solved.save(path)
    return path


def test_the_history_lies_on_the_lines_between_the_knots(solved):
    """So do the frames at the time 0 and at the end, which are no nodes."""
    history = solved.levels[-1]["history"]
    assert list(history["knots"]) == ["curve", "flux", "field"]
    for name, key in (("curve", "value"), ("flux", "value"), ("field", "integral")):
        knots = history["knots"][name]
        assert history["controls"][name][key] == pytest.approx(np.interp(history["t"], knots["t"], knots[key]))


def test_the_figures_are_those_of_the_knots(solved):
    level = solved.levels[-1]
    values = np.array(level["history"]["knots"]["flux"]["value"])
    flux = level["controls"]["flux"]
    assert (flux["min"], flux["max"], flux["nodes"]) == (values.min(), values.max(), 3)
    assert flux["integral"] == pytest.approx(np.trapezoid(values, [0, END / 2, END]))
    curve = level["controls"]["curve"]
    assert curve["at_lower"] == level["history"]["knots"]["curve"]["value"].count(-0.3)
    assert curve["cost"] == pytest.approx(1e-2 / 2 * curve["norm"] ** 2 + 1e-3 * curve["l1_norm"])
    assert "3 knots" in str(description(solved.summary))


def test_the_table_of_knots_has_a_row_for_those_of_each_curve(solved, folder):
    table = np.genfromtxt(folder / "knots.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "curve", "flux")
    assert table["t"].tolist() == [0, 0.22, 0.3, 0.4, 0.55, END]
    curves = np.genfromtxt(folder / "curves.csv", delimiter=",", names=True)
    for name in ("curve", "flux"):
        assert np.interp(curves["t"], table["t"], table[name]) == pytest.approx(curves[name])


def test_the_graph_marks_the_knots(solved, folder):
    picture = dcp.load_result(folder).plot("curves")
    line = picture.figure.axes[0].lines[0]
    assert line.get_xdata()[line.get_markevery()].tolist() == KNOTS
    assert line.get_ydata()[line.get_markevery()].tolist() == solved.levels[-1]["history"]["knots"]["curve"]["value"]


def test_a_stored_result_is_replayed(solved, folder):
    assert dcp.simulate(PROBLEM, folder).cost == pytest.approx(solved.cost, rel=1e-10)


def test_the_table_of_knots_is_replayed(solved, folder):
    given = {name: {"file": folder / "knots.csv", "column": name} for name in ("curve", "flux")}
    level = dcp.simulate(PROBLEM, given).levels[-1]
    for name in given:
        expected = solved.levels[-1]["history"]["knots"][name]["value"]
        assert level["history"]["knots"][name]["value"] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("steps", [4, 18])
def test_other_steps_get_the_same_knots(solved, folder, steps):
    others = {"controls.field": None, "controls.wall": None}
    with pytest.warns(dcp.DcpWarning, match="left out: wall, field"):
        level = dcp.simulate(PROBLEM.replace({"time.steps": steps} | others), folder).levels[-1]
    for name, knots in level["history"]["knots"].items():
        assert knots["value"] == pytest.approx(solved.levels[-1]["history"]["knots"][name]["value"], abs=1e-12)


def test_a_given_curve_that_the_knots_cannot_follow_gets_a_warning():
    problem = rod({"u": CONTROLS["curve"] | {"knots": 3}}, steps=6).replace(method="cg")
    level = dcp.simulate(problem, {"u": "abs(t - 0.3)"}).levels[-1]
    assert level["history"]["knots"]["u"]["value"] == pytest.approx([0.3, 0, 0.3])
    with pytest.warns(dcp.DcpWarning, match="is not linear between its knots.*remove controls.u.knots"):
        level = dcp.simulate(problem, {"u": "abs(t - 0.2)"}).levels[-1]
    assert level["control"]["integral"] == pytest.approx((0.2**2 + 0.4**2) / 2)


def test_a_sweep_follows_both_keys():
    problem = rod({"u": CONTROLS["curve"] | {"knots": 3}}, steps=6).replace(method="cg")
    values = {"controls.u.knots": [3, 4], "controls.u.time_smoothness": [1e-3, 1e-1]}
    levels = dcp.sweep(problem, values).levels
    assert [level["solver"]["reused_matrices"] for level in levels] == [False, True, False, True]
    for level in levels:
        assert level["cost"] == pytest.approx(dcp.solve(problem.replace(level["settings"])).cost, rel=1e-9)


def test_a_study_keeps_the_knots():
    problem = rod({"u": CONTROLS["curve"] | {"knots": 3}}, steps=8).replace(method="cg")
    levels = dcp.study(problem, 3).levels
    assert [level["control"]["nodes"] for level in levels] == [3] * 3
    assert levels[-1]["rates"]["control_l2"] == pytest.approx(2, abs=0.15)


def manufactured(control, exact):
    return dcp.Problem(
        mesh={"shape": "interval", "n": 8},
        time={"end": 1, "steps": 16},
        state={"source": "auto", "initial": "auto"},
        boundary={"rest": {"dirichlet": "auto"}},
        control={"kind": "distributed", "reference": "auto"} | control,
        cost={"target": "auto", "final_target": "auto", "alpha": 0.5},
        exact={"state": "(1 + x^2)*cos(2*t)", "adjoint": "sin(pi*x)*(1.5 + sin(2*t))", "control": exact},
        method={"name": "cg"},
    )


def test_an_auto_reference_makes_up_for_the_smoothness():
    problem = manufactured({"time_smoothness": 0.1}, "exp(x)*cos(pi*t)")
    assert dcp.check(problem)["passed"]
    assert dcp.study(problem, 2).levels[-1]["rates"]["control_l2"] == pytest.approx(2, abs=0.15)


def test_an_exact_control_must_be_level_at_both_ends():
    with pytest.raises(dcp.InputError, match="derivative by t is 0 at the start and at the end"):
        dcp.solve(manufactured({"time_smoothness": 0.1}, "x*t"))
    by_hand = {"time_smoothness": 0.1, "reference": "x*t + 2*sin(pi*x)*(1.5 + sin(2*t))"}
    failed = [each["name"] for each in dcp.check(manufactured(by_hand, "x*t"))["checks"] if not each["passed"]]
    assert len(failed) == 1 and "rate at both ends" in failed[0]


def test_an_exact_control_that_is_linear_between_the_knots_is_reached():
    with pytest.warns(dcp.DcpWarning, match="those of the problem without knots"):
        level = dcp.study(manufactured({"knots": 3}, "exp(x)*abs(t - 0.5)"), 2).levels[-1]
    assert level["rates"]["control_l2"] == pytest.approx(2, abs=0.15)
