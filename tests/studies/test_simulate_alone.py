"""`simulate` for a problem without a control or without a cost."""

import json
import math

import pytest

import dcp
from dcp.results.pictures.choice import usual_names
from dcp.results.report import report
from dcp.results.text.description import description
from support import on_ranks, run_dcp

ROD = """
[mesh]
shape = "interval"
n = 8
[state]
source = 8
[boundary.rest]
dirichlet = 295
[method]
degree = 2
"""
COOLING = {"time": {"end": 0.1, "steps": 8}, "state.initial": "295 + sin(pi*x)", "state.source": 0}


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "rod.toml"
    path.write_text(ROD)
    return path


@pytest.mark.quick
def test_a_steady_state_alone(file):
    result = dcp.simulate(dcp.load_problem(file))
    level = result.levels[0]
    assert result.probe([0.5])["state"] == pytest.approx(296, rel=1e-11)
    assert level["flows"] == pytest.approx({"rest": -8})
    assert (level["controls"], level["observations"], result.cost, result.warnings) == ({}, {}, 0, [])
    assert "control" not in level
    assert result.control is None
    assert result.controls == {}


@pytest.mark.parametrize("method", ["cg", "sipg", "ldg", "hdg", "rda"])
def test_a_state_in_time_alone(file, method):
    result = dcp.simulate(dcp.load_problem(file, COOLING, method=method, n=16))
    assert result.probe([0.5])["state"] - 295 == pytest.approx(math.exp(-(math.pi**2) / 10), rel=5e-3)
    assert result.levels[0]["history"]["controls"] == {}


@pytest.mark.parametrize("settings", [{}, COOLING], ids=["steady", "in time"])
def test_the_result_is_saved_opened_and_drawn(file, tmp_path, settings):
    problem = dcp.load_problem(file, settings)
    live = dcp.simulate(problem)
    live.save(tmp_path / "saved")
    assert not list((tmp_path / "saved").glob("*control*"))
    assert "control" not in (tmp_path / "saved" / "problem.toml").read_text()
    stored = dcp.load_result(tmp_path / "saved")
    assert stored.probe([0.3])["state"] == pytest.approx(live.probe([0.3])["state"])
    assert stored.control is None
    assert "cost" not in [entry.label for entry in description(stored.summary)]
    assert "control" not in usual_names(stored.summary)
    for result in (live, stored):
        with pytest.raises(dcp.InputError, match='no picture "control"'):
            result.plot("control")
    assert "<figcaption>state" in report(stored)
    assert dcp.simulate(problem, stored).levels[0]["state"] == live.levels[0]["state"]


def test_a_target_without_a_control_and_a_control_without_a_target(file):
    observed = dcp.simulate(dcp.load_problem(file, {"cost.target": 295}))
    assert observed.cost == pytest.approx(0.5 * 16 / 30)
    heated = dcp.simulate(dcp.load_problem(file, {"control.kind": "distributed"}), {"control": 8})
    assert heated.probe([0.5])["state"] == pytest.approx(297)
    assert heated.cost == pytest.approx(0, abs=1e-50)
    assert heated.levels[0]["control"]["alpha"] is None


def test_an_exact_state_without_a_control(file):
    settings = {"exact": {"state": "295 + x^2*(1 - x)", "adjoint": 0}, "state.source": "auto"}
    errors = dcp.simulate(dcp.load_problem(file, settings, degree=3)).errors
    assert errors["state_l2"] < 1e-9
    assert all(name.startswith("state") for name in errors)


@pytest.mark.quick
@pytest.mark.parametrize("command", [dcp.solve, dcp.study, dcp.adapt, dcp.compare, dcp.check, dcp.reduced_cost])
def test_the_other_commands_say_what_is_missing(file, command):
    with pytest.raises(dcp.InputError, match=r"rod.toml: control: this is required.*use simulate"):
        command(dcp.load_problem(file))
    with pytest.raises(dcp.InputError, match=r"rod.toml: cost.target: this is required.*use simulate"):
        command(dcp.load_problem(file, {"control.kind": "distributed"}))


def block_figures():
    problem = dcp.Problem(
        {"shape": "box", "n": 2},
        time={"end": 1, "steps": 2},
        state={"initial": 295, "source": "x"},
        boundary={"rest": {"neumann": 0}},
    )
    level = dcp.simulate(problem).levels[0]
    return [level["state"]["max"], level["balance"]["stored"]]


def test_one_result_on_any_ranks():
    alone = block_figures()
    assert alone[1] == pytest.approx(0.5)
    assert on_ranks(3, block_figures) == pytest.approx(alone, rel=1e-9)


def test_the_command(file, tmp_path):
    done = run_dcp("simulate", file, "--json", "--output", tmp_path / "out")
    assert json.loads(done.stdout)["levels"][0]["state"]["max"] == pytest.approx(296)
