"""A field control in time takes a few vectors, and no matrix over space and time."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg, sparse

import dcp
from dcp.linalg import operators
from dcp.linalg.arena import temporary_arena
from dcp.linalg.rows import diagonal_rows, from_rows
from dcp.mesh.checks import limits
from dcp.problem.model import spec_of
from dcp.solvers.quadratic import newton
from rod import CONTROLS, FIXED, rod
from support import on_ranks, peak

BOX = {"lower": -1, "upper": "1 + t"}
FIELD = CONTROLS["distributed"] | BOX
CASES = {
    "continuous": ({"u": FIELD}, {}, "cg"),
    "discontinuous": ({"u": FIELD}, {}, "sipg"),
    "smooth": ({"u": FIELD | {"smoothness": 1e-4}}, {}, "cg"),
    "several": ({"u": FIELD, "flux": CONTROLS["neumann"] | BOX, "start": CONTROLS["initial"]}, {}, "cg"),
    "term": ({"u": FIELD}, {"control_term": "0.01*(1 + t)*control^4"}, "cg"),
    "interior": ({"u": FIELD}, {}, "cg"),
}


def heating(steps, **control):
    return dcp.Problem(
        mesh={"shape": "interval", "n": 4000},
        time={"end": 1, "steps": steps},
        control={"kind": "distributed", **control},
        cost={"target": "where(x < 0.5, 1, 0)", "alpha": 1e-3},
        method={"name": "cg"},
    )


@pytest.mark.parametrize(("control", "most"), [({}, 16), ({"lower": 0, "upper": 8}, 26)])
def test_the_arrays_are_a_few_controls(control, most):
    """The count includes the trajectory, and three vectors of zeros that the system never gives memory to."""
    dcp.solve(heating(1, **control))
    few, many = (peak(heating(steps, **control)) for steps in (5, 15))
    assert 5 < (many - few) / (8 * 4001 * 2 * 10) < most


def check_recurring_blocks():
    """Compare a matrix in pieces with the dense one, and return how many pieces are stored. A rank may have no rows."""
    comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)
    blocks, copies = [rng.uniform(1, 2, (n, n)) for n in (3, 8, 1)], [10, 5, 1]
    shares = [np.array_split(np.arange(len(block)), comm.size)[comm.rank] for block in blocks]
    whole = linalg.block_diag(*(block for block, n in zip(blocks, copies, strict=True) for _ in range(n)))
    mine = np.concatenate(
        [np.tile(np.isin(range(len(block)), share), n) for block, share, n in zip(blocks, shares, copies, strict=True)]
    )
    x = rng.uniform(-1, 1, len(whole))
    with temporary_arena(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(operators, "LEAST_BLOCK_ROWS", 7 // comm.size)
        own_rows = [sparse.csr_array(block[share]) for block, share in zip(blocks, shares, strict=True)]
        N = operators.repeated(comm, own_rows, copies)
        twice = N.scaled(3.0).plus(N, -1.0)
        shifted = N.plus(operators.Sparse(from_rows(comm, diagonal_rows(comm, x[mine]), mine.sum())))
        assert twice.apply(x[mine]) == pytest.approx((2 * whole @ x)[mine])
        assert shifted.apply(x[mine]) == pytest.approx((whole @ x + x * x)[mine])
        assert shifted.diagonal() == pytest.approx((np.diag(whole) + x)[mine])
        return len({id(block) for block in twice.blocks})


@pytest.mark.quick
def test_a_block_that_recurs_is_stored_once():
    assert check_recurring_blocks() == 4


def test_recurring_blocks_on_three_ranks():
    assert on_ranks(3, check_recurring_blocks) == 3


def costs(name):
    """Return the cost with the metric in one piece a control, and in pieces of a few nodes."""
    controls, terms, method = CASES[name]
    problem, found = rod(controls, FIXED, alpha=1e-3, **terms).replace(method=method), []
    for rows in (10**6, 12):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(operators, "LEAST_BLOCK_ROWS", rows)
            if name == "interior":
                patch.setattr(newton, "PATIENCE", 1)
            found.append(dcp.solve(problem).cost)
    return found


@pytest.mark.parametrize("name", CASES)
def test_pieces_give_the_whole_matrix_s_optimum(name):
    whole, in_pieces = costs(name)
    assert in_pieces == pytest.approx(whole, rel=1e-10)


def test_pieces_on_two_ranks():
    alone = costs("continuous")
    assert on_ranks(2, costs, "continuous") == pytest.approx(alone, rel=1e-9)


@pytest.mark.parametrize(("control", "vectors"), [({}, 12.5), ({"upper": 8}, 25)])
def test_the_estimate_counts_the_measured_vectors(control, vectors):
    def need(steps):
        problem = heating(steps, **control)
        (own,) = spec_of(problem).controls
        needs = (
            limits.trajectory_needs(problem, "interval", 10**6),
            [limits.control_need(problem, own, "interval", 10**6, 10**6)],
        )
        return float(sum(each.memory for group in needs for each in group))

    assert (need(20) - need(10)) / (8 * 10**6 * 20) == pytest.approx(vectors, rel=0.01)
