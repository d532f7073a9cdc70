"""Nastran's bulk data: the nodes and the elements, with each property as a group.

The reader guesses at nothing. A card is either read field by field, or known to leave the mesh alone, or refused by
name. That is why neither Gmsh nor meshio is used here: both pass over what they do not know.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from dcp.errors import warn
from dcp.mesh.files.building.whole import warn_of_loose_elements
from dcp.mesh.files.common.numbering import Numbering, distinct_nodes
from dcp.mesh.files.common.parsing import integer_fields, real_fields
from dcp.mesh.files.contents import NO_GROUP, Contents, ElementBlock, Integers, Reals
from dcp.mesh.files.faults import Fault
from dcp.mesh.files.kinds import Kind, Order, kind_with, unsupported
from dcp.mesh.files.nastran.card_names import (
    AXISYMMETRIC,
    COUPLINGS,
    DEFAULTS,
    ELEMENTS,
    HARMLESS,
    OTHER_SHAPES,
    PROPERTIES,
    READ,
)
from dcp.mesh.files.nastran.cards import Card, bulk_data, split_cards

type _Cards = dict[str, list[Card]]
"""A deck's cards, by their name."""

_GRID_FIELDS = 8


def read_nastran(path: Path) -> Contents:
    """Return the mesh. The elements of each property are a group, with the property's number."""
    bulk, lacks_end = bulk_data(path)
    in_order = split_cards(bulk)
    cards: _Cards = {}
    for card in in_order:
        cards.setdefault(card.name, []).append(card)
    _check_names(path, cards)
    node_numbers, points = _nodes(cards)
    nodes = Numbering(node_numbers)
    blocks = [block for name in cards if name in ELEMENTS for block in _blocks(cards, name, nodes)]
    if not blocks:
        raise Fault("the file holds no cells: it has no cards of elements. If another file includes it, name that.")
    if lacks_end and in_order[-1].name in READ:
        warn(
            f"{path}: it has no ENDDATA, so dcp cannot tell whether {in_order[-1]} is meant to be the last. "
            "If it is, add a line ENDDATA."
        )
    contents = Contents(points, blocks, axisymmetric=any(name in AXISYMMETRIC for name in cards))
    warn_of_loose_elements(path, contents)
    return contents


def _check_names(path: Path, cards: _Cards) -> None:
    """Refuse the cards that dcp does not read and that could change the mesh. Warn of those that join parts."""
    for name in cards:
        if name in OTHER_SHAPES:
            raise unsupported(OTHER_SHAPES[name])
        if name not in READ and not name.startswith(HARMLESS + COUPLINGS):
            raise Fault(
                f"dcp does not read its {name} cards, which may change the mesh. If they do not, delete them. "
                "dcp reads GRID, and elements such as CROD, CTRIA3, CTRIA6, CQUAD4, CQUAD8, CTETRA and CHEXA."
            )
    couplings = sorted(name for name in cards if name.startswith(COUPLINGS))
    if couplings:
        warn(f"{path}: its {', '.join(couplings)} cards are ignored. Parts are joined only where they share nodes.")


def _columns(cards: list[Card], start: int, count: int) -> tuple[list[str], Callable[[int], str]]:
    """Return the same run of data fields from each of some cards. A field that a card lacks is blank.

    Args:
        start: The index of the first field, where 0 is the one after the card's name.
        count: The number of fields.

    Returns:
        The fields of all cards in one list, and a function that names the card of an index in it, for a refusal.
    """
    fields = []
    for card in cards:
        own = card.fields[start : start + count]
        fields += own + [""] * (count - len(own))
    return fields, lambda index: str(cards[index // count])


def _integers(cards: list[Card], start: int, count: int = 1) -> Integers:
    """Return `count` integer fields from `start` on, one card a row. A blank is 0."""
    return integer_fields(*_columns(cards, start, count)).reshape(len(cards), count)


def _second_fields(cards: _Cards, name: str) -> tuple[Integers, Integers]:
    """Return the second field of the cards of this name, and the indices of the cards in which it stays blank.

    A card such as GRDSET or BAROR fills the blanks.
    """
    values = _integers(cards[name], 1)[:, 0]
    blank = np.flatnonzero([not card.fields[1] for card in cards[name]])
    defaults = [card for card in cards.get(DEFAULTS.get(name, ""), []) if card.fields[1]]
    if len(defaults) > 1:
        raise Fault(f"it has several {DEFAULTS[name]} cards, and Nastran allows one. Keep the one you mean.")
    if defaults:
        values[blank] = _integers(defaults, 1)[0, 0]
        return values, blank[:0]
    return values, blank


def _numbers(cards: list[Card]) -> Integers:
    """Return the numbers of these nodes or elements."""
    for card in cards:
        if not card.fields[0]:
            raise Fault(f"{card} has no number in its first field. Give it one.")
    return _integers(cards, 0)[:, 0]


def _check_length(cards: list[Card], field_count: int) -> None:
    """Refuse a card with data beyond its `field_count` fields, as a continuation that belongs elsewhere gives it."""
    for card in cards:
        if any(card.fields[field_count:]):
            raise Fault(f"{card} has more than the {field_count} fields of a {card.name}. Check its continuation.")


def _nodes(cards: _Cards) -> tuple[Integers, Reals]:
    """Return the numbers and the points of the GRID cards. A blank coordinate is 0."""
    grids = cards.get("GRID")
    if grids is None:
        raise Fault("its bulk data have no GRID cards. If another file includes it, name that.")
    _check_length(grids, _GRID_FIELDS)
    numbers = _numbers(grids)
    systems, _ = _second_fields(cards, "GRID")
    points = real_fields(*_columns(grids, 2, 3)).reshape(-1, 3)
    _integers(grids, 5)  # digits of a coordinate that overflows its field would stand here
    if systems.any():
        first = np.flatnonzero(systems)[0]
        raise Fault(
            f"node {numbers[first]} is given in the local coordinate system {systems[first]}, which dcp does not "
            "apply. Export all GRID cards in the basic one, CP = 0."
        )
    return distinct_nodes(numbers, points)


def _properties(cards: _Cards, name: str, numbers: Integers) -> Integers:
    """Return the property of each element of one kind of card.

    A blank property has the number of its element, as in Nastran. But a file that neither defines nor names any
    property, as meshio writes it, would get a group for each cell. There, all elements are in group 0.

    Args:
        name: The cards' name, such as "CTRIA3".
        numbers: The elements' own numbers, one for each card.
    """
    if not ELEMENTS[name].has_property:
        return np.full(len(numbers), NO_GROUP)
    properties, blank = _second_fields(cards, name)
    if len(blank) and _has_properties(cards):
        properties[blank] = numbers[blank]
    return properties


def _has_properties(cards: _Cards) -> bool:
    """Return whether the deck defines a property, or an element names one."""
    if any(name.startswith(PROPERTIES) for name in cards):
        return True
    names = [name for name in cards if name in ELEMENTS and ELEMENTS[name].has_property]
    return any(card.fields[1] for name in names for card in cards[name])


def _blocks(cards: _Cards, name: str, nodes: Numbering) -> list[ElementBlock]:
    """Return the elements on the cards of this name, in a block for each count of nodes."""
    layout = ELEMENTS[name]
    elements = cards[name]
    first_node = 2 if layout.has_property else 1
    linear = Kind(layout.shape)
    if linear.dimension == 3:  # the cards of other elements go on with angles, thicknesses and offsets
        _check_length(elements, first_node + layout.node_fields)
    numbers = _numbers(elements)
    properties = _properties(cards, name, numbers)
    longest = max(len(card.fields) for card in elements) - first_node
    table = _integers(elements, first_node, min(layout.node_fields, longest))
    counts = np.count_nonzero(table, axis=1)
    blocks = []
    for count in np.unique(counts).tolist():
        chosen = np.flatnonzero(counts == count)
        kind = kind_with(layout.shape, count)
        has_gap = ~table[chosen, :count].all(axis=1)
        if kind is None or has_gap.any():
            raise Fault(
                f"{elements[chosen[has_gap.argmax()]]} lacks some of its nodes. Give all {linear.vertex_count} "
                "corners, and the nodes on the edges either all or not at all."
            )
        rows = nodes.rows_of_nodes(numbers[chosen], table[chosen, :count])
        order: Order = "gmsh" if kind == Kind("hexahedron", 2) else "nastran"  # only Gmsh writes 27 nodes
        blocks.append(ElementBlock(kind, rows[:, kind.columns(order)], properties[chosen, None]))
    return blocks
