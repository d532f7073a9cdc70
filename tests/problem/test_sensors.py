"""Sensors from a CSV file."""

import pytest

import dcp
from dcp.measured.sensors import read_sensors

PLACES = [[0.5, 1], [0.25, 1], [0.5, 1]]


@pytest.fixture
def read(tmp_path):
    def read(content, column=None):
        (tmp_path / "sensors.csv").write_text(content)
        places, readings, names = read_sensors(tmp_path / "sensors.csv", column, 2)
        return places.tolist(), None if readings is None else readings.tolist(), names

    return read


@pytest.mark.parametrize(
    ("content", "column", "readings", "names"),
    [
        ("name,x [m],y [m],T [K]\nB,.5,1,3\nX,.25,1,4\nA,.5,1,5\n", "T", [3, 4, 5], ["B", "X", "A"]),
        ("x;y;T;Ort\nm;m;K;\n0,5;1;3;in let\n0,25;1;4;b\n0,5;1;5,5;c\n", None, [3, 4, 5.5], ["in let", "b", "c"]),
        ("id,x,y,z\n07,.5,1,0\n08,.25,1,0\n09,.5,1,0\n", None, None, ["07", "08", "09"]),
        ("No.,Sensor,x,y\n1,a,.5,1\n2,b,.25,1\n3,c,.5,1\n", None, None, ["a", "b", "c"]),
        ("x,y,T,p,note\n.5,1,3,6,ok\n.25,1,4,7,ok\n.5,1,5,8\n", "p", [6, 7, 8], None),
        ("x y\n.5 1\n.25 1\n.5 1\n", None, None, None),
    ],
)
@pytest.mark.quick
def test_rows_keep_their_order_and_may_repeat(read, content, column, readings, names):
    assert read(content, column) == (PLACES, readings, names)


def test_one_sensor(read):
    assert read("x,y,T\n1,2,3\n") == ([[1, 2]], [3], None)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("name,x,y,T,p\na,0,0,1,2\n", None, 'as in column = "T"'),
        ("name,x,y,Temp\na,0,0,1\n", "temq", 'Did you mean "Temp"'),
        ("name,x,y,T\na,0,0,1\nb,1,0,\n", None, 'line 3: the value in column "T" is missing'),
        ("name,x,y\na,1,1\nb,2,1\nTotal,3,2\n", None, 'line 4: the row "Total" seems to be no point'),
        ("x,y,z\n0,0,0\n0,0,1\n", None, "differ in z"),
    ],
)
def test_refusals(read, content, column, message):
    with pytest.raises(dcp.InputError, match=f"sensors.csv: .*{message}"):
        read(content, column)
