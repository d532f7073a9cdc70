"""The adaptive loop and the estimators."""

import itertools

import numpy as np
import pytest

import dcp
from gmsh_shapes import write_plate
from manufactured import KINDS, METHODS, manufactured
from support import on_ranks


def slope(result, key):
    """Against the cell count, over the later half of the levels."""
    later = result.levels[len(result.levels) // 2 :]
    values = [level["errors"].get(key) or level[key] for level in later]
    return np.polyfit(np.log([level["cells"] for level in later]), np.log(values), 1)[0]


@pytest.mark.parametrize(
    ("name", "error", "degree"),
    [
        ("energy-lshape", "state_h1_semi", 1),
        ("energy-lshape", "state_h1_semi", 2),
        ("hdg-lshape", "adjoint_h1_semi", 1),
        ("hdg-lshape", "adjoint_h1_semi", 2),
    ],
)
def test_optimal_rate_on_the_l_shapes(name, error, degree):
    problem = dcp.load_problem(name, degree=degree)
    adaptive = dcp.adapt(problem, theta=0.5, max_cells=1200)
    assert slope(adaptive, error) < -0.45 * degree
    assert slope(adaptive, "estimator") < -0.45 * degree
    assert slope(dcp.adapt(problem, marking="uniform", max_steps=4), error) == pytest.approx(-1 / 3, abs=0.03)


@pytest.mark.parametrize(("method", "kind"), list(itertools.product(METHODS, KINDS)))
def test_effectivity_is_bounded(method, kind):
    """Over a sixteenfold growth of the mesh, it stays in a fixed range, and on the finer meshes it has settled."""
    result = dcp.adapt(manufactured(method, kind, n=4, bounded=True), theta=0.6, max_cells=512)
    effectivities = [level["effectivity"] for level in result.levels]
    assert 0.2 < min(effectivities) < max(effectivities) < 15
    later = effectivities[len(effectivities) // 2 :]
    assert max(later) < 2.5 * min(later)
    assert result.estimator < result.levels[0]["estimator"] / 2.5
    assert np.linalg.norm(result.indicators.x.array) == pytest.approx(result.estimator)
    assert np.linalg.norm(list(result.levels[-1]["estimator_parts"].values())) == pytest.approx(result.estimator)


@pytest.mark.parametrize(
    ("method", "kind", "dimension", "cells"), [("hdg", "neumann", 1, 100), ("cg", "neumann", 3, 4000)]
)
def test_other_dimensions(method, kind, dimension, cells):
    result = dcp.adapt(manufactured(method, kind, dimension), theta=0.6, max_cells=cells)
    assert slope(result, "estimator") < -0.7 / dimension
    assert all(0.5 < level["effectivity"] < 15 for level in result.levels)


def test_a_boundary_layer_is_resolved():
    layer = dcp.Problem(
        parameters={"eps": 1e-3},
        mesh={"shape": "rectangle", "n": 4},
        state={"diffusion": "eps", "convection": [1, 0], "reaction": 1, "source": "auto"},
        boundary={"rest": {"dirichlet": "auto"}},
        control={"kind": "distributed"},
        cost={"target": "auto", "alpha": 1},
        exact={"state": "(x - exp((x - 1)/eps))*y*(1 - y)", "adjoint": "x*(1 - x)*y*(1 - y)"},
        method={"degree": 2, "quadrature": 12, "error_quadrature": 12},
    )
    adaptive, uniform = dcp.adapt(layer, theta=0.6, max_cells=5000), dcp.solve(layer, n=64)
    assert adaptive.levels[-1]["cells"] < 1.5 * uniform.levels[-1]["cells"]
    assert adaptive.errors["state_energy"] < uniform.errors["state_energy"] / 10
    mesh = adaptive.state.function_space.mesh
    assert np.mean(mesh.geometry.x[:, 0] > 0.99) > 0.8
    assert mesh.h(2, np.arange(adaptive.levels[-1]["cells"], dtype=np.int32)).min() < 2e-3


@pytest.mark.parametrize(("indicator", "settings"), [("sharp", {}), ("plain", {}), ("sharp", {"control.refine": 1})])
def test_rdas_control_indicators(indicator, settings):
    """The sharp one is the error; the plain one also counts the oscillation where the bound is active."""
    problem = dcp.load_problem("rda-1", {"adapt.control_indicator": indicator, **settings}, n=32)
    level = dcp.solve(problem, estimate=True).levels[-1]
    ratio = level["estimator_parts"]["control"] / level["errors"]["control_l2"]
    assert 0.95 < ratio < 1.25 if indicator == "sharp" else 1.5 < ratio < 4


def test_recovery_gains_half_an_order():
    result = dcp.study(dcp.load_problem("rda-1", n=16), 3)
    first, last = result.levels[0]["errors"], result.errors
    assert np.log2(first["control_l2"] / last["control_l2"]) / 2 == pytest.approx(1, abs=0.1)
    assert np.log2(first["control_recovered_l2"] / last["control_recovered_l2"]) / 2 > 1.35


@pytest.mark.parametrize(
    ("rule", "value", "holds"),
    [
        ("tolerance", 0.2, lambda level: level["estimator"] <= 0.2),
        ("max_cells", 100, lambda level: level["cells"] >= 100),
    ],
)
@pytest.mark.quick
def test_it_stops_at_the_first_level_where_a_rule_holds(rule, value, holds):
    seen = []
    result = dcp.adapt(dcp.load_problem("energy-lshape"), on_level=seen.append, **{rule: value})
    assert result.summary["stopped"] == rule
    assert [holds(level) for level in result.levels] == [False] * (len(seen) - 1) + [True]


def test_nothing_is_compiled_after_the_first_level(monkeypatch, tmp_path):
    monkeypatch.setenv("DCP_CACHE_DIR", str(tmp_path))
    counts = []
    problem = manufactured("sipg", "dirichlet", bounded=True, cost__alpha=1e-3)
    result = dcp.adapt(
        problem, max_steps=12, theta=0.1, on_level=lambda _: counts.append(len(list(tmp_path.iterdir())))
    )
    assert result.summary["stopped"] == "max_steps"
    assert counts == [counts[0]] * 13


def test_each_level_starts_from_the_last_active_set():
    problem = dcp.load_problem(
        "rda-1", {"cost.alpha": 1e-6, "control.upper": 3, "cost.target": "20*p"}, method="cg", n=16
    )
    warm = dcp.adapt(problem, marking="uniform", max_steps=2).levels[-1]
    cold = dcp.solve(problem, n=64).levels[-1]
    assert warm["cost"] == pytest.approx(cold["cost"], rel=1e-9)
    assert warm["iterations"]["newton"] <= cold["iterations"]["newton"] / 2


def histories():
    problems = [
        dcp.load_problem("energy-lshape"),
        dcp.load_problem("hdg-lshape"),
        dcp.load_problem("rda-1", {"control.refine": 1}),
        manufactured("sipg", "dirichlet", dimension=1),
        manufactured("cg", "neumann", dimension=3, n=2),
    ]
    return [dcp.adapt(problem, max_steps=2).levels for problem in problems]


def test_the_history_is_the_same_on_three_ranks():
    for serial, parallel in zip(histories(), on_ranks(3, histories), strict=True):
        assert [level["cells"] for level in parallel] == [level["cells"] for level in serial]
        assert [level["estimator"] for level in parallel] == pytest.approx(
            [level["estimator"] for level in serial], rel=1e-6
        )
        assert all(level["imbalance"] <= 1.3 for level in parallel if level["cells"] > 10)


@pytest.mark.parametrize(("dimension", "word"), [(2, "quadrilateral"), (3, "hexahedron")])
def test_cells_that_cannot_be_refined_locally_are_refused(tmp_path, dimension, word):
    mesh = {"file": write_plate(tmp_path / "plate.msh", dimension, recombine=True, least_size=1)}
    with pytest.raises(dcp.InputError, match=word):
        dcp.adapt(dcp.Problem(mesh, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1}))
