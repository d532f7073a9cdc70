"""Nonlinear problems in time give one result, however few of their matrices and trajectories may be held."""

import contextlib
import itertools
import math
from collections import Counter
from unittest import mock

import numpy as np
import pytest

import dcp
from dcp.discretize import discretization
from dcp.linalg.arena import temporary_arena
from dcp.linalg.state_solver import StateSolver
from dcp.model.iterate import Iterate
from dcp.solvers.sqp import reduced
from dcp.solvers.sqp.steps import Steps
from dcp.studies.cost_evaluator import CostEvaluator
from dcp.time_stepping import equation
from dcp.time_stepping.projection import projection
from dcp.time_stepping.tangents import budget
from support import on_ranks, peak

HEATER = {"kind": "neumann", "region": "left", "space": "constant", "lower": 0, "upper": 2e5}
STEEL = {"capacity": "3.5e6 + 3e3*(state - 293)", "diffusion": "53 - 0.03*(state - 293)", "initial": 293}
RADIATION = {"right": {"nonlinearity": "0.8*5.67e-8*(state^4 - 293^4)"}}


@contextlib.contextmanager
def regime(name):
    """Treat a small problem as a large one. Yield the counts of the solvers that are made, and of the SQP steps."""
    patches = {
        "held": [],
        "grouped": [(budget, "SMALL_BYTES", 0)],
        "recomputed": [(equation, "most_held", lambda *_: None)],
        "reduced": [(budget, "SMALL_BYTES", 0), (reduced, "TRAJECTORIES_OF_FULL_STEPS", math.inf)],
    }[name]
    counts = Counter()

    def counted(key, function):
        return lambda *arguments, **options: counts.update([key]) or function(*arguments, **options)

    patches.append((StateSolver, "__init__", counted("solvers", StateSolver.__init__)))
    patches.append((Steps, "_noted", counted("steps", Steps._noted)))
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield counts


def slab(steps=6, n=6, method="cg", **changes):
    tables = {
        "mesh": {"shape": "interval", "upper": 0.06, "n": n},
        "time": {"end": 2400, "steps": steps},
        "state": STEEL,
        "boundary": RADIATION,
        "controls": {"heater": HEATER},
        "cost": {"target": "293 + 807*min(t/1600, 1)", "alpha": 1e-8},
        "method": {"name": method},
    }
    return dcp.Problem(**tables | changes)


def melting(steps=8):
    return slab(steps, state=STEEL | {"capacity": "3.6e6 + 1e9*exp(-((state - 700)/30)^2)/53"})


def all_in_the_state(method):
    """Unequal steps, data in time, and controls of the initial value and at the wall, which enter nonlinearly."""
    return dcp.Problem(
        mesh={"shape": "interval", "n": 4},
        time={"end": 0.6, "breaks": [0.1], "steps": [2, 4]},
        state={"capacity": "2 + t*state^2", "diffusion": "1 + state^2/2 + t", "convection": "0.5 + state"},
        controls={
            "wall": {"kind": "dirichlet", "region": "left", "offset": 0.3},
            "source": {"kind": "distributed", "space": "constant", "gain": "1 + t"},
            "start": {"kind": "initial", "space": "constant", "offset": 0.2},
        },
        cost={"target": "1 + x*t", "final_target": 1, "alpha": 1e-1},
        method={"name": method},
    )


PROBLEMS = {
    "steel": lambda: slab(method="sipg"),
    "radiation": lambda: slab(state={"capacity": "4e6*(1 + t/2400)", "diffusion": 40, "initial": 293}),
    "ceiling": lambda: slab(state=STEEL | {"upper": 1050}),
    "state's rate": lambda: slab(state=STEEL | {"upper": 1050, "max_rate": 0.45}),
    "rate": lambda: slab(controls={"heater": HEATER | {"max_rate": 60}}),
    "terms": lambda: slab().replace({"cost.state_term": "1e-6*(state - 293)^4/1e3"}),
    "melting": melting,
    "all in the state": lambda: all_in_the_state("cg").replace({"time.steps": [1, 3]}),
}


def outcome(name, regime_name):
    with regime(regime_name):
        result = dcp.solve(PROBLEMS[name]())
    level = result.levels[-1]
    return [result.cost, level["cost_parts"]["controls"]]


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_regime_finds_one_optimum(name):
    held = outcome(name, "held")
    for regime_name in ("grouped", "reduced"):
        assert outcome(name, regime_name) == pytest.approx(held, rel=1e-7), regime_name


@pytest.mark.parametrize("name", ["rate"])
def test_steps_with_recomputed_matrices(name):
    assert outcome(name, "recomputed") == pytest.approx(outcome(name, "held"), rel=1e-7)


@pytest.mark.parametrize(("regime_name", "ranks"), [("grouped", 3), ("reduced", 2)])
def test_in_parallel(regime_name, ranks):
    assert on_ranks(ranks, outcome, "steel", regime_name) == pytest.approx(outcome("steel", "held"), rel=1e-7)


def derivative_errors(method, state_solver="auto"):
    """Return by how much the recomputed gradient and Hessian differ from those with held matrices."""
    found = []
    for name in ("held", "recomputed"):
        problem = all_in_the_state(method).replace({"solver.state_solver": state_solver})
        with regime(name), contextlib.closing(CostEvaluator(problem)) as cost:
            comm = cost.model.comm
            u, direction = np.random.default_rng(comm.rank).uniform(0.3, 0.5, (2, cost.model.controls.size))
            own = (cost.smooth_gradient(u), cost.hessian_action(u, direction))
            found.append([np.concatenate(comm.allgather(each)) for each in own])
    return [float(np.linalg.norm(one - other) / np.linalg.norm(one)) for one, other in zip(*found, strict=True)]


@pytest.mark.parametrize("method", ["sipg", "cg", "ldg", "hdg", "rda"])
def test_recomputed_derivatives_are_exact(method):
    assert max(derivative_errors(method)) < 1e-9


def test_recomputed_derivatives_by_multigrid():
    assert max(derivative_errors("sipg", "multigrid")) < 1e-9


def test_recomputed_derivatives_on_two_ranks():
    assert max(on_ranks(2, derivative_errors, "hdg")) < 1e-9


@pytest.mark.quick
def test_finer_groups_halve_the_error():
    errors = []
    with regime("grouped"), contextlib.closing(CostEvaluator(slab(steps=24))) as cost:
        u = np.full(cost.model.controls.size, 8e4)
        at = Iterate(u, cost.state(u), np.empty(0))
        exact = cost.state_response(u, u)
        for refinement in range(5):
            with temporary_arena():
                linearization = cost.model.equation.approximate(at.y, u, refinement).linearization
                response = linearization.solve(linearization.control_load(u), cost.settings.solve_options(1e-12))
            errors.append(np.linalg.norm(response - exact) / np.linalg.norm(exact))
    assert errors[0] < 0.15
    assert all(finer < 0.6 * coarser for coarser, finer in itertools.pairwise(errors))
    assert errors[-1] < 1e-10  # a group for each node


def work(steps):
    with regime("grouped") as counts:
        result = dcp.solve(slab(steps))
    return {**counts, "sweeps": result.levels[-1]["iterations"]["sweeps"], "cost": result.cost}


def test_the_work_does_not_grow_with_the_steps():
    for counts in (work(10), work(40)):
        assert counts["solvers"] <= 20
        assert counts["steps"] <= 13
        assert counts["sweeps"] <= 130


def slope_after_hundreds_of_steps():
    problem = slab(130, n=4, state=STEEL | {"capacity": 4e6})
    with regime("held") as counts, contextlib.closing(CostEvaluator(problem)) as cost:
        gradient = cost.smooth_gradient(np.full(cost.model.controls.size, 8e4))
        return cost.model.comm.allreduce(float(gradient.sum())), counts["solvers"]


def test_hundreds_of_steps_in_parallel():
    """So many nodes share their factors however small the mesh is, as MPI has few communicators."""
    slope, solvers = on_ranks(2, slope_after_hundreds_of_steps)
    assert slope == pytest.approx(slope_after_hundreds_of_steps()[0], rel=1e-8)
    assert solvers < 100


def test_an_adjoint_reuses_its_factors():
    with regime("grouped") as counts, contextlib.closing(CostEvaluator(slab(steps=50, n=40))) as cost:
        u = np.full(cost.model.controls.size, 8e4)
        cost.state(u)
        counts.clear()
        cost.point(u)
    assert counts["solvers"] <= 25


def with_room_for(trajectories, problem):
    size = trajectories * 8 * 7 * 12
    with mock.patch.object(discretization, "available_memory", lambda _: (size, None)):
        return dcp.solve(problem)


def test_short_memory_takes_the_steps_in_the_controls():
    lean, ample = (with_room_for(count, PROBLEMS["radiation"]()) for count in (5, 1e9))
    assert lean.cost == pytest.approx(ample.cost, rel=1e-9)
    assert ample.levels[0]["curvature"] > 0
    assert lean.levels[0].get("curvature") is None


def test_short_memory_holds_a_ceiling_or_refuses_it():
    lean, ample = (with_room_for(count, PROBLEMS["ceiling"]()).levels[0] for count in (15, 1e9))
    assert lean.get("curvature") is None
    assert lean["cost"] == pytest.approx(ample["cost"], rel=1e-8)
    assert lean["state"]["max"] == pytest.approx(1050, abs=1e-5)
    assert lean["state"]["upper_multiplier"] == pytest.approx(ample["state"]["upper_multiplier"], rel=1e-5)
    with pytest.raises(dcp.InputError, match=r"at least 12 states .* room for 5"):
        with_room_for(5, PROBLEMS["ceiling"]())


@pytest.mark.parametrize(
    ("regime_name", "bounds", "most"), [("grouped", {}, 13), ("reduced", {}, 4), ("reduced", {"upper": 1050}, 16)]
)
def test_the_arrays_are_a_few_trajectories(regime_name, bounds, most):
    """The count includes the target, which changes with time. The basis is kept at one size."""
    state = STEEL | {"capacity": 4e6} | bounds
    tables = {"n": 4000, "state": state, "solver": {"tolerance": 1e-2}}
    with regime(regime_name), mock.patch.object(projection, "_MOST_STATES_FOR_CURVES", 24):
        dcp.solve(slab(2, **tables))
        few, many = (peak(slab(steps, **tables)) for steps in (10, 25))
    assert 2 < (many - few) / (8 * 4001 * 2 * 15) < most
