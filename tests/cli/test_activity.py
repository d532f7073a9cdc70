"""The progress line: what the solvers report, and how a terminal, a log and a notebook show it."""

import gc
import io
import itertools
import os
import re
import sys
import threading
from types import SimpleNamespace

import pytest

import dcp
from dcp import progress_line
from dcp.cli.terminal import Terminal
from dcp.progress import Pass, phase, report_pass, report_step, watched_by
from dcp.progress_line import Line, ProgramProgress
from dcp.runtime import load_dolfinx
from support import BIN, run_dcp


class Stream(io.StringIO):
    """Lets a test wait for what another thread writes."""

    def __init__(self):
        super().__init__()
        self.written = threading.Condition()

    def write(self, text):
        with self.written:
            self.written.notify_all()
            return super().write(text)

    def wait_for(self, text, times=1):
        with self.written:
            assert self.written.wait_for(lambda: self.getvalue().count(text) >= times, 60), self.getvalue()


class Screen(Stream):
    def isatty(self):
        return True


@pytest.fixture
def streams(monkeypatch):
    """Return what puts streams in the place of standard output and error. A log gets its lines at once."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.setenv("DCP_PROGRESS", "0.001")

    def replace(out, err):
        monkeypatch.setattr(sys, "stdout", out)
        monkeypatch.setattr(sys, "stderr", err)
        return out, err

    return replace


def work(terminal, meanwhile=lambda: None):
    with terminal.busy("Solving"), phase("Newton", 2, residual=0.05):
        report_pass("Sweep 7, backward", 10, 40)
        terminal.say("a row")
        meanwhile()
        report_pass("Sweep 7, backward", 40, 40)


def test_a_terminal_gets_a_bar_that_leaves_the_output_alone(streams):
    out, err = streams(Stream(), Screen())
    work(Terminal(json=False))
    assert out.getvalue() == "a row\n"
    assert f"Newton 2 (residual 5.0e-02) > sweep 7, backward [{5 * '#'}{15 * '-'}] 10/40" in err.getvalue()
    assert "40/40" not in err.getvalue() and "of 40" not in err.getvalue()
    assert sys.stderr is err


@pytest.mark.parametrize(
    ("stream", "variable"),
    [(Stream, None), (Screen, ("PMI_RANK", "0")), (Screen, ("TERM", "dumb")), (Screen, ("JPY_PARENT_PID", "1"))],
)
def test_a_log_gets_plain_lines_though_nothing_is_reported(streams, monkeypatch, stream, variable):
    if variable:
        monkeypatch.setenv(*variable)
    out, err = streams(Stream(), stream())
    work(Terminal(json=False), lambda: err.wait_for("  Newton 2 (residual 5.0e-02) > sweep 7, backward: 10 of 40\n", 3))
    assert out.getvalue() == "a row\n"
    assert re.fullmatch(r"(\d+:\d\d  [ -~]+\n)+", err.getvalue())


@pytest.mark.parametrize(("stream", "setting"), [(Stream, "1000"), (Stream, "0"), (Screen, "0")])
def test_nothing_is_shown_before_it_is_due_or_if_it_is_switched_off(streams, monkeypatch, stream, setting):
    monkeypatch.setenv("DCP_PROGRESS", setting)
    _, err = streams(Stream(), stream())
    work(Terminal(json=False))
    assert err.getvalue() == ""


@pytest.mark.parametrize("stream", [Screen, Stream])
def test_quiet_shows_nothing(streams, stream):
    out, err = streams(stream(), stream())
    work(Terminal(json=False, quiet=True))
    assert out.getvalue() == err.getvalue() == ""


@pytest.mark.parametrize("setting", ["yes", "-1", "nan", "inf"])
def test_a_wrong_interval_is_refused(monkeypatch, setting):
    monkeypatch.setenv("DCP_PROGRESS", setting)
    with pytest.raises(dcp.InputError, match=f'DCP_PROGRESS is "{setting}"'):
        dcp.solve(dcp.load_problem("sipg-line"))


def test_the_line_keeps_the_clock_and_the_innermost_work_within_any_width(monkeypatch):
    monkeypatch.setattr(
        progress_line, "time", SimpleNamespace(monotonic=itertools.chain([0], itertools.repeat(3725)).__next__)
    )
    line = Line("Solving")
    with watched_by(line.watch):
        with phase("level 2"), phase("Newton", 3, residual=2e-3):
            report_step("Krylov", 40, residual=1e-4)
            report_step("Krylov", 41, residual=4e-6)
            assert line.words() == "1:02:05  Level 2 > Newton 3 (residual 2.0e-03) > Krylov 41 (residual 4.0e-06)"
            assert line.words(60) == "1:02:05  Level 2 > Newton 3 (2.0e-03) > Krylov 41 (4.0e-06)"
            assert line.words(40) == "1:02:05  ... > Krylov 41 (4.0e-06)"
            report_pass("Sweep 7, backward", 10, 40)
            assert all(len(line.words(width)) <= width for width in range(1, 140))
        assert line.words() == "1:02:05  Solving"


def reported(run):
    """Return the result of a run, and each phase that it reports with the names of its figures."""
    news = []
    with watched_by(news.append):
        result = run()
    nests = [each for each in news if not isinstance(each, Pass)]
    assert nests[-1] == ()
    phases = [each for nest in nests for each in nest]
    return result, {" ".join([p.name, *(name for name, x in p.figures.items() if x is not None)]) for p in phases}


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        (
            "rda-1",
            {"solver.algorithm": "reduced"},
            {"factoring the state equation", "Newton residual", "Krylov residual"},
        ),
        (
            "rda-1",
            {"solver.algorithm": "block", "solver.state_solver": "multigrid"},
            {"setting up multigrid", "Krylov residual"},
        ),
        ("rda-1", {"solver.algorithm": "direct"}, {"factoring the optimality system", "Newton residual"}),
        ("rda-1", {"solver.algorithm": "low-rank"}, {"optimising (low-rank)", "Krylov residual"}),
        ("rda-1", {"solver.algorithm": "projected-gradient"}, {"gradient step residual"}),
        ("rda-1", {"solver.algorithm": "fixed-point"}, {"fixed point residual"}),
        ("rda-2", {}, {"SQP step change"}),
        ("dirichlet-ceiling", {}, {"interior point gap", "contact set"}),
        ("bratu", {}, {"SQP step change", "solving for the state", "Newton change"}),
        ("thermocouples", {}, {"trial alpha"}),
    ],
)
def test_each_algorithm_reports_its_steps_and_being_watched_changes_nothing(name, settings, expected):
    problem = dcp.load_problem(name, settings, n=None if name == "thermocouples" else 8)
    result, phases = reported(lambda: dcp.solve(problem))
    assert phases >= expected | {"meshing", "assembling", "checking", "measuring"}
    assert result.cost == dcp.solve(problem).cost


def test_constant_controls_and_a_field_in_time_report_their_steps():
    rod = {"mesh": {"shape": "interval", "n": 8}, "cost": {"target": 1, "alpha": 1e-5}}
    constant = dcp.Problem(**rod, control={"kind": "distributed", "space": "constant"})
    assert reported(lambda: dcp.solve(constant))[1] >= {"response to control", "Newton change"}
    in_time = dcp.Problem(**rod, control={"kind": "distributed"}, time={"end": 1, "steps": 4})
    assert reported(lambda: dcp.solve(in_time))[1] >= {"Krylov residual", "checking", "measuring"}


def test_an_adaptive_run_reports_its_levels(tmp_path):
    _, phases = reported(lambda: dcp.adapt(dcp.load_problem("sipg-line"), max_steps=1, checkpoint=tmp_path))
    assert phases >= {"level 1", "level 2", "estimating", "refining", "saving the checkpoint"}


def test_only_the_first_rank_logs_and_quiet_stays_quiet(beside_plate, run_main):
    arguments = ("solve", "plate.toml", "--no-output")
    environment = {"DCP_PROGRESS": "0.005"}
    logged = run_dcp(*arguments, ranks=2, env=environment)
    assert logged.returncode == 0 and re.fullmatch(r"(\d+:\d\d  [A-Z][ -~]+\n)+", logged.stderr)
    assert run_main(*arguments, "--json", env=environment).stderr == ""


def test_a_script_logs_only_if_it_asks(streams, monkeypatch):
    _, err = streams(Stream(), Stream())
    with ProgramProgress(rank=0).shown(), phase("factoring"):
        err.wait_for("  Factoring\n")
    assert ProgramProgress(rank=1).display is None
    monkeypatch.delenv("DCP_PROGRESS")
    assert ProgramProgress(rank=0).display is None


def test_a_notebook_cell_gets_one_line_which_is_cleared():
    import nbformat
    from nbclient import NotebookClient

    cell = """
import time
from dcp.progress import phase
from dcp.progress_line import ProgramProgress
for name in "meshing", "factoring":
    progress = ProgramProgress(0)
    with progress.shown(), phase(name):
        while not progress.display.visible:
            time.sleep(0.01)
"""
    shown = []

    class Client(NotebookClient):
        def process_message(self, message, *rest):
            if message["msg_type"].endswith("display_data"):
                shown.append(message["content"]["data"]["text/plain"].partition("  ")[2])
            return super().process_message(message, *rest)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)])
    Client(notebook, timeout=120).execute(
        env=os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "DCP_PROGRESS": ""}
    )
    assert [text for text, _ in itertools.groupby(shown)] == ["Meshing", "", "Factoring", ""]
    assert [dict(output.data) for output in notebook.cells[0].outputs] == [{"text/plain": "", "text/html": ""}]


def test_a_failed_set_up_keeps_its_cause():
    load_dolfinx()
    from petsc4py import PETSc

    from dcp.linalg import set_up
    from dcp.linalg.krylov import petsc_message

    matrix = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [1.0]), comm=PETSc.COMM_SELF)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("nonesuch")
    with pytest.raises(set_up.SetUpError) as raised:  # petsc4py's own error would mean that other threads stood still
        set_up.set_up(ksp)
    assert "Could not locate solver type nonesuch" in petsc_message(raised.value)
    assert gc.isenabled()
