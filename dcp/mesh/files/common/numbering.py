"""Finding nodes and elements by the numbers that a file gives them."""

import numpy as np

from dcp.mesh.files.contents import Integers, Reals
from dcp.mesh.files.faults import Fault


class Numbering:
    """The numbers of some nodes or elements, which stand in the rows from `first_row` on."""

    def __init__(self, numbers: Integers, first_row: int = 0) -> None:
        order = np.argsort(numbers, kind="stable")
        self._rows = first_row + order
        self.ordered = numbers[order]
        """The numbers in ascending order."""
        self.repeated = self.ordered[1:][self.ordered[1:] == self.ordered[:-1]]
        """The numbers that several rows have."""

    def rows(self, numbers: Integers) -> Integers:
        """Return the row that has each of these numbers, or -1 where none has."""
        if len(self.ordered) == 0:
            return np.full(numbers.shape, -1)
        found = np.searchsorted(self.ordered, numbers).clip(max=len(self.ordered) - 1)
        return np.where(self.ordered[found] == numbers, self._rows[found], -1)

    def rows_of_nodes(self, elements: Integers, nodes: Integers) -> Integers:
        """Return the rows of the elements' nodes. Refuse a node that is not there.

        Args:
            elements: The elements' own numbers, for the refusal.
            nodes: A row of node numbers for each element.
        """
        rows = self.rows(nodes)
        if (rows < 0).any():
            element, column = np.argwhere(rows < 0)[0]
            raise Fault(
                f"element {elements[element]} refers to {nodes[element, column]}, but no node has that number. "
                "If the nodes are in another file, name the main file of the model."
            )
        return rows


def last_definitions(numbers: Integers, points: Reals) -> tuple[Integers, Integers]:
    """Find the last definition of each node, in a file that may define one several times.

    Args:
        numbers: The node's number in each definition.
        points: The node's place in each definition.

    Returns:
        The rows of the last definitions, in their order, and the numbers of the nodes that an earlier one put
        elsewhere.
    """
    _, from_end, nodes = np.unique(numbers[::-1], return_index=True, return_inverse=True)
    last = len(numbers) - 1 - from_end
    final = last[nodes[::-1]]
    moved = (final != np.arange(len(numbers))) & (points != points[final]).any(axis=1)
    return np.sort(last), numbers[moved]


def distinct_nodes(numbers: Integers, points: Reals) -> tuple[Integers, Reals]:
    """Return the numbers and the points with each node once. Refuse a number that is given to two places."""
    rows, moved = last_definitions(numbers, points)
    if len(moved):
        raise Fault(f"two nodes in different places have the number {moved[0]}. Give each node its own number.")
    return numbers[rows], points[rows]
