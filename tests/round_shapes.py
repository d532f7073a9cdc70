"""Round and angular meshes, made with Gmsh."""

import math

import pytest


def polygon(occ, corners):
    points = [occ.addPoint(x, y, 0) for x, y in corners]
    lines = [occ.addLine(a, b) for a, b in zip(points, points[1:] + points[:1], strict=True)]
    return occ.addPlaneSurface([occ.addCurveLoop(lines)])


def regular(occ, count):
    return polygon(occ, [(math.cos(2 * math.pi * i / count), math.sin(2 * math.pi * i / count)) for i in range(count)])


def chamfered_box(occ):
    box = occ.addBox(0, 0, 0, 2, 2, 2)
    occ.synchronize()
    faces = [face for _, face in occ.getEntities(2)]
    beside = {abs(int(edge)): face for face in faces for edge in occ.getCurveLoops(face)[1][0]}
    occ.chamfer([box], list(beside), list(beside.values()), [0.15])


def square_with(occ, operation, radius):
    operation([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, radius, radius))])


SHAPES = {
    "disc": lambda occ: occ.addDisk(0, 0, 0, 1, 1),
    "quarter disc": lambda occ: occ.intersect(
        [(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addRectangle(0, 0, 0, 2, 2))]
    ),
    "small hole": lambda occ: square_with(occ, occ.cut, 0.05),
    "inclusion": lambda occ: square_with(occ, occ.fragment, 0.6),
    "24-gon": lambda occ: regular(occ, 24),
    "ball": lambda occ: occ.addSphere(0, 0, 0, 1),
    "cylinder": lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 1, 1),
    "extruded disc": lambda occ: occ.extrude([(2, occ.addDisk(0, 0, 0, 1, 1))], 0, 0, 0.3, [1]),
    "hexagon": lambda occ: regular(occ, 6),
    "octagon": lambda occ: regular(occ, 8),
    "L": lambda occ: polygon(occ, [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]),
    "chamfered bar": lambda occ: polygon(occ, [(0, 0), (2, 0), (2.1, 0.1), (2.1, 0.2), (2, 0.3), (0, 0.3)]),
    "nozzle": lambda occ: polygon(
        occ, [(x, side * y) for side in (-1, 1) for x, y in [(0, 1), (1, 1), (2, 0.7), (3, 0.7), (4, 1)][::-side]]
    ),
    "box": lambda occ: occ.rotate([(3, occ.addBox(0, 0, 0, 1, 1, 1))], 0, 0, 0, 1, 2, 3, 0.7),
    "chamfered box": chamfered_box,
}


def write_shape(path, name, size=0.4, order=1, scale=1.0, recombine=False):
    """Write a shape whose parts are the groups part1, part2 and so on, and whose boundary is the group rim."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load here: {error}")
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        SHAPES[name](gmsh.model.occ)
        gmsh.model.occ.synchronize()
        dimension = gmsh.model.getDimension()
        parts = gmsh.model.getEntities(dimension)
        for number, (_, tag) in enumerate(parts, 1):
            gmsh.model.addPhysicalGroup(dimension, [tag], name=f"part{number}")
        rim = [tag for _, tag in gmsh.model.getBoundary(parts, oriented=False)]
        gmsh.model.addPhysicalGroup(dimension - 1, rim, name="rim")
        options = {"MeshSizeMax": size, "MeshSizeMin": size, "ElementOrder": order, "ScalingFactor": scale}
        for key, value in (options | {"RecombineAll": recombine, "SubdivisionAlgorithm": recombine}).items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return str(path)
