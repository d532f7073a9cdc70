"""The problems and helpers that several tests of results share. Each problem is solved once in a process."""

import contextlib
import copy
import io
import subprocess
from functools import cache

import numpy as np
from typer.main import get_command

import dcp
from dcp.cli.app import app
from dcp.errors import DcpError
from manufactured import manufactured

COARSE_DPI = 40
"""For pictures whose single pixels no test reads. They render three times as fast as at the default."""
LID = 'lid "<&é'
"""The name of the cube's top."""


def rod(**settings):
    """A field, a curve with a moving bound and a steady constant, with a target in cells and one at sensors."""
    problem = dcp.Problem(
        {"shape": "interval", "n": 4},
        time={"end": 2, "steps": 3},
        state={"initial": "x*(1 - x)"},
        controls={
            "coil": {"kind": "distributed", "upper": 3},
            "_power": {"kind": "distributed", "space": "constant", "gain": "x", "lower": 0, "upper": "4 + t^2"},
            "bias": {"kind": "distributed", "space": "constant", "steady": True, "alpha": 1},
        },
        observations={"bulk": {"target": "t*x*(1 - x)"}, "probes": {"points": [[0.3], [0.6]], "target": "t*x"}},
        cost={"alpha": 1e-2},
        method={"name": "cg"},
    )
    return problem.replace(settings)


@cache
def solved_rod(time_degree=1):
    return dcp.solve(rod(**{"time.degree": time_degree}))


def slab(dimension=2, **settings):
    """Bounds fix the controls, so that the state is 3(1 − x)/2."""
    places = [[0.25, 0.5, 0.5], [0.75, 0.25, 0.5]]
    problem = dcp.Problem(
        {"shape": ("interval", "rectangle", "box")[dimension - 1], "n": 2},
        state={"diffusion": 2},
        boundary={"right": {"dirichlet": 0}, "rest": {"neumann": 0}},
        controls={
            "_heater": {"kind": "distributed", "space": "constant", "upper": 0},
            "flux": {"kind": "neumann", "region": "left", "lower": 3, "upper": 3},
        },
        observations={
            "wall": {"region": "left", "target": 2},
            "probes": {"points": [place[:dimension] for place in places], "target": [1, 1]},
        },
        cost={"alpha": 1},
        method={"name": "cg"},
    )
    return problem.replace(settings)


@cache
def solved_slab(dimension=2):
    return dcp.solve(slab(dimension))


@cache
def cube():
    regions = {"regions": {LID: "z > 0.999", "half": "x < 0.5"}}
    return dcp.solve(manufactured("cg", "dirichlet", 3, n=2).replace(regions))


def with_own_summary(result):
    """Return a result with the same fields, whose summary a test may edit."""
    result = copy.copy(result)
    result.summary = copy.deepcopy(result.summary)
    return result


def contents(folder):
    """Return the bytes of each file below a folder, by its relative path."""
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def segments(picture, label):
    """Return the two ends of each segment that a field's picture has drawn under this label."""
    lines = [line.get_xydata() for line in picture.figure.axes[0].lines if line.get_label() == label]
    return np.concatenate(lines).reshape(-1, 3, 2)[:, :2]


def length(ends):
    return np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum()


def call_dcp(*arguments):
    """Run a command in this process, which spares starting Python, and return what `run_dcp` would."""
    assert "--json" not in arguments, "it redirects the whole process's output: use run_dcp"
    out = io.StringIO()
    err = io.StringIO()
    status = 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = get_command(app).main(list(map(str, arguments)), standalone_mode=False) or 0
        except DcpError as error:
            status = error.exit_status
            print(f"dcp: {error}", file=err)
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())
