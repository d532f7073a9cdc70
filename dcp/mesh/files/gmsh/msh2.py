"""The nodes and elements of Gmsh's formats 2.0 to 2.2."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dcp.errors import warn
from dcp.mesh.files.common.numbering import distinct_nodes
from dcp.mesh.files.common.parsing import Numbers, whole
from dcp.mesh.files.common.rows import leading_run
from dcp.mesh.files.contents import NO_GROUP, Contents, Integers, Reals
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.gmsh.elements import gmsh_blocks, gmsh_kind
from dcp.mesh.files.kinds import Kind

_BINARY_NODE = np.dtype([("tag", np.int32), ("point", np.float64, 3)])


def read_version_2(path: Path, sections: dict[str, bytes], layout: str | None, version: float) -> Contents:
    """Return the contents of a file's sections. `layout` is as for `Numbers`, and `path` serves only in a warning."""
    node_tags, points = _nodes(*_counted(sections, "$Nodes", layout), binary=layout is not None)
    count, numbers = _counted(sections, "$Elements", layout)
    values = numbers.remaining_integers()
    numbers.finish()
    elements = []
    owners: dict[int, set[int]] = {}  # the partitions of the elements of each dimension
    for kind, rows in _text_elements(values) if layout is None else _binary_elements(values):
        tags, nodes = rows[:, : -kind.node_count], rows[:, -kind.node_count :]
        physical = np.abs(tags[:, :1])
        elements.append((kind, nodes, np.where(physical == 0, NO_GROUP, physical)))
        owners.setdefault(kind.dimension, set()).update(_partitions(tags, version))
        count -= len(rows)
    if count:
        raise numbers.miscounted()
    if owners and len(partitions := owners[max(owners)]) == 1 and (number := partitions.pop()) > 0:
        warn(
            f"{path}: all its cells are in partition {number}, so it may be only one piece of a partitioned mesh. "
            "Save the whole mesh in one file, with Mesh.PartitionSplitMeshFiles = 0."
        )
    return Contents(points, gmsh_blocks(node_tags, elements))


def _partitions(tags: Integers, version: float) -> list[int]:
    """Return the partitions that own these elements, 0 for none. In version 2.2 a count of partitions comes first."""
    column = 3 if version == 2.2 else 2
    return np.unique(tags[:, column]).tolist() if tags.shape[1] > column else [0]


def _counted(sections: dict[str, bytes], name: str, layout: str | None) -> tuple[int, Numbers]:
    """Split off a section's count, which is a line of text in binary files too."""
    line, _, rest = sections[name].lstrip().partition(b"\n")
    if not line.strip().isdigit() or len(line) > 80:
        raise Fault(f"{name} does not begin with a count, as version 2 demands. Is the version in $MeshFormat right?")
    return int(line), Numbers(name, rest, layout)


def _nodes(count: int, numbers: Numbers, *, binary: bool) -> tuple[Integers, Reals]:
    if binary:
        records = numbers.take(count, _BINARY_NODE)
        tags, points = records["tag"], records["point"]
    else:
        rows = numbers.reals(4 * count).reshape(count, 4)
        tags, points = rows[:, 0], rows[:, 1:]
    numbers.finish()
    return distinct_nodes(whole(tags, "$Nodes"), points.astype(np.float64))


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
