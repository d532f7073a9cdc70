"""A study without an exact solution: errors against its finest level, their orders, and the extrapolated cost."""

import copy
import math
import signal

import basix
import numpy as np
import pytest

import dcp
from dcp.cli.terminal import describe
from dcp.mesh.cell_maps import CellMaps
from dcp.results.report import report
from dcp.solvers.optimizer import Optimizer
from dcp.studies.extrapolation import extrapolated
from round_shapes import write_shape
from support import on_ranks

ALPHA = 0.01
SINE_COST = ALPHA * 4 * math.pi**4 / (1 + ALPHA * 4 * math.pi**4) / 8


def sine(n=4, **settings):
    """The target is an eigenfunction, so the state is a multiple of it, and the cost is `SINE_COST`."""
    tables = {"control": {"kind": "distributed"}, "cost": {"target": "sin(pi*x)*sin(pi*y)", "alpha": ALPHA}}
    return dcp.Problem({"shape": "rectangle", "n": n}, method={"name": "sipg"}, **tables).replace(settings)


def plain(mesh, control=None, method="cg", **tables):
    tables = {"state": {"reaction": 1}, "cost": {"target": "1 + x^2", "alpha": 0.1}} | tables
    controls = {} if "controls" in tables else {"control": control or {"kind": "distributed"}}
    return dcp.Problem(mesh, method={"name": method}, solver={"tolerance": 1e-11}, **controls, **tables)


def distances(coarse, fine, cylindrical):
    """Return each field's L2 distance by `probe`, which searches for every point and knows of no parents."""
    mesh = fine.control.function_space.mesh
    maps, points, weights = CellMaps.of(mesh, slice(None)), [], []
    for point, weight in zip(
        *basix.make_quadrature(mesh.basix_cell(), 2 if mesh.topology.dim == 3 else 4), strict=True
    ):
        images, jacobians = maps.at(point)
        points.append(maps.origins + images)
        weights.append(weight * np.abs(np.linalg.det(jacobians)) * (2 * np.pi * points[-1][:, 0] if cylindrical else 1))
    one, other = coarse.probe(np.vstack(points)), fine.probe(np.vstack(points))
    return {name: math.sqrt(np.hstack(weights) @ (one[name] - other[name]) ** 2) for name in one}


@pytest.mark.parametrize(
    ("mesh", "control"),
    [
        ({"shape": "lshape", "n": 1, "diagonal": "crossed"}, {}),
        ({"shape": "parallelogram", "n": [2, 3], "angle": 1, "diagonal": "left"}, {"refine": 1}),
        ({"shape": "rectangle", "n": 2, "refine": 1, "coordinates": "cylindrical"}, {}),
        ({"shape": "box", "n": [1, 1, 2]}, {}),
        ({"recombine": True}, {}),
        ({"order": 2}, {}),
    ],
    ids=["crossed", "finer control", "cylindrical", "box", "quadrilaterals", "curved"],
)
@pytest.mark.filterwarnings("ignore:.*looks curved")
def test_errors_are_the_distances_to_the_finest_solution(tmp_path, mesh, control):
    if "shape" not in mesh:
        mesh = {"file": write_shape(tmp_path / "disc.msh", "disc", size=1, **mesh)}
    problem = plain(mesh, {"kind": "distributed", **control})
    coarse, result = dcp.solve(problem), dcp.study(problem, 3)
    expected = distances(coarse, result, "coordinates" in mesh)
    for name in ("state", "adjoint", "control"):
        assert result.levels[0]["errors"][f"{name}_l2"] == pytest.approx(expected[name], rel=1e-5)


def test_orders_and_the_extrapolated_cost():
    seen = []
    result = dcp.study(sine(8), 4, on_level=lambda level: seen.append(copy.deepcopy(level)))
    first, rates, limit = result.levels[0], result.levels[-1]["rates"], result.summary["extrapolation"]
    assert result.summary["errors_against"] == "finest" and result.errors == {}
    assert rates == pytest.approx({name: 1 if name.endswith(("semi", "energy")) else 2 for name in rates}, abs=0.1)
    assert rates.keys() == first["errors"].keys() >= {"cost", "state_l2", "state_h1_semi", "adjoint_l2", "control_l2"}
    assert first["errors"]["cost"] == abs(first["cost"] - result.cost)
    assert abs(limit["cost"] - SINE_COST) < abs(result.cost - SINE_COST) / 20
    assert (limit["order"], limit["doubt"]) == (pytest.approx(rates["cost"]), None)
    assert seen == [level | {"errors": {}} for level in result.levels]


def test_the_norms_are_those_against_an_exact_solution():
    """The finest level has an eighth of the first one's h, so it stands in well for the exact solution."""
    first = dcp.study(sine(), 4, method="hdg").levels[0]
    share = 1 / (1 + ALPHA * 4 * math.pi**4)
    mode = "sin(pi*x)*sin(pi*y)"
    known = {"exact.state": f"{share}*{mode}", "exact.adjoint": f"{-ALPHA * 2 * math.pi**2 * share}*{mode}"}
    exact = dcp.study(sine(**known), 1, method="hdg")
    assert exact.summary["errors_against"] == "exact" and "extrapolation" not in exact.summary
    del first["errors"]["cost"]
    assert first["errors"] == pytest.approx(exact.errors, rel=0.03) and "adjoint_flux" in exact.errors


def several_kinds():
    """Return the first errors and the last rates of problems with every kind and space of control."""
    square, insulated = {"shape": "rectangle", "n": 4}, {"rest": {"neumann": 0}}
    smooth = {"target": "cos(pi*x)*cos(pi*y) + cos(pi*x)", "alpha": 0.1}
    controls = {
        "power": {"kind": "distributed", "region": "west", "space": "constant"},
        "spread": {"kind": "distributed", "region": "east", "space": "quadrature"},
        "flux": {"kind": "neumann", "region": "top"},
    }
    halves = {"west": "x < 0.5", "east": "x > 0.5"}
    problems = {
        "several": plain(square, None, "hdg", controls=controls, regions=halves, boundary=insulated, cost=smooth),
        "energy": plain(square, {"kind": "dirichlet"}, cost=smooth | {"norm": "energy"}),
        "not nested": plain(square | {"diagonal": "crossed"}, {"kind": "distributed", "refine": 1}),
        "points": plain({"shape": "interval", "n": 8}, {"kind": "neumann"}, "ldg"),
    }
    studies = {name: dcp.study(problem, 3).levels for name, problem in problems.items()}
    return {name: (levels[0]["errors"], levels[-1]["rates"]) for name, levels in studies.items()}


def test_every_kind_of_control_on_one_and_two_ranks():
    serial, parallel = several_kinds(), on_ranks(2, several_kinds)
    for name, (errors, rates) in serial.items():
        assert parallel[name][0] == pytest.approx(errors, rel=1e-5), name
        assert 1.7 < rates["control_l2"] < (4.3 if name == "points" else 2.3), name
    assert serial["energy"][1]["control_h1_semi"] == pytest.approx(1, abs=0.15)


def pinned_controls(file):
    """Bounds fix each control at a linear function. The cells that stand for the round region change with the level."""
    pinned = {"lower": "x + 2*y", "upper": "x + 2*y"}
    spot = {"spot": "x^2 + y^2 < 0.4"}
    problems = [
        plain({"shape": "rectangle", "n": 2}, {"kind": "distributed", "region": "spot", **pinned}, regions=spot),
        plain({"file": file}, {"kind": "neumann", "space": "continuous", "degree": 2, **pinned}),
    ]
    return [dcp.study(problem, 2).levels for problem in problems]


def test_a_control_is_compared_where_both_levels_have_it_on_three_ranks(tmp_path):
    in_cells, on_faces = on_ranks(3, pinned_controls, write_shape(tmp_path / "ball.msh", "ball", size=1, order=2))
    assert in_cells[0]["control"]["integral"] != pytest.approx(in_cells[1]["control"]["integral"], rel=0.01)
    for levels in (in_cells, on_faces):
        assert levels[0]["errors"]["control_l2"] < 1e-13 < 1e-5 < levels[0]["errors"]["state_l2"]


def power_law(order, count=4):
    return [1 + 2.0 ** (-order * level) for level in range(count)]


@pytest.mark.parametrize(
    ("costs", "limit", "doubt"),
    [
        (power_law(4 / 3), 1, None),
        ([5, 1, 1 + 1e-13, 1], 1, None),
        ([2, 1], None, "three levels"),
        ([2, 1, 1.1], None, "change sign"),
        ([1, 2, 3], None, "do not shrink"),
        ([2, 1, 1], None, "solver's accuracy"),
        (power_law(0.2), 1, "hardly shrink"),
        (power_law(7), 1, "too high"),
        ([0, *power_law(2, 3)], 1, "changed sign"),
        ([3.2, *power_law(2, 3)], 1, "not settled"),
    ],
)
def test_extrapolation_says_when_it_cannot_be_trusted(costs, limit, doubt):
    found = extrapolated(costs, 1, 1e-10)
    assert found["cost"] == (limit and pytest.approx(limit))
    assert doubt in found["doubt"] if doubt else found["doubt"] is None


def test_a_study_that_ends_early_has_the_figures_of_a_shorter_one(monkeypatch):
    def after_three(action):
        return lambda level: action() if level["cells"] == 512 else None

    def fail(*_):
        raise dcp.SolverError("no convergence.")

    shorter = dcp.study(sine(), 3)
    with pytest.raises(dcp.Interrupted) as interrupted:
        dcp.study(sine(), 5, on_level=after_three(lambda: signal.raise_signal(signal.SIGINT)))
    with pytest.raises(dcp.SolverError, match="level 4") as failed:
        dcp.study(sine(), 5, on_level=after_three(lambda: monkeypatch.setattr(Optimizer, "minimize", fail)))
    for result in (interrupted.value.result, failed.value.result):
        assert result.summary["extrapolation"] == pytest.approx(shorter.summary["extrapolation"])
        assert result.levels[0]["errors"] == pytest.approx(shorter.levels[0]["errors"])


def test_all_views_show_the_errors_as_against_the_finest_level(tmp_path, monkeypatch):
    result = dcp.load_result(dcp.study(sine(), 3).save(tmp_path / "result"))
    error, rate = result.levels[0]["errors"]["state_l2"], result.levels[2]["rates"]["state_l2"]
    monkeypatch.setattr("dcp.results.report.usual_names", lambda _: ["convergence"])
    printed, page, table = describe(result.summary), report(result), result.table()
    for text in (printed, page, str(table), table.to_markdown()):
        assert f"{error:.3e}" in text and f"{rate:.2f}" in text and "against the finest level" in text
    assert all(f"cost {result.summary['extrapolation']['cost']:.10g}, which is" in text for text in (printed, page))
    assert max(map(len, printed.splitlines())) <= 100
    assert repr(error) in table.to_csv()
    axes = result.plot("convergence").figure.axes[0]
    lines = {line.get_label(): line.get_ydata() for line in axes.lines}
    assert lines[r"$\|y - y_h\|_{L^2}$"][0] == error and {"slope 1", "slope 2"} <= lines.keys()
    assert axes.get_ylabel() == "error against the finest level"
