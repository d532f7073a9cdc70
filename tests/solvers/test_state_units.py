"""A semilinear problem has the same answer in any unit of the state, and with either sign of it."""

import math

import numpy as np
import pytest
from pytest import approx

import dcp
from manufactured import METHODS
from support import on_ranks


def membrane(method="sipg", shape="interval", n=20, **settings):
    """Atoms diffuse through 1 mm of metal and recombine on its far side, in SI units."""
    dimension = {"interval": 1, "box": 3}[shape]
    return dcp.Problem(
        mesh={"shape": shape, "upper": [1e-3] * dimension, "n": n},
        method={"name": method},
        state={"diffusion": 1e-10},
        boundary={"left": {"dirichlet": 1e20}, "right": {"nonlinearity": "1e-16*state^2"}, "rest": {"neumann": 0}},
        control={"kind": "distributed", "space": "constant"},
        cost={"target": 0, "alpha": 1},
    ).replace(settings)


FAR_SIDE = (math.sqrt(1e-14 + 4e-16 * 1e-7 * 1e20) - 1e-7) / 2e-16
"""The positive root of D (c0 - c)/L = K c²."""


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.quick
def test_recombination_takes_the_positive_root(method):
    assert dcp.simulate(membrane(method)).levels[-1]["state"]["min"] == approx(FAR_SIDE, rel=1e-6)


def least_in_a_box():
    return dcp.simulate(membrane("cg", "box", 2)).levels[-1]["state"]["min"]


def test_recombination_in_3d_on_three_ranks():
    assert least_in_a_box() == approx(FAR_SIDE, rel=1e-6)
    assert on_ranks(3, least_in_a_box) == approx(FAR_SIDE, rel=1e-6)


def in_units(name, method, unit, control_unit):
    """Return one of a few problems, with the state's 1 written as `unit`, and the control's as `control_unit`."""

    def term(text):
        return "unit*({})".format(text.replace("Y", "(state/unit)"))

    insulated = {"rest": {"neumann": 0}}
    state, boundary, target = {
        "recombination": ({"source": term("1 + x"), "nonlinearity": term("Y^2")}, insulated, "1 + x"),
        "runaway": ({"nonlinearity": term("-3*exp(Y)")}, {"rest": {"dirichlet": 0}}, "0.3"),
        "logarithm": ({"source": term("3*x"), "nonlinearity": term("log(Y)")}, insulated, "4"),
        "inhibition": ({"source": term("0.2"), "nonlinearity": term("Y/(1 + Y + Y^2)")}, insulated, "0.3"),
        "no slope at 0": ({"nonlinearity": term("Y^3")}, insulated, "cos(pi*x)"),
    }[name]
    return dcp.Problem(
        parameters={"unit": unit},
        mesh={"shape": "interval", "n": 8},
        method={"name": method},
        state=state,
        boundary=boundary,
        control={"kind": "distributed", "gain": unit / control_unit},
        cost={"target": term(target), "alpha": 1e-3 * (unit / control_unit) ** 2},
    )


def figures(run, name, method, unit=1.0, control_unit=1.0):
    """Return the state's range, the control's norm and the cost, all without their units."""
    result = run(in_units(name, method, unit, control_unit))
    assert not result.warnings
    level = result.levels[-1]
    ends = sorted(level["state"][end] / unit for end in ("min", "max"))
    return [*ends, level["control"]["norm"] / abs(control_unit), level["cost"] / unit**2]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(("recombination", method) for method in METHODS),
        ("runaway", "cg"),
        ("logarithm", "cg"),
        ("inhibition", "cg"),
        ("no slope at 0", "cg"),
    ],
)
def test_rescaling_the_state_rescales_the_answer(name, method):
    generator = np.random.default_rng(list((name + method).encode()))
    sign = generator.choice([-1.0, 1.0])
    units = [sign * 1e-12, -sign * 1e24, generator.choice([-1, 1]) * 10 ** generator.uniform(-12, 24)]
    for run in (dcp.solve,) if name == "no slope at 0" else (dcp.simulate, dcp.solve):
        expected = figures(run, name, method)
        for unit in map(float, units):
            control_unit = float(generator.choice([1.0, unit]))
            assert figures(run, name, method, unit, control_unit) == approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("unit", [1e-9, -1e22])
def test_of_two_balances_the_one_that_the_loads_reach_is_taken(unit):
    """y/(1 + y + y²) = 0.2 at 2 − √3, and at 2 + √3, which is unstable."""
    assert figures(dcp.simulate, "inhibition", "cg", unit)[:2] == approx([2 - math.sqrt(3)] * 2)
