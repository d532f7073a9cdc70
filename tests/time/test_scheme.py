"""The time steps and their adjoint."""

import numpy as np
import pytest

import dcp
from dcp.assembly import assembler
from dcp.linalg import state_solver
from dcp.time_stepping.time_grid import TimeGrid
from rod import CONTROLS, FIXED, MOVING, dense_optimum, rod
from support import on_ranks

METHODS = ("cg", "sipg", "ldg", "hdg", "rda")


@pytest.mark.quick
def test_the_scheme_is_triangular():
    grid, gamma = TimeGrid(2.0, 2, 1), 1 - 0.5**0.5
    assert grid.derivative == pytest.approx(np.array([[0.5 / gamma, 0], [-1 - 2**0.5, 0.5 / gamma]]), abs=1e-14)
    assert grid.times == pytest.approx([gamma, 1 - gamma, 1 + gamma, 2 - gamma])


def test_implicit_euler_meets_round_times_exactly():
    assert TimeGrid(700.0, 100, 0).times.tolist() == list(range(7, 701, 7))
    assert TimeGrid(0.1, 3, 0).times[-1] == 0.1


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.2, 1.5)])
@pytest.mark.quick
@pytest.mark.stacks
def test_the_optimum_is_that_of_a_dense_program(bounds):
    cost, curve = dense_optimum(5, *bounds)
    control = CONTROLS["neumann"] | {"space": "constant", "lower": bounds[0], "upper": bounds[1]}
    level = dcp.solve(rod({"flux": control}), method="cg").levels[-1]
    assert level["cost"] == pytest.approx(cost, rel=1e-10)
    assert level["history"]["controls"]["flux"]["value"][1:-1] == pytest.approx(curve, abs=1e-7)
    assert level["control"]["at_lower"] + level["control"]["at_upper"] == np.isin(curve, bounds).sum()
    assert np.isinf(bounds[0]) or {*bounds} <= {*curve}


@pytest.mark.parametrize(("degree", "order"), [(0, 1), (1, 2)])
def test_the_order_in_time(degree, order):
    """The state is quadratic in x, so all the error is the steps'."""
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 2},
        time={"end": 1, "steps": 16, "degree": degree},
        state={"diffusion": "0.05*(1 + t)", "capacity": "1 + t^2", "source": "auto", "initial": "auto"},
        control={"kind": "distributed"},
        cost={"target": "auto", "alpha": 0.5},
        exact={"state": "x*(1 - x)*cos(3*t)", "adjoint": "x*(1 - x)*sin(1 - t)"},
        method={"name": "cg", "degree": 2},
    )
    coarse, fine = (each["errors"] for each in dcp.sweep(problem, {"time.steps": [32, 64]}).levels)
    for name in ("state_l2", "adjoint_l2", "control_l2", "final_state_l2"):
        assert np.log2(coarse[name] / fine[name]) == pytest.approx(order, abs=0.1), name


def gradient_error(problem):
    """The value comes from a sweep forward alone. It is quadratic, so a central difference is its exact slope."""
    with dcp.reduced_cost(problem) as cost:
        u, step = np.random.default_rng(1).uniform(-1, 1, (2, cost.size))
        errors = []
        for own in cost.slices.values():
            direction = np.zeros(cost.size)
            direction[own] = step[own]
            ahead, here, behind = (cost.value(u + sign * direction) for sign in (1, 0, -1))
            errors.append((ahead - behind) / 2 / (cost.gradient(u) @ direction) - 1)
            errors.append((ahead - 2 * here + behind) / (direction @ cost.hessian_action(u, direction)) - 1)
    return np.abs(errors).max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.quick
def test_the_gradient_of_every_kind_of_control_with_moving_coefficients(method):
    assert gradient_error(rod(CONTROLS, steps=3).replace(method=method)) < 1e-8


@pytest.mark.quick
def test_the_gradient_with_implicit_euler():
    assert gradient_error(rod(CONTROLS, steps=3).replace({"time.degree": 0}, method="cg")) < 1e-8


def test_all_methods_converge_to_one_cost_and_keep_the_heat():
    problem = rod(CONTROLS, steps=3, n=64)
    limit = dcp.solve(problem, method="cg", n=512).cost
    for method in METHODS:
        coarse, fine = (dcp.solve(problem, method=method, n=n).levels[-1] for n in (32, 128))
        assert abs(fine["cost"] - limit) < abs(coarse["cost"] - limit) / 3, method
        assert fine["cost"] == pytest.approx(limit, rel=5e-3), method
        assert abs(fine["balance"]["imbalance"]) < 1e-10 * abs(fine["balance"]["stored"]), method


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.quick
def test_cg_is_exact_for_dirichlet_values_that_change(degree):
    """Without the boundary's columns of the mass matrix, the values' time derivative would be missing."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 3},
        time={"end": 2, "steps": 3, "degree": degree},
        definitions={"exact": "(1 + x^2 + x*y)*(1 + 4*t)"},
        state={"capacity": 3, "source": "12*(1 + x^2 + x*y) - 2*(1 + 4*t)", "initial": "exact"},
        boundary={"rest": {"dirichlet": "exact"}},
        control={"kind": "dirichlet", "region": "left", "offset": "1"},
        cost={"target": "exact", "final_target": "exact", "alpha": 1},
        method={"name": "cg", "degree": 2},
    )
    level = dcp.simulate(problem, {"control": "4*t"}).levels[-1]
    assert max(level["history"]["observations"]["target"]["largest"]) < 1e-12
    assert level["observations"]["final_target"]["largest"] < 1e-12
    assert level["balance"]["stored"] == pytest.approx(3 * 8 * (1 + 1 / 3 + 1 / 4))


@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_the_steady_limit(method):
    """Far from both ends of a long time, the optimum is the steady one."""
    tables = {
        "mesh": {"shape": "interval", "n": 8},
        "control": {"kind": "distributed", "upper": 1.5},
        "cost": {"target": "x", "alpha": 1e-2},
        "method": {"name": method},
    }
    state = {key: value for key, value in FIXED.items() if key != "capacity"}
    steady = dcp.solve(dcp.Problem(state=state, **tables)).levels[-1]
    history = dcp.solve(dcp.Problem(state=FIXED, time={"end": 20, "steps": 20}, **tables)).levels[-1]["history"]
    assert steady["control"]["at_upper"]
    assert history["controls"]["control"]["integral"][20] == pytest.approx(steady["control"]["integral"], rel=1e-6)
    assert history["observations"]["target"]["rms"][20] == pytest.approx(
        steady["observations"]["target"]["rms"], rel=1e-6
    )
    assert history["flows"]["rest"][20] == pytest.approx(steady["flows"]["rest"], rel=1e-6)


@pytest.mark.parametrize(
    ("state", "factorizations"),
    [(FIXED, 1), (MOVING, 2 * 8), (FIXED | {"reaction": "where(t < 0.3, 0.4, 2)"}, 2)],
    ids=["fixed", "moving", "switched"],
)
@pytest.mark.quick
def test_one_factorization_for_each_matrix(monkeypatch, state, factorizations):
    made, factor = [], state_solver.Factorization
    monkeypatch.setattr(state_solver, "Factorization", lambda *a, **k: made.append(1) or factor(*a, **k))
    result = dcp.sweep(rod({"u": CONTROLS["curve"]}, state, steps=8), {"cost.alpha": [1, 1e-2]}, method="cg")
    assert len(made) == factorizations
    assert result.levels[1]["solver"]["reused_matrices"]


def test_more_steps_compile_no_more_and_more_sweeps_assemble_no_more(monkeypatch):
    counts = {"compile_form": 0, "assemble_vector": 0}

    def count(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: counts.update({name: counts[name] + 1}) or original(*a))

    count(assembler, "compile_form")
    count(assembler.fem, "assemble_vector")

    def taken(steps, alpha):
        counts.update(dict.fromkeys(counts, 0))
        level = dcp.solve(rod(CONTROLS, steps=steps, alpha=alpha), method="cg").levels[-1]
        return counts | level["iterations"]

    few, many, stiff = taken(3, 1e-2), taken(9, 1e-2), taken(3, 1e-4)
    assert many["compile_form"] == few["compile_form"]
    assert stiff["sweeps"] > few["sweeps"]
    assert stiff["assemble_vector"] == few["assemble_vector"]


def figures_of_a_plate(method):
    """All kinds of control at once, with bounds, a budget, sparsity, sensors and a diffusion that grows."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 4},
        time={"end": 1, "steps": 3},
        regions={"half": "x < 0.5"},
        state={"diffusion": "0.3 + t", "initial": "y"},
        boundary={"rest": {"dirichlet": "t"}},
        controls={
            "source": {"kind": "distributed", "upper": "1 + t", "max_integral": 0.2},
            "flux": {"kind": "neumann", "region": "right", "space": "constant", "sparsity": 0.01},
            "wall": {"kind": "dirichlet", "region": "left", "steady": True, "lower": 0.1},
            "start": {"kind": "initial", "region": "half"},
        },
        observations={"probe": {"points": [[0.3, 0.4]], "target": "2*t"}},
        cost={"target": "1 + x*t", "final_target": 1, "alpha": 0.1},
        solver={"tolerance": 1e-10},
    )
    level = dcp.solve(problem, method=method).levels[-1]
    norms = [control["norm"] for control in level["controls"].values()]
    history = [*np.ravel(level["history"]["observations"]["probe"]["values"]), *level["history"]["state"]["max"]]
    return [level["controls"]["source"]["integral"], level["cost"], level["balance"]["stored"], *norms, *history]


def figures_by_method(methods):
    return {method: figures_of_a_plate(method) for method in methods}


def test_one_result_on_any_number_of_ranks():
    alone = figures_by_method(["cg", "hdg"])
    assert [figures[0] for figures in alone.values()] == pytest.approx([0.2, 0.2])
    for ranks, methods in ((2, ["cg"]), (3, ["cg", "hdg"])):
        for method, figures in on_ranks(ranks, figures_by_method, methods).items():
            assert figures == pytest.approx(alone[method], rel=1e-7, abs=1e-9), (ranks, method)


def test_rda_converges_to_a_known_optimum():
    """DOpElib's third instationary example, whose optimal curve is 1 − t. The cost is that of the exact solution."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "upper": "pi"},
        time={"end": 1, "steps": 16},
        definitions={"mode": "sin(x)*sin(y)"},
        control={"kind": "distributed", "space": "constant", "gain": "mode"},
        cost={"target": "mode*((3 - 2*t - 3*exp(-2*t))/4 + (4 + 8*(1 - t))/pi^2)", "alpha": "1/pi^2"},
        method={"name": "rda", "degree": 2},
    )
    exact = 26 / (3 * np.pi**2) + 1 / 6
    coarse, fine = (abs(dcp.solve(problem.replace({"time.steps": 2 * n}), n=n).cost / exact - 1) for n in (12, 24))
    assert fine < min(coarse / 4, 1e-4)
