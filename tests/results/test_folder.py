"""Where a result goes, and that it appears whole or not at all."""

import errno
import json
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import pyvista

import dcp
from dcp.results.storage.json_text import to_json
from plate import PLATE_COST, write_plate


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return dcp.solve(dcp.load_problem(write_plate(tmp_path_factory.mktemp("problem"))))


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(folder="."):
    return {str(path): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def full_disk(after):
    return mock.patch("os.fsync", side_effect=[None] * after + [OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))])


@pytest.mark.quick
def test_default_names_and_contents(result):
    assert [str(result.save()) for _ in range(3)] == ["results/plate", "results/plate-2", "results/plate-3"]
    assert len(os.listdir("results")) == 3
    assert json.loads(Path("results/plate/result.json").read_text()) == result.summary
    state = pyvista.read("results/plate/state.pvtu")
    assert state["misfit"] == pytest.approx(state["state"] - 1 - state.points @ [2, -1, 0])
    integral = pyvista.read("results/plate/control.pvtu").integrate_data()["control"]
    assert integral == pytest.approx(result.levels[0]["control"]["integral"])


def test_the_saved_problem_solves_again(tmp_path):
    Path("t.csv").write_text("x,y,T\n0,0,1\n1,0,3\n0,1,0\n1,1,2\n")
    first = dcp.solve(dcp.load_problem(write_plate(tmp_path), {"cost.target": {"file": "t.csv"}}, eps=2, n=3))
    Path("deep/down").mkdir(parents=True)
    Path("link").symlink_to("deep/down")
    again = dcp.load_problem(first.save("link/kept"))
    assert again.name == "kept"
    assert dcp.solve(again).cost == pytest.approx(first.cost, rel=1e-12) != PLATE_COST


@pytest.mark.quick
def test_bounds_and_the_active_set(tmp_path):
    dcp.solve(dcp.load_problem(write_plate(tmp_path), {"control.upper": 5})).save("out")
    control = pyvista.read("out/control.pvtu")
    assert np.allclose(control["upper"], 5) and set(control["active_set"]) == {0, 1}
    assert np.array_equal(control["active_set"] == 1, np.isclose(control["control"], 5))


def test_a_quadrature_control_is_drawn_within_its_bounds(tmp_path):
    dcp.solve(dcp.load_problem(write_plate(tmp_path), {"control.upper": 5, "control.space": "quadrature"})).save("out")
    assert pyvista.read("out/control.pvtu")["control"].max() == pytest.approx(5, abs=1e-12)


def test_a_result_is_replaced_only_by_force(result):
    Path("out").mkdir()
    (result.save("out") / "pieces" / "stale.vtu").touch()
    with pytest.raises(dcp.InputError, match="--force"):
        result.save("out")
    result.save("out", force=True)
    assert os.listdir() == ["out"] and not Path("out/pieces/stale.vtu").exists()


@pytest.mark.parametrize("folder", ["notes", "notes/a.txt", "notes/a.txt/below", "redirected", ".", "loop", "n" * 300])
def test_what_is_no_result_is_left_alone(result, folder):
    for path, text in (("notes/a.txt", "mine"), ("redirected/result.json", to_json(result.summary))):
        Path(path).parent.mkdir()
        Path(path).write_text(text)
    Path("loop").symlink_to("loop")
    before = contents()
    with pytest.raises(dcp.InputError, match=r"holds no result|cannot write"):
        result.save(folder, force=True)
    assert contents() == before


def test_a_full_disk_at_any_file_leaves_the_old_result(result):
    result.save("out")
    before = contents()
    for written in range(sum(map(bool, before.values()))):
        with full_disk(written), pytest.raises(dcp.InputError, match="No space left"):
            result.save("out", force=True)
        assert contents() == before


def test_json_is_strict():
    assert json.loads(to_json({"a": (np.float32(0.5), np.int64(2), np.inf, np.array([np.nan]))})) == {
        "a": [0.5, 2, None, [None]]
    }
