"""Broken meshes are refused or warned of, at the right place, and sound ones pass without a word."""

import re
import warnings

import basix
import numpy as np
import pytest
from basix.ufl import element
from dolfinx import mesh as meshes
from dolfinx.graph import adjacencylist
from mpi4py import MPI

import dcp
from dcp.errors import recorded_warnings
from dcp.mesh.build import build_domain
from dcp.mesh.cell_maps import CellMaps
from dcp.mesh.locating import point_search

TASK = {"control": {"kind": "distributed"}, "cost": {"target": 1, "alpha": 1}}
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SIMPLICES = {
    "triangle": [[0, 1, 3], [0, 2, 3]],
    "tetrahedron": [[0, 1, 3, 7], [0, 1, 5, 7], [0, 2, 3, 7], [0, 2, 6, 7], [0, 4, 5, 7], [0, 4, 6, 7]],
}


def block(cell, lower, upper, n, degree=1):
    """Return the points and cells of a box with n cells a side. Coordinates beyond the dimension are ignored."""
    d = DIMENSIONS[cell]
    lower, upper, n = (np.broadcast_to(value, 3)[:d] for value in (lower, upper, n))
    unit = np.indices((2,) * d).reshape(d, -1).T[:, ::-1]
    corners = (np.indices(n).reshape(d, -1).T[:, None] + unit)[:, SIMPLICES.get(cell, [range(2**d)])]
    linear, full = (element("Lagrange", cell, order).basix_element for order in (1, degree))
    steps = np.rint(degree * linear.tabulate(0, full.points)[0, :, :, 0] @ corners).reshape(-1, d)
    steps, cells = np.unique(steps, axis=0, return_inverse=True)
    return lower + (upper - lower) * steps / (degree * n), cells.reshape(-1, full.dim)


def together(*parts, merge=False):
    """Put parts into one mesh. With `merge`, nodes at the same place become one."""
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    points = np.vstack([points for points, _ in parts])
    cells = np.vstack([cells + start for (_, cells), start in zip(parts, starts, strict=False)])
    if merge:
        points, numbers = np.unique(points.round(12), axis=0, return_inverse=True)
        cells = numbers[cells]
    return points, cells


def own_mesh(cell, points, cells, links=2):
    comm = MPI.COMM_WORLD
    degree = 1 if cells.shape[1] == len(basix.geometry(basix.CellType[cell])) else 2
    share = slice(None if comm.rank == 0 else 0)

    def scattered(comm, parts, neighbours, ghosting):
        """Deal the cells out in turn, and give every rank all the others as ghosts."""
        ranks = (np.arange(neighbours.num_nodes)[:, None] + np.arange(parts)) % parts
        return adjacencylist(ranks.astype(np.int32))._cpp_object

    dealer = [scattered] if len(cells) < 200 else []
    partitioner = meshes.create_cell_partitioner(*dealer, meshes.GhostMode.shared_facet, links)
    geometry = element("Lagrange", cell, degree, shape=(points.shape[1],))
    return meshes.create_mesh(comm, cells[share], geometry, points[share], partitioner, links)


def messages(problem):
    """Return the warnings and the refusal that building the problem's mesh gives."""
    with recorded_warnings() as record, warnings.catch_warnings(action="ignore", category=dcp.DcpWarning):
        try:
            build_domain(problem)
        except dcp.InputError as error:
            record.append(str(error))
    return record


def said(cell, points, cells, **options):
    return messages(dcp.Problem(own_mesh(cell, points, cells, **options), **TASK))


def said_of_file(path):
    return messages(dcp.Problem(mesh={"file": str(path)}, **TASK))


def verdict(record):
    if not record:
        return "sound"
    (message,) = record
    assert "BooleanFragments" in message
    phrases = {"wall": "wall inside", "overlap": "cells overlap at", "crowded": "more than two", "tangled": "same side"}
    return next(name for name, phrase in phrases.items() if phrase in message)


def place_in(record):
    return np.array(re.search(r" at \((.*?)\)", record[0])[1].split(", "), dtype=float)


def layouts(cell, degree=1):
    """Return meshes by name, each with its verdict. Most have the unit box, and something beyond x = 1."""

    def box(lower, upper, n):
        return block(cell, lower, upper, n, degree)

    unit, end = box(0, 1, 4), (2, 1, 1)
    found = {
        "joined": ("sound", together(unit, box((1, 0, 0), end, 4), merge=True)),
        "thin gap": ("sound", together(unit, box((1 + 1e-4, 0, 0), end, 4))),
        "thin layer": ("sound", together(unit, box((1, 0, 0), (1 + 1e-4, 1, 1), (2, 4, 4)), merge=True)),
        "unjoined": ("wall", together(unit, box((1, 0, 0), end, 4))),
        "unmatched": ("wall", together(unit, box((1, 0, 0), end, 3))),
        "pushed in": ("overlap", together(unit, box((0.95, 0, 0), end, 5))),
        "inclusion": ("overlap", together(unit, box(0.31, 0.68, 2))),
        "speck": ("overlap", together(box(0, 1, 1), box((0.31, 0.42, 0.55), (0.32, 0.43, 0.56), 1))),
        "coarse inclusion": ("overlap", together(box(0, 1, 6), box(0.13, 0.88, 1))),
        "twice": ("overlap", together(unit, unit)),
    }
    if cell != "interval":
        found |= {
            "hanging": ("wall", together(box(0, 1, 2), box((1, 0, 0), end, 4), merge=degree == 1)),
            "small foot": ("wall", together(box(0, 1, 1), box((1, 0.4, 0.4), (1.1, 0.45, 0.45), 1))),
            "shared corner": ("sound", together(unit, box(1, 2, 4), merge=True)),
            "touching corner": ("sound", together(unit, box(1, 2, 3))),
            "touching edge": ("sound", together(unit, box((1, 1, 0), (2, 2, 1), 3))),
        }
    return found


def askew(points):
    generator = np.random.default_rng(0)
    return points @ np.linalg.qr(generator.normal(size=(points.shape[1],) * 2))[0]


DISTORTIONS = {
    "nanometres": lambda x: 1e-9 * x,
    "far away": lambda x: askew(x) + 1e7,
    "stretched along": lambda x: askew(x * [1e3, 1, 1][: x.shape[1]]),
    "stretched across": lambda x: askew(x * [1e-3, 1, 1][: x.shape[1]]),
}


@pytest.mark.parametrize("distortion", DISTORTIONS)
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_verdicts_hold_in_any_units_and_position(cell, distortion):
    cases = layouts(cell)
    found = {name: verdict(said(cell, DISTORTIONS[distortion](x), cells)) for name, (_, (x, cells)) in cases.items()}
    assert found == {name: expected for name, (expected, _) in cases.items()}


def bent(points):
    """Wrap the y axis around a circle, so that x = 1 becomes an arc."""
    radius, angle = 1 + points[:, 0], 0.7 * points[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2:]])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", list(DIMENSIONS)[1:])
def test_verdicts_hold_on_curved_parts(cell, degree):
    cases = layouts(cell, degree)
    del cases["small foot"]  # it stands on the arc, clear of the chord that the large part has there
    found = {name: verdict(said(cell, bent(x), cells)) for name, (_, (x, cells)) in cases.items()}
    assert found == {name: expected for name, (expected, _) in cases.items()}


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_the_place_is_at_the_fault_even_far_from_the_origin(cell):
    cases = layouts(cell)
    points, cells = cases["unmatched"][1]
    wall = place_in(said(cell, points + 1e6, cells)) - 1e6
    assert wall[0] == 1 and np.all((wall[1:] > 0) & (wall[1:] < 1))
    points, cells = cases["inclusion"][1]
    assert np.all(np.abs(place_in(said(cell, points + 1e6, cells)) - 1e6 - 0.495) <= 0.185)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_fault_is_found_among_the_smallest_cells_of_a_graded_mesh(cell):
    def graded(*parts):
        points, cells = together(*parts)
        return verdict(said(cell, points * np.abs(points).max(axis=1, keepdims=True) ** 8, cells))

    plate = block(cell, 0, 1, 8)
    assert graded(plate) == "sound"
    assert graded(plate, block(cell, (-0.1, 0, 0), (0, 0.1, 0.1), 1)) == "wall"
    assert graded(plate, block(cell, 0.07, 0.1, 1)) == "overlap"


def test_coordinates_in_single_precision_make_a_wall_no_overlap():
    points, cells = layouts("tetrahedron")["unmatched"][1]
    assert verdict(said("tetrahedron", (askew(points) + 50).astype(np.float32).astype(float), cells)) == "wall"


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_the_order_of_a_cells_vertices_does_not_matter(cell):
    points, cells = block(cell, 0, 1, 3)
    mirror = {"quadrilateral": [1, 0, 3, 2], "hexahedron": [0, 2, 1, 3, 4, 6, 5, 7]}
    flipped = np.random.default_rng(1).random(len(cells)) < 0.5
    cells[flipped] = cells[flipped][:, mirror.get(cell, [1, 0, 2, 3][: cells.shape[1]])]
    assert said(cell, points, cells) == []


def folded(cell):
    """Return a mesh whose last layer of cells is folded back over the one before."""
    points, cells = block(cell, 0, 1, 4)
    points[points[:, 0] == 1, 0] = 0.6
    return points, cells


def crowded(cell):
    """Return a mesh with a second layer of cells on the facets at x = 0.5."""
    return together(block(cell, 0, 1, 2), block(cell, (0.5, 0, 0), (0.8, 1, 1), (1, 2, 2)), merge=True)


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.quick
def test_cells_that_share_a_facet_wrongly_are_refused(cell):
    record = said(cell, *folded(cell))
    assert (verdict(record), place_in(record)[0]) == ("tangled", 0.75)
    record = said(cell, *crowded(cell), links=3)
    assert (verdict(record), place_in(record)[0]) == ("crowded", 0.5)


def test_a_slit_is_a_boundary_on_both_sides():
    halves = together(block("interval", 0, 1, 8), block("interval", 1, 2, 8))
    with pytest.warns(dcp.DcpWarning, match=r"wall inside it at \(1\).*slit"):
        slit = dcp.solve(dcp.Problem(own_mesh("interval", *halves), **TASK))
    half = dcp.solve(dcp.Problem(own_mesh("interval", *block("interval", 0, 1, 8)), **TASK))
    assert slit.cost == pytest.approx(2 * half.cost, rel=1e-10)


def test_the_search_does_not_slow_down_on_thin_cells_that_lie_askew(monkeypatch):
    tested = []
    strictly_inside = point_search.strictly_inside

    def counting(maps, points):
        tested.append(len(points))
        return strictly_inside(maps, points)

    monkeypatch.setattr(point_search, "strictly_inside", counting)
    points, cells = block("triangle", 0, 1, (1, 2000, 1))
    domain = build_domain(dcp.Problem(own_mesh("triangle", askew(points), cells), **TASK))
    maps = CellMaps.of(domain.mesh, slice(None))
    tested.clear()
    holders, held = point_search.cells_holding(maps, maps.origins + maps.at(maps.centre)[0], np.full(4000, -1))
    assert np.array_equal(holders, held) and len(set(held)) == 4000
    assert sum(tested) < 2 * 4000


def write_gmsh(path, script):
    """Mesh a script of OpenCASCADE shapes."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load here: {error}")
    path.with_suffix(".geo").write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(path.with_suffix(".geo")))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def cored(dimension, radius, sizes, order=1):
    """Return the script of a block with a round hole of radius 0.5, and of a core of this radius that is not joined."""
    kind, plate, ball = {
        2: ("Surface", "Rectangle(1) = {-1, -1, 0, 2, 2};", "Disk"),
        3: ("Volume", "Box(1) = {-1, -1, -1, 2, 2, 2};", "Sphere"),
    }[dimension]
    return f"""{plate} {ball}(2) = {{0, 0, 0, 0.5}};
        BooleanDifference(3) = {{ {kind}{{1}}; Delete; }}{{ {kind}{{2}}; Delete; }};
        {ball}(4) = {{0, 0, 0, {radius}}}; Mesh.ElementOrder = {order};
        MeshSize{{ PointsOf{{ {kind}{{3}}; }} }} = {sizes[0]}; MeshSize{{ PointsOf{{ {kind}{{4}}; }} }} = {sizes[1]};"""


@pytest.mark.parametrize(
    ("dimension", "sizes", "order"),
    [(2, (0.3, 0.04), 1), (2, (0.04, 0.3), 1), (2, (0.2, 0.13), 2), (3, (0.35, 0.2), 1), (3, (0.25, 0.35), 2)],
)
def test_a_round_core_in_a_hole(tmp_path, dimension, sizes, order):
    for radius, expected in ((0.4, "sound"), (0.5, "wall"), (0.7, "overlap")):
        record = said_of_file(write_gmsh(tmp_path / "core.msh", cored(dimension, radius, sizes, order)))
        assert verdict(record) == expected
        assert not record or abs(np.linalg.norm(place_in(record)) - radius) < 0.25


@pytest.mark.quick
def test_the_cure_works(tmp_path):
    parts = "Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.2}; Rectangle(3) = {1, 0, 0, 1, 0.7};"
    assert verdict(said_of_file(write_gmsh(tmp_path / "apart.msh", parts))) == "overlap"
    cure = "BooleanFragments{ Surface{:}; Delete; }{}"
    assert said_of_file(write_gmsh(tmp_path / "joined.msh", parts + cure)) == []


def write_triangles(path, points, cells, lines=()):
    """Write a Gmsh file. `lines` are rows of a group's number and two nodes."""
    rows = [f"1 2 {group} {group} {a + 1} {b + 1}" for group, a, b in lines]
    kind, order = (2, [0, 1, 2]) if cells.shape[1] == 3 else (9, [0, 1, 2, 5, 3, 4])
    rows += [f"{kind} 2 9 9 {' '.join(map(str, nodes))}" for nodes in cells[:, order] + 1]
    text = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    text += [*(f"{i} {x} {y} 0" for i, (x, y) in enumerate(points, 1)), "$EndNodes", "$Elements", len(rows)]
    path.write_text("\n".join(map(str, [*text, *(f"{i} {row}" for i, row in enumerate(rows, 1)), "$EndElements\n"])))
    return str(path)


def test_hanging_nodes_of_curved_cells_are_refused_before_dolfinx_sees_them(tmp_path):
    parts = block("triangle", 0, 1, 2, degree=2), block("triangle", (1, 0, 0), (2, 1, 1), 4, degree=2)
    (message,) = said_of_file(write_triangles(tmp_path / "hanging.msh", *together(*parts, merge=True)))
    assert re.search(r"node at \(1, 0.25\).*hanging nodes", message)


def write_wire(path):
    """Write a square with the groups 1 (the left side and the line x = 0.5), 2 (the right side) and 3 (x = 0.75)."""
    points, cells = block("triangle", 0, 1, 4)
    columns = ((1, 0), (1, 2), (2, 4), (3, 3))
    return write_triangles(path, points, cells, [(g, 5 * c + i, 5 * c + i + 1) for g, c in columns for i in range(4)])


@pytest.mark.parametrize(
    ("tables", "groups"),
    [
        ({"boundary": {"1": {"dirichlet": 1}}}, ["1"]),
        ({"control": {"kind": "neumann", "region": "1"}}, ["1"]),
        ({"regions": {"both": ["2", "3"]}, "boundary": {"both": {"neumann": 1}}}, ["3"]),
        ({"boundary": {"2": {"dirichlet": 1}}}, []),
    ],
)
def test_dropped_inner_facets_are_warned_of_once_a_run(tmp_path, tables, groups):
    problem = dcp.Problem(mesh={"file": write_wire(tmp_path / "wire.msh")}, method={"name": "cg"}, **TASK | tables)
    with warnings.catch_warnings(record=True, action="always", category=dcp.DcpWarning) as caught:
        dcp.study(problem, 3)
    found = [re.match(r'the group "(\d)" has facets inside the domain', str(warning.message)) for warning in caught]
    assert [match[1] for match in found if match] == groups
