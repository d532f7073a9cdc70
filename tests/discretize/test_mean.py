"""Observations with measure = "mean", against closed forms, SciPy, and a sensor that reads the same number."""

import math

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import dcp
from manufactured import METHODS, manufactured
from support import on_ranks, run_dcp


def mean_of(region=None, **keys):
    return {"measure": "mean", "region": region, **keys}


def figures(result, name="mean"):
    return result.levels[-1]["observations"][name]


# Closed forms


def rod(method="cg", **settings):
    """−y″ = u on (0, 1), with y = 0 at both ends. The mean is ∫ g u with g = x(1 − x)/2, and ∫ g² = 1/120."""
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 8},
        control={"kind": "distributed"},
        observations={"mean": mean_of(target=2, weight=3)},
        cost={"alpha": 0.01},
        method={"name": method, "degree": 2},
    )
    return problem.replace(settings)


@pytest.mark.parametrize("method", [pytest.param("cg", marks=pytest.mark.quick), *METHODS[1:]])
def test_a_rod_has_its_closed_form(method):
    result = dcp.solve(rod(method))
    q = 3 / (120 * 0.01)
    misfit = 2 / (1 + q)
    assert result.cost == pytest.approx(3 * 2**2 / (2 * (1 + q)), rel=1e-8)
    found = dict(figures(result))
    assert found.pop("uncontrolled") == pytest.approx({"rms": 2, "largest": 2})
    expected = {"value": 2 - misfit, "target": 2, "rms": misfit, "largest": misfit, "cost": 3 * misfit**2 / 2}
    assert (found.pop("kind"), found.pop("measure")) == ("cells", "mean")
    assert found == pytest.approx(expected, rel=1e-7)


def test_the_noise_finds_the_alpha_of_the_closed_form():
    level = dcp.solve(rod(**{"cost.noise": 0.5})).levels[-1]
    assert level["alpha"] == pytest.approx(3 / (120 * (2 / 0.5 - 1)), rel=1e-2)
    assert level["observations"]["mean"]["rms"] == pytest.approx(0.5, rel=1e-2)


def test_the_means_of_a_cylinder_count_the_radius():
    """−Δy = 4 in the unit disc gives y = 1 − r², whose mean is 1/2, and 7/8 within r < 1/2."""
    problem = rod(**{"mesh.coordinates": "cylindrical", "regions.core": "x < 0.5"})
    problem = problem.replace({"observations.core": mean_of("core", target=0, weight=0)})
    result = dcp.simulate(problem, {"control": 4})
    assert figures(result)["value"] == pytest.approx(1 / 2)
    assert figures(result, "core")["value"] == pytest.approx(7 / 8)
    assert figures(result, "core")["cost"] == 0


def test_an_insulated_body_in_time_has_its_closed_form():
    """Wherever the heater is, the mean m obeys m′ = u. That is the scalar regulator, and its cost a tanh."""
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 8},
        regions={"heater": "x < 0.25"},
        time={"end": 1, "steps": 32},
        state={"initial": 295},
        boundary={"rest": {"neumann": 0}},
        control={"kind": "distributed", "region": "heater", "space": "constant", "gain": "1/size(heater)"},
        observations={"mean": mean_of(target=297, weight=4)},
        cost={"alpha": "1/size(heater)"},
    )
    result = dcp.solve(problem)
    assert result.cost == pytest.approx(2**2 / 2 * 2 * math.tanh(2), rel=1e-4)
    assert figures(result)["value"] == pytest.approx(297 - 2 / math.cosh(2), abs=1e-3)
    history = result.levels[-1]["history"]
    expected = 297 - 2 * np.cosh(2 * (1 - np.array(history["t"]))) / math.cosh(2)
    assert history["observations"]["mean"]["value"] == pytest.approx(list(expected), abs=1e-3)


# A linear function's mean over one cell is its value at the midpoint

IN_TIME = {"time": {"end": 1, "steps": 4}}
LIKE_A_SENSOR = {
    "bounds on the control": ({"control.upper": 12}, {}),
    "bounds on the state": ({"state.upper": 0.6}, {}),
    "nonlinear": ({"state.nonlinearity": "5*state^3"}, {}),
    "a further term": ({"cost.state_term": "state^4"}, {}),
    "a target that moves": (IN_TIME, {"target": "1 + sin(3*t)"}),
    "a weight that moves": (IN_TIME, {"weight": "where(t < 0.5, 0, 1 + t)"}),
    "implicit Euler": ({"time": {"end": 1, "steps": 4, "degree": 0}}, {"target": "where(t <= 0.5, 1, 2)"}),
    "a curve": (IN_TIME | {"control.space": "constant"}, {"target": "1 + t", "weight": "2 - t"}),
    "the noise in time": (IN_TIME | {"cost.noise": 0.3}, {"target": "t"}),
    "a final target": (IN_TIME | {"cost.final_target": 0}, {}),
}


def assert_like_a_sensor(settings, data):
    problem = rod(**{"method.degree": 1, "cost.alpha": 1e-3, "regions.cell": "x > 0.5 and x < 0.625"})
    problem = problem.replace(settings)
    data = {"target": 1, "weight": 2} | data
    mean = dcp.solve(problem.replace({"observations.mean": mean_of("cell", **data)}))
    sensor = dcp.solve(problem.replace({"observations.mean": {"measure": None, "points": [[0.5625]], **data}}))
    assert mean.cost == pytest.approx(sensor.cost, rel=1e-6)
    assert [figures(mean)["value"]] == pytest.approx(figures(sensor)["values"], rel=1e-5)
    for key in ("cost", "rms", "largest", "uncontrolled"):
        assert figures(mean)[key] == pytest.approx(figures(sensor)[key], rel=1e-4)


@pytest.mark.filterwarnings("ignore::dcp.DcpWarning")
@pytest.mark.parametrize("case", LIKE_A_SENSOR)
def test_the_mean_of_one_cell_is_a_sensor_at_its_midpoint(case):
    assert_like_a_sensor(*LIKE_A_SENSOR[case])


@pytest.mark.filterwarnings("ignore::dcp.DcpWarning")
def test_a_target_may_be_a_log(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("t,T\n0,0\n0.25,1\n0.5,2\n0.75,2\n1,2\n")
    assert_like_a_sensor(IN_TIME, {"target": {"file": str(log), "column": "T"}})


@pytest.mark.parametrize("method", ["cg", "hdg"])
def test_the_mean_of_a_controlled_end_is_the_state_there(method):
    control = {"kind": "dirichlet", "region": "right"}
    problem = rod(method, **{"control": control, "cost.alpha": 1, "observations.mean.region": "right"})
    result = dcp.solve(problem)
    assert figures(result)["value"] == pytest.approx(3 * 2 / (3 + 1))
    assert result.cost == pytest.approx(1.5)


# A block of steel in SI units


def block(dimension=2, **settings):
    """Two heaters in watts, and means in cells and on a boundary that are a few kelvin above 295."""
    heater = {"kind": "distributed", "space": "constant", "lower": 0}
    problem = dcp.Problem(
        parameters={"wanted": 300, "importance": 1},
        mesh={"shape": "box" if dimension == 3 else "rectangle", "upper": 0.04, "n": 4},
        regions={"west": "x < 0.01", "east": "x > 0.03", "die": "x > 0.01 and x < 0.03 and y < 0.02"},
        state={"diffusion": 15},
        boundary={"left": {"dirichlet": 295}, "rest": {"robin": 200, "neumann": "200*295"}},
        controls={name: heater | {"region": name, "gain": f"1/size({name})"} for name in ("west", "east")},
        observations={
            "mean": mean_of("die", target="wanted", weight="importance"),
            "face": mean_of("right", target=301, weight=2),
        },
        cost={"alpha": 1e-3 if dimension == 2 else 1e1},
    )
    return problem.replace(settings)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_block_agrees_with_least_squares_on_means_from_dolfinx(dimension):
    import ufl
    from dolfinx import fem

    problem = block(dimension)

    def means(powers):
        y = dcp.simulate(problem, powers).state
        x = ufl.SpatialCoordinate(y.function_space.mesh)
        in_die = ufl.conditional(ufl.And(abs(x[0] - 0.02) < 0.01, x[1] < 0.02), 1, 0)
        on_face = ufl.conditional(x[0] > 0.03999, 1, 0)
        integrals = [fem.assemble_scalar(fem.form(form)) for form in (y * in_die * ufl.dx, y * on_face * ufl.ds)]
        return np.array(integrals) / [0.04**dimension / 4, 0.04 ** (dimension - 1)]

    responses = np.column_stack([means({name: 1}) - 295 for name in ("west", "east")])
    roots = np.sqrt([1, 2])
    alpha = (1e-3 if dimension == 2 else 1e1) * 0.04**dimension / 4
    matrix = np.vstack([roots[:, None] * responses, math.sqrt(alpha) * np.eye(2)])
    best = lsq_linear(matrix, [*(roots * [5, 6]), 0, 0], (0, np.inf), "bvls")
    result = dcp.solve(problem)
    assert result.cost == pytest.approx(best.cost, rel=1e-6)
    assert [each["value"] for each in result.levels[-1]["controls"].values()] == pytest.approx(best.x, rel=1e-5)
    assert [figures(result, name)["value"] - 295 for name in ("mean", "face")] == pytest.approx(responses @ best.x)
    assert figures(result, "face")["kind"] == "boundary"


FIELDS = {"controls.west.space": None, "controls.east.space": None, "controls.east.upper": 60}


@pytest.mark.parametrize(("settings", "further"), [({}, ["dense"]), (FIELDS, [])], ids=["constants", "fields"])
def test_the_algorithms_agree(settings, further):
    problem = block(**settings)
    least = dcp.solve(problem.replace({"solver.algorithm": "direct"})).cost
    for algorithm in ("auto", "reduced", "low-rank", *further):
        assert dcp.solve(problem.replace({"solver.algorithm": algorithm})).cost == pytest.approx(least, rel=1e-6)


def test_block_is_refused_unless_the_mean_is_only_reported():
    problem = rod(**{"cost.target": 1, "solver.algorithm": "block"})
    with pytest.raises(dcp.InputError, match="block"):
        dcp.solve(problem)
    reported = dcp.solve(problem.replace({"observations.mean.weight": 0}))
    assert reported.cost == pytest.approx(dcp.solve(problem.replace({"observations.mean": None})).cost)
    assert 0 < figures(reported)["value"] < 1


HEATING_UP = {"time": {"end": 60, "steps": 3}, "state.capacity": 4e6, "state.initial": 295}


@pytest.mark.parametrize("settings", [{}, {"time": {"end": 1, "steps": 2}}], ids=["steady", "in time"])
def test_a_mean_that_is_only_reported_needs_no_target(settings):
    problem = rod(**{"cost.target": 1, "observations.mean.weight": 0}, **settings)
    untargeted = problem.replace({"observations.mean.target": None})
    result = dcp.solve(untargeted)
    assert figures(result)["value"] == pytest.approx(figures(dcp.solve(problem))["value"])
    assert "target" not in figures(result)
    assert figures(result)["rms"] == figures(result)["largest"] == figures(result)["cost"] == 0
    assert "mean rms" not in str(result)
    assert "target rms" in str(result)
    with pytest.raises(dcp.InputError, match='"target" is required'):
        untargeted.replace({"observations.mean.weight": 1})


def test_a_mean_without_a_target_has_no_graph_of_its_misfit(tmp_path):
    in_time = {"time": {"end": 1, "steps": 2}, "cost.final_target": 1}
    result = dcp.solve(rod(**{"observations.mean": mean_of(weight=0)}, **in_time))
    result.plot("history.observed", tmp_path / "observed.png")
    with pytest.raises(dcp.InputError, match=r"history\.misfit"):
        result.plot("history.misfit", tmp_path / "misfit.png")


def test_a_mean_without_a_target_keeps_the_warning_of_a_default_side():
    problem = rod(**{"cost.target": 300, "observations.mean": mean_of(weight=0)})
    with pytest.warns(dcp.DcpWarning, match="no nearer to 0 than 300"):
        dcp.solve(problem)


@pytest.mark.filterwarnings("ignore::dcp.DcpWarning")
@pytest.mark.parametrize("settings", [{}, HEATING_UP], ids=["steady", "in time"])
def test_a_sweep_agrees_with_single_solves(settings):
    problem = block(**settings)
    for level in dcp.sweep(problem, {"importance": [1, 0, 5], "wanted": [300, 298]}).levels:
        assert level["cost"] == pytest.approx(dcp.solve(problem.replace(level["settings"])).cost, rel=1e-6)


def test_a_sweep_over_the_measure_assembles_again():
    problem = rod(**{"observations.mean.measure": None})
    field, mean = dcp.sweep(problem, {"observations.mean.measure": [None, "mean"]}).levels
    assert field["cost"] == pytest.approx(dcp.solve(problem).cost)
    assert mean["cost"] == pytest.approx(dcp.solve(rod()).cost)


def costs_and_means():
    in_time = HEATING_UP | {"observations.mean.target": "295 + t/12", "observations.face.weight": "t/30"}
    problems = [block(), block(**FIELDS, **{"solver.algorithm": "direct"}), block(**in_time)]
    results = [dcp.solve(problem, estimate=problem is problems[0]) for problem in problems]
    return [results[0].estimator] + [
        number for each in results for number in (each.cost, figures(each)["value"], figures(each, "face")["value"])
    ]


@pytest.mark.filterwarnings("ignore::dcp.DcpWarning")
def test_several_ranks_agree_with_one():
    alone = costs_and_means()
    for ranks in (2, 3):
        assert on_ranks(ranks, costs_and_means) == pytest.approx(alone, rel=1e-6), ranks


# Exact solutions and estimators


def with_means(method, kind="distributed", **settings):
    """A manufactured problem with means that miss their targets, for which the "auto" data make up."""
    means = {"inner": mean_of("west", target=0.3, weight=2), "wall": mean_of("bottom", target=-1, weight=0.5)}
    return manufactured(method, kind, observations=means, **settings)


@pytest.mark.parametrize(("method", "kind"), [("cg", "neumann"), ("hdg", "distributed")])
def test_orders_and_the_residual_estimator_with_auto_data(method, kind):
    problem = with_means(method, kind)
    gradient, *residuals = dcp.check(problem)["checks"]
    assert gradient["order"] == pytest.approx(2, abs=1e-2) and all(each["passed"] for each in residuals)
    *_, coarse, fine = dcp.study(problem, 3, estimate=True).levels
    assert min(fine["rates"][f"{name}_l2"] for name in ("state", "adjoint")) > 1.7
    assert fine["rates"]["estimator"] > 0.9
    assert fine["effectivity"] == pytest.approx(coarse["effectivity"], rel=0.2)


def exact_rod(adjoint="x*(1 - x)", state="sin(pi*x)", **settings):
    """Its adjoint needs a uniform load, which a mean alone can give."""
    exact = {"exact": {"state": state, "adjoint": adjoint}, "state.source": "auto"}
    return rod(**exact | {"observations.mean.target": "auto"} | settings)


def failures(problem):
    return [each["name"] for each in dcp.check(problem)["checks"] if not each["passed"]]


def test_an_auto_target_gives_the_uniform_load_that_the_adjoint_needs():
    assert failures(exact_rod()) == []
    assert figures(dcp.solve(exact_rod()))["target"] == pytest.approx(2 / math.pi - 2 / 3)
    assert failures(exact_rod(**{"observations.mean.target": -0.03})) == ["exact: adjoint equation"]
    assert failures(exact_rod(adjoint="sin(pi*x)")) == ["exact: adjoint equation"]


def test_the_residual_estimator_is_zero_where_the_solution_is_exact():
    """Were the mean's load left out, the adjoint's residual would be as large as that load."""
    result = dcp.solve(exact_rod(state="x*(1 - x)", **{"solver.tolerance": 1e-12}), estimate=True)
    assert result.estimator < 1e-8


def test_an_auto_target_in_a_cylinder_counts_the_radius():
    problem = exact_rod("1 - x^2", "x^2", **{"mesh.coordinates": "cylindrical", "boundary.right.dirichlet": 1})
    assert failures(problem) == []
    assert figures(dcp.solve(problem))["target"] == pytest.approx(1 / 2 - 4 * math.pi / 3)


def test_an_auto_target_follows_the_time():
    insulated = {"boundary.rest.neumann": 0, "state.initial": "auto", "observations.mean.weight": "1 + t"}
    problem = exact_rod("(1 - t)^2/100", "t*(1 + cos(pi*x))", **IN_TIME, **insulated)
    assert failures(problem) == []
    result = dcp.solve(problem)
    assert result.errors["control_l2"] < 0.02
    assert figures(result)["target"] == pytest.approx(1)


def test_the_estimate_of_the_costs_error_is_that_error():
    level = dcp.solve(rod(**{"method.degree": 1, "adapt.goal": "cost"}), estimate=True).levels[-1]
    assert level["cost_error"] == pytest.approx(dcp.solve(rod()).cost - level["cost"], rel=0.05)


# Refusals and results


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"points": [[0.5]]}, 'observations.mean: "measure" cannot stand beside points'),
        ({"target": "x"}, "observations.mean.target: this varies in space"),
        ({"weight": "1 + x"}, "observations.mean.weight: this varies in space"),
        ({"target": lambda x: x[0]}, "observations.mean.target: this varies in space"),
        ({"weight": -1}, "observations.mean.weight: this must not be negative"),
        ({"measure": "median"}, "observations.mean.measure: .*mean"),
    ],
)
def test_what_makes_no_sense_is_refused(keys, message):
    with pytest.raises(dcp.InputError, match=message):
        dcp.solve(rod(**{f"observations.mean.{key}": value for key, value in keys.items()}))


def test_a_saved_result_shows_its_means(tmp_path):
    result = dcp.solve(block())
    loaded = dcp.load_result(result.save(tmp_path / "block"))
    assert loaded.levels[-1]["observations"] == result.levels[-1]["observations"]
    assert np.isnan(loaded.grid("state")["target"]).all()
    loaded.plot("state", tmp_path / "state.png")
    with pytest.raises(dcp.InputError, match="each observation is one number"):
        loaded.plot("misfit")
    assert run_dcp("report", tmp_path / "block", "--output", tmp_path / "report.html").returncode == 0
    assert f"{figures(result)['value']:.6g}" in (tmp_path / "report.html").read_text()
