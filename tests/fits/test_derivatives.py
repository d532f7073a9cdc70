"""Taylor tests of the gradient and the Hessian, for each place where a parameter or a coefficient may enter."""

from contextlib import closing

import numpy as np
import pytest

import dcp
from dcp.linalg.matrices import dot
from dcp.studies.cost_evaluator import CostEvaluator
from manufactured import METHODS
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")

PARAMETER = {"kind": "parameter", "start": 0.4}
FIELD = {"kind": "coefficient", "start": 0.4}


def parameters(*names):
    return dict.fromkeys(names, PARAMETER)


def plate_with_numbers(method):
    """Each datum of a steady problem has a parameter of its own, and shares `all` with the others."""
    return dcp.Problem(
        mesh={"shape": "rectangle", "lower": [0.2, 0], "n": 3},
        state={
            "diffusion": "exp(k*x) + all*state^2",
            "convection": ["1 + v^2", "v*all"],
            "reaction": "r^2 + all",
            "source": "sin(f*y) + all",
            "nonlinearity": "n*all*state^3",
            "point_sources": [{"at": [0.5, 0.4], "strength": "s^2*all"}],
        },
        boundary={
            "top": {"neumann": "g^2*all", "robin": "1 + h^2"},
            "bottom": {"dirichlet": "d^2*x + all"},
            "left": {"emissivity": "e*all", "ambient": "300*a", "robin": 1e-2},
        },
        controls=parameters("all", *"kvrfnsghdea", "gain", "wanted", "bias", "level")
        | {"flux": {"kind": "neumann", "region": "right", "gain": "1 + gain^2", "robin": "all"}},
        observations={
            "probes": {"points": [[0.6, 0.5], [0.9, 0.8]], "target": "1 + bias^2*x", "sigma": 2},
            "mean": {"measure": "mean", "target": "level*all"},
        },
        cost={"target": "wanted^2*y", "alpha": 1e-2},
        method={"name": method},
    )


def plate_with_fields(method):
    """The same with fields: on all cells, on some of them, and on boundaries."""
    return dcp.Problem(
        mesh={"shape": "rectangle", "n": 4},
        regions={"patch": "x < 0.5"},
        state={
            "diffusion": {"patch": "exp(m + p)", "rest": "exp(m)*(1 + state^2/3)"},
            "convection": ["1 + m^2", "q"],
            "reaction": "q^2",
            "source": "sin(q)*m",
            "nonlinearity": "q*state^3",
        },
        boundary={
            "top": {"neumann": "h^2 + m", "robin": "1 + h*state", "nonlinearity": "h*state^2"},
            "bottom": {"dirichlet": "d^2 + x*m"},
            "rest": {"neumann": 0},
        },
        controls={
            "m": FIELD | {"smoothness": 1e-3},
            "q": FIELD | {"space": "discontinuous", "degree": 0},
            "p": FIELD | {"region": "patch"},
            "h": FIELD | {"region": "top"},
            "d": FIELD | {"region": "bottom"},
            "heater": {"kind": "distributed", "gain": "1 + m^2"},
        },
        cost={"target": "1 + q^2*y", "alpha": 1e-2},
        method={"name": method},
    )


def rod_in_time(method, log, degree=1):
    """Numbers, curves and fields in time, with readings at times of their own."""
    return dcp.Problem(
        mesh={"shape": "interval", "n": 4},
        time={"end": 0.6, "breaks": [0.1], "steps": [1, 2], "degree": degree},
        state={
            "capacity": "1 + c^2 + m + exp(-4*(state - peak)^2)",
            "initial": "y0^2*x + m*c",
            "diffusion": "exp(m + w*t) + c*state^2",
            "convection": "curve",
            "reaction": "w^2",
            "source": "w*curve",
            "point_sources": [{"at": [0.3], "strength": "curve^2"}],
        },
        boundary={"left": {"dirichlet": "knotted^2 + c"}, "right": {"robin": "1 + h^2", "ambient": "h*knotted"}},
        controls=parameters("c", "peak", "y0", "last")
        | {
            "m": FIELD | {"steady": True},
            "w": FIELD,
            "curve": FIELD | {"space": "constant", "time_smoothness": 1e-3},
            "knotted": FIELD | {"space": "constant", "knots": 3},
            "h": FIELD | {"region": "right"},
        },
        observations={"probes": {"points": [[0.2], [0.7]], "target": {"file": log}, "sigma": [1, 2]}},
        cost={"target": "curve*x", "final_target": "last^2", "alpha": 1e-2},
        method={"name": method},
    )


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("t,a,b\n0.03,0.2,0.5\n0.1,0.4,0.1\n0.2,0.3,0.7\n0.27,1,0.9\n0.6,0.8,0.3\n")
    return str(path)


def taylor_errors(problem):
    """Return the relative errors of the gradient and the Hessian, along each control alone, by its name."""
    h = 1e-4
    errors = {}
    with closing(CostEvaluator(problem)) as cost:
        comm = cost.model.comm
        u, whole = np.random.default_rng(comm.rank).uniform(0.2, 1, (2, cost.model.controls.size))
        u = 0.3 + 0.2 * u
        gradient = cost.smooth_gradient(u)
        for member in cost.model.controls.members:
            direction = np.zeros(len(u))
            direction[member.entries] = whole[member.entries]
            product = cost.hessian_action(u, direction)
            sides = [(cost.value(v), cost.smooth_gradient(v)) for v in (u + h * direction, u - h * direction)]
            slope, bend = ((ahead - behind) / (2 * h) for ahead, behind in zip(*sides, strict=True))
            size = np.sqrt(dot(comm, bend, bend))
            errors[member.name] = (
                abs(dot(comm, gradient, direction) - slope) / (abs(slope) + size),
                np.sqrt(dot(comm, product - bend, product - bend)) / size,
            )
    return errors


def assert_exact(errors):
    assert {name: pair for name, pair in errors.items() if not (pair[0] < 1e-6 and pair[1] < 1e-5)} == {}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("make", [plate_with_numbers, plate_with_fields])
def test_steady(make, method):
    assert_exact(taylor_errors(make(method)))


@pytest.mark.parametrize("method", METHODS)
def test_in_time(method, log):
    assert_exact(taylor_errors(rod_in_time(method, log)))


def test_with_steps_of_degree_0(log):
    assert_exact(taylor_errors(rod_in_time("sipg", log, degree=0)))


def test_around_an_axis():
    assert_exact(taylor_errors(plate_with_numbers("sipg").replace({"mesh.coordinates": "cylindrical"})))


@pytest.mark.parametrize("method", ["sipg", "ldg"])
def test_a_tensor_in_3d(method):
    problem = dcp.Problem(
        mesh={"shape": "box", "n": 1},
        state={"diffusion": [["1 + a^2", "b/5", 0], ["b/5", 2, 0], [0, 0, "exp(m)"]], "source": 10},
        controls=parameters("a", "b") | {"m": FIELD},
        cost={"target": "x*y", "alpha": 1e-2},
        method={"name": method},
    )
    assert_exact(taylor_errors(problem))


def errors_on_these_ranks(method, log):
    problems = [plate_with_numbers(method), plate_with_fields(method), rod_in_time(method, log)]
    return [taylor_errors(problem) for problem in problems]


@pytest.mark.parametrize(("method", "ranks"), [("cg", 2), ("sipg", 3)])
def test_in_parallel(method, ranks, log):
    for errors in on_ranks(ranks, errors_on_these_ranks, method, log):
        assert_exact(errors)


@pytest.mark.parametrize(
    "strength",
    [
        "sin(s)*cos(s)/tan(s) + asin(s) - acos(s)*atan(s)",
        "sinh(s)*cosh(s) + tanh(s)^3 + 2^s + s^s",
        "exp(-s)*log(s)*sqrt(s) + erf(s)*erfc(2*s)",
        "abs(s - 1)*min(s, 1)*max(s, 0) + clip(s^2, 0, 1) + where(s < 1, s^3, 0) + floor(s) + mod(s^2, 1)",
        "hypot(s, 1)*atan2(s, 1 + s^2) + cubic(s)*rows(0.3)",
    ],
)
def test_formulas_that_are_no_forms(strength):
    """A point source's strength is differentiated as a tree, and not by UFL."""
    problem = dcp.Problem(
        functions={
            "cubic": [[0, 1], [0.2, 2], [0.7, 2.5], [1, 5]],
            "rows": {"table": [[0, "s^2"], [1, "2*s"]], "interpolation": "linear"},
        },
        mesh={"shape": "interval", "n": 4},
        state={"point_sources": [{"at": [0.3], "strength": strength}]},
        controls=parameters("s"),
        cost={"target": 1},
    )
    assert_exact(taylor_errors(problem))
