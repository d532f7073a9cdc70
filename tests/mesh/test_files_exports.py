"""Other programs' formats, as Gmsh, Salome and meshio write them."""

import subprocess
import sys

import meshio
import pytest
from pytest import approx

from dcp.errors import DcpWarning, InputError
from dcp.mesh.files import input_files, read_mesh_file
from mesh.file_fixtures import (
    PLATE,
    SHAPES,
    distance_from_straight,
    export,
    group_sizes,
    point_lists,
    refusal,
    volume,
    write,
    write_msh,
)


@pytest.mark.parametrize(
    ("suffix", "shape", "degree"),
    [
        *((".inp", shape, 2) for shape in ("interval", "triangle", "quadrilateral", "tetrahedron")),
        *((suffix, "hexahedron", 1) for suffix in (".inp", ".bdf", ".mesh")),
        *((suffix, "tetrahedron", 2) for suffix in (".med", ".unv", ".bdf", ".mesh")),
        *((suffix, "hexahedron", 2) for suffix in (".inp", ".med", ".unv", ".bdf", ".mesh")),
        *((suffix, "quadrilateral", 2) for suffix in (".unv", ".bdf", ".mesh")),
        *((".unv", shape, 1) for shape in ("quadrilateral", "tetrahedron", "hexahedron")),
    ],
)
def test_cells_and_groups_as_gmsh_exports_them(tmp_path, capfd, suffix, shape, degree):
    script, size, end = SHAPES[shape]
    script += f"Mesh.ElementOrder = {degree}; Mesh.SaveGroupsOfNodes = 1;"
    arrays = read_mesh_file(export(tmp_path, script, suffix))
    assert (arrays.cell_type, arrays.degree) == (shape, degree)
    assert distance_from_straight(arrays) < (1e-5 if suffix == ".bdf" else 1e-10)  # Nastran's fields have 8 letters
    sizes, (whole, side) = group_sizes(arrays), (2, 1) if suffix in (".bdf", ".mesh") else ("all", "end")
    assert (sizes["cells", whole], sizes["facets", side]) == approx((size, end))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", [".msh", ".unv", ".bdf", ".dat", ".mesh", ".med", ".inp", ".vtk"])
def test_a_script_in_a_mesh_file_s_place_is_not_run(tmp_path, suffix):
    script = f'Printf("ran") > "{tmp_path / "marker"}";\n'
    assert refusal(write(tmp_path / f"mesh{suffix}", script))
    assert not (tmp_path / "marker").exists()


def test_no_script_is_run_in_or_beside_a_file_that_gmsh_reads(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "marker"}";\n'
    path = export(tmp_path, SHAPES["triangle"][0] + "Mesh.MshFileVersion = 4.0; Mesh.ElementOrder = 2;", ".msh")
    write(tmp_path / f"{path.name}.opt", script)
    write(path, script + path.read_text())
    assert volume(read_mesh_file(path)) == approx(2)
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(("module", "suffix"), [("gmsh", ".msh"), ("h5py", ".med")])
def test_a_missing_library_is_named(tmp_path, monkeypatch, module, suffix):
    path = export(tmp_path, SHAPES["triangle"][0] + "Mesh.MshFileVersion = 4.0;", suffix)
    write(tmp_path / f"{module}.py", "raise ImportError")
    monkeypatch.syspath_prepend(tmp_path)
    assert f"pip install {module}" in refusal(path)


def test_med_groups_of_nodes_and_a_second_mesh(tmp_path):
    script = """if True:
        import h5py, meshio, shutil
        points = [[0.0, 0], [2, 0], [2, 1], [0, 1], [0.5, 0.25]]
        tags = {"point_data": {"point_tags": [1, 0, 0, 2, 3]}, "cell_data": {"cell_tags": [[-1, -2]]}}
        mesh = meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])], **tags)
        mesh.point_tags = {1: ["left"], 2: ["left", "probes"], 3: ["probes"]}
        mesh.cell_tags = {-1: ["plate", "lower half"], -2: ["plate"]}
        mesh.write("one.med")
        with h5py.File(shutil.copy("one.med", "two.med"), "r+") as file:
            file.copy("ENS_MAA/mesh", "ENS_MAA/other")
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)  # h5py clashes with DOLFINx
    arrays = read_mesh_file(tmp_path / "one.med")
    assert group_sizes(arrays) == approx({("cells", "plate"): 2, ("cells", "lower half"): 1, ("facets", "left"): 1})
    assert point_lists(arrays) == {"left": [[0, 0], [0, 1]], "probes": [[0, 1], [0.5, 0.25]]}
    assert "2 meshes: mesh, other" in refusal(tmp_path / "two.med")


def universal(extra_element=()):
    """Return two triangles of second order and an edge, with the types and the properties that Salome gives them."""

    def dataset(number, *rows):
        lines = (row if isinstance(row, str) else "".join(f"{value:10}" for value in row) for row in rows)
        return "\n".join(["    -1", f"  {number}", *lines, "    -1\n"])

    points = [(x, y / 2) for y in range(3) for x in range(3)] + [(0.5, 0.125)]
    nodes = [row for i, (x, y) in enumerate(points, 1) for row in ((i, 1, 1, 11), f"{x:25.16E}{y:25.16E}  0.0D+00")]
    edge = [(1, 22, 2, 1, 7, 3), (0, 1, 1), (1, 4, 7)]
    cells = [(2, 42, 2, 1, 7, 6), (1, 2, 3, 6, 9, 5), (3, 42, 2, 1, 7, 6), (1, 5, 9, 8, 7, 4)]
    groups = [
        *((1, 0, 0, 0, 0, 0, 0, 1), "lower half", (8, 2, 0, 0)),
        *((2, 0, 0, 0, 0, 0, 0, 1), "left", (8, 1, 0, 0)),
        *((3, 0, 0, 0, 0, 0, 0, 3), "probes", (7, 10, 0, 0, 7, 3, 0, 0), (7, 1, 0, 0)),
    ]
    return dataset(2411, *nodes) + dataset(2412, *edge, *cells, *extra_element) + dataset(2467, *groups)


@pytest.mark.quick
def test_universal_file_as_salome_writes_it(tmp_path):
    arrays = read_mesh_file(write(tmp_path / "mesh.unv", universal().replace("\n", "\r\n")))
    assert (arrays.degree, distance_from_straight(arrays)) == (2, approx(0))
    assert group_sizes(arrays) == approx({("cells", "lower half"): 1, ("facets", "left"): 1})
    assert point_lists(arrays) == {"probes": [[0.5, 0.125], [2, 0], [0, 0]]}


def test_a_universal_file_loses_nothing_silently(tmp_path):
    pyramid = [(4, 312, 2, 1, 7, 5), (1, 3, 9, 7, 10)]
    assert "pyramids" in refusal(write(tmp_path / "mesh.unv", universal(pyramid)))
    assert "cut short" in refusal(write(tmp_path / "mesh.unv", universal()[:-60]))


def card(*fields, width=8):
    """Return a card in fixed fields, continued without marks."""
    name, *values = fields
    step, star = 64 // width, "*" * (width == 16)
    rows = ("".join(f"{value:>{width}}" for value in values[i : i + step]) for i in range(0, len(values), step))
    return "".join(f"{(name * (i == 0)) + star:8}{row}\n" for i, row in enumerate(rows))


CORNERS = "0,0,0 2,0,0 0,2,0 0,0,3 1,0,0 1,1,0 0,1,0 0,0,1.5 1,0,1.5 0,1,1.5"
GRIDS = "".join(card("GRID", i, "", *map(float, xyz.split(","))) for i, xyz in enumerate(CORNERS.split(), 1))
TETRAHEDRON = ("CTETRA", 1, 5, *range(1, 11))


@pytest.mark.parametrize(
    "solid",
    [card(*TETRAHEDRON), card(*TETRAHEDRON, width=16), " CTETRA,1,5,1,2,3,4,5,6\n,7,8,9,10\n"],
    ids=["small", "large", "free"],
)
def test_nastran_deck_with_an_include(tmp_path, solid):
    grids = write(tmp_path / "Grids.bdf", GRIDS.lower())
    bulk = f"include 'Grids.bdf'\n$ the solid\n{solid}CTRIAR,2,7,1,2,3\nRBE2,3,1,123,2\n"
    path = write(tmp_path / "job.dat", f"SOL 101\nCEND\nBEGIN BULK\n{bulk}ENDDATA\n")
    with pytest.warns(DcpWarning, match="RBE2 cards are ignored"):
        arrays = read_mesh_file(path)
    assert (arrays.degree, distance_from_straight(arrays)) == (2, approx(0))
    assert group_sizes(arrays) == approx({("cells", 5): 2, ("facets", 7): 2})
    assert input_files(path) == [path, grids]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GRIDS + card("CTRIA3", 1, 1, 1, 2) + card("CTRIA3", 2, 1, 1, 2, 3), "lacks some of its nodes"),
        (GRIDS + card("GRID", 11, 3, 0.0, 0.0, 0.0) + card(*TETRAHEDRON), "local coordinate system"),
        (GRIDS + "GRID,11,3,0.,0.,0.\n" + card(*TETRAHEDRON), "local coordinate system"),
        (GRIDS + card("CTRIAX6", 1, 1, 1, 5, 2, 6, 3, 7), "CTRIAX6 cards"),
        ("INCLUDE 'grids.bdf'\n" + card(*TETRAHEDRON), "grids.bdf that it includes is missing"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_nastran_deck_loses_nothing_silently(tmp_path, text, words):
    assert words in refusal(write(tmp_path / "job.bdf", text))


MEDIT = """# written by hand
MeshVersionFormatted 1
Dimension
2
Vertices 5
0 0 0  2 0 0  2 1 0  0 1 0
0.123456789012 0.5 8
RequiredEdges 1 1
Edges 1  4 1 3
Triangles 2  1 2 3 0  1 3 4 6
End
"""


@pytest.mark.quick
def test_medit_text_and_binary(tmp_path):
    arrays = read_mesh_file(write(tmp_path / "mesh.mesh", MEDIT))
    assert group_sizes(arrays) == approx({("cells", 0): 1, ("cells", 6): 1, ("facets", 3): 1})
    assert point_lists(arrays) == {"8": [[0.123456789012, 0.5]]}
    mesh = meshio.read(write_msh(tmp_path, SHAPES["tetrahedron"][0], 2.2), "gmsh")
    meshio.Mesh(mesh.points, mesh.cells, cell_data={"ref": mesh.cell_data["gmsh:physical"]}).write(tmp_path / "a.meshb")
    assert group_sizes(read_mesh_file(tmp_path / "a.meshb")) == approx({("cells", 2): 6, ("facets", 1): 2})
    assert "cut short" in refusal(write(tmp_path / "a.meshb", (tmp_path / "a.meshb").read_bytes()[:-100]))


def test_medit_plane_mesh_of_second_order(tmp_path):
    vertices = "Vertices 7  9 9 4  0 0 1  2 0 2  0 1 3  1 0 0  1 0.5 0  0 0.5 0"
    text = f"MeshVersionFormatted 2 Dimension 2 {vertices} TrianglesP2 1  2 3 4 5 6 7 8 End"
    arrays = read_mesh_file(write(tmp_path / "mesh.mesh", text))
    assert (group_sizes(arrays), distance_from_straight(arrays)) == (approx({("cells", 8): 1}), approx(0))
    assert point_lists(arrays)["4"] == [[9, 9]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("Triangles 2", "Triangles 3", "count of Triangles"),
        ("End", "Prisms 1  1 2 3 3 4 5 0", "prisms"),
        ("End", "Tetrahedrons 1  1 2 3 4 0", 'section "Tetrahedrons"'),
        (MEDIT, "MFEM mesh v1.0", "not a Medit mesh"),
    ],
    ids=lambda value: value[:12],
)
def test_medit_refusals(tmp_path, old, new, words):
    assert words in refusal(write(tmp_path / "mesh.mesh", MEDIT.replace(old, new)))


def test_these_formats_take_no_second_file(tmp_path):
    path = export(tmp_path, PLATE, ".inp")
    with pytest.raises(InputError, match="holds its own groups"):
        read_mesh_file(path, tags=path)
