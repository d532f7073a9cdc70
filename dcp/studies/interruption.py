"""Ctrl-C and SIGTERM in a parallel run, where all ranks must stop at the same place to save their work."""

import signal
import threading
from types import FrameType
from typing import Any, Self

from dcp.parallel import Comm, anywhere

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interruption:
    """On several ranks the first signal waits for the next `poll`, and a second acts at once."""

    def __init__(self, comm: Comm) -> None:
        self.comm, self.received, self.agreed = comm, False, comm.size == 1
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._receive) for number in _SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        waits = not self.received and self.comm.size > 1
        self.received = True
        if not waits:
            raise KeyboardInterrupt

    def poll(self) -> None:
        """Raise `KeyboardInterrupt` on all ranks if any has had a signal."""
        if anywhere(self.comm, self.received):
            self.agreed = True
            raise KeyboardInterrupt
