"""The benchmarks reach into dcp, so they are run here on small meshes. No time is judged."""

import json
import sys

import pytest

from support import TESTS, run


def figures(script, **workload):
    finished = run([sys.executable, TESTS.parent / "benchmarks" / script, json.dumps([workload])])
    assert finished.returncode == 0, finished.stderr[-3000:]
    return json.loads(finished.stdout.splitlines()[-1])[0]


def test_dcp_and_the_plain_script_reach_one_cost():
    box = {"name": "box", "alpha": 1e-4, "n": 12}
    theirs = figures("with_dolfinx.py", **box, options={"contestant": "whole", "ordering": 0})
    assert figures("with_dcp.py", **box)["cost"] == pytest.approx(theirs["cost"], rel=1e-6)


def test_the_adaptive_run_goes_to_its_cells():
    found = figures("adaptive.py", name="energy-lshape", theta=0.8, cells=500)
    assert found["levels"] > 1 and found["cells"] >= 500


def test_compiling_sees_the_forms():
    assert figures("compiling.py", name="distributed", alpha=1e-6, n=4)["forms"] > 5
