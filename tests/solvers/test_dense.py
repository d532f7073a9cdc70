"""Constant controls: the dense solver against the iterative ones."""

import numpy as np
import pytest

import dcp
from dcp.linalg.state_solver import StateSolver
from several import changed
from support import on_ranks


def heaters(count, seed=0, **settings):
    """Strips of a plate in SI units, each with a heater. Few sensors see them, so the Hessian is nearly singular."""
    random = np.random.default_rng(seed)
    controls = {
        f"h{i}": {
            "kind": "distributed",
            "region": f"s{i}",
            "space": "constant",
            "gain": 1e4,
            "lower": 0,
            "upper": upper,
        }
        for i, upper in enumerate(random.uniform(50, 500, count))
    }
    points = random.uniform(0, [0.4, 0.05], (int(random.integers(2, 12)), 2))
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "upper": [0.4, 0.05], "n": [40, 3]},
        regions={f"s{i}": f"{0.4 * i / count} < x < {0.4 * (i + 1) / count}" for i in range(count)},
        state={"diffusion": 30},
        boundary={"rest": {"robin": 200, "neumann": "200*295"}},
        controls=controls,
        observations={"probes": {"points": points, "target": random.uniform(400, 600, len(points))}},
        cost={"alpha": 10 ** random.uniform(-8, 1)},
    )
    return changed(problem, settings)


def values(problem):
    return [figures["value"] for figures in dcp.solve(problem).levels[-1]["controls"].values()]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.quick
def test_dense_agrees_with_the_whole_system(seed):
    limits = {"controls__h1__max_integral": 0.05, "controls__h2__lower": 70, "controls__h2__upper": 70}
    further = {"cost__control_term": "1e-6*control^4", "cost__state_term": "exp(state/100)"} if seed % 4 == 0 else {}
    problem = heaters(5 + seed, seed, **limits, **further)
    dense, direct = (dcp.solve(changed(problem, {"solver__algorithm": name})).levels[-1] for name in ("auto", "direct"))
    assert dense["solver"]["algorithm"] == "dense" and not dense["solver"]["abandoned"]
    assert dense["cost"] == pytest.approx(direct["cost"], rel=1e-8, abs=1e-8)
    for name, figures in dense["controls"].items():
        assert figures["value"] == pytest.approx(direct["controls"][name]["value"], abs=1e-3)


@pytest.mark.quick
def test_forty_constants_take_one_solve_each_and_a_sweep_few_more(monkeypatch):
    solves, solve = [], StateSolver.solve
    monkeypatch.setattr(StateSolver, "solve", lambda *arguments, **more: solves.append(1) or solve(*arguments, **more))
    levels = dcp.sweep(heaters(40), alpha=[1e-2, 1e-4, 1e-6]).levels
    assert len(solves) <= 40 + 3 * 3
    assert levels[0]["cost"] > levels[1]["cost"] > levels[2]["cost"]
    assert levels[-1]["seconds"]["compiling"] == 0


def values_of_six():
    return values(heaters(6, 3))


@pytest.mark.quick
@pytest.mark.stacks
def test_constants_on_three_ranks():
    alone = values_of_six()
    assert on_ranks(3, values_of_six) == pytest.approx(alone, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("method", ["cg", "sipg"])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
def test_constants_that_share_a_boundary_add_up(method, kind):
    """The state 2 + 3y + x needs the datum 2 + 3y, or -1, on the left."""
    shared = {"kind": kind, "region": "left", "space": "constant"}
    problem = dcp.Problem(
        mesh={"shape": "rectangle", "n": 4},
        boundary={"right": {"dirichlet": "3 + 3*y"}, "rest": {"neumann": "3*ny"}},
        controls={"level": shared | {"offset": 0.5}, "slope": shared | {"gain": "y"}},
        cost={"target": "2 + 3*y + x", "alpha": 1e-13},
        method={"name": method},
    )
    assert values(problem) == pytest.approx([1.5, 3] if kind == "dirichlet" else [-1.5, 0], abs=1e-7)
