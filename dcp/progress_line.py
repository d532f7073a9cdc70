"""The one line that says what a solve is doing, and showing it in a log or a notebook. `cli.activity` adds terminals.

A solve only notes where it is. A thread shows that now and then, so the clock goes on within a long phase.
"""

import contextlib
import importlib
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from dcp.errors import InputError
from dcp.progress import Nest, Pass, Phase, is_watched, watched_by

_SWITCH = "DCP_PROGRESS"
_LOG_INTERVAL = 30.0
_BAR = 20
"""Columns."""


def log_interval() -> float:
    """Return the seconds before each line in a log. With 0, no progress is shown anywhere."""
    text = os.environ.get(_SWITCH) or str(_LOG_INTERVAL)
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1e6:
            return float(text)
    raise InputError(f'{_SWITCH} is "{text}". Set it to the seconds between lines in a log, or to 0 for no progress.')


class Line:
    """Follows a run, and puts it into words. `text` is shown while no phase is under way."""

    def __init__(self, text: str) -> None:
        self.text, self._begun = text, time.monotonic()
        self.redraw: Callable[[], None] = lambda: None
        """Called as a phase begins, since a library may then keep other threads from running for a long time."""
        self._nest: Nest = ()
        self._pass: Pass | None = None
        self._pass_depth, self._redrawn = 0, dict[str, float]()

    def watch(self, news: Pass | Nest) -> None:
        if isinstance(news, Pass):
            self._pass, self._pass_depth = news if news.done < news.steps else None, len(self._nest)
            return
        begins, self._nest = len(news) > len(self._nest), news
        if len(news) < self._pass_depth:  # the pass was given up
            self._pass = None
        if begins and (now := time.monotonic()) > self._redrawn.get(news[-1].name, -math.inf) + 1:
            self._redrawn[news[-1].name] = now  # a phase that comes more often than this is short
            self.redraw()

    def words(self, width: float = math.inf, bar: bool = True) -> str:
        """Return the line. To fit the width it first drops the figures' names, and then the outermost phases."""
        nest, sweep, seconds = self._nest, self._pass, int(time.monotonic() - self._begun)
        hours, rest = divmod(seconds, 3600)
        clock = f"{hours}:{rest // 60:02}:{rest % 60:02}" if hours else f"{rest // 60}:{rest % 60:02}"
        for terse in (False, True):
            parts = [_described(each, terse) for each in nest if not sweep or each.name != sweep.task.lower()]
            parts += [_counted(sweep, bar * _BAR // (1 + terse))] if sweep else []
            if len(line := _joined(clock, parts or [self.text])) <= width:
                return line
        while len(line) > width and len(parts) > 1:
            del parts[0]
            line = _joined(clock, ["...", *parts])
        return line[: int(width)]


def _joined(clock: str, parts: list[str]) -> str:
    text = " > ".join(parts)
    return f"{clock}  {text[:1].upper()}{text[1:]}"


def _described(phase: Phase, terse: bool) -> str:
    known = [f"{'' if terse else f'{name} '}{x:.1e}" for name, x in phase.figures.items() if x is not None]
    return phase.name + f" {phase.number}" * (phase.number is not None) + f" ({', '.join(known)})" * bool(known)


def _counted(now: Pass, columns: int) -> str:
    task = now.task[:1].lower() + now.task[1:]
    if not columns:
        return f"{task}: {now.done} of {now.steps}"
    bar = ("#" * (columns * now.done // now.steps)).ljust(columns, "-")
    return f"{task} [{bar}] {now.done:>{len(str(now.steps))}}/{now.steps}"


class Display:
    """Shows a line at regular times, the first of them one `interval` after it is made."""

    def __init__(self, line: Line, interval: float) -> None:
        self.line, self._interval, self._due = line, interval, time.monotonic() + interval

    def show(self) -> None:
        raise NotImplementedError

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Show the line while the block runs. A later block goes on with the same schedule."""
        ended = threading.Event()

        def repeat() -> None:
            while not ended.wait(self._due - time.monotonic()):
                self._due = time.monotonic() + self._interval
                self.show()

        thread = threading.Thread(target=repeat, name="dcp progress", daemon=True)
        with contextlib.suppress(RuntimeError):  # a limit on threads or memory must not end the solve
            thread.start()
        try:
            yield
        finally:
            ended.set()
            if thread.is_alive():
                thread.join()


class Log(Display):
    """Plain lines on standard error."""

    def show(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # a log that is full or closed must not end the solve
            sys.stderr.write(f"{self.line.words(bar=False)}\n")
            sys.stderr.flush()


class Notebook(Display):
    """An output of the running Jupyter cell that is updated in place. All solves of a cell share it."""

    _handles: ClassVar[dict[str, Any]] = {}
    """IPython's handle for that output, by the request that runs the cell."""

    def __init__(self, line: Line, shell: Any) -> None:
        super().__init__(line, 0.5)
        self._cell, self._visible, self._lock = str(shell.get_parent().get("msg_id")), False, threading.Lock()
        line.redraw = lambda: self.show() if self._visible or time.monotonic() > self._due else None

    def show(self) -> None:
        self._visible = True
        self._publish({"text/plain": self.line.words()})

    def _publish(self, content: dict[str, str]) -> None:
        with self._lock:
            if self._cell in self._handles:
                self._handles[self._cell].update(content, raw=True)
            else:
                handle = importlib.import_module("IPython.display").display(content, raw=True, display_id=True)
                Notebook._handles = {self._cell: handle}

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        try:
            with super().running():
                yield
        finally:
            if self._visible:
                self._publish({"text/plain": "", "text/html": ""})  # empty text alone would leave a blank line


class ProgramProgress:
    """The progress of one call from a Python program: shown in a notebook, and in a script that asks for it."""

    def __init__(self, rank: int) -> None:
        self._display: Display | None = None
        if log_interval() and rank == 0 and not is_watched():
            shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
            if hasattr(shell, "kernel"):
                self._display = Notebook(Line("Solving"), shell)
            elif os.environ.get(_SWITCH):
                self._display = Log(Line("Solving"), log_interval())

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        """Show it while the block runs. The clock goes on from one such block to the next."""
        if self._display is None:
            yield
            return
        with self._display.running(), watched_by(self._display.line.watch):
            yield
