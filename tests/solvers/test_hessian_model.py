"""The low-rank solver: its optimum against the whole system's, and how few products with the Hessian it needs."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import null_space

import dcp
from dcp.model.constraints import Face
from dcp.solvers.quadratic.hessian_model import NystromHessian
from several import changed
from support import on_ranks
from workloads import box, dirichlet


def flux(n=4, **settings):
    """A bounded flux into a block of two materials."""
    problem = dcp.Problem(
        mesh={"shape": "box", "n": n},
        regions={"core": "0.25 < x < 0.75 and 0.25 < y < 0.75"},
        state={"diffusion": {"core": 20, "rest": 1}},
        boundary={"top": {"robin": 5}, "rest": {"neumann": 0}},
        control={"kind": "neumann", "region": "bottom", "lower": 0, "upper": 8},
        cost={"target": "1 + x*y", "alpha": 1e-6},
        solver={"tolerance": 1e-6},
    )
    return changed(problem, settings)


def plate(n=24, **settings):
    """In SI units: a heated strip of a steel plate, whose far side is to be at 450 K."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "upper": [0.4, 0.06], "n": [n, 6]},
        regions={"strip": "y < 0.02"},
        state={"diffusion": 30},
        boundary={"rest": {"robin": 200, "neumann": "200*295"}},
        control={"kind": "distributed", "region": "strip", "lower": 0, "upper": 8e6},
        observations={"face": {"region": "top", "target": 450}},
        cost={"alpha": 1e-14},
    )
    return changed(problem, settings)


CASES = {
    "flux": flux,
    "plate": plate,
    "budget": lambda: plate(control__max_integral=2.3e4),
    "dirichlet": lambda: dirichlet(1e-6, 8, control__lower=0.1, control__upper=0.7),
    "term": lambda: box(1e-6, 8, cost__state_term="state^4"),
}


def last(problem, **settings):
    return dcp.solve(changed(problem, settings)).levels[-1]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick
def test_the_model_finds_the_optimum_of_the_whole_system(name):
    own, direct = (
        dcp.solve(changed(CASES[name](), {"solver__algorithm": algorithm, "solver__tolerance": 1e-8}))
        for algorithm in ("low-rank", "direct")
    )
    assert own.cost == pytest.approx(direct.cost, rel=1e-9)
    u, reference = own.control.x.array, direct.control.x.array
    assert np.linalg.norm(u - reference) < 1e-6 * np.linalg.norm(reference)


@pytest.mark.parametrize("problem", [flux, plate])
def test_auto_takes_the_model_where_no_preconditioner_serves(problem):
    own, plain = last(problem()), last(problem(), solver__algorithm="reduced")
    assert own["solver"]["algorithm"] == "low-rank" and not own["solver"]["abandoned"]
    assert 3 * own["iterations"]["krylov"] <= plain["iterations"]["krylov"]


def test_the_products_hardly_grow_with_the_mesh():
    coarse, fine = (last(flux(n))["iterations"]["krylov"] for n in (4, 8))
    assert fine <= min(80, 2 * coarse)


@pytest.mark.quick
def test_a_sweep_keeps_the_model():
    alphas = np.geomspace(1e-3, 1e-6, 8).tolist()
    levels = dcp.sweep(flux(), {"cost.alpha": alphas}).levels
    alone = last(flux())
    assert levels[-1]["cost"] == pytest.approx(alone["cost"], rel=1e-9)
    assert sum(level["iterations"]["krylov"] for level in levels) <= 3 * alone["iterations"]["krylov"]


def test_a_sweep_of_the_equation_starts_a_new_model():
    levels = dcp.sweep(flux(), {"boundary.top.robin": [50, 5]}).levels
    assert levels[-1]["cost"] == pytest.approx(last(flux())["cost"], rel=1e-9)


def costs():
    """Small and mild, as each step is slow on ranks that share cores. Each case still has active bounds."""
    problems = [
        flux(cost__alpha=1e-3, method__name="cg"),
        plate(12, cost__alpha=1e-11),
        plate(12, cost__alpha=1e-11, control__max_integral=2.3e4),
    ]
    levels = [last(problem, solver__algorithm="low-rank") for problem in problems]
    assert all(level["control"]["at_lower"] + level["control"]["at_upper"] for level in levels)
    return [level["cost"] for level in levels]


def test_equal_costs_on_any_number_of_ranks():
    alone = costs()
    for ranks in (2, 3):
        assert on_ranks(ranks, costs) == pytest.approx(alone, rel=1e-9), ranks


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.quick
def test_the_model_is_exact_where_it_has_looked_and_never_too_large(seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(60, 60)) * np.geomspace(1, 1e-3, 60)
    K, directions = root @ root.T, random.normal(size=(40, 60))
    model = NystromHessian(MPI.COMM_SELF, 60)
    for direction in directions:
        model.learn(direction, K @ direction)
    modelled = model.rows.T @ model.rows
    assert np.allclose(modelled @ directions.T, K @ directions.T, atol=1e-8)
    assert np.linalg.eigvalsh(K - modelled).min() > -1e-8
    weights, free = random.uniform(1, 2, 60), random.uniform(size=60) < 0.7
    normals = [free * (np.arange(60) < 25), free * (np.arange(60) >= 25) * weights]
    basis = null_space(np.vstack([*normals, np.eye(60)[~free]]))
    expected = basis @ np.linalg.solve(basis.T @ (modelled + np.diag(weights)) @ basis, basis.T @ directions[0])
    assert np.allclose(model.inverse(Face(MPI.COMM_SELF, 0 * weights, free, normals), weights)(directions[0]), expected)


def learnt_model(random, size=200, rows=80):
    """A matrix whose eigenvalues span eight decades, and a model that has learnt some products with it."""
    root = random.normal(size=(size, size)) * np.geomspace(1e4, 1, size)
    K = root @ root.T
    model = NystromHessian(MPI.COMM_SELF, size)
    for direction in random.normal(size=(rows, size)):
        model.learn(direction, K @ direction)
    return K, model


@pytest.mark.quick
def test_the_inverse_follows_changing_faces_and_further_products():
    random = np.random.default_rng(0)
    K, model = learnt_model(random)
    weights = random.uniform(1e3, 2e3, 200)
    for free_count in (200, 190, 195, 195, 140, 100, 70, 50, 35, 24, 17, 12, 9, 0, 150):
        free = np.arange(200) < free_count
        load = random.normal(size=200)
        model.learn(load, K @ load)
        expected = np.zeros(200)
        expected[free] = np.linalg.solve((model.rows.T @ model.rows + np.diag(weights))[free][:, free], load[free])
        found = model.inverse(Face(MPI.COMM_SELF, 0 * weights, free, []), weights)(load)
        assert np.linalg.norm(found - expected) <= 1e-4 * np.linalg.norm(expected)


@pytest.mark.quick
def test_a_compressed_model_keeps_its_largest_modes():
    _, model = learnt_model(np.random.default_rng(0))
    weights = np.linspace(1, 9, 200)
    before = np.linalg.svd(model.rows / np.sqrt(weights), compute_uv=False)
    whole = model.rows.T @ model.rows
    model.compress(weights)
    assert np.linalg.svd(model.rows / np.sqrt(weights), compute_uv=False) == pytest.approx(before[:40])
    assert np.linalg.eigvalsh(whole - model.rows.T @ model.rows).min() > -1e-12 * whole.max()


def test_what_the_model_cannot_take_is_refused():
    with pytest.raises(dcp.InputError, match='"low-rank" needs cost'):
        last(dirichlet(1e-3, 4, "cg"), cost__norm="energy", solver__algorithm="low-rank")


@pytest.mark.parametrize("n", [12, 30])
def test_a_bound_on_the_integral_where_a_face_has_no_directions(n):
    """The controls are nearly bang-bang, so that on the way one node is free, and the integral holds it."""
    problem = plate(n, control__max_integral=2.3e4)
    level = last(problem)
    assert level["solver"]["algorithm"] == "low-rank" and not level["solver"]["abandoned"]
    assert level["cost"] == pytest.approx(last(problem, solver__algorithm="direct")["cost"], rel=1e-9)


def test_an_iterative_solvers_errors_do_not_spoil_the_model():
    """Taken at face value, its products cost 145 steps here, or end in a false optimum.

    A factorisation takes 52 steps on the wheel. That count is no fixed measure: round-off makes it 48 on the official
    build, where multigrid takes the same steps as on the wheel.
    """
    own = last(dirichlet(1e-3, 48, solver__algorithm="low-rank"), solver__state_solver="multigrid")
    assert own["iterations"]["krylov"] <= 1.25 * 52
    assert own["residuals"]["optimality"] < 1e-6


def test_a_model_that_round_off_has_spoilt_is_given_up_soon(monkeypatch):
    """The solve for the estimate starts so near its optimum that the model learns noise. It took 5000 steps."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 32},
        state={"source": "10*sin(2*pi*x)*sin(2*pi*y)"},
        boundary={"right": {"dirichlet": 0}, "rest": {"neumann": 0}},
        control={"kind": "neumann", "region": "left"},
        observations={"wall": {"region": "left", "target": 1}},
        cost={"alpha": 1e-5},
        method={"name": "hdg"},
        adapt={"goal": "cost"},
    )
    steps, learn = [], NystromHessian.learn
    monkeypatch.setattr(NystromHessian, "learn", lambda *arguments: steps.append(learn(*arguments)))
    assert dcp.solve(problem, estimate=True).estimator < 1e-3
    assert 10 < len(steps) < 400
