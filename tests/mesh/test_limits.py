"""Sizes past the memory, a limit on it, or PETSc's indices."""

from decimal import Decimal

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

import dcp
from dcp import memory
from dcp.discretize.formulation import Formulation
from dcp.linalg import rows as linalg
from dcp.memory import Limit
from dcp.mesh.build import build_domain
from dcp.mesh.checks import limits
from dcp.mesh.checks.needs import control_need
from dcp.problem.model import spec_of
from support import BIN, run

GB = 10**9


def box(n=2, method="cg", **control):
    control = {"kind": "distributed"} | control
    return dcp.Problem(
        {"shape": "box", "n": n}, control=control, cost={"target": 1, "alpha": 1}, method={"name": method}
    )


@pytest.fixture
def machine(monkeypatch):
    def set_memory(size):
        monkeypatch.setattr(limits, "memory_limits", lambda: [Limit(size, "machine", "the machine", "buy more")])

    return set_memory


@pytest.mark.parametrize(
    ("cells", "control"),
    [
        (82_944, {"space": "quadrature", "degree": 60}),
        (6, {"space": "quadrature", "degree": 60, "region": "x < 0.1"}),
        (82_944, {"space": "discontinuous", "degree": 8}),
        (500_000, {"space": "continuous", "degree": 8}),
        (82_944, {"degree": 0, "refine": 3}),
        (6, {"refine": 10**9}),
        (10**7, {"kind": "neumann", "space": "quadrature", "degree": 60}),
    ],
)
def test_a_control_too_large_is_named(machine, cells, control):
    machine(8 * GB)
    limits.check_memory(MPI.COMM_SELF, box(), "tetrahedron", cells)
    with pytest.raises(dcp.InputError, match=r"^the control's .* the machine allows 8 GB\. Lower the control's"):
        limits.check_memory(MPI.COMM_SELF, box(**control), "tetrahedron", cells)


@pytest.mark.parametrize(
    ("control", "region"),
    [
        ({"space": "quadrature", "degree": 10}, 48),
        ({"space": "discontinuous", "degree": 3}, 48),
        ({"degree": 0, "refine": 1}, 48),
        ({"kind": "neumann", "space": "discontinuous", "degree": 2, "region": "left"}, 8),
    ],
)
def test_a_controls_unknowns_are_counted_exactly(control, region):
    problem = box(**control)
    need = control_need(problem, spec_of(problem).controls[0], "tetrahedron", Decimal(48), Decimal(region))
    assert need.unknowns == Formulation(problem, build_domain(problem)).controls[0].size


def test_a_control_on_a_region_counts_with_that_region(machine):
    machine(10**6)
    problem = box(space="discontinuous", degree=5, region="left")
    domain = build_domain(problem)
    limits.check_controls(problem, domain, [(np.arange(48) < 4, False)])
    with pytest.raises(dcp.InputError, match="the control's 2,240 unknowns"):
        limits.check_controls(problem, domain, [(np.arange(48) < 40, False)])


def test_ranks_share_a_jobs_limit_and_each_has_its_own_ulimit():
    machine, job = Limit(64 * GB, "machine", "machine", ""), Limit(6 * GB, "job", "job", "")
    own = [Limit(2 * GB, f"process {i}", "ulimit", "") for i in range(2)]
    assert limits.pooled_memory([("a", [machine, job]), ("a", [machine, job])]) == (6 * GB, job)
    assert limits.pooled_memory([("a", [machine, job]), ("b", [machine, job])]) == (12 * GB, job)
    assert limits.pooled_memory([("a", [machine, job, limit]) for limit in own]) == (4 * GB, own[0])


@pytest.mark.parametrize(
    ("groups", "mount", "files"),
    [
        ("0::/slurm/job/step/task", "/ {} rw - cgroup2 none rw", {"slurm/job": 3 * GB, "slurm/job/step/task": "max"}),
        ("0::/slurm/job/step", "/ {} rw shared:4 - cgroup2 none rw", {"slurm": 5 * GB, "slurm/job/step": 3 * GB}),
        ("0::/", "/ {} rw - cgroup2 none rw", {".": 3 * GB, "other": GB}),
        ("3:cpu:/a\n2:memory:/job/step\n0::/", "/ {} rw - cgroup none rw,memory", {"job": 3 * GB, "a": GB}),
        ("2:cpu,memory:/docker/a/b", "/docker/a {} rw - cgroup none rw,memory", {".": 2**63 - 4096, "b": 3 * GB}),
    ],
)
def test_the_tightest_cgroup_counts(tmp_path, monkeypatch, groups, mount, files):
    (tmp_path / "cgroup").write_text(f"{groups}\n")
    (tmp_path / "mountinfo").write_text(f"1 0 8:1 / / rw - ext4 disk rw\n2 1 0:9 {mount.format(tmp_path / 'fs')}\n")
    for folder, size in files.items():
        (tmp_path / "fs" / folder).mkdir(parents=True, exist_ok=True)
        name = "memory.max" if "cgroup2" in mount else "memory.limit_in_bytes"
        (tmp_path / "fs" / folder / name).write_text(f"{size}\n")
    monkeypatch.setattr(memory, "PROCESS", tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with pytest.raises(dcp.InputError, match=r"the Slurm job's cgroup allows 3 GB\. .* --mem"):
        build_domain(box(200))


@pytest.mark.parametrize(("kilobytes", "message"), [(2_000_000, "`ulimit -v` allows"), (500_000, "`ulimit -v` leaves")])
def test_ulimit_is_named(kilobytes, message):
    finished = run(
        ["sh", "-c", f'ulimit -v {kilobytes}; exec "$0" solve sipg-square --n 1500 --no-output', BIN / "dcp"]
    )
    assert finished.returncode == 2 and finished.stderr.count("\n") == 1
    assert message in finished.stderr


def test_a_mesh_past_the_indices_is_refused_whatever_the_memory(machine, monkeypatch):
    machine(10**18)
    monkeypatch.setattr(limits, "largest_index", lambda: 2**31 - 1)
    limits.check_memory(MPI.COMM_SELF, box(method="sipg"), "tetrahedron", 2**27 - 1)
    with pytest.raises(dcp.InputError, match=r"2,147,483,648 entries.* more ranks"):
        limits.check_memory(MPI.COMM_SELF, box(method="sipg"), "tetrahedron", 2**27)
    with pytest.raises(dcp.InputError, match=r"indices up to 2,147,483,648, .* 64-bit"):
        limits.check_memory(MPI.COMM_SELF, box(method="sipg"), "tetrahedron", 2**29)


@pytest.mark.skipif(np.dtype(PETSc.IntType).itemsize > 4, reason="needs 32-bit indices")
def test_a_column_number_does_not_wrap():
    rows = sparse.csr_array(([1.0], [2**32 + 1], [0, 1]), shape=(1, 2**32 + 2))
    with pytest.raises(dcp.InputError, match="4,294,967,298 rows or columns"):
        linalg.from_rows(MPI.COMM_SELF, rows, 2)
