"""Loggers' files: finding the table, its sensors and its missing readings, in text and in workbooks.

The samples imitate the instruments' layouts. In each, two sensors read 20.5 + t/10 and 30.5 - t/10.
"""

import csv
import datetime
import io
import random
import tomllib
import warnings

import numpy as np
import openpyxl
import pytest

import dcp
from dcp.measured.loggers.logs import read_curves
from dcp.measured.measurements import read_measurements
from dcp.measured.sensors import read_sensors
from dcp.measured.tables import workbook
from dcp.problem.file_options import read_file_options
from dcp.problem.reader import parse_setting
from logged_rod import cost_from_formula, cost_from_log, rod

pytestmark = pytest.mark.filterwarnings("error::dcp.DcpWarning")

TIMES = [0, 10, 20, 30]
READINGS = [[20.5, 21.5, 22.5, 23.5], [30.5, 29.5, 28.5, 27.5]]


def rows(pattern, first=datetime.datetime(2025, 3, 14, 23, 59, 40)):
    """Return four lines. `pattern` may use the number n, the time t, the moment `at`, and the readings a and b."""
    lines = []
    for n, (t, a, b) in enumerate(zip(TIMES, *READINGS, strict=True), 1):
        lines.append(pattern.format(n=n, t=t, at=first + datetime.timedelta(seconds=t), a=a, b=b) + "\n")
    return "".join(lines)


LABVIEW_SEGMENT = (
    "Channels\t2\t\t\nSamples\t4\t4\t\nDate\t2025/03/14\t2025/03/14\t\nTime\t23:59:40.25\t23:59:40.25\t\n"
    "X_Dimension\tTime\tTime\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t10.000000\t10.000000\t\n***End_of_Header***\t\t\t\n"
    "X_Value\twall\tcore\tComment\n"
)
LABVIEW_TOP = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2025/03/14\nTime\t23:59:40.25\n***End_of_Header***\t\n\t\n"
)
LOGS = {
    "campbell": '"TOA5","Kiln","CR300","77","CR300.Std.10","CPU:kiln.CR300","5120","Tens"\n'
    '"TIMESTAMP","RECORD","wall_Avg","core"\n"TS","RN","Deg C","Deg C"\n"","","Avg","Smp"\n'
    + rows('"{at}",{n}7,{a},{b}'),
    "hobo": '"Plot Title: Kiln"\n"#","Date Time, GMT+01:00","Temp, °C (LGR S/N: 5, SEN S/N: 6, LBL: wall)",'
    '"Temp, °C (LGR S/N: 5, SEN S/N: 7, LBL: core)","Host Connected (LGR S/N: 5)","End Of File (LGR S/N: 5)"\n'
    + rows("{n},{at:%m/%d/%y %I:%M:%S %p},{a},{b},,")
    + "5,03/15/25 12:00:14 AM,,,,Logged\n",
    "labview": LABVIEW_TOP + LABVIEW_SEGMENT + rows("{t:.6f}\t{a:.6f}\t{b:.6f}"),
    "labview with a time for each channel": LABVIEW_TOP
    + LABVIEW_SEGMENT.replace("wall", "wall\tX_Value")
    + rows("{t:.6f}\t{a:.6f}\t{t:.6f}\t{b:.6f}").replace(".", ","),
    "labview in segments": LABVIEW_TOP
    + "".join(LABVIEW_SEGMENT + line + "\n\n" for line in rows("{t}\t{a}\t{b}\t").splitlines()),
    "picolog": '"","wall Ave. (C)","core Ave. (C)"\n' + rows('"00:00:{t:02}","{a}","{b}"'),
    "picolog with units": "Time\twall\tcore\n( s )\t( °C )\t( °C )\n\n" + rows("{t}\t{a}\t{b}"),
    "keysight": "Name:,Kiln 3\nAcquisition Date:,3/14/2025 11:59:39 PM\nTotal Channels:,6\n"
    "Channel,Name,Function,Range,Gain,Offset\n"
    + "".join(f"10{channel},,Temp (Type K),None,1,0\n" for channel in range(1, 7))
    + "Scan Control:,Start Action:,Immediately\nScan,Time,101 <wall> (C),Alarm 101,102 <core> (C),Alarm 102\n"
    + rows("{n},{at:%m/%d/%Y %H:%M:%S}:042,{a},0,{b},0"),
    "keysight benchvue": "Address;USB0::1\nStart Time;2025-03-14 23:59:39,610\n\n"
    "Scan Sweep Time (Sec);Scan Number;101 (°C)- wall;102 (°C)- core\n"
    + rows("{at},610;{n};{a};{b}").replace(".", ","),
    "graphtec": "Vendor,GRAPHTEC\nSampling interval,10s\nTotal data points,4\nStart time,2025-03-14,23:59:40\n"
    "End time,2025-03-15,00:00:10\nTrigger time,2025-03-14,23:59:40\nAMP settings\nCH,Signal name,Input,Span\n"
    'CH1," wall",TEMP,100.0\nCH2," core",TEMP,100.0\nData\nNumber,Date&Time,ms,wall,core,Alarm1-10,AlarmOut\n'
    "NO.,Time,ms,degC,degC,A1234567890,A1234\n" + rows("{n},{at:%Y/%m/%d %H:%M:%S},0,+  {a},+  {b},LLLLLLLLLL,LLLL"),
    "german": "Messung 7\n\nNr.;Datum;Uhrzeit;wall [°C];core [°C]\n"
    + rows("{n};{at:%d.%m.%Y};{at:%H:%M:%S};{a};{b}").replace(".5", ",5")
    + "\nEnde der Messung\nExportiert;15.03.2025 08:00\n",
    "french": "Temps écoulé (s);wall;core\n" + rows("{t};{a};{b}"),
    "russian": "Время, с\twall\tcore\n" + rows("{t}\t{a}\t{b}"),
    "unknown titles": "Tarih Saat|wall|core\nbirim|°C|°C\n" + rows("{at:%d %b %Y %H:%M:%S}|{a}|{b}"),
    "spaces": "# kiln\n# date time wall core\n" + rows("{at}  {a}  {b}"),
    "a place in the preamble": "x,0.003\n\nClock,wall,core\n" + rows("{at:%H:%M:%S},{a},{b}"),
    "another order in the preamble": "Time,noon,shift\nwall,core,t\n" + rows("{a},{b},{t}"),
    "a header in a comment": "2025 survey 7\n# t wall core\n" + rows("{t} {a} {b}"),
    "units that are numbers": "t,Hora,wall,core\ns,1,1,1\n" + rows("{t},{at:%H:%M:%S},{a},{b}"),
    "names above units": ",wall,core\nTime,degC,degC\n" + rows("{t},{a},{b}"),
}
PLAIN = "time,wall,core\n" + rows("{t},{a},{b}")


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, count=2, names=None, file="log.csv", **options):
        (tmp_path / file).write_bytes(content if isinstance(content, bytes) else content.encode())
        found = read_curves(tmp_path / file, column, 1, count, names, read_file_options(options))
        curves = [] if found is None else found.curves
        return [curve.times.tolist() for curve in curves], [curve.values.tolist() for curve in curves]

    return read


def as_workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("logger", LOGS)
def test_a_logger_s_sensors_by_order_and_by_name(read, logger):
    assert read(LOGS[logger]) == ([TIMES, TIMES], READINGS)
    assert read(LOGS[logger], names=["core", "wall"]) == ([TIMES, TIMES], READINGS[::-1])
    assert read(LOGS[logger], "core") == ([TIMES], READINGS[1:])


@pytest.mark.parametrize("logger", ["campbell", "hobo", "labview", "picolog", "keysight", "graphtec"])
def test_a_spreadsheet_s_copy_gives_the_same(read, logger):
    table = list(csv.reader(LOGS[logger].splitlines(), delimiter="\t" if logger == "labview" else ","))
    width = max(map(len, table))
    padded = [row + [""] * (width - len(row)) for row in table]
    expected = ([TIMES, TIMES], READINGS)
    for delimiter, mark, encoding in [(",", ".", "utf-8-sig"), (";", ",", "utf-8"), ("\t", ",", "utf-16")]:
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows([cell.replace(".", mark) for cell in row] for row in padded)
        assert read(text.getvalue().encode(encoding)) == expected
    assert read(as_workbook(Data=table), file="log.xlsx") == expected


@pytest.mark.parametrize(
    "stamp",
    [
        lambda t: [t],
        lambda t: [datetime.datetime(2025, 3, 4, 23, 59, 40) + datetime.timedelta(seconds=t)],
        lambda t: [datetime.time(12, 0, t, 250_000)],
        lambda t: [datetime.timedelta(hours=47, seconds=3580 + t)],
        lambda t: [
            datetime.datetime(2025, 3, 4 + t // 20),
            datetime.time(23, 59, 40 + t) if t < 20 else f"0:00:{t - 20}",
        ],
    ],
)
def test_a_workbook_s_own_dates(read, stamp):
    titles = ["Date", "Time"][-len(stamp(0)) :]
    table = [
        ["Kiln"],
        [],
        [*titles, "wall", "core"],
        *([*stamp(t), a, b] for t, a, b in zip(TIMES, *READINGS, strict=True)),
    ]
    assert read(as_workbook(Notes=[["Operator", "Ada"]], Data=table), file="log.XLSX") == ([TIMES, TIMES], READINGS)


@pytest.mark.quick
def test_a_workbook_s_sheets(read, tmp_path, monkeypatch):
    book = as_workbook(
        One=[["t", "T"], [0, 1]], Two=[["t", "T"], [0, 2], ["late", 3], [2, 4]], Three=[["t;T"], ["0;5,5"]]
    )
    with pytest.warns(dcp.DcpWarning, match='the sheet "One" was read, and "Two" has a table too'):
        assert read(book, "T", file="log.xlsx")[1] == [[1]]
    assert read(book, "T", file="log.xlsx", sheet="Three")[1] == [[5.5]]
    with pytest.raises(dcp.InputError, match='line 3: "late"'):
        read(book, "T", file="log.xlsx", sheet="Two")
    with pytest.raises(dcp.InputError, match='Did you mean "Three"'):
        read(book, "T", file="log.xlsx", sheet="Tree")
    (tmp_path / "field.xlsx").write_bytes(as_workbook(Data=[["x", "T"], [0, 1.234], [1, 3.234]]))
    assert read_measurements(tmp_path / "field.xlsx", None, 1).at(np.array([[0.5]]))[0] == pytest.approx([2.234])
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 100)
    with pytest.raises(dcp.InputError, match="above the limit"):
        read(as_workbook(Large=[["t", "T"], [0, 1]]), file="log.xlsx")


def test_titles_in_another_encoding(read):
    content = "測定値\n番号,日付/時間,ms,壁,芯\nNO.,Time,ms,degC,degC\n" + rows("{n},{at},0,{a},{b}")
    assert read(content.encode("shift_jis"), "芯", encoding="shift_jis") == ([TIMES], READINGS[1:])
    with pytest.warns(dcp.DcpWarning, match="add a key such as encoding"):
        assert read(content.encode("shift_jis")) == ([TIMES, TIMES], READINGS)
    with pytest.raises(dcp.InputError, match="not text in the encoding ascii"):
        read(content, encoding="ascii")


@pytest.mark.parametrize(
    "code",
    [
        "-9999",
        "-9999.00",
        "-7999",
        "9999",
        "-888.88",
        "9.9E+37",
        "-9.90000000E+37",
        "9.91e37",
        "NAN",
        "+++++++",
        "-------",
        "BURNOUT",
        "-INF",
        "#DIV/0!",
        "OVLD",
    ],
)
def test_usual_codes_are_skipped_with_a_warning(read, code):
    for _ in range(2):  # the second time from the cache
        with pytest.warns(dcp.DcpWarning, match='log.csv: line 3: ".*" in column "wall" is a code for a missing'):
            assert read(PLAIN.replace("21.5", code), "wall") == ([[0, 20, 30]], [[20.5, 22.5, 23.5]])


@pytest.mark.parametrize(
    ("cells", "missing", "values"),
    [
        ("20 -9999 22", [-9999], [20, 22]),
        ("20 -1 Kaputt 22", [-1, "kaputt"], [20, 22]),
        ("20 NAN 22", float("nan"), [20, 22]),
        ("20 -9999 22", [], [20, -9999, 22]),
        ("-9900 -9999 -10100", None, [-9900, -9999, -10100]),
        ("0 9999 0", None, [0, 9999, 0]),
        ("5000 9999 2500", None, [5000, 9999, 2500]),
    ],
)
def test_one_s_own_codes_and_readings_that_look_like_codes(read, cells, missing, values):
    content = "t,q\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells.split()))
    assert read(content, "q", missing=missing)[1] == [values]


def test_codes_among_steady_readings(tmp_path):
    path = tmp_path / "sensors.csv"
    path.write_text("name,x,T\na,0,20\nb,0.5,-9999\nc,1,22\n")
    with pytest.warns(dcp.DcpWarning, match='line 3: "-9999" in column "T"'):
        places, readings, names = read_sensors(path, None, 1)
    assert (places.tolist(), readings.tolist(), names) == ([[0], [1]], [20, 22], ["a", "c"])
    field = read_measurements(path, None, 1, options=read_file_options({"missing": -9999}))
    assert field.at(np.array([[0.5]]))[0].tolist() == [21]


@pytest.mark.quick
def test_counters_are_no_sensors(read):
    for title in ("Scan", "RECORD", "Sample", "#", "Scan Number"):
        content = f"time,{title},wall\n" + rows("{t},{n},{a}")
        assert read(content, count=1)[1] == READINGS[:1]
        with pytest.raises(dcp.InputError, match="for each of the 2 points, not 1: wall"):
            read(content)
    assert read(PLAIN.replace("wall", "Sample"))[1] == READINGS
    unknown = "Lauf,time,wall,core\n" + rows("{n},{t},{a},{b}")
    assert read(unknown)[1] == READINGS
    with pytest.warns(dcp.DcpWarning, match='"Lauf" seems to count the rows'):
        read(unknown, count=3)


def test_a_dead_channel(read):
    content = "time,wall,spare,core\n" + rows("{t},{a},BURNOUT,{b}")
    with pytest.warns(dcp.DcpWarning, match="passed over: spare"):
        assert read(content)[1] == READINGS
    with pytest.raises(dcp.InputError, match='"spare" has no readings'):
        read(content, count=3)


def test_names_that_differ_only_in_case(read, tmp_path):
    with pytest.warns(dcp.DcpWarning, match='"wall" and "Wall" differ only in letter case'):
        assert read(PLAIN.replace("core", "Wall"))[1] == READINGS
    for content in ("t,x,name,T\n0,0,TC1,1\n1,0,TC1,2\n2,0,tc1,3\n", "name,x\nTC1,0\ntc1,1\n"):
        (tmp_path / "sensors.csv").write_text(content)
        with pytest.warns(dcp.DcpWarning, match='"TC1" and "tc1" differ only in letter case'):
            assert read_sensors(tmp_path / "sensors.csv", None, 1, timed=True).names == ["TC1", "tc1"]


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (PLAIN + "Average,22,29\nMax,23.5,30.5\n", 6),
        ("No.,time,wall,core\n" + rows("{n},{t},{a},{b}") + "Total,60,88,116\n", 6),
        (PLAIN.replace("core\n", "core\ndepth,0.01,0.02\n"), 2),
    ],
)
def test_numbers_around_the_table_are_left_out_with_a_warning(read, content, line):
    with pytest.warns(dcp.DcpWarning, match=f"line {line} has numbers but no time"):
        assert read(content) == ([TIMES, TIMES], READINGS)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LOGS["picolog"].replace("00:00:10", "jammed"), {}, 'line 3: "jammed" in column "1" cannot be read'),
        (PLAIN.replace("10,", "time,core,wall\n10,"), {}, "line 3: a second table starts here"),
        (PLAIN.replace("21.5", "about 21"), {}, 'line 3: "about 21" in column "wall" is not a number'),
        (PLAIN.replace("time", "Lauf"), {}, 'under another title, name that: time = "..."'),
        (PLAIN, {"time": "tine"}, 'no column "tine" for the time. Did you mean "time"'),
        ("Zeit;A;B\n0 s;1;2\n", {}, 'line 2: "0 s" in column "Zeit" is not a number'),
        (PLAIN, {"sheet": "Data"}, "only an .xlsx file has sheets"),
        (LABVIEW_TOP + LABVIEW_SEGMENT + rows("\t{a}\t{b}"), {}, "a time and a reading in each row"),
        ("t,A,t,B\n0,1,0.5,2\n", {}, "columns 1 and 3 are both titled .* time = 1"),
        ("Begin,End,A,B\n12:00:00,12:00:05,1,2\n", {}, 'may each be the time. Name the one, as in time = "Begin"'),
        ("t\tA\tB\n0\t20.125\t21.375\n", {}, 'may mean 20125 .* decimal = "."'),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(dcp.InputError, match=f"log.csv: .*{message}"):
        read(content, **options)


def test_titles_in_lower_case_and_wide_digits(read):
    assert read("zeit;t\n0;２０．５\n", "T") == ([[0]], [[20.5]])


def test_the_time_s_column_and_the_decimal_mark_can_be_named(read):
    assert read(PLAIN.replace("time", "Lauf"), time="lauf") == ([TIMES, TIMES], READINGS)
    assert read(PLAIN.replace("time", ""), time=1) == ([TIMES, TIMES], READINGS)
    parts = "Y,M,D,hhmmss,wall,core\n" + rows("{at:%Y,%m,%d,%H%M%S},{a},{b}")
    assert read(parts, time=["Y", "M", "D", "hhmmss"], time_format="%Y %m %d %H%M%S") == ([TIMES, TIMES], READINGS)
    assert read("t\tA\n0\t20.125\n", "A", decimal=".")[1] == [[20.125]]
    assert read("t\tA\n0\t20.125\n", "A", decimal=",")[1] == [[20125]]


@pytest.mark.quick
def test_sensors_with_places_and_dates(tmp_path):
    path = tmp_path / "sensors.csv"
    path.write_text("Scan;Zeitpunkt;name;x;T\n" + rows("{n};{at};a;0;{a}") + rows("{n};{at};b;1;{b}"))
    _, readings, names = read_sensors(path, None, 1, timed=True)
    assert (names, readings.at(15).tolist()) == (["a", "b"], [22, 29])
    path.write_text("name,x,calibrated,T\na,0,01/02/2024,20\nb,0,02/02/2024,21\n")
    assert read_sensors(path, "T", 1, timed=True).readings.tolist() == [20, 21]


def test_damaged_logs_give_finite_curves_or_an_input_error(read):
    generator = random.Random(23)
    pieces = [b"", b"99999999999", b"PM", b"\xff", *(bytes([c]) for c in b',;.:/"\n\t 019-+#')]
    count = 0
    for _ in range(400):
        content = bytearray(generator.choice(list(LOGS.values())).encode())
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(content))
            content[at : at + generator.randint(0, 2)] = generator.choice(pieces)
        try:
            with warnings.catch_warnings(action="ignore", category=dcp.DcpWarning):
                times, values = read(bytes(content))
        except dcp.InputError:
            continue
        assert np.isfinite(np.concatenate([[], *times, *values])).all()
        count += 1
    assert 40 < count < 360


def test_a_log_in_a_solve(tmp_path):
    """problem/test_measured_data.py reads a log on two ranks."""
    (tmp_path / "kiln.dat").write_text(LOGS["campbell"])
    with warnings.catch_warnings(action="ignore", category=dcp.DcpWarning):  # of so few readings
        assert cost_from_log(tmp_path / "kiln.dat") == pytest.approx(cost_from_formula(), rel=1e-10)


def test_dates_as_numbers_and_logs_without_time_are_named(tmp_path):
    (tmp_path / "log.csv").write_text("time,a,b\n45730.5,1,2\n45730.6,3,4\n")
    with pytest.raises(dcp.InputError, match='add time_format = "spreadsheet"'):
        dcp.solve(rod({"file": tmp_path / "log.csv"}))
    with pytest.raises(dcp.InputError, match=r"it is a log over time.* no \[time\]"):
        read_measurements(tmp_path / "log.csv", "a", 1)


def test_the_keys_are_set_and_stored(tmp_path):
    settings = ["start=2025-03-04 12:00:00", "missing=-9999", "time=Zeit", "time_format=%d/%m/%Y"]
    changes = dict(parse_setting(f"observations.probes.target.{setting}") for setting in settings)
    stored = rod({"file": tmp_path / "log.dat"}).replace(changes).to_toml(tmp_path)
    assert tomllib.loads(stored)["observations"]["probes"]["target"] == {
        "file": "log.dat",
        "start": "2025-03-04 12:00:00",
        "missing": -9999,
        "time": "Zeit",
        "time_format": "%d/%m/%Y",
    }


@pytest.mark.parametrize(
    ("key", "value"),
    [("time", 0), ("start", True), ("time_format", "dd/mm"), ("missing", [[1]]), ("decimal", ";"), ("encoding", "hex")],
)
def test_bad_keys(key, value):
    with pytest.raises(dcp.InputError, match=f"target: .*{key}"):
        rod({"file": "log.csv", key: value})
