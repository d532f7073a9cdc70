"""Controls that the state hardly sees: the interior point method, and the accuracy of the last step."""

import numpy as np
import pytest

import dcp
from dcp.solvers.quadratic import newton
from support import on_ranks
from workloads import box, dirichlet

NEUMANN = {"control__kind": "neumann", "state__reaction": 1, "control__lower": -2.5, "control__upper": 4.5}
RICH = {"control__degree": 1, "control__lower": -80, "control__upper": 100, "state__reaction": 100}
HARD = {
    "three controls for each unknown": lambda: box(2e-9, 8, "rda", state__diffusion=0.01, **RICH),
    "a flux at an outflow": lambda: dirichlet(
        8e-4, 12, "rda", state__diffusion=1e-4, state__convection=[0, 0.5], **NEUMANN
    ),
}
EASY = {
    "box": lambda: box(1e-6, 8),
    "lower": lambda: box(1e-7, 8, control__upper=None, control__max_integral=14),
    "equality": lambda: box(1e-6, 8, control__min_integral=10, control__max_integral=10),
    "term": lambda: box(1e-6, 8, cost__state_term="state^4"),
    "dirichlet": lambda: dirichlet(1e-6, 8, control__lower=0.1, control__upper=0.7, control__min_integral=2),
    "energy": lambda: dirichlet(1e-6, 8, "cg", cost__norm="energy", control__lower=0.1, control__upper=0.7),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.quick
def test_the_optimum_is_found_where_newton_crawls(name):
    problem = HARD[name]().replace({"solver.tolerance": 1e-9})
    result = dcp.solve(problem)
    assert result.levels[-1]["iterations"]["newton"] <= 70
    with dcp.reduced_cost(problem) as cost:
        u = result.control.x.array
        gradient = cost.gradient(u)
        assert gradient @ (u - np.where(gradient > 0, cost.lower, cost.upper)) < 1e-8 * result.cost  # the duality gap


def costs_from_within(algorithm):
    """Newton's method gives up at once, and is not left the steps to finish alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(newton, "PATIENCE", 1)
        patch.setattr(newton, "LAST_STEPS", 0)
        names = [name for name in EASY if (name, algorithm) != ("energy", "block")]
        settings = {"solver.algorithm": algorithm, "solver.tolerance": 1e-8}
        return {name: dcp.solve(EASY[name]().replace(settings)).cost for name in names}


@pytest.fixture(scope="module")
def newtons_costs():
    return {name: dcp.solve(make()).cost for name, make in EASY.items()}


@pytest.mark.parametrize(("algorithm", "ranks"), [("reduced", 1), ("block", 1), ("direct", 1), ("direct", 2)])
def test_the_interior_point_method_finds_newtons_optimum(newtons_costs, algorithm, ranks):
    found = costs_from_within(algorithm) if ranks == 1 else on_ranks(ranks, costs_from_within, algorithm)
    assert found == pytest.approx({name: newtons_costs[name] for name in found}, rel=1e-7)


@pytest.mark.quick
def test_a_mode_that_the_boundary_preconditioner_misjudges():
    """On so coarse a mesh, LDG has a control that costs little more than α."""
    problem = dirichlet(
        1.1e-9,
        3,
        "ldg",
        mesh__upper=[3, 1],
        state={"diffusion": 100, "convection": [10, 0.5], "reaction": 1},
        control={"kind": "dirichlet", "region": ["left", "top"], "lower": -6.15, "upper": 6.39},
        method__quadrature=None,
        solver__tolerance=1e-8,
    )
    found, exact = (dcp.solve(problem.replace({"solver.algorithm": name})) for name in ("reduced", "direct"))
    assert found.control.x.array == pytest.approx(exact.control.x.array, abs=1e-6)
