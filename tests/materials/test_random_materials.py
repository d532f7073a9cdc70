"""Seeded mixtures of data that depend on the state, steady and in time, in random units and with an offset."""

import numpy as np
import pytest

import dcp
from manufactured import METHODS
from optimality import gain_left

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")


def random_problem(seed):
    """`s` is the state in the units in which all is of the size 1. Without controls it stays near 0."""
    generator = np.random.default_rng(seed)

    def pick(*choices):
        return choices[generator.integers(len(choices))]

    def perhaps(share, table):
        return table if generator.uniform() < share else {}

    L, k, T, c = (10 ** generator.uniform(-2, 2, 4)).tolist()
    base = T * pick(0, 3, -2)
    in_time = pick(True, False)
    end = 0.3 * c * L**2 / k
    dimension = pick(1, 1, 2, 2, 3) if in_time else pick(1, 2, 2, 3)
    s = f"((state - {base})/{T})"

    state = {"diffusion": pick(k, f"{k}*(1 + 2*{s}^2)", f"{k}*exp(-{s}/2)", f"{k}*table({s})")}
    state |= perhaps(0.25, {"convection": [f"{k / L}*(1 + {s}/4)", 0, 0][:dimension]})
    state |= perhaps(0.25, {"source": f"{k * T / L**2}*(1 - exp({s}))"})
    state |= perhaps(0.25, {"nonlinearity": f"{3 * k * T / L**2}*{s}^3"})
    side = pick(
        {"dirichlet": base},
        {"robin": f"{k / L}*(2 + sin({s}))", "neumann": f"{k / L}*(2 + sin({s}))*{base}"},
        {"neumann": f"{k * T / L}*(1 - (1 + {s}/4)^4)"},
    )
    kind = pick("distributed", "neumann", "dirichlet", *["initial"] * in_time)
    sizes = {"distributed": 10 * k * T / L**2, "neumann": 2 * k * T / L}
    size = sizes.get(kind, T)
    extent = (1 if kind in ("distributed", "initial") else L) * (end if kind == "initial" else 1)
    control = {"kind": kind, "alpha": 10 ** generator.uniform(-4, -1) * extent * (T / size) ** 2}
    control |= {"region": "left"} if kind in ("neumann", "dirichlet") else {}
    control |= perhaps(0.3, {"gain": f"1 - tanh({s})/3"}) if kind in sizes else {"offset": base}
    control |= perhaps(0.5, {"lower": -size * pick(0, 0.5)})
    control |= perhaps(0.5, {"upper": size * pick(0.5, 2)})
    control |= perhaps(0.2, {"sparsity": 10 ** generator.uniform(-3, -2) * extent * T**2 / size})
    control |= perhaps(0.4, {"space": "constant"})
    state |= perhaps(0.3, {"upper": base + 0.4 * T})
    target = f"{base} + {T}*cos({generator.uniform(1, 4)}*x/{L})"
    tables = {}
    if in_time:
        state["capacity"] = pick(c, f"{c}*table({s})", f"{c}*(1 + 3*exp(-(({s} - 0.3)/0.2)^2))")
        state |= {} if kind == "initial" else {"initial": base}
        tables["time"] = {"end": end, "steps": 3, "degree": pick(0, 1, 1)} | perhaps(0.3, {"breaks": [end / 5]})
    return dcp.Problem(
        functions={"table": [[-3, 2.0], [0, 1.0], [0.5, 1.4], [3, 0.7]]},
        mesh={"shape": ("interval", "rectangle", "box")[dimension - 1], "upper": L, "n": (12, 5, 2)[dimension - 1]},
        state=state,
        boundary={"right": side, "rest": {"neumann": 0}},
        control=control,
        cost={"target": target},
        method={"name": pick(*METHODS), "degree": 1 if dimension == 3 else pick(1, 2)},
        **tables,
    )


@pytest.mark.parametrize("seed", range(2, 14))
def test_the_optimality_conditions_hold(seed):
    problem = random_problem(seed)
    assert gain_left(problem, dcp.solve(problem)) < 1e-5
