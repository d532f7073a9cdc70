"""Thousands of results and hundreds of controls, within MPI's supply of communicators."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI

import dcp
from dcp.discretize.controls import space as control_space
from dcp.linalg.communicators import AMPLE, free_communicators, make_room
from support import on_ranks

WORLD = MPI.COMM_WORLD
SUPPLY = 4096
"""More than MPICH has."""
FIELDS = ("state", "adjoint", "control", "active_set", "flux", "trace", "indicators")

pytestmark = pytest.mark.skipif(free_communicators(SUPPLY) == SUPPLY, reason="this MPI has plenty of communicators")


@contextmanager
def only_free(count):
    """Take all communicators but so many, as earlier results or the user's meshes would."""
    make_room(WORLD, SUPPLY)
    taken = [MPI.COMM_SELF.Dup() for _ in range(free_communicators(SUPPLY) - count)]
    try:
        yield
    finally:
        for comm in taken:
            comm.Free()


def heaters(count, **tables):
    """Return a rod with so many constant controls side by side, on two cells each."""
    return dcp.Problem(
        {"shape": "interval", "n": 2 * count},
        method={"name": "cg"},
        regions={f"r{i}": f"{i / count} < x < {(i + 1) / count}" for i in range(count)},
        controls={f"h{i}": {"kind": "distributed", "space": "constant", "region": f"r{i}"} for i in range(count)},
        cost={"target": 1, "alpha": 1e-4},
        **tables,
    )


def mixed_problems():
    """Return problems whose functions lie on meshes, on submeshes of cells, facets and points, and in time."""
    cost = {"target": "x", "alpha": 1e-2}
    square = {"shape": "rectangle", "n": 3}
    controls = {
        "inside": {"kind": "distributed", "region": "west", "space": "quadrature", "upper": 1},
        "wall": {"kind": "neumann", "region": "top"},
    }
    return [
        dcp.Problem(square, method={"name": "hdg"}, regions={"west": "x < 0.4"}, controls=controls, cost=cost),
        dcp.Problem(
            {"shape": "interval", "n": 4},
            method={"name": "cg", "degree": 3},
            time={"end": 1, "steps": 2},
            control={"kind": "neumann", "region": "left"},
            observations={"end": {"region": "left", "kind": "boundary", "target": "t"}},
            cost=cost,
        ),
    ]


def nodes_and_values(result):
    functions = [getattr(result, name) for name in FIELDS] + list(result.controls.values())
    return [
        (each.name, each.function_space.mesh.geometry.x.tolist(), each.x.array.tolist())
        for each in functions
        if each is not None
    ]


def files_in(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def control_tables(folder):
    return {file.name: np.genfromtxt(file, delimiter=",", names=True, ndmin=1) for file in folder.rglob("control*.csv")}


def results_stay_the_same(folder):
    for number, problem in enumerate(mixed_problems()):
        make_room(WORLD, SUPPLY)
        free = free_communicators(SUPPLY)
        result = dcp.solve(problem)
        functions = nodes_and_values(result)
        saved = files_in(result.save(Path(folder, f"live-{number}")))
        for _ in range(2):
            assert free_communicators(SUPPLY) < free
            make_room(WORLD, SUPPLY)
            assert free_communicators(SUPPLY) >= free - 1  # PETSc keeps one from its first use
            assert nodes_and_values(result) == functions
        assert result.state.function_space.mesh is result.adjoint.function_space.mesh
        assert files_in(result.save(Path(folder, f"aside-{number}"))) == saved
        assert dcp.simulate(problem, result).cost == pytest.approx(result.cost, rel=1e-9)


def a_list_of_results_outgrows_the_supply():
    problem = heaters(3)
    with only_free(AMPLE + 40):
        results = [dcp.solve(problem, alpha=1e-4 * (1 + i)) for i in range(12)]
        swept = dcp.sweep(problem, alpha=[1e-4 * (1 + i) for i in range(12)], keep_fields=True)
        states = [result.state for result in results]
        for result, kept, state in zip(results, swept.kept, states, strict=True):
            assert kept.state.x.array == pytest.approx(state.x.array, rel=1e-7)
            assert result.controls["h1"].x.array == pytest.approx(result.levels[0]["controls"]["h1"]["value"])


def constants_that_share_meshes(folder):
    """Solve with and without shared submeshes, and compare all that is saved."""
    strips = {f"r{i}": f"{i / 4} < x < {(i + 1) / 4}" for i in range(3)}
    constant = {"space": "constant", "upper": "20 + x"}
    controls = {f"h{i}": {"kind": "distributed", "region": f"r{i}", **constant} for i in range(3)}
    controls |= {side: {"kind": "dirichlet", "region": side, **constant} for side in ("left", "top")}
    problem = dcp.Problem(
        {"shape": "rectangle", "n": 4},
        method={"name": "cg"},
        regions=strips,
        controls=controls,
        cost={"target": "1 + x", "alpha": 1e-4},
    )
    alone = dcp.study(problem, 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(control_space, "MOST_OWN_MESHES", 2)
        patch.setattr(control_space, "SHARED_MESHES", 1)
        shared = dcp.study(problem, 2)
    assert shared.controls["h0"].function_space is shared.controls["h2"].function_space
    assert shared.cost == pytest.approx(alone.cost, rel=1e-12)
    assert shared.levels[0]["errors"] == pytest.approx(alone.levels[0]["errors"], rel=1e-9)
    stored = [dcp.load_result(each.save(Path(folder, name))) for name, each in (("a", alone), ("b", shared))]
    for name in controls:
        figures = [each.levels[-1]["controls"][name] for each in (alone, shared)]
        assert figures[1] == pytest.approx(figures[0], rel=1e-9)
        grids = [each.controls[name] for each in stored]
        assert (grids[1].n_cells, grids[1].bounds) == (grids[0].n_cells, grids[0].bounds)
    tables = [control_tables(Path(folder, name)) for name in "ab"]
    assert len(tables[0]) == len(controls)
    for name, table in tables[0].items():
        for key in table.dtype.names:
            assert np.sort(tables[1][name][key]) == pytest.approx(np.sort(table[key]))


def all_on_these_ranks(folder):
    results_stay_the_same(folder)
    a_list_of_results_outgrows_the_supply()
    constants_that_share_meshes(folder)


def test_results_that_are_set_aside_stay_the_same(tmp_path):
    results_stay_the_same(tmp_path)


def test_a_list_of_results_outgrows_the_supply():
    a_list_of_results_outgrows_the_supply()


def test_constants_that_share_meshes_give_the_same(tmp_path):
    constants_that_share_meshes(tmp_path)


def test_on_two_ranks(tmp_path):
    on_ranks(2, all_on_these_ranks, str(tmp_path))


def test_more_constants_than_could_each_have_a_mesh():
    with only_free(400):
        result = dcp.solve(heaters(110))
    values = [control.x.array[0] for control in result.controls.values()]
    assert values == pytest.approx(values[::-1], rel=1e-6)
    assert result.probe([[0.5]])["state"] == pytest.approx([1], abs=0.06)


def test_more_factorisations_in_time_than_could_be_kept():
    problem = heaters(3, time={"end": 1, "steps": 60, "degree": 0}, state={"diffusion": "1 + t"})
    cost = dcp.simulate(problem, {"h0": 1}).cost
    with only_free(AMPLE + 20):
        assert dcp.simulate(problem, {"h0": 1}).cost == pytest.approx(cost, rel=1e-12)


def test_a_result_on_an_own_mesh_keeps_it_only_while_the_user_does():
    def solve_on(own):
        return dcp.solve(dcp.Problem(own, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1e-2}))

    kept = mesh.create_unit_interval(WORLD, 4)
    first = solve_on(kept)
    with only_free(AMPLE):
        second = solve_on(mesh.create_unit_interval(WORLD, 4))
        make_room(WORLD, SUPPLY)
        assert free_communicators(SUPPLY) == AMPLE
    assert first.state.function_space.mesh is kept
    assert second.state.x.array == pytest.approx(first.state.x.array)


def test_what_does_not_fit_is_refused():
    with only_free(AMPLE):
        with pytest.raises(dcp.InputError, match="running out of communicators"):
            dcp.solve(heaters(40))
        held = []
        with pytest.raises(dcp.InputError, match="keep results or arrays"):
            for _ in range(AMPLE):
                held.append(dcp.solve(heaters(3)).controls)
        held.clear()
        assert dcp.solve(heaters(3)).cost > 0
