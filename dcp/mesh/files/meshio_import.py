"""Calling one of meshio's readers, and taking over its cells."""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcp.mesh.files.contents import Elements
from dcp.mesh.files.faults import SAVE_AGAIN, Fault
from dcp.mesh.files.kinds import Kind, look_up

_KINDS: dict[str, Kind | str] = {
    "vertex": Kind("point"),
    "line": Kind("interval"),
    "triangle": Kind("triangle"),
    "quad": Kind("quadrilateral"),
    "tetra": Kind("tetrahedron"),
    "hexahedron": Kind("hexahedron"),
    "line3": Kind("interval", 2),
    "triangle6": Kind("triangle", 2),
    "quad9": Kind("quadrilateral", 2),
    "tetra10": Kind("tetrahedron", 2),
    "hexahedron27": Kind("hexahedron", 2),
    **dict.fromkeys(["wedge", "wedge15"], "prisms"),
    **dict.fromkeys(["pyramid", "pyramid13"], "pyramids"),
    **dict.fromkeys(["quad8", "hexahedron20"], "serendipity cells"),
}


def call_meshio(reader: Callable[[Any], Any], source: Any) -> tuple[Any, str]:
    """Return the mesh that `reader` makes of `source`, and the warnings that it would have printed."""
    from meshio import ReadError

    with contextlib.redirect_stderr(io.StringIO()) as printed:
        try:
            return reader(source), printed.getvalue()
        except KeyError as error:
            cause = f"it refers to {error.args[0]}, which it does not define"
        except (ReadError, ValueError, TypeError, IndexError, OverflowError) as error:
            cause = " ".join(str(error).split())[:200].rstrip(". ") or "it breaks its format"
    raise Fault(f"meshio could not read it: {cause}. {SAVE_AGAIN}")


def meshio_elements(cell_type: str, nodes: ArrayLike) -> Elements:
    """Return a block of meshio's cells, with their nodes taken from VTK's order to Basix's."""
    kind = look_up(_KINDS, cell_type, "meshio")
    return Elements(kind, np.asarray(nodes, dtype=np.int64).reshape(-1, kind.node_count)[:, kind.columns("vtk")])
