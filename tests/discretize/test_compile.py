"""The cache of compiled forms."""

import os
import signal
import time

import dcp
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

    next(tmp_path.glob("[!d]*/*.so")).unlink()  # as a cleaner of old files would
    forms = len(list(tmp_path.iterdir()))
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
