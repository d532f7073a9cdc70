"""Which changes of a problem leave its matrices as they are."""

from dataclasses import replace

import pytest
from pydantic import create_model

import dcp
from dcp.discretize.reuse import matrix_settings
from dcp.problem.model import spec_of
from dcp.problem.schema import StateTable

pytestmark = pytest.mark.quick


def plate():
    return dcp.Problem(
        mesh={"shape": "rectangle", "n": 3},
        boundary={"left": {"dirichlet": 1}, "top": {"neumann": 1, "robin": 1}},
        control={"kind": "distributed"},
        observations={"side": {"region": "top", "target": 2}},
        cost={"target": 1, "alpha": 1e-2},
        method={"name": "cg"},
    )


@pytest.mark.parametrize(
    ("key", "values", "reused"),
    [
        ("cost.alpha", [1e-2, 1e-3], True),
        ("cost.target", [1, 2], True),
        ("state.source", [1, 2], True),
        ("boundary.left.dirichlet", [1, 2], True),
        ("boundary.top.neumann", [1, 2], True),
        ("observations.side.target", [1, 2], True),
        ("control.upper", [1, 2], True),
        ("control.sparsity", [1e-3, 2e-3], True),
        ("control.sparsity", [0, 1e-3], False),
        ("control.gain", [1, 2], False),
        ("state.diffusion", [1, 2], False),
        ("boundary.top.robin", [1, 2], False),
        ("observations.side.weight", [1, 2], False),
    ],
)
def test_a_sweep_reuses_the_matrices_only_where_they_serve(key, values, reused):
    level = dcp.sweep(plate(), {key: values}).levels[-1]
    assert level["solver"]["reused_matrices"] == reused
    assert level["cost"] == pytest.approx(dcp.solve(plate().replace({key: values[-1]})).cost, rel=1e-9)


def test_in_time_a_tighter_tolerance_keeps_no_products():
    problem = plate().replace({"time": {"end": 1, "steps": 2}})
    assert matrix_settings(spec_of(problem)) != matrix_settings(spec_of(problem.replace({"solver.tolerance": 1e-10})))


def test_a_key_that_nobody_has_listed_counts():
    spec = spec_of(plate())
    extended = create_model("Extended", __base__=StateTable, porosity=(float, 0.0))

    def settings_with(porosity):
        state = extended.model_construct(**dict(spec.settings.state), porosity=porosity)
        return matrix_settings(replace(spec, settings=spec.settings.model_copy(update={"state": state})))

    assert settings_with(0.1) == settings_with(0.1) != settings_with(0.2)
