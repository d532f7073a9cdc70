"""The integral of a formula over the state, against closed forms."""

import numpy as np
import pytest
from scipy.special import erf

from dcp.problem.antiderivative import Antiderivative
from dcp.problem.expressions import Scope

START = 293.0
STATES = np.concatenate(
    [np.linspace(1, 2000, 301), 400 + np.linspace(-0.2, 0.2, 101), 400 + np.linspace(-3e-6, 3e-6, 7)]
)


def integral(text):
    table = {"table": [[0, 1], [399.99, 1], [400, 1001], [400.01, 1], [1e4, 1]], "interpolation": "linear"}
    scope = Scope({}, {}, timed=True, functions={"c": table})
    return Antiderivative(scope.parse(text, ("state", "x", "t")), START)


def hat(u):
    """Return the integral of max(0, 1 - |u|)."""
    u = np.clip(u, -1, 1)
    return u - u * np.abs(u) / 2


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("state", lambda y: y**2 / 2),
        ("1/state", np.log),
        ("2 + sin(state)", lambda y: 2 * y - np.cos(y)),
        ("1 + state - state", lambda y: y),
        ("1 + 100*exp(-((state - 400)/3)^2)/(3*sqrt(pi))", lambda y: y + 50 * erf((y - 400) / 3)),
        ("state + exp(-((state - 400)/1e-6)^2)/(1e-6*sqrt(pi))", lambda y: y**2 / 2 + erf((y - 400) / 1e-6) / 2),
        ("1 + 1e4*(1 - tanh((state - 400)/0.01)^2)", lambda y: y + 100 * np.tanh((y - 400) / 0.01)),
        ("1 + 1/(1e-4 + (state - 400)*(state - 400))", lambda y: y + 100 * np.arctan((y - 400) / 0.01)),
        ("where(abs(state - 400) < 0.05, 1000, 1)", lambda y: y + 999 * np.clip(y, 399.95, 400.05)),
        ("where(state > 400 and state < 400.1, 1.001, 1)", lambda y: y + 0.001 * np.clip(y, 400, 400.1)),
        ("max(1, 1.001 - abs(state - 400)/100)", lambda y: y + 1e-4 * hat((y - 400) / 0.1)),
        ("c(state)", lambda y: y + 10 * hat((y - 400) / 0.01)),
    ],
)
def test_no_peak_is_missed(text, exact):
    assert integral(text)(STATES, {}) == pytest.approx(exact(STATES) - exact(START), rel=2e-11, abs=1e-11)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("(1 + x)*(t + state)/(2 + t) - x", lambda y, x, t: (1 + x) * (t * y + y**2 / 2) / (2 + t) - x * y),
        ("where(x < 2, state, sqrt(-state))", lambda y, x, t: y**2 / 2),
        ("exp(state/(100*t))", lambda y, x, t: 100 * t * np.exp(y / (100 * t))),
        (
            "where(state < where(x < 0.5, 350, 450), 1, 2)",
            lambda y, x, t: y + np.maximum(y, np.where(x < 0.5, 350, 450)),
        ),
        (
            "1 + exp(-((state - 350 - x*t)/0.01)^2)",
            lambda y, x, t: y + np.pi**0.5 / 200 * erf((y - 350 - x * t) / 0.01),
        ),
    ],
)
def test_other_variables_may_enter(text, exact):
    antiderivative = integral(text)
    states = STATES[::8]
    x = np.linspace(0, 1, len(states))
    for t in np.array([3.0, 5.0]):
        expected = exact(states, x, t) - exact(START, x, t)
        assert antiderivative(states, {"x": x, "t": t}) == pytest.approx(expected, rel=1e-11)


def test_wild_states_get_their_value_or_none_and_change_no_other():
    antiderivative = integral("sqrt(state)")
    before = antiderivative(STATES, {})
    values = antiderivative(np.array([1e9, -1, np.nan, np.inf, -1e300, 1e300]), {})
    assert values[0] == pytest.approx((1e9**1.5 - START**1.5) / 1.5, rel=1e-13)
    assert np.isnan(values[1:]).all()
    assert np.array_equal(antiderivative(STATES, {}), before)
    assert np.isnan(integral("exp(state)")(np.array([1e9]), {})).all()


def test_small_states_keep_their_relative_accuracy():
    antiderivative = Antiderivative(Scope({}, {}).parse("1 + state", ("state",)), 0.0)
    states = np.array([-1e-12, 1e-12])
    assert antiderivative(states, {}) == pytest.approx(states + states**2 / 2, rel=1e-14, abs=0)
