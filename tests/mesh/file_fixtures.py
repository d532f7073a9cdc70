"""Making mesh files with Gmsh or by hand, and measuring with DOLFINx what is read from them."""

import random
from contextlib import contextmanager

import numpy as np
import pytest

from dcp.errors import InputError
from dcp.mesh.files import read_mesh_file
from dcp.runtime import load_dolfinx

RECTANGLE = """
Point(1) = {0, 0, 0, 0.5}; Point(2) = {2, 0, 0, 0.5}; Point(3) = {2, 1, 0, 0.5}; Point(4) = {0, 1, 0, 0.5};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4}; Plane Surface(1) = {1};
"""
SIDES = 'Physical Curve("bottom", 1) = {1}; Physical Curve("walls", 2) = {1, 2, 4};'
PLATE = RECTANGLE + SIDES + 'Physical Surface("plate", 1) = {1}; Physical Surface(7) = {1}; Physical Point(3) = {1};'
PLATE_SIZES = {("cells", "plate"): 2, ("cells", 7): 2, ("facets", "bottom"): 2, ("facets", "walls"): 4}

INTERVAL = """
Point(1) = {0, 0, 0, 0.5}; Point(2) = {2, 0, 0, 0.5}; Line(1) = {1, 2};
Physical Point("end", 1) = {2}; Physical Curve("all", 2) = {1};
"""
QUADRILATERALS = "Transfinite Surface{1}; Recombine Surface{1};"
FLAT = 'Physical Curve("end", 1) = {2}; Physical Surface("all", 2) = {1};'
SOLID = 'Physical Surface("end", 1) = {1}; Physical Volume("all", 2) = {1};'
LAYERS = "Extrude {0, 0, 3} { Surface{1}; Layers{2}; Recombine; }"
SHAPES = {
    "interval": (INTERVAL, 2, 1),
    "triangle": (RECTANGLE + FLAT, 2, 1),
    "quadrilateral": (RECTANGLE + QUADRILATERALS + FLAT, 2, 1),
    "tetrahedron": (RECTANGLE + "Extrude {0, 0, 3} { Surface{1}; Layers{2}; }" + SOLID, 6, 2),
    "hexahedron": (RECTANGLE + QUADRILATERALS + LAYERS + SOLID, 6, 2),
}
"""For each shape of cell: a geometry, the size of its group "all" (2), and that of its group "end" (1)."""

SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "left"
2 2 "square"
$EndPhysicalNames
$Nodes
5
10 0 0 0
7000000000 1 0 0
5 9 9 9
30 1 1 0
40 0 1 0
$EndNodes
$Elements
3
1 1 2 1 1 40 10
2 2 2 2 1 10 7000000000 30
3 2 2 2 1 10 30 40
$EndElements
"""
SQUARE_SIZES = {("cells", "square"): 1, ("facets", "left"): 1}


@contextmanager
def meshed(folder, script):
    """Yield the gmsh module, holding the mesh of a .geo script."""
    import gmsh

    source = folder / "source.geo"
    source.write_text(script + "\n", encoding="utf-8")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(source))
        gmsh.model.mesh.generate(3)
        yield gmsh
    finally:
        gmsh.finalize()


def write_msh(folder, script, version=4.1, binary=False):
    path = folder / "mesh.msh"
    with meshed(folder, f"{script} Mesh.MshFileVersion = {version}; Mesh.Binary = {int(binary)};") as gmsh:
        gmsh.write(str(path))
    return path


def export(folder, script, suffix):
    """Return the file that Gmsh writes in another program's format, with physical numbers as its tags."""
    with meshed(folder, f"{script} Mesh.SaveElementTagType = 2;") as gmsh:
        gmsh.write(str(folder / f"mesh{suffix}"))
    return folder / f"mesh{suffix}"


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def refusal(path, **options):
    """Return the message that `path` is refused with, which must name a file and come from a deliberate check."""
    with pytest.raises(InputError) as caught:
        read_mesh_file(path, **options)
    message = str(caught.value)
    assert message.startswith((str(path), str(options.get("tags"))))
    assert "\n" not in message
    assert caught.value.__cause__ is None
    return message


def distance_from_straight(arrays):
    """Return how far a node is from where Basix has it in a straight cell with the same vertices."""
    import basix

    cell_type = basix.CellType[arrays.cell_type]
    linear, own = (basix.create_element(basix.ElementFamily.P, cell_type, k) for k in (1, arrays.degree))
    nodes = arrays.points[arrays.cells]
    return np.abs(nodes - linear.tabulate(0, own.points)[0, :, :, 0] @ nodes[:, : linear.dim]).max()


def point_lists(arrays):
    return {name: points.tolist() for name, points in arrays.point_groups.items()}


def element_of(arrays):
    import basix.ufl

    return basix.ufl.element("Lagrange", arrays.cell_type, arrays.degree, shape=(arrays.points.shape[1],))


def dolfinx_mesh(arrays):
    load_dolfinx()
    import ufl
    from dolfinx.mesh import create_mesh
    from mpi4py import MPI

    return create_mesh(MPI.COMM_SELF, arrays.cells, ufl.Mesh(element_of(arrays)), arrays.points)


def _sizes(arrays, corners):
    """Integrate 1 over the image, in each cell, of the reference entity with these corners, through Basix's map."""
    import basix

    element = basix.create_element(basix.ElementFamily.P, basix.CellType[arrays.cell_type], arrays.degree)
    shapes = {2: "interval", 3: "triangle", 4: "quadrilateral", 8: "hexahedron"}
    if len(corners) == 1:
        return np.ones(len(arrays.cells))
    shape = arrays.cell_type if len(corners) == len(basix.geometry(element.cell_type)) else shapes[len(corners)]
    points, weights = basix.make_quadrature(basix.CellType[shape], 6)
    axes = corners[[1, 2, 4] if shape == "hexahedron" else slice(1, 1 + points.shape[1])] - corners[0]
    gradients = element.tabulate(1, corners[0] + points @ axes)[1:, :, :, 0]
    jacobians = np.einsum("ar,rqn,cnx->cqax", axes, gradients, arrays.points[arrays.cells], optimize=True)
    return np.sqrt(np.abs(np.linalg.det(jacobians @ jacobians.swapaxes(2, 3)))) @ weights


def volume(arrays):
    import basix

    return _sizes(arrays, basix.geometry(basix.CellType[arrays.cell_type])).sum()


def group_sizes(arrays):
    """Return each group's length, area or volume. An interior facet counts once for each of its cells."""
    import basix

    cell_type = basix.CellType[arrays.cell_type]
    corners = basix.geometry(cell_type)
    entities = [corners, *(corners[facet] for facet in basix.topology(cell_type)[-2])]
    sizes = np.column_stack([_sizes(arrays, entity) for entity in entities])
    result = {}
    for group in arrays.groups:
        columns = slice(1, None) if group.of_facets else slice(0, 1)
        key = ("facets" if group.of_facets else "cells", group.name or group.number)
        result[key] = sizes[:, columns][np.isin(arrays.labels[:, columns], group.labels)].sum()
    return result


def mutated(data, generator):
    start = generator.randrange(len(data))
    match generator.randrange(4):
        case 0:
            return data[:start]
        case 1:
            return data[:start] + generator.randbytes(1) + data[start + 1 :]
        case 2:
            return data[:start] + data[start + generator.randrange(1, 30) :]
    word = generator.choice([b"0", b"1", b"7", b"-", b" ", b"\n", b"nan", b"1e308", b"9" * 20, b"\xff" * 8])
    return data[:start] + word + data[start + generator.choice([1, len(word)]) :]


def check_mutations(path, count):
    """Assert that each of `count` mutations of a file gives a sound mesh or a deliberate InputError."""
    data, generator, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(count):
        try:
            arrays = read_mesh_file(write(path, mutated(data, generator)))
        except InputError as error:
            assert error.__cause__ is None
            refused += 1
        else:
            assert np.isfinite(arrays.points).all()
            assert np.unique(arrays.cells).tolist() == list(range(len(arrays.points)))
    assert count / 2 < refused < count
