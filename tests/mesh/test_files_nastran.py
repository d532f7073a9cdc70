"""Nastran decks: each way to write a card is read, and what is not understood is refused by name."""

import random
import warnings

import meshio
import numpy as np
import pytest
from pytest import approx

from dcp.errors import DcpWarning
from dcp.mesh.files import read_mesh_file
from mesh.file_fixtures import (
    SHAPES,
    check_mutations,
    distance_from_straight,
    export,
    group_sizes,
    refusal,
    volume,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::dcp.errors.DcpWarning")

GRIDS = "GRID,1,,0.,0.,0.\nGRID,2,,2.,0.,0.\nGRID,3,,2.,1.,0.\nGRID,4,,0.,1.,0.\n"
PLATE = GRIDS + "CTRIA3,7,11,1,2,3\nCTRIA3,8,12,1,3,4\n"


def read(folder, text):
    return read_mesh_file(write(folder / "job.bdf", text))


@pytest.mark.parametrize(
    "line",
    [
        "GRID    3               +2.     +1.     +0.",
        "GRID    3               .2+1    10.-1",
        "GRID           3       0   2.D+0 100.E-2      0.       0",
        "grid\t3\t\t2.\t1.",
        " GRID   3               2.      1.      0.                              comment, with a comma",
        "GRID*   3                               2.              1.              *G3\n*G3     0.",
        "GRID*,3,,2.,1.\n*,0.",
        "GRID*,3,,2.,1.,*A\n*A,0.",
        "GRID , 3 , , +2. , +1. ,",
        "GRID,3,,2.0000000000000000000000000000000000,1.0000000000000000000000000000000000000000,0.",
        "GRID,3,,2,1 $ integers",
        "GRID,3,,2.,1.\nGRID,3,,2.,1.",
    ],
)
def test_ways_to_write_a_node(tmp_path, line):
    arrays = read(tmp_path, PLATE.replace("GRID,3,,2.,1.,0.", line))
    assert arrays.points.tolist() == [[0, 0], [2, 0], [2, 1], [0, 1]]


@pytest.mark.parametrize(
    ("cards", "sizes"),
    [
        ("CTRIA3,7,       11,1,2,3\nCTRIA3,8,       12,1,3,4,", {11: 1, 12: 1}),
        ("CTRIA3,7,,1,2,3\nCTRIA3,8,7,1,3,4", {7: 2}),
        ("CTRIA3  7               1       2       3\nCTRIA3,8,,1,3,4\nPSHELL,7,1,.1\nPSHELL,8,1,.1", {7: 1, 8: 1}),
        ("CTRIA3,7,,1,2,3\nCTRIA3,8,,1,3,4", {0: 2}),
        ("CQUAD4,1,5,1,2,3,4,30.,0.\n,,1,.1,.1,.1,.1", {5: 2}),
        ("CQUAD8,1,5,1,2,3,4,,\n,,,.1", {5: 2}),
        (
            "CPLSTS4,1,5,1,2,3,4\nMAT4,1,50.\nTABLEM1,1\n,0.,1.,ENDT\nDEQATN  1       F(A,B)=A+B\n        +MAX(A,B)",
            {5: 2},
        ),
    ],
)
def test_properties_are_the_groups(tmp_path, cards, sizes):
    assert group_sizes(read(tmp_path, GRIDS + cards)) == approx({("cells", key): size for key, size in sizes.items()})


def test_an_axisymmetric_quadrilateral_of_8_nodes(tmp_path):
    edges = "GRID,5,,1.,0.\nGRID,6,,2.3,.5\nGRID,7,,1.,1.\nGRID,8,,0.,.5\n"
    arrays = read(tmp_path, GRIDS + edges + "CQUADX8,1,1,1,2,3,4,5,6\n,7,8,45.\n")
    assert volume(arrays) == approx(2 + 2 / 3 * 0.3)
    assert arrays.axisymmetric


@pytest.mark.quick
def test_rods_and_bars_of_every_sort(tmp_path):
    grids = "".join(f"GRID,{number},,{number}.\n" for number in range(1, 7))
    rods = "CROD,1,1,1,2\nCONROD,2,2,3,9,1.\nCTUBE,3,,3,4\nBAROR,,8\nCBAR,4,,4,5,0.,1.,0.\nCBEAM,5,1,5,6,1\n"
    arrays = read(tmp_path, grids + rods)
    assert volume(arrays) == approx(5)
    assert group_sizes(arrays) == approx({("cells", 1): 2, ("cells", 3): 1, ("cells", 8): 1})


def random_card(generator, name, values):
    """Return a card in a layout that `generator` chooses."""
    layout = generator.choice(["small", "large", "free", "large free", "one line"])
    words = [generator.choice(["", "+"]) + word if "." in word else word for word in map(str, values)]
    if layout == "one line":
        return ",".join([name, *words]) + generator.choice(["\n", ",\n"])
    sign, per_line = ("*", 4) if "large" in layout else ("+", 8)
    rows = [words[start : start + per_line] for start in range(0, len(words), per_line)]
    style = generator.choice(["named", "bare", "none"])
    head = name + sign.strip("+")
    text = ""
    for index, row in enumerate(rows, 1):
        mark = f"{sign}{name[1]}{values[0]}X{index}" if style == "named" else sign
        tail = mark if index < len(rows) and style != "none" else ""
        if "free" in layout:
            text += ",".join([head, *(" " * generator.randrange(9) + word for word in row), tail]) + "\n"
        else:
            align = generator.choice("<>^")
            text += f"{head:8}{''.join(f'{word:{align}{64 // per_line}}' for word in row):64}{tail}\n"
        head = "" if style == "none" and sign == "+" else mark
    return text


@pytest.mark.parametrize("seed", range(20))
def test_every_layout_of_fields_gives_the_same_hexahedron(tmp_path, seed):
    generator = random.Random(seed)
    names = "000 200 220 020 002 202 222 022 100 210 120 010 001 201 221 021 102 212 122 012"
    points = np.array([list(map(float, name)) for name in names.split()]) * [1, 1.5, 0.25]
    numbers = generator.sample(range(1, 999), 20)
    cards = [random_card(generator, "GRID", [n, "", *xyz]) for n, xyz in zip(numbers, points.tolist(), strict=True)]
    cards.append(random_card(generator, "CHEXA", [1, 4, *numbers]))
    cards.append(random_card(generator, "CQUAD8", [2, 5, *numbers[:4], *numbers[8:12]]))
    generator.shuffle(cards)
    arrays = read(tmp_path, "".join(cards))
    assert distance_from_straight(arrays) < 1e-14
    assert group_sizes(arrays) == approx({("cells", 4): 3, ("facets", 5): 6})


@pytest.mark.parametrize("layout", [0, 1, 2], ids=["free", "small", "large"])
@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_the_layouts_that_gmsh_writes(tmp_path, shape, layout):
    options = f"Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1; Mesh.BdfFieldFormat = {layout};"
    arrays = read_mesh_file(export(tmp_path, SHAPES[shape][0] + options, ".bdf"))
    assert group_sizes(arrays) == approx({("cells", 2): 6, ("facets", 1): 2})


@pytest.mark.parametrize("layout", ["free", "fixed-small", "fixed-large"])
def test_the_layouts_that_meshio_writes(tmp_path, layout):
    mesh = meshio.Mesh([[0.0, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, -1]], [("tetra", [[0, 1, 2, 3]])])
    mesh.write(tmp_path / "mesh.bdf", point_format=layout)
    assert group_sizes(read_mesh_file(tmp_path / "mesh.bdf")) == approx({("cells", 0): 1})


def test_a_deck_without_enddata_is_doubted_only_if_it_ends_within_the_mesh(tmp_path):
    assert volume(read(tmp_path, f"SOL 153\nCEND\nBEGIN BULK\n{PLATE}MAT4,1,50.\n")) == approx(2)
    with pytest.warns(DcpWarning, match="no ENDDATA.*CTRIA3,8"):
        assert volume(read(tmp_path, f"CEND\nBEGIN BULK\n{PLATE}")) == approx(2)


def test_elements_beyond_the_cells_are_counted(tmp_path):
    with pytest.warns(DcpWarning, match="intervals beyond them, 1, are left out"):
        assert volume(read(tmp_path, PLATE + "GRID,5,,3.\nCONROD,9,2,5,1\n")) == approx(2)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("CBEND,9,1,1,2", "CBEND cards"),
        ("CIFQUAD,9,1,1,2,3,4", "CIFQUAD cards"),
        ("SELOC,1,1,2,3", "SELOC cards"),
        ("CPENTA,9,1,1,2,3,4,5,6", "prisms"),
        ("=,*1,=,*1.", "replicates a card"),
        ("GRID,5,,=,1.", '"=" where a number belongs'),
        ("GRID,5,,1.,*1", '"*1" where a number belongs'),
        ("GRID 5 0 1. 1. 0.", "neither a card nor the continuation"),
        ("GRID    5               1.   2. 0.", '"1.   2." where a number belongs'),
        ("GRID    5               1.      2.      0.1234567.8", "where an integer belongs"),
        ("GRID,,,1.,1.", "has no number"),
        ("GRID,3,,5.,5.", "two nodes in different places have the number 3"),
        ("GRDSET,,6", "local coordinate system 6"),
        ("CTRIA3,9,1,1,2,3.5", '"3.5" where an integer belongs'),
        ("CTRIA3,9,1,1,2,44", "element 9 refers to 44"),
        ("CTRIA6,9,1,1,2,3,,4", "lacks some of its nodes"),
        ("CTETRA,9,1,1,2,3,4,1,2\n,3,4,1,2,3", "more than the 12 fields"),
        ("CTETRA,9,1,1,2,3,4,,,+T\nMAT1,1\n+T,1,2", 'continuation "+T" does not follow'),
        ("ENDDATA\nCTRIA3,9,1,1,2,4", "CTRIA3 card follows its ENDDATA"),
        ("BEGIN BULK\nENDDATA", "GRID card stands before its BEGIN BULK"),
        ("BEGIN SUPER=2", "superelement"),
    ],
)
def test_what_is_not_understood_is_named(tmp_path, more, words):
    message = refusal(write(tmp_path / "job.bdf", PLATE + more))
    assert words in message
    assert "damaged" not in message


def test_a_collapsed_cell_is_named(tmp_path):
    assert "collapsed" in refusal(write(tmp_path / "job.bdf", GRIDS + "CQUAD4,1,1,1,2,3,3"))


def test_a_mutated_deck_gives_a_mesh_or_an_input_error(tmp_path):
    with warnings.catch_warnings(action="error"), warnings.catch_warnings(action="ignore", category=DcpWarning):
        check_mutations(write(tmp_path / "job.bdf", f"BEGIN BULK\n{PLATE}ENDDATA\n"), 400)
