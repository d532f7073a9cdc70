"""The entities, nodes and elements of Gmsh's format 4.1."""

import numpy as np

from dcp.mesh.files.common.numbering import distinct_nodes
from dcp.mesh.files.common.parsing import Numbers
from dcp.mesh.files.contents import Contents, Integers, Reals
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.gmsh.elements import gmsh_blocks, gmsh_kind
from dcp.mesh.files.kinds import Kind

type _Entities = dict[tuple[int, int], Integers]
"""The physical groups of each point, curve, surface and volume, by its dimension and tag."""


def read_version_4(sections: dict[str, bytes], layout: str | None) -> Contents:
    """Return the contents of a file of version 4.1, without the groups' names.

    Args:
        sections: The body of each section, by its name, such as "$Nodes".
        layout: None for text, or the layout of binary data that `Numbers` takes.
    """

    def numbers_in(name: str) -> Numbers:
        return Numbers(name, sections[name], layout)

    entities: _Entities = {}
    if "$Entities" in sections:
        entities = _entities(numbers_in("$Entities"))
    node_tags, points = _nodes(numbers_in("$Nodes"))
    elements = _elements(numbers_in("$Elements"), entities)
    model_dimension = max((dimension for dimension, _ in entities), default=0)
    return Contents(points, gmsh_blocks(node_tags, elements), model_dimension=model_dimension)


def _entities(numbers: Numbers) -> _Entities:
    """Return the physical groups of each entity in an $Entities section."""
    entities = {}
    counts = [numbers.count() for _ in range(4)]
    for dimension, count in enumerate(counts):
        for _ in range(count):
            tag = int(numbers.integers(1)[0])
            box_size = 6 if dimension else 3
            numbers.reals(box_size)  # the bounding box, or a point's place
            groups = numbers.integers(numbers.count())
            entities[dimension, tag] = np.unique(np.abs(groups))  # a sign only orients
            if dimension:
                numbers.integers(numbers.count())  # the bounding entities
    numbers.finish()
    return entities


def _header(numbers: Numbers) -> tuple[int, int]:
    """Read the start of $Nodes or $Elements. Return its count of blocks, and that of all their nodes or elements."""
    block_count = numbers.count()
    total = numbers.count()
    numbers.sizes(2)  # the range of the tags
    return block_count, total


def _nodes(numbers: Numbers) -> tuple[Integers, Reals]:
    """Return the nodes' tags and their coordinates."""
    block_count, total = _header(numbers)
    tags = [np.empty(0, dtype=np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(block_count):
        dimension, _, parametric = numbers.integers(3).tolist()
        if not 0 <= dimension <= 3:
            raise damaged(f"a block of nodes has dimension {dimension}")
        count = numbers.count()
        width = 3 + dimension if parametric else 3
        tags.append(numbers.sizes(count))
        points.append(numbers.reals(count * width).reshape(count, width)[:, :3])
    numbers.finish()
    if sum(map(len, tags)) != total:
        raise numbers.miscounted()
    return distinct_nodes(np.concatenate(tags), np.concatenate(points))


def _elements(numbers: Numbers, entities: _Entities) -> list[tuple[Kind, Integers, Integers]]:
    """Return the file's blocks of elements, in the form that `gmsh_blocks` takes."""
    block_count, total = _header(numbers)
    elements = []
    for _ in range(block_count):
        dimension, entity, element_type = numbers.integers(3).tolist()
        kind = gmsh_kind(element_type)
        count = numbers.count()
        if kind.dimension != dimension:
            raise Fault(
                f"it puts {kind} on an entity of dimension {dimension}, so their groups are unclear. Correct it."
            )
        rows = numbers.sizes(count * (1 + kind.node_count)).reshape(count, 1 + kind.node_count)
        groups = entities.get((dimension, entity), np.empty(0, dtype=np.int64))
        elements.append((kind, rows[:, 1:], np.broadcast_to(groups, (count, len(groups)))))
        total -= count
    numbers.finish()
    if total:
        raise numbers.miscounted()
    return elements
