"""The dcp process: its exit status, its one message, and its streams, alone and under mpirun."""

import json
import os
import signal
import subprocess
import sys

import pytest

from dcp.runtime import limit_threads
from plate import PLATE_COST
from support import BIN, launch, run, run_dcp

pytestmark = pytest.mark.usefixtures("beside_plate")


def with_stand_in(body):
    """Return the command `dcp solve`, with the statement `body` in place of the solve."""
    script = (
        "import sys, time, dcp, dcp.cli.main as cli, dcp.runtime\n"
        "def solve(*arguments, **options):\n"
        "    from mpi4py.MPI import COMM_WORLD as comm\n"
        f"    {body}\n"
        "dcp.solve, cli.PATIENCE = solve, 0.5\n"
        "cli.main()"
    )
    return [sys.executable, "-c", script, "solve", "plate.toml", "--quiet"]


@pytest.mark.parametrize("arguments", [["--help"], ["list"], ["list", "--json"]])
@pytest.mark.quick
def test_quick_commands_import_nothing_heavy(arguments):
    finished = run_dcp(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in finished.stderr.splitlines()}
    assert finished.returncode == 0 and "typer" in imported
    assert imported & {"numpy", "scipy", "ufl", "dolfinx", "mpi4py", "petsc4py", "pyvista"} == set()


@pytest.mark.quick
def test_json_stands_alone_beside_petscs_output_and_a_warning():
    options = ["--set", "solver.petsc={outer_ksp_monitor = true, misspelt = 1}"]
    finished = run_dcp("solve", "plate.toml", "--json", *options, ranks=2)
    document = json.loads(finished.stdout)
    assert (finished.returncode, document["ranks"]) == (0, 2)
    assert document["levels"][0]["cost"] == pytest.approx(PLATE_COST)
    assert "KSP" in finished.stderr and finished.stderr.count("warning: ") == 1


@pytest.mark.parametrize(
    ("ranks", "settings", "status", "message"),
    [
        (1, ["alpha=-1"], 2, "dcp: plate.toml: cost.alpha: must be greater than 0"),
        (3, ["control.region=lft"], 2, "dcp: plate.toml: control.region: no region"),
        (2, ["solver.max_iterations=1", "solver.algorithm=reduced"], 3, "dcp: "),
    ],
)
def test_an_error_is_one_line(run_main, ranks, settings, status, message):
    arguments = ["solve", "plate.toml", "--json", *(f"--set={setting}" for setting in settings)]
    finished = run_main(*arguments) if ranks == 1 else run_dcp(*arguments, ranks=ranks)
    assert (finished.returncode, finished.stdout) == (status, "")
    assert finished.stderr.startswith(message) and finished.stderr.count("\n") == 1
    assert os.listdir() == ["plate.toml"]


def test_a_wrong_option_is_reported_once():
    finished = run_dcp("solve", "plate.toml", "--levels", "2", ranks=2)
    assert finished.returncode == 2 and finished.stderr.count("No such option") == 1


def test_an_exception_on_some_ranks_ends_all():
    finished = run(with_stand_in("1 / (comm.rank == 0); comm.barrier()"), ranks=3)
    assert finished.returncode == 3
    assert finished.stderr.count("ZeroDivisionError") == 1 and finished.stderr.endswith("(on rank 1)\n")


def test_a_last_error_on_one_rank_is_not_lost():
    finished = run(with_stand_in("raise MemoryError if comm.rank else SystemExit"), ranks=2)
    assert finished.returncode == 3
    assert finished.stderr.startswith("dcp: out of memory") and finished.stderr.count("\n") == 1


@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGINT), (1, signal.SIGTERM), (2, signal.SIGINT)])
def test_interruption(ranks, number):
    with launch(with_stand_in("comm.barrier(); print('ready', flush=True); time.sleep(120)"), ranks) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(number)
        errors = process.communicate(timeout=100)[1]
    assert (process.returncode, errors) == (130, "dcp: interrupted.\n")


def test_a_closed_pipe_does_not_lose_the_result():
    with launch([BIN / "dcp", "solve", "plate.toml"], env={"PYTHONIOENCODING": "ascii"}) as process:
        assert process.stdout.readline() == "W\\xe4rme\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)
    assert os.listdir("results") == ["plate"]


def test_a_full_standard_output_is_one_line():
    with open("/dev/full", "w") as full:
        finished = subprocess.run([BIN / "dcp", "list"], stdout=full, stderr=subprocess.PIPE, text=True, timeout=100)
    assert (finished.returncode, finished.stderr) == (2, "dcp: cannot read or write: No space left on device.\n")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, ["1", "1", "1"]),
        ({"OPENBLAS_NUM_THREADS": "1"}, ["1", "1", "1"]),
        ({"OMP_NUM_THREADS": "4,2"}, ["4,2", "4", "4"]),
        ({"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "3"}, ["2", "2", "3"]),
    ],
)
def test_unset_thread_counts_follow_the_users(monkeypatch, given, expected):
    with monkeypatch.context() as patch:
        environment = dict(given)
        patch.setattr(os, "environ", environment)
        limit_threads()
    assert [environment[f"{library}_NUM_THREADS"] for library in ("OMP", "OPENBLAS", "MKL")] == expected
