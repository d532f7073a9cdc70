"""The entry point: one message for an error, the exit status, and no rank left waiting."""

import atexit
import gc
import io
import math
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from typing import TYPE_CHECKING, Any, TextIO

from dcp import runtime, watchdog
from dcp.errors import OUT_OF_MEMORY, DcpError, DcpWarning, InputError, SolverError
from dcp.method_names import BUILT_IN
from dcp.progress import watched_by
from dcp.progress_line import log_interval
from dcp.results.run_clock import RunClock

if TYPE_CHECKING:
    from dcp.parallel import Comm

INTERRUPTED = 130
"""The exit status after Ctrl-C or SIGTERM."""
PATIENCE = 10.0
"""Seconds that a rank with an error waits for the others to report the same."""
_PATIENCE_IF_INTERRUPTED = 2.0
"""Seconds that an interrupted rank waits for the others."""
_POLLING = 0.002
"""Seconds that a waiting rank sleeps between two looks at the others, so that it leaves them its core."""
_INTERRUPTED_MESSAGE = "dcp: interrupted."


def main() -> None:
    """Run the command line, and exit with its status on all ranks."""
    clock = RunClock()
    runtime.limit_threads()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _interrupt_again
    _show_warnings_plainly()
    errors = _prepare_streams()
    world = None
    status = 0
    message = ""
    try:
        if runtime.launcher_rank() is not None:
            watchdog.watch()  # to the very end, as starting and ending MPI may hang too
            world = runtime.launched_world()
        with clock.in_use():
            _run_command()
    except BaseException as error:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # a second signal must not cut the ending short
        signal.signal(signal.SIGTERM, lambda *_: None)  # the watchdog would not hear of one that is ignored
        status, message = _outcome(error)
    try:
        sys.stdout.flush()
    except OSError:  # or Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if message:
        print(message, file=sys.stderr, flush=True)
    if world is not None:
        status = _end_together(world, status, message, errors)
    atexit.register(_spare_the_modules)
    sys.exit(status)


def _spare_the_modules() -> None:
    """Destroy what the command has left, and keep Python from taking its libraries apart object by object."""
    gc.collect()  # MPI's and PETSc's objects must go before those libraries end
    gc.freeze()


def _prepare_streams() -> TextIO:
    """Let standard output take any character, and silence all ranks but the first. Return the true standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    errors = sys.stderr
    if runtime.launcher_rank():
        sys.stdout = sys.stderr = open(os.devnull, "w", errors="replace")  # noqa: SIM115 - for the rest of the process
    return errors


def _run_command() -> None:
    """Run the command that the arguments name. It ends with `SystemExit`, even if it succeeds."""
    from dcp.cli.app import app

    log_interval()  # all ranks refuse a wrong one, though only the first uses it
    try:
        with watched_by(lambda _: None):  # a command decides for itself whether it shows progress
            app(prog_name="dcp")
    finally:
        sys.stdout.flush()


def _outcome(error: BaseException) -> tuple[int, str]:
    """Return the exit status and the message for whatever has ended the command. The message may be empty."""
    cause: BaseException | None = error
    while cause is not None:  # a library that is interrupted may raise an error of its own
        if isinstance(cause, KeyboardInterrupt):
            return INTERRUPTED, _INTERRUPTED_MESSAGE
        cause = cause.__cause__ or cause.__context__
    match error:
        case SystemExit(code=int() | None as code):
            if code == INTERRUPTED:
                return INTERRUPTED, _INTERRUPTED_MESSAGE
            return code or 0, ""
        case DcpError():
            return error.exit_status, f"dcp: {error}"
        case MemoryError():
            return SolverError.exit_status, f"dcp: {OUT_OF_MEMORY}"
        case BrokenPipeError():
            return 0, ""
        case OSError(strerror=str(reason)):
            return InputError.exit_status, f"dcp: {error.filename or 'cannot read or write'}: {reason}."
    return SolverError.exit_status, f"{''.join(traceback.format_exception(error))}dcp: {_blame()}"


def _blame() -> str:
    """Return whose fault an unexpected error is. A plug-in's wrong form may fail anywhere in dcp."""
    registry = sys.modules.get("dcp.forms.registry")
    plug_ins = []
    if registry is not None:
        plug_ins = [name for name in registry.loaded() if name not in BUILT_IN]
    if plug_ins:
        names = " or ".join(plug_ins)
        return f"the fault may be in the plug-in {names}. If a built-in method fails too, please report it."
    return "this is a fault of dcp itself. Please report it."


def _end_together(world: "Comm", status: int, message: str, errors: TextIO) -> int:
    """Return the status of the first rank that failed, and see that its message is printed once.

    If some ranks are stuck, abort the job.

    Args:
        status: This rank's exit status.
        message: This rank's message. Rank 0 has printed its own already.
        errors: This rank's true standard error.
    """
    if _all_arrive(world, status):
        outcomes = world.allgather((status, message))
        rank = next((rank for rank, outcome in enumerate(outcomes) if outcome[0]), 0)
        status, message = outcomes[rank]
        if rank and message:
            print(f"{message} (on rank {rank})", file=sys.stderr, flush=True)
        return status
    if world.rank and message and status != INTERRUPTED:
        print(f"{message} (on rank {world.rank})", file=errors, flush=True)
    time.sleep(0.1)  # for the launcher to pass the message on
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add its own
    world.Abort(status)
    return status


def _interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """Send an interrupt again that Python has dropped, as it does in a destructor or a weak reference's callback."""
    if isinstance(lost.exc_value, KeyboardInterrupt):
        threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGTERM)).start()
    else:
        sys.__unraisablehook__(lost)


def _all_arrive(world: "Comm", status: int) -> bool:
    """Wait for the other ranks, and tell whether they came. After an error, one that does not come soon is stuck.

    Higher ranks wait longer, so that of several with the same error the first ends the job before the others speak.

    Args:
        status: This rank's exit status. With 0 it waits without limit.
    """
    request = world.Ibarrier()
    patience = _PATIENCE_IF_INTERRUPTED if status == INTERRUPTED else PATIENCE
    deadline = time.monotonic() + patience + math.log2(1 + world.rank)
    while not request.Test():
        if status and time.monotonic() > deadline:
            return False
        time.sleep(_POLLING)
    return True


def _show_warnings_plainly() -> None:
    """Print each of dcp's warnings once, as one line without Python's source location."""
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
