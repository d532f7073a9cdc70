"""The cache of compiled forms."""

import json
import os
import signal
import time

import ffcx.options
import pytest
import ufl
from dolfinx import fem, jit, mesh
from mpi4py import MPI

import dcp
from dcp.assembly import compile_cache
from dcp.assembly.compile_cache import compile_form
from rod import CONTROLS, rod
from support import BIN, launch, run_dcp
from workloads import distributed

SOLVE = ("solve", "sipg-line", "--no-output", "--quiet")


def test_a_killed_compile_and_a_shared_cache_block_nothing(tmp_path):
    environment = {"DCP_CACHE_DIR": str(tmp_path)}
    with launch([BIN / "dcp", *SOLVE], env=environment) as killed:
        while not list(tmp_path.glob("draft-*/*.c")):
            assert killed.poll() is None
            time.sleep(0.005)
        os.killpg(killed.pid, signal.SIGKILL)
    with launch([BIN / "dcp", *SOLVE], env=environment) as one, launch([BIN / "dcp", *SOLVE], env=environment) as other:
        assert [(job.communicate(timeout=300)[1], job.returncode) for job in (one, other)] == [("", 0)] * 2

    forms, (removed, emptied, *_) = len(list(tmp_path.iterdir())), tmp_path.glob("*.so")
    removed.unlink()  # as a cleaner of old files would
    emptied.write_bytes(b"")  # as a power cut may
    assert run_dcp(*SOLVE, "--set", "eps=0.5", "--set", "alpha=2", "--n", "5", env=environment).returncode == 0
    assert len(list(tmp_path.iterdir())) == forms


def test_a_failing_compiler_gives_one_message(tmp_path):
    finished = run_dcp(*SOLVE, ranks=2, env={"DCP_CACHE_DIR": str(tmp_path), "CC": "false"})
    assert finished.returncode == 2
    assert finished.stderr.count("could not be compiled") == 1
    assert not list(tmp_path.iterdir())


def test_precompiled_forms_are_used_in_place(tmp_path, monkeypatch):
    monkeypatch.setenv("DCP_CACHE_DIR", str(tmp_path / "shipped"))
    first = dcp.solve(distributed(1e-2, 2))
    monkeypatch.setenv("DCP_PRECOMPILED_DIR", str(tmp_path / "shipped"))
    monkeypatch.setenv("DCP_CACHE_DIR", str(tmp_path / "own"))
    second = dcp.solve(distributed(1e-2, 2))
    assert second.cost == first.cost and not (tmp_path / "own").exists()
    assert second.levels[0]["seconds"]["compiling"] == 0 < first.levels[0]["seconds"]["compiling"]


def test_coefficients_that_change_with_time_are_compiled_once():
    first, second = (dcp.simulate(rod({"u": CONTROLS["curve"]}, steps=1), method="cg") for _ in range(2))
    assert second.cost == first.cost
    assert second.levels[0]["seconds"]["compiling"] == 0


@pytest.fixture
def mass_with(tmp_path, monkeypatch):
    """Give a function that assembles an interval's mass matrix, with one option file in the working directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DCP_CACHE_DIR", str(tmp_path / "cache"))
    for module in (ffcx.options, jit):  # they read their files once in a process
        monkeypatch.setattr(module, "_load_options", module._load_options.__wrapped__)
    monkeypatch.setattr(compile_cache, "_option_files", compile_cache._option_files.__wrapped__)
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 1), ("P", 1))
    form = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx

    def mass(name, text):
        (tmp_path / name).write_text(text)
        return fem.assemble_matrix(compile_form(MPI.COMM_SELF, form)).to_dense().ravel()

    return mass


@pytest.mark.quick
def test_option_files_are_in_the_key_and_cannot_change_the_matrix(mass_with, tmp_path):
    for name, options, libraries in [
        ("ffcx_options.json", {}, 1),
        ("ffcx_options.json", {"part": "diagonal", "table_atol": 0.5, "sum_factorization": True}, 1),
        ("ffcx_options.json", {"epsilon": 1e-10}, 2),
        ("dolfinx_jit_options.json", {"timeout": 99, "cffi_extra_compile_args": ["-O0"]}, 2),
        ("dolfinx_jit_options.json", {"cffi_debug": True}, 3),
    ]:
        assert mass_with(name, json.dumps(options)) == pytest.approx([1 / 3, 1 / 6, 1 / 6, 1 / 3])
        assert len(list((tmp_path / "cache").iterdir())) == libraries


def test_a_broken_option_file_is_named(mass_with):
    with pytest.raises(dcp.InputError, match=r"ffcx_options\.json .* cannot be read"):
        mass_with("ffcx_options.json", "{epsilon")
