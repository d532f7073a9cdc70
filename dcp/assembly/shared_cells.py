"""One UFL cell of each shape for all of Basix's elements.

Basix makes a new `ufl.Cell` whenever an element is asked for its own, and each of those makes all its faces, edges and
vertices. UFL asks at nearly every node of a form. In 3D that is a quarter of the time that a form takes to compile.
A cell never changes and is compared by its name, so sharing one alters no result.
"""

import functools

import basix.ufl
import ufl

_cell_named = functools.cache(ufl.Cell)


def share_cells() -> None:
    """Let Basix's elements return the shared cells. A version of Basix with other internals is left as it is."""
    base = getattr(basix.ufl, "_ElementBase", None)
    probe = basix.ufl.element("Lagrange", "interval", 1)
    if base is not None and "cell" in vars(base) and getattr(probe, "_cellname", None) == "interval":
        base.cell = property(lambda element: _cell_named(element._cellname))
