"""A result's fields at points, from Python and from the command line."""

import csv
import json
import sys

import numpy as np
import pytest
from dolfinx import geometry

import dcp
from dcp.results.pictures.graphs.profile import profile
from heated import SENSORS, heated, rod
from results.common import call_dcp
from support import TESTS, run, run_dcp

POINTS = [[-0.7, 0.1], [0.6, 0.3], [0.2, 1.0], *SENSORS]


@pytest.fixture(scope="module")
def result():
    return dcp.solve(heated())


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("probe") / "result")


def evaluated(function, point):
    mesh, at = function.function_space.mesh, np.array([[*point, 0]])
    boxes = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9), at)
    (cell,) = geometry.compute_colliding_cells(mesh, boxes, at).array
    return function.eval(at, [cell]).item()


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name, values in expected.items():
        assert np.array(found[name], dtype=float) == pytest.approx(values, abs=1e-13, nan_ok=True), name


def test_each_field_has_values_where_it_lives(result):
    west, east, top = POINTS[:3]
    y, z = ([evaluated(field, point) for point in POINTS[:3]] for field in (result.state, result.adjoint))
    u, values, nan = result.controls, result.probe(POINTS[:3]), np.nan
    assert np.all(np.abs(values.pop("controls.sampled")) <= 0.5 + 1e-14)
    target = values["target"]
    assert target == pytest.approx([nan, 1.2, 1.2], abs=0.051, nan_ok=True)  # of 1 + xy, the linear interpolant
    expected = {"state": y, "adjoint": z, "target": target, "misfit": y - target}
    expected["controls.field"] = [evaluated(u["field"], west), nan, nan]
    expected["controls.wall"] = [nan, nan, evaluated(u["wall"], top)]
    expected["controls.heater"] = [nan, *[result.levels[-1]["controls"]["heater"]["value"]] * 2]
    expected["controls.fine"] = [nan, evaluated(u["fine"], east), evaluated(u["fine"], top)]
    assert_same(values, expected)


@pytest.mark.quick
def test_a_probe_at_a_sensor_gives_its_reading(result):
    values, sensors = result.probe(SENSORS), result.levels[-1]["observations"]["sensors"]
    assert values["state"] == pytest.approx(sensors["values"], rel=1e-13)
    assert values["target"] == pytest.approx([2, 1], rel=1e-13)
    assert values["misfit"] == pytest.approx(sensors["residuals"], abs=1e-13)


def test_an_observed_boundary_shows_its_own_target():
    problem = rod("cg", observations={"tip": {"region": "right", "target": 5}})
    values = dcp.simulate(problem, {"end": 1}).probe([0.5, 1])
    assert values["target"] == pytest.approx([0, 5])
    assert values["misfit"] == pytest.approx([0.5, -4])


@pytest.mark.parametrize(("method", "sign"), [("ldg", 1), ("hdg", -1)])
def test_the_flux_and_a_control_at_an_end(method, sign):
    values = dcp.simulate(rod(method), {"source": 2, "end": 1}).probe([0.3, 1])
    assert values["flux"] == pytest.approx(sign * np.array([[2.4], [1]]))
    assert values["controls.end"] == pytest.approx([np.nan, 1], nan_ok=True)


def test_stored_results_give_the_same_without_dolfinx(result, folder):
    script = (
        "import json, sys\n"
        "sys.modules.update(dict.fromkeys(['dolfinx', 'basix', 'ufl', 'mpi4py', 'petsc4py']))\n"
        "import dcp\n"
        f"print(json.dumps({{k: v.tolist() for k, v in dcp.load_result(sys.argv[1]).probe({POINTS}).items()}}))"
    )
    finished = run([sys.executable, "-c", script, folder])
    assert finished.returncode == 0, finished.stderr
    assert_same(json.loads(finished.stdout), result.probe(POINTS))


def test_a_folder_of_format_1():
    values = dcp.load_result(TESTS / "results/format-1/result").probe([[0, 0], [0.5, 0.5]])
    assert values["control"] == pytest.approx([1.2024580861225913, np.nan], rel=1e-13, nan_ok=True)
    assert values["flux"].shape == (2, 2)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (
            [[0, 0], [3, 0.5]],
            r"the point \(3, 0.5\) lies outside the mesh. The mesh reaches from \(-1, 0\) to \(1, 1\)",
        ),
        ([[0, 0, 0]], "2 coordinates each"),
        ([], "one or more points"),
        ("here", "2 coordinates each"),
        ([0, np.inf], "not finite"),
    ],
)
def test_refusals(result, points, message):
    with pytest.raises(dcp.InputError, match=message):
        result.probe(points)


def test_the_command_at_points(result, folder):
    expected = result.probe([[-0.7, 0.1], [0.2, 1]])
    arguments = "probe", folder, "--at", "-0.7,0.1", "--at", "0.2, 1"
    assert_same(json.loads(run_dcp(*arguments, "--json").stdout)["values"], expected)
    head, first, _ = call_dcp(*arguments).stdout.splitlines()
    assert head.split() == ["x", "y", *expected]
    assert first.split()[:3] == ["-0.7", "0.1", f"{expected['state'][0]:.7g}"]


def test_the_command_along_a_line_that_leaves_the_mesh(result, folder, tmp_path):
    arguments = "probe", folder, "--line", "-1.5,0.3", "-0.5,0.3", "--points", "3"
    rows = list(csv.DictReader(call_dcp(*arguments, "--format", "csv").stdout.splitlines()))
    assert [(row["distance"], row["x"]) for row in rows] == [("0.0", "-1.5"), ("0.5", "-1.0"), ("1.0", "-0.5")]
    assert rows[0]["state"] == ""
    assert float(rows[2]["state"]) == pytest.approx(result.probe([-0.5, 0.3])["state"][0], rel=1e-13)
    assert call_dcp(*arguments, "--graph", tmp_path / "line.svg").stdout == f"Wrote {tmp_path / 'line.svg'}\n"
    assert "<svg" in (tmp_path / "line.svg").read_text()


def test_the_graph_shows_the_values(result):
    points = np.linspace([-1.5, 0.3], [1, 0.3], 11)
    values = result.probe(points, allow_outside=True)
    panels = {axes.get_ylabel(): axes for axes in profile(points, values).figure.axes}
    assert list(panels) == ["state", "misfit", "control", "adjoint"]
    np.testing.assert_array_equal(panels["state"].lines[0].get_xydata().T, [points[:, 0], values["state"]])
    assert [text.get_text() for text in panels["control"].get_legend().texts] == ["field", "heater", "fine", "sampled"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give either points"),
        (["--at", "0.5"], '--at: "0.5" is not a point of this 2D result. Write it as in 0.5,0.5.'),
        (["--at", "0,-1"], "the point (0, -1) lies outside the mesh"),
        (["--at", "0,0", "--points", "5"], "--points applies only to --line"),
        (["--line", "0,0", "0,0"], "its two ends are the same point"),
    ],
)
def test_the_command_refuses(folder, arguments, message):
    finished = call_dcp("probe", folder, *arguments)
    assert (finished.returncode, finished.stdout, finished.stderr.count("\n")) == (2, "", 1)
    assert message in finished.stderr
