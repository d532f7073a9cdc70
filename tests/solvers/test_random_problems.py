"""Random small problems against a dense solution.

dcp's own algorithms must find it. Only a gradient method with few steps, or a solver with ill-suited PETSc options, may
instead fail with a clear message.

dcp solves the problem in odd units, and the dense solution is that of its twin without units. For a longer search, set
DCP_RANDOM_PROBLEMS to the number of problems.
"""

import os
from contextlib import closing

import numpy as np
import pytest
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import brentq, lsq_linear

import dcp
from dcp.discretize.discretization import Discretization
from dcp.mesh.build import build_domain
from manufactured import KINDS, METHODS

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")

MUST_SUCCEED = [
    {"algorithm": "direct"},
    *(
        {"algorithm": algorithm, "state_solver": state_solver}
        for algorithm in ("reduced", "block", "low-rank")
        for state_solver in ("factorization", "multigrid")
    ),
]
MAY_FAIL = [
    {"algorithm": "projected-gradient", "max_iterations": 300},
    {"algorithm": "fixed-point", "max_iterations": 100},
    {"petsc": {"ksp_type": "preonly", "pc_type": "gamg"}},
    {"petsc": {"ksp_type": "minres", "pc_type": "jacobi"}},
    {"petsc": {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_norm_type": "none", "ksp_max_it": 10}},
    {"algorithm": "block", "petsc": {"outer_ksp_type": "minres"}},
    {"algorithm": "block", "petsc": {"outer_ksp_type": "preonly"}},
    {"algorithm": "block", "petsc": {"outer_ksp_type": "fgmres"}},
    {"algorithm": "reduced", "petsc": {"outer_ksp_norm_type": "none"}},
    {"algorithm": "reduced", "petsc": {"outer_ksp_norm_type": "unpreconditioned"}},
]
SOLVERS = MUST_SUCCEED + MAY_FAIL
SURROGATES = [{"algorithm": "surrogate", "state_solver": kind} for kind in ("factorization", "multigrid")]
SHAPES = [(method, kind, 2) for method in METHODS for kind in KINDS]
SHAPES += [("sipg", "neumann", 3), ("cg", "distributed", 1)]
"""Each compiles its own forms. All else that is random reaches them as constants."""


def draw(seed):
    random = np.random.default_rng(seed)
    method, kind, dimension = SHAPES[seed % len(SHAPES)]
    low = random.uniform(-1, 0.5)
    return {
        "method": method,
        "kind": kind,
        "dimension": dimension,
        "n": int(random.integers(*[(8, 30), (4, 7), (2, 4)][dimension - 1])),
        "contrast": 10 ** random.uniform(-3, 4),
        "radius": random.uniform(0.2, 0.7),
        "speed": 10 ** random.uniform(-2, 0 if method == "cg" else 2.5),
        "absorption": 10 ** random.uniform(-2, 2),
        "alpha": 10 ** random.uniform(-7, 0),
        "bounds": [(None, None), (low, None), (low, low + random.uniform(0.2, 3))][random.integers(3)],
        "mean": low + random.uniform(0.05, 0.5) if random.random() < 0.25 else None,
        "units": 10 ** random.uniform([-6, -9, -6, -3], [3, 3, 6, 3]),
        "solvers": [SOLVERS[i] for i in random.permutation(len(SOLVERS))[:4]],
        "uses_size": random.random() < 0.5,
        "means": {},
        "tracks_field": True,
    }


def draw_with_means(seed):
    """Return a case with a target and a weight for the state's mean in some cells, and on a boundary."""
    random = np.random.default_rng([seed, 1])
    means = {region: (random.uniform(-1, 1), 10 ** random.uniform(-2, 2)) for region in ("half", "left")}
    return draw(seed) | {"means": means, "tracks_field": random.random() < 0.5}


def problem_in(units, case):
    """Return the problem in units of length L, diffusion D, control U and state T, and the unit of its cost."""
    (L, D, U, T), d, kind = units, case["dimension"], case["kind"]
    own = d if kind == "distributed" else d - 1
    datum = {"distributed": 20 * D * T / L**2, "neumann": 3 * D * T / L, "dirichlet": T}[kind]
    lower, upper = (None if bound is None else U * bound for bound in case["bounds"])
    distance = " + ".join(f"({axis}/L - 0.4)^2" for axis in "xyz"[:d])
    extent = ("size(body)" if kind == "distributed" else "size(left)") if case["uses_size"] else L**own
    field_target = f"T*sin(4*{'xy'[d > 1]}/L)"
    problem = dcp.Problem(
        regions={"body": "x > 0", "half": "x < 0.49*L"},
        parameters={"L": L, "D": D, "T": T, **{key: case[key] for key in ("contrast", "radius", "absorption")}},
        mesh={"shape": ("interval", "rectangle", "box")[d - 1], "n": case["n"], "upper": L},
        state={
            "diffusion": f"D*where({distance} < radius^2, contrast, 1)",
            "convection": [case["speed"] * D / L * share for share in (1, 0.4, -0.3)[:d]],
            "reaction": "absorption*D/L^2",
        },
        boundary={"right": {"dirichlet": T / 4}, "rest": {"robin": case["speed"] * D / L}},
        control={
            "kind": kind,
            "region": None if kind == "distributed" else "left",
            "gain": datum / U,
            "robin": case["speed"] * D / L if kind == "neumann" else None,
            "lower": lower,
            "upper": upper,
            "max_integral": None if case["mean"] is None else f"{case['mean'] * U}*{extent}",
        },
        observations={
            region: {"measure": "mean", "region": region, "target": T * target, "weight": weight * L**d}
            for region, (target, weight) in case["means"].items()
        },
        cost={
            "target": field_target if case["tracks_field"] else None,
            "alpha": case["alpha"] * T**2 * L ** (d - own) / U**2,
        },
        method={"name": case["method"]},
    )
    return problem, T**2 * L**d


def dense_optimum(problem, mean):
    """Return the least cost and its control, by LAPACK and SciPy's bounded least squares."""
    with closing(Discretization(problem, build_domain(problem))) as discretization:
        model = discretization.model
        equation, misfit, cost = model.equation, model.cost_for_scales, model.controls.constraints
        A = np.block([[block[:, :] for block in row] for row in equation.linear_part.A.blocks])
        B, N = (matrix[:, :] for matrix in (equation.linear_part.B, model.controls.metric.N.assembled()))
        M = np.array([misfit.M.apply(unit) for unit in np.eye(len(A))])
        S, y0 = np.linalg.solve(A, B), np.linalg.solve(A, equation.f)
        H, g = S.T @ M @ S + N, S.T @ (M @ y0 - misfit.d)
        constant, free = misfit.constant + y0 @ M @ y0 / 2 - misfit.d @ y0, cost.lower < cost.upper
        u = np.where(free, 0, cost.lower)
    root = cholesky(H[np.ix_(free, free)])

    def minimiser(multiplier):
        load = -solve_triangular(root, (g + H @ np.where(free, 0, u) + multiplier * cost.integrals)[free], trans="T")
        u[free] = lsq_linear(root, load, (cost.lower[free], cost.upper[free]), "bvls", tol=1e-15, max_iter=10_000).x
        return u

    if mean is not None and cost.integrals @ minimiser(0) > mean:
        minimiser(brentq(lambda t: cost.integrals @ minimiser(t) - mean, 0, 1e6, xtol=1e-30, rtol=1e-14, maxiter=500))
    else:
        minimiser(0)
    return constant + g @ u + u @ H @ u / 2, u


def check_solvers(case, solvers):
    least, control = dense_optimum(problem_in(np.ones(4), case)[0], case["mean"])
    problem, unit = problem_in(case["units"], case)
    for solver in solvers:
        try:
            result = dcp.solve(problem.replace({"solver": solver}))
        except dcp.SolverError as error:
            if solver not in MAY_FAIL:
                error.add_note(f"solver = {solver}")
                raise
            assert "singular" not in str(error) and "MatMult" not in str(error), solver
            continue
        warned = any("solver.tolerance" in message for message in result.warnings)
        assert result.cost / unit == pytest.approx(least, rel=1e-4 if warned else 1e-7), solver
        error = np.linalg.norm(result.control.x.array / case["units"][2] - control) / (np.linalg.norm(control) + 1e-3)
        assert error < (1e-2 if warned else 1e-5), solver


@pytest.mark.parametrize("seed", range(int(os.environ.get("DCP_RANDOM_PROBLEMS", 3 * len(SHAPES)))))
def test_right_or_a_clear_failure(seed):
    case = draw(seed)
    check_solvers(case, [{}, *case["solvers"]])


@pytest.mark.parametrize("seed", range(int(os.environ.get("DCP_RANDOM_PROBLEMS", len(SHAPES)))))
def test_means_are_right_or_a_clear_failure(seed):
    case = draw_with_means(seed)
    check_solvers(case, [{}, *(solver for solver in case["solvers"] if solver.get("algorithm") != "block")])


@pytest.mark.parametrize("seed", range(int(os.environ.get("DCP_RANDOM_PROBLEMS", 2 * len(SHAPES)))))
def test_the_surrogate_is_right_or_refused_by_name(seed):
    case = draw_with_means(seed) if seed % 2 else draw(seed)
    solver = SURROGATES[seed // 2 % 2]
    if case["method"] in ("cg", "rda"):
        with pytest.raises(dcp.InputError, match='"surrogate" needs sipg, ldg or hdg'):
            check_solvers(case, [solver])
    else:
        check_solvers(case, [solver])


@pytest.mark.parametrize("seed", [20, 31])
def test_the_block_solver_at_a_tiny_alpha(seed):
    check_solvers(draw(seed), [{"algorithm": "block"}])
