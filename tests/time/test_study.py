"""A study in time without an exact solution: its errors are over space and time."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import dcp
from dcp.studies.extrapolation import extrapolated
from support import on_ranks

END = 0.5


def rod(degree=1, n=2, steps=2, **control):
    return dcp.Problem(
        mesh={"shape": "interval", "n": n},
        time={"end": END, "steps": steps, "degree": degree},
        control={"kind": "distributed"} | control,
        cost={"target": "sin(pi*x)*sin(2*pi*t)^2", "alpha": 0.1},
        state={"diffusion": 0.1},
        method={"name": "cg"},
        solver={"tolerance": 1e-11},
    )


def sampled(result, name, x, times):
    """Return a field on a grid of places and times, from its polynomial through each step's nodes."""
    level = result.levels[-1]
    steps, per_step = level["time"]["steps"], level["time"]["degree"] + 1
    nodes = np.reshape(level["history"]["t"][1 : 1 + steps * per_step], (steps, per_step))
    fits = [np.polyfit(own, [result.probe(x[:, None], time=t)[name] for t in own], per_step - 1) for own in nodes]
    return np.array([np.polyval(fits[min(int(t / END * steps), steps - 1)], t) for t in times])


def gauss(length, panels):
    points, weights = np.polynomial.legendre.leggauss(3)
    return np.ravel(np.arange(panels)[:, None] + (points + 1) / 2) * length / panels, np.tile(
        weights, panels
    ) * length / (2 * panels)


@pytest.mark.parametrize(
    ("degree", "control"), [(1, {}), (0, {}), (1, {"steady": True}), (1, {"kind": "initial"})], ids=str
)
def test_errors_are_the_distances_over_space_and_time(degree, control):
    problem = rod(degree, **control)
    coarse, fine = dcp.solve(problem), dcp.study(problem, 3)
    (x, dx), (times, dt) = gauss(1, 8), gauss(END, 8)
    errors = fine.levels[0]["errors"]
    for name in ("state", "adjoint", "control"):
        squares = (sampled(coarse, name, x, times) - sampled(fine, name, x, times)) ** 2 @ dx
        square = squares[0] if name == "control" and "kind" in control else dt @ squares
        assert errors[f"{name}_l2"] == pytest.approx(math.sqrt(square), rel=1e-9)
    at_end = coarse.probe(x[:, None])["state"] - fine.probe(x[:, None])["state"]
    assert errors["final_state_l2"] == pytest.approx(math.sqrt(dx @ at_end**2), rel=1e-9)


@pytest.mark.parametrize("degree", [0, 1])
def test_orders_and_the_extrapolated_cost(degree):
    result = dcp.study(rod(degree, n=16, steps=8), 4)
    rates, limit = result.levels[-1]["rates"], result.summary["extrapolation"]
    for name in ("state_l2", "adjoint_l2", "control_l2", "final_state_l2", "cost"):
        assert rates[name] == pytest.approx(degree + 1, abs=0.15)
    assert rates["state_h1_semi"] == pytest.approx(1, abs=0.15)
    assert limit["doubt"] is None
    assert abs(limit["cost"] - true_cost()) < 0.1 * abs(result.cost - true_cost())


def true_cost():
    """All is a multiple of sin(πx), so the optimality system is one of two ordinary equations."""
    decay, (times, dt) = 0.1 * math.pi**2, gauss(END, 40)

    def rates(t, both):
        y, z = both
        return [-decay * y - z / 0.1, decay * z - y + np.sin(2 * np.pi * t) ** 2]

    mesh = np.linspace(0, END, 200)
    y, z = solve_bvp(
        rates, lambda first, last: [first[0], last[1]], mesh, np.zeros((2, 200)), tol=1e-10, max_nodes=10**5
    ).sol(times)
    return dt @ ((y - np.sin(2 * np.pi * times) ** 2) ** 2 + z**2 / 0.1) / 4


def test_an_order_above_that_of_the_steps_is_doubted():
    costs = [1 + 4.0**-level for level in range(4)]
    assert extrapolated(costs, 1, 1e-10, time_degree=1)["doubt"] is None
    assert "time.degree = 0" in extrapolated(costs, 1, 1e-10, time_degree=0)["doubt"]


def coarsest_errors():
    return dcp.study(rod(n=4), 3).levels[0]["errors"]


def test_ranks_agree():
    alone = coarsest_errors()
    assert on_ranks(2, coarsest_errors) == pytest.approx(alone, rel=1e-7)
