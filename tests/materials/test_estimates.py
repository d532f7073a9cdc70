"""Error estimators, figures and warnings, where the data depend on the state."""

import numpy as np
import pytest

import dcp
from dcp.studies import measuring
from material_problems import FLUX, HEATER, plate, rod


def estimated(problem, goal="residual"):
    return dcp.solve(problem.replace({"adapt.goal": goal}), estimate=True).levels[-1]


@pytest.mark.parametrize("method", ["sipg", "cg", "ldg", "hdg", "rda"])
def test_the_residual_estimator_follows_the_error(method):
    coarse, fine = (estimated(plate(method, n)) for n in (8, 16))
    assert 1 < fine["effectivity"] < 6
    assert fine["effectivity"] == pytest.approx(coarse["effectivity"], rel=0.12)


def test_both_residuals_vanish_with_the_error():
    """A term that either equation lacked would leave a residual of the first order. One control is on points."""
    problem = plate("cg", controls={"heater": HEATER | {"space": "quadrature"}, "flux": FLUX}).replace(degree=2)
    coarse, fine = (estimated(problem.replace(n=n))["estimator_parts"] for n in (4, 8))
    for name in "state_residual", "state_flux_jump", "adjoint_residual", "adjoint_flux_jump":
        assert coarse[name] / fine[name] > 3.4, name


def steep_gain(method, n):
    """A problem whose Lagrangian has a large mixed derivative, by the state and the control."""
    return dcp.Problem(
        mesh={"shape": "interval", "n": n},
        state={"diffusion": "1 + state^2", "source": "auto"},
        control={"kind": "distributed", "gain": "exp(-state)"},
        cost={"target": "auto", "alpha": 0.01},
        exact={"state": "sin(pi*x)", "adjoint": "-0.3*sin(pi*x)*(1 + x)"},
        method={"name": method},
    )


@pytest.mark.parametrize("method", ["sipg", "cg", "hdg"])
def test_the_goals(method):
    true_cost = dcp.solve(steep_gain("cg", 64), degree=4).cost
    level = estimated(steep_gain(method, 32), "cost")
    assert level["cost_error"] == pytest.approx(true_cost - level["cost"], rel=0.02)
    assert estimated(steep_gain(method, 32), "control")["effectivity"] == pytest.approx(1, abs=0.02)


def test_the_cost_goal_follows_the_alpha_that_a_noise_gives():
    def noisy(n):
        return dcp.Problem(
            mesh={"shape": "interval", "n": n},
            state={"diffusion": "1 + state^2", "source": 3},
            control={"kind": "distributed", "gain": "exp(-state)"},
            cost={"target": "0.6*sin(pi*x)", "noise": 0.05},
            method={"name": "cg"},
        )

    level = estimated(noisy(24), "cost")
    assert level["cost_error"] == pytest.approx(dcp.solve(noisy(24), degree=4).cost - level["cost"], rel=0.05)


def test_adapting_reaches_its_tolerance():
    problem = steep_gain("sipg", 4).replace({"adapt.goal": "cost", "adapt.tolerance": 1e-4})
    assert dcp.adapt(problem).cost == pytest.approx(dcp.solve(steep_gain("cg", 64), degree=4).cost, rel=2e-4)


def test_the_energy_norm_has_the_diffusion_at_the_state():
    """y = 3x + x² has the same error in each cell, so the two norms' squares differ by the mean of K = 1 + y²."""
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": 8},
        state={"diffusion": "1 + state^2", "source": "-2*(1 + (3*x + x*x)^2) - 2*(3*x + x*x)*(3 + 2*x)^2"},
        boundary={"left": {"dirichlet": 0}, "right": {"dirichlet": 4}},
        control={"kind": "distributed"},
        cost={"target": "3*x + x*x", "alpha": 1},
        method={"name": "cg"},
    )
    with_exact = dcp.solve(problem.replace({"exact.state": "3*x + x*x", "exact.adjoint": 0})).levels[-1]
    against_finest = dcp.study(problem, levels=3).levels[0]
    for level in with_exact, against_finest:
        ratio = level["errors"]["state_energy"] / level["errors"]["state_h1_semi"]
        assert ratio**2 == pytest.approx(1 + 3 + 3 / 2 + 1 / 5, rel=0.02)


@pytest.mark.parametrize("problem", [plate, rod])
def test_no_figure_reads_the_typical_state(problem, monkeypatch):
    def figures():
        level = dcp.solve(problem("cg"), estimate=problem is plate).levels[-1]
        return [level.get(key) for key in ("estimator", "flows", "balance", "errors")]

    def poisoned(discretization, *arguments):
        discretization.formulation.data.binder.state.function.x.array[:] = np.nan
        return make_trajectory(discretization, *arguments)

    expected = figures()
    make_trajectory = measuring.Trajectory
    monkeypatch.setattr(measuring, "Trajectory", poisoned)
    assert figures() == expected


def heated(**state):
    """An insulated rod that a control with the value 1 heats uniformly."""
    return dcp.Problem(
        mesh={"shape": "interval", "n": 4},
        time={"end": 1, "steps": 2},
        state=state,
        boundary={"left": {"neumann": 0}, "right": {"neumann": 0}},
        control={"kind": "distributed", "space": "constant", "lower": 1, "upper": 1},
        cost={"target": 0, "alpha": 1},
        method={"name": "cg"},
    )


def test_the_stored_heat_is_the_gain_of_enthalpy():
    """From y = 1, the enthalpy y + y² gains 1."""
    level = dcp.solve(heated(capacity="1 + 2*state", initial=1).replace({"time.steps": 8})).levels[-1]
    assert level["balance"]["stored"] == pytest.approx(1, rel=1e-10)
    assert level["state"]["max"] == pytest.approx((13**0.5 - 1) / 2, rel=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"convection": "20*state"}, "Péclet number reaches 2.13"),
        ({"convection": 20, "diffusion": "1 + 100*state"}, None),
        ({"source": "1e-3*state*exp(-1e6*(x - 0.3)^2)"}, "state.source: the mesh does not resolve"),
    ],
)
def test_warnings_are_about_the_state_that_is_reached(state, words):
    warnings = dcp.solve(heated(**state)).warnings
    assert [bool(words) and words in each for each in warnings] == [True] * bool(words), warnings


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("cells", "undershoots"), [(4, True), (400, False)])
def test_the_maximum_principle_knows_the_sign_of_a_gain_in_the_state(cells, undershoots):
    """The gain is positive at all states that are reached, so the flux can only heat."""
    problem = dcp.Problem(
        mesh={"shape": "interval", "n": cells},
        time={"end": 1e-3, "steps": 2, "degree": 0},
        state={"diffusion": "1 + state/1000", "initial": 295},
        boundary={"left": {"neumann": 0}},
        control={"kind": "neumann", "region": "right", "gain": "2000 - state", "lower": 1, "upper": 1},
        cost={"target": 0, "alpha": 1},
    )
    assert any("undershoots" in each for each in dcp.solve(problem).warnings) == undershoots


def test_check_calls_a_side_with_data_in_the_state_nonlinear():
    conditions = {each["name"]: each["condition"] for each in dcp.check(plate("cg"))["boundary"]}
    assert (conditions["top"], conditions["left"]) == ("nonlinear", "dirichlet")
