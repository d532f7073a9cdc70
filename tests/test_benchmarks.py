"""The benchmarks reach into dcp, so they are run here on small meshes. No time is judged."""

import json
import signal
import sys

import pytest

from support import TESTS, run


def launch(script, **workload):
    return run([sys.executable, TESTS.parent / "benchmarks" / script, json.dumps([workload])])


def figures(script, **workload):
    finished = launch(script, **workload)
    assert finished.returncode == 0, finished.stderr[-3000:]
    return json.loads(finished.stdout.splitlines()[-1])[0]


def test_dcp_and_the_plain_script_reach_one_cost():
    box = {"name": "box", "alpha": 1e-4, "n": 12}
    theirs = figures("with_dolfinx.py", **box, options={"contestant": "whole", "ordering": 0})
    assert figures("with_dcp.py", **box)["cost"] == pytest.approx(theirs["cost"], rel=1e-6)


def test_a_script_that_passes_its_limit_is_stopped():
    options = {"contestant": "floor", "ordering": 0}
    finished = launch("with_dolfinx.py", name="box", alpha=1e-4, n=12, options=options, warm_up=0, limit=1e-4)
    assert finished.returncode == -signal.SIGALRM


def test_a_whole_command_reports_its_sweeps_and_its_folder():
    found = figures("with_command.py", name="quench", options={"mesh.n": 4, "time.steps": 3})
    assert found["sweeps"] > 0 and found["files"] > 1 and found["megabytes"] > 0


def test_the_adaptive_run_goes_to_its_cells():
    found = figures("adaptive.py", name="energy-lshape", theta=0.8, cells=500)
    assert found["levels"] > 1 and found["cells"] >= 500


def test_the_furnace_is_solved_and_simulated():
    found = figures("real_materials.py", name="furnace", options={"time.steps": 4})
    assert found["sweeps"] > 0 and found["simulated_cost"] == pytest.approx(found["cost"], rel=1e-6)


def test_a_field_is_fitted_and_simulated():
    found = figures("fits.py", name="conductivity-field", options={"mesh.n": 4})
    assert found["fit_steps"] > 0 and found["simulated_cost"] == pytest.approx(found["cost"], rel=1e-6)


def test_compiling_sees_the_forms():
    assert figures("compiling.py", name="distributed", alpha=1e-6, n=4)["forms"] > 5
