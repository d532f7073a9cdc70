"""Interpolation between scattered points."""

import numpy as np
import pytest

from dcp.measured.measurements import read_measurements


@pytest.fixture
def data(tmp_path):
    def data(points, values, digits=17):
        header = ",".join([*"xyz"[: points.shape[1]], "T"])
        np.savetxt(tmp_path / "t.csv", np.column_stack([points, values]), f"%.{digits}g", ",", header=header)
        return read_measurements(tmp_path / "t.csv", None, points.shape[1])

    return data


def grid(*counts):
    return np.stack(np.meshgrid(*(np.linspace(0, 1, count) for count in counts)), -1).reshape(-1, len(counts))


def cloud(dimension, count=200):
    return np.vstack([grid(*[2] * dimension), np.random.default_rng(0).random((count, dimension))])


def linear(points):
    return 1 + points @ [2, -1, 0.5][: points.shape[1]]


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), ([1e3, 1e-6, 1], 0), (1e-9, 0), (10, 5e6)])
@pytest.mark.quick
def test_a_linear_function_is_exact_up_to_the_hull(data, dimension, scale, shift):
    scale = np.broadcast_to(scale, 3)[:dimension]
    points, wanted = cloud(dimension), grid(*[7] * dimension) * (1 + 2e-13) - 1e-13
    field = data(points * scale + shift, linear(points))
    values, distances = field.at(wanted * scale + shift)
    assert values == pytest.approx(linear(wanted), abs=1e-8)
    assert not distances.any() and not field.by_cell
    assert [part.shape for part in field.at(np.empty((0, dimension)))] == [(0,), (0,)]


@pytest.mark.parametrize("points", [cloud(2), grid(3, 4)], ids=["cloud", "grid"])
def test_outside_the_nearest_datum_is_used(data, points):
    values, distances = data(points, linear(points)).at(np.array([[1.3, 1.4], [0.5, 0.5]]))
    assert values == pytest.approx([2, 1.5])
    assert distances == pytest.approx([0.5, 0])


@pytest.mark.quick
def test_a_shuffled_uneven_grid_is_not_triangulated(data, monkeypatch):
    monkeypatch.setattr("scipy.spatial.Delaunay", None)
    generator = np.random.default_rng(1)
    points = generator.permutation(grid(4, 5, 3) ** 2) + generator.normal(0, 1e-16, (60, 3))
    assert data(points, points.prod(axis=1)).at(cloud(3))[0] == pytest.approx(cloud(3).prod(axis=1))


@pytest.mark.parametrize("digits", [17, 6])
@pytest.mark.parametrize(
    "span", [[[1, 0]], [[0.6, np.pi / 4]], [[1, 0.7, 1 / 3]], [[1, 0, 0], [0, 1, 0]], [[1, 0, 1 / 3], [0, 1, 2**0.5]]]
)
def test_points_on_a_line_or_a_plane(data, span, digits):
    span = np.array(span)
    along, wanted = grid(*[41] * len(span)), cloud(len(span), 30)
    field = data(0.25 + along @ span, np.sin(3 * along.sum(axis=1)), digits)
    values, distances = field.at(0.25 + wanted @ span)
    assert values == pytest.approx(np.sin(3 * wanted.sum(axis=1)), abs=4e-3)
    assert not distances.any()
    assert field.at(0.25 + 0.1 * np.linalg.svd(span)[2][-1:])[1] == pytest.approx(0.1)


def test_a_rounded_slanted_edge_joins_no_distant_points(data):
    turn = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    points, edge = grid(41, 41), grid(300, 2)
    values, distances = data(points @ turn, np.sin(6 * points[:, 0]), digits=6).at(edge @ turn)
    assert values == pytest.approx(np.sin(6 * edge[:, 0]), abs=4e-3)
    assert not distances.any()


def test_points_around_the_boundary(data):
    points, wanted = (p[np.abs(p - 0.5).max(axis=1) == 0.5] for p in (grid(41, 41), grid(30, 30)))
    values, distances = data(points, np.sin(3 * points.sum(axis=1))).at(wanted)
    assert values == pytest.approx(np.sin(3 * wanted.sum(axis=1)), abs=1e-3)
    assert not distances.any()


def test_one_point(data):
    values, distances = data(np.array([[1.0, 2.0]]), [7]).at(np.array([[1.0, 2.0], [1.0, 0.0]]))
    assert (values.tolist(), distances.tolist()) == ([7, 7], [0, 2])
