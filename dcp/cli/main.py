"""The entry point: one message for an error, the exit status, and no rank left waiting."""

import os
import signal
import sys
import time
import traceback
import warnings
from types import FrameType
from typing import Any

from dcp import runtime
from dcp.errors import DcpError, DcpWarning

INTERRUPTED = 130
_PATIENCE = 20.0
"""Seconds that a rank with an error waits for the others to report the same."""


def main() -> None:
    runtime.limit_threads()
    signal.signal(signal.SIGTERM, _interrupt)
    _show_warnings_plainly()
    errors = sys.stderr
    if runtime.launcher_rank():
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115 - for the rest of the process
    world = None
    try:
        if runtime.launcher_rank() is not None:
            world = runtime.launched_world()
        from dcp.cli.app import app

        app(prog_name="dcp")
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        message = "dcp: interrupted." if status == INTERRUPTED else ""
    except KeyboardInterrupt:
        status, message = INTERRUPTED, "dcp: interrupted."
    except DcpError as error:
        status, message = error.exit_status, f"dcp: {error}"
    except MemoryError:
        status, message = 3, "dcp: out of memory. Use a coarser mesh, a lower degree, or more machines."
    except Exception:
        status, message = 3, f"{traceback.format_exc()}dcp: this is a fault of dcp itself. Please report it."
    if message:
        print(message, file=sys.stderr, flush=True)
    sys.stdout.flush()
    if world is not None and not _all_arrive(world, status):
        if world.rank and status != INTERRUPTED:
            print(f"rank {world.rank}: {message}", file=errors, flush=True)
        world.Abort(status)
    sys.exit(status)


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt


def _all_arrive(world: Any, status: int) -> bool:
    """Wait for the other ranks. After an error, one that does not come soon is stuck in a collective call."""
    request = world.Ibarrier()
    deadline = time.monotonic() + (_PATIENCE if status != INTERRUPTED else 2.0)
    while not request.Test():
        if status and time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _show_warnings_plainly() -> None:
    seen: set[str] = set()
    standard = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if not issubclass(category, DcpWarning):
            standard(message, category, *rest, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr, flush=True)

    warnings.showwarning = show
    warnings.simplefilter("always", DcpWarning)
