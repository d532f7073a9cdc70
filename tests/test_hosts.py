"""Jobs across hosts: the choice of MPI's transport, real runs on two hosts, and the batch script."""

import json
import os
import sys
from pathlib import Path

import pytest

import dcp
from dcp import network
from hosts import two_hosts
from plate import PLATE_COST, write_plate
from support import BIN, run

OFI = {"MPIR_CVAR_CH4_NETMOD": "ofi"}
NO_SOCKETS = {"FI_PROVIDER": "^sockets"}
SCRIPT = Path(__file__).parents[1] / "docker/slurm.sh"


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"MPI_LOCALNRANKS": "4", "PMI_SIZE": "4"}, True),
        ({"MPI_LOCALNRANKS": "2", "PMI_SIZE": "4"}, False),
        ({"MPI_LOCALNRANKS": "2", "PMI_SIZE": "4", "SLURM_STEP_NUM_NODES": "1"}, False),
        ({"PMI_SIZE": "4", "SLURM_STEP_NUM_NODES": "1"}, True),
        ({"PMI_SIZE": "4", "SLURM_STEP_NUM_NODES": "2"}, False),
        ({"PMIX_RANK": "0"}, False),
    ],
)
def test_a_job_is_on_one_host_only_if_its_launcher_says_so(environment, expected):
    assert network.on_one_host(environment) == expected


@pytest.mark.parametrize(
    ("users", "on_one", "on_several"),
    [
        ({}, {"UCX_TLS": "self,sm,tcp"}, OFI | NO_SOCKETS),
        ({"UCX_TLS": "rc"}, {}, {}),
        ({"UCX_NET_DEVICES": "mlx5_0:1"}, {}, {}),
        ({"MPICH_CH4_NETMOD": "ucx"}, {"UCX_TLS": "self,sm,tcp"}, {}),
        (OFI, NO_SOCKETS, NO_SOCKETS),
        ({"FI_PROVIDER": "verbs"}, {"UCX_TLS": "self,sm,tcp"}, OFI),
    ],
)
@pytest.mark.quick
def test_the_users_settings_win(users, on_one, on_several):
    assert network.transport_settings(users, one_host=True) == on_one
    assert network.transport_settings(users, one_host=False) == on_several


def test_the_settings_do_not_reach_a_job_that_a_program_starts():
    script = (
        "import os, dcp.runtime\n"
        "before = set(os.environ)\n"
        "dcp.runtime.load_dolfinx()\n"
        "print([name for name in set(os.environ) - before if name.startswith(('UCX_TLS', 'FI_', 'MPIR_'))])\n"
    )
    finished = run([sys.executable, "-c", script])
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "[]\n", "")


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith(("UCX_", "FI_", "MPIR_", "PETSC_OPTIONS"))]:
        monkeypatch.delenv(name)
    write_plate(tmp_path)
    with two_hosts(tmp_path) as made:
        yield made


@pytest.mark.stacks
def test_a_study_on_two_hosts(hosts):
    finished = hosts.mpirun([BIN / "dcp", "study", "plate.toml", "--levels", "2"])
    assert (finished.returncode, finished.stderr) == (0, "")
    stored = dcp.load_result("results/plate")
    alone = dcp.study(dcp.load_problem("plate.toml"), 2)
    assert stored.summary["ranks"] == 2
    assert [level["cost"] for level in stored.levels] == pytest.approx([PLATE_COST, alone.cost])
    assert stored.grid("mesh").n_cells == alone.levels[-1]["cells"]
    assert os.listdir("results") == ["plate"]


def test_a_program_that_has_started_mpi_on_the_default_transport_is_warned(hosts):
    script = (
        "import os\n"
        "for name in ('MPIR_CVAR_CH4_NETMOD', 'FI_PROVIDER'):\n"
        "    os.environ.pop(name, None)\n"  # as in an environment that pip has made
        "from mpi4py import MPI\n"
        "import dcp.runtime\n"
        "dcp.runtime.load_dolfinx()\n"
    )
    finished = hosts.mpirun([sys.executable, "-c", script], timeout=30)
    assert finished.stderr.count("Set MPIR_CVAR_CH4_NETMOD=ofi") == network.is_generic_mpich()


def test_a_program_that_has_started_mpi_itself_solves_on_two_hosts(hosts):
    script = (
        "from mpi4py import MPI\n"
        "import json, dcp\n"
        "cost = dcp.solve(dcp.load_problem('plate.toml')).cost\n"
        "names = MPI.COMM_WORLD.gather(MPI.Get_processor_name())\n"
        "if names:\n"
        "    print(json.dumps([names, cost]))\n"
    )
    finished = hosts.mpirun([sys.executable, "-c", script])
    assert (finished.returncode, finished.stderr) == (0, "")
    assert json.loads(finished.stdout) == [["east", "west"], pytest.approx(PLATE_COST)]


@pytest.mark.parametrize(
    ("has_image", "variables", "start"),
    [
        (False, {}, "--mpi=pmi2 --kill-on-bad-exit dcp"),
        (False, {"SLURM_MPI_TYPE": "pmix"}, "--mpi=pmix --kill-on-bad-exit dcp"),
        (True, {}, "--mpi=pmi2 --kill-on-bad-exit apptainer exec --sharens dcp.sif dcp"),
    ],
)
def test_the_batch_script_runs_dcp_with_or_without_an_image(tmp_path, has_image, variables, start):
    srun = tmp_path / "srun"
    srun.write_text('#!/bin/sh\necho "$@"\n')
    srun.chmod(0o755)
    if has_image:
        (tmp_path / "dcp.sif").touch()
    environment = variables | {"PATH": f"{tmp_path}:{BIN}:{os.environ['PATH']}"}
    finished = run(["bash", SCRIPT, "in/plate.toml", "--n", "8"], cwd=tmp_path, env=environment)
    assert finished.stdout == f"{start} adapt in/plate.toml --max-cells 5000000 --output results/plate --resume --n 8\n"


def test_the_warning_of_a_first_submission_is_not_repeated(tmp_path, recwarn):
    problem = dcp.load_problem(write_plate(tmp_path)).replace({"adapt.goal": "residual"})
    options = {"checkpoint": tmp_path / "checkpoint", "resume": True}
    first = dcp.adapt(problem, tolerance=1e9, **options)
    message = str(recwarn.pop(dcp.DcpWarning).message)
    assert "holds no finished level" in message
    assert first.warnings == []
    path = tmp_path / "checkpoint/level-1/checkpoint.json"
    record = json.loads(path.read_text())
    assert record["warnings"] == []
    path.write_text(json.dumps(record | {"warnings": [message, "a true one"]}))  # as an earlier version stored it
    assert dcp.adapt(problem, max_steps=1, **options).warnings == ["a true one"]
