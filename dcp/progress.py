"""Telling whoever watches how far a long solve has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Pass(NamedTuple):
    """Where one pass over the time steps stands."""

    task: str
    """What it does, in a word or two: "Assembling", "Sweep 7, backward"."""
    done: int
    steps: int


_watcher: ContextVar[Callable[[Pass], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Callable[[Pass], None]) -> Iterator[None]:
    """Call `watcher` on this rank after each time step within the block. It must be quick, and not communicate."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def announce(task: str, done: int, steps: int) -> None:
    if (watcher := _watcher.get()) is not None:
        watcher(Pass(task, done, steps))
