"""Files that must be refused, with the cause and the cure."""

import os

import pytest

from dcp import runtime
from mesh.file_fixtures import (
    FLAT,
    LAYERS,
    PLATE,
    RECTANGLE,
    SHAPES,
    SIDES,
    SQUARE,
    check_mutations,
    meshed,
    refusal,
    write,
    write_msh,
)

BOX = RECTANGLE + "Extrude {0, 0, 1} { Surface{1}; }"
NEIGHBOUR = "Extrude {1, 0, 0} { Curve{2}; Layers{1}; Recombine; }"


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("script", "words"),
    [
        (RECTANGLE + SIDES, "add a Physical Surface"),
        (BOX + "Physical Surface(1) = Surface{:};", "add a Physical Volume"),
        (RECTANGLE + "Physical Point(1) = {1};", "holds no cells"),
        (RECTANGLE + LAYERS, "prisms"),
        (RECTANGLE + NEIGHBOUR, "mixed cells"),
        (RECTANGLE + NEIGHBOUR + FLAT + 'Physical Curve("far") = {5};', 'group "far" are not sides of any cell'),
        (RECTANGLE + "Mesh.ElementOrder = 3;", "order 3"),
        (RECTANGLE + "Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} { Surface{1}; }", "extend in x and z only"),
        (RECTANGLE + "Rotate {{1, 0, 0}, {0, 0, 0}, 0.001} { Surface{1}; } Mesh.ScalingFactor = 1e-9;", "not flat"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_meshes_that_cannot_be_used(tmp_path, script, words, version):
    assert words in refusal(write_msh(tmp_path, script, version))


@pytest.mark.parametrize(
    ("script", "version"), [("Physical Curve(1) = {1};", 4.1), ('Physical Curve("a") = {2};', 2.2)]
)
def test_one_straight_side_is_not_taken_for_a_1d_mesh(tmp_path, script, version):
    assert "add a Physical Surface" in refusal(write_msh(tmp_path, RECTANGLE + script, version))


@pytest.mark.parametrize("version", [1, 3])
def test_other_versions(tmp_path, version):
    path = tmp_path / f"mesh.msh{int(version)}"
    with meshed(tmp_path, RECTANGLE) as gmsh:
        gmsh.write(str(path))
    assert f"version {int(version)} of" in refusal(write(tmp_path / "mesh.msh", path.read_bytes()))


def test_partitioned_mesh(tmp_path):
    with meshed(tmp_path, PLATE) as gmsh:
        gmsh.model.mesh.partition(2)
        gmsh.write(str(tmp_path / "mesh.msh"))
    assert "partitioned" in refusal(tmp_path / "mesh.msh")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("$Nodes\n5", "$Nodes\n999999999999999999", "counts in $Nodes"),
        ("$Elements\n3", "$Elements\n4", "counts in $Elements"),
        ("30 1 1 0", "30 nan 1 0", "NaN"),
        ("30 1 1 0", "30 1,5 1 0", '"1,5" where a number belongs'),
        ("30 1 1 0", "30.5 1 1 0", "fraction"),
        ("5 9 9 9", "10 9 9 9", "two nodes in different places have the number 10"),
        ("10 30 40", "10 30 41", "node that does not exist"),
        ("3 2 2 2 1 10 30 40", "3 7 2 2 1 10 30 40 5 7000000000", "pyramids"),
        ("$EndElements", "", "cut short"),
        ('"left"', "left", "$PhysicalNames"),
        (SQUARE, '(0 "Fluent")', "not a Gmsh mesh"),
        (SQUARE, "", "empty"),
    ],
    ids=lambda value: value[:20],
)
def test_damaged_files(tmp_path, old, new, words):
    assert words in refusal(write(tmp_path / "mesh.msh", SQUARE.replace(old, new)))


def test_absurd_count_in_a_binary_file(tmp_path):
    head, mark, tail = write_msh(tmp_path, PLATE, binary=True).read_bytes().partition(b"$Nodes\n")
    absurd = head + mark + tail[:44] + (2**60).to_bytes(8, "little") + tail[52:]
    assert "counts in $Nodes" in refusal(write(tmp_path / "mesh.msh", absurd))


@pytest.mark.quick
def test_paths_that_are_no_mesh_files(tmp_path):
    os.mkfifo(tmp_path / "pipe.msh")
    square = write(tmp_path / "square.msh", SQUARE)
    assert "no such file" in refusal(tmp_path / "missing.msh")
    assert "not an ordinary file" in refusal(tmp_path)
    assert "not an ordinary file" in refusal(tmp_path / "pipe.msh")
    assert "describes surfaces" in refusal(write(tmp_path / "part.stl", "solid"))
    assert "Name the .xdmf file" in refusal(write(tmp_path / "mesh.h5", "data"))
    assert "Remove mesh.tags" in refusal(square, tags=square)


def test_size_limit_follows_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "memory_bytes", lambda: 2 * len(SQUARE))
    assert "too large" in refusal(write(tmp_path / "mesh.msh", SQUARE))


@pytest.mark.filterwarnings("error", "ignore::dcp.errors.DcpWarning")
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_mutated_gmsh_file_gives_a_mesh_or_an_input_error(tmp_path, capfd, version, binary):
    check_mutations(write_msh(tmp_path, SHAPES["triangle"][0], version, binary), 250)
    assert capfd.readouterr() == ("", "")
