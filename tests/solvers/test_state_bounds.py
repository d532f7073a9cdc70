"""Bounds on the state. The reference costs are from independent solvers in scikit-fem, which Clarabel confirms."""

import numpy as np
import pytest
from pytest import approx

import dcp
from manufactured import METHODS
from optimality import gain_left
from several import changed, workshop

CEILING_COST = 0.186880806


def ceiling(method="sipg", n=8, degree=1, **settings):
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": n},
        regions={"west": "x < 0.4", "middle": "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25"},
        state={"upper": 0.1},
        control={"kind": "distributed"},
        cost={"target": "sin(2*pi*x*y)", "alpha": 1e-3},
        method={"name": method, "degree": degree},
    )
    return changed(problem, settings)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_converges_to_the_reference(method):
    coarse, fine = (dcp.solve(ceiling(method, n)) for n in (12, 24))
    errors = [abs(each.cost - CEILING_COST) for each in (coarse, fine)]
    assert errors[1] < min(errors[0] / 3, 5e-3 * CEILING_COST)
    state = fine.levels[-1]["state"]
    assert state["max"] == approx(0.1, abs=1e-9) and state["at_upper"] > 0 == state["at_lower"]
    assert not fine.warnings and not fine.levels[-1]["solver"]["abandoned"]


@pytest.mark.parametrize(("method", "n", "error"), [("cg", 24, 4e-3), ("rda", 32, 2e-2)])
def test_a_dirichlet_control_with_one_point_of_contact(method, n, error):
    """With one unknown in a cell, rda is less accurate: it errs by 0.13, 0.027 and 0.013 for n = 12, 24 and 32."""
    result = dcp.solve(dcp.load_problem("dirichlet-ceiling", method=method, degree=2, n=n))
    assert result.cost == approx(0.205052281, rel=error)
    nodes = result.contact.function_space.tabulate_dof_coordinates()[result.contact.x.array == 1, :2]
    assert len(nodes) and np.abs(nodes - 0.5).max() < 1.5 / n


@pytest.mark.quick
def test_a_closed_form_in_1d():
    """With the target 0 and a floor that the middle touches, u = −y″ is a hat, and J = 24 α floor²."""
    problem = ceiling(
        "cg",
        16,
        3,
        mesh={"shape": "interval", "n": 16},
        regions={},
        state={"lower": "where(abs(x - 0.5) < 0.01, 2, -1)"},
    )
    level = dcp.solve(
        changed(problem, {"cost": {"alpha": 5}, "observations__none": {"target": 0, "weight": 0}})
    ).levels[-1]
    assert level["cost"] == approx(24 * 5 * 2**2, rel=1e-9)
    assert level["state"]["lower_multiplier"] == approx(48 * 5 * 2, rel=1e-6)


@pytest.mark.quick
def test_the_multiplier_is_the_costs_slope_by_the_bound():
    at, above, below = (dcp.solve(ceiling(state__upper=0.1 + change)) for change in (0, 1e-5, -1e-5))
    assert at.levels[-1]["state"]["upper_multiplier"] == approx((below.cost - above.cost) / 2e-5, rel=1e-4)
    assert at.multiplier.x.array.min() == 0 < at.multiplier.x.array.max()


@pytest.mark.parametrize("alpha", [1e-2, 1e-6])
def test_the_steps_hardly_grow_with_the_mesh(alpha):
    coarse, fine = (dcp.solve(ceiling("cg", n, cost__alpha=alpha)).levels[-1]["iterations"]["newton"] for n in (16, 64))
    assert fine <= min(1.5 * coarse, 17)


CASES = {
    "both bounds": lambda: ceiling(state__lower=-0.01),
    "on a region": lambda: ceiling("cg", state__bounded_region="middle"),
    "equal bounds": lambda: ceiling("cg", state__bounded_region="middle", state__lower=0.1),
    "by region": lambda: ceiling("cg", 10, state__upper={"west": 0.02, "rest": 0.1}),
    "on a side": lambda: ceiling(
        "hdg", boundary={"top": {"neumann": 0}, "rest": {"dirichlet": 0}}, state__bounded_region="top"
    ),
    "control's bounds": lambda: ceiling("ldg", control__lower=-1, control__upper=4),
    "an integral": lambda: ceiling(control__max_integral=1),
    "sparsity": lambda: ceiling("rda", cost__sparsity=2e-3, control__upper=6),
    "a further term": lambda: ceiling(cost__state_term="10*state^4", cost__control_term="1e-5*control^4"),
    "neumann": lambda: ceiling(control__kind="neumann", state__reaction=1, state__upper=0.5),
    "energy": lambda: ceiling("cg", control__kind="dirichlet", cost__norm="energy", state__upper=0.5),
    "cylindrical": lambda: ceiling(mesh__coordinates="cylindrical"),
    "3D": lambda: ceiling(n=4, mesh__shape="box", state__upper=0.03),
    "3D by multigrid": lambda: ceiling("cg", 8, mesh__shape="box", state__upper=0.03, solver__state_solver="multigrid"),
    "reduced": lambda: ceiling("cg", solver__algorithm="reduced"),
    "direct": lambda: ceiling(solver__algorithm="direct"),
    "all controls, in SI units": lambda: workshop(state__upper=365, state__bounded_region="top"),
    "a heater in SI units": lambda: dcp.load_problem("heated-block", {"state.upper": 370}, method="cg"),
    "an alpha that is far too large": lambda: ceiling(
        state={"lower": 1e3, "bounded_region": "middle", "diffusion": 1e4}, cost={"target": 0, "alpha": 1}
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_optimality_conditions_hold(name):
    result = dcp.solve(problem := CASES[name]())
    state = result.levels[-1]["state"]
    assert state["lower_multiplier"] + state["upper_multiplier"] > 0
    assert gain_left(problem, result) < 1e-5


@pytest.mark.quick
def test_a_bound_that_is_not_reached_changes_nothing():
    loose, none = (dcp.solve(ceiling(state__upper=upper)).levels[-1] for upper in (1, None))
    assert loose["cost"] == approx(none["cost"], rel=1e-10) and loose["solver"] == none["solver"]
    assert loose["state"]["at_upper"] == loose["state"]["upper_multiplier"] == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_bound_at_the_dirichlet_value_costs_nothing(method):
    """A discontinuous state misses that value to either side, which must not stop a heater."""
    heater = {"kind": "distributed", "region": "west", "space": "constant"}
    bounded, free = (
        dcp.solve(ceiling(method, control=heater, state=state, cost__target=1)) for state in ({"lower": 0}, {})
    )
    assert bounded.cost == approx(free.cost, rel=1e-10) and bounded.state.x.array.min() >= 0


def test_constants_need_no_whole_system():
    problem = dcp.load_problem("mould", {"state.upper": 505}, method="cg")
    dense, whole = (dcp.solve(problem.replace({"solver.algorithm": name})).levels[-1] for name in ("auto", "direct"))
    assert dense["solver"]["algorithm"] == "dense"
    assert dense["cost"] == approx(whole["cost"], rel=1e-8) and dense["state"]["max"] == approx(505, abs=1e-7)
    for name, control in dense["controls"].items():
        assert control["value"] == approx(whole["controls"][name]["value"], rel=1e-6)


REFUSED = {
    r"upper: .* cannot be met.* below it at \(0.5, 0.5\)": lambda: ceiling("cg", control__lower=3),
    r"upper: .* cannot be met.* at \(0.5, 0.5\)": lambda: ceiling(
        control={"kind": "distributed", "space": "constant", "lower": 3}
    ),
    "lower: .* cannot be met.* above it": lambda: ceiling(
        state={"lower": 1, "bounded_region": "middle"}, control__upper=1
    ),
    "cannot be met.*widen|Widen": lambda: ceiling(control__lower=0, control__upper=3.5, control__min_integral=3),
    "while it meets state.lower": lambda: ceiling(control__region="west", state__source=10, state__lower=-0.1),
    "Dirichlet value is beyond it": lambda: ceiling(state__upper=-1),
    "lower is above upper": lambda: ceiling(state__lower="x - 0.5"),
    r"infinite at the point source at \(0.3, 0.4\)": lambda: ceiling(
        state__point_sources=[{"at": [0.3, 0.4], "strength": 1}]
    ),
    "state.upper: this is not a finite number": lambda: ceiling(state__upper="log(x)"),
    'state.bounded_region: no region named "midle"': lambda: ceiling(state__bounded_region="midle"),
    "there is neither": lambda: ceiling(state={"bounded_region": "middle"}),
    '"low-rank" cannot take bounds on the state': lambda: ceiling(solver__algorithm="low-rank"),
}


@pytest.mark.parametrize("message", REFUSED)
@pytest.mark.quick
def test_bounds_that_cannot_be_met_are_refused(message):
    with pytest.raises(dcp.InputError, match=message):
        dcp.solve(REFUSED[message]())


def test_a_sink_may_lie_under_a_ceiling():
    sink = dcp.solve(ceiling(state__point_sources=[{"at": [0.3, 0.4], "strength": -0.1}]))
    assert sink.levels[-1]["state"]["max"] == approx(0.1)


def test_given_controls_that_break_a_bound_are_reported():
    with pytest.warns(dcp.DcpWarning, match="above state.upper by up to 0.6"):
        state = dcp.simulate(ceiling(), {"control": 10}).levels[-1]["state"]
    assert state["at_upper"] > 0 and "upper_multiplier" not in state
