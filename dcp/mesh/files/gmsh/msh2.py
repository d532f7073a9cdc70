"""The nodes and elements of Gmsh's formats 2.0 to 2.2."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dcp.errors import warn
from dcp.mesh.files.common.numbering import distinct_nodes
from dcp.mesh.files.common.parsing import Numbers, as_integers
from dcp.mesh.files.common.rows import leading_run
from dcp.mesh.files.contents import NO_GROUP, Contents, Integers, Reals
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.gmsh.elements import gmsh_blocks, gmsh_kind
from dcp.mesh.files.kinds import Kind

_BINARY_NODE = np.dtype([("tag", np.int32), ("point", np.float64, 3)])
_LONGEST_COUNT = 80
"""A line of more letters than this is refused as a section's count, before it is made a number."""


def read_version_2(path: Path, sections: dict[str, bytes], layout: str | None, version: float) -> Contents:
    """Return the contents of a file of version 2.0 to 2.2, without the groups' names.

    Args:
        path: The file, for a warning.
        sections: The body of each section, by its name, such as "$Nodes".
        layout: None for text, or the layout of binary data that `Numbers` takes.
    """
    binary = layout is not None
    node_tags, points = _nodes(*_counted(sections, "$Nodes", layout), binary=binary)
    count, numbers = _counted(sections, "$Elements", layout)
    values = numbers.remaining_integers()
    numbers.finish()
    runs = _binary_elements(values) if binary else _text_elements(values)
    elements = []
    partitions: dict[int, set[int]] = {}  # of the elements of each dimension
    for kind, rows in runs:
        tags = rows[:, : -kind.node_count]
        nodes = rows[:, -kind.node_count :]
        physical = np.abs(tags[:, :1])
        elements.append((kind, nodes, np.where(physical == 0, NO_GROUP, physical)))
        partitions.setdefault(kind.dimension, set()).update(_partitions(tags, version))
        count -= len(rows)
    if count:
        raise numbers.miscounted()
    if partitions:
        _warn_if_only_a_piece(path, partitions[max(partitions)])
    return Contents(points, gmsh_blocks(node_tags, elements))


def _warn_if_only_a_piece(path: Path, partitions: set[int]) -> None:
    """Warn if the `partitions` that own a file's cells are just one, other than 0, which stands for none."""
    if len(partitions) != 1:
        return
    (number,) = partitions
    if number > 0:
        warn(
            f"{path}: all its cells are in partition {number}, so it may be only one piece of a partitioned mesh. "
            "Save the whole mesh in one file, with Mesh.PartitionSplitMeshFiles = 0."
        )


def _partitions(tags: Integers, version: float) -> list[int]:
    """Return the partitions that own these elements, 0 for none. In version 2.2 a count of partitions comes first."""
    column = 3 if version == 2.2 else 2
    if tags.shape[1] <= column:
        return [0]
    return np.unique(tags[:, column]).tolist()


def _counted(sections: dict[str, bytes], name: str, layout: str | None) -> tuple[int, Numbers]:
    """Return a section's count, which is a line of text in binary files too, and the numbers that follow it.

    Args:
        sections: The file's sections, by name.
        name: With its dollar sign, such as "$Nodes".
        layout: How a binary file stores numbers, as `Numbers` takes it; None for text.
    """
    line, _, rest = sections[name].lstrip().partition(b"\n")
    if not line.strip().isdigit() or len(line) > _LONGEST_COUNT:
        raise Fault(f"{name} does not begin with a count, as version 2 demands. Is the version in $MeshFormat right?")
    return int(line), Numbers(name, rest, layout)


def _nodes(count: int, numbers: Numbers, *, binary: bool) -> tuple[Integers, Reals]:
    """Return the tags and the coordinates of the `count` nodes in a $Nodes section."""
    if binary:
        records = numbers.take(count, _BINARY_NODE)
        tags = records["tag"]
        points = records["point"]
    else:
        rows = numbers.reals(4 * count).reshape(count, 4)
        tags = rows[:, 0]
        points = rows[:, 1:]
    numbers.finish()
    return distinct_nodes(as_integers(tags, "$Nodes"), points.astype(np.float64))


def _text_elements(values: Integers) -> Iterator[tuple[Kind, Integers]]:
    """Yield rows of tags and nodes. A record is a number, a type, a count of tags, the tags and the nodes."""
    while len(values):
        if len(values) < 3 or not 0 <= values[2] < len(values):
            raise damaged("an element is incomplete")
        kind = gmsh_kind(int(values[1]))
        run = leading_run(values, 3 + int(values[2]) + kind.node_count, slice(1, 3))
        yield kind, run[:, 3:]
        values = values[run.size :]


def _binary_elements(values: Integers) -> Iterator[tuple[Kind, Integers]]:
    """Yield rows of tags and nodes. A record is a type, a count of elements and one of tags, then those elements.

    Gmsh itself writes one record for each element, so records with equal headers are taken together.
    """
    while len(values):
        if len(values) < 3 or values[1] < 0 or values[2] < 0:
            raise damaged("an element is incomplete")
        element_type, count, tag_count = values[:3].tolist()
        kind = gmsh_kind(element_type)
        width = 1 + tag_count + kind.node_count
        if count * width > len(values):
            raise damaged("the counts in $Elements do not match what it holds")
        run = leading_run(values, 3 + count * width, slice(0, 3))
        yield kind, run[:, 3:].reshape(-1, width)[:, 1:]
        values = values[run.size :]
