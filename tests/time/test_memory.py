"""A field control in time takes a few vectors, and no matrix over space and time."""

import tracemalloc

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg, sparse

import dcp
from dcp.linalg import matrices
from dcp.linalg.arena import scratch
from dcp.mesh import limits
from dcp.problem.model import spec_of
from dcp.solvers import newton
from rod import CONTROLS, FIXED, rod
from support import on_ranks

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


def peak(problem):
    tracemalloc.start()
    try:
        dcp.solve(problem)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("control", "most"), [({}, 16), ({"lower": 0, "upper": 8}, 26)])
def test_the_arrays_are_a_few_controls(control, most):
    """The count includes the trajectory, and three vectors of zeros that the system never gives memory to."""
    dcp.solve(heating(1, **control))
    few, many = (peak(heating(steps, **control)) for steps in (5, 15))
    assert 5 < (many - few) / (8 * 4001 * 2 * 10) < most


def test_a_block_that_recurs_is_stored_once(monkeypatch):
    monkeypatch.setattr(matrices, "_PIECE_ROWS", 7)
    rng = np.random.default_rng(0)
    blocks, copies = [rng.uniform(1, 2, (n, n)) for n in (3, 8, 1)], [10, 5, 1]
    whole = linalg.block_diag(*(block for block, n in zip(blocks, copies, strict=True) for _ in range(n)))
    x = rng.uniform(-1, 1, len(whole))
    with scratch():
        N = matrices.repeated(MPI.COMM_SELF, list(map(sparse.csr_array, blocks)), copies)
        twice = matrices.add(matrices.scaled(N, 3.0), N, -1.0)
        shifted = matrices.add(N, matrices.from_rows(MPI.COMM_SELF, matrices.diagonal_rows(MPI.COMM_SELF, x), len(x)))
        assert len({id(piece) for _, piece in matrices.pieces_of(twice)}) == 4
        assert matrices.times(twice, x, transpose=True) == pytest.approx(2 * whole.T @ x)
        assert matrices.times(shifted, x) == pytest.approx(whole @ x + x * x)
        assert matrices.diagonal(shifted) == pytest.approx(np.diag(whole) + x)


def costs(name):
    """Return the cost with the metric in one piece a control, and in pieces of a few nodes."""
    controls, terms, method = CASES[name]
    problem, found = rod(controls, FIXED, alpha=1e-3, **terms).replace(method=method), []
    for rows in (10**6, 12):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(matrices, "_PIECE_ROWS", rows)
            if name == "interior":
                patch.setattr(newton, "_PATIENCE", 1)
            found.append(dcp.solve(problem).cost)
    return found


@pytest.mark.parametrize("name", CASES)
def test_pieces_give_the_whole_matrix_s_optimum(name):
    whole, in_pieces = costs(name)
    assert in_pieces == pytest.approx(whole, rel=1e-10)


def test_pieces_on_two_ranks():
    assert on_ranks(2, costs, "continuous") == pytest.approx(costs("continuous"), rel=1e-9)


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
