"""Controls whose neighbouring cells have nodes at the same place, as some quadrature rules on tetrahedra do."""

import numpy as np
from pytest import approx

import dcp
from dcp.evaluate.warm_start import samples_of, start_from
from dcp.studies.live_fields import live_fields_of
from support import on_ranks


def sparse_heating():
    return dcp.Problem(
        mesh={"shape": "box", "n": 2},
        method={"name": "hdg"},
        control={"kind": "distributed", "sparsity": 1e-4},
        cost={"target": "1 + x", "alpha": 1e-6},
    )


def replayed_cost(folder):
    return dcp.simulate(sparse_heating(), folder).cost


def test_a_control_on_shared_points_is_replayed(tmp_path):
    result = dcp.solve(sparse_heating())
    result.save(tmp_path / "result")
    table = np.loadtxt(tmp_path / "result" / "control.csv", delimiter=",", skiprows=1)
    assert len(np.unique(table[:, :3].round(9), axis=0)) < len(table)
    assert dcp.simulate(sparse_heating(), result).cost == approx(result.cost, rel=1e-10)
    assert on_ranks(2, replayed_cost, str(tmp_path / "result")) == approx(result.cost, rel=1e-10)


def test_a_warm_start_on_the_same_mesh_is_the_control_itself():
    solution = live_fields_of(dcp.solve(sparse_heating())).solution
    cells = np.arange(solution.formulation.domain.owned_cells)
    start = start_from(samples_of(solution), cells, solution.formulation)
    assert np.array_equal(start.u, solution.unknowns.u)
    assert np.array_equal(start.active, solution.unknowns.active)
