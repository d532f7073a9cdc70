"""Sound files in unusual forms: each is read, or refused for what it holds. And the conversions that dcp advises."""

import gzip
import itertools
import os
import re
import shlex
import struct
import subprocess
import sys
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from meshio._cli import main as meshio_command
from pytest import approx

from dcp.errors import DcpWarning
from dcp.mesh.files import read_mesh_file
from dcp.mesh.files.foreign import MESHIO_FORMATS, SOLID_MODELS
from mesh.file_fixtures import (
    RECTANGLE,
    SHAPES,
    SIDES,
    SQUARE,
    SQUARE_SIZES,
    check_mutations,
    distance_from_straight,
    export,
    group_sizes,
    meshed,
    refusal,
    volume,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::dcp.errors.DcpWarning")


def named(path, words):
    """Return whether the file is refused with these words, and is not called damaged."""
    message = refusal(path).removeprefix(str(path))
    return words in message and "damaged" not in message


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("30 1 1 0", "30 1.D0 +1 0.0d+00"),
        ("2.2 0 8", "2.2 0 16"),
        ("$EndNodes", "$ENDNODES"),
        ("$Nodes\n", "$Nodes\n\n"),
        ("5 9 9 9", "10 0 0 0"),
        ('2\n1 1 "left"\n', '1\n1 1 "left"\n$EndPhysicalNames\n$PhysicalNames\n1\n'),
    ],
)
def test_gmsh_files_of_other_writers(tmp_path, old, new):
    assert group_sizes(read_mesh_file(write(tmp_path / "a.msh", SQUARE.replace(old, new)))) == approx(SQUARE_SIZES)


def test_files_that_only_stand_for_a_mesh(tmp_path):
    assert named(write(tmp_path / "a.med", "version https://git-lfs.github.com/spec/v1\n"), "Git LFS")
    assert named(write(tmp_path / "a.msh.gz", gzip.compress(SQUARE.encode())), "gzip")


def dataset(number, *lines):
    return "".join(f"{line:80}\n" for line in ("    -1", f"{number:6}", *lines, "    -1"))


UNV_NODES = dataset(2411, "1 1 1 11", "0 0 0", "2 1 1 11", "2.D0 0 0", "3 1 1 11", "2 1 0", "4 1 1 11", "0 1 0")
UNV_CELLS = ("1 81 1 1 7 3", "1 2 3", "2 81 2 2 7 3", "1 3 4")


def test_a_universal_file_with_padding_a_bare_rod_a_mass_and_old_groups(tmp_path):
    elements = dataset(2412, *UNV_CELLS, "3 11 1 1 7 2", "1 2", "4 161 1 1 7 1", "3")
    groups = dataset(2430, "1 0 0 0 0 0 0 3", "all of it", "8 1 8 3 8 4")
    with pytest.warns(DcpWarning, match="type 161 are no cells"):
        arrays = read_mesh_file(write(tmp_path / "a.unv", UNV_NODES + elements + groups + "\x1a"))
    assert group_sizes(arrays) == approx({("cells", "all of it"): 1, ("facets", "all of it"): 2})
    assert arrays.axisymmetric


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (dataset(2412, "1 112 1 1 7 6", "1 2 3 4 1 2"), "prisms"),
        (dataset(2412, "1 42 1 1 7 7", "1 2 3 4 1 2 3"), "universal type 42 with 7 nodes"),
        (dataset(2412, "1 41 1 1 7 3", "1 2 9"), "element 1 refers to 9"),
        (dataset(780, "1 91 1 1 1 1 7 3", "1 2 3"), "old dataset 780"),
    ],
)
def test_universal_files_that_cannot_be_used(tmp_path, text, words):
    assert named(write(tmp_path / "a.unv", UNV_NODES + text), words)


def test_a_medit_file_s_own_order_of_nodes(tmp_path):
    text = """MeshVersionFormatted 2 Dimension 2 Vertices 6  0 0 0  2 0 0  0 1 0  1 0 0  1.3 0.5 0  0 0.5 0
    TrianglesP2Ordering 6  2 0 0  1 1 0  0 2 0  1 0 1  0 1 1  0 0 2
    TrianglesP2 1  1 4 2 6 5 3 1"""
    assert volume(read_mesh_file(write(tmp_path / "a.mesh", text))) == approx(1 + 2 / 3 * 0.3)
    assert named(write(tmp_path / "a.mesh", text.replace("1 1 0  0 2 0", "1 0 1  0 2 0")), "TrianglesP2Ordering")


@pytest.mark.parametrize("byte_order", "<>")
def test_a_binary_medit_file_of_second_order(tmp_path, byte_order):
    indices = np.random.default_rng(0).permutation(list(itertools.product(range(3), repeat=3)))
    sections = {
        3: struct.pack(f"{byte_order}i", 3),
        4: struct.pack(f"{byte_order}i", 27) + b"".join(struct.pack(f"{byte_order}3di", *row, 0) for row in indices),
        62: b"a solution",
        33: struct.pack(f"{byte_order}29i", 1, *range(1, 28), 5),
        139: struct.pack(f"{byte_order}82i", 27, *indices.ravel()),
    }

    def file(codes):
        data = struct.pack(f"{byte_order}2i", 1, 2)
        for code in codes:
            data += struct.pack(f"{byte_order}2i", code, len(data) + 8 + len(sections[code])) + sections[code]
        return write(tmp_path / "a.meshb", data + struct.pack(f"{byte_order}2i", 54, 0))

    arrays = read_mesh_file(file(sections))
    assert distance_from_straight(arrays) < 1e-14
    assert group_sizes(arrays) == approx({("cells", 5): 8})
    assert named(file([3, 4, 33]), "HexahedraQ2Ordering")


BAMG = """MeshVersionFormatted 0
Dimension 2
Identifier "Made by Triangles 2, # 1"
Vertices 4  0 0 0  2 0 0  2 1 0  0 1 0
hVertices 0.1 0.1 0.1 0.1
Triangles 1  1 2 3 5
Triangles 1  1 3 4 6
Prisms 0
end
"""


def test_medit_files_with_strings_sizes_and_repeated_sections(tmp_path):
    assert group_sizes(read_mesh_file(write(tmp_path / "a.mesh", BAMG))) == approx({("cells", 5): 1, ("cells", 6): 1})
    assert named(write(tmp_path / "a.mesh", BAMG.replace("Dimension 2", "Dimension 3")), "3 numbers each, where 4")


@pytest.mark.parametrize("suffix", [".unv", ".mesh", ".meshb"])
def test_a_mutated_file_gives_a_mesh_or_an_input_error(tmp_path, suffix):
    path = tmp_path / f"mesh{suffix}"
    if suffix == ".meshb":
        meshio.read(export(tmp_path, SHAPES["triangle"][0], ".mesh")).write(path)
    else:
        export(tmp_path, SHAPES["triangle"][0], suffix)
    with warnings.catch_warnings(action="error"), warnings.catch_warnings(action="ignore", category=DcpWarning):
        check_mutations(path, 200)


def test_med_names_in_utf_8_and_cells_that_cannot_be_used(tmp_path):
    path = export(tmp_path, RECTANGLE + 'Physical Surface("cavità") = {1}; Physical Curve("Å") = {1};', ".med")
    assert group_sizes(read_mesh_file(path)) == approx({("cells", "cavità"): 2, ("facets", "Å"): 2})
    assert "cut short" in refusal(write(path, path.read_bytes()[:-500]))
    assert named(
        export(tmp_path, RECTANGLE + "Extrude {0, 0, 1} { Surface{1}; Layers{1}; Recombine; }", ".med"), "prisms"
    )


VTU = """<VTKFile type="UnstructuredGrid" version="1.0"><UnstructuredGrid><Piece NumberOfPoints="8" NumberOfCells="3">
<PointData><DataArray type="Float64" Name="short" format="ascii">1</DataArray></PointData>
<Points><DataArray type="Float64" NumberOfComponents="3" format="ascii">
0 0 0  1 0 0  3 0 0  7 0 0  0 1 0  1 1 0  3 1 0  7 1 0</DataArray></Points>
<Cells><DataArray type="Int32" Name="connectivity" format="ascii">0 1 5 4  1 2 6 5  2 3 7 6</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">4 8 12</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">9 9 9</DataArray></Cells>
<CellData><DataArray type="UInt8" Name="vtkGhostType" format="ascii">2 16 32</DataArray></CellData>
</Piece></UnstructuredGrid></VTKFile>"""


def test_only_some_ghost_flags_take_a_cell_out(tmp_path):
    assert volume(read_mesh_file(write(tmp_path / "a.vtu", VTU))) == approx(3)


def test_vtk_s_own_reason_is_passed_on(tmp_path):
    assert named(write(tmp_path / "a.vtu", VTU.replace('version="1.0"', 'compressor="vtkNew"')), "vtkNew")


XDMF = """<Xdmf><Domain><Grid Name="mesh"><Topology TopologyType="Triangle" NumberOfElements="2">
<DataItem Dimensions="2 3">0 1 2  0 2 3</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0  2 0  2 1  0 1</DataItem></Geometry>
<Attribute Name="a" Center="Cell"><DataItem Dimensions="2">4 5</DataItem></Attribute></Grid></Domain></Xdmf>"""


@pytest.mark.parametrize(
    ("old", "new", "group_count"),
    [("4 5<", "0.5 2.5<", 0), ('"2">4 5', '"2 2">4 5 6 7', 0), ('"4 2"', '"2 2 2"', 2), ('"XY"', '"xy"', 2)],
)
def test_xdmf_files_of_other_writers(tmp_path, old, new, group_count):
    arrays = read_mesh_file(write(tmp_path / "a.xdmf", XDMF.replace(old, new)))
    assert volume(arrays) == approx(2)
    assert len(arrays.groups) == group_count


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('NumberOfElements="2"', 'NumberOfElements="3"', "announces 3 cells, but its data hold 2"),
        ('NumberOfElements="2"', 'NodesPerElement="6"', "6 nodes for each cell"),
        ('NumberOfElements="2"', 'Order="1 0 2"', "Order"),
        ('"XY"', '"XYZ"', "2 coordinates a point"),
        ('Dimensions="4 2"', 'Reference="XML"', "Reference"),
        ('Dimensions="4 2"', 'ItemType="HyperSlab"', "HyperSlab"),
        ('"Triangle"', '"3DCoRectMesh"', "structured grid"),
        ("</Grid>", "<xi:include/></Grid>", "unbound prefix"),
    ],
)
def test_xdmf_files_that_cannot_be_used(tmp_path, old, new, words):
    assert named(write(tmp_path / "a.xdmf", XDMF.replace(old, new)), words)


def advised_command(path):
    return shlex.split(re.search(r"(?:meshio convert|gmsh) [^`]+", refusal(path))[0])


def run_gmsh(command, folder):
    script = Path(sys.executable).with_name("gmsh")
    subprocess.run([sys.executable, script, *command[1:]], cwd=folder, check=True, stdout=subprocess.DEVNULL)


@pytest.mark.parametrize("suffix", MESHIO_FORMATS)
def test_the_advised_conversion_by_meshio_works(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / f"my part{suffix}"
    meshio.Mesh([[0.0, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 1]], [("tetra", np.array([[0, 1, 2, 3]]))]).write(path)
    meshio_command(advised_command(path)[1:])
    assert meshio.read("mesh.vtu").cells_dict["tetra"].shape == (1, 4)
    if suffix == ".xml":  # VTK takes a while to start, so one of the files stands for all
        assert volume(read_mesh_file(tmp_path / "mesh.vtu")) == approx(1)


@pytest.mark.parametrize("suffix", SOLID_MODELS)
def test_the_advised_meshing_of_a_solid_works(tmp_path, suffix):
    with meshed(tmp_path, 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 3};') as gmsh:
        gmsh.write(str(tmp_path / f"part{suffix}"))
    run_gmsh(advised_command(tmp_path / f"part{suffix}"), tmp_path)
    assert volume(read_mesh_file(tmp_path / "mesh.msh")) == approx(6)


@pytest.mark.parametrize(
    ("version", "script", "group"),
    [(1, SHAPES["triangle"][0], ("cells", 2)), (3, f"{RECTANGLE}{SIDES} Mesh.SaveAll = 1;", ("facets", "bottom"))],
    ids=["1", "3"],
)
def test_the_advised_conversion_of_old_gmsh_files_works(tmp_path, version, script, group):
    with meshed(tmp_path, script) as gmsh:
        gmsh.write(str(tmp_path / f"old.msh{version}"))
    os.rename(tmp_path / f"old.msh{version}", tmp_path / "old.msh")
    run_gmsh(advised_command(tmp_path / "old.msh"), tmp_path)
    arrays = read_mesh_file(tmp_path / "new.msh")
    assert (volume(arrays), group_sizes(arrays)[group]) == approx((2, 2))
