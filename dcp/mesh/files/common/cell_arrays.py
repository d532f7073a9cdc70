"""Which of the cell arrays in an XDMF or VTU file holds the groups."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcp.errors import warn
from dcp.mesh.files.common.parsing import whole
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
    """Return the first of the customary names, or else the only array that might hold groups."""
    names = list(integer_arrays)
    for customary in GROUP_ARRAYS:
        for name in names:
            if name.lower() == customary.lower():
                return name
    others = [name for name in names if not name.startswith(_BOOKKEEPING)]
    if len(others) > 1:
        message = f"it is unclear which of {', '.join(others)} holds the groups, so none is used. Name it MaterialID."
        warn(f"{path}: {message}")
    return others[0] if len(others) == 1 else None


def group_numbers(name: str, values: NDArray[Any]) -> Integers:
    """Return a cell array as `ElementBlock.numbers`. Zero is a group like any other, except in gmsh:physical."""
    untagged = (values == _UNTAGGED) | ((values == 0) & (name == "gmsh:physical"))
    numbers = whole(np.where(untagged, 0, values), f"the array {name}")
    return np.where(untagged, NO_GROUP, numbers).reshape(-1, 1)
