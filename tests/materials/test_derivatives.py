"""Taylor tests of the gradient and the Hessian, where the data depend on the state."""

from contextlib import closing

import numpy as np
import pytest

import dcp
from dcp.linalg.matrices import dot
from dcp.studies.cost_evaluator import CostEvaluator
from support import on_ranks

METHODS = ["sipg", "cg", "ldg", "hdg", "rda"]
MATERIAL = {
    "diffusion": "1 + state^2/2 + x",
    "reaction": "0.5 + sin(state)/4",
    "source": "x + exp(-state)",
    "nonlinearity": "state^3/5",
}
CONTROLS = {
    "heater": {"kind": "distributed", "gain": "2 - state/3"},
    "flux": {"kind": "neumann", "region": "right", "gain": "1 + state^2/4", "robin": "1 + state/5"},
    "wall": {"kind": "dirichlet", "region": "left", "offset": 0.3},
}


def plate(method, **changes):
    """A steady problem in which every datum that may depend on the state does, with each kind of control."""
    tables = {
        "mesh": {"shape": "rectangle", "lower": [0.2, 0], "n": 3},
        "state": MATERIAL | {"convection": ["1 + state", "0.5 - state^2/9"]},
        "boundary": {"top": {"neumann": "1 - state^2/3", "robin": "1 + state/7"}, "bottom": {"dirichlet": "0.5 + x/4"}},
        "controls": CONTROLS,
        "cost": {"target": "1 + x", "alpha": 1e-2},
        "method": {"name": method},
    }
    return dcp.Problem(**tables | changes)


def rod(method, capacity="2 + exp(-4*(state - 0.6)^2)", degree=1, start_space=None):
    """The same in time, on unequal steps and with a control of the initial value."""
    start = {"kind": "initial", "gain": "1 + x/2", "offset": 0.2} | ({"space": start_space} if start_space else {})
    return dcp.Problem(
        mesh={"shape": "interval", "n": 5},
        time={"end": 0.6, "breaks": [0.1], "steps": [1, 2], "degree": degree},
        state=MATERIAL | {"capacity": capacity, "diffusion": "1 + state^2/2 + t", "convection": "0.5 + state"},
        controls=CONTROLS | {"start": start},
        cost={"target": "1 + x*t", "final_target": 1, "alpha": 1e-2},
        method={"name": method},
    )


def taylor_errors(problem, spread=0.1):
    """Return the relative errors of the gradient and the Hessian against central differences, at random controls."""
    h = 1e-4
    with closing(CostEvaluator(problem)) as cost:
        comm = cost.model.comm
        u, direction = np.random.default_rng(comm.rank).uniform(-1, 1, (2, cost.model.controls.size))
        u = 0.4 + spread * u
        slope = (cost.value(u + h * direction) - cost.value(u - h * direction)) / (2 * h)
        bend = (cost.smooth_gradient(u + h * direction) - cost.smooth_gradient(u - h * direction)) / (2 * h)
        missed = cost.hessian_action(u, direction) - bend
        gradient = cost.smooth_gradient(u)
        size = np.sqrt(dot(comm, gradient, gradient))
        return abs(dot(comm, gradient, direction) - slope) / size, np.sqrt(
            dot(comm, missed, missed) / dot(comm, bend, bend)
        )


def assert_exact(errors):
    gradient, hessian = errors
    assert gradient < 1e-7
    assert hessian < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_steady(method):
    assert_exact(taylor_errors(plate(method)))


@pytest.mark.parametrize("method", [pytest.param("sipg", marks=pytest.mark.quick), *METHODS[1:]])
def test_in_time(method):
    assert_exact(taylor_errors(rod(method)))


@pytest.mark.parametrize(
    "options",
    [
        {"capacity": "2 + x*t"},
        {"capacity": "2 + t*state^2 + sin(x*state)"},
        {"degree": 0, "start_space": "quadrature"},
        {"start_space": "constant"},
    ],
    ids=["linear storage", "capacity in place and time", "implicit Euler", "constant start"],
)
def test_the_storage(options):
    assert_exact(taylor_errors(rod("cg", **options)))


@pytest.mark.parametrize("method", ["sipg", "hdg"])
def test_around_an_axis(method):
    assert_exact(taylor_errors(plate(method).replace({"mesh.coordinates": "cylindrical"})))


@pytest.mark.parametrize("method", ["sipg", "ldg"])
def test_a_tensor_in_3d(method):
    diffusion = [["1 + state^2", "state/5", 0], ["state/5", 2, 0], [0, 0, "exp(state)"]]
    problem = plate(
        method,
        mesh={"shape": "box", "n": 1},
        state={"diffusion": diffusion},
        boundary={},
        controls={"wall": CONTROLS["wall"]},
    )
    assert_exact(taylor_errors(problem))


def errors_on_these_ranks(method):
    return [taylor_errors(plate(method)), taylor_errors(rod(method, start_space="constant"))]


@pytest.mark.parametrize(("method", "ranks"), [("cg", 2), ("hdg", 3)])
def test_in_parallel(method, ranks):
    for errors in on_ranks(ranks, errors_on_these_ranks, method):
        assert_exact(errors)


@pytest.mark.parametrize("degree", [1, 2])
def test_where_the_penalty_grows(degree):
    """The diffusion varies several times within a cell, so the penalty depends on the state at the cell's centre."""
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 3},
        state={"diffusion": "exp(6*state)"},
        boundary={"right": {"dirichlet": -0.6}},
        control={"kind": "dirichlet", "region": "left"},
        cost={"target": 0, "alpha": 1e-2},
        method={"degree": degree},
    )
    assert_exact(taylor_errors(problem))
