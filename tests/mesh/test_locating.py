"""The parts that all searches for points share: Newton's inversion, and the tree of points."""

import basix
import numpy as np
import pytest

from dcp.mesh.cell_maps import CellMaps, lagrange_element
from dcp.mesh.locating.inverse_maps import PRECISE, InverseMaps
from dcp.mesh.locating.point_tree import PointTree


def warped_cell(cell, degree, dimension):
    """Return the map of one cell in a space of this dimension, which may be above the cell's own."""
    element = lagrange_element(basix.CellType[cell], degree)
    nodes = np.pad(element.points, ((0, 0), (0, dimension - element.points.shape[1])))
    nodes = nodes + 0.1 * np.sin(2 * nodes.sum(axis=1, keepdims=True) + np.arange(dimension))
    return CellMaps(element, origins=nodes[:1], nodes=(nodes - nodes[0])[None])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("cell", "dimension"),
    [("interval", 2), ("triangle", 2), ("triangle", 3), ("quadrilateral", 3), ("tetrahedron", 3), ("hexahedron", 3)],
)
def test_the_inverse_undoes_the_map_of_a_cell_or_a_facet(cell, dimension, degree):
    maps = warped_cell(cell, degree, dimension)
    vertices = basix.geometry(basix.CellType[cell])
    reference = np.random.default_rng(0).dirichlet(np.ones(len(vertices)), 20) @ vertices
    cells = np.zeros(len(reference), dtype=int)
    points = maps.origins + maps[cells].at(reference)[0]
    inverse = InverseMaps(maps)
    assert inverse.at(cells, points, PRECISE).reference == pytest.approx(reference, abs=1e-13)
    assert inverse.contain(cells, points).all()
    assert not inverse.contain(cells, points + 2 * np.eye(dimension)[-1]).any()
    assert InverseMaps(maps[cells[:0]]).contain(cells[:0], points[:0]).shape == (0,)  # a rank without cells


@pytest.mark.parametrize("count", [1, 2, 37])
def test_the_tree_gives_each_point_in_a_box_once(count):
    generator = np.random.default_rng(0)
    points = generator.random((count, 2))
    lower = generator.random((50, 2)) - 0.3
    upper = lower + 0.6
    expected = np.argwhere(np.all((lower[:, None] <= points) & (points <= upper[:, None]), axis=2))
    cells, numbers = PointTree(points).candidates(lower, upper)
    assert sorted(np.column_stack([cells, numbers]).tolist()) == expected.tolist()
