"""Every method with every kind of control."""

import itertools
import statistics

import pytest

import dcp
from manufactured import KINDS, METHODS, manufactured
from support import on_ranks

PAIRS = list(itertools.product(METHODS, KINDS))
SAMPLE = [("cg", "dirichlet"), ("sipg", "neumann"), ("ldg", "distributed"), ("hdg", "dirichlet"), ("rda", "neumann")]
"""Each method once, and each kind of control."""

grid = pytest.mark.parametrize(("method", "kind"), PAIRS)
grid_with_quick_sample = pytest.mark.parametrize(
    ("method", "kind"), [pytest.param(*pair, marks=[pytest.mark.quick] if pair in SAMPLE else []) for pair in PAIRS]
)

ORDERS = {
    "distributed": {"state_l2": 1.8, "adjoint_l2": 1.8, "state_h1_semi": 0.9, "control_l2": 1.7},
    "neumann": {"state_l2": 1.8, "adjoint_l2": 1.8, "state_h1_semi": 0.9, "control_l2": 1.7},
    "dirichlet": {"state_l2": 1.4, "adjoint_l2": 1.7, "state_h1_semi": 0.45, "control_l2": 0.8},
}


def mean_rates(levels):
    return {name: statistics.mean(level["rates"][name] for level in levels[1:]) for name in levels[-1]["rates"]}


@grid_with_quick_sample
def test_orders_without_bounds(method, kind):
    rates = dcp.study(manufactured(method, kind, n=16), 2).levels[-1]["rates"]
    for name, least in ORDERS[kind].items():
        assert rates[name] > least, name


@grid
def test_orders_with_bounds(method, kind):
    """A linear control with a kink has the order 3/2 at best."""
    levels = dcp.study(manufactured(method, kind, n=8, bounded=True), 3).levels
    rates, control = mean_rates(levels), levels[-1]["control"]
    assert (control["min"], control["max"]) == (-1.5, 1.0)
    assert 0 < control["at_lower"] + control["at_upper"] < control["nodes"]
    assert rates["control_l2"] > (0.8 if kind == "dirichlet" else 1.4)
    assert rates["state_l2"] > (1.4 if kind == "dirichlet" else 1.7)
    assert rates["adjoint_l2"] > 1.6


@grid_with_quick_sample
@pytest.mark.parametrize("bounded", [False, True])
def test_taylor_and_exact_solution(method, kind, bounded):
    checks = {entry["name"]: entry for entry in dcp.check(manufactured(method, kind, bounded=bounded))["checks"]}
    assert checks["gradient"]["order"] == pytest.approx(2, abs=1e-3)
    assert checks["gradient"]["residual"] < 1e-10
    assert all(entry["passed"] for entry in checks.values())


@grid
def test_one_factorisation_of_everything_agrees(method, kind):
    problem = manufactured(method, kind, bounded=True)
    reduced, direct = (dcp.solve(problem.replace({"solver.algorithm": name})) for name in ("reduced", "direct"))
    assert direct.control.x.array == pytest.approx(reduced.control.x.array, abs=1e-8)
    assert direct.errors == pytest.approx(reduced.errors, rel=1e-7)


@grid
def test_orders_in_1d(method, kind):
    rates = dcp.study(manufactured(method, kind, dimension=1, n=32), 2).levels[-1]["rates"]
    assert rates["state_l2"] > 1.8
    assert rates["adjoint_l2"] > 1.8


@pytest.mark.parametrize(("method", "kind"), SAMPLE)
def test_orders_and_taylor_in_3d(method, kind):
    problem = manufactured(method, kind, dimension=3, n=2)
    rates = mean_rates(dcp.study(problem, 3).levels)
    for name, least in {"state_l2": 1.4, "adjoint_l2": 1.4, "control_l2": 0.8}.items():
        assert rates[name] > least, name
    assert dcp.check(problem)["passed"]


@pytest.mark.parametrize(
    ("method", "kind", "degree"),
    [
        *zip(METHODS, ["neumann", "distributed", "neumann", "distributed", "neumann"], [2] * 5, strict=True),
        *zip(METHODS, ["distributed", "neumann", "distributed", "neumann", "distributed"], [3] * 5, strict=True),
    ],
)
def test_orders_of_higher_degrees(method, kind, degree):
    """rda fits each polynomial to a patch of up to 15 cells, so it needs more cells to show its order."""
    n = 16 if method == "rda" else 4
    rates = dcp.study(manufactured(method, kind, degree=degree, n=n), 2).levels[-1]["rates"]
    assert rates["state_l2"] > degree + 0.7
    assert rates["adjoint_l2"] > degree + 0.7
    assert rates["control_l2"] > degree + 0.4


OTHER_SPACES = [
    *(("cg", kind, "discontinuous") for kind in KINDS),
    *(("sipg", kind, "continuous") for kind in KINDS),
    ("cg", "dirichlet", "quadrature"),
    ("ldg", "neumann", "quadrature"),
    ("hdg", "distributed", "quadrature"),
]


@pytest.mark.parametrize(("method", "kind", "space"), OTHER_SPACES)
def test_other_control_spaces(method, kind, space):
    problem = manufactured(method, kind, n=16, control__space=space)
    rates = dcp.study(problem, 2).levels[-1]["rates"]
    for name, least in ORDERS[kind].items():
        assert rates[name] > least, name
    assert dcp.check(problem, n=4)["passed"]


RANK_CASES = [
    *({"method": m, "kind": k, "bounded": b} for m, k, b in itertools.product(METHODS, KINDS, [False, True])),
    *({"method": m, "kind": k, "dimension": 3, "n": 2} for m, k in SAMPLE),
    *({"method": m, "kind": "dirichlet", "dimension": 1, "n": 8} for m in METHODS),
    *({"method": m, "kind": k, "control__space": space} for m, k, space in OTHER_SPACES),
    {"method": "sipg", "kind": "neumann", "n": 1},  # more ranks than cells
    {"method": "hdg", "kind": "dirichlet", "n": 1},
    {"method": "cg", "kind": "distributed", "solver__algorithm": "direct", "bounded": True},
    {"method": "hdg", "kind": "neumann", "solver__algorithm": "direct"},
]


def figures_of(cases):
    """Return each case's figures, and the fewest values of its control that a rank has."""
    found = []
    for case in cases:
        result = dcp.solve(manufactured(**case))
        level = result.levels[-1]
        space = result.control.function_space
        shares = space.mesh.comm.allgather(space.dofmap.index_map.size_local)
        found.append(({"cost": level["cost"], **level["errors"], **level["control"]}, min(shares)))
    return found


@pytest.mark.parametrize("method", METHODS)
def test_equal_results_on_one_two_and_three_ranks(method):
    cases = [case for case in RANK_CASES if case["method"] == method]
    serial = figures_of(cases)
    for ranks in (2, 3):
        parallel = on_ranks(ranks, figures_of, cases)
        for case, (expected, _), (found, _) in zip(cases, serial, parallel, strict=True):
            assert found == pytest.approx(expected, rel=1e-7, abs=1e-10), (ranks, case)
    assert any(least == 0 for _, least in parallel), "no case leaves one of three ranks without a control"
