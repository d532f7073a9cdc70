"""The frames of a result in time are compressed without loss, and all reach the disk."""

import errno
import os
from unittest import mock

import numpy as np
import pytest
import pyvista

import dcp
from dcp.mesh.grid import Grid
from dcp.results.storage.vtu import compressed_mesh, write_piece

VTK_LINE = 3


@pytest.fixture(scope="module")
def result():
    problem = dcp.Problem(
        {"shape": "interval", "n": 300},
        time={"end": 1, "steps": 8},
        control={"kind": "distributed"},
        cost={"target": "t", "alpha": 1e-2},
    )
    return dcp.solve(problem)


@pytest.mark.parametrize("cells", [1, 300, 2**13, 2**13 + 1, 2**15])
def test_vtk_reads_every_bit_back(tmp_path, cells):
    """With 2**13 cells a point array fills its block exactly."""
    noise = np.random.default_rng(0).normal(size=(2 * cells, 3))
    arrays = {"noise": noise[:, 0], "vector": noise, "missing": np.full(2 * cells, np.nan), "zero": -0.0 * noise[:, 1]}
    grid = Grid(noise.round(1), np.arange(2 * cells).reshape(-1, 2), VTK_LINE, arrays, {"number": np.arange(cells)})
    write_piece(tmp_path / "piece.vtu", grid, compressed_mesh(grid))
    read = pyvista.read(tmp_path / "piece.vtu")
    assert read.points.tobytes() == grid.points.tobytes()
    assert np.array_equal(read.cell_connectivity, grid.cells.ravel())
    for name, values in (arrays | grid.cell_data).items():
        assert read[name].tobytes() == values.tobytes()


def test_frames_are_exact_and_take_less_than_half_the_room(result, tmp_path):
    folder = result.save(tmp_path / "out")
    reader = pyvista.PVDReader(folder / "state.pvd")
    for time in result.times[[0, 5, -1]]:
        reader.set_active_time_value(time)
        stored = reader.read()[0]
        live = result.grid("state", time=time)
        assert np.array_equal(stored.points, live.points)
        assert np.array_equal(stored["state"], live["state"])
    arrays = [live.points, live.cell_connectivity, *live.point_data.values()]
    assert (folder / "pieces/state-0.vtu").stat().st_size < sum(array.nbytes for array in arrays) / 2


def test_a_frame_serves_as_data(result, tmp_path):
    last_frame = result.save(tmp_path / "out") / "state.pvtu"
    problem = dcp.Problem(
        {"shape": "interval", "n": 300},
        control={"kind": "distributed"},
        cost={"target": {"file": str(last_frame)}, "alpha": 1e-2},
    )
    shown = dcp.solve(problem).probe([0.505])["target"]
    assert shown == pytest.approx(result.probe([0.505])["state"], rel=1e-4)


def test_every_file_is_waited_for(result, tmp_path):
    waited_for = set()
    with mock.patch("os.fsync", side_effect=lambda descriptor: waited_for.add(os.fstat(descriptor).st_ino)):
        folder = result.save(tmp_path / "out")
    assert waited_for >= {path.stat().st_ino for path in folder.rglob("*") if path.is_file()}


def test_a_full_disk_at_one_frame_leaves_nothing(result, tmp_path):
    outcomes = [None] * 1000
    outcomes[50] = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with mock.patch("os.fsync", side_effect=outcomes), pytest.raises(dcp.InputError, match="No space left"):
        result.save(tmp_path / "out")
    assert not os.listdir(tmp_path)
