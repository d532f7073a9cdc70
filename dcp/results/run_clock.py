"""Where the wall time of a whole command goes, from its start until its result is saved."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PARTS = ("starting", "mesh", "assembly", "solve", "measuring", "estimate", "saving", "other")
"""The parts of a run, in the order in which the summary lists them."""

_current: ContextVar["RunClock | None"] = ContextVar("run clock", default=None)


class RunClock:
    """Books every moment since it was made to one of the `PARTS`, so that they add up to the whole run.

    The time before the first timed block is "starting", and any later time outside such blocks is "other". Each rank
    has its own clock, and nothing here communicates.
    """

    def __init__(self) -> None:
        self._seconds = dict.fromkeys(PARTS, 0.0)
        self._part = "starting"
        self._booked_until = time.perf_counter()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make this the clock that `current_clock` returns within the block."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        """Book the block's time to one of the `PARTS`, except for that of timed blocks within it."""
        afterwards = "other" if self._part == "starting" else self._part
        self._switch_to(part)
        try:
            yield
        finally:
            self._switch_to(afterwards)

    def seconds(self) -> dict[str, float]:
        """Return the seconds so far: their "total", and those of each of the `PARTS`."""
        self._switch_to(self._part)
        return {"total": sum(self._seconds.values()), **self._seconds}

    def _switch_to(self, part: str) -> None:
        """Book the time up to now to the present part, and go on with another."""
        now = time.perf_counter()
        self._seconds[self._part] += now - self._booked_until
        self._booked_until = now
        self._part = part


def current_clock() -> RunClock:
    """Return the clock of the running command. Outside a command, return one that starts now."""
    return _current.get() or RunClock()
