"""The nodes and elements of an Abaqus model, with each instance in its place."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dcp.errors import warn
from dcp.mesh.files.abaqus.deck import Card, Fields
from dcp.mesh.files.abaqus.elements import element_kind
from dcp.mesh.files.building.whole import LARGEST_COORDINATE
from dcp.mesh.files.common.numbering import Numbering, last_definitions
from dcp.mesh.files.common.parsing import as_integers, integer_fields, real_fields
from dcp.mesh.files.contents import Elements, Integers, Reals
from dcp.mesh.files.faults import Fault, quoted
from dcp.mesh.files.kinds import Kind

_NODE_FIELDS = 7
"""A node's line holds its number, three coordinates, and the three components of a shell's normal."""
_ROTATION_FIELDS = 7
"""An instance's rotation is two points on the axis, and the angle in degrees."""
_NO_NUMBERS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class _ElementCard:
    """The cells of one *ELEMENT. They are the model's rows of elements from `first_row` on."""

    element_type: str
    cells: Elements
    first_row: int


class Model:
    """The nodes and the elements of all instances. Each has a row, which counts through the whole model.

    Masses, springs and the like have rows too, as sets may list them, but they are in no block.
    """

    def __init__(self, path: Path, cards: list[Card]) -> None:
        """Read the *NODE, *ELEMENT and *INSTANCE among `cards`. Warnings name `path`."""
        self._path = path
        self._element_count = 0
        self.points: Reals = np.empty((0, 3))
        self.blocks: list[_ElementCard] = []
        self.nodes: dict[str, Numbering] = {}
        """By the instance's name in capitals. What stands outside all instances has the empty name."""
        self.elements: dict[str, Numbering] = {}
        self.rows_of_card: dict[int, Integers] = {}
        """The rows that each *NODE, and each *ELEMENT of cells, defines, by its index in `cards`."""
        instances: dict[str, dict[int, Card]] = {"": {}}
        for index, card in enumerate(cards):
            instances.setdefault(card.instance.upper(), {})[index] = card
        for instance, own_cards in instances.items():
            self._add_nodes(instance, own_cards)
            self._add_elements(instance, own_cards)
        self._first_rows = np.array([block.first_row for block in self.blocks], dtype=np.int64)

    def cells(self, rows: Integers) -> Iterator[tuple[str, Elements]]:
        """Yield the cells in these rows of elements, with their type, one block at a time."""
        rows = np.unique(rows)
        owners = np.searchsorted(self._first_rows, rows, side="right") - 1
        for owner in np.unique(owners[owners >= 0]):
            block = self.blocks[owner]
            start, end = np.searchsorted(rows, [block.first_row, block.first_row + len(block.cells.nodes)])
            chosen = rows[start:end] - block.first_row
            if len(chosen):
                yield block.element_type, Elements(block.cells.kind, block.cells.nodes[chosen])

    def _add_nodes(self, instance: str, cards: dict[int, Card]) -> None:
        """Add the nodes of one instance, in their place in the assembly. `cards` are its own, by their index."""
        tables = {index: _node_table(card) for index, card in cards.items() if card.keyword == "NODE"}
        numbers = np.concatenate([_NO_NUMBERS, *(numbers for numbers, _ in tables.values())])
        points = np.concatenate([np.empty((0, 3)), *(points for _, points in tables.values())])
        kept, moved = last_definitions(numbers, points)
        if len(moved):
            warn(f"{self._path}: node {moved[0]} is defined more than once, in different places. The last one holds.")
        numbering = Numbering(numbers[kept], len(self.points))
        self.nodes[instance] = numbering
        rows = numbering.rows(numbers)
        start = 0
        for index, (own_numbers, _) in tables.items():
            self.rows_of_card[index] = rows[start : start + len(own_numbers)]
            start += len(own_numbers)
        points = points[kept]
        for card in cards.values():
            if card.keyword == "INSTANCE":
                points = _placed(points, card)
        self.points = np.concatenate([self.points, points])

    def _add_elements(self, instance: str, cards: dict[int, Card]) -> None:
        """Add the elements of one instance, whose nodes are there already. `cards` are its own, by their index."""
        nodes = self.nodes[instance]
        first_row = self._element_count
        all_numbers = [_NO_NUMBERS]
        tables: dict[int, list[Integers]] = {}
        left_out = set()
        for index, card in cards.items():
            if card.keyword != "ELEMENT":
                continue
            element_type = card.required("TYPE").upper()
            fields = Fields(card)
            kind = element_kind(element_type) if fields.lines else None
            if kind is None:
                numbers = _first_numbers(fields)
                if len(numbers):
                    left_out.add(element_type)
            else:
                table = _element_table(fields, element_type, kind)
                tables.setdefault(kind.dimension, []).append(table)
                numbers = table[:, 0]
                rows = nodes.rows_of_nodes(numbers, table[:, 1:])
                cells = Elements(kind, rows[:, kind.columns("abaqus")])
                self.blocks.append(_ElementCard(element_type, cells, self._element_count))
                self.rows_of_card[index] = self._element_count + np.arange(len(numbers))
            self._element_count += len(numbers)
            all_numbers.append(numbers)
        if tables:
            _check_defined_once(tables[max(tables)])
        if left_out:
            warn(f"{self._path}: its {', '.join(sorted(left_out))} elements are no cells, and are left out.")
        self.elements[instance] = Numbering(np.concatenate(all_numbers), first_row)


def _node_table(card: Card) -> tuple[Integers, Reals]:
    """Return the numbers and the points of a *NODE. A coordinate that is empty or left out is 0."""
    fields = Fields(card)
    values = real_fields(fields.words, fields.place)
    starts = fields.ends - fields.counts
    wrong = (fields.counts > _NODE_FIELDS) | ~(values[starts] >= 0)
    wrong |= np.array([line.lstrip().startswith(",") for line in fields.lines], dtype=bool)
    if wrong.any():
        raise Fault(f"{fields.place(starts[wrong][0])} is not a node's number and its coordinates. Correct it.")
    points = np.zeros((len(starts), 3))
    for axis in range(3):
        given = fields.counts > axis + 1
        points[given, axis] = values[starts[given] + axis + 1]
    return as_integers(values[starts], "a *NODE"), points


def _first_numbers(fields: Fields) -> Integers:
    """Return the number that each line begins with."""
    starts = fields.ends - fields.counts
    return integer_fields([fields.words[start] for start in starts], lambda line: fields.place(starts[line]))


def _element_table(fields: Fields, element_type: str, kind: Kind) -> Integers:
    """Return a row for each element of an *ELEMENT: its number and those of its nodes.

    An element may take several lines, but must end where a line does.
    """
    values = integer_fields(fields.words, fields.place)
    width = 1 + kind.node_count
    starts = np.arange(0, len(values), width)
    wrong = ~np.isin(starts + width, fields.ends)
    if wrong.any():
        raise Fault(
            f"the element in {fields.place(starts[wrong][0])} does not have the {kind.node_count} nodes of type "
            f"{element_type}. Correct the type or the element."
        )
    blank = [index for index in np.flatnonzero(values == 0) if not fields.words[index].strip()]
    if blank:
        raise Fault(f"{fields.place(int(blank[0]))} has an empty field. Give every node of the element.")
    return values.reshape(-1, width)


def _check_defined_once(tables: list[Integers]) -> None:
    """Refuse two different cells with the same number. Each row of a table is a cell's number and its nodes."""
    numbers = np.concatenate([table[:, 0] for table in tables])
    if len(np.unique(numbers)) == len(numbers):
        return
    width = min(table.shape[1] for table in tables)
    numbers = np.unique(np.concatenate([table[:, :width] for table in tables]), axis=0)[:, 0]
    repeated = numbers[1:][numbers[1:] == numbers[:-1]]
    if len(repeated):
        raise Fault(f"two different elements have the number {repeated[0]}. Give each its own.")


def _placed(points: Reals, instance: Card) -> Reals:
    """Return the points of an *INSTANCE in the assembly: moved, and then turned about an axis through two points."""
    from scipy.spatial.transform import Rotation

    where = f"the *INSTANCE {instance.instance}"
    texts = [line.rstrip(", \t") for line in instance.data.splitlines()]
    lines = [real_fields(text.split(","), lambda _: where) for text in texts]
    if not all((np.abs(values) < LARGEST_COORDINATE).all() for values in [points, *lines]):
        raise Fault(f"{where} has a coordinate or an angle that is NaN, infinite or absurdly large. Correct it.")
    if lines and len(lines[0]) <= 3:
        shift = lines.pop(0)
        points = points + np.pad(shift, (0, 3 - len(shift)))
    if not lines:
        return points
    rotation = lines[0]
    if len(lines) == 1 and len(rotation) == _ROTATION_FIELDS:
        start = rotation[:3]
        axis = rotation[3:6] - start
        degrees = rotation[6]
        if degrees == 0:
            return points
        if np.linalg.norm(axis) > 0:
            turn = Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True)
            return start + turn.apply(points - start)
    raise Fault(
        f"dcp does not understand the line {quoted(texts[-1])} of {where}. Give a translation in one line, and "
        "in the next two different points on the axis of rotation and the angle."
    )
