"""Showing that a command is at work: a spinner and a bar on a terminal, and in a log a line now and then."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any, TextIO

from dcp.progress import Pass, watched_by

_BAR = 30
"""Columns."""
_LOG_INTERVAL = 30.0
"""Seconds before each line in a log."""


class Activity:
    """What a command is doing. The `screen` is redrawn by a thread, so that a time step pays nothing for it."""

    def __init__(self, text: str, screen: TextIO | None) -> None:
        self.text, self._logged = text, time.monotonic()
        self._pass: Pass | None = None
        self._live = None if screen is None else self._display(screen)

    def _display(self, screen: TextIO) -> Any:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner

        self._spinner = Spinner("dots", style="status.spinner")
        return Live(
            console=Console(file=screen, soft_wrap=True),
            get_renderable=self._line,
            refresh_per_second=8,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=screen is sys.stderr,
        )

    def _line(self) -> Any:
        from rich.text import Text

        if (now := self._pass) is None:
            self._spinner.update(text=Text(self.text))
        else:
            bar = ("#" * (_BAR * now.done // max(now.steps, 1))).ljust(_BAR, "-")
            self._spinner.update(text=Text(f"[{bar}] {now.done:>{len(str(now.steps))}}/{now.steps}  {now.task}"))
        return self._spinner

    def watch(self, now: Pass) -> None:
        self._pass = now if now.done < now.steps else None
        if not sys.stderr.isatty() and time.monotonic() - self._logged >= _LOG_INTERVAL:
            self._logged = time.monotonic()
            with contextlib.suppress(OSError):  # a log that is full or closed must not end the solve
                print(f"{now.task}: {now.done} of {now.steps}", file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def hidden(self) -> Iterator[None]:
        """Clear the line, for the block to print."""
        if self._live:
            self._live.stop()
        try:
            yield
        finally:
            if self._live:
                self._live.start()


@contextlib.contextmanager
def shown(text: str) -> Iterator[Activity]:
    """Show an activity while the block runs: on standard error, or on standard output if only that is a terminal."""
    activity = Activity(text, next((stream for stream in (sys.stderr, sys.stdout) if stream.isatty()), None))
    with activity._live or contextlib.nullcontext(), watched_by(activity.watch):
        yield activity
