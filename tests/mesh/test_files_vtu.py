"""VTU files. Each read starts a process, so they are few."""

from pathlib import Path

import meshio
import pytest
from pytest import approx

from dcp.errors import DcpWarning
from dcp.mesh.files import read_mesh_file
from dcp.mesh.files.cell_arrays import group_array
from mesh.file_fixtures import SHAPES, dolfinx_mesh, group_sizes, refusal, volume, write, write_msh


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
