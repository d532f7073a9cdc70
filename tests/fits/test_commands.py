"""A fit in each command and in its output, and the refusals."""

import csv
import json

import numpy as np
import pytest

import dcp
from dcp.results.text.fitted import with_error
from fitted import ROOM, cooling, cooling_body, fin, fin_temperatures, values, write_log
from manufactured import METHODS
from support import require_rendering, run_dcp

pytestmark = pytest.mark.filterwarnings("error::dcp.DcpWarning")

TIMES = np.linspace(2, 100, 50)


@pytest.fixture
def drifting(tmp_path):
    """A curve is fitted to the readings of a body whose rate of cooling doubles."""
    readings = cooling(TIMES, 0.01 * (1 + TIMES / 200)) + 0.5 * np.random.default_rng(0).standard_normal(50)
    curve = {"kind": "coefficient", "space": "constant", "reference": 2e4, "alpha": 1e-12, "time_smoothness": 1e-5}
    problem = cooling_body(write_log(tmp_path / "log.csv", TIMES, readings), controls={"loss": curve})
    return problem.replace({"time.steps": 10})


def conductivity_field(n=8, **cost):
    points = [[x, y] for x in (0.2, 0.5, 0.8) for y in (0.3, 0.7)]
    probes = {"points": points, "target": f"{ROOM} + 10*(y + 0.1*sin(pi*y)*cos(pi*x))", "sigma": 0.1}
    return dcp.Problem(
        mesh={"shape": "rectangle", "n": n},
        state={"diffusion": "20*exp(m)"},
        boundary={"bottom": {"dirichlet": ROOM}, "top": {"dirichlet": ROOM + 10}, "rest": {"neumann": 0}},
        controls={"m": {"kind": "coefficient", "smoothness": 0.1}},
        observations={"probes": probes},
        cost=cost or {"alpha": 1},
    )


@pytest.mark.parametrize("method", METHODS)
def test_check_passes(method, drifting):
    for problem in (fin(), drifting, conductivity_field(4), dcp.load_problem("heat-pulse", {"time.steps": [2, 2, 2]})):
        assert dcp.check(problem, method=method)["passed"]


def test_check_passes_from_a_start_on_a_bound():
    assert dcp.check(fin().replace({"state.reaction": "100 + sqrt(loss)*100", "loss": 1}))["passed"]


def test_a_study_converges_to_the_true_numbers():
    result = dcp.study(fin(method="cg").replace({"method.degree": 1, "mesh.n": 20, "observations.probes.sigma": 1}), 3)
    misses = [abs(level["controls"]["loss"]["value"] - 2e4) for level in result.levels]
    assert np.log2(np.divide(misses[:-1], misses[1:])) == pytest.approx([2, 2], abs=0.1)
    assert "k ±" in str(result.table())


def test_a_study_of_a_curve_and_of_a_field(drifting):
    for problem in (drifting, conductivity_field(4)):
        first, second, _ = dcp.study(problem, 3).levels
        assert second["errors"]["control_l2"] < 0.6 * first["errors"]["control_l2"]


def test_the_steps_for_a_field_do_not_grow_with_the_mesh():
    steps = [dcp.solve(conductivity_field(n)).levels[-1]["iterations"]["fit_steps"] for n in (8, 32)]
    assert steps[1] <= steps[0] <= 8


def test_a_sweep_over_sigma_scales_the_errors():
    levels = dcp.sweep(fin(), {"observations.probes.sigma": [0.1, 0.3]}).levels
    first, second = (level["controls"]["k"]["standard_error"] for level in levels)
    assert second == pytest.approx(3 * first, rel=1e-6)


def test_all_methods_are_compared():
    result = dcp.compare(fin())
    for level in result.levels:
        assert level["controls"]["k"]["value"] == pytest.approx(150, rel=1e-3)
    assert all(label in str(result.table()) for label in ("k ±", "loss ±"))


def test_a_probe_finds_a_parameter_everywhere():
    result = dcp.solve(fin())
    assert list(result.probe([0.001, 0.05, 0.099])["controls.k"]) == [values(result)["k"]] * 3


def test_the_reduced_cost_begins_at_the_start():
    with dcp.reduced_cost(fin()) as cost:
        assert list(cost.start) == [20, 1e5]
        misfits = (fin_temperatures(100, 3e4) - fin_temperatures(150, 2e4)) / 0.1
        assert cost.value([100, 3e4]) == pytest.approx(misfits @ misfits / 2, rel=1e-3)


def test_the_noise_of_the_readings_scales_all_regularising_terms(drifting):
    for problem, name in ((drifting, "loss"), (conductivity_field(), "m")):
        problem = problem.replace({"cost.noise": "sigma"})
        result = dcp.solve(problem)
        level = result.levels[-1]
        (figures,) = level["observations"].values()
        assert figures["chi_squared"] == pytest.approx(figures["readings"], rel=1e-5)
        factor = level["regularization_factor"]
        scaled = {"cost.noise": None, "cost.alpha": None, f"controls.{name}.alpha": level["controls"][name]["alpha"]}
        scaled |= (
            {"controls.m.smoothness": 0.1 * factor} if name == "m" else {"controls.loss.time_smoothness": 1e-5 * factor}
        )
        assert dcp.solve(problem.replace(scaled)).cost == pytest.approx(result.cost, rel=1e-6)
        assert dcp.simulate(problem, result).cost == pytest.approx(result.cost, rel=1e-6)
        assert dcp.check(problem)["passed"]


def test_a_noise_as_a_number_finds_a_coefficient_s_alpha(drifting):
    problem = drifting.replace({"controls.loss.alpha": None, "cost.noise": 0.6})
    assert dcp.solve(problem).levels[-1]["observations"]["probe"]["rms"] == pytest.approx(0.6, rel=1e-5)


def test_a_sigma_that_no_factor_reaches_is_refused(drifting):
    with pytest.raises(dcp.InputError, match=r"χ² is only .* Check sigma"):
        dcp.solve(drifting.replace({"cost.noise": "sigma", "observations.probe.sigma": 100}))


@pytest.mark.parametrize("method", METHODS)
def test_simulate_repeats_a_saved_fit(tmp_path, drifting, method):
    for i, problem in enumerate((fin().replace({"observations.probes.sigma": 0.01}), drifting, conductivity_field(4))):
        result = dcp.solve(problem, method=method)
        folder = result.save(tmp_path / f"fit{i}")
        assert dcp.simulate(problem, folder, method=method).cost == pytest.approx(result.cost, rel=1e-6, abs=1e-9)


def test_simulate_takes_the_start_or_a_value_or_a_result_s_parameters():
    def tip(*arguments):
        return dcp.simulate(*arguments).levels[-1]["observations"]["probes"]["values"][-1]

    unstarted = fin(parameters={}, controls={"k": {"kind": "parameter"}, "loss": {"kind": "parameter"}})
    assert tip(fin(), {"k": 70}) == pytest.approx(fin_temperatures(70, 1e5)[-1], abs=1e-3)
    assert tip(unstarted, {"k": 70, "loss": 1e4}) == pytest.approx(fin_temperatures(70, 1e4)[-1], abs=1e-3)
    assert tip(fin(controls={}), dcp.solve(fin())) == pytest.approx(fin_temperatures(150, 2e4)[-1], abs=1e-3)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (157.9335, 2.275, "157.9 ± 2.3"),
        (1701823.0, 1671.1, "(1.7018 ± 0.0017)e+06"),
        (-0.01, 0.0996, "-0.01 ± 0.10"),
        (4386.4, 130.0, "(4.39 ± 0.13)e+03"),
        (2e-7, 3e-6, "(0.2 ± 3.0)e-06"),
    ],
)
def test_a_value_is_rounded_as_its_error_is(value, error, text):
    assert with_error(value, error) == text


def test_the_command_leads_with_the_values_and_saves_them(tmp_path):
    (tmp_path / "fin.toml").write_text(fin().to_toml())
    finished = run_dcp("solve", "fin.toml", "--starts", 2, "--output", "fit", cwd=tmp_path)
    assert finished.stdout.splitlines()[1].split()[:5] == ["fitted", "k", "150.0", "±", "1.4,"]
    level = json.loads((tmp_path / "fit/result.json").read_text())["levels"][-1]
    with (tmp_path / "fit/fitted.csv").open() as file:
        rows = {row["name"]: float(row["standard_error"]) for row in csv.DictReader(file)}
    assert rows == {name: figures["standard_error"] for name, figures in level["controls"].items()}
    with (tmp_path / "fit/readings.probes.csv").open() as file:
        assert [float(row["reading"]) for row in csv.DictReader(file)] == list(fin_temperatures(150, 2e4))


def test_graphs_show_markers_residuals_and_a_band(tmp_path, drifting):
    result = dcp.load_result(dcp.solve(drifting, uncertainty=True).save(tmp_path / "fit"))
    fit, residuals = result.plot("sensors").figure.axes
    markers = next(line for line in fit.lines if line.get_linestyle() == "None")
    assert markers.get_xdata() == pytest.approx(TIMES)
    chi_squared = result.levels[-1]["observations"]["probe"]["chi_squared"]
    assert np.sum(residuals.lines[-1].get_ydata() ** 2) == pytest.approx(chi_squared)
    curve = result.levels[-1]["history"]["controls"]["loss"]
    (band,) = result.plot("curves").figure.axes[0].collections
    top = np.max(curve["value"] + 2 * np.array(curve["standard_error"]))
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    assert "loss.standard_error" in (tmp_path / "fit/curves.csv").read_text()


def test_a_field_of_standard_errors_is_saved_and_drawn(tmp_path):
    require_rendering()
    result = dcp.solve(conductivity_field(), uncertainty=True)
    folder = result.save(tmp_path / "fit")
    errors = np.genfromtxt(folder / "control.csv", delimiter=",", names=True)["standard_error"]
    assert errors.max() == result.levels[-1]["controls"]["m"]["largest_standard_error"]
    assert run_dcp("plot", folder).returncode == 0
    assert (folder / "pictures/standard_error.png").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controls.idle": {"kind": "parameter"}}, 'no expression uses "idle"'),
        ({"k": 0, "controls.k.lower": None}, "state.diffusion.*start of the unknowns: k = 0"),
        ({"state.source": "loss*295 + exp(state)*1e-100"}, "start of the unknowns: k = 20, loss = 100000"),
        ({"state.diffusion": "where(x < k, 100, 200)"}, "only decides where state.diffusion jumps"),
        (
            {"state.diffusion": "k*h", "controls.h": {"kind": "coefficient", "region": "left", "alpha": 1, "start": 1}},
            'state.diffusion.*"h".*region',
        ),
        ({"observations.probes.sigma": 0}, "sigma.*positive"),
        ({"observations.probes.weight": 2}, "sigma.*weight|weight.*sigma"),
        ({"cost.noise": "sigma"}, "this cost has none"),
        ({"solver.algorithm": "direct"}, "cannot take"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(dcp.DcpError, match=message):
        dcp.solve(fin().replace(changes))


def test_the_residual_estimator_is_refused_by_name():
    with pytest.raises(dcp.InputError, match=r"controls.k"):
        dcp.adapt(fin().replace({"adapt.goal": "residual"}))


def test_a_coefficient_of_some_cells_is_refused_in_the_others():
    problem = conductivity_field().replace({"regions.patch": "x < 0.5", "controls.m.region": "patch"})
    with pytest.raises(dcp.InputError, match=r'state.diffusion.*"m".*region'):
        dcp.solve(problem)


def test_a_coefficient_on_a_boundary_is_drawn_over_its_arc():
    changes = {"state.diffusion": 20, "boundary.top": {"robin": "200*exp(m)", "ambient": ROOM + 11}}
    result = dcp.solve(
        conductivity_field().replace(changes | {"controls.m.region": "top"}).replace({"observations.probes.sigma": 1}),
        uncertainty=True,
    )
    for name in ("boundary", "standard_error"):
        assert "arc length" in result.plot(name).figure.axes[0].get_xlabel()
    assert values(result) == {}
