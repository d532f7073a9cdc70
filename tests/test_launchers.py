"""Launchers and PETSc builds that dcp cannot work with, and those that only look like them."""

import json
import os
import sys

import pytest

from dcp import runtime
from support import BIN, run, run_dcp

BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}
PORT = {"PMI_PORT": "localhost:1", "PMI_ID": "0", "MPI_LOCALNRANKS": "2", "MPI_LOCALRANKID": "0"}
SOLVE = ("solve", "sipg-line", "--no-output")


@pytest.fixture
def pretend(monkeypatch):
    def pretend(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return pretend


@pytest.mark.parametrize(
    ("variables", "rank"),
    [
        (BATCH, None),
        (STEP | {"SLURM_STEP_ID": "4294967290"}, None),  # salloc's shell
        (STEP | {"SLURM_STEP_NUM_TASKS": "1"}, None),
        (STEP | {"PMI_RANK": "0", "PMI_SIZE": "1"}, 0),  # mpirun -n 1, which starts its helpers with srun
        ({"PMI_RANK": ""}, None),
    ],
)
def test_one_process_in_a_job_may_solve(pretend, variables, rank):
    pretend(variables)
    runtime.check_world()
    assert runtime.launcher_rank() == rank


def test_a_shell_from_srun_is_no_launcher_but_its_own_srun_is(pretend, monkeypatch):
    pretend(STEP | {"SLURM_PTY_PORT": "1"})
    monkeypatch.setattr(os, "isatty", lambda _: True)
    assert runtime.launcher_rank() is None
    monkeypatch.setattr(os, "isatty", lambda _: False)
    assert runtime.launcher_rank() == 0


@pytest.mark.parametrize(
    ("variables", "rank", "message"),
    [
        (STEP, 0, "srun started 4 tasks"),
        (STEP | {"SLURM_PROCID": "3"}, 3, "srun started 4 tasks"),
        (STEP | {"PMIX_RANK": "0"}, 0, "srun started 4 tasks"),
        (STEP | {"PMI_RANK": "0", "PMI_SIZE": "4"}, 0, "--mpi=pmix"),
        (PORT, 0, "without -pmi-port"),
        (PORT | {"PMI_ID": "1", "MPI_LOCALNRANKS": "1"}, 1, "without -pmi-port"),
        (BATCH | {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2"}, 1, "another MPI"),
    ],
)
def test_separate_serial_runs_are_refused(pretend, variables, rank, message):
    pretend(variables)  # MPI has started already, as a world of one
    assert runtime.launcher_rank() == rank
    with pytest.raises(runtime.InputError, match=message):
        runtime.check_world()


def test_srun_gets_one_message():
    first, other = (run_dcp(*SOLVE, env=STEP | {"SLURM_PROCID": rank}) for rank in "01")
    assert (first.returncode, first.stdout, other.returncode, other.stdout + other.stderr) == (2, "", 2, "")
    assert first.stderr.startswith("dcp: srun started 4 tasks") and first.stderr.count("\n") == 1


def test_one_world_through_a_port_prints_once():
    command = [BIN / "mpirun", "-n", 2, "-pmi-port", BIN / "dcp", *SOLVE]
    solved, refused = run([*command, "--json"]), run([*command, "--set", "alpha=-1"])
    assert (solved.returncode, json.loads(solved.stdout)["ranks"], solved.stderr) == (0, 2, "")
    assert refused.returncode == 2 and refused.stderr.count("\n") == 1


def with_scalars(name, *arguments):
    script = (
        "import numpy, dcp.runtime, dcp.cli.main\n"
        "dcp.runtime.import_libraries()\n"
        "from petsc4py import PETSc\n"
        f"PETSc.ScalarType = numpy.{name}\n"
        "dcp.cli.main.main()"
    )
    return run([sys.executable, "-c", script, *arguments])


@pytest.mark.parametrize(("name", "word"), [("complex128", "complex"), ("float32", "single")])
def test_other_scalars_are_refused(name, word):
    finished = with_scalars(name, *SOLVE)
    assert finished.returncode == 2 and finished.stderr.count("\n") == 1
    assert f"this PETSc computes with {word}" in finished.stderr


def test_doctor_names_a_complex_petsc():
    finished = with_scalars("complex128", "doctor", "--json")
    (fault,) = [x for x in json.loads(finished.stdout)["findings"] if x["required"] and not x["ok"]]
    assert (finished.returncode, finished.stderr) == (1, "")
    assert "complex" in fault["detail"] and "dolfinx-solver-real" in fault["cure"]
