"""Dates and clock times in a log, as seconds from its start."""

import datetime
import random

import pytest

import dcp
from dcp.measured.loggers.logs import read_curves
from dcp.measured.sensors import read_sensors
from dcp.problem.file_options import read_file_options

pytestmark = pytest.mark.filterwarnings("error::dcp.DcpWarning")

DAY = 86400


@pytest.fixture
def times(tmp_path):
    def times(stamps, title="Time", **options):
        """Return the time of each of the `stamps`, which bars part."""
        lines = [f"{stamp}\t{row}.5\n" for row, stamp in enumerate(stamps.split("|"))]
        (tmp_path / "log.txt").write_text(f"{title}\tT\n" + "".join(lines))
        curve = read_curves(tmp_path / "log.txt", "T", 1, options=read_file_options(options)).curves[0]
        return curve.times[curve.values.argsort()].tolist()

    return times


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        ("2024-02-28T23:59:59|2024-03-01T00:00:00.25", [0, DAY + 1.25]),
        ("2025-03-04 23:59:00|2025-03-04 24:00:00|2025-03-05 00:01", [0, 60, 120]),
        ("3/14/2025 23:00|3/15/2025|3/15/2025 1:00", [0, 3600, 7200]),
        ("03/04/2025 11:59:00 AM|03/04/2025 12:00:00 PM|03/04/2025 1:00:00 p.m.", [0, 60, 3660]),
        ("2025/03/04 午前11:59:00|2025/03/04 午後12:00:00", [0, 60]),
        ("12/03/2025 23:59:00|13/03/2025 00:00:00", [0, 60]),
        ("04.03.2025 23:59:00,5|05.03.2025 00:00:00,0", [0, 59.5]),
        ("25/03/14 23:58:00|25/03/14 23:59:00|25/03/15 00:00:00", [0, 60, 120]),
        ("31-Dec-24 23:59:00|01-Jan-25 00:00:00", [0, 60]),
        ("28. Februar 2025 23:59|1. März 2025 00:00", [0, 60]),
        ("Tue Mar  4 23:59:00 2025|Wed Mar  5 00:00:00 2025", [0, 60]),
        ("Mar 4, 2025 11:59 PM|Mar 5, 2025 12:00 AM", [0, 60]),
        ("20250304T23:59:00Z|20250305T00:00:00Z", [0, 60]),
        ("2025-03-30T01:59:00+01:00|2025-03-30T03:00:00+02:00", [0, 60]),
        ("2025-10-26 02:59:00 CEST|2025-10-26 02:00:00 CET", [0, 60]),
        ("2025-03-04 12:00:00 GMT+1|2025-03-04 11:01:00 UTC", [0, 60]),
        ("2025-03-04|2025-03-06", [0, 2 * DAY]),
        ("2025-03-04 12:00:20|2025-03-04 12:00:10|2025-03-04 12:00:00", [20, 10, 0]),
        ("23:59:50|00:00:00|06:00:00|20:00:00|0:00:00", [0, 10, 21610, 72010, DAY + 10]),
        ("00:00:10|00:00:00|23:59:50|23:59:40", [30, 20, 10, 0]),
        ("11:59:50 PM|12:00:00 AM", [0, 10]),
        ("12:30|12:31", [0, 60]),
        ("23:59|00:00|00:01", [0, 60, 120]),
        ("0:00:00|23:00:00|123:00:01", [0, 82800, 442801]),
        ("12:00:00:100|12:00:01:350", [0, 1.25]),
        ("000:23:59:59.500|001:00:00:00.000", [0, 0.5]),
        ("23:59:59|1 day, 0:00:01|1.00:00:02", [0, 2, 3]),
        ("59:59.5|00:00.0|00:00.5", [0, 0.5, 1]),
    ],
)
def test_stamps(times, stamps, expected):
    assert times(stamps) == expected


@pytest.mark.parametrize(
    ("stamps", "options", "expected"),
    [
        ("03/04/2025 23:59|04/04/2025 0:00:00.5", {"time_format": "%d/%m/%Y"}, [0, 60.5]),
        ("03/04/25 12:00|04/04/25 12:00", {"time_format": "%m/%d/%y %H:%M"}, [0, 31 * DAY]),
        ("04.03.2025 12.00.00|04.03.2025 12.00.30", {"time_format": "%d.%m.%Y %H.%M.%S"}, [0, 30]),
        ("20250304235900|20250305000000", {"time_format": "%Y%m%d%H%M%S"}, [0, 60]),
        ("00:00|45:00|75:30", {"time_format": "%M:%S"}, [0, 2700, 4530]),
        ("59:50|1:00:00|1:00:10", {"time_format": "%M:%S"}, [0, 10, 20]),
        ("00:00|00:10", {"title": "Time [h:mm]"}, [0, 600]),
        ("00:23:59:59|01:00:00:00", {"time_format": "%d:%H:%M:%S"}, [0, 1]),
        ("2025-03-04 12:00:00|2025-03-04 12:01:00", {"start": "2025-03-04 12:00:20"}, [-20, 40]),
        ("2025-03-04 23:59:00|2025-03-05 00:01:00", {"start": "00:00:30"}, [-90, 30]),
        ("03/04/2025 12:00:00", {"start": "03/04/2025 11:00"}, [3600]),
        ("14/03/25 12:00:00|14/03/25 12:00:01", {"start": "2025-03-14"}, [43200, 43201]),
        ("00:00:05|00:00:15", {"start": "00:00:00"}, [5, 15]),
        ("00:00:05|00:00:15", {"start": "2025-03-04 23:59:00"}, [65, 75]),
        ("2025-03-04T12:00:00+01:00", {"start": "2025-03-04 10:00:00+00:00"}, [3600]),
        ("2025-03-04 12:00:00", {"title": "Date Time, GMT-07:00", "start": "2025-03-04T18:00:00Z"}, [3600]),
        ("100|110", {"start": 90}, [10, 20]),
        ("1741089600|1741089600.1", {"time_format": "unix"}, [0, 0.1]),
        ("1741089600", {"time_format": "unix", "start": "2025-03-04 12:00:00+01:00"}, [3600]),
        ("45720.5|45720.500115740741", {"time_format": "spreadsheet", "start": "2025-03-04 11:59"}, [60, 70]),
    ],
)
def test_format_and_start(times, stamps, options, expected):
    assert times(stamps, **options) == expected


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        ("03/04/2025 23:59|03/05/2025 00:00", {}, r'line 2: .* time_format = "%d/%m/%Y" \(day first\) or "%m/%d/%Y"'),
        ("03/04/2025 12:00", {"start": "2025-03-04 12:00"}, "which number is the day"),
        ("13/04/2025 12:00|04/14/2025 12:00", {}, 'line 3: "04/14/2025 12:00" .* cannot be read'),
        ("2025-02-28 12:00|2025-02-30 12:00", {}, "line 3: .* cannot be read"),
        ("04.03.2025 12.00.00", {}, "cannot be read .* time_format"),
        ("03/14/2025 12:00", {"time_format": "%d/%m/%Y %H:%M"}, "line 2: .* does not fit time_format"),
        ("00:00|00:10", {}, '"%H:%M" or "%M:%S"'),
        ("59:50|1:00:00", {}, '"%H:%M" or "%M:%S"'),
        ("00:00:00:00|00:00:00:50", {}, '"%d:%H:%M:%S" or "%H:%M:%S:%f"'),
        ("12:59:40|12:59:50|01:00:00", {}, "line 4: .* without dates the time between them is not known"),
        ("2025-03-04 12:58|2025-03-04 12:59|2025-03-04 01:00|2025-03-04 01:01", {}, "line 4: .* count 12 hours"),
        ("2025-10-26 02:39|2025-10-26 02:52|2025-10-26 02:05|2025-10-26 02:18", {}, "daylight saving time ends"),
        ("3/4/2025 12:00|3/4/2025 12:00|3/4/2025 12:00", {}, "may have cut off the seconds"),
        ("2025-03-04 12:00:00Z|2025-03-04 12:00:10", {}, "line 3: .* another time zone"),
        ("2025-03-04 12:00:00|12:00:10", {}, "Give all rows a date, or none"),
        ("2025-03-04 12:00:00", {"start": "2025-03-04T12:00:00Z"}, "start has a time zone"),
        ("2025-03-04 12:00:00", {"start": "noon"}, 'start is "noon", which is no date'),
        ("2025-03-04 12:00:00", {"start": 5}, "start is a number"),
        ("0|10", {"start": "12:00:00"}, "holds plain numbers"),
    ],
)
def test_refusals(times, stamps, options, message):
    with pytest.raises(dcp.InputError, match=message):
        times(stamps, **options)


@pytest.mark.quick
def test_a_clock_that_jumps_is_warned_of(times):
    with pytest.warns(dcp.DcpWarning, match="line 5: .* If daylight saving time began"):
        times("2025-03-30 01:30|2025-03-30 01:40|2025-03-30 01:50|2025-03-30 03:00|2025-03-30 03:10")
    with pytest.warns(dcp.DcpWarning, match="line 4: .* sorted by time"):
        assert times("2025-03-04 12:00|2025-03-04 12:02|2025-03-04 12:01|2025-03-04 12:03") == [0, 120, 60, 180]


def test_milliseconds_in_a_column_of_their_own(times):
    assert times("2025/03/04 12:00:00\t0|2025/03/04 12:00:00\t500|2025/03/04 12:00:01\t0", "Time\tms") == [0, 0.5, 1]


@pytest.mark.quick
def test_one_sensor_after_another_across_midnight(tmp_path):
    (tmp_path / "log.csv").write_text("time,x,T\n23:59:50,0,1\n00:00:10,0,3\n23:59:50,1,5\n00:00:10,1,9\n")
    assert read_sensors(tmp_path / "log.csv", None, 1, timed=True).readings.at(10).tolist() == [2, 7]


def test_random_logs_give_their_times_or_ask_for_the_format(times):
    generator = random.Random(7)
    dates = [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%m/%d/%y",
        "%d-%m-%y",
        "%y/%m/%d",
        "%d.%m.%y",
        "%d %b %Y",
        "%b %d, %Y",
    ]
    asked = 0
    for _ in range(150):
        time_format = f"{generator.choice(dates)} {generator.choice(['%H:%M:%S', '%I:%M:%S %p', '%H:%M:%S.%f'])}"
        first = datetime.datetime(2005, 1, 1) + datetime.timedelta(seconds=generator.randrange(25 * 365 * DAY))
        step = generator.choice([1, 60, 7000, 30_000, 500_000])
        expected = [step * row for row in range(8)]
        stamps = "|".join(f"{first + datetime.timedelta(seconds=t):{time_format}}" for t in expected)
        assert times(stamps, time_format=time_format) == expected
        try:
            assert times(stamps) == expected
        except dcp.InputError as error:
            assert f'"{time_format.split()[0]}"' in str(error)
            asked += 1
    assert 0 < asked < 50
