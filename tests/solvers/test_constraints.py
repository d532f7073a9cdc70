"""The answer is the minimiser of the discrete problem, whichever optimiser finds it."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import Bounds, LinearConstraint, linprog, minimize

import dcp
from dcp.model.constraints import Constraints, IntegralBound
from dcp.problem.model import spec_of
from support import on_ranks
from workloads import box, dirichlet, distributed

LINEAR = {"control__space": "continuous", "control__degree": 1}
ENERGY = {"method": "cg", "cost__norm": "energy"}
PROBLEMS = {
    "bounds": lambda: box(1e-4, 6),
    "bounds on a continuous control": lambda: box(1e-4, 6, **LINEAR),
    "bounds that are fields": lambda: box(
        1e-4, 4, control__degree=1, control__lower="10*x", control__upper="12 + 20*y"
    ),
    "integral from above": lambda: distributed(1e-4, 6, control__max_integral=3),
    "integral from below": lambda: distributed(1e-2, 6, control__min_integral=9, **LINEAR),
    "integral fixed": lambda: distributed(1e-3, 6, control__min_integral=2, control__max_integral=2),
    "integral that is not active": lambda: box(1e-4, 6, control__max_integral=24),
    "bounds and integral": lambda: box(1e-5, 6, control__max_integral=10),
    "bounds and integral, quadratic": lambda: box(1e-4, 3, control__max_integral=10, control__degree=2),
    "variational": lambda: box(1e-4, 3, control__space="quadrature", control__degree=4),
    "state term": lambda: box(1e-4, 6, cost__state_term="state^4"),
    "control term": lambda: box(1e-5, 6, cost__control_term="1e-5*abs(control)^3", control__max_integral=10, **LINEAR),
    "dirichlet": lambda: dirichlet(1e-4, 6, control__lower=0.1, control__upper=0.7),
    "energy norm": lambda: dirichlet(
        1e-3, 6, control__lower=0.1, control__upper=0.7, control__max_integral=1.5, **ENERGY
    ),
    "boundary term on a trace": lambda: dirichlet(
        1e-2,
        4,
        "hdg",
        control__kind="neumann",
        state__reaction=1,
        control__upper=0.3,
        cost__boundary_term="exp(state)/10",
    ),
}


def by_scipy(problem):
    """Return the least cost that SciPy's SLSQP finds, and the reduced cost's data."""
    table = spec_of(problem).settings.control
    limits = [-np.inf if table.min_integral is None else table.min_integral, table.max_integral or np.inf]
    with dcp.reduced_cost(problem) as cost:
        scale = 1 / cost.hessian_action(np.ones(cost.size), np.ones(cost.size)).max()
        found = minimize(
            lambda u: (scale * cost.value(u), scale * cost.gradient(u)),
            np.clip(np.ones(cost.size), cost.lower, cost.upper),
            jac=True,
            method="SLSQP",
            bounds=Bounds(cost.lower, cost.upper),
            constraints=[LinearConstraint(cost.integrals, *limits)] if np.isfinite(limits).any() else [],
            options={"ftol": 1e-13, "maxiter": 2000},
        )
        return found.fun / scale, cost.lower, cost.upper, limits


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.quick
def test_minimiser_is_scipys(name):
    problem = PROBLEMS[name]().replace({"solver.tolerance": 1e-10})
    least, lower, upper, limits = by_scipy(problem)
    for algorithm in ["reduced", "direct", "block"][: 2 if name == "energy norm" else 3]:
        result = dcp.solve(problem.replace({"solver.algorithm": algorithm}))
        u, active = result.control.x.array, result.active_set.x.array
        assert result.cost == pytest.approx(least, rel=1e-7), algorithm
        assert np.all((lower <= u) & (u <= upper))
        assert limits[0] - 1e-9 <= result.levels[-1]["control"]["integral"] <= limits[1] + 1e-9
        assert u[active < 0] == pytest.approx(lower[active < 0], abs=1e-8)
        assert u[active > 0] == pytest.approx(upper[active > 0], abs=1e-8)


def costs_of_all_problems():
    return {name: dcp.solve(make().replace({"solver.tolerance": 1e-10})).cost for name, make in PROBLEMS.items()}


def test_constraints_on_two_ranks():
    alone = costs_of_all_problems()
    assert on_ranks(2, costs_of_all_problems) == pytest.approx(alone, rel=1e-9)


def random_problem(seed):
    random = np.random.default_rng(seed)
    alpha, low, width = 10 ** random.uniform(-8, -1), random.uniform(-1, 1), 10 ** random.uniform(-1, 1)
    make, scale, size, settings = [
        (box, 15, 1, {}),
        (box, 15, 1, LINEAR),
        (dirichlet, 0.3, 4, {}),
        (dirichlet, 0.3, 4, ENERGY),
    ][seed % 4]
    bounds = {"control__lower": scale * low, "control__upper": scale * (low + width) if random.random() < 0.7 else None}
    for key in random.permutation(["control__min_integral", "control__max_integral", None])[: random.integers(2)]:
        bounds |= {key: size * scale * (low + width * random.uniform(0.05, 0.95))} if key else {}
    algorithm = random.choice(["auto", "reduced", "direct"])
    return make(
        alpha,
        int(random.integers(3, 9)),
        solver__tolerance=1e-9,
        solver__algorithm=str(algorithm),
        **settings,
        **bounds,
    )


@pytest.mark.parametrize("seed", range(24))
def test_no_admissible_direction_descends(seed):
    """The linearised cost, minimised over the admissible controls nearby, bounds what is left to gain."""
    problem = random_problem(seed)
    result, table = dcp.solve(problem), spec_of(problem).settings.control
    with dcp.reduced_cost(problem) as cost:
        u, gradient = result.control.x.array, cost.gradient(result.control.x.array)
        limits = [
            (sign, limit) for sign, limit in ((-1, table.min_integral), (1, table.max_integral)) if limit is not None
        ]
        assert all(sign * (cost.integrals @ u - limit) < 1e-7 for sign, limit in limits)
        best = linprog(
            1e8 * gradient,
            A_ub=[sign * cost.integrals for sign, _ in limits] or None,
            b_ub=[sign * limit for sign, limit in limits] or None,
            bounds=np.column_stack([np.maximum(cost.lower, u - 1), np.minimum(cost.upper, u + 1)]),
        )
        assert gradient @ (u - best.x) < 1e-8 * result.cost


def test_clipping_the_free_optimum_is_worse():
    clipped = np.clip(dcp.solve(distributed(1e-6)).control.x.array, 0, 25)
    with dcp.reduced_cost(box(1e-6)) as cost:
        assert dcp.solve(box(1e-6)).cost < 0.5 * cost.value(clipped)


@pytest.mark.parametrize("algorithm", ["projected-gradient", "fixed-point"])
@pytest.mark.parametrize("settings", [{}, {"control__max_integral": 6}, LINEAR])
def test_the_papers_iterations_find_their_own_step(algorithm, settings):
    """With a step of 1, both diverge at this alpha."""
    problem = box(5e-4, 8, solver__tolerance=1e-8, **settings)
    result = dcp.solve(problem.replace({"solver.algorithm": algorithm}))
    assert result.control.x.array == pytest.approx(dcp.solve(problem).control.x.array, abs=1e-5)
    assert result.levels[-1]["iterations"]["gradient"] < 500


@pytest.mark.parametrize("algorithm", ["projected-gradient", "fixed-point", "reduced", "block"])
def test_an_iteration_that_does_not_converge_says_so(algorithm):
    with pytest.raises(dcp.SolverError, match="converge"):
        dcp.solve(distributed(1e-8, 8, solver__algorithm=algorithm, solver__max_iterations=3))


@pytest.mark.parametrize(("alpha", "most"), [(1e-2, 3), (1e-4, 7), (1e-6, 18), (1e-8, 30)])
def test_newton_steps_do_not_grow_with_the_mesh(alpha, most):
    steps = [dcp.solve(box(alpha, n)).levels[-1]["iterations"]["newton"] for n in (16, 32, 64)]
    assert max(steps) <= most
    assert steps[-1] <= steps[0] + 3


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({"control__lower": 0.1, "control__upper": 0.7}, 25),
        ({"control__lower": 0.1, "control__upper": 0.7, **ENERGY}, 25),
        ({"control__kind": "neumann", "state__reaction": 1, "control__lower": -2, "control__upper": 1}, 45),
    ],
)
def test_boundary_controls_do_not_cycle_at_tiny_alpha(settings, most):
    problem = dirichlet(1e-8, 12, **settings)
    result = dcp.solve(problem)
    assert result.levels[-1]["iterations"]["newton"] <= most
    assert result.cost == pytest.approx(dcp.solve(problem.replace({"solver.algorithm": "direct"})).cost, rel=1e-8)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (box, {"control__upper": None, "control__max_integral": 30}),
        (box, {"control__upper": None, "control__max_integral": 20, "control__degree": 1}),
        (dirichlet, {"control__lower": 0.1, "control__max_integral": 1.2}),
        (
            dirichlet,
            {"control__kind": "neumann", "state__reaction": 1, "control__lower": -1, "control__max_integral": -0.3},
        ),
    ],
)
def test_one_bound_and_the_integral_settle_at_tiny_alpha(make, settings):
    problem = make(1e-8, 16, solver__tolerance=1e-10, **settings)
    result = dcp.solve(problem)
    assert result.levels[-1]["iterations"]["newton"] <= 35
    with dcp.reduced_cost(problem) as cost:
        u = result.control.x.array
        multiplier = result.levels[-1]["control"]["integral_multiplier"]
        pull = cost.gradient(u) / cost.integrals + multiplier
        scale = np.abs(cost.gradient(0 * u) / cost.integrals).max()
        assert multiplier > 0 and cost.integrals @ u == pytest.approx(settings["control__max_integral"])
        assert np.abs(np.where(u > cost.lower, pull, np.minimum(pull, 0))).max() < 1e-9 * scale


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"control__lower": "30*x"}, "lower is above upper"),
        ({"control__min_integral": 26}, "min_integral.*at most 25"),
        ({"control__max_integral": -1}, "max_integral.*at least 0"),
        ({"control__min_integral": 2, "control__max_integral": 1}, "min_integral is above max_integral"),
    ],
)
def test_infeasible_constraints_are_refused(settings, message):
    with pytest.raises(dcp.InputError, match=message):
        dcp.solve(box(1e-2, 4, **settings))


def test_only_one_control_is_feasible():
    assert dcp.solve(box(1e-2, 4, control__min_integral=25)).control.x.array == pytest.approx(25)


@pytest.mark.parametrize("algorithm", ["reduced", "block", "direct"])
def test_a_zero_optimum(algorithm):
    """No relative accuracy can be asked of it."""
    attained = {"state__source": 1, "cost__target": "x*(1 - x)/2", "mesh__shape": "interval", "method__degree": 2}
    result = dcp.solve(distributed(1e-4, 8, solver__algorithm=algorithm, **attained))
    assert result.control.x.array == pytest.approx(0, abs=1e-9)
    assert not result.warnings


@pytest.mark.parametrize("seed", range(20))
def test_projection_is_the_nearest_admissible_point(seed):
    random = np.random.default_rng(seed)
    lower, weights, integrals = -random.uniform(0, 1, 12), random.uniform(0.1, 2, 12), random.uniform(-0.2, 1, 12)
    upper = np.where(random.random(12) < 0.3, np.inf, random.uniform(0, 1, 12))
    constraints = Constraints(MPI.COMM_SELF, lower, upper, integrals, (IntegralBound(slice(None), -0.2, 0.3),))
    w = random.normal(0, 3, 12)
    u = constraints.project(w, weights).u
    assert np.all((lower <= u) & (u <= upper))
    assert -0.2 - 1e-12 <= integrals @ u <= 0.3 + 1e-12
    for _ in range(20):
        other = constraints.project(random.normal(0, 1, 12), weights).u
        assert (weights * (w - u)) @ (other - u) <= 1e-10


def test_projection_meets_the_integral_from_far_away():
    """One node takes up what the integral leaves, though that is below the round-off of its distance."""
    constraints = Constraints(
        MPI.COMM_SELF, np.zeros(3), np.full(3, np.inf), np.ones(3), (IntegralBound(slice(None), -np.inf, 0.5),)
    )
    nearest = constraints.project(np.array([3e18, 1e18, -2e18]), np.ones(3))
    assert nearest.u == pytest.approx([0.5, 0, 0]) and nearest.multipliers == pytest.approx([3e18])
