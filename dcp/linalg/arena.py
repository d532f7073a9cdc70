"""The lifetime of PETSc objects."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

VIEWS = "dcp_views"
"""The attribute under which a matrix keeps vectors that must go with it."""


class Arena:
    """Owns PETSc objects, so that all ranks destroy them in the same order and the garbage collector none."""

    def __init__(self) -> None:
        self.objects: list[Any] = []

    @contextmanager
    def active(self) -> Iterator[None]:
        """Receive what `in_arena` is given within the block."""
        token = _arena.set(self)
        try:
            yield
        finally:
            _arena.reset(token)

    def close(self) -> None:
        while self.objects:
            item = self.objects.pop()
            (Arena.close if isinstance(item, Arena) else _destroy)(item)


_arena: ContextVar[Arena] = ContextVar("arena")


def in_arena[T](item: T) -> T:
    """Hand a PETSc object, or another arena, to the active arena."""
    _arena.get().objects.append(item)
    return item


def release(item: Any) -> None:
    """Destroy an object of the active arena early."""
    objects = _arena.get().objects
    objects[:] = [other for other in objects if other is not item]
    _destroy(item)


def _destroy(item: Any) -> None:
    for view in item.getAttr(VIEWS) or ():
        view.destroy()
    item.setAttr(VIEWS, None)
    item.destroy()


@contextmanager
def scratch() -> Iterator[None]:
    """Destroy the PETSc objects that the block makes when it ends."""
    arena = Arena()
    try:
        with arena.active():
            yield
    finally:
        arena.close()
