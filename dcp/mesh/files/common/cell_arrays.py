"""Which of the cell arrays in an XDMF or VTU file holds the groups."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dcp.errors import warn
from dcp.mesh.files.common.parsing import as_integers
from dcp.mesh.files.contents import NO_GROUP, Integers

GROUP_ARRAYS = (
    "gmsh:physical",
    "CellEntityIds",
    "MaterialID",
    "MaterialIDs",
    "medit:ref",
    "cell_tags",
    "facet_tags",
    "name_to_read",
)
"""The names that programs give the array of groups, in the order in which they are looked for."""
_BOOKKEEPING = ("vtk", "gmsh:", "dcp:")
"""How the names of arrays begin that hold no groups."""
_UNTAGGED = 2**64 - 1
"""What legacy DOLFIN writes for an entity with no tag: -1, as an unsigned integer."""


def group_array(path: Path, integer_arrays: Iterable[str]) -> str | None:
    """Return the name of the cell array that holds the groups, or None. Warn if several might.

    It is the first of the customary names, or else the only array that might hold groups.

    Args:
        path: The file, for the warning.
        integer_arrays: The names of the file's cell arrays whose values may be numbers of groups.
    """
    names = list(integer_arrays)
    for customary in GROUP_ARRAYS:
        for name in names:
            if name.lower() == customary.lower():
                return name
    others = [name for name in names if not name.startswith(_BOOKKEEPING)]
    if len(others) > 1:
        message = f"it is unclear which of {', '.join(others)} holds the groups, so none is used. Name it MaterialID."
        warn(f"{path}: {message}")
        return None
    return others[0] if others else None


def group_numbers(name: str, values: NDArray[np.number]) -> Integers:
    """Return a cell array as `ElementBlock.numbers`, or refuse it if it holds fractions.

    Args:
        name: The array's. Zero is a group like any other, except in gmsh:physical.
        values: One for each cell.
    """
    untagged = values == _UNTAGGED
    if name == "gmsh:physical":
        untagged |= values == 0
    numbers = as_integers(np.where(untagged, 0, values), f"the array {name}")
    return np.where(untagged, NO_GROUP, numbers).reshape(-1, 1)
