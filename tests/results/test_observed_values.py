"""Observations that measure one number, and have no grid. Their figures are put into the summaries by the tests."""

import csv
import io
import re

import pytest

import dcp
from dcp.cli.terminal import describe
from dcp.results.pictures.choice import usual_names
from dcp.results.report import report
from results.common import slab, solved_rod, solved_slab, with_own_summary

KINDS = ["cells", "boundary", "a kind of a later version"]


def with_mean(result, kind="cells"):
    result = with_own_summary(result)
    for level in result.levels:
        figures = {"kind": kind, "value": 1.25, "rms": 0.25, "largest": 0.25, "cost": 0.03125, "uncontrolled": None}
        level["observations"]["average"] = figures
        if "history" in level:
            times = level["history"]["t"]
            level["history"]["observations"]["average"] = {"value": times, "rms": times, "largest": times}
    return result


@pytest.mark.parametrize("kind", KINDS)
def test_the_summary_and_the_table_show_the_value(kind):
    result = with_mean(solved_slab(1), kind)
    assert "\n  observed       average 1.25\n" in describe(result.summary)
    assert "average value" in repr(result) and "1.2500" in repr(result)
    (row,) = csv.DictReader(io.StringIO(result.table().to_csv()))
    assert row["observations.average.value"] == "1.25"


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_asks_for_the_missing_grid(kind, tmp_path):
    result = dcp.load_result(with_mean(solved_slab(1), kind).save(tmp_path / "out"))
    assert usual_names(result.summary) == usual_names(solved_slab(1).summary)
    assert result.probe([0, 0.25])["target"] == pytest.approx([2, 1])
    for ask in (result.grid, result.plot):
        with pytest.raises(dcp.InputError, match=r'this result has no \w+ "observations.average"'):
            ask("observations.average")


def test_the_report_shows_the_value():
    page = report(with_mean(solved_slab(1)))
    assert re.search(r">average</t[dh]><td[^>]*>1\.25<", page) and "average value" in page


def test_the_history_shows_the_value():
    result = with_mean(solved_rod())
    assert "observed" in [axes.get_ylabel() for axes in result.plot("history").figure.axes]
    (line,) = result.plot("history.observed").figure.axes[0].lines
    assert line.get_label() == "average" and line.get_ydata().tolist() == result.times.tolist()


def test_a_sweep_shows_the_value():
    swept = with_mean(dcp.sweep(slab(1), {"controls._heater.upper": [-4, -2]}))
    panels = {axes.get_ylabel(): axes for axes in swept.plot().figure.axes}
    assert list(panels["observed"].lines[0].get_ydata()) == [1.25, 1.25]
