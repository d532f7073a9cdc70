"""Making a mesh of the shares that the ranks have read, with no rank holding the whole.

The shares make up the very arrays that `assemble` returns for the whole file, and a fault gets the same message.
"""

import numpy as np

from dcp.mesh.arrays import Group, MeshArrays
from dcp.mesh.files.building.groups import label_by_groups, labelled_entities, stray_elements
from dcp.mesh.files.building.meeting import meet
from dcp.mesh.files.building.whole import (
    checked_coordinates,
    collapsed_cells,
    flatness_tolerance,
    in_mesh_coordinates,
    repeated_nodes,
)
from dcp.mesh.files.common.rows import first_occurrences
from dcp.mesh.files.contents import NO_GROUP, Contents, ElementBlock, Integers, Reals
from dcp.mesh.files.kinds import Kind
from dcp.parallel import Array, Comm, Delivery, anywhere, combined, fetch_rows, first, largest, maxima, minima, offsets


def assemble_shares(comm: Comm, contents: Contents) -> MeshArrays:
    """Return this rank's share of the mesh, given what `read_shares` returns. A `Fault` is raised on all ranks."""
    kind = contents.blocks[0].kind
    cells = _distinct_cells(comm, contents.blocks[0])
    vertices = cells[:, : kind.vertex_count]
    used = _used_points(comm, cells, len(contents.points))
    nodes = contents.points[used]
    lower = minima(comm, nodes.min(axis=0, initial=np.inf))
    upper = maxima(comm, nodes.max(axis=0, initial=-np.inf))
    box = np.array([lower, upper])
    checked_coordinates(box, kind)  # its checks depend on the bounding box alone
    repeated = first(comm, fetch_rows(comm, contents.points, repeated_nodes(vertices)[:1]))
    if repeated is not None:
        raise collapsed_cells(kind, repeated)

    tagging = [block for block in contents.blocks if anywhere(comm, block.numbers >= 0)]
    labels, groups = _label_cells(comm, kind, vertices, tagging)
    new_numbers = offsets(comm, len(nodes))[comm.rank] + np.cumsum(used) - 1
    renumbered = fetch_rows(comm, new_numbers, cells)
    some_node = first(comm, nodes)
    assert some_node is not None
    point_groups = _point_groups(comm, contents.points, tagging, some_node, flatness_tolerance(box), kind.dimension)
    points = np.ascontiguousarray(nodes[:, : kind.dimension])
    return MeshArrays(kind.shape, kind.degree, points, renumbered, labels, groups, point_groups)


def _distinct_cells(comm: Comm, block: ElementBlock) -> Integers:
    """Return this rank's cells, without those that have come earlier in the file."""
    delivery, entities = meet(comm, block.vertices)
    is_first = np.zeros(len(entities), dtype=bool)
    is_first[np.unique(entities, return_index=True)[1]] = True
    return block.nodes[delivery.reply(is_first)]


def _used_points(comm: Comm, cells: Integers, count: int) -> Array:
    """Tell for each of this rank's `count` points whether it is a node of any rank's cells."""
    starts = offsets(comm, count)
    nodes = np.unique(cells)
    owners = np.searchsorted(starts, nodes, side="right") - 1
    used = np.zeros(count, dtype=bool)
    used[Delivery(comm, owners).send(nodes) - starts[comm.rank]] = True
    return used


def _label_cells(
    comm: Comm, kind: Kind, vertices: Integers, tagging: list[ElementBlock]
) -> tuple[Array | None, tuple[Group, ...]]:
    """Return `MeshArrays.labels` and `MeshArrays.groups` for this rank's cells. This is collective.

    Args:
        vertices: A row of global numbers for each cell.
        tagging: The blocks of elements that have groups on any rank.
    """
    columns = []
    groups = []
    for of_facets, dimension, corners in labelled_entities(kind):
        blocks = [block for block in tagging if block.kind.dimension == dimension]
        labels = np.zeros(len(vertices) * len(corners), dtype=np.int32)
        if blocks:
            entities = vertices[:, corners].reshape(-1, len(corners[0]))
            labels, members = _label_entities(comm, entities, blocks, of_facets)
            groups += [Group(None, number, of_facets, tuple(members[number])) for number in sorted(members)]
        columns.append(labels.reshape(len(vertices), len(corners)))
    if not groups:
        return None, ()
    return np.hstack(columns), tuple(groups)


def _label_entities(
    comm: Comm, entities: Integers, blocks: list[ElementBlock], of_facets: bool
) -> tuple[Array, dict[int, list[int]]]:
    """Label cells or facets by their groups, which they learn by meeting the elements with the same vertices.

    Args:
        entities: A row of global vertex numbers for each cell, or for each facet of each cell, of this rank.
        blocks: This rank's elements of that dimension. A tagged one that is none of the mesh's entities is refused.

    Returns:
        A label for each entity, and the labels in each group, by the group's number.
    """
    for block in blocks:
        if block.kind.vertex_count != entities.shape[1]:
            raise stray_elements(str(int(largest(comm, block.numbers))), of_facets)
    tagged = [block.vertices[block.numbers[:, 0] >= 0] for block in blocks]
    numbers = [block.numbers[block.numbers >= 0] for block in blocks]
    delivery, met = meet(comm, np.concatenate([entities, *tagged]))
    met_numbers = delivery.send(np.concatenate([np.full(len(entities), NO_GROUP), *numbers]))
    is_tag = met_numbers != NO_GROUP

    in_mesh = np.zeros(len(met), dtype=bool)
    in_mesh[met[~is_tag]] = True
    found = delivery.reply(in_mesh[met])
    start = len(entities)
    for of_block in numbers:
        stray = first(comm, of_block[~found[start : start + len(of_block)]])
        if stray is not None:
            raise stray_elements(str(stray), of_facets)
        start += len(of_block)

    labels, members = _common_labels(comm, met[is_tag], met_numbers[is_tag], len(met))
    return delivery.reply(labels[met])[: len(entities)], members


def _common_labels(comm: Comm, entities: Integers, numbers: Integers, count: int) -> tuple[Array, dict[int, list[int]]]:
    """Label this rank's entities as `label_by_groups` would label those of all ranks together. This is collective.

    Args:
        entities: With `numbers`, the memberships: `entities[i]` is in the group `numbers[i]`. No entity is on two
            ranks.
        count: Of this rank's entities, in a group or not.

    Returns:
        A label for each entity, and the labels in each group, by the group's number.
    """
    own_labels = np.zeros(count, dtype=np.int64)
    groups_of: dict[int, tuple[int, ...]] = {0: ()}
    if len(entities):
        own_labels, own_members = label_by_groups(entities, numbers, count)
        for number in sorted(own_members):
            for label in own_members[number]:
                groups_of[label] = (*groups_of.get(label, ()), number)
    everywhere = combined(comm, set(groups_of.values()), set.union)
    ordered = sorted(everywhere, key=lambda groups: (len(groups), groups))
    label_of = {groups: label for label, groups in enumerate(ordered)}
    members: dict[int, list[int]] = {}
    for groups, label in label_of.items():
        for number in groups:
            members.setdefault(number, []).append(label)
    translation = np.array([label_of[groups_of[label]] for label in range(len(groups_of))], dtype=np.int32)
    return translation[own_labels], members


def _point_groups(
    comm: Comm, points: Reals, tagging: list[ElementBlock], origin: Array, leeway: Reals, dimension: int
) -> dict[str, Reals]:
    """Return `MeshArrays.point_groups`, which every rank holds whole.

    Args:
        origin: A node of the mesh.
        leeway: How far each coordinate may differ from that node's, for a point in the mesh's plane or on its line.
    """
    members: dict[str, list[tuple[Integers, Reals]]] = {}
    for block in tagging:
        if block.kind.dimension > 0:
            continue
        tagged = block.numbers[:, 0] >= 0
        own_rows = block.nodes[tagged, 0]
        own = (block.numbers[tagged, 0], own_rows, fetch_rows(comm, points, own_rows))
        numbers, rows, places = map(np.concatenate, zip(*comm.allgather(own), strict=True))
        places = in_mesh_coordinates(places, origin, leeway, dimension)
        for number in np.unique(numbers).tolist():
            members.setdefault(str(number), []).append((rows[numbers == number], places[numbers == number]))
    groups = {}
    for name, parts in members.items():
        rows, places = map(np.concatenate, zip(*parts, strict=True))
        groups[name] = places[first_occurrences(rows)]
    return groups
