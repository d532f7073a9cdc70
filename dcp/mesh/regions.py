"""The names of a mesh's regions, and what each stands for. `Domain` finds their cells and facets."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dcp.mesh.arrays import Group
from dcp.mesh.shapes import Predicate
from dcp.parallel import Array
from dcp.problem.algebra import Node

type Definition = Node | tuple[str, ...]  # a condition on the coordinates, or the names of the regions to join


class InterfacePlace(NamedTuple):
    """Where an interface is: between two regions of cells, on some named inner facets, or where both hold."""

    between: tuple[str, ...] | None
    region: tuple[str, ...] | None


@dataclass(frozen=True)
class Regions:
    """The named parts of a mesh. Cells inherit their groups; sides and conditions are tested anew on each mesh."""

    groups: tuple[Group, ...] = ()
    """The physical groups of a mesh file, or the tags of the user's own mesh."""
    sides: Mapping[str, Predicate] = field(default_factory=dict)
    """The sides of a built-in shape, such as "left"."""
    defined: Mapping[str, Definition] = field(default_factory=dict)
    """The problem's [regions]."""
    interfaces: Mapping[str, InterfacePlace] = field(default_factory=dict)
    """The problem's [interfaces]. Each name stands for both faces of its facets."""
    points: Mapping[str, Array] = field(default_factory=dict, compare=False)
    """A mesh file's groups of points, as coordinates."""
    examined: set[Group] = field(default_factory=set, compare=False)
    """The groups that were searched for inner facets. Refined meshes share the set, so a run warns only once."""

    def definition(self, name: str) -> Definition | None:
        """Return the name's entry in the problem's [regions], or None."""
        return next((value for key, value in self.defined.items() if _same_name(key, name)), None)

    def groups_named(self, name: str, of_facets: bool) -> list[Group]:
        """Return the groups of facets, or of cells, that have this name, or else those that have it as their number."""
        groups = [group for group in self.groups if group.of_facets == of_facets]
        named = [group for group in groups if group.name and _same_name(group.name, name)]
        if named:
            return named
        return [group for group in groups if str(group.number) == name]


def _same_name(a: str, b: str) -> bool:
    """Compare names whose accents may be composed differently."""
    return unicodedata.normalize("NFC", a) == unicodedata.normalize("NFC", b)
