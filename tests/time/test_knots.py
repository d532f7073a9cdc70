"""Knots and a smoothness in time: the cost that they make, its optimum, and the bounds between the knots."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import LinearConstraint, minimize

import dcp
from dcp.time_stepping.knots import Knots
from dcp.time_stepping.time_grid import TimeGrid
from optimality import gain_left, taylor_orders, unknowns
from rod import CONTROLS, END, FIXED, rod
from support import on_ranks

KNOTS = [0.05, 0.22, 0.4, 0.55]
"""None is on a step's end, and they reach neither end of the time."""
SMOOTH = {"time_smoothness": 2e-3}
BOTH = SMOOTH | {"knots": KNOTS}


def quadratic(problem):
    """Return a quadratic cost's Hessian, and its gradient and value at 0."""
    with dcp.reduced_cost(problem) as cost:
        zero = np.zeros(cost.size)
        hessian = np.array([cost.hessian_action(zero, unit) for unit in np.eye(cost.size)])
        return hessian, cost.gradient(zero), cost.value(zero)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_cost_is_that_without_knots_plus_the_integral_of_the_squared_rate(degree):
    """Three controls have knots, a smoothness and both. Their mass matrices are written out here."""
    plain = {
        "curve": CONTROLS["curve"] | {"reference": "300 + sin(9*t)"},
        "wall": CONTROLS["dirichlet"],
        "field": CONTROLS["distributed"] | {"smoothness": 1e-3, "reference": "x*t"},
        "start": CONTROLS["initial"],
    }
    changes = {"curve": {"knots": 3}, "wall": SMOOTH, "field": BOTH, "start": {}}
    options = {"time.degree": degree, "time.breaks": [0.2], "time.steps": [4, 3], "method.name": "cg"}
    problem = rod({name: table | changes[name] for name, table in plain.items()}, n=2).replace(options)
    hessian, gradient, value = quadratic(rod(plain, n=2).replace(options))
    with dcp.reduced_cost(problem) as cost:
        times = cost.times
        assert {name: list(knots) for name, knots in cost.knots.items()} == {"curve": [0, 0.3, END], "field": KNOTS}
        nodes = cost.control(np.zeros(cost.size), "field").function_space.tabulate_dof_coordinates()[:, 0]

    def hats(knots):
        return np.column_stack([np.interp(times, knots, unit) for unit in np.eye(len(knots))])

    def squared_rate(knots):
        differences = np.diff(np.eye(len(knots)), axis=0)
        return 2e-3 * differences.T @ (differences / np.diff(knots)[:, None])

    order = np.rint(2 * nodes).astype(int)
    mass = np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]])[np.ix_(order, order)] / 12
    P = block_diag(hats([0, 0.3, END]), np.eye(len(times)), np.kron(hats(KNOTS), np.eye(3)), np.eye(3))
    rates = block_diag(np.zeros((3, 3)), squared_rate(times), np.kron(squared_rate(KNOTS), mass), np.zeros((3, 3)))
    for found, expected in zip(quadratic(problem), (P.T @ hessian @ P + rates, gradient @ P, value), strict=True):
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-13)


def test_with_the_energy_norm_the_rate_is_integrated_over_the_region():
    """The control t x has the rate 1 on the right side, which is 2 long."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 3, "upper": [1, 2]},
        time={"end": 3, "steps": 2},
        boundary={"rest": {"neumann": 0}},
        control={"kind": "dirichlet", "region": "right", "knots": 2},
        cost={"target": 1, "alpha": 0.1, "norm": "energy"},
        method={"name": "cg"},
    )
    problems = [problem.replace({"control.time_smoothness": each}) for each in (0, 5)]
    costs = [dcp.simulate(each, {"control": "t*x"}).cost for each in problems]
    assert costs[1] - costs[0] == pytest.approx(5 / 2 * 2 * 3)


BOUNDED = {"lower": -0.2, "upper": "0.5 + sin(8*t)^2"}
CASES = {
    "curves": ("sipg", {"a": CONTROLS["curve"] | BOTH | BOUNDED, "b": CONTROLS["neumann"] | SMOOTH | BOUNDED}, {}),
    "sparse": ("ldg", {"a": CONTROLS["distributed"] | BOTH | {"sparsity": 0.03}, "b": CONTROLS["initial"]}, {}),
    "integral": ("cg", {"a": CONTROLS["distributed"] | SMOOTH | {"lower": 0, "max_integral": 0.05}}, {}),
    "in space too": ("hdg", {"a": CONTROLS["distributed"] | SMOOTH | BOUNDED | {"smoothness": 1e-3}}, {}),
    "energy": ("cg", {"a": CONTROLS["dirichlet"] | BOTH | {"upper": 0.1}}, {"norm": "energy"}),
    "term": ("rda", {"a": CONTROLS["distributed"] | {"knots": 4}}, {"control_term": "0.05*control^4"}),
    "closed loop": (
        "sipg",
        {"a": {"kind": "distributed"}, "b": CONTROLS["dirichlet"] | BOTH | {"gain": 1}},
        {"alpha": 1e-4},
    ),
}
NAMES = [*CASES, "pinned"]


def pinned_wall():
    """In a cylinder, a wall's ends take the neighbouring Dirichlet value, which changes. Some ranks have none of it."""
    return dcp.Problem(
        mesh={"shape": "rectangle", "n": [6, 3], "coordinates": "cylindrical"},
        time={"end": END, "steps": 4},
        boundary={"top": {"dirichlet": "sin(3*t)"}, "rest": {"neumann": 0}},
        controls={"a": {"kind": "dirichlet", "region": "right", "upper": "0.7 + t"} | BOTH},
        cost={"target": "1 + y", "alpha": 1e-3},
        method={"name": "cg"},
    )


def problem_of(name):
    if name == "pinned":
        return pinned_wall()
    method, controls, cost = CASES[name]
    return rod(controls, FIXED, **({"alpha": 1e-3} | cost)).replace(method=method)


@pytest.mark.parametrize("name", NAMES)
def test_the_answer_is_optimal(name):
    problem = problem_of(name)
    result = dcp.solve(problem)
    level = result.levels[-1]
    assert not level["solver"]["abandoned"]
    assert gain_left(problem, result) < 1e-6
    assert sum(level["cost_parts"].values()) == pytest.approx(result.cost, rel=1e-10)
    assert dcp.simulate(problem, result).cost == pytest.approx(result.cost, rel=1e-9)


@pytest.mark.parametrize("algorithm", ["reduced", "low-rank", "surrogate"])
def test_each_algorithm_finds_it(algorithm):
    problem = problem_of("integral").replace({"solver.algorithm": algorithm})
    assert gain_left(problem, dcp.solve(problem)) < 1e-6


def test_the_first_order_iterations_take_knots_but_no_smoothness():
    problem = rod({"u": CONTROLS["curve"] | {"knots": 4, "upper": 0.3}}, alpha=0.1).replace(method="cg")
    slow = problem.replace({"solver.algorithm": "projected-gradient"})
    assert unknowns(dcp.solve(slow)) == pytest.approx(unknowns(dcp.solve(problem)), rel=1e-6)
    with pytest.raises(dcp.InputError, match="no smoothness, in space or in time"):
        dcp.solve(slow.replace({"controls.u.time_smoothness": 1}))


@pytest.mark.parametrize("kind", ["curve", "distributed"])
def test_a_greatest_rate_holds_between_the_knots(kind):
    """SciPy minimises the same quadratic."""
    problem = rod({"u": CONTROLS[kind] | BOTH}, FIXED, steps=8, n=3, alpha=1e-4).replace(method="cg")
    hessian, gradient, value = quadratic(problem)
    rates = np.kron(np.diff(np.eye(4), axis=0) / np.diff(KNOTS)[:, None], np.eye(len(gradient) // 4))
    best = minimize(
        lambda u: (u @ (hessian @ u / 2 + gradient), hessian @ u + gradient),
        np.zeros(len(gradient)),
        jac=True,
        constraints=LinearConstraint(rates, -0.5, 0.5),
        method="SLSQP",
        options={"ftol": 1e-16, "maxiter": 500},
    )
    result = dcp.solve(problem.replace({"controls.u.max_rate": 0.5}))
    assert np.abs(rates @ unknowns(result)).max() == pytest.approx(0.5, rel=1e-7)
    assert result.cost == pytest.approx(best.fun + value, rel=1e-8)


def test_gradient_and_hessian_pass_the_taylor_test():
    problem = problem_of("term").replace({"controls.a.time_smoothness": 1e-3})
    assert taylor_orders(problem, lambda r: r, lambda r: r - 0.3, 0.02) == pytest.approx((2, 3), abs=0.05)


def figures(names):
    levels = [dcp.solve(problem_of(name)).levels[-1] for name in names]
    keys = ("norm", "l1_norm", "cost", "max", "at_upper", "nodes")
    return [value for level in levels for value in (level["cost"], *(level["controls"]["a"][key] for key in keys))]


@pytest.mark.parametrize(
    ("ranks", "names"), [(2, ["curves", "sparse", "energy", "term"]), (3, ["curves", "integral", "pinned"])]
)
def test_one_result_on_any_ranks(ranks, names):
    assert on_ranks(ranks, figures, names) == pytest.approx(figures(names), rel=1e-6)


def test_finer_knots_converge_to_the_optimum_without():
    """The error of the control's rate is of the first order, so the cost's is of the second."""
    problem = rod({"u": CONTROLS["curve"] | SMOOTH}, FIXED, steps=256, n=4).replace(method="cg")
    least = dcp.solve(problem).cost
    excess = np.array([dcp.solve(problem.replace({"controls.u.knots": n + 1})).cost - least for n in (8, 16, 32)])
    assert np.log2(excess[:-1] / excess[1:]) == pytest.approx(2, abs=0.15)


def test_a_cost_that_cancels_keeps_its_parts():
    """Near the reference 295 the cost is integrated anew. A shift of the control and its reference changes nothing."""
    tables = [CONTROLS["curve"] | BOTH | {"gain": 1, "reference": at, "offset": -at} for at in (0, 2.95e4)]
    near, far = (dcp.solve(rod({"u": table}).replace(method="cg")).levels[-1] for table in tables)
    assert far["control"]["cost"] == pytest.approx(near["control"]["cost"], rel=1e-6)


def test_noise_finds_alpha():
    problem = rod({"u": CONTROLS["distributed"] | BOTH}, FIXED, final_target=None, final_weight=None, alpha=1e-2)
    problem = problem.replace(method="cg")
    noise = dcp.solve(problem).levels[-1]["observations"]["target"]["rms"]
    found = dcp.solve(problem.replace({"cost.alpha": None, "cost.noise": noise}))
    assert found.levels[-1]["alpha"] == pytest.approx(1e-2, rel=0.02)


@pytest.mark.quick
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    ("bound", "expected"),
    [
        (lambda t: 3 + t, [3, 7, 11]),
        (lambda t: 16 - (t - 4) ** 2, [0, 16, 0]),
        (lambda t: np.where(t <= 4, 1.0, 9.0), [1, 1, 9]),
        (lambda t: np.where(t <= 4, 9.0, 1.0), [9, 1, 1]),
        (lambda t: np.where(abs(t - 2) < 1, 1.0, 9.0), [1, 1, 9]),
        (lambda t: np.inf + t, [np.inf] * 3),
    ],
    ids=["straight", "concave", "rise", "fall", "dip", "none"],
)
def test_the_bounds_at_the_knots(bound, expected, degree):
    grid = TimeGrid(8.0, 8, degree)
    knots = Knots.within(grid, 3)
    assert knots.ceilings(grid, bound(grid.times)[:, None], bound(knots.times)[:, None]).ravel() == pytest.approx(
        expected
    )


@pytest.mark.quick
def test_a_convex_bound_loses_the_square_of_the_knots_distance():
    grid = TimeGrid(1.0, 512, 1)
    losses = []
    for count in (9, 17):
        knots = Knots.within(grid, count)
        ceilings = knots.ceilings(grid, np.exp(grid.times)[:, None], np.exp(knots.times)[:, None]).ravel()
        assert np.all(np.interp(grid.times, knots.times, ceilings) <= np.exp(grid.times) + 1e-14)
        losses.append(np.max(np.exp(knots.times) - ceilings))
    assert losses[0] / losses[1] == pytest.approx(4, rel=0.1)


def test_bounds_that_change_hold_at_every_node():
    bounds = {"lower": "0.3*cos(25*t) - 0.4", "upper": "where(t < 0.3, 0.2, 0.1)"}
    level = dcp.solve(rod({"u": CONTROLS["curve"] | bounds | {"knots": KNOTS}}, steps=12, alpha=1e-5)).levels[-1]
    t = np.array(level["history"]["t"][1:-1])
    u = np.array(level["history"]["controls"]["u"]["value"][1:-1])
    assert level["control"]["at_upper"] >= 2
    assert np.all(u >= 0.3 * np.cos(25 * t) - 0.4 - 1e-14) and np.all(u <= np.where(t < 0.3, 0.2, 0.1))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("degree", "stated", "expected"),
    [
        (1, [-5, -1, 3, 20, 30], [0, 3, 8]),
        (1, 9, range(9)),
        (0, 9, range(1, 9)),
        (1, [0, 4, 4.001, 8], [0, 4, 4.001, 8]),
    ],
    ids=["beyond the span", "every step", "every step of implicit Euler", "a jump"],
)
def test_the_knots_that_count(degree, stated, expected):
    assert Knots.within(TimeGrid(8.0, 8, degree), stated).times.tolist() == list(expected)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"knots": 1}, "knots: a line needs at least 2 knots"),
        ({"knots": 2.5}, "knots: must be a whole number"),
        ({"knots": [0.3]}, "knots: a line needs at least 2 knots"),
        ({"knots": [0, 0.3, 0.3]}, "knots: the times must rise, but 0.3 follows 0.3"),
        ({"knots": [0, "soon"]}, "knots.*soon"),
        ({"knots": [1, 2]}, "knots: no two of them enclose any of the time"),
        ({"knots": 10**12}, "knots are more than the 10 nodes in time"),
        ({"knots": [0, 0.23, 0.24, 0.25, 0.6]}, "knots: near t = 0.24 the knots lie closer together than the nodes"),
        ({"knots": 2, "lower": "sin(9*t)", "upper": "sin(9*t) + 0.1"}, "knots: near t = 0 the bounds bend too much"),
        ({"knots": 3, "steady": True}, '"knots" applies only to a control that varies in time'),
        ({"time_smoothness": 1, "kind": "initial"}, '"time_smoothness" applies only to a control that varies'),
        ({"time_smoothness": -1}, "time_smoothness"),
    ],
)
def test_what_is_refused(table, words):
    with pytest.raises(dcp.InputError, match=words):
        dcp.solve(rod({"u": CONTROLS["curve"] | table}), method="cg")


@pytest.mark.quick
@pytest.mark.parametrize("key", ["knots", "time_smoothness"])
def test_a_steady_problem_has_neither(key):
    with pytest.raises(dcp.InputError, match=f"control.{key}: this is for a problem in time"):
        dcp.Problem(mesh={"shape": "interval"}, control={"kind": "distributed", key: 2}, cost={"target": 1, "alpha": 1})


def plate(control, steps, **cost):
    return dcp.Problem(
        mesh={"shape": "rectangle", "n": 5},
        time={"end": 1, "steps": steps},
        boundary={"rest": {"dirichlet": 0}},
        control=control,
        cost={"target": "sin(7*t)*sin(pi*y)*(1 - x)", "alpha": 1e-5} | cost,
        method={"name": "cg"},
    )


SIDE = {"kind": "neumann", "region": "left", "lower": 0, "upper": 4}


@pytest.mark.parametrize(
    ("control", "sweeps", "products"),
    [
        (SIDE | {"space": "constant", "time_smoothness": 1e-4}, 8, 50),
        (SIDE | {"space": "constant", "knots": 7}, 8, 50),
        (SIDE | {"time_smoothness": 1e-6}, 20, 150),
        ({"kind": "distributed", "lower": 0, "upper": 4, "time_smoothness": 1e-6}, 20, 250),
        ({"kind": "distributed", "knots": 7}, 20, 100),
    ],
    ids=["smooth curve", "curve with knots", "smooth flux", "smooth source", "source with knots"],
)
@pytest.mark.filterwarnings("ignore:the state undershoots")
def test_the_work_does_not_grow_with_the_steps(control, sweeps, products):
    for steps in (10, 80):
        counts = dcp.solve(plate(control, steps)).levels[-1]["iterations"]
        assert counts["sweeps"] <= sweeps and counts["model_products"] <= products, steps


def test_nor_does_it_with_a_smoothness_in_space_too():
    control = {"kind": "distributed", "smoothness": 1e-5, "time_smoothness": 1e-5}
    counts = [dcp.solve(plate(control, steps)).levels[-1]["iterations"]["krylov"] for steps in (10, 40)]
    assert counts[1] <= counts[0] + 2 <= 25


@pytest.mark.parametrize("alpha", [1e-10, 1e-20])
def test_the_smoothness_may_be_all_that_regularises(alpha):
    problem = plate(SIDE | {"space": "constant", "time_smoothness": 1e-3}, 20, alpha=alpha)
    result = dcp.solve(problem)
    assert not result.levels[-1]["solver"]["abandoned"]
    assert gain_left(problem, result) < 1e-6


def test_a_nonlinear_equation_in_kelvin():
    problem = dcp.Problem(
        mesh={"shape": "interval", "upper": 0.02, "n": 6},
        time={"end": 200, "steps": 8},
        state={"capacity": "3e6 + 2e3*state", "diffusion": "10 + 0.02*state", "initial": 295},
        boundary={"right": {"neumann": 0}},
        control={"kind": "neumann", "region": "left", "space": "constant", "gain": 1e5, "upper": 1.2}
        | {"knots": [0, 30, 110, 200], "time_smoothness": 1e3},
        cost={"target": "295 + 200*min(t/120, 1)", "alpha": 1e-2},
        method={"name": "cg"},
    )
    assert taylor_orders(problem, lambda r: r, lambda r: r - 0.3, 0.02) == pytest.approx((2, 3), abs=0.1)
    assert gain_left(problem, dcp.solve(problem)) < 1e-6
