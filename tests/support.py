"""Running dcp as its users do: as a command, and under mpirun."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import tracemalloc
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

import dcp
from dcp.results.pictures.screen import can_render

BIN = Path(sys.executable).parent
TESTS = Path(__file__).parent
NO_PROGRESS = {"DCP_PROGRESS": "86400"}
"""On a slow machine any command might run long enough to log its progress."""
ANY_MACHINE = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
"""Open MPI otherwise refuses root and more ranks than cores, and binds the ranks of all tests to the same cores."""
SHARING_CORES = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}
"""Ranks then pause while they wait. Ranks that spin on too few cores slow each other down tenfold."""
TIMEOUT = 600
KEPT_SIZES = (2, 3)
"""The numbers of ranks whose mpirun is kept for the next test, as starting takes longer than most calls do."""


def launch(arguments, ranks=1, **options):
    """Start a command in a process group of its own, with its output in pipes."""
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    environment = (
        ANY_MACHINE | SHARING_CORES | os.environ | {"PYTHONPATH": str(TESTS)} | NO_PROGRESS | options.pop("env", {})
    )
    return subprocess.Popen(
        [str(part) for part in (*launcher, *arguments)],
        stdin=subprocess.DEVNULL,
        text=True,
        env=environment,
        start_new_session=True,
        **({"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options),
    )


def run(arguments, ranks=1, timeout=TIMEOUT, **options):
    """Run a command to its end. One that hangs is ended, with its ranks, and fails the test."""
    with launch(arguments, ranks, **options) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    return subprocess.CompletedProcess(arguments, process.returncode, out, err)


def run_dcp(*arguments, **options):
    return run([BIN / "dcp", *arguments], **options)


class Ranks:
    """An mpirun of serve_calls.py, with a socket to each of its ranks."""

    def __init__(self, count):
        self.environment = _environment()
        self.is_patched = False
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ranks-")))
            self._log = stack.enter_context((folder / "log").open("a+", errors="replace"))
            listener = stack.enter_context(socket.socket(socket.AF_UNIX))
            listener.bind(str(folder / "socket"))
            listener.listen(count)
            command = [sys.executable, TESTS / "serve_calls.py", folder / "socket"]
            self._process = launch(command, count, stdout=self._log, stderr=self._log)
            stack.callback(self._kill)
            self._connections = [stack.enter_context(self._accept(listener)) for _ in range(count)]
            self._stack = stack.pop_all()

    def call(self, function, arguments):
        """Call a function on every rank, and return rank 0's value. A failure or a hang ends the ranks."""
        request = [os.getcwd(), function.__code__.co_filename, function.__name__, arguments]
        try:
            for connection in self._connections:
                connection.sendall(json.dumps(request).encode() + b"\n")
            replies = [self._reply(connection) for connection in self._connections]
        except BaseException:
            self._stack.close()
            raise
        self.is_patched = any(reply["patched"] for reply in replies)
        return next(reply["value"] for reply in replies if "value" in reply)

    def close(self):
        """Let the ranks end, and check that they do so without an error."""
        with self._stack:
            for connection in self._connections:
                connection.shutdown(socket.SHUT_WR)
            assert self._process.wait(TIMEOUT) == 0, self._last_output()

    def _accept(self, listener):
        listener.settimeout(1)
        for _ in range(TIMEOUT):
            assert self._process.poll() is None, self._last_output()
            with suppress(TimeoutError):
                return listener.accept()[0]
        pytest.fail(f"the ranks did not start: {self._last_output()}")

    def _reply(self, connection):
        connection.settimeout(TIMEOUT)
        with connection.makefile() as lines:
            line = lines.readline()
        if not line:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(10)  # for the traceback, which mpirun passes on
            pytest.fail(self._last_output())
        return json.loads(line)

    def _last_output(self):
        self._log.seek(0)
        return self._log.read()[-3000:]

    def _kill(self):
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()


_kept_ranks = {}


def _environment():
    return {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}


def on_ranks(ranks, function, *arguments):
    """Call a test module's function on every rank of an mpirun, and return rank 0's value. All goes through JSON.

    Two or three ranks may have served earlier tests, so the function must undo what it patches. Ranks are replaced
    after a failure, when the environment has changed, and when a function of a test has been left in dcp or `os`.
    """
    running = _kept_ranks.pop(ranks, None)
    if running is not None and running.environment != _environment():
        running.close()
        running = None
    if running is None:
        running = Ranks(ranks)
    value = running.call(function, arguments)
    if ranks in KEPT_SIZES and not running.is_patched:
        _kept_ranks[ranks] = running
    else:
        running.close()
    return value


def end_kept_ranks():
    while _kept_ranks:
        _kept_ranks.popitem()[1].close()


def require_rendering():
    if not can_render():
        pytest.skip("VTK cannot render here")


def peak(problem):
    """Return the most bytes that Python's objects and arrays take during a solve."""
    tracemalloc.start()
    try:
        dcp.solve(problem)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
