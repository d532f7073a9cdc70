"""Data whose derivatives jump or are infinite, at a state that the solution has."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dcp


def plate(face):
    """A thin plate that starts at the room's temperature. It is heated on its left, and has `face` on its right."""
    return dcp.Problem(
        {"shape": "interval", "upper": 0.001, "n": 2},
        parameters={"power": 1.5},
        time={"end": 600, "steps": 20},
        state={"diffusion": 400, "capacity": 3.5e6, "initial": 293},
        boundary={"right": face},
        control={"kind": "neumann", "region": "left", "space": "constant"},
        cost={"target": "293 + t/5", "alpha": 1e-8},
        method={"name": "cg"},
    )


@pytest.mark.parametrize(
    ("face", "loss"),
    [
        ({"robin": "1.5*abs(state - 293)^(1/3)", "ambient": 293}, lambda y: 1.5 * abs(y - 293) ** (4 / 3)),
        ({"nonlinearity": "5*max(state - 373, 0)^power"}, lambda y: 5 * np.maximum(y - 373, 0) ** 1.5),
    ],
    ids=["free convection", "boiling"],
)
def test_a_fractional_power_of_zero_has_derivatives(face, loss):
    problem = plate(face)
    lumped = solve_ivp(lambda _, y: (1500 - loss(y)) / 3500, (0, 600), [293.0], rtol=1e-9)
    heated = dcp.simulate(problem, {"control": 1500})
    assert heated.probe([0.001])["state"] == pytest.approx(lumped.y[0, -1], abs=0.05)
    optimum = dcp.solve(problem)
    assert optimum.probe([0.001], time=500)["state"] == pytest.approx(393, abs=0.5)
    assert dcp.simulate(problem, optimum).cost == pytest.approx(optimum.cost, rel=1e-6)


def test_check_passes_a_state_that_starts_at_the_end_of_a_table():
    assert dcp.check(dcp.load_problem("furnace", {"time.steps": 8}, n=4))["passed"]
