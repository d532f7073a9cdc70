"""A grid's values against DOLFINx's own evaluation of the function that it was made from."""

import basix
import numpy as np
import pytest
from basix.ufl import element
from dolfinx import fem, mesh
from mpi4py import MPI

from dcp.assembly.canvas import Canvas
from dcp.results.grid_search import GridSearch

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def warped_mesh(cell, degree, scale, shift=0.0):
    """The unit cube under a smooth map, with cells of geometric degree 1 or 2."""
    kind = mesh.CellType[cell]
    d = mesh.cell_dim(kind)
    make = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[d - 1]
    flat = make(MPI.COMM_SELF, *[2] * d, *[kind] * (d > 1))
    space = fem.functionspace(flat, element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced))
    x = space.tabulate_dof_coordinates()[:, :d]
    x = shift + scale * (x + 0.12 * np.sin(3 * np.roll(x, 1, axis=1) + 2 * x))
    shape = element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced, shape=(d,))
    cells = space.dofmap.list.astype(np.int64)
    return mesh.create_mesh(MPI.COMM_SELF, cells, shape, x)


def random_function(domain, family, degree):
    function = fem.Function(fem.functionspace(domain, (family, degree)))
    function.x.array[:] = np.random.default_rng(0).uniform(-1, 1, len(function.x.array))
    return function


def samples(function):
    """Random points in every cell, with the function's values there."""
    domain = function.function_space.mesh
    corners, geometry = basix.geometry(domain.basix_cell()), domain.geometry
    reference = np.random.default_rng(1).dirichlet(np.full(len(corners), 0.5), 5) @ corners
    nodes = geometry.x[geometry.dofmaps[0]][:, :, : geometry.dim]
    points = np.concatenate([geometry.cmaps[0].push_forward(reference, np.ascontiguousarray(own)) for own in nodes])
    cells = np.repeat(np.arange(len(nodes), dtype=np.int32), len(reference))
    return points, function.eval(np.pad(points, ((0, 0), (0, 3 - geometry.dim))), cells, tol=1e-13, maxit=50)[:, 0]


def searched(function, continuous):
    domain = function.function_space.mesh
    canvas = Canvas(domain, function.ufl_element().degree, continuous)
    return GridSearch(canvas.grid({"f": canvas.values(function)}), domain.geometry.dim, np.ptp(domain.geometry.x))


def values(search, points):
    points = np.array(points, dtype=float)
    return search.values("f", search.holding(points), len(points))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("geometry", "scale"), [(1, 1), (1, 1e-6), (2, 1e3), (2, 1e-6)])
def test_values_are_those_of_the_function(cell, geometry, scale):
    domain = warped_mesh(cell, geometry, scale)
    for family, degree in (("DG", 0), ("Lagrange", 1), ("DG", 2), ("Lagrange", 3), ("DG", 5), ("Lagrange", 8)):
        function = random_function(domain, family, degree)
        points, expected = samples(function)
        assert values(searched(function, family != "DG"), points) == pytest.approx(expected, abs=2e-11), degree


@pytest.mark.parametrize("cell", CELLS[1:])
@pytest.mark.parametrize("geometry", [1, 2])
def test_a_boundary_has_values_on_it_and_none_beside_it(cell, geometry):
    domain = warped_mesh(cell, geometry, 1e-6)
    d = domain.topology.dim
    domain.topology.create_connectivity(d - 1, d)
    surface = mesh.create_submesh(domain, d - 1, mesh.exterior_facet_indices(domain.topology))[0]
    function = random_function(surface, "DG", 3)
    (points, expected), search = samples(function), searched(function, False)
    assert values(search, points) == pytest.approx(expected, abs=1e-11)
    inner = 0.98 * points + 0.02 * points.mean(axis=0)
    assert np.isnan(values(search, inner)).all()
    assert np.all(search.nearest(inner)[1] < 0.05e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e-3, 1e5)])
def test_a_jump_gives_the_mean_over_the_cells(scale, shift):
    domain = warped_mesh("triangle", 1, scale, shift)
    function, cells = random_function(domain, "DG", 0), domain.geometry.dofmaps[0]
    by_cell = function.x.array[function.function_space.dofmap.list[:, 0]]
    means = np.bincount(cells.ravel(), np.repeat(by_cell, 3)) / np.bincount(cells.ravel())
    assert values(searched(function, False), domain.geometry.x[:, :2]) == pytest.approx(means, abs=1e-14)


def test_a_point_may_miss_the_mesh_only_by_its_last_digits():
    function = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("Lagrange", 1)))
    function.interpolate(lambda x: x[1])
    search = searched(function, True)
    found = values(search, [[1 + 1e-6, 0.3], [1.001, 0.3], [-5, 7]])
    assert found == pytest.approx([0.3, np.nan, np.nan], nan_ok=True)
    places, distances = search.nearest(np.array([[1.5, 0.3]]))
    assert distances == pytest.approx([0.5], rel=0.1)
    assert search.values("f", places, 1) == pytest.approx([0.3], abs=0.2)
