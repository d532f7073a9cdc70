"""Meshing .geo scripts."""

import pytest
from pytest import approx

from dcp.mesh.files import input_files, read_mesh_file
from mesh.file_fixtures import PLATE, PLATE_SIZES, RECTANGLE, SIDES, group_sizes, refusal, volume, write


def test_a_script_with_an_include_is_meshed_in_silence(tmp_path, capfd):
    included = write(tmp_path / "plate.geo", PLATE + "\n")
    path = write(tmp_path / "main.GEO", 'Include "plate.geo";\nPrintf("hello");\n')
    assert group_sizes(read_mesh_file(path, run_geo=True)) == approx(PLATE_SIZES)
    assert input_files(path) == [path, included]
    assert capfd.readouterr() == ("", "")


def test_boundary_groups_alone_on_an_unfinished_last_line(tmp_path):
    write(tmp_path / "rectangle.geo", RECTANGLE)
    arrays = read_mesh_file(write(tmp_path / "plate.geo", f'Include "rectangle.geo";\n{SIDES}'), run_geo=True)
    assert volume(arrays) == approx(2)
    assert group_sizes(arrays) == approx({("facets", "bottom"): 2, ("facets", "walls"): 4})


@pytest.mark.quick
def test_a_script_is_not_run_unless_allowed(tmp_path):
    path = write(tmp_path / "plate.geo", f'{PLATE}\nPrintf("ran") > "{tmp_path / "trace"}";\n')
    assert "--mesh" in refusal(path)
    assert input_files(path) == [path]
    assert not (tmp_path / "trace").exists()


@pytest.mark.parametrize(
    ("script", "words"), [("Point(1) = {0, 0;\n", "syntax error"), ("a = 1;\n", "no curve"), ("Exit;\n", "Exit")]
)
def test_faulty_scripts(tmp_path, capfd, script, words):
    assert words in refusal(write(tmp_path / "plate.geo", script), run_geo=True)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("module", "words"),
    [
        ("raise ImportError", "pip install gmsh"),
        ("raise OSError('libGLU.so.1: cannot open shared object file')", "libglu1-mesa"),
        ("import os, signal; os.kill(os.getpid(), signal.SIGTERM)", "the library stopped"),
    ],
)
def test_gmsh_is_missing_or_broken(tmp_path, monkeypatch, module, words):
    write(tmp_path / "gmsh.py", module)
    monkeypatch.syspath_prepend(tmp_path)
    assert words in refusal(write(tmp_path / "plate.geo", PLATE), run_geo=True)
