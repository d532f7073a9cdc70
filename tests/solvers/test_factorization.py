"""The direct solvers and the sparse sums beneath the optimisers, against SciPy."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import linalg, sparse

from dcp.linalg.arena import temporary_arena
from dcp.linalg.factorization import Factorization
from dcp.linalg.matrices import block_inverse, padded
from dcp.linalg.petsc_options import user_options
from dcp.linalg.rows import from_rows, to_rows

pytestmark = [pytest.mark.quick, pytest.mark.stacks]

SIZE = 60


@pytest.fixture(autouse=True)
def arena():
    with temporary_arena():
        yield


def random_rows(seed):
    return sparse.random_array((SIZE, SIZE), density=0.1, format="csr", rng=seed)


def package_that_solves(rows, group):
    factors = Factorization(from_rows(MPI.COMM_SELF, rows.copy(), SIZE), 2, group=group, many_solves=True)
    x = np.linspace(1, 2, SIZE)
    assert factors.solve(rows @ x) == pytest.approx(x, rel=1e-11)
    assert factors.solve(rows.T @ x, transpose=True) == pytest.approx(x, rel=1e-11)
    return factors.ksp.getPC().getFactorSolverType()


@pytest.mark.parametrize("group", range(1, 7))
def test_own_factors_solve_with_the_matrix_and_its_transpose(group):
    rows = random_rows(group) + 6 * sparse.eye_array(SIZE)
    assert package_that_solves(rows, group) == "petsc"
    assert package_that_solves(rows + rows.T, group) == "petsc"


@pytest.mark.parametrize("group", [1, 3])
@pytest.mark.parametrize("pivot", [0, 1e-9])
def test_a_matrix_that_needs_pivoting_goes_to_mumps(pivot, group):
    swap = sparse.kron([[pivot, 1.7], [2.3, pivot]], sparse.eye_array(SIZE // 2), format="csr")
    assert package_that_solves(sparse.csr_array(swap), group) == "mumps"


def test_options_for_mumps_reach_it():
    with user_options({"mat_mumps_icntl_7": 0}):
        assert package_that_solves(random_rows(0) + 6 * sparse.eye_array(SIZE), 3) == "mumps"


@pytest.mark.parametrize("full", [True, False])
def test_a_block_diagonal_matrix_is_inverted_with_or_without_all_its_entries(full):
    blocks = np.random.default_rng(0).normal(size=(SIZE // 3, 3, 3)) + 5 * np.eye(3)
    blocks[4, 0, 1] *= full
    rows = sparse.csr_array(linalg.block_diag(*blocks))
    inverse = to_rows(block_inverse(from_rows(MPI.COMM_SELF, rows.copy(), SIZE), 3))
    assert (inverse @ rows).toarray() == pytest.approx(np.eye(SIZE), abs=1e-14)


@pytest.mark.parametrize("seed", range(3))
def test_a_padded_matrix_has_room_for_the_other(seed):
    a, b = random_rows(seed), random_rows(seed + 10)
    a.data[::3] = 0
    other = from_rows(MPI.COMM_SELF, b.copy(), SIZE)
    matrix = padded(from_rows(MPI.COMM_SELF, a.copy(), SIZE), other)
    assert padded(matrix, other) is matrix
    matrix.axpy(2.0, other, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    assert np.array_equal(to_rows(matrix).toarray(), (a + 2 * b).toarray())
