"""Fits of a few numbers: their values, their errors, and what the data leave open."""

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import dcp
from fitted import FIN_POINTS, fin, fin_covariance, fin_temperatures, values
from manufactured import METHODS
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("error::dcp.DcpWarning")


def noisy(seed, sigma=0.1):
    return fin_temperatures(150, 2e4) + sigma * np.random.default_rng(seed).standard_normal(len(FIN_POINTS))


@pytest.mark.parametrize(
    ("method", "dimension"),
    [pytest.param("sipg", 1, marks=pytest.mark.quick), *((method, 1) for method in METHODS), ("sipg", 2), ("sipg", 3)],
)
def test_values_and_errors_are_those_of_the_formula_s_fit(method, dimension):
    readings = noisy(1)
    best = least_squares(lambda p: (fin_temperatures(*p) - readings) / 0.1, [150, 2e4], x_scale="jac", xtol=1e-14)
    covariance = fin_covariance(*best.x, 0.1)
    errors = np.sqrt(np.diag(covariance))
    result = dcp.solve(fin(readings, method, dimension))
    level = result.levels[-1]
    assert np.all(np.abs(np.subtract(list(values(result).values()), best.x)) < 0.02 * errors)
    assert list(values(result, "standard_error").values()) == pytest.approx(errors, rel=1e-3)
    assert level["correlations"]["k"]["loss"] == pytest.approx(covariance[0, 1] / errors.prod(), abs=1e-3)
    assert level["observations"]["probes"]["chi_squared"] == pytest.approx(2 * best.cost, rel=1e-2)
    assert level["observations"]["probes"]["readings"] == 6
    assert level["iterations"]["fit_steps"] <= 12


@pytest.mark.filterwarnings("ignore:.*does not fit")
def test_two_standard_errors_cover_the_truth_95_times_in_100():
    covered = []
    for seed in range(300):
        result = dcp.solve(fin(noisy(seed), "cg", parameters={"k": 100, "loss": 3e4}))
        misses = np.subtract(list(values(result).values()), [150, 2e4])
        covered.append(np.abs(misses) < 2 * np.array(list(values(result, "standard_error").values())))
    assert np.mean(covered, axis=0) == pytest.approx([0.954, 0.954], abs=0.03)  # 2.5 binomial deviations


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_no_step_depends_on_a_unit(unit):
    plain = dcp.solve(fin(noisy(2)))
    changes = {"k": 20 / unit, "controls.k.lower": 0.1 / unit, "state.diffusion": f"k*{unit}"}
    scaled = dcp.solve(fin(noisy(2)).replace(changes))
    for key in ("value", "standard_error"):
        assert values(scaled, key)["k"] * unit == pytest.approx(values(plain, key)["k"], rel=1e-6)
    assert scaled.levels[-1]["iterations"]["fit_steps"] == plain.levels[-1]["iterations"]["fit_steps"]


def test_a_sigma_for_each_sensor_and_a_prior():
    sigmas = np.linspace(0.1, 0.6, 6)
    changes = {"observations.probes.sigma": list(sigmas), "controls.k.alpha": 1 / 2**2, "controls.k.reference": 150}
    result = dcp.solve(fin().replace(changes))
    precision = np.linalg.inv(fin_covariance(150, 2e4, sigmas)) + np.diag([1 / 2**2, 0])
    expected = np.sqrt(np.diag(np.linalg.inv(precision)))
    assert list(values(result, "standard_error").values()) == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*does not fit")
def test_a_number_at_its_bound_is_left_out():
    result = dcp.solve(fin().replace({"controls.k.upper": 148}))
    found = values(result)
    alone = np.linalg.inv(fin_covariance(148, found["loss"], 0.1))[1, 1] ** -0.5
    assert found["k"] == 148
    assert values(result, "standard_error") == {"k": None, "loss": pytest.approx(alone, rel=1e-3)}
    assert result.levels[-1]["correlations"] == {"loss": {"loss": 1.0}}


def test_a_free_combination_is_named():
    problem = fin().replace({"state.diffusion": "k*share", "controls.share": {"kind": "parameter", "start": 2}})
    with pytest.warns(dcp.DcpWarning, match="do not determine k and share.*k rises by 1% and share falls by 1%"):
        result = dcp.solve(problem)
    found = values(result)
    assert found["k"] * found["share"] == pytest.approx(150, rel=1e-3)
    error = fin_covariance(150, 2e4, 0.1)[1, 1] ** 0.5
    assert values(result, "standard_error") == {"k": None, "share": None, "loss": pytest.approx(error, rel=1e-3)}


def test_constants_without_a_cost_that_act_alike_are_named():
    heater = {"kind": "neumann", "region": "left", "space": "constant", "alpha": 0}
    problem = fin(
        parameters={"k": 150, "loss": 2e4},
        boundary={"rest": {"neumann": 0}},
        controls={"a": {"kind": "distributed", "space": "constant", "alpha": 0}, "foot": heater},
    ).replace({"controls.b": {"kind": "distributed", "space": "constant", "alpha": 0, "gain": 2}})
    with pytest.warns(dcp.DcpWarning, match="do not determine a and b, but only a combination"):
        result = dcp.solve(problem)
    assert values(result)["foot"] == pytest.approx(5e4, rel=1e-3)


def test_a_number_that_nothing_sees_is_named_and_stays():
    changes = {"state.source": "loss*295 + idle*where(x > 1, 1, 0)", "controls.idle": {"kind": "parameter", "start": 3}}
    with pytest.warns(dcp.DcpWarning, match="do not determine idle: nothing"):
        result = dcp.solve(fin().replace(changes))
    assert values(result) == pytest.approx({"k": 150, "loss": 2e4, "idle": 3}, rel=1e-3)


def test_a_barely_determined_combination_is_named():
    changes = {"state.diffusion": "k + other*(1 + x/100)", "controls.other": {"kind": "parameter", "start": 10}}
    with pytest.warns(dcp.DcpWarning, match="barely tell k and other apart"):
        dcp.solve(fin().replace(changes | {"controls.k.lower": None, "mesh.n": 64}))


def test_a_model_that_does_not_fit_is_reported():
    with pytest.warns(dcp.DcpWarning, match="observations.probes: the model does not fit"):
        dcp.solve(fin(noisy(0, sigma=1)))


def test_a_price_moves_the_optimum_by_the_covariance():
    price = -0.05
    result = dcp.solve(fin().replace({"controls.k.price": price}))
    shifts = -price * fin_covariance(150, 2e4, 0.1)[0]
    plain = values(dcp.solve(fin()))
    assert values(result)["k"] - plain["k"] == pytest.approx(shifts[0], rel=1e-2)
    assert result.levels[-1]["controls"]["k"]["cost"] == pytest.approx(price * values(result)["k"])


def wavy():
    """The readings are those of w = 9, and the start lies in another valley."""
    x = np.linspace(0.1, 0.9, 7)
    return dcp.Problem(
        mesh={"shape": "interval", "n": 40},
        state={"source": "w^2*sin(w*x)"},
        boundary={"rest": {"dirichlet": "sin(w*x)"}},
        controls={"w": {"kind": "parameter", "start": 2, "lower": 1, "upper": 14}},
        observations={"probes": {"points": x[:, None], "target": list(np.sin(9 * x)), "sigma": 0.01}},
        method={"degree": 2},
    )


def test_further_starts_find_the_lowest_minimum():
    with pytest.warns(dcp.DcpWarning, match="does not fit"):
        assert values(dcp.solve(wavy()))["w"] < 5
    with pytest.warns(dcp.DcpWarning, match="starts led to another minimum"):
        results = [dcp.solve(wavy(), starts=5) for _ in range(2)]
    assert values(results[0])["w"] == pytest.approx(9, abs=1e-2)
    assert len(results[0].levels[-1]["starts"]) == 5
    assert results[0].levels[-1]["starts"] == results[1].levels[-1]["starts"]


def test_a_start_on_a_saddle_is_left():
    problem = fin().replace({"state.diffusion": "50 + k^2", "k": 0, "controls.k.lower": None})
    assert abs(values(dcp.solve(problem))["k"]) == pytest.approx(10, rel=1e-3)


def test_under_a_ceiling():
    ceiling = fin_temperatures(150, 2e4, 0.0) - 0.2
    level = dcp.solve(fin(method="cg").replace({"state.upper": ceiling})).levels[-1]
    limit = {"type": "ineq", "fun": lambda p: ceiling - fin_temperatures(150 * p[0], 2e4 * p[1], 0.0)}

    def cost(p):
        return np.sum((fin_temperatures(150 * p[0], 2e4 * p[1]) - fin_temperatures(150, 2e4)) ** 2) / 0.02

    best = minimize(cost, [1, 1], constraints=limit, tol=1e-12)
    assert level["state"]["max"] == pytest.approx(ceiling, abs=1e-6)
    assert level["cost"] == pytest.approx(best.fun, rel=2e-3)


def fitted_figures(method):
    result = dcp.solve(fin(noisy(3), method, dimension=2), starts=2)
    return [result.cost, *values(result).values(), *values(result, "standard_error").values()]


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("method", ["sipg", "cg"])
def test_all_ranks_agree(method, ranks):
    assert on_ranks(ranks, fitted_figures, method) == pytest.approx(fitted_figures(method), rel=1e-6)


def test_a_ceiling_that_no_value_meets_is_named():
    changes = {"boundary.right": {"robin": "h", "ambient": 295}, "controls": {"h": {"kind": "parameter", "start": 100}}}
    with pytest.raises(dcp.InputError, match=r"state.upper: this bound cannot be met"):
        dcp.solve(fin().replace(changes | {"state.upper": 300}))


def test_a_minimum_on_a_kink_is_found_with_a_warning():
    problem = fin().replace({"state.diffusion": "149 - abs(k - 30)"})
    with pytest.warns(dcp.DcpWarning) as warnings:
        result = dcp.solve(problem)
    assert values(result)["k"] == pytest.approx(30, abs=1e-3)
    assert any("may lie on a kink" in str(warning.message) for warning in warnings)
