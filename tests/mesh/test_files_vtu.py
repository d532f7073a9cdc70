"""VTU files. Each read starts a process, so they are few."""

import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from pytest import approx

from dcp.errors import DcpWarning
from dcp.mesh.files import input_files, read_mesh_file
from dcp.mesh.files.common.cell_arrays import group_array
from dcp.mesh.files.contents import Contents, ElementBlock
from dcp.mesh.files.kinds import Kind
from dcp.mesh.files.vtk.pieces import joined
from dcp.mesh.grid import Grid
from dcp.results.storage.vtu import write_index, write_piece
from mesh.file_fixtures import SHAPES, dolfinx_mesh, export, group_sizes, refusal, volume, write, write_msh


def convert(folder, shape, degree):
    path = folder / "mesh.VTU"
    mesh = meshio.read(write_msh(folder, f"{SHAPES[shape][0]} Mesh.ElementOrder = {degree};", 2.2), "gmsh")
    meshio.write(path, mesh, "vtu")
    return path


def test_lower_dimensional_cells_give_facet_groups(tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    arrays = read_mesh_file(convert(tmp_path, "hexahedron", 2))
    assert (arrays.cell_type, arrays.degree) == ("hexahedron", 2)
    assert group_sizes(arrays) == approx({("cells", 2): 6, ("facets", 1): 2})


def test_the_cells_of_a_discontinuous_function_are_joined(tmp_path):
    original = read_mesh_file(write_msh(tmp_path, SHAPES["tetrahedron"][0] + "Mesh.ElementOrder = 2;"))
    mesh = dolfinx_mesh(original)
    from dolfinx import fem, io

    with io.VTKFile(mesh.comm, tmp_path / "y.pvd", "w") as file:
        file.write_function(fem.Function(fem.functionspace(mesh, ("DG", 2))))
    arrays = read_mesh_file(next(tmp_path.glob("*.vtu")))
    assert (arrays.points.shape, arrays.groups) == (original.points.shape, ())
    assert volume(arrays) == approx(6)


def test_a_truncated_file_is_refused_in_silence(tmp_path, capfd):
    path = convert(tmp_path, "triangle", 1)
    capfd.readouterr()
    assert "cut short" in refusal(write(path, path.read_bytes()[:-300]))
    assert capfd.readouterr() == ("", "")


def test_headers_are_checked_before_vtk_starts(tmp_path):
    absurd = '<VTKFile><UnstructuredGrid><Piece NumberOfPoints="9000000000000" NumberOfCells="1">'
    assert "too large" in refusal(write(tmp_path / "mesh.vtu", absurd))
    assert "not a VTK unstructured grid" in refusal(write(tmp_path / "mesh.vtu", "<VTKFile><PolyData>"))


def test_choice_of_the_array_of_groups():
    path = Path("mesh.vtu")
    assert group_array(path, ["rank", "materialid"]) == "materialid"
    assert group_array(path, ["vtkGhostType", "gmsh:geometrical", "zone"]) == "zone"
    with pytest.warns(DcpWarning, match="rank, zone"):
        assert group_array(path, ["rank", "zone"]) is None


def slit_plate():
    """Return the points and cells of 4 by 2 unit squares, cut along y = 1 from x = 0 to x = 3."""
    points = [(x, y, 0) for y in range(3) for x in range(5)] + [(x, 1, 0) for x in range(3)]
    cells = np.array([[i, i + 1, i + 6, i + 5] for i in (0, 1, 2, 3, 5, 6, 7, 8)])
    cells[4:] = np.where(np.isin(cells[4:], [5, 6, 7]), cells[4:] + 10, cells[4:])
    return np.array(points, dtype=float), cells


LEFT, RIGHT = [0, 1, 4, 5], [2, 3, 6, 7]
"""The plate's halves. The slit crosses from one into the other."""


def piece(chosen, **arrays):
    points, cells = slit_plate()
    return Grid(points, cells[chosen], 9, {}, {key: np.array(values) for key, values in arrays.items()}).compact()


def assert_is_the_slit_plate(arrays):
    assert (len(arrays.cells), volume(arrays)) == (8, approx(8))
    assert sorted(arrays.points.tolist()) == sorted(slit_plate()[0][:, :2].tolist())


@pytest.mark.filterwarnings("error")
def test_a_pvtu_file_with_ghost_cells(tmp_path):
    ghosts = np.array([0, 0, 0, 0, 1, 1], dtype=np.uint8)
    grids = [
        piece([*LEFT, 2, 6], vtkGhostType=ghosts, zone=[1] * 6),
        piece([*RIGHT, 1, 5], vtkGhostType=ghosts, zone=[2] * 6),
    ]
    (tmp_path / "pieces").mkdir()
    path, files = tmp_path / "mesh.pvtu", [tmp_path / "pieces" / f"{rank}.vtu" for rank in range(2)]
    for file, grid in zip(files, grids, strict=True):
        write_piece(file, grid)
    write_index(path, grids[0], ["pieces/0.vtu", "pieces/1.vtu"])
    arrays = read_mesh_file(path)
    assert_is_the_slit_plate(arrays)
    assert group_sizes(arrays) == approx({("cells", 1): 4, ("cells", 2): 4})
    assert input_files(path) == [path, *files]

    with pytest.warns(DcpWarning, match="only one piece .* name .*mesh.pvtu"):
        assert volume(read_mesh_file(files[0])) == approx(4)
    with pytest.warns(DcpWarning, match="ghost cells show that this is only one piece"):
        read_mesh_file(files[1].rename(tmp_path / "moved.vtu"))
    assert "1.vtu is missing" in refusal(path)


def as_text(path, grid):
    cell_data = {key: [values] for key, values in grid.cell_data.items()}
    meshio.write(path, meshio.Mesh(grid.points, [("quad", grid.cells)], cell_data=cell_data), binary=False)
    return path.read_text()


def test_several_pieces_in_one_file(tmp_path):
    path = tmp_path / "mesh.vtu"
    second = re.search(r"<Piece.*</Piece>", as_text(path, piece(RIGHT)), re.DOTALL)[0]
    text = as_text(path, piece(LEFT)).replace("</Piece>", "</Piece>" + second)
    assert_is_the_slit_plate(read_mesh_file(write(path, text)))


@pytest.mark.parametrize(
    ("name", "values", "first"), [("rank", [0] * 4 + [1] * 4, LEFT), ("vtkGhostType", [0] * 8, [3])]
)
def test_pieces_that_were_saved_again_as_one(tmp_path, name, values, first):
    one, other = piece(first), piece(np.setdiff1d(range(8), first))
    points, cells = np.vstack([one.points, other.points]), np.vstack([one.cells, other.cells + len(one.points)])
    write_piece(tmp_path / "mesh.vtu", Grid(points, cells, 9, {}, {name: np.array(values, dtype=np.uint8)}))
    assert_is_the_slit_plate(read_mesh_file(tmp_path / "mesh.vtu"))


@pytest.mark.quick
def test_second_order_nodes_on_a_border_are_joined_at_a_slit():
    points, cells = slit_plate()
    corners = points[cells[:, [0, 1, 3, 2]]]
    middles = [corners[:, list(pair)].mean(axis=1) for pair in ((0, 1), (0, 2), (1, 3), (2, 3), (0, 3))]
    nodes = np.concatenate([corners, np.stack(middles, axis=1)], axis=1)
    lip = (nodes[:, :, 1] == 1) & (nodes[:, :, 0] < 3) & (np.arange(8) >= 4)[:, None]
    half = np.broadcast_to(np.isin(np.arange(8), RIGHT)[:, None], lip.shape)
    distinct, rows = np.unique(np.dstack([nodes, lip, half]).reshape(-1, 5), axis=0, return_inverse=True)
    block = ElementBlock(Kind("quadrilateral", 2), rows.reshape(8, 9), np.empty((8, 0), dtype=int))
    assert len(joined(Contents(distinct[:, :3], [block]), distinct[:, 4].astype(int)).points) == 9 * 5 + 6


def test_legacy_file(tmp_path):
    path = export(tmp_path, SHAPES["tetrahedron"][0] + "Mesh.ElementOrder = 2;", ".vtk")
    assert group_sizes(read_mesh_file(path)) == approx({("cells", 2): 6, ("facets", 1): 2})
    assert "cut short" in refusal(write(path, path.read_bytes()[:-40]))
