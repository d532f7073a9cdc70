"""The ways in which Abaqus and CalculiX let one write a mesh, and the refusal of what dcp does not understand."""

import numpy as np
import pytest
from pytest import approx

from dcp.errors import DcpWarning
from dcp.mesh.files import input_files, read_mesh_file
from mesh.file_fixtures import group_sizes, point_lists, refusal, volume, write

pytestmark = pytest.mark.filterwarnings("error::dcp.errors.DcpWarning")

NODES = "1, 0, 0\n2, 1, 0\n3, 3, 0\n4, 7, 0\n11, 0, 1\n12, 1, 1\n13, 3, 1\n14, 7, 1\n"
CELLS = "1, 1, 2, 12, 11\n2, 2, 3, 13, 12\n3, 3, 4, 14, 13\n"
STRIP = f"*NODE\n{NODES}*ELEMENT, TYPE=DC2D4\n{CELLS}"
"""Three cells in a row, of the widths 1, 2 and 4, so that a group's size tells its members."""


def read(folder, text):
    return read_mesh_file(write(folder / "job.inp", text))


@pytest.mark.parametrize(
    ("cards", "size"),
    [
        ("*ELSET, ELSET=a, GEN\n1, 3, 1", 7),
        ("* El Set , els = a , generate,\n1, 3, 2,", 5),
        ("*ELSET, ELSET=a,\n GENERATE\n2, 999999999999", 6),
        ("*ELSET, ELSET=a, GENERATE\n+1, +2, ,\n", 3),
        ("*ELS, ELSET=a\n+1,, 3,", 5),
        ('*ELSET, ELSET="_b, c"\n1\n*ELSET, ELSET=a\n"_B, C", 2', 3),
        ("*ELSET, ELSET=_b\n1\n*ELSET, ELSET=a\n_b\n*ELSET, ELSET=_b\n2", 1),
        ("*ELSET, ELSET=a\n1\n*STEP\n*NEW PROCEDURE\n*ELSET, ELSET=A\n3\n*END STEP", 5),
        ("*ELSET, ELSET=a\n2\n*MATERIAL, NAME=m\n*COND\n1.\n*SOLID SECT, ELSET=a\n*SYSTEM\n*SURFACE INTERACTION", 2),
    ],
)
def test_ways_to_write_a_set(tmp_path, cards, size):
    assert group_sizes(read(tmp_path, STRIP + cards)) == approx({("cells", "a"): size})


@pytest.mark.parametrize(
    ("cards", "size"),
    [
        ("*SURF, NA=s, TY=EL\n1, s1\n3, S1,", 5),
        ("*ELSET, ELSET=_row\n1\n*SURFACE, NAME=s\n_row, S1\n*ELSET, ELSET=_row\n2", 3),
        ("*SURFACE, NAME=s\n_row, S3\n*ELSET, ELSET=_row\n2, 3", 6),
        ("*SURFACE, NAME=s, TYPE=NODE\n2, 1.\n3, 1.", 2),
        ("*SURFACE, NAME=s\n1,\n2", 7),
        ("*SURFACE, NAME=t\n1, S1\n*SURFACE, NAME=u\n3, S1\n*SURFACE, NAME=s, COMBINE=UNION\nt, u", 5),
        ("*NSET, NSET=s, GENERATE\n3, 10", 4),
    ],
)
def test_ways_to_write_a_surface(tmp_path, cards, size):
    assert group_sizes(read(tmp_path, STRIP + cards))["facets", "s"] == approx(size)


@pytest.mark.parametrize(
    ("element", "label", "sizes"),
    [
        ("S4", "S1", {("cells", "s"): 6}),
        ("S4", "S2", {("cells", "s"): 6}),
        ("S4", "SPOS", {("cells", "s"): 6}),
        ("S4", "", {("cells", "s"): 6}),
        ("S4R", "S3", {("facets", "s"): 4}),
        ("M3D4", "S4", {("facets", "s"): 2}),
        ("S4", "S5", {("facets", "s"): 17**0.5}),
        ("S4", "S6", {("facets", "s"): 1}),
        ("DS4", "E1", {("facets", "s"): 4}),
        ("CPS4", "S3", {("facets", "s"): 17**0.5}),
    ],
)
def test_the_faces_of_shells(tmp_path, element, label, sizes):
    """CalculiX 2.23 puts S1, S3 and S4 of such elements in the same places."""
    nodes = "*NODE\n1, 0, 0\n2, 4, 0\n3, 4, 2\n4, 0, 1\n"
    text = f"{nodes}*ELEMENT, TYPE={element}\n1, 1, 2, 3, 4\n*SURFACE, NAME=s\n1, {label}"
    assert group_sizes(read(tmp_path, text)) == approx(sizes)


@pytest.mark.parametrize("line", ["11, , 1", "+11, +0., +1., ,", "11,0,.1D1", "11,\t0,\t10.-1", "11, 0, 1, 0, 0, 0, 1"])
def test_ways_to_write_a_node(tmp_path, line):
    assert read(tmp_path, STRIP.replace("11, 0, 1\n", f"{line}\n")).points[4].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("lines", "corner"),
    [(", 5.", [0, 5]), ("2.,,0.", [2, 0]), ("1.D0\n,,,,,1.,90.", [0, 1]), ("0,0,0\n0,0,0,0,0,0,0.0", [0, 0])],
)
@pytest.mark.parametrize("assembly", ["*ASSEM, NAME=a\n{}*END ASSEM", "{}"])
def test_empty_fields_of_an_instance_are_zero(tmp_path, lines, corner, assembly):
    instance = f"*INST, NAME=i, PART=p\n{lines}\n*END INST\n"
    arrays = read(tmp_path, f"*PART, NAME=p\n{STRIP}*END PART\n{assembly.format(instance)}")
    assert arrays.points[0] == approx(np.array(corner))


def test_abbreviated_includes(tmp_path):
    files = [write(tmp_path / "nodes.txt", NODES), write(tmp_path / "cells.txt", CELLS), write(tmp_path / "none", "")]
    text = "*NODE, INP=nodes.txt\n*ELEM, TYPE=CPS4,\n INPUT=cells.txt, ELSET=a\n*INCL, INP=none\n"
    assert group_sizes(read(tmp_path, text)) == approx({("cells", "a"): 7})
    assert input_files(tmp_path / "job.inp")[1:] == files


@pytest.mark.quick
def test_the_nodes_of_an_element_set(tmp_path):
    arrays = read(tmp_path, STRIP + "*ELSET, ELSET=e\n1\n*NSET, NSET=n, ELSET=e\n")
    assert point_lists(arrays) == {"n": [[0, 0], [1, 0], [0, 1], [1, 1]]}


@pytest.mark.parametrize(
    ("more", "words", "size"),
    [
        ("*ELSET, ELSET=a\n1, 9", "a lists what the file does not define, such as element 9", 7),
        ("*ELEMENT, TYPE=SPRINGA\n9, 1, 4\n*ELSET, ELSET=a\n1, 9", "SPRINGA elements are no cells", 7),
        ("*NODE\n4, 9, 0", "node 4 is defined more than once", 8),
        ("*NODE\n5, 9, 0\n*ELEMENT, TYPE=T2D2\n9, 4, 5", "intervals beyond them, 1, are left out", 7),
        ("*STEP\n*MODEL CHANGE, REMOVE\n1\n*END STEP", "MODEL CHANGE is ignored", 7),
        ("*EQUA\n2", "EQUATION is ignored", 7),
    ],
)
def test_what_is_passed_over_is_named(tmp_path, more, words, size):
    with pytest.warns(DcpWarning, match=words):
        assert volume(read(tmp_path, STRIP + more)) == approx(size)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("*PARTICLE GENERATOR, NAME=g", 'keyword "*PARTICLE GENERATOR"'),
        ("*ELSET ELSET=a\n1", 'keyword "*ELSET ELSET=a"'),
        ("*EL\n1", "may stand for"),
        ("*NGE\n1, 4", "*NGE makes or moves"),
        ("*IMPERFECTION\n1, 0.1", "*IMPERFECTION makes or moves"),
        ("*NODE, SYS=C\n5, 1, 90", "SYS=C makes or moves"),
        ("*INCLUDE, FILE=more.inp", "names no file"),
        ("*ELEMENT, TYPE=CPS4, OFFSET=10\n4, 1, 2", 'parameter "OFFSET"'),
        ("*ELSET, ELSET=a, IN=i\n1", "INPUT or INSTANCE or INTERNAL"),
        ("*ELSET, ELSET=a, INSTANCE=i\n1", 'instance "I"'),
        ("*ELSET, ELSET=a, GENERATE\n3, 1", "is no range"),
        ("*ELSET, ELSET=a, GENERATE\n1, 2, 1, 3", "is no range"),
        ("*ELSET, ELSET=a\n1 2", "uses the set 1 2"),
        ("*NODE\n5, <width>, 0", '"<width>" where a number belongs'),
        ("*NODE\n5 1 0", '"5 1 0" where a number belongs'),
        ("*NODE\n, 1, 0", "not a node's number"),
        ("*ELEMENT, TYPE=CPS3\n4, 1, 2, 12, 11\n5, 1, 2", "does not have the 3 nodes of type CPS3"),
        ("*ELEMENT, TYPE=CPS4\n4, 1, , 12, 11", "empty field"),
        ("*ELEMENT, TYPE=CPS4\n3, 1, 3, 13, 11", "two different elements have the number 3"),
        ("*ELEMENT, TYPE=T2D2\n1, 1, 2\n*ELSET, ELSET=a\n1", "several have that number"),
        ("*ELEMENT, TYPE=C3D15\n4, 1", "prisms"),
        ("*ELEMENT, TYPE=DS3\n4, 1, 2, 11\n*SURFACE, NAME=s\n4, S1", "face S1"),
        ("*SURFACE, NAME=s, COMBINE=DIFFERENCE\nt, u", "COMBINE=DIFFERENCE"),
        ("*SURFACE, NAME=s, CROP\nt", 'parameter "CROP"'),
        ("*SURFACE, NAME=s, TYPE=CUTTING SURFACE\n0, 0, 0", '"CUTTING SURFACE"'),
        ("*NODE, NSET=a\n5\n*NSET, NSET=b\na\n*NODE, NSET=a\n6", "Define b after the whole of a"),
    ],
)
def test_what_is_not_understood_is_named(tmp_path, more, words):
    message = refusal(write(tmp_path / "job.inp", STRIP + more))
    assert words in message
    assert "damaged" not in message
