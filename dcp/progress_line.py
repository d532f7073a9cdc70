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
"""The default seconds between two lines in a log."""
_NOTEBOOK_INTERVAL = 0.5
"""The seconds between two updates of a notebook's line."""
_SHORT_PHASE = 1.0
"""A phase that begins again within so many seconds is short, and the line is not redrawn for it."""
_BAR = 20
"""The columns of a progress bar. It gets half of them where the line would be too long."""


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
        self.text = text
        self.redraw: Callable[[], None] = lambda: None
        """Called as a phase begins, since a library may then keep other threads from running for a long time."""
        self._begun = time.monotonic()
        self._nest: Nest = ()
        self._pass: Pass | None = None
        self._pass_depth = 0
        """The number of phases that the pass lies within."""
        self._redrawn: dict[str, float] = {}
        """When the line was last redrawn for a phase, by the phase's name."""

    def watch(self, news: Pass | Nest) -> None:
        """Note where the run stands. This is the function to give to `watched_by`."""
        if isinstance(news, Pass):
            self._pass = news if news.done < news.steps else None
            self._pass_depth = len(self._nest)
            return
        phase_begins = len(news) > len(self._nest)
        self._nest = news
        if len(news) < self._pass_depth:  # the pass was given up
            self._pass = None
        if phase_begins:
            self._redraw_unless_short(news[-1].name)

    def _redraw_unless_short(self, name: str) -> None:
        now = time.monotonic()
        if now > self._redrawn.get(name, -math.inf) + _SHORT_PHASE:
            self._redrawn[name] = now
            self.redraw()

    def words(self, width: float = math.inf, bar: bool = True) -> str:
        """Return the line.

        Args:
            width: To fit this, the line first drops the figures' names, and then the outermost phases.
            bar: Show a pass over the time steps as a bar, and not only as a count.
        """
        nest = self._nest  # each is read once, as the solve's thread changes them
        time_pass = self._pass
        clock = _clock(int(time.monotonic() - self._begun))
        for terse in (False, True):
            parts = _parts(nest, time_pass, terse=terse, bar=bar)
            line = _joined(clock, parts or [self.text])
            if len(line) <= width:
                return line
        while len(line) > width and len(parts) > 1:
            del parts[0]
            line = _joined(clock, ["...", *parts])
        return line[: int(width)]


def _clock(seconds: int) -> str:
    """Return a duration as in 2:05, or as in 1:02:05 from an hour on."""
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours}:{minutes:02}:{seconds:02}"
    return f"{minutes}:{seconds:02}"


def _parts(nest: Nest, time_pass: Pass | None, terse: bool, bar: bool) -> list[str]:
    """Return the words for each phase, and last for the pass over the time steps. That replaces a phase of its name."""
    if time_pass is None:
        return [_phase_text(phase, terse) for phase in nest]
    parts = [_phase_text(phase, terse) for phase in nest if phase.name != time_pass.task.lower()]
    columns = 0
    if bar:
        columns = _BAR // 2 if terse else _BAR
    return [*parts, _pass_text(time_pass, columns)]


def _joined(clock: str, parts: list[str]) -> str:
    text = " > ".join(parts)
    return f"{clock}  {text[:1].upper()}{text[1:]}"


def _phase_text(phase: Phase, terse: bool) -> str:
    """Return a phase as in "Newton 3 (residual 2.0e-03)". If `terse`, leave out the figures' names."""
    text = phase.name
    if phase.number is not None:
        text += f" {phase.number}"
    figures = []
    for name, value in phase.figures.items():
        if value is not None:
            label = "" if terse else f"{name} "
            figures.append(f"{label}{value:.1e}")
    if figures:
        text += f" ({', '.join(figures)})"
    return text


def _pass_text(time_pass: Pass, columns: int) -> str:
    """Return how far a pass has come, with a bar of so many columns unless they are 0."""
    task, done, steps = time_pass
    task = task[:1].lower() + task[1:]
    if not columns:
        return f"{task}: {done} of {steps}"
    bar = ("#" * (columns * done // steps)).ljust(columns, "-")
    return f"{task} [{bar}] {done:>{len(str(steps))}}/{steps}"


class Display:
    """Shows a line at regular times, the first of them one `interval` after it is made."""

    def __init__(self, line: Line, interval: float) -> None:
        self.line = line
        self._interval = interval
        self._due = time.monotonic() + interval

    def show(self) -> None:
        """Show the line once. This may be called from any thread."""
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
        super().__init__(line, _NOTEBOOK_INTERVAL)
        self._cell = str(shell.get_parent().get("msg_id"))
        self.visible = False
        self._lock = threading.Lock()
        line.redraw = self._redraw

    def _redraw(self) -> None:
        """Show the line at once, unless its first time has not come yet."""
        if self.visible or time.monotonic() > self._due:
            self.show()

    def show(self) -> None:
        self.visible = True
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
            if self.visible:
                self._publish({"text/plain": "", "text/html": ""})  # empty text alone would leave a blank line


class ProgramProgress:
    """The progress of one call from a Python program: shown in a notebook, and in a script that asks for it."""

    def __init__(self, rank: int) -> None:
        self.display: Display | None = None
        """Where the progress is shown, or None if it is not."""
        if not log_interval() or rank != 0 or is_watched():
            return
        shell = None
        if "ipykernel" in sys.modules:
            shell = sys.modules["IPython"].get_ipython()
        if hasattr(shell, "kernel"):
            self.display = Notebook(Line("Solving"), shell)
        elif os.environ.get(_SWITCH):
            self.display = Log(Line("Solving"), log_interval())

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        """Show the progress while the block runs. The clock goes on from one such block to the next."""
        if self.display is None:
            yield
            return
        with self.display.running(), watched_by(self.display.line.watch):
            yield
