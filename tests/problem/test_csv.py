"""CSV files as people save them."""

import itertools
import random
import re
import warnings

import numpy as np
import pytest

import dcp
from dcp.measured.loggers import logs
from dcp.measured.measurements import read_measurements
from dcp.measured.tables import csv_cache

CLEAN = "x,y,T\n0,0,-1.5\n0.5,0,2\n0,1,1234.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
POINTS = np.array([[0, 0], [0.5, 0], [0, 1]])


@pytest.fixture
def read(tmp_path):
    def read(content, name=None, dimension=2):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_measurements(tmp_path / "data.csv", name, dimension)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        GERMAN,
        GERMAN.replace(";", "\t"),
        "sep=;\n" + GERMAN,
        GERMAN.replace("1234", "1.234"),
        GERMAN.replace("1234", "1\xa0234"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
        CLEAN.replace("x,y,T", "X [m], Y (m), T"),
        "x, y and T of run 3\n\n" + CLEAN,
        "2024 survey,,\n,,\n" + CLEAN.replace("2\n", "2\n\n,,\n# checked\n"),
        CLEAN.replace("-", "−").strip(),
        CLEAN.replace("\n", ",\n"),
        "# " + CLEAN.replace(",", "   "),
        CLEAN + "0.5,0,2.0\n",
        ",T,y,x,z\n0,-1.5,0,0,7\n1,2,0,.5,7\n2,1.2345E+3,1,0,7\n",
        CLEAN.replace("T", "z"),
        CLEAN.replace("x,y", '"Points:0","Points:1"'),
        CLEAN.replace("x,y", "    x-coordinate,    y-coordinate"),
        CLEAN.replace("x,y,T", "X Location (m),Y Location (m),Temperature (°C)").replace(",", "\t"),
        CLEAN.replace("x,y,T", "X Location (m),Y Location (m),T (K)").replace(",", " "),
        CLEAN.replace("x,y,T", "x_m,y_m,T_K"),
        CLEAN.replace("x,y,T", "x/mm,y/mm,T/K"),
        CLEAN.replace("x,y,T", "x / m,y / m,T / K"),
        CLEAN.replace("x,y,T", "x / m,y / m,T / K").replace(",", " "),
        CLEAN.replace("T\n", "T\nm,m,K\n"),
        CLEAN.replace("T\n", "T\n[-],[-],[1]\n"),
        CLEAN.replace("T\n", "T\n(µm),(µm),(W / K)\n").replace(",", " "),
        CLEAN.replace("T", "T(x,y)"),
        CLEAN.replace("T", "z_m"),
        CLEAN.replace("T\n", "T\n# the x-coordinate runs east\n"),
        "x y T\n0.0D+00 0.0D+00 -0.15D+01\n5.d-1\t0.1000-100 2d0\n0 1 1.2345D3\n",
        "Node Number,x,y,T\n1,0,0,-1.5\n2,0.5,0,2\n3,0,1,1234.5\n",
    ],
    ids=itertools.count(),
)
def test_spellings_of_one_table(read, content):
    values, distances = read(content).at(POINTS)
    assert values == pytest.approx([-1.5, 2, 1234.5])
    assert not distances.any()


@pytest.mark.quick
def test_a_column_by_name_among_text(read):
    content = 'x,t,T,Wärme (W),note\n0,1,2,3,"a, b\nc"\n1,4,5,6,\n'
    assert [read(content, name, 1).at(np.array([[1.0]]))[0] for name in ("t", "T", "WÄRME")] == [4, 5, 6]
    with pytest.warns(dcp.DcpWarning, match="Windows-1252"):
        assert read(content.encode("cp1252"), "Wärme (W)", 1).at(np.array([[0.5]]))[0] == 4.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;T\n0;0;1\n1;0;1.234\n", 'line 3: "1.234" in column "T" may mean 1234'),
        ("x\ty\tT\n0\t0\t1,234\n", 'line 2: "1,234" in column "T" may mean 1234'),
        (GERMAN + "1;1;1.234\n", 'line 5: "1.234" in column "T" has a point'),
        (CLEAN + '1,1,"1,234"\n', 'line 5: "1,234" in column "T" has a comma'),
        (CLEAN + "\n1,1,\n", 'line 6: the value in column "T" is missing'),
        (CLEAN + "1,1\n", 'line 5: the value in column "T" is missing'),
        (CLEAN + "1,1,NaN\n", 'line 5: "NaN" in column "T" is not a number'),
        (CLEAN + "#N/A,1,1\n", 'line 5: "#N/A" in column "x" is not a number'),
        (CLEAN + "1,1,1_0\n", 'line 5: "1_0"'),
        (CLEAN + "1,1,2,5\n", 'line 5: "5" stands beyond'),
        (CLEAN + '1,1,"2\n1,2,3\n', "line 5: a quotation mark is not closed"),
        (CLEAN + "0.5,0,3\n", "lines 3 and 5 give the point (0.5, 0) two values, 2 and 3"),
        ("0,0,1\n1,0,2\n", "no header"),
        ("", "no header"),
        ("x,y,T\n", "no rows"),
        ("x,T\n0,1\n", 'no column "y", and the mesh is 2D'),
        ("x,y\n0,1\n", "needs a column of values"),
        ("x,y,T,p\n0,0,1,2\n", 'as in column = "T"'),
        ("x,y,x,T\n0,0,1,2\n", '2 columns are named "x"'),
        ("x,y,z,T\n0,0,0,1\n1,0,1,1\n", "differ in z, but the mesh is 2D"),
        ("x,y,T\n0,zero,1\n1,0,2\n", 'line 2: "zero" in column "y"'),
        ("x,y,T\n(1),(2),1\n1,0,2\n", 'line 2: "(1)" in column "x"'),
        (CLEAN + "m,m,K\n", 'line 5: "m" in column "x"'),
        (CLEAN + '1,1,"2\n3"\n', 'line 5: "2'),
        (CLEAN + "1,1,1.5-200\n", 'line 5: "1.5-200"'),
        ("x_m,x_mm,y_m,T\n0,0,0,1\n", '2 columns are named "x": "x_m", "x_mm"'),
    ],
    ids=itertools.count(),
)
def test_refusals(read, content, message):
    with pytest.raises(dcp.InputError, match=f"data.csv: .*{re.escape(message)}"):
        read(content)


@pytest.mark.parametrize(
    "header",
    [
        "% X     Y     T (K)     u (m/s)     v (m/s)",
        "% Description: x component\n% x y k (W/(m*K)) u (m / s) v [m/s]",
        "% X Y T (K) @ t=0, p=1 u (m/s) @ t=0, p=1 v (m/s) @ t=0, p=1",
        "x  y  Wall temperature  u  v",
        'x y "Wall temperature" u v',
        "x y x_m u z_m",
    ],
)
@pytest.mark.quick
def test_titles_between_spaces_stay_above_their_columns(read, header):
    data = read(f"{header}\n0 0 300 3 7\n0.5 0 301 2 8\n0 1 302 1 9\n", "u")
    assert data.at(POINTS)[0] == pytest.approx([3, 2, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x y Wall temperature u v\n0 0 300 3 7\n", "line 2: .* the row has 5 values, and the header's 6 columns"),
        ("x y T (K) u\n0 0 300 3 7\n", 'line 2: "7" stands beyond the header\'s 4 columns'),
        ("x y u v\n0 0 1 2\n1 0   2\n", "line 3: .* the row has 3 values"),
        ("id,x,y,u,v\n0,0,1,2\n1,0,1,2\n", "line 2: .* the row has 4 values"),
        ("x,y,u,v\n0,0,2\n1,0,1,2\n", "line 2: .* the row has 3 values"),
        ("x y u (m/s) @ t=0 u (m/s) @ t=1\n0 0 1 2\n", "2 columns are named .* whole title"),
    ],
)
def test_a_header_that_does_not_fit_never_passes(read, content, message):
    with pytest.raises(dcp.InputError, match=message):
        read(content, "u")


@pytest.mark.quick
def test_remarks_may_be_left_off(read):
    assert read("x,T,note\n0,1\n1,2,loose\n2,3\n", "T", 1).at(np.array([[1.5]]))[0] == 2.5


def test_unknown_column_missing_file_and_size(read, tmp_path, monkeypatch):
    with pytest.raises(dcp.InputError, match='Did you mean "Temp"'):
        read(CLEAN.replace("T", "Temp"), "tmp")
    with pytest.raises(dcp.InputError, match="no such file"):
        read_measurements(tmp_path / "other.csv", None, 2)
    monkeypatch.setattr(csv_cache, "MAX_CSV_BYTES", 10)
    with pytest.raises(dcp.InputError, match="above the limit"):
        read(CLEAN)


@pytest.mark.quick
def test_a_log_is_parsed_once_and_warned_of_each_time(read, tmp_path, monkeypatch):
    scattered = read(CLEAN)
    path = tmp_path / "log.csv"
    built = []
    curve_of = logs.curve_of

    def counted_curve_of(label, *rows):
        built.append(label)
        return curve_of(label, *rows)

    monkeypatch.setattr(logs, "curve_of", counted_curve_of)
    for end in range(1, 9):  # the same path with other content, more often than the cache has room for
        path.write_text(f"t,kept,spare\n0,0,0\n1,{end},0\n")
        for _ in range(2):
            with pytest.warns(dcp.DcpWarning, match="left out: spare"):
                assert logs.read_curves(path, None, 2, 1, ["kept"]).at(1) == [end]
    assert len(built) == 8
    assert read(CLEAN) is scattered


def test_mutated_files_give_finite_values_or_an_input_error(read):
    generator, count = random.Random(4), 0
    for _ in range(1000):
        content = bytearray(generator.choice([CLEAN + "1,1,3\n0.3,0.4,5\n", GERMAN]).encode())
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(content))
            pieces = [generator.randbytes(1), b"e99", b"e-300", b"", *(bytes([c]) for c in b',;."\n 019-')]
            content[at : at + generator.randint(0, 2)] = generator.choice(pieces)
        try:
            with warnings.catch_warnings(action="ignore", category=dcp.DcpWarning):
                assert np.isfinite(read(bytes(content)).at(POINTS + 0.1)).all()
            count += 1
        except dcp.InputError:
            pass
    assert 50 < count < 950
