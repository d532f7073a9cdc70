"""A small two-material mesh, made with Gmsh."""

import pytest


def write_plate(
    path, dimension=2, size=0.25, order=1, recombine=False, hole=False, scale=1.0, points=None, least_size=0
):
    """Write [0, 2] × [0, 1]^(d−1): steel for x < 1 and copper beyond, with an inlet at x = 0 and an outlet at x = 2.

    Gmsh's own size for this shape is about 0.25. A larger `size` changes nothing, and only `least_size` coarsens.
    """
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load here: {error}")
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        if dimension == 1:
            ends = [occ.addPoint(x, 0, 0) for x in range(3)]
            halves = [occ.addLine(ends[x], ends[x + 1]) for x in range(2)]
        else:
            halves = [
                occ.addRectangle(x, 0, 0, 1, 1) if dimension == 2 else occ.addBox(x, 0, 0, 1, 1, 1) for x in range(2)
            ]
        if hole:
            occ.cut([(2, halves[0])], [(2, occ.addDisk(0.5, 0.5, 0, 0.25, 0.25))])
        occ.removeAllDuplicates()
        spots = {name: [occ.addPoint(x, y, 0) for x, y in places] for name, places in (points or {}).items()}
        occ.synchronize()
        for name, tags in spots.items():
            gmsh.model.addPhysicalGroup(0, tags, name=name)
        for name, start, end, dim in (
            ("steel", 0, 1, dimension),
            ("copper", 1, 2, dimension),
            ("inlet", 0, 0, dimension - 1),
            ("outlet", 2, 2, dimension - 1),
        ):
            entities = gmsh.model.getEntitiesInBoundingBox(start - 0.01, -1, -1, end + 0.01, 2, 2, dim)
            gmsh.model.addPhysicalGroup(dim, [tag for _, tag in entities], name=name)
        options = {"MeshSizeMax": size * (0.2, 1, 2)[dimension - 1], "ElementOrder": order, "ScalingFactor": scale}
        options["MeshSizeMin"] = least_size
        options |= {"RecombineAll": recombine, "SubdivisionAlgorithm": recombine * (dimension - 1)}
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value * (key != "RecombineAll" or dimension == 2))
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path
