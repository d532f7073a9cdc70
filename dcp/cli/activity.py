"""Showing that a command is at work: one live line on a terminal, and in a log a plain line now and then."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from dcp.progress import watched_by
from dcp.progress_line import Line, Log, log_interval
from dcp.runtime import launcher_rank


class Activity(Line):
    """What a command is doing. The `screen` is redrawn by a thread, so that a step of a solve pays nothing for it."""

    def __init__(self, text: str, screen: TextIO | None) -> None:
        super().__init__(text)
        self._live: Any = None
        if screen is not None:
            self._live = self._display(screen)
            self.redraw = self._live.refresh

    def _display(self, screen: TextIO) -> Any:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        console, spinner = Console(file=screen, soft_wrap=True), Spinner("dots", style="status.spinner")

        def line() -> Spinner:
            spinner.update(text=Text(self.words(max(console.width - 3, 1))))  # the spinner takes two columns
            return spinner

        return Live(
            console=console,
            get_renderable=line,
            refresh_per_second=8,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=screen is sys.stderr,
        )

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


def _is_screen(stream: TextIO) -> bool:
    """Tell whether a line can be redrawn there.

    Some launchers give each rank a terminal, and copy that to a file. A notebook's `!dcp` has one that cannot erase.
    """
    copied = launcher_rank() is not None or "JPY_PARENT_PID" in os.environ
    return stream.isatty() and os.environ.get("TERM") not in ("dumb", "unknown") and not copied


@contextlib.contextmanager
def shown(text: str) -> Iterator[Activity]:
    """Show an activity while the block runs: on standard error, or on standard output if only that is a terminal."""
    interval = log_interval()
    screen = next(filter(_is_screen, (sys.stderr, sys.stdout)), None) if interval else None
    activity = Activity(text, screen)
    with contextlib.ExitStack() as stack:
        if interval and screen is not sys.stderr:
            stack.enter_context(Log(activity, interval).running())
        if activity._live:
            stack.enter_context(activity._live)
        with watched_by(activity.watch):
            yield activity
