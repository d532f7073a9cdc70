"""Readings in time as samples: each counts once, at its own time."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import dcp
from dcp.time_stepping.tangents import budget
from fitted import cooling, cooling_body, values, write_log
from manufactured import METHODS
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("error::dcp.DcpWarning")


def formula_s_fit(times, readings, sigmas):
    """Return the loss, its standard error and χ²."""
    best = least_squares(lambda p: (cooling(times, p[0]) - readings) / sigmas, [0.02], xtol=1e-14, jac="cs")
    return 2e6 * best.x[0], 2e6 / np.linalg.norm(best.jac), 2 * best.cost


def assert_fits(result, times, readings, sigmas):
    loss, error, chi_squared = formula_s_fit(times, readings, sigmas)
    (figures,) = result.levels[-1]["observations"].values()
    assert values(result)["loss"] == pytest.approx(loss, rel=1e-3)
    assert values(result, "standard_error")["loss"] == pytest.approx(error, rel=2e-3)
    assert figures["chi_squared"] == pytest.approx(chi_squared, rel=0.1)
    assert figures["readings"] == len(times)
    assert result.cost == pytest.approx(figures["chi_squared"] / 2, rel=1e-6)


def noisy(times, sigmas=0.5):
    return cooling(times) + sigmas * np.random.default_rng(4).standard_normal(len(times))


@pytest.mark.parametrize("method", METHODS)
def test_five_readings_are_not_joined_by_lines(tmp_path, method):
    times = np.array([3.0, 11.0, 37.3, 60.0, 100.0])
    problem = cooling_body(write_log(tmp_path / "log.csv", times, noisy(times)), method)
    assert_fits(dcp.solve(problem.replace({"time.steps": 40})), times, noisy(times), 0.5)


def test_a_fast_logger_s_noise_averages_out(tmp_path):
    times = np.linspace(0.001, 100, 100_000)
    result = dcp.solve(cooling_body(write_log(tmp_path / "log.csv", times, noisy(times))))
    assert_fits(result, times, noisy(times), 0.5)
    assert abs(values(result)["loss"] - 4e4) < 3 * values(result, "standard_error")["loss"] < 10


def test_a_mean_with_sigmas_in_a_column_and_readings_after_the_end(tmp_path):
    times = np.linspace(2, 120, 60)
    sigmas = np.linspace(0.2, 1, 60)
    log = write_log(tmp_path / "log.csv", times, noisy(times, sigmas), sigmas)
    mean = {"measure": "mean", "target": log | {"column": "s0"}, "sigma": log | {"column": "s1"}}
    result = dcp.solve(cooling_body(log, observations={"mean": mean}))
    assert_fits(result, times[:50], noisy(times, sigmas)[:50], sigmas[:50])


def test_a_missing_reading_does_not_count(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(f"t,a,b\n10,{cooling(10)},\n50,,{cooling(50)}\n90,{cooling(90)},{cooling(90)}\n")
    problem = cooling_body({"file": str(path)}).replace({"observations.probe.points": [[0.002], [0.007]]})
    readings = dcp.solve(problem).levels[-1]["history"]["readings"]["probe"]
    assert list(zip(readings["sensor"], readings["t"], strict=True)) == [(0, 10), (0, 90), (1, 50), (1, 90)]


def test_the_heat_pulse_s_numbers_are_those_that_made_its_readings():
    result = dcp.solve(dcp.load_problem("heat-pulse"))
    for name, truth in {"k": 1.1, "c": 1.9e6, "h": 9}.items():
        assert abs(values(result)[name] - truth) < 2 * values(result, "standard_error")[name] < 0.02 * truth
    assert result.levels[-1]["iterations"]["fit_steps"] <= 10


def test_the_quench_s_band_holds_the_curve_that_made_its_readings():
    history = dcp.solve(dcp.load_problem("quench")).levels[-1]["history"]
    curve = history["controls"]["h"]
    truth = 400 + 1500 * np.exp(-(((np.array(history["t"]) - 14) / 5) ** 2))
    assert np.mean(np.abs(curve["value"] - truth) < 2 * np.array(curve["standard_error"])) > 0.9
    assert np.median(curve["standard_error"]) < 200


def figures_on_these_ranks(method, log):
    curve = {"kind": "coefficient", "space": "constant", "start": 1e4, "alpha": 1e-12, "time_smoothness": 1e-6}
    problem = cooling_body(log, method).replace(
        {"controls.loss": curve, "time.steps": 5, "state.initial": "y0"}
        | {"controls.y0": {"kind": "parameter", "start": 380}}
    )
    level = dcp.solve(problem, uncertainty=True).levels[-1]
    history = level["history"]["controls"]["loss"]
    return [level["cost"], level["controls"]["y0"]["standard_error"], *history["value"], *history["standard_error"]]


@pytest.mark.parametrize(("method", "ranks"), [("sipg", 2), ("cg", 3)])
def test_all_ranks_agree(tmp_path, method, ranks):
    times = np.linspace(5, 100, 20)
    log = write_log(tmp_path / "log.csv", times, noisy(times))
    expected = figures_on_these_ranks(method, log)
    assert on_ranks(ranks, figures_on_these_ranks, method, log) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("solver", ["factorization", "multigrid"])
def test_a_problem_too_large_to_hold_each_node_s_matrices(monkeypatch, tmp_path, solver):
    times = np.linspace(5, 100, 20)
    changes = {
        "mesh": {"shape": "rectangle", "upper": 0.01, "n": 3},
        "observations.probe.points": [[0.004, 0.005]],
        "state.capacity": "2e6*(1 + (state - 350)/500)",
        "state.initial": "y0",
        "controls.y0": {"kind": "parameter", "start": 380},
        "controls.loss": {"kind": "coefficient", "space": "constant", "start": 1e4, "alpha": 0, "knots": 3},
    }
    problem = cooling_body(write_log(tmp_path / "log.csv", times, cooling(times))).replace(changes)
    expected = dcp.solve(problem, uncertainty=True)
    monkeypatch.setattr(budget, "SMALL_BYTES", 0)
    found = dcp.solve(problem.replace({"solver.state_solver": solver}), uncertainty=True)
    assert values(found) == pytest.approx(values(expected), rel=1e-7)  # each is within solver.tolerance
    for key in ("standard_error", "largest_standard_error"):
        assert values(found, key) == pytest.approx(values(expected, key), rel=1e-5)
