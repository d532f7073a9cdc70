"""A discontinuous Dirichlet control that jumps back and forth gets a warning, and no other control does."""

import re

import numpy as np
import pytest

import dcp
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("ignore:.*saw teeth")

FREE = {"control.lower": None, "control.upper": None}
BOX = {"mesh.shape": "box", "mesh.n": 5, "state.convection": [2, 0, 0], "cost.target": "sin(pi*y)*sin(pi*z)"}
IN_TIME = {"time": {"end": 1, "steps": 2}, "cost.target": "where(t < 0.5, sin(pi*y), 0)"}
"""The control is 0 at the end, so its teeth must be found at an earlier time."""


def edge(settings=None, **options):
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 16},
        state={"convection": [2, 0]},
        control={"kind": "dirichlet", "region": "left", "lower": 0, "upper": 2},
        cost={"target": "sin(pi*y)", "alpha": 1e-3},
    )
    return problem.replace(settings, **options)


def teeth(result):
    """Return the height and the percentage that each warning of saw teeth gives."""
    found = (re.search(r"saw teeth.* about (\S+), which is (\d+)%", message) for message in result.warnings)
    return [[float(match[1]), int(match[2])] for match in found if match]


def teeth_of_each(variants):
    return [teeth(dcp.solve(edge(settings))) for settings in variants]


@pytest.mark.quick
def test_the_warning_gives_the_size_of_the_jumps_and_the_cure():
    with pytest.warns(dcp.DcpWarning, match='saw teeth.*space = "continuous"'):
        result = dcp.solve(edge())
    values, heights = result.control.x.array, result.control.function_space.tabulate_dof_coordinates()[:, 1]
    jumps = np.abs(np.diff(values[np.argsort(heights)][1:-1].reshape(-1, 2)))
    ((height, percentage),) = teeth(result)
    assert np.median(jumps) * 0.8 < height < jumps.max()
    assert percentage == pytest.approx(100 * height / np.ptp(values), abs=1)


@pytest.mark.parametrize("settings", [{}, {"control.space": "quadrature"}, BOX, IN_TIME])
def test_a_continuous_control_is_the_cure(settings):
    assert len(teeth(dcp.solve(edge(settings)))) == 1
    assert dcp.solve(edge(settings | {"control.space": "continuous"})).warnings == []


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"cost.alpha": 1}, id="small jumps"),
        pytest.param({"mesh.diagonal": "crossed"}, id="cells without a slant"),
        pytest.param({"control.degree": 0, "mesh.n": 8}, id="a staircase"),
        pytest.param({"cost.target": "where(y > 0.5, 9, -9)"}, id="from bound to bound"),
        pytest.param({"control.reference": "where(y > 0.55, 2, 1)", "cost.alpha": 100, "mesh.n": 8}, id="a step"),
        pytest.param({"control.reference": 300, "cost.alpha": 1e6, **FREE}, id="nearly constant"),
    ],
)
def test_other_jumps_are_no_teeth(settings):
    assert teeth(dcp.solve(edge(settings))) == []


def test_the_units_do_not_count():
    """The same plate, a millimetre wide and around 300 K, with a control in thousandths of a kelvin."""
    settings = {
        "mesh.upper": [1e-3, 1e-3],
        "state.convection": [2e3, 0],
        "boundary.rest.dirichlet": 300,
        "control.gain": 1e-3,
        "control.offset": 300,
        "control.upper": 2e3,
        "cost.target": "300 + sin(1000*pi*y)",
        "cost.alpha": 1e-12,
    }
    ((height, percentage),), (scaled,) = teeth_of_each([{}, settings])
    assert scaled == pytest.approx([1e3 * height, percentage])


def test_given_controls_are_not_judged():
    assert dcp.simulate(edge(), dcp.solve(edge())).warnings == []


def test_a_study_is_judged_by_its_finest_mesh_and_a_sweep_by_its_worst_value():
    assert teeth(dcp.solve(edge())) and not teeth(dcp.study(edge(), 3))
    assert teeth(dcp.sweep(edge(), {"cost.alpha": [1e-3, 1e-5, 1]})) == teeth(dcp.solve(edge({"cost.alpha": 1e-5})))


def test_the_ranks_do_not_count():
    variants = [settings | FREE | {"solver.algorithm": "direct"} for settings in ({}, BOX)]
    alone = teeth_of_each(variants)
    assert all(alone) and on_ranks(3, teeth_of_each, variants) == alone
