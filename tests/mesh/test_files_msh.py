"""Gmsh files that must be read."""

import codecs
import struct

import numpy as np
import pytest
from pytest import approx

from dcp.errors import DcpWarning, recorded_warnings
from dcp.mesh.files import input_files, read_mesh_file
from dcp.mesh.files.common.rows import vertex_set_keys
from mesh.file_fixtures import (
    PLATE,
    PLATE_SIZES,
    RECTANGLE,
    SHAPES,
    SIDES,
    SQUARE,
    SQUARE_SIZES,
    dolfinx_mesh,
    group_sizes,
    meshed,
    point_lists,
    volume,
    write,
    write_msh,
)

formats = pytest.mark.parametrize(("version", "binary"), [(2.2, False), (2.2, True), (4.1, False), (4.1, True)])


@formats
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_cell_in_every_format(tmp_path, shape, degree, version, binary):
    script, size, end = SHAPES[shape]
    arrays = read_mesh_file(write_msh(tmp_path, f"{script} Mesh.ElementOrder = {degree};", version, binary))
    assert (arrays.cell_type, arrays.degree) == (shape, degree)
    assert group_sizes(arrays) == approx({("cells", "all"): size, ("facets", "end"): end})


@pytest.mark.parametrize("shape", SHAPES)
def test_dolfinx_finds_second_order_nodes_where_it_expects_them(tmp_path, shape):
    import basix

    mesh = dolfinx_mesh(read_mesh_file(write_msh(tmp_path, SHAPES[shape][0] + "Mesh.ElementOrder = 2;")))
    linear, quadratic = (basix.create_element(basix.ElementFamily.P, basix.CellType[shape], k) for k in (1, 2))
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    assert nodes == approx(linear.tabulate(0, quadratic.points)[0, :, :, 0] @ nodes[:, : linear.dim], abs=1e-9)


@pytest.mark.quick
def test_curved_cells_follow_a_circle(tmp_path):
    disk = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.4; Mesh.ElementOrder = 2;'
    arrays = read_mesh_file(write_msh(tmp_path, disk + "Physical Surface(1) = {1}; Physical Curve(1) = {1};"))
    assert group_sizes(arrays) == approx({("cells", 1): np.pi, ("facets", 1): 2 * np.pi}, rel=1e-4)


@formats
@pytest.mark.quick
def test_entities_in_two_groups_are_in_both_and_appear_once(tmp_path, version, binary):
    arrays = read_mesh_file(write_msh(tmp_path, PLATE, version, binary))
    assert volume(arrays) == approx(2)
    assert group_sizes(arrays) == approx(PLATE_SIZES)
    assert (arrays.labels.dtype, arrays.cells.dtype) == (np.int32, np.int64)


@formats
def test_no_groups(tmp_path, version, binary):
    arrays = read_mesh_file(write_msh(tmp_path, RECTANGLE, version, binary))
    assert (arrays.labels, arrays.groups, volume(arrays)) == (None, (), approx(2))


@pytest.mark.parametrize("option", ["", "Mesh.SaveParametric = 1;"])
def test_save_all_with_boundary_groups_only(tmp_path, option):
    stray = "Point(9) = {5, 5, 5}; Point(10) = {6, 5, 5}; Line(9) = {9, 10};"
    arrays = read_mesh_file(write_msh(tmp_path, RECTANGLE + stray + SIDES + "Mesh.SaveAll = 1;" + option))
    assert group_sizes(arrays) == approx({("facets", "bottom"): 2, ("facets", "walls"): 4})
    assert not arrays.labels[:, 0].any()
    assert arrays.points.max(axis=0) == approx([2, 1])


def test_save_all_in_version_2_warns_that_the_groups_are_lost(tmp_path):
    with pytest.warns(DcpWarning, match="Save as 4.1"):
        arrays = read_mesh_file(write_msh(tmp_path, PLATE + "Mesh.SaveAll = 1;", 2.2))
    assert (arrays.groups, volume(arrays)) == ((), approx(2))


@formats
def test_an_interior_facet_is_labelled_in_both_its_cells(tmp_path, version, binary):
    wire = """Point(5) = {0.5, 0.5, 0}; Point(6) = {1.25, 0.5, 0}; Line(5) = {5, 6}; Curve{5} In Surface{1};
    Physical Curve("wire") = {-5}; Physical Surface("plate") = {1};"""
    arrays = read_mesh_file(write_msh(tmp_path, RECTANGLE + wire, version, binary))
    assert group_sizes(arrays) == approx({("cells", "plate"): 2, ("facets", "wire"): 2 * 0.75})


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_a_constant_z_is_dropped_at_any_scale(tmp_path, scale):
    script = f"{PLATE} Translate {{0, 0, 0.3}} {{ Surface{{1}}; }} Mesh.ScalingFactor = {scale};"
    arrays = read_mesh_file(write_msh(tmp_path, script))
    assert arrays.points.max(axis=0) / scale == approx([2, 1])


def test_scattered_node_tags_and_an_unused_node(tmp_path):
    path = write(tmp_path / "SQUARE.MSH", SQUARE)
    arrays = read_mesh_file(path)
    assert arrays.points.tolist() == [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert arrays.cells.tolist() == [[0, 1, 2], [0, 2, 3]]
    assert group_sizes(arrays) == approx(SQUARE_SIZES)
    assert input_files(path) == [path]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(tmp_path, encoding):
    text = SQUARE.replace("left", "côté gauche").replace("\n", "\r\n")
    arrays = read_mesh_file(write(tmp_path / "square.msh", text.encode(encoding)))
    assert group_sizes(arrays) == approx({("cells", "square"): 1, ("facets", "côté gauche"): 1})


def test_other_sections_are_passed_over(tmp_path):
    text = f"$Comments\nby hand\n$EndComments\n{SQUARE}$NodeData\n1\n$EndNodeData"
    arrays = read_mesh_file(write(tmp_path / "square.msh", codecs.BOM_UTF8 + text.encode()))
    assert group_sizes(arrays) == approx(SQUARE_SIZES)


def test_big_endian_file_with_several_elements_in_a_record(tmp_path):
    nodes = b"".join(struct.pack(">i3d", i + 1, x, y, 0) for i, (x, y) in enumerate([(0, 0), (3, 0), (3, 1), (0, 1)]))
    elements = struct.pack(">15i", 2, 2, 2, *(1, 5, 1, 1, 2, 3), *(2, 6, 1, 1, 3, 4))
    data = b"$MeshFormat\n2.2 1 8\n\0\0\0\1\n$EndMeshFormat\n$Nodes\n4\n%b\n$EndNodes\n$Elements\n2\n%b\n$EndElements\n"
    arrays = read_mesh_file(write(tmp_path / "mesh.msh", data % (nodes, elements)))
    assert group_sizes(arrays) == approx({("cells", 5): 1.5, ("cells", 6): 1.5})


def test_keys_of_rows_do_not_overflow():
    rows = np.array([[0, 1, 2, 2**32 - 1], [1, 1, 2, 2**32 - 1], [2**32 - 1, 2, 0, 1]])
    first, second, third = vertex_set_keys(rows)
    assert first == third != second


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", ["2", "2.0", "2.000000", "2.1", "2.200000"])
def test_versions_as_other_programs_spell_them(tmp_path, version):
    text = SQUARE.replace("2.2 0 8", f"{version} 0 8").replace('"left"', f'"{"left":80}"')
    if float(version) == 2:  # its names have no dimension
        text = text.replace('1 1 "', '1 "').replace('2 2 "', '2 "')
    assert group_sizes(read_mesh_file(write(tmp_path / "mesh.msh", text))) == approx(SQUARE_SIZES)


def test_version_4_0(tmp_path):
    path = write_msh(tmp_path, PLATE, 4.0)
    assert path.read_text().splitlines()[1] == "4 0 8"
    arrays = read_mesh_file(path)
    assert group_sizes(arrays) == approx(PLATE_SIZES)
    assert point_lists(arrays) == {"3": [[0, 0]]}


@formats
def test_periodicity_is_said_to_be_ignored(tmp_path, version, binary):
    path = write_msh(tmp_path, PLATE + "Periodic Curve{2} = {-4} Translate{2, 0, 0};", version, binary)
    with pytest.warns(DcpWarning, match="periodic"), recorded_warnings() as record:
        assert group_sizes(read_mesh_file(path)) == approx(PLATE_SIZES)
    assert [message.partition(":")[0] for message in record] == [str(path)]


@pytest.mark.filterwarnings("error")
def test_one_piece_of_a_partitioned_mesh_is_told_from_the_whole(tmp_path):
    with meshed(tmp_path, PLATE + "Mesh.MshFileVersion = 2.2;") as gmsh:
        gmsh.model.mesh.partition(2)
        gmsh.write(str(tmp_path / "whole.msh"))
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(tmp_path / "piece.msh"))
    assert volume(read_mesh_file(tmp_path / "whole.msh")) == approx(2)
    with pytest.warns(DcpWarning, match="partition 2, so it may be only one piece"):
        assert volume(read_mesh_file(tmp_path / "piece_2.msh")) < 1.5


@formats
def test_groups_of_points(tmp_path, version, binary):
    points = """Point(5) = {0.3, 0.4, 0}; Point(6) = {0.7, 0.1, 0}; Point(7) = {0.5, 0.5, 2};
    Physical Point("sensors") = {3, 5, 6}; Physical Point(9) = {5}; Physical Point("above") = {7};"""
    arrays = read_mesh_file(write_msh(tmp_path, PLATE + points, version, binary))
    groups = point_lists(arrays)
    assert np.isnan(groups.pop("above")).tolist() == [[True, True]]
    assert groups == {"3": [[0, 0]], "sensors": [[2, 1], [0.3, 0.4], [0.7, 0.1]], "9": [[0.3, 0.4]]}
    assert group_sizes(arrays) == approx(PLATE_SIZES)
