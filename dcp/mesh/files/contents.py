"""What every reader returns: a file's points and elements, before they are checked and made a mesh."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dcp.mesh.files.kinds import Kind

type Integers = NDArray[np.int64]
type Reals = NDArray[np.float64]

NO_GROUP = -1


@dataclass(frozen=True)
class ElementBlock:
    """Elements of one kind, with their groups. One may be repeated, here or in another block, to be in more groups."""

    kind: Kind
    nodes: Integers
    """One row an element: row numbers of the points, in Basix's order."""
    numbers: Integers
    """One row an element, of any length: the numbers of its groups. A negative number is no group."""
    only_tags: bool = False
    """Whether these elements only put others in groups, and add no cells to the mesh."""

    @property
    def vertices(self) -> Integers:
        """The columns of `nodes` that are vertices."""
        return self.nodes[:, : self.kind.vertex_count]

    @property
    def has_groups(self) -> bool:
        """Whether any of the elements is in a group."""
        return bool((self.numbers >= 0).any())


class Elements(NamedTuple):
    """Elements of one kind: one row of nodes each, in Basix's order."""

    kind: Kind
    nodes: Integers

    def block(self, *numbers: int) -> ElementBlock:
        """Return the elements as a block that is in these groups."""
        groups = np.array(numbers, dtype=np.int64)
        return ElementBlock(self.kind, self.nodes, np.tile(groups, (len(self.nodes), 1)))


def by_kind(elements: list[Elements]) -> list[Elements]:
    """Return the elements with those of each kind put together."""
    nodes_by_kind: dict[Kind, list[Integers]] = {}
    for kind, nodes in elements:
        nodes_by_kind.setdefault(kind, []).append(nodes)
    return [Elements(kind, np.concatenate(parts)) for kind, parts in nodes_by_kind.items()]


def highest_dimension(blocks: Iterable[ElementBlock | Elements]) -> int:
    """Return the highest dimension among the blocks' kinds, or 0 if there are no blocks."""
    return max((block.kind.dimension for block in blocks), default=0)


@dataclass(frozen=True)
class Contents:
    """The points and the elements, of all dimensions, in a file."""

    points: Reals
    """One row a node, with up to three columns."""
    blocks: list[ElementBlock]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    """The groups' names, by dimension and number."""
    model_dimension: int = 0
    """The dimension of the geometry that was meshed, or 0 if the file does not tell."""
    node_sets: dict[str, Integers] = field(default_factory=dict)
    """Groups of points that the file gives as lists of nodes, and not as elements: rows of the points, by name."""
    axisymmetric: bool = False
    """Whether the elements' types say that the mesh is the section of a body of revolution."""
