"""Measured data over time: sensors' logs, data loggers' wide files, and curves."""

import numpy as np
import pytest

import dcp
from dcp.measured.loggers.logs import read_curves
from dcp.measured.measurements import read_measurements
from dcp.measured.sensors import read_sensors
from support import on_ranks

pytestmark = pytest.mark.filterwarnings("error::dcp.DcpWarning")

LONG = "t,x,name,T\n1,.75,B,3.25\n0,.25,A,0\n.4,.25,A,.4\n0,.75,B,.25\n.7,.25,A,\n1,.25,A,1\n0,.25,A,0\n"
WIDE = "No.,Date,Time [s],A,B\n1,1.5.24 12:00:00,0,0,.25\n2,1.5.24 12:00:01,.4,.4,\n3,1.5.24 12:00:02,1,1,3.25\n"
FORMULA = "where(x < 0.5, t, 0.25 + 3*t)"


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="log.csv"):
        (tmp_path / name).write_text(content)
        return tmp_path / name

    return saved


def rod(sensors=None, **settings):
    return dcp.Problem(
        mesh={"shape": "interval", "n": 6},
        time={"end": 1, "steps": 4},
        controls={"heater": {"kind": "distributed", "space": "constant"}},
        observations={"probes": sensors or {"points": [[0.75], [0.25]], "target": FORMULA}},
        cost={"alpha": 1e-2},
        method={"name": "cg"},
    ).replace(settings)


def logged_cost(path):
    return dcp.solve(rod({"points": {"file": path}})).cost


@pytest.mark.parametrize(
    ("content", "column", "names"),
    [
        (LONG, None, ["B", "A"]),
        (LONG.replace("t,x,name,T", "Time [s],X [m],Sensor,T [K]"), "T", ["B", "A"]),
        (LONG.replace("t,x,name,T", "T (s),x,Ort,t (°C)"), None, ["B", "A"]),
        (LONG.replace("t,x,name,T", "time,x,name,t"), None, ["B", "A"]),
        (LONG.replace(",", ";").replace(".", "0,").replace("30,25", "3,25"), None, ["B", "A"]),
        ("id,time_s,x,T,note\n1,0,.75,.25,ok\n2,0,.25,0,ok\n3,1,.75,3.25,ok\n4,1,.25,1,ok\n", None, None),
        ("index,id,t,x,T\n0,7,0,.75,.25\n0,8,0,.25,0\n1,7,1,.75,3.25\n1,8,1,.25,1\n", None, ["7", "8"]),
        (
            "timestamp,t,x,T\n12:00:00,0,.75,.25\n12:00:00,0,.25,0\n12:00:01,1,.75,3.25\n12:00:01,1,.25,1\n",
            None,
            None,
        ),
    ],
)
def test_rows_of_one_place_and_name_are_one_sensor(saved, content, column, names):
    places, readings, found = read_sensors(saved(content), column, 1, timed=True)
    assert (places.tolist(), found) == ([[0.75], [0.25]], names)
    assert np.array([readings.at(t) for t in (-1, 0.7, 2)]) == pytest.approx(
        np.array([[0.25, 0], [2.35, 0.7], [3.25, 1]])
    )


def test_two_sensors_at_one_place(saved):
    content = "t,x,name,T\n0,.5,a,1\n0,.5,b,2\n1,.5,a,3\n1,.5,b,6\n"
    _, readings, names = read_sensors(saved(content), None, 1, timed=True)
    assert (readings.at(0.5).tolist(), names) == ([2, 4], ["a", "b"])


@pytest.mark.parametrize(
    ("title", "column", "timed"),
    [("T", None, True), ("t [°C]", None, True), ("t", "t", True), ("t", None, False), ("time", None, False)],
)
def test_steady_readings(saved, title, column, timed):
    path = saved(f"x,{title}\n0,3\n1,5\n")
    assert read_sensors(path, column, 1, timed).readings.tolist() == [3, 5]
    assert read_measurements(path, column, 1, timed).at(np.array([[0.5]]))[0].tolist() == [4]


def test_a_field_at_one_time(saved):
    field = read_measurements(saved("t,x,T\n2,0,3\n2,1,5\n"), None, 1, timed=True)
    assert field.at(np.array([[0.5]]))[0].tolist() == [4]


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (LONG + ".4,.25,A,9\n", None, r'lines 4 and 9 give the sensor "A" at \(0.25\) two values at t = 0.4'),
        (LONG + "late,.25,A,9\n", None, 'line 9: "late" in column "t" is not a number'),
        (LONG + ",.25,A,9\n", None, 'line 9: the value in column "t" is missing'),
        (LONG + "0,.5,C,\n", None, r'the sensor "C" at \(0.5\) has no readings'),
        ("time,t,x,T\n0,0,0,1\n", None, '"time" and "t" may each be the time'),
        ("x,t\n0,1\n1,2\n", None, 'If "t" holds those, say column = "t"'),
        ("X,T,VALUE\n0,0,1\n0,1,2\n", "VALUE", 'lines 2 and 3 are of one sensor.* If "T" is the time, add time = "T"'),
        ("id,Lauf,x,T\n1,0,0,1\n2,1,0,2\n", "T", 'If "Lauf" is the time'),
        (WIDE, None, "it has no coordinates"),
    ],
)
def test_refused_logs(saved, content, column, message):
    with pytest.raises(dcp.InputError, match=f"log.csv: .*{message}"):
        read_sensors(saved(content), column, 1, timed=True)


@pytest.mark.parametrize(
    ("content", "column", "count", "names", "values"),
    [
        (WIDE, None, 2, None, [0.4, 1.45]),
        (WIDE, None, 2, ["B", "A"], [1.45, 0.4]),
        (WIDE, "B", 5, None, [1.45]),
        ("Logger 7\nt (s)\tT\ns\tK\n1\t10\n0.5\t\n0\t0\n", None, 1, None, [4]),
        ("t,1,2\n0,0,5\n1,10,5\n", None, 2, ["2", "1"], [5, 4]),
        ("t,time,y\n0,0,5\n1,10,5\n", "time", 1, None, [4]),
    ],
)
def test_columns_are_curves(saved, content, column, count, names, values):
    assert read_curves(saved(content), column, 2, count, names).at(0.4) == pytest.approx(values)


@pytest.mark.parametrize(
    ("content", "count", "names", "message"),
    [
        (WIDE, 3, None, "for each of the 3 points, not 2"),
        (WIDE, 1, None, 'as in column = "A"'),
        (WIDE, 2, ["A", "C"], 'needs a column: there is no column "C"'),
        (WIDE, 2, ["A", "A"], 'two points are named "A"'),
        ("t,A,B\n0,1,\n1,2,\n", 2, None, 'the column "B" has no readings'),
        ("t,P\n0,0\n5,0\n5,100\n", 1, None, "lines 3 and 4 .* for a jump"),
        ("T,k\n300,1\n400,2\n", 1, None, "A capital T is no time"),
    ],
)
def test_refused_columns(saved, content, count, names, message):
    with pytest.raises(dcp.InputError, match=f"log.csv: .*{message}"):
        read_curves(saved(content), None, 2, count, names)


def test_a_column_without_a_point_is_named(saved):
    with pytest.warns(dcp.DcpWarning, match="left out: A"):
        assert read_curves(saved(WIDE), None, 1, 1, ["B"]).at(1) == [3.25]


def test_files_give_the_cost_of_their_formula(saved):
    long, wide, places = saved(LONG, "long.csv"), saved(WIDE), saved("name,x\nB,.75\nA,.25\n", "places.csv")
    expected = pytest.approx(dcp.solve(rod()).cost, rel=1e-10)
    assert logged_cost(long) == expected
    assert dcp.solve(rod({"points": [[0.25], [0.75]], "target": {"file": wide}})).cost == expected
    assert dcp.solve(rod({"points": {"file": places}, "target": {"file": wide}})).cost == expected
    assert on_ranks(2, logged_cost, str(long)) == expected


@pytest.mark.parametrize(
    "key", ["state.source", "boundary.left.dirichlet", "controls.heater.upper", "observations.probes.weight"]
)
def test_a_curve_is_its_formula(saved, key):
    curve = {"file": saved("time,value\n0,1\n0.5,2\n1,1\n"), "column": "value"}
    expected = dcp.solve(rod(**{key: "2 - 2*abs(t - 0.5)"})).cost
    assert dcp.solve(rod(**{key: curve})).cost == pytest.approx(expected, rel=1e-10)
    assert expected != pytest.approx(dcp.solve(rod(**{key: 1})).cost, rel=1e-3)


def test_a_result_s_files_are_read_again(tmp_path):
    result = dcp.solve(rod())
    result.save(tmp_path / "out")
    again = dcp.simulate(rod(), {"heater": {"file": tmp_path / "out" / "curves.csv"}})
    assert again.cost == pytest.approx(result.cost, rel=1e-10)
    log = {"file": tmp_path / "out" / "observations.probes.csv", "column": "target"}
    assert dcp.solve(rod({"points": log})).cost == pytest.approx(result.cost, rel=1e-10)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 0.1, 0.2], "has none from t = 0.2 to 1.* The nearest reading holds .* unit of time.end.* in min"),
        ([0.5, 0.6], "from t = 0 to 0.5 and from t = 0.6 to 1"),
        ([0, 500, 1000], "go on to t = 1000, and the problem ends at 1"),
        ([0.3, 0.6, 0.9], None),
        ([-3, 0, 3, 6], None),
    ],
)
def test_one_warning_where_readings_miss_the_time(saved, times, message):
    path = saved("t [min],x,T\n" + "".join(f"{t},{x},1\n" for t in times for x in (0.75, 0.25)))
    if message is None:
        assert dcp.solve(rod({"points": {"file": path}})).summary["warnings"] == []
        return
    with pytest.warns(dcp.DcpWarning, match=message) as caught:
        dcp.solve(rod({"points": {"file": path}}))
    assert len(caught) == 1


@pytest.mark.parametrize("key", ["state.source", "observations.probes.target"])
def test_a_field_that_changes_is_refused(saved, key):
    with pytest.raises(dcp.InputError, match=f'{key}: .*2 times in column "t", but a field'):
        dcp.solve(rod(**{key: {"file": saved("t,x,T\n0,0,1\n1,1,2\n"), "column": "T"}}))
