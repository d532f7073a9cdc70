"""The iterative state solver at any Péclet number, against the factorisation and by its step counts."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import dcp
from dcp.linalg import multigrid
from dcp.linalg.arena import temporary_arena
from dcp.linalg.multigrid import upwinded
from dcp.linalg.rows import from_rows, to_rows
from dcp.model.settings import REPAID_BY_ONE_SOLVE
from dcp.studies.cost_evaluator import CostEvaluator
from manufactured import METHODS
from several import changed
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:.*Péclet number")
SWIRL = ["sin(pi*x/0.1)*cos(pi*y/0.1)", "-cos(pi*x/0.1)*sin(pi*y/0.1)", 0]


def duct(diffusion, n=6, **settings):
    """In SI units: a concentration that enters a duct of 10 cm with a twisting flow of 1 m/s."""
    problem = dcp.Problem(
        mesh={"shape": "box", "upper": [0.1, 0.1, 0.1], "n": n},
        state={"diffusion": diffusion, "convection": [1, "5*(z - 0.05)", "5*(0.05 - y)"]},
        boundary={"right": {"neumann": 0}},
        control={"kind": "dirichlet", "region": "left"},
        cost={"target": "sin(pi*y/0.1)*sin(pi*z/0.1)", "alpha": 1e-2},
        solver={"state_solver": "multigrid"},
    )
    return changed(problem, settings)


def steps_and_error(problem):
    """Return the adjoint's steps to a relative residual of 1e-13, and the gradient's error."""
    gradients = []
    for state_solver in ("factorization", "multigrid"):
        with closing(CostEvaluator(changed(problem, {"solver__state_solver": state_solver}))) as cost:
            gradients.append(cost.smooth_gradient(np.full(cost.model.controls.size, 0.3)))
            solver = cost.model.equation.linear_part.kept_solver.inner
    error, size = (MPI.COMM_WORLD.allreduce(v @ v) for v in (gradients[1] - gradients[0], gradients[0]))
    return solver.steps, float(np.sqrt(error / size))


@pytest.mark.parametrize("diffusion", [1e-1, 1e-3, 1e-5, 1e-9])
@pytest.mark.quick
def test_a_flow_through_the_domain_at_any_peclet_number(diffusion):
    for n in (4, 10):
        steps, error = steps_and_error(duct(diffusion, n))
        assert steps <= 20 and error < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_every_method_where_convection_dominates(method):
    steps, error = steps_and_error(duct(2e-4, method__name=method))
    assert steps <= 30 and error < 1e-10


def in_circles():
    return steps_and_error(duct(1e-7, 8, state__convection=SWIRL))


def test_closed_streamlines_get_more_fill():
    steps, error = in_circles()
    assert steps <= 400 and error < 1e-8


@pytest.mark.parametrize("method", ["cg", "sipg"])
def test_degree_two_across_a_jump_in_3d(method):
    """An ILU of single entries is indefinite for sipg here, and one of the cells' blocks is not."""
    materials = {"regions__core": "abs(x - 0.05) < 0.025", "state__diffusion": {"core": 20, "rest": 1}}
    steps, error = steps_and_error(duct(1, 4, state__convection=0, method__name=method, method__degree=2, **materials))
    assert steps <= 60 and error < 1e-10


def test_a_simulation_and_the_reduced_cost_fall_back_on_the_factorisation(monkeypatch):
    problem = duct(1e-5, 4, solver__state_solver="auto")
    expected = dcp.simulate(problem, {"control": 1}).cost
    monkeypatch.setitem(REPAID_BY_ONE_SOLVE, 3, 1)
    assert dcp.simulate(problem, {"control": 1}).levels[-1]["solver"]["state_solver"] == "multigrid"
    monkeypatch.setattr(multigrid, "FILLS", [(0, 1), (1, 1)])
    assert dcp.simulate(problem, {"control": 1}).cost == pytest.approx(expected, rel=1e-12)
    with dcp.reduced_cost(problem) as cost:
        assert cost.value(np.ones(cost.size)) == pytest.approx(expected, rel=1e-10)


def costs(state_solver):
    """Return the costs that the reduced and the block solver find with this state solver."""
    sources = {"control__kind": "distributed", "control__region": None, "cost__alpha": 1e-6}
    problems = [duct(1e-5, 4, solver__algorithm="reduced"), duct(1e-5, 4, solver__algorithm="block", **sources)]
    return [dcp.solve(changed(problem, {"solver__state_solver": state_solver})).cost for problem in problems]


@pytest.fixture(scope="module")
def factored_costs():
    return pytest.approx(costs("factorization"), rel=1e-9)


@pytest.mark.quick
def test_the_optimum_is_the_factorisation_s(factored_costs):
    assert costs("multigrid") == factored_costs


def costs_and_circles():
    return costs("multigrid"), in_circles()


def test_the_optimum_and_closed_streamlines_on_two_ranks(factored_costs):
    """Each rank's ILU sees only its own part of a circle, which takes more steps."""
    found, (steps, error) = on_ranks(2, costs_and_circles)
    assert found == factored_costs
    assert steps <= 1000 and error < 1e-8


def test_the_optimum_on_three_ranks(factored_costs):
    assert on_ranks(3, costs, "multigrid") == factored_costs


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.quick
def test_upwinding_keeps_the_row_sums_and_makes_the_matrix_monotone(seed):
    couplings, flows = (sparse.random_array((40, 40), density=0.2, rng=seed + i).toarray() for i in (0, 10))
    matrix = 30 * np.eye(40) - couplings - couplings.T + 5 * (flows - flows.T)
    with temporary_arena():
        result = to_rows(upwinded(from_rows(MPI.COMM_SELF, sparse.csr_array(matrix), 40), 1)).toarray()
    assert result.sum(axis=1) == pytest.approx(matrix.sum(axis=1))
    assert result - result.T == pytest.approx(matrix - matrix.T)
    assert (result - np.diag(np.diag(result))).max() < 1e-14


@pytest.mark.parametrize(("method", "degree"), [("sipg", 2), ("ldg", 1), ("hdg", 1)])
def test_irregular_tetrahedra(method, degree):
    """An ILU of the blocks is indefinite for these."""
    problem = dcp.load_problem("heated-block", {"solver.state_solver": "multigrid"}, method=method, degree=degree)
    steps, error = steps_and_error(problem)
    assert steps <= 60 and error < 1e-8
