"""The block solver, the boundary preconditioner, multigrid, and the choice among them: by their step counts."""

from contextlib import closing
from functools import cache

import numpy as np
import pytest

import dcp
from dcp.model import matrix_linearization
from dcp.model.settings import FACTOR_UP_TO, REPAID_BY_ONE_SOLVE
from dcp.solvers.quadratic.faces.boundary_preconditioner import rational_fit
from dcp.studies.cost_evaluator import CostEvaluator
from manufactured import METHODS
from support import on_ranks
from workloads import box, dirichlet, distributed

BLOCK = {"solver__algorithm": "block", "solver__state_solver": "multigrid"}
CUBE = {"mesh__shape": "box", "state__convection": 0}
NEUMANN = {"control__kind": "neumann", "state__reaction": 1}


def steps(problem):
    return dcp.solve(problem).levels[-1]["iterations"]["krylov"]


def direct_control(problem):
    return dcp.solve(problem.replace({"solver.algorithm": "direct"})).control.x.array.copy()


def relative_error(result, exact):
    return np.linalg.norm(result.control.x.array - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("alpha", [1e-2, 1e-4, 1e-6, 1e-8])
@pytest.mark.quick
def test_steps_depend_on_neither_h_nor_alpha(alpha):
    assert max(steps(distributed(alpha, n, **BLOCK)) for n in (32, 64, 128)) <= 20


@pytest.mark.parametrize(("alpha", "cost"), [(1e-2, 0.2375322856), (1e-4, 0.03090530271), (1e-6, 0.007082024923)])
@pytest.mark.quick
def test_the_benchmark_cost(alpha, cost):
    """From an independent scikit-fem implementation."""
    assert dcp.solve(distributed(alpha, 256, **BLOCK)).cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_with_convection(method):
    for alpha in (1e-2, 1e-7):
        assert max(steps(distributed(alpha, n, method, state__convection=[5, 3], **BLOCK)) for n in (16, 48)) <= 40


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({"control__region": "west"}, 45),
        ({"cost__region": "west"}, 45),
        ({"cost__region": "west", "control__region": "west"}, 30),
        ({"control__gain": "1 + 9*x"}, 25),
        ({"control__space": "continuous", "control__degree": 1}, 20),
    ],
)
def test_part_of_the_domain(settings, most):
    assert max(steps(distributed(1e-6, n, regions__west="x < 0.5", **settings, **BLOCK)) for n in (32, 64)) <= most


@cache
def accurate_control(make, alpha):
    return direct_control(make(alpha, 24, solver__tolerance=1e-8))


@pytest.mark.parametrize("algorithm", ["reduced", "block"])
@pytest.mark.parametrize("state_solver", ["factorization", "multigrid"])
@pytest.mark.parametrize(
    ("make", "alpha"), [(distributed, 1e-2), (distributed, 1e-6), (box, 1e-5), (dirichlet, 1e-2), (dirichlet, 1e-4)]
)
def test_the_tolerance_is_the_controls_accuracy(make, alpha, algorithm, state_solver):
    for tolerance in (1e-4, 1e-8):
        problem = make(
            alpha, 24, solver__algorithm=algorithm, solver__state_solver=state_solver, solver__tolerance=tolerance
        )
        assert relative_error(dcp.solve(problem), accurate_control(make, alpha)) <= tolerance


@pytest.mark.parametrize(
    ("settings", "sizes"),
    [
        ({}, (16, 64)),
        ({"method": "cg"}, (16, 128)),
        ({"method": "hdg", "control__region": "left"}, (16, 48)),
        ({"control__degree": 0}, (16, 64)),
        ({"method": "cg", "mesh__shape": "box", "state__convection": 0}, (6, 12)),
    ],
)
def test_the_boundary_preconditioner(settings, sizes):
    assert max(steps(dirichlet(alpha, n, **settings)) for alpha in (1e-2, 1e-4) for n in sizes) <= 50


def test_the_boundary_preconditioner_for_a_flux():
    """Without it, these take 240 steps and more."""
    assert max(steps(dirichlet(1e-6, n, **NEUMANN)) for n in (32, 64)) <= 45


@pytest.mark.parametrize("alpha", [1e-7, 1e-8, 1e-10])
def test_the_flux_preconditioner_exists_for_a_tiny_alpha(alpha):
    problem = dirichlet(alpha, 32, **NEUMANN)
    assert relative_error(dcp.solve(problem), direct_control(problem)) <= 1e-6


@pytest.mark.parametrize(("power", "root"), [(0.5, 1), (1.5, 2)])
def test_the_rational_fit_holds_at_every_scale(power, root):
    for start, width, smallness in np.random.default_rng(0).uniform([-8, 0.3, -14], [8, 10, -0.6], (200, 3)):
        x = np.logspace(start, start + width, 333)

        def wanted(x, alpha=10 ** (smallness - power * start)):
            return (alpha + x**-power) ** (-1 / root)

        weights, poles = rational_fit(wanted, x[0], x[-1])
        ratios = x[:, None] / (x[:, None] + poles) @ weights / wanted(x)
        assert weights.min() > 0 and 0.7 < ratios.min() <= ratios.max() < 1.3


@pytest.mark.parametrize(
    "settings",
    [
        NEUMANN,
        NEUMANN | {"control__lower": -2, "control__upper": 1},
        {"regions__core": "hypot(x - 0.5, y - 0.5) < 0.3", "cost__region": "core"},
        {"mesh__upper": [1, 0.05]},
        {"control__gain": "0.01 + x^2"},
        {"state__convection": [15, 10]},
    ],
)
def test_the_tolerance_holds_where_the_boundary_model_is_poor(settings):
    problem = dirichlet(1e-6, 12, solver__tolerance=1e-4, solver__algorithm="reduced", **settings)
    assert relative_error(dcp.solve(problem), direct_control(problem)) <= 1e-4


def test_stretched_cells_cost_the_boundary_preconditioner_a_constant_factor():
    coarse, fine = (steps(dirichlet(1e-4, n, mesh__upper=[4, 1])) for n in (16, 64))
    assert fine <= coarse <= 120


@pytest.mark.parametrize("method", METHODS)
def test_multigrid_steps_do_not_grow(method):
    counts = []
    for n in (24, 96):
        with closing(CostEvaluator(distributed(1, n, method, solver__state_solver="multigrid"))) as cost:
            cost.point(np.ones(cost.model.controls.size))
            counts.append(cost.model.equation.linear_part.kept_solver.inner.steps)
    assert counts[1] <= min(counts[0] + 10, 50)  # to a relative residual of 1e-13


def costs_of_each_method(iterative):
    """If `iterative`, each method takes the block solver, and one takes multigrid inside the reduced solver."""
    block = BLOCK if iterative else {}
    multigrid = {"solver__state_solver": "multigrid"} if iterative else {}
    problems = [distributed(1e-5, 16, method, **block) for method in METHODS]
    problems += [box(1e-5, 16, **block), dirichlet(1e-1, 12, "hdg", **multigrid)]
    return [dcp.solve(problem).cost for problem in problems]


def test_iterative_solvers_on_two_ranks():
    by_default = costs_of_each_method(iterative=False)
    assert on_ranks(2, costs_of_each_method, True) == pytest.approx(by_default, rel=1e-7)


@pytest.mark.parametrize(
    ("problem", "choice"),
    [
        (lambda: distributed(1e-2, 16), ("reduced", "factorization")),
        (lambda: distributed(1e-8, 16), ("block", "factorization")),
        (lambda: distributed(1e-6, 200), ("block", "multigrid")),
        (lambda: distributed(1e-2, 30, mesh__shape="box"), ("block", "multigrid")),
        (
            lambda: distributed(1e-8, 100, "sipg", state__convection=[5e3, 3e3], cost__alpha=1e-12),
            ("block", "factorization"),
        ),
        (lambda: dirichlet(1e-4, 16), ("reduced", "factorization")),
    ],
)
@pytest.mark.quick
def test_auto_reports_its_choice(problem, choice):
    solver = dcp.solve(problem()).levels[-1]["solver"]
    assert (solver["algorithm"], solver["state_solver"], solver["abandoned"]) == (*choice, [])


def test_auto_falls_back_when_a_solver_stalls(monkeypatch):
    """A strongly negative reaction makes the equation indefinite, which multigrid cannot solve."""
    monkeypatch.setitem(FACTOR_UP_TO, 2, 100)
    problem = dirichlet(1e-2, 32, "cg", state__reaction=-3000)
    result = dcp.solve(problem)
    assert result.levels[-1]["solver"]["state_solver"] == "factorization"
    assert "multigrid did not" in result.levels[-1]["solver"]["abandoned"][0]
    assert relative_error(result, direct_control(problem)) < 1e-6


def test_petsc_options_pass_through():
    problem = dirichlet(1e-2, 8)
    expected = dcp.solve(problem).cost
    for options in ({"pc_factor_mat_solver_type": "petsc"}, {"pc_type": "ilu"}, {"outer_ksp_type": "gmres"}):
        assert dcp.solve(problem.replace({"solver.petsc": options})).cost == pytest.approx(expected, rel=1e-7)
    with pytest.warns(dcp.DcpWarning, match="no solver read pc_tpye"):
        dcp.solve(problem.replace({"solver.petsc": {"pc_tpye": "lu"}}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pc_type": "cholesky"}, "inaccurate"),
        ({"pc_factor_mat_solver_type": "superlu_dist"}, "transpose"),
        ({"pc_type": "no"}, "PETSc"),
    ],
)
def test_options_that_would_give_a_wrong_answer_fail(options, message):
    with pytest.raises(dcp.SolverError, match=message):
        dcp.solve(dirichlet(1e-2, 8, solver__petsc=options, solver__algorithm="reduced"))


def test_a_sweep_reuses_matrices_factors_and_the_last_control(monkeypatch):
    made = []
    original = matrix_linearization.StateSolver

    def counted(*arguments, **options):
        made.append(1)
        return original(*arguments, **options)

    monkeypatch.setattr(matrix_linearization, "StateSolver", counted)
    problem, alphas = dirichlet(1, control__lower=0.1, control__upper=0.7), [1e-3, 5e-4, 4e-4]
    levels = dcp.sweep(problem, alpha=alphas).levels
    assert [level["solver"]["reused_matrices"] for level in levels] == [False, True, True]
    assert len(made) == 1
    cold = [dcp.solve(problem, alpha=alpha).levels[-1] for alpha in alphas]
    assert [level["cost"] for level in levels] == pytest.approx([level["cost"] for level in cold], rel=1e-8)
    assert levels[-1]["iterations"]["newton"] < cold[-1]["iterations"]["newton"] / 2


def test_a_sweep_assembles_anew_what_a_value_changes():
    problem = dcp.load_problem("sipg-square", n=4)
    levels = dcp.sweep(problem, eps=[1, 0.1], alpha=[1, 0.1]).levels
    assert [level["solver"]["reused_matrices"] for level in levels] == [False, True, False, True]
    assert [level["cost"] for level in levels] == pytest.approx(
        [dcp.solve(problem, **level["settings"]).cost for level in levels]
    )


def test_the_state_solver_follows_the_number_of_solves():
    """Here one solve is faster by multigrid, and a hundred by a factorisation."""
    problem = dirichlet(1e-4, 8, control__region="left", control__lower=0.1, control__upper=0.7, **CUBE)
    runs = dcp.simulate(problem, {"control": 1}), dcp.solve(problem)
    assert [run.levels[-1]["solver"]["state_solver"] for run in runs] == ["multigrid", "factorization"]


def test_a_sweep_counts_the_solves_of_all_its_values(monkeypatch):
    monkeypatch.setitem(REPAID_BY_ONE_SOLVE, 3, 300)
    problem = dirichlet(1, 5, **CUBE)
    assert dcp.solve(problem).levels[-1]["solver"]["state_solver"] == "multigrid"
    levels = dcp.sweep(problem, alpha=np.linspace(2, 1, 12).tolist()).levels
    assert {level["solver"]["state_solver"] for level in levels} == {"factorization"}
