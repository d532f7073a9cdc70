"""Graphs of several results, of comparisons and of sweeps, read back from their lines."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import dcp
from dcp.results.pictures.choice import usual_names
from dcp.results.pictures.graphs import graph_parts
from manufactured import manufactured
from results.common import with_own_summary
from support import require_rendering
from workloads import box, dirichlet, distributed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::numpy.exceptions.RankWarning")
Y_L2 = r"$\|y - y_h\|_{L^2}$"


@cache
def studied(method="sipg"):
    return dcp.study(manufactured(method, "distributed", n=4), 3, estimate=method == "sipg")


@cache
def adapted():
    return dcp.adapt(manufactured("sipg", "distributed", n=4), max_steps=5)


@cache
def swept():
    return dcp.sweep(dirichlet(1e-2, 4), alpha=[1e-1, 1e-3, 1e-2], keep_fields=True)


@cache
def in_time():
    problem = dcp.Problem(
        {"shape": "interval", "n": 4},
        time={"end": 1, "steps": 3},
        parameters={"_k": 1},
        controls={"_power": {"kind": "distributed", "space": "constant", "upper": 9}},
        cost={"target": "_k*t", "alpha": 1e-3},
        labels={"state": "T (K)", "t": "time (s)", "control": "P (W)"},
    )
    return dcp.sweep(problem, alpha=[1e-3, 1e-2], _k=[1, 2], keep_fields=True)


def altered(result, change):
    """Return a result whose summary `change` has edited."""
    result = with_own_summary(result)
    change(result.summary)
    return result


def panel(picture, label):
    (axes,) = (axes for axes in picture.figure.axes if axes.get_ylabel() == label)
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def legend(picture):
    return [text.get_text() for text in picture.figure.legends[0].get_texts()]


def points(levels, x, name="state_l2"):
    return np.array([[level[x], level["errors"][name]] for level in levels])


def test_adaptive_and_uniform_share_the_unknowns():
    picture = adapted().plot(others=[studied()])
    assert legend(picture) == ["adaptive", "uniform"]
    assert panel(picture, Y_L2)["uniform"] == approx(points(studied().levels, "unknowns"))
    assert list(panel(picture, "estimator")["adaptive"][:, 1]) == [level["estimator"] for level in adapted().levels]


def test_studies_share_h_and_one_error_can_be_chosen():
    picture = studied().plot("convergence.state_l2", others=studied("cg"))
    assert len(picture.figure.axes) == 1 and legend(picture) == ["sipg", "cg"]
    assert panel(picture, Y_L2)["cg"] == approx(points(studied("cg").levels, "h"))
    assert "slope 2" in panel(picture, Y_L2)


def test_labels_are_given_or_fall_back_on_folders_and_numbers(tmp_path):
    one, other = studied(), studied("cg")
    assert legend(one.plot(others={"_a": other})) == ["sipg", "_a"]
    assert legend(one.plot(others={"first": other, "second": one})) == ["first", "second"]
    assert legend(one.plot(others=[one])) == ["result 1", "result 2"]
    assert legend(dcp.load_result(one.save(tmp_path / "a")).plot(others=[one.save(tmp_path / "b")])) == ["a", "b"]


def test_a_comparison_draws_errors_over_unknowns_and_time():
    result = dcp.compare(manufactured("sipg", "distributed", n=4), "sipg,cg", levels=3)
    assert usual_names(result.summary)[:3] == ["convergence", "work", "comparison"]
    assert result.levels[-1]["rates"] == approx(studied("cg").levels[-1]["rates"])
    assert panel(result.plot(), Y_L2)["cg"] == approx(points(studied("cg").levels, "unknowns"))
    for level, (total, compiling) in zip(result.levels, [(9, 8), (2, 0), (4, 0), (3, 0), (1, 0), (2, 0)], strict=True):
        level["seconds"] |= {"total": total, "compiling": compiling}
    lines = panel(result.plot("work"), Y_L2)
    assert (list(lines["sipg"][:, 0]), list(lines["cg"][:, 0])) == ([1, 2, 4], [1, 2])
    bars = {
        axes.get_ylabel(): [bar.get_height() for bar in axes.patches] for axes in result.plot("comparison").figure.axes
    }
    assert bars["seconds"] == [4, 2]


def test_an_adaptive_level_takes_the_time_of_all_before_it():
    def one_second_each(summary):
        for level in summary["levels"]:
            level["seconds"] = {"total": 1, "compiling": 0, "estimate": 0.5}

    seconds = panel(altered(adapted(), one_second_each).plot("work.estimator"), "estimator")["estimator"][:, 0]
    assert list(seconds) == [1, 2, 3.5, 5, 6.5, 8]


def test_a_comparison_that_stopped_after_a_first_level_is_drawn():
    whole = dcp.compare(distributed(1e-2, 2), "cg,sipg", levels=2)
    stopped = altered(
        whole, lambda summary: summary.update(levels=[*summary["levels"][:2], summary["levels"][2] | {"errors": {}}])
    )
    assert panel(stopped.plot(), Y_L2)["cg"] == approx(points(whole.levels[:1], "unknowns"))
    assert [len(axes.patches) for axes in stopped.plot("comparison").figure.axes] == [2] * 4


def test_a_few_more_unknowns_show_no_slope():
    def crowd(summary):
        for i, level in enumerate(summary["levels"]):
            level["unknowns"] = 17_892 + 8 * i

    assert not [label for label in panel(altered(adapted(), crowd).plot(), "error") if "slope" in label]


@pytest.mark.parametrize("ends", [(17_892, 17_924), (150, 14_000), (1.1e-7, 4e-7), (2e6, 9e7), (1e-14, 1)])
def test_a_logarithmic_axis_has_labels_that_stay_apart(ends):
    picture, (axes, *_) = graph_parts.panels(3)
    axes.plot(ends, ends)
    graph_parts.make_logarithmic(axes, "xy")
    picture.figure.draw_without_rendering()
    for axis in (axes.xaxis, axes.yaxis):
        boxes = [label.get_window_extent() for label in axis.get_ticklabels(which="both") if label.get_text()]
        assert len(boxes) >= 2 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_the_l_curve_runs_by_alpha_and_has_the_norm_that_alpha_weighs():
    assert usual_names(swept().summary)[:3] == ["sweep", "l-curve", "controls"]
    axes, levels = swept().plot("l-curve").figure.axes[0], [swept().levels[i] for i in (1, 2, 0)]
    expected = [[level["observations"]["target"]["rms"], level["control"]["norm"]] for level in levels]
    assert axes.lines[0].get_xydata() == approx(np.array(expected))
    assert "10^{-1}" in axes.texts[0].get_text() and list(axes.texts[0].xy) == approx(expected[-1])
    pulled = dcp.sweep(distributed(1, 4, cost__control_reference=300), alpha=[1e4, 1e-3])
    far, near = pulled.plot("l-curve").figure.axes[0].lines[0].get_ydata()
    assert near < 1 < 100 < far < 300 and pulled.levels[0]["control"]["norm"] == approx(300, rel=1e-4)


def test_kept_controls_are_drawn_together():
    picture = swept().plot("controls")
    assert legend(picture) == ["alpha = 0.1", "alpha = 0.001", "alpha = 0.01"]
    for line, alpha in zip(picture.figure.axes[0].lines, (1e-1, 1e-3, 1e-2), strict=True):
        single = dcp.solve(dirichlet(alpha, 4)).plot("boundary").figure.axes[0].lines[0]
        np.testing.assert_allclose(line.get_xydata(), single.get_xydata(), atol=1e-4)


def test_fields_share_one_colour_scale():
    require_rendering()
    result = dcp.sweep(box(1e-2, 4), alpha=[1e-1, 1e-4], keep_fields=True)
    weak, strong, bar = result.plot("controls").figure.axes
    low, high = (result.levels[1]["control"][end] for end in ("min", "max"))
    assert bar.get_ylim() == approx((low, high)) and weak.get_title() == "alpha = 0.1"
    greens = [np.ptp(np.asarray(axes.images[0].get_array())[100:-100, 100:-100, 1]) for axes in (weak, strong)]
    assert greens[0] < 0.1 < 0.5 < greens[1]


def test_names_with_an_underscore_keep_their_legend_and_labels_name_the_axes():
    result = in_time()
    assert legend(result.plot("sweep")) == legend(result.plot("l-curve")) == ["_k = 1", "_k = 2"]
    axes = result.plot("controls._power").figure.axes[0]
    assert axes.get_legend().get_texts()[0].get_text() == "_power"
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time (s)", "P (W)")


def test_kept_levels_in_time_have_their_own_frames_and_share_a_history(tmp_path):
    first, second = dcp.load_result(in_time().save(tmp_path / "sweep")).kept[:2]
    assert first.grid("state", time=first.times[2])["state"].max() == approx(
        first.levels[0]["history"]["state"]["max"][2]
    )
    assert first.grid("state", time=0.5)["target"] == approx(0.5)
    picture = first.plot("history.state", others=[second])
    assert legend(picture) == ["alpha = 0.001, _k = 1", "alpha = 0.001, _k = 2"]
    highest = [list(line.get_ydata()) for line in picture.figure.axes[0].lines if line.get_label() == "max"]
    assert highest == [each.levels[0]["history"]["state"]["max"] for each in (first, second)]
    assert picture.figure.axes[0].get_ylabel() == "T (K)"


def test_an_old_result_is_drawn_beside_a_new_one():
    old = dcp.load_result(next((Path(__file__).parent / "format-1").glob("*/state.pvtu")).parent)
    assert old.kept == [] and len(legend(old.plot(usual_names(old.summary)[0], others=[old]))) == 2


@pytest.mark.parametrize(
    ("result", "name", "others", "message"),
    [
        (studied, "convergence", lambda: [swept()], "needs the result of study"),
        (studied, "convergence", lambda: [dcp.study(distributed(1e-2, 2), 2)], "exact solution and some have none"),
        (studied, "convergence.estimator", lambda: [studied("cg")], "--estimate"),
        (studied, "convergence.state", list, "There are: state_l2"),
        (studied, "convergence", lambda: [1], "results or their folders"),
        (studied, "convergence", lambda: {"sipg": studied("cg")}, "label too"),
        (studied, "state", lambda: [in_time()], "differ in dimension"),
        (studied, "l-curve", list, "sweep over alpha"),
        (studied, "controls", list, "--keep-fields"),
        (swept, "sweep", lambda: [dcp.sweep(distributed(1e-2), {"mesh.n": [2]})], 'does not run over "alpha"'),
        (in_time, "history", lambda: [swept()], 'no picture "history"'),
    ],
)
def test_what_cannot_be_combined_is_refused(result, name, others, message):
    with pytest.raises(dcp.InputError, match=message):
        result().plot(name, others=others())
