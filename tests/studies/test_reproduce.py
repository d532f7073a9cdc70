"""The papers' problems, the rules of the verdicts, a quick part of each reproduction, and the command."""

import json
import math
import sys
import tomllib
from collections import Counter

import pytest

import dcp
from dcp.cli.reproduce import verdicts as closing_verdicts
from dcp.problem.catalog import built_in_files
from dcp.studies.reproduce import PAPERS, energy, hdg, ldg, rda, sipg, verdicts
from dcp.studies.reproduce.drawing import paper_figure
from dcp.studies.reproduce.orders import order_in_unknowns, value_at
from dcp.studies.reproduce.records import DIFFERS, IN_RATE, MATCHES, Check, Figure, Series
from dcp.studies.reproduce.sources import example
from support import on_ranks, run, run_dcp

AUTHORS = {"energy": "Chowdhury", "sipg": "Corekli", "ldg": "Yücel", "hdg": "Leng", "rda": "Li, Liu and Yin"}


def judgements(records):
    """Return the judgements by item and quantity, none of which may be a failure."""
    checks = [record for record in records if isinstance(record, Check)]
    assert [check for check in checks if check.failed] == []
    return {(check.item, check.quantity): check.judgement for check in checks}


@pytest.mark.parametrize("name", built_in_files())
def test_a_built_in_problem_loads_and_is_described(name):
    document = tomllib.loads(built_in_files()[name].read_text("utf-8"))
    assert dcp.load_problem(name).title == document["title"] != ""
    assert document["description"].strip()
    if (paper := name.split("-")[0]) in PAPERS:
        assert AUTHORS[paper] in document["description"]
        assert "penalty" not in document["method"]


def test_a_users_file_does_not_stand_in_for_an_example(tmp_path, monkeypatch):
    (tmp_path / "rda-1").write_text("not a problem")
    monkeypatch.chdir(tmp_path)
    assert "Li, Liu and Yin" in example("rda-1").title


H = [1 / 4, 1 / 8]


@pytest.mark.parametrize(
    ("judgement", "verdict"),
    [
        (verdicts.same_digits(1.2345e-3, 1.234549e-3, 5), MATCHES),
        (verdicts.same_digits(1.2345e-3, 1.234551e-3, 5), DIFFERS),
        (verdicts.close(100, 101.9), MATCHES),
        (verdicts.close(100, 102.1), DIFFERS),
        (verdicts.close(100, math.nan), DIFFERS),
        (verdicts.column([4, 1], [4.01, 1.01], H), MATCHES),
        (verdicts.column([4, 1], [40, 10], H), IN_RATE),
        (verdicts.column([4, 1], [40, 10]), DIFFERS),
        (verdicts.column([4, 1], [4, 2], H), DIFFERS),
        (verdicts.observed_orders([1.2, 1.9], [1.7, 2.0]), IN_RATE),
        (verdicts.observed_orders([2.0], [2.5]), DIFFERS),
        (verdicts.order_at_least(2, 3), IN_RATE),
        (verdicts.order_at_least(2, 1.7), DIFFERS),
        (verdicts.order_of(1 / 3, 1 / 2), DIFFERS),
        (verdicts.within([0.96, 1], [0.97, 1.004]), MATCHES),
        (verdicts.within([0.96, 1], [0.94, 0.99]), DIFFERS),
        (verdicts.bounded([10, 40, 160], [1, 2, 2.1]), MATCHES),
        (verdicts.bounded([10, 40, 160], [1, 1.5, 2.25]), DIFFERS),
        (verdicts.bounded([10, 40, 160], [1, 0.5, 0.25]), DIFFERS),
    ],
)
def test_verdicts_follow_the_numbers(judgement, verdict):
    assert judgement.verdict == verdict
    assert judgement.note or verdict != DIFFERS


def test_a_known_cause_excuses_a_mismatch_but_keeps_its_verdict():
    bare, excused = (Check("", "", j) for j in (verdicts.close(1, 2), verdicts.close(1, 2).unless("A misprint.")))
    assert bare.failed and not excused.failed
    assert excused.entry()["verdict"] == DIFFERS and "A misprint." in excused.entry()["note"]
    assert verdicts.close(1, 1).unless("A misprint.").note == ""


def test_each_paper_gets_one_verdict():
    same, other = verdicts.close(1, 1), verdicts.close(1, 2)
    papers = {"a": [same, verdicts.order_of(1, 1)], "b": [same, other.unless("A misprint.")], "c": [same, other]}
    checks = [{"paper": paper, **Check("", "", each).entry()} for paper, own in papers.items() for each in own]
    assert closing_verdicts(checks).splitlines() == [
        "a: reproduced. Of 2 checks, 1 matched, 1 matched in rate.",
        "b: reproduced in part. Of 2 checks, 1 matched, 1 differed as noted above.",
        "c: NOT reproduced. Of 2 checks, 1 matched, 1 differed for no known reason.",
    ]


def test_published_numbers_are_rings_around_the_computed_line():
    errors = {"y L2": [16, 4, 1], "z H1": [4, 2, 1]}
    series = [Series(name + end, [4, 2, 1], y) for name, y in errors.items() for end in ("", ", published")]
    panels = paper_figure(Figure("Table 0", "Errors", "h", "error", series, [1, 2]).entry()).figure.axes
    for axes, values, slope in zip(panels, errors.values(), ("slope 2", "slope 1"), strict=True):
        computed, published, reference = axes.lines
        assert list(computed.get_ydata()) == list(published.get_ydata()) == values
        assert (published.get_linestyle(), published.get_markerfacecolor()) == ("None", "none")
        assert (published.get_color(), reference.get_label()) == (computed.get_color(), slope)


def test_orders_come_from_the_finest_meshes():
    assert order_in_unknowns([1, 100, 400, 900], [1e6, 1 / 10, 1 / 20, 1 / 30]) == pytest.approx(0.5)
    assert value_at(10, [1, 100], [1, 1e-4]) == pytest.approx(1e-2)


def test_the_energy_tables_match_in_every_printed_digit():
    found = judgements(energy.tables(False))
    assert [judgement.verdict for judgement in found.values()] == [MATCHES] * 30
    assert found["Table 6.1", "y H1, h = 1/4"].computed == pytest.approx(6.2317e-1, abs=5e-6)
    assert found["Table 6.2", "z L2, h = 1/64"].computed == pytest.approx(1.3903e-5, abs=5e-10)


def test_the_energy_lshape_has_the_optimal_order_only_when_adapted():
    found = judgements(energy.lshape(False))
    assert found["Figure 6.1", "error, adaptive: order in 1/N"].computed == pytest.approx(1 / 2, abs=0.03)
    assert found["Figure 6.1", "error, uniform: order in 1/N"].computed == pytest.approx(1 / 3, abs=0.03)
    assert found["Figure 6.2", "effectivity: range"].computed == pytest.approx([2.4, 2.5], abs=0.15)


def test_the_sipg_square_matches_in_rate_only():
    found = judgements(sipg.square(False))
    assert {judgement.verdict for (item, _), judgement in found.items() if item in ("Table 4", "Table 5")} == {IN_RATE}
    errors = found["Table 4", "u L2, h = 1/2 to 1/32"]
    assert (errors.published[-1], errors.computed[-1]) == pytest.approx((5.20e-2, 5.11e-3), rel=3e-3)
    convective = found["Table 7", "u L2: orders, h = 1/4 to 1/32"]
    assert convective.verdict == DIFFERS and "not optimal" in convective.note


def test_the_ldg_table_needs_the_misprints(recwarn):
    found = judgements(ldg.uniform_table(False))
    assert {(quantity.split(", ")[-1], judgement.verdict) for (_, quantity), judgement in found.items()} == {
        ("printed scheme", MATCHES),
        ("corrected scheme", DIFFERS),
    }
    assert found["Table 1, uniform", "u L2, 4225 vertices, printed scheme"].computed == pytest.approx(3.51e-4, rel=0.01)
    assert found["Table 1, uniform", "u L2, 4225 vertices, corrected scheme"].computed < 3.51e-4 / 70
    assert not recwarn.list


def test_the_hdg_lshape_has_the_optimal_order_and_an_effectivity_near_one():
    found = judgements(hdg.lshape(False, degrees=(1,)))
    assert found["Figure 5", "estimator, k = 1, θ = 0.4: order in 1/N"].computed == pytest.approx(0.54, abs=0.04)
    assert found["Figure 5", "error, k = 1, uniform: order in 1/N"].computed == pytest.approx(1 / 3, abs=0.03)
    assert found["Figure 6", "effectivity, k = 1, root of squares, 3 finest meshes: range"].verdict == MATCHES
    printed = found["Figure 6", "effectivity, k = 1, printed sum: range"]
    assert printed.verdict == DIFFERS and printed.computed == pytest.approx([0.56, 0.89], abs=0.02)


def test_the_rda_effectivities_are_bounded_but_not_the_published_ones():
    found = judgements(rda.effectivities("rda-1", "Table 1", False))
    for extreme, value in (("min", 1.68), ("max", 11.1)):
        column = found["Table 1", f"{extreme} local effectivity of y, h = 1/4 to 1/64"]
        assert column.verdict == DIFFERS and column.computed[-1] == pytest.approx(value, rel=3e-3)
        assert found["Table 1", f"{extreme} local effectivity of y: range"].verdict == MATCHES
    least, greatest = found["Figures 13 to 15", "sharp indicator / error of u: range"].computed
    assert 1 <= least <= greatest <= 1.2


def rda_measures():
    level, fields = rda.solve_example("rda-1", 1, 8, estimate=True)
    local = rda.local_effectivities(fields, 3)
    return [level["errors"]["state_dg"], *(value for cells in local.values() for value in sorted(cells.tolist()))]


def test_the_rda_measures_do_not_depend_on_the_ranks():
    assert on_ranks(2, rda_measures) == pytest.approx(rda_measures(), rel=1e-5)


def test_the_command_prints_and_saves_one_document_under_mpirun(tmp_path):
    (tmp_path / "results" / "reproduce-energy").mkdir(parents=True)
    finished = run_dcp("reproduce", "energy", "--json", ranks=2, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    document = json.loads(finished.stdout)
    assert document == json.loads((tmp_path / "results" / "reproduce-energy-2" / "reproduce.json").read_text())
    assert (document["format"], document["failures"]) == (1, 0)
    for check in document["checks"]:
        assert list(check) == ["paper", "item", "quantity", "published", "computed", "verdict", "note"]
    for figure in document["figures"]:
        assert set(figure) == {"paper", "item", "title", "x_label", "y_label", "log_y", "series", "slopes"}
        assert all(len(series["x"]) == len(series["y"]) > 1 for series in figure["series"])
    assert Counter(check["verdict"] for check in document["checks"]) == {MATCHES: 31, IN_RATE: 4}


def run_with_one_check(computed, *arguments, **options):
    """Run the command with a stand-in for the energy paper's experiments."""
    script = (
        "from dcp.studies.reproduce import energy, records, verdicts\n"
        f"energy.EXPERIMENTS = [lambda full: [records.Check('Table 0', 'y', verdicts.close(1.0, {computed}))]]\n"
        "from dcp.cli.main import main\n"
        "main()\n"
    )
    return run([sys.executable, "-c", script, "reproduce", "energy", *arguments], **options)


def test_an_unexplained_mismatch_is_saved_and_fails_and_only_force_replaces_it(tmp_path):
    def saved():
        return json.loads((tmp_path / "out" / "reproduce.json").read_text())["checks"][0]["computed"]

    failed = run_with_one_check(2.0, "--output", "out", cwd=tmp_path)
    assert (failed.returncode, saved()) == (1, 2.0)
    assert "does not match [1]" in failed.stdout and "no known reason" in failed.stderr
    assert failed.stdout.endswith("energy: NOT reproduced. Of 1 check, 1 differed for no known reason.\n")
    refused = run_with_one_check(1.0, "--output", "out", cwd=tmp_path)
    assert (refused.returncode, saved()) == (2, 2.0) and "--force" in refused.stderr
    forced = run_with_one_check(1.0, "--output", "out", "--force", "--quiet", cwd=tmp_path)
    assert (forced.returncode, forced.stdout, saved()) == (0, "", 1.0)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hgd"], 'unknown paper "hgd"'),
        (["--output", "notes", "--no-output"], "contradict"),
        (["--output", "notes", "--force"], "holds no result"),
    ],
)
def test_bad_arguments_are_refused_before_any_solve(tmp_path, arguments, message):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "mine.txt").write_text("keep")
    finished = run_dcp("reproduce", *arguments, cwd=tmp_path)
    assert (finished.returncode, finished.stdout) == (2, "") and message in finished.stderr
    assert [path.name for path in tmp_path.rglob("*")] == ["notes", "mine.txt"]
