"""A price on the controls' absolute values. The reference cost is from an independent solver in scikit-fem."""

import numpy as np
import pytest
from pytest import approx

import dcp
from manufactured import METHODS
from optimality import gain_left, unknowns
from several import changed, workshop

STADLER_COST = 0.0168870877


def stadler(method="sipg", n=8, **settings):
    return changed(dcp.load_problem("stadler", method=method, n=n), settings)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_converges_to_the_reference(method):
    coarse, fine = (dcp.solve(stadler(method, n)).levels[-1] for n in (24, 48))
    assert np.log2(abs((coarse["cost"] - STADLER_COST) / (fine["cost"] - STADLER_COST))) > 1.7
    assert fine["cost"] == approx(STADLER_COST, rel=2e-2) and fine["control"]["l1_norm"] == approx(9.48256, rel=3e-2)
    assert 0.3 < fine["control"]["at_zero"] / fine["control"]["nodes"] < 0.7
    assert sum(fine["cost_parts"].values()) == approx(fine["cost"], rel=1e-9)


@pytest.mark.parametrize(("alpha", "most"), [(1e-2, 4), (1e-5, 9), (1e-8, 30)])
def test_the_steps_do_not_grow_with_the_mesh(alpha, most):
    coarse, fine = (dcp.solve(stadler("cg", n, alpha=alpha)).levels[-1]["iterations"]["newton"] for n in (16, 64))
    assert fine <= min(1.5 * coarse + 1, most)


ON_A_SIDE = {"state__reaction": 1, "control__lower": -2, "control__upper": 2, "cost__target": "sin(2*pi*x)*y"}
CASES = {
    **{name: lambda name=name: stadler(solver__algorithm=name) for name in ("block", "reduced", "direct", "low-rank")},
    **{
        name: lambda name=name: stadler(alpha=1e-3, solver__algorithm=name)
        for name in ("projected-gradient", "fixed-point")
    },
    "no bounds": lambda: stadler(control={"kind": "distributed"}),
    "one sign": lambda: stadler(control__lower=0),
    "one sign here, and the other there": lambda: stadler(
        control__lower="min(0, 60*x - 30)", control__upper="max(0, 60*x - 20)"
    ),
    "an integral": lambda: stadler(control__min_integral=3),
    "an equality": lambda: stadler(control__min_integral=-2, control__max_integral=-2),
    "cellwise": lambda: stadler("hdg", control__space="discontinuous", control__degree=0),
    "linear": lambda: stadler(control__space="discontinuous", method__degree=2),
    "smooth": lambda: stadler("cg", control__smoothness=1e-8, method__degree=2),
    "a finer mesh": lambda: stadler(control__refine=1, n=4),
    "a reference": lambda: stadler(control__reference="30*x"),
    "a further term": lambda: stadler(cost__control_term="1e-8*control^4"),
    "neumann": lambda: stadler(control__kind="neumann", **ON_A_SIDE),
    "dirichlet": lambda: stadler("cg", control__kind="dirichlet", sparsity=1e-2, **ON_A_SIDE),
    "energy": lambda: stadler("cg", control__kind="dirichlet", cost__norm="energy", sparsity=1e-2, **ON_A_SIDE),
    "cylindrical": lambda: stadler("ldg", mesh__coordinates="cylindrical"),
    "3D": lambda: stadler(n=4, mesh__shape="box"),
    "all controls, in SI units": lambda: workshop(
        controls__coil__sparsity=1e-5, controls__lamp__sparsity=1e-5, controls__rod__sparsity=1
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_optimality_conditions_hold_and_zeros_are_exact(name):
    result = dcp.solve(problem := CASES[name]())
    assert 0 < result.levels[-1]["control"]["at_zero"] < len(unknowns(result))
    assert gain_left(problem, result) < 1e-5


def test_the_control_is_zero_from_the_largest_adjoint_on():
    adjoint = dcp.simulate(stadler("cg")).adjoint.x.array
    below, above = (dcp.solve(stadler("cg", sparsity=share * np.abs(adjoint).max())) for share in (0.8, 1))
    assert below.control.x.array.any() and not above.control.x.array.any()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.quick
def test_constants_agree_with_the_whole_system(seed):
    """Six strips with random signs, prices and bounds; half of the problems have a ceiling too."""
    generator = np.random.default_rng(seed)
    strips = {
        f"s{i}": {
            "kind": "distributed",
            "space": "constant",
            "gain": f"where(abs(6*x - {i + 0.5}) < 1, 1, 0)",
            "sparsity": generator.choice([0, 1e-3, 3e-3]),
            "lower": generator.choice([-np.inf, -20, 0]),
        }
        for i in range(6)
    }
    state = {"upper": 0.08} if seed % 2 else {}
    target = f"sin({generator.uniform(4, 12)}*x)/2"
    problem = stadler("cg", 12, control=None, controls=strips, state=state, cost__target=target)
    dense, whole = (dcp.solve(problem.replace({"solver.algorithm": name})) for name in ("dense", "direct"))
    assert unknowns(dense) == approx(unknowns(whole), rel=1e-5, abs=0)
    assert gain_left(problem, dense) < 1e-6


def test_a_control_may_opt_out():
    own, none = (dcp.solve(stadler(**settings)) for settings in ({"control__sparsity": 0}, {"cost__sparsity": None}))
    assert own.cost == none.cost and "at_zero" not in own.levels[-1]["control"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sparsity": -1}, "cost.sparsity: must be greater than or equal to 0"),
        ({"control__space": "continuous", "control__degree": 2}, 'control.degree: .* degree 0 or 1.*"quadrature"'),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(dcp.InputError, match=message):
        stadler(**settings)
