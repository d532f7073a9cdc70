"""Showing that a command is at work: one live line on a terminal, and in a log a plain line now and then."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, TextIO

from dcp.progress import watched_by
from dcp.progress_line import Line, Log, log_interval
from dcp.runtime import launcher_rank

if TYPE_CHECKING:
    from rich.live import Live


class Activity(Line):
    """What a command is doing. A thread redraws it, so that a step of a solve pays nothing for that.

    Args:
        text: What is shown while no phase is under way.
        screen: The terminal to draw on, or None to draw nothing.
    """

    def __init__(self, text: str, screen: TextIO | None) -> None:
        super().__init__(text)
        self._live: Live | None = None
        if screen is not None:
            self._live = self._live_line(screen)
            self.redraw = self._live.refresh

    def _live_line(self, screen: TextIO) -> "Live":
        """Return Rich's display of a spinner and this activity's words. It is not started yet."""
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        console = Console(file=screen, soft_wrap=True)
        spinner = Spinner("dots", style="status.spinner")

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
    def drawn(self) -> Iterator[None]:
        """Draw the line on the screen, if there is one, while the block runs."""
        with self._live or contextlib.nullcontext():
            yield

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
    """Tell whether a line can be redrawn on a stream.

    Some launchers give each rank a terminal, and copy that to a file. A notebook's `!dcp` has one that cannot erase.
    """
    copied = launcher_rank() is not None or "JPY_PARENT_PID" in os.environ
    return stream.isatty() and os.environ.get("TERM") not in ("dumb", "unknown") and not copied


@contextlib.contextmanager
def shown(text: str) -> Iterator[Activity]:
    """Show an activity while the block runs: on standard error, or on standard output if only that is a terminal.

    Args:
        text: What is shown while no phase is under way, such as "Solving".
    """
    interval = log_interval()
    screen = None
    if interval:
        screen = next(filter(_is_screen, (sys.stderr, sys.stdout)), None)
    activity = Activity(text, screen)
    with contextlib.ExitStack() as stack:
        if interval and screen is not sys.stderr:
            stack.enter_context(Log(activity, interval).running())
        with activity.drawn(), watched_by(activity.watch):
            yield activity
