"""Quadrilaterals of 8 nodes and hexahedra of 20, in every format that has them."""

import basix
import meshio
import numpy as np
import pytest
from pytest import approx

from dcp.mesh.checks.cell_checks import check_arrays
from dcp.mesh.files import read_mesh_file
from dcp.mesh.files.building.serendipity import with_centre_nodes
from dcp.mesh.files.kinds import HEXAHEDRON_20, QUADRILATERAL_8
from mesh.file_fixtures import export, group_sizes, meshed, refusal, volume, write, write_msh

RING = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0}; Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1:4} = 3; Transfinite Surface{1}; Recombine Surface{1};
Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;
"""
SCRIPTS = {
    "quadrilateral": RING + 'Physical Curve("rim", 1) = {2}; Physical Surface("all", 2) = {1};',
    "hexahedron": RING
    + """made[] = Extrude {{0, 1, 0}, {-1, 0, 0}, Pi / 3} { Surface{1}; Layers{2}; Recombine; };
    Physical Surface("rim", 1) = {made[3]}; Physical Volume("all", 2) = {made[1]};""",
}
"""A quarter of a ring, and the body that it sweeps out about an axis beside it. The outer side is doubly curved."""


@pytest.fixture(scope="module", params=SCRIPTS)
def curved(request, tmp_path_factory):
    """Return a shape of cell, and the sizes of "all" and "rim" by Gmsh's own serendipity maps."""
    shape = request.param
    dimension = 2 if shape == "quadrilateral" else 3
    sizes = []
    with meshed(tmp_path_factory.mktemp("ring"), SCRIPTS[shape]) as gmsh:
        for group in ((dimension, 2), (dimension - 1, 1)):
            (entity,) = gmsh.model.getEntitiesForPhysicalGroup(*group)
            (element_type,) = gmsh.model.mesh.getElementTypes(group[0], entity)
            assert element_type == {1: 8, 2: 16, 3: 17}[group[0]]
            points, weights = gmsh.model.mesh.getIntegrationPoints(element_type, "CompositeGauss7")
            determinants = gmsh.model.mesh.getJacobians(element_type, points, entity)[1]
            sizes.append(np.abs(determinants.reshape(-1, len(weights)) @ weights).sum())
    return shape, *sizes


def written(folder, script, form):
    if form in ("2.2", "4.0", "4.1"):
        return write_msh(folder, script, float(form))
    if form in (".vtu", ".xdmf"):
        mesh = meshio.read(write_msh(folder, script, 2.2), "gmsh")
        options = {"data_format": "XML"} if form == ".xdmf" else {}
        meshio.Mesh(mesh.points, mesh.cells, cell_data=mesh.cell_data).write(folder / f"mesh{form}", **options)
        return folder / f"mesh{form}"
    return export(folder, script + "Mesh.BdfFieldFormat = 2;", form)


@pytest.mark.filterwarnings("error::dcp.errors.DcpWarning")
@pytest.mark.parametrize(
    "form", ["2.2", "4.0", "4.1", ".inp", ".bdf", ".unv", ".med", ".mesh", ".vtk", ".vtu", ".xdmf"]
)
def test_curved_cells_and_their_boundary_have_the_serendipity_size(tmp_path, curved, form):
    shape, size, rim = curved
    arrays = read_mesh_file(written(tmp_path, SCRIPTS[shape], form))
    check_arrays(arrays)
    assert (arrays.cell_type, arrays.degree) == (shape, 2)
    assert len(arrays.points) == 5 ** arrays.points.shape[1]  # neighbours share the centre of their face
    sizes = group_sizes(arrays)
    named = ("cells", "all") in sizes
    assert sizes["cells", "all" if named else 2] == approx(size, rel=1e-8)
    assert sizes["facets", "rim" if named else 1] == approx(rim, rel=1e-7)


@pytest.mark.parametrize("kind", [QUADRILATERAL_8, HEXAHEDRON_20], ids=str)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (1, 1e6)])
@pytest.mark.quick
def test_any_serendipity_map_is_kept(kind, scale, offset):
    """A serendipity map has the monomials in which at most one coordinate is squared."""
    generator = np.random.default_rng(0)
    powers = np.array([power for power in np.ndindex((3,) * kind.dimension) if power.count(2) <= 1])
    coefficients = scale * generator.normal(size=(len(powers), kind.dimension))
    reference = basix.create_element(basix.ElementFamily.P, basix.CellType[kind.shape], 2).points
    images = offset + np.prod(reference[:, None] ** powers, axis=2) @ coefficients
    points, cells = with_centre_nodes(kind, images[: kind.node_count], np.arange(kind.node_count)[None])
    assert points[cells[0]] == approx(images, rel=0, abs=1e-14 * (scale + offset))


BULGE = """*NODE
1, 0, 0
2, 2, 0
3, 2, 1
4, 0, 1
5, 1, 0
6, 2, 0.5
7, 1, 1.3
8, 0, 0.5
*ELEMENT, TYPE=DC2D8
1, 1, 2, 3, 4, 5, 6, 7, 8
*NSET, NSET=bottom
1, 2, 5
*SURFACE, NAME=right
1, S2
"""


def test_sets_of_nodes_and_surfaces_mark_the_sides(tmp_path):
    arrays = read_mesh_file(write(tmp_path / "job.inp", BULGE))
    assert volume(arrays) == approx(2 + 2 / 3 * 2 * 0.3)  # a rectangle and a segment of a parabola
    assert group_sizes(arrays) == approx({("facets", "bottom"): 2, ("facets", "right"): 1})


def test_a_mixture_with_complete_cells_is_named(tmp_path):
    text = BULGE + "*NODE\n9, 1, 0.5\n*ELEMENT, TYPE=M3D9\n2, 1, 2, 3, 4, 5, 6, 7, 8, 9\n"
    assert "1 8-node quadrilaterals and 1 second-order quadrilaterals" in refusal(write(tmp_path / "job.inp", text))
