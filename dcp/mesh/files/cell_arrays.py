"""Which of the cell arrays in an XDMF or VTU file holds the groups."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from dcp.errors import DcpWarning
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
_BOOKKEEPING = ("vtk", "gmsh:")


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
        warnings.warn(f"{path}: {message}", DcpWarning, stacklevel=2)
    return others[0] if len(others) == 1 else None


def group_numbers(name: str, values: Integers) -> Integers:
    """Return an array's values as `Block.numbers`. Zero is a group like any other, but not in Gmsh's own array."""
    return (np.where(values == 0, NO_GROUP, values) if name == "gmsh:physical" else values).reshape(-1, 1)
