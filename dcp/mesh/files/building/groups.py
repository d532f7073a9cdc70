"""Turning elements' group numbers into the labels of cells and of their facets."""

import numpy as np
from numpy.typing import NDArray

from dcp.mesh.arrays import Group
from dcp.mesh.files.common.rows import positions, vertex_set_keys
from dcp.mesh.files.contents import Contents, ElementBlock, Integers
from dcp.mesh.files.faults import Fault
from dcp.mesh.files.kinds import Kind

_STRAY_CELLS = "are not cells of the mesh. Write the tags and the mesh from the same mesh."
_STRAY_FACETS = (
    "are not sides of any cell. Remove them if they are beams or shells beside the body. In Gmsh, put every surface or "
    "volume in a physical group, and join inner curves or surfaces to it (Curve In Surface, BooleanFragments). Tags "
    "in a second file must come from the same mesh."
)


def label_cells(contents: Contents, kind: Kind, cells: Integers) -> tuple[NDArray[np.int32] | None, tuple[Group, ...]]:
    """Return `MeshArrays.labels` and `MeshArrays.groups`. Groups of edges or points that are no facets are left out.

    Args:
        kind: The kind of the mesh's cells.
        cells: Each cell once, as rows of `contents.points`.
    """
    vertices = cells[:, : kind.vertex_count]
    columns: list[Integers] = []
    groups: list[Group] = []
    for of_facets, dimension, corners in labelled_entities(kind):
        names = {number: name for (of_dimension, number), name in contents.names.items() if of_dimension == dimension}
        blocks = [block for block in contents.blocks if block.kind.dimension == dimension and block.has_groups]
        labels, members = _label_entities(vertices, corners, blocks, len(contents.points), names, of_facets)
        columns.append(labels)
        groups += [Group(names.get(number), number, of_facets, tuple(members[number])) for number in sorted(members)]
    if not groups:
        return None, ()
    return np.hstack(columns).astype(np.int32), tuple(groups)


def labelled_entities(kind: Kind) -> list[tuple[bool, int, list[list[int]]]]:
    """Return the two sorts of entity that a cell has labels for: the cell itself, and then its facets.

    Each sort is given by whether it is the facets, by its dimension, and by each entity's vertices in the cell.
    """
    all_vertices = list(range(kind.vertex_count))
    return [(False, kind.dimension, [all_vertices]), (True, kind.dimension - 1, kind.facets)]


def stray_elements(group: str, of_facets: bool) -> Fault:
    """Return the fault of a group that has elements which are no cells of the mesh, or no facets."""
    complaint = _STRAY_FACETS if of_facets else _STRAY_CELLS
    return Fault(f"some elements of group {group} {complaint}")


def _label_entities(
    vertices: Integers,
    corners: list[list[int]],
    blocks: list[ElementBlock],
    point_count: int,
    names: dict[int, str],
    of_facets: bool,
) -> tuple[Integers, dict[int, list[int]]]:
    """Return the labels of the cells or of their facets, one cell a row, and the labels in each group, by number.

    Args:
        vertices: A row for each cell.
        corners: The entities to label, each as numbers among a cell's vertices: the cell itself, or its facets.
        blocks: The file's elements of that dimension that are in groups.
        names: The groups' names by number, for a refusal.
    """
    labels = np.zeros((len(vertices), len(corners)), dtype=np.int64)
    if not blocks:
        return labels, {}

    def stray(number: int) -> Fault:
        group = f'"{names[number]}"' if number in names else str(number)
        return stray_elements(group, of_facets)

    for block in blocks:
        if block.kind.vertex_count != len(corners[0]):
            raise stray(int(block.numbers.max()))
    tagged = np.concatenate([block.vertices[np.nonzero(block.numbers >= 0)[0]] for block in blocks])
    numbers = np.concatenate([block.numbers[block.numbers >= 0] for block in blocks])

    is_tagged = np.zeros(point_count, dtype=bool)
    is_tagged[tagged] = True
    cell, local = np.nonzero(is_tagged[vertices][:, corners].all(axis=2))  # of the facets, few are candidates
    candidates = vertices[cell[:, None], np.array(corners)[local]]
    distinct, entities = np.unique(vertex_set_keys(np.concatenate([tagged, candidates])), return_inverse=True)
    of_tagged, of_candidates = np.split(entities, [len(tagged)])
    missing = positions(of_candidates, of_tagged) < 0
    if missing.any():
        raise stray(int(numbers[missing][0]))

    entity_labels, members = label_by_groups(of_tagged, numbers, len(distinct))
    labels[cell, local] = entity_labels[of_candidates]
    return labels, members


def label_by_groups(entities: Integers, numbers: Integers, count: int) -> tuple[Integers, dict[int, list[int]]]:
    """Give entities the same label if they are in the same groups, and the label 0 if they are in none.

    The labels ascend with the count of groups, and then with the groups' numbers.

    Args:
        entities: With `numbers`, the memberships: `entities[i]` is in the group `numbers[i]`. There must be at least
            one.
        count: Of all entities, in a group or not.

    Returns:
        A label for each entity, and the labels in each group, by the group's number.
    """
    distinct, groups = np.unique(numbers, return_inverse=True)
    size = len(distinct)
    entities, groups = np.divmod(np.unique(entities * size + groups), size)
    place = np.arange(len(entities)) - np.searchsorted(entities, entities)  # among the entity's own groups
    labels = np.zeros(count, dtype=np.int64)
    for step in range(int(place.max()) + 1):  # split the labels by each entity's first group, then its second, ...
        chosen = entities[place == step]
        pairs = labels[chosen] * size + groups[place == step]
        labels[chosen] = labels.max() + 1 + np.unique(pairs, return_inverse=True)[1]
    labels = np.searchsorted(np.union1d([0], labels), labels)  # number them without gaps

    members: dict[int, list[int]] = {}
    for pair in np.unique(labels[entities] * size + groups).tolist():
        label, group = divmod(pair, size)
        members.setdefault(int(distinct[group]), []).append(label)
    return labels, members
