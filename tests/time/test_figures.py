"""Figures in time agree with their definitions, and a state that breaks the maximum principle is told."""

import re

import numpy as np
import pytest

import dcp
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::dcp.DcpWarning")


def wall(**settings):
    """Return an insulated steel wall of 10 cm at 300 K."""
    return dcp.Problem(
        mesh={"shape": "interval", "upper": 0.1, "n": 20},
        time={"end": 1, "steps": 20},
        state={"capacity": 3.9e6, "diffusion": 15, "initial": 300},
        boundary={"left": {"neumann": 0}, "right": {"neumann": 0}},
        control={"kind": "distributed", "space": "constant"},
        cost={"target": 300, "alpha": 1},
    ).replace(settings)


def shoots(settings, control=0):
    return [
        each for each in dcp.simulate(wall(**settings), {"control": control}).summary["warnings"] if "shoots" in each
    ]


@pytest.mark.parametrize(
    ("settings", "control", "words"),
    [
        ({"boundary.left": {"dirichlet": 1000}, "method.name": "cg"}, 0, "undershoots: it reaches 11.* below 300"),
        ({"boundary.left": {"dirichlet": 1000}}, 0, "undershoots: .* below 300"),
        ({"boundary.left": {"dirichlet": 300.1}}, 0, r"undershoots: it reaches 299\.9\d+ .* below 300"),
        ({"boundary.left": {"dirichlet": 80}}, 0, "overshoots: .* above 300"),
        ({"boundary.left": {"robin": 1e4, "neumann": "1e4*80"}}, 0, "overshoots: .* above 300"),
        ({"boundary.left": {"neumann": "1e6*t"}}, 0, "undershoots: .* below 300"),
        ({"boundary.left": None, "control.kind": "neumann", "control.region": "left"}, 1e6, "undershoots"),
    ],
)
def test_a_layer_within_a_cell_is_told(settings, control, words):
    assert re.search(words, shoots(settings, control)[0])


@pytest.mark.stacks
def test_the_same_on_two_ranks():
    settings = {"boundary.left": {"dirichlet": 1000}}
    alone = shoots(settings)
    assert on_ranks(2, shoots, settings) == alone != []


@pytest.mark.parametrize(
    ("settings", "control"),
    [
        ({"boundary.left": {"dirichlet": 1000}, "mesh.n": 1000}, 0),
        ({"state.source": "-1e7*(1 + sin(30*x))"}, 0),
        ({"state.source": "1e7*sin(9*t)"}, 0),
        ({"state.reaction": 1e6}, 0),
        ({"state.reaction": -1e6}, 0),
        ({"state.initial": "300 + 50*cos(10*pi*x)"}, 0),
        ({"state.point_sources": [{"at": [0.05], "strength": -1e4}], "time.end": 1e3}, 0),
        ({"boundary.left": {"neumann": -1e4}, "time.end": 1e3}, 0),
        ({"boundary.left": {"robin": 100, "neumann": 8000}, "time.end": 1e4}, 0),
        ({}, -1e7),
        ({}, 0),
    ],
)
def test_a_state_that_its_data_explain_is_not(settings, control):
    assert shoots(settings, control) == []


@pytest.mark.parametrize("degree", [0, 1])
def test_the_largest_misfit_is_the_history_s(degree):
    level = dcp.solve(wall(**{"cost.target": 400, "cost.alpha": 1e-18, "time.degree": degree})).levels[0]
    figures, history = level["observations"]["target"], level["history"]["observations"]["target"]
    assert figures["largest"] == max(history["largest"]) == pytest.approx(100)
    assert figures["rms"] < 20


def test_the_misfit_without_control_starts_from_no_initial_control():
    problem = wall(**{"control.kind": "initial", "state.initial": None, "cost.alpha": 1e-9, "state.source": 3.9e8})
    figures = dcp.solve(problem).levels[0]["observations"]["target"]
    assert figures["uncontrolled"]["largest"] == pytest.approx(300)
    assert figures["largest"] == pytest.approx(50, rel=1e-6)


@pytest.mark.parametrize("degree", [0, 1])
def test_what_is_stored_is_the_gain_of_capacity_times_state(degree):
    """With capacity c (1 + t) and source 10 c (1 + t), the state is 300 + 10 t."""
    settings = {"state.capacity": "3.9e6*(1 + t)", "state.source": "3.9e7*(1 + t)", "time.degree": degree}
    balance = dcp.simulate(wall(**settings)).levels[0]["balance"]
    assert balance["stored"] == pytest.approx(0.1 * 3.9e6 * (2 * 310 - 300), rel=1e-10)
    assert balance["sources"] - balance["absorbed"] == pytest.approx(balance["stored"], rel=1e-10)
    assert np.abs(balance["imbalance"]) < 1e-10 * balance["stored"]
