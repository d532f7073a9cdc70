"""Abaqus and CalculiX .inp files: the instances of an assembly as one mesh, with sets and surfaces as groups.

The reader guesses at nothing. A keyword, a parameter or a field is either understood, or known to leave the mesh and
its groups alone, or refused by name. That is why meshio is not used here: it passes over what it does not know.
"""

from dataclasses import replace
from pathlib import Path

from dcp.mesh.files.abaqus.deck import placed_cards
from dcp.mesh.files.abaqus.model import Model
from dcp.mesh.files.abaqus.sets import Sets
from dcp.mesh.files.building.whole import warn_of_loose_elements
from dcp.mesh.files.common.sets import from_sets
from dcp.mesh.files.contents import Contents
from dcp.mesh.files.faults import Fault


def read_abaqus(path: Path) -> Contents:
    """Return the mesh of all instances, each in its place."""
    cards = placed_cards(path)
    model = Model(path, cards)
    if not model.blocks:
        raise Fault(
            "the file holds no cells: no *ELEMENT defines any. If another file includes it, name that. "
            "Otherwise mesh the model, and write its input file again."
        )
    element_sets, node_sets = Sets(path, model, cards).groups()
    contents = from_sets(model.points, [block.cells for block in model.blocks], element_sets, node_sets)
    warn_of_loose_elements(path, contents)
    return replace(contents, axisymmetric=any("AX" in block.element_type for block in model.blocks))
