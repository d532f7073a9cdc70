"""The set-up: what `make install` says on a machine that lacks something, the packaging, and `dcp doctor`."""

import os
import platform
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from dcp import runtime
from dcp.cli import doctor
from dcp.results.pictures import screen

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())

REAL_PYTHON = f'exec "{sys.executable}" "$@"'
PYTHON_WITHOUT_HEADERS = f'case "$2" in *include*) echo /nowhere ;; *) {REAL_PYTHON} ;; esac'
PYTHON_WITHOUT_PIP = f'case "$2" in *pip*) exit 1 ;; *) {REAL_PYTHON} ;; esac'
FAILING_SHIM = "echo 'pyenv: python3.12: command not found' >&2; exit 127"
OFFLINE_UV = '[ "$1" = --version ] || { echo "error: download failed" >&2; echo "  Caused by: offline" >&2; exit 2; }'
RECORDING_UV = (
    f'echo "$*" >>uv.log; if [ "$1" = venv ]; then mkdir -p .venv/bin; ln -s "{sys.executable}" .venv/bin; fi'
)


def write_script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


class Machine:
    """A copy of the set-up files, an empty home, and a PATH with only the shell's basic tools."""

    def __init__(self, folder):
        self.bin, self.home, self.checkout = folder / "bin", folder / "home", folder / "a checkout"
        self.bin.mkdir()
        for tool in ("make", "uname", "cksum", "cat", "head", "rm", "mkdir", "ln"):
            (self.bin / tool).symlink_to(shutil.which(tool))
        shutil.copytree(ROOT / "scripts", self.checkout / "scripts")
        for name in ("Makefile", "pyproject.toml", "requirements.lock"):
            shutil.copy(ROOT / name, self.checkout)

    def add(self, tools):
        for name, body in tools.items():
            write_script(self.bin / name, body)

    def make_install(self):
        """Return the exit status, and the lines printed apart from make's own."""
        environment = {"PATH": str(self.bin), "HOME": str(self.home)}
        done = subprocess.run(
            ["make", "install"], cwd=self.checkout, env=environment, capture_output=True, text=True, timeout=60
        )
        return done.returncode, [x for x in (done.stdout + done.stderr).splitlines() if not x.startswith("make:")]


@pytest.fixture
def machine(tmp_path):
    if shutil.which("make") is None or (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        pytest.skip("`make install` needs make and Linux x86-64")
    return Machine(tmp_path)


@pytest.mark.parametrize(
    ("tools", "advice"),
    [
        pytest.param({"python3": REAL_PYTHON}, "C compiler.*build-essential", id="compiler"),
        pytest.param({"gcc": ""}, "Python 3.12.*Install", id="python"),
        pytest.param({"gcc": "", "python3.12": FAILING_SHIM}, "Python 3.12.*Install", id="failing-shim"),
        pytest.param({"gcc": "", "uv": OFFLINE_UV}, "Python 3.12.*Install", id="python-offline"),
        pytest.param({"gcc": "", "python3": PYTHON_WITHOUT_HEADERS}, r"Python\.h.*python3\.\d+-dev", id="headers"),
        pytest.param({"gcc": "", "python3": PYTHON_WITHOUT_PIP}, "python3-pip", id="pip"),
    ],
)
def test_one_line_says_what_to_install(machine, tools, advice):
    machine.add(tools)
    status, lines = machine.make_install()
    assert status != 0
    assert len(lines) == 1, lines
    assert re.search(advice, lines[0])
    assert not (machine.checkout / ".venv").exists()


def test_install_finds_pyenv_and_is_redone_only_after_a_change(machine):
    machine.add({"gcc": "", "python3.12": FAILING_SHIM, "uv": RECORDING_UV})
    write_script(machine.home / ".pyenv/versions/3.12.1/bin/python", REAL_PYTHON)

    def installations():
        assert machine.make_install()[0] == 0
        return (machine.checkout / "uv.log").read_text().count("--require-hashes")

    assert installations() == 1
    assert sys.executable in (machine.checkout / "uv.log").read_text()
    assert installations() == 1
    with (machine.checkout / "requirements.lock").open("a") as lock:
        lock.write("# changed\n")
    assert installations() == 2
    machine.checkout = machine.checkout.rename(machine.checkout.with_name("moved"))
    assert installations() == 3


def test_lock_has_every_requirement_and_no_address():
    lock = (ROOT / "requirements.lock").read_text()
    extras = PROJECT["project"]["optional-dependencies"]
    wanted = [*PROJECT["project"]["dependencies"], *extras["binary"], *PROJECT["dependency-groups"]["dev"]]
    locked = set(re.findall(r"^([\w-]+)==\S+ \\\n +--hash=", lock, re.MULTILINE))
    assert {re.match(r"[\w-]+", requirement)[0] for requirement in wanted} <= locked, "run `make lock`"
    assert "://" not in lock + (ROOT / "scripts/bootstrap.lock").read_text()


def test_wheel_has_every_package():
    settings = PROJECT["tool"]["setuptools"]
    found = {
        ".".join([package, *path.parent.relative_to(ROOT / folder).parts])
        for package, folder in settings["package-dir"].items()
        for path in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(settings["packages"])


def test_doctor_finds_this_installation_sound(capfd):
    findings = doctor.diagnose()
    assert {"Python", "Libraries", "C compiler", "Python.h", "Cache", "MPI", "MUMPS", "Solve"} <= {
        finding.name for finding in findings
    }
    assert [finding for finding in findings if finding.required and not finding.ok] == []
    assert all(finding.ok or finding.cure for finding in findings)
    assert capfd.readouterr() == ("", "")


def test_doctor_gives_cures_without_dolfinx_compiler_or_cache(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    monkeypatch.setitem(sys.modules, "gmsh", None)
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("DCP_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(screen, "_PROBE", "import os; os.kill(os.getpid(), 9)")
    monkeypatch.setattr(screen, "can_render", screen.can_render.__wrapped__)
    faults = {finding.name: finding for finding in doctor.diagnose() if not finding.ok}
    assert ".[binary]" in faults["Libraries"].cure
    assert "gcc" in faults["C compiler"].cure
    assert "DCP_CACHE_DIR" in faults["Cache"].cure
    assert ".[gmsh]" in faults["Gmsh"].cure
    assert "libegl1" in faults["Rendering"].cure
    assert {name for name, finding in faults.items() if not finding.required} == {"Gmsh", "Rendering"}


@pytest.mark.skipif(not (BIN / "mpirun").exists(), reason="needs an mpirun beside Python")
def test_doctor_exposes_a_foreign_launcher(tmp_path, monkeypatch):
    write_script(tmp_path / "mpirun", 'shift 2; "$@"; "$@"')
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    finding = doctor._mpi()
    assert not finding.ok
    assert "another MPI" in finding.detail
    assert str(BIN / "mpirun") in finding.cure


def test_doctor_does_not_wait_for_a_hanging_launcher(tmp_path, monkeypatch):
    write_script(tmp_path / "mpirun", "exec sleep 30")
    monkeypatch.setattr(doctor, "_TIMEOUT_SECONDS", 0.2)
    assert "no answer" in doctor._launcher_fault(str(tmp_path / "mpirun"))


def test_doctor_starts_no_launcher_under_one(monkeypatch):
    runtime.versions()  # MPI must start before the environment pretends
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.delattr(doctor, "_run")
    assert doctor._mpi().ok
    monkeypatch.setenv("PMI_SIZE", "2")
    assert not doctor._mpi().ok
