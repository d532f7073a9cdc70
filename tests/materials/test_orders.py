"""Convergence to exact solutions where the data depend on the state, with the adjoint of the linearised equation."""

from math import cos, log2, sin
from unittest import mock

import pytest
from dcp.forms import CG, registry
from scipy.integrate import quad
from ufl import avg, dot, grad, jump

import dcp
from material_problems import FLUX, HEATER, MATERIAL, plate, rod
from support import on_ranks

METHODS = ["sipg", "cg", "ldg", "hdg", "rda"]
L2_ERRORS = ("state_l2", "adjoint_l2", "control_l2")
WITHOUT_FINAL_LOAD = {"state": "0.5 + sin(2*x + t)/2", "adjoint": "sin(2*x)*sin(1 - t)/8"}
WALL = {"kind": "dirichlet", "region": "left", "reference": "auto", "gain": 2}


def last_of_two(problem):
    return dcp.study(problem, levels=2).levels[-1]


def assert_orders(level, order, names=L2_ERRORS):
    for name in names:
        assert level["rates"][name] > order - 0.25, name


def assert_balanced(level, accuracy):
    balance = level["balance"]
    assert abs(balance["imbalance"]) < accuracy * abs(balance["sources"])


def flow_through_the_left():
    """Return ∫ K∇y·n of the plate's exact state, on the side x = 0.5."""
    return quad(lambda s: -(1.125 + (0.5 + sin(1 + s) / 2) ** 2 / 2) * cos(1 + s), 0, 1)[0]


@pytest.mark.parametrize("method", METHODS)
def test_steady(method):
    level = last_of_two(plate(method, n=8))
    assert_orders(level, 2)
    assert_orders(level, 1, [name for name in level["rates"] if name.endswith(("energy", "flux"))])
    assert_balanced(level, 1e-11)
    assert level["flows"]["left"] == pytest.approx(flow_through_the_left(), abs=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_in_space_and_time(method):
    level = last_of_two(rod(method, n=8, steps=4, exact=WITHOUT_FINAL_LOAD))
    assert_orders(level, 2, [*L2_ERRORS, "final_state_l2"])
    assert_balanced(level, 1e-9)


def orders_in_time(degree, **changes):
    problems = [rod("cg", 16, steps, degree, **changes) for steps in (8, 16)]
    coarse, fine = (dcp.solve(problem, degree=3).levels[-1]["errors"] for problem in problems)
    return {"rates": {name: log2(coarse[name] / fine[name]) for name in L2_ERRORS}}


@pytest.mark.parametrize("degree", [0, 1])
def test_in_time_alone(degree):
    assert_orders(orders_in_time(degree, exact=WITHOUT_FINAL_LOAD), degree + 1)


def test_a_final_target_costs_the_adjoint_half_an_order():
    """The end is extrapolated from the nodes' states, and not their enthalpies. So the last adjoints err by O(k)."""
    level = orders_in_time(1)
    assert_orders(level, 2, ["state_l2"])
    assert_orders(level, 1.5)


def test_around_an_axis_with_a_tensor():
    diffusion = [["1 + state^2", "state/5"], ["state/5", 2]]
    state = MATERIAL | {"diffusion": diffusion, "convection": ["state", 0]}
    level = last_of_two(plate("cg", n=8, state=state).replace({"mesh.coordinates": "cylindrical"}))
    assert_orders(level, 2)
    assert_balanced(level, 1e-11)


def test_a_radiating_brick_in_kelvin():
    problem = dcp.Problem(
        mesh={"shape": "box", "upper": [0.1, 0.1, 0.1], "n": 3},
        state={"diffusion": "54 - 0.03*state", "source": "auto"},
        boundary={
            "top": {"neumann": "auto", "robin": "20 + state/50", "emissivity": 0.8, "ambient": 295},
            "rest": {"dirichlet": "auto"},
        },
        control={"kind": "distributed", "gain": "1e6*(1 - state/3000)"},
        cost={"target": "auto", "boundary_term": "auto", "alpha": 10},
        exact={"state": "295 + 600*sin(10*x + 5*y + 8*z)", "adjoint": "1e-5*sin(10*pi*x)*sin(10*pi*y)*sin(10*pi*z)"},
    )
    level = last_of_two(problem)
    assert_orders(level, 2)
    assert_balanced(level, 1e-9)


def test_given_loads_in_the_state_and_a_dirichlet_control():
    """The heater's offset makes up for the source, and the flux's for its surroundings."""
    problem = rod(
        "sipg",
        n=8,
        state=MATERIAL | {"source": "exp(-state)*sin(3*x)", "initial": "auto", "capacity": "1 + state"},
        boundary={},
        controls={"heater": HEATER | {"offset": "auto"}, "flux": FLUX | {"ambient": 2}, "wall": WALL},
        exact=WITHOUT_FINAL_LOAD,
    )
    assert dcp.check(problem)["passed"]
    level = last_of_two(problem)
    assert_orders(level, 2)
    assert_balanced(level, 1e-9)


def test_constant_controls():
    controls = {"heater": HEATER | {"space": "constant"}, "flux": FLUX | {"space": "constant"}}
    problem = plate("cg", n=8, controls=controls)
    assert dcp.check(problem)["passed"]
    assert_orders(last_of_two(problem), 2)


@pytest.mark.parametrize("problem", [pytest.param(plate, marks=pytest.mark.quick), rod])
def test_check_verifies_the_exact_solution(problem):
    assert dcp.check(problem("cg"))["passed"]


@pytest.mark.parametrize(("slope", "holds"), [("2*state", True), ("0", False)])
def test_check_knows_the_derivative_of_the_diffusion(slope, holds):
    """With K = 1 + y², y = x and z = x (1 − x), the adjoint's equation is −(K z′)′ + K′(y) y′ z′ = y − target."""
    load = f"2 - 2*x + 6*x^2 + ({slope.replace('state', 'x')})*(1 - 2*x)"
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 4},
        state={"diffusion": "1 + state^2", "source": "-2*x + x*(1 - x)"},
        boundary={"left": {"dirichlet": 0}, "right": {"dirichlet": 1}},
        control={"kind": "distributed"},
        cost={"target": f"x - ({load})", "alpha": 1},
        exact={"state": "x", "adjoint": "x*(1 - x)"},
    )
    failed = [each["name"] for each in dcp.check(problem)["checks"] if not each["passed"]]
    assert failed == ([] if holds else ["exact: adjoint equation"])


def test_a_users_own_method():
    class CIP(CG):
        name = "cip"

        def operator(self, trial, test):
            (y,), (v,) = trial, test
            weight = 0.05 * avg(self.geometry.h_facet**2 * abs(dot(self.L.convection, self.n)))
            penalty = weight * jump(grad(y), self.n) * jump(grad(v), self.n) * self.geometry.dS
            return [[super().operator(trial, test)[0][0] + penalty]]

    with mock.patch.dict(registry.loaded()):
        dcp.register_method(CIP)
        level = last_of_two(plate("cip", n=8))
    assert_orders(level, 2)
    assert_balanced(level, 1e-11)


def figures(method):
    steady = dcp.solve(plate(method), estimate=True).levels[-1]
    in_time = dcp.solve(rod(method, n=8, steps=2)).levels[-1]
    found = [steady["estimator"], in_time["balance"]["stored"]]
    for level in steady, in_time:
        found += [level["cost"], level["balance"]["absorbed"], *level["flows"].values(), *level["errors"].values()]
    return found


@pytest.mark.parametrize(("method", "ranks"), [("cg", 3), ("sipg", 2)])
def test_the_ranks_do_not_matter(method, ranks):
    assert on_ranks(ranks, figures, method) == pytest.approx(figures(method), rel=1e-6)
