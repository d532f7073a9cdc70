"""What the pictures show, read back from their pixels and lines."""

import re
import socket

import numpy as np
import pytest
from matplotlib import colormaps

import dcp
from dcp.mesh.grid import Grid
from dcp.results.pictures.choice import usual_names
from dcp.results.pictures.fields.curves import arc_lengths
from dcp.results.pictures.fields.shapes import Body
from manufactured import manufactured
from support import require_rendering
from workloads import box, dirichlet, distributed


def shown_values(picture, points):
    """Turn the colours at these points back into values, by the picture's own axes and colour bar."""
    axes = picture.figure.axes[0]
    image, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
    rows = ((top - points[:, 1]) / (top - bottom) * image.shape[0]).astype(int)
    columns = ((points[:, 0] - left) / (right - left) * image.shape[1]).astype(int)
    scale = 255 * colormaps["viridis"](np.linspace(0, 1, 256))[:, :3]
    nearest = np.linalg.norm(np.asarray(image)[rows, columns, None, :3] - scale, axis=2).argmin(axis=1)
    return np.linspace(*axes.child_axes[0].get_ylim(), 256)[nearest]


def lines_of(picture, index=0):
    return {line.get_label(): line.get_xydata() for line in picture.figure.axes[index].lines}


def test_a_cubic_on_two_cells_is_drawn_as_a_cubic():
    require_rendering()
    result = dcp.solve(distributed(1, [1, 1], "sipg", method__degree=3, mesh__upper=[2, 1], cost__target="x*(2-x)*y"))
    points = np.random.default_rng(0).uniform(0.02, 0.98, (200, 2)) * [2, 1]
    x, y = points.T
    assert shown_values(result.plot("target"), points) == pytest.approx(x * (2 - x) * y, abs=0.015)


def test_the_colour_bar_reaches_a_peak_between_the_nodes():
    require_rendering()
    result = dcp.solve(distributed(1, [1, 1], "sipg", method__degree=3, cost__target="4*x*(1 - x)"))
    assert shown_values(result.plot("target"), np.array([[0.5, 0.3]])) == pytest.approx(1, abs=0.015)


def test_jumps_stay_jumps():
    require_rendering()
    result = dcp.solve(distributed(1e-2, 4))
    grid = result.grid("control")
    corners = grid.points[grid.cell_connectivity.reshape(-1, 3), :2]
    near_corners = (0.9 * corners + 0.1 * corners.mean(axis=1, keepdims=True)).reshape(-1, 2)
    values = grid["control"][grid.cell_connectivity]
    assert shown_values(result.plot("control"), near_corners) == pytest.approx(values, abs=np.ptp(values) / 100)


def test_a_boundary_control_runs_anticlockwise_with_its_bounds():
    result = dcp.solve(dirichlet(1e-2, 4, control__lower="x + 2*y + 5", control__upper=20))
    lines = lines_of(result.plot("boundary"))
    arc, control = lines["control"][np.isfinite(lines["control"][:, 0])].T
    assert control == pytest.approx(np.interp(arc, [0, 1, 2, 3, 4], [5, 6, 8, 7, 5]))
    np.testing.assert_allclose(lines["lower bound"], lines["control"])
    np.testing.assert_allclose(lines["active set"], lines["control"])
    assert np.nanmin(lines["upper bound"][:, 1]) == pytest.approx(20)


@pytest.mark.parametrize("seed", range(5))
def test_arc_length_ignores_the_order_and_direction_of_cells(seed):
    ring = np.array([[5, 0, 0], [6, 0, 0], [6, 2, 0], [5, 2, 0]])
    segments = np.array([[[0, 0, 0], [0, 1, 0]], [[0, 1, 0], [3, 1, 0]], *zip(ring, np.roll(ring, -1, 0), strict=True)])
    starts, random = np.array([0, 1, 4, 5, 7, 8]), np.random.default_rng(seed)
    order, flipped = random.permutation(6), random.random(6) < 0.5
    cells = np.where(flipped[:, None], [1, 0], [0, 1]) + 2 * order[:, None]
    lengths, breaks = arc_lengths(Grid(segments.reshape(-1, 3).astype(float), cells, 3))
    assert breaks == pytest.approx([4, 10])
    assert np.where(flipped, lengths[:, -1], lengths[:, 0]) == pytest.approx(starts[order])


@pytest.mark.parametrize(
    ("method", "kind", "dimension", "further"),
    [
        ("sipg", "dirichlet", 1, []),
        ("hdg", "neumann", 2, ["flux", "trace", "rank", "error_state_l2", "active_set"]),
        ("cg", "dirichlet", 3, []),
    ],
)
@pytest.mark.usefixtures("coarse_rendering")
def test_every_field_has_a_picture(tmp_path, method, kind, dimension, further):
    require_rendering()
    result = dcp.solve(manufactured(method, kind, dimension, n=2), estimate=dimension < 3)
    for name in [*usual_names(result.summary), *further]:
        axes = result.plot(name, tmp_path / "picture.png").figure.axes[0]
        if axes.images:
            assert np.mean(np.asarray(axes.images[0].get_array()).min(axis=2) < 250) > 0.05, name
        else:
            assert np.isfinite(axes.lines[0].get_ydata()).any(), name
        assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_convergence_has_the_errors_and_their_slopes(tmp_path):
    result = dcp.study(manufactured("sipg", "distributed", n=8), 3, estimate=True)
    lines = lines_of(result.plot(file=tmp_path / "graph.svg"))
    expected = [[level["h"], level["errors"]["state_l2"]] for level in result.levels]
    np.testing.assert_allclose(lines[r"$\|y - y_h\|_{L^2}$"], expected)
    for slope in (1, 2):
        assert np.polyfit(*np.log(lines[f"slope {slope}"]).T, 1)[0] == pytest.approx(slope)
    assert "<svg" in (tmp_path / "graph.svg").read_text()
    (effectivity, _) = lines_of(result.plot("effectivity")).values()
    assert list(effectivity[:, 1]) == [level["effectivity"] for level in result.levels]


def test_comparisons_and_sweeps():
    compared = dcp.compare(distributed(1e-2, 4), "cg,sipg")
    bars = {axes.get_ylabel(): [bar.get_height() for bar in axes.patches] for axes in compared.plot().figure.axes}
    assert bars["unknowns"] == [2 * 25 + 32, 2 * 96 + 32]
    swept = dcp.sweep(box(1e-2, 4), {"alpha": [1e-2, 1e-4], "control.upper": [1, 25]})
    assert list(lines_of(swept.plot())["control.upper = 25"][:, 1]) == [level["cost"] for level in swept.levels[:0:-2]]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("indicators", "--estimate"),
        ("effectivity", "exact solution"),
        ("sweep", "no sweep"),
        ("convergence", "study or adapt"),
        ("boundary", "It has: state"),
        ("upper", "no picture"),
    ],
)
def test_a_picture_that_the_result_lacks(name, message):
    with pytest.raises(dcp.InputError, match=message):
        dcp.solve(distributed(1e-2, 4)).plot(name)


@pytest.mark.usefixtures("coarse_rendering")
def test_jupyter_gets_a_view_and_an_image(monkeypatch):
    require_rendering()
    monkeypatch.setattr(socket, "socket", None)  # no server, and no download
    bundle = dcp.solve(distributed(1e-2, 4)).plot()._repr_mimebundle_()
    assert bundle["image/png"] in bundle["text/html"] and "<iframe srcdoc" in bundle["text/html"]
    assert not re.search(r"<script[^>]* src=|&lt;script[^&]* src=", bundle["text/html"])


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_the_ranks_shares_join_despite_round_off(size):
    corners = size * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]])
    points = np.vstack([corners[:4], corners[1:] + 4e-16 * size])
    mesh = Grid(points, np.arange(8).reshape(2, 4), 10)
    assert (Body(mesh, 3).skin.n_points, Body(mesh, 3).skin.n_cells) == (5, 6)
