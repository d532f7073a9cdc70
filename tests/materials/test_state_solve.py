"""The solve for a nonlinear state from a cold start: that it converges, what it costs, and how it fails."""

import numpy as np
import pytest
import scipy
from pytest import approx

import dcp
from hard_problems import BOILING, SIGMA, in_time, quench, wall, work_by_node
from manufactured import METHODS
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")
X = np.array([0.21, 0.52, 0.77])
KIRCHHOFF = {
    "1/T": ("1/state", 1500, 20, lambda x: 1500 * (20 / 1500) ** x),
    "1/T in Celsius": ("1/(state + 273)", 1227, -253, lambda x: 1500 * (20 / 1500) ** x - 273),
    "1/T in tiny units": ("1e-9/state", 1.5e-7, 2e-9, lambda x: 1.5e-7 * (20 / 1500) ** x),
    "1/T under a flux": ("1/state", 300, {"neumann": 3}, lambda x: 300 * np.exp(3 * x)),
    "exponential": ("exp(5*state)", 2, 0, lambda x: np.log(np.exp(10) * (1 - x) + x) / 5),
    "cubic": ("state^3", 4, 300, lambda x: (4**4 * (1 - x) + 300**4 * x) ** 0.25),
    "falling to 0": ("1 - state/1000", 300, {"neumann": 244}, lambda x: 1000 - np.sqrt(700**2 - 488e3 * x)),
}
"""Walls in which the integral of the diffusion over the state is linear in x."""


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", KIRCHHOFF)
def test_against_kirchhoffs_transform(name, method, monkeypatch):
    diffusion, left, right, exact = KIRCHHOFF[name]
    work = work_by_node(monkeypatch)
    state = dcp.simulate(wall(method, diffusion, left, right, n=64)).probe(X)["state"]
    assert state == approx(exact(X), abs=1e-2 * np.ptp(exact(np.array([0, 1]))))
    assert np.max(work, axis=0)[1] <= 25


@pytest.mark.parametrize("method", METHODS)
def test_a_first_step_far_beyond_the_answer(method):
    """With the diffusion of the start the state would reach 125, where the diffusion is 1e271."""
    state = dcp.simulate(wall(method, "exp(5*state)", 0, 0, n=64, source=1000)).probe(X)["state"]
    assert state == approx(np.log(1 + 2500 * X * (1 - X)) / 5, rel=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_burgers_layer(method):
    x = np.array([0.3, 0.48, 0.55])
    state = dcp.simulate(wall(method, 0.05, np.tanh(5), -np.tanh(5), n=64, convection="state")).probe(x)["state"]
    assert state == approx(-np.tanh(10 * (x - 0.5)), abs=5e-3)


@pytest.mark.parametrize(
    ("side", "zero"), [({"robin": f"{SIGMA}*state^3"}, 0), ({"neumann": f"-{SIGMA}*(state + 273)^4"}, 273)]
)
@pytest.mark.quick
def test_radiation_through_a_condition(side, zero):
    level = dcp.simulate(wall("sipg", "20 + state/100", {"neumann": 1e5}, side, n=32)).levels[-1]
    assert level["state"]["min"] + zero == approx((1e5 / SIGMA) ** 0.25, rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_a_jump_from_the_initial_to_a_dirichlet_value(method):
    """At first the state is a function of x/√t, so a time four times as long doubles all distances."""
    problem = wall(method, "exp(3*state)", 1.5, 0, n=48)
    x = np.array([0.05, 0.15])
    early = dcp.simulate(in_time(problem, 1e-3, 8, initial=0)).probe(x)["state"]
    late = dcp.simulate(in_time(problem, 4e-3, 8, initial=0)).probe(2 * x)["state"]
    assert early == approx(late, abs=0.01) and 1 < early[1] < early[0] < 1.5


def quenched_by_lines(times):
    """Return the temperature in the middle of `quench`'s plate, by finite differences and SciPy's stiff integrator."""
    h = scipy.interpolate.PchipInterpolator(*np.transpose(BOILING))
    dx = 0.01 / 40

    def rate(_, y):
        beyond = y[-2] - 2 * dx / 30 * h(np.clip(y[-1], 293, 1200)) * (y[-1] - 300)
        return 30 / 4e6 * np.diff([y[1], *y, beyond], 2) / dx**2

    return scipy.integrate.solve_ivp(rate, (0, 240), np.full(41, 1100.0), "LSODA", times, rtol=1e-7).y[0]


def quenched(method, steps, degree, zero, way):
    return (
        dcp.simulate(quench(method, steps, degree, zero, way)).probe([0], time=[60, 160])["state"][:, 0] + zero
    ).tolist()


@pytest.mark.parametrize(
    "case", [("sipg", 60, 1, 0, "robin"), ("hdg", 60, 1, 273.15, "neumann"), ("cg", 120, 0, 0, "nonlinearity")]
)
def test_a_quench_passes_the_fold_of_the_boiling_curve(case):
    assert quenched(*case) == approx(quenched_by_lines([60, 160]), abs=5)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_same_quench_on_several_ranks(ranks):
    case = ("sipg", 12, 1, 0, "robin")
    assert on_ranks(ranks, quenched, *case) == approx(quenched(*case), rel=1e-9)


@pytest.mark.parametrize(("steps", "residuals", "linearizations"), [(12, 8, 0.4), (96, 4, 0.1)])
def test_the_work_at_a_node_of_a_furnace(steps, residuals, linearizations, monkeypatch):
    problem = wall("sipg", "900 - state/2", {"neumann": 1e5}, {"neumann": f"{SIGMA / 3}*(293^4 - state^4)"})
    work = work_by_node(monkeypatch)
    dcp.simulate(in_time(problem, 2400, steps, capacity="1.5e5 + 200*state", initial=293))
    assert len(work) == 2 * steps
    assert np.all(np.mean(work, axis=0) <= (residuals, linearizations))


@pytest.mark.parametrize("method", ["sipg", "cg", "ldg"])
def test_a_diffusion_that_ends_is_named_with_its_place(method):
    """The wall carries at most the flux 245."""
    with pytest.raises(dcp.SolverError, match=r"state.diffusion: .* positive.* near \(0.9.*reaches 100\d"):
        dcp.simulate(wall(method, "1 - state/1000", 300, {"neumann": 250}))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"capacity": "1 - state/10"}, r"state.capacity: .* positive.* near \(0.03.* at t = 1\.0"),
        ({"diffusion": "1 - state/8"}, r"state.diffusion: .* positive.* near \(0.03.* at t = 0\.\d"),
        ({"source": "exp(state)"}, r"state.source: .* runs away.* at t = 0\.\d+\. .* shorter steps"),
    ],
)
def test_a_failure_in_time_is_named_with_its_time(data, message):
    problem = wall("cg", 1, {"neumann": 5}, {"neumann": 0})
    with pytest.raises(dcp.SolverError, match=message):
        dcp.simulate(in_time(problem, 2, 10, initial=0, **data))


@pytest.mark.parametrize("method", ["cg", "hdg"])
def test_no_state_is_made_of_round_off(method):
    """The wall carries at most the flux 1. At huge states its terms are far below those at the typical state."""
    with pytest.raises(dcp.SolverError, match="no solution"):
        dcp.simulate(wall(method, "1/state^2", 1, {"neumann": 2}))


def test_data_that_hold_in_a_narrow_range():
    problem = wall("cg", "(state - 410)*(420 - state)", {"neumann": 1}, {"robin": 1, "neumann": 414})
    assert dcp.simulate(problem).levels[-1]["state"]["min"] == approx(415)
    with pytest.raises(dcp.InputError, match=r"state.diffusion: .* positive.* No uniform state"):
        dcp.simulate(problem.replace({"state.diffusion": "-1 - state^2"}))


def warnings_about(words, problem):
    return [each for each in dcp.simulate(problem).warnings if words in each]


@pytest.mark.parametrize("term", [{"source": "40*state*(1 - state)"}, {"nonlinearity": "40*state*(state - 1)"}])
def test_steps_that_are_too_long_for_a_growing_state(term):
    """Logistic growth starts at the rate 40/2."""
    problem = wall("cg", 1, {"neumann": 0}, {"neumann": 0}, n=2)
    (warning,) = warnings_about("grow faster", in_time(problem, 1, 15, capacity=2, initial=1e-3, **term))
    assert "at least 20 steps" in warning
    assert not warnings_about("grow faster", in_time(problem, 1, 20, capacity=2, initial=1e-3, **term))


def test_steps_that_jump_over_the_falling_part_of_a_boiling_curve():
    assert warnings_about("grow faster", quench(steps=4, degree=0))
    assert not warnings_about("grow faster", quench(steps=4).replace({"time.end": 20}))


@pytest.mark.parametrize("method", ["sipg", "rda"])
def test_the_default_penalty_holds_where_the_diffusion_spans_decades_in_a_cell(method):
    assert not warnings_about("penalty", wall(method, "exp(5*state)", 2, 0, n=8))


def test_a_penalty_that_is_too_small_only_at_the_solution():
    problem = in_time(wall("sipg", "exp(3*state)", 0, 0, n=4, order=1), 1e-6, 1, initial="2*cos(4*pi*x)")
    assert not warnings_about("penalty", problem)
    (warning,) = warnings_about("penalty", problem.replace({"method.penalty": 2.5}))
    assert warning.startswith("state.diffusion: it varies so much within a cell at t = ")


def test_a_diffusion_that_jumps_with_the_state():
    """At a quadrature point the diffusion has one of two values, and here neither balances the wall."""
    with pytest.raises(dcp.SolverError, match=r"state.diffusion: .* jumps .* tanh"):
        dcp.simulate(wall("cg", "where(state < 400, 40, 10)", 293, 600, n=32))
    state = dcp.simulate(wall("cg", "25 - 15*tanh((state - 400)/2)", 293, 600, n=32)).probe([0.5])["state"]
    assert state == approx(293 + (40 * 107 + 10 * 200) / 2 / 40, abs=0.5)


def test_a_state_may_decay_to_nothing():
    """The round-off of exp(state) − 1 and of the enthalpy does not decay with it."""
    problem = wall("cg", "1 + state", 0, 0, nonlinearity="exp(state) - 1")
    result = dcp.simulate(in_time(problem, 40, 40, capacity="2 + state", initial=3))
    assert np.abs(result.probe(X)["state"]).max() < 1e-13
