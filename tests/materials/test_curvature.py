"""Telling a minimum from a saddle point, where bounds in time leave the controls few directions."""

import dcp


def test_a_quench_at_its_greatest_rate_is_no_saddle():
    settings = {
        "mesh.n": 4,
        "time.breaks": [20, 200],
        "time.steps": 4,
        "state.initial": 1100,
        "state.lower": 350,
        "state.max_rate": 2,
        "control.lower": -1e6,
        "control.upper": 0,
        "control.max_rate": None,
        "cost.target": 400,
    }
    result = dcp.solve(dcp.load_problem("furnace", settings))
    assert result.levels[0]["state"]["at_max_rate"] > 0
    assert result.levels[0]["curvature"] > 0
    assert not result.warnings
