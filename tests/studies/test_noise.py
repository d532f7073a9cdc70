"""cost.noise finds alpha."""

import math

import numpy as np
import pytest

import dcp
from several import changed
from support import on_ranks


def wall(**settings):
    """Find the flux into a cooled steel wall from eight readings."""
    x = np.linspace(0.01, 0.15, 8)
    readings = 430 - 50 * np.cos(2 * np.pi * x / 0.16) + np.random.default_rng(0).normal(0, 0.3, 8)
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "upper": [0.16, 0.02], "n": [16, 2]},
        state={"diffusion": 20},
        boundary={"bottom": {"robin": 2000, "neumann": "2000*300"}, "rest": {"neumann": 0}},
        control={"kind": "neumann", "region": "top"},
        observations={"probes": {"points": [[each, 0.017] for each in x], "target": readings}},
        cost={"noise": 0.3},
    )
    return changed(problem, settings)


def found_alpha():
    return dcp.solve(wall()).levels[-1]["alpha"]


@pytest.mark.parametrize("settings", [{}, {"control__lower": 0, "control__smoothness": 1e-14}, {"cost__noise": 40}])
@pytest.mark.quick
def test_the_misfit_is_the_noise(settings):
    problem = wall(**settings)
    level = dcp.solve(problem).levels[-1]
    assert level["observations"]["probes"]["rms"] == pytest.approx(settings.get("cost__noise", 0.3), rel=1e-6)
    assert level["control"]["alpha"] == level["alpha"]
    assert dcp.solve(problem, alpha=level["alpha"]).cost == pytest.approx(level["cost"], rel=1e-8)


def test_the_formulas_alpha():
    """The target is an eigenfunction, of which the misfit keeps the share αλ²/(1 + αλ²)."""
    tables = {"control": {"kind": "distributed"}, "cost": {"target": "sin(pi*x)", "noise": 0.25 / math.sqrt(2)}}
    result = dcp.solve(dcp.Problem({"shape": "interval", "n": 32}, method={"degree": 2}, **tables))
    assert result.levels[-1]["alpha"] == pytest.approx(1 / (3 * math.pi**4), rel=1e-5)


def test_alpha_on_two_ranks():
    assert on_ranks(2, found_alpha) == pytest.approx(found_alpha(), rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cost__noise": 500}, "the misfit is only 13"),
        ({"control__upper": 5e4}, "no control brings the misfit down to 0.3"),
        ({"control__alpha": 1}, "every control has its own alpha"),
    ],
)
def test_a_noise_that_no_alpha_gives_is_refused(settings, message):
    with pytest.raises(dcp.InputError, match=f"cost.noise: {message}"):
        dcp.solve(wall(**settings))


def test_each_mesh_finds_its_alpha_and_a_run_resumes(tmp_path):
    whole = dcp.adapt(wall(), max_steps=3).levels
    dcp.adapt(wall(), max_steps=1, checkpoint=tmp_path)
    resumed = dcp.adapt(wall(), max_steps=3, checkpoint=tmp_path, resume=True).levels
    assert [level["cells"] for level in resumed] == [level["cells"] for level in whole]
    assert [level["observations"]["probes"]["rms"] for level in resumed] == pytest.approx([0.3] * 4, rel=1e-6)


def test_check_and_the_reduced_cost_take_a_noise():
    result = dcp.solve(wall())
    assert dcp.check(wall())["passed"]
    with dcp.reduced_cost(wall()) as cost:
        assert cost.value(result.control.x.array) == pytest.approx(result.cost, rel=1e-7)
