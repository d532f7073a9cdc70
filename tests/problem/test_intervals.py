"""Interval arithmetic: an enclosure holds every value, and shrinks with its box."""

import numpy as np
import pytest

from dcp.problem.algebra import COORDINATES, NUMPY, to_numpy
from dcp.problem.expressions import Scope
from dcp.problem.intervals import Interval, enclosure

FORMULAS = [
    "sin(7*x) - cos(5*y)*x",
    "tan(x) + atan(y) + asin(x/4) - acos(y/4)",
    "sinh(x)*cosh(y) + tanh(x - y)",
    "exp(-(x^2 + y^2)/p) + log(abs(x) + 0.1) + sqrt(abs(y))",
    "x^3 - y^-2 + abs(x)^1.5 + y^p + (abs(x) + 1)^y",
    "x/y + sign(x)*hypot(x, y) + atan2(y, x)",
    "min(x, y) - max(x, 1)*clip(y, -1, 0.5)",
    "where(x < y and not x >= 1, x, -3) + (y > 0 or x <= -1) + (x == y) + (x != 1)",
    "floor(2*x) - ceil(y) + erf(x)*erfc(y)",
    "mod(3*x, y) + x % 0.7",
    "cubic(x*y) - lines(x + cubic(y))",
]


def parsed(text):
    rows = [[-1.5, 1], [-1, 3], [-0.9, -2], [0, 0], [0.1, 0], [1, "p"], [1.2, -1]]
    functions = {"cubic": rows, "lines": {"table": rows, "interpolation": "linear"}}
    return Scope({"p": 2}, {}, functions=functions).parse(text, COORDINATES)


def test_the_formulas_use_every_operation():
    assert set().union(*(parsed(text).names for text in FORMULAS)) >= set(NUMPY)


@pytest.mark.parametrize("text", FORMULAS)
def test_an_enclosure_holds_all_values_and_shrinks(text):
    random, formula = np.random.default_rng(1), parsed(text)
    lows = random.uniform(-2, 2, (2, 500, 1))
    widths = 10 ** random.uniform(-3, 0.3, lows.shape)
    low, high = enclosure(
        formula, {"x": Interval(lows[0], (lows + widths)[0]), "y": Interval(lows[1], (lows + widths)[1])}
    )
    x, y = lows + widths * random.random((2, 500, 200))
    values = to_numpy(formula, {"x": x, "y": y})
    slack = 1e-12 * (1 + np.abs(values))
    assert np.all((low - slack <= values) & (values <= high + slack))
    low, high = enclosure(formula, {"x": Interval(lows[0], lows[0] + 1e-9), "y": Interval(lows[1], lows[1] + 1e-9)})
    assert np.median(high - low) < 1e-7
