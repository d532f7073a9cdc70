"""XDMF files, as DOLFINx and meshio write them."""

import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

from dcp.mesh.files import input_files, read_mesh_file
from mesh.file_fixtures import SHAPES, check_mutations, dolfinx_mesh, group_sizes, refusal, write, write_msh

POINTS = "0 0 0  2 0 0  2 1 0  0 1 0"


def grid(topology, cells, tags, points=POINTS):
    """Return a file in meshio's style, with inline data."""

    def item(text, number_type):
        return f'<DataItem DataType="{number_type}" Dimensions="{len(text.split())}" Format="XML">{text}</DataItem>'

    return f"""<Xdmf Version="3.0"><Domain><Grid Name="Grid">
    <Geometry GeometryType="XYZ">{item(points, "Float")}</Geometry>
    <Topology TopologyType="{topology}">{item(cells, "Int")}</Topology>
    <Attribute Name="gmsh:physical" AttributeType="Scalar" Center="Cell">{item(tags, "Int")}</Attribute>
    </Grid></Domain></Xdmf>"""


TRIANGLES = grid("Triangle", "0 1 2  0 2 3", "4 5")
MIXED = grid("Mixed", "1 1 0  2 2 0 1  2 2 1 2  4 0 1 2  4 0 2 3", "9 1 0 4 5")


def write_with_dolfinx(folder, shape, degree, encoding, *, apart=False):
    """Write a mesh with all cells in group 0, and the facets at x = 2 in group 3."""
    mesh = dolfinx_mesh(read_mesh_file(write_msh(folder, f"{SHAPES[shape][0]} Mesh.ElementOrder = {degree};")))
    from dolfinx.io import XDMFFile
    from dolfinx.mesh import locate_entities, meshtags

    mesh.name, dimension = "any name", mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dimension).size_local)
    facets = locate_entities(mesh, dimension - 1, lambda x: np.isclose(x[0], 2))
    mesh.topology.create_connectivity(dimension - 1, dimension)
    with XDMFFile(mesh.comm, folder / "mesh.xdmf", "w", XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
    name, mode = ("tags.xdmf", "w") if apart else ("mesh.xdmf", "a")
    with XDMFFile(mesh.comm, folder / name, mode, XDMFFile.Encoding[encoding]) as file:
        for tagged, entities, number in ((dimension, cells, 0), (dimension - 1, facets, 3)):
            tags = meshtags(mesh, tagged, entities, np.full(len(entities), number, dtype=np.int32))
            tags.name = f"tags{tags.dim}"
            file.write_meshtags(tags, mesh.geometry)
    return folder / "mesh.xdmf"


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_cell_inline(tmp_path, shape, degree):
    arrays = read_mesh_file(write_with_dolfinx(tmp_path, shape, degree, "ASCII"))
    size = SHAPES[shape][1]
    assert (arrays.cell_type, arrays.degree) == (shape, degree)
    assert group_sizes(arrays) == approx({("cells", 0): size, ("facets", 3): size / 2}, rel=1e-5)


def test_hdf5_with_tags_in_the_same_file(tmp_path, capfd):
    path = write_with_dolfinx(tmp_path, "hexahedron", 2, "HDF5")
    assert group_sizes(read_mesh_file(path)) == approx({("cells", 0): 6, ("facets", 3): 3})
    assert capfd.readouterr() == ("", "")


def test_hdf5_with_tags_in_a_second_file(tmp_path):
    path, tags = write_with_dolfinx(tmp_path, "triangle", 1, "HDF5", apart=True), tmp_path / "tags.xdmf"
    assert group_sizes(read_mesh_file(path, tags=tags)) == approx({("cells", 0): 2, ("facets", 3): 1})
    assert [file.name for file in input_files(path, tags)] == ["mesh.xdmf", "mesh.h5", "tags.xdmf", "tags.h5"]
    assert "give this one as mesh.tags" in refusal(tags)


def test_hdf5_file_of_another_mesh_cut_short_or_missing(tmp_path, capfd):
    other = write_with_dolfinx(tmp_path, "triangle", 2, "HDF5").read_bytes()
    path, data = write_with_dolfinx(tmp_path, "triangle", 1, "HDF5"), tmp_path / "mesh.h5"
    assert "could not be read from mesh.h5" in refusal(write(tmp_path / "other.xdmf", other))
    write(data, data.read_bytes()[:2000])
    assert "could not be read from mesh.h5" in refusal(path)
    data.unlink()
    assert "mesh.h5 is missing" in refusal(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.quick
def test_mixed_topology_gives_cell_and_facet_groups(tmp_path):
    arrays = read_mesh_file(write(tmp_path / "mesh.xdmf", MIXED))
    assert group_sizes(arrays) == approx({("cells", 4): 1, ("cells", 5): 1, ("facets", 1): 2})


def test_tags_with_their_own_numbering_are_matched_by_position(tmp_path):
    tags = write(tmp_path / "tags.xdmf", grid("Polyline", "0 1  1 2", "1 2", points="0 1 0  2 1 0  2 0 0"))
    arrays = read_mesh_file(write(tmp_path / "mesh.xdmf", TRIANGLES), tags=tags)
    assert group_sizes(arrays) == approx({("cells", 4): 1, ("cells", 5): 1, ("facets", 1): 2, ("facets", 2): 1})


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        (grid("Polyline", "0 1", "1", points="0 0 0  3 0 0"), "nodes that the mesh does not have"),
        (grid("Polyline", "1 3", "1"), "not sides of any cell"),
        (grid("Triangle", "0 1 3", "1"), "not cells of the mesh"),
        (grid("Polyline", "0 1", "0"), "holds no tags"),
    ],
    ids=["nodes", "facets", "cells", "none"],
)
def test_tags_of_another_mesh(tmp_path, tags, words):
    assert words in refusal(write(tmp_path / "mesh.xdmf", TRIANGLES), tags=write(tmp_path / "tags.xdmf", tags))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"Triangle"', '"Wedge"', "prisms"),
        ('Dimensions="12"', 'Dimensions="4000000000000 3"', "too large"),
        ('Dimensions="12"', 'Dimensions="5 3"', "holds 12 numbers"),
        ("0 2 3", "0 2 4", "node that does not exist"),
        ('Format="XML"', 'Format="Binary"', "neither plain HDF5"),
        ("</Xdmf>", "", "not valid XML"),
        ("<Xdmf", '<!DOCTYPE Xdmf [<!ENTITY a "b">]><Xdmf', "entities"),
        ("</Domain>", TRIANGLES.split("<Domain>")[1].split("<Attribute")[0] + "</Grid></Domain>", "several meshes"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(tmp_path, old, new, words):
    assert words in refusal(write(tmp_path / "mesh.xdmf", TRIANGLES.replace(old, new)))


@pytest.mark.filterwarnings("error")
def test_a_mutated_file_gives_a_mesh_or_an_input_error(tmp_path):
    check_mutations(write(tmp_path / "mesh.xdmf", MIXED), 500)


@pytest.mark.parametrize(
    ("topology", "cells", "tags"), [("Triangle", "1 2 3  1 3 4", "4 5"), ("Mixed", "4 1 2 3  4 1 3 4", "4 5")]
)
def test_nodes_counted_from_a_base_offset(tmp_path, topology, cells, tags):
    text = grid(topology, cells, tags, POINTS + "  9 9 0").replace("<Topology", '<Topology BaseOffset="1"')
    assert group_sizes(read_mesh_file(write(tmp_path / "mesh.xdmf", text))) == approx(
        {("cells", 4): 1, ("cells", 5): 1}
    )


@pytest.mark.parametrize("storage", ["XML", "HDF"])
def test_the_largest_unsigned_integer_is_no_tag(tmp_path, storage):
    text = grid("Polyline", "0 1  0 2", f"1 {2**64 - 1}")
    if storage == "HDF":  # h5py cannot share a process with DOLFINx
        script = "import h5py, numpy; h5py.File('tags.h5', 'w')['tags'] = numpy.array([1, 2**64 - 1], 'u8')"
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
        text = text.replace(f'"XML">1 {2**64 - 1}', '"HDF">tags.h5:/tags')
    arrays = read_mesh_file(write(tmp_path / "mesh.xdmf", TRIANGLES), tags=write(tmp_path / "tags.xdmf", text))
    assert group_sizes(arrays) == approx({("cells", 4): 1, ("cells", 5): 1, ("facets", 1): 2})


def test_tagged_vertices_are_groups_of_points(tmp_path):
    assert read_mesh_file(write(tmp_path / "mesh.xdmf", MIXED)).point_groups["9"].tolist() == [[0, 0]]
