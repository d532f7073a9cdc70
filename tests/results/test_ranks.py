"""Results that two ranks save, draw and probe. Starting the ranks takes longest, so one mpirun serves all tests."""

import errno
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image
from pytest import approx

import dcp
from dcp.results.pictures.screen import can_render
from dcp.results.solved_controls import controls_in
from heated import SENSORS, heated
from plate import write_plate
from results.common import LID, cube, length, segments, solved_rod, solved_slab
from support import on_ranks, require_rendering
from workloads import dirichlet

POINTS = [[-0.7, 0.1], [0.6, 0.3], [0.2, 1.0], *SENSORS]


def save_slab(folder):
    result = solved_slab()
    result.save(folder / "slab")
    first = result.grid("controls._heater")
    result.plot("constants")
    wall = result.plot("boundary.wall")
    values = {name: control.x.array.tolist() for name, control in result.controls.items()}
    if first is None:
        return None
    return [list(values), first.n_cells, np.nanmean(wall.figure.axes[0].lines[0].get_ydata())]


def save_rod(folder):
    result = solved_rod()
    result.save(folder / "rod")
    result.animate("controls.coil", folder / "rod.gif")
    result.plot("curves", folder / "rod.png")
    return result.probe([0.1, 0.9], time=[0.5, 1.7])["state"].tolist()


def draw_boundary(file):
    result = dcp.solve(dirichlet(1e-2, 4))
    with pytest.raises(dcp.InputError, match="gif"):
        result.plot("boundary", "picture.gif")
    picture = result.plot("boundary", file)
    if picture is None:
        return None
    lines = {line.get_label(): line.get_xydata() for line in picture.figure.axes[0].lines}
    points = lines["control"].reshape(16, -1, 2)[:, :-1]
    return points[np.argsort(points[:, 4, 0])].mean(axis=1).tolist()


def draw_regions():
    with pytest.raises(dcp.InputError, match="contours: this does not apply"):
        cube().plot("mesh", contours=3)
    picture = cube().plot("mesh", boundary=LID, outlines=True, camera=(-90, 90), dpi=50)
    if picture is None:
        return None
    return [length(segments(picture, name)) for name in ("cells", "outlines")]


def save_with_one_full_disk(folder):
    result = dcp.solve(dcp.load_problem(folder / "plate.toml"))
    comm = result.state.function_space.mesh.comm
    outcomes = os.fsync
    if comm.rank == 1:
        outcomes = [None, None, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))]
    with mock.patch("os.fsync", side_effect=outcomes), pytest.raises(dcp.InputError) as caught:
        result.save(folder / "out")
    return comm.gather(str(caught.value))


def probe_heated(saved):
    result = dcp.simulate(heated(), saved)
    comm = result.state.function_space.mesh.comm
    with pytest.raises(dcp.InputError, match="outside the mesh"):
        result.probe([2, 2])
    with pytest.raises(dcp.InputError, match="differ from rank to rank"):
        result.probe([0, comm.rank / 10])
    return comm.allgather({name: values.tolist() for name, values in result.probe(POINTS).items()})


def do_everything(path, rendering):
    folder = Path(path)
    found = {
        "slab": save_slab(folder),
        "rod": save_rod(folder),
        "boundary": draw_boundary(folder / "boundary" / "a.pdf"),
        "full disk": save_with_one_full_disk(folder / "full"),
        "probed": probe_heated(folder / "heated"),
    }
    if rendering:
        found["regions"] = draw_regions()
    return found


@pytest.fixture(scope="module")
def heated_result():
    return dcp.solve(heated())


@pytest.fixture(scope="module")
def folder(tmp_path_factory, heated_result):
    folder = tmp_path_factory.mktemp("ranks")
    (folder / "boundary").mkdir()
    (folder / "full").mkdir()
    write_plate(folder / "full")
    heated_result.save(folder / "heated")
    return folder


@pytest.fixture(scope="module")
def found(folder):
    return on_ranks(2, do_everything, str(folder), can_render())


def test_two_ranks_store_what_a_copy_keeps(found, folder, tmp_path):
    assert found["slab"] == [["_heater", "flux"], 8, approx(1.5)]
    first = folder / "slab"
    second = dcp.load_result(first).save(tmp_path / "copy")
    files = set(os.listdir(first))
    assert files == set(os.listdir(second)) > {"controls.flux.csv", "controls.flux.pvtu", "observations.probes.pvtu"}
    assert (second / "controls.flux.csv").read_text() == (first / "controls.flux.csv").read_text()
    copied = dcp.load_result(second)
    assert {name: set(grid.active_scalars) for name, grid in copied.controls.items()} == {"_heater": {0}, "flux": {3}}
    assert set(solved_slab().controls["flux"].x.array) == {3}
    assert copied.grid("observations.probes")["misfit"] == approx([0.125, -0.625])
    assert copied.grid("observations.wall")["misfit"] == approx(-0.5)
    assert copied.grid("controls._heater") == copied.grid("control")
    with pytest.raises(dcp.InputError, match=r"It has: .*controls\._heater"):
        copied.grid("controls.heater")


def test_two_ranks_write_in_time_what_one_reads(found, folder):
    stored = dcp.load_result(folder / "rod")
    assert stored.summary["ranks"] == 2
    expected = solved_rod().probe([0.1, 0.9], time=[0.5, 1.7])
    read = stored.probe([0.1, 0.9], time=[0.5, 1.7])
    assert np.array(found["rod"]) == approx(expected["state"], abs=1e-6)
    for name, values in expected.items():
        assert read[name] == approx(values, abs=1e-5, nan_ok=True)
    nodes = [np.column_stack(controls_in(each)["coil"].at(0.5).nodes()) for each in (solved_rod(), stored)]
    assert np.sort(nodes[1], axis=0) == approx(np.sort(nodes[0], axis=0), abs=1e-5)
    assert Image.open(folder / "rod.gif").n_frames == 4 and (folder / "rod.png").exists()


def test_ranks_draw_one_picture(found, folder):
    np.testing.assert_allclose(found["boundary"], draw_boundary(None), atol=1e-5)
    assert os.listdir(folder / "boundary") == ["a.pdf"]


def test_ranks_agree_on_regions_and_boundaries(found):
    require_rendering()
    assert found["regions"] == approx([6 + 2 * 2**0.5, 6])


def test_a_full_disk_on_one_rank_stops_all(found, folder):
    assert found["full disk"] == 2 * [f"cannot write {folder / 'full' / 'out'}: No space left on device."]
    assert os.listdir(folder / "full") == ["plate.toml"]


def test_every_rank_probes_the_same_values(found, folder, heated_result):
    expected = heated_result.probe(POINTS)
    on_three_ranks = on_ranks(3, probe_heated, str(folder / "heated"))
    for probed in found["probed"] + on_three_ranks:
        assert list(probed) == list(expected)
        for name, values in expected.items():
            assert np.array(probed[name], dtype=float) == approx(values, abs=1e-11, nan_ok=True), name
