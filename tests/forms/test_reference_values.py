"""Values from an independent scikit-fem implementation of each scheme."""

import pytest

import dcp

L2 = ("state_l2", "adjoint_l2", "control_l2")
TEN = {"method.penalty": 10}
PAPER = {"method.gradient": "paper", "eps": 1e-3}

CASES = [
    ("sipg-square", 8, 1, TEN, (0.0028284588, 0.00093752162, 0.021242219), 0.34624528),
    ("sipg-square", 16, 1, TEN | {"eps": 1e-5}, (0.092419771, 13.196483, 0.18033934), 116668890.0),
    ("sipg-square", 8, 1, TEN | {"control.space": "continuous"}, (0.002645009, 0.00092762128, 0.014344207), 0.34636903),
    ("sipg-line", 8, 2, {"method.penalty": 40}, (0.00012925835, 6.8620467e-05, 3.5232387e-06), 0.40951102),
    ("sipg-diamond", 8, 1, TEN, (0.0025413925, 0.00054387033, 0.0088090412), 1.1813018),
    ("energy-square", 8, 1, {}, (0.010969346, 0.00057735925, 0.010969346), None),
    ("energy-square", 8, 2, {}, (0.0001491573, 4.0526187e-05, 0.0001491573), None),
    ("ldg-square", 8, 1, {"eps": 1.0}, (0.0020244348, 5.3423535e-05, 0.0078896563), 0.0097478163),
    ("ldg-square", 16, 1, {"eps": 0.01}, (8.37784e-06, 9.8826387e-06, 0.00010213135), 0.00013869225),
    ("ldg-square", 16, 1, PAPER, (5.0180247e-06, 1.2068755e-05, 1.8493858e-05), 0.00013378724),
    ("hdg-square", 8, 1, {}, (0.024573155, 0.015460104, 0.0027690456), 409.64478),
    ("hdg-square", 8, 1, {"alpha": 0.1, "bound": 1.0}, (0.024544454, 0.015459743, 0.027596715), 409.8207),
    ("rda-3", 8, 1, {"method.penalty": 3}, (0.35648249, 0.028932902, 0.020547226), None),
    ("rda-3", 16, 2, {"method.penalty": 12}, (0.01941813, 0.0014742868, 0.001280586), None),
]


@pytest.mark.parametrize(("name", "n", "degree", "settings", "errors", "cost"), CASES)
@pytest.mark.quick
@pytest.mark.stacks
def test_errors_and_cost(name, n, degree, settings, errors, cost):
    result = dcp.solve(dcp.load_problem(name, settings | {"solver.tolerance": 1e-11}, n=n, degree=degree))
    assert [result.errors[key] for key in L2] == pytest.approx(errors, rel=1e-4, abs=1e-11)
    assert cost is None or result.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "degree", "settings", "error"),
    [
        ("rda-1", 1, {"method.penalty": 3}, 0.025505853),
        ("rda-1", 2, {"method.penalty": 12, "control.refine": 2}, 0.0065266078),
        ("rda-2", 1, {"method.penalty": 3}, 0.023840526),
    ],
)
@pytest.mark.quick
def test_piecewise_constant_controls(name, degree, settings, error):
    """The exact control has kinks, so the reference depends on its quadrature in the third digit."""
    assert dcp.solve(dcp.load_problem(name, settings, n=16, degree=degree)).errors["control_l2"] == pytest.approx(
        error, rel=1e-2
    )


@pytest.mark.parametrize(
    ("name", "settings", "value"), [("ldg-square", {"eps": 0.01}, 0.0014869168), ("hdg-square", {}, 1.067976)]
)
@pytest.mark.quick
def test_estimators(name, settings, value):
    assert dcp.solve(dcp.load_problem(name, settings, n=16), estimate=True).estimator == pytest.approx(value, rel=1e-5)


@pytest.mark.quick
def test_dirichlet_control_on_one_side():
    """The cost that multiphenicsx's optimal control tutorial 4a gives."""
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 32},
        state={"source": "10*sin(2*pi*x)*sin(2*pi*y)"},
        boundary={"right": {"dirichlet": 0}, "rest": {"neumann": 0}},
        control={"kind": "dirichlet", "region": "left"},
        cost={"target": 1, "alpha": 1e-5},
        method={"name": "cg", "degree": 2},
    )
    assert dcp.solve(problem).cost == pytest.approx(0.1281224, rel=1e-5)


@pytest.mark.parametrize(("method", "sign"), [("ldg", 1), ("hdg", -1)])
@pytest.mark.quick
def test_the_flux_is_a_vector_field(method, sign):
    """The state 2x − 3y is exact, and the diffusion is 5."""
    problem = dcp.load_problem("rda-3", {"exact.state": "2*x - 3*y"}, method=method, n=2).replace(
        {"state.diffusion": 5, "boundary.rest.dirichlet": "auto", "control.gain": 0, "cost.target": "auto"}
    )
    flux = dcp.solve(problem).flux
    assert flux.x.array.reshape(-1, 2) - [10 * sign, -15 * sign] == pytest.approx(0, abs=1e-10)
