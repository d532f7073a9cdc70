"""Seeded mixtures of bounds on the state, sparsity and nonlinear terms, in random units."""

import numpy as np
import pytest

import dcp
from manufactured import KINDS, METHODS
from optimality import gain_left

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")

SEEDS = range(16)


def random_problem(seed):
    """The control 0 is admissible and meets the state's bounds, so there is a solution."""
    generator = np.random.default_rng(seed)
    pick, chance = generator.choice, lambda share: generator.uniform() < share
    L, k, T = (10 ** generator.uniform(-2, 2, 3)).tolist()
    dimension, method, kind = int(pick([1, 2, 2, 2, 3])), str(pick(METHODS)), str(pick(KINDS))
    size, volume = {"distributed": (10 * k * T / L**2, 1), "neumann": (k * T / L, L), "dirichlet": (T, L)}[kind]
    control = {"kind": kind, "alpha": 10 ** generator.uniform(-6, -1) * volume * (T / size) ** 2}
    control |= {} if kind == "distributed" else {"region": "left"}
    control |= {"lower": -size * pick([0, 0.5])} if chance(0.5) else {}
    control |= {"upper": size * pick([0.5, 2])} if chance(0.5) else {}
    control |= {"max_integral": 0.2 * size * L**dimension / volume} if chance(0.2) else {}
    control |= {"sparsity": 10 ** generator.uniform(-3, -1.5) * volume * T**2 / size} if chance(0.5) else {}
    control |= {"space": "constant"} if chance(0.15) else {}
    state = {"diffusion": k, "convection": [k / L * pick([0, 0, 5]), 0, 0][:dimension], "reaction": k / L**2}
    state |= {"upper": T * pick([0.1, 0.4])} if chance(0.6) else {}
    state |= {"lower": -0.05 * T} if chance(0.3) else {}
    state |= {"nonlinearity": f"{k * T / L**2 * pick([5, 200])}*(state/{T})^3"} if chance(0.4) else {}
    side = {"nonlinearity": f"{k * T / L}*((state/{T} + 1)^4 - 1)"} if chance(0.3) else {"neumann": 0}
    return dcp.Problem(
        mesh={"shape": ("interval", "rectangle", "box")[dimension - 1], "upper": L, "n": (24, 8, 4)[dimension - 1]},
        state=state,
        boundary={"right": side} | ({"rest": {"dirichlet": 0}} if dimension > 1 or kind == "distributed" else {}),
        control=control,
        cost={"target": f"{T}*cos({generator.uniform(1, 6)}*x/{L})"},
        method={"name": method, "degree": 1 if dimension == 3 else int(pick([1, 2]))},
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_the_optimality_conditions_hold(seed):
    problem = random_problem(seed)
    assert gain_left(problem, dcp.solve(problem)) < 1e-5


@pytest.mark.parametrize("algorithm", ["reduced", "block", "low-rank"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_named_algorithm_succeeds_unless_it_refuses_the_problem(seed, algorithm):
    problem = random_problem(seed)
    try:
        result = dcp.solve(problem.replace({"solver.algorithm": algorithm}))
    except dcp.InputError as refusal:
        assert f'solver.algorithm: "{algorithm}"' in str(refusal)
    else:
        assert gain_left(problem, result) < 1e-5
