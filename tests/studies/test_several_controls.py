"""Lists of controls and observations, point sources and cylindrical coordinates, for every method."""

import functools
import math

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize

import dcp
from gmsh_shapes import write_plate
from manufactured import METHODS
from several import changed, smooth_with_several, workshop
from support import on_ranks

SQUARE = {"shape": "rectangle"}
REFERENCES = {
    "a source and a flux": (
        0.0226094877,
        {
            "regions": {"strip": "x < 0.5"},
            "boundary": {"top": {"neumann": 0}, "rest": {"dirichlet": 0}},
            "controls": {
                "heater": {"kind": "distributed", "region": "strip", "alpha": 1e-4, "upper": 25},
                "flux": {"kind": "neumann", "region": "right", "robin": 1, "alpha": 1e-2, "lower": 0, "upper": 3},
            },
            "cost": {"target": "sin(pi*y/2)"},
        },
    ),
    "an observed boundary": (
        8.07701786e-6,
        {
            "state": {"source": "10*sin(2*pi*x)*sin(2*pi*y)"},
            "boundary": {"right": {"dirichlet": 0}, "rest": {"neumann": 0}},
            "control": {"kind": "neumann", "region": "left"},
            "cost": {"target": 1, "region": "left", "alpha": 1e-5},
        },
    ),
    "three sensors": (
        0.228890242,
        {
            "control": {"kind": "distributed"},
            "observations": {"p": {"points": [[0.2, 0.5], [0.5, 0.5], [0.8, 0.5]], "target": [1, 0, -1], "weight": 2}},
            "cost": {"alpha": 1e-3},
        },
    ),
    "point sources": (
        0.0073715053,
        {
            "state": {"point_sources": [{"at": [0.25, 0.5], "strength": 2}, {"at": [0.7, 0.31], "strength": -1}]},
            "control": {"kind": "distributed"},
            "cost": {"target": "sin(pi*x)*sin(pi*y)/10", "alpha": 1e-3},
        },
    ),
    "a cylinder": (
        0.777044778,
        {
            "mesh": SQUARE | {"coordinates": "cylindrical"},
            "control": {"kind": "distributed"},
            "cost": {"target": 1, "alpha": 1e-3},
        },
    ),
}
"""The first two costs are from independent scikit-fem solvers, the others from series of sines or Bessel functions."""


def cells_along(n, method):
    """Return `n`, or twice that for rda, which has only one unknown in each cell, whatever its degree."""
    return 2 * n if method == "rda" else n


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", REFERENCES)
def test_every_method_converges_to_the_reference(name, method):
    cost, tables = REFERENCES[name]
    problem = dcp.Problem(**({"mesh": SQUARE} | tables), method={"name": method, "degree": 2})
    coarse, fine = (abs(dcp.solve(problem, n=cells_along(n, method)).cost / cost - 1) for n in (10, 40))
    if name in ("three sensors", "point sources"):  # of second order at best, by a factor that depends on their places
        assert fine < min(1.5e-2 if method in ("ldg", "hdg") else 5e-3, coarse / 2)
    else:
        assert fine < min(2e-4, max(coarse / 4, 1e-6))


@pytest.mark.parametrize("method", METHODS)
def test_constants_whose_modes_decouple(method):
    """Each gain is an eigenfunction, so each amplitude is a formula."""
    modes = {"first": (1, 1, 1e-3, math.inf), "second": (3, 1, 1e-5, 10), "third": (1, 3, 2e-5, math.inf)}
    controls = {
        name: {
            "kind": "distributed",
            "space": "constant",
            "gain": f"sin({i}*pi*x/2)*sin({j}*pi*y)",
            "alpha": a,
            "upper": u,
        }
        for name, (i, j, a, u) in modes.items()
    }
    mesh = SQUARE | {"upper": [2, 1], "n": [cells_along(48, method), cells_along(24, method)]}
    result = dcp.solve(dcp.Problem(mesh, controls=controls, cost={"target": 1}, method={"name": method, "degree": 2}))
    level = result.levels[-1]
    for name, (i, j, alpha, upper) in modes.items():
        eigenvalue = math.pi**2 * (i**2 / 4 + j**2)
        value = min(8 / (math.pi**2 * i * j * eigenvalue) / (0.5 / eigenvalue**2 + 2 * alpha), upper)
        figures = level["controls"][name]
        assert figures["value"] == pytest.approx(value, rel=1e-3)
        assert result.controls[name].x.array == pytest.approx(figures["value"])
        expected = [
            2 * figures["value"],
            2**0.5 * figures["value"],
            alpha * figures["value"] ** 2,
            int(name == "second"),
        ]
        assert [figures[key] for key in ("l1_norm", "norm", "cost", "at_upper")] == pytest.approx(expected)
    assert level["solver"]["algorithm"] == "dense" and level["control"] == level["controls"]["first"]


@pytest.mark.parametrize("coordinates", ["cartesian", "cylindrical"])
@pytest.mark.parametrize("method", METHODS)
def test_orders_and_estimator_with_auto_data(method, coordinates):
    problem = smooth_with_several(method, cells_along(8, method), mesh__coordinates=coordinates)
    assert dcp.check(problem, n=4)["passed"]
    rates = dcp.study(problem, 2, estimate=True).levels[-1]["rates"]
    assert min(rates[f"{name}_l2"] for name in ("state", "adjoint", "control")) > 1.7
    assert rates["estimator"] > 0.9


CASES = [
    *({"method": method} for method in METHODS),
    *({"method": method, "dimension": 1, "n": 12} for method in ("cg", "hdg")),
    {"method": "sipg", "dimension": 3, "n": 2},
    {"method": "hdg", "mesh__coordinates": "cylindrical", "state__convection": [0, 500]},
]
cases = pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case.values())))


@cases
def test_the_gradient_passes_a_taylor_test(case):
    (gradient,) = dcp.check(workshop(**case))["checks"]
    assert gradient["order"] == pytest.approx(2, abs=1e-2) and gradient["residual"] < 1e-8


@functools.cache
def solved(number):
    return dcp.solve(workshop(**CASES[number]), estimate=number == 1).levels[-1]


@cases
def test_the_figures_add_up(case):
    level = solved(CASES.index(case))
    parts, balance = level["cost_parts"], level["balance"]
    assert parts["observations"] + parts["controls"] == pytest.approx(level["cost"], rel=1e-8)
    assert sum(level["flows"].values()) == pytest.approx(balance["flows"])
    assert abs(balance["imbalance"]) < 1e-10 * max(map(abs, balance.values()))
    assert all(each["rms"] < each["uncontrolled"]["rms"] for each in level["observations"].values())


def flat(value, key=""):
    """Return the numbers in nested tables and lists, by their paths."""
    if not isinstance(value, dict | list):
        return {key: value} if isinstance(value, int | float) else {}
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    return {path: figure for name, entry in entries for path, figure in flat(entry, f"{key}.{name}").items()}


def figures_of(number):
    level = solved(number)
    keys = ("cost", "controls", "observations", "state", "flows", "estimator_parts")
    return flat({key: level.get(key) for key in keys})


@cases
def test_equal_figures_on_any_number_of_ranks(case):
    number = CASES.index(case)
    for ranks in (2, 3):
        assert on_ranks(ranks, figures_of, number) == pytest.approx(figures_of(number), rel=1e-6, abs=1e-9), ranks


def test_the_minimiser_is_scipys():
    problem = workshop(n=2)
    with dcp.reduced_cost(problem) as cost:
        scale = np.array([cost.hessian_action(0 * unit, unit) @ unit for unit in np.eye(cost.size)]) ** -0.5
        integrals = np.zeros((2, cost.size))
        for row, name in zip(integrals, ("coil", "lamp"), strict=True):
            row[cost.slices[name]] = (cost.integrals * scale)[cost.slices[name]]
        found = minimize(
            lambda v: (cost.value(scale * v), scale * cost.gradient(scale * v)),
            np.clip(0, cost.lower, cost.upper) / scale,
            jac=True,
            method="SLSQP",
            bounds=Bounds(cost.lower / scale, cost.upper / scale),
            constraints=[LinearConstraint(integrals, [-np.inf, 100], [2000, np.inf])],
            options={"ftol": 1e-12, "maxiter": 1000},
        )
    for algorithm in ("reduced", "block", "direct"):
        assert dcp.solve(changed(problem, {"solver__algorithm": algorithm})).cost == pytest.approx(found.fun, rel=1e-7)


def test_two_integrals_are_held_at_once():
    limits = {"controls__coil__max_integral": 1, "controls__lamp__min_integral": 5000}
    levels = [dcp.solve(workshop(solver__algorithm=name, **limits)).levels[-1] for name in ("reduced", "direct")]
    for coil, lamp in ((level["controls"]["coil"], level["controls"]["lamp"]) for level in levels):
        assert (coil["integral"], lamp["integral"]) == pytest.approx((1, 5000))
        assert lamp["integral_multiplier"] < 0 < coil["integral_multiplier"]
    assert levels[0]["cost"] == pytest.approx(levels[1]["cost"], rel=1e-9)


@pytest.mark.quick
def test_smoothness_gives_the_formulas_control():
    """With y = Σ aₖ cos(kπx), the mode k of the control is damped by alpha + smoothness (kπ)²."""
    problem = dcp.Problem(
        mesh=SQUARE | {"n": 12},
        state={"reaction": 1},
        boundary={"rest": {"neumann": 0}},
        control={"kind": "neumann", "region": "top", "smoothness": 1e-3},
        observations={"top": {"region": "top", "target": "cos(pi*x)"}},
        cost={"alpha": 1e-2},
        method={"degree": 2},
    )
    decay = math.hypot(math.pi, 1)
    response = 1 / (decay * math.tanh(decay))
    amplitude = response / (response**2 + 1e-2 + 1e-3 * math.pi**2)
    result = dcp.solve(problem)
    level = result.levels[-1]
    assert not result.control.function_space.ufl_element().discontinuous
    assert level["control"]["max"] == pytest.approx(amplitude, rel=2e-4)
    assert level["cost"] == pytest.approx((1 - response * amplitude) / 4, rel=2e-4)
    assert level["observations"]["top"]["rms"] == pytest.approx((1 - response * amplitude) / 2**0.5, rel=1e-3)
    assert level["observations"]["top"]["uncontrolled"] == pytest.approx({"rms": 0.5**0.5, "largest": 1})


@pytest.mark.parametrize("method", METHODS)
def test_the_flow_through_a_slab_and_a_pipes_wall(method):
    tables = {
        "state": {"diffusion": 2},
        "boundary": {"right": {"dirichlet": 0}, "rest": {"neumann": 0}},
        "control": {"kind": "dirichlet", "region": "left", "space": "constant", "lower": 3, "upper": 3},
        "cost": {"target": 0, "alpha": 1},
        "method": {"name": method, "degree": 2},
    }
    mesh = SQUARE | {"lower": [1, 0], "upper": [2, 5], "n": [24, 12]}
    slab, pipe = (
        dcp.solve(dcp.Problem(mesh | {"coordinates": c}, **tables)).levels[-1] for c in ("cartesian", "cylindrical")
    )
    assert slab["flows"] == pytest.approx({"left": 30, "right": -30, "rest": 0}, abs=1e-9)
    flow = 2 * math.pi * 30 / math.log(2)
    assert pipe["flows"] == pytest.approx({"left": flow, "right": -flow, "rest": 0}, rel=1e-4, abs=1e-9)


@pytest.mark.quick
def test_a_corner_passes_no_flow_from_one_side_to_the_next():
    sides = {name: {"dirichlet": "x"} for name in ("left", "right", "top", "bottom")}
    control = {"kind": "distributed", "lower": 0, "upper": 0}
    problem = dcp.Problem(SQUARE | {"n": 3}, boundary=sides, control=control, cost={"target": 0, "alpha": 1})
    flows = dcp.solve(problem, method="cg").levels[-1]["flows"]
    assert flows == pytest.approx({"left": -1, "right": 1, "top": 0, "bottom": 0}, abs=1e-12)


def test_a_sensor_on_a_jump_reads_the_mean():
    points = [[0.5, 0.5], [0.5, 0.3], [0, 0.5]]
    result = dcp.solve(workshop(n=2, observations__probes__points=(0.1 * np.array(points)).tolist()))
    mesh = result.state.function_space.mesh
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, :2]
    for point, value, count in zip(
        0.1 * np.array(points), result.levels[-1]["observations"]["probes"]["values"], (6, 2, 3), strict=True
    ):
        inside = np.linalg.solve(
            (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1), (point - corners[:, 0])[:, :, None]
        )
        cells = np.flatnonzero((inside.min(axis=(1, 2)) > -1e-12) & (inside.sum(axis=(1, 2)) < 1 + 1e-12))
        values = result.state.eval(np.tile([*point, 0], (len(cells), 1)), cells.astype(np.int32))
        assert len(cells) == count and np.ptp(values) > 1e-6 and value == pytest.approx(values.mean(), rel=1e-12)


def test_the_true_range_of_a_quadratic_control():
    problem = dcp.Problem(
        {"shape": "interval", "n": 8},
        control={"kind": "distributed", "space": "continuous", "degree": 2, "lower": 0, "upper": 25},
        cost={"target": "where(x < 0.45, 1, 0)", "alpha": 1e-4},
    )
    result = dcp.solve(problem)
    figures, cells = result.levels[-1]["control"], result.control.function_space.dofmap.list
    left, right, middle = result.control.x.array[cells].T[:, :, None]
    t = np.linspace(0, 1, 10_001)
    values = left * (1 - t) * (1 - 2 * t) + right * t * (2 * t - 1) + middle * 4 * t * (1 - t)
    assert (figures["min"], figures["max"]) == (0, 25) and values.max() - values.min() > 25.5
    assert (figures["true_min"], figures["true_max"]) == pytest.approx((values.min(), values.max()), abs=0.01)


@pytest.mark.parametrize("method", ["sipg", "hdg"])
def test_a_source_on_the_axis_is_a_point_in_space(method):
    """Its state is 1/(4πr), which the boundary is given too."""
    potential = "1/(4*pi*hypot(x, y - 0.5))"
    problem = dcp.Problem(
        mesh=SQUARE | {"coordinates": "cylindrical"},
        state={"point_sources": [{"at": [0, 0.5], "strength": 1}]},
        boundary={"rest": {"dirichlet": potential}},
        control={"kind": "distributed", "lower": 0, "upper": 0},
        observations={"p": {"points": [[0.3, 0.3], [0, 0.9], [0.71, 0.52]], "target": potential}},
        cost={"alpha": 1},
        method={"name": method, "degree": 2},
    )
    result = dcp.solve(problem)
    sensors = result.levels[-1]["observations"]["p"]
    assert sensors["values"] == pytest.approx(sensors["targets"], rel=1e-3)
    assert result.levels[-1]["flows"] == pytest.approx({"rest": -1})
    assert result.trace is None or np.abs(result.trace.x.array).max() < 10 * result.state.x.array.max()


def test_sensors_from_a_mesh_file_and_a_csv_on_curved_cells(tmp_path):
    """The state is x, which curved cells hold exactly."""
    mesh = write_plate(tmp_path / "plate.msh", order=2, hole=True, points={"spots": [[0.5, 0.76], [1.5, 0.2]]})
    (tmp_path / "readings.csv").write_text("name;x;y;T\nrim;0,75;0,5;1\nfar;1,9;0,1;2\n")
    problem = dcp.Problem(
        mesh={"file": mesh},
        boundary={"rest": {"dirichlet": "x"}},
        control={"kind": "distributed", "lower": 0, "upper": 0},
        observations={"a": {"points": "spots", "target": 0}, "b": {"points": {"file": tmp_path / "readings.csv"}}},
        cost={"alpha": 1},
        method={"name": "cg", "degree": 2},
    )
    options = {"marking": "uniform", "checkpoint": tmp_path / "checkpoint"}
    dcp.adapt(problem, max_cells=1, **options)
    a, b = dcp.adapt(problem, max_steps=1, resume=True, **options).levels[-1]["observations"].values()
    assert a["values"] == pytest.approx([0.5, 1.5]) and b["names"] == ["rim", "far"]
    assert b["residuals"] == pytest.approx([-0.25, -0.1])
    with pytest.raises(dcp.InputError, match=r"\(0\.74, 0\.5\) lies outside the mesh"):
        dcp.solve(problem.replace({"observations.a.points": [[0.74, 0.5]]}))
