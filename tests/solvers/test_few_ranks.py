"""Factorisations on a few of many ranks, and iterative refinement on several."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import dcp
from dcp.linalg import few_ranks
from dcp.linalg.arena import temporary_arena
from dcp.linalg.factorization import Factorization, Singular
from dcp.linalg.few_ranks import ranks_to_factor, worth_factoring
from dcp.linalg.petsc_options import user_options
from dcp.linalg.rows import from_rows
from support import on_ranks

SIZE = 120


@pytest.mark.quick
def test_how_many_ranks_factor():
    assert [ranks_to_factor(50, ranks) for ranks in (1, 2, 3, 4, 1000)] == [1, 2, 3, 1, 1]
    assert [ranks_to_factor(rows, 1000) for rows in (0, 19_999, 20_000, 700_000, 10**7)] == [1, 1, 2, 64, 1000]


def test_more_ranks_turn_to_multigrid_sooner():
    for ranks in (1, 2, 3):
        assert worth_factoring(250_000, 250_000, ranks)
        assert not worth_factoring(250_001, 250_000, ranks)
    assert worth_factoring(125_000, 250_000, 12)
    assert not worth_factoring(126_000, 250_000, 12)
    assert worth_factoring(9_000, 9_000, 1000)  # multigrid cannot use the ranks either
    assert worth_factoring(10**9, np.inf, 1000)


def distributed(comm, whole):
    """Return the matrix with uneven shares, of which rank 0's is empty, and this rank's rows."""
    ends = SIZE * np.arange(comm.size) ** 2 // (comm.size - 1) ** 2
    own = slice(ends[comm.rank - 1] if comm.rank else 0, ends[comm.rank])
    return from_rows(comm, sparse.csr_array(whole[own]), own.stop - own.start), own


def check_solves(comm):
    generator = np.random.default_rng(0)
    whole = 9 * np.eye(SIZE) + generator.normal(size=(SIZE, SIZE)) * (generator.random((SIZE, SIZE)) < 0.05)
    x = generator.normal(size=SIZE)
    matrix, own = distributed(comm, whole)
    for least_rows, ranks in ((SIZE, 1), (SIZE // 2, 2), (1, comm.size)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(few_ranks, "LEAST_ROWS", least_rows)
            factors = Factorization(matrix, 2, group=3, many_solves=True)
            assert factors.ranks == ranks
            assert factors.solve((whole @ x)[own]) == pytest.approx(x[own], abs=1e-13)
            assert factors.solve((whole.T @ x)[own], transpose=True) == pytest.approx(x[own], abs=1e-13)
            with pytest.raises(Singular):
                Factorization(distributed(comm, whole * (np.arange(SIZE) != 7))[0], 2).solve(x[own])
    with user_options({"mat_mumps_icntl_14": 50}):
        assert Factorization(matrix, 2).ranks == comm.size


def errors_without_pivoting(comm):
    """Tiny pivots cost the factors half their digits. Return the errors without refinement, and with it."""
    generator = np.random.default_rng(1)
    pairs = [[[1e-8 * generator.uniform(1, 2), 1], [generator.uniform(1, 2), 1e-8]] for _ in range(SIZE // 2)]
    whole = sparse.block_diag(pairs).toarray()
    x = generator.normal(size=SIZE)
    matrix, own = distributed(comm, whole)
    errors = []
    for steps in (0, 3):
        with user_options({"mat_mumps_cntl_1": 0, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0}):
            factors = Factorization(matrix, 2, refinements=steps)
        errors.append(comm.allreduce(np.abs(factors.solve((whole @ x)[own]) - x[own]).max(initial=0), max))
    return errors


def solves_on_many_ranks():
    with temporary_arena():
        check_solves(MPI.COMM_WORLD)
        errors = errors_without_pivoting(MPI.COMM_WORLD)
    return errors, boundary_control()


def boundary_control():
    overrides = {"mesh.n": 4, "cost.alpha": 1e-3, "control.space": "continuous"}
    level = dcp.solve(dcp.load_problem("sipg-square", overrides)).levels[-1]
    return level["cost"]


def test_a_few_ranks_factor_for_all_and_several_refine():
    alone = boundary_control()
    (plain, refined), cost = on_ranks(4, solves_on_many_ranks)
    assert plain > 1e-10
    assert refined < 1e-14
    assert cost == pytest.approx(alone, rel=1e-10)
