"""Abaqus and CalculiX .inp files: the instances of an assembly as one mesh, with sets and surfaces as groups."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcp.errors import warn
from dcp.mesh.files.abaqus_cells import InstanceMesh, faces, placed, read_instance
from dcp.mesh.files.abaqus_deck import Card, placed_cards
from dcp.mesh.files.contents import Contents, Elements, Integers
from dcp.mesh.files.faults import Fault
from dcp.mesh.files.sets import from_sets

_WITHOUT_EXTENT = ("MASS", "ROTARYI", "HEATCAP", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP", "DGAP")


class _CardReference(NamedTuple):
    """Where a card is that lists nodes or elements by number: its instance, and its place among that one's cards."""

    instance: str
    place: int
    face: str = ""
    """In a surface, the face of each listed element that is meant, such as S1."""


@dataclass
class _Set:
    """A set or a surface, with the cards that list its members."""

    instance: str
    name: str
    lists: list[_CardReference] = field(default_factory=list)


class _Model:
    """The cards that meshio is to read, by instance, and the sets and surfaces that they make up. Case is ignored."""

    def __init__(self) -> None:
        self.cards: dict[str, list[Card]] = {"": []}
        self.sets: dict[tuple[str, str], _Set] = {}
        """By keyword, and by the name that the assembly knows them by: a part's set has its instance in front."""

    def add(self, instance: str, card: Card) -> _CardReference:
        """Add a card to an instance, and return where it is."""
        cards = self.cards.setdefault(instance.upper(), [])
        cards.append(card)
        return _CardReference(instance.upper(), len(cards) - 1)

    def extend(self, keyword: str, card: Card, name: str, lists: list[_CardReference]) -> None:
        """Add members to the set or surface of this name, in the card's instance. A new name makes a new one."""
        key = keyword, _qualified(card.instance, name).upper()
        self.sets.setdefault(key, _Set(card.instance, name)).lists.extend(lists)

    def lists(self, keyword: str, instance: str, entries: str) -> list[_CardReference]:
        """Return the cards that list a set's `entries`, and add those that are new.

        An entry is a number, a number with its instance in front, or the name of an earlier set.
        """
        if not re.search(r"[^\d\s,]", entries):
            return [self.add(instance, Card(keyword, {}, re.sub(r"(?:\s*,)+", ",", entries)))]
        found, numbers = [], dict[str, list[str]]()
        for word in filter(None, (word.replace('"', "").strip() for word in re.split(r"[,\n]", entries))):
            full = _qualified(instance, word).upper()
            owner, _, number = full.rpartition(".")
            if (keyword, full) in self.sets:
                found += self.sets[keyword, full].lists
            elif number.isdecimal() and owner in self.cards:
                numbers.setdefault(owner, []).append(number)
            else:
                raise Fault(f"it uses the set {word} before it defines it. Is an included file missing?")
        return found + [self.add(owner, Card(keyword, {}, ",".join(words) + "\n")) for owner, words in numbers.items()]


def read_abaqus(path: Path) -> Contents:
    """Return the mesh of all instances, each in its place."""
    cards = placed_cards(path)
    if not any(card.keyword == "NODE" for card in cards):
        raise Fault("this is not an Abaqus mesh: it has no *NODE. Mesh the model, and write its input file again.")
    model = _Model()
    for card in cards:
        _take(path, model, card)

    placements = {card.instance.upper(): card.data for card in cards if card.keyword == "INSTANCE"}
    meshes: dict[str, InstanceMesh] = {}
    for instance, own in model.cards.items():
        meshes[instance] = read_instance(own, sum(len(mesh.points) for mesh in meshes.values()))
    points = np.concatenate([placed(mesh.points, placements.get(name, "")) for name, mesh in meshes.items()])

    element_sets: dict[str, list[Elements]] = {}
    node_sets: dict[str, Integers] = {}
    for name, lists in _named(model):
        for instance, place, face in lists:
            members = meshes[instance].members[place]
            if isinstance(members, list):  # elements; nodes come as one array
                parts = (part for part in members if len(part.nodes))
                element_sets.setdefault(name, []).extend(faces(part, face) if face else part for part in parts)
            else:
                node_sets[name] = np.append(node_sets.get(name, members[:0]), members)
    contents = from_sets(points, [part for mesh in meshes.values() for part in mesh.elements], element_sets, node_sets)
    axisymmetric = any("AX" in card.name("TYPE").upper() for card in cards if card.keyword == "ELEMENT")
    return replace(contents, axisymmetric=axisymmetric)


def _take(path: Path, model: _Model, card: Card) -> None:
    """Add a card's nodes, elements, set or surface to the model."""
    instance = card.parameters.get("INSTANCE", card.instance) if card.keyword in ("NSET", "ELSET") else card.instance
    if card.keyword in ("NODE", "ELEMENT"):
        keyword, lists = "NSET" if card.keyword == "NODE" else "ELSET", []
        if card.keyword == "ELEMENT" and card.name("TYPE").upper().startswith(_WITHOUT_EXTENT):
            warn(f"{path}: its {card.name('TYPE')} elements are no cells, and are left out.")
        elif card.data:
            lists = [model.add(instance, card)]
        if keyword in card.parameters:
            model.extend(keyword, card, card.name(keyword), lists)
    elif card.keyword == "NSET" and "ELSET" in card.parameters:
        warn(f"{path}: the node set {card.name('NSET')} is made from elements, and is left empty. List its nodes.")
        model.extend("NSET", card, card.name("NSET"), [])
    elif card.keyword in ("NSET", "ELSET"):
        if "GENERATE" in card.parameters:
            ranges = (",".join([*line.replace(",", " ").split(), "1"][:3]) + "\n" for line in card.data.splitlines())
            lists = [model.add(instance, Card(card.keyword, card.parameters, line)) for line in ranges]
        else:
            lists = model.lists(card.keyword, instance, card.data)
        model.extend(card.keyword, card, card.name(card.keyword), lists)
    elif card.keyword == "SURFACE":
        _take_surface(path, model, card)


def _take_surface(path: Path, model: _Model, card: Card) -> None:
    """Add a *SURFACE to the model. Each of its lines names nodes, or elements and one of their faces."""
    sort, name = card.parameters.get("TYPE", "ELEMENT").upper(), card.name("NAME")
    by_face: dict[str, list[str]] = {}
    for line in card.data.splitlines():
        entry, face, *_ = [*line.split(","), ""]
        by_face.setdefault(face.strip().upper() if sort == "ELEMENT" else "", []).append(entry + "\n")
    has_faces = sort == "ELEMENT" and all(re.match(r"[SE]\d|SPOS|SNEG", face) for face in by_face)
    if sort != "NODE" and not has_faces:
        warn(f"{path}: the surface {name} is left out, as it lists neither nodes nor elements with their faces.")
        return
    for face, entries in by_face.items():
        lists = model.lists("NSET" if sort == "NODE" else "ELSET", card.instance, "".join(entries))
        model.extend("SURFACE", card, name, [each._replace(face=face) for each in lists])


def _named(model: _Model) -> Iterator[tuple[str, list[_CardReference]]]:
    """Yield the name of each set's or surface's group, and its cards.

    The name has the instance in front only if several instances use it. Element sets whose names begin with _ are left
    out: Abaqus/CAE makes them only to define surfaces.
    """
    sets = [each for (keyword, _), each in model.sets.items() if not (keyword == "ELSET" and each.name.startswith("_"))]
    owners = Counter(name for name, _ in {(each.name.upper(), each.instance) for each in sets})
    spellings: dict[str, str] = {}
    for each in sets:
        name = each.name if owners[each.name.upper()] == 1 else _qualified(each.instance, each.name)
        yield spellings.setdefault(name.upper(), name), each.lists


def _qualified(instance: str, name: str) -> str:
    return f"{instance}.{name}" if instance else name
