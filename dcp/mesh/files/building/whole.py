"""Making a mesh of a file's contents, whatever their format, or saying why they are none."""

from collections import Counter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dcp.errors import warn
from dcp.mesh.arrays import MeshArrays
from dcp.mesh.files.building.groups import label_cells
from dcp.mesh.files.building.serendipity import with_centre_nodes
from dcp.mesh.files.common.rows import first_occurrences, vertex_set_keys
from dcp.mesh.files.contents import Contents, ElementBlock, Integers, Reals, highest_dimension
from dcp.mesh.files.faults import Fault
from dcp.mesh.files.kinds import Kind

_FLATNESS = 1e-7
"""How far a flat mesh may leave its plane, as a fraction of its extent."""
_ROUND_OFF = 8 * np.finfo(float).eps
"""A further allowance for a flat mesh, as a fraction of the coordinate itself. It matters far from the origin."""
LARGEST_COORDINATE = 1e100
"""Beyond this, a cell's volume would overflow."""


def assemble(contents: Contents) -> MeshArrays:
    """Return the elements of highest dimension as a mesh: each once, in the file's order, with no unused nodes."""
    check_nodes(contents)
    blocks = _cell_blocks(contents)
    kind = _only_kind(blocks)

    cells = np.concatenate([block.nodes for block in blocks])
    first = np.unique(vertex_set_keys(cells[:, : kind.vertex_count]), return_index=True)[1]
    if len(first) < len(cells):
        cells = cells[np.sort(first)]
    used = np.zeros(len(contents.points), dtype=bool)
    used[cells] = True
    points = checked_coordinates(contents.points[used], kind)
    _check_not_collapsed(contents.points, cells[:, : kind.vertex_count], kind)
    labels, groups = label_cells(contents, kind, cells)
    renumbered = np.ascontiguousarray((np.cumsum(used) - 1)[cells])
    if kind.serendipity:
        points, renumbered = with_centre_nodes(kind, points, renumbered)
    point_groups = _point_groups(contents, used, kind.dimension)
    return MeshArrays(kind.shape, kind.degree, points, renumbered, labels, groups, point_groups, contents.axisymmetric)


def _element_blocks(contents: Contents) -> list[ElementBlock]:
    """Return the blocks that add elements, leaving out the empty ones and those that only put others in groups."""
    return [block for block in contents.blocks if len(block.nodes) and not block.only_tags]


def _cell_blocks(contents: Contents) -> list[ElementBlock]:
    """Return the blocks of the highest dimension. Refuse a file that lacks the cells of its geometry."""
    blocks = _element_blocks(contents)
    dimension = highest_dimension(blocks)
    cure = _how_to_save_cells(contents.model_dimension)
    if dimension == 0:
        raise Fault(f"the file holds no cells. Mesh the geometry before saving it. {cure}")
    blocks = [block for block in blocks if block.kind.dimension == dimension]
    if dimension < contents.model_dimension:
        raise Fault(f"the geometry is {contents.model_dimension}D, but the file holds only {blocks[0].kind}. {cure}")
    return blocks


def check_nodes(contents: Contents) -> None:
    """Refuse elements whose nodes are not among the points."""
    for block in contents.blocks:
        if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < len(contents.points):
            raise Fault(
                "an element names a node that does not exist. Check that the file holds the whole mesh, and that it "
                "counts its nodes from where its format does."
            )


def warn_of_loose_elements(path: Path, contents: Contents) -> None:
    """Warn of beams and shells that reach beyond the cells. They are a part of the body, which the mesh leaves out."""
    blocks = _element_blocks(contents)
    dimension = highest_dimension(blocks)
    in_cell = np.zeros(len(contents.points), dtype=bool)
    for block in blocks:
        if block.kind.dimension == dimension:
            in_cell[block.nodes] = True
    loose: Counter[Kind] = Counter()
    for block in blocks:
        loose[block.kind] += int(np.sum(~in_cell[block.vertices].all(axis=1)))
    for kind, count in loose.items():
        if count:
            warn(f"{path}: the mesh is its {dimension}D cells alone. The {kind} beyond them, {count}, are left out.")


def _point_groups(contents: Contents, used: NDArray[np.bool_], dimension: int) -> dict[str, Reals]:
    """Return `MeshArrays.point_groups`: the places in each set of nodes, and in each group of point elements.

    Args:
        used: A mask of the points that are nodes of the mesh's cells.
        dimension: Of the mesh's cells.
    """
    members: dict[str, list[Integers]] = {name: [rows] for name, rows in contents.node_sets.items() if len(rows)}
    for block in contents.blocks:
        if block.kind.dimension == 0:
            for number in np.unique(block.numbers[block.numbers >= 0]).tolist():
                rows = block.nodes[(block.numbers == number).any(axis=1), 0]
                name = contents.names.get((0, number), str(number))
                members.setdefault(name, []).append(rows)
    if not members:
        return {}
    nodes = contents.points[used]
    places = in_mesh_coordinates(contents.points, nodes[0], flatness_tolerance(nodes), dimension)
    groups = {name: np.concatenate(parts) for name, parts in members.items()}
    return {name: places[rows[first_occurrences(rows)]] for name, rows in groups.items()}


def _how_to_save_cells(dimension: int) -> str:
    """Return the advice on making Gmsh save the cells of a geometry of this dimension, which is 0 if unknown."""
    entity = {1: "Curve", 2: "Surface", 3: "Volume"}.get(dimension, "Surface or Volume")
    meshing = f", and mesh with -{dimension}" if dimension else ""
    return (
        "Once there are physical groups, Gmsh saves only their elements: "
        f"add a Physical {entity} for the domain or set Mesh.SaveAll = 1{meshing}."
    )


def _only_kind(blocks: list[ElementBlock]) -> Kind:
    """Return the kind of cell that all the blocks have, and refuse a mixture."""
    counts: Counter[Kind] = Counter()
    for block in blocks:
        counts[block.kind] += len(block.nodes)
    if len(counts) > 1:
        mixture = " and ".join(f"{count} {kind}" for kind, count in counts.items())
        if len({kind.shape for kind in counts}) == 1:
            cure = "Give all cells the same number of nodes."
        elif blocks[0].kind.dimension == 2:
            cure = "In Gmsh, leave out Recombine, or set Mesh.SubdivisionAlgorithm = 1 to get quadrilaterals only."
        else:
            cure = "Mesh with tetrahedra only or hexahedra only."
        raise Fault(f"the mesh has mixed cells, {mixture}, and dcp needs one kind. {cure}")
    return blocks[0].kind


def _check_not_collapsed(points: Reals, vertices: Integers, kind: Kind) -> None:
    """Refuse cells that have one node at several vertices, as some programs write a prism among hexahedra."""
    nodes = repeated_nodes(vertices)
    if len(nodes):
        raise collapsed_cells(kind, points[nodes[0]])


def repeated_nodes(vertices: Integers) -> Integers:
    """Return the nodes that are at several vertices of one cell, in the cells' order."""
    ordered = np.sort(vertices, axis=1)
    return ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]]


def collapsed_cells(kind: Kind, point: Reals) -> Fault:
    """Return the fault of a cell that has the node at `point` at several of its vertices."""
    place = ", ".join(f"{coordinate:g}" for coordinate in point)
    return Fault(
        f"some of its {kind} are degenerate: they are collapsed, with one node at several vertices, as at "
        f"({place}). Mesh with one kind of cell, and without collapsed ones."
    )


def flatness_tolerance(points: Reals) -> Reals:
    """Return by how much each coordinate may vary, and still count as constant."""
    return _FLATNESS * np.ptp(points, axis=0).max() + _ROUND_OFF * np.abs(points).max(axis=0)


def in_mesh_coordinates(points: Reals, origin: Reals, tolerance: Reals, dimension: int) -> Reals:
    """Return the first `dimension` coordinates of each point, or NaN for one that is off the mesh's plane or line.

    Args:
        origin: A node of the mesh.
        tolerance: How far each further coordinate may differ from that node's.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        on_mesh = (np.abs(points - origin) <= tolerance)[:, dimension:].all(axis=1)
    return np.where(on_mesh[:, None], points[:, :dimension], np.nan)


def checked_coordinates(points: Reals, kind: Kind) -> Reals:
    """Return the points without the coordinates beyond the cells' dimension. Refuse them unless those are constant."""
    if not (np.abs(points) < LARGEST_COORDINATE).all():
        raise Fault("a node has a coordinate that is NaN, infinite or absurdly large. Generate the mesh again.")
    dimension = kind.dimension
    if points.shape[1] < dimension:
        raise Fault(f"it has {kind}, but only {points.shape[1]} coordinates for each node. Save all {dimension}.")
    varies = np.ptp(points, axis=0) > flatness_tolerance(points)
    if not varies[dimension:].any():
        return np.ascontiguousarray(points[:, :dimension])

    if varies.sum() == dimension:
        axes = " and ".join(axis for axis, used in zip("xyz", varies, strict=False) if used)
        cause = f"extend in {axes} only"
    elif dimension == 1:
        cause = "do not lie along the x axis"
    else:
        cause = "form a surface that is not flat, or is tilted"
    home = "along the x axis" if dimension == 1 else "in a plane of constant z"
    raise Fault(
        f"the file's only cells are {kind} that {cause}. A {dimension}D mesh must lie {home}: rotate it if it is one. "
        f"If this is the boundary of a {dimension + 1}D model, its cells are missing. "
        + _how_to_save_cells(dimension + 1)
    )
