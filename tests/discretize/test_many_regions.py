"""Hundreds of regions, each with its own data."""

import numpy as np
import pytest

import dcp

COUNT = 400


@pytest.mark.parametrize("as_formulas", [False, True])
def test_a_wall_of_many_layers_has_the_sum_of_their_resistances(as_formulas):
    conductivities = 1.5 + np.arange(COUNT) % 7
    problem = dcp.Problem(
        mesh={"shape": "interval", "upper": COUNT, "n": COUNT},
        method={"name": "cg"},
        regions={f"r{i}": f"{i} < x < {i + 1}" for i in range(COUNT)},
        state={
            "diffusion": {f"r{i}": f"{k} + 0*x" if as_formulas and i % 4 else k for i, k in enumerate(conductivities)}
        },
        boundary={"left": {"dirichlet": 1}, "right": {"dirichlet": 0}},
        control={"kind": "distributed", "space": "constant"},
        cost={"target": 0, "alpha": 1},
    )
    assert dcp.simulate(problem).levels[0]["flows"]["left"] == pytest.approx(1 / np.sum(1 / conductivities), rel=1e-9)
