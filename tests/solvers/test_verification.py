"""No level counts before its true residuals are small, whatever a solver reports."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import dcp
from dcp.linalg.arena import temporary_arena
from dcp.linalg.factorization import Factorization
from dcp.linalg.multigrid import Multigrid
from dcp.linalg.petsc_options import user_options
from dcp.linalg.rows import from_rows
from dcp.model.settings import REPAID_BY_ONE_SOLVE
from workloads import box, dirichlet, distributed

pytestmark = pytest.mark.quick


def heat(**solver):
    return dcp.Problem(
        mesh={"shape": "rectangle", "n": 8},
        state={"convection": [1, 1], "reaction": 1},
        control={"kind": "distributed"},
        cost={"target": "sin(3*x) + y", "alpha": 1e-3},
        solver=solver,
    )


HEAT_COST = 0.3632133691
"""By one factorisation of the whole system."""


@pytest.mark.parametrize(
    "solver",
    [
        {"algorithm": "reduced", "petsc": {"ksp_type": "preonly", "pc_type": "jacobi"}},
        {"algorithm": "reduced", "petsc": {"ksp_type": "richardson", "ksp_norm_type": "none", "pc_type": "sor"}},
        {"algorithm": "reduced", "petsc": {"ksp_rtol": 1e-2, "pc_type": "jacobi"}},
        {"algorithm": "block", "petsc": {"outer_ksp_type": "preonly"}},
    ],
)
def test_a_false_success_is_a_failure(solver):
    with pytest.raises(dcp.SolverError, match=r"true .*residual"):
        dcp.solve(heat(**solver))


@pytest.mark.parametrize("algorithm", ["reduced", "block"])
@pytest.mark.parametrize("petsc", [{"outer_ksp_norm_type": "none"}, {"outer_ksp_norm_type": "unpreconditioned"}])
def test_the_stopping_test_holds_under_another_norm(algorithm, petsc):
    assert dcp.solve(heat(algorithm=algorithm, petsc=petsc)).cost == pytest.approx(HEAT_COST, rel=1e-9)


def test_a_slightly_loose_state_solver_gives_a_warning():
    with pytest.warns(dcp.DcpWarning, match="short of solver.tolerance"):
        result = dcp.solve(heat(algorithm="reduced", petsc={"ksp_rtol": 2e-5, "pc_type": "ilu"}))
    assert result.cost == pytest.approx(HEAT_COST, rel=1e-6)


def test_multigrid_cannot_mislead_the_reduced_cost():
    channel = {"state__diffusion": 5e-4, "state__convection": [1, 0], "boundary__right__neumann": 0}
    channel |= {"boundary__rest__dirichlet": 0}
    problem = dirichlet(1e-2, 16, control__region="left", solver__state_solver="multigrid", **channel)
    factored = problem.replace({"solver.state_solver": "factorization"})
    with dcp.reduced_cost(problem) as cost, dcp.reduced_cost(factored) as exact:
        assert cost.value(np.ones(cost.size)) == pytest.approx(exact.value(np.ones(cost.size)), rel=1e-11)
    one_cycle = problem.replace({"solver.petsc": {"ksp_type": "preonly"}})
    with pytest.raises(dcp.SolverError, match="multigrid did not solve"):
        dcp.reduced_cost(one_cycle)


@pytest.mark.parametrize("algorithm", ["reduced", "block", "direct", "projected-gradient", "fixed-point"])
def test_the_residuals_are_recorded(algorithm):
    residuals = dcp.solve(box(1e-3, 6, solver__algorithm=algorithm, solver__tolerance=1e-9)).levels[-1]["residuals"]
    assert list(residuals) == ["state", "adjoint", "optimality"]
    assert 0 < max(residuals.values()) < 1e-7


@pytest.mark.parametrize("method", ["sipg", "hdg"])
@pytest.mark.parametrize(("L", "D", "G"), [(1e-6, 1e-9, 1e-6), (1e4, 1e3, 1e-12)])
def test_the_whole_system_is_factored_in_any_units(method, L, D, G):
    def cost(L, D, G):
        units = {"mesh__upper": L, "state__diffusion": D, "control__gain": G, "cost__target": 1}
        return dcp.solve(distributed(1e-5 * (G * L**2 / D) ** 2, 6, method, solver__algorithm="direct", **units)).cost

    assert cost(L, D, G) == pytest.approx(L**2 * cost(1, 1, 1), rel=1e-10, abs=0)


def test_another_error_of_mumps_is_not_called_singular(tmp_path, monkeypatch):
    monkeypatch.setenv("MUMPS_OOC_TMPDIR", str(tmp_path / "missing"))
    with (
        temporary_arena(),
        user_options({"mat_mumps_icntl_22": 1}),
        pytest.raises(dcp.SolverError, match=r"INFOG\(1\) = -90"),
    ):
        Factorization(from_rows(MPI.COMM_SELF, sparse.eye_array(5, format="csr"), 5), 2)


def test_a_simulation_falls_back_if_multigrid_is_wrong(monkeypatch):
    problem = dcp.load_problem("sipg-square", n=4)
    expected = dcp.simulate(problem).cost
    solve = Multigrid.solve
    monkeypatch.setitem(REPAID_BY_ONE_SOLVE, 2, 0)
    monkeypatch.setattr(Multigrid, "solve", lambda *arguments: 1.01 * solve(*arguments))
    result = dcp.simulate(problem)
    assert result.levels[-1]["solver"]["state_solver"] == "factorization"
    assert result.cost == pytest.approx(expected, rel=1e-12)
