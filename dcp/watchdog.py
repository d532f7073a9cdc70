"""Ending a process that SIGTERM cannot end, as it hangs in MPI or PETSc, where Python's handlers do not run.

No thread could do that, since petsc4py holds the interpreter's lock. But Python's own C handler writes each signal's
number to a pipe at once, and the small process of `watchdog_process.py` reads it there.
"""

import contextlib
import functools
import math
import os
import signal
import sys
import time
from collections.abc import Iterator

from dcp import watchdog_process
from dcp.errors import InputError
from dcp.runtime import launcher_rank

_SWITCH = "DCP_GRACE"
_GRACE = 60.0
"""Seconds. Most assemblies and factorisations take less, and it leaves time to save within a two minutes' notice."""
_REPORT_INTERVAL = 0.05
"""The least seconds between two reports of progress, so that they cost nothing."""

_pipe: int | None = None
"""The way to the watchdog, while it watches."""
_last_report = -math.inf


def grace_time() -> float:
    """Return the seconds without progress after which a job that has had SIGTERM is killed. With 0 it never is."""
    text = os.environ.get(_SWITCH) or str(_GRACE)
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1e6:
            return float(text)
    raise InputError(f'{_SWITCH} is "{text}". Set it to the seconds that a job may hang after SIGTERM, or to 0.')


@functools.cache
def _start(grace: float, process: int) -> int | None:
    """Start a watchdog for the process with this id, and return the pipe to it; None if it cannot be started."""
    delay = math.log2(1 + (launcher_rank() or 0))  # so that the first rank ends the job before the others speak
    command = [sys.executable, "-I", "-S", watchdog_process.__file__, str(process), str(grace), str(delay)]
    reader, writer = os.pipe()
    streams = [(os.POSIX_SPAWN_DUP2, reader, 0), (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    blocked = [signal.SIGINT, signal.SIGTERM]  # a batch system sends them to all of a job's processes
    try:
        os.posix_spawn(sys.executable, command, os.environ, file_actions=streams, setsigmask=blocked)
    except OSError:  # a limit on processes or memory must not end the solve
        os.close(writer)
        return None
    finally:
        os.close(reader)
    os.set_blocking(writer, False)
    return writer


def watch() -> bool:
    """Begin to watch for a hang, and tell whether this call did. Only the main thread may call it.

    A program that listens for signals itself, as one with asyncio's handlers does, is not watched.
    """
    global _pipe
    if _pipe is not None:
        return False
    grace = grace_time()
    if not grace:
        return False
    pipe = _start(grace, os.getpid())
    if pipe is None:
        return False
    earlier = signal.set_wakeup_fd(pipe, warn_on_full_buffer=False)
    if earlier != -1:
        signal.set_wakeup_fd(earlier)
        return False
    _pipe = pipe
    return True


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """Watch during the block. A program that catches the interruption may go on for as long as it likes."""
    began = watch()
    try:
        yield
    finally:
        if began:
            pipe = _pipe
            _forget()
            _write(pipe, watchdog_process.RELEASED)


def note_progress() -> None:
    """Show that this process does not hang. The grace time begins anew."""
    global _last_report
    now = time.monotonic()
    if now > _last_report + _REPORT_INTERVAL:
        _last_report = now
        _tell(watchdog_process.PROGRESS)


def note_saving(is_saving: bool) -> None:
    """Say whether results are being saved from now on, which is given more time."""
    _tell(watchdog_process.SAVING if is_saving else watchdog_process.SOLVING)


def _forget() -> None:
    """Stop telling the watchdog of signals. A forked child must, or its signals would count as its parent's."""
    global _pipe
    if _pipe is not None:
        signal.set_wakeup_fd(-1)
        _pipe = None


def _tell(news: bytes) -> None:
    _write(_pipe, news)


def _write(pipe: int | None, news: bytes) -> None:
    if pipe is not None:
        with contextlib.suppress(OSError):  # the solve goes on without a watchdog that has died
            os.write(pipe, news)


os.register_at_fork(after_in_child=_forget)
