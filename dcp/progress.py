"""Telling whoever watches what a long solve is doing. Nothing here communicates with other ranks.

The work is a nest of phases, such as a factorisation within a Newton step within a level. The innermost phase may count
the steps of an iteration, and a pass over the time steps may be under way within that.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from dcp.watchdog import note_progress


class Pass(NamedTuple):
    """Where one pass over the time steps stands."""

    task: str
    """What the pass does, in a word or two: "Assembling", "Sweep 7, backward"."""
    done: int
    steps: int


class Phase(NamedTuple):
    """One piece of the work, such as "factoring", or "Newton" with the number 3 and a residual."""

    name: str
    number: int | None
    figures: Mapping[str, float | None]
    """Numbers that show how far it has come, by name. One that is not known yet is None."""
    is_step: bool = False
    """Whether it lasts only until the next step of its iteration."""


type Nest = tuple[Phase, ...]  # the phases that are under way, the outermost first
type Watcher = Callable[[Pass | Nest], None]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_nest: ContextVar[Nest] = ContextVar("nest", default=())


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Call `watcher` on this rank with each change within the block. It must be quick, and not communicate."""
    watcher_token = _watcher.set(watcher)
    nest_token = _nest.set(())
    try:
        yield
    finally:
        _watcher.reset(watcher_token)
        _nest.reset(nest_token)


def is_watched() -> bool:
    """Tell whether the caller is within a block of `watched_by`."""
    return _watcher.get() is not None


@contextmanager
def phase(name: str, number: int | None = None, **figures: float | None) -> Iterator[None]:
    """Report a block, or a decorated function, as a phase within those that are under way."""
    outer = _nest.get()
    _tell((*outer, Phase(name, number, figures)))
    try:
        yield
    finally:
        _tell(outer)


def report_step(name: str, number: int, **figures: float | None) -> None:
    """Report a step of an iteration. It replaces the last step of the present phase, and ends with that phase."""
    nest = _nest.get()
    if nest and nest[-1].is_step:
        nest = nest[:-1]
    _tell((*nest, Phase(name, number, figures, is_step=True)))


def report_pass(task: str, done: int, steps: int) -> None:
    """Report that a pass over the time steps, which does `task`, has `done` so many of its `steps`."""
    note_progress()
    watcher = _watcher.get()
    if watcher is not None:
        watcher(Pass(task, done, steps))


def _tell(nest: Nest) -> None:
    """Tell the watchdog that the work goes on, and the watcher which phases are under way."""
    note_progress()
    watcher = _watcher.get()
    if watcher is not None:
        _nest.set(nest)
        watcher(nest)
