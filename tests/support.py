"""Running dcp as its users do: as a command, and under mpirun."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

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
SHARING_CORES = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64"}
"""MPICH's ranks then pause while they wait. Ranks that spin on too few cores slow each other down tenfold."""


def launch(arguments, ranks=1, **options):
    """Start a command in a process group of its own, with its output in pipes."""
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    environment = (
        ANY_MACHINE | SHARING_CORES | os.environ | {"PYTHONPATH": str(TESTS)} | NO_PROGRESS | options.pop("env", {})
    )
    return subprocess.Popen(
        [str(part) for part in (*launcher, *arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
        start_new_session=True,
        **options,
    )


def run(arguments, ranks=1, timeout=600, **options):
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


def on_ranks(ranks, function, *arguments):
    """Call a test module's function on every rank of an mpirun, and return rank 0's value. All goes through JSON."""
    script = (
        "import json, runpy, sys\n"
        "from dcp.runtime import load_dolfinx\n"
        "load_dolfinx()\n"
        "from mpi4py import MPI\n"
        "value = runpy.run_path(sys.argv[1])[sys.argv[2]](*json.loads(sys.argv[3]))\n"
        "if MPI.COMM_WORLD.rank == 0:\n"
        "    print('\\n' + json.dumps(value))\n"
        "MPI.COMM_WORLD.barrier()\n"
    )
    where = (function.__code__.co_filename, function.__name__, json.dumps(arguments))
    finished = run([sys.executable, "-m", "mpi4py", "-c", script, *where], ranks)
    assert finished.returncode == 0, finished.stderr[-3000:]
    return json.loads(finished.stdout.splitlines()[-1])


def require_rendering():
    if not can_render():
        pytest.skip("VTK cannot render here")
