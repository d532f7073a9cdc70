"""Abaqus input files, in the layout of Abaqus/CAE and as people write them."""

import numpy as np
import pytest
from pytest import approx

import dcp
from dcp.errors import DcpWarning
from dcp.mesh.build import build_domain
from dcp.mesh.files import input_files, read_mesh_file
from mesh.file_fixtures import check_mutations, group_sizes, point_lists, refusal, volume, write

NODES = """      1,           0.,           0.
      2,           1.,           0.
      3,           2.,           0.
      4,           0.,           1.
      5,           1.,           1.
      6,           2.,           1.
"""
ASSEMBLY = f"""*Heading
** Job name: plate
*Part, name=Plate
*Node
{NODES}*Element, type=DC2D4
1, 1, 2, 5, 4
** a comment among the data
2, 2, 3, 6, 5
*Elset, elset=Steel, generate
 1,  2,  1
*Solid Section, elset=Steel, material=Steel
,
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Node
      1,          0.25,          0.5,           0.
*Nset, nset=Probe
 1,
*Nset, nset="Hot side", instance=Plate-1
 4, 1
*Elset, elset=_Top_S3, internal, instance=Plate-1
 1, 2
*Surface, type=ELEMENT, name=Top
_Top_S3, S3
*End Assembly
*Step, name=Heat
*Node Output
NT,
*End Step
"""
SIZES = {("cells", "Steel"): 2, ("facets", "Hot side"): 1, ("facets", "Top"): 2}


def read(folder, text):
    return read_mesh_file(write(folder / "job.inp", text))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_sets_and_surfaces_of_an_assembly(tmp_path, encoding):
    arrays = read(tmp_path, ASSEMBLY.replace("\n", "\r\n").encode(encoding))
    assert group_sizes(arrays) == approx(SIZES)
    assert point_lists(arrays) == {"Probe": [[0.25, 0.5]], "Hot side": [[0, 1], [0, 0]]}


@pytest.mark.quick
def test_each_instance_is_moved_and_then_turned(tmp_path):
    second = "*Instance, name=Plate-2, part=PLATE\n 10., 0., 0.\n 10., 0., 0., 10., 0., 1., 90.\n*End Instance\n"
    far = "*Nset, nset=Far\nplate-2.6, Plate-1.3\n*End Assembly"
    arrays = read(
        tmp_path, ASSEMBLY.replace("*End Instance\n", "*End Instance\n" + second).replace("*End Assembly", far)
    )
    sizes = {
        ("cells", "Plate-1.Steel"): 2,
        ("cells", "Plate-2.Steel"): 2,
        ("facets", "Hot side"): 1,
        ("facets", "Top"): 2,
    }
    assert group_sizes(arrays) == approx(sizes)
    assert arrays.point_groups["Far"] == approx(np.array([[9, 2], [2, 0]]))


@pytest.mark.quick
def test_included_files_and_repeated_keywords(tmp_path):
    (tmp_path / "mesh").mkdir()
    nodes = write(tmp_path / "mesh" / "nodes.txt", NODES)
    cells = write(tmp_path / "mesh" / "cells.inp", "*ELEMENT, TYPE=cps3,\n ELSET=b\n7, 2, 3, 6\n8, 2, 6,\n5")
    path = write(
        tmp_path / "job.inp",
        """*NODE, INPUT=mesh/nodes.txt, NSET=all
        *NODE, NSET=probe
        9, 5.D-1, .25,
        *ELEMENT, TYPE=DC2D3, ELSET=a
        1, 1, 2, 5
        *include, input=mesh\\cells.inp
        *ELEMENT, TYPE=DC2D3, ELSET=A
        2, 1, 5, 4
        *ELSET, ELSET=most
        b, 1
        *NSET, NSET=bottom, GENERATE
        1, 2
        *NSET, NSET=BOTTOM
        3
        *SURFACE, NAME=right
        7, S2""",
    )
    arrays = read_mesh_file(path)
    cell_sizes = {("cells", "a"): 1, ("cells", "b"): 1, ("cells", "most"): 1.5}
    assert group_sizes(arrays) == approx(
        cell_sizes | {("facets", "all"): 6, ("facets", "bottom"): 2, ("facets", "right"): 1}
    )
    assert point_lists(arrays)["probe"] == [[0.5, 0.25]]
    assert input_files(path) == [path, nodes, cells]
    nodes.unlink()
    assert "mesh/nodes.txt that it includes is missing" in refusal(path)


@pytest.mark.parametrize(
    ("element", "corners", "faces"),
    [
        ("DC2D3", "00 10 01", "12 23 31"),
        ("DC2D4", "00 10 11 01", "12 23 34 41"),
        ("DC3D4", "000 100 010 001", "123 142 243 341"),
        ("DC3D8", "000 100 110 010 001 101 111 011", "1234 5876 1562 2673 3784 4851"),
    ],
)
def test_faces_have_the_nodes_that_abaqus_gives_them(tmp_path, element, corners, faces):
    corners, faces = corners.split(), faces.split()
    lines = ["*Node", *(f"{i}, {','.join(corner)}" for i, corner in enumerate(corners, 1)), f"*Element, type={element}"]
    lines.append(",".join(map(str, [1, *range(1, len(corners) + 1)])))
    for i, face in enumerate(faces, 1):
        lines += [f"*Surface, name=face{i}", f"1, S{i}", f"*Nset, nset=nodes{i}", ",".join(face)]
    labels = {group.name: group.labels for group in read(tmp_path, "\n".join(lines)).groups}
    assert len(set(labels.values())) == len(faces)
    assert all(labels[f"face{i}"] == labels[f"nodes{i}"] for i in range(1, len(faces) + 1))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("*End Assembly", "*Tie, name=glue\nTop, Top\n*End Assembly", "TIE is ignored"),
        ("*Assembly,", "*Part, name=Lid\n*Element, type=CPS3\n1, 1, 2, 3\n*End Part\n*Assembly,", "part LID"),
        ("*End Assembly", "*Element, type=MASS\n1, 1\n*End Assembly", "MASS elements"),
        ("type=ELEMENT, name=Top", "type=SEGMENTS, name=Top", "surface Top is left out"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_left_out_is_named(tmp_path, old, new, words):
    with pytest.warns(DcpWarning, match=words):
        assert volume(read(tmp_path, ASSEMBLY.replace(old, new))) == approx(2)


def built(path, coordinates="cartesian"):
    mesh = {"file": path, "coordinates": coordinates}
    return build_domain(dcp.Problem(mesh, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1}))


@pytest.mark.filterwarnings("error")
def test_axisymmetric_elements_ask_for_cylindrical_coordinates(tmp_path):
    path = write(tmp_path / "job.inp", ASSEMBLY.replace("DC2D4", "DCAX4"))
    with pytest.warns(DcpWarning, match='axisymmetric.*coordinates = "cylindrical"'):
        built(path)
    assert built(path, "cylindrical").global_cells == 2


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("*Part,", "*System\n1., 0., 0.\n*Part,", "*System makes or moves"),
        ("*End Part", "*Elgen\n1, 2\n*End Part", "*Elgen makes or moves"),
        ("*Node\n", "*Node, system=C\n", "system=C makes or moves"),
        ("DC2D4", "U1", "Abaqus type U1"),
        ("2, 2, 3, 6, 5", "2, 2, 3, 6, 7", "refers to 7"),
        ("_Top_S3, S3", "_Top, S3", "uses the set _Top"),
        ("_Top_S3, S3", "_Top_S3, S5", "face S5"),
        ("part=Plate", "part=Lid", "part of instance Plate-1"),
        ("*End Assembly", "", "cut short"),
        ("*Heading", "*Include, input=job.inp", "includes itself"),
        (ASSEMBLY, "3 1 0 0 0", "not an Abaqus mesh"),
    ],
    ids=lambda value: value[:12],
)
def test_refusals(tmp_path, old, new, words):
    assert words in refusal(write(tmp_path / "job.inp", ASSEMBLY.replace(old, new)))


@pytest.mark.filterwarnings("error", "ignore::dcp.errors.DcpWarning")
def test_a_mutated_file_gives_a_mesh_or_an_input_error(tmp_path):
    check_mutations(write(tmp_path / "job.inp", ASSEMBLY), 400)
