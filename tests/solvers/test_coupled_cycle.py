"""Bounds on a discontinuous state in 3D: the block solver's two-level cycle against the whole system's factors."""

import numpy as np
import pytest
from pytest import approx

import dcp
from dcp.solvers.quadratic import planning
from dcp.solvers.quadratic.faces.coupled_cycle import CoupledCycle
from several import changed
from support import on_ranks

BY_CYCLES = {"solver__algorithm": "block", "solver__state_solver": "multigrid", "solver__max_iterations": 100}


def ceiling(method="sipg", n=3, **settings):
    problem = dcp.Problem(
        mesh={"shape": "box", "n": n},
        regions={"west": "x < 0.67"},
        state={"upper": 0.1},
        control={"kind": "distributed"},
        cost={"target": "sin(2*pi*x*y)", "alpha": 1e-4},
        method={"name": method},
    )
    return changed(problem, settings)


def steel():
    """A cube of 3 cm in SI units, a third of which conducts twenty times worse."""
    return ceiling(
        mesh__upper=0.03,
        regions={"west": "x < 0.02"},
        state={"diffusion": {"west": 40, "rest": 2}, "upper": 310},
        boundary={"rest": {"dirichlet": 295}},
        cost={"target": 350, "alpha": 1e-12},
    )


CASES = {
    "sipg": ceiling,
    "ldg": lambda: ceiling("ldg"),
    "hdg": lambda: ceiling("hdg"),
    "SI units": steel,
    "control's bounds": lambda: ceiling(control__lower=-1, control__upper=4),
    "contact beyond the control": lambda: ceiling(control__region="west", state__upper=0.02),
}


@pytest.mark.parametrize("name", CASES)
def test_the_cycle_finds_the_direct_solvers_optimum(name):
    found = dcp.solve(changed(CASES[name](), BY_CYCLES))
    direct = dcp.solve(changed(CASES[name](), {"solver__algorithm": "direct"}))
    level = found.levels[-1]
    assert level["state"]["at_upper"] > 0
    assert found.cost == approx(direct.cost, rel=1e-9)
    assert found.state.x.array == approx(direct.state.x.array, abs=1e-6 * np.ptp(direct.state.x.array))
    assert level["iterations"]["krylov"] < 25 * level["iterations"]["newton"]
    assert not found.warnings


def test_auto_takes_the_cycle_and_falls_back_if_it_stalls(monkeypatch):
    monkeypatch.setattr(planning, "_COUPLED_CYCLE_FROM", 0)
    cycled = dcp.solve(ceiling()).levels[-1]
    assert cycled["solver"]["state_solver"] == "multigrid" and not cycled["solver"]["abandoned"]

    monkeypatch.setattr(CoupledCycle, "solve", lambda _, b: np.roll(b, 7))
    factored = dcp.solve(ceiling()).levels[-1]
    assert factored["solver"]["algorithm"] == "block" and factored["solver"]["state_solver"] == "factorization"
    assert len(factored["solver"]["abandoned"]) == 1
    assert factored["cost"] == approx(cycled["cost"], rel=1e-9)


def costs():
    return [dcp.solve(changed(CASES[name](), BY_CYCLES)).cost for name in ("SI units", "hdg")]


def test_equal_costs_on_any_number_of_ranks():
    alone = costs()
    for ranks in (2, 3):
        assert on_ranks(ranks, costs) == approx(alone, rel=1e-9), ranks
