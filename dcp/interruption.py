"""Ctrl-C and SIGTERM during a run. On several ranks all must stop at the same place, or none could save its work."""

import signal
import threading
from contextvars import ContextVar
from types import FrameType
from typing import Any, Self

from dcp.parallel import Comm, anywhere

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_current: ContextVar["Interruption | None"] = ContextVar("interruption", default=None)


class Interruption:
    """Turns the signals into `KeyboardInterrupt`. On several ranks the first waits for `poll`; a second acts at once.

    A handler of the user's own program stays in place, unless `always` is set.
    """

    def __init__(self, comm: Comm, always: bool = False) -> None:
        self.comm, self.always, self.received = comm, always, False
        self.agreed = comm.size == 1
        """Whether all ranks have stopped at the same place, so that they can still communicate."""
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if self.always or signal.getsignal(number) in (None, signal.SIG_DFL, signal.default_int_handler):
                self._handlers[number] = signal.signal(number, self._receive)
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        waits = not self.received and self.comm.size > 1
        self.received = True
        if not waits:
            raise KeyboardInterrupt


def poll() -> None:
    """Raise `KeyboardInterrupt` on all ranks of the run if any has had a signal, even one that a library swallowed."""
    if (run := _current.get()) is not None and anywhere(run.comm, run.received):
        run.agreed = True
        raise KeyboardInterrupt
