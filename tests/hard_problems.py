"""Nonlinear state equations that are hard to solve, in SI units unless they have none."""

import dcp
from dcp.model import variational
from dcp.time_stepping import march

SIGMA = 5.670374419e-8
PEAKS = {
    "gauss": "exp(-((state - melting)/width)^2)/(width*sqrt(pi))",
    "box": "where(abs(state - melting) < width/2, 1/width, 0)",
    "hat": "max(0, 1 - abs(state - melting)/width)/width",
}
BOILING = [[293, 1e3], [373, 1e3], [400, 2e4], [420, 3e4], [470, 5e3], [550, 500], [1200, 250]]
"""The heat transfer coefficient of water, by the wall's temperature."""


def slab(method="sipg", peak="gauss", width=0.1, start=293, wall=600, n=20, steps=10, degree=1, order=1, d=1):
    """A body that melts or freezes from its left side, and in 2D from its bottom too."""
    return dcp.Problem(
        parameters={"melting": 400, "width": width},
        mesh={"shape": ["interval", "rectangle", "box"][d - 1], "upper": [0.1] * d if d > 1 else 0.1, "n": n},
        time={"end": 60, "steps": steps, "degree": degree},
        state={"capacity": f"3.6e6 + 4e8*{PEAKS[peak]}", "diffusion": 40, "initial": start},
        boundary={side: {"dirichlet": wall} for side in ["left", "bottom"][:d]} | {"rest": {"neumann": 0}},
        method={"name": method, "degree": order},
    )


def wall(method, diffusion, left, right, n=16, order=2, **state):
    """A steady wall between two temperatures. `right` may also be a whole boundary condition."""
    return dcp.Problem(
        mesh={"shape": "interval", "n": n},
        state={"diffusion": diffusion, **state},
        boundary={
            "left": left if isinstance(left, dict) else {"dirichlet": left},
            "right": right if isinstance(right, dict) else {"dirichlet": right},
        },
        method={"name": method, "degree": order},
    )


def quench(method="sipg", steps=30, degree=1, zero=0, way="robin"):
    """A steel plate in water, on a scale of temperatures whose 0 is `zero` kelvin."""
    h = f"h(state + {zero})"
    side = {
        "robin": {"robin": h, "neumann": f"{h}*{300 - zero}"},
        "neumann": {"neumann": f"{h}*({300 - zero} - state)"},
        "nonlinearity": {"nonlinearity": f"{h}*(state - {300 - zero})"},
    }[way]
    return dcp.Problem(
        functions={"h": BOILING},
        mesh={"shape": "interval", "upper": 0.01, "n": 10},
        time={"end": 240, "steps": steps, "degree": degree},
        state={"capacity": 4e6, "diffusion": 30, "initial": 1100 - zero},
        boundary={"left": {"neumann": 0}, "right": side},
        method={"name": method, "degree": 2},
    )


def in_time(problem, end, steps, **state):
    """Return a steady problem as one in time, with further data of the state."""
    return problem.replace({"time": {"end": end, "steps": steps}} | {f"state.{key}": state[key] for key in state})


def work_by_node(monkeypatch):
    """Return a list that gets the residuals and the linearisations of each solve at a node."""
    work = []
    solve = march.solve_by_newton

    def counted(equation, *arguments):
        before = (equation.work.residuals, equation.work.linearizations)
        state = solve(equation, *arguments)
        work.append((equation.work.residuals - before[0], equation.work.linearizations - before[1]))
        return state

    monkeypatch.setattr(march, "solve_by_newton", counted)
    monkeypatch.setattr(variational, "solve_by_newton", counted)
    return work
