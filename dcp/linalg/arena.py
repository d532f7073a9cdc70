"""The lifetime of PETSc objects.

Destroying a PETSc object is collective, so it cannot be left to the garbage collector. Each object is handed to the
active arena, which destroys it when it closes.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from petsc4py import PETSc

VIEWS = "dcp_views"
"""The attribute under which a matrix keeps vectors that must go with it."""


class Arena:
    """Owns PETSc objects, so that all ranks destroy them in the same order and the garbage collector none."""

    def __init__(self) -> None:
        self.objects: list[PETSc.Object | Arena] = []

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make this the arena that receives what `in_arena` is given, for the duration of the block."""
        token = _arena.set(self)
        try:
            yield
        finally:
            _arena.reset(token)

    def close(self) -> None:
        """Destroy the objects and close the inner arenas, the youngest first. This is collective."""
        while self.objects:
            item = self.objects.pop()
            if isinstance(item, Arena):
                item.close()
            else:
                _destroy(item)


_arena: ContextVar[Arena] = ContextVar("arena")


def in_arena[T](item: T) -> T:
    """Hand a PETSc object, or another arena, to the active arena, and return it.

    Args:
        item: It is destroyed when the arena closes. All ranks of its communicator must hand it over in the same order.
    """
    _arena.get().objects.append(cast("PETSc.Object | Arena", item))
    return item


def release(item: "PETSc.Object") -> None:
    """Destroy an object of the active arena before the arena closes. This is collective."""
    objects = _arena.get().objects
    objects[:] = [other for other in objects if other is not item]
    _destroy(item)


def _destroy(item: "PETSc.Object") -> None:
    """Destroy a PETSc object, and the vectors that it keeps under `VIEWS`."""
    views = cast("list[PETSc.Vec] | None", item.getAttr(VIEWS))
    for view in views or ():
        view.destroy()
    item.setAttr(VIEWS, None)
    item.destroy()


@contextmanager
def temporary_arena() -> Iterator[None]:
    """Destroy the PETSc objects that the block makes when it ends."""
    arena = Arena()
    try:
        with arena.active():
            yield
    finally:
        arena.close()
