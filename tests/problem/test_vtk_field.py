"""Data from VTU files."""

import numpy as np
import pytest
import pyvista

import dcp
from dcp.measured.measurements import read_measurements

POINTS = np.vstack([np.random.default_rng(0).random((50, 3)), np.eye(3), [[0, 0, 0], [1, 1, 1], [0.3, 1, 0.7]]])


def box(dimension):
    counts = [4 if axis < dimension else 1 for axis in range(3)]
    grid = pyvista.ImageData(dimensions=counts, spacing=[1 / 3] * 3).cast_to_unstructured_grid()
    grid.point_data["T"] = grid.points @ [2.0, -1.0, 0.5]
    return grid


@pytest.fixture
def read(tmp_path, capfd):
    def read(grid, name=None, dimension=2):
        grid.save(tmp_path / "field.vtu")
        return read_measurements(tmp_path / "field.vtu", name, dimension)

    yield read
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize(("scale", "kind"), [(1, float), (1e-7, float), (700.7, np.float32)])
def test_point_values(read, d, scale, kind):
    grid = box(d).triangulate() if d > 1 else box(d)
    grid.points = (scale * grid.points).astype(kind)
    field = read(grid, dimension=d)
    values, distances = field.at(scale * POINTS[:, :d])
    assert values == pytest.approx(POINTS[:, :d] @ [2, -1, 0.5][:d], abs=1e-12 if kind is float else 1e-6)
    assert not distances.any() and not field.by_cell
    assert field.at(np.empty((0, d)))[0].shape == (0,)


@pytest.mark.quick
def test_cell_values_and_points_outside(read):
    grid = box(2).translate([0, 0, 5])
    grid.cell_data["k"] = np.arange(9)
    field, points = read(grid, "k"), np.array([[0.1, 0.1], [0.5, 0.9], [2, 0.5]])
    assert field.by_cell
    assert np.array(field.at(points)) == pytest.approx(np.array([[0, 7, 5], [0, 0, 7 / 6]]))
    assert np.array(read(grid, "t").at(np.array([[1.3, 1.4]]))).ravel() == pytest.approx([1, 0.5])


@pytest.mark.quick
def test_vectors_and_tensors_are_cut_to_the_dimension(read):
    grid = box(2)
    grid.point_data["b"] = grid.points * [1, 2, 3]
    grid.cell_data["K"], grid.cell_data["S"] = np.tile(np.arange(9), (9, 1)), np.tile(np.arange(6), (9, 1))
    assert read(grid, "b").at(POINTS[:, :2])[0] == pytest.approx(POINTS[:, :2] * [1, 2])
    assert read(grid, "K").at(POINTS[:1, :2])[0].tolist() == [[[0, 1], [3, 4]]]
    assert read(grid, "S").at(POINTS[:1, :2])[0].tolist() == [[[0, 3], [3, 1]]]


def test_cells_with_nan_are_not_covered(read):
    grid = box(2)
    grid["T"][grid.points[:, 0] > 0.9] = np.nan
    values, distances = read(grid).at(np.array([[0.5, 0.0], [1.0, 0.0]]))
    assert values == pytest.approx([1, 4 / 3])
    assert distances == pytest.approx([0, 1 / 3])


def test_refusals(read, tmp_path):
    grid = box(2)
    grid["speed"] = np.full(16, np.nan)
    for arguments, message in [
        ((grid,), 'as in array = "T"'),
        ((grid, "sped"), 'Did you mean "speed"'),
        ((grid, "speed"), "NaN in every cell"),
        ((box(3),), "differ in z, but the mesh is 2D"),
    ]:
        with pytest.raises(dcp.InputError, match=message):
            read(*arguments)
    whole = (tmp_path / "field.vtu").read_bytes()
    for name, content, message in [
        ("cut.vtu", whole[: len(whole) // 2], "cut short"),
        ("empty.vtu", b"", "cut short"),
        ("huge.vtu", whole.replace(b'NumberOfPoints="64"', b'NumberOfPoints="64000000000"'), "the limit"),
        ("index.pvtu", b'<Piece Source="gone.vtu"/>', "gone.vtu: no such file"),
        ("sheet.xlsx", b"PK", "cannot be read as an Excel workbook"),
        ("sheet.ods", b"PK", "Save them as .csv"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(dcp.InputError, match=message):
            read_measurements(tmp_path / name, None, 3)
