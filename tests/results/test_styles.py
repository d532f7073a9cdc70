"""The options of pictures, the views in 3D, and the problem's labels."""

import functools
import itertools
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import dcp
from dcp.discretize.reuse import matrix_settings
from dcp.mesh.grid import Grid
from dcp.parallel import ALONE
from dcp.problem.model import spec_of
from dcp.results.contents import label_of
from dcp.results.moments import Moment
from dcp.results.pictures.fields import sheet
from dcp.results.pictures.fields.camera import OBLIQUE, Camera
from dcp.results.pictures.fields.faces import Faces
from dcp.results.pictures.fields.painter import Painter
from dcp.results.pictures.fields.scenes import Scene
from dcp.results.pictures.fields.shapes import Body
from dcp.results.pictures.picture import Picture, new_figure
from dcp.results.pictures.style import styled_graph
from dcp.results.reference_cell import ReferenceCell
from dcp.studies.resume import fingerprint
from results.common import LID, call_dcp, cube, length, segments
from support import TESTS, require_rendering, run_dcp
from workloads import distributed


def plate_problem():
    return distributed(1e-2, 4, "sipg", cost__target="x*(2-x)*y").replace(
        {
            "regions": {"strip": "x < 0.25", "upwards": "ny > 0"},
            "observations.probes": {"points": [[0.3, 0.4], [0.7, 0.6]], "target": [1, -2]},
            "labels": {"state": "$T$ (K)", "control": "heating (W/m³)", "length": "m"},
        }
    )


@functools.cache
def plate():
    return dcp.solve(plate_problem())


def bar_of(picture):
    return picture.figure.axes[0].child_axes[0]


def cube_mesh():
    mesh = cube().grid("mesh")
    cells = mesh.cell_connectivity.reshape(mesh.n_cells, -1)
    point_data = {name: np.asarray(values) for name, values in mesh.point_data.items()}
    cell_data = {name: np.asarray(values) for name, values in mesh.cell_data.items()}
    return Grid(np.asarray(mesh.points), cells, int(mesh.celltypes[0]), point_data, cell_data)


def scene_of(values, **style):
    """The cube's mesh, with a field of the test's own."""
    mesh = cube_mesh()
    grid = Grid(mesh.points, mesh.cells, mesh.cell_type, {"state": values(*mesh.points.T)})
    return Scene(grid, "state", Body(mesh, 3), style, None, None)


def test_labels_are_flat_and_round_trip():
    problem = dcp.load_problem("mould", {"labels": {"State": "T", "controls": {"h1": "a"}, "controls.h2": "b"}})
    problem = problem.replace({"labels.controls.h2": "c", 'labels."controls.h3"': "d", "labels.controls.h1": None})
    expected = {"state": "T", "controls.h2": "c", "controls.h3": "d"}
    assert spec_of(problem).settings.labels == tomllib.loads(problem.to_toml())["labels"] == expected


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"stat": "T"}, 'Did you mean "state"'),
        ({"time": "s"}, 'Did you mean "t"'),
        ({"h1": "W"}, 'Did you mean "controls.h1"'),
        ({"controls": {"h9": "W"}}, 'unknown key "controls.h9"'),
        ({"r": "m"}, "The keys here are"),
        ({"state": 3}, "labels.state: must be"),
        ({"controls": {"h1": "a"}, "controls.h1": "b"}, "twice"),
    ],
)
def test_wrong_labels(labels, message):
    with pytest.raises(dcp.InputError, match=message):
        dcp.load_problem("mould", {"labels": labels})


def test_labels_change_neither_a_checkpoint_nor_the_matrices():
    plain, labelled = distributed(1e-2, 4), distributed(1e-2, 4, labels__state="T")
    assert fingerprint(plain) == fingerprint(labelled)
    assert matrix_settings(spec_of(plain)) == matrix_settings(spec_of(labelled))


def test_pictures_take_the_problems_labels():
    require_rendering()
    labels = {name: bar_of(plate().plot(name, dpi=30)).get_ylabel() for name in ("target", "misfit", "control")}
    assert labels == {"target": "target $T$ (K)", "misfit": "misfit of $T$ (K)", "control": "heating (W/m³)"}
    assert plate().plot("mesh").figure.axes[0].get_xlabel() == "$x$ (m)"
    assert label_of(plate().summary, "adjoint", "p") == "p"


def test_range_size_contours_outlines_and_sensors(tmp_path):
    require_rendering()
    options = {"label": r"$\nonsense$", "range": (0.2, 0.6), "cmap": "gray", "size": (4, 6), "dpi": 60}
    picture = plate().plot("target", tmp_path / "a.png", contours=[0.5], outlines=True, sensors=True, **options)
    assert (bar_of(picture).get_xlabel(), bar_of(picture).get_xlim()) == (r"\$\nonsense\$", (0.2, 0.6))
    assert int.from_bytes((tmp_path / "a.png").read_bytes()[16:20]) == approx(240, abs=4)
    image = np.asarray(picture.figure.axes[0].images[0].get_array())
    assert np.ptp(image, axis=2).max() == 0 and image[len(image) // 2, 8].max() == 0
    x, y = segments(picture, "contours").reshape(-1, 2).T
    assert x * (2 - x) * y == approx(0.5, abs=0.03)
    inner = [ends for ends in segments(picture, "outlines") if np.allclose(ends[:, 0], 0.25)]
    assert length(np.array(inner)) == approx(2)  # the rims of both regions
    values = plate().levels[-1]["observations"]["probes"]["values"]
    texts = [text.get_text() for text in picture.figure.axes[0].texts]
    assert texts == [f"1\nΔ {values[0] - 1:+.3g}", f"2\nΔ {values[1] + 2:+.3g}"]


def test_a_mesh_is_vectors_and_a_pdf_has_no_type_3_font(tmp_path, monkeypatch):
    picture = plate().plot("mesh", tmp_path / "mesh.pdf")
    assert length(segments(picture, "cells")) == approx(10 + 4 * 2**0.5)
    content = (tmp_path / "mesh.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content and b"/Subtype /Image" not in content
    monkeypatch.setattr(sheet, "MOST_VECTORS", 10)
    plate().plot("mesh", tmp_path / "mesh.pdf")
    assert b"/Subtype /Image" in (tmp_path / "mesh.pdf").read_bytes()


def test_long_tick_labels_do_not_overlap():
    picture = Picture(new_figure())
    picture.figure.subplots().plot([-0.00123, 0.00123], [0, 1])
    styled_graph(picture, {"size": (3, 2)}).figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in picture.figure.axes[0].get_xticklabels()]
    assert len(boxes) > 1 and all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_slices_pass_through_the_extreme_value_or_where_they_are_put():
    def peak(x, y, z):
        return -np.exp(-9 * ((x - 1) ** 2 + y**2 + (z - 0.5) ** 2))

    scene = scene_of(peak)
    assert [at for _, at in scene.planes] == approx([1, 0, 0.5], abs=1e-3)
    assert scene.shown["state"].min() == approx(-1, abs=0.01)
    placed = scene_of(peak, slices={"x": [0, 1], "z": [None]})
    assert np.array(placed.planes) == approx(np.array([[0, 0], [0, 1], [2, 0.5]]), abs=1e-3)
    assert placed.shown.area == approx(3)


def test_an_animation_keeps_the_slices_of_its_greatest_value():
    class Moving:
        comm = ALONE
        times = np.arange(3.0)

        def grid_names(self):
            return ["state", "mesh"]

        def varies(self, name):
            return name == "state"

        def grid(self, name, frame=-1):
            mesh = cube_mesh()
            bump = np.exp(-np.sum((mesh.points - [frame / 2, 0, 1]) ** 2, axis=1)) * [1, 3, 2][frame]
            return Grid(mesh.points, mesh.cells, mesh.cell_type, {"state": bump})

    painter = Painter(cube().summary, Moving(), "state", {})
    painter.fix_scale([Moment(frame) for frame in range(3)])
    assert painter.extreme == approx([0.5, 0, 1], abs=1e-3) and painter.span[1] == approx(3)


def test_a_boundary_has_its_own_range():
    lid = scene_of(lambda x, y, z: x + 10 * z, boundary=LID)
    assert (lid.shown.area, lid.colours.low, lid.colours.high) == approx((1, 10, 11))
    assert scene_of(lambda x, y, z: x, surface=True).shown.area == approx(6)


@pytest.mark.parametrize(("cell_type", "count", "normals"), [(10, 4, 4), (71, 10, 4), (12, 8, 6), (72, 27, 6)])
def test_faces_are_numbered_as_in_dolfinx(cell_type, count, normals):
    import basix

    cell = basix.CellType.tetrahedron if normals == 4 else basix.CellType.hexahedron
    faces = Faces(Grid(ReferenceCell(cell_type, count).nodes, np.arange(count)[None], cell_type))
    assert faces.centres[0] == approx(basix.geometry(cell)[basix.topology(cell)[2]].mean(axis=1))


def test_hidden_lines_are_left_out():
    require_rendering()
    edges = segments(cube().plot("mesh", dpi=100), "edges")
    seen = Camera(OBLIQUE, np.zeros(3), np.ones(3)).frame[:2]
    assert length(edges) == approx(3 * np.linalg.norm(seen, axis=0).sum(), rel=0.02)  # 9 of the 12
    picture = cube().plot("state", camera=(-90, 0), surface=True, dpi=30)
    texts = [text.get_text() for text in picture.figure.axes[0].child_axes[1].texts]
    assert "$x$" in texts and "$z$" in texts and "$y$" not in texts and texts.count("1.0") == 2


@pytest.mark.parametrize(
    ("result", "name", "options", "message"),
    [
        (plate, "state", {"colormap": "gray"}, 'no option "colormap"'),
        (plate, "state", {"cmap": "infern"}, 'Did you mean "inferno"'),
        (plate, "state", {"range": (2, 1)}, "range: the low end comes first"),
        (plate, "state", {"range": (0, np.nan)}, "range: expected two numbers"),
        (plate, "state", {"size": (800, 600)}, "inches"),
        (plate, "state", {"dpi": 1e5}, "pixels across"),
        (plate, "state", {"contours": 450}, "write 450.0"),
        (plate, "state", {"outlines": "no"}, "True or False"),
        (plate, "state", {"camera": (0, 0)}, "camera: this does not apply to the picture of state in 2D"),
        (plate, "control", {"contours": 5}, "constant in each cell"),
        (plate, "mesh", {"range": (0, 1)}, "range: this does not apply"),
        (plate, "active_set", {"cmap": "gray"}, "cmap: this does not apply"),
        (cube, "state", {"surface": True, "boundary": "top"}, "contradict"),
        (cube, "state", {"boundary": "tp"}, 'Did you mean "top"'),
        (cube, "state", {"slices": {"x": 2}}, "x = 2 is outside the mesh"),
        (cube, "state", {"slices": {"w": 0}}, "slices: expected"),
        (cube, "state", {"sensors": True}, "has none"),
        (cube, "control", {"slices": {"x": 0.5}}, "does not apply to the picture of control on facets"),
    ],
)
def test_what_is_refused(result, name, options, message):
    with pytest.raises(dcp.InputError, match=re.escape(message)):
        result().plot(name, **options)


def test_an_older_result_has_no_outlines():
    with pytest.raises(dcp.InputError, match="stored no regions"):
        dcp.load_result(TESTS / "results/format-1/result").plot("mesh", outlines=True)


def test_the_usual_pictures_take_what_they_can(tmp_path):
    require_rendering()
    folder = plate().save(tmp_path / "plate")
    options = ["--label", "Tzz", "--range", -1, 1, "--contours", "0.01,0.02", "--cmap", "gray", "--dpi", 30]
    files = json.loads(run_dcp("plot", folder, *options, "--format", "svg", "--json").stdout)["files"]
    assert len(files) > 5 and [file for file in files if "Tzz" in Path(file).read_text()] == files[:1]
    refused = call_dcp("plot", folder, "--slice", "z=0.5", "--output", tmp_path / "none")
    assert refused.returncode == 2 and "does not apply" in refused.stderr and not (tmp_path / "none").exists()
